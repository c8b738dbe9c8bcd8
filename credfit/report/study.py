"""Fit every model on part of a table, and score it on the rest."""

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
from credfit.experience_rating.quotes import ALL_NEW
from credfit.formula.unseen import Unseen
from credfit.frequency.dynamic_mvnb import DynamicMVNB
from credfit.progress import progress_bar
from credfit.report.log import Log
from credfit.report.recipe import SEVERITY, Recipe
from credfit.report.reconciliation import Reconciliation, excess_loading
from credfit.validation.criteria import compare
from credfit.validation.holdout import Holdout, hold_out, target_of
from credfit.validation.rolling import check_prices
from credfit.validation.scores import score
from credfit.validation.split import holdout_split


@dataclass(frozen=True)
class Section:
    """The models of one quantity. The first is the baseline."""

    title: str
    fits: dict[str, Any]
    criteria: pd.DataFrame
    scores: pd.DataFrame
    holdout: Holdout

    @property
    def baseline(self) -> str:
        return next(iter(self.fits))

    @property
    def chosen(self) -> str:
        """The lowest AIC, among the fits that converged if any did."""
        converged = [
            name
            for name, fit in self.fits.items()
            if all(part.fit.estimates.converged for part in fit._pricer.parts)
        ]
        return self.criteria.loc[converged or list(self.fits), "aic"].idxmin()


@dataclass
class Study:
    source: str
    recipe: Recipe
    bootstrap: int
    seed: int = 0
    action: str = "raise"  # at an unseen level
    train: pd.DataFrame = field(default_factory=pd.DataFrame)
    test: pd.DataFrame = field(default_factory=pd.DataFrame)
    sections: list[Section] = field(default_factory=list)
    counts: pd.DataFrame = field(default_factory=pd.DataFrame)
    log: Log = field(default_factory=Log)
    claims: Reconciliation | None = None

    @property
    def loading(self) -> float:
        """For the claims above the cap, from the fitted rows. The scores are without it."""
        is_capped = self.claims is not None and self.claims.cap is not None
        return (
            excess_loading(self.train) if is_capped and isinstance(self.tariff, Compound) else 1.0
        )

    @property
    def unseen(self) -> Unseen:
        """A held-out period is never a level of the fit, so it is priced as the last one."""
        return replace(Unseen.of(self.action), latest=True)

    @property
    def tariff(self) -> Any:
        return self.sections[-1].fits[self.sections[-1].chosen]

    @property
    def warnings(self) -> dict[str, list[str]]:
        """Give the steps by warning, without advice that the presented tariff already follows."""
        name = self.sections[-1].chosen
        warnings = self.log.merged([name, *name.split(" x ")])
        if not name.startswith(DynamicMVNB.__name__):
            return warnings
        return {text.replace(f" {USE_DYNAMIC}", ""): steps for text, steps in warnings.items()}

    def scored(self, models: dict[str, Any], bootstrap: int) -> tuple[Holdout, pd.DataFrame]:
        held = hold_out(models, self.test, None, None, self.unseen)
        if (negative := held.y < 0).any():
            rows = describe_rows(self.test.index[held.rows], negative)
            warn(f"The total is negative in {rows}. In the deviance alone, it counts as 0 there.")
        return held, score(held, None, bootstrap, self.seed, least=0.0)


def _counts(study: Study, frequency: Any) -> pd.DataFrame:
    recipe, columns = study.recipe, {}
    for title, table in (("Fitted", study.train), ("Held out", study.test)):
        target, periods = target_of(frequency, table), {}
        if recipe.time is not None:
            ends = table[recipe.time].dropna().astype(object).agg(["min", "max"]).unique()
            periods["Periods"] = " to ".join(str(end).removesuffix(" 00:00:00") for end in ends)
        used = ~np.isnan(target.y)
        columns[title] = periods | {
            "Rows": len(table),
            "Rows without a usable count or exposure": int((~used).sum()),
            "Policyholders": table[recipe.groups].nunique(),
            "Exposure": target.volume[used].sum(),
            "Claims": int(target.y[used].sum()),
        }
        if isinstance(study.tariff, Compound):
            totals = target_of(study.tariff, table).y
            columns[title] |= {
                "Claim amount": np.nansum(totals),
                "Largest amount in one row": np.nanmax(totals),
            }
    return pd.DataFrame(columns, dtype=object)


def run_study(study: Study, table: pd.DataFrame, periods: int, progress: bool | None) -> None:
    recipe, log = study.recipe, study.log
    log.expected += [ALL_NEW] * (recipe.time is None)
    with log.noting("Data"):
        study.train, study.test = holdout_split(
            table, recipe.time, periods, groups=recipe.groups, seed=study.seed
        )

    def priced(build: Callable[[], Any]) -> Any:
        fit = build()
        warn_all(check_prices(fit, study.test, study.unseen, has_actual=False))
        return fit

    def add(title: str, builders: dict[str, Callable[[], Any]]) -> dict[str, Any]:
        fits = {}
        with progress_bar(progress, title, "models", len(builders)) as tick:
            for name, build in builders.items():
                if (fit := log.attempt(name, partial(priced, build))) is not None:
                    fits[name] = fit
                tick()
        if fits:
            with log.noting(f"{title} scores", only_new=True):
                held, scores = study.scored(fits, study.bootstrap)
            study.sections.append(Section(title, fits, compare(fits), scores, held))
        elif title != "Total":
            raise DataError(log.failures[next(iter(builders))])
        return fits

    fit = partial(recipe.fit_frequency, table=study.train)
    counts = add("Frequency", {name: partial(fit, name) for name in recipe.frequency_models})
    baseline = next(iter(counts.values()))
    if recipe.severity is not None:
        fit = partial(recipe.fit_severity, table=study.train, frequency=baseline)
        sizes = add("Severity", {name: partial(fit, name) for name in SEVERITY})
        pairs = {f"{a} x {b}": (counts[a], sizes[b]) for a in counts for b in sizes}
        add("Total", {name: partial(Compound, *pair) for name, pair in pairs.items()})
    study.counts = _counts(study, baseline)
    if study.action == "nan":  # the refusal names the column and the level
        with log.noting(study.sections[-1].chosen):
            try:
                check_prices(study.tariff, study.test, Unseen.of("latest"), has_actual=False)
            except DataError as error:
                warn(f"Not scored: {error}")
