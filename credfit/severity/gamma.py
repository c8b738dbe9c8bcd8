"""Gamma claims, given an effect that is the reciprocal of a mixing variable u."""

from abc import abstractmethod

import numpy as np

from credfit.numerics.distribution import Predictive
from credfit.numerics.families import GB2
from credfit.numerics.jet import Array, Value, exp
from credfit.numerics.mixing import GammaLaw, Law
from credfit.numerics.parameters import Values
from credfit.numerics.special import gamma_term
from credfit.portfolio.rows import Rows
from credfit.severity.model import SeverityModel


class GammaSeverity(SeverityModel):
    """A subclass gives the ``_law`` of u, and log E[1 / u] as the ``_shift``."""

    _sum_names = ("relative_total",)

    @abstractmethod
    def _law(self, values: Values) -> Law: ...

    def _size_kernel(
        self, rows: Rows, eta: Value, values: Values
    ) -> tuple[Value, tuple[Value, ...]]:
        log_y = np.log(rows.y)
        return gamma_term(log_y, eta, rows.volume, values["phi"]), (rows.volume * exp(log_y - eta),)

    def _mixing(self, claims: Array, sums: list[Value], values: Values) -> Value:
        shape = 1.0 / values["phi"]
        return self._law(values).log_m(claims, sums[0] * shape, shape)

    def _effect_moment(self, claims: Array, sums: list[Array], values: Values, order: int) -> Array:
        moment = self._law(values).moment(claims / values["phi"], sums[0] / values["phi"], -order)
        return moment * np.exp(-order * self._shift(values))

    def _effect_quantile(self, values: Values, q: float) -> float:
        return np.exp(-self._shift(values)) / self._law(values).quantile(1.0 - q)

    def _average(
        self, prior: Array, counts: Array, claims: Array, sums: list[Array], values: Values
    ) -> Predictive:
        law, phi = self._law(values), values["phi"]
        assert isinstance(law, GammaLaw)
        mean = prior * self._effect_moment(claims, sums, values, 1)
        return GB2(mean, phi / counts, law.variance / (1.0 + law.variance * claims / phi))
