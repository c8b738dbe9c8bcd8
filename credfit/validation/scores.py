"""Hold-out scores, and how much of a difference between them is noise."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import check_power, check_whole, listing, suggest_keywords, warn
from credfit.families.deviance import unit_deviance
from credfit.numerics.jet import Array
from credfit.numerics.ragged import sum_by
from credfit.validation.criteria import model_index
from credfit.validation.holdout import Holdout, hold_out

SCORES = ["rmse", "mae", "actual_to_expected", "deviance", "gini"]
_TIED = 1e-11  # rates this close differ by rounding alone, as premium / exposure often does


def rank_by_rate(rate: Array) -> Array:
    """Ranks from 0, shared by ties."""
    order = np.argsort(rate)
    ordered = rate[order]
    steps = np.diff(ordered, prepend=ordered[:1]) > _TIED * np.abs(ordered)
    rank = np.empty(len(rate), dtype=np.intp)
    rank[order] = np.cumsum(steps)
    return rank


def equal_bands(rate: Array, volume: Array, bins: int) -> Array:
    """Bands of about equal volume, in the order of the rate. Ties stay together."""
    check_whole("bins", bins, 1)
    rank = rank_by_rate(rate)
    pooled = np.bincount(rank, volume)
    band = ((np.cumsum(pooled) - pooled / 2) / pooled.sum() * bins).astype(np.intp)
    return np.unique(band, return_inverse=True)[1][rank]


def lorenz_curve(rank: Array, volume: Array, loss: Array) -> tuple[Array, Array]:
    """Cumulative shares of volume and of loss, from the origin."""
    sums = [np.r_[0.0, np.cumsum(sum_by(rank, v, rank.max() + 1))] for v in (volume, loss)]
    with np.errstate(invalid="ignore", divide="ignore"):
        return sums[0] / sums[0][-1], sums[1] / sums[1][-1]


def gini(rank: Array, volume: Array, loss: Array) -> float:
    x, y = lorenz_curve(rank, volume, loss)
    return 1.0 - np.diff(x) @ (y[1:] + y[:-1])


class _Scorer:
    """One model's terms by row, so that a resample only has to weigh them again."""

    def __init__(self, holdout: Holdout, premium: Array, power: float, least: float) -> None:
        y, w = holdout.y, holdout.weight
        deviance = unit_deviance(np.maximum(y, least), premium, power)
        errors = [(y - premium) ** 2, np.abs(y - premium), deviance]
        self.terms = w * np.array([*errors, y, premium, np.ones(len(y))])
        self.volume, self.rank = holdout.volume, rank_by_rate(w * premium / holdout.volume)

    def scores(self, repeats: Array) -> list[float]:
        squares, absolute, deviance, actual, expected, weight = self.terms @ repeats
        with np.errstate(invalid="ignore", divide="ignore"):
            errors = np.sqrt(squares / weight), absolute / weight
            means = *errors, actual / expected, deviance / weight
        return [*means, gini(self.rank, repeats * self.volume, repeats * self.terms[3])]


def check_options(power: float | None, bootstrap: int) -> None:
    check_whole("bootstrap", bootstrap, 0)
    check_power(power)


