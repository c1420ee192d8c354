"""The command line: a thin layer over the library."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from gpuvem._errors import GpuvemError
from gpuvem.cli.arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):  # formulas in messages must not crash a narrow code page
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            return arguments.run(arguments)
        except GpuvemError as error:
            print(f"gpuvem: error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            kept = "; the same command continues from the finished levels" if getattr(arguments, "out", None) else ""
            print(f"gpuvem: interrupted{kept * (arguments.command != 'reproduce')}", file=sys.stderr)
            return 130


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"gpuvem: warning: {message}", file=sys.stderr)
