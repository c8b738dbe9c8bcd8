"""The parts of a Dask table. Every step is a pure task, so a lost worker's share is redone."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from credfit.dataframes.made_text import types_to_restore, with_types, without_rows
from credfit.dataframes.partitions import Partitions
from credfit.errors import CredfitWarning, DataError, DataWarning, import_extra, warn


def _call(function: Callable[..., Any], *args: Any) -> Any:
    """A lazy call. Dask must not take our dataclasses apart to look for tasks in them."""
    dask = import_extra("dask", "dask")
    return dask.delayed(function, pure=False)(*args)


def opaque(value: Any) -> Any:
    return import_extra("dask", "dask").delayed(value, traverse=False)


class DaskPartitions(Partitions):
    """Parts that stay with Dask's workers."""

    is_remote = True

    @classmethod
    def of(cls, table: Any, columns: list[str], groups: str | None) -> "DaskPartitions":
        """The needed columns, with each policyholder's rows brought into one part."""
        table = table[[name for name in dict.fromkeys(columns) if name in table.columns]]
        made_text = types_to_restore(table)
        if groups is not None and table.npartitions > 1:
            # Tasks, unlike the peer-to-peer method, can be redone one at a time.
            table = table.shuffle(on=groups, shuffle_method="tasks")
        parts = list(table.to_delayed())
        if made_text:
            parts = [_call(with_types, part, opaque(made_text)) for part in parts]
        return cls(parts)

    def _tasks(self, function: Callable[..., Any], args: tuple[Any, ...]) -> list[Any]:
        is_lazy = any(hasattr(arg, "dask") for arg in args)
        shared = remotely(lambda *own: own, *args) if is_lazy else opaque(args)
        return [_call(lambda p, own: function(p, *own), part, shared) for part in self.parts]

    def map(self, function: Callable[..., Any], *args: Any) -> "DaskPartitions":
        dask = import_extra("dask", "dask")
        return DaskPartitions(list(dask.persist(*self._tasks(function, args))))

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return list(import_extra("dask", "dask").compute(*self._tasks(function, args)))

    def join(self, function: Callable[[list[Any]], Any]) -> Any:
        # One by one: inside a list, Dask would not keep the workers' results alive.
        return _call(lambda *parts: function(list(parts)), *self.parts)

    def reduce(self, function: Callable[[list[Any]], Any]) -> Any:
        return self.join(function).compute()


def remotely(function: Callable[..., Any], *args: Any) -> Any:
    """A lazy call whose arguments may be lazy themselves."""
    return _call(function, *(a if hasattr(a, "dask") else opaque(a) for a in args))


def warn_client(message: str, category: type[CredfitWarning] = DataWarning) -> None:
    """Warn where the user is, which from a worker means on the client."""
    distributed = import_extra("distributed", "dask")
    try:
        distributed.get_worker()
    except ValueError:
        warn(message, category)
    else:
        distributed.warn(message, category)


def map_table(
    table: Any,
    function: Callable[..., Any],
    pricer: Any,
    like: pd.Series | pd.DataFrame,
    columns: dict[str, Any],
) -> Any:
    """``function(partition, pricer)`` for each partition, lazily, in the table's own order."""
    for role, source in columns.items():
        if not pd.api.types.is_scalar(source):
            raise DataError(f"With Dask, {role} must be the name of a column, or one number.")
    # Only a result that descends from the table is paired with it partition by partition. Dask
    # joins any other by index, and so at random where the index repeats.
    meta = like.iloc[:0].set_axis(without_rows(table).index)
    if tuple(map(int, import_extra("dask", "dask").__version__.split(".")[:2])) < (2025, 5):
        pricer = pricer.compute()  # these versions take no lazy argument
    return table.map_partitions(function, pricer, meta=meta, enforce_metadata=False)
