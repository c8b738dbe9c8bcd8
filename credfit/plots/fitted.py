"""The public charts of one fitted model: its residuals, factors, relativities and predictions.

A fitted model is a `Results`, or a `Compound` of a frequency and a severity model. Its
``_pricer.parts`` are its one or two component models. Each function draws on the matplotlib Axes
``ax``, or on a new figure if that is None, and returns the Axes. ``unseen`` says what to do at a
level that the fit never saw, as in ``predict``. The report uses the histogram of the factors too.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from credfit.compound.compound import Compound
from credfit.dataframes.frames import as_table
from credfit.errors import DataError, check_choice, suggest_keywords
from credfit.formula.penalised import PenalisedTerm, SmoothTerm
from credfit.formula.smooth_syntax import name_of_spelling
from credfit.numerics.jet import Array
from credfit.plots.axes import GREY, escape_dollars, labelled_axes, short_number, use_plain_ticks
from credfit.plots.terms import draw_curves
from credfit.results.relativities import BASE_RATE, relativity_table
from credfit.results.results import Results
from credfit.validation.actuals import read_actuals

_MAX_QQ_POINTS = 2_000  # More would not be told apart, and would slow the drawing.
# The distribution function just below y is taken at y less these, the second of which serves y = 0.
_RELATIVE_STEP = 1e-9
_ABSOLUTE_STEP = 1e-300
_MIN_TAIL_PROBABILITY = 1e-15  # This keeps a residual finite, at about 8 at most.

_HISTOGRAM_EDGES = 50

_MAX_MULTIPLIERS = 60  # in a chart of all terms
_MAX_MULTIPLIERS_OF_ONE_TERM = 300
_MAX_PENALISED_LEVELS = 20  # A penalised term that needs more rows is left out of a chart of all.
_MAX_CURVE_POINTS = 6  # by which a spline is shown among other terms

_LOWEST_QUANTILE = 1e-3  # where the chart of a predictive distribution begins
_MAX_SEPARATE_BARS = 60  # From this many bars on, there are no gaps between them.


def _quantile_residuals(results: Results | Compound, data: Any, unseen: str, seed: Any) -> Array:
    """Return the sorted randomised quantile residuals (Dunn and Smyth 1996) of the priced rows.

    A residual is the normal quantile of a point drawn uniformly between F(y-) and F(y), where F is
    the row's predictive distribution function. The two differ only where y has positive
    probability. The quantile is computed from the smaller tail, which keeps its precision.
    """
    table = as_table(data)
    actuals = read_actuals(results, table)
    rows = ~np.isnan(actuals.y)
    counts = actuals.counts_keyword(rows)
    distribution = results.get_distribution(table[rows], unseen=unseen, **counts)
    y = actuals.y[rows]
    just_below = y - _RELATIVE_STEP * np.abs(y) - _ABSOLUTE_STEP
    uniform = np.random.default_rng(seed).random(len(y))
    lower_tail = uniform * distribution.cdf(y) + (1.0 - uniform) * distribution.cdf(just_below)
    upper_tail = uniform * distribution.sf(y) + (1.0 - uniform) * distribution.sf(just_below)
    smaller_tail = np.maximum(np.minimum(lower_tail, upper_tail), _MIN_TAIL_PROBABILITY)
    residuals = special.ndtri(smaller_tail) * np.sign(upper_tail - lower_tail)
    return np.sort(residuals[~np.isnan(residuals)])


@suggest_keywords
def qq(
    results: Results | Compound, data: Any, *, unseen: str = "raise", seed: Any = 0, ax: Any = None
) -> Any:
    """Plot the quantile residuals (Dunn and Smyth 1996) against the quantiles of the normal.

    If the model is true, the points lie near the diagonal.

    Parameters
    ----------
    results : Results or Compound
    data : table
        Periods that the model was not fitted on, with their outcomes.
    unseen : {"raise", "base", "nan", "latest"}
    seed : int
        For the residuals of counts and zero totals, which are randomised.
    ax : Axes, optional

    Returns
    -------
    Axes

    Raises
    ------
    DataError
        If no row has an outcome and a premium.

    References
    ----------
    - Dunn, P. K. and Smyth, G. K. (1996). Randomized quantile residuals. Journal of Computational
      and Graphical Statistics 5.

    Examples
    --------
    >>> import credfit as cf
    >>> train, test = cf.holdout_split(cf.datasets.simulate_portfolio(2000), time="year")
    >>> results = cf.MVNB.from_formula("claims ~ ncd", train, groups="policy").fit()
    >>> cf.plots.qq(results, test).get_title()
    'Quantile residuals'
    """
    residuals = _quantile_residuals(results, data, unseen, seed)
    if not len(residuals):
        raise DataError("No row has an outcome and a premium.")
    normal = special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    # Points are picked at even steps along the axis, which thins the centre and keeps the tails.
    shown = np.unique(normal.searchsorted(np.linspace(normal[0], normal[-1], _MAX_QQ_POINTS)))
    ax = labelled_axes(ax, "Quantile residuals", "Normal quantile", "Residual")
    ax.axline((0, 0), slope=1, color=GREY, linestyle=":")
    ax.plot(normal[shown], residuals[shown], ".")
    return ax


@suggest_keywords
def credibility_factors(
    results: Results | Compound, data: Any = None, *, unseen: str = "raise", ax: Any = None
) -> Any:
    """Draw a histogram of the factors by which experience multiplies the a priori premiums.

    For a linear model it shows the credibility weights ``z_own``.

    Parameters
    ----------
    results : Results or Compound
    data : table, optional
        The rows to price, as in ``predict_premium``.
    unseen : {"raise", "base", "nan", "latest"}
    ax : Axes, optional

    Returns
    -------
    Axes

    See Also
    --------
    credfit.Results.explain_premium : The factors as a table.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000)
    >>> results = cf.MVNB.from_formula("claims ~ ncd", data, groups="policy").fit()
    >>> cf.plots.credibility_factors(results, data).get_title()
    'Credibility factors'
    """
    return draw_factors(experience_factors(results, data, unseen), ax)


def experience_factors(results: Results | Compound, data: Any, unseen: Any) -> pd.DataFrame:
    """Return the priced rows' experience factors, with a column for each kind that the model has.

    A Compound has a frequency and a severity factor. A linear credibility model has instead
    "z_own", the weight from 0 to 1 of the risk's own experience.
    """
    table = results.explain_premium(data, unseen=unseen)
    factors = table.filter(["factor", "frequency_factor", "severity_factor", "z_own"])
    if factors.columns.empty:  # regime switching has no single factor
        if data is None:
            raise DataError("Pass the rows to price as data.")
        factors = (table["premium"] / results.predict(data, unseen=unseen)).to_frame("factor")
    return factors.dropna()


def draw_factors(factors: pd.DataFrame, ax: Any) -> Any:
    """Draw a histogram of each column of `experience_factors`. Positive factors get a log scale."""
    is_weight = "z_own" in factors
    label = "Weight of the risk's own experience" if is_weight else "Factor on the a priori premium"
    ax = labelled_axes(ax, "Credibility factors", label, "Rows")
    # The axis covers at least 0 to 1, or 0.9 to 1, so it has a width even if all values are equal.
    low = min(factors.min().min(), 0.0 if is_weight else 0.9)
    high = 1.01 * max(factors.max().max(), 1.0)
    is_log = not is_weight and low > 0
    spacing: Any = np.geomspace if is_log else np.linspace
    edges = spacing(low, high, _HISTOGRAM_EDGES)
    for name, values in factors.items():
        ax.hist(values, edges, alpha=0.65, label=str(name).removesuffix("_factor").capitalize())
    if is_log:
        ax.set(xscale="log", xlabel=f"{label} (log scale)")
        ax.axvline(1.0, color=GREY, linestyle=":")
    use_plain_ticks(ax.xaxis)
    if factors.shape[1] > 1:
        ax.legend(frameon=False)
    return ax


def _penalised_terms(results: Results | Compound) -> dict[str, PenalisedTerm]:
    """Return the credibility terms and the smooths of all the model's parts, by name."""
    formulas = [part.fit.schema.formula for part in results._pricer.parts]
    return {term.name: term for formula in formulas for term in formula.penalised}


