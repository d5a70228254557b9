"""The entry point: picks a command, and turns whatever goes wrong into one message.

A command is a module with `configure(parser)` and `main(args) -> int`, whose docstring is its
help. It imports heavy libraries inside `main`, so that `dfield --help` answers at once.
"""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from dfield._cli.errors import explain
from dfield._cli.terminal import printable, tolerate_any_encoding
from dfield._version import __version__

COMMANDS = ("new", "fit", "types", "plan", "run", "verify", "check", "plot", "spec")

#: Status 1 is left to the commands, for a store that they looked at and found wrong.
ERROR = 2
INTERRUPTED = 130
CLOSED_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    tolerate_any_encoding()
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        try:
            return _run(_parser(words).parse_args(words or ["--help"]))
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes again as it exits, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return CLOSED_PIPE
    except KeyboardInterrupt:
        _tell("interrupted")
        return INTERRUPTED


def _run(args: argparse.Namespace) -> int:
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            return args.main(args)
        except Exception as error:
            if args.traceback or isinstance(error, BrokenPipeError):
                raise
            _tell(f"error: {explain(error)}")
            return ERROR


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(message))


def _parser(words: list[str]) -> argparse.ArgumentParser:
    parser = _Parser(
        prog="dfield",
        description="Simulate very large infinitely divisible random fields.",
        epilog="Start with: dfield new > field.toml && dfield run field.toml field.zarr",
    )
    parser.add_argument("--version", action="version", version=f"dfield {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in words[:1] if words and words[0] in COMMANDS else COMMANDS:
        module = import_module(f"dfield._cli.{name}")
        text = module.__doc__ or ""
        command = commands.add_parser(name, help=text.partition("\n")[0], description=text)
        module.configure(command)
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
        command.set_defaults(main=module.main)
    return parser


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _tell(f"warning: {' '.join(str(message).split())}")


def _tell(text: str) -> None:
    print(printable(f"dfield: {text}"), file=sys.stderr)
