"""Fit a model to a table, a NetCDF file or a Zarr store, and print a spec that simulates it.

For scattered data the spec has a grid around them, and its realisations honour them. For a grid it
has that grid. What was found, and what the data cannot tell, goes to standard error.
"""

import argparse
import contextlib
import sys
import warnings
from pathlib import Path
from typing import Any

from dfield._cli.options import add_storage_options, storage_options
from dfield._cli.terminal import printable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data",
        metavar="DATA",
        help="text such as CSV, in a file or a pipe; NetCDF; or Zarr, also at a URL",
    )
    parser.add_argument(
        "-o", "--output", metavar="SPEC", type=Path, help="write the spec to this .toml file"
    )
    parser.add_argument(
        "--figure", metavar="FILE", type=Path, help="draw the data against the model"
    )
    data = parser.add_argument_group("the data", "What is left out is told from names and cells.")
    data.add_argument("--value", metavar="NAME", help="the column or variable to fit")
    data.add_argument(
        "--axes", metavar="NAME,…", type=_axes, help="the coordinates, as in y,x or y=north,x=east"
    )
    data.add_argument(
        "--error", metavar="SD", type=_number, help="of measurements: a number, or a column"
    )
    data.add_argument(
        "--unit", choices=("days", "hours", "minutes", "seconds"), help="to count time in"
    )
    data.add_argument(
        "--missing",
        metavar="MARK",
        type=_number,
        action="append",
        help="stands for no value, as in --missing=-9999; may be repeated, or be 'none'",
    )
    data.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    data.add_argument(
        "--day-first", action=argparse.BooleanOptionalAction, help="how to read 01/02/2024"
    )
    model = parser.add_argument_group(
        "the model", "Unless a kernel and a measure are given, cross-validation chooses the rest."
    )
    model.add_argument("--kernel", metavar="TYPE", help="such as matern; see `dfield types`")
    model.add_argument("--measure", metavar="TYPE", help="such as gaussian or stable")
    model.add_argument("--transform", metavar="TYPE", help="exp, positive, marginal or none")
    model.add_argument(
        "--anisotropic",
        action=argparse.BooleanOptionalAction,
        help="a size for each axis, and an angle (default: if time or depth is among the axes)",
    )
    model.add_argument("--nugget", action=argparse.BooleanOptionalAction, help="add white noise")
    model.add_argument(
        "--fixed",
        metavar="KEY=VALUE",
        type=_assignment,
        action="append",
        default=[],
        help="a known parameter, as in kernel.nu=1.5; may be repeated",
    )
    add_storage_options(parser)


def main(args: argparse.Namespace) -> int:
    _check_targets(args)

    from dfield._cli.data import read_data
    from dfield._cli.extent import cautions
    from dfield._fitting import fit
    from dfield._observations import Observations
    from dfield._spec.fitted import fitted_spec

    classes = _classes(args)
    with read_data(args, storage_options(args)) as data:
        _tell("\n".join(data.notes))
        anisotropic = data.mixed if args.anisotropic is None else args.anisotropic
        with contextlib.redirect_stdout(sys.stderr):
            found = fit(
                data.values,
                **classes,
                anisotropic=anisotropic,
                nugget=args.nugget,
                fixed=dict(args.fixed),
                unit=data.unit,
            )
        _tell(str(found))
        if isinstance(data.values, Observations):
            for caution in cautions(found, data.values.points, data.domain):
                warnings.warn(caution, stacklevel=1)
        if args.figure:
            from dfield._cli.picture.drawing import save

            save(found.figure(), args.figure)
    remarks = printable("\n".join([*data.notes, "", str(found)]))
    folder = (args.output.parent if args.output else Path()).absolute()
    text = fitted_spec(found.model, data.name, data.attrs, data.domain, data.given, remarks, folder)
    if args.output is None:
        print(text, end="")
    else:
        args.output.write_text(text, encoding="utf-8")
        _tell(f"wrote {args.output}")
    return 0


def _check_targets(args: argparse.Namespace) -> None:
    """Before a fit that may take minutes."""
    if args.output:
        if args.output.suffix.lower() != ".toml":
            raise ValueError(
                f"-o names the spec, which ends in .toml, got {args.output}; a picture goes with "
                "--figure"
            )
        args.output.parent.mkdir(parents=True, exist_ok=True)
    if args.figure:
        from dfield._cli.picture.drawing import check_target

        check_target(args.figure)


def _classes(args: argparse.Namespace) -> dict[str, Any]:
    from dfield._fitting.requested import takes
    from dfield._spec.catalogue import catalogue
    from dfield._spec.keys import Key

    classes = {}
    for family in ("kernel", "measure", "transform"):
        if (given := getattr(args, family)) is not None:
            types: dict[str, Any] = {n: c for n, c in catalogue(family).items() if takes(c)}
            types |= {"none": False} if family == "transform" else {}
            classes[family] = types[Key(f"--{family}").word(given, types, f"{family} to fit")]
    return classes


def _tell(text: str) -> None:
    print(printable(text), file=sys.stderr)


def _axes(text: str) -> dict[str, str]:
    pairs = [part.partition("=")[::2] for part in text.split(",")]
    axes = {axis.strip(): (column or axis).strip() for axis, column in pairs}
    if len(axes) < len(pairs) or not all(axes):
        raise argparse.ArgumentTypeError(
            f"expected each name once, as in y,x or y=north,x=east, got {text!r}"
        )
    return axes


def _number(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _assignment(text: str) -> tuple[str, float | str]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, as in kernel.nu=1.5, got {text!r}")
    return key, _number(value)