def _is_curve_by_level(term: PenalisedTerm | None) -> bool:
    return isinstance(term, SmoothTerm) and not term.is_surface and term.by_factor is not None


def _without_large_terms(table: pd.DataFrame, terms: dict[str, PenalisedTerm]) -> pd.DataFrame:
    """Drop from a table of relativities the penalised terms that would take too many rows."""
    n_rows = table["term"].value_counts()
    large_terms = []
    for name, term in terms.items():
        if isinstance(term, SmoothTerm) and not term.is_surface:
            n_shown = term.n_curves * _MAX_CURVE_POINTS
        else:
            n_shown = n_rows[name]
        if n_shown > _MAX_PENALISED_LEVELS:
            large_terms.append(name)
    return table[~table["term"].isin(large_terms)]


def _locate_on_curves(table: pd.DataFrame, terms: dict[str, PenalisedTerm]) -> pd.DataFrame:
    """Add to a table of relativities each row's place on a spline or a smooth of one covariate.

    The column "x" has the covariate, and is NaN in all other rows. The column "curve" has the level
    of the factor in ``by=``, and is otherwise empty.
    """
    names_with_by = [name for name, term in terms.items() if _is_curve_by_level(term)]
    places = []
    for name, level, exposure in zip(table["term"], table["level"], table["exposure"], strict=True):
        if name in names_with_by:  # Its rows have labels such as "male:18".
            curve, _, x = level.rpartition(":")
            places.append((curve, float(x)))
        else:  # A spline is tabulated on a grid of numbers, which have no exposure of their own.
            is_grid_point = isinstance(level, float) and np.isnan(exposure)
            places.append(("", level if is_grid_point else np.nan))
    return table.join(pd.DataFrame(places, table.index, ["curve", "x"]))


