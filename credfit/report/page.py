"""Write the validation report as one HTML page, with its charts and its style sheet embedded.

A `Study` has fitted every model on the training rows, with a `ModelComparison` for each quantity,
and has chosen the *tariff*. A `Review` has calibrated that tariff, scored it against the GLM and
other benchmarks, and priced the renewals with it. A `Holdout` has the held-out actual values ``y``
and each model's premiums.

Each function whose name ends in ``_section`` returns a list of HTML fragments, which
`report_as_html` joins. ``chart`` takes a function that draws on the Axes that it is given.
"""

from dataclasses import replace
from functools import partial
from html import escape
from importlib import resources

import numpy as np
import pandas as pd

from credfit.dataframes.labels import label_as_text
from credfit.plots.fitted import draw_factors
from credfit.plots.holdout import draw_lift, draw_lorenz
from credfit.plots.review import class_label, draw_balance, draw_changes
from credfit.plots.terms import draw_term
from credfit.report import tables
from credfit.report.by_peril import (
    ALL_CLAIMS,
    component_models,
    split_tariff,
    stack_perils,
    with_peril,
)
from credfit.report.findings import list_findings, verdict
from credfit.report.log import is_about_dropped_rows
from credfit.report.markup import Markup, chart, paragraph, table
from credfit.report.review import CURRENT, GLM, Review
from credfit.report.study import ModelComparison, Study
from credfit.report.tables import format_number, with_percentages
from credfit.results.terms import new_level_notes, penalised_terms_by_name, terms_table
from credfit.validation.holdout import Holdout
from credfit.version import VERSION

_SCORE_HEADINGS = {
    "rmse": "RMSE",
    "mae": "MAE",
    "actual_to_expected": "Actual / expected",
    "deviance": "Deviance",
    "gini": "Gini",
}
_CRITERIA_HEADINGS = ["Model", "Log-likelihood", "Parameters", "AIC", "BIC", "AIC above the lowest"]
_QUANTITY_HEADINGS = {
    "Frequency": "Claim frequency",
    "Severity": "Claim severity",
    "Total": "Total claim amount",
}

_LIFT_BANDS = 10
_WHOLE_VOLUME = 100  # If some class has this much volume, all volumes are shown without decimals.
_MIN_CLASS_SHARE = 0.01  # of the policies; a smaller class is not listed among those that move most
_CLASSES_AT_EACH_END = 6  # the number of largest rises, and of largest falls, in that list


def _note(text: str) -> str:
    """Return a paragraph of explanation, in grey type."""
    return paragraph(text, "aside")


def _difference_interval(scores: pd.Series, name: str) -> str:
    """Return the 95% interval of a score's difference from the baseline, coloured by verdict."""
    ends = [scores[f"{name}_diff_lower"], scores[f"{name}_diff_upper"]]
    if np.isnan(ends).any():
        return ""
    low, high = (("+" if end > 0 else "") + format_number(end, 2) for end in ends)
    return f'<small class="{verdict(scores, name)}">{low} to {high}</small>'


def _scores_table(scores: pd.DataFrame, chosen: str, has_intervals: bool) -> str:
    """Return a table of the models' scores. The first model is the baseline of the intervals."""
    baseline = scores.index[0]
    rows = []
    for model, model_scores in scores.iterrows():
        cells = [model]
        for name in _SCORE_HEADINGS:
            cell = format_number(model_scores[name])
            if has_intervals and model != baseline:
                cell += _difference_interval(model_scores, name)
            cells.append(Markup(cell))
        rows.append(cells)
    frame = pd.DataFrame(rows, columns=["Model", *_SCORE_HEADINGS.values()], dtype=object)
    return table(frame, highlight=chosen)


def _scores_section(
    holdout: Holdout, scores: pd.DataFrame, chosen: str, bootstrap: int
) -> list[str]:
    """Show all held-out scores, with lift and Lorenz charts of the first and the chosen model."""
    baseline = scores.index[0]
    method = f"On {len(holdout.y):,} held-out rows. "
    fewest_rows = scores["nobs"].min()
    if fewest_rows < len(holdout.y):
        method += f"The current premiums are scored on the {fewest_rows:,} that have one. "
    method += f"The deviance is Tweedie's, with power {holdout.quantity.power:g}."
    if bootstrap:
        method += (
            f" Under each score is the 95% interval of its difference from {baseline}, from "
            f"{bootstrap:,} resamples of the policyholders: green where better, red where worse."
        )
    pair = replace(holdout, premiums={name: holdout.premiums[name] for name in (baseline, chosen)})
    lift = chart(partial(draw_lift, pair, _LIFT_BANDS), "Lift")
    lorenz = chart(partial(draw_lorenz, pair), "Lorenz curve")
    return [
        _note(method),
        _scores_table(scores, chosen, has_intervals=bootstrap > 0),
        f'<div class="charts">{lift}{lorenz}</div>',
    ]


