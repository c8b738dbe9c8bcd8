"""The columns that play a part beside the formula: groups, time, exposure and the like."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypedDict, TypeVar

import pandas as pd

from credfit.dataframes.frames import as_numbers, column_or_values
from credfit.dataframes.labels import Labels, combine, encode_ids
from credfit.errors import DataError, suggestion
from credfit.formula.expressions.expression import Expression
from credfit.model_frame.outcomes import Outcome
from credfit.numerics.jet import Array

F = TypeVar("F")
ROLES = ("groups", "time", "exposure", "offset", "counts", "weights", "common")


class Columns(TypedDict, total=False):
    """Column names or arrays, in place of those that the model was fitted with."""

    endog: Any
    groups: Any
    time: Any
    exposure: Any
    offset: Any
    counts: Any
    weights: Any
    common: Any


def without_none(columns: Mapping[str, Any]) -> dict[str, Any]:
    return {role: source for role, source in columns.items() if source is not None}


def _name_of(source: Any) -> str | None:
    return source if isinstance(source, str) else None


@dataclass(frozen=True)
class Roles:
    """What the response is, and where each role is read from: a name, or None for an array.

    A hierarchy's groups are a list of sources.
    """

    outcome: Outcome
    response_name: str
    response: Expression | None
    sources: dict[str, Any]

    @staticmethod
    def sources_of(given: dict[str, Any], is_hierarchy: bool) -> dict[str, Any]:
        sources: dict[str, Any] = {role: _name_of(source) for role, source in given.items()}
        if is_hierarchy:
            sources["groups"] = [_name_of(level) for level in given["groups"]]
        return sources

    def __contains__(self, role: str) -> bool:
        return role in self.sources

    def names(self, role: str) -> list[str | None]:
        source = self.sources.get(role)
        return list(source) if isinstance(source, list) else [source]

    def title(self, role: str) -> str:
        """How messages name the role."""
        names = [repr(name) for name in self.names(role) if name]
        return f"{role} {', '.join(names)}" if names else role

    def available(self, role: str, table: pd.DataFrame, given: dict[str, Any]) -> bool:
        return role in given or (role in self and all(n in table.columns for n in self.names(role)))

    def _source(self, role: str, table: pd.DataFrame, given: dict[str, Any]) -> Any:
        if role in given:
            return given[role]
        for name in self.names(role):
            if name is None:
                raise DataError(f"The model was given {role} as an array: pass {role}= again.")
            if name not in table.columns:
                raise DataError(
                    f"The table has no column {name!r}, which is the model's {role}. "
                    f"Add it, or pass {role}=. {suggestion(name, table.columns)}"
                )
        return self.sources[role]

    def series(self, role: str, table: pd.DataFrame, given: dict[str, Any]) -> pd.Series:
        return column_or_values(table, self._source(role, table, given), role)

    def numbers(self, role: str, table: pd.DataFrame, given: dict[str, Any]) -> Array:
        return as_numbers(self.series(role, table, given), self.title(role))

    def ids(self, role: str, table: pd.DataFrame, given: dict[str, Any]) -> Labels:
        if not isinstance(self.sources.get(role), list):
            return encode_ids(self.series(role, table, given), self.title(role))
        levels = hierarchy_levels(self._source(role, table, given))
        if len(levels) != len(self.sources[role]):
            raise DataError(f"groups must have {len(self.sources[role])} levels, as in the fit.")
        return combine([encode_ids(column_or_values(table, v, role), role) for v in levels])

    def observed(self, table: pd.DataFrame, given: dict[str, Any]) -> Array:
        """The response."""
        if "endog" in given:
            return as_numbers(column_or_values(table, given["endog"], "endog"), "endog")
        if self.response is None:
            if self.response_name in table.columns:
                return self.observed(table, {"endog": self.response_name})
            raise DataError("The model was given its response as an array: pass endog= again.")
        numbers = self.response.evaluate(table, as_levels=False).numbers
        if numbers is not None and len(numbers) > 1:
            raise DataError(f"The response {self.response_name} must be a single column.")
        return as_numbers(pd.Series(index=table.index), "") if numbers is None else numbers[0]


def hierarchy_levels(groups: Any) -> list[Any]:
    """A source for each level of a hierarchy, outermost first."""
    if isinstance(groups, pd.DataFrame):
        return [groups.iloc[:, i] for i in range(groups.shape[1])]
    if isinstance(groups, list | tuple) and groups:
        return list(groups)
    return list(groups.T) if getattr(groups, "ndim", 1) == 2 else [groups]


def column_keywords(*names: str) -> Callable[[F], F]:
    """Make help() and editors show these keywords in the place of a method's ``**columns``."""

    def show(method: Any) -> Any:
        *others, _ = (signature := inspect.signature(method)).parameters.values()
        own = [inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY, default=None) for n in names]
        method.__signature__ = signature.replace(parameters=others + own)
        return method

    return show
