"""What the linear models share: one normal likelihood, and one way to maximise it."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from credfit.base.basis import EstimableCoefficients
from credfit.base.census import SampleTotals
from credfit.base.estimates import Solution, solve
from credfit.base.model import MAXITER, Model
from credfit.base.request import FitOptions
from credfit.errors import DataError, check_choice, suggest_keywords
from credfit.formula.source import Source
from credfit.linear.likelihood import Likelihood, Structure, residual_columns
from credfit.linear.risks import Columns
from credfit.numerics.jet import Array
from credfit.numerics.newton import Optimum
from credfit.numerics.parameters import Log, Parameter, StructuralParameters, Values
from credfit.numerics.rank import solve_scaled
from credfit.portfolio.rows import Rows
from credfit.tables.partitions import Partitions

R = TypeVar("R")
SIGMA2 = Parameter("sigma2", Log())
_LIKELIHOOD_METHODS = ("ml", "reml")
_THOROUGH_BELOW = 20_000  # rows; larger portfolios are too informative for a second optimum


class VarianceRatios(StructuralParameters):
    """Free variances move as ratios to the variance within a risk, (1 - rho) sigma2."""

    def _relative(self) -> list[str]:
        return [p.name for p in self.free if p.null is not None]

    def linked(self, values: Values) -> Values:
        values, kept = dict(values), 1.0 - values.get("rho", 0.0)
        if "sigma2" not in self.held:
            values["sigma2"] = values["sigma2"] / kept
        return values | {name: values[name] * values["sigma2"] * kept for name in self._relative()}

    def unlinked(self, values: Values) -> Values:
        within = values["sigma2"] * (1.0 - values.get("rho", 0.0))
        return values | {"sigma2": within} | {n: values[n] / within for n in self._relative()}


@dataclass
class Plan:
    """How a model is fitted to one table. ``start`` is the estimate under a moment method.

    The likelihood is known to be flat in ``ridges`` directions.
    """

    structure: Structure
    structural: StructuralParameters
    start: Values
    converged: bool = True
    ridges: int = 0


def is_absorbed(columns: Columns, estimable: EstimableCoefficients, owner: Array) -> bool:
    """Whether the formula already has a free coefficient for each value of ``owner``."""
    size, rows = owner.max() + 1, columns.rows
    if size > estimable.size:
        return False
    sums = estimable.columns.T @ rows.design.sums_by(owner, rows.volume, size).toarray().T
    gram = estimable.columns.T @ columns.gram[1:, 1:] @ estimable.columns
    return bool(np.sum(sums * solve_scaled(gram, sums)) > (1.0 - 1e-9) * columns.weight.sum())


def absorbed_note(name: str, what: str) -> str:
    return (
        f"{name} cannot be estimated, and does not affect the premium: the formula's coefficients "
        f"already fit each {what}. It takes several values of the effect that the formula does not "
        "name, or a fixed intercept."
    )


class LinearModel(Model, Generic[R]):
    """A subclass gives a ``_plan``, and the ``_ratios`` that its structure takes."""

    _volume_role = "weights"
    _methods: ClassVar[tuple[str, ...]] = _LIKELIHOOD_METHODS

    @suggest_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        groups: Any = None,
        time: Any = None,
        weights: Any = None,
        offset: Any = None,
    ) -> None:
        columns = {"groups": groups, "time": time, "weights": weights, "offset": offset}
        self._read(endog, exog, self._options_for(groups), **columns)

    @classmethod
    @suggest_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        groups: Any = None,
        time: Any = None,
        weights: Any = None,
        offset: Any = None,
    ) -> Self:
        """Build the model from a formula and a table with a row for each risk and period.

        Each keyword takes a column name, which is read again at prediction, or an array.

        Parameters
        ----------
        formula : str
            A patsy formula whose response is an average per unit of weight.
        data : table
            pandas, polars or Arrow.
        groups : str or array
            The risk. For `Hierarchical`, a list of columns, outermost first.
        time : str or array, optional
            The period, which ``update`` needs.
        weights : str or array, optional
            The volume behind each average.
        offset : str or array, optional
            Added to the mean.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> cf.BuhlmannStraub.from_formula("total ~ 1", data, groups="policy").exog_names
        ['Intercept']
        """
        source = Source.of_formula(formula, data)
        return cls(source, None, groups=groups, time=time, weights=weights, offset=offset)

    def _options_for(self, groups: Any) -> dict[str, Any]:
        return {}

    @property
    def _outcome(self) -> str:
        return "averages"

    @abstractmethod
    def _unknown(
        self, columns: Columns, estimable: EstimableCoefficients, fixed: dict[str, float]
    ) -> dict[str, str]:
        """The variances that these data cannot determine, each with its explanation."""

    @abstractmethod
    def _plan(
        self,
        columns: Columns,
        estimable: EstimableCoefficients,
        held: dict[str, float],
        request: FitOptions,
    ) -> Plan: ...

    @abstractmethod
    def _ratios(self, values: Values) -> tuple[float, ...]: ...

    def _default_method(self) -> str:
        has_covariates = len(self.exog_names) > 1 or (self.formula and self._schema.formula.factors)
        return "ml" if has_covariates else self._methods[0]

    def _sigma2(self, columns: Columns) -> Parameter:
        rows = columns.rows
        rounding = 1e-26 * (rows.volume @ rows.y**2) if self._outcome == "averages" else 1e-20
        least = (1e-11 * columns.gram[0, 0] + rounding) / len(rows)
        return replace(SIGMA2, scale=Log(low=max(least, 1e-290)))

    def _other_starts(self, structural: StructuralParameters, best: Values) -> list[Values]:
        return []

    def _maximize(self, likelihood: Likelihood, plan: Plan, request: FitOptions, n: int) -> Optimum:
        """The optimum, which is never below that of a model with one effect less."""
        structural, maxiter = plan.structural, request.maxiter
        best = likelihood.maximize(structural, plan.start | request.start, maxiter)
        removable = [p.name for p in structural.free if p.null is not None and n < _THOROUGH_BELOW]
        removable += [p.name for p in structural.free if p.name == "rho"]
        if not isinstance(structural, VarianceRatios) or not np.isfinite(best.at.value):
            return best
        rivals = (
            self._other_starts(structural, structural.working(best.x))
            if n < _THOROUGH_BELOW
            else []
        )
        for name in removable:
            smaller = VarianceRatios(structural.parameters, structural.held | {name: 0.0})
            found = likelihood.maximize(smaller, plan.start, maxiter)
            if found.at.value > best.at.value + 1e-8:
                rivals.append(smaller.working(found.x))
        for start in rivals:
            other = likelihood.maximize(structural, start, maxiter)
            best = other if other.at.value > best.at.value + 1e-8 else best
        return best

    def _solution(
        self,
        estimable: EstimableCoefficients,
        structural: StructuralParameters,
        optimum: Optimum,
        unknown: dict[str, str],
    ) -> Solution:
        return solve(estimable, structural, optimum, unknown=unknown)

    def _estimate(
        self,
        rows: Partitions,
        estimable: EstimableCoefficients,
        totals: SampleTotals,
        request: FitOptions,
    ) -> Solution:
        table: Rows = rows.parts[0]
        is_log = self._outcome == "positive"
        y = np.log(table.y) if is_log else table.y
        u, columns = residual_columns(table, y, estimable)
        fixed = {p.name: request.fixed[p.name] for p in self._parameters if p.name in request.fixed}
        unknown = self._unknown(columns, estimable, fixed)
        held = fixed | dict.fromkeys(unknown, 0.0)
        own = [p.name for p in self._parameters if p.null is not None and p.name != "a1"]
        if not totals.repeated and not held.keys() & {"sigma2", *own[-1:]}:
            raise DataError(
                "No risk has two rows, so the variance within risks cannot be told from the "
                "variance between them. Add periods, or hold sigma2 with fixed=."
            )
        plan = self._plan(columns, estimable, held, request)
        is_restricted = request.method == "reml"
        likelihood = Likelihood(
            plan.structure, self._ratios, table, estimable, is_restricted, request.tick, plan.ridges
        )
        if request.method in _LIKELIHOOD_METHODS:
            found = self._maximize(likelihood, plan, request, len(table))
        else:
            found = replace(
                likelihood.at_estimates(plan.structural, plan.start), converged=plan.converged
            )
        optimum = likelihood.with_coefficients(
            plan.structural, found, u, -y.sum() if is_log else 0.0
        )
        solution = self._solution(estimable, plan.structural, optimum, unknown)
        if request.method not in _LIKELIHOOD_METHODS:
            text = (
                "These are moment estimates. The log-likelihood, AIC, BIC and standard errors are "
                "those of the normal likelihood at them, not at its maximum."
            )
            solution.notes.append((text, None))
        return solution

    @suggest_keywords
    def fit(
        self,
        *,
        method: str | None = None,
        fixed: Any = None,
        start_params: Any = None,
        cov_type: str = "nonrobust",
        maxiter: int = MAXITER,
        progress: bool | None = None,
    ) -> R:
        """Estimate the coefficients and the structural parameters.

        Parameters
        ----------
        method : str, optional
            "ml", "reml" or one of the moment methods that the class lists.
        fixed : mapping or Series, optional
            Values at which to hold coefficients or structural parameters. With all of them
            held, nothing is optimised.
        start_params : mapping, Series or array, optional
            Starting values for the structural parameters.
        cov_type : {"nonrobust"}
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
        >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
        >>> model = cf.BuhlmannStraub.from_formula("claims ~ 1", data, groups="policy")
        >>> list(model.fit(method="reml").params.index)
        ['Intercept', 'sigma2', 'tau2']
        """
        fixed = self._flattened(fixed)
        method = self._default_method() if method is None else method
        check_choice("method", method, self._methods)
        return self._fit(fixed, self._flattened(start_params), cov_type, maxiter, progress, method)

    def _flattened(self, values: Any) -> Any:
        return values
