"""The user's input to a model in one form, whether it came as a formula or as arrays.

As in statsmodels, a model is made by ``Model.from_formula(formula, data)`` or by
``Model(endog, exog)``. Both calls build a `ModelInput`, which `credfit.model_frame` then reads. At
this stage the formula has been parsed, but no row has been checked and nothing has been learnt.

A *factor* is one expression of the formula, and an `Expression` is its compiled code. A *term* is a
product of factors. The *penalised* terms are the credibility terms ``(1 | g)`` and smooths
``s(x)``.
"""

import inspect
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from credfit.dataframes.frames import (
    align_to_index,
    as_table,
    is_dask,
    subset_positions,
    to_dense,
    to_numpy_backed,
)
from credfit.errors import DataError, check_choice
from credfit.formula.coding import TermNames, check_design_width
from credfit.formula.expressions.expression import Expression
from credfit.formula.parsed_terms import ParsedCredibilityTerm, ParsedPenalisedTerm
from credfit.formula.term_syntax import split_formula
from credfit.numerics.jet import Array


class _Subset(NamedTuple):
    """The index of the user's whole table, and the positions in it that ``subset=`` selected."""

    whole_index: pd.Index
    positions: Array


@dataclass(frozen=True)
class ModelInput:
    """A table, with the expressions that compute the response and the factors from it.

    Attributes
    ----------
    table
        A pandas or Dask table, already cut down to the subset.
    text
        The formula as the user wrote it, or None for arrays.
    response
        The expression of the response, or None for arrays.
    terms
        The unpenalised terms, each as the names of its factors.
    expressions
        The expression of every factor, by name.
    endog
        The values of the response if it was given as an array, and otherwise None.
    subset
        The rows that ``subset=`` selected, or None if it was not given.
    refuses_missing
        Whether a missing value is an error. Otherwise its row is left out with a warning.
    """

    table: Any
    text: str | None
    response_name: str
    response: Expression | None
    terms: TermNames
    expressions: dict[str, Expression]
    endog: pd.Series | None = None
    penalised: tuple[ParsedPenalisedTerm, ...] = ()
    subset: _Subset | None = None
    refuses_missing: bool = False

    @classmethod
    def of_formula(cls, text: str, data: Any, subset: Any, missing: str) -> "ModelInput":
        """Parse a formula against a table. The arguments are those of ``from_formula``."""
        check_choice("missing", missing, ("drop", "raise", "none"))
        is_dask_table = is_dask(data) and hasattr(data, "columns")
        table = data if is_dask_table else as_table(data)
        selection = None
        if subset is not None:
            if is_dask_table:
                raise DataError("With Dask, filter the table itself in the place of subset=.")
            selection = _Subset(table.index, subset_positions(subset, table.index))
            table = table.iloc[selection.positions]

        scope = _caller_scope()
        response_code, terms, penalised = split_formula(text, table, scope)
        if response_code is None:
            raise DataError(f"The formula {text!r} needs a response to the left of '~'.")
        response = Expression.parse(response_code, table.columns, scope)
        if response.is_scaled_or_basis:
            raise DataError(
                f"The response {response_code} may not be centred or scaled in the formula."
            )
        expressions = _parse_factors(terms, penalised, table.columns, scope)
        return cls(
            table,
            text,
            response_code,
            response,
            terms,
            expressions,
            penalised=tuple(penalised),
            subset=selection,
            refuses_missing=missing != "drop",
        )

    @classmethod
    def of(cls, endog: Any, exog: Any) -> "ModelInput":
        """Build the input from a constructor's arrays, with a term for each column of ``exog``.

        ``from_formula`` calls the constructor too, with a finished `ModelInput` as ``endog``. That
        is returned as it is.
        """
        if isinstance(endog, ModelInput):
            return endog
        if is_dask(endog) or is_dask(exog):
            raise DataError("Dask input needs from_formula, not arrays.")
        if np.ndim(endog) == 0 or np.ndim(exog) not in (1, 2):
            raise DataError("Give the arrays endog and exog, or use from_formula for a formula.")
        check_design_width("exog", np.shape(exog)[1] if np.ndim(exog) == 2 else 1)
        table = _exog_as_table(exog, endog)
        _convert_booleans_to_floats(table)
        response_values = align_to_index(endog, table.index, "endog")
        response_name = "y" if response_values.name is None else str(response_values.name)
        terms: TermNames = [(name,) for name in table.columns]
        expressions = {name: Expression.of_column(name) for name in table.columns}
        return cls(table, None, response_name, None, terms, expressions, response_values)

    @property
    def grouping_factors(self) -> set[str]:
        """The names of the factors whose values are the levels of a credibility term."""
        terms = (term for term in self.penalised if isinstance(term, ParsedCredibilityTerm))
        return {name for term in terms for name in term.code_by_factor}

    def restrict_to_subset(self, values: Any) -> Any:
        """Cut an argument such as ``exposure=`` down to the subset, if it spans the whole table.

        A column name, a scalar or an array of any other length is returned as it is.
        """
        if self.subset is None or np.ndim(values) == 0:
            return values
        if len(values) != len(self.subset.whole_index):
            return values
        on_whole_table = align_to_index(values, self.subset.whole_index, "a column keyword")
        return on_whole_table.iloc[self.subset.positions]


