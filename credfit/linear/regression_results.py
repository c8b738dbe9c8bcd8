"""Pricing with coefficients that vary by risk."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from credfit.base.history import Contributions
from credfit.base.query import Quotes
from credfit.errors import DataError
from credfit.formula.unseen import Unseen
from credfit.linear.regression import as_matrix, transposed
from credfit.linear.results import Forecast, LinearResults
from credfit.numerics.jet import Array
from credfit.portfolio.rows import Rows


class HachemeisterResults(LinearResults):
    """A fitted `Hachemeister` model. It has all that `LinearResults` has, and `cov_re`.

    ``random_effects`` and ``effect_interval`` have an entry for each varying coefficient.

    Examples
    --------
    >>> import credfit as cf
    >>> data = {"risk": [1, 1, 1], "t": [1, 2, 3], "loss": [10, 12, 17]}
    >>> filed = {"Intercept": 8, "t": 1, "sigma2": 2, "cov_re": [[4, 0], [0, 1]]}
    >>> results = cf.Hachemeister.from_formula("loss ~ t", data, groups="risk").fit(fixed=filed)
    >>> results.cov_re.to_numpy().tolist()
    [[4.0, 0.0], [0.0, 1.0]]
    """

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the coefficients between risks."""
        names = self.model._varying_names
        return pd.DataFrame(as_matrix(self._values, names), names, names)

    @cached_property
    def _varying(self) -> tuple[Array, Array]:
        return self.model._varying()

    @cached_property
    def _ratio(self) -> Array:
        centring = self._varying[1]
        return centring @ self.cov_re.to_numpy() @ centring.T / self._values["sigma2"]

    def _contributions(self, rows: Rows, predictor: Array) -> Contributions:
        sums, z = super()._contributions(rows, predictor)[0], rows.design.dot(self._varying[0])
        for i, column in enumerate(z):
            sums[f"residual_{i}"] = column * sums["residual"]
            sums[f"weight_{i}"] = column * rows.volume
            sums |= {f"weight_{i}_{j}": sums[f"weight_{i}"] * z[j] for j in range(i + 1)}
        return sums, None

    def _posterior(self, group: Array) -> Array:
        """By risk: its effects, those were every residual one, and their covariance over sigma2."""
        axes = range(len(self._ratio))
        gram = np.array(
            [[self._sum(f"weight_{max(i, j)}_{min(i, j)}", group) for i in axes] for j in axes]
        ).T
        sums = np.array(
            [[self._sum(f"{n}_{i}", group) for i in axes] for n in ("residual", "weight")]
        ).T
        # The covariance between risks is often singular, so it is never inverted.
        system = np.eye(len(axes)) + self._ratio @ gram
        try:
            covariance = np.linalg.solve(system, np.broadcast_to(self._ratio, system.shape))
        except np.linalg.LinAlgError:
            raise DataError("cov_re is too large for floating point beside sigma2.") from None
        return np.concatenate([covariance @ sums, covariance], axis=2)

    def _applied(self, quotes: Quotes) -> tuple[Array, Array, Array]:
        assert quotes.design is not None
        z = quotes.design.dot(self._varying[0]).T
        posterior = self._each_policyholder(self._posterior, quotes.group)
        return z, posterior, np.einsum("ni,nij->nj", z, posterior)

    def _forecast(self, quotes: Quotes) -> Forecast:
        _, posterior, applied = self._applied(quotes)
        own = np.linalg.solve(self._varying[1], posterior[:, :, 0].T)
        own += self.model._collective(self._natural)[:, None]
        details = {f"coef_{n}": v for n, v in zip(self.model._varying_names, own, strict=True)}
        return Forecast(
            np.zeros(len(applied)), applied[:, 0], applied[:, 1], applied[:, 1], details
        )

    def _next_moments(self, quotes: Quotes) -> tuple[Array, Array]:
        z, _, applied = self._applied(quotes)
        spread = np.einsum("ni,ni->n", z, applied[:, 2:]) + 1.0 / quotes.volume
        return quotes.predictor + applied[:, 0], self._values["sigma2"] * spread

    def _next_period(self, unseen: Unseen) -> Quotes:
        raise DataError(
            "Hachemeister needs the next period's covariates. Pass the rows to price as data."
        )

    def _effects(self, group: Array) -> dict[Any, Array]:
        posterior, uncentring = self._posterior(group), np.linalg.inv(self._varying[1])
        covariance = (
            self._values["sigma2"] * uncentring @ posterior[:, :, 2:] @ transposed(uncentring)
        )
        sd = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))
        parts = {"mean": posterior[:, :, 0] @ uncentring.T, "sd": sd}
        names = self.model._varying_names
        return {(kind, name): v[:, i] for kind, v in parts.items() for i, name in enumerate(names)}

    @property
    def _effect_variance(self) -> Any:
        return np.diag(self.cov_re)

    def _effect_interval(self, alpha: float) -> pd.DataFrame:
        half = special.ndtri(1.0 - alpha / 2.0) * np.sqrt(self._effect_variance)
        return pd.DataFrame({"lower": -half, "upper": half}, index=self.model._varying_names)