def _draw_relativity_intervals(table: pd.DataFrame, ax: Any) -> Any:
    """Draw each relativity as a dot with its confidence interval, one beneath the other."""
    xlabel = "Multiplier, with 95% interval (log scale)"
    ax = labelled_axes(ax, "Relativities", xlabel, "", height=1.4 + 0.26 * len(table))
    position = np.arange(len(table))
    relativity = table["relativity"]
    ax.axvline(1.0, color=GREY, linestyle=":")
    error_bars = [relativity - table["lower"], table["upper"] - relativity]
    ax.errorbar(relativity, position, xerr=error_bars, fmt="o")
    labels = []
    for row in table.itertuples():
        level_text = f"{row.level:.4g}" if isinstance(row.level, float) else row.level
        if row.curve:
            level_text = f"{row.curve}:{row.x:.4g}"
        labels.append(escape_dollars(f"{row.term}: {level_text}"))
    ax.set_yticks(position, labels)
    ax.set(xscale="log", ylim=(len(table) - 0.5, -0.5))
    use_plain_ticks(ax.xaxis)
    return ax


@suggest_keywords
def relativities(results: Results | Compound, term: str | None = None, *, ax: Any = None) -> Any:
    """Draw the tariff's a priori multipliers with their 95% intervals.

    Parameters
    ----------
    results : Results or Compound
    term : str, optional
        One term of the formula. A spline alone is drawn as a curve. By default all terms are shown,
        except surfaces, credibility terms with over twenty levels, and smooths with over three
        curves, which `term` draws.
    ax : Axes, optional

    Returns
    -------
    Axes

    Raises
    ------
    DataError
        If there are too many multipliers for one chart.

    See Also
    --------
    credfit.Results.relativities : Gives these multipliers as a table.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000)
    >>> results = cf.MVNB.from_formula("claims ~ cover + sex", data, groups="policy").fit()
    >>> cf.plots.relativities(results, "cover").get_title()
    'Relativities'
    """
    table = relativity_table(results._pricer, 0.05, None)  # alpha = 0.05, at the default bases
    table = table[table["term"] != BASE_RATE]
    penalised_terms = _penalised_terms(results)
    if term is None:
        table = _without_large_terms(table, penalised_terms)
    else:
        if (name := name_of_spelling(str(term))) in penalised_terms:
            term = name
        check_choice("term", term, table["term"].unique())
        table = table[table["term"] == term]
    table = _locate_on_curves(table, penalised_terms)
    is_grid_point = table["x"].notna()
    if table["term"].nunique() == 1 and is_grid_point.all():
        name = table["term"].iloc[0]
        index = ["curve", "x"] if _is_curve_by_level(penalised_terms.get(name)) else ["x"]
        curves = table.set_index(index).rename_axis([None] * len(index))
        return draw_curves(curves, "Relativities", name, ax)

    by_curve = table.groupby(["term", "curve"])["term"]
    grid_step = by_curve.transform("size") // _MAX_CURVE_POINTS + 1
    table = table[~is_grid_point | (by_curve.cumcount() % grid_step == 0)]
    limit = _MAX_MULTIPLIERS if term is None else _MAX_MULTIPLIERS_OF_ONE_TERM
    if not 0 < len(table) <= limit:
        raise DataError(
            f"There are {len(table)} multipliers to show. Choose a term of the formula with term=, "
            "or use plots.term for a credibility term or a smooth."
        )
    return _draw_relativity_intervals(table, ax)