def _ratio_limits(low: float, high: float) -> str:
    """Return the limits of a ratio of actual to expected, marked if they exclude 1."""
    if np.isnan(low):
        return ""
    css_class = "" if low <= 1 <= high else "off"
    return Markup(f'<span class="{css_class}">{low:.2f} to {high:.2f}</span>')


def _balance_exhibit(column: str, balance: pd.DataFrame, tariff_name: str) -> str:
    """Return the chart and the table of actual against expected for one rating factor.

    ``balance`` is indexed by model and class. The table has a row for each class, every model's
    ratio, and the limits of the tariff's ratio.
    """
    by_model = dict(list(balance.groupby(level=0, sort=False)))
    tariff_rows = by_model[tariff_name]
    frame = tariff_rows[["volume", "actual"]].reset_index(drop=True)
    if frame["volume"].max() >= _WHOLE_VOLUME:
        frame["volume"] = frame["volume"].round().astype(int)
    classes = tariff_rows.index.get_level_values(1)
    frame.insert(0, "class", [class_label(label) for label in classes])
    for model, rows in by_model.items():
        frame[model] = [f"{ratio:.2f}" for ratio in rows["ratio"]]
        if model == tariff_name:
            limits = map(_ratio_limits, rows["lower"], rows["upper"])
            frame["95% limits"] = pd.Series(limits, dtype=object)
    draw = partial(draw_balance, balance.loc[[GLM, tariff_name]])
    picture = chart(draw, f"Actual / expected by {column}")
    return f'<h3>{escape(column)}</h3><div class="pair">{picture}{table(frame)}</div>'


def _balance_section(review: Review) -> list[str]:
    """Show actual against expected for each rating factor, if there is any."""
    if not review.balance_by_factor:
        return []
    note = (
        "The held-out claims over each tariff's premiums. Above 1 a class pays too little. The "
        f"limits are the {review.name} tariff's, and are marked where they leave out 1, as one "
        "in twenty will by chance. Thin classes with heavy tails do so more often."
    )
    parts = ["<h2>Actual against expected</h2>", _note(note)]
    for column, balance in review.balance_by_factor.items():
        parts.append(_balance_exhibit(column, balance, review.name))
    return parts


def _classes_that_move_most(review: Review) -> pd.DataFrame:
    """Return the classes, of any rating factor, whose premiums rise most and fall most."""
    classes = tables.stack_rating_factors(review.change_by_factor)
    min_policies = _MIN_CLASS_SHARE * review.change_by_band["policies"].sum()
    classes = classes[classes["policies"] >= min_policies].sort_values("change", ascending=False)
    if len(classes) <= 2 * _CLASSES_AT_EACH_END:
        return classes
    return pd.concat([classes.head(_CLASSES_AT_EACH_END), classes.tail(_CLASSES_AT_EACH_END)])


def _premium_changes_section(study: Study, review: Review) -> list[str]:
    """Show how the premiums change at renewal, and the distribution of the experience factors."""
    rows = "the held-out rows" if study.recipe.time else "each fitted policyholder's last row"
    old = "the current premiums" if review.old_benchmark == CURRENT else "the GLM"
    draw = partial(draw_changes, review.change_by_band, by_band=True)
    picture = chart(draw, "Policies by change in premium")
    # A policy can have several rows in the held-out periods, and each is counted.
    counted = {"policies": "rows"} if study.recipe.time else {}
    bands = with_percentages(tables.with_band_labels(review.change_by_band)).rename(columns=counted)
    parts = [
        "<h2>Who would pay more</h2>",
        _note(f"From {old} to the {review.name} tariff, on {rows}, before any limit."),
        f'<div class="pair">{picture}{table(bands)}</div>',
    ]
    if review.change_by_factor:
        condition = f"of those with {_MIN_CLASS_SHARE:.0%} of the rows"
        parts.append(f"<h3>The classes that move most, {condition}</h3>")
        classes = with_percentages(_classes_that_move_most(review)).rename(columns=counted)
        parts.append(table(classes, text_columns=2))
    # The histogram has the parts of the overall factor, without that factor itself.
    factors = review.experience_factors.drop(columns="whole", errors="ignore")
    return [
        *parts,
        "<h3>The largest rises</h3>",
        table(with_percentages(tables.largest_rises(review))),
        "<h3>Credibility factors</h3>",
        '<div class="pair">',
        chart(partial(draw_factors, factors), "Histogram of the credibility factors"),
        table(tables.factor_quantiles(review).T.reset_index(names="")) + "</div>",
    ]


