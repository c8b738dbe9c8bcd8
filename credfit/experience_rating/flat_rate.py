"""The check that calibrated premiums fit their own rows no worse than one flat rate.

Calibration tempers the experience factors and sets the level. It cannot mend the coefficients, so
premiums that still lose to a flat rate show that those are wrong.
"""

import numpy as np

from credfit.dataframes.partitions import Partitions
from credfit.experience_rating.calibration import Record
from credfit.families.deviance import unit_deviance
from credfit.model_frame.rows import BLOCK_ROWS
from credfit.numerics.jet import Array
from credfit.numerics.split import dot

WORSE_THAN_FLAT = "worse than one flat rate"  # The report finds this warning by the phrase.

# Where the rating factors and the experience say little, the two tie but for noise. So the
# deviance must be higher by this share, and by this many standard errors.
_TOLERATED = 0.01
_STANDARD_ERRORS = 2.0


def _premiums(record: Record, exponents: Array) -> tuple[Record, Array]:
    """Pair the rows with their tempered premiums, at a level of 1."""
    return record, np.exp(record.log_prior + np.einsum("j,jn", exponents, record.log_factors))


def _totals(priced: tuple[Record, Array]) -> Array:
    record, premium = priced
    return np.array([dot(record.weight, values) for values in (record.y, premium, record.exposure)])


def _deviances(priced: tuple[Record, Array], level: float, flat_rate: float, power: float) -> Array:
    """Sum the flat rate's deviance, what the premiums add to it, and the squares of the latter."""
    record, premium = priced
    sums = np.zeros(3)
    for start in range(0, len(premium), BLOCK_ROWS):
        rows = slice(start, start + BLOCK_ROWS)
        y = np.maximum(record.y[rows], 0.0)  # The deviance has no place for a net recovery.
        flat = record.weight[rows] * unit_deviance(y, flat_rate * record.exposure[rows], power)
        added = record.weight[rows] * unit_deviance(y, level * premium[rows], power) - flat
        sums += flat.sum(), added.sum(), dot(added, added)
    return sums


def flat_rate_notes(
    records: Partitions, exponents: Array, power: float, remedies: list[str]
) -> list[str]:
    """Return a warning if the premiums lose to a flat rate, when both are balanced on the rows."""
    priced = records.map(_premiums, exponents)
    claims, premiums, exposure = priced.total(_totals)
    flat, added, squares = priced.total(_deviances, claims / premiums, claims / exposure, power)
    if not added > max(_TOLERATED * flat, _STANDARD_ERRORS * np.sqrt(squares)):
        return []
    finding = (
        f"The calibrated premiums fit these rows {WORSE_THAN_FLAT} does: their deviance is "
        f"{1.0 + added / flat:.2f} times as large. Calibration cannot mend wrong coefficients, "
        "such as a trend or a spell of claims that the fit has read as an effect of age."
    )
    last_resort = "Fit again on these rows, or with fewer rating factors."
    return [" ".join([finding, *(remedies or [last_resort])])]
