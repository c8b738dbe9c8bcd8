"""Fit the models that the command line offers, from one specification of columns and formulas.

``credfit fit`` fits one frequency model and perhaps one severity model. The validation study fits
all of them, and a Tweedie GLM as a benchmark. `FREQUENCY` and `SEVERITY` hold the model classes by
name. The first of each is the GLM, which the study uses as its baseline.
"""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError
from credfit.frequency.dynamic_mvnb import DynamicMVNB
from credfit.frequency.mvnb import MVNB
from credfit.frequency.poisson_glm import PoissonGLM
from credfit.frequency.poisson_glmm import PoissonGLMM
from credfit.numerics.jet import Array
from credfit.report.by_peril import ALL_CLAIMS, column_suffix
from credfit.severity.gamma_glm import GammaGLM
from credfit.severity.gamma_glmm import GammaGLMM
from credfit.severity.mvgb2 import MVGB2
from credfit.severity.mvgp import MVGP
from credfit.tweedie.tweedie_glm import TweedieGLM

_CLAIM_COLUMN = re.compile(r"\bclaim_(count|total|average|excess)\b")
_TOTAL_COLUMN = "count times average"  # the response of the Tweedie GLM
FREQUENCY: dict[str, Any] = {m.__name__: m for m in (PoissonGLM, MVNB, PoissonGLMM, DynamicMVNB)}
SEVERITY: dict[str, Any] = {m.__name__: m for m in (GammaGLM, GammaGLMM, MVGP, MVGB2)}


def as_term(column: str) -> str:
    """Return a column's name as it is written in a formula."""
    return column if column.isidentifier() else f"Q({column!r})"


@dataclass(frozen=True)
class ModelOptions:
    """The columns and the formulas that all models share.

    Attributes
    ----------
    groups, time, exposure
        The names of the columns with the policyholder, the period and the exposure.
    frequency, severity
        The formulas of the claim count and of the average claim.
    dependence
        Whether the mean of the average claim depends on the count.
    exponents
        The powers to which calibration raises the frequency's and the severity's experience
        factors, if the user gives them. Otherwise calibration estimates them.
    """

    groups: str
    time: str | None
    frequency: str
    severity: str | None = None
    exposure: str | None = None
    dependence: bool = False
    exponents: tuple[float, float] | None = None

    @property
    def frequency_models(self) -> list[str]:
        """The names of the frequency models that can be fitted. DynamicMVNB needs periods."""
        return [name for name in FREQUENCY if self.time or name != DynamicMVNB.__name__]

    @property
    def fixed_exponents(self) -> dict[str, float]:
        """The user's exponents, in the form of the argument ``fixed`` of ``calibrate``."""
        if not self.exponents:
            return {}
        fixed = {"frequency_exponent": self.exponents[0]}
        if self.severity:
            fixed["severity_exponent"] = self.exponents[1]
        return fixed

    def with_trend(self) -> "ModelOptions":
        """Return the options with the period added to both formulas."""
        if self.time is None:
            raise DataError("--trend needs periods: give --time, or --start and --end.")
        term = as_term(self.time)
        severity = self.severity and f"{self.severity} + {term}"
        return replace(self, frequency=f"{self.frequency} + {term}", severity=severity)

    def by_peril(self, perils: list[str], table: pd.DataFrame) -> dict[str, "ModelOptions"]:
        """Return each peril's options, which name its own columns. Without perils, return these."""
        if not perils:
            return {ALL_CLAIMS: self}
        return {peril: self._for_peril(column_suffix(peril), table) for peril in perils}

    def _for_peril(self, suffix: str, table: pd.DataFrame) -> "ModelOptions":
        """Return the options for the peril whose columns in the table end in this suffix."""

        def with_own_response(formula: str) -> str:
            response, terms = formula.split("~", 1)
            return _CLAIM_COLUMN.sub(lambda name: as_term(name[0] + suffix), response) + f"~{terms}"

        has_own_exposure = f"reported_share{suffix}" in table.columns
        return replace(
            self,
            frequency=with_own_response(self.frequency),
            severity=self.severity and with_own_response(self.severity),
            exposure=f"{self.exposure}{suffix}" if has_own_exposure else self.exposure,
        )

    def fit_frequency(self, name: str, table: pd.DataFrame, progress: bool | None = False) -> Any:
        """Fit the frequency model of this name, and return its results."""
        model = FREQUENCY[name].from_formula(
            self.frequency, table, groups=self.groups, time=self.time, exposure=self.exposure
        )
        return model.fit(progress=progress)

    def fit_severity(
        self, name: str, table: pd.DataFrame, frequency: Any, progress: bool | None = False
    ) -> Any:
        """Fit the named severity model. Its counts are the response of the fit ``frequency``."""
        response = frequency._pricer.fit.schema.roles.response
        if not response.is_column:
            raise DataError("With a severity model, the frequency's response must be a column.")
        model = SEVERITY[name].from_formula(
            self.severity,
            table,
            groups=self.groups,
            time=self.time,
            counts=response.columns[0],
            dependence=self.dependence,
        )
        return model.fit(progress=progress)

    def fit_tweedie(self, table: pd.DataFrame, totals: Array) -> Any:
        """Fit the benchmark Tweedie GLM to the rows' total claims. A negative total counts as 0.

        It has the terms of both formulas, or those of the frequency if the two cannot be combined.
        """
        table = table.assign(**{_TOTAL_COLUMN: np.maximum(totals, 0.0)})

        def fit(terms: str) -> Any:
            formula = f"Q({_TOTAL_COLUMN!r}) ~ {terms}"
            model: Any = TweedieGLM.from_formula(formula, table, exposure=self.exposure)
            return model.fit(progress=False)

        frequency_terms = self.frequency.split("~", 1)[1]
        severity_terms = str(self.severity).split("~", 1)[1]
        try:
            return fit(f"{frequency_terms} + {severity_terms}")
        except DataError:
            return fit(frequency_terms)
