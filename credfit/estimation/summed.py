"""A log-likelihood that is a sum over policyholders, and the search for its maximum.

A model supplies a `BlockLikelihood`, which is its formula for any set of whole policyholders.
`SummedLikelihood` adds that up over the partitions of the data, which may lie on Dask workers. It
also finds starting values, runs Newton's method, and turns the optimum into a `Solution`, which
holds the estimates and their covariance.

The optimiser moves a vector x. Its first entries, u, are the coordinates of the regression
coefficients, which ``problem.estimable`` defines. The rest are the coordinates of the free
*structural* parameters, such as variances. A formula takes those as *working values* (`Values`),
which may be reciprocals of the *natural* values that users see. *Penalised terms* are smooths and
random intercepts; their coefficients are no part of x.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from credfit.estimation.derivatives import Iterate
from credfit.estimation.engine import ROUGH_TOLERANCE, Likelihood, Problem, RidgePenalty
from credfit.estimation.solution import SAME_LOG_LIKELIHOOD, Solution, solution_from_optimum
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array, Value, as_jet, value_of
from credfit.numerics.newton import TOLERANCE, Derivatives, Optimum
from credfit.numerics.parameters import StructuralParameters, Values
from credfit.numerics.term_derivatives import Border

_MIN_STRIDE = 3  # A subsample of more than a third of the policyholders saves too little time.
_SUBSAMPLE_TOLERANCE = 0.5  # for the Newton decrement; a subsample's own error is larger than that
_RESOLUTION = 5e-5  # A step of this size in the linear predictor leaves an error of its square.


class BlockLikelihood(ABC):
    """A model's log-likelihood formula. It holds no data, so it can be sent to a Dask worker."""

    @abstractmethod
    def structural(self, problem: Problem) -> StructuralParameters:
        """Return the structural parameters, with the scales and fixed values of this problem."""

    @abstractmethod
    def prepare(self, rows: Rows) -> Any:
        """Arrange the rows of a partition, once, in the form that `derivatives` takes."""

    @abstractmethod
    def derivatives(self, part: Any, iterate: Iterate) -> Derivatives:
        """Return the log-likelihood of a prepared partition at the parameter values ``iterate``.

        The derivatives are in the structural coordinates, and then in the design's columns.
        """

    @abstractmethod
    def search(self, likelihood: "SummedLikelihood", u: Array, tolerance: float) -> Optimum:
        """Return the best optimum from u and the model's own starts for the other parameters."""

    @abstractmethod
    def diagnose(self, likelihood: "SummedLikelihood", values: Values) -> dict[str, str]:
        """Return the names of the parameters that are unidentified at an optimum, with the reasons.

        It raises `FitError` if no premium exists at these values.
        """

    def starting_coefficients(self, problem: Problem) -> Array:
        """Return the coordinates u from which the search starts."""
        return np.zeros(problem.estimable.size)

    def improve_subsample_estimates(self, problem: Problem, u: Array, values: Values) -> Array:
        """Improve the u from a subsample by a cheap pass over all rows, if the model has a way."""
        return u

    def shift(self, values: Values) -> Value:
        """Return what is added to the intercept when the random effect is scaled to mean one.

        It is 0 unless the formula uses an effect whose mean is not one.
        """
        return 0.0


def block_derivatives(part: Any, blocks: BlockLikelihood, iterate: Iterate) -> Derivatives:
    """Evaluate the formula on one prepared partition, with no warning if a trial step overflows."""
    with np.errstate(all="ignore"):  # A Dask worker does not inherit the caller's error settings.
        return blocks.derivatives(part, iterate)


