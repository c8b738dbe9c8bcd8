"""The public `simulate_portfolio`, which draws a motor portfolio with known parameters.

Claim counts are Poisson, given a gamma random effect with mean 1 and variance 1 / r. This is the
multivariate negative binomial model, MVNB, and in DynamicMVNB the effect changes over time. Claim
sizes are gamma, given an inverse gamma effect with mean 1. This is the multivariate generalised
Pareto model, MVGP.

The examples and the tests rely on seeded portfolios, so the random draws must keep their order.
"""

from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError, check_integer, suggest_keywords
from credfit.numerics.jet import Array

# The right-hand side of the true formula, for both the frequency and the severity.
RATING = "vehicle_type + sex + cover + capacity + vehicle_age + driver_age + ncd"
_FIRST_YEAR = 2016
_LAPSE_PROBABILITY = 0.1  # in each year
_FOUNDING_PROBABILITY = 0.7  # of being insured from the start; the others enter in a random year
_MIN_EFFECT_VARIANCE = 1e-12  # stands for the variance 0 of r = inf, which numpy cannot draw from
_MIN_CLAIM = 0.01  # Amounts are rounded to cents, and must stay positive.
# The no-claim discount, in percent, rises after a year without a claim and falls after one with.
_NCD_RISE = 10
_NCD_FALL = 30
_NCD_MAX = 50
_LEVEL_PROBABILITIES = {
    "vehicle_type": {"car": 0.7, "motorcycle": 0.12, "van": 0.18},
    "sex": {"female": 0.4, "male": 0.6},
    "cover": {"comprehensive": 0.65, "fire_theft": 0.15, "third_party": 0.2},
}
# Each term's coefficient in the log of the frequency, and in the log of the severity.
_COEFFICIENTS = {
    "Intercept": (-0.9, 7.8),
    "vehicle_type[T.motorcycle]": (-0.3, -0.4),
    "vehicle_type[T.van]": (0.25, 0.15),
    "sex[T.male]": (0.1, 0.05),
    "cover[T.fire_theft]": (-0.25, -0.1),
    "cover[T.third_party]": (-0.5, 0.1),
    "capacity": (0.2, 0.25),
    "vehicle_age": (-0.02, -0.02),
    "driver_age": (-0.01, -0.002),
    "ncd": (-0.006, 0.0),
}


def _draw_rating_factors(policies: int, rng: np.random.Generator) -> dict[str, Array]:
    """Draw each policyholder's rating factors at entry, and return them by column."""
    factors = {}
    for name, probabilities in _LEVEL_PROBABILITIES.items():
        factors[name] = rng.choice(list(probabilities), policies, p=list(probabilities.values()))
    median_litres = np.where(factors["vehicle_type"] == "motorcycle", 0.5, 1.7)
    factors["capacity"] = np.round(median_litres * rng.lognormal(0.0, 0.25, policies), 1)
    factors["vehicle_age"] = np.minimum(rng.poisson(rng.gamma(3.0, 1.7, policies)), 20)
    factors["driver_age"] = 18 + np.floor(60 * rng.beta(2.0, 2.8, policies)).astype(int)
    factors["ncd"] = 10 * rng.integers(0, 6, policies)
    return factors


def _design_column(factors: dict[str, Array], term: str) -> Array | float:
    """Return the values of a term that is named as in patsy, such as "ncd" or "sex[T.male]"."""
    if term == "Intercept":
        return 1.0
    name, _, level = term.rstrip("]").partition("[T.")
    return factors[name] == level if level else factors[name]


def _linear_predictors(factors: dict[str, Array]) -> Array:
    """Return the logs of the a priori frequency and severity, with shape (2, policies)."""
    predictors = np.zeros((2, len(factors["ncd"])))
    for term, coefficients in _COEFFICIENTS.items():
        predictors += np.array(coefficients)[:, None] * _design_column(factors, term)
    return predictors


def _renew(factors: dict[str, Array], in_force: Array, claims: Array) -> dict[str, Array]:
    """Return next year's rating factors. Only the policies in force age, and move in discount."""
    ncd_change = np.where(claims > 0, -_NCD_FALL, _NCD_RISE)
    return factors | {
        "ncd": np.clip(factors["ncd"] + in_force * ncd_change, 0, _NCD_MAX),
        "vehicle_age": factors["vehicle_age"] + in_force,
        "driver_age": factors["driver_age"] + in_force,
    }


def _next_effect_distribution(
    mean: Array, scale: Array, claims: Array, expected: Array, delta: float, variance: float
) -> tuple[Array, Array]:
    """Return the mean and scale of next year's gamma frequency effect, given this year's claims.

    ``expected`` is the a priori expected count. The conjugate Poisson-gamma update is followed by
    a move back towards the prior, which has mean 1 and scale ``variance``. The posterior keeps the
    weight ``delta`` in the mean, and ``delta**2`` in the scale.
    """
    next_mean = delta * (mean + scale * claims) / (1.0 + scale * expected) + 1.0 - delta
    next_scale = delta**2 * scale / (1.0 + scale * expected) + (1.0 - delta**2) * variance
    return next_mean, next_scale


