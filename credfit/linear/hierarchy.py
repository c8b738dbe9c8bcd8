"""A hierarchy of any depth. Bühlmann-Straub is the one with a single level."""

from dataclasses import replace
from typing import Any

import numpy as np

from credfit.errors import DataError
from credfit.estimation.engine import Problem
from credfit.linear.algebra.moment_errors import of_nested
from credfit.linear.algebra.nested import Nested, nested_moments, parents_of
from credfit.linear.algebra.risks import Columns, reliability
from credfit.linear.covariance import (
    LIKELIHOOD_METHODS,
    SIGMA2,
    Covariance,
    Plan,
    VarianceRatios,
    absorbed_note,
    is_absorbed,
    scaled_sigma2,
)
from credfit.numerics.features import Feature
from credfit.numerics.parameters import FromZero, Values, heterogeneity


class NestedEffects(Covariance):
    """``names`` are those of each level's variance, outermost first."""

    def __init__(self, names: list[str]) -> None:
        reason = "These groups differ no more than chance explains, so that level has no weight."
        outer = [heterogeneity(name, at_edge=reason) for name in names[:-1]]
        self.names, self.parameters = names, (SIGMA2, *outer, heterogeneity(names[-1]))

    def ratios(self, values: Values) -> tuple[float, ...]:
        return tuple(values[name] / values["sigma2"] for name in self.names)

    def features(self, fixed: Values) -> list[Feature]:
        levels = zip(self.parameters[1:], [*range(len(self.names) - 1), -1], strict=True)
        return [Feature.of("effect", p, fixed, among=("groups", level)) for p, level in levels]

    def unidentified(self, columns: Columns, problem: Problem, fixed: Values) -> dict[str, str]:
        assert columns.rows.groups is not None
        unknown, node, names = {}, np.arange(columns.rows.n_groups), self.names
        for level, parent in reversed(list(enumerate(parents_of(columns.rows.groups.values)))):
            name = names[level]
            if name in fixed:
                pass
            elif len(parent) <= problem.estimable.size and is_absorbed(
                columns, problem.estimable, node[columns.rows.group]
            ):
                unknown[name] = absorbed_note(name, "group of that level")
            elif level and len(parent) == parent.max() + 1 and names[level - 1] not in fixed:
                unknown[name] = (
                    f"{name} cannot be told from {names[level - 1]}, which now stands for both: no "
                    "group has two members. List groups= from the outermost level inward."
                )
            node = parent[node] if level else node
        return unknown

    def plan(self, columns: Columns, problem: Problem, held: Values) -> Plan:
        assert columns.rows.groups is not None
        parents, names = parents_of(columns.rows.groups.values), self.names
        is_likelihood = problem.options.method in LIKELIHOOD_METHODS
        if not is_likelihood and problem.estimable.size > (problem.estimable.constant is not None):
            raise DataError(
                f"method={problem.options.method!r} estimates one collective mean, and takes no "
                "covariates. Use method='ml' or method='reml'."
            )
        start = nested_moments(
            columns, parents, names, held, "ohlsson" if is_likelihood else problem.options.method
        )
        sigma2, volume, scaled = scaled_sigma2(columns, problem), columns.weight, {}
        start["sigma2"] = max(start["sigma2"], sigma2.scale.low)
        for name, parent in reversed(list(zip(names, parents, strict=True))):
            scaled[name] = FromZero(0.1 / volume.mean())
            if name != names[0]:
                volume = np.bincount(parent, reliability(volume, start[name] / start["sigma2"]))
        parameters: list[Any] = [replace(p, scale=scaled[p.name]) for p in self.parameters[1:]]
        structural, method = VarianceRatios([sigma2, *parameters], held), problem.options.method
        cov = None if is_likelihood else of_nested(columns, parents, start, names, held, method)
        return Plan(Nested(columns, parents), structural, start, cov=cov)
