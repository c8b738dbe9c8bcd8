"""The check, before a fit, that an offset is the logarithm of a rate and not the rate itself."""

import numpy as np

from credfit.estimation.engine import Problem
from credfit.model_frame.outcomes import is_fractional
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array

# A factor by which an offset's total can miss the observed one only by mistake. An estimated
# intercept makes up for a tariff in another unit, such as money, so there the factor is larger.
_ABSURD_FACTOR = 1e2
_ABSURD_FACTOR_WITH_INTERCEPT = 1e6
# exp(x) is at least 2.7 times x, so a rate that is taken for its log always overstates the total.
_SUSPECT_FACTOR = 2.0
_PLAUSIBLE_FACTOR = 3.0  # by which an existing tariff may miss the observed total
_LONGEST_YEAR = 1.01  # the exposure of a leap year, rounded up


def _totals(rows: Rows, is_total: bool) -> Array:
    """Return the observed total, the totals under both readings of the offset, and three counts."""
    offset = rows.offset - np.log(rows.volume) if is_total else rows.offset
    observed = rows.y.sum() if is_total else rows.y @ rows.volume
    as_log = rows.volume @ np.exp(offset)
    as_rate = rows.volume @ offset
    cannot_be_rates = np.count_nonzero((offset < 0) | ((offset == 0) & (rows.y > 0)))
    above_one = np.count_nonzero(offset > _LONGEST_YEAR)
    fractional = np.count_nonzero(is_fractional(offset))
    return np.array([observed, as_log, as_rate, cannot_be_rates, above_one, fractional])


def offset_notes(problem: Problem, has_regime_means: bool) -> list[str]:
    """Return a warning if the offset looks like a rate, a premium or an exposure, not its log."""
    roles, estimable = problem.sample.schema.roles, problem.estimable
    if "offset" not in roles or not roles.outcome.has_log_link:
        return []
    observed, as_log, as_rate, cannot_be_rates, above_one, fractional = problem.rows.total(
        _totals, roles.outcome.quantity.is_total
    )
    if not observed or not as_log:
        return []
    has_intercept = has_regime_means or estimable.constant is not None or estimable.held.any()
    absurd = _ABSURD_FACTOR_WITH_INTERCEPT if has_intercept else _ABSURD_FACTOR
    ratio = as_log / observed
    is_absurd = not 1 / absurd < ratio < absurd
    fits_as_rate = 1 / _PLAUSIBLE_FACTOR < as_rate / observed < _PLAUSIBLE_FACTOR
    is_like_exposure = not above_one or not fractional  # in years, or in whole months or days
    is_suspect = (
        ratio > _SUSPECT_FACTOR and not cannot_be_rates and (fits_as_rate or is_like_exposure)
    )
    if not (is_absurd or is_suspect):
        return []
    return [
        f"The offset implies a total of {as_log:,.4g} where {observed:,.4g} was observed. An "
        "offset is on the log scale: give the log of a rate, premium or exposure, not the figure "
        "itself."
    ]
