"""The columns that a model reads apart from the factors of its formula.

A *role* is one of the keywords in `ROLES`, by which the user names such a column. "groups" is the
policyholder's id, "time" the period, "counts" the number of claims behind an average claim, and
"common" the class of risks that share a common effect. "exposure", "offset" and "weights" are as
in statsmodels. The *source* of a role is a column name or an array.

A model remembers the names in its `Roles`, and looks for them again in each table that it prices.
The argument ``given`` always maps roles to the sources that were passed in the current call. Those
take precedence over the remembered names. It may also hold the response, under "endog".
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypedDict, TypeVar

import numpy as np
import pandas as pd

from credfit.dataframes.frames import as_numbers, column_or_values
from credfit.dataframes.labels import Labels, factorize_ids, factorize_paths
from credfit.errors import DataError, suggest_name
from credfit.formula.expressions.expression import Expression
from credfit.model_frame.outcomes import Outcome
from credfit.numerics.jet import Array

Method = TypeVar("Method")
ROLES = ("groups", "time", "exposure", "offset", "counts", "weights", "common")


class ColumnKeywords(TypedDict, total=False):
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


def column_names_of(given: dict[str, Any], is_hierarchy: bool) -> dict[str, Any]:
    """Return the sources as `Roles` remembers them, with None in the place of each array."""

    def name_or_none(source: Any) -> str | None:
        return source if isinstance(source, str) else None

    names: dict[str, Any] = {role: name_or_none(source) for role, source in given.items()}
    if is_hierarchy:
        names["groups"] = [name_or_none(source) for source in given["groups"]]
    return names


@dataclass(frozen=True)
class Roles:
    """Where a model finds its response and its other columns in a table.

    Attributes
    ----------
    outcome
        The kind of response, such as claim counts or claim sizes.
    response
        The compiled left-hand side of the formula, or None for a model made from arrays.
    sources
        For each role that the model has, the name of its column, or None if it was an array. In a
        hierarchical model, "groups" has a list of these, one for each level of the hierarchy.
    """

    outcome: Outcome
    response_name: str
    response: Expression | None
    sources: dict[str, Any]

    def __contains__(self, role: str) -> bool:
        return role in self.sources

    def names(self, role: str) -> list[str | None]:
        """Return a role's column names as a list. An array or an absent role gives None in it."""
        source = self.sources.get(role)
        return list(source) if isinstance(source, list) else [source]

    def title(self, role: str) -> str:
        """Return the words for a role in a message, such as "exposure 'years'"."""
        quoted_names = [repr(name) for name in self.names(role) if name]
        return f"{role} {', '.join(quoted_names)}" if quoted_names else role

    def available(self, role: str, table: pd.DataFrame, given: dict[str, Any]) -> bool:
        """Say whether a role was passed in this call, or its remembered columns are all there."""
        if role in given:
            return True
        return role in self and all(name in table.columns for name in self.names(role))

    def _source(self, role: str, table: pd.DataFrame, given: dict[str, Any]) -> Any:
        """Return the source that was passed, or else the remembered one if the table has it."""
        if role in given:
            return given[role]
        for name in self.names(role):
            if name is None:
                raise DataError(f"The model was given {role} as an array: pass {role}= again.")
            if name not in table.columns:
                raise DataError(
                    f"The table has no column {name!r}, which is the model's {role}. "
                    f"Add it, or pass {role}=. {suggest_name(name, table.columns)}"
                )
        return self.sources[role]

    def series(self, role: str, table: pd.DataFrame, given: dict[str, Any]) -> pd.Series:
        """Read a role's values, aligned with the table's rows."""
        return column_or_values(table, self._source(role, table, given), role)

    def numbers(self, role: str, table: pd.DataFrame, given: dict[str, Any]) -> Array:
        """Read a role's values as floats, with NaN where they are missing."""
        return as_numbers(self.series(role, table, given), self.title(role))

    def ids(self, role: str, table: pd.DataFrame, given: dict[str, Any]) -> Labels:
        """Read a role's ids, as integer codes into their distinct values.

        In a hierarchy, an id is the whole path from the outermost level down to the risk.
        """
        is_hierarchy = isinstance(self.sources.get(role), list)
        if not is_hierarchy:
            return factorize_ids(self.series(role, table, given), self.title(role))
        level_sources = hierarchy_levels(self._source(role, table, given))
        n_fitted_levels = len(self.sources[role])
        if len(level_sources) != n_fitted_levels:
            raise DataError(f"groups must have {n_fitted_levels} levels, as in the fit.")
        ids_by_level = [
            factorize_ids(column_or_values(table, source, role), role) for source in level_sources
        ]
        return factorize_paths(ids_by_level)

    def observed(self, table: pd.DataFrame, given: dict[str, Any]) -> Array:
        """Read the observed response as floats, with NaN where it is missing."""
        if "endog" in given:
            source = given["endog"]
        elif self.response is not None:
            return self._evaluate_response(self.response, table)
        elif self.response_name in table.columns:
            source = self.response_name
        else:
            raise DataError("The model was given its response as an array: pass endog= again.")
        return as_numbers(column_or_values(table, source, "endog"), "endog")

    def _evaluate_response(self, response: Expression, table: pd.DataFrame) -> Array:
        columns = response.evaluate(table, as_levels=False).numbers
        if columns is None:  # The expression is missing in every row.
            return np.full(len(table), np.nan)
        if len(columns) > 1:
            raise DataError(f"The response {self.response_name} must be a single column.")
        return columns[0]


def hierarchy_levels(groups: Any) -> list[Any]:
    """Split a hierarchy's ``groups=`` into one source for each level, outermost first.

    It may be a DataFrame or a matrix with a column for each level, a list of sources, or one
    source.
    """
    if isinstance(groups, pd.DataFrame):
        return [groups.iloc[:, i] for i in range(groups.shape[1])]
    if isinstance(groups, list | tuple) and groups:
        return list(groups)
    if getattr(groups, "ndim", 1) == 2:
        return list(groups.T)
    return [groups]


def column_keywords(*names: str) -> Callable[[Method], Method]:
    """Return a decorator that shows these keywords in the place of a method's ``**columns``.

    Only the signature that help() and editors display is changed, and not the method's behaviour.
    """

    def decorate(method: Any) -> Any:
        signature = inspect.signature(method)
        named_parameters = list(signature.parameters.values())[:-1]  # all but **columns
        keywords = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in names
        ]
        method.__signature__ = signature.replace(parameters=named_parameters + keywords)
        return method

    return decorate
