"""A study's tables, which the text, the page and the workbook all show."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from credfit.compound.compound import Compound
from credfit.files.writing import PathLike, write_workbook
from credfit.plots.review import band_label, class_label
from credfit.report.answer import answer
from credfit.report.review import Review
from credfit.report.study import Study
from credfit.validation.scores import SCORES


def number(value: Any, digits: int = 4) -> str:
    """Thousands separators on large numbers, and significant digits on small ones."""
    if isinstance(value, str) or pd.isna(value):
        return value if isinstance(value, str) else ""
    if isinstance(value, int | np.integer) or 10 ** (digits - 1) <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:#.{digits}g}" if value else "0"


def factor_quantiles(review: Review) -> pd.DataFrame:
    levels = {"Lowest": 0, "5%": 0.05, "25%": 0.25, "Median": 0.5}
    levels |= {"75%": 0.75, "95%": 0.95, "Highest": 1}
    table = review.factors.quantile(list(levels.values())).set_axis(list(levels)).T
    return table.rename(index=lambda name: name.replace("_", " ").capitalize())


def by_rating_factor(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """One table for all rating factors, with each class written out."""
    parts = [
        table.rename_axis([*table.index.names[:-1], "class"]).reset_index().assign(factor=name)
        for name, table in tables.items()
    ]
    stacked = pd.concat(
        [part.assign(**{"class": [*map(class_label, part["class"])]}) for part in parts]
    )
    return stacked.set_index(["factor", "class"]).reset_index()


def change_bands(bands: pd.DataFrame) -> pd.DataFrame:
    return bands.set_axis([*map(band_label, bands.index)]).reset_index(names="band")


def with_percentages(changes: pd.DataFrame) -> pd.DataFrame:
    shown = ["" if np.isnan(change) else f"{change:+,.1%}" for change in changes["change"]]
    return changes.assign(change=shown)


def largest_rises(review: Review) -> pd.DataFrame:
    renewals = review.renewals[review.renewals["old"] > 0]
    return renewals.assign(change=renewals["new"] / renewals["old"] - 1.0).nlargest(10, "change")


def estimates(study: Study) -> pd.DataFrame:
    tariff = study.tariff
    fits = [tariff.frequency, tariff.severity] if isinstance(tariff, Compound) else [tariff]
    tables = {
        type(f.model).__name__: pd.concat([f.params, f.bse, f.conf_int()], axis=1) for f in fits
    }
    table = pd.concat(tables, names=["model", "parameter"])
    return table.set_axis(["estimate", "std err", "lower", "upper"], axis=1).reset_index()


def warnings_table(study: Study) -> pd.DataFrame:
    rows = [(text, ", ".join(steps)) for text, steps in study.warnings.items()]
    return pd.DataFrame(rows, columns=["warning", "raised by"])


def failures_table(study: Study) -> pd.DataFrame:
    return pd.DataFrame(study.log.failures.items(), columns=["model", "reason"])


def settings(study: Study) -> dict[str, str]:
    recipe = study.recipe
    shown = {
        "Data": study.source,
        "Policyholder": recipe.groups,
        "Period": recipe.time,
        "Exposure": recipe.exposure or "one for each row",
        "Frequency": recipe.frequency,
        "Severity": recipe.severity
        and recipe.severity + ", with dependence on the count" * recipe.dependence,
    }
    return {name: value for name, value in shown.items() if value}


def _scores_text(scores: pd.DataFrame) -> str:
    return scores[["nobs", *SCORES]].to_string(float_format="{:.7g}".format, index_names=False)


def as_text(study: Study, review: Review) -> str:
    lines = (f"- {heading}: {text}" for heading, text in answer(study, review))
    wrapper = textwrap.TextWrapper(100, subsequent_indent="  ", break_on_hyphens=False)
    blocks = ["\n".join(map(wrapper.fill, lines))]
    blocks.append(f"The tariff {study.sections[-1].chosen}\n{_scores_text(review.scores)}")
    blocks += [] if study.claims is None else [str(study.claims)]
    blocks.append(study.counts.map(number).to_string())
    for section in study.sections:
        criteria = section.criteria.to_string(float_format="{:.2f}".format, index_names=False)
        scores = _scores_text(section.scores)
        blocks += [f"{section.title}: fit\n{criteria}", f"{section.title}: held out\n{scores}"]
    blocks += [f"{name} is left out: {reason}" for name, reason in study.log.failures.items()]
    return "\n\n".join(blocks)


def write_xlsx(study: Study, review: Review, path: PathLike) -> None:
    sheets = {
        "Answer": pd.DataFrame(answer(study, review), columns=["question", "answer"]),
        "Settings": pd.DataFrame(settings(study).items(), columns=["setting", "value"]),
        "Data": study.counts.reset_index(names="count"),
    }
    if study.claims is not None:
        sheets["Claims reconciled"] = study.claims.table.reset_index(names="claims file")
        sheets["Claims left out"] = study.claims.left_out
    for section in study.sections:
        sheets[f"{section.title} fit"] = section.criteria.reset_index()
        sheets[f"{section.title} held out"] = section.scores.reset_index()
    sheets["Tariff held out"] = review.scores.reset_index()
    sheets["Calibration"] = review.tariff.calibration.to_frame("value").reset_index(names="name")
    sheets["Rate change"], sheets["Largest rises"] = (
        change_bands(review.bands),
        largest_rises(review),
    )
    if review.balances:
        sheets["Actual against expected"] = by_rating_factor(review.balances)
        sheets["Rate change by factor"] = by_rating_factor(review.changes)
    sheets["Credibility factors"] = factor_quantiles(review).reset_index(names="factor")
    if review.relativities is not None:
        sheets["Relativities"] = review.relativities
    sheets["Estimates"], sheets["Left out"] = estimates(study), failures_table(study)
    sheets["Warnings"] = warnings_table(study)
    write_workbook(path, sheets)
