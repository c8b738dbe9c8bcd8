"""Allowing for the claims that have happened, but were not yet reported when the file was made.

A claim's *delay* is the number of days from its date to its report. A claim is in the file only if
its delay is at most its *limit*: the days from its date to the last day of the file. So the delays
are right-truncated, and long ones are under-represented. Their distribution function F is estimated
by the product-limit method (Kalbfleisch and Lawless 1991), which is the chain ladder on counts:

    F(x) = product over u > x of (1 - n_u / R_u),

where n_u claims have the delay u, and R_u claims have a delay of at most u and a limit of at least
u. It takes F to be 1 at the longest delay that has been seen.

`Covers` are intervals of insured time, each from its ``first_day`` to the day before ``stop_day``.
"""

import numpy as np

from credfit.errors import DataError, warn
from credfit.numerics.jet import Array
from credfit.pricing.exposure import Covers

# The tail is unknown if over 1% of the delays, and more than one claim, lie in the last third of
# those that could be seen.
_LONG_DELAY = 2 / 3
_COMMON = 0.01


def _days_between(earlier: Array, later: Array | np.datetime64) -> Array:
    return (later - earlier).astype(np.int64)


def delay_distribution(delays: Array, limits: Array, longest: int) -> Array:
    """Return F at each whole number of days from 0 to ``longest``, which no limit exceeds."""
    n_with_delay = np.bincount(delays, minlength=longest + 1)
    n_with_limit = np.bincount(limits, minlength=longest + 1)
    # A claim whose limit is below u has a delay below u too, so it can simply be subtracted.
    n_at_risk = n_with_delay.cumsum() - (n_with_limit.cumsum() - n_with_limit)
    ratios = 1.0 - n_with_delay / np.maximum(n_at_risk, 1)  # F(u - 1) / F(u)
    return np.append(np.cumprod(ratios[:0:-1])[::-1], 1.0)


def reported_shares(
    covers: Covers, days: Array, report_days: Array, last_day: np.datetime64, subject: str
) -> Array:
    """Return, for each interval of cover, the proportion of its claims reported by ``last_day``.

    That is the mean of F(last_day - day) over its days. ``days`` and ``report_days`` are the dates
    of the claims, which messages call ``subject``.
    """
    greatest_limit = _days_between(covers.first_day, last_day)
    longest = int(greatest_limit.max())
    delays = _days_between(days, report_days)
    distribution = delay_distribution(delays, _days_between(days, last_day), longest)
    if not distribution[delays.min()] > 0:
        raise DataError(
            f"The reporting delay of {subject} cannot be estimated: there are too few, and the "
            "recent ones were all reported faster than any earlier one. Merge perils, or do "
            "without report dates."
        )
    long_delay = int(_LONG_DELAY * longest)
    proportion_long = 1.0 - distribution[long_delay]
    if proportion_long > _COMMON and (delays > long_delay).sum() > 1:
        warn(
            f"{proportion_long:.1%} of {subject} are reported after more than {long_delay:,} days, "
            f"and no delay over {longest:,} days can be seen. Any later reports are not allowed "
            "for, so the claim frequency may be too low. Add earlier years if you have them."
        )
    sum_below = np.append(0.0, distribution.cumsum())  # Entry x is the sum of F below x.
    n_days = _days_between(covers.first_day, covers.stop_day)
    return (sum_below[greatest_limit + 1] - sum_below[greatest_limit + 1 - n_days]) / n_days
