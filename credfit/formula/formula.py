"""The right-hand side of a formula, with all that was learnt about it from the fitted table.

A `Formula` is built once for a fit, is saved with the model, and builds the design of any table
that is priced later. As in patsy, a *factor* is one expression of the formula, whether numeric like
``np.log(x)`` or categorical like ``C(zone)``, and a *term* is a product of factors. A *cell* is a
combination of levels of the categorical factors in a term. Factors are referred to by their
positions in ``Formula.factors``.

The design is not patsy's matrix. It has an indicator column for every cell, with no reference level
left out, so that a `Design` can store one integer for each row in place of the indicators. The
contrasts are applied to the coefficients instead, by the matrix ``Formula.coding``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from credfit.dataframes.labels import code_type, locate_labels
from credfit.errors import DataError
from credfit.formula.expressions.evaluated import ExpressionValues
from credfit.formula.expressions.expression import Expression
from credfit.formula.expressions.row_independence import ControlRows
from credfit.formula.penalised import PenalisedTerm, SmoothTerm
from credfit.numerics.basis import Basis
from credfit.numerics.design import MAX_NARROW_LEVELS, CodedFactors, Design, pack_factors
from credfit.numerics.jet import Array


@dataclass(frozen=True)
class Factor:
    """One expression of the formula, with its levels or its means in the fitted table.

    Attributes
    ----------
    name
        The text by which terms and coefficient names refer to the factor.
    expression
        The compiled code that computes the factor from a table's columns.
    levels
        The levels of a categorical factor, or None for a numeric one.
    base
        The position of the reference level.
    claimless
        The positions of the levels that had no claim in the fit.
    centres
        The mean of each column of a numeric factor. A spline basis has several columns.
    grid
        For a numeric function of one table column, values across the range of that column at which
        the fitted curve can be tabulated. Otherwise it is empty.
    controls
        If the expression calls a user's function, a few fitted rows with their values. They show
        whether that function has changed, or lets one row's value depend on other rows.
    is_shrunk
        Whether the factor belongs to a credibility term such as ``(1 | postcode)``, whose levels
        are random effects and have no contrast.
    """

    name: str
    expression: Expression
    levels: list[Any] | None = None
    base: int = 0
    claimless: tuple[int, ...] = ()
    centres: tuple[float, ...] = ()
    grid: tuple[float, ...] = ()
    controls: ControlRows | None = None
    is_shrunk: bool = False

    @property
    def size(self) -> int:
        """The number of levels, or of numeric columns."""
        return len(self.centres if self.levels is None else self.levels)

    @cached_property
    def index(self) -> pd.Index:
        """The levels as a pandas Index, in which text has the object dtype."""
        index = pd.Index(self.levels, tupleize_cols=False)
        return index.astype(object) if index.inferred_type == "string" else index

    @cached_property
    def stand_in_levels(self) -> Array:
        """The position of each level if it had a claim, and otherwise of the level in its place.

        That is the base level, or the first level with a claim if the base had none.
        """
        positions = np.arange(self.size)
        has_claim = ~np.isin(positions, self.claimless)
        stand_in = self.base if has_claim[self.base] else has_claim.argmax()
        return np.where(has_claim, positions, stand_in)

    def evaluate(self, table: pd.DataFrame) -> ExpressionValues:
        """Compute the expression on each row, as labels or as numbers according to the fit."""
        evaluated = self.expression.evaluate(table, as_levels=self.levels is not None)
        if self.controls is not None:
            self.controls.check(self.expression, table, evaluated)
        return evaluated

    def values(self, evaluated: ExpressionValues) -> Array:
        """Turn the result of `evaluate` into the array that `Formula.design` takes.

        For a categorical factor, this is each row's position among the levels, of shape (n_rows,).
        It is -1 where the label is missing or is no level of the fit. For a numeric factor, it is
        the numbers, of shape (size, n_rows).
        """
        n_rows = len(evaluated.missing)
        if self.levels is not None:
            dtype = code_type(self.size)
            if evaluated.labels is None:  # The expression is missing in every row.
                return np.full(n_rows, -1, dtype=dtype)
            level_of_label = locate_labels(evaluated.labels.values, self.index, self.name)
            return evaluated.labels.translate(level_of_label.astype(dtype))
        if evaluated.missing.all():
            return np.zeros((self.size, n_rows))
        if evaluated.numbers is None or len(evaluated.numbers) != self.size:
            raise DataError(f"{self.name} must give the same kind of values in every table.")
        return evaluated.numbers


@dataclass(frozen=True)
class DesignPart:
    """A run of design columns: the indicators of some cells, each times one numeric product.

    For example, ``zone`` is a part without a numeric product, ``age`` is a part of one column
    without cells, and ``zone:age`` has both. The column of ones has neither.

    Attributes
    ----------
    categorical
        The factors whose cells have a column each. The first factor's level changes fastest.
    numeric
        The numeric columns that are multiplied, each as (factor, column of that factor).
    start, size
        The position of the part's first column in the design, and its number of columns.
    centre
        A number that is subtracted from the product, in a part without cells.
    less
        Pairs (position of another part with the same cells, multiple). That multiple of the other
        part's columns is subtracted too, to make nearly collinear columns orthogonal.
    """

    categorical: tuple[int, ...]
    numeric: tuple[tuple[int, int], ...]
    start: int
    size: int
    centre: float = 0.0
    less: tuple[tuple[int, float], ...] = ()

    @property
    def columns(self) -> slice:
        """The positions of the part's columns in the design."""
        return slice(self.start, self.start + self.size)


