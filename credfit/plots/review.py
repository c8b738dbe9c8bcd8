"""The charts of a rate review: where the premiums miss the claims, and who would pay more."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError, suggest_keywords
from credfit.plots.axes import GREY, labelled_axes, literal, plain_numbers
from credfit.plots.holdout import named
from credfit.pricing import changes
from credfit.validation import balance

_MOST_CLASSES = 60


def class_label(label: Any) -> str:
    def end(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
        return str(value).removesuffix(" 00:00:00")

    if isinstance(label, pd.Interval) and label.closed == "both":
        return " to ".join(dict.fromkeys(map(end, (label.left, label.right))))
    return "missing" if label != label else end(label)


def band_label(band: pd.Interval) -> str:
    low, high = (f"{100 * end:+g}%" for end in (band.left, band.right))
    if np.isinf(band.left) != np.isinf(band.right):
        return f"{high} or less" if np.isinf(band.left) else f"over {low}"
    return f"{low} to {high}"


def _class_ticks(ax: Any, labels: list[str]) -> None:
    if len(labels) > _MOST_CLASSES:
        raise DataError(f"There are {len(labels):,} classes to show. Merge them, or use the table.")
    is_crowded = len(labels) * max(map(len, labels)) > 55
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    ax.set_xticks(range(len(labels)), [*map(literal, labels)], **slant)
    ax.grid(axis="x", visible=False)


def draw_balance(table: pd.DataFrame, ax: Any) -> Any:
    models = list(dict.fromkeys(table.index.get_level_values(0)))
    size, by = len(table) // len(models), table.index.names[1]
    ax = labelled_axes(ax, "Actual against expected", literal(by or ""), "Actual / expected")
    x, volume = np.arange(size), table["volume"].iloc[:size]
    _class_ticks(ax, [*map(class_label, table.index.get_level_values(1)[:size])])
    ax.axhline(1.0, color=GREY, linestyle=":")
    for j, name in enumerate(models):
        own = table.iloc[j * size : (j + 1) * size]
        bars = [own["ratio"] - own["lower"], own["upper"] - own["ratio"]]
        place = x + 0.5 * ((j + 0.5) / len(models) - 0.5)
        ax.errorbar(place, own["ratio"], bars, fmt="o", linewidth=1, label=literal(name))
    # A thin class's interval may reach far beyond every ratio.
    top = np.nanmax([*table["ratio"].replace(np.inf, np.nan), 1.0])
    ax.set_ylim(top=min(ax.get_ylim()[1], 2.0 * top), bottom=min(0.0, table["ratio"].min()))
    shares = 0.2 * volume / volume.max()
    ax.bar(x, shares, transform=ax.get_xaxis_transform(), color="0.88", zorder=0, label="Volume")
    ax.set_xlim(-0.6, size - 0.4)
    ax.legend(edgecolor="none", ncols=min(len(models) + 1, 4), fontsize="small", loc="upper left")
    return ax


def draw_changes(table: pd.DataFrame, by_band: bool, ax: Any) -> Any:
    labels = [*map(band_label if by_band else class_label, table.index)]
    xlabel = "Change in premium" if by_band else literal(table.index.name or "")
    ax = labelled_axes(ax, "Rate change", xlabel, "Policies" if by_band else "Change in premium")
    _class_ticks(ax, labels)
    colours = np.where(table["change"] > 0, "C3", "C0").astype(object)
    if by_band:
        colours[(table.index.left < 0) & (table.index.right > 0)] = GREY
        bars = ax.bar(range(len(table)), table["policies"], color=colours)
        ax.bar_label(bars, [f"{n / table['policies'].sum():.0%}" for n in table["policies"]])
        plain_numbers(ax.yaxis)
    else:
        ax.bar(range(len(table)), table["change"].replace(np.inf, np.nan), color=colours)
        ax.axhline(0.0, color=GREY, linewidth=0.8)
        ax.yaxis.set_major_formatter(lambda y, _: f"{100 * y:+.4g}%")
    return ax


@suggest_keywords
def actual_vs_expected(
    models: Any,
    data: Any,
    *,
    by: Any,
    bins: int = 10,
    actual: Any = None,
    weights: Any = None,
    unseen: str = "raise",
    ax: Any = None,
) -> Any:
    """Each class's actual to expected with its 95% interval, over a bar of its volume.

    Parameters
    ----------
    models : results, or a mapping of them
    data, by, bins, actual, weights, unseen
        As in `credfit.actual_vs_expected`.
    ax : Axes, optional

    Returns
    -------
    Axes

    Raises
    ------
    DataError
        If there are more than 60 classes.

    See Also
    --------
    credfit.actual_vs_expected : The same as a table.

    Examples
    --------
    >>> import credfit as cf
    >>> train, test = cf.holdout_split(cf.datasets.simulate_portfolio(2000), time="year")
    >>> results = cf.MVNB.from_formula("claims ~ ncd", train, groups="policy").fit()
    >>> cf.plots.actual_vs_expected(results, test, by="driver_age").get_title()
    'Actual against expected'
    """
    options = {"by": by, "bins": bins, "actual": actual, "weights": weights, "unseen": unseen}
    return draw_balance(balance.actual_vs_expected(named(models), data, **options), ax)


@suggest_keywords
def rate_change(
    old: Any, new: Any, *, by: Any = None, bands: Sequence[float] = changes.BANDS, ax: Any = None
) -> Any:
    """The number of policies in each band of the change, or the change for each label.

    Parameters
    ----------
    old, new, by, bands
        As in `credfit.pricing.rate_change`.
    ax : Axes, optional

    Returns
    -------
    Axes

    See Also
    --------
    credfit.pricing.rate_change : The same as a table.

    Examples
    --------
    >>> import credfit as cf
    >>> cf.plots.rate_change([100, 200, 100], [80, 210, 150]).get_title()
    'Rate change'
    """
    return draw_changes(changes.rate_change(old, new, by=by, bands=bands), by is None, ax)
