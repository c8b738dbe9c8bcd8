"""Work on a portfolio that may be in several parts, each with whole policyholders.

A table in memory is one part. The same functions run on the parts of a Dask table.
"""

from collections.abc import Callable
from typing import Any


class Partitions:
    """Parts in this process."""

    is_remote = False

    def __init__(self, parts: list[Any]) -> None:
        self.parts = parts

    def map(self, function: Callable[..., Any], *args: Any) -> "Partitions":
        """Transform each part, and keep the results where the parts are."""
        return Partitions(self.gather(function, *args))

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """A small result from each part."""
        return [function(part, *args) for part in self.parts]

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        """The sum of a result from each part."""
        first, *others = self.gather(function, *args)
        return sum(others, first)

    def join(self, function: Callable[[list[Any]], Any]) -> Any:
        """One object made of all the parts, left where they are."""
        return function(self.parts)

    def reduce(self, function: Callable[[list[Any]], Any]) -> Any:
        """The same for a small object, which comes here."""
        return function(self.parts)
