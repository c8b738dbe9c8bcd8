"""The ``credfit`` command line, which is a thin layer over the library.

`parser` defines the commands and their options, which `commands` and `pricing_commands` run. `main`
prints each warning and error on standard error, after `messages` has reworded it in terms of the
options.
"""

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

_FAILING_HANDLERS = ("strict", "surrogateescape")  # of characters that cannot be encoded
_EXIT_ERROR = 1
_EXIT_INTERRUPTED = 130  # By the shell's convention, this is 128 plus the number of SIGINT.


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in ``argv``, by default the program's arguments. Return the exit status."""
    arguments = build_parser().parse_args(argv)
    # The commands find this function among their arguments, and reword the report's messages too.
    arguments.reword = partial(reworded, options=set(vars(arguments)))

    def print_message(kind: str, message: Any) -> None:
        print(f"credfit: {kind}: {arguments.reword(str(message))}", file=sys.stderr)

    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in _FAILING_HANDLERS:
        # A name that the terminal cannot encode must not end the command after a long fit.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        raise_on_interrupt()
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: print_message("warning", message)
            arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # A program such as head has stopped reading. Python's last flush must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (CredfitError, OSError, UnicodeError) as error:
        print_message("error", error)
        return _EXIT_ERROR
    except KeyboardInterrupt:
        print_message("error", "interrupted")
        return _EXIT_INTERRUPTED
    return 0
