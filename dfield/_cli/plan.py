"""Say what a spec would compute, with its error, size and memory, and compute nothing."""

import argparse
from collections.abc import Mapping
from typing import Any

from dfield._cli.terminal import printable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("spec", metavar="SPEC", help="a TOML file; `dfield new` prints one")


def main(args: argparse.Namespace) -> int:
    from dfield._spec import load_spec

    simulation = load_spec(args.spec)
    print(printable("\n".join([*observation_lines(simulation.given), str(simulation.plan)])))
    return 0


def observation_lines(given: Mapping[str, Any]) -> list[str]:
    """For each variable that has observations, what became of the rows of their table."""
    lines = []
    for name, own in given.items():
        line = f"{name}: {len(own):,} row{'s' * (len(own) != 1)} of observations used"
        line += f", {own.skipped:,} without a value skipped"
        lines.append(line + f", {own.repeated:,} repeated left out" * bool(own.repeated))
    return lines
