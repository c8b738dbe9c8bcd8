"""What severity models share: an average of claims, whose mean may depend on their number."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from credfit.base.basis import EstimableCoefficients
from credfit.base.census import SampleTotals
from credfit.base.estimates import Solution
from credfit.base.mixed import MixedModel
from credfit.base.request import FitOptions
from credfit.errors import (
    DataError,
    DataWarning,
    FitError,
    IdentificationWarning,
    check_flag,
    suggest_keywords,
)
from credfit.formula.source import Source
from credfit.numerics.distribution import Predictive
from credfit.numerics.jet import Array, Value
from credfit.numerics.parameters import Linear, Parameter, Values
from credfit.numerics.rank import solve_scaled
from credfit.portfolio.rows import Rows
from credfit.severity.results import SeverityResults
from credfit.tables.partitions import Partitions

_GAMMA = Parameter("gamma", Linear(0.1), low=-np.inf)


def infinite_mean(tail: str, remedy: str) -> FitError:
    return FitError(
        f"No premium exists: the best fit has an infinite mean ({tail}). Cap the large losses, "
        f"for example with pricing.aggregate_claims(..., cap=...), or {remedy}."
    )


def _log_normal_equations(rows: Rows, origin: Array) -> Array:
    residual = np.log(rows.y) - rows.predictor(origin)
    return np.vstack([rows.design.gram(1.0), rows.design.transposed_dot(residual)])


def _ratio_total(rows: Rows, coefficients: Array) -> Array:
    return np.array([np.exp(np.log(rows.y) - rows.predictor(coefficients)).sum(), len(rows)])


def _count_range(rows: Rows) -> Array:
    return np.array([rows.volume.min(initial=np.inf), -rows.volume.max(initial=0.0)])


def _split_periods(rows: Rows) -> int:
    if rows.period is None or rows.groups is None:
        return 0
    return int(((np.diff(rows.group) == 0) & (np.diff(rows.period) == 0)).sum())


class SeverityModel(MixedModel[SeverityResults]):
    """A subclass describes the effect through the abstract methods below.

    The kernel's ``eta`` is a location: the log of the mean less the ``_shift``.
    """

    _outcome = "sizes"
    _volume_role = "counts"
    _results = SeverityResults
    _own_parameters: ClassVar[tuple[Parameter, ...]]  # the dispersion comes first
    _sum_names: ClassVar[tuple[str, ...]]

    @suggest_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        groups: Any = None,
        time: Any = None,
        counts: Any = None,
        offset: Any = None,
        dependence: bool = False,
    ) -> None:
        check_flag("dependence", dependence)
        options = {"dependence": bool(dependence)}
        self._read(endog, exog, options, groups=groups, time=time, counts=counts, offset=offset)

    @classmethod
    @suggest_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        groups: Any = None,
        time: Any = None,
        counts: Any = None,
        offset: Any = None,
        dependence: bool = False,
    ) -> Self:
        """Build the model from a formula and a table with a row for each policyholder and period.

        Keep the rows without claims in the table: levels and knots are learnt from them too.

        Parameters
        ----------
        formula : str
            A patsy formula whose response is the row's average claim, or ``I(total / n)``.
        data : table
            pandas, polars, Arrow or Dask.
        groups : str or array
            The policyholder. A GLM can do without it.
        time : str or array, optional
            The period, which ``update`` needs.
        counts : str or array, optional
            How many claims the average is of. Without it, a row is one claim.
        offset : str or array, optional
            Added to the log of the mean.
        dependence : bool
            Whether the log of the mean also has the term ``gamma`` times the count.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
        >>> model = cf.MVGP.from_formula(
        ...     "average ~ 1", data, groups="policy", counts="claims", dependence=True
        ... )
        >>> list(model.fit().params.index)
        ['Intercept', 'gamma', 'phi', 'k']
        """
        columns = {"groups": groups, "time": time, "counts": counts, "offset": offset}
        return cls(Source.of_formula(formula, data), None, **columns, dependence=dependence)

    @abstractmethod
    def _size_kernel(
        self, rows: Rows, eta: Value, values: Values
    ) -> tuple[Value, tuple[Value, ...]]:
        """As ``_kernel``, with the count's term already in eta."""

    @abstractmethod
    def _effect_moment(self, claims: Array, sums: list[Array], values: Values, order: int) -> Array:
        """A moment of the mean-one effect, given a history."""

    @abstractmethod
    def _effect_quantile(self, values: Values, q: float) -> float: ...

    @abstractmethod
    def _average(
        self, prior: Array, counts: Array, claims: Array, sums: list[Array], values: Values
    ) -> Predictive:
        """The law of the next average of ``counts`` claims, given a history."""

    def _derived_values(self, natural: dict[str, float]) -> dict[str, float]:
        return {}

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        return (_GAMMA,) * self._options["dependence"] + self._own_parameters

    def _check_source(self, source: Source, columns: dict[str, Any]) -> None:
        counts = columns["counts"]
        if self._options["dependence"] and counts is None:
            raise DataError("dependence=True needs counts=, the number of claims in each row.")
        name = counts if isinstance(counts, str) else getattr(counts, "name", None)
        if any(name in expression.columns for expression in source.expressions.values()):
            raise DataError(
                f"The formula uses the claim count {name!r}, which is not known when a policy is "
                "priced. Take it out, and pass dependence=True."
            )

    def _kernel(self, rows: Rows, eta: Value, values: Values) -> tuple[Value, tuple[Value, ...]]:
        if "gamma" in values:
            eta = eta + values["gamma"] * rows.volume
        return self._size_kernel(rows, eta, values)

    def _first_coefficients(self, rows: Partitions, estimable: EstimableCoefficients) -> Array:
        equations = rows.total(_log_normal_equations, estimable.origin)
        gram = estimable.columns.T @ equations[:-1] @ estimable.columns
        ridge = np.diag(1e-9 * np.diag(gram) + (np.diag(gram) == 0))  # a subsample may lack a level
        u = solve_scaled(gram + ridge, estimable.columns.T @ equations[-1])
        if estimable.constant is None:
            return u
        total, n = rows.total(_ratio_total, estimable.design_coefficients(u))
        return u + np.log(total / n) * estimable.constant

    def _estimate(
        self,
        rows: Partitions,
        estimable: EstimableCoefficients,
        totals: SampleTotals,
        request: FitOptions,
    ) -> Solution:
        is_dependent = self._options["dependence"]
        if is_dependent and "gamma" not in request.fixed and estimable.constant is not None:
            least, most = np.abs(np.min(rows.gather(_count_range), axis=0))
            if least == most:
                raise DataError(
                    f"Every row with claims has {least:g} of them, so gamma cannot be told from "
                    "the intercept. Fit without dependence."
                )
        solution = super()._estimate(rows, estimable, totals, request)
        assert self._sample is not None
        if is_dependent and (split := self._sample.rows.total(_split_periods)):
            text = (
                f"{split:,} rows share their policyholder and period with another. With "
                "dependence=True the count is taken row by row, not over the period."
            )
            solution.notes.append((text, DataWarning))
        free = [p.name for p in solution.structural.free if p.name != "gamma"][:2]
        if len(free) == 2 and free[0] == self._own_parameters[0].name and not totals.repeated:
            text = (
                f"No policyholder has claims in two rows, so {free[0]} and {free[1]} are told "
                "apart only by the shape of the distribution, and the experience factors rest on "
                "that. Add periods, or hold one of them with fixed=."
            )
            solution.notes.append((text, IdentificationWarning))
        return solution
