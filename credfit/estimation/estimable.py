"""Which coefficients the data can determine, and well-conditioned coordinates for them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from credfit.dataframes.partitions import Partitions
from credfit.errors import DataError, listing
from credfit.formula.formula import Formula
from credfit.formula.orthogonal import RESOLVED
from credfit.model_frame.outcomes import Outcome
from credfit.model_frame.rows import Rows
from credfit.numerics.design import Design
from credfit.numerics.jet import Array
from credfit.numerics.rank import dependent_columns, null_space, separating_direction, solve_scaled
from credfit.numerics.split import SplitSquare

_COLLINEAR = 1e-10  # the share of a column's squared length that others must leave unexplained
NEGLIGIBLE = 1e-6
_MOST_PRODUCTS = 1_000_000
_SPARSE_FROM = 400  # design columns, most of which are then the levels of a factor


@dataclass(frozen=True)
class EstimableCoefficients:
    """Coordinates u for the estimated coefficients, with numeric columns centred.

    The coefficients are ``held + directions @ u``, and the design's are ``origin + columns @ u``.
    A step along ``constant`` adds one to every row. A row that is not orthogonal to ``inestimable``
    has a mean that the data say nothing about.
    """

    formula: Formula
    held: Array
    estimated: Array
    directions: Any
    columns: Any
    constant: Array | None
    unidentified: list[str]
    inestimable: Array

    @property
    def size(self) -> int:
        return self.columns.shape[1]

    @property
    def origin(self) -> Array:
        return self.formula.coding @ self.held

    def design_coefficients(self, u: Array) -> Array:
        return self.origin + self.columns @ u

    def coordinates(self, coefficients: Array) -> Array:
        square = self.directions[np.flatnonzero(self.estimated)].toarray()
        return np.linalg.solve(square, coefficients[self.estimated])


def _along(design: Design, directions: Array) -> Iterator[tuple[Array, Array]]:
    """In batches, the rows that have a column of these directions, and their products with them."""
    rows = np.flatnonzero(design.absolute().dot(np.abs(directions).max(axis=1)) > NEGLIGIBLE)
    for batch in np.array_split(rows, len(rows) * directions.shape[1] // _MOST_PRODUCTS + 1):
        yield batch, design.take(batch).dot(directions)


def is_inestimable(design: Design, inestimable: Array) -> Array:
    found = np.zeros(len(design), dtype=bool)
    for rows, products in _along(design, inestimable) if inestimable.size else ():
        found[rows] = np.abs(products).max(axis=0) > NEGLIGIBLE
    return found


def informative(rows: Rows, inestimable: Array) -> Array:
    """The rows that a likelihood or a history learns from."""
    return (rows.volume > 0) & ~is_inestimable(rows.design, inestimable)


def _gram(rows: Rows, outcome: Outcome | None, separator: Array | None = None) -> Array:
    """Over all rows, those with claims of this outcome, or those that are not separated."""
    if outcome is not None:
        rows = rows.where(rows.claims(outcome) > 0)

    def of_block(block: Rows) -> SplitSquare:
        kept = np.ones(len(block)) if separator is None else block.design.dot(separator) > -0.5
        return block.design.split_gram(kept.astype(float))

    nothing = SplitSquare(np.zeros((rows.design.narrow, rows.design.width)))
    return sum(map(of_block, rows.blocks()), nothing).toarray()


def _rank(gram: Array, columns: Any) -> tuple[Array, Array]:
    """The Gram matrix of these columns, and which of them are dependent."""
    if len(gram) > _SPARSE_FROM:
        gram = sparse.csr_array(gram)
    size = abs(columns).multiply(abs(gram) @ abs(columns)).sum(axis=0)
    own = columns.T @ gram @ columns
    own = own.toarray() if sparse.issparse(own) else own
    return own, dependent_columns(own, _COLLINEAR * size)


def _intercept(gram: Array, coding: Any) -> Array | None:
    """Coefficients that give one on every row, if a single column is constant."""
    level = coding[[0]].toarray()[0]
    varies = np.diag(gram)[1:] @ abs(coding[1:]) > 0
    found = np.flatnonzero((level != 0) & ~varies)
    return np.eye(1, len(level), found[0])[0] / level[found[0]] if len(found) else None


def _constant(gram: Array, coding: Any) -> Array | None:
    """Coefficients that give one on every row: an intercept, or dummies that add up to one."""
    if (intercept := _intercept(gram, coding)) is not None:
        return intercept
    indicators = coding[[0]].toarray()[0] == 0
    for chosen in (np.flatnonzero(indicators), np.arange(len(indicators))):
        own, dependent = _rank(gram, coding[:, chosen])
        chosen, own = chosen[~dependent], own[np.ix_(~dependent, ~dependent)]
        sums = coding[:, chosen].T @ gram[0]
        solution = solve_scaled(own, sums)
        if len(chosen) and gram[0, 0] - sums @ solution < 1e-10 * gram[0, 0]:
            matters = np.abs(solution) * np.sqrt(np.diag(own) / gram[0, 0]) > 1e-7
            constant = np.zeros(len(indicators))
            constant[chosen] = solution * matters
            return constant
    return None


def _centred(coding: Any, constant: Array | None) -> tuple[Any, Any]:
    """Directions in which the constant takes over the centres, and their design columns."""
    identity = sparse.eye_array(coding.shape[1], format="csr")
    if constant is None:
        return identity, coding
    centres = sparse.csr_array(coding[[0]].toarray() * (constant == 0))
    ones = sparse.eye_array(coding.shape[0], 1)
    directions = identity - sparse.csr_array(constant[:, None]) @ centres
    return directions.tocsr(), (coding - ones @ centres).tocsr()


def _orthogonal(
    formula: Formula, gram: Array, coding: Any, constant: Array | None
) -> tuple[Any, Any]:
    """As `_centred`, but each numeric column is taken less its regression on the earlier ones."""
    numeric = np.concatenate([np.full(part.size, bool(part.numeric)) for part in formula.parts])
    moves = numeric @ abs(coding) > 0
    moves &= True if constant is None else constant == 0
    # On independent design columns, no large multiple can hide in a sum that is zero on the rows.
    kept = ~dependent_columns(gram, _COLLINEAR * np.diag(gram))
    reduction = np.eye(len(gram)) * kept[:, None]
    reduction[np.ix_(kept, ~kept)] = -null_space(gram, ~kept)[kept]
    original, columns = coding.toarray(), coding.toarray()
    columns[:, moves] = reduction @ columns[:, moves]
    directions, plain = np.eye(len(moves)), np.flatnonzero(~moves)
    plain = plain[~_rank(gram, coding[:, plain])[1]]
    weighted = columns[:, plain].T @ gram
    for _ in range(2):  # twice, which makes Gram-Schmidt exact to rounding
        multiples = solve_scaled(weighted @ columns[:, plain], weighted @ columns[:, moves])
        columns[:, moves] -= reduction @ columns[:, plain] @ multiples
        directions[np.ix_(plain, moves)] -= multiples
    earlier: list[int] = []
    for j in np.flatnonzero(moves).tolist():
        weighted = columns[:, earlier].T @ gram
        for _ in range(2):
            multiples = (
                weighted @ columns[:, j] / np.einsum("ij,ji->i", weighted, columns[:, earlier])
            )
            columns[:, j] -= columns[:, earlier] @ multiples
            directions[:, j] -= directions[:, earlier] @ multiples
        own, whole = (v @ gram @ v for v in (columns[:, j], original[:, j]))
        if own > RESOLVED**2 * whole:
            earlier.append(j)
        else:
            columns[:, j], directions[:, j] = original[:, j], np.eye(1, len(moves), j)
    return sparse.csr_array(directions), sparse.csr_array(columns)


def _normalised(directions: Array, gram: Array) -> Array:
    spread = np.sqrt(np.diag(gram) / gram[0, 0])
    spread[spread == 0] = 1.0
    return directions / np.abs(directions * spread[:, None]).max(axis=0, initial=1e-300)


def _remedy(name: str, formula: Formula) -> str:
    if re.search(r"\b(cr|cc|te)\(", name) and "constraints" not in name:
        return "This spline's columns add up to one: give it constraints='center'."
    is_power = "**" in name and any(part.less for part in formula.parts)
    powers = " For high powers, write poly(x, degree)." * is_power
    return f"Remove it from the formula, or hold it with fixed=.{powers}"


def _refuse_collinear(formula: Formula, free: Array, gram: Array, columns: Any) -> None:
    """A cell without rows is ordinary. Any other dependence between columns is a mistake."""
    own, dependent = _rank(gram, columns)
    empty = [p.categorical for p in formula.parts if not np.diag(gram)[p.columns].all()]
    excused = np.zeros(len(formula.names), dtype=bool)
    for term in formula.terms:
        excused[term.columns] = any(cells and set(cells) <= set(term.factors) for cells in empty)
    for j, null in zip(np.flatnonzero(dependent), null_space(own, dependent).T, strict=True):
        if not excused[free[j]]:
            share = np.abs(null) * np.sqrt(np.abs(np.diag(own)))
            others = [formula.names[free[i]] for i in np.flatnonzero(share > 1e-6 * share.max())]
            name = formula.names[free[j]]
            others = [other for other in others if other != name]
            cause = f"is collinear with {listing(others, 12) or 'a constant'}"
            raise DataError(
                f"{name!r} {cause}, so its coefficient cannot be estimated. "
                + _remedy(name, formula)
            )


def _patterns(rows: Rows, directions: Array) -> Array:
    found = [np.zeros((0, directions.shape[1]))]
    for _, products in _along(rows.design, directions):
        along = np.round(products.T, 9)
        found.append(np.unique(along[(np.abs(along) > NEGLIGIBLE).any(axis=1)], axis=0))
    return np.unique(np.vstack(found), axis=0)


def _gram_without_separated(rows: Partitions, unsupported: Array) -> Array:
    """Among counts, only rows whose mean the likelihood would send to zero say nothing."""
    patterns = np.vstack(rows.gather(_patterns, unsupported))
    return rows.total(_gram, None, unsupported @ separating_direction(patterns))


def find_estimable(
    formula: Formula,
    rows: Partitions,
    weighted: Partitions,
    outcome: Outcome,
    fixed: dict[str, float],
) -> EstimableCoefficients:
    """``weighted`` is ``rows`` without those that have no weight in the likelihood."""
    held = np.array([fixed.get(name, 0.0) for name in formula.names])
    estimated = np.array([name not in fixed for name in formula.names], dtype=bool)
    free = np.flatnonzero(estimated)
    coding, inestimable = formula.coding[:, free], np.zeros((formula.coding.shape[0], 0))
    constant, lost, centred = None, free[:0], _centred
    if len(free) and any(part.less for part in formula.parts):
        centred = partial(_orthogonal, formula, rows.total(_gram, None))
    if len(free):
        live = weighted.total(_gram, outcome)
        constant = _intercept(live, coding)
        if constant is None or _rank(live, centred(coding, constant)[1])[1].any():
            everything = rows.total(_gram, None)
            directions, columns = centred(coding, _constant(everything, coding))
            _refuse_collinear(formula, free, everything, columns)

            def undetermined(gram: Array) -> tuple[Array, Array]:
                own, dependent = _rank(gram, columns)
                null = coding @ (directions @ null_space(own, dependent))
                return dependent, _normalised(null, everything)

            dependent, inestimable = undetermined(live)
            if dependent.any() and outcome.can_separate:
                live = _gram_without_separated(rows, inestimable)
                dependent, inestimable = undetermined(live)
            lost, free, coding = free[dependent], free[~dependent], coding[:, ~dependent]
            estimated[lost] = False
            constant = _constant(live, coding)
    directions, columns = centred(coding, constant)
    placed = sparse.eye_array(len(held), format="csr")[:, free] @ directions
    unidentified = [formula.names[j] for j in lost]
    return EstimableCoefficients(
        formula, held, estimated, placed, columns, constant, unidentified, inestimable
    )


def claimless_levels(formula: Formula, unidentified: list[str]) -> dict[int, tuple[int, ...]]:
    """By factor, the levels without a claim that cost the fit a coefficient."""
    lost = [t for t in formula.terms if set(formula.names[t.columns]) & set(unidentified)]
    involved = {i for term in lost for i in term.factors}
    return {i: f.claimless for i, f in enumerate(formula.factors) if f.claimless and i in involved}


def unidentified_note(estimable: EstimableCoefficients) -> str:
    causes = [
        f"the level {listing([(factor.levels or [])[j] for j in levels])} of {factor.name}"
        for i, levels in claimless_levels(estimable.formula, estimable.unidentified).items()
        for factor in [estimable.formula.factors[i]]
    ]
    subject = " and ".join(causes) or "a class of rows"
    return (
        f"There is no claim in {subject}, so {listing(estimable.unidentified)} cannot be "
        "estimated, and such rows count as an unseen level at prediction. Merge it with a similar "
        "level."
    )
