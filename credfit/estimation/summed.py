"""A likelihood that is a sum over blocks of whole policyholders, with exact derivatives."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from credfit.estimation.derivatives import Iterate
from credfit.estimation.engine import ROUGH, Likelihood, Penalty, Problem
from credfit.estimation.solution import Solution, solve
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array, Value, as_jet, plain
from credfit.numerics.newton import TOLERANCE, Derivatives, Optimum
from credfit.numerics.parameters import StructuralParameters, Values

_SUBSAMPLE = 0.5  # the tolerance on a subsample, whose own error is large


class BlockLikelihood(ABC):
    """A model's formula for some policyholders. It holds no rows, so it can go to a worker."""

    @abstractmethod
    def structural(self, problem: Problem) -> StructuralParameters:
        """The structural parameters, with their scales on these data."""

    @abstractmethod
    def prepare(self, rows: Rows) -> Any:
        """A partition, arranged once for every pass."""

    @abstractmethod
    def derivatives(self, part: Any, iterate: Iterate) -> Derivatives:
        """A prepared partition's share of the log-likelihood, with its derivatives."""

    @abstractmethod
    def search(self, likelihood: "SummedLikelihood", u: Array, tolerance: float) -> Optimum:
        """The best optimum from the model's own starting values, with the coefficients at u."""

    @abstractmethod
    def diagnose(self, likelihood: "SummedLikelihood", values: Values) -> dict[str, str]:
        """What an optimum leaves unidentified, with the reasons. It raises if no premium exists."""

    def first_coefficients(self, problem: Problem) -> Array:
        """Coordinates to start from."""
        return np.zeros(problem.estimable.size)

    def refreshed(self, problem: Problem, u: Array, values: Values) -> Array:
        """The coordinates that a subsample gave, bettered by a cheap pass over all the rows."""
        return u

    def shift(self, values: Values) -> Value:
        """What the scaling of the effect to mean one adds to the constant."""
        return 0.0


def block_derivatives(part: Any, blocks: BlockLikelihood, iterate: Iterate) -> Derivatives:
    with np.errstate(all="ignore"):  # a worker does not share the engine's settings
        return blocks.derivatives(part, iterate)


