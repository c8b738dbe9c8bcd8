"""The check that changes within policyholders have not driven a coefficient far from the GLM's.

A model with a policyholder's effect learns a coefficient partly from the changes within each
history. Everyone ages by a year each year, so it can read a trend or a spell of claims as an effect
of age, and then apply that across fifty years of age. The GLM is almost free of this fault, and
both fits estimate the same coefficients if the model is true. So a large difference between them
is the sign of it (Hausman 1978).

The GLM has a fault of its own where a rating factor is made from earlier claims, as a no-claims
discount is. So the two are judged on each policyholder's first period. There is no experience yet
in those rows, and the a priori mean is the whole premium.

The *distance* of a term is the standard deviation, over those rows and weighted by their expected
claims, of the error that it puts into the log of the a priori mean. At a distance of 0.1, a typical
premium is about 10% off.

The check is for counts and claim sizes, which have a log link. Rows are sorted by policyholder and
period. A design's first column is the constant, each factor has a column for every level, and the
formula's ``coding`` maps the named coefficients to those columns. The columns of the smooths follow
them in a vector of coefficients, but have sums of their own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from credfit.dataframes.partitions import Partitions
from credfit.errors import CredfitError
from credfit.estimation.derivatives import Iterate
from credfit.estimation.engine import ROUGH_TOLERANCE, Problem
from credfit.estimation.solution import Solution
from credfit.estimation.summed import BlockLikelihood, block_derivatives
from credfit.families.family import Family
from credfit.formula.formula import Formula
from credfit.formula.penalised import SmoothTerm
from credfit.model_frame.outcomes import Outcome
from credfit.model_frame.rows import Rows
from credfit.numerics.design import MAX_NARROW_LEVELS, Design
from credfit.numerics.jet import Array
from credfit.numerics.newton import Box, Derivatives, maximize
from credfit.numerics.parameters import Values
from credfit.numerics.ragged import expand_runs, run_starts

FAR_FROM_GLM = "far from the GLM's"  # The report finds this warning by the phrase.

_WORTH_A_GLM = 0.05  # the rough distance from which the GLM is fitted to make sure
_BEYOND_CHANCE = 4.0  # added to a chi-squared's mean, for the least statistic worth a GLM
_HARMFUL = 0.1  # the distance from which a difference is worth a warning
_HARMFUL_WITHOUT_TIME = 0.4  # All rows are then judged, and the GLM may be the one that is wrong.
_SIGNIFICANCE = 1e-3  # of the test of one term; a formula has many
_MOST_OF_THE_WAY = 2 / 3  # of a term's difference, which its changes must account for
_ENOUGH_CLAIMS = 4_000  # rows with claims, in which a harmful distance is six standard errors
_MOST_STEPS = 20  # of Newton's method, in the fit that looks for the cause


@dataclass(frozen=True)
class _Difference:
    """The mixed model's coefficients of one term less the GLM's, placed among all the columns.

    ``description`` opens the warning, and ``size`` is the term's number of coefficients.
    """

    description: str
    size: int
    coefficients: Array


@dataclass(frozen=True)
class _Means:
    """The a priori means of one fit, as a function of some rows."""

    family: Family
    outcome: Outcome
    coefficients: Array
    values: Values

    @classmethod
    def of(cls, problem: Problem, family: Family, solution: Solution) -> "_Means":
        return cls(family, problem.sample.schema.roles.outcome, *solution.at(problem.estimable))

    def actual_and_expected(self, rows: Rows) -> tuple[Array, Array]:
        """Return the response and its mean, weighted so that their difference is a GLM's score."""
        mean = self.family.mean(rows.volume, rows.predictor(self.coefficients), self.values)
        if self.outcome.variance_power == 1:  # These are counts, whose mean includes the exposure.
            return rows.y, mean
        weight = rows.volume / mean  # These are average claims, and the volume is their number.
        return weight * rows.y, weight * mean


def _first_periods(rows: Rows, stride: int) -> Rows:
    """Keep the rows of each policyholder's first period, or all rows if there is no time.

    With a ``stride`` above 1, only every so many of the policyholders have their first period kept.
    """
    if rows.period is None:
        return rows
    starts = np.flatnonzero(run_starts(rows.group))
    owner, place = expand_runs(np.diff(starts, append=len(rows))[::stride])
    first_row = starts[::stride][owner]
    is_in_first_period = rows.period[first_row + place] == rows.period[first_row]
    return rows.take((first_row + place)[is_in_first_period])


