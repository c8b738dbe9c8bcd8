"""Let Ctrl-C end the command line without a traceback while credfit is still being imported.

Importing numpy, pandas and scipy takes about a second, during which the command's own handling of
KeyboardInterrupt is not yet in place. So ``credfit/__init__.py`` imports this module first. If the
program is the ``credfit`` command, the import hands Ctrl-C to the operating system, which ends the
process silently. In a script or a notebook that imports credfit, it changes nothing.
"""

import signal
import sys
import threading
from pathlib import Path


def _is_command_line() -> bool:
    """Return whether the program was started as ``credfit`` or as ``python -m credfit``."""
    arguments = getattr(sys, "argv", [])
    program = arguments[0] if arguments else ""
    if program != "-m":
        return Path(program).name in ("credfit", "credfit.exe")
    # While "python -m" imports the package, sys.argv has "-m" in place of the module's name. The
    # interpreter's own arguments have the name at the same distance from their end.
    return sys.orig_argv[-len(sys.argv)] in ("credfit", "-mcredfit")


_IS_HANDLER_REPLACED = (
    _is_command_line()
    and threading.current_thread() is threading.main_thread()  # No other thread may set a handler.
    and signal.getsignal(signal.SIGINT) is signal.default_int_handler
)
if _IS_HANDLER_REPLACED:
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def raise_on_interrupt() -> None:
    """Make Ctrl-C raise KeyboardInterrupt again, so that a half-written file can be removed.

    The command line calls this when its imports are done, before it starts to work.
    """
    if _IS_HANDLER_REPLACED:
        signal.signal(signal.SIGINT, signal.default_int_handler)