def _parse_factors(
    terms: TermNames,
    penalised: list[ParsedPenalisedTerm],
    columns: pd.Index,
    scope: Mapping[str, Any],
) -> dict[str, Expression]:
    """Compile each distinct factor of the terms, and return the expressions by name."""
    code_by_name = {name: name for term in terms for name in term}
    for term in penalised:
        code_by_name.update(term.code_by_factor)
    expressions = {
        name: Expression.parse(code, columns, scope) for name, code in code_by_name.items()
    }
    for expression in expressions.values():
        expression.refuse_order_dependence()
    return expressions


def _exog_as_table(exog: Any, endog: Any) -> pd.DataFrame:
    """Return ``exog`` as a table whose column names are text.

    A plain array gets statsmodels' names: "const" for its first column of ones, and "x1", "x2" and
    so on for the others. It takes the index of ``endog``, if that is a Series of the same length.
    """
    if isinstance(exog, pd.Series):
        return pd.DataFrame(exog).rename(columns=str)
    if isinstance(exog, pd.DataFrame) or hasattr(exog, "to_pandas"):
        return pd.DataFrame(as_table(exog)).rename(columns=str)
    table = pd.DataFrame(np.asarray(to_dense(exog)))
    is_all_ones = (table == 1).all().to_numpy()
    is_intercept = is_all_ones & (np.cumsum(is_all_ones) == 1)
    numbered_names = [f"x{number}" for number in np.cumsum(~is_intercept)]
    table.columns = np.where(is_intercept, "const", numbered_names)
    if isinstance(endog, pd.Series) and len(endog) == len(table):
        table.index = endog.index
    return table


def _convert_booleans_to_floats(table: pd.DataFrame) -> None:
    """Replace Boolean columns by zeros and ones, in place, so that they stay one column each."""
    for i in range(table.shape[1]):
        values = to_numpy_backed(table.iloc[:, i])
        if pd.api.types.infer_dtype(values) == "boolean":
            table.isetitem(i, values.astype("boolean").to_numpy(float, na_value=np.nan))


def _caller_scope() -> Mapping[str, Any]:
    """Return the variables of the first caller outside credfit, which a formula may refer to."""
    frame = inspect.currentframe()
    while frame is not None:
        top_package = frame.f_globals.get("__name__", "").split(".")[0]
        # An example in a docstring has credfit's globals, and a file name like "<doctest ...>".
        is_doctest = frame.f_code.co_filename.startswith("<")
        if top_package != "credfit" or is_doctest:
            return ChainMap(dict(frame.f_locals), frame.f_globals)
        frame = frame.f_back
    return {}
