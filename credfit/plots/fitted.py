"""Charts of one fitted model."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from credfit.compound.compound import Compound
from credfit.dataframes.frames import as_table
from credfit.errors import DataError, check_choice, suggest_keywords
from credfit.formula.penalised import Credibility
from credfit.numerics.jet import Array
from credfit.plots.axes import GREY, labelled_axes, literal, plain_numbers
from credfit.results.relativities import BASE_RATE, relativity_table
from credfit.results.results import Results
from credfit.validation.holdout import at_observed_counts, target_of

_MOST_LEVELS = 60
_MOST_SHRUNK = 20
_MOST_POINTS = 2_000


def _quantile_residuals(results: Results | Compound, data: Any, unseen: str, seed: Any) -> Array:
    table = as_table(data)
    target = target_of(results, table)
    rows = ~np.isnan(target.y)
    law = results.get_distribution(table[rows], unseen=unseen, **at_observed_counts(target, rows))
    y, share = target.y[rows], np.random.default_rng(seed).random(rows.sum())
    before = y - 1e-9 * np.abs(y) - 1e-300  # at an atom, the residual is drawn within its jump
    below = share * law.cdf(y) + (1.0 - share) * law.cdf(before)
    above = share * law.sf(y) + (1.0 - share) * law.sf(before)
    residuals = special.ndtri(np.maximum(np.minimum(below, above), 1e-15)) * np.sign(above - below)
    return np.sort(residuals[~np.isnan(residuals)])


@suggest_keywords
def qq(
    results: Results | Compound, data: Any, *, unseen: str = "raise", seed: Any = 0, ax: Any = None
) -> Any:
    """Quantile residuals (Dunn and Smyth 1996) against the normal. A true model gives the diagonal.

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
    shown = np.unique(normal.searchsorted(np.linspace(normal[0], normal[-1], _MOST_POINTS)))
    ax = labelled_axes(ax, "Quantile residuals", "Normal quantile", "Residual")
    ax.axline((0, 0), slope=1, color=GREY, linestyle=":")
    ax.plot(normal[shown], residuals[shown], ".")
    return ax


