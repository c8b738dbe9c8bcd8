"""The tables and the number formats that the report's text, page and workbook have in common.

A `Study` has fitted every model and chosen the *tariff*, which is one fitted model or a `Compound`
of a frequency and a severity model. A `Review` has priced the renewals with that tariff. A table of
*changes* comes from `credfit.pricing.rate_change`, and has the columns "policies", "old", "new" and
"change", the last as a proportion of the old premium.
"""

from typing import Any

import numpy as np
import pandas as pd

from credfit.compound.compound import Compound
from credfit.plots.review import band_label, class_label
from credfit.report.by_peril import ALL_CLAIMS, split_tariff, with_peril
from credfit.report.indication import Indication
from credfit.report.review import Review
from credfit.report.study import Study

_MAX_WRITTEN_IN_FULL = 1e15  # Beyond this a float's last digits mean nothing.
_N_LARGEST_RISES = 10
_QUANTILES = {
    "Lowest": 0,
    "5%": 0.05,
    "25%": 0.25,
    "Median": 0.5,
    "75%": 0.75,
    "95%": 0.95,
    "Highest": 1,
}


def format_number(value: Any, digits: int = 4) -> str:
    """Write an integer or a large number as "12,345", and others to ``digits`` significant digits.

    Text is returned unchanged, and a missing value becomes "".
    """
    if isinstance(value, str):
        return value
    if pd.isna(value):
        return ""
    if (
        isinstance(value, int | np.integer)
        or 10 ** (digits - 1) <= abs(value) < _MAX_WRITTEN_IN_FULL
    ):
        return f"{value:,.0f}"
    return f"{value:#.{digits}g}" if value else "0"


def factor_quantiles(review: Review) -> pd.DataFrame:
    """Return the quantiles of the renewals' experience factors, with a row for each kind."""
    quantiles = review.experience_factors.quantile(list(_QUANTILES.values()))
    table = quantiles.set_axis(list(_QUANTILES)).T
    return table.rename(index=lambda name: name.replace("_", " ").capitalize())


def stack_rating_factors(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Stack the tables of several rating factors, under the leading columns "factor" and "class".

    The last level of each table's index holds the factor's classes, which are written out as text.
    """
    parts = []
    for factor, table in tables.items():
        part = table.rename_axis([*table.index.names[:-1], "class"]).reset_index()
        part["class"] = [class_label(label) for label in part["class"]]
        parts.append(part.assign(factor=factor))
    return pd.concat(parts).set_index(["factor", "class"]).reset_index()


def with_band_labels(changes: pd.DataFrame) -> pd.DataFrame:
    """Move the index of a table of changes into a column "band", as text such as "+5% to +10%"."""
    return changes.set_axis([band_label(band) for band in changes.index]).reset_index(names="band")


def with_percentages(changes: pd.DataFrame) -> pd.DataFrame:
    """Return the table with its column "change" as text, such as "+12.5%"."""
    shown = ["" if np.isnan(change) else f"{change:+,.1%}" for change in changes["change"]]
    return changes.assign(change=shown)


def largest_rises(review: Review) -> pd.DataFrame:
    """Return the renewals whose premium rises by the largest proportion."""
    renewals = review.renewals[review.renewals["old"] > 0]
    change = renewals["new"] / renewals["old"] - 1.0
    return renewals.assign(change=change).nlargest(_N_LARGEST_RISES, "change")


def indication_table(indication: Indication) -> pd.DataFrame:
    """Return the build-up of the needed premium, followed by today's and by their ratio."""
    closing = {
        "Premium needed": (np.nan, indication.needed),
        "Today's premium": (np.nan, indication.current),
        "Needed over today's": (1.0 + indication.change, np.nan),
    }
    closing_lines = pd.DataFrame.from_dict(closing, orient="index", columns=["factor", "amount"])
    return pd.concat([indication.lines, closing_lines]).reset_index(names="line")


def estimates_table(study: Study) -> pd.DataFrame:
    """Return the tariff's parameters, with their standard errors and 95% confidence limits."""
    tables = {}
    for peril, tariff in split_tariff(study.tariff).items():
        fits = [tariff.frequency, tariff.severity] if isinstance(tariff, Compound) else [tariff]
        for fit in fits:
            name = with_peril(peril, type(fit.model).__name__)
            tables[name] = pd.concat([fit.params, fit.bse, fit.conf_int()], axis=1)
    table = pd.concat(tables, names=["model", "parameter"])
    return table.set_axis(["estimate", "std err", "lower", "upper"], axis=1).reset_index()


def warnings_table(study: Study) -> pd.DataFrame:
    """Return each distinct warning, with the models or stages of the study that gave it."""
    rows = [(text, ", ".join(steps)) for text, steps in study.warnings.items()]
    return pd.DataFrame(rows, columns=["warning", "raised by"])


def failures_table(study: Study) -> pd.DataFrame:
    """Return each model or stage of the study that failed, with its error message."""
    return pd.DataFrame(study.log.failures.items(), columns=["model", "reason"])


def settings(study: Study) -> dict[str, str]:
    """Return the data's name, the columns and the formulas, by heading. Unset ones are left out."""
    recipe = study.recipe
    severity = recipe.severity
    if severity and recipe.dependence:
        severity += ", with dependence on the count"
    values = {
        "Data": study.source,
        "Policyholder": recipe.groups,
        "Period": recipe.time,
        "Exposure": recipe.exposure or "one for each row",
        "Frequency": recipe.frequency,
        "Severity": severity,
        "Perils": None if ALL_CLAIMS in study.recipes else ", ".join(study.recipes),
    }
    return {heading: value for heading, value in values.items() if value}
