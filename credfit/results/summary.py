"""This module builds the statsmodels-style summary that ``Results.summary`` returns.

It is imported on first use, because statsmodels is slow to load. A `Pricer` has one part for a
single model, and a frequency and a severity part for a compound tariff. Each part has its estimates
in ``fit.estimates``, and a ``rating`` that supplies whatever is particular to its kind of model.
"""

from itertools import zip_longest
from typing import TypeAlias

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

from credfit.advice import without_advice_to_calibrate
from credfit.errors import format_items
from credfit.estimation.solution import Estimates
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.pricer import ModelPricer, Pricer
from credfit.files.escaping import EscapingSummary, EscapingTable
from credfit.results.inference import information_criteria, wald_intervals, wald_table
from credfit.results.tabulation import is_per_unit
from credfit.results.terms import new_level_notes, terms_table

HeaderLines: TypeAlias = list[tuple[str, str]]  # pairs of a label and a value

_METHOD_NAMES = {"ml": "ML", "reml": "REML"}


def _format_estimate(value: float) -> str:
    """Show four decimals, one from 1,000 up, or an exponent at the extremes. NaN is left blank."""
    if np.isnan(value):
        return ""
    if value != 0 and not 1e-3 <= abs(value) < 1e7:
        return f"{value:.3e}"
    return f"{value:.4f}" if abs(value) < 1e3 else f"{value:.1f}"


def _format_test_result(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.3f}"


def _format_parameter_count(k_params: float) -> str:
    """Show decimals only if there are any, as the effective number of a penalised fit has."""
    return f"{k_params:.2f}".removesuffix(".00")


def _criteria_lines(models: list[Estimates]) -> HeaderLines:
    llf, aic, bic = information_criteria(models)
    return [("Log-Likelihood:", f"{llf:.2f}"), ("AIC:", f"{aic:.2f}"), ("BIC:", f"{bic:.2f}")]


def _header_table(title: str, left: HeaderLines, right: HeaderLines) -> SimpleTable:
    """Set two lists of labelled values side by side, as at the top of a statsmodels summary."""
    left_lines, right_lines = zip(*zip_longest(left, right, fillvalue=("", "")), strict=True)
    table = EscapingTable(
        [[value] for _, value in left_lines],
        stubs=[label for label, _ in left_lines],
        title=title,
        txt_fmt=fmt_2cols,
    )
    right_half = SimpleTable(
        [[value] for _, value in right_lines],
        stubs=[f"  {label}" for label, _ in right_lines],
        txt_fmt=fmt_2cols,
    )
    table.extend_right(right_half)
    return table


def _method_name(pricer: ModelPricer) -> str:
    """Name the method of estimation.

    With penalised terms it is penalised quasi-likelihood (Breslow and Clayton 1993). The parameters
    of a policyholder's effect then maximise a Laplace approximation.
    """
    estimates = pricer.fit.estimates
    if not estimates.terms:
        return _METHOD_NAMES.get(estimates.method, estimates.method)
    return "PQL, Laplace" if estimates.method == "laplace" else "PQL"


def _model_header(pricer: ModelPricer) -> SimpleTable:
    """Return the table with one model's options on the left and its fit statistics on the right."""
    estimates = pricer.fit.estimates
    roles = pricer.fit.schema.roles
    left = [
        ("Dep. Variable:", roles.response_name),
        ("Model:", pricer.name),
        ("Method:", _method_name(pricer)),
        ("Covariance Type:", estimates.cov_type),
        ("Converged:", str(estimates.converged)),
        ("No. Iterations:", str(estimates.iterations)),
        *pricer.rating.summary_options(),
    ]
    right = [
        ("No. Observations:", str(estimates.nobs)),
        ("No. Groups:", str(estimates.n_groups) if "groups" in roles else "none"),
        ("No. Parameters:", _format_parameter_count(estimates.k_params)),
        *_criteria_lines([estimates]),
    ]
    if estimates.balance is not None:
        right.append(("Actual / Expected:", f"{estimates.balance.actual_to_expected:.3f}"))
    return _header_table(f"{pricer.name} Results", left, right)


def _compound_header(pricer: Pricer) -> SimpleTable:
    """Return the table with the joint statistics of a frequency and a severity model."""
    models = [part.fit.estimates for part in pricer.parts]
    left = [
        ("Model:", pricer.name),
        ("No. Observations:", str(models[0].nobs)),
        ("No. Parameters:", _format_parameter_count(pricer.k_params)),
    ]
    return _header_table("Compound Results", left, _criteria_lines(models))


