"""A study as one HTML page that needs no other file."""

import base64
import io
from collections.abc import Callable
from dataclasses import replace
from html import escape
from importlib import resources
from typing import Any

import pandas as pd

from credfit.errors import import_extra
from credfit.plots.fitted import draw_factors
from credfit.plots.holdout import draw_lift, draw_lorenz
from credfit.report import tables
from credfit.report.study import Section, Study
from credfit.report.tables import number
from credfit.version import VERSION

_SCORES = {
    "rmse": "RMSE",
    "mae": "MAE",
    "actual_to_expected": "Actual / expected",
    "deviance": "Deviance",
    "gini": "Gini",
}
_CRITERIA = ["Log-likelihood", "Parameters", "AIC", "BIC", "AIC above the lowest"]
_BETTER_SIGN = {"rmse": -1, "mae": -1, "deviance": -1, "gini": 1}
_HEADINGS = {
    "Frequency": "Claim frequency",
    "Severity": "Claim severity",
    "Total": "Total claim amount",
}


class _Markup(str):
    """HTML that is ours. Any other text is escaped."""


def _p(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>'


def _cell(value: Any, is_text: bool) -> str:
    if isinstance(value, _Markup):
        return value
    if not is_text:
        return escape(number(value))
    return escape(f"{value:.6g}" if isinstance(value, float) else str(value))


def _table(frame: pd.DataFrame, text_columns: int = 1, chosen: str | None = None) -> str:
    def row(tag: str, values: Any) -> str:
        cells = (
            f'<{tag} class="{"text" * (j < text_columns)}">{_cell(v, j < text_columns)}</{tag}>'
            for j, v in enumerate(values)
        )
        return f'<tr class="{"chosen" * (values[0] == chosen)}">{"".join(cells)}</tr>'

    head = row("th", [name[:1].upper() + name[1:] for name in frame.columns])
    body = "\n".join(row("td", values) for values in frame.itertuples(index=False))
    return f'<div class="scroll"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def _chart(draw: Callable[[Any], Any], description: str) -> str:
    figure = import_extra("matplotlib.figure", "plots").Figure((6.0, 4.0), layout="constrained")
    draw(figure.subplots())
    figure.savefig(image := io.BytesIO(), format="svg", metadata={"Date": None, "Creator": None})
    source = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{source}">'


def _verdict(scores: pd.Series, name: str) -> str:
    """Better or worse than the baseline, where the interval leaves out zero."""
    ends = [
        _BETTER_SIGN.get(name, 0) * scores.get(f"{name}_diff_{end}", 0.0)
        for end in ("lower", "upper")
    ]
    return "better" if min(ends) > 0 else "worse" if max(ends) < 0 else ""


def _interval(scores: pd.Series, name: str) -> str:
    ends = (scores[f"{name}_diff_{end}"] for end in ("lower", "upper"))
    text = " to ".join("+" * bool(end > 0) + number(end, 2) for end in ends)
    return f'<small class="{_verdict(scores, name)}">{text}</small>'


def _scores_table(section: Section) -> str:
    rows = []
    for model, scores in section.scores.iterrows():
        cells = [number(scores[name]) for name in _SCORES]
        if "rmse_diff" in scores and model != section.baseline:
            cells = [
                _Markup(cell + _interval(scores, name))
                for cell, name in zip(cells, _SCORES, strict=True)
            ]
        rows.append([model, *cells])
    table = pd.DataFrame(rows, columns=["Model", *_SCORES.values()], dtype=object)
    return _table(table, chosen=section.chosen)


def _finding(section: Section) -> str:
    chosen, baseline = section.scores.loc[section.chosen], section.scores.loc[section.baseline]
    text = f"{section.chosen} has the lowest AIC."
    if section.chosen != section.baseline:
        text += (
            f" Its held-out deviance is {number(chosen['deviance'])}, against "
            f"{number(baseline['deviance'])} for {section.baseline}"
        )
        verdict = _verdict(chosen, "deviance")
        judgement = (
            f": {verdict} by more than noise." if verdict else ": the difference could be noise."
        )
        text += judgement if "deviance_diff" in chosen else "."
    text += f" Actual was {chosen['actual_to_expected']:.0%} of expected."
    is_off = abs(chosen["actual_to_expected"] - 1.0) > 0.15
    caution = " <b>Its level needs review before any use.</b>" * bool(is_off)
    return f"<p><b>{_HEADINGS[section.title]}.</b> {escape(text)}{caution}</p>"


def _section(section: Section, bootstrap: int) -> list[str]:
    criteria = section.criteria.assign(
        behind=section.criteria["aic"] - section.criteria["aic"].min()
    )
    shown = criteria.map(lambda v: f"{v:,.1f}")
    criteria = shown.assign(k_params=section.criteria["k_params"]).reset_index()
    criteria.columns = ["Model", *_CRITERIA]
    premiums = {name: section.holdout.premiums[name] for name in (section.baseline, section.chosen)}
    pair = replace(section.holdout, premiums=premiums)
    method = f"On {len(pair.y):,} held-out rows. "
    method += f"The deviance is Tweedie's, with power {pair.quantity.power:g}."
    if bootstrap:
        method += (
            f" Under each score is the 95% interval of its difference from {section.baseline}, "
            f"from {bootstrap:,} resamples of the policyholders: green where better, red where "
            "worse."
        )
    charts = _chart(lambda ax: draw_lift(pair, 10, ax), "Lift") + _chart(
        lambda ax: draw_lorenz(pair, ax), "Lorenz curve"
    )
    return [
        f"<h2>{_HEADINGS[section.title]}</h2><h3>Fit</h3>",
        _table(criteria, chosen=section.chosen),
        "<h3>Held-out scores</h3>",
        _p(method, "aside"),
        _scores_table(section),
        f'<div class="charts">{charts}</div>',
    ]


def _tariff(study: Study) -> list[str]:
    name = study.sections[-1].chosen
    parts = [
        "<h2>Credibility factors</h2>",
        _p(f"The bonus and malus that {name} gives the held-out rows, before any cap.", "aside"),
        _chart(lambda ax: draw_factors(study.factors, ax), "Histogram of the credibility factors"),
        _table(tables.factor_quantiles(study).reset_index(names="")),
    ]
    if study.relativities is not None:
        note = f"The a priori tariff of {name}, with 95% intervals, before experience"
        note += " and dependence." if study.recipe.dependence else "."
        parts += ["<h2>Relativities</h2>", _p(note, "aside"), _table(study.relativities, 2)]
    return [*parts, "<h2>Estimates</h2>", _table(tables.estimates(study), 2)]


def as_html(study: Study) -> str:
    cautions = f"Listed at the end: warnings ({len(study.warnings)}) and "
    cautions += f"models left out ({len(study.failures)})."
    findings = [*map(_finding, study.sections)]
    findings.append(_p(cautions) * bool(study.warnings or study.failures))
    left_out = [text for text in study.warnings if text.startswith(("Left out", "Not scored"))]
    parts = [
        "<h1>Experience rating: validation report</h1>",
        _p(
            "{}. Fitted on {}, and scored on {}.".format(study.source, *study.counts.iloc[0]),
            "aside",
        ),
        f'<div class="findings">{"".join(findings)}</div>',
        _p(
            "Models are chosen by AIC, without the held-out periods. Read the scores together: on "
            "skewed losses, MAE alone rewards premiums that are too low.",
            "aside",
        ),
        "<h2>Data</h2>",
        _table(pd.DataFrame(tables.settings(study).items(), columns=["Setting", "Value"]), 2),
        _table(study.counts.reset_index(names="")),
        *map(_p, left_out or ["No row was left out."]),
        *(part for section in study.sections for part in _section(section, study.bootstrap)),
        *_tariff(study),
        "<h2>Models left out</h2>",
        _table(tables.failures_table(study), 2) if study.failures else _p("None."),
        "<h2>Warnings</h2>",
        _table(tables.warnings_table(study), 2) if study.warnings else _p("None."),
        _p(f"Made with credfit {VERSION}.", "aside"),
    ]
    style = resources.files("credfit.report").joinpath("page.css").read_text(encoding="utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Validation report: {escape(study.source)}</title><style>{style}</style></head>\n"
        "<body>\n" + "\n".join(parts) + "\n</body></html>\n"
    )
