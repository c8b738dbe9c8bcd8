"""The right-hand side of a formula once it has seen the data: all that is needed to price."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.labels import code_type, locate
from credfit.errors import DataError
from credfit.formula.expressions.evaluated import Evaluated
from credfit.formula.expressions.expression import Expression
from credfit.formula.expressions.trial import Controls
from credfit.formula.penalised import Penalised
from credfit.numerics.design import WIDE, Coded, Design, packed
from credfit.numerics.jet import Array


@dataclass(frozen=True)
class Factor:
    """An expression with its ``levels``, or else with the ``centres`` of its numeric columns.

    ``base`` is the position of the reference level, and ``claimless`` those of the levels without
    a claim. ``grid`` spans the one column that a numeric factor is made from, for tables.
    Only the user's own code needs ``controls``. The levels of a credibility term are ``is_shrunk``.
    """

    name: str
    expression: Expression
    levels: list[Any] | None = None
    base: int = 0
    claimless: tuple[int, ...] = ()
    centres: tuple[float, ...] = ()
    grid: tuple[float, ...] = ()
    controls: Controls | None = None
    is_shrunk: bool = False

    @property
    def size(self) -> int:
        return len(self.centres if self.levels is None else self.levels)

    @cached_property
    def index(self) -> pd.Index:
        index = pd.Index(self.levels, tupleize_cols=False)
        return index.astype(object) if index.inferred_type == "string" else index

    def evaluate(self, table: pd.DataFrame) -> Evaluated:
        value = self.expression.evaluate(table, as_levels=self.levels is not None)
        if self.controls is not None:
            self.controls.check(self.expression, table, value)
        return value

    def values(self, evaluated: Evaluated) -> Array:
        """Level positions (-1 if missing or unseen), or numbers with a row for each column."""
        n = len(evaluated.missing)
        if self.levels is not None:
            small = code_type(self.size)
            if evaluated.labels is None:
                return np.full(n, -1, dtype=small)
            positions = locate(evaluated.labels.values, self.index, self.name)
            return evaluated.labels.translate(positions.astype(small))
        if evaluated.missing.all():
            return np.zeros((self.size, n))
        if evaluated.numbers is None or len(evaluated.numbers) != self.size:
            raise DataError(f"{self.name} must give the same kind of values in every table.")
        return evaluated.numbers


@dataclass(frozen=True)
class Part:
    """A run of design columns: the cells of some factors, times a product of numeric columns.

    The product is less its ``centre``, and ``less`` multiples of other parts' with the same cells.
    """

    categorical: tuple[int, ...]
    numeric: tuple[tuple[int, int], ...]  # factor and column
    start: int
    size: int
    centre: float = 0.0
    less: tuple[tuple[int, float], ...] = ()  # part and multiple

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.size)


@dataclass(frozen=True)
class Term:
    """A term of the formula, with its factors and the positions of its coefficients."""

    name: str
    factors: tuple[int, ...]
    start: int
    stop: int

    @property
    def columns(self) -> slice:
        return slice(self.start, self.stop)


def product_of(numeric: tuple[tuple[int, int], ...], values: Sequence[Array], rows: Any) -> Any:
    product = None
    for factor, j in numeric:
        numbers = values[factor][j][rows]
        product = numbers if product is None else product * numbers
    return product


@dataclass(frozen=True)
class Formula:
    """``coding`` turns the coefficients, named as patsy does, into those of the design."""

    factors: tuple[Factor, ...]
    parts: tuple[Part, ...]
    terms: tuple[Term, ...]
    names: tuple[str, ...]
    coding: Any
    penalised: tuple[Penalised, ...] = ()

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(c for f in self.factors for c in f.expression.columns))

    @property
    def width(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def narrow(self) -> int:
        return sum(part.size for part in self.parts if part.size <= WIDE)

    def factors_beside(self, column: str | None) -> list[int]:
        """The factors that use a column, with all that share a term with them."""
        using = {i for i, f in enumerate(self.factors) if column in f.expression.columns}
        members = [term.factors for term in self.terms] + [t.factors for t in self.penalised]
        return sorted({i for factors in members if using.intersection(factors) for i in factors})

    def design(self, values: Sequence[Array], rows: Any, n: int) -> Design:
        """The design of ``n`` of the rows, from each factor's values."""
        dense, coded = np.empty((sum(not part.categorical for part in self.parts), n)), []
        dense[0] = 1.0
        columns: dict[int, Array] = {}
        for i, part in enumerate(self.parts):
            product = product_of(part.numeric, values, rows)
            if product is not None and not part.categorical:
                product = np.subtract(product, part.centre, out=dense[part.start])
            elif product is not None:
                product = product.astype(float)
            for other, multiple in part.less:
                product -= multiple * columns.get(other, 1.0)
            if product is not None:
                columns[i] = product
            if part.categorical:
                codes = np.zeros(n, dtype=code_type(part.size))
                for factor in reversed(part.categorical):
                    codes *= self.factors[factor].size
                    codes += values[factor][rows].astype(codes.dtype, copy=False)
                coded.append(Coded(codes, (part.size,), product))
        bases = (t.basis([values[i][..., rows] for i in t.factors]) for t in self.penalised)
        return Design(dense, packed(coded), tuple(bases))

    def cell_part(self, term: Term) -> Part | None:
        """The indicators of a term's cells, if the design has them."""
        cells = tuple(i for i in term.factors if self.factors[i].levels is not None)
        return next((p for p in self.parts if p.categorical == cells and not p.numeric), None)
