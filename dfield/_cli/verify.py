"""Check every chunk of a store against its checksum; name, or draw again, those that are wrong.

Exits with 1 if the store is unfinished or damaged.
"""

import argparse
import contextlib
from typing import Any

from dfield._cli.cluster import Cluster, stopping_on_termination
from dfield._cli.options import add_cluster_options, add_storage_options, storage_options
from dfield._cli.progress import Display
from dfield._cli.terminal import printable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE")
    parser.add_argument("--repair", action="store_true", help="draw missing and damaged chunks")
    parser.add_argument(
        "--spec", help="for --repair, if the model has a function or an array of your own"
    )
    add_cluster_options(parser)
    add_storage_options(parser)


def main(args: argparse.Namespace) -> int:
    if args.spec is not None and not args.repair:
        raise ValueError("--spec is only used to draw chunks again; add --repair")
    options, cluster = storage_options(args), Cluster(args)
    # Threads read as fast as processes, and start at once.
    if cluster.requested:
        cluster.warm_up()
    connect = cluster.connect if cluster.requested else contextlib.nullcontext
    with stopping_on_termination():
        return (_repair if args.repair else _report)(args, options, connect)


def _report(args: argparse.Namespace, options: dict[str, Any] | None, connect: Any) -> int:
    from dfield._storage.location import Location
    from dfield._storage.manifest import read
    from dfield._storage.ownership import objection
    from dfield._storage.verification import verify_on

    with Display("reading") as display:
        report = verify_on(connect, args.store, options, display, args.worker_timeout)
    print(printable(str(report)))
    if report:
        return 0
    location = Location(args.store, options)
    if reason := objection(location, read(location)):
        print(printable(f"It cannot be repaired as it is: {reason}."))
    else:
        print("Add --repair to restore what is missing or damaged.")
    return 1


def _repair(args: argparse.Namespace, options: dict[str, Any] | None, connect: Any) -> int:
    from dfield._spec import load_spec, stored_simulation

    given = args.spec is not None
    simulation = load_spec(args.spec) if given else stored_simulation(args.store, options)
    with Display("repairing") as display:
        simulation._write(
            args.store,
            repair=True,
            storage_options=options,
            progress=display,
            worker_timeout=args.worker_timeout,
            cluster=lambda: display.watching(connect()),
        )
    return 0