@dataclass(frozen=True)
class Term:
    """An unpenalised term, whose coefficients are ``Formula.names[start:stop]``."""

    name: str
    factors: tuple[int, ...]
    start: int
    stop: int

    @property
    def columns(self) -> slice:
        """The positions of the term's coefficients, which are its columns in the coding matrix."""
        return slice(self.start, self.stop)


def multiply_numeric_columns(
    numeric: tuple[tuple[int, int], ...], values: Sequence[Array], rows: Array | slice
) -> Any:
    """Multiply the numeric columns, given as (factor, column) pairs, in the selected rows.

    ``values`` has the result of `Factor.values` for each factor. Return an array, which may be a
    view of those values, or None if there are no columns to multiply.
    """
    product = None
    for factor, column in numeric:
        numbers = values[factor][column][rows]
        product = numbers if product is None else product * numbers
    return product


@dataclass(frozen=True)
class Formula:
    """The terms of a model, and the layout of their design.

    Attributes
    ----------
    factors
        Every factor, including those of the penalised terms.
    parts
        The design's columns in order: the column of ones, the other parts without cells, the parts
        of up to `MAX_NARROW_LEVELS` cells, and then the wider ones.
    terms
        The unpenalised terms.
    names
        The names of their coefficients, as patsy spells them.
    coding
        A matrix of shape (width, len(names)). ``coding @ coefficients`` gives the coefficients of
        the design's columns.
    penalised
        The credibility terms and the smooths. Their columns are kept apart from the parts.
    """

    factors: tuple[Factor, ...]
    parts: tuple[DesignPart, ...]
    terms: tuple[Term, ...]
    names: tuple[str, ...]
    coding: sparse.csr_array
    penalised: tuple[PenalisedTerm, ...] = ()

    @property
    def columns(self) -> list[str]:
        """The names of the table columns that the factors read, each once."""
        names = (name for factor in self.factors for name in factor.expression.columns)
        return list(dict.fromkeys(names))

    @property
    def width(self) -> int:
        """The number of design columns, without those of the penalised terms."""
        return sum(part.size for part in self.parts)

    @property
    def narrow(self) -> int:
        """The number of design columns before the parts of over `MAX_NARROW_LEVELS` cells."""
        return sum(part.size for part in self.parts if part.size <= MAX_NARROW_LEVELS)

    def factors_of_terms_using(self, column: str | None) -> list[int]:
        """Return every factor of the terms, penalised or not, that read this table column."""
        factors_by_term = [term.factors for term in self.terms]
        factors_by_term += [term.factors for term in self.penalised]
        positions: set[int] = set()
        for term_factors in factors_by_term:
            if any(column in self.factors[i].expression.columns for i in term_factors):
                positions.update(term_factors)
        return sorted(positions)

    def cell_part(self, term: Term) -> DesignPart | None:
        """Return the part that holds the bare indicators of a term's cells, if there is one."""
        categorical = tuple(i for i in term.factors if self.factors[i].levels is not None)
        for part in self.parts:
            if part.categorical == categorical and not part.numeric:
                return part
        return None

    def design(self, values: Sequence[Array], rows: Array | slice, n_rows: int) -> Design:
        """Build the design of the selected rows.

        ``values`` has the result of `Factor.values` for each factor, on the whole table. ``rows``
        selects ``n_rows`` of its rows, by a slice or by their positions.
        """
        n_dense = sum(not part.categorical for part in self.parts)
        dense_columns = np.empty((n_dense, n_rows))
        dense_columns[0] = 1.0
        indicator_parts = []
        product_of_part: dict[int, Array] = {}
        for i, part in enumerate(self.parts):
            product = multiply_numeric_columns(part.numeric, values, rows)
            if product is not None:
                # Either branch leaves an array that may be changed in place.
                if part.categorical:
                    product = product.astype(float)
                else:
                    product = np.subtract(product, part.centre, out=dense_columns[part.start])
                for other_part, multiple in part.less:
                    # A part without numeric columns has the product 1.
                    product -= multiple * product_of_part.get(other_part, 1.0)
                product_of_part[i] = product
            if part.categorical:
                cells = self._cell_of_each_row(part, values, rows, n_rows)
                indicator_parts.append(CodedFactors(cells, (part.size,), product))
        penalised_bases = tuple(self._basis(term, values, rows) for term in self.penalised)
        return Design(dense_columns, pack_factors(indicator_parts), penalised_bases)

    def _basis(self, term: PenalisedTerm, values: Sequence[Array], rows: Array | slice) -> Basis:
        """Build the columns of one penalised term in the selected rows."""
        inputs = [values[i][..., rows] for i in term.factors]
        if isinstance(term, SmoothTerm) and term.by_factor is not None:
            # A level without a claim can have no curve of its own. It takes that of the level at
            # which unseen="base" prices it.
            inputs[-1] = self.factors[term.by_factor].stand_in_levels[inputs[-1]]
        return term.basis(inputs)

    def _cell_of_each_row(
        self, part: DesignPart, values: Sequence[Array], rows: Array | slice, n_rows: int
    ) -> Array:
        """Return the number of each row's cell, with the first factor's level changing fastest."""
        cells = np.zeros(n_rows, dtype=code_type(part.size))
        for factor in reversed(part.categorical):
            cells *= self.factors[factor].size
            cells += values[factor][rows].astype(cells.dtype, copy=False)
        return cells
