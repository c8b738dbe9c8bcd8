"""Charts of credibility terms and smooths."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from credfit.errors import DataError, import_extra, suggest_keywords
from credfit.experience_rating.fit import Fit
from credfit.formula.penalised import MAP_POINTS, Credibility, Smooth
from credfit.plots.axes import GREY, labelled_axes, literal, plain_numbers
from credfit.results.results import Results
from credfit.results.terms import find_term, penalised, term_effects

_MOST_NAMED = 5


def _levels(table: pd.DataFrame, title: str, ax: Any) -> Any:
    table = table[table["exposure"] > 0]
    ax = labelled_axes(ax, title, "Exposure (log scale)", "Multiplier (log scale)")
    ax.axhline(1.0, color=GREY, linestyle=":")
    dots = ax.scatter(table["exposure"], table["relativity"], 14, table["z"], vmin=0.0, vmax=1.0)
    ax.figure.colorbar(dots, ax=ax, label="Credibility z")
    for level in table["effect"].abs().loc[lambda size: size > 0].nlargest(_MOST_NAMED).index:
        name = ":".join(map(str, level)) if table.index.nlevels > 1 else level
        place = table.at[level, "exposure"], table.at[level, "relativity"]
        ax.annotate(literal(name), place, (4, 3), textcoords="offset points", fontsize="small")
    ax.set(xscale="log", yscale="log")
    plain_numbers(ax.xaxis)
    plain_numbers(ax.yaxis)
    return ax


def _curve(table: pd.DataFrame, title: str, ax: Any) -> Any:
    ax = labelled_axes(ax, title, literal(table.index.name), "Multiplier, with 95% interval")
    half = special.ndtri(0.975) * table["sd"].clip(upper=5.0)  # beyond any useful axis
    ax.axhline(1.0, color=GREY, linestyle=":")
    ax.fill_between(
        table.index, np.exp(table["effect"] - half), np.exp(table["effect"] + half), alpha=0.25
    )
    ax.plot(table.index, table["relativity"])
    return ax


def _surface(table: pd.DataFrame, smooth: Smooth, title: str, ax: Any) -> Any:
    from scipy import ndimage

    across, up = map(literal, table.index.names)
    ax = labelled_axes(ax, title, across, up, height=5.0)
    shape, colors = (MAP_POINTS, MAP_POINTS), import_extra("matplotlib.colors", "plots")
    has_rows = np.isin(np.arange(len(table)), smooth.occupied).reshape(shape)
    is_near = ndimage.binary_dilation(has_rows, np.ones((3, 3)))
    relativity = np.ma.masked_where(~is_near, table["relativity"].to_numpy().reshape(shape))
    reach = np.exp(np.abs(table["effect"][has_rows.ravel()]).to_numpy().max(initial=0.01))
    x, y = (table.index.unique(level) for level in range(2))
    scale = colors.LogNorm(1.0 / reach, reach)
    cells = ax.pcolormesh(x, y, relativity.T, cmap="RdBu_r", norm=scale, rasterized=True)
    plain_numbers(ax.figure.colorbar(cells, ax=ax, label="Multiplier").ax.yaxis)
    return ax


def draw_term(fit: Fit, name: str, ax: Any) -> Any:
    (own, _), table, title = penalised(fit)[name], term_effects(fit, name), literal(name)
    if isinstance(own, Credibility):
        return _levels(table, f"({title})", ax)
    return _curve(table, title, ax) if len(own.factors) == 1 else _surface(table, own, title, ax)


@suggest_keywords
def term(results: Results, term: str, *, ax: Any = None) -> Any:
    """A credibility term's levels against their exposure, a curve with its band, or a surface.

    A surface is left blank away from the rows of the fit.

    Parameters
    ----------
    results : Results
    term : str
        As in ``term_effects``.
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
    credfit.Results.term_effects : The same as a table.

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
