"""Run a validation study: fit every model on the training rows, and score it on the test rows.

The study compares the frequency models. If there is a severity formula, it then compares the
severity models, and then every pair of the two, as a `Compound` that prices the total claim amount.
With several perils, each model is fitted to every peril, and a pair is the sum of their tariffs.

`run_study` stores the results in a `Study`, whose ``recipes`` have each peril's formulas. Its
``tariff`` is the model of the last comparison with the lowest AIC, and a *baseline* is the GLM.
Without perils, every dictionary by peril has the one key `ALL_CLAIMS`.
"""

from collections.abc import Callable
from functools import partial, reduce
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from credfit.compound.compound import Compound
from credfit.errors import DataError, warn, warn_all
from credfit.experience_rating.quotes import ALL_NEWCOMERS_PHRASE
from credfit.formula.unseen import UnseenLevelRule
from credfit.peril_exposure import REPORTED_SHARE
from credfit.progress import progress_bar
from credfit.report.by_peril import ALL_CLAIMS, join_tariffs, map_perils
from credfit.report.recipe import SEVERITY, ModelOptions
from credfit.report.study import (
    FREQUENCY_TITLE,
    SEVERITY_TITLE,
    TOTAL_TITLE,
    ModelComparison,
    Study,
    component_names,
    pair_name,
)
from credfit.validation.actuals import read_actuals
from credfit.validation.criteria import compare
from credfit.validation.holdout import check_can_price
from credfit.validation.split import holdout_split

FitsByModel: TypeAlias = dict[str, dict[str, Any]]  # by the name of the model, and then by peril


def _exposure_label(study: Study, table: pd.DataFrame) -> str:
    if study.reconciliation is None or REPORTED_SHARE not in table.columns:
        return "Exposure"
    label = "Exposure, reduced for late reports"
    return label if ALL_CLAIMS in study.recipes else f"{label} (the mean of the perils)"


def _summarise_rows(study: Study, table: pd.DataFrame) -> dict[str, Any]:
    """Describe the training or the test rows, as the fitted models read them."""
    recipe = study.recipe
    counts = study.claim_counts(table)
    is_usable = ~np.isnan(counts.y)
    summary: dict[str, Any] = {}
    if recipe.time is not None:
        ends = table[recipe.time].dropna().astype(object).agg(["min", "max"]).unique()
        summary["Periods"] = " to ".join(str(end).removesuffix(" 00:00:00") for end in ends)
    summary["Rows"] = len(table)
    summary["Rows without a usable count or exposure"] = int((~is_usable).sum())
    summary["Policyholders"] = table[recipe.groups].nunique()
    summary[_exposure_label(study, table)] = counts.volume[is_usable].sum()
    summary["Claims"] = int(counts.y[is_usable].sum())
    if study.prices_totals:
        totals = read_actuals(study.tariff, table).y
        is_capped = study.reconciliation is not None and study.reconciliation.cap_text is not None
        after_cap = ", after the cap" if is_capped else ""
        summary[f"Claim amount{after_cap}"] = np.nansum(totals)
        summary[f"Largest amount in one row{after_cap}"] = np.nanmax(totals)
    return summary


def _fit_models(
    study: Study,
    title: str,
    names: list[str],
    fit: Callable[[str, str], Any],
    progress: bool | None,
) -> FitsByModel:
    """Fit each named model to every peril, by calling ``fit(name, peril)``.

    A model that cannot be fitted to some peril, or cannot price the test rows, is logged and left
    out. If all fail, the first error is raised. The exception is the pairs of a study without
    perils, whose report is then about the frequency and the severity alone.
    """

    def fit_and_check(name: str, peril: str, _: ModelOptions) -> Any:
        results = fit(name, peril)
        warn_all(check_can_price(results, study.test, study.unseen, has_actual=False))
        return results

    fits = {}
    with progress_bar(progress, title, "models", len(names)) as advance:
        for name in names:
            work = partial(map_perils, study.recipes, partial(fit_and_check, name))
            by_peril = study.log.attempt(name, work)
            if by_peril is not None:
                fits[name] = by_peril
            advance()
    if not fits and (title != TOTAL_TITLE or ALL_CLAIMS not in study.recipes):
        raise DataError(study.log.failures[names[0]])
    return fits


