"""Test a store's marginal law and dependence against its model's theory.

The exit status is 0 for a pass, 1 for a failure, and 3 if the data are too few to tell, or a
variable cannot be checked. A conditioned variable can only be compared with its exact observations
on output points, so without any of those the status is 3 too.
"""

import argparse
from pathlib import Path

from dfield._cli.options import add_storage_options, storage_options
from dfield._cli.terminal import printable

_STATUS = {"pass": 0, "fail": 1, "inconclusive": 3, "not checked": 3}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE")
    parser.add_argument(
        "--spec", help="the model to compare with; needed if it has a function of your own"
    )
    parser.add_argument(
        "--variable", metavar="NAME", action="append", help="check only this one; may be repeated"
    )
    parser.add_argument("-o", "--output", metavar="FILE", type=Path, help="also save a figure")
    parser.add_argument(
        "--false-alarm",
        metavar="P",
        type=float,
        default=0.001,
        help="the chance of failing a right field (default: %(default)s)",
    )
    parser.add_argument(
        "--sensitivity",
        metavar="SHARE",
        type=float,
        default=0.1,
        help="pass only if this relative change in the amount of noise would have shown "
        "(default: %(default)s)",
    )
    add_storage_options(parser)


def main(args: argparse.Namespace) -> int:
    if args.output:
        from dfield._cli.picture.drawing import check_target, save

        check_target(args.output)

    from dfield._check import check
    from dfield._spec import load_spec

    report = check(
        args.store,
        model=load_spec(args.spec) if args.spec else None,
        variables=args.variable,
        false_alarm=args.false_alarm,
        sensitivity=args.sensitivity,
        storage_options=storage_options(args),
    )
    print(printable(str(report)))
    if args.output:
        save(report.figure(), args.output)
    return _STATUS[report.verdict]
