"""Fit and price a Dask table on the workers of its cluster.

``Partitions`` is the interface through which the package runs a function on every partition of a
portfolio. ``DaskPartitions`` implements it with ``dask.delayed``. A *lazy* object is Dask's promise
of a value that a worker will compute. No task changes its input, so Dask can repeat the tasks of a
worker that it has lost. Dask is an optional dependency, and is imported only when it is used.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import pandas as pd

from credfit.dataframes.dask_strings import empty_pandas_table, restore_types, types_to_restore
from credfit.dataframes.partitions import Partitions
from credfit.errors import CredfitWarning, DataError, DataWarning, import_extra, warn

_FIRST_VERSION_WITH_LAZY_ARGUMENTS = (2025, 5)  # of Dask, for the arguments of map_partitions


def _dask() -> ModuleType:
    return import_extra("dask", "dask")


def _is_lazy(value: Any) -> bool:
    return hasattr(value, "dask")


def _task(function: Callable[..., Any], *lazy_args: Any) -> Any:
    """Return the lazy result of ``function(*lazy_args)``."""
    return _dask().delayed(function, pure=False)(*lazy_args)


def lazy_constant(value: Any) -> Any:
    """Wrap a value as a lazy object that Dask passes on whole.

    Without the wrapper, Dask would take dataclasses apart to look for tasks inside them.
    """
    return _dask().delayed(value, traverse=False)


def lazy_call(function: Callable[..., Any], *args: Any) -> Any:
    """Return the lazy result of ``function(*args)``. The arguments may be lazy or not."""
    return _task(function, *(arg if _is_lazy(arg) else lazy_constant(arg) for arg in args))


class DaskPartitions(Partitions):
    """The partitions of a portfolio, held by Dask's workers. Each of ``parts`` is a lazy object."""

    is_remote = True

    @classmethod
    def of(cls, table: Any, columns: list[str], groups: str | None) -> "DaskPartitions":
        """Split a Dask table so that each policyholder's rows lie in one partition.

        Of the named ``columns``, those that exist are kept. ``groups`` is the column of
        policyholder ids, if there is one. The rows change their order. Columns that Dask has
        converted to text get their original types back.
        """
        table = table[[name for name in dict.fromkeys(columns) if name in table.columns]]
        original_types = types_to_restore(table)
        if groups is not None and table.npartitions > 1:
            # Tasks, unlike the peer-to-peer method, can be repeated one at a time.
            table = table.shuffle(on=groups, shuffle_method="tasks")
        parts = list(table.to_delayed())
        if original_types:
            parts = [_task(restore_types, part, lazy_constant(original_types)) for part in parts]
        return cls(parts)

    def _tasks(self, function: Callable[..., Any], args: tuple[Any, ...]) -> list[Any]:
        """Return the lazy result of ``function(part, *args)`` for each partition.

        The arguments are packed into one lazy tuple, which all the tasks refer to.
        """
        if any(map(_is_lazy, args)):
            lazy_args = lazy_call(lambda *values: values, *args)
        else:
            lazy_args = lazy_constant(args)
        return [
            _task(lambda rows, values: function(rows, *values), part, lazy_args)
            for part in self.parts
        ]

    def map(self, function: Callable[..., Any], *args: Any) -> "DaskPartitions":
        """Apply the function to each partition, and keep the results in the workers' memory."""
        return DaskPartitions(list(_dask().persist(*self._tasks(function, args))))

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """Apply the function to each partition, and bring the results to this process."""
        return list(_dask().compute(*self._tasks(function, args)))

    def join(self, function: Callable[[list[Any]], Any]) -> Any:
        """Return the lazy result of the function on a list of all partitions, on one worker."""
        # Each is an argument of its own: inside a list, Dask would not keep the partitions alive.
        return _task(lambda *parts: function(list(parts)), *self.parts)

    def reduce(self, function: Callable[[list[Any]], Any]) -> Any:
        """Compute the result of ``join``, and bring it to this process."""
        return self.join(function).compute()


def warn_client(message: str, category: type[CredfitWarning] = DataWarning) -> None:
    """Give a warning in the user's process, also when this code is running on a worker."""
    distributed = import_extra("distributed", "dask")
    try:
        distributed.get_worker()
    except ValueError:  # This process is not a worker.
        warn(message, category)
    else:
        distributed.warn(message, category)


def price_dask_table(
    table: Any,
    function: Callable[..., Any],
    pricer: Any,
    template: pd.Series | pd.DataFrame,
    role_columns: dict[str, Any],
) -> Any:
    """Price a Dask table lazily, and return a Dask result with its rows in the same order.

    Parameters
    ----------
    table : Dask DataFrame
    function : callable
        ``function(partition, pricer)`` prices one partition.
    pricer : lazy object
        The fitted model, as the function needs it.
    template : Series or DataFrame
        An example of the function's result, from which Dask takes the names and dtypes.
    role_columns : dict
        What the user gave for arguments such as ``exposure``. It is only checked here: an array
        cannot be split as the table is, so each must be a column's name or one number.
    """
    for role, source in role_columns.items():
        if not pd.api.types.is_scalar(source):
            raise DataError(f"With Dask, {role} must be the name of a column, or one number.")
    meta = template.iloc[:0].set_axis(empty_pandas_table(table).index)
    version = tuple(int(number) for number in _dask().__version__.split(".")[:2])
    if version < _FIRST_VERSION_WITH_LAZY_ARGUMENTS:
        pricer = pricer.compute()
    # A user may assign the premiums to the table. Dask pairs a result of map_partitions with it
    # partition by partition, but any other by index, and so at random where the index repeats.
    return table.map_partitions(function, pricer, meta=meta, enforce_metadata=False)