def _true_parameters(r: float, delta: float, phi: float, k: float, gamma: float) -> dict[str, Any]:
    """Return the ``attrs`` of a simulated portfolio."""
    frequency = {term: value for term, (value, _) in _COEFFICIENTS.items()} | {"r": r}
    if delta < 1:
        frequency["delta"] = delta
    severity = {term: value for term, (_, value) in _COEFFICIENTS.items()}
    severity |= {"gamma": gamma, "phi": phi, "k": k}
    return {"rating": RATING, "frequency": frequency, "severity": severity}


@suggest_keywords
def simulate_portfolio(
    policies: int = 5000,
    years: int = 5,
    seed: Any = 0,
    *,
    r: float = 1.5,
    delta: float = 1.0,
    phi: float = 0.8,
    k: float = 3.0,
    gamma: float = -0.1,
) -> pd.DataFrame:
    """Draw a motor panel with entries and lapses, from `MVNB` and from `MVGP` with dependence.

    Parameters
    ----------
    policies, years : int
        The number of policyholders, and of calendar years from 2016.
    seed : int or Generator
    r : float
        The policyholders' frequency effects have variance 1 / r. With infinity there are none.
    delta : float
        How much of the frequency effect persists from year to year. Below 1, the counts are drawn
        from `DynamicMVNB`.
    phi : float
        The dispersion of one claim's size, given the policyholder's severity effect.
    k : float
        The severity effects are inverse gamma, with shape k + 1 and mean 1. With infinity there
        are none.
    gamma : float
        The dependence: each claim in a year multiplies that year's mean size by exp(gamma).

    Returns
    -------
    DataFrame
        ``policy``, ``year``, ``exposure``; the rating factors ``vehicle_type``, ``sex``,
        ``cover``, ``capacity``, ``vehicle_age``, ``driver_age`` and the no-claim discount
        ``ncd``; and ``claims``, their ``average`` (NaN without a claim) and their ``total``.
        ``attrs`` has the true ``"frequency"`` and ``"severity"`` parameters, and the ``"rating"``
        side of their formulas.

    See Also
    --------
    fetch_lgpif : A real portfolio.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(1000, 5, seed=1)
    >>> data["policy"].nunique(), data.attrs["frequency"]["r"]
    (1000, 1.5)
    """
    check_integer("policies", policies, 1)
    check_integer("years", years, 1)
    if not (r > 0 and phi > 0 and k > 0 and 0 <= delta <= 1):
        raise DataError("r, phi and k must be positive, and delta between 0 and 1.")
    rng = np.random.default_rng(seed)
    factors = _draw_rating_factors(policies, rng)
    is_founding = rng.random(policies) < _FOUNDING_PROBABILITY
    entry_year = np.where(is_founding, 0, rng.integers(0, years, policies))
    size_effect = k / rng.gamma(k + 1.0, size=policies) if np.isfinite(k) else 1.0

    # Each year's frequency effect is drawn afresh from its gamma distribution given the earlier
    # claims. With delta = 1 the counts then have the same joint distribution as with one effect.
    effect_variance = max(1.0 / r, _MIN_EFFECT_VARIANCE)
    effect_mean = np.ones(policies)
    effect_scale = np.full(policies, effect_variance)
    in_force = np.zeros(policies, dtype=bool)
    tables = []
    for year in range(years):
        in_force |= entry_year == year
        lapses = rng.random(policies) < _LAPSE_PROBABILITY
        is_part_year = lapses | ((entry_year == year) & (year > 0))
        exposure = np.where(is_part_year, np.round(rng.uniform(0.1, 1.0, policies), 2), 1.0)
        log_frequency, log_size = _linear_predictors(factors)

        expected = in_force * exposure * np.exp(log_frequency)
        claims = rng.poisson(expected * rng.gamma(effect_mean / effect_scale, effect_scale))
        shape = np.maximum(claims, 1) / phi  # of the average of the year's claims
        size = rng.gamma(shape, 1.0 / shape) * size_effect * np.exp(log_size + gamma * claims)
        total = claims * np.maximum(np.round(size, 2), _MIN_CLAIM)
        columns = {
            "policy": np.arange(1, policies + 1),
            "year": _FIRST_YEAR + year,
            "exposure": exposure,
            **factors,
            "claims": claims,
            "average": total / np.where(claims > 0, claims, np.nan),
            "total": total,
        }
        tables.append(pd.DataFrame(columns)[in_force])

        effect_mean, effect_scale = _next_effect_distribution(
            effect_mean, effect_scale, claims, expected, delta, effect_variance
        )
        factors = _renew(factors, in_force, claims)
        in_force &= ~lapses
    data = pd.concat(tables).sort_values(["policy", "year"], ignore_index=True)
    data.attrs = _true_parameters(r, delta, phi, k, gamma)
    return data