def _may_be_distant(formula: Formula, judged: Partitions, mixed: _Means) -> bool:
    """Say from one pass over the judged rows whether the GLM is worth fitting.

    One scoring step of the GLM from the mixed fit gives a rough distance. It is taken for each
    numeric column, factor and smooth on its own.
    """
    smooths = [i for i, term in enumerate(formula.penalised) if isinstance(term, SmoothTerm)]

    def by_column(rows: Rows) -> Array:
        design = rows.design
        actual, expected = mixed.actual_and_expected(rows)
        sums = np.array([design.transposed_dot(actual), design.transposed_dot(expected)])
        parts = [np.vstack([sums, design.squared().transposed_dot(expected)])]
        for i in smooths:  # A B-spline is treated as the indicator of its stretch of the curve.
            basis = design.bases[i]
            parts.append(np.array([*map(basis.transposed_dot, (actual, expected, expected))]))
        return np.hstack(parts)

    actual, expected, squares = judged.total(lambda rows: sum(map(by_column, rows.blocks())))
    score = actual / actual[0] - expected / expected[0]
    variance = squares / expected[0]
    runs = [part.columns for part in formula.parts[1:] if part.size <= MAX_NARROW_LEVELS]
    ends = formula.width + np.cumsum([0, *(formula.penalised[i].size for i in smooths)])
    runs += [slice(start, stop) for start, stop in pairwise(ends)]
    numeric = [part.start for part in formula.parts[1:] if not part.categorical]
    variance[numeric] -= (expected[numeric] / expected[0]) ** 2
    steps = np.divide(score**2, variance, out=np.zeros(len(score)), where=variance > 0)
    # Chance alone adds about one over the number of claims to each column's squared step. For
    # claim sizes, actual[0] is the sum of the claims over their means, which is about that number.
    by_chance = [(run.stop - run.start + _BEYOND_CHANCE) / actual[0] for run in runs]
    squared_distances = np.array([steps[run].sum() for run in runs])
    return bool((squared_distances > np.maximum(by_chance, _WORTH_A_GLM**2)).any())


def _differences(problem: Problem, mixed: Solution, glm: Solution) -> list[_Difference]:
    """Split the difference between the two fits by term.

    A trend is left out, because adding one is the remedy. So is a factor of over
    `MAX_NARROW_LEVELS` levels, whose coefficients are too noisy to compare.
    """
    formula, calendar = problem.estimable.formula, problem.sample.schema.calendar
    whole = mixed.at(problem.estimable)[0] - glm.at(problem.estimable)[0]

    def is_candidate(factors: tuple[int, ...]) -> bool:
        columns = {name for i in factors for name in formula.factors[i].expression.columns}
        return bool(columns - {getattr(calendar, "column", None)})

    found = []
    for term in formula.terms:
        size = term.stop - term.start
        if not is_candidate(term.factors) or not 0 < size <= MAX_NARROW_LEVELS:
            continue
        own, theirs = mixed.values[term.columns], glm.values[term.columns]
        placed = np.zeros(len(whole))
        placed[: formula.width] = formula.coding[:, term.columns] @ (own - theirs)
        j = np.argmax(np.abs(own - theirs))
        name = formula.names[term.start + j]
        text = f"The coefficient of {name} is {own[j]:.3g}, {FAR_FROM_GLM} {theirs[j]:.3g}."
        found.append(_Difference(text, size, placed))
    start = formula.width
    for curve in formula.penalised:
        columns = slice(start, start := start + curve.size)
        if isinstance(curve, SmoothTerm) and is_candidate(curve.factors):
            placed = np.zeros(len(whole))
            placed[columns] = whole[columns]
            text = f"The curve {curve.name} is {FAR_FROM_GLM}."
            found.append(_Difference(text, curve.n_curves * curve.k, placed))
    return found


def _comparison_sums(rows: Rows, glm: _Means, directions: list[Array]) -> Array:
    """Sum what `_distant_terms` needs over some whole policyholders.

    The variables are a constant and each direction's effect on the linear predictor. The result
    has their weighted cross-products, the cross-products of the policyholders' scores in them, and
    a diagonal matrix of the total scores.
    """
    actual, expected = glm.actual_and_expected(rows)
    variables = np.array([np.ones(len(rows)), *map(rows.design.dot, directions)])
    scores = np.array([rows.total(variable * (actual - expected)) for variable in variables])
    products = (variables * expected) @ variables.T
    return np.array([products, scores @ scores.T, np.diag(scores.sum(axis=1))])


