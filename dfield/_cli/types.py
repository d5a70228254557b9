"""List the kernels, measures, methods and transforms that a spec can name, or explain one."""

import argparse
import inspect
import json
from collections.abc import Callable
from typing import Any


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", nargs="?", help="a type, such as stable")


def main(args: argparse.Namespace) -> int:
    print("\n".join(listing()) if args.name is None else _explanation(args.name))
    return 0


def listing() -> list[str]:
    """A line for each type, with its parameters and their defaults."""
    from dfield._spec.catalogue import FAMILIES, MODEL_FAMILIES, catalogue

    lines = []
    for family in (*FAMILIES, *MODEL_FAMILIES):
        lines += ["", f"{family}s"]
        lines += [f"  {name:24} {_parameters(maker)}" for name, maker in catalogue(family).items()]
    return [line.rstrip() for line in lines[1:]]


def _explanation(given: str) -> str:
    """A kernel and a measure may share a name; then both are shown."""
    from dfield._spec.catalogue import FAMILIES, MODEL_FAMILIES, catalogue
    from dfield._spec.keys import Key

    families = (*FAMILIES, *MODEL_FAMILIES)
    types = [(family, *item) for family in families for item in catalogue(family).items()]
    wanted = Key("NAME").word(given, dict.fromkeys(name for _, name, _ in types), "type")
    return "\n\n".join(
        f"{family} {name}({_parameters(maker)})\n\n{inspect.getdoc(maker)}"
        for family, name, maker in types
        if name == wanted
    )


def _parameters(maker: Callable[..., Any]) -> str:
    """An optional parameter without a plain default is in brackets."""
    from dfield._spec.catalogue import parameters

    def word(parameter: inspect.Parameter) -> str:
        if isinstance(parameter.default, int | float | str):
            return f"{parameter.name} = {json.dumps(parameter.default)}"
        return parameter.name if parameter.default is parameter.empty else f"[{parameter.name}]"

    return ", ".join(map(word, parameters(maker).values()))
