"""The public chart `term`, which draws one credibility term or smooth of a fitted model.

A credibility term, such as ``(1 | zone)``, is a random effect for each level of a factor. A smooth
is a penalised spline: a curve in one variable, or a surface in two. The charts are drawn from the
table of `term_effects`, which has a row for each level or grid point. It has the ``effect`` on the
log scale, its standard deviation ``sd``, and the ``relativity``, which is the multiplier. A level
also has its ``exposure`` and its credibility ``z``. A `Fit` holds a model's formula and estimates.
All functions draw on the Axes ``ax``, or on a new figure if that is None.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from credfit.errors import DataError, import_extra, suggest_keywords
from credfit.experience_rating.fit import Fit
from credfit.formula.penalised import SURFACE_GRID_POINTS, CredibilityTerm, SmoothTerm
from credfit.plots.axes import GREY, escape_dollars, labelled_axes, use_plain_ticks
from credfit.results.results import Results
from credfit.results.terms import find_term, penalised_terms_by_name, term_effects

_MAX_LABELLED_LEVELS = 5  # The levels with the largest effects are named in the chart.
_MAX_SD = 5.0  # A wider band would reach beyond any useful axis.
_MIN_COLOUR_RANGE = 0.01  # on the log scale, so that a flat surface still has a colour scale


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


def _draw_curve(table: pd.DataFrame, title: str, ax: Any) -> Any:
    """Draw a smooth of one variable, with its pointwise 95% band."""
    ax = labelled_axes(ax, title, escape_dollars(table.index.name), "Multiplier, with 95% interval")
    margin = special.ndtri(0.975) * table["sd"].clip(upper=_MAX_SD)
    lower = np.exp(table["effect"] - margin)
    upper = np.exp(table["effect"] + margin)
    ax.axhline(1.0, color=GREY, linestyle=":")
    ax.fill_between(table.index, lower, upper, alpha=0.25)
    ax.plot(table.index, table["relativity"])
    return ax


def _draw_surface(table: pd.DataFrame, smooth: SmoothTerm, title: str, ax: Any) -> Any:
    """Draw a smooth of two variables as a heat map, red above 1 and blue below it.

    The table has a row for each cell of a square grid, and ``smooth.occupied`` lists the cells with
    rows of the fit. Only those cells and their eight neighbours are coloured.
    """
    from scipy import ndimage

    xlabel, ylabel = map(escape_dollars, table.index.names)
    ax = labelled_axes(ax, title, xlabel, ylabel, height=5.0)
    shape = (SURFACE_GRID_POINTS, SURFACE_GRID_POINTS)
    is_occupied = np.isin(np.arange(len(table)), smooth.occupied)
    is_near_data = ndimage.binary_dilation(is_occupied.reshape(shape), np.ones((3, 3)))
    relativity = np.ma.masked_where(~is_near_data, table["relativity"].to_numpy().reshape(shape))

    largest_effect = np.abs(table["effect"][is_occupied]).to_numpy().max(initial=_MIN_COLOUR_RANGE)
    limit = np.exp(largest_effect)
    colour_scale = import_extra("matplotlib.colors", "plots").LogNorm(1.0 / limit, limit)
    x = table.index.unique(level=0)
    y = table.index.unique(level=1)
    cells = ax.pcolormesh(x, y, relativity.T, cmap="RdBu_r", norm=colour_scale, rasterized=True)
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
    if len(definition.factors) == 1:
        return _draw_curve(table, title, ax)
    return _draw_surface(table, definition, title, ax)


@suggest_keywords
def term(results: Results, term: str, *, ax: Any = None) -> Any:
    """Draw a credibility term's levels against their exposure, or a smooth curve or surface.

    A surface is left blank away from the rows of the fit.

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
