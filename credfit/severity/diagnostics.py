"""Checks that the claims are what a severity model assumes them to be.

They look for three faults: a response that is the total of a row's claims instead of their average,
experience factors that predict worse than none, and a tail that is heavier than the gamma's.

In `Rows`, ``y`` is the response, ``volume`` the number of claims and ``group`` the policyholder.
A `Problem` has the rows of a fit in partitions, and ``problem.rows.total(f, ...)`` adds up
``f(rows, ...)`` over them. A `Solution` has the estimates. An `Effect` is the distribution of the
policyholder's random effect, and has no parameters in a GLM. A `Note` is a text for the summary,
paired with the class of the warning that repeats it, or with None.
"""

import numpy as np
import pandas as pd

from credfit.advice import CALIBRATE
from credfit.effects.effect import Effect
from credfit.errors import DataWarning
from credfit.estimation.dispersion import NOTABLE_DISPERSION_RATIO, dispersion_ratio
from credfit.estimation.engine import Problem
from credfit.estimation.solution import Note, Solution
from credfit.families.gamma import Gamma
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array
from credfit.numerics.parameters import Values
from credfit.numerics.ragged import sums_of_others
from credfit.numerics.split import dot

_LOOKS_LIKE_A_TOTAL = (
    "so it looks like a total and not an average. If it is one, write I(total / count): each claim "
    "would otherwise be charged several times."
)

# The search for a column that equals the response over the count
_ROWS_COMPARED = 50  # A few rows settle it, and the check stays cheap.
_MIN_DISTINCT_AVERAGES = 5  # Fewer could match a column by chance.
_ROUNDING_OF_AVERAGES = 1e-2  # This relative tolerance allows for a column that has been rounded.

# The elasticity of the response in the count is 0 for an average, and 1 for a total.
_MIN_ROWS_FOR_ELASTICITY = 10  # Each of the two classes of rows needs so many for a standard error.
_ELASTICITY_OF_LIKELY_TOTAL = 0.5  # Above this, it is nearer to that of a total.
_ELASTICITY_OF_REAL_DEPENDENCE = 0.2  # True averages may grow this much with the count.
_ELASTICITY_STANDARD_ERRORS = 2.5  # The estimate must exceed that by so many standard errors.

# Experience factors are spurious if they add this many standard errors to the deviance.
_DEVIANCE_STANDARD_ERRORS = 2.0
_DEVIANCE_ROUNDING = 1e-6  # Factors that are all 1 may add this much by rounding alone.


def find_column_of_averages(rows: Rows, table: pd.DataFrame, response: str) -> list[str]:
    """Return a warning if a column of the user's table equals the response over the claim count.

    The response, whose name is ``response``, is then a total. This check is made before the fit,
    and also catches totals that hardly grow with the count.
    """
    compared = np.flatnonzero(rows.volume > 1)[:_ROWS_COMPARED]
    averages = rows.y[compared] / rows.volume[compared]
    if len(np.unique(averages)) < _MIN_DISTINCT_AVERAGES:
        return []
    for name, column in table.iloc[rows.position[compared]].select_dtypes("number").items():
        numbers = column.to_numpy(float, na_value=np.nan)
        if np.allclose(numbers, averages, rtol=_ROUNDING_OF_AVERAGES, atol=0.0):
            finding = f"The response {response} is the count times the column {name!r}"
            return [f"{finding}, {_LOOKS_LIKE_A_TOTAL}"]
    return []


def _sums_by_count_class(rows: Rows, coefficients: Array, threshold: float) -> Array:
    """Sum 1, the claim count, y / exp(linear predictor) and its square, in two classes of rows.

    The result has shape (4, 2). Its second column is for the counts above ``threshold``.
    """
    ratio = np.exp(np.log(rows.y) - rows.predictor(coefficients))
    has_many_claims = rows.volume > threshold
    summands = np.array([np.ones(len(rows)), rows.volume, ratio, ratio * ratio])
    return summands @ np.column_stack([~has_many_claims, has_many_claims])


def _elasticity_in_count(problem: Problem, coefficients: Array) -> tuple[float, float]:
    """Estimate the slope of the log response in the log claim count, and its standard error.

    The rows are split at the mean count. The slope is that between the two classes' means, after
    the rating factors have been divided out of the response. Its error is by the delta method.
    """
    total_claims = np.ravel(problem.totals.claims)[0]  # The first design column is all ones.
    mean_count = total_claims / problem.totals.nobs
    n_rows, counts, ratios, squared_ratios = problem.rows.total(
        _sums_by_count_class, coefficients, mean_count
    )
    if n_rows.min() < _MIN_ROWS_FOR_ELASTICITY:
        return 0.0, np.inf
    log_response_change = np.diff(np.log(ratios / n_rows)).item()
    log_count_change = np.diff(np.log(counts / n_rows)).item()
    variance_of_change = np.sum(squared_ratios / ratios**2 - 1.0 / n_rows)
    return log_response_change / log_count_change, np.sqrt(variance_of_change) / log_count_change


