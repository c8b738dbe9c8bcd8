"""Run a validation study: fit every model on the training rows, and score it on the test rows.

The study compares the frequency models. If there is a severity formula, it then compares the
severity models, and then every pair of the two, as a `Compound` that prices the total claim amount.
The *tariff* is the model that the last of these comparisons chooses by AIC. The test rows play no
part in that choice.

The command line makes a `Study` and calls `run_study`, and the report is written from the result.
A `Holdout` holds the actual values ``y`` and the models' premiums on the scored test rows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from credfit.advice import USE_DYNAMIC
from credfit.compound.compound import Compound
from credfit.dataframes.frames import describe_rows
from credfit.errors import DataError, warn, warn_all
from credfit.experience_rating.quotes import ALL_NEWCOMERS_PHRASE
from credfit.formula.unseen import UnseenLevelRule
from credfit.frequency.dynamic_mvnb import DynamicMVNB
from credfit.pricing.reconciliation import Reconciliation, excess_loading
from credfit.progress import progress_bar
from credfit.report.log import Log
from credfit.report.recipe import SEVERITY, ModelOptions
from credfit.validation.actuals import read_actuals
from credfit.validation.criteria import compare
from credfit.validation.holdout import Holdout, check_can_price, price_holdout
from credfit.validation.scores import score_table
from credfit.validation.split import holdout_split

_PAIR_SEPARATOR = " x "  # A Compound is named after its two models, as in "MVNB x MVGP".


def component_names(model_name: str) -> list[str]:
    """Return the names of a pair's two models, or the one name of a single model."""
    return model_name.split(_PAIR_SEPARATOR)


@dataclass(frozen=True)
class ModelComparison:
    """The fitted models of one quantity, side by side.

    Attributes
    ----------
    title
        The quantity: "Frequency", "Severity" or "Total".
    fits
        The results of the models that could be fitted and could price the test rows, by name.
    criteria
        Their log-likelihood, AIC and BIC, with a row for each model.
    scores
        Their scores on the test rows, with a row for each model.
    holdout
        The actual values and the premiums behind those scores.
    """

    title: str
    fits: dict[str, Any]
    criteria: pd.DataFrame
    scores: pd.DataFrame
    holdout: Holdout

    @property
    def baseline(self) -> str:
        """The name of the first model, which is the GLM unless that failed."""
        return next(iter(self.fits))

    @property
    def chosen(self) -> str:
        """The name of the model with the lowest AIC, among the soundest fits.

        Those are the ones that converged, if any did, and of them the ones with the fewest
        parameters that the data cannot determine. A level without a claim gives every model such a
        parameter.
        """
        flaws = {}
        for name, fit in self.fits.items():
            estimates = [part.fit.estimates for part in fit._pricer.parts]
            n_unidentified = sum(len(part.unidentified) for part in estimates)
            flaws[name] = (not all(part.converged for part in estimates), n_unidentified)
        soundest = [name for name in flaws if flaws[name] == min(flaws.values())]
        return self.criteria.loc[soundest, "aic"].idxmin()


@dataclass
class Study:
    """A study's settings, and the results that `run_study` fills in.

    Attributes
    ----------
    source
        The name of the data, for the report's heading.
    recipe
        The columns and the formulas of all models.
    bootstrap
        The number of resamples for the intervals in each comparison of models, or 0.
    seed
        The seed of the bootstrap, and of the split if whole policyholders are held out.
    unseen_action
        What to do at a level that a fit never saw: "raise", "base", "nan" or "latest".
    loadings
        The named loadings, such as for expenses, which the premiums at renewal include.
    train, test
        The rows to fit on, and the held-out rows.
    comparisons
        The comparisons of the frequency models, the severity models and their pairs, in that order.
    data_summary
        The numbers of rows, policyholders, claims and so on, in the training and the test rows.
    log
        The warnings, and the errors of the steps that failed.
    reconciliation
        What became of each claim, if the claims came in a file of their own.
    """

    source: str
    recipe: ModelOptions
    bootstrap: int
    seed: int = 0
    unseen_action: str = "raise"
    loadings: dict[str, float] = field(default_factory=dict)
    train: pd.DataFrame = field(default_factory=pd.DataFrame)
    test: pd.DataFrame = field(default_factory=pd.DataFrame)
    comparisons: list[ModelComparison] = field(default_factory=list)
    data_summary: pd.DataFrame = field(default_factory=pd.DataFrame)
    log: Log = field(default_factory=Log)
    reconciliation: Reconciliation | None = None

    @property
    def final_comparison(self) -> ModelComparison:
        """The comparison that chooses the tariff."""
        return self.comparisons[-1]

    @property
    def tariff_name(self) -> str:
        return self.final_comparison.chosen

    @property
    def tariff(self) -> Any:
        """The results of the chosen model, before calibration."""
        return self.final_comparison.fits[self.tariff_name]

    @property
    def loading(self) -> float:
        """The factor on the premiums that pays for the training rows' claims above the cap.

        It is 1 unless the claims are capped and the tariff prices totals. The scores omit it.
        """
        is_capped = self.reconciliation is not None and self.reconciliation.cap is not None
        if is_capped and isinstance(self.tariff, Compound):
            return excess_loading(self.train)
        return 1.0

    @property
    def total_loading(self) -> float:
        """The product of that factor and the named loadings."""
        return self.loading * math.prod(self.loadings.values())

    @property
    def unseen(self) -> UnseenLevelRule:
        """The rule for unseen levels: the user's action, except at a held-out period.

        If the period is a factor, a held-out one is always unseen. It is priced as the last fitted.
        """
        return replace(UnseenLevelRule.of(self.unseen_action), latest=True)

    @property
    def warnings(self) -> dict[str, list[str]]:
        """Each warning with the steps that gave it, less advice that the tariff already follows."""
        name = self.tariff_name
        warnings = self.log.steps_by_warning([name, *component_names(name)])
        if not name.startswith(DynamicMVNB.__name__):
            return warnings
        return {text.replace(f" {USE_DYNAMIC}", ""): steps for text, steps in warnings.items()}

    def score(self, models: dict[str, Any], bootstrap: int) -> tuple[Holdout, pd.DataFrame]:
        """Score fitted models, or Series of premiums, on the test rows that all of them price."""
        holdout = price_holdout(models, self.test, actual=None, weights=None, unseen=self.unseen)
        is_negative = holdout.y < 0
        if is_negative.any():
            rows = describe_rows(self.test.index[holdout.rows], is_negative)
            warn(f"The total is negative in {rows}. In the deviance alone, it counts as 0 there.")
        return holdout, score_table(holdout, None, bootstrap, self.seed, deviance_floor=0.0)


