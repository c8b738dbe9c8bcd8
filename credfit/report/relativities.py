"""Tabulate a tariff's relativities for the report, in the form that a committee expects.

Each factor's base is its level with the most exposure, and its levels are in natural order. With a
trend, the base rate is that of the latest period. A `Study` has the formulas in its ``recipe``, the
chosen model as its ``tariff``, and the rows of the latest period in ``test``.
"""

import re
from typing import Any

import pandas as pd

from credfit.report.by_peril import component_models, map_perils, split_tariff, stack_perils
from credfit.report.recipe import as_term
from credfit.report.study import Study
from credfit.report.trend import terms_with_column
from credfit.results.base_levels import choose_base_levels
from credfit.results.relativities import BASE_RATE


def _natural_key(level: Any) -> list[Any]:
    """Return a key by which the numbers within texts sort by value, so that P2 comes before P10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", level))]


def _base_period(study: Study) -> float | None:
    """Return the period of the report's base rate. It is None unless the tariff has a trend."""
    time = study.recipe.time
    if time is None or study.test[time].dtype.kind not in "iuf":
        return None
    has_plain_trend = set(terms_with_column(study.tariff, time)) == {as_term(time)}
    return float(study.test[time].max()) if has_plain_trend else None


def _in_natural_order(rows: pd.DataFrame) -> pd.DataFrame:
    """Sort one term's rows, unless their levels are in an order that the user has chosen."""
    levels = rows["level"].tolist()
    is_alphabetical = all(isinstance(level, str) for level in levels) and levels == sorted(levels)
    if not is_alphabetical:
        return rows
    return rows.iloc[pd.Series(map(_natural_key, levels), dtype=object).argsort()]


def tabulate_relativities(study: Study, tariff: Any) -> pd.DataFrame:
    """Return the table of ``relativities``, with the perils one below the other."""
    period = _base_period(study)

    def tabulate(_: str, one: Any) -> pd.DataFrame:
        base = choose_base_levels([part.fit for part in component_models(one)], "largest")
        if period is not None:
            base[str(study.recipe.time)] = period
        table = one.relativities(base=base)
        if period is not None:
            table.loc[table["term"] == BASE_RATE, "level"] = f"{study.recipe.time} {period:g}"
        terms = [_in_natural_order(rows) for _, rows in table.groupby("term", sort=False)]
        return pd.concat(terms, ignore_index=True)

    return stack_perils(map_perils(split_tariff(tariff), tabulate))
