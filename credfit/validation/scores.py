"""The public `validate`: hold-out scores, with bootstrap intervals for their differences.

The scores are computed from a `Holdout`, which has for each test row the actual value ``y``, its
``weight``, its policyholder (``groups``), each model's premium, and its *volume*: the exposure, or
the number of claims or weight behind an average. A *rate* is a premium per unit of volume. The
charts use the ranks, bands and Lorenz curves of this module too.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from credfit.errors import check_integer, check_power, format_items, suggest_keywords, warn
from credfit.families.deviance import unit_deviance
from credfit.numerics.jet import Array
from credfit.numerics.ragged import sum_by
from credfit.validation.criteria import model_index
from credfit.validation.holdout import Holdout, price_holdout

SCORES = ["rmse", "mae", "actual_to_expected", "deviance", "gini"]
_TIE_TOLERANCE = 1e-11  # Relative. Equal rates differ by rounding after premium / exposure.
# Resamples are scored in batches, so that each row's values are read once for the whole batch.
_MAX_BATCH_SIZE = 16
_MAX_BATCH_ENTRIES = 4_000_000  # rows times resamples
_BLOCK_ROWS = 2048  # For a larger product BLAS starts threads, which cost more time than they save.


def rank_by_rate(rate: Array) -> Array:
    """Return each row's dense rank: 0 for the lowest rate, and the same rank for tied rates."""
    order = np.argsort(rate)
    sorted_rate = rate[order]
    is_rise = np.diff(sorted_rate, prepend=sorted_rate[:1]) > _TIE_TOLERANCE * np.abs(sorted_rate)
    rank = np.empty(len(rate), dtype=np.intp)
    rank[order] = np.cumsum(is_rise)
    return rank


def equal_volume_bands(rate: Array, volume: Array, bins: int) -> Array:
    """Return each row's band, from 0 for the lowest rates. The bands have about equal volume.

    Tied rows go together to the band that holds the midpoint of their volume. Empty bands get no
    number, so there may be fewer than ``bins``.
    """
    check_integer("bins", bins, 1)
    rank = rank_by_rate(rate)
    rank_volume = np.bincount(rank, volume)
    midpoint = (np.cumsum(rank_volume) - rank_volume / 2) / rank_volume.sum()
    band_of_rank = (midpoint * bins).astype(np.intp)
    _, consecutive_band = np.unique(band_of_rank, return_inverse=True)
    return consecutive_band[rank]


def lorenz_curve(rank: Array, volume: Array, loss: Array) -> tuple[Array, Array]:
    """Return the cumulative proportions of volume and of loss, with the rows in order of rank.

    The curve starts at (0, 0), and has one further point for each rank.
    """

    def cumulative_proportion(values: Array) -> Array:
        cumulative = np.r_[0.0, np.cumsum(sum_by(rank, values, rank.max() + 1))]
        with np.errstate(invalid="ignore", divide="ignore"):
            return cumulative / cumulative[-1]

    return cumulative_proportion(volume), cumulative_proportion(loss)


def gini(rank: Array, volume: Array, loss: Array) -> float:
    """Return one minus twice the area under the Lorenz curve, by the trapezoidal rule."""
    return float(_gini_of_steps(np.bincount(rank, volume), np.bincount(rank, loss)))


def _gini_of_steps(volume: Array, loss: Array) -> Array:
    """Return the Gini index from the steps of the Lorenz curve. Each column is one curve."""
    cumulative_loss = np.cumsum(loss, axis=0)
    twice_area = np.einsum("i...,i...->...", volume, 2.0 * cumulative_loss - loss)
    with np.errstate(invalid="ignore", divide="ignore"):
        index = 1.0 - twice_area / (volume.sum(axis=0) * cumulative_loss[-1])
    return np.where(np.isfinite(index), index, np.nan)


def _lorenz_steps(rank: Array, loss: Array) -> Array:
    """Return each row's step of the Lorenz curve, in which neighbouring ranks without loss merge.

    The curve is flat along those ranks, so merging them saves work and does not change it.
    """
    has_loss = np.bincount(rank, loss != 0) > 0
    starts_step = has_loss[1:] | has_loss[:-1]
    return np.r_[0, np.cumsum(starts_step)][rank]


class _Scorer:
    """Computes one model's scores on the hold-out, or on a bootstrap resample of it.

    Each row's contributions are computed once, so that a resample only has to reweight them.
    """

    def __init__(
        self, holdout: Holdout, premium: Array, power: float, deviance_floor: float
    ) -> None:
        y = holdout.y
        error = y - premium
        deviance = unit_deviance(np.maximum(y, deviance_floor), premium, power)
        contributions = [error**2, np.abs(error), deviance, y, premium, np.ones(len(y))]
        self.contributions = holdout.weight * np.array(contributions)  # of shape (6, rows)
        loss = holdout.weight * y
        steps = _lorenz_steps(rank_by_rate(holdout.rate(premium)), loss)
        cells = (steps, np.arange(len(y)))
        # These add up the rows of each step, and have the shape (steps, rows).
        self.volume = sparse.csc_matrix((holdout.volume, cells))
        self.loss = sparse.csc_matrix((loss, cells))
        self.loss.eliminate_zeros()

    def scores(self, repeats: Array) -> Array:
        """Return the `SCORES` of each sample. Sample j counts row i ``repeats[i, j]`` times."""
        blocks = [slice(row, row + _BLOCK_ROWS) for row in range(0, len(repeats), _BLOCK_ROWS)]
        sums = np.sum([self.contributions[:, rows] @ repeats[rows] for rows in blocks], axis=0)
        squared, absolute, deviance, actual, expected, weight = sums
        gini_index = _gini_of_steps(self.volume @ repeats, self.loss @ repeats)
        with np.errstate(invalid="ignore", divide="ignore"):
            rmse = np.sqrt(squared / weight)
            scores = [rmse, absolute / weight, actual / expected, deviance / weight, gini_index]
        return np.column_stack(scores)


