"""The public `simulate_files`, which draws a policy file and a claims file with a known truth.

The files have what makes a rate review hard: claims inflation, late reports, large losses, several
payments on one claim, and more than one peril. Claim counts are Poisson, given a gamma random
effect of the policyholder. Claim sizes are lognormal, and reporting delays are exponential.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from credfit.dataframes.days import DAY
from credfit.errors import DataError, check_integer, suggest_keywords
from credfit.numerics.jet import Array
from credfit.numerics.ragged import expand_runs

_LAST_YEAR = 2024
_EFFECT_SHAPE = 2.0  # The policyholders' effects have mean 1 and variance 1 over this.
_RELATIVITY_OF_COVER = {"basic": 0.8, "full": 1.2}  # of the claim frequency
_AGE_SLOPE = -0.01  # in the log of the claim frequency, from the age of 45
_TWO_PAYMENTS = 0.3  # the probability that a claim is paid in two parts
_CURRENT_PREMIUM = 600.0  # for every policy


class _Peril(NamedTuple):
    """A peril's yearly claim frequency, and the mean and the log-scale deviation of its sizes."""

    frequency: float
    mean_size: float
    log_sd: float


_PERILS = {"damage": _Peril(0.12, 1_500.0, 0.7), "injury": _Peril(0.03, 9_000.0, 1.3)}


def _first_day(year: Array) -> Array:
    return (year - 1970).astype("datetime64[Y]").astype("datetime64[D]")


def _relativity(covers: pd.DataFrame) -> Array:
    by_cover = covers["cover"].map(_RELATIVITY_OF_COVER).to_numpy(float)
    return by_cover * np.exp(_AGE_SLOPE * (covers["age"].to_numpy() - 45))


def _draw_claims(
    covers: pd.DataFrame, risk: Array, name: str, inflation: float, delay: float, rng: Any
) -> pd.DataFrame:
    """Draw one peril's claims. ``risk`` multiplies each cover's claim frequency."""
    peril = _PERILS[name]
    row, _ = expand_runs(rng.poisson(peril.frequency * risk))
    year = covers["from"].dt.year.to_numpy()[row]
    days_in_year = (_first_day(year + 1) - _first_day(year)) // DAY
    occurred = _first_day(year) + rng.integers(days_in_year) * DAY
    mean = peril.mean_size * (1.0 + inflation) ** (year - _LAST_YEAR)
    columns = {
        "policy": covers["policy"].to_numpy()[row],
        "peril": name,
        "occurred": occurred,
        "reported": occurred + rng.exponential(delay, len(row)).round().astype(int) * DAY,
        "paid": mean * rng.lognormal(-0.5 * peril.log_sd**2, peril.log_sd, len(row)),
    }
    return pd.DataFrame(columns)


def _as_payments(claims: pd.DataFrame, rng: Any) -> pd.DataFrame:
    """Number the claims in order of their reports, and pay some of them in two equal parts."""
    claims = claims.sort_values("reported", kind="stable", ignore_index=True)
    n_payments = 1 + (rng.random(len(claims)) < _TWO_PAYMENTS)
    claims = claims.assign(paid=(claims["paid"] / n_payments).round(2))
    claims.insert(0, "claim", 1 + np.arange(len(claims)))
    return claims.iloc[expand_runs(n_payments)[0]].reset_index(drop=True)


@suggest_keywords
def simulate_files(
    policies: int = 5000,
    years: int = 5,
    seed: Any = 0,
    *,
    inflation: float = 0.05,
    delay: float = 90.0,
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Draw the files of a rate review, as they would stand on 31 December 2024.

    Every policy is insured for each calendar year up to 2024. The claim frequency depends on the
    cover, on the age and on an effect of the policyholder that the files do not show.

    Parameters
    ----------
    policies, years : int
        The number of policyholders, and of years.
    seed : int or Generator
    inflation : float
        The yearly rise in the size of claims.
    delay : float
        The mean number of days from a claim to its report. A claim that is reported after 2024 is
        not in the file.

    Returns
    -------
    covers : DataFrame
        A row for each policy and year: ``policy``, ``from``, ``to``, ``cover``, ``age``, and the
        annual ``premium`` that was charged.
    payments : DataFrame
        A row for each payment: ``claim``, ``policy``, ``peril`` ("damage" or "injury"),
        ``occurred``, ``reported`` and ``paid``.
    renewals : DataFrame
        A row for each policy in 2025, with the columns of ``covers``, ``period``, ``exposure``, and
        the true ``expected_cost`` of its claims.

    Raises
    ------
    DataError
        If an argument is out of its range.

    See Also
    --------
    credfit.pricing.experience_table : Turns the first two into a table to fit on.

    Examples
    --------
    >>> import credfit as cf
    >>> covers, payments, renewals = cf.datasets.simulate_files(1000, 3)
    >>> len(covers), len(renewals)
    (3000, 1000)
    """
    check_integer("policies", policies, 1)
    check_integer("years", years, 1)
    if not (-1 < inflation < np.inf and 0 <= delay < np.inf):
        raise DataError("inflation must be above -1, and delay must not be negative.")
    rng = np.random.default_rng(seed)
    policy, years_since_first = np.divmod(np.arange(policies * (years + 1)), years + 1)
    year = _LAST_YEAR + 1 - years + years_since_first
    columns = {
        "policy": 1 + policy,
        "from": _first_day(year),
        "to": _first_day(year + 1) - DAY,
        "cover": rng.choice(list(_RELATIVITY_OF_COVER), policies)[policy],
        "age": rng.integers(18, 70, policies)[policy] + years_since_first,
        "premium": _CURRENT_PREMIUM,
    }
    table = pd.DataFrame(columns)
    risk = _relativity(table) * rng.gamma(_EFFECT_SHAPE, 1 / _EFFECT_SHAPE, policies)[policy]

    is_past = year <= _LAST_YEAR
    covers = table[is_past].reset_index(drop=True)
    claims = pd.concat(
        _draw_claims(covers, risk[is_past], name, inflation, delay, rng) for name in _PERILS
    )
    payments = _as_payments(claims[claims["reported"].dt.year <= _LAST_YEAR], rng)
    base_cost = (1.0 + inflation) * sum(p.frequency * p.mean_size for p in _PERILS.values())
    renewals = table[~is_past].reset_index(drop=True)
    return (
        covers,
        payments,
        renewals.assign(
            period=_LAST_YEAR + 1, exposure=1.0, expected_cost=base_cost * risk[~is_past]
        ),
    )
