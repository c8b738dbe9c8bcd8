"""The check, before a fit, that the exposure counts exactly once.

A model with ``exposure=`` takes a total and multiplies its mean by the exposure. A model with
``weights=`` takes an average and does not. So there are three mistakes to look for: a rate with
``exposure=``, a total with ``weights=``, and an offset that holds the log of either as well.
In this module, *volume* stands for whichever of the two the model has. The mean of a total grows
like the volume to the power 1, and that of a rate or an average like its power 0.
"""

import ast
from dataclasses import dataclass, replace

import numpy as np

from credfit.estimation.engine import Problem
from credfit.formula.compiler import syntax
from credfit.model_frame.outcomes import LossRates, is_fractional
from credfit.model_frame.roles import Roles
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array
from credfit.numerics.ragged import sum_by
from credfit.numerics.split import inner_products

# The report finds these warnings by the two phrases.
COUNTED_TWICE = "so the exposure counts twice"
NOT_COUNTED = "so the exposure does not count at all"

_STANDARD_ERRORS = 3.0  # by which an estimated power must differ from the right one
_FEWEST_ROWS = 20  # with claims, on each side of a comparison
_BEYOND_PART_YEARS = 5.0  # a ratio of mean exposures that takes risks of different sizes


def _written_power(node: ast.expr, column: ast.expr) -> int:
    """Return the power of a column in a product or quotient, as in ``I(loss / years)``."""
    if ast.dump(node) == ast.dump(column):
        return 1
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div):
        sign = 1 if isinstance(node.op, ast.Mult) else -1
        return _written_power(node.left, column) + sign * _written_power(node.right, column)
    if isinstance(node, ast.Call) and syntax.dotted(node.func) == "I" and node.args:
        return _written_power(node.args[0], column)
    return 0


def _power_in_response(roles: Roles) -> int:
    name = roles.sources[roles.outcome.volume_role]
    if name is None or roles.response is None:
        return 0
    return _written_power(syntax.parse(roles.response.code), syntax.column_node(name))


@dataclass(frozen=True)
class _Growth:
    """The powers of the volume that three things grow like, from the small rows to the large.

    They are the ``mean`` response, the ``chance`` that it is positive, and its geometric mean
    ``size`` where it is. ``error`` is the standard error of the first, clustered by policyholder.
    ``contrast`` is the large rows' mean volume over the small rows'.
    """

    mean: float
    error: float
    chance: float
    size: float
    contrast: float

    @property
    def is_flat(self) -> bool:
        """Say whether the mean hardly grows with the volume, and surely less than a total's."""
        return self.mean < min(0.25, 1.0 - _STANDARD_ERRORS * self.error)

    @property
    def is_that_of_a_rate(self) -> bool:
        """Say whether claims become more common with the volume, and shrink in proportion."""
        return self.chance > 0.25 and self.size < -0.75


def _growth_sums(rows: Rows, cut: float) -> Array:
    """Return the cross-products of a constant and the policyholders' sums that `_growth` needs.

    There are six sums over the rows whose volume is at most the cut, and six over the others.
    """
    is_large, has_claim = rows.volume > cut, rows.y > 0
    logs = [np.log(np.where(has_claim, values, 1.0)) for values in (rows.y, rows.volume)]
    summands = 1.0, rows.y, rows.volume, has_claim, *logs
    place = rows.group + rows.n_groups * is_large
    sums = np.array([sum_by(place, values, 2 * rows.n_groups) for values in summands])
    table = np.vstack([np.ones(rows.n_groups), *np.hsplit(sums, 2)])
    return inner_products(table, table)


def _growth(problem: Problem) -> _Growth | None:
    """Compare the rows of small and of large volume, unless either kind has too few claims."""
    if problem.totals.negatives or problem.totals.n_groups < _FEWEST_ROWS:
        return None
    mean_volume = problem.rows.total(lambda rows: rows.volume.sum()) / problem.totals.nobs
    products = problem.rows.total(
        lambda rows: sum(_growth_sums(block, mean_volume) for block in rows.blocks())
    )
    n_rows, response, volume, with_claims, log_sizes, log_volumes = products[0, 1:].reshape(2, 6).T
    if with_claims.min() < _FEWEST_ROWS:
        return None

    def rise(pair: Array) -> float:
        return float(pair[1] - pair[0])

    log_contrast = rise(np.log(volume / n_rows))
    gradient = np.zeros((2, 6))  # of the rise in the log mean, for the delta method
    gradient[:, 0] = [1.0, -1.0] / n_rows
    gradient[:, 1] = [-1.0, 1.0] / response
    variance = gradient.ravel() @ products[1:, 1:] @ gradient.ravel()
    return _Growth(
        mean=rise(np.log(response / n_rows)) / log_contrast,
        error=np.sqrt(max(variance, 0.0)) / log_contrast,
        chance=rise(np.log(with_claims / n_rows)) / log_contrast,
        size=rise(log_sizes / with_claims) / rise(log_volumes / with_claims),
        contrast=np.exp(log_contrast),
    )


