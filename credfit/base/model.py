"""What every model does: read its table once, and turn a request into results."""

import copy
from abc import ABC, abstractmethod
from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from credfit.base.basis import EstimableCoefficients, find_estimable, informative, unidentified_note
from credfit.base.census import SampleTotals, sum_totals
from credfit.base.estimates import Estimates, Solution
from credfit.base.offsets import offset_note
from credfit.base.request import FitOptions, as_named, check_values
from credfit.errors import (
    DataError,
    FitError,
    IdentificationWarning,
    check_choice,
    check_whole,
    warn,
)
from credfit.formula.source import Source
from credfit.numerics.jet import Array
from credfit.numerics.parameters import Parameter
from credfit.portfolio.rows import Rows
from credfit.portfolio.sample import Needs, Sample, read_sample
from credfit.portfolio.schema import Schema
from credfit.progress import progress_bar
from credfit.tables.frames import is_dask
from credfit.tables.partitions import Partitions

if TYPE_CHECKING:
    from credfit.base.results import Results

MAXITER = 200


def _row_counts(rows: Rows) -> Array:
    return rows.design.transposed_dot(1.0)


def _informative_rows(rows: Rows, inestimable: Array) -> Rows:
    return rows.where(informative(rows, inestimable))


class Model(ABC):
    """A model and its table.

    A subclass names its structural ``_parameters``, estimates them in ``_estimate``, and has a
    results class that prices with them.
    """

    _classes: ClassVar[dict[str, type["Model"]]] = {}
    _needs: ClassVar[tuple[str, ...]] = ("groups",)
    _cov_types: ClassVar[tuple[str, ...]] = ("nonrobust",)
    _takes_dask: ClassVar[bool] = False
    _sets_own_level: ClassVar[bool] = False  # by structural parameters, in place of an intercept
    _is_hierarchy: ClassVar[bool] = False
    _is_ordered: ClassVar[bool] = False  # whether the order of the periods matters to a premium
    _has_clock: ClassVar[bool] = False  # whether time counts from a policyholder's first row
    _has_local_optima: ClassVar[bool] = False
    _results: ClassVar[type[Any]]

    _options: dict[str, Any]
    _schema: Schema
    _sample: Sample | None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        Model._classes.setdefault(cls.__name__, cls)

    def _read(self, endog: Any, exog: Any, options: dict[str, Any], **columns: Any) -> None:
        source = endog if isinstance(endog, Source) else Source.of_arrays(endog, exog)
        name = type(self).__name__
        if is_dask(source.table) and not self._takes_dask:
            raise DataError(f"{name} does not take a Dask table. Call .compute() on it first.")
        for role in self._needs:
            if columns.get(role) is None:
                what = "each row's period" if role == "time" else "whose each row is"
                raise DataError(f"{name} needs {role}=, the column that says {what}.")
        self._options = options
        self._check_source(source, columns)
        traits = self._is_hierarchy, self._is_ordered, self._has_clock
        needs = Needs(self._outcome, self._reserved_names(columns), *traits)
        self._sample = read_sample(source, columns, needs)
        self._schema = self._sample.schema

    @classmethod
    def _without_rows(cls, schema: Schema, options: dict[str, Any]) -> Self:
        model = cls.__new__(cls)
        model._schema, model._options, model._sample = schema, options, None
        return model

    @property
    def _bare(self) -> Self:
        """A copy that is cheap to pickle or to send to a worker."""
        return self._without_rows(self._schema, self._options)

    @property
    @abstractmethod
    def _outcome(self) -> str:
        """The kind of response, as the data layer names it."""

    @property
    @abstractmethod
    def _volume_role(self) -> str:
        """Which of exposure, counts and weights this model takes."""

    @property
    @abstractmethod
    def _parameters(self) -> tuple[Parameter, ...]: ...

    @property
    def _derived(self) -> tuple[Parameter, ...]:
        """Functions of the parameters that ``fixed`` takes too."""
        return ()

    @abstractmethod
    def _estimate(
        self,
        rows: Partitions,
        estimable: EstimableCoefficients,
        totals: SampleTotals,
        request: FitOptions,
    ) -> Solution:
        """Fit to the rows that are in the likelihood."""

    def _check_source(self, source: Source, columns: dict[str, Any]) -> None:  # noqa: B027
        """Refuse a formula that makes no sense for this model."""

    def _reserved_names(self, columns: dict[str, Any]) -> list[str]:
        return [p.name for p in self._parameters + self._derived]

    def _held_coefficients(self, request: FitOptions) -> dict[str, float]:
        return request.fixed

    def _with_defaults(self, fixed: dict[str, float]) -> dict[str, float]:
        return fixed

    @property
    def _coefficient_names(self) -> list[str]:
        return list(self._schema.formula.names)

    @property
    def formula(self) -> str | None:
        """The formula as it was given, or None for a model made from arrays."""
        return self._schema.text

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._schema.roles.response_name

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients."""
        return self._coefficient_names

    @property
    def data(self) -> SimpleNamespace:
        """Holds ``param_names``, which is where statsmodels' ``summary_col`` looks for them."""
        return SimpleNamespace(param_names=self.exog_names + [p.name for p in self._parameters])

    def _coded_for(self, sample: Sample, names: set[str]) -> Self:
        """With reference levels that have claims, unless the caller relies on the usual ones."""
        if sample.rebased is None or names & {*self.exog_names} - {*sample.rebased.names}:
            return self
        model = copy.copy(self)
        model._schema = replace(self._schema, formula=sample.rebased)
        return model

    def _fit(
        self,
        fixed: Any,
        start_params: Any,
        cov_type: str,
        maxiter: int,
        progress: bool | None,
        method: str = "ml",
    ) -> Any:
        if (sample := self._sample) is None:
            raise DataError("A loaded model has no rows to fit. Build it again from a table.")
        check_choice("cov_type", cov_type, self._cov_types)
        check_whole("maxiter", maxiter, 0)
        if cov_type == "cluster" and "groups" not in self._schema.roles:
            raise DataError("cov_type='cluster' needs groups=, the policyholder of each row.")
        fixed = self._with_defaults(as_named("fixed", fixed, self.data.param_names))
        start = as_named("start_params", start_params, self.data.param_names)
        model = self._coded_for(sample, set(fixed))
        start = {
            k: v for k, v in start.items() if k in model.exog_names or k not in self.exog_names
        }
        check_values("fixed", fixed, model.exog_names, self._parameters + self._derived)
        check_values("start_params", start, model.exog_names, self._parameters)
        with progress_bar(progress, f"Fitting {type(self).__name__}", "passes") as tick:
            request = FitOptions(fixed, start, cov_type, maxiter, method, tick)
            return model._answer(sample, request)

    def _offset_notes(self, rows: Partitions, estimable: EstimableCoefficients) -> list[str]:
        if "offset" not in self._schema.roles or self._outcome in ("averages", "shares"):
            return []
        has_level = (
            estimable.constant is not None or bool(estimable.held.any()) or self._sets_own_level
        )
        note = offset_note(rows, self._outcome == "counts", has_level)
        return [] if note is None else [note]

    def _from_any_start(
        self,
        rows: Partitions,
        estimable: EstimableCoefficients,
        totals: SampleTotals,
        request: FitOptions,
    ) -> Solution:
        """The caller's start must not choose a point on a ridge, or the lower of two optima."""
        try:
            found = self._estimate(rows, estimable, totals, request)
        except FitError:
            if not request.start:
                raise
            return self._estimate(rows, estimable, totals, replace(request, start={}))
        is_doubtful = found.unidentified or found.boundary or self._has_local_optima
        if not (request.start and found.optimum.converged and is_doubtful):
            return found
        try:
            usual = self._estimate(rows, estimable, totals, replace(request, start={}))
        except FitError:
            return found
        gain = usual.optimum.at.value - found.optimum.at.value
        return usual if usual.optimum.converged and gain > -1e-6 else found

    def _answer(self, sample: Sample, request: FitOptions) -> "Results":
        weighted = sample.rows.map(Rows.weighted)
        totals = weighted.total(sum_totals, self._outcome)
        if self._outcome == "sizes":  # its exposure is the rows, with claims or without
            totals = replace(totals, exposure=sample.rows.total(_row_counts))
        free = [p for p in self._parameters if p.name not in request.fixed]
        totals.check_enough(
            sum(name not in request.fixed for name in self.data.param_names),
            any(p.null is not None for p in free),
        )
        held = self._held_coefficients(request)
        estimable = find_estimable(self._schema.formula, sample.rows, weighted, self._outcome, held)
        rows = (
            weighted.map(_informative_rows, estimable.inestimable)
            if estimable.inestimable.size
            else weighted
        )
        remarks = self._offset_notes(rows, estimable)
        for remark in remarks:  # before the fit, which such an offset may well defeat
            warn(remark)
        solution = self._from_any_start(rows, estimable, totals, request)
        if estimable.unidentified:
            solution.notes.insert(0, (unidentified_note(estimable), IdentificationWarning))
        for text, category in solution.notes:
            if category is not None:
                warn(text, category)
        all_names = [*estimable.formula.names, *(p.name for p in self._parameters)]
        shown = np.isin(all_names, self.data.param_names)
        ranges = [(-np.inf, np.inf)] * len(self.exog_names)
        estimates = Estimates(
            names=tuple(self.data.param_names),
            values=solution.values[shown],
            cov=solution.cov[np.ix_(shown, shown)],
            ranges=np.reshape(
                ranges + [(p.low, p.high) for p in solution.structural.parameters], (-1, 2)
            ),
            fixed=tuple(request.fixed),
            boundary=tuple(solution.boundary),
            unidentified=(*estimable.unidentified, *solution.unidentified),
            llf=float(solution.optimum.at.value),
            k_params=solution.k_params,
            nobs=totals.nobs,
            n_groups=totals.n_groups,
            converged=solution.optimum.converged,
            iterations=solution.optimum.iterations,
            method=request.method,
            cov_type=request.cov_type,
            notes=(*sample.notes, *remarks, *(text for text, _ in solution.notes)),
            digests=totals.digests,
            inestimable=estimable.inestimable,
            exposure=np.asarray(totals.exposure),
            claims=np.asarray(totals.claims),
            has_negatives=bool(totals.negatives),
        )
        return self._results(self, estimates)._with_rows(sample.rows)
