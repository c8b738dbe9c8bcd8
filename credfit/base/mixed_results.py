"""What the results of frequency and severity models share: a factor on the a priori mean."""

from abc import abstractmethod

import numpy as np

from credfit.base.query import Quotes
from credfit.base.results import Results
from credfit.numerics.jet import Array
from credfit.numerics.mixing import shortest_interval

_EXPERIENCE = ("periods", "actual", "expected")


class MixedResults(Results):
    @abstractmethod
    def _moment(self, group: Array, order: int) -> Array:
        """A posterior moment of each policyholder's effect."""

    @abstractmethod
    def _effect_quantile(self, q: float) -> float: ...

    def _factor(self, quotes: Quotes) -> Array:
        return self._each_policyholder(self._newcomers_at_one, quotes.group)

    def _newcomers_at_one(self, group: Array) -> Array:
        return np.where(self._sum("periods", group) > 0, self._moment(group, 1), 1.0)

    @property
    def _explained_columns(self) -> list[str]:
        return ["prior", "factor", *_EXPERIENCE, "premium"] if self.model._takes_dask else []

    def _premium(self, quotes: Quotes) -> Array:
        return self._prior(quotes) * self._factor(quotes)

    def _explain(self, quotes: Quotes) -> dict[str, Array]:
        prior, factor = self._prior(quotes), self._factor(quotes)
        experience = {name: self._sum(name, quotes.group) for name in _EXPERIENCE}
        return {"prior": prior, "factor": factor, **experience, "premium": prior * factor}

    def _effects(self, group: Array) -> dict[str, Array]:
        mean = self._moment(group, 1)
        return {"mean": mean, "sd": np.sqrt(np.maximum(self._moment(group, 2) - mean * mean, 0.0))}

    def _effect_interval(self, alpha: float) -> tuple[float, float]:
        return shortest_interval(self._effect_quantile, alpha)
