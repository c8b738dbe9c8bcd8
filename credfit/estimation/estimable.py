"""Which regression coefficients the data can determine.

`find_estimable` runs before every fit. Collinear columns are a mistake in the formula, and raise an
error. A level or a cell without claims is ordinary: its coefficient has no finite estimate, so it
is reported as *unidentified* and left out of the search. The means of its rows are *inestimable*.

The design matrix X (a `Design`) has a column of ones first, and an indicator for every level of
each factor. The sparse matrix ``formula.coding`` applies the contrasts: it maps the formula's named
coefficients to coefficients of the columns of X. Ranks are judged from the *Gram matrix* X'X. The
rows come as `Partitions`, over which ``total`` adds up the results of a function.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from credfit.dataframes.partitions import Partitions
from credfit.errors import DataError, format_items
from credfit.estimation.conditioning import (
    Coordinates,
    centred_coordinates,
    find_constant,
    find_intercept,
    gram_and_dependent,
    orthogonal_coordinates,
)
from credfit.formula.formula import Formula
from credfit.model_frame.outcomes import Outcome
from credfit.model_frame.rows import Rows
from credfit.numerics.design import Design
from credfit.numerics.jet import Array
from credfit.numerics.rank import null_space, separating_direction
from credfit.numerics.split import SplitSquare

NEGLIGIBLE = 1e-6  # A smaller product of a row with an inestimable direction is rounding error.
_PRODUCT_DECIMALS = 9  # Products that agree to this many decimals count as equal.
_PRODUCTS_PER_BATCH = 1_000_000  # of rows with directions, which bounds the memory
_MIN_RELATIVE_WEIGHT = 1e-6  # of a column in a collinear combination, for the error to name it
_MAX_NAMES_LISTED = 12
_SEPARATED_BELOW = -0.5  # A separating direction gives each row either 0, or at most -1.


@dataclass(frozen=True)
class EstimableCoefficients:
    """The coefficients that a fit estimates, and the optimiser's coordinates u for them.

    The formula's coefficients are ``held + directions @ u``, and those of the columns of X are
    ``origin + columns @ u``. The coordinates centre or orthogonalise the numeric covariates.

    Attributes
    ----------
    formula
        The formula whose coefficients these are.
    held
        For each coefficient, the value at which the user has fixed it, or else 0.
    estimated
        The mask of the coefficients that are neither fixed nor unidentified.
    directions, columns
        The sparse matrices in the two expressions above.
    constant
        The step in u that adds 1 to the linear predictor of every row, or None if there is none.
    unidentified
        The names of the coefficients that the data cannot determine. They stay at 0.
    inestimable
        The directions in which the data say nothing about the coefficients of X, as the columns of
        a matrix. A row of X has an estimable mean only if it is orthogonal to all of them.
    """

    formula: Formula
    held: Array
    estimated: Array
    directions: sparse.csr_array
    columns: sparse.csr_array
    constant: Array | None
    unidentified: list[str]
    inestimable: Array

    @property
    def size(self) -> int:
        """The number of coordinates, which is the number of estimated coefficients."""
        return self.columns.shape[1]

    @property
    def origin(self) -> Array:
        """The coefficients of the columns of X at u = 0."""
        return self.formula.coding @ self.held

    def design_coefficients(self, u: Array) -> Array:
        """Return the coefficients of the columns of X at the coordinates u."""
        return self.origin + self.columns @ u

    def coordinates(self, coefficients: Array) -> Array:
        """Return the u at which the estimated ones among the formula's coefficients are these."""
        to_estimated = self.directions[np.flatnonzero(self.estimated)].toarray()
        return np.linalg.solve(to_estimated, coefficients[self.estimated])


def _products_in_batches(design: Design, directions: Array) -> Iterator[tuple[Array, Array]]:
    """Yield batches of row positions, with the products of those rows and the directions.

    The products have the shape (directions, rows). Rows that are zero in every column that the
    directions involve are skipped, and those are usually nearly all.
    """
    upper_bounds = design.absolute().dot(np.abs(directions).max(axis=1))
    rows = np.flatnonzero(upper_bounds > NEGLIGIBLE)
    n_batches = len(rows) * directions.shape[1] // _PRODUCTS_PER_BATCH + 1
    for batch in np.array_split(rows, n_batches):
        yield batch, design.take(batch).dot(directions)


def is_inestimable(design: Design, inestimable: Array) -> Array:
    """Return a mask of the rows that are not orthogonal to the inestimable directions."""
    mask = np.zeros(len(design), dtype=bool)
    if inestimable.size:
        for rows, products in _products_in_batches(design, inestimable):
            mask[rows] = np.abs(products).max(axis=0) > NEGLIGIBLE
    return mask