class SummedLikelihood(Likelihood):
    """The log-likelihood of all the rows of a problem, as a function of x.

    Attributes
    ----------
    blocks
        The model's formula.
    parts
        The partitions of the rows, as the formula has prepared them.
    """

    def __init__(self, blocks: BlockLikelihood, problem: Problem) -> None:
        self.blocks = blocks
        self.problem = problem
        self.n_coefficients = problem.estimable.size
        self.structural = blocks.structural(problem)
        self.parts = problem.rows.map(blocks.prepare)
        # This matrix turns the formula's gradient (structural coordinates, then design columns)
        # into the gradient in x (coordinates u, then structural coordinates).
        identity = sparse.eye_array(len(self.structural.free))
        self._to_x = sparse.block_array(
            [[None, problem.estimable.columns.T], [identity, None]], format="csr"
        )

    def _shift(self, x: Array) -> Value:
        """Return the formula's `shift` at x, with its derivatives."""
        return self.blocks.shift(self.values(x, derivatives=True))

    def _iterate(self, x: Array, terms: Array | None) -> Iterate:
        """Return the parameter values at x, in the form that the model's formula takes."""
        estimable = self.problem.estimable
        return Iterate(
            coefficients=estimable.design_coefficients(x[: self.n_coefficients]),
            values=self.values(x, derivatives=True),
            n_free=len(x) - self.n_coefficients,
            narrow=estimable.formula.narrow,
            has_coefficients=self.n_coefficients > 0 or terms is not None,
            # A free intercept absorbs the shift, which is then added only after the search. So the
            # search can pass through values at which the effect's mean is infinite.
            shift=self._shift(x) if estimable.constant is None else 0.0,
            terms=terms,
        )

    def term_derivatives(self, x: Array, terms: Array) -> Border:
        """Return the derivatives in the penalised terms alone, which is quicker than all of them.

        The ``side`` of the result has no columns.
        """
        full = self._iterate(x, terms)
        iterate = replace(
            full,
            values=self.values(x),
            n_free=0,
            narrow=1,
            shift=value_of(full.shift),
            skips_design=True,
        )
        border = self.parts.total(block_derivatives, self.blocks, iterate).border
        return replace(border, side=border.side[:, :0])

    def derivatives(self, x: Array, outer: bool = False, terms: Array | None = None) -> Derivatives:
        """Return the log-likelihood at x, with its gradient and Hessian.

        With ``outer``, the Hessian is replaced by the sum of the outer products of the
        policyholders' scores. ``terms`` are the coefficients of the penalised terms, and the
        derivatives in them are returned as the border. Without it, those terms are left out.
        """
        iterate = replace(self._iterate(x, terms), outer=outer)
        total = self.parts.total(block_derivatives, self.blocks, iterate)
        border = total.border
        if border is not None:
            border = replace(border, side=border.side @ self._to_x.T)
        gradient = self._to_x @ total.gradient
        return Derivatives(total.value, gradient, total.hessian.transformed(self._to_x), border)

    def on_subsample(self, stride: int, u: Array | None = None) -> "SummedLikelihood":
        """Return the likelihood of every ``stride``-th policyholder, with a weak ridge penalty.

        The penalty keeps the coefficient of a rare level finite. It is centred on u, by default the
        model's starting values, and its standard deviation is about 1 in the linear predictor.
        """

        def subsample(rows: Rows) -> Rows:
            is_chosen = np.arange(rows.n_groups) % stride == 0
            return rows.where(is_chosen[rows.group])

        problem = replace(self.problem, rows=self.problem.rows.map(subsample))
        centre = self.blocks.starting_coefficients(problem) if u is None else u
        by_partition = problem.rows.gather(lambda rows: rows.design.squared_scales())
        precision = problem.estimable.columns.power(2).T @ np.maximum.reduce(by_partition)
        penalty = RidgePenalty(centre, precision)
        return SummedLikelihood(self.blocks, replace(problem, penalty=penalty))

    def of_submodel(self, blocks: BlockLikelihood, fixed: Values) -> "SummedLikelihood":
        """Return another formula's likelihood on the same rows, with these parameters held."""
        options = replace(self.problem.options, fixed=fixed)
        return SummedLikelihood(blocks, replace(self.problem, options=options))

    def _user_start(self, default_u: Array) -> Array:
        """Return the x of the user's starting values. A rough fit supplies any missing ones."""
        estimable = self.problem.estimable
        start = self.problem.options.start
        names = estimable.formula.names
        free_coefficients = {names[j] for j in np.flatnonzero(estimable.estimated)}
        free_names = free_coefficients | {p.name for p in self.structural.free}
        if free_names <= start.keys():
            values: Values = {}
            coefficients = np.zeros(len(names))
        else:
            rough_x = self.blocks.search(self, default_u, ROUGH_TOLERANCE).x
            values = self.values(rough_x)
            coefficients = estimable.directions @ rough_x[: self.n_coefficients]

        for j, name in enumerate(names):
            if name in start:
                coefficients[j] = start[name]
        for parameter in self.structural.parameters:
            if parameter.name in start:
                values[parameter.key] = parameter.working(start[parameter.name])
        x = self.at(values, estimable.coordinates(coefficients))
        if estimable.constant is not None and start.keys() & free_coefficients:
            # The user's intercept includes the shift, and the optimiser's does not.
            shift = np.nan_to_num(value_of(self._shift(x)), posinf=0.0)
            x[: self.n_coefficients] -= shift * estimable.constant
        return x

    def optimum(self, stride: int = 1, is_rough: bool = False) -> Optimum:
        """Find the maximum, from the user's starting values or else from the model's own.

        If ``stride`` is large enough, the model's starting values come from a fit to every
        ``stride``-th policyholder. With ``is_rough``, that fit itself is returned, or without a
        subsample a fit to a loose tolerance. A search from the user's values is never rough.
        """
        if not self.n_coefficients and not self.structural.free:
            return self.maximize(np.zeros(0), TOLERANCE)
        if self.problem.options.start:
            u = self.blocks.starting_coefficients(self.problem)
            return self.maximize(self._user_start(u), TOLERANCE)
        if stride < _MIN_STRIDE:
            u = self.blocks.starting_coefficients(self.problem)
            return self.blocks.search(self, u, ROUGH_TOLERANCE if is_rough else TOLERANCE)
        return self._optimum_from_subsample(stride, is_rough)

    def _optimum_from_subsample(self, stride: int, is_rough: bool) -> Optimum:
        """Fit a subsample, and unless ``is_rough`` go on from there with all the rows."""
        subsample = self.on_subsample(stride)
        penalty = subsample.problem.penalty
        assert penalty is not None
        subsample_fit = self.blocks.search(subsample, penalty.centre, _SUBSAMPLE_TOLERANCE)
        values = subsample.values(subsample_fit.x)
        u = subsample_fit.x[: self.n_coefficients]
        if is_rough:
            return replace(subsample_fit, x=self.at(values, u))
        u = self.blocks.improve_subsample_estimates(self.problem, u, values)
        # The penalty's precision is the square of each coordinate's effect on the linear predictor.
        coefficient_scales = np.sqrt(np.maximum(penalty.precision, np.finfo(float).tiny))
        scales = np.r_[coefficient_scales, np.ones(len(self.structural.free))]
        return self.maximize(self.at(values, u), TOLERANCE, _RESOLUTION / scales)

    def meat(self, x: Array, terms: Array | None = None) -> tuple[float, Derivatives] | None:
        """Return the meat of the sandwich covariance, or None if ``cov_type`` is "nonrobust".

        The first result is the correction for small samples, by which the meat is to be multiplied.
        The second has, as its Hessian, the sum of the outer products of the scores: those of the
        policyholders for "cluster", and those of the rows for "HC0" and "HC1".
        """
        cov_type = self.problem.options.cov_type
        if cov_type == "nonrobust":
            return None
        nobs = self.problem.totals.nobs
        correction = 1.0 if cov_type == "HC0" else nobs / max(nobs - self.n_coefficients, 1)
        if cov_type == "cluster":
            n_clusters = self.problem.totals.n_groups
            correction *= n_clusters / max(n_clusters - 1, 1) * (nobs - 1) / nobs
            likelihood = self
        else:
            ungrouped = self.problem.rows.map(lambda rows: replace(rows, groups=None))
            likelihood = SummedLikelihood(self.blocks, replace(self.problem, rows=ungrouped))
        return correction, likelihood.derivatives(x, outer=True, terms=terms)

    def solution_with_meat(self, optimum: Optimum, meat: Array | None) -> Solution:
        """Return the estimates at an optimum, with a sandwich covariance if a meat is given."""
        unidentified = self.blocks.diagnose(self, self.values(optimum.x))
        shift = as_jet(self._shift(optimum.x))
        return solution_from_optimum(
            self.problem.estimable, self.structural, optimum, shift, meat, unidentified
        )

    def _solution_at(self, optimum: Optimum) -> Solution:
        """Return the estimates at an optimum, with the covariance that ``cov_type`` asks for."""
        sandwich = self.meat(optimum.x)
        if sandwich is None:
            return self.solution_with_meat(optimum, None)
        correction, outer_products = sandwich
        return self.solution_with_meat(optimum, correction * outer_products.hessian)

    def solution(self, optimum: Optimum) -> Solution:
        """Return the estimates, with each unidentified parameter at its null value if possible.

        The search leaves such a parameter at an arbitrary value, on which a premium may yet depend.
        So the fit is repeated from its null value, at which the model reduces to a smaller one. The
        new fit is kept if it has the same likelihood, and finds the same parameters unidentified or
        on the boundary.
        """
        solution = self._solution_at(optimum)
        nulls = {
            parameter: parameter.null
            for parameter in self.structural.free
            if parameter.name in solution.unidentified and parameter.null is not None
        }
        if not nulls:
            return solution
        values = self.values(optimum.x) | {p.key: p.working(null) for p, null in nulls.items()}
        refit = self.maximize(self.at(values, optimum.x), TOLERANCE)
        if not refit.converged or abs(refit.at.value - optimum.at.value) > SAME_LOG_LIKELIHOOD:
            return solution
        at_nulls = self._solution_at(replace(refit, iterations=optimum.iterations))
        if at_nulls.unidentified != solution.unidentified or at_nulls.boundary != solution.boundary:
            return solution
        equations = ", ".join(f"{p.name} = {null:g}" for p, null in nulls.items())
        text = f"Where a premium needs an unidentified parameter, it takes {equations}."
        at_nulls.notes.append((text, None))
        return at_nulls
