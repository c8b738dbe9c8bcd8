"""What every model does: read its table once, and turn a request into results."""

import copy
from abc import ABC, abstractmethod
from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from credfit.base.basis import Basis, find_basis, informative, unidentified_note
from credfit.base.census import Census, take_census
from credfit.base.estimates import Estimates, Solution
from credfit.base.offsets import offset_note
from credfit.base.progress import progress_bar
from credfit.base.request import Request, as_named, check_values
from credfit.data.partitions import Partitions
from credfit.data.rows import Rows
from credfit.data.sample import Needs, Sample, read_sample
from credfit.data.schema import Schema
from credfit.data.source import Source
from credfit.data.tables import is_dask
from credfit.errors import (
    DataError,
    FitError,
    IdentificationWarning,
    check_choice,
    check_whole,
    warn,
)
from credfit.numerics.jet import Array
from credfit.numerics.parameters import Parameter

if TYPE_CHECKING:
    from credfit.base.results import Results

MAXITER = 200


def _row_counts(rows: Rows) -> Array:
    return rows.design.transposed_dot(1.0)


def _informative_rows(rows: Rows, blind: Array) -> Rows:
    return rows.where(informative(rows, blind))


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
        self, rows: Partitions, basis: Basis, census: Census, request: Request
    ) -> Solution:
        """Fit to the rows that are in the likelihood."""

    def _check_source(self, source: Source, columns: dict[str, Any]) -> None:  # noqa: B027
        """Refuse a formula that makes no sense for this model."""

    def _reserved_names(self, columns: dict[str, Any]) -> list[str]:
        return [p.name for p in self._parameters + self._derived]

    def _held_coefficients(self, request: Request) -> dict[str, float]:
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
            request = Request(fixed, start, cov_type, maxiter, method, tick)
            return model._answer(sample, request)

    def _offset_notes(self, rows: Partitions, basis: Basis) -> list[str]:
        if "offset" not in self._schema.roles or self._outcome in ("averages", "shares"):
            return []
        has_level = basis.constant is not None or bool(basis.held.any()) or self._sets_own_level
        note = offset_note(rows, self._outcome == "counts", has_level)
        return [] if note is None else [note]

    def _from_any_start(
        self, rows: Partitions, basis: Basis, census: Census, request: Request
    ) -> Solution:
        """The caller's start must not choose a point on a ridge, or the lower of two optima."""
        try:
            found = self._estimate(rows, basis, census, request)
        except FitError:
            if not request.start:
                raise
            return self._estimate(rows, basis, census, replace(request, start={}))
        is_doubtful = found.unidentified or found.boundary or self._has_local_optima
        if not (request.start and found.optimum.converged and is_doubtful):
            return found
        try:
            usual = self._estimate(rows, basis, census, replace(request, start={}))
        except FitError:
            return found
        gain = usual.optimum.at.value - found.optimum.at.value
        return usual if usual.optimum.converged and gain > -1e-6 else found

    def _answer(self, sample: Sample, request: Request) -> "Results":
        weighted = sample.rows.map(Rows.weighted)
        census = weighted.total(take_census, self._outcome)
        if self._outcome == "sizes":  # its exposure is the rows, with claims or without
            census = replace(census, exposure=sample.rows.total(_row_counts))
        free = [p for p in self._parameters if p.name not in request.fixed]
        census.check_enough(
            sum(name not in request.fixed for name in self.data.param_names),
            any(p.null is not None for p in free),
        )
        held = self._held_coefficients(request)
        basis = find_basis(self._schema.formula, sample.rows, weighted, self._outcome, held)
        rows = weighted.map(_informative_rows, basis.blind) if basis.blind.size else weighted
        remarks = self._offset_notes(rows, basis)
        for remark in remarks:  # before the fit, which such an offset may well defeat
            warn(remark)
        solution = self._from_any_start(rows, basis, census, request)
        if basis.unidentified:
            solution.notes.insert(0, (unidentified_note(basis), IdentificationWarning))
        for text, category in solution.notes:
            if category is not None:
                warn(text, category)
        all_names = [*basis.formula.names, *(p.name for p in self._parameters)]
        shown = np.isin(all_names, self.data.param_names)
        ranges = [(-np.inf, np.inf)] * len(self.exog_names)
        estimates = Estimates(
            names=tuple(self.data.param_names),
            values=solution.values[shown],
            cov=solution.cov[np.ix_(shown, shown)],
            ranges=np.reshape(
                ranges + [(p.low, p.high) for p in solution.space.parameters], (-1, 2)
            ),
            fixed=tuple(request.fixed),
            boundary=tuple(solution.boundary),
            unidentified=(*basis.unidentified, *solution.unidentified),
            llf=float(solution.optimum.at.value),
            k_params=solution.k_params,
            nobs=census.nobs,
            n_groups=census.n_groups,
            converged=solution.optimum.converged,
            iterations=solution.optimum.iterations,
            method=request.method,
            cov_type=request.cov_type,
            notes=(*sample.notes, *remarks, *(text for text, _ in solution.notes)),
            digests=census.digests,
            blind=basis.blind,
            exposure=np.asarray(census.exposure),
            claims=np.asarray(census.claims),
            has_negatives=bool(census.negatives),
        )
        return self._results(self, estimates)._with_rows(sample.rows)