def is_informative_row(rows: Rows, inestimable: Array) -> Array:
    """Return a mask of the rows that have a positive exposure or weight and an estimable mean."""
    return (rows.volume > 0) & ~is_inestimable(rows.design, inestimable)


def _gram(rows: Rows, separator: Array | None = None) -> Array:
    """Return X'X, leaving out the rows that a separating direction lowers if one is given."""
    total = SplitSquare(np.zeros((rows.design.narrow, rows.design.width)))
    for block in rows.blocks():
        if separator is None:
            weights = np.ones(len(block))
        else:
            weights = (block.design.dot(separator) > _SEPARATED_BELOW).astype(float)
        total = total + block.design.split_gram(weights)
    return total.toarray()


def _gram_of_rows_with_claims(rows: Rows, outcome: Outcome) -> Array:
    return _gram(rows.where(rows.claims(outcome) > 0))


def _distinct_products(rows: Rows, directions: Array) -> Array:
    """Return the distinct rows of X @ directions that are not zero."""
    distinct = [np.zeros((0, directions.shape[1]))]
    for _, products in _products_in_batches(rows.design, directions):
        rounded = np.round(products.T, _PRODUCT_DECIMALS)
        is_nonzero = (np.abs(rounded) > NEGLIGIBLE).any(axis=1)
        distinct.append(np.unique(rounded[is_nonzero], axis=0))
    return np.unique(np.vstack(distinct), axis=0)


def _gram_without_separated_rows(rows: Partitions, directions: Array) -> Array:
    """Return X'X without the claim-free rows whose maximum likelihood mean is zero.

    ``directions`` are those that change no row with a claim. In a model of counts, the other
    claim-free rows still help to determine the coefficients.
    """
    products = np.vstack(rows.gather(_distinct_products, directions))
    separator = directions @ separating_direction(products)
    return rows.total(_gram, separator)


def _remedy_for_collinearity(name: str, formula: Formula) -> str:
    """Return the advice for the error that the coefficient with this name is collinear."""
    is_patsy_spline = re.search(r"\b(cr|cc|te)\(", name)
    if is_patsy_spline and "constraints" not in name:
        return "This spline's columns add up to one: give it constraints='center'."
    remedy = "Remove it from the formula, or hold it with fixed=."
    if "**" in name and _has_orthogonalised_columns(formula):
        remedy += " For high powers, write poly(x, degree)."
    return remedy


def _has_orthogonalised_columns(formula: Formula) -> bool:
    """Say whether the formula's numeric columns are so nearly collinear that X holds residuals."""
    return any(part.less for part in formula.parts)


def _in_terms_with_empty_cells(formula: Formula, gram: Array) -> Array:
    """Return a mask of the coefficients whose term contains factors with an empty cell."""
    factors_with_empty_cells = [
        set(part.categorical)
        for part in formula.parts
        if part.categorical and not np.diag(gram)[part.columns].all()
    ]
    mask = np.zeros(len(formula.names), dtype=bool)
    for term in formula.terms:
        mask[term.columns] = any(empty <= set(term.factors) for empty in factors_with_empty_cells)
    return mask


def _refuse_collinear(
    formula: Formula, free: Array, gram: Array, columns: sparse.csr_array
) -> None:
    """Raise `DataError` for the first column that depends on others, unless a cell has no rows.

    ``free`` has the positions in the formula of the coefficients that ``columns`` stands for.
    """
    products, is_dependent = gram_and_dependent(gram, columns)
    column_lengths = np.sqrt(np.abs(np.diag(products)))
    is_excused = _in_terms_with_empty_cells(formula, gram)
    combinations = null_space(products, is_dependent).T
    for position, combination in zip(free[is_dependent], combinations, strict=True):
        if is_excused[position]:
            continue
        name = formula.names[position]
        weights = np.abs(combination) * column_lengths
        involved = free[weights > _MIN_RELATIVE_WEIGHT * weights.max()]
        others = [formula.names[i] for i in involved if i != position]
        raise DataError(
            f"{name!r} is collinear with "
            f"{format_items(others, _MAX_NAMES_LISTED) or 'a constant'}, so "
            f"its coefficient cannot be estimated. {_remedy_for_collinearity(name, formula)}"
        )


def _undetermined_directions(
    gram: Array, gram_of_all: Array, coding: sparse.csr_array, coordinates: Coordinates
) -> tuple[Array, Array]:
    """Find what the rows with the Gram matrix ``gram`` cannot determine.

    The results are a mask of the coordinates that depend on earlier ones in those rows, and for
    each of them a direction in the coefficients of X that changes none of those rows. To make the
    directions free of units, the largest entry of each is scaled to 1, with every column of X
    measured by its root mean square over all rows.
    """
    products, is_dependent = gram_and_dependent(gram, coordinates.columns)
    directions = coding @ (coordinates.directions @ null_space(products, is_dependent))
    root_mean_squares = np.sqrt(np.diag(gram_of_all) / gram_of_all[0, 0])
    root_mean_squares[root_mean_squares == 0] = 1.0
    sizes = np.abs(directions * root_mean_squares[:, None]).max(axis=0, initial=1e-300)
    return is_dependent, directions / sizes


