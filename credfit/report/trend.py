"""Describe how claim frequency and severity have moved over all periods, for the report.

The validation study holds out the last period. The exhibits here look ahead instead of testing a
model, so they use every row. They rest on the two GLMs of the user's formulas: a Poisson GLM of the
claim counts and, if there is a severity formula, a gamma GLM of the average claim. A *trend* is the
coefficient of the period in such a GLM. It is the change from one period to the next at a constant
mix of business.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from credfit.compound.compound import Compound
from credfit.dataframes.frames import column
from credfit.dataframes.periods import read_periods
from credfit.numerics.jet import Array
from credfit.report.by_peril import component_models
from credfit.report.recipe import ModelOptions, as_term
from credfit.validation.actuals import read_actuals

_PERIOD_NUMBER = "period number"  # the column that stands for the period in an added trend
_UNEVEN_STEPS = 0.02  # Months written as 2024.083 and 2024.167 differ by less, relatively.


@dataclass(frozen=True)
class History:
    """The claims of all periods.

    Attributes
    ----------
    by_period
        Each period's exposure, claims and frequency, and with amounts its average claim.
    trends
        The ``change`` from one period to the next, as a proportion, with its 95% limits ``lower``
        and ``upper``. The rows are "frequency" and perhaps "severity". A row is missing if the
        formula has the period in any way but as a plain term.
    in_formula
        The rows of ``trends`` whose formula has the trend already.
    """

    by_period: pd.DataFrame
    trends: pd.DataFrame
    in_formula: tuple[str, ...]


def fit_glms(recipe: ModelOptions, table: pd.DataFrame) -> dict[str, Any]:
    """Fit the GLM of the "frequency", and that of the "severity" if the recipe has its formula."""
    recipe = replace(recipe, dependence=False)
    glms = {"frequency": recipe.fit_frequency("PoissonGLM", table)}
    if recipe.severity is not None:
        glms["severity"] = recipe.fit_severity("GammaGLM", table, glms["frequency"])
    return glms


def terms_with_column(results: Any, column: str | None) -> list[str]:
    """Return the names of the terms of a model's formulas that read this column.

    Smooths and credibility terms are not listed by name. One entry stands for them, and only if no
    ordinary term of their formula reads the column.
    """
    names = []
    for part in component_models(results):
        formula = part.fit.schema.formula
        if column in formula.columns:
            ordinary = [
                term.name
                for term in formula.terms
                if any(column in formula.factors[i].expression.columns for i in term.factors)
            ]
            names += ordinary or ["a smooth or a credibility term"]
    return names


def number_periods(table: pd.DataFrame, time: str | None) -> tuple[pd.Series, dict[float, Any]]:
    """Number the rows' periods in the order of time, and return the label of each number too.

    The number is NaN where the period is missing. Without ``time``, all rows are one period.
    """
    if time is None:
        return pd.Series(0.0, table.index), {0.0: "all"}
    _, ordinals, is_missing = read_periods(table[time], time)
    numbers = pd.Series(np.where(is_missing, np.nan, ordinals), table.index, name="period")
    is_first = ~numbers.duplicated() & ~is_missing
    return numbers, dict(zip(numbers[is_first], table.loc[is_first, time], strict=True))


def step_per_period(table: pd.DataFrame, time: str) -> float | None:
    """Return by how much the time column rises each period, or None if that is not constant.

    It is 1 for years. It is None for dates, and for codes such as 202412 and 202501.
    """
    if column(table, time).dtype.kind not in "iuf":
        return None
    _, labels = number_periods(table, time)
    numbers = sorted(labels)
    steps = np.diff([float(labels[number]) for number in numbers]) / np.diff(numbers)
    if not len(steps):
        return 1.0
    return float(steps.mean()) if np.allclose(steps, steps[0], rtol=_UNEVEN_STEPS) else None


def _by_period(glms: dict[str, Any], table: pd.DataFrame, time: str) -> pd.DataFrame:
    counts = read_actuals(glms["frequency"], table)
    rows = pd.DataFrame({"exposure": counts.volume, "claims": counts.y}, table.index).dropna()
    periods, labels = number_periods(table, time)
    by_period = rows.groupby(periods).sum()
    by_period["frequency"] = by_period["claims"] / by_period["exposure"]
    if "severity" in glms:
        totals = read_actuals(Compound(*glms.values()), table).y
        rows["total"] = pd.Series(totals, table.index)
        with_amount = rows.dropna().groupby(periods).sum()
        by_period["severity"] = with_amount["total"] / with_amount["claims"]
    return by_period.rename(index=labels)


def _slope(glm: Any, term: str) -> Array:
    """Return the coefficient of a numeric term, followed by its 95% limits."""
    return np.array([glm.params[term], *glm.conf_int().loc[term]])


def describe_history(recipe: ModelOptions, table: pd.DataFrame, glms: dict[str, Any]) -> History:
    """Tabulate the claims by period, and estimate the trends. ``glms`` is from `fit_glms`."""
    time = str(recipe.time)
    step = step_per_period(table, time)
    period_terms = {name: terms_with_column(glm, time) for name, glm in glms.items()}
    in_formula = tuple(name for name, terms in period_terms.items() if terms == [as_term(time)])
    slopes = {name: step * _slope(glms[name], as_term(time)) for name in in_formula if step}

    lacking = [name for name, terms in period_terms.items() if not terms]
    if lacking:
        term = as_term(_PERIOD_NUMBER)
        formulas: dict[str, Any] = {name: f"{getattr(recipe, name)} + {term}" for name in lacking}
        numbers, _ = number_periods(table, time)
        numbered = table.assign(**{_PERIOD_NUMBER: numbers - numbers.max()})
        with_trend = fit_glms(replace(recipe, **formulas), numbered)
        slopes |= {name: _slope(with_trend[name], term) for name in lacking}

    changes = {name: np.expm1(slopes[name]) for name in glms if name in slopes}
    trends = pd.DataFrame.from_dict(changes, orient="index", columns=["change", "lower", "upper"])
    return History(_by_period(glms, table, time), trends.dropna(), in_formula)
