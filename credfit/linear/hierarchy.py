"""A hierarchy of any depth. Bühlmann-Straub is the one with a single level."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from credfit.base.basis import EstimableCoefficients
from credfit.base.query import Quotes
from credfit.base.request import FitOptions
from credfit.errors import DataError
from credfit.linear.model import (
    SIGMA2,
    LinearModel,
    Plan,
    VarianceRatios,
    absorbed_note,
    is_absorbed,
)
from credfit.linear.nested import Nested, credibilities, nested_moments, parents_of
from credfit.linear.results import Forecast, LinearResults
from credfit.linear.risks import Columns, reliability
from credfit.numerics.jet import Array
from credfit.numerics.parameters import FromZero, Parameter, Values, heterogeneity
from credfit.numerics.ragged import lookup
from credfit.tables.labels import Labels, locate


def _prefixes(paths: pd.MultiIndex, depth: int) -> Labels:
    """The node of each path at one level, numbered as `parents_of` numbers them."""
    prefixes = pd.MultiIndex(paths.levels[:depth], paths.codes[:depth])
    node = np.zeros(len(paths), dtype=np.intp)
    for codes in prefixes.codes:
        node = pd.factorize(node * (int(codes.max(initial=0)) + 1) + codes)[0]
    return Labels(node, prefixes[np.unique(node, return_index=True)[1]])


class HierarchyResults(LinearResults):
    @cached_property
    def _levels(self) -> list[tuple[Array, Array]]:
        """Each level's credibility factors and mean residuals, outermost first."""
        history, ratios = self._history, list(self.model._ratios(self._values))
        weight = np.maximum(history.sums["weight"], 1e-300)
        mean = history.sums["residual"] / weight
        return list(credibilities(parents_of(history.ids), ratios, weight, mean))[::-1]

    @cached_property
    def _outer_nodes(self) -> list[pd.Index]:
        ids = self._history.ids
        return [_prefixes(ids, depth).values for depth in range(1, ids.nlevels)]

    def _descend(self, groups: Labels, group: Array) -> tuple[list[Array], list[Array], Array]:
        """Down the levels: each one's factor and the effect so far; and the variance at the end."""
        nodes = []
        for known in self._outer_nodes:
            asked = _prefixes(groups.values, known.nlevels)
            nodes.append(groups.translate(asked.translate(locate(asked.values, known, "groups"))))
        factors, effects, variance = [], [np.zeros(len(group))], np.zeros(len(group))
        for name, (z, mean), node in zip(
            self.model._variances, self._levels, [*nodes, group], strict=True
        ):
            factor = lookup(z, node)
            effects.append(factor * lookup(mean, node) + (1.0 - factor) * effects[-1])
            variance = (1.0 - factor) * (self._values[name] + (1.0 - factor) * variance)
            factors.append(factor)
        return factors, effects, variance

    def _forecast(self, quotes: Quotes) -> Forecast:
        assert quotes.groups is not None
        factors, effects, _ = self._descend(quotes.groups, quotes.group)
        details = dict(zip(self.model._factor_names, factors, strict=False))
        z_all = (
            1.0 - np.prod([1.0 - z for z in factors], axis=0) if len(factors) > 1 else factors[0]
        )
        return Forecast(effects[-2], effects[-1] - effects[-2], factors[-1], z_all, details)

    def _next_moments(self, quotes: Quotes) -> tuple[Array, Array]:
        assert quotes.groups is not None
        _, effects, variance = self._descend(quotes.groups, quotes.group)
        return quotes.predictor + effects[-1], variance + self._values["sigma2"] / quotes.volume

    def _effects(self, group: Array) -> dict[str, Array]:
        _, effects, variance = self._descend(Labels(group, self._history.ids), group)
        return {"mean": effects[-1], "sd": np.sqrt(variance)}

    @property
    def _effect_variance(self) -> float:
        return sum(self._values[name] for name in self.model._variances)


class Hierarchy(LinearModel[LinearResults]):
    _results = HierarchyResults

    @property
    @abstractmethod
    def _variances(self) -> list[str]:
        """The name of each level's variance, outermost first."""

    @property
    def _factor_names(self) -> list[str]:
        return []

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        *outer, own = self._variances
        reason = "These groups differ no more than chance explains, so that level has no weight."
        levels = [replace(heterogeneity(name), at_edge=reason) for name in outer]
        return (SIGMA2, *levels, heterogeneity(own))

    def _ratios(self, values: Values) -> tuple[float, ...]:
        return tuple(values[name] / values["sigma2"] for name in self._variances)

    def _unknown(
        self, columns: Columns, estimable: EstimableCoefficients, fixed: dict[str, float]
    ) -> dict[str, str]:
        assert columns.rows.groups is not None
        unknown, node, names = {}, np.arange(columns.rows.n_groups), self._variances
        for level, parent in reversed(list(enumerate(parents_of(columns.rows.groups.values)))):
            name = names[level]
            if name in fixed:
                pass
            elif len(parent) <= estimable.size and is_absorbed(
                columns, estimable, node[columns.rows.group]
            ):
                unknown[name] = absorbed_note(name, "group of that level")
            elif level and len(parent) == parent.max() + 1 and names[level - 1] not in fixed:
                unknown[name] = (
                    f"{name} cannot be told from {names[level - 1]}, which now stands for both: no "
                    "group has two members. List groups= from the outermost level inward."
                )
            node = parent[node] if level else node
        return unknown

    def _plan(
        self,
        columns: Columns,
        estimable: EstimableCoefficients,
        held: dict[str, float],
        request: FitOptions,
    ) -> Plan:
        assert columns.rows.groups is not None
        parents, names = parents_of(columns.rows.groups.values), self._variances
        is_likelihood = request.method in ("ml", "reml")
        if not is_likelihood and estimable.size > (estimable.constant is not None):
            raise DataError(
                f"method={request.method!r} estimates one collective mean, and takes no "
                "covariates. Use method='ml' or method='reml'."
            )
        start = nested_moments(
            columns, parents, names, held, "ohlsson" if is_likelihood else request.method
        )
        sigma2, volume, scaled = self._sigma2(columns), columns.weight, {}
        start["sigma2"] = max(start["sigma2"], sigma2.scale.low)
        for name, parent in reversed(list(zip(names, parents, strict=True))):
            scaled[name] = FromZero(0.1 / volume.mean())
            if name != names[0]:
                volume = np.bincount(parent, reliability(volume, start[name] / start["sigma2"]))
        parameters: list[Any] = [replace(p, scale=scaled[p.name]) for p in self._parameters[1:]]
        return Plan(Nested(columns, parents), VarianceRatios([sigma2, *parameters], held), start)
