"""The public chart `rate_table`, which draws one table of a tariff against the model behind it.

A `RelativityTable` has a *key* for each of its variables, which either lists levels or has bands.
Each row has a *code* for each key: the position of its level or its band. A table with one numeric
key is drawn along that number, with a curve for each level of its other keys. Any other table is
drawn row by row.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError, suggest_keywords
from credfit.numerics.jet import Array
from credfit.plots.axes import GREY, escape_dollars, labelled_axes, use_plain_ticks
from credfit.rates.filing import Filing
from credfit.rates.keys import Bands, is_ordered_by_value
from credfit.rates.rate_table import RateTable
from credfit.rates.relativity_table import RelativityTable, describe_code

_EXPOSURE_HEIGHT = 0.25  # of the tallest bar, as a proportion of the chart's height
_MAX_CURVES = 10  # Beyond this number, matplotlib's colours repeat.
_MAX_NAMED_ROWS = 40
_MAX_LABEL_CHARACTERS = 55  # Tick labels that need more room in all are slanted.
_OPEN_BAND_WIDTH = 0.05  # the least that an end band is drawn with, as a proportion of the range


def _curves(table: RelativityTable, axis: int) -> Iterator[tuple[str, Array, Array]]:
    """Yield the name, the rows and their numbers for each curve along the key at ``axis``."""
    key = table.keys[axis]
    rows = np.flatnonzero(table.cells[:, axis] != key.missing_code)
    others = [i for i in range(len(table.keys)) if i != axis]
    names = [
        ", ".join(describe_code(table.keys[i], table.cells[row, i]) for i in others) for row in rows
    ]
    for name, curve in pd.Series(rows).groupby(np.array(names), sort=False):
        x = np.array(key.labels(table.cells[curve, axis]))
        yield name, curve.to_numpy()[x.argsort()], np.sort(x)


def _drawn_edges(key: Bands, curve_x: list[float]) -> Array:
    """Return the edges of all the bands. The open ones end where the model's curve does."""
    known = np.r_[key.edges, curve_x] if len(key.edges) or curve_x else np.zeros(1)
    margin = _OPEN_BAND_WIDTH * (np.ptp(known) or 1.0)
    low = min(known.min(), key.edges.min(initial=np.inf) - margin)
    high = max(known.max(), key.edges.max(initial=-np.inf) + margin)
    return np.r_[low, key.edges, high]


def _exposure_axes(ax: Any, tallest: float) -> Any:
    """Add axes for the exposure at the foot of the chart, and move the relativities above them."""
    low, high = ax.get_ylim()
    ax.set_ylim(low - (high - low) * _EXPOSURE_HEIGHT / (1 - _EXPOSURE_HEIGHT), high)
    ax.set_yticks([tick for tick in ax.get_yticks() if max(low, 0) <= tick <= high])
    exposure_ax = ax.twinx()
    exposure_ax.set_ylim(0, (tallest or 1.0) / _EXPOSURE_HEIGHT)
    exposure_ax.set_yticks([0, tallest])
    exposure_ax.spines[["top", "right"]].set_visible(False)
    use_plain_ticks(exposure_ax.yaxis)
    return exposure_ax


def _draw_along_number(
    table: RelativityTable, model: RelativityTable | None, axis: int, ax: Any
) -> None:
    key = table.keys[axis]
    model_curves = {}
    if model is not None:
        model_curves = {name: (x, model.relativity[rows]) for name, rows, x in _curves(model, axis)}
    curve_x = [end for x, _ in model_curves.values() for end in (x[0], x[-1])]
    edges = _drawn_edges(key, curve_x) if isinstance(key, Bands) else None
    for i, (name, rows, x) in enumerate(_curves(table, axis)):
        label = escape_dollars(f"Table, {name}" if name else "Table")
        if edges is None:
            ax.plot(x, table.relativity[rows], "o", color=f"C{i}", markersize=3.5, label=label)
        else:
            ax.stairs(
                table.relativity[rows], edges, baseline=None, color=f"C{i}", lw=2, label=label
            )
        if name in model_curves:
            ax.plot(*model_curves[name], color="black", lw=0.9, label=None if i else "Model")

    exposure = np.bincount(table.cells[:, axis], table.exposure, key.size)
    exposure = exposure[: key.size - key.prices_missing]
    if edges is None:
        x = np.array(key.labels(np.arange(len(exposure))))
        width = 0.8 * np.diff(np.sort(x)).min() if len(x) > 1 else 0.8
        bars = {"x": x, "width": width}
    else:
        bars = {"x": edges[:-1], "width": np.diff(edges), "align": "edge", "edgecolor": "white"}
    exposure_ax = _exposure_axes(ax, exposure.max())
    exposure_ax.bar(height=exposure, color=GREY, alpha=0.35, linewidth=0.4, **bars)
    exposure_ax.set_ylabel("Exposure", loc="bottom")
    ax.set_xlabel(escape_dollars(key.column))


