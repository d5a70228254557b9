"""Say what a spec would compute, with its error, size and memory, and compute nothing."""

import argparse

from dfield._cli.terminal import printable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("spec", metavar="SPEC", help="a TOML file; `dfield new` prints one")


def main(args: argparse.Namespace) -> int:
    from dfield._spec import load_spec

    print(printable(str(load_spec(args.spec).plan)))
    return 0
