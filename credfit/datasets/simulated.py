"""A simulated motor portfolio."""

from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError, check_whole, suggest_keywords
from credfit.numerics.jet import Array

RATING = "vehicle_type + sex + cover + capacity + vehicle_age + driver_age + ncd"
_FIRST_YEAR = 2016
_LAPSE = 0.1
_LEVELS = {
    "vehicle_type": {"car": 0.7, "motorcycle": 0.12, "van": 0.18},
    "sex": {"female": 0.4, "male": 0.6},
    "cover": {"comprehensive": 0.65, "fire_theft": 0.15, "third_party": 0.2},
}
_COEFFICIENTS = {  # of the frequency, and of the severity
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


def _entrants(policies: int, years: int, rng: np.random.Generator) -> dict[str, Array]:
    book = {name: rng.choice(list(p), policies, p=list(p.values())) for name, p in _LEVELS.items()}
    litres = np.where(book["vehicle_type"] == "motorcycle", 0.5, 1.7)
    book["capacity"] = np.round(litres * rng.lognormal(0.0, 0.25, policies), 1)
    book["vehicle_age"] = np.minimum(rng.poisson(rng.gamma(3.0, 1.7, policies)), 20)
    book["driver_age"] = 18 + np.floor(60 * rng.beta(2.0, 2.8, policies)).astype(int)
    book["ncd"] = 10 * rng.integers(0, 6, policies)
    book["entry"] = np.where(rng.random(policies) < 0.7, 0, rng.integers(0, years, policies))
    return book


def _log_means(book: dict[str, Array]) -> Array:
    total = np.zeros((2, len(book["ncd"])))
    for name, pair in _COEFFICIENTS.items():
        column, _, level = name.rstrip("]").partition("[T.")
        value = 1.0 if name == "Intercept" else book[column] == level if level else book[column]
        total += np.array(pair)[:, None] * value
    return total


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
    """A motor panel with entry and lapse, drawn from `MVNB` and `MVGP` with dependence.

    Parameters
    ----------
    policies, years : int
        The number of policyholders, and of calendar years from 2016.
    seed : int or Generator
    r, delta : float
        The frequency's structural parameters. ``delta`` below 1 draws from `DynamicMVNB`.
    phi, k, gamma : float
        The severity's. ``r`` and ``k`` may be infinite.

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
    check_whole("policies", policies, 1)
    check_whole("years", years, 1)
    if not (r > 0 and phi > 0 and k > 0 and 0 <= delta <= 1):
        raise DataError("r, phi and k must be positive, and delta between 0 and 1.")
    rng = np.random.default_rng(seed)
    book = _entrants(policies, years, rng)
    entry, in_force = book.pop("entry"), np.zeros(policies, dtype=bool)
    size_effect = k / rng.gamma(k + 1.0, size=policies) if np.isfinite(k) else 1.0
    # Drawing each count from its law given the past gives the same panel as drawing the effect.
    v = max(1.0 / r, 1e-12)
    mean, scale, tables = np.ones(policies), np.full(policies, v), []
    for year in range(years):
        in_force |= entry == year
        lapses = rng.random(policies) < _LAPSE
        is_partial = lapses | ((entry == year) & (year > 0))
        exposure = np.where(is_partial, np.round(rng.uniform(0.1, 1.0, policies), 2), 1.0)
        log_rate, log_size = _log_means(book)
        rate = in_force * exposure * np.exp(log_rate)
        claims = rng.poisson(rate * rng.gamma(mean / scale, scale))
        shape = np.maximum(claims, 1) / phi
        size = rng.gamma(shape, 1.0 / shape) * size_effect * np.exp(log_size + gamma * claims)
        total = claims * np.maximum(np.round(size, 2), 0.01)
        average = total / np.where(claims, claims, np.nan)
        outcome = {"claims": claims, "average": average, "total": total}
        keys = {
            "policy": np.arange(1, policies + 1),
            "year": _FIRST_YEAR + year,
            "exposure": exposure,
        }
        tables.append(pd.DataFrame(keys | book | outcome)[in_force])
        mean = delta * (mean + scale * claims) / (1.0 + scale * rate) + 1.0 - delta
        scale = delta**2 * scale / (1.0 + scale * rate) + (1.0 - delta**2) * v
        book["ncd"] = np.clip(book["ncd"] + in_force * np.where(claims, -30, 10), 0, 50)
        book["vehicle_age"], book["driver_age"] = (
            book[a] + in_force for a in ("vehicle_age", "driver_age")
        )
        in_force &= ~lapses
    data = pd.concat(tables).sort_values(["policy", "year"], ignore_index=True)
    frequency, severity = ({name: pair[i] for name, pair in _COEFFICIENTS.items()} for i in (0, 1))
    data.attrs = {
        "rating": RATING,
        "frequency": frequency | {"r": r} | ({"delta": delta} if delta < 1 else {}),
        "severity": severity | {"gamma": gamma, "phi": phi, "k": k},
    }
    return data
