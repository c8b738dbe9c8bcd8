"""What a model is built from: a formula with a table, or arrays."""

import inspect
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import aligned, as_table, densified, is_dask, places_of, plain_column
from credfit.errors import DataError, check_choice
from credfit.formula import coding
from credfit.formula.expressions.expression import Expression
from credfit.formula.term_syntax import Written, split_formula
from credfit.numerics.jet import Array


@dataclass(frozen=True)
class Source:
    """A table, and the expressions that give the response and the terms.

    Where the table is a subset, ``chosen`` has the caller's index and the places taken from it.
    """

    table: Any
    text: str | None
    response_name: str
    response: Expression | None
    terms: coding.TermNames
    expressions: dict[str, Expression]
    endog: Any = None
    penalised: tuple[Written, ...] = ()
    chosen: tuple[pd.Index, Array] | None = None
    refuses_missing: bool = False

    def selected(self, values: Any) -> Any:
        """An array for the caller's whole table, cut down to the subset."""
        if self.chosen is None or np.ndim(values) == 0 or len(values) != len(self.chosen[0]):
            return values
        return aligned(values, self.chosen[0], "a column keyword").iloc[self.chosen[1]]

    @property
    def shrunk(self) -> set[str]:
        """The expressions whose values are the levels of a credibility term."""
        return {name for term in self.penalised if not term.k for name in term.factors}

    @classmethod
    def of_formula(cls, text: str, data: Any, subset: Any, missing: str) -> "Source":
        check_choice("missing", missing, ("drop", "raise", "none"))
        table, chosen = data if is_dask(data) and hasattr(data, "columns") else as_table(data), None
        if subset is not None and is_dask(table):
            raise DataError("With Dask, filter the table itself in the place of subset=.")
        if subset is not None:
            chosen = table.index, places_of(subset, table.index)
            table = table.iloc[chosen[1]]
        response, terms, penalised = split_formula(text, table, scope := _caller_scope())
        if response is None:
            raise DataError(f"The formula {text!r} needs a response to the left of '~'.")
        codes = {name: name for term in terms for name in term}
        for term in penalised:
            codes |= zip(term.factors, term.inputs, strict=True)
        left = Expression.parse(response, table.columns, scope)
        if left.is_curve:
            raise DataError(f"The response {response} may not be centred or scaled in the formula.")
        expressions = {name: Expression.parse(c, table.columns, scope) for name, c in codes.items()}
        for expression in expressions.values():
            expression.refuse_ordered()
        others = None, tuple(penalised), chosen, missing != "drop"
        return cls(table, text, response, left, terms, expressions, *others)

    @classmethod
    def of(cls, endog: Any, exog: Any) -> "Source":
        """From a constructor's arrays. ``from_formula`` hands it a source in their place."""
        if isinstance(endog, Source):
            return endog
        if is_dask(endog) or is_dask(exog):
            raise DataError("Dask input needs from_formula, not arrays.")
        if np.ndim(endog) == 0 or np.ndim(exog) not in (1, 2):
            raise DataError("Give the arrays endog and exog, or use from_formula for a formula.")
        coding.refuse_width("exog", np.shape(exog)[1] if np.ndim(exog) == 2 else 1)
        if isinstance(exog, pd.Series | pd.DataFrame) or hasattr(exog, "to_pandas"):
            table = pd.DataFrame(exog if isinstance(exog, pd.Series) else as_table(exog))
            table = table.rename(columns=str)
        else:
            table = pd.DataFrame(np.asarray(densified(exog)))
            is_constant = (table == 1).all().to_numpy()
            is_constant = is_constant & (np.cumsum(is_constant) == 1)
            numbers = np.cumsum(~is_constant)
            table.columns = np.where(is_constant, "const", [f"x{i}" for i in numbers])
            if isinstance(endog, pd.Series) and len(endog) == len(table):
                table.index = endog.index
        for i in range(table.shape[1]):  # in a design, a flag is a column of zeros and ones
            if pd.api.types.infer_dtype(flags := plain_column(table.iloc[:, i])) == "boolean":
                table.isetitem(i, flags.astype("boolean").to_numpy(float, na_value=np.nan))
        values = aligned(endog, table.index, "endog")
        name = "y" if values.name is None else str(values.name)
        expressions = {column: Expression.of_column(column) for column in table.columns}
        return cls(table, None, name, None, [(c,) for c in table.columns], expressions, values)


def _caller_scope() -> Mapping[str, Any]:
    """The names of the first caller outside this package."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "credfit":
        if frame.f_code.co_filename.startswith("<"):  # an example in one of our docstrings
            break
        frame = frame.f_back
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)
