"""A study as one HTML page that needs no other file."""

from dataclasses import replace
from functools import partial
from html import escape
from importlib import resources

import numpy as np
import pandas as pd

from credfit.experience_rating.fit import Fit
from credfit.plots.fitted import draw_factors
from credfit.plots.holdout import draw_lift, draw_lorenz
from credfit.plots.review import class_label, draw_balance, draw_changes
from credfit.plots.terms import draw_term
from credfit.report import tables
from credfit.report.answer import answer, verdict
from credfit.report.log import ON_ROWS
from credfit.report.markup import Markup, chart, paragraph, table
from credfit.report.review import CURRENT, GLM, Review
from credfit.report.study import Section, Study
from credfit.report.tables import number, with_percentages
from credfit.results.terms import penalised, terms_table
from credfit.validation.holdout import Holdout
from credfit.version import VERSION

_SCORES = {
    "rmse": "RMSE",
    "mae": "MAE",
    "actual_to_expected": "Actual / expected",
    "deviance": "Deviance",
    "gini": "Gini",
}
_CRITERIA = ["Log-likelihood", "Parameters", "AIC", "BIC", "AIC above the lowest"]
_HEADINGS = {
    "Frequency": "Claim frequency",
    "Severity": "Claim severity",
    "Total": "Total claim amount",
}
_aside = partial(paragraph, style="aside")


def _interval(scores: pd.Series, name: str) -> str:
    ends = [scores[f"{name}_diff_{end}"] for end in ("lower", "upper")]
    text = " to ".join("+" * bool(end > 0) + number(end, 2) for end in ends)
    return "" if np.isnan(ends).any() else f'<small class="{verdict(scores, name)}">{text}</small>'


def _held_out(held: Holdout, scores: pd.DataFrame, chosen: str, bootstrap: int) -> list[str]:
    baseline, rows = scores.index[0], []
    for model, own in scores.iterrows():
        has_interval = bool(bootstrap) and model != baseline
        cells = (number(own[n]) + (_interval(own, n) if has_interval else "") for n in _SCORES)
        rows.append([model, *map(Markup, cells)])
    method = f"On {len(held.y):,} held-out rows. "
    if (fewest := scores["nobs"].min()) < len(held.y):
        method += f"The current premiums are scored on the {fewest:,} that have one. "
    method += f"The deviance is Tweedie's, with power {held.quantity.power:g}."
    if bootstrap:
        method += (
            f" Under each score is the 95% interval of its difference from {baseline}, from "
            f"{bootstrap:,} resamples of the policyholders: green where better, red where worse."
        )
    pair = replace(held, premiums={name: held.premiums[name] for name in (baseline, chosen)})
    charts = chart(partial(draw_lift, pair, 10), "Lift")
    charts += chart(partial(draw_lorenz, pair), "Lorenz curve")
    shown = pd.DataFrame(rows, columns=["Model", *_SCORES.values()], dtype=object)
    return [_aside(method), table(shown, chosen=chosen), f'<div class="charts">{charts}</div>']


def _limits(low: float, high: float) -> str:
    style = "" if low <= 1 <= high else "off"
    return "" if np.isnan(low) else Markup(f'<span class="{style}">{low:.2f} to {high:.2f}</span>')


def _balance(column: str, balance: pd.DataFrame, name: str) -> str:
    models = dict(list(balance.groupby(level=0, sort=False)))
    own = models[name]
    shown = own[["volume", "actual"]].reset_index(drop=True)
    if shown["volume"].max() >= 100:
        shown["volume"] = shown["volume"].round().astype(int)
    shown.insert(0, "class", [*map(class_label, own.index.get_level_values(1))])
    for model, rows in models.items():
        shown[model] = [f"{ratio:.2f}" for ratio in rows["ratio"]]
        if model == name:
            shown["95% limits"] = pd.Series(map(_limits, own["lower"], own["upper"]), dtype=object)
    picture = chart(
        partial(draw_balance, balance.loc[[GLM, name]]), f"Actual / expected by {column}"
    )
    return f'<h3>{escape(column)}</h3><div class="pair">{picture}{table(shown)}</div>'


def _impact(study: Study, review: Review) -> list[str]:
    rows = "the held-out rows" if study.recipe.time else "each fitted policyholder's last row"
    old = "the current premiums" if review.rival == CURRENT else "the GLM"
    picture = chart(partial(draw_changes, review.bands, True), "Policies by change in premium")
    bands = with_percentages(tables.change_bands(review.bands))
    parts = [
        "<h2>Who would pay more</h2>",
        _aside(f"From {old} to the {review.name} tariff, on {rows}, before any limit."),
        f'<div class="pair">{picture}{table(bands)}</div>',
    ]
    if review.changes:
        classes = tables.by_rating_factor(review.changes)
        classes = classes[classes["policies"] >= 0.01 * review.bands["policies"].sum()]
        classes = classes.sort_values("change", ascending=False)
        ends = classes if len(classes) <= 12 else pd.concat([classes[:6], classes[-6:]])
        parts.append("<h3>The classes that move most, of those with 1% of the policies</h3>")
        parts.append(table(with_percentages(ends), 2))
    factors = review.factors.drop(columns="whole", errors="ignore")
    return [
        *parts,
        "<h3>The largest rises</h3>",
        table(with_percentages(tables.largest_rises(review))),
        "<h3>Credibility factors</h3>",
        '<div class="pair">',
        chart(partial(draw_factors, factors), "Histogram of the credibility factors"),
        table(tables.factor_quantiles(review).T.reset_index(names="")) + "</div>",
    ]


