"""The command line: a thin layer over the library."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

from credfit._startup import raise_on_interrupt
from credfit.cli.messages import reworded
from credfit.cli.parser import build_parser
from credfit.errors import CredfitError


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = build_parser().parse_args(argv)
    arguments.wording = partial(reworded, keywords=set(vars(arguments)))

    def say(kind: str, message: Any) -> None:
        print(f"credfit: {kind}: {arguments.wording(str(message))}", file=sys.stderr)

    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # a level's name must not cost a fit
    try:
        raise_on_interrupt()
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (CredfitError, OSError, UnicodeError) as error:
        say("error", error)
        return 1
    except KeyboardInterrupt:
        say("error", "interrupted")
        return 130
    return 0
