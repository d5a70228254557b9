"""Options that several commands share."""

import argparse
import json
from typing import Any


def add_storage_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--storage-option",
        metavar="KEY=VALUE",
        action="append",
        default=[],
        help="for the driver of a URL, as in endpoint_url=https://… or anon=true; a value is JSON "
        "or plain text; may be repeated; keys and secrets are safer in the environment",
    )


def storage_options(args: argparse.Namespace) -> dict[str, Any] | None:
    options = {}
    for number, given in enumerate(args.storage_option, 1):
        key, equals, text = given.partition("=")
        if not (equals and key.isidentifier()):  # not shown, since it may be a secret
            raise ValueError(f"--storage-option number {number} is not of the form KEY=VALUE")
        options[key] = _option_value(key, text)
    return options or None


def _option_value(key: str, text: str) -> Any:
    if key in ("key", "secret", "password"):  # text, even if all digits
        return text
    try:
        return json.loads(text.lower() if text in ("True", "False") else text)
    except ValueError:
        return text


def add_cluster_options(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", metavar="N", type=int, help="local worker processes (default: one per core)"
    )
    where.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="a running Dask scheduler (default: DASK_SCHEDULER_ADDRESS, if set); "
        "tls:// takes its certificates from Dask's configuration",
    )
    parser.add_argument(
        "--worker-timeout",
        metavar="SECONDS",
        type=float,
        default=300.0,
        help="give up once the cluster has had no workers for this long (default: %(default)g)",
    )