def _relativities_section(study: Study, review: Review) -> list[str]:
    """Show the a priori multipliers, except those of the credibility terms and smooths."""
    if review.relativities is None:
        return []
    note = f"The {review.name} a priori tariff, with 95% intervals, before experience"
    note += " and dependence." if study.recipe.dependence else "."
    penalised_names = [
        name
        for part in component_models(review.tariff)
        for name in penalised_terms_by_name(part.fit)
    ]
    relativities = review.relativities[~review.relativities["term"].isin(penalised_names)]
    counts = [format_number(n if np.isnan(n) else round(n)) for n in relativities["claims"]]
    relativities = relativities.assign(claims=counts)
    text_columns = relativities.columns.get_loc("relativity")
    return ["<h2>Relativities</h2>", _note(note), table(relativities, text_columns)]


def _penalised_terms_section(review: Review) -> list[str]:
    """List the tariff's credibility terms and smooths, and draw each that is not shrunk to zero."""
    parts = []
    fits = [
        (peril, component.fit)
        for peril, tariff in split_tariff(review.tariff).items()
        for component in component_models(tariff)
    ]
    for peril, fit in fits:
        if not fit.estimates.terms:
            continue
        terms = terms_table(fit)
        charts = ""
        for name in terms.index:
            _, estimates = penalised_terms_by_name(fit)[name]
            if estimates.coefficients.any():
                charts += chart(partial(draw_term, fit, name), name)
        parts.append(f"<h3>{escape(with_peril(peril, fit.name))}</h3>")
        parts.append(table(terms.reset_index()))
        parts += map(_note, new_level_notes(fit))
        parts.append(f'<div class="charts">{charts}</div>')
    if not parts:
        return []
    note = "These multiply the relativities above. A report in .xlsx lists every level."
    return ["<h2>Credibility terms and smooths</h2>", _note(note), *parts]


def _comparison_section(comparison: ModelComparison, bootstrap: int) -> list[str]:
    """Show the information criteria and the held-out scores of all models of one quantity."""
    criteria = comparison.criteria
    frame = criteria.assign(aic_above_lowest=criteria["aic"] - criteria["aic"].min())
    frame = frame.map("{:,.1f}".format).assign(k_params=criteria["k_params"]).reset_index()
    frame.columns = _CRITERIA_HEADINGS
    quantity = _QUANTITY_HEADINGS[comparison.title].lower()
    if comparison.peril != ALL_CLAIMS:
        quantity += f" of {escape(comparison.peril)}"
    return [
        f"<h2>All models: {quantity}</h2><h3>Fit</h3>",
        table(frame, highlight=comparison.chosen),
        "<h3>Held-out scores of the plain fits</h3>",
        *_scores_section(comparison.holdout, comparison.scores, comparison.chosen, bootstrap),
    ]


def _findings_section(study: Study, review: Review) -> list[str]:
    """Show the title, the split of the data, and the findings in words."""
    findings = ""
    for heading, text in list_findings(study, review):
        css_class = "caution" if heading == "Caution" else ""
        findings += f'<p class="{css_class}"><b>{heading}.</b> {escape(text)}</p>'
    if study.warnings or study.log.failures:
        findings += _note(
            f"Listed at the end: warnings ({len(study.warnings)}), and models or steps that failed "
            f"({len(study.log.failures)})."
        )
    # The summary's first line has the periods, or without periods the numbers of rows.
    fitted, held_out = map(format_number, study.data_summary.iloc[0])
    unit = " rows" if study.recipe.time is None else ""
    return [
        "<h1>Experience rating: validation report</h1>",
        _note(f"{study.source}. Fitted on {fitted}, and scored on {held_out}{unit}."),
        f'<div class="findings">{findings}</div>',
        _note(
            "The held-out rows play no part in choosing or calibrating the tariff. Read the scores "
            "together: on skewed losses, MAE alone rewards premiums that are too low."
        ),
    ]