@suggest_keywords
def credibility_factors(
    results: Results | Compound, data: Any = None, *, unseen: str = "raise", ax: Any = None
) -> Any:
    """How far experience moves the premiums: a histogram of the factors.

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
    table = results.explain_premium(data, unseen=unseen)
    factors = table.filter(["factor", "frequency_factor", "severity_factor", "z_own"])
    if factors.columns.empty:  # regime switching has no single factor
        if data is None:
            raise DataError("Pass the rows to price as data.")
        factors = (table["premium"] / results.predict(data, unseen=unseen)).to_frame("factor")
    return factors.dropna()


def draw_factors(factors: pd.DataFrame, ax: Any) -> Any:
    is_weight = "z_own" in factors
    label = "Weight of the risk's own experience" if is_weight else "Factor on the a priori premium"
    ax = labelled_axes(ax, "Credibility factors", label, "Rows")
    low, high = min(factors.min().min(), 0.0 if is_weight else 0.9), max(factors.max().max(), 1.0)
    is_log = not is_weight and low > 0
    edges = (np.geomspace if is_log else np.linspace)(low, high * 1.01, 50)
    for name, values in factors.items():
        ax.hist(values, edges, alpha=0.65, label=str(name).removesuffix("_factor").capitalize())
    if is_log:
        ax.set(xscale="log", xlabel=f"{label} (log scale)")
        ax.axvline(1.0, color=GREY, linestyle=":")
    plain_numbers(ax.xaxis)
    if factors.shape[1] > 1:
        ax.legend(frameon=False)
    return ax


@suggest_keywords
def relativities(results: Results | Compound, term: str | None = None, *, ax: Any = None) -> Any:
    """The tariff's multipliers with their 95% intervals.

    Parameters
    ----------
    results : Results or Compound
    term : str, optional
        One term of the formula. A spline alone is drawn as a curve. By default all are shown, but
        for surfaces and credibility terms of over twenty levels, which `term` draws.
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
    credfit.Results.relativities : The same as a table.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000)
    >>> results = cf.MVNB.from_formula("claims ~ cover + sex", data, groups="policy").fit()
    >>> cf.plots.relativities(results, "cover").get_title()
    'Relativities'
    """
    table = relativity_table(results._pricer, 0.05, None)  # the chart has no base rate
    table = table[table["term"] != BASE_RATE]
    if term is not None:
        check_choice("term", term, table["term"].unique())
        table = table[table["term"] == term]
    else:
        sizes = table["term"].value_counts()
        own = [t for part in results._pricer.parts for t in part.fit.schema.formula.penalised]
        large = [t.name for t in own if len(t.factors) > 1 or isinstance(t, Credibility)]
        table = table[~table["term"].isin([name for name in large if sizes[name] > _MOST_SHRUNK])]
    is_grid = table["exposure"].isna() & table["level"].map(lambda level: isinstance(level, float))
    if table["term"].nunique() == 1 and is_grid.all():
        x = table["level"].astype(float)
        ax = labelled_axes(
            ax, "Relativities", literal(table["term"].iloc[0]), "Multiplier, with 95% interval"
        )
        ax.fill_between(x, table["lower"], table["upper"], alpha=0.25)
        ax.plot(x, table["relativity"])
        return ax
    step = table.groupby("term")["term"].transform("size") // 6 + 1
    table = table[~is_grid.astype(bool) | (table.groupby("term").cumcount() % step == 0)]
    if not 0 < len(table) <= _MOST_LEVELS * (1 if term is None else 5):
        raise DataError(
            f"There are {len(table)} multipliers to show. Choose a term of the formula with term=, "
            "or use plots.term for a credibility term or a surface."
        )
    ax = labelled_axes(
        ax, "Relativities", "Multiplier, with 95% interval (log scale)", "", 1.4 + 0.26 * len(table)
    )
    place, value = np.arange(len(table)), table["relativity"]
    ax.axvline(1.0, color=GREY, linestyle=":")
    ax.errorbar(value, place, xerr=[value - table["lower"], table["upper"] - value], fmt="o")
    levels = [f"{v:.4g}" if isinstance(v, float) else v for v in table["level"]]
    ax.set_yticks(place, [literal(f"{t}: {v}") for t, v in zip(table["term"], levels, strict=True)])
    ax.set(xscale="log", ylim=(len(table) - 0.5, -0.5))
    plain_numbers(ax.xaxis)
    return ax


@suggest_keywords
def predictive(
    results: Results | Compound, row: Any, *, q: float = 0.99, unseen: str = "raise", ax: Any = None
) -> Any:
    """One row's predictive distribution, with its premium and its value at risk.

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
    credfit.Results.get_distribution : The law that is drawn.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000)
    >>> results = cf.MVNB.from_formula("claims ~ ncd", data, groups="policy").fit()
    >>> cf.plots.predictive(results, data.iloc[0]).get_title()
    'Predictive distribution'
    """
    law = results.get_distribution(row, unseen=unseen)
    if len(law) != 1 or np.isnan(law.mean()[0]):
        raise DataError("predictive takes one row, which can be priced.")
    mean, (low, risk, high) = law.mean()[0], law.ppf([1e-3, q, 1.0 - (1.0 - q) / 2.0])
    name = "Total claims" if isinstance(results, Compound) else literal(results.model.endog_names)
    outcome = results._pricer.parts[-1].fit.requirements.outcome
    if outcome.is_discrete and outcome.quantity.is_total:
        ax = labelled_axes(ax, "Predictive distribution", name, "Probability")
        counts = np.arange(low, max(high, 3.0) + 1.0)
        ax.bar(
            counts, law.cdf(counts) - law.cdf(counts - 1.0), width=0.8 if len(counts) < 60 else 1.0
        )
        ax.xaxis.get_major_locator().set_params(integer=True)
    else:
        ax = labelled_axes(ax, "Predictive distribution", name, "Probability of more")
        x = np.linspace(min(low, mean), max(high, 1.5 * mean), 300)
        has_atom = isinstance(results, Compound) or outcome.has_atom
        label = f"No claim with probability {law.cdf(0.0)[0]:.1%}" if has_atom else None
        ax.plot(x, law.sf(x), label=label)
        ax.set_ylim(bottom=0.0)
        plain_numbers(ax.xaxis)
    for value, text, colour in ((mean, "Mean", "C1"), (risk, f"{100 * q:g}% quantile", "C3")):
        shown = f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
        ax.axvline(value, color=colour, linestyle="--", label=f"{text}: {shown}")
    ax.legend()
    return ax
