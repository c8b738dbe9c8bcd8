"""The public charts of a rate review: where the premiums miss the claims, and who would pay more.

Each draws the table of the function with the same name, `credfit.actual_vs_expected` or
`credfit.pricing.rate_change`. A *class* is one value of a rating factor, or an interval of its
values. A *band* is an interval of the change in premium. The report uses the labels, and calls the
``draw_`` functions with tables of its own. They draw on ``ax``, or on a new figure if that is None.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError, suggest_keywords
from credfit.plots.axes import GREY, escape_dollars, labelled_axes, short_number, use_plain_ticks
from credfit.plots.holdout import as_model_mapping
from credfit.pricing import changes
from credfit.validation import balance

_MAX_CLASSES = 60  # More labels could not be read along one axis.
_MAX_LABEL_CHARACTERS = 55  # Tick labels that need more room in all are slanted.
_DODGE_WIDTH = 0.5  # the width over which one class's dots are set side by side; a class has 1
_VOLUME_BAR_HEIGHT = 0.2  # of the tallest bar, as a proportion of the chart's height


def _format_value(value: Any) -> str:
    if isinstance(value, float):
        return short_number(value)
    return str(value).removesuffix(" 00:00:00")  # A date is shown without midnight.


def class_label(label: Any) -> str:
    """Write a class as text: its value, an interval such as "18 to 25", or "missing" for NaN."""
    if isinstance(label, pd.Interval) and label.closed == "both":
        low = _format_value(label.left)
        high = _format_value(label.right)
        return low if low == high else f"{low} to {high}"
    is_missing = label != label  # Only NaN and NaT differ from themselves.
    return "missing" if is_missing else _format_value(label)


def band_label(band: pd.Interval) -> str:
    """Write a band of changes as text, such as "-50% or less", "+5% to +10%" or "over +50%"."""
    low, high = (f"{100 * end:+g}%" for end in (band.left, band.right))
    if np.isinf(band.left) != np.isinf(band.right):
        return f"{high} or less" if np.isinf(band.left) else f"over {low}"
    return f"{low} to {high}"


def _set_class_ticks(ax: Any, labels: list[str]) -> None:
    """Put the labels at 0, 1, 2 and so on of the x axis, or refuse if there are too many."""
    if len(labels) > _MAX_CLASSES:
        raise DataError(f"There are {len(labels):,} classes to show. Merge them, or use the table.")
    is_crowded = len(labels) * max(map(len, labels)) > _MAX_LABEL_CHARACTERS
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    ax.set_xticks(range(len(labels)), [escape_dollars(label) for label in labels], **slant)
    ax.grid(axis="x", visible=False)


def draw_balance(table: pd.DataFrame, ax: Any) -> Any:
    """Draw each model's ratio of actual to expected with its interval, over bars of the volume.

    The table is indexed by model and class. It has all classes of the first model, then the same
    classes of the second, and so on.
    """
    models = list(dict.fromkeys(table.index.get_level_values(0)))
    n_classes = len(table) // len(models)
    classes = table.index.get_level_values(1)[:n_classes]
    xlabel = escape_dollars(classes.name or "")
    ax = labelled_axes(ax, "Actual against expected", xlabel, "Actual / expected")
    _set_class_ticks(ax, [class_label(label) for label in classes])
    ax.axhline(1.0, color=GREY, linestyle=":")
    x = np.arange(n_classes)
    for j, name in enumerate(models):
        rows = table.iloc[j * n_classes : (j + 1) * n_classes]
        error_bars = [rows["ratio"] - rows["lower"], rows["upper"] - rows["ratio"]]
        shift = _DODGE_WIDTH * ((j + 0.5) / len(models) - 0.5)
        label = escape_dollars(name)
        ax.errorbar(x + shift, rows["ratio"], error_bars, fmt="o", linewidth=1, label=label)

    # A thin class's interval may reach far beyond every ratio, so the axis stops short of it.
    highest_ratio = np.nanmax([*table["ratio"].replace(np.inf, np.nan), 1.0])
    top = min(ax.get_ylim()[1], 2.0 * highest_ratio)
    ax.set_ylim(top=top, bottom=min(0.0, table["ratio"].min()))

    volume = table["volume"].iloc[:n_classes]
    heights = _VOLUME_BAR_HEIGHT * volume / volume.max()
    ax.bar(x, heights, transform=ax.get_xaxis_transform(), color="0.88", zorder=0, label="Volume")
    ax.set_xlim(-0.6, n_classes - 0.4)
    ax.legend(edgecolor="none", ncols=min(len(models) + 1, 4), fontsize="small", loc="upper left")
    return ax


def draw_changes(table: pd.DataFrame, ax: Any, by_band: bool) -> Any:
    """Draw a table of rate changes as bars, red for a rise and blue otherwise.

    With ``by_band`` the rows are bands, and a bar is the number of policies. The band around zero
    is grey. Otherwise the rows are classes, and a bar is the change in the class's total premium.
    """
    positions = range(len(table))
    colours = np.where(table["change"] > 0, "C3", "C0").astype(object)
    if by_band:
        ax = labelled_axes(ax, "Rate change", "Change in premium", "Policies")
        _set_class_ticks(ax, [band_label(band) for band in table.index])
        colours[(table.index.left < 0) & (table.index.right > 0)] = GREY
        bars = ax.bar(positions, table["policies"], color=colours)
        ax.bar_label(bars, [f"{n / table['policies'].sum():.0%}" for n in table["policies"]])
        use_plain_ticks(ax.yaxis)
    else:
        xlabel = escape_dollars(table.index.name or "")
        ax = labelled_axes(ax, "Rate change", xlabel, "Change in premium")
        _set_class_ticks(ax, [class_label(label) for label in table.index])
        ax.bar(positions, table["change"].replace(np.inf, np.nan), color=colours)
        ax.axhline(0.0, color=GREY, linewidth=0.8)
        ax.yaxis.set_major_formatter(lambda change, _: f"{100 * change:+.4g}%")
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
    """Draw each class's ratio of actual to expected with its 95% interval, and its volume.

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
    credfit.actual_vs_expected : Gives these numbers as a table.

    Examples
    --------
    >>> import credfit as cf
    >>> train, test = cf.holdout_split(cf.datasets.simulate_portfolio(2000), time="year")
    >>> results = cf.MVNB.from_formula("claims ~ ncd", train, groups="policy").fit()
    >>> cf.plots.actual_vs_expected(results, test, by="driver_age").get_title()
    'Actual against expected'
    """
    models = as_model_mapping(models)
    table = balance.actual_vs_expected(
        models, data, by=by, bins=bins, actual=actual, weights=weights, unseen=unseen
    )
    return draw_balance(table, ax)


@suggest_keywords
def rate_change(
    old: Any,
    new: Any,
    *,
    by: Any = None,
    bands: Sequence[float] = changes.DEFAULT_BANDS,
    ax: Any = None,
) -> Any:
    """Draw the number of policies in each band of the change, or the change for each label.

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
    credfit.pricing.rate_change : Gives these numbers as a table.

    Examples
    --------
    >>> import credfit as cf
    >>> cf.plots.rate_change([100, 200, 100], [80, 210, 150]).get_title()
    'Rate change'
    """
    table = changes.rate_change(old, new, by=by, bands=bands)
    return draw_changes(table, ax, by_band=by is None)
