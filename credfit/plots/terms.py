"""The public chart `term`, which draws one credibility term or smooth of a fitted model.

A credibility term, such as ``(1 | zone)``, is a random effect for each level of a factor. A smooth
is a penalised spline: a curve in one variable, or a surface in two. The charts are drawn from the
table of `term_effects`, which has a row for each level or grid point. It has the ``effect`` on the
log scale, its standard deviation ``sd``, and the ``relativity``, which is the multiplier. A level
also has its ``exposure`` and its credibility ``z``. A smooth with ``by=`` has a curve or a surface
for each level of a factor, which comes first in the table's index. A `Fit` holds a model's formula
and estimates. All functions draw on the Axes ``ax``, or on a new figure if that is None.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from credfit.errors import DataError, import_extra, suggest_keywords
from credfit.experience_rating.fit import Fit
from credfit.formula.penalised import SURFACE_GRID_POINTS, CredibilityTerm, SmoothTerm
from credfit.numerics.jet import Array
from credfit.plots.axes import GREY, escape_dollars, labelled_axes, use_plain_ticks
from credfit.results.results import Results
from credfit.results.terms import find_term, penalised_terms_by_name, term_effects

_MAX_LABELLED_LEVELS = 5  # The levels with the largest effects are named in the chart.
_MAX_SD = 5.0  # A wider band would reach beyond any useful axis.
_MIN_COLOUR_RANGE = 0.01  # on the log scale, so that a flat surface still has a colour scale
_MAX_CURVES_WITH_BANDS = 5  # More bands would hide each other.
_MAX_CURVES_IN_LEGEND = 10  # Beyond this number, matplotlib's colours repeat.

# These lay out the panels of a surface with by=.
_PANEL_WIDTH = 0.94  # as a fraction of the room for one panel
_PANEL_HEIGHT = 0.86  # which leaves room for its title
_TICK_LABEL_PAD = 10  # in points


def _draw_levels(table: pd.DataFrame, title: str, ax: Any) -> Any:
    """Draw each level's relativity against its exposure, coloured by its credibility."""
    table = table[table["exposure"] > 0]
    ax = labelled_axes(ax, title, "Exposure (log scale)", "Multiplier (log scale)")
    ax.axhline(1.0, color=GREY, linestyle=":")
    dots = ax.scatter(table["exposure"], table["relativity"], s=14, c=table["z"], vmin=0, vmax=1)
    ax.figure.colorbar(dots, ax=ax, label="Credibility z")
    size = table["effect"].abs()
    for level in size[size > 0].nlargest(_MAX_LABELLED_LEVELS).index:
        name = ":".join(map(str, level)) if table.index.nlevels > 1 else level
        point = (table.at[level, "exposure"], table.at[level, "relativity"])
        ax.annotate(
            escape_dollars(name), point, (4, 3), textcoords="offset points", fontsize="small"
        )
    ax.set(xscale="log", yscale="log")
    use_plain_ticks(ax.xaxis)
    use_plain_ticks(ax.yaxis)
    return ax


def draw_curves(table: pd.DataFrame, title: str, xlabel: str, ax: Any) -> Any:
    """Draw a curve of multipliers with its pointwise 95% band, or one for each level of a factor.

    The table has the columns "relativity", "lower" and "upper". Its index has the covariate, after
    the level if there is one.
    """
    if table.index.nlevels == 1:
        curves = [("", table)]
    else:
        by_level = table.dropna(subset="relativity").groupby(level=0, sort=False)
        curves = [(escape_dollars(level), rows.droplevel(0)) for level, rows in by_level]
    has_bands = len(curves) <= _MAX_CURVES_WITH_BANDS
    ylabel = "Multiplier, with 95% interval" if has_bands else "Multiplier"
    ax = labelled_axes(ax, title, escape_dollars(xlabel), ylabel)
    lines = []
    for _, curve in curves:
        (line,) = ax.plot(curve.index, curve["relativity"])
        lines.append(line)
        if has_bands:
            colour = line.get_color()
            ax.fill_between(curve.index, curve["lower"], curve["upper"], alpha=0.25, fc=colour)
    if table.index.nlevels > 1 and len(curves) <= _MAX_CURVES_IN_LEGEND:
        levels = [level for level, _ in curves]
        ax.legend(lines, levels, title=escape_dollars(table.index.names[0] or ""), frameon=False)
    return ax


def _draw_smooth_curves(table: pd.DataFrame, title: str, ax: Any) -> Any:
    """Draw a smooth of one variable, above a line at the multiplier 1."""
    margin = special.ndtri(0.975) * table["sd"].clip(upper=_MAX_SD)
    table = table.assign(
        lower=np.exp(table["effect"] - margin), upper=np.exp(table["effect"] + margin)
    )
    ax = labelled_axes(ax, title, "", "")
    ax.axhline(1.0, color=GREY, linestyle=":")
    return draw_curves(table, title, table.index.names[-1], ax)