def _parameter_table(pricer: ModelPricer, alpha: float) -> SimpleTable:
    """Return the table of estimates, with their Wald tests and limits at the level 1 - alpha.

    A parameter that is fixed, on a boundary or unidentified has that word as its standard error.
    Any functions of the parameters that the model reports come last, with a value alone.
    """
    estimates = pricer.fit.estimates
    status = (
        dict.fromkeys(estimates.fixed, "fixed")
        | dict.fromkeys(estimates.boundary, "boundary")
        | dict.fromkeys(estimates.unidentified, "unidentified")
    )
    table = pd.concat([wald_table(estimates), wald_intervals(estimates, alpha)], axis=1)
    for name, value in pricer.rating.derived().items():
        table.loc[f"{name} (derived)"] = [value] + [np.nan] * (table.shape[1] - 1)
    cells = [
        [
            _format_estimate(value) or "nan",
            status.get(name) or _format_estimate(standard_error),
            _format_test_result(z),
            _format_test_result(pvalue),
            _format_estimate(lower),
            _format_estimate(upper),
        ]
        for name, value, standard_error, z, pvalue, lower, upper in table.itertuples()
    ]
    headers = ["coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    special_labels = pricer.rating.summary_labels()
    labels = [special_labels.get(name, name) for name in table.index]
    return EscapingTable(cells, headers, labels, txt_fmt=fmt_params)


def _penalised_term_table(pricer: ModelPricer) -> SimpleTable:
    """Return the table with a row for each credibility term and smooth."""
    terms = terms_table(pricer.fit)
    cells = [
        [str(n_levels), _format_estimate(variance), f"{edf:.2f}"]
        for n_levels, variance, edf in terms.itertuples(index=False)
    ]
    return EscapingTable(cells, list(terms.columns), list(terms.index), txt_fmt=fmt_params)


def _trend_notes(fit: Fit, alpha: float) -> list[str]:
    """Give the trend as a percentage, if the formula has the time column as one plain term."""
    formula = fit.schema.formula
    (time,) = fit.schema.roles.names("time")
    time_factors = {i for i, f in enumerate(formula.factors) if time in f.expression.columns}
    terms = [term for term in formula.terms if time_factors.intersection(term.factors)]
    if len(terms) != 1 or len(terms[0].factors) != 1 or not fit.requirements.outcome.has_log_link:
        return []
    factor = formula.factors[terms[0].factors[0]]
    if not (is_per_unit(factor) and factor.expression.is_column):
        return []
    name = formula.names[terms[0].start]
    change = np.expm1(fit.estimates.values[list(fit.estimates.names).index(name)])
    lower, upper = np.expm1(wald_intervals(fit.estimates, alpha).loc[name])
    if not np.isfinite([change, lower, upper]).all():
        return []
    return [
        f"The trend is {change:+.1%} for each unit of {time} ({100 * (1 - alpha):g}% interval: "
        f"{lower:+.1%} to {upper:+.1%})."
    ]


def _model_notes(fit: Fit, alpha: float) -> list[str]:
    """Return the fixed parameters, the fit's remarks, the price of new levels, and the trend."""
    estimates = fit.estimates
    notes = [*estimates.notes, *new_level_notes(fit), *_trend_notes(fit, alpha)]
    if estimates.fixed:
        notes.insert(0, f"Held fixed: {format_items(estimates.fixed, 12)}.")
    return notes


def _all_notes(pricer: Pricer, alpha: float) -> list[str]:
    """Return the notes of every part, after those on the calibration and the loadings."""
    if len(pricer.parts) == 1:
        notes = _model_notes(pricer.parts[0].fit, alpha)
    else:
        notes = [
            f"{title}: {note}"
            for title, part in zip(("Frequency", "Severity"), pricer.parts, strict=True)
            for note in _model_notes(part.fit, alpha)
        ]
    if loadings := pricer.rating.loadings:
        factors = ", ".join(f"{name} = {factor:.4g}" for name, factor in loadings.items())
        notes.insert(0, f"The premiums have these loadings: {factors}.")
    is_calibrated = "level" in pricer.rating.columns
    if not is_calibrated:
        return notes
    calibration = pricer.rating.calibration
    values = ", ".join(f"{name} = {value:.4g}" for name, value in calibration.items())
    calibration_note = f"The premiums are calibrated: {values}. The rest is of the plain fit."
    return [calibration_note, *map(without_advice_to_calibrate, notes)]


def _tables(pricer: Pricer, alpha: float) -> list[SimpleTable]:
    tables = [_compound_header(pricer)] if len(pricer.parts) > 1 else []
    for part in pricer.parts:
        tables.append(_model_header(part))
        if part.fit.estimates.names:
            tables.append(_parameter_table(part, alpha))
        if part.fit.estimates.terms:
            tables.append(_penalised_term_table(part))
    return tables


def summarise(pricer: Pricer, alpha: float) -> Summary:
    """Return the summary, with confidence limits at the level 1 - alpha and numbered notes."""
    summary = EscapingSummary()
    summary.tables += _tables(pricer, alpha)
    summary.add_numbered_notes(_all_notes(pricer, alpha))
    return summary


def summarise_perils(pricers: dict[str, Pricer], alpha: float) -> Summary:
    """Return one summary of several perils, in which each title and each note names its peril."""
    summary = EscapingSummary()
    notes = []
    for peril, pricer in pricers.items():
        for table in _tables(pricer, alpha):
            table.title = table.title and f"{peril}: {table.title}"
            summary.tables.append(table)
        notes += [f"{peril}: {note}" for note in _all_notes(pricer, alpha)]
    summary.add_numbered_notes(notes)
    return summary