def _add_comparisons(study: Study, title: str, fits: FitsByModel) -> None:
    """Score the models of one quantity on the test rows, and add the comparison to the study.

    Frequency and severity are compared peril by peril. Totals are added up over the perils, and so
    are their log-likelihoods and information criteria.
    """
    by_peril = {peril: {name: fits[name][peril] for name in fits} for peril in study.recipes}
    criteria = {peril: compare(models) for peril, models in by_peril.items()}
    if title == TOTAL_TITLE:
        by_peril = {ALL_CLAIMS: {name: join_tariffs(tariffs) for name, tariffs in fits.items()}}
        criteria = {ALL_CLAIMS: reduce(pd.DataFrame.add, criteria.values())}
    with study.log.recording(f"{title} scores", only_new=True):
        scored = map_perils(by_peril, lambda _, models: study.score(models, study.bootstrap))
    for peril, (holdout, scores) in scored.items():
        comparison = ModelComparison(
            title, peril, by_peril[peril], criteria[peril], scores, holdout
        )
        study.comparisons.append(comparison)


def _compare_frequency_models(study: Study, progress: bool | None) -> FitsByModel:
    def fit(name: str, peril: str) -> Any:
        return study.recipes[peril].fit_frequency(name, study.train)

    fits = _fit_models(study, FREQUENCY_TITLE, study.recipe.frequency_models, fit, progress)
    _add_comparisons(study, FREQUENCY_TITLE, fits)
    return fits


def _compare_severity_models(study: Study, progress: bool | None) -> FitsByModel:
    def fit(name: str, peril: str) -> Any:
        frequency = study.frequency_baselines[peril]
        return study.recipes[peril].fit_severity(name, study.train, frequency)

    def refuse_no_claims(_: str, frequency: Any) -> None:
        if not np.nansum(read_actuals(frequency, study.test).y):
            raise DataError("The held-out rows have no claim, so no severity model can be scored.")

    map_perils(study.frequency_baselines, refuse_no_claims)
    fits = _fit_models(study, SEVERITY_TITLE, list(SEVERITY), fit, progress)
    _add_comparisons(study, SEVERITY_TITLE, fits)
    return fits


def _compare_pairs(
    study: Study, frequency_fits: FitsByModel, severity_fits: FitsByModel, progress: bool | None
) -> None:
    def join(name: str, peril: str) -> Any:
        frequency, severity = component_names(name)
        return Compound(frequency_fits[frequency][peril], severity_fits[severity][peril])

    names = [pair_name(*pair) for pair in product(frequency_fits, severity_fits)]
    fits = _fit_models(study, TOTAL_TITLE, names, join, progress)
    if fits:
        _add_comparisons(study, TOTAL_TITLE, fits)


def _reconcile_unused_rows(study: Study, table: pd.DataFrame) -> None:
    """Account for the claims on rows that their peril's frequency was not fitted or scored on."""
    if study.reconciliation is None:
        return
    for comparison in study.comparisons:
        fitted_rows = comparison.fits[comparison.baseline].fittedvalues.index
        scored_rows = study.test.index[comparison.holdout.rows]
        is_used = table.index.isin(fitted_rows.append(scored_rows))
        study.reconciliation = study.reconciliation.without_rows(~is_used, peril=comparison.peril)


def _log_unseen_levels(study: Study) -> None:
    """Log why test rows went unpriced, from the error that names their unseen levels.

    The rule "latest" refuses every unseen level but that of a later period.
    """
    with study.log.recording(study.tariff_name):
        try:
            check_can_price(
                study.tariff, study.test, UnseenLevelRule.of("latest"), has_actual=False
            )
        except DataError as error:
            warn(f"Not scored: {error}")


def run_study(
    study: Study, table: pd.DataFrame, perils: list[str], periods: int, progress: bool | None
) -> None:
    """Split the table, fit and score all models, and store the results in ``study``.

    The last ``periods`` periods are held out. Without a time column, a random sample of the
    policyholders is held out instead. ``perils`` is empty unless the table has columns for each.
    """
    recipe = study.recipe
    study.recipes = recipe.by_peril(perils, table)
    if recipe.time is None:  # Held-out policyholders are all new customers, by design.
        study.log.ignored_phrases.append(ALL_NEWCOMERS_PHRASE)
    with study.log.recording("Data"):
        study.train, study.test = holdout_split(
            table, recipe.time, periods, groups=recipe.groups, seed=study.seed
        )

    frequency_fits = _compare_frequency_models(study, progress)
    _reconcile_unused_rows(study, table)
    if recipe.severity is not None:
        severity_fits = _compare_severity_models(study, progress)
        _compare_pairs(study, frequency_fits, severity_fits, progress)

    summaries = {
        "Fitted": _summarise_rows(study, study.train),
        "Held out": _summarise_rows(study, study.test),
    }
    study.data_summary = pd.DataFrame(summaries, dtype=object)
    if study.unseen_action == "nan":
        _log_unseen_levels(study)
