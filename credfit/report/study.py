"""Fit every model on the earlier periods, and score it on the last."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from credfit.compound.compound import Compound
from credfit.errors import CredfitError, DataError, warn_all
from credfit.formula.unseen import Unseen
from credfit.frequency.dynamic_mvnb import DynamicMVNB
from credfit.frequency.mvnb import MVNB
from credfit.frequency.poisson_glm import PoissonGLM
from credfit.frequency.poisson_glmm import PoissonGLMM
from credfit.plots.fitted import experience_factors
from credfit.progress import progress_bar
from credfit.results.tariff import pricer_of
from credfit.severity.gamma_glm import GammaGLM
from credfit.severity.gamma_glmm import GammaGLMM
from credfit.severity.mvgb2 import MVGB2
from credfit.severity.mvgp import MVGP
from credfit.validation.criteria import compare
from credfit.validation.holdout import Holdout, hold_out, target_of
from credfit.validation.rolling import check_prices
from credfit.validation.scores import score
from credfit.validation.split import holdout_split

FREQUENCY: dict[str, Any] = {m.__name__: m for m in (PoissonGLM, MVNB, PoissonGLMM, DynamicMVNB)}
SEVERITY: dict[str, Any] = {m.__name__: m for m in (GammaGLM, GammaGLMM, MVGP, MVGB2)}


@dataclass(frozen=True)
class Recipe:
    """The columns and formulas that all models share."""

    groups: str
    time: str | None
    frequency: str
    severity: str | None = None
    exposure: str | None = None
    dependence: bool = False

    def fit_frequency(self, name: str, table: pd.DataFrame, progress: bool | None = False) -> Any:
        columns = {"groups": self.groups, "time": self.time, "exposure": self.exposure}
        return FREQUENCY[name].from_formula(self.frequency, table, **columns).fit(progress=progress)

    def fit_severity(
        self, name: str, table: pd.DataFrame, frequency: Any, progress: bool | None = False
    ) -> Any:
        response = pricer_of(frequency).fit.schema.roles.response
        if not response.is_column:
            raise DataError("With a severity model, the frequency's response must be a column.")
        columns = {"groups": self.groups, "time": self.time, "counts": response.columns[0]}
        model = SEVERITY[name].from_formula(
            self.severity, table, **columns, dependence=self.dependence
        )
        return model.fit(progress=progress)


@dataclass(frozen=True)
class Section:
    """The models of one quantity. The first is the baseline, and ``chosen`` has the lowest AIC."""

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
        return self.criteria["aic"].idxmin()


@dataclass
class Study:
    """``warnings`` gives the steps that raised each message."""

    source: str
    recipe: Recipe
    bootstrap: int
    train: pd.DataFrame = field(default_factory=pd.DataFrame)
    test: pd.DataFrame = field(default_factory=pd.DataFrame)
    sections: list[Section] = field(default_factory=list)
    warnings: dict[str, list[str]] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    counts: pd.DataFrame = field(default_factory=pd.DataFrame)
    factors: pd.DataFrame = field(default_factory=pd.DataFrame)
    relativities: pd.DataFrame | None = None

    @contextmanager
    def noting(self, step: str, only_new: bool = False) -> Iterator[None]:
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            try:
                yield
            finally:
                for warning in raised:
                    steps = self.warnings.setdefault(str(warning.message), [])
                    if step not in steps and not (only_new and steps):
                        steps.append(step)

    def attempt(self, name: str, work: Callable[[], Any]) -> Any:
        with self.noting(name):
            try:
                return work()
            except CredfitError as error:
                self.failures[name] = str(error)
                return None

    @property
    def tariff(self) -> Any:
        return self.sections[-1].fits[self.sections[-1].chosen]


def _counts(study: Study, frequency: Any) -> pd.DataFrame:
    recipe, columns = study.recipe, {}
    for title, table in (("Fitted", study.train), ("Held out", study.test)):
        target, times = target_of(frequency, table), table[recipe.time]
        used, ends = ~np.isnan(target.y), times.dropna().astype(object).agg(["min", "max"]).unique()
        columns[title] = {
            "Periods": " to ".join(str(end).removesuffix(" 00:00:00") for end in ends),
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


def run_study(
    study: Study, table: pd.DataFrame, periods: int, action: str, seed: int, progress: bool | None
) -> Study:
    # A held-out period is never a level of the fit, so under C(year) it is priced as the last one.
    recipe, unseen = study.recipe, replace(Unseen.of(action), latest=True)
    with study.noting("Data"):
        study.train, study.test = holdout_split(table, recipe.time, periods)

    def priced(build: Callable[[], Any]) -> Any:
        fit = build()
        warn_all(check_prices(fit, study.test, unseen, has_actual=False))
        return fit

    def add(title: str, builders: dict[str, Callable[[], Any]]) -> dict[str, Any]:
        fits = {}
        with progress_bar(progress, title, "models", len(builders)) as tick:
            for name, build in builders.items():
                if (fit := study.attempt(name, partial(priced, build))) is not None:
                    fits[name] = fit
                tick()
        if fits:
            with study.noting(f"{title} scores", only_new=True):
                held = hold_out(fits, study.test, None, None, unseen)
                scores = score(held, None, study.bootstrap, seed)
            study.sections.append(Section(title, fits, compare(fits), scores, held))
        elif title != "Total":
            raise DataError(study.failures[next(iter(builders))])
        return fits

    counts = add("Frequency", {n: partial(recipe.fit_frequency, n, study.train) for n in FREQUENCY})
    baseline = next(iter(counts.values()))
    if recipe.severity is not None:
        fit = partial(recipe.fit_severity, table=study.train, frequency=baseline)
        sizes = add("Severity", {name: partial(fit, name) for name in SEVERITY})
        pairs = {f"{a} x {b}": (counts[a], sizes[b]) for a in counts for b in sizes}
        add("Total", {name: partial(Compound, *pair) for name, pair in pairs.items()})
    study.counts = _counts(study, baseline)
    with study.noting(study.sections[-1].chosen):
        study.factors = experience_factors(study.tariff, study.test, replace(unseen, action="nan"))
    study.relativities = study.attempt("Relativities", study.tariff.relativities)
    return study