def _draw_heat_map(table: pd.DataFrame, is_occupied: Array, colour_scale: Any, ax: Any) -> Any:
    """Draw one surface, and return its coloured cells.

    The table has a row for each cell of a square grid, and ``is_occupied`` marks the cells with
    rows of the fit. Only those cells and their eight neighbours are coloured.
    """
    from scipy import ndimage

    shape = (SURFACE_GRID_POINTS, SURFACE_GRID_POINTS)
    is_near_data = ndimage.binary_dilation(is_occupied.reshape(shape), np.ones((3, 3)))
    relativity = np.ma.masked_where(~is_near_data, table["relativity"].to_numpy().reshape(shape))
    x = table.index.unique(level=0)
    y = table.index.unique(level=1)
    return ax.pcolormesh(x, y, relativity.T, cmap="RdBu_r", norm=colour_scale, rasterized=True)


def _panels(ax: Any, titles: list[str]) -> list[Any]:
    """Divide the Axes into a grid of smaller ones. Only the outer panels have tick labels."""
    ax.grid(visible=False)
    ax.spines[:].set_visible(False)
    # The Axes keep their labels, and unseen tick labels keep room for those of the panels.
    ax.tick_params(length=0, labelcolor="none", pad=_TICK_LABEL_PAD)
    n_columns = math.ceil(math.sqrt(len(titles)))
    n_rows = math.ceil(len(titles) / n_columns)
    panels = []
    for position, title in enumerate(titles):
        row, column = divmod(position, n_columns)
        left = column / n_columns
        bottom = 1.0 - (row + 1) / n_rows
        panel = ax.inset_axes([left, bottom, _PANEL_WIDTH / n_columns, _PANEL_HEIGHT / n_rows])
        panel.set_title(title, fontsize="small", pad=2)
        is_lowest = position + n_columns >= len(titles)
        panel.tick_params(labelsize="small", labelleft=column == 0, labelbottom=is_lowest)
        panels.append(panel)
    return panels


def _draw_surfaces(table: pd.DataFrame, smooth: SmoothTerm, title: str, ax: Any) -> Any:
    """Draw a smooth of two variables as a heat map, red above 1 and blue below it.

    With ``by=``, each level has a panel, and all panels have the same colour scale.
    """
    xlabel, ylabel = map(escape_dollars, table.index.names[-2:])
    ax = labelled_axes(ax, title, xlabel, ylabel, height=5.0)
    is_occupied = np.isin(np.arange(len(table)), smooth.occupied)
    effects = table["effect"][is_occupied].dropna().to_numpy()
    limit = np.exp(np.abs(effects).max(initial=_MIN_COLOUR_RANGE))
    colour_scale = import_extra("matplotlib.colors", "plots").LogNorm(1.0 / limit, limit)
    if smooth.by_factor is None:
        cells = _draw_heat_map(table, is_occupied, colour_scale, ax)
    else:
        levels = table.index.unique(level=0)
        panels = _panels(ax, [escape_dollars(level) for level in levels])
        rows_by_level = np.arange(len(table)).reshape(len(levels), -1)
        for rows, panel in zip(rows_by_level, panels, strict=True):
            surface = table.iloc[rows].droplevel(0)
            cells = _draw_heat_map(surface, is_occupied[rows], colour_scale, panel)
    colour_bar = ax.figure.colorbar(cells, ax=ax, label="Multiplier")
    use_plain_ticks(colour_bar.ax.yaxis)
    return ax


def draw_term(fit: Fit, name: str, ax: Any) -> Any:
    """Draw the fit's term of this name in the way that suits its kind. The report calls it too."""
    definition, _ = penalised_terms_by_name(fit)[name]
    table = term_effects(fit, name)
    title = escape_dollars(name)
    if isinstance(definition, CredibilityTerm):
        return _draw_levels(table, f"({title})", ax)
    if definition.is_surface:
        return _draw_surfaces(table, definition, title, ax)
    return _draw_smooth_curves(table, title, ax)


@suggest_keywords
def term(results: Results, term: str, *, ax: Any = None) -> Any:
    """Draw a credibility term's levels against their exposure, or a smooth curve or surface.

    A surface is left blank away from the rows of the fit. With ``by=``, each level has a line or a
    panel. Up to five lines have bands, and up to ten have a legend.

    Parameters
    ----------
    results : Results
    term : str
        The name of the term, as in ``term_effects``.
    ax : Axes, optional

    Returns
    -------
    Axes

    Raises
    ------
    DataError
        If the model has no such term.

    See Also
    --------
    credfit.Results.term_effects : Gives these effects as a table.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
    >>> results = cf.PoissonGLM.from_formula("claims ~ (1 | vehicle_type)", data).fit()
    >>> cf.plots.term(results, "vehicle_type").get_title()
    '(1 | vehicle_type)'
    """
    if not isinstance(results, Results):
        raise DataError("term takes one fitted model. Of a Compound, pass .frequency or .severity.")
    fit = results._pricer.fit
    return draw_term(fit, find_term(fit, term), ax)
