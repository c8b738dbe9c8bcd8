"""The estimation engine: Newton steps on a likelihood summed over blocks of policyholders."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from scipy import sparse

from credfit.base.basis import EstimableCoefficients
from credfit.base.census import SampleTotals
from credfit.base.estimates import Solution, solve
from credfit.base.expansion import Iterate
from credfit.base.model import MAXITER, Model
from credfit.base.request import FitOptions
from credfit.errors import suggest_keywords
from credfit.numerics.jet import Array, Value, as_jet, plain
from credfit.numerics.newton import TOLERANCE, Derivatives, Optimum, best_of, maximize
from credfit.numerics.parameters import StructuralParameters, Values
from credfit.portfolio.rows import Rows
from credfit.tables.partitions import Partitions

ROUGH = 1e-3  # the tolerance of a search that only has to give starting values
_SUBSAMPLE = 0.5  # and of one on a subsample, whose own error is larger still
R = TypeVar("R")


def _expand_part(part: Any, model: "LikelihoodModel[Any]", iterate: Iterate) -> Derivatives:
    with np.errstate(all="ignore"):  # a trial step may overflow; it is then shortened
        return model._expand(part, iterate)


def _every(rows: Rows, stride: int) -> Rows:
    return rows.where(rows.group % stride == 0)


def _column_squares(rows: Rows) -> Array:
    return rows.design.typical_squares()


def _prepared(rows: Rows, model: "LikelihoodModel[Any]") -> Any:
    return model._prepare(rows)


@dataclass(frozen=True)
class Problem:
    """A model's likelihood as a function of x: the basis's coordinates, then the space's.

    ``prior`` is the centre and the precision of a weak pull on the coefficients, which keeps a
    rare level finite in a subsample.
    """

    model: "LikelihoodModel[Any]"
    rows: Partitions
    parts: Partitions
    estimable: EstimableCoefficients
    structural: StructuralParameters
    request: FitOptions
    prior: tuple[Array, Array] | None = None

    @classmethod
    def of(
        cls,
        model: "LikelihoodModel[Any]",
        rows: Partitions,
        estimable: EstimableCoefficients,
        request: FitOptions,
        prior: tuple[Array, Array] | None = None,
    ) -> "Problem":
        bare = model._bare
        structural = bare._space(request.fixed, rows, estimable)
        return cls(bare, rows, rows.map(_prepared, bare), estimable, structural, request, prior)

    def thinned(self, stride: int, u: Array | None = None) -> tuple["Problem", Array]:
        """The problem on every so many policyholders, and coefficients to start from."""
        rows = self.rows.map(_every, stride)
        u = self.model._first_coefficients(rows, self.estimable) if u is None else u
        squares = self.estimable.columns.power(2).T @ np.maximum.reduce(
            rows.gather(_column_squares)
        )
        return Problem.of(self.model, rows, self.estimable, self.request, (u, squares)), u

    def carried(self, x: Array, other: "Problem") -> Array:
        """A point of another problem with the same basis, in this one's coordinates."""
        return self.at(x[: self.estimable.size], other.values(x))

    def values(self, x: Array, derivatives: bool = False) -> Values:
        return self.structural.working(x[self.estimable.size :], derivatives)

    def at(self, u: Array, values: Values) -> Array:
        return np.r_[u, self.structural.coordinates(values)]

    def shift(self, x: Array) -> Value:
        """What the effect's mean-one scaling adds to the constant."""
        return self.model._shift(self.values(x, derivatives=True))

    @cached_property
    def _to_coordinates(self) -> Any:
        """Takes derivatives by design column to derivatives in x."""
        identity = sparse.eye_array(len(self.structural.free))
        return sparse.block_diag([self.estimable.columns.T, identity], format="csr")

    def expand(self, x: Array, outer: bool = False) -> Derivatives:
        f, m = self.estimable.size, len(self.structural.free)
        # A free constant absorbs the scaling, and the search may then pass an infinite mean.
        shift = self.shift(x) if self.estimable.constant is None else 0.0
        coefficients = self.estimable.design_coefficients(x[:f])
        iterate = Iterate(coefficients, self.values(x, derivatives=True), m, f > 0, shift, outer)
        total = self.parts.total(_expand_part, self.model, iterate)
        self.request.tick()
        down = self._to_coordinates
        total = Derivatives(total.value, down @ total.gradient, down @ (down @ total.hessian).T)
        if self.prior is None:
            return total
        distance, precision = np.pad(x[:f] - self.prior[0], (0, m)), np.pad(self.prior[1], (0, m))
        pull = -precision * distance
        return total + Derivatives(0.5 * pull @ distance, pull, -np.diag(precision))

    def maximize(self, start: Array, tolerance: float, resolution: Array | float = 0.0) -> Optimum:
        box = self.structural.box.after(self.estimable.size)
        return maximize(self.expand, start, box, self.request.maxiter, tolerance, resolution)


