"""The likelihood of `RegimeSwitching`, in the form that the estimation engine asks for.

The engine's `SummedLikelihood` holds the data and runs Newton's method. It calls the class here to
arrange the rows, to evaluate the likelihood, to search from several starts and to judge the result.

A *contract* is a policyholder, and a *path* says which regime governs each period of its history.
Contracts with equally long histories have the same possible paths, so they are evaluated together.
Such a `Block` is a `Panel`, which is a table of periods by contracts, together with the directions
in which its derivatives are taken. A `Problem` has the rows and options of a fit. A switching model
takes no Dask table, so its rows are all in ``parts[0]``.
"""

from dataclasses import dataclass

import numpy as np

from credfit.estimation.derivatives import Iterate
from credfit.estimation.engine import Problem
from credfit.estimation.summed import BlockLikelihood, SummedLikelihood
from credfit.model_frame.panel import panels_of
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array
from credfit.numerics.newton import Derivatives, Optimum
from credfit.numerics.parameters import Values
from credfit.switching.conjugate_pairs import ConjugatePair
from credfit.switching.directions import ColumnDirections, SpellDirections, count_spell_directions
from credfit.switching.laws import SwitchingLaw
from credfit.switching.parameters import DataScale, SwitchingParameters, declare_parameters
from credfit.switching.paths import (
    Block,
    derivatives_with_separate_paths,
    derivatives_with_shared_path,
)
from credfit.switching.search import search_in_stages

# This limits a block's largest array, its scores, which has variables x paths x contracts elements.
_MAX_SCORE_ELEMENTS = 400_000
_BLOCK_OVERHEAD = 6_000  # One more block costs as much time as this many paths x contracts.
_NEVER_VISITED = 1e-8  # The data cannot describe a regime whose probability stays below this.


@dataclass(frozen=True)
class SwitchingLikelihood(BlockLikelihood):
    """The likelihood of a switching model. It holds no data.

    Attributes
    ----------
    pair
        The distribution of the response and the prior of the risk level, within one regime.
    law
        The prior of the paths.
    is_shared
        Whether all contracts follow one path.
    """

    pair: ConjugatePair
    law: SwitchingLaw
    is_shared: bool

    def structural(self, problem: Problem) -> SwitchingParameters:
        """Return the parameters other than the coefficients, scaled to suit the data."""
        rows = problem.rows.parts[0]
        # At the origin, the free coefficients are 0 and the held ones have their values.
        eta = rows.predictor(problem.estimable.origin)
        data_scale = DataScale.from_rows(rows, eta, self.pair)
        return SwitchingParameters(self.pair, self.law, problem.options.fixed, data_scale)

    def _path_periods(self, first: Array, last: Array) -> tuple[Array, Array]:
        """Return the first and last period of each contract's path, from those of its history."""
        if self.law.kind == "mixture":  # The regime never changes, so all rows go in one period.
            return first, first
        if self.is_shared:
            return np.full_like(first, first.min()), np.full_like(last, last.max())
        return first, first + self._padded_durations(last - first)

    def _padded_durations(self, durations: Array) -> Array:
        """Lengthen histories of a rare length to the next common one, so as to have fewer blocks.

        A duration is the last period less the first. Empty periods at the end of a history leave
        its likelihood as it is, but add paths. It is padded if those cost less than a new block.
        """
        self.law.check_history_length(int(durations.max()) + 1)
        n_contracts = np.bincount(durations)
        padded = np.arange(len(n_contracts))
        target = len(n_contracts) - 1
        for duration in np.flatnonzero(n_contracts)[::-1]:
            extra_paths = len(self.law.paths(target + 1)) - len(self.law.paths(duration + 1))
            if n_contracts[duration] * extra_paths > _BLOCK_OVERHEAD:
                target = duration
            padded[duration] = target
        return padded[durations]

    def prepare(self, rows: Rows) -> list[Block]:
        """Arrange the rows in blocks, once for all the evaluations of a fit.

        Where the contracts have few spells (runs of rows with the same covariates), derivatives
        are taken in the spells' linear predictors, and otherwise in the columns of the design.
        """
        n_spells = None if self.is_shared else count_spell_directions(rows)
        n_directions = n_spells or rows.design.width
        n_variables = n_directions + len(declare_parameters(self.pair, self.law))

        def contracts_per_block(n_periods: int) -> int:
            return _MAX_SCORE_ELEMENTS // (n_variables * len(self.law.paths(n_periods)))

        # Under a given law, the paths' probabilities also depend on the period of entry.
        split_by_entry = self.law.kind == "given"
        panels = panels_of(rows, contracts_per_block, self._path_periods, by_entry=split_by_entry)
        if n_spells:
            return [(panel, SpellDirections.from_rows(panel.rows)) for panel in panels]
        return [(panel, ColumnDirections(panel.rows.design)) for panel in panels]

    def derivatives(self, blocks: list[Block], iterate: Iterate) -> Derivatives:
        """Return the log-likelihood, its gradient and its Hessian at the point ``iterate``."""
        if self.is_shared:
            return derivatives_with_shared_path(blocks, iterate, self.pair, self.law)
        return derivatives_with_separate_paths(blocks, iterate, self.pair, self.law)

    def search(self, likelihood: SummedLikelihood, start: Array, tolerance: float) -> Optimum:
        """Return the best of the local optima, searching from the coefficients ``start``."""
        return search_in_stages(likelihood, start, tolerance, self.is_shared)

    def diagnose(self, likelihood: SummedLikelihood, values: Values) -> dict[str, str]:
        """Return the free parameters that are unidentified at these estimates, with the reason.

        They are those of a regime that the law all but never visits in the periods of the data,
        including the probabilities of leaving it.
        """
        observed_periods = likelihood.problem.sample.rows.parts[0].period
        periods = np.arange(observed_periods.min(), observed_periods.max() + 1)
        first_period = np.full_like(periods, periods[0])
        probabilities = self.law.regime_probabilities(values, first_period, periods)
        reasons = {}
        for number in np.flatnonzero(probabilities.max(axis=0) < _NEVER_VISITED) + 1:
            reason = (
                f"No contract is ever in regime {number}, so its parameters cannot be estimated. "
                "The data show no such regime; if it is expected, give its parameters with fixed=."
            )
            regime_names = (f"mean_{number}", f"kappa_{number}", f"phi_{number}")
            for parameter in likelihood.structural.free:
                if parameter.name in regime_names or parameter.name.startswith(f"p_{number}"):
                    reasons[parameter.name] = reason
        return reasons