class SummedLikelihood(Likelihood):
    def __init__(self, blocks: BlockLikelihood, problem: Problem) -> None:
        self.blocks, self.problem, self.n_coefficients = blocks, problem, problem.estimable.size
        self.structural, self.parts = blocks.structural(problem), problem.rows.map(blocks.prepare)
        own = sparse.eye_array(len(self.structural.free))
        blocks_of = [[None, problem.estimable.columns.T], [own, None]]
        self._from_design_columns = sparse.block_array(blocks_of, format="csr")

    def _shift(self, x: Array) -> Value:
        return self.blocks.shift(self.values(x, derivatives=True))

    def derivatives(self, x: Array, outer: bool = False, terms: Array | None = None) -> Derivatives:
        """Without the coefficients of its penalised ``terms``, they are those of the rest."""
        estimable, f, down = self.problem.estimable, self.n_coefficients, self._from_design_columns
        # A free constant absorbs the scaling, and the search may then pass an infinite mean.
        shift = self._shift(x) if estimable.constant is None else 0.0
        coefficients, values = estimable.design_coefficients(x[:f]), self.values(x, True)
        sizes, has_coefficients = (len(x) - f, estimable.formula.narrow), f > 0 or terms is not None
        iterate = Iterate(coefficients, values, *sizes, has_coefficients, shift, outer, terms)
        total = self.parts.total(block_derivatives, self.blocks, iterate)
        border = total.border and replace(total.border, side=total.border.side @ down.T)
        return Derivatives(total.value, down @ total.gradient, total.hessian.between(down), border)

    def thinned(self, stride: int, u: Array | None = None) -> "SummedLikelihood":
        """On every so many policyholders. A weak pull towards u keeps a rare level finite."""
        problem = replace(
            self.problem,
            rows=self.problem.rows.map(
                lambda r: r.where((np.arange(r.n_groups) % stride == 0)[r.group])
            ),
        )
        u = self.blocks.first_coefficients(problem) if u is None else u
        squares = np.maximum.reduce(problem.rows.gather(lambda r: r.design.typical_squares()))
        penalty = Penalty(u, problem.estimable.columns.power(2).T @ squares)
        return SummedLikelihood(self.blocks, replace(problem, penalty=penalty))

    def of_submodel(self, blocks: BlockLikelihood, fixed: Values) -> "SummedLikelihood":
        options = replace(self.problem.options, fixed=fixed)
        return SummedLikelihood(blocks, replace(self.problem, options=options))

    def _given_start(self, u: Array) -> Array:
        """The caller's starting values, with rough estimates for those left out."""
        estimable, start = self.problem.estimable, self.problem.options.start
        names, values, coefficients = estimable.formula.names, {}, np.zeros(len(estimable.held))
        free = {names[j] for j in np.flatnonzero(estimable.estimated)}
        if not start.keys() >= {*free, *(p.name for p in self.structural.free)}:
            x = self.blocks.search(self, u, ROUGH).x
            values, coefficients = self.values(x), estimable.directions @ x[: len(u)]
        coefficients = np.array([*map(start.get, names, coefficients)])
        given = (p for p in self.structural.parameters if p.name in start)
        values |= {p.key: p.working(start[p.name]) for p in given}
        x = self.at(values, estimable.coordinates(coefficients))
        if estimable.constant is not None and start.keys() & free:
            x[: len(u)] -= np.nan_to_num(plain(self._shift(x)), posinf=0.0) * estimable.constant
        return x

    def optimum(self, stride: int = 1, is_rough: bool = False) -> Optimum:
        """Starting values are sought on every so many policyholders. A rough one stops there."""
        if not self.n_coefficients + len(self.structural.free):
            return self.maximize(np.zeros(0), TOLERANCE)
        if self.problem.options.start or stride < 3:
            u = self.blocks.first_coefficients(self.problem)
            if self.problem.options.start:
                return self.maximize(self._given_start(u), TOLERANCE)
            return self.blocks.search(self, u, ROUGH if is_rough else TOLERANCE)
        subsample = self.thinned(stride)
        pull = subsample.problem.penalty
        assert pull is not None
        found = self.blocks.search(subsample, pull.centre, _SUBSAMPLE)
        values, u = subsample.values(found.x), found.x[: self.n_coefficients]
        if is_rough:
            return replace(found, x=self.at(values, u))
        x = self.at(values, self.blocks.refreshed(self.problem, u, values))
        units = np.r_[np.maximum(pull.precision, 1e-300), np.ones(len(self.structural.free))]
        return self.maximize(x, TOLERANCE, 5e-5 / np.sqrt(units))

    def meat(self, x: Array, terms: Array | None = None) -> tuple[float, Derivatives] | None:
        """Of the sandwich, if one is asked for, with its correction for small samples."""
        if (kind := self.problem.options.cov_type) == "nonrobust":
            return None
        n, groups, own = self.problem.totals.nobs, self.problem.totals.n_groups, self
        correction = n / max(n - self.n_coefficients, 1) if kind != "HC0" else 1.0
        if kind == "cluster":
            correction *= groups / max(groups - 1, 1) * (n - 1) / n
        else:
            rows = self.problem.rows.map(lambda r: replace(r, groups=None))
            own = SummedLikelihood(self.blocks, replace(self.problem, rows=rows))
        return correction, own.derivatives(x, outer=True, terms=terms)

    def read_off(self, optimum: Optimum, meat: Array | None) -> Solution:
        unknown, shift = self.blocks.diagnose(self, self.values(optimum.x)), self._shift(optimum.x)
        return solve(self.problem.estimable, self.structural, optimum, as_jet(shift), meat, unknown)

    def _solve(self, optimum: Optimum) -> Solution:
        meat = self.meat(optimum.x)
        return self.read_off(optimum, None if meat is None else meat[0] * meat[1].hessian)

    def solution(self, optimum: Optimum) -> Solution:
        """What the data leave open is as in the smaller model, not where the search left it."""
        found, free = self._solve(optimum), self.structural.free
        nulls = {p: p.null for p in free if p.name in found.unidentified and p.null is not None}
        if not nulls:
            return found
        values = self.values(optimum.x) | {p.key: p.working(null) for p, null in nulls.items()}
        moved = self.maximize(self.at(values, optimum.x), TOLERANCE)
        if not moved.converged or abs(moved.at.value - optimum.at.value) > 1e-6:
            return found
        other = self._solve(replace(moved, iterations=optimum.iterations))
        if (other.unidentified, other.boundary) != (found.unidentified, found.boundary):
            return found
        held = ", ".join(f"{p.name} = {null:g}" for p, null in nulls.items())
        other.notes.append((f"Where a premium needs what is unidentified, it takes {held}.", None))
        return other
