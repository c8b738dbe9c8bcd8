"""The public charts of premiums against held-out claims: lift, double lift and the Lorenz curve.

Each prices the table into a `Holdout`, which has for each scored row the actual value ``y``, its
``weight``, each model's premium, and its *volume*: the exposure, or the number of claims or weight
behind an average. A *rate* is a premium per unit of volume. The report calls the ``draw_``
functions with a `Holdout` of its own. All draw on the Axes ``ax``, or on a new figure without it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from credfit.errors import DataError, suggest_keywords
from credfit.numerics.jet import Array
from credfit.plots.axes import GREY, escape_dollars, labelled_axes, use_plain_ticks
from credfit.results.base import BaseResults
from credfit.validation.holdout import Holdout, price_holdout
from credfit.validation.models import SeveralPerils
from credfit.validation.scores import equal_volume_bands, gini, lorenz_curve, rank_by_rate

_LOG_SCALE_RATIO = 30  # A lift chart whose values differ by more than this factor gets a log scale.


def as_model_mapping(models: Any) -> Mapping[Any, Any]:
    """Return models by name. One fitted model, or one set of premiums, is given a name."""
    if isinstance(models, Mapping) and not isinstance(models, SeveralPerils):
        return models
    name = models._pricer.name if isinstance(models, BaseResults) else "Premium"
    return {name: models}


def _band_means(holdout: Holdout, band: Array, values: Array) -> Array:
    """Return each band's premiums or actual values per unit of volume. ``band`` is by row."""
    return np.bincount(band, holdout.weight * values) / np.bincount(band, holdout.volume)


def draw_lift(holdout: Holdout, bins: int, ax: Any) -> Any:
    """Draw each model's mean premium (a line) and mean actual value (dots) by band of its rate."""
    xlabel = "Band of equal volume, from the lowest premium"
    ax = labelled_axes(ax, "Lift", xlabel, holdout.quantity.label)
    all_means = []
    for name, premium in holdout.premiums.items():
        band = equal_volume_bands(holdout.rate(premium), holdout.volume, bins)
        band_numbers = np.arange(band.max() + 1) + 1
        expected = _band_means(holdout, band, premium)
        actual = _band_means(holdout, band, holdout.y)
        label = escape_dollars(name)
        (line,) = ax.plot(band_numbers, expected, label=f"{label}: premium")
        ax.plot(band_numbers, actual, "o", color=line.get_color(), label=f"{label}: actual")
        all_means += [*expected, *actual]
    if min(all_means) > 0 and max(all_means) > _LOG_SCALE_RATIO * min(all_means):
        ax.set(yscale="log", ylabel=f"{ax.get_ylabel()} (log scale)")
    ax.xaxis.get_major_locator().set_params(integer=True, nbins=bins + 1)
    use_plain_ticks(ax.yaxis)
    ax.legend(frameon=False)
    return ax


def draw_lorenz(holdout: Holdout, ax: Any) -> Any:
    """Draw cumulative loss against cumulative volume, with the rows in order of a model's rate."""
    ax = labelled_axes(
        ax, "Lorenz curve", "Share of volume, from the lowest premium", "Share of what happened"
    )
    ax.plot([0, 1], [0, 1], color=GREY, linestyle=":", label="One rate for all")
    loss = holdout.weight * holdout.y
    for name, premium in holdout.premiums.items():
        rank = rank_by_rate(holdout.rate(premium))
        x, y = lorenz_curve(rank, holdout.volume, loss)
        gini_index = gini(rank, holdout.volume, loss)
        ax.plot(x, y, label=f"{escape_dollars(name)} (Gini {gini_index:.3f})")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:.0%}")
    ax.legend(frameon=False, loc="upper left")
    return ax


