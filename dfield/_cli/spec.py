"""Print the spec that runs a store again with the same bits."""

import argparse

from dfield._cli.options import add_storage_options, storage_options


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE")
    add_storage_options(parser)


def main(args: argparse.Namespace) -> int:
    from dfield._spec import stored_spec

    print(stored_spec(args.store, storage_options(args)), end="")
    return 0
