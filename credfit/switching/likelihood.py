"""The likelihood of a switching model, in blocks of contracts with equally long histories."""

from dataclasses import dataclass

import numpy as np

from credfit.estimation.derivatives import Iterate
from credfit.estimation.engine import Problem
from credfit.estimation.summed import BlockLikelihood, SummedLikelihood
from credfit.model_frame.panel import Panel, panels_of
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array
from credfit.numerics.newton import Derivatives, Optimum
from credfit.numerics.parameters import Values
from credfit.switching.directions import Columns, Directions, Predictors, fewer_directions
from credfit.switching.families import Family
from credfit.switching.laws import SwitchingLaw
from credfit.switching.parameters import SwitchingParameters, Typical, parameters_of
from credfit.switching.paths import separate_paths, shared_path
from credfit.switching.search import search_in_stages

_MOST_NUMBERS = 400_000  # in a block's scores
_OVERHEAD = 6_000  # paths times contracts that cost as much as one more block does


@dataclass(frozen=True)
class SwitchingLikelihood(BlockLikelihood):
    family: Family
    law: SwitchingLaw
    is_shared: bool

    def structural(self, problem: Problem) -> SwitchingParameters:
        rows = problem.rows.parts[0]
        typical = Typical.of(rows, rows.predictor(problem.estimable.origin), self.family)
        return SwitchingParameters(self.family, self.law, problem.options.fixed, typical)

    def _framed(self, first: Array, last: Array) -> tuple[Array, Array]:
        """Empty periods at the end of a path change nothing, so histories may be padded."""
        if self.law.kind == "mixture":
            return first, first
        if self.is_shared:
            return np.full_like(first, first.min()), np.full_like(last, last.max())
        self.law.check_span(int((last - first).max()) + 1)
        counts = np.bincount(last - first)
        padded, top = np.arange(len(counts)), len(counts) - 1
        for span in np.flatnonzero(counts)[::-1]:
            paths = len(self.law.paths(top + 1)) - len(self.law.paths(span + 1))
            if counts[span] * paths > _OVERHEAD:
                top = span
            padded[span] = top
        return first, first + padded[last - first]

    def prepare(self, rows: Rows) -> list[tuple[Panel, Directions]]:
        law, few = self.law, None if self.is_shared else fewer_directions(rows)
        size = (few or rows.design.width) + len(parameters_of(self.family, law))

        def capacity(periods: int) -> int:
            return _MOST_NUMBERS // (size * len(law.paths(periods)))

        panels = panels_of(rows, capacity, self._framed, by_entry=law.kind == "given")
        return [(p, Predictors.of(p.rows) if few else Columns(p.rows.design)) for p in panels]

    def derivatives(self, part: list[tuple[Panel, Directions]], iterate: Iterate) -> Derivatives:
        over_paths = shared_path if self.is_shared else separate_paths
        return over_paths(part, iterate, self.family, self.law)

    def search(self, likelihood: SummedLikelihood, u: Array, tolerance: float) -> Optimum:
        return search_in_stages(likelihood, u, tolerance)

    def diagnose(self, likelihood: SummedLikelihood, values: Values) -> dict[str, str]:
        """The regimes that the law all but never visits within a history."""
        period = likelihood.problem.sample.rows.parts[0].period
        periods = np.arange(period.min(), period.max() + 1)
        chances = self.law.marginal(values, np.full_like(periods, periods[0]), periods)
        return {
            p.name: (
                f"No contract is ever in regime {j}, so its parameters cannot be estimated. The "
                "data show no such regime; if it is expected, give its parameters with fixed=."
            )
            for j in np.flatnonzero(chances.max(axis=0) < 1e-8) + 1
            for p in likelihood.structural.free
            if p.name in (f"mean_{j}", f"kappa_{j}", f"phi_{j}") or p.name.startswith(f"p_{j}")
        }
