"""Draw a store: paths in one dimension, a map in two, a slice of more."""

import argparse
import re
from pathlib import Path

from dfield._cli.options import add_storage_options, storage_options
from dfield._cli.terminal import printable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE")
    parser.add_argument(
        "-o", "--output", metavar="FILE", type=Path, required=True, help="a .png, .pdf or .svg file"
    )
    parser.add_argument(
        "--at",
        metavar="AXIS=INDEX",
        type=_selection,
        action="append",
        default=[],
        help="slice at an index (z=10) or zoom to a range (x=0:500); realisations go by their "
        "numbers (realization=0:4); may be repeated",
    )
    parser.add_argument(
        "--variable",
        metavar="NAME",
        action="append",
        default=[],
        help="draw only this one; may be repeated",
    )
    parser.add_argument("--linear", action="store_true", help="never compress heavy tails")
    parser.add_argument("--cmap", metavar="NAME", help="a Matplotlib colour map")
    parser.add_argument("--title", help="in place of the model's description")
    add_storage_options(parser)


def main(args: argparse.Namespace) -> int:
    from dfield._cli.picture.drawing import check_target, save

    check_target(args.output)

    from dfield._cli.picture.drawing import draw
    from dfield._cli.picture.selection import choose_views
    from dfield._storage import open_field

    dataset = open_field(args.store, storage_options(args), complete=False)
    views = choose_views(dataset, dict(args.at), args.variable)
    save(draw(*views, title=args.title, cmap=args.cmap, linear=args.linear), args.output)
    print(printable(f"wrote {args.output}"))
    return 0


def _selection(text: str) -> tuple[str, int | slice]:
    found = re.fullmatch(r"(.+?)\s*=\s*(?:(-?\d+)|(-?\d+)?:(-?\d+)?)", text.strip())
    if not found:
        raise argparse.ArgumentTypeError(f"expected indices, as in z=10 or x=0:500, got {text!r}")
    index, start, stop = (None if word is None else int(word) for word in found.groups()[1:])
    return found[1], slice(start, stop) if index is None else index
