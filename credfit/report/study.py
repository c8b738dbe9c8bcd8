"""`Study` holds the settings and the results of a validation study, which the report is made from.

The study fits every model on the training rows, and scores it on the held-out test rows. It has a
`ModelComparison` of the frequency models and, with a severity formula, of the severity models and
of every pair of the two. The *tariff* is the model that the last comparison chooses by AIC. The
test rows play no part in that choice. With several perils, the tariff is a `MultiPeril`.

The module `run` fills a study in. A `Holdout` holds the actual values ``y`` and the models'
premiums on the scored test rows.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from credfit.advice import USE_DYNAMIC
from credfit.dataframes.frames import describe_rows
from credfit.errors import warn
from credfit.formula.unseen import UnseenLevelRule
from credfit.frequency.dynamic_mvnb import DynamicMVNB
from credfit.pricing.reconciliation import Reconciliation, excess_loading
from credfit.report.by_peril import (
    ALL_CLAIMS,
    column_suffix,
    component_models,
    join_tariffs,
    split_tariff,
)
from credfit.report.log import Log
from credfit.report.recipe import ModelOptions
from credfit.validation.actuals import Actuals, add_up_perils, read_actuals
from credfit.validation.holdout import Holdout, price_holdout
from credfit.validation.scores import score_table

# The titles of the three quantities whose models are compared.
FREQUENCY_TITLE = "Frequency"
SEVERITY_TITLE = "Severity"
TOTAL_TITLE = "Total"

_PAIR_SEPARATOR = " x "  # A Compound is named after its two models, as in "MVNB x MVGP".


def pair_name(frequency: str, severity: str) -> str:
    return frequency + _PAIR_SEPARATOR + severity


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
    peril
        The peril whose claims are modelled, or `ALL_CLAIMS`.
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
    peril: str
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
        parameter. The power p of MVGB2 counts as one if it has run to its limit, as it does where
        many claims equal the cap.
        """
        flaws = {}
        for name, fit in self.fits.items():
            estimates = [part.fit.estimates for part in component_models(fit)]
            n_unidentified = sum(
                len(part.unidentified) + ("p" in part.boundary) for part in estimates
            )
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
    has_fixed_cap
        Whether the claims are capped at the same amount in every period.
    recipes
        The columns and the formulas of each peril's models.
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
    has_fixed_cap: bool = False
    recipes: dict[str, ModelOptions] = field(default_factory=dict)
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
    def prices_totals(self) -> bool:
        """Whether the tariff is for the total claim amount, and not for counts or sizes alone."""
        return self.final_comparison.title == TOTAL_TITLE

    @property
    def frequency_baselines(self) -> dict[str, Any]:
        """Each peril's first frequency model, which is the GLM unless that failed."""
        return {c.peril: c.fits[c.baseline] for c in self.comparisons if c.title == FREQUENCY_TITLE}

    def claim_counts(self, table: pd.DataFrame) -> Actuals:
        """Return each row's number of claims ``y``, of all perils together, and its exposure."""
        fits = self.frequency_baselines
        return add_up_perils({peril: read_actuals(fit, table) for peril, fit in fits.items()})

    def large_loss_loading(self, peril: str = ALL_CLAIMS) -> float:
        """Return the factor on the premiums that pays for the training rows' claims above the cap.

        It is 1 unless the claims are capped and the tariff prices totals. The scores omit it.
        """
        if self.reconciliation is None or not self.prices_totals:
            return 1.0
        return excess_loading(self.train, column_suffix(peril))

    def total_loading(self, peril: str = ALL_CLAIMS) -> float:
        """Return the product of that factor and the named loadings."""
        return self.large_loss_loading(peril) * math.prod(self.loadings.values())

    def with_loadings(self, tariff: Any) -> Any:
        """Return a tariff with each peril's premiums multiplied by its total loading."""
        tariffs = split_tariff(tariff)
        return join_tariffs({p: one.scaled(self.total_loading(p)) for p, one in tariffs.items()})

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