def _choose_coordinates(
    formula: Formula, rows: Partitions
) -> Callable[[sparse.csr_array, Array | None], Coordinates]:
    """Return the function that makes coordinates, given the free coefficients' coding and constant.

    Centring is enough unless the numeric columns are nearly collinear.
    """
    if _has_orthogonalised_columns(formula):
        return partial(orthogonal_coordinates, formula, rows.total(_gram))
    return centred_coordinates


def find_estimable(
    formula: Formula,
    rows: Partitions,
    weighted: Partitions,
    outcome: Outcome,
    fixed: dict[str, float],
) -> EstimableCoefficients:
    """Find the coefficients that can be estimated, and build the coordinates for them.

    Parameters
    ----------
    formula
        The model's formula.
    rows
        All the rows. Collinearity is judged on these.
    weighted
        The rows with a positive weight in the likelihood.
    outcome
        The kind of response. It defines a row's claims, and says whether claim-free rows are in the
        likelihood, as they are for counts.
    fixed
        The values of the parameters that the user holds, by name.
    """
    held = np.array([fixed.get(name, 0.0) for name in formula.names])
    is_estimated = np.array([name not in fixed for name in formula.names], dtype=bool)
    free = np.flatnonzero(is_estimated)
    coding = formula.coding[:, free]
    inestimable = np.zeros((formula.coding.shape[0], 0))
    unidentified: list[str] = []
    if not len(free):
        no_directions = sparse.csr_array((len(held), 0))
        return EstimableCoefficients(
            formula, held, is_estimated, no_directions, coding, None, unidentified, inestimable
        )

    # Usually there is an intercept and the rows with claims determine everything. Only otherwise
    # are further passes over the rows needed.
    make_coordinates = _choose_coordinates(formula, rows)
    gram = weighted.total(_gram_of_rows_with_claims, outcome)
    constant = find_intercept(gram, coding)
    is_determined = False
    if constant is not None:
        coordinates = make_coordinates(coding, constant)
        _, is_dependent = gram_and_dependent(gram, coordinates.columns)
        is_determined = not is_dependent.any()

    if not is_determined:
        gram_of_all = rows.total(_gram)
        coordinates = make_coordinates(coding, find_constant(gram_of_all, coding))
        _refuse_collinear(formula, free, gram_of_all, coordinates.columns)
        is_dependent, inestimable = _undetermined_directions(gram, gram_of_all, coding, coordinates)
        if is_dependent.any() and outcome.can_separate:
            gram = _gram_without_separated_rows(rows, inestimable)
            is_dependent, inestimable = _undetermined_directions(
                gram, gram_of_all, coding, coordinates
            )
        unidentified = [formula.names[j] for j in free[is_dependent]]
        is_estimated[free[is_dependent]] = False
        coding = coding[:, ~is_dependent]
        constant = find_constant(gram, coding)
        coordinates = make_coordinates(coding, constant)

    to_all_coefficients = sparse.eye_array(len(held), format="csr")[:, np.flatnonzero(is_estimated)]
    return EstimableCoefficients(
        formula=formula,
        held=held,
        estimated=is_estimated,
        directions=to_all_coefficients @ coordinates.directions,
        columns=coordinates.columns,
        constant=constant,
        unidentified=unidentified,
        inestimable=inestimable,
    )


def claimless_levels(formula: Formula, unidentified: list[str]) -> dict[int, tuple[int, ...]]:
    """Return the levels without a claim, for the factors of terms with unidentified coefficients.

    The keys are positions in ``formula.factors``, and the values are positions among the levels.
    """
    affected_factors: set[int] = set()
    for term in formula.terms:
        if set(formula.names[term.columns]) & set(unidentified):
            affected_factors.update(term.factors)
    return {
        i: factor.claimless
        for i, factor in enumerate(formula.factors)
        if factor.claimless and i in affected_factors
    }


def unidentified_note(estimable: EstimableCoefficients) -> str:
    """Return the warning that names the unidentified coefficients and the levels behind them."""
    causes = []
    for i, positions in claimless_levels(estimable.formula, estimable.unidentified).items():
        factor = estimable.formula.factors[i]
        assert factor.levels is not None
        labels = [factor.levels[j] for j in positions]
        causes.append(f"the level {format_items(labels)} of {factor.name}")
    claimless_rows = " and ".join(causes) or "a class of rows"
    return (
        f"There is no claim in {claimless_rows}, so {format_items(estimable.unidentified)} cannot "
        "be "
        "estimated, and such rows count as an unseen level at prediction. Merge it with a similar "
        "level."
    )