def _with_period_column(by_period: pd.DataFrame) -> pd.DataFrame:
    return by_period.rename(index=label_as_text).reset_index()


def _indication_section(review: Review) -> list[str]:
    """Show the build-up of the indicated rate change, and the factors of each period."""
    indication = review.outlook.indication
    if indication is None:
        return []
    lines = tables.indication_table(indication)
    lines["factor"] = [format_number(factor, 5) for factor in lines["factor"]]
    note = (
        "Each amount is the one above it times the factor. Today's book is the rows of the latest "
        "period that have a current premium. Its share is that of the expected cost, so it allows "
        "for growth and for changes in the mix of business. The trend is that of the formulas. "
        "The large losses are those of all periods, the held-out ones too."
    )
    parts = [
        f"<h2>Indicated rate change: {indication.change:+.1%}</h2>",
        _note(note),
        table(lines, highlight="Needed over today's"),
        _note("The lines down to the trend add up these periods, each with its own factors."),
        table(_with_period_column(indication.by_period)),
    ]
    if indication.by_peril is not None:
        parts.append(_note("Each line also adds up these perils, each with its own build-up."))
        parts.append(table(indication.by_peril.reset_index(names="line", allow_duplicates=True)))
    return parts


def _history_section(review: Review) -> list[str]:
    """Show the claim frequency and severity of each period."""
    histories = review.outlook.histories
    if not histories:
        return []
    by_period = stack_perils({p: _with_period_column(h.by_period) for p, h in histories.items()})
    by_period["claims"] = by_period["claims"].round().astype(int)
    note = (
        "These are the figures that the models see, after any cap, development and allowance for "
        "late reports. Unlike the trend, they also move with the mix of business."
    )
    text_columns = by_period.columns.get_loc("exposure")
    return ["<h2>Claims by period</h2>", _note(note), table(by_period, text_columns)]


def _data_section(study: Study) -> list[str]:
    """Show the settings, the reconciliation of a claims file, and the summary of the rows."""
    settings = pd.DataFrame(tables.settings(study).items(), columns=["Setting", "Value"])
    parts = ["<h2>Data</h2>", table(settings, text_columns=2)]
    if study.reconciliation is not None:
        parts.append(table(study.reconciliation.formatted_table.reset_index(names="Claims file")))
    parts.append(table(study.data_summary.reset_index(names="")))
    if any(is_about_dropped_rows(warning) for warning in study.warnings):
        parts.append(paragraph("The warnings say which rows were left out."))
    else:
        parts.append(paragraph("No row was left out."))
    return parts


def _log_section(study: Study) -> list[str]:
    """Show the models that failed, and the warnings."""
    parts = ["<h2>Models and steps that failed</h2>"]
    if study.log.failures:
        parts.append(table(tables.failures_table(study), text_columns=2))
    else:
        parts.append(paragraph("None."))
    parts.append("<h2>Warnings</h2>")
    if study.warnings:
        parts.append(_note("Where several models gave one, its figures are the first's."))
        parts.append(table(tables.warnings_table(study), text_columns=2))
    else:
        parts.append(paragraph("None."))
    return parts


def report_as_html(study: Study, review: Review) -> str:
    """Return the whole page: the findings, the tariff, the data, all models, and the warnings."""
    parts = [
        *_findings_section(study, review),
        *_indication_section(review),
        *_history_section(review),
        f"<h2>The tariff: {escape(study.tariff_name)}</h2>",
        *_scores_section(review.holdout, review.scores, review.name, study.bootstrap),
        *_balance_section(review),
        *_premium_changes_section(study, review),
        *_relativities_section(study, review),
        *_penalised_terms_section(review),
        *_data_section(study),
    ]
    for comparison in study.comparisons:
        parts += _comparison_section(comparison, study.bootstrap)
    parts += ["<h2>Estimates</h2>", table(tables.estimates_table(study), text_columns=2)]
    parts += _log_section(study)
    parts.append(_note(f"Made with credfit {VERSION}."))
    style = resources.files("credfit.report").joinpath("page.css").read_text(encoding="utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Validation report: {escape(study.source)}</title><style>{style}</style></head>\n"
        "<body>\n" + "\n".join(parts) + "\n</body></html>\n"
    )
