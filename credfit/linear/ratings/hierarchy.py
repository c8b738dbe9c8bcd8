"""Premiums that run down the levels of a hierarchy."""

from functools import cached_property

import numpy as np
import pandas as pd

from credfit.dataframes.labels import Labels, locate
from credfit.experience_rating.quotes import Quotes
from credfit.linear.algebra.nested import credibilities, parents_of
from credfit.linear.hierarchy import NestedEffects
from credfit.linear.ratings.additive import AdditiveRating, Forecast
from credfit.numerics.jet import Array
from credfit.numerics.ragged import lookup


def _prefixes(paths: pd.MultiIndex, depth: int) -> Labels:
    """The node of each path at one level, numbered as `parents_of` numbers them."""
    prefixes = pd.MultiIndex(paths.levels[:depth], paths.codes[:depth])
    node = np.zeros(len(paths), dtype=np.intp)
    for codes in prefixes.codes:
        node = pd.factorize(node * (int(codes.max(initial=0)) + 1) + codes)[0]
    return Labels(node, prefixes[np.unique(node, return_index=True)[1]])


class HierarchyRating(AdditiveRating):
    covariance: NestedEffects

    @cached_property
    def _levels(self) -> list[tuple[Array, Array]]:
        """Each level's credibility factors and mean residuals, outermost first."""
        history, ratios = self.fit.history, list(self.covariance.ratios(self.values))
        weight = np.maximum(history.sums["weight"], 1e-300)
        mean = history.sums["residual"] / weight
        return list(credibilities(parents_of(history.ids), ratios, weight, mean))[::-1]

    @cached_property
    def _outer_nodes(self) -> list[pd.Index]:
        ids = self.fit.history.ids
        return [_prefixes(ids, depth).values for depth in range(1, ids.nlevels)]

    def _descend(self, groups: Labels, group: Array) -> tuple[list[Array], list[Array], Array]:
        """Down the levels: each one's factor and the effect so far; and the variance at the end."""
        nodes = []
        for known in self._outer_nodes:
            asked = _prefixes(groups.values, known.nlevels)
            nodes.append(groups.translate(asked.translate(locate(asked.values, known, "groups"))))
        factors, effects, variance = [], [np.zeros(len(group))], np.zeros(len(group))
        for name, (z, mean), node in zip(
            self.covariance.names, self._levels, [*nodes, group], strict=True
        ):
            factor = lookup(z, node)
            effects.append(factor * lookup(mean, node) + (1.0 - factor) * effects[-1])
            variance = (1.0 - factor) * (self.values[name] + (1.0 - factor) * variance)
            factors.append(factor)
        return factors, effects, variance

    def forecast(self, quotes: Quotes) -> Forecast:
        assert quotes.groups is not None
        factors, effects, _ = self._descend(quotes.groups, quotes.group)
        levels, taken = self.fit.options.get("levels", []), ("own", "portfolio", "prior")
        names = (f'z_Q("{level}")' if level in taken else f"z_{level}" for level in levels)
        details = dict(zip(names, factors, strict=False))
        for level, effect in zip(levels, effects[1:], strict=False):
            details[f"premium_{level}"] = quotes.predictor + effect
        z_all = (
            1.0 - np.prod([1.0 - z for z in factors], axis=0) if len(factors) > 1 else factors[0]
        )
        return Forecast(effects[-2], effects[-1] - effects[-2], factors[-1], z_all, details)

    def next_moments(self, quotes: Quotes) -> tuple[Array, Array]:
        assert quotes.groups is not None
        _, effects, variance = self._descend(quotes.groups, quotes.group)
        return quotes.predictor + effects[-1], variance + self.values["sigma2"] / quotes.volume

    def effects(self, group: Array) -> dict[str, Array]:
        _, effects, variance = self._descend(Labels(group, self.fit.history.ids), group)
        return {"mean": effects[-1], "sd": np.sqrt(variance)}

    @property
    def effect_variance(self) -> float:
        return sum(self.values[name] for name in self.covariance.names)