def check_score_options(power: float | None, bootstrap: int) -> None:
    check_integer("bootstrap", bootstrap, 0)
    check_power(power)


def _warn_of_undefined_scores(table: pd.DataFrame, power: float) -> None:
    without_deviance = table.index[table["deviance"].isna()]
    if len(without_deviance):
        requirement = "positive" if power >= 2 else "not negative"
        warn(
            f"The deviance of {format_items(without_deviance)} is NaN: with power {power:g}, "
            f"premiums must be positive and actual values {requirement}. Try power=0."
        )
    if table["gini"].isna().any():
        warn("The Gini index is NaN, because the actual values add up to zero.")


def _bootstrap_scores(scorers: list[_Scorer], groups: Array, resamples: int, seed: Any) -> Array:
    """Return the scores of a cluster bootstrap, with shape (resamples, models, scores).

    Policyholders are drawn with replacement, with all their rows. Every model is scored on the same
    resamples.
    """
    rng = np.random.default_rng(seed)
    n_groups = groups.max() + 1
    draws = np.full((resamples, len(scorers), len(SCORES)), np.nan)
    if n_groups < 2 or resamples < 2:
        warn("The intervals are NaN: they take at least two policyholders and two resamples.")
        return draws
    batch_size = int(np.clip(_MAX_BATCH_ENTRIES // len(groups), 1, _MAX_BATCH_SIZE))
    for start in range(0, resamples, batch_size):
        batch = draws[start : start + batch_size]
        times_drawn = [
            np.bincount(rng.integers(n_groups, size=n_groups), minlength=n_groups) for _ in batch
        ]
        repeats = np.transpose(times_drawn)[groups].astype(float, order="C")
        for position, scorer in enumerate(scorers):
            batch[:, position] = scorer.scores(repeats)
    return draws


def score_table(
    holdout: Holdout,
    power: float | None,
    bootstrap: int,
    seed: Any,
    deviance_floor: float = -np.inf,
) -> pd.DataFrame:
    """Return the table that `validate` describes, with a row of scores for each model.

    In the deviance, and in no other score, an actual value below ``deviance_floor`` is raised to
    it. The intervals are bootstrap percentile intervals of the difference from the first model.
    """
    if power is None:
        power = holdout.quantity.power
    scorers = [
        _Scorer(holdout, premium, power, deviance_floor) for premium in holdout.premiums.values()
    ]
    scores = np.vstack([scorer.scores(np.ones((len(holdout.y), 1))) for scorer in scorers])
    table = pd.DataFrame(scores, index=model_index(holdout.premiums), columns=SCORES)
    table.insert(0, "nobs", len(holdout.y))
    _warn_of_undefined_scores(table, power)
    if not bootstrap:
        return table
    draws = _bootstrap_scores(scorers, holdout.groups, bootstrap, seed)
    for j, name in enumerate(SCORES):
        differences = pd.DataFrame(draws[:, :, j] - draws[:, :1, j], columns=table.index)
        table[f"{name}_diff"] = scores[:, j] - scores[0, j]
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
    """Score premiums against the actual values, on the same rows for every model.

    Read the scores together: on skewed losses, MAE alone rewards premiums that are too low.

    Parameters
    ----------
    models : mapping
        Results or rate tables by name. A Series of premiums, such as today's tariff, may stand for
        a model.
    data : table
        Periods that the models were not fitted on.
    actual : str or array, optional
        The actual values. By default they are the models' response, which for a `Compound` is the
        count times the average claim.
    weights : str or array, optional
        By default 1 for counts and totals, and the model's counts or weights for averages.
    power : float, optional
        The deviance's Tweedie power. By default 1 for counts, 2 for claim sizes, 1.5 for totals
        and for the rates of `TweedieGLM`, and 0 for other averages.
    unseen : {"raise", "base", "nan", "latest"}
        What to do at a level that a fit never saw, as in ``predict``. With "nan" such rows are
        scored for no model.
    bootstrap : int
        The number of bootstrap resamples of the policyholders. With 0 there are no intervals.
    seed : int, optional
        The seed of the bootstrap.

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
    holdout_split : Splits a table into training and test rows.
    backtest : Validates on each of several periods in turn.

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
    check_score_options(power, bootstrap)
    holdout = price_holdout(models, data, actual, weights, unseen)
    return score_table(holdout, power, bootstrap, seed)
