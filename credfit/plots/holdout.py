"""Charts of premiums against what happened."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from credfit.errors import DataError, suggest_keywords
from credfit.numerics.jet import Array
from credfit.plots.axes import GREY, labelled_axes, literal, plain_numbers
from credfit.results.base import BaseResults
from credfit.validation.holdout import Holdout, hold_out
from credfit.validation.scores import equal_bands, gini, lorenz_curve, rank_by_rate


def named(models: Any) -> Mapping[Any, Any]:
    if isinstance(models, Mapping):
        return models
    return {models._pricer.name if isinstance(models, BaseResults) else "Premium": models}


def _band_means(held: Holdout, band: Array, values: Array) -> Array:
    return np.bincount(band, held.weight * values) / np.bincount(band, held.volume)


def draw_lift(held: Holdout, bins: int, ax: Any) -> Any:
    ax = labelled_axes(
        ax, "Lift", "Band of equal volume, from the lowest premium", held.quantity.label
    )
    means = []
    for name, premium in held.premiums.items():
        band = equal_bands(held.weight * premium / held.volume, held.volume, bins)
        x = np.arange(band.max() + 1) + 1
        expected, actual = (_band_means(held, band, v) for v in (premium, held.y))
        (line,) = ax.plot(x, expected, label=f"{literal(name)}: premium")
        ax.plot(x, actual, "o", color=line.get_color(), label=f"{literal(name)}: actual")
        means += [*expected, *actual]
    if min(means) > 0 and max(means) > 30 * min(means):
        ax.set(yscale="log", ylabel=f"{ax.get_ylabel()} (log scale)")
    ax.xaxis.get_major_locator().set_params(integer=True, nbins=bins + 1)
    plain_numbers(ax.yaxis)
    ax.legend(frameon=False)
    return ax


def draw_lorenz(held: Holdout, ax: Any) -> Any:
    ax = labelled_axes(
        ax, "Lorenz curve", "Share of volume, from the lowest premium", "Share of what happened"
    )
    ax.plot([0, 1], [0, 1], color=GREY, linestyle=":", label="One rate for all")
    for name, premium in held.premiums.items():
        rank = rank_by_rate(held.weight * premium / held.volume)
        ordered = rank, held.volume, held.weight * held.y
        x, y = lorenz_curve(*ordered)
        ax.plot(x, y, label=f"{literal(name)} (Gini {gini(*ordered):.3f})")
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
    """Premium and outcome by band of the premium. A good model is steep, with dots on its line.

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
    double_lift : Two models against each other.

    Examples
    --------
    >>> import credfit as cf
    >>> train, test = cf.holdout_split(cf.datasets.simulate_portfolio(2000), time="year")
    >>> results = cf.MVNB.from_formula("claims ~ ncd", train, groups="policy").fit()
    >>> cf.plots.lift(results, test).get_title()
    'Lift'
    """
    return draw_lift(hold_out(named(models), data, actual, weights, unseen), bins, ax)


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
    """Two models' actual to expected, by band of their disagreement. The flatter line wins.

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
    lift : Each model on its own.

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
    held = hold_out(models, data, actual, weights, unseen)
    first, second = held.premiums.values()
    if not (first > 0).all():
        raise DataError(
            "double_lift divides by the first model's premiums, which must be positive."
        )
    band, names = equal_bands(second / first, held.volume, bins), [literal(name) for name in models]
    ax = labelled_axes(
        ax, "Double lift", f"Premium of {names[1]} over {names[0]}, by band", "Actual to expected"
    )
    outcome, *expected = (_band_means(held, band, values) for values in (held.y, first, second))
    ax.axhline(1.0, color=GREY, linestyle=":")
    for name, premium in zip(names, expected, strict=True):
        ax.plot(outcome / premium, "o-", label=name)
    ax.set_xticks(range(len(outcome)), [f"{ratio:.2f}" for ratio in expected[1] / expected[0]])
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
    """The curves behind the Gini index of `credfit.validate`. The lower one ranks risks better.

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
    return draw_lorenz(hold_out(named(models), data, actual, weights, unseen), ax)
