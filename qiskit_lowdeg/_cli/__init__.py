"""The ``lowdeg`` command. Each subcommand is a module, imported only when it runs."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from qiskit_lowdeg._cli.parser import make_parser
from qiskit_lowdeg._cli.terminal import describe, say

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    parser = make_parser()
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help()
        return 2
    args.advice = ""  # what a command would add to an error, such as how to resume
    told: set[str] = set()

    def warn(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in told:
            told.add(str(message))
            say(f"warning: {message}")

    try:
        with warnings.catch_warnings():
            warnings.showwarning = warn
            import_module(f"{__name__}.{args.command}").command(args)
            sys.stdout.flush()
    except KeyboardInterrupt:
        say(f"lowdeg: interrupted. {args.advice}")
        return _INTERRUPTED
    except Exception as error:
        if args.debug:
            raise
        if isinstance(error, BrokenPipeError) and not args.advice:
            # The reader has left, as `head` does. Python would complain again at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        else:
            say(f"lowdeg: error: {describe(error)} {args.advice}")
        return 1
    return 0
