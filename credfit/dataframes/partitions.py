"""Run a function on every partition of a portfolio, wherever the partitions are kept.

A *partition* holds all the rows of some of the policyholders. A pandas table is a single partition.
Fitting and pricing are written against ``Partitions``, so that the same code serves a table in
memory and, through the subclass ``DaskPartitions``, a table that is spread over a Dask cluster.
"""

from collections.abc import Callable
from typing import Any


class Partitions:
    """The partitions of a portfolio, held in this process.

    Attributes
    ----------
    parts : list
        One object for each partition: its table, or whatever ``map`` has made of that table.
    is_remote : bool
        Whether the partitions are held by other processes. It is True only for Dask.
    """

    is_remote = False

    def __init__(self, parts: list[Any]) -> None:
        self.parts = parts

    def map(self, function: Callable[..., Any], *args: Any) -> "Partitions":
        """Return new partitions that hold ``function(part, *args)`` for each partition.

        On a cluster the results stay with the workers, so they may be large.
        """
        return Partitions(self.gather(function, *args))

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """Return the list of ``function(part, *args)`` for each partition.

        On a cluster the results are sent to this process, so they should be small.
        """
        return [function(part, *args) for part in self.parts]

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        """Return the sum of ``function(part, *args)`` over the partitions."""
        first, *others = self.gather(function, *args)
        return sum(others, first)

    def join(self, function: Callable[[list[Any]], Any]) -> Any:
        """Return ``function(parts)``, one object made from the list of all the partitions.

        On a cluster the result is a lazy object, which stays with the workers and may be large.
        """
        return function(self.parts)

    def reduce(self, function: Callable[[list[Any]], Any]) -> Any:
        """Return ``function(parts)`` as ``join`` does, but always as a value in this process."""
        return function(self.parts)
