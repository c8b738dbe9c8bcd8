"""The premiums of `Hachemeister`'s model, in which some coefficients vary by risk.

A risk has the rows y = X beta + Z b + error, with the weights W. Its effects b have the covariance
``cov_re``, and a row of weight w has the error variance sigma2 / w. With G = cov_re / sigma2 and
the residuals r = y - X beta, the posterior of b is normal, with

    covariance = sigma2 H,    mean = H Z' W r,    where H = (I + G Z' W Z)^-1 G.

A row to be priced with the covariates x and z has the premium x beta + z' mean. The columns of Z
are centred if the intercept varies. Only the coefficients and effects that users see are converted
back to the uncentred columns.

The *history* keeps sums for each risk, and ``fit.history_sum(name, group)`` looks one up. ``group``
has positions in the history, with -1 for a new risk, whose sums are 0. `Quotes` are the rows to be
priced: ``quotes.predictor`` is x beta plus the offset, and ``quotes.volume`` is the weight.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError
from credfit.experience_rating.history import Contributions
from credfit.experience_rating.quotes import Quotes
from credfit.formula.unseen import UnseenLevelRule
from credfit.linear.algebra.regression import cov_re_matrix, transposed
from credfit.linear.ratings.additive import AdditiveRating, PredictedEffects
from credfit.linear.regression_covariance import RegressionCovariance
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array

# The columns of a risk's posterior matrix, which has a row for each varying coefficient.
_MEAN = 0  # H Z' W r
_CREDIBILITY = 1  # H Z' W 1, which is what the mean would be if every residual were one
_COVARIANCE = slice(2, None)  # H


class RegressionRating(AdditiveRating):
    """Prices each risk with its own credibility-weighted regression line."""

    covariance: RegressionCovariance

    @cached_property
    def _z_coding(self) -> Array:
        """The matrix that turns the stored design into Z."""
        coding, _ = self.covariance.centred_coding()
        return coding

    @cached_property
    def _centring(self) -> Array:
        """The matrix that turns the effects that users see into those of the centred Z."""
        _, centring = self.covariance.centred_coding()
        return centring

    @property
    def cov_re(self) -> Array:
        """The covariance of the effects, as users see it."""
        return cov_re_matrix(self.values, self.covariance.names)

    @cached_property
    def ratio(self) -> Array:
        """G, the covariance of the centred effects divided by sigma2."""
        return self._centring @ self.cov_re @ self._centring.T / self.values["sigma2"]

    def statistics(self, rows: Rows, predictor: Array) -> Contributions:
        """Add each past row's terms of Z' W r, Z' W 1 and the lower triangle of Z' W Z."""
        terms, _ = super().statistics(rows, predictor)
        z_columns = rows.design.dot(self._z_coding)
        for i, column in enumerate(z_columns):
            terms[f"residual_{i}"] = column * terms["residual"]
            terms[f"weight_{i}"] = column * rows.volume
            for j in range(i + 1):
                terms[f"weight_{i}_{j}"] = terms[f"weight_{i}"] * z_columns[j]
        return terms, None

    def _posterior(self, group: Array) -> Array:
        """Return these risks' posterior matrices, as an array (risks, k, k + 2) for k effects."""
        k = len(self.ratio)
        zwz = np.empty((len(group), k, k))
        right_sides = np.empty((len(group), k, 2))
        for i in range(k):
            right_sides[:, i, _MEAN] = self.fit.history_sum(f"residual_{i}", group)
            right_sides[:, i, _CREDIBILITY] = self.fit.history_sum(f"weight_{i}", group)
            for j in range(i + 1):
                zwz[:, i, j] = zwz[:, j, i] = self.fit.history_sum(f"weight_{i}_{j}", group)
        # G is often singular, so the formula for H avoids its inverse.
        system = np.eye(k) + self.ratio @ zwz
        try:
            h = np.linalg.solve(system, np.broadcast_to(self.ratio, system.shape))
        except np.linalg.LinAlgError:
            raise DataError(
                "cov_re is so much larger than sigma2 that the premiums cannot be computed in "
                "floating point. Check the values and the units of both."
            ) from None
        return np.concatenate([h @ right_sides, h], axis=2)

    def _posterior_of_rows(self, quotes: Quotes) -> tuple[Array, Array, Array]:
        """Return each priced row's z, its risk's posterior matrix, and z' times that matrix."""
        assert quotes.design is not None
        z = quotes.design.dot(self._z_coding).T
        posterior = self.fit.by_policyholder(self._posterior, quotes.group)
        return z, posterior, np.einsum("ni,nij->nj", z, posterior)

    def predict_effects(self, quotes: Quotes) -> PredictedEffects:
        """Return each row's z' b, with its risk's coefficients as extra columns."""
        _, posterior, at_z = self._posterior_of_rows(quotes)
        uncentred_effects = np.linalg.solve(self._centring, posterior[:, :, _MEAN].T)
        collective = self.covariance.collective_coefficients(self.fit.natural_values)
        columns = {
            f"coef_{name}": uncentred_effects[i] + collective[i]
            for i, name in enumerate(self.covariance.names)
        }
        return PredictedEffects(
            portfolio_effect=np.zeros(len(at_z)),
            own_effect=at_z[:, _MEAN],
            z_own=at_z[:, _CREDIBILITY],
            z_total=at_z[:, _CREDIBILITY],
            extra_columns=columns,
        )

    def predictive_moments(self, quotes: Quotes) -> tuple[Array, Array]:
        """Return the mean of each row's response, and its variance sigma2 (z' H z + 1 / w)."""
        z, _, at_z = self._posterior_of_rows(quotes)
        variance_ratio = np.einsum("ni,ni->n", z, at_z[:, _COVARIANCE]) + 1.0 / quotes.volume
        return quotes.predictor + at_z[:, _MEAN], self.values["sigma2"] * variance_ratio

    def next_period(self, unseen: UnseenLevelRule) -> Quotes:
        """Refuse to price without rows, because the history does not give the next z."""
        raise DataError(
            "Hachemeister needs the next period's covariates. Pass the rows to price as data."
        )

    def effects(self, group: Array) -> dict[Any, Array]:
        """Return the posterior of these risks' effects, under ("mean", name) and ("sd", name)."""
        posterior = self._posterior(group)
        uncentring = np.linalg.inv(self._centring)
        means = posterior[:, :, _MEAN] @ uncentring.T
        h = posterior[:, :, _COVARIANCE]
        covariances = self.values["sigma2"] * uncentring @ h @ transposed(uncentring)
        # Rounding can make a variance of zero slightly negative.
        sds = np.sqrt(np.abs(np.diagonal(covariances, axis1=1, axis2=2)))
        names = self.covariance.names
        mean_columns = {("mean", name): means[:, i] for i, name in enumerate(names)}
        sd_columns = {("sd", name): sds[:, i] for i, name in enumerate(names)}
        return mean_columns | sd_columns

    @property
    def effect_variance(self) -> Array:
        """The prior variance of each effect."""
        return np.diag(self.cov_re)

    def effect_interval(self, alpha: float) -> pd.DataFrame:
        """Return the limits within which each effect lies with prior probability 1 - alpha."""
        half_width = self.interval_half_width(alpha)
        limits = {"lower": -half_width, "upper": half_width}
        return pd.DataFrame(limits, index=self.covariance.names)
