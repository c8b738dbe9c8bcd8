"""A progress bar on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 2.0


@contextmanager
def progress_bar(
    show: bool | None, title: str, unit: str, total: int | None = None
) -> Iterator[Callable[[], object]]:
    """Yields the function that counts a step. With None, the bar is for a person kept waiting."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (is_watched if show is None else show):
        yield lambda: None
        return
    from tqdm import tqdm

    delay = 0.0 if show else _QUIET_SECONDS
    with tqdm(desc=title, unit=f" {unit}", total=total, delay=delay, leave=bool(show)) as bar:
        yield bar.update
