"""Ctrl-C while the command line is still importing ends it without a traceback."""

import signal
import sys
import threading
from pathlib import Path


def _is_command_line() -> bool:
    program = next(iter(getattr(sys, "argv", ())), "")
    if program != "-m":  # which stands there while Python looks for the module
        return Path(program).name in ("credfit", "credfit.exe")
    return sys.orig_argv[-len(sys.argv)] in ("credfit", "-mcredfit")


_IS_HELD = (
    _is_command_line()
    and threading.current_thread() is threading.main_thread()
    and signal.getsignal(signal.SIGINT) is signal.default_int_handler
)
if _IS_HELD:
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def raise_on_interrupt() -> None:
    """From here on there may be a half-written file to remove."""
    if _IS_HELD:
        signal.signal(signal.SIGINT, signal.default_int_handler)
