"""What the results of linear models share: a premium that is a sum of effects."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from credfit.base.history import Contributions
from credfit.base.query import Quotes
from credfit.base.results import Results
from credfit.numerics.distribution import Predictive
from credfit.numerics.families import Normal
from credfit.numerics.jet import Array
from credfit.portfolio.rows import Rows


@dataclass(frozen=True)
class Forecast:
    """The effects on each row, and the weights on the risk's own data and on all data."""

    portfolio: Array
    own: Array
    z_own: Array
    z_all: Array
    details: dict[str, Array] = field(default_factory=dict)


class LinearResults(Results):
    """A fitted linear credibility model.

    ``explain_premium`` gives ``prior``, ``portfolio_effect`` and ``own_effect``, which add up to
    the premium (lognormal: to its mean on the log scale); the risk's total ``weight`` and its
    weighted mean ``experience``; and ``z_own``, ``z_portfolio`` and ``z_prior``, which add up to
    one. `Hierarchical` adds each level's credibility factor as ``z_<column>``, and
    `Hachemeister` each risk's coefficients as ``coef_<name>``.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
    >>> results = cf.BuhlmannStraub.from_formula("claims ~ 1", data, groups="policy").fit()
    >>> list(results.explain_premium())[:3]
    ['prior', 'portfolio_effect', 'own_effect']
    """

    model: Any

    @abstractmethod
    def _forecast(self, quotes: Quotes) -> Forecast: ...

    @abstractmethod
    def _next_moments(self, quotes: Quotes) -> tuple[Array, Array]:
        """The mean and the variance of the next observation."""

    @property
    @abstractmethod
    def _effect_variance(self) -> float: ...

    def _response(self, rows: Rows) -> Array:
        return rows.y

    def _contributions(self, rows: Rows, predictor: Array) -> Contributions:
        weighted = rows.volume * self._response(rows)
        residual = weighted - rows.volume * predictor
        return {"weight": rows.volume, "total": weighted, "residual": residual}, None

    def _roles(self, task: str) -> tuple[set[str], set[str]]:
        needed, optional = super()._roles(task)
        return needed | ({"weights"} if task == "distribution" else set()), optional

    def _prior(self, quotes: Quotes) -> Array:
        return quotes.predictor

    def _variance(self, mean: Array, volume: Array) -> Array:
        return self._values["sigma2"] / volume

    def _premium_of(self, quotes: Quotes, forecast: Forecast) -> Array:
        return quotes.predictor + forecast.portfolio + forecast.own

    def _premium(self, quotes: Quotes) -> Array:
        return self._premium_of(quotes, self._forecast(quotes))

    def _explain(self, quotes: Quotes) -> dict[str, Array]:
        forecast, weight = self._forecast(quotes), self._sum("weight", quotes.group)
        return {
            "prior": quotes.predictor,
            "portfolio_effect": forecast.portfolio,
            "own_effect": forecast.own,
            "weight": weight,
            "experience": self._sum("total", quotes.group) / np.where(weight > 0, weight, np.nan),
            "z_own": forecast.z_own,
            "z_portfolio": forecast.z_all - forecast.z_own,
            "z_prior": 1.0 - forecast.z_all,
            **forecast.details,
            "premium": self._premium_of(quotes, forecast),
        }

    def _distribution(self, quotes: Quotes) -> Predictive:
        return Normal(*self._next_moments(quotes))

    def _effect_interval(self, alpha: float) -> Any:
        half = float(special.ndtri(1.0 - alpha / 2.0) * np.sqrt(self._effect_variance))
        return -half, half