def score(
    holdout: Holdout, power: float | None, bootstrap: int, seed: Any, least: float = -np.inf
) -> pd.DataFrame:
    """In the deviance alone, an actual value counts as the ``least`` where it is below that."""
    power = holdout.quantity.power if power is None else power
    scorers = [_Scorer(holdout, premium, power, least) for premium in holdout.premiums.values()]
    point = np.array([scorer.scores(np.ones(len(holdout.y))) for scorer in scorers])
    table = pd.DataFrame(point, model_index(holdout.premiums), SCORES)
    table.insert(0, "nobs", len(holdout.y))
    if len(lacking := table.index[table["deviance"].isna()]):
        needed = "positive" if power >= 2 else "not negative"
        warn(
            f"The deviance of {listing(lacking)} is NaN: with power {power:g}, premiums must be "
            f"positive and actual values {needed}. Try power=0."
        )
    if table["gini"].isna().any():
        warn("The Gini index is NaN, because the actual values add up to zero.")
    if not bootstrap:
        return table
    rng, size = np.random.default_rng(seed), holdout.groups.max() + 1
    draws = np.full((bootstrap, *point.shape), np.nan)
    if min(size, bootstrap) < 2:
        warn("The intervals are NaN: they take at least two policyholders and two resamples.")
    for draw in draws if min(size, bootstrap) > 1 else ():
        repeats = np.bincount(rng.integers(size, size=size), minlength=size)[holdout.groups]
        draw[:] = [scorer.scores(repeats.astype(float)) for scorer in scorers]
    for j, name in enumerate(SCORES):
        differences = pd.DataFrame(draws[:, :, j] - draws[:, :1, j], columns=table.index)
        table[f"{name}_diff"] = point[:, j] - point[0, j]
        table[f"{name}_diff_lower"] = differences.quantile(0.025)
        table[f"{name}_diff_upper"] = differences.quantile(0.975)
    return table


@suggest_keywords
def validate(
    models: Mapping[Any, Any],
    data: Any,
    *,
    actual: Any = None,
    weights: Any = None,
    power: float | None = None,
    unseen: str = "raise",
    bootstrap: int = 0,
    seed: Any = None,
) -> pd.DataFrame:
    """Score premiums against what happened, on the same rows for every model.

    Read the scores together: on skewed losses, MAE alone rewards premiums that are too low.

    Parameters
    ----------
    models : mapping
        Results by name. A Series of premiums, such as today's tariff, may stand for a model.
    data : table
        Periods that the models were not fitted on.
    actual : str or array, optional
        What happened. By default the models' response; count times average for a `Compound`.
    weights : str or array, optional
        By default 1 for counts and totals, and the model's counts or weights for averages.
    power : float, optional
        The deviance's Tweedie power. By default 1 for counts, 2 for claim sizes, 1.5 for totals
        and for the rates of `TweedieGLM`, and 0 for other averages.
    unseen : {"raise", "base", "nan", "latest"}
        As in ``predict``. With "nan" such rows are scored for no model.
    bootstrap : int
        How often to resample the policyholders.
    seed : int, optional
        For the bootstrap.

    Returns
    -------
    DataFrame
        A row for each model: ``nobs``, ``rmse``, ``mae``, ``actual_to_expected``, ``deviance``
        and ``gini``. The bootstrap adds each score's difference from the first model, such as
        ``rmse_diff``, with its 95% limits ``rmse_diff_lower`` and ``rmse_diff_upper``.

    Raises
    ------
    DataError
        If the models predict different quantities, or no row can be scored.

    Warns
    -----
    DataWarning
        If rows are not scored, or a score is NaN.

    See Also
    --------
    holdout_split : Makes the two tables.
    backtest : The same over several periods.

    Notes
    -----
    Claim sizes are scored on the rows with claims, at the observed counts. For the Gini index,
    rows are ordered by premium per unit of exposure or weight, with ties pooled. It is one minus
    twice the area under the curve of cumulative loss against cumulative volume.

    References
    ----------
    - Jørgensen, B. (1997). The Theory of Dispersion Models. Chapman and Hall.

    Examples
    --------
    >>> import credfit as cf
    >>> train, test = cf.holdout_split(cf.datasets.simulate_portfolio(2000, seed=0), time="year")
    >>> results = cf.MVNB.from_formula("claims ~ sex", train, groups="policy").fit()
    >>> list(cf.validate({"MVNB": results}, test))
    ['nobs', 'rmse', 'mae', 'actual_to_expected', 'deviance', 'gini']
    """
    check_options(power, bootstrap)
    return score(hold_out(models, data, actual, weights, unseen), power, bootstrap, seed)
