"""The directions in which the scores of a contract's paths can differ.

The coefficients reach a contract only through its distinct rows of the design, of which it has one
if its rating factors never change. The sums over paths are taken in the linear predictors of those
rows, and only their total is carried over to the design's columns.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from credfit.estimation.derivatives import ETA, Iterate, over_rows
from credfit.model_frame.rows import Rows
from credfit.numerics.design import Coded, Design
from credfit.numerics.jet import Array, Jet
from credfit.numerics.newton import Derivatives
from credfit.numerics.ragged import expand, run_starts, sum_by
from credfit.numerics.split import inner_products

_MOST_DISTINCT = 16


def _distinct(rows: Rows) -> tuple[Array, Array]:
    """The rows at which a contract's design changes, and how often it has before each row."""
    parts = [a for part in rows.design.coded for a in (part.codes, part.values) if a is not None]
    is_new = run_starts(rows.group, *rows.design.dense[1:], *parts)
    count = np.cumsum(is_new)
    return np.flatnonzero(is_new), count - count[run_starts(rows.group)][rows.group]


def fewer_directions(rows: Rows) -> int | None:
    """The most distinct rows in a contract, if that is well below the design's width."""
    most = int(_distinct(rows)[1].max(initial=0)) + 1
    return most if most <= min(rows.design.width // 2, _MOST_DISTINCT) else None


@dataclass(frozen=True)
class Columns:
    """The design's own columns, for contracts with many distinct rows."""

    design: Design

    def no_products(self, size: int, contracts: int) -> Array:
        return np.zeros((size, size))

    def products(self, left: Array, right: Array) -> Array:
        """The sum of outer products, of arrays by direction, path and contract."""
        return inner_products(left.reshape(len(left), -1), right.reshape(len(right), -1))

    def derivatives(self, by_row: Jet, products: Array, iterate: Iterate) -> Derivatives:
        """The sum of a jet over the rows, with these products added to its Hessian."""
        return over_rows(by_row, self.design, iterate) + iterate.curved(products)


@dataclass(frozen=True)
class Predictors:
    """``design`` marks each row's direction, and ``place`` is the ``distinct`` row that it equals.

    Each of those has a ``direction`` and a ``contract``.
    """

    design: Design
    place: Array
    distinct: Design
    direction: Array
    contract: Array

    @classmethod
    def of(cls, rows: Rows) -> "Predictors":
        first, direction = _distinct(rows)
        marks = Design(np.empty((0, len(rows))), (Coded(direction, (int(direction.max()) + 1,)),))
        place = expand(np.diff(first, append=len(rows)))[0]
        return cls(marks, place, rows.design.take(first), direction[first], rows.group[first])

    def no_products(self, size: int, contracts: int) -> Array:
        return np.zeros((size, size, contracts))

    def products(self, left: Array, right: Array) -> Array:
        """As for `Columns`, but for each contract."""
        return np.einsum("ipg,jpg->ijg", left, right)

    def derivatives(self, by_row: Jet, products: Array, iterate: Iterate) -> Derivatives:
        q, contract = iterate.n_free, self.contract
        n, own = len(contract), self.direction + q
        second = {(ETA, i): products[i, own, contract] for i in range(q)}
        second[ETA, ETA] = products[own, own, contract]
        pooled = by_row.map(lambda terms: sum_by(self.place, terms, n)) + Jet(0.0, {}, second)
        total = over_rows(pooled, self.distinct, iterate)
        total.hessian.narrow[:q, :q] += products[:q, :q].sum(axis=2)
        if self.design.width == 1:
            return total
        same = sparse.csr_array((np.ones(n), (np.arange(n), contract)))
        pairs = sparse.triu(same @ same.T, 1, format="coo")
        pairs.data = products[own[pairs.row], own[pairs.col], contract[pairs.row]]
        rows = self.distinct.sums_by(np.arange(n), 1.0, n, spare=q)
        between = rows.cross(rows.premultiplied(pairs + pairs.T))
        return replace(total, hessian=total.hessian + between)


Directions = Columns | Predictors
