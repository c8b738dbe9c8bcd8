"""A study's tables, which the text, the page and the workbook all show."""

from typing import Any

import numpy as np
import pandas as pd

from credfit.compound.compound import Compound
from credfit.files.writing import PathLike, write_workbook
from credfit.report.study import Study
from credfit.validation.scores import SCORES


def number(value: Any, digits: int = 4) -> str:
    """Thousands separators on large numbers, and significant digits on small ones."""
    if isinstance(value, str) or pd.isna(value):
        return value if isinstance(value, str) else ""
    if isinstance(value, int | np.integer) or 10 ** (digits - 1) <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:#.{digits}g}" if value else "0"


def factor_quantiles(study: Study) -> pd.DataFrame:
    levels = {"Lowest": 0, "5%": 0.05, "25%": 0.25, "Median": 0.5}
    levels |= {"75%": 0.75, "95%": 0.95, "Highest": 1}
    table = study.factors.quantile(list(levels.values())).set_axis(list(levels)).T
    return table.rename(index=lambda name: name.replace("_", " ").capitalize())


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
    return pd.DataFrame(study.failures.items(), columns=["model", "reason"])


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


def as_text(study: Study) -> str:
    blocks = [study.counts.map(number).to_string()]
    for section in study.sections:
        criteria = section.criteria.to_string(float_format="{:.2f}".format, index_names=False)
        scores = section.scores[["nobs", *SCORES]].to_string(
            float_format="{:.7g}".format, index_names=False
        )
        blocks += [f"{section.title}: fit\n{criteria}", f"{section.title}: held out\n{scores}"]
    blocks += [f"{name} is left out: {reason}" for name, reason in study.failures.items()]
    return "\n\n".join(blocks)


def write_xlsx(study: Study, path: PathLike) -> None:
    sheets = {
        "Settings": pd.DataFrame(settings(study).items(), columns=["setting", "value"]),
        "Data": study.counts.reset_index(names="count"),
    }
    for section in study.sections:
        sheets[f"{section.title} fit"] = section.criteria.reset_index()
        sheets[f"{section.title} held out"] = section.scores.reset_index()
    sheets["Credibility factors"] = factor_quantiles(study).reset_index(names="factor")
    if study.relativities is not None:
        sheets["Relativities"] = study.relativities
    sheets["Estimates"], sheets["Left out"] = estimates(study), failures_table(study)
    sheets["Warnings"] = warnings_table(study)
    write_workbook(path, sheets)