def _draw_row_by_row(table: RelativityTable, model: RelativityTable, ax: Any) -> None:
    """Draw the rows in the table's order, or if they are too many to name, by their exposure."""
    names = [table.describe_row(row) for row in range(len(table.cells))]
    has_few_rows = len(names) <= _MAX_NAMED_ROWS
    order = np.arange(len(names)) if has_few_rows else np.argsort(-table.exposure, kind="stable")
    model_relativity = {model.describe_row(row): r for row, r in enumerate(model.relativity)}
    x = np.arange(len(names))
    size = 7 if has_few_rows else 3
    ax.plot(x, table.relativity[order], "o", markersize=size, label="Table")
    model_values = [model_relativity.get(names[row], np.nan) for row in order]
    ax.plot(x, model_values, "_", color="black", markersize=2 * size, label="Model")
    if has_few_rows:
        is_crowded = len(names) * max(map(len, names)) > _MAX_LABEL_CHARACTERS
        slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
        ax.set_xticks(x, [escape_dollars(name) for name in names], **slant)
    else:
        ax.set_xlabel("Rows of the table, from the most exposure to the least")
    exposure_ax = _exposure_axes(ax, table.exposure.max())
    exposure_ax.bar(x, table.exposure[order], 0.8 if has_few_rows else 1.0, color=GREY, alpha=0.35)
    exposure_ax.set_ylabel("Exposure", loc="bottom")


def _numeric_axis(table: RelativityTable) -> int | None:
    """Return the position of the key along which curves can be drawn, if there is one."""
    numeric = [i for i, key in enumerate(table.keys) if is_ordered_by_value(key)]
    banded = [i for i in numeric if isinstance(table.keys[i], Bands)]
    if table.has_unlisted_row or not numeric or len(banded) > 1:
        return None
    axis = max(banded or numeric, key=lambda i: table.shape[i])
    n_curves = len(np.unique(np.delete(table.cells, axis, 1), axis=0))
    return axis if n_curves <= _MAX_CURVES else None


def _draw(filing: Filing, name: str, ax: Any) -> Any:
    table = filing.table(name)
    unedited = next(other for other in filing.unedited.tables if other.name == name)
    ax = labelled_axes(ax, escape_dollars(f"Rate table: {name}"), "", "Relativity")
    axis = _numeric_axis(table)
    if axis is None:
        _draw_row_by_row(table, unedited, ax)
    else:
        curve = next((curve for curve in filing.origin.curves if curve.name == name), None)
        _draw_along_number(table, curve if table.has_bands else unedited, axis, ax)
    ax.legend(frameon=False, bbox_to_anchor=(0, _EXPOSURE_HEIGHT, 1, 1 - _EXPOSURE_HEIGHT))
    return ax


@suggest_keywords
def rate_table(rates: RateTable, name: str, ax: Any = None) -> Any:
    """Draw one table's relativities against the model's, above bars of the exposure.

    The chart shows what the bands and the edits have done to the fitted curve.

    Parameters
    ----------
    rates : RateTable
    name : str
        The table, as `RateTable.tables` names it.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes

    Raises
    ------
    DataError
        If there is no such table.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
    >>> results = cf.PoissonGLM.from_formula("claims ~ s(driver_age)", data).fit()
    >>> rates = results.rate_table(data, bands={"driver_age": [25, 35, 60]})
    >>> cf.plots.rate_table(rates, "driver_age").get_title()
    'Rate table: driver_age'
    """
    if not isinstance(rates, RateTable):
        raise DataError("rates must be a rate table, as from results.rate_table(data).")
    return _draw(rates._filing, name, ax)
