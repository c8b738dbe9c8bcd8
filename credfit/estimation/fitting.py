"""One fit from end to end: the checks before the search, and the frozen estimates after it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from credfit.errors import DataError, DataWarning, FitError, IdentificationWarning, warn, warn_all
from credfit.estimation.engine import Problem
from credfit.estimation.estimable import find_estimable, informative, unidentified_note
from credfit.estimation.exposure_check import exposure_notes
from credfit.estimation.notes import merged
from credfit.estimation.offset_check import offset_notes
from credfit.estimation.options import FitOptions
from credfit.estimation.solution import Estimates, Solution
from credfit.estimation.totals import sum_totals
from credfit.model_frame.rows import Rows
from credfit.model_frame.sample import Sample
from credfit.model_frame.schema import Schema
from credfit.numerics.cholesky import submatrix
from credfit.numerics.parameters import Parameter

_FEW_CLUSTERS = 50


@dataclass(frozen=True)
class Estimator:
    """How a model is estimated.

    Attributes
    ----------
    solve
        From a problem to its solution.
    parameters, aliases
        The structural parameters, and the functions of them that ``fixed`` takes too.
    defaults
        Values that are held unless ``fixed`` gives others.
    levels
        The structural parameters that take the place of the intercept, if any do.
    """

    solve: Callable[[Problem], Solution]
    parameters: tuple[Parameter, ...]
    aliases: tuple[Parameter, ...] = ()
    cov_types: tuple[str, ...] = ("nonrobust",)
    defaults: dict[str, float] = field(default_factory=dict)
    levels: tuple[str, ...] = ()
    has_local_optima: bool = False

    def coefficient_names(self, schema: Schema) -> list[str]:
        replaced = schema.intercept if self.levels else None
        return [name for name in schema.formula.names if name != replaced]

    def names(self, schema: Schema) -> list[str]:
        return self.coefficient_names(schema) + [p.name for p in self.parameters]


def pose(estimator: Estimator, sample: Sample, options: FitOptions) -> Problem:
    """The rows that say something, and the coefficients that they determine."""
    schema, rows, held = sample.schema, sample.rows.map(Rows.weighted), options.fixed
    totals = rows.total(sum_totals, outcome := schema.roles.outcome)
    if outcome.keeps_empty_rows:  # its exposure is the rows, with claims or without
        totals = replace(totals, exposure=sample.rows.total(lambda r: r.design.transposed_dot(1.0)))
    if options.cov_type == "cluster" and totals.n_groups < 2:
        raise DataError(
            "cov_type='cluster' measures the spread between policyholders, and there is only one. "
            "Use cov_type='nonrobust', or in a GLM 'HC1'."
        )
    totals.check_enough(
        sum(name not in held for name in estimator.names(schema)),
        any(p.null is not None and p.name not in held for p in estimator.parameters),
    )
    if estimator.levels and schema.intercept and options.gives(estimator.levels):
        held = held | {schema.intercept: 0.0}
    estimable = find_estimable(schema.formula, sample.rows, rows, outcome, held)
    if (lost := estimable.inestimable).size:
        rows = rows.map(lambda r: r.where(informative(r, lost)))
    return Problem(sample, rows, totals, estimable, options)


def _from_any_start(estimator: Estimator, problem: Problem) -> Solution:
    """The caller's start must not choose a point on a ridge, or the lower of two optima."""
    if not problem.options.start:
        return estimator.solve(problem)
    without_start = replace(problem, options=replace(problem.options, start={}))
    try:
        found = estimator.solve(problem)
    except FitError:
        return estimator.solve(without_start)
    may_depend_on_start = found.unidentified or found.boundary or estimator.has_local_optima
    if not (found.optimum.converged and may_depend_on_start):
        return found
    try:
        usual = estimator.solve(without_start)
    except FitError:
        return found
    gain = usual.optimum.at.value - found.optimum.at.value
    return usual if usual.optimum.converged and gain > -1e-6 else found


def estimate(
    estimator: Estimator, sample: Sample, options: FitOptions, says: tuple[type, ...] = (Warning,)
) -> Estimates:
    """It ``says`` the warnings of these kinds."""
    problem, names = pose(estimator, sample, options), estimator.names(sample.schema)
    estimable, totals = problem.estimable, problem.totals
    remarks = offset_notes(problem, bool(estimator.levels)) or exposure_notes(problem)
    if issubclass(DataWarning, says):
        warn_all(remarks)  # before the fit, which such an offset may well defeat
    solution = _from_any_start(estimator, problem)
    if estimable.unidentified:
        solution.notes.insert(0, (unidentified_note(estimable), IdentificationWarning))
    if options.cov_type == "cluster" and totals.n_groups < _FEW_CLUSTERS:
        text = (
            f"Cluster standard errors from {totals.n_groups} policyholders are too small on "
            f"average. They need about {_FEW_CLUSTERS} or more."
        )
        solution.notes.append((text, DataWarning if totals.n_groups < 10 else None))
    notes = merged(solution.notes, has_wrong_input=bool(remarks))
    for text, category in notes:
        if category is not None and issubclass(category, says):
            warn(text, category)
    parameters = solution.structural.parameters
    shown = np.isin([*estimable.formula.names, *(p.name for p in parameters)], names)
    ranges = [(-np.inf, np.inf)] * (len(names) - len(parameters))
    return Estimates(
        names=tuple(names),
        values=solution.values[shown],
        cov=submatrix(solution.cov, shown),
        ranges=np.reshape(ranges + [(p.low, p.high) for p in parameters], (-1, 2)),
        fixed=tuple(options.fixed),
        boundary=tuple(solution.boundary),
        unidentified=(*estimable.unidentified, *solution.unidentified),
        llf=float(solution.optimum.at.value),
        k_params=solution.k_params,
        nobs=totals.nobs,
        n_groups=totals.n_groups,
        converged=solution.optimum.converged,
        iterations=solution.optimum.iterations,
        method=options.method,
        cov_type=options.cov_type,
        notes=(*sample.notes, *remarks, *(text for text, _ in notes)),
        digests=totals.digests,
        inestimable=estimable.inestimable,
        exposure=np.asarray(totals.exposure),
        claims=np.asarray(totals.claims),
        has_negatives=bool(totals.negatives),
        balance=solution.balance,
        terms=solution.terms,
        has_constant=estimable.constant is not None and not estimator.levels,
        joint=None if estimator.levels else solution.joint,
    )
