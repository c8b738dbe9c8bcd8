"""The progress bar that fits, backtests and the command line show on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY_SECONDS = 2.0  # Unless a bar was asked for, work that ends sooner shows none.


def _is_interactive() -> bool:
    """Return whether this is a Jupyter notebook, or standard error is a terminal."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(
    show: bool | None, title: str, unit: str, total: int | None = None
) -> Iterator[Callable[[], object]]:
    """Open a progress bar, and yield a function that advances it by one step.

    With ``show=True`` the bar appears at once, and stays after the work is done. With False there
    is no bar. With None it appears only in an interactive session, after a delay, and is erased at
    the end. ``unit`` names the steps, as in "fits", and ``total`` is their number, if it is known.
    """
    is_shown = _is_interactive() if show is None else show
    if not is_shown:
        yield lambda: None
        return
    from tqdm import tqdm

    delay = 0.0 if show else _DELAY_SECONDS
    with tqdm(desc=title, unit=f" {unit}", total=total, delay=delay, leave=bool(show)) as bar:
        yield bar.update
