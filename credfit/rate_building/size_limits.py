"""The limits on the work and the memory that go into one table of relativities."""

from credfit.errors import DataError

MAX_EVALUATIONS = 20_000_000  # the points at which a table's terms are evaluated at once
MAX_GRID_CELLS = 1_000_000  # the rows of a table that has every combination; a sheet holds as many


class TooLargeError(DataError):
    """A table would pass a limit. The caller knows the table's name, and words the message."""


def check_size(size: int, limit: int) -> None:
    if size > limit:
        raise TooLargeError
