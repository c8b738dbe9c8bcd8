"""Pricing with coefficients that vary by risk."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from credfit.errors import DataError
from credfit.experience_rating.history import Contributions
from credfit.experience_rating.quotes import Quotes
from credfit.formula.unseen import Unseen
from credfit.linear.algebra.regression import as_matrix, transposed
from credfit.linear.ratings.additive import AdditiveRating, Forecast
from credfit.linear.varying import VaryingCoefficients
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array


class RegressionRating(AdditiveRating):
    covariance: VaryingCoefficients

    @property
    def cov_re(self) -> Array:
        return as_matrix(self.values, self.covariance.names)

    @cached_property
    def _varying(self) -> tuple[Array, Array]:
        return self.covariance.columns()

    @cached_property
    def ratio(self) -> Array:
        """The covariance of the centred coefficients, over sigma2."""
        centring = self._varying[1]
        return centring @ self.cov_re @ centring.T / self.values["sigma2"]

    def statistics(self, rows: Rows, predictor: Array) -> Contributions:
        sums, z = super().statistics(rows, predictor)[0], rows.design.dot(self._varying[0])
        for i, column in enumerate(z):
            sums[f"residual_{i}"] = column * sums["residual"]
            sums[f"weight_{i}"] = column * rows.volume
            sums |= {f"weight_{i}_{j}": sums[f"weight_{i}"] * z[j] for j in range(i + 1)}
        return sums, None

    def _posterior(self, group: Array) -> Array:
        """By risk: its effects, those were every residual one, and their covariance over sigma2."""
        axes = range(len(self.ratio))
        gram = np.array(
            [[self.fit.sum(f"weight_{max(i, j)}_{min(i, j)}", group) for i in axes] for j in axes]
        ).T
        sums = np.array(
            [[self.fit.sum(f"{n}_{i}", group) for i in axes] for n in ("residual", "weight")]
        ).T
        # The covariance between risks is often singular, so it is never inverted.
        system = np.eye(len(axes)) + self.ratio @ gram
        try:
            covariance = np.linalg.solve(system, np.broadcast_to(self.ratio, system.shape))
        except np.linalg.LinAlgError:
            raise DataError("cov_re is too large for floating point beside sigma2.") from None
        return np.concatenate([covariance @ sums, covariance], axis=2)

    def _applied(self, quotes: Quotes) -> tuple[Array, Array, Array]:
        assert quotes.design is not None
        z = quotes.design.dot(self._varying[0]).T
        posterior = self.fit.by_policyholder(self._posterior, quotes.group)
        return z, posterior, np.einsum("ni,nij->nj", z, posterior)

    def forecast(self, quotes: Quotes) -> Forecast:
        _, posterior, applied = self._applied(quotes)
        own = np.linalg.solve(self._varying[1], posterior[:, :, 0].T)
        own += self.covariance.collective(self.fit.natural)[:, None]
        details = {f"coef_{n}": v for n, v in zip(self.covariance.names, own, strict=True)}
        return Forecast(
            np.zeros(len(applied)), applied[:, 0], applied[:, 1], applied[:, 1], details
        )

    def next_moments(self, quotes: Quotes) -> tuple[Array, Array]:
        z, _, applied = self._applied(quotes)
        spread = np.einsum("ni,ni->n", z, applied[:, 2:]) + 1.0 / quotes.volume
        return quotes.predictor + applied[:, 0], self.values["sigma2"] * spread

    def next_period(self, unseen: Unseen) -> Quotes:
        raise DataError(
            "Hachemeister needs the next period's covariates. Pass the rows to price as data."
        )

    def effects(self, group: Array) -> dict[Any, Array]:
        posterior, uncentring = self._posterior(group), np.linalg.inv(self._varying[1])
        covariance = (
            self.values["sigma2"] * uncentring @ posterior[:, :, 2:] @ transposed(uncentring)
        )
        sd = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))
        parts = {"mean": posterior[:, :, 0] @ uncentring.T, "sd": sd}
        names = self.covariance.names
        return {(kind, name): v[:, i] for kind, v in parts.items() for i, name in enumerate(names)}

    @property
    def effect_variance(self) -> Any:
        return np.diag(self.cov_re)

    def effect_interval(self, alpha: float) -> pd.DataFrame:
        half = special.ndtri(1.0 - alpha / 2.0) * np.sqrt(self.effect_variance)
        return pd.DataFrame({"lower": -half, "upper": half}, index=self.covariance.names)