def _terms(review: Review) -> list[str]:
    parts = []
    for fit in (part.fit for part in review.tariff._pricer.parts if part.fit.estimates.terms):
        terms = terms_table(fit)
        charts = [chart(partial(draw_term, fit, n), n) for n in terms.index if _has_effect(fit, n)]
        parts += [f"<h3>{fit.name}</h3>", table(terms.reset_index())]
        parts.append(f'<div class="charts">{"".join(charts)}</div>')
    note = "These multiply the relativities above. A report in .xlsx lists every level."
    return ["<h2>Credibility terms and smooths</h2>", _aside(note), *parts] if parts else []


def _has_effect(fit: Fit, name: str) -> bool:
    return bool(penalised(fit)[name][1].coefficients.any())


def _tariff(study: Study, review: Review) -> list[str]:
    parts = [
        f"<h2>The tariff: {escape(study.sections[-1].chosen)}</h2>",
        *_held_out(review.holdout, review.scores, review.name, study.bootstrap),
    ]
    if review.balances:
        note = (
            "The held-out claims over each tariff's premiums. Above 1 a class pays too little. The "
            f"limits are the {review.name} tariff's, and are marked where they leave out 1, as one "
            "in twenty will by chance. Thin classes with heavy tails do so more often."
        )
        parts += ["<h2>Actual against expected</h2>", _aside(note)]
        parts += [_balance(c, balance, review.name) for c, balance in review.balances.items()]
    parts += _impact(study, review)
    if review.relativities is not None:
        note = f"The {review.name} a priori tariff, with 95% intervals, before experience"
        note += " and dependence." if study.recipe.dependence else "."
        drawn = [name for part in review.tariff._pricer.parts for name in penalised(part.fit)]
        shown = review.relativities[~review.relativities["term"].isin(drawn)]
        parts += ["<h2>Relativities</h2>", _aside(note), table(shown, 2)]
    return parts + _terms(review)


def _section(section: Section, bootstrap: int) -> list[str]:
    behind = section.criteria["aic"] - section.criteria["aic"].min()
    shown = section.criteria.assign(behind=behind).map(lambda v: f"{v:,.1f}")
    criteria = shown.assign(k_params=section.criteria["k_params"]).reset_index()
    criteria.columns = ["Model", *_CRITERIA]
    return [
        f"<h2>All models: {_HEADINGS[section.title].lower()}</h2><h3>Fit</h3>",
        table(criteria, chosen=section.chosen),
        "<h3>Held-out scores of the plain fits</h3>",
        *_held_out(section.holdout, section.scores, section.chosen, bootstrap),
    ]


def as_html(study: Study, review: Review) -> str:
    warnings, failures = study.warnings, study.log.failures
    findings = [
        f'<p class="{"caution" * (heading == "Caution")}"><b>{heading}.</b> {escape(text)}</p>'
        for heading, text in answer(study, review)
    ]
    listed = (
        f"Listed at the end: warnings ({len(warnings)}) and what is left out ({len(failures)})."
    )
    findings.append(_aside(listed) * bool(warnings or failures))
    split = "Fitted on {}, and scored on {}" + " rows" * (study.recipe.time is None)
    parts = [
        "<h1>Experience rating: validation report</h1>",
        _aside(f"{study.source}. {split.format(*map(number, study.counts.iloc[0]))}."),
        f'<div class="findings">{"".join(findings)}</div>',
        _aside(
            "The held-out rows play no part in choosing or calibrating the tariff. Read the scores "
            "together: on skewed losses, MAE alone rewards premiums that are too low."
        ),
        *_tariff(study, review),
        "<h2>Data</h2>",
        table(pd.DataFrame(tables.settings(study).items(), columns=["Setting", "Value"]), 2),
        *(
            []
            if study.claims is None
            else [table(study.claims.shown.reset_index(names="Claims file"))]
        ),
        table(study.counts.reset_index(names="")),
        paragraph(
            "The warnings say which rows were left out."
            if any(text.startswith(ON_ROWS) for text in warnings)
            else "No row was left out."
        ),
        *(part for section in study.sections for part in _section(section, study.bootstrap)),
        "<h2>Estimates</h2>",
        table(tables.estimates(study), 2),
        "<h2>Left out</h2>",
        table(tables.failures_table(study), 2) if failures else paragraph("Nothing."),
        "<h2>Warnings</h2>",
        _aside("Where several models gave one, its figures are the first's.") * bool(warnings),
        table(tables.warnings_table(study), 2) if warnings else paragraph("None."),
        _aside(f"Made with credfit {VERSION}."),
    ]
    style = resources.files("credfit.report").joinpath("page.css").read_text(encoding="utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Validation report: {escape(study.source)}</title><style>{style}</style></head>\n"
        "<body>\n" + "\n".join(parts) + "\n</body></html>\n"
    )
