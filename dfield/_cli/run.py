"""Compute a spec's field into a Zarr store, or finish an earlier run's.

Only chunks that the store lacks are computed, so the same command resumes a run that was stopped,
and a larger spec grows its store.
"""

import argparse
import re
import sys

from dfield._cli.cluster import Cluster, importing, stopping_on_termination
from dfield._cli.options import add_cluster_options, add_storage_options, storage_options
from dfield._cli.plan import observation_lines
from dfield._cli.progress import Display
from dfield._cli.terminal import printable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("spec", metavar="SPEC", help="a TOML file; `dfield new` prints one")
    parser.add_argument("store", metavar="STORE", help="a path, or a URL such as s3://bucket/name")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace STORE, if it is a dfield store"
    )
    parser.add_argument(
        "--shards",
        metavar="DIM=SIZE,…",
        type=_sizes,
        help="put chunks together in objects of this size, as in y=8192,x=8192",
    )
    parser.add_argument(
        "--compression",
        choices=("none", "lz4", "zstd"),
        help="default: none, or that of an existing store",
    )
    add_cluster_options(parser)
    add_storage_options(parser)


def main(args: argparse.Namespace) -> int:
    options, cluster = storage_options(args), Cluster(args)
    cluster.warm_up()
    with importing():
        from dfield._spec import load_spec

    simulation = load_spec(args.spec)
    for line in observation_lines(simulation.given):
        print(printable(line), file=sys.stderr)
    display = Display("writing")
    try:
        with stopping_on_termination(), display:
            simulation._write(
                args.store,
                overwrite=args.overwrite,
                storage_options=options,
                shards=args.shards,
                compression=args.compression,
                progress=display,
                worker_timeout=args.worker_timeout,
                cluster=lambda: display.watching(cluster.connect()),
            )
    except (KeyboardInterrupt, OSError, RuntimeError) as error:
        if display.started or isinstance(error, KeyboardInterrupt):
            # Before the first chunk, the old store may still be waiting to be replaced.
            change = " without --overwrite" if args.overwrite and display.started else ""
            advice = f"Any finished chunks are kept. To resume, run the same command{change}."
            print(advice, file=sys.stderr)
        raise
    return 0


def _sizes(text: str) -> dict[str, int]:
    pairs = [re.fullmatch(r"\s*(.+?)\s*=\s*(\d+)\s*", part) for part in text.split(",")]
    if not all(pairs):
        raise argparse.ArgumentTypeError(f"expected sizes, as in y=8192,x=8192, got {text!r}")
    return {pair[1]: int(pair[2]) for pair in pairs if pair}