def _summarise_rows(study: Study, table: pd.DataFrame, frequency: Any) -> dict[str, Any]:
    """Describe the training or the test rows, as the fitted model ``frequency`` reads them."""
    recipe = study.recipe
    counts = read_actuals(frequency, table)
    is_usable = ~np.isnan(counts.y)
    summary: dict[str, Any] = {}
    if recipe.time is not None:
        ends = table[recipe.time].dropna().astype(object).agg(["min", "max"]).unique()
        summary["Periods"] = " to ".join(str(end).removesuffix(" 00:00:00") for end in ends)
    summary["Rows"] = len(table)
    summary["Rows without a usable count or exposure"] = int((~is_usable).sum())
    summary["Policyholders"] = table[recipe.groups].nunique()
    summary["Exposure"] = counts.volume[is_usable].sum()
    summary["Claims"] = int(counts.y[is_usable].sum())
    if isinstance(study.tariff, Compound):
        totals = read_actuals(study.tariff, table).y
        summary["Claim amount"] = np.nansum(totals)
        summary["Largest amount in one row"] = np.nanmax(totals)
    return summary


def _compare_models(
    study: Study, title: str, fitters: dict[str, Callable[[], Any]], progress: bool | None
) -> dict[str, Any]:
    """Fit the models of one quantity, add their comparison to the study, and return the fits.

    ``fitters`` has, by name, a function that returns each model's results. A model that cannot be
    fitted, or cannot price the test rows, is logged and left out. If all fail, the first error is
    raised. Only the "Total" comparison may be missing, since the others are of use without it.
    """

    def fit_and_check(name: str) -> Any:
        results = fitters[name]()
        warn_all(check_can_price(results, study.test, study.unseen, has_actual=False))
        return results

    fits = {}
    with progress_bar(progress, title, "models", len(fitters)) as advance:
        for name in fitters:
            results = study.log.attempt(name, partial(fit_and_check, name))
            if results is not None:
                fits[name] = results
            advance()
    if fits:
        with study.log.recording(f"{title} scores", only_new=True):
            holdout, scores = study.score(fits, study.bootstrap)
        study.comparisons.append(ModelComparison(title, fits, compare(fits), scores, holdout))
    elif title != "Total":
        raise DataError(study.log.failures[next(iter(fitters))])
    return fits


def _log_unseen_levels(study: Study) -> None:
    """Log why test rows went unpriced. Refusing unseen levels gives an error that names them."""
    with study.log.recording(study.tariff_name):
        try:
            check_can_price(
                study.tariff, study.test, UnseenLevelRule.of("latest"), has_actual=False
            )
        except DataError as error:
            warn(f"Not scored: {error}")


def run_study(study: Study, table: pd.DataFrame, periods: int, progress: bool | None) -> None:
    """Split the table, fit and score all models, and store the results in ``study``.

    The last ``periods`` periods are held out. Without a time column, a random sample of the
    policyholders is held out instead.
    """
    recipe = study.recipe
    if recipe.time is None:  # Held-out policyholders are all new customers, by design.
        study.log.ignored_phrases.append(ALL_NEWCOMERS_PHRASE)
    with study.log.recording("Data"):
        study.train, study.test = holdout_split(
            table, recipe.time, periods, groups=recipe.groups, seed=study.seed
        )

    fitters: dict[str, Callable[[], Any]] = {
        name: partial(recipe.fit_frequency, name, study.train) for name in recipe.frequency_models
    }
    frequency_fits = _compare_models(study, "Frequency", fitters, progress)
    baseline = next(iter(frequency_fits.values()))
    if study.reconciliation is not None:
        scored_rows = study.test.index[study.comparisons[0].holdout.rows]
        is_used = table.index.isin(baseline.fittedvalues.index.append(scored_rows))
        study.reconciliation = study.reconciliation.without_rows(~is_used)
    if recipe.severity is not None:
        fitters = {
            name: partial(recipe.fit_severity, name, study.train, baseline) for name in SEVERITY
        }
        severity_fits = _compare_models(study, "Severity", fitters, progress)
        fitters = {}
        for frequency_name, frequency in frequency_fits.items():
            for severity_name, severity in severity_fits.items():
                name = frequency_name + _PAIR_SEPARATOR + severity_name
                fitters[name] = partial(Compound, frequency, severity)
        _compare_models(study, "Total", fitters, progress)

    summaries = {
        "Fitted": _summarise_rows(study, study.train, baseline),
        "Held out": _summarise_rows(study, study.test, baseline),
    }
    study.data_summary = pd.DataFrame(summaries, dtype=object)
    if study.unseen_action == "nan":
        _log_unseen_levels(study)