@suggest_keywords
def predictive(
    results: Results | Compound, row: Any, *, q: float = 0.99, unseen: str = "raise", ax: Any = None
) -> Any:
    """Draw one row's predictive distribution, and mark its mean and its value at risk.

    Counts are drawn as probabilities, and amounts as the probability of exceeding each.

    Parameters
    ----------
    results : Results or Compound
    row : Series, mapping or table of one row
    q : float
        The quantile to mark.
    unseen : {"raise", "base", "nan", "latest"}
    ax : Axes, optional

    Returns
    -------
    Axes

    Raises
    ------
    DataError
        Unless ``row`` is one row that can be priced.

    See Also
    --------
    credfit.Results.get_distribution : Gives the distribution that is drawn.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000)
    >>> results = cf.MVNB.from_formula("claims ~ ncd", data, groups="policy").fit()
    >>> cf.plots.predictive(results, data.iloc[0]).get_title()
    'Predictive distribution'
    """
    distribution = results.get_distribution(row, unseen=unseen)
    if len(distribution) != 1 or np.isnan(distribution.mean()[0]):
        raise DataError("predictive takes one row, which can be priced.")
    mean = distribution.mean()[0]
    # The chart ends beyond the marked quantile, where half as much probability is left.
    low, value_at_risk, high = distribution.ppf([_LOWEST_QUANTILE, q, 1.0 - (1.0 - q) / 2.0])
    if isinstance(results, Compound):
        xlabel = "Total claims"
    else:
        xlabel = escape_dollars(results.model.endog_names)
    outcome = results._pricer.parts[-1].fit.requirements.outcome
    is_count = outcome.is_discrete and outcome.quantity.is_total
    if is_count:
        ax = labelled_axes(ax, "Predictive distribution", xlabel, "Probability")
        counts = np.arange(low, max(high, 3.0) + 1.0)
        probabilities = distribution.cdf(counts) - distribution.cdf(counts - 1.0)
        ax.bar(counts, probabilities, width=0.8 if len(counts) < _MAX_SEPARATE_BARS else 1.0)
        ax.xaxis.get_major_locator().set_params(integer=True)
    else:
        ax = labelled_axes(ax, "Predictive distribution", xlabel, "Probability of more")
        amounts = np.linspace(min(low, mean), max(high, 1.5 * mean), num=300)
        label = None
        if isinstance(results, Compound) or outcome.has_atom:  # The amount can be exactly zero.
            label = f"No claim with probability {distribution.cdf(0.0)[0]:.1%}"
        ax.plot(amounts, distribution.sf(amounts), label=label)
        ax.set_ylim(bottom=0.0)
        use_plain_ticks(ax.xaxis)
    ax.axvline(mean, color="C1", linestyle="--", label=f"Mean: {short_number(mean)}")
    quantile_label = f"{100 * q:g}% quantile: {short_number(value_at_risk)}"
    ax.axvline(value_at_risk, color="C3", linestyle="--", label=quantile_label)
    ax.legend()
    return ax
