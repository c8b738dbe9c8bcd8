"""The models of the command line, and how its options build them."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError
from credfit.frequency.dynamic_mvnb import DynamicMVNB
from credfit.frequency.mvnb import MVNB
from credfit.frequency.poisson_glm import PoissonGLM
from credfit.frequency.poisson_glmm import PoissonGLMM
from credfit.numerics.jet import Array
from credfit.severity.gamma_glm import GammaGLM
from credfit.severity.gamma_glmm import GammaGLMM
from credfit.severity.mvgb2 import MVGB2
from credfit.severity.mvgp import MVGP
from credfit.tweedie.tweedie_glm import TweedieGLM

_TOTAL = "count times average"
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
    exponents: tuple[float, float] | None = None

    @property
    def frequency_models(self) -> list[str]:
        return [name for name in FREQUENCY if self.time or name != DynamicMVNB.__name__]

    @property
    def held_exponents(self) -> dict[str, float]:
        names = ["frequency_exponent"] + ["severity_exponent"] * bool(self.severity)
        return dict(zip(names, self.exponents or (), strict=False))

    def fit_frequency(self, name: str, table: pd.DataFrame, progress: bool | None = False) -> Any:
        columns = {"groups": self.groups, "time": self.time, "exposure": self.exposure}
        return FREQUENCY[name].from_formula(self.frequency, table, **columns).fit(progress=progress)

    def fit_severity(
        self, name: str, table: pd.DataFrame, frequency: Any, progress: bool | None = False
    ) -> Any:
        response = frequency._pricer.fit.schema.roles.response
        if not response.is_column:
            raise DataError("With a severity model, the frequency's response must be a column.")
        columns = {"groups": self.groups, "time": self.time, "counts": response.columns[0]}
        model = SEVERITY[name].from_formula(
            self.severity, table, **columns, dependence=self.dependence
        )
        return model.fit(progress=progress)

    def fit_tweedie(self, table: pd.DataFrame, totals: Array) -> Any:
        """With the terms of both formulas, or of the frequency's alone where the two clash.

        A fair benchmark shrinks its terms under Pearson's phi, where that is the larger.
        """
        table = table.assign(**{_TOTAL: np.maximum(totals, 0.0)})
        first, second = (str(text).split("~", 1)[1] for text in (self.frequency, self.severity))
        build: Any = partial(TweedieGLM.from_formula, data=table, exposure=self.exposure)
        try:
            results = build(f"Q({_TOTAL!r}) ~ {first} + {second}").fit(progress=False)
        except DataError:
            results = build(f"Q({_TOTAL!r}) ~ {first}").fit(progress=False)
        ratio = np.sum(results.resid_pearson**2) / results.df_resid
        if results.terms.empty or not ratio > 1:
            return results
        held = {"phi": ratio * results.params["phi"], "power": results.params["power"]}
        return results.model.fit(fixed=held, progress=False)