def _total_as_response_notes(problem: Problem, coefficients: Array) -> list[Note]:
    """Warn if the response grows with the claim count as a total would, unless that is known."""
    if any(note.endswith(_LOOKS_LIKE_A_TOTAL) for note in problem.sample.notes):
        return []
    with np.errstate(all="ignore"):
        elasticity, standard_error = _elasticity_in_count(problem, coefficients)
    beyond_noise = _ELASTICITY_OF_REAL_DEPENDENCE + _ELASTICITY_STANDARD_ERRORS * standard_error
    if not elasticity > max(_ELASTICITY_OF_LIKELY_TOTAL, beyond_noise):
        return []
    text = (
        f"The response {problem.sample.schema.roles.response_name} grows in step with the count, "
        f"like its power {elasticity:.1f}, {_LOOKS_LIKE_A_TOTAL}"
    )
    return [(text, DataWarning)]


def _deviance_added_by_factors(
    rows: Rows, family: Gamma, effect: Effect, coefficients: Array, values: Values
) -> Array:
    """Compare leave-one-out experience factors with factors of 1, by the gamma deviance.

    Each row's factor is the posterior mean of the effect, given its policyholder's other rows.
    For the policyholders with several rows, this returns their number, and the sum and the sum of
    squares of the deviance that the factors add to each.
    """
    has_several_rows = np.bincount(rows.group) > 1
    rows = rows.where(has_several_rows[rows.group])
    eta = rows.predictor(coefficients)
    # The kernel gives each row's sufficient statistics. It takes eta without the constant that
    # scales the effect to a mean of 1.
    _, claims, sums = family.kernel(rows.y, rows.volume, eta - effect.shift(values), values)
    other_claims, *other_sums = sums_of_others(rows.group, np.array([claims, *sums]))
    factor = effect.moment(other_claims, other_sums, values, 1)
    ratio = rows.y / family.mean(rows.volume, eta, values)
    added_by_row = 2.0 * rows.volume * (ratio / factor - ratio + np.log(factor))
    added_by_policyholder = rows.total(added_by_row)
    sum_of_squares = dot(added_by_policyholder, added_by_policyholder)
    return np.array([len(added_by_policyholder), added_by_policyholder.sum(), sum_of_squares])


def _spurious_factor_notes(
    problem: Problem, family: Gamma, effect: Effect, coefficients: Array, values: Values
) -> list[Note]:
    """Warn if the experience factors predict significantly worse than factors of 1."""
    n_policyholders, added_deviance, sum_of_squares = problem.rows.total(
        _deviance_added_by_factors, family, effect, coefficients, values
    )
    if not n_policyholders > 1:
        return []
    variance = max(sum_of_squares - added_deviance * added_deviance / n_policyholders, 0.0)
    if not added_deviance > _DEVIANCE_STANDARD_ERRORS * np.sqrt(variance) + _DEVIANCE_ROUNDING:
        return []
    text = (
        "The severity factors are spurious: a policyholder's other rows predict its claims worse "
        "than a factor of 1 does. They reflect a heavy tail, not policyholders that differ. "
        f"{CALIBRATE}"
    )
    return [(text, DataWarning)]


def _heavy_tail_notes(
    problem: Problem, family: Gamma, coefficients: Array, values: Values
) -> list[Note]:
    """Return a note if Pearson's phi of a GLM is well above the maximum likelihood estimate."""
    n_coefficients = problem.estimable.size
    ratio = dispersion_ratio(problem, family, coefficients, values, n_coefficients)
    if not ratio > NOTABLE_DISPERSION_RATIO:
        return []
    phi = values["phi"]
    text = (
        f"Pearson's estimate of phi is {ratio * phi:.4g}, against {phi:.4g} by likelihood: the "
        "tail is heavier than the gamma's, and the standard errors are about "
        f"{np.sqrt(ratio):.1f} times too small. Use cov_type='cluster'."
    )
    return [(text, None)]


def diagnose_severity_fit(
    problem: Problem, solution: Solution, family: Gamma, effect: Effect
) -> list[Note]:
    """Run the checks that apply to a fit, provided that it estimated something and converged."""
    if not solution.k_params or not solution.optimum.converged:
        return []
    coefficients, values = solution.at(problem.estimable)
    notes = _total_as_response_notes(problem, coefficients)
    is_glm = not effect.parameters
    some_policyholder_has_several_rows = problem.totals.repeated > 0
    if not is_glm and some_policyholder_has_several_rows:
        notes += _spurious_factor_notes(problem, family, effect, coefficients, values)
    # A GLM with credibility terms or smooths is fitted under Pearson's phi already.
    has_penalised_terms = any(term.edf or term.n_free for term in solution.terms)
    options = problem.options
    errors_use_fitted_phi = "phi" not in options.fixed and options.cov_type == "nonrobust"
    if is_glm and not has_penalised_terms and errors_use_fitted_phi:
        notes += _heavy_tail_notes(problem, family, coefficients, values)
    return notes