class LikelihoodModel(Model, Generic[R]):
    """A model fitted by the engine.

    A subclass gives ``_expand``, a partition's share of the likelihood. For starting values it
    names a ``_submodel``, a smaller model that it contains, and says in ``_starts`` where to go on
    from the pilot's estimates.
    """

    _submodel: ClassVar[type["LikelihoodModel[Any]"] | None] = None

    @abstractmethod
    def _expand(self, part: Any, iterate: Iterate) -> Derivatives: ...

    @abstractmethod
    def _first_coefficients(self, rows: Partitions, estimable: EstimableCoefficients) -> Array: ...

    def _starts(self, submodel: Values) -> list[Values]:
        """Working values to search from, in place of the pilot's."""
        return [{}]

    def _as_pilot(self, submodel: Values) -> Values:
        """The working values at which this model is its pilot."""
        return {p.key: 0.0 for p in self._parameters} | submodel

    def _prepare(self, rows: Rows) -> Any:
        return rows

    def _space(
        self, fixed: dict[str, float], rows: Partitions, estimable: EstimableCoefficients
    ) -> StructuralParameters:
        names = {p.name for p in self._parameters}
        return StructuralParameters(
            self._parameters, {k: v for k, v in fixed.items() if k in names}
        )

    def _shift(self, values: Values) -> Value:
        return 0.0

    def _check_optimum(self, values: Values) -> None:
        """Refuse an optimum that has no finite premium."""

    def _stride(self, totals: SampleTotals, estimable: EstimableCoefficients) -> int:
        """Starting values are sought on every so many policyholders."""
        return min(10, totals.nobs // 8_000, totals.with_claims // (10 * estimable.size + 500))

    def _search(self, problem: Problem, u: Array, tolerance: float) -> Optimum:
        """The best optimum over the starts, which is never below the pilot's."""
        if self._submodel is None:
            return problem.maximize(problem.at(u, self._starts({})[0]), tolerance)
        submodel = self._submodel._without_rows(self._schema, self._options)
        shared = {k: v for k, v in problem.request.fixed.items() if k == "gamma"}
        request = replace(problem.request, fixed=shared)
        smaller = Problem.of(submodel, problem.rows, problem.estimable, request, problem.prior)
        found = submodel._search(smaller, u, max(tolerance, ROUGH))
        u, values = found.x[: len(u)], smaller.values(found.x)
        optima = [
            problem.maximize(problem.at(u, values | s), tolerance) for s in self._starts(values)
        ]
        best = best_of(optima)
        if not best.converged or best.at.value < found.at.value + max(tolerance, ROUGH):
            optima.append(problem.maximize(problem.at(u, self._as_pilot(values)), tolerance))
        return best_of(optima)

    def _given_start(self, problem: Problem, u: Array) -> Array:
        """The caller's starting values, with rough estimates for those left out."""
        estimable, start = problem.estimable, problem.request.start
        names = [
            name
            for name, free in zip(estimable.formula.names, estimable.estimated, strict=True)
            if free
        ]
        values: Values = {}
        coefficients = np.zeros(len(estimable.held))
        if not start.keys() >= {*names, *(p.name for p in problem.structural.free)}:
            x = self._search(problem, u, ROUGH).x
            values, coefficients = problem.values(x), estimable.directions @ x[: len(u)]
        coefficients[estimable.estimated] = [
            start.get(name, b)
            for name, b in zip(names, coefficients[estimable.estimated], strict=True)
        ]
        values |= {p.key: p.working(start[p.name]) for p in self._parameters if p.name in start}
        x = problem.at(estimable.coordinates(coefficients), values)
        if estimable.constant is not None and start.keys() & set(names):
            x[: len(u)] -= np.nan_to_num(plain(problem.shift(x)), posinf=0.0) * estimable.constant
        return x

    def _optimise(self, problem: Problem, totals: SampleTotals) -> Optimum:
        estimable, stride = problem.estimable, self._stride(totals, problem.estimable)
        if not estimable.size + len(problem.structural.free):
            return problem.maximize(np.zeros(0), TOLERANCE)
        if problem.request.start:
            u = self._first_coefficients(problem.rows, estimable)
            return problem.maximize(self._given_start(problem, u), TOLERANCE)
        if stride < 3:
            return self._search(
                problem, self._first_coefficients(problem.rows, estimable), TOLERANCE
            )
        subsample, u = problem.thinned(stride)
        start = problem.carried(self._search(subsample, u, _SUBSAMPLE).x, subsample)
        assert subsample.prior is not None
        squares = np.maximum(subsample.prior[1], 1e-300)
        units = np.r_[np.sqrt(squares), np.ones(len(problem.structural.free))]
        return problem.maximize(start, TOLERANCE, 5e-5 / units)

    def _unknown(self, problem: Problem, optimum: Optimum) -> dict[str, str]:
        """Parameters that cannot be determined at this optimum, each with the reason."""
        return {}

    def _estimate(
        self,
        rows: Partitions,
        estimable: EstimableCoefficients,
        totals: SampleTotals,
        request: FitOptions,
    ) -> Solution:
        problem = Problem.of(self, rows, estimable, request)
        optimum = self._optimise(problem, totals)
        found = self._solve(problem, optimum, totals)
        nulls = {
            p.name: p
            for p in problem.structural.free
            if p.name in found.unidentified and p.null is not None
        }
        if not nulls:
            return found
        # What the data leave open is priced as in the smaller model, not where the search left it.
        values = problem.values(optimum.x) | {
            p.key: p.working(p.null or 0.0) for p in nulls.values()
        }
        moved = problem.maximize(problem.at(optimum.x[: estimable.size], values), TOLERANCE)
        if not moved.converged or abs(moved.at.value - optimum.at.value) > 1e-6:
            return found
        other = self._solve(problem, replace(moved, iterations=optimum.iterations), totals)
        if (other.unidentified, other.boundary) != (found.unidentified, found.boundary):
            return found
        held = ", ".join(f"{name} = {p.null:g}" for name, p in nulls.items())
        other.notes.append((f"Where a premium needs what is unidentified, it takes {held}.", None))
        return other

    def _solve(self, problem: Problem, optimum: Optimum, totals: SampleTotals) -> Solution:
        estimable, request = problem.estimable, problem.request
        self._check_optimum(problem.values(optimum.x))
        meat = None
        if request.cov_type == "cluster":
            n, groups = totals.nobs, totals.n_groups
            # statsmodels' correction for small samples
            correction = groups / max(groups - 1, 1) * (n - 1) / max(n - estimable.size, 1)
            meat = correction * problem.expand(optimum.x, outer=True).hessian
        shift = as_jet(problem.shift(optimum.x))
        return solve(
            estimable, problem.structural, optimum, shift, meat, self._unknown(problem, optimum)
        )

    @suggest_keywords
    def fit(
        self,
        *,
        fixed: Any = None,
        start_params: Any = None,
        cov_type: str = "nonrobust",
        maxiter: int = MAXITER,
        progress: bool | None = None,
    ) -> R:
        """Estimate the parameters by maximum likelihood.

        Parameters
        ----------
        fixed : mapping or Series, optional
            Values at which to hold coefficients or structural parameters. With all of them
            held, nothing is optimised.
        start_params : mapping, Series or array, optional
            Starting values for some or all parameters.
        cov_type : {"nonrobust", "cluster"}
            Standard errors from the observed information, or the sandwich by policyholder,
            which frequency and severity models offer.
        maxiter : int
            The most Newton steps.
        progress : bool, optional
            Whether to show a progress bar. By default a terminal or a notebook shows one after
            two seconds.

        Returns
        -------
        Results

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> model = cf.MVNB.from_formula("claims ~ sex", data, groups="policy")
        >>> float(model.fit(fixed={"r": 3.8}).params["r"])
        3.8
        """
        return self._fit(fixed, start_params, cov_type, maxiter, progress)
