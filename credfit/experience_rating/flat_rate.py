"""This module checks that calibrated premiums fit their own rows no worse than one flat rate.

Calibration raises the experience factors to powers between 0 and 1, and sets the level. It cannot
mend the coefficients, so premiums that still lose to a flat rate show that those are wrong.

`Pricer.calibrated` runs the check. The rows come as `Partitions` of `CalibrationRows`, with one
part for a table in memory and several for a Dask table. ``map`` transforms each part, and ``total``
adds up a result from each.
"""

from dataclasses import dataclass

import numpy as np

from credfit.dataframes.partitions import Partitions
from credfit.experience_rating.calibration import CalibrationRows
from credfit.families.deviance import unit_deviance
from credfit.model_frame.rows import BLOCK_ROWS
from credfit.numerics.jet import Array
from credfit.numerics.split import dot

WORSE_THAN_FLAT = "worse than one flat rate"  # The report finds this warning by the phrase.

# Where the rating factors and the experience say little, the two deviances differ only by noise. So
# that of the premiums must be higher both by this fraction and by this many standard errors.
_TOLERATED_FRACTION = 0.01
_TOLERATED_STANDARD_ERRORS = 2.0


@dataclass(frozen=True)
class _PricedRows:
    """Some rows, with their premiums at the calibrated exponents and a level of 1."""

    rows: CalibrationRows
    premium: Array


def _price_rows(rows: CalibrationRows, exponents: Array) -> _PricedRows:
    log_premium = rows.log_prior + np.einsum("j,jn", exponents, rows.log_factors)
    return _PricedRows(rows, np.exp(log_premium, out=log_premium))


def _weighted_totals(part: _PricedRows) -> Array:
    """Return the weighted totals of the response, the premium and the exposure."""
    rows = part.rows
    return np.array([dot(rows.weight, values) for values in (rows.y, part.premium, rows.exposure)])


def _deviance_sums(part: _PricedRows, level: float, flat_rate: float, power: float) -> Array:
    """Return the sums over the rows of d0, of d - d0 and of (d - d0)^2.

    d is a row's weighted Tweedie deviance at its premium, and d0 that at the flat rate.
    """
    rows = part.rows
    sums = np.zeros(3)
    for start in range(0, len(rows.y), BLOCK_ROWS):  # A block stays in the cache.
        block = slice(start, start + BLOCK_ROWS)
        weight = rows.weight[block]
        y = np.maximum(rows.y[block], 0.0)  # The deviance is not defined for a net recovery.
        flat_deviance = weight * unit_deviance(y, flat_rate * rows.exposure[block], power)
        excess = weight * unit_deviance(y, level * part.premium[block], power) - flat_deviance
        sums += flat_deviance.sum(), excess.sum(), dot(excess, excess)
    return sums


def flat_rate_warnings(
    partitions: Partitions, exponents: Array, power: float, remedies: list[str]
) -> list[str]:
    """Return a warning if the premiums have a clearly higher deviance than one flat rate.

    Both are first scaled to add up to the claims. ``power`` is that of the Tweedie deviance, and
    ``remedies`` are the sentences of advice with which the warning ends.
    """
    priced_parts = partitions.map(_price_rows, exponents)
    total_claims, total_premium, total_exposure = priced_parts.total(_weighted_totals)
    level = total_claims / total_premium
    flat_rate = total_claims / total_exposure
    flat_deviance, excess, excess_squares = priced_parts.total(
        _deviance_sums, level, flat_rate, power
    )
    standard_error = np.sqrt(excess_squares)
    tolerated_excess = max(
        _TOLERATED_FRACTION * flat_deviance, _TOLERATED_STANDARD_ERRORS * standard_error
    )
    if not excess > tolerated_excess:
        return []
    finding = (
        f"The calibrated premiums fit these rows {WORSE_THAN_FLAT} does: their deviance is "
        f"{1.0 + excess / flat_deviance:.2f} times as large. Calibration cannot mend wrong "
        "coefficients, such as a trend or a spell of claims that the fit has read as an effect of "
        "age."
    )
    remedies = remedies or ["Fit again on these rows, or with fewer rating factors."]
    return [" ".join([finding, *remedies])]
