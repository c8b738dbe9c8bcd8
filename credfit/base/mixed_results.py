"""What the results of frequency and severity models share: a factor on the a priori mean."""

from abc import abstractmethod

import numpy as np

from credfit.base.query import Query
from credfit.base.results import Results
from credfit.numerics.jet import Array
from credfit.numerics.mixing import shortest_interval

_EXPERIENCE = ("periods", "actual", "expected")


class MixedResults(Results):
    @abstractmethod
    def _moment(self, who: Array, order: int) -> Array:
        """A posterior moment of each policyholder's effect."""

    @abstractmethod
    def _effect_quantile(self, q: float) -> float: ...

    def _factor(self, query: Query) -> Array:
        return self._each_policyholder(self._newcomers_at_one, query.who)

    def _newcomers_at_one(self, who: Array) -> Array:
        return np.where(self._sum("periods", who) > 0, self._moment(who, 1), 1.0)

    @property
    def _explained_columns(self) -> list[str]:
        return ["prior", "factor", *_EXPERIENCE, "premium"] if self.model._takes_dask else []

    def _premium(self, query: Query) -> Array:
        return self._prior(query) * self._factor(query)

    def _explain(self, query: Query) -> dict[str, Array]:
        prior, factor = self._prior(query), self._factor(query)
        experience = {name: self._sum(name, query.who) for name in _EXPERIENCE}
        return {"prior": prior, "factor": factor, **experience, "premium": prior * factor}

    def _effects(self, who: Array) -> dict[str, Array]:
        mean = self._moment(who, 1)
        return {"mean": mean, "sd": np.sqrt(np.maximum(self._moment(who, 2) - mean * mean, 0.0))}

    def _effect_interval(self, alpha: float) -> tuple[float, float]:
        return shortest_interval(self._effect_quantile, alpha)