@suggest_keywords
def lift(
    models: Any,
    data: Any,
    *,
    bins: int = 10,
    actual: Any = None,
    weights: Any = None,
    unseen: str = "raise",
    ax: Any = None,
) -> Any:
    """Draw the mean premium and the mean actual value in bands of the premium.

    A good model has a steep line of premiums, with the dots of the actual values close to it.

    Parameters
    ----------
    models : results, or a mapping of them
    data, actual, weights, unseen
        As in `credfit.validate`.
    bins : int
        The number of bands.
    ax : Axes, optional

    Returns
    -------
    Axes

    See Also
    --------
    double_lift : Compares two models where they disagree.

    Examples
    --------
    >>> import credfit as cf
    >>> train, test = cf.holdout_split(cf.datasets.simulate_portfolio(2000), time="year")
    >>> results = cf.MVNB.from_formula("claims ~ ncd", train, groups="policy").fit()
    >>> cf.plots.lift(results, test).get_title()
    'Lift'
    """
    return draw_lift(
        price_holdout(as_model_mapping(models), data, actual, weights, unseen), bins, ax
    )


@suggest_keywords
def double_lift(
    models: Mapping[Any, Any],
    data: Any,
    *,
    bins: int = 10,
    actual: Any = None,
    weights: Any = None,
    unseen: str = "raise",
    ax: Any = None,
) -> Any:
    """Draw two models' ratios of actual to expected, in bands of the ratio of their premiums.

    The model with the flatter line is the better one.

    Parameters
    ----------
    models : mapping
        Exactly two.
    data, bins, actual, weights, unseen, ax
        As in `lift`.

    Returns
    -------
    Axes

    Raises
    ------
    DataError
        Unless there are two models, and the first one's premiums are positive.

    See Also
    --------
    lift : Shows each model on its own.

    Examples
    --------
    >>> import credfit as cf
    >>> train, test = cf.holdout_split(cf.datasets.simulate_portfolio(2000), time="year")
    >>> plain = cf.PoissonGLM.from_formula("claims ~ sex", train).fit()
    >>> mixed = cf.MVNB.from_formula("claims ~ sex", train, groups="policy").fit()
    >>> cf.plots.double_lift({"GLM": plain, "MVNB": mixed}, test).get_title()
    'Double lift'
    """
    if not isinstance(models, Mapping) or len(models) != 2:
        raise DataError("double_lift takes a dictionary of exactly two models.")
    holdout = price_holdout(models, data, actual, weights, unseen)
    first, second = holdout.premiums.values()
    if not (first > 0).all():
        raise DataError(
            "double_lift divides by the first model's premiums, which must be positive."
        )
    band = equal_volume_bands(second / first, holdout.volume, bins)
    actual_means = _band_means(holdout, band, holdout.y)
    first_means = _band_means(holdout, band, first)
    second_means = _band_means(holdout, band, second)

    first_name, second_name = map(escape_dollars, models)
    xlabel = f"Premium of {second_name} over {first_name}, by band"
    ax = labelled_axes(ax, "Double lift", xlabel, "Actual to expected")
    ax.axhline(1.0, color=GREY, linestyle=":")
    ax.plot(actual_means / first_means, "o-", label=first_name)
    ax.plot(actual_means / second_means, "o-", label=second_name)
    tick_labels = [f"{ratio:.2f}" for ratio in second_means / first_means]
    ax.set_xticks(range(len(tick_labels)), tick_labels)
    ax.legend(frameon=False)
    return ax


@suggest_keywords
def lorenz(
    models: Any,
    data: Any,
    *,
    actual: Any = None,
    weights: Any = None,
    unseen: str = "raise",
    ax: Any = None,
) -> Any:
    """Draw the Lorenz curves behind the Gini index of `credfit.validate`.

    The model with the lower curve ranks the risks better.

    Parameters
    ----------
    models, data, actual, weights, unseen, ax
        As in `lift`.

    Returns
    -------
    Axes

    See Also
    --------
    credfit.validate : Gives the Gini index.

    Examples
    --------
    >>> import credfit as cf
    >>> train, test = cf.holdout_split(cf.datasets.simulate_portfolio(2000), time="year")
    >>> results = cf.MVNB.from_formula("claims ~ ncd", train, groups="policy").fit()
    >>> cf.plots.lorenz(results, test).get_title()
    'Lorenz curve'
    """
    return draw_lorenz(price_holdout(as_model_mapping(models), data, actual, weights, unseen), ax)