def _count_part_years(rows: Rows) -> Array:
    """Among rows with claims, count the fractional exposures, and counts times exposures."""
    claims = np.flatnonzero(rows.y)
    exposure = rows.volume[claims]
    products = rows.y[claims] * exposure
    return np.array([is_fractional(exposure).sum(), is_fractional(products).sum()])


def _is_rate(problem: Problem, roles: Roles) -> bool:
    """Say whether a response that should be a total is an amount per unit of exposure."""
    if _power_in_response(roles) < 0:
        return True
    if roles.outcome.is_discrete:
        part_years, fractional_products = problem.rows.total(_count_part_years)
        return part_years >= _FEWEST_ROWS and not fractional_products
    growth = _growth(problem)
    if growth is None or not growth.is_flat:
        return False
    # Real totals need not grow over part years, since a total loss or a death ends a cover early.
    return growth.contrast > _BEYOND_PART_YEARS or growth.is_that_of_a_rate


def _notes_on_offset_alone(problem: Problem) -> list[str]:
    """Return a warning if the response is a rate, and the offset is the log of its exposure."""
    roles = problem.sample.schema.roles
    if "offset" not in roles or not isinstance(roles.outcome, LossRates):
        return []
    rows = problem.rows.map(lambda part: replace(part, volume=np.exp(part.offset)))
    growth = _growth(replace(problem, rows=rows))
    if growth is None or not growth.is_that_of_a_rate or not growth.is_flat:
        return []
    return [
        f"The response {roles.response_name} looks like a rate, and the {roles.title('offset')} "
        f"like the log of its exposure, {COUNTED_TWICE}. Leave out the offset, and give the "
        "exposure as weights=."
    ]


def _is_total(problem: Problem, roles: Roles) -> bool:
    """Say whether a response that should be an average is a total over the weights."""
    if _power_in_response(roles) > 0:
        return True
    growth = _growth(problem)
    return growth is not None and growth.mean > max(0.5, _STANDARD_ERRORS * growth.error)


def _offset_sums(rows: Rows, has_exposure: bool) -> Array:
    log_volume = np.log(rows.volume)
    offset = rows.offset - log_volume if has_exposure else rows.offset
    table = np.array([np.ones(len(rows)), log_volume, offset - log_volume])
    return table @ table.T


def _offset_holds_volume(problem: Problem, has_exposure: bool) -> bool:
    """Say whether the offset is the log of the volume, alone or added to the log of a rate."""
    products = problem.rows.total(_offset_sums, has_exposure)
    if products[2, 2] < 1e-6 * products[1, 1]:
        return True
    centred = products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:]) / products[0, 0]
    if not centred[0, 0] > 1e-6 * products[1, 1] or problem.totals.n_groups < _FEWEST_ROWS:
        return False
    # This is the regression of the offset on the log volume. Each policyholder counts once in
    # its standard error, since a policyholder's rate hardly changes.
    excess_slope = centred[0, 1] / centred[0, 0]
    residual_squares = max(centred[1, 1] - excess_slope * centred[0, 1], 0.0)
    error = np.sqrt(residual_squares / centred[0, 0] / problem.totals.n_groups)
    return abs(excess_slope) < 0.4 and 1.0 + excess_slope > _STANDARD_ERRORS * error


def exposure_notes(problem: Problem) -> list[str]:
    """Return a warning, with the right call, if the exposure counts twice or not at all."""
    schema = problem.sample.schema
    roles, role = schema.roles, schema.roles.outcome.volume_role
    if not problem.totals.nobs:
        return []
    if role not in roles:
        return _notes_on_offset_alone(problem)
    volume, response = roles.title(role), roles.response_name
    has_exposure = role == "exposure"
    takes_either = isinstance(roles.outcome, LossRates)  # The Tweedie model has both keywords.
    has_log_offset = "offset" in roles and roles.outcome.has_log_link
    if has_log_offset and _offset_holds_volume(problem, has_exposure):
        if not has_exposure and _is_total(problem, roles):
            return []  # The offset rightly turns the mean into a total.
        return [
            f"The {roles.title('offset')} includes the log of the {volume}, {COUNTED_TWICE}. "
            f"Keep {role}=, and give as the offset only the log of a rate, or no offset."
        ]
    if roles.sources[role] in schema.formula.columns:
        return []  # The formula itself says how the mean depends on the volume.
    if has_exposure and _is_rate(problem, roles):
        other_call = ", or keep the rate and give weights= in place of exposure=" * takes_either
        return [
            f"The response {response} looks like a rate per unit of {volume}, but the model "
            f"multiplies its mean by the exposure, {COUNTED_TWICE}. Give the total as the "
            f"response{other_call}."
        ]
    # A severity model has its own check for a total, after the fit.
    if role == "weights" and _is_total(problem, roles):
        other_call = ", or keep the total and give exposure= in place of weights=" * takes_either
        return [
            f"The response {response} grows in step with the {volume}, as a total does, but the "
            f"model takes it as an average, {NOT_COUNTED}. Divide the response by the "
            f"weights{other_call}."
        ]
    return []