def _distant_terms(
    judged: Partitions, mixed: _Means, glm: _Means, differences: list[_Difference], harmful: float
) -> list[_Difference]:
    """Return the terms that differ by a harmful distance and beyond noise, the most distant first.

    The test is the GLM's score test of the mixed fit, with a variance clustered by policyholder.
    """
    whole = mixed.coefficients - glm.coefficients
    directions = [*(difference.coefficients for difference in differences), whole]
    products, score_products, glm_scores = judged.total(
        lambda rows: sum(_comparison_sums(block, glm, directions) for block in rows.blocks())
    )
    total_weight = products[0, 0]
    centring = np.column_stack([-products[0, 1:] / total_weight, np.eye(len(directions))])
    covariance = centring @ products @ centring.T
    # To first order, this is minus the score at the mixed fit, in each term's direction.
    score = (covariance[:, -1] - centring @ np.diag(glm_scores))[:-1]
    statistic = score**2 / np.diag(centring @ score_products @ centring.T)[:-1]
    difference_between_fits = np.sqrt(np.diag(covariance)[:-1] / total_weight)
    # The misfit is the part of the mixed fit's error in the log mean that lies along the term.
    misfit = score / total_weight / difference_between_fits
    distance = np.minimum(misfit, difference_between_fits)  # The GLM's own misfit does not count.
    # The data chose each direction, so the test allows for all of the term's coefficients.
    critical = special.chdtri([difference.size for difference in differences], _SIGNIFICANCE)
    is_distant = (statistic > critical) & (distance > harmful)
    return [differences[i] for i in np.argsort(-distance) if is_distant[i]]


def _is_driven_by_changes(
    problem: Problem,
    blocks: BlockLikelihood,
    mixed: _Means,
    suspect: _Difference,
    others: list[_Difference],
) -> bool:
    """Say whether comparing policyholders alone would take a term most of the way to the GLM's.

    The mixed model is fitted again in a few directions from its estimates: the level, the other
    terms' differences, and the policyholders' averages of the suspect's difference (Mundlak 1978).
    A term that differs for another reason, such as a heavy tail, stays where it is.
    """

    def prepared(rows: Rows) -> Any:
        averages = rows.total(rows.design.dot(suspect.coefficients)) / rows.total(1.0)
        other_columns = [rows.design.dot(other.coefficients) for other in others]
        design = Design(np.array([np.ones(len(rows)), *other_columns, averages[rows.group]]))
        offset = rows.predictor(mixed.coefficients)
        return blocks.prepare(replace(rows, design=design, offset=offset))

    parts = problem.rows.map(prepared)
    size = len(others) + 2

    def objective(steps: Array) -> Derivatives:
        shift = blocks.shift(mixed.values)
        iterate = Iterate(
            steps, mixed.values, n_free=0, narrow=size, has_coefficients=True, shift=shift
        )
        total = parts.total(block_derivatives, blocks, iterate)
        return replace(total, hessian=total.hessian.toarray())

    unbounded = Box(np.zeros(0), np.zeros(0), np.zeros(0)).with_unbounded_first(size)
    optimum = maximize(objective, np.zeros(size), unbounded, _MOST_STEPS, ROUGH_TOLERANCE)
    return bool(optimum.converged and optimum.x[-1] < -_MOST_OF_THE_WAY)  # The GLM lies at -1.


def driven_coefficient(
    problem: Problem,
    blocks: BlockLikelihood,
    family: Family,
    solution: Solution,
    fit_glm: Callable[[], Solution],
) -> str | None:
    """Return a sentence that names a term which changes have driven far from the GLM's.

    The result is None if there is no such term, or if no two converged fits can be compared.
    """
    if not (solution.optimum.converged and problem.totals.repeated and problem.estimable.size):
        return None
    mixed = _Means.of(problem, family, solution)
    totals = problem.totals
    first_periods_with_claims = totals.with_claims * totals.n_groups // totals.nobs
    stride = max(first_periods_with_claims // _ENOUGH_CLAIMS, 1)
    harmful = _HARMFUL if problem.sample.schema.calendar else _HARMFUL_WITHOUT_TIME
    with np.errstate(all="ignore"):  # A term without any difference gives 0 / 0, and no warning.
        # A sample clears most large tables. It can look distant by chance, so all of the
        # policyholders are then looked at, which is still cheaper than the GLM.
        formula = problem.estimable.formula
        if stride > 1:
            sampled = problem.rows.map(_first_periods, stride)
            if not _may_be_distant(formula, sampled, mixed):
                return None
        judged = problem.rows.map(_first_periods, 1)
        if not _may_be_distant(formula, judged, mixed):
            return None
        try:
            glm = fit_glm()
        except CredfitError:  # There is then nothing to compare with.
            return None
        if not glm.optimum.converged:
            return None
        differences = _differences(problem, solution, glm)
        glm_means = _Means.of(problem, family, glm)
        for suspect in _distant_terms(judged, mixed, glm_means, differences, harmful):
            others = [other for other in differences if other is not suspect]
            if _is_driven_by_changes(problem, blocks, mixed, suspect, others):
                return suspect.description
    return None
