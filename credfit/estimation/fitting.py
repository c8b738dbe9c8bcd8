"""The steps that every fit takes, from the sample to the final estimates.

A model's ``fit`` method calls `estimate` with its `Estimator`, the `Sample` of validated rows and
the user's `FitOptions`. That function

1. builds the `Problem`: the rows in the likelihood and the coefficients that they can determine;
2. checks the offset and the exposure for common mistakes;
3. has the estimator find the `Solution`, which is the optimum with its covariance and its notes;
4. issues the warnings, and returns the `Estimates` from which the results are built.

*Structural* parameters are those other than the regression coefficients, such as variances. A
*note* is a sentence for the summary, paired with a warning class if it is to be a warning too.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from credfit.errors import DataError, DataWarning, FitError, IdentificationWarning, warn, warn_all
from credfit.estimation.engine import Problem
from credfit.estimation.estimable import find_estimable, is_informative_row, unidentified_note
from credfit.estimation.exposure_check import exposure_notes
from credfit.estimation.notes import merged
from credfit.estimation.offset_check import offset_notes
from credfit.estimation.options import FitOptions
from credfit.estimation.solution import SAME_LOG_LIKELIHOOD, Estimates, Note, Solution
from credfit.estimation.totals import SampleTotals, sum_totals
from credfit.model_frame.rows import Rows
from credfit.model_frame.sample import Sample
from credfit.model_frame.schema import Schema
from credfit.numerics.elimination import submatrix
from credfit.numerics.jet import Array
from credfit.numerics.parameters import Parameter

_FEW_CLUSTERS = 50  # With fewer, the summary notes that cluster standard errors are too small.
_VERY_FEW_CLUSTERS = 10  # With fewer, that note is a warning too.


@dataclass(frozen=True)
class Estimator:
    """What a model supplies in order to be fitted.

    Attributes
    ----------
    solve
        The function that estimates the parameters of a problem.
    parameters
        The structural parameters.
    aliases
        Functions of those parameters that the user may also name in ``fixed``.
    cov_types
        The values of ``cov_type`` that the model supports.
    defaults
        Values at which parameters are held unless ``fixed`` gives others.
    levels
        The names of the structural parameters that take the place of the intercept, as the regime
        means do in a regime-switching model. If there are any, no intercept is reported.
    has_local_optima
        Whether the likelihood may have several local maxima.
    """

    solve: Callable[[Problem], Solution]
    parameters: tuple[Parameter, ...]
    aliases: tuple[Parameter, ...] = ()
    cov_types: tuple[str, ...] = ("nonrobust",)
    defaults: dict[str, float] = field(default_factory=dict)
    levels: tuple[str, ...] = ()
    has_local_optima: bool = False

    def coefficient_names(self, schema: Schema) -> list[str]:
        """Return the names of the formula's coefficients that the model reports."""
        replaced = schema.intercept if self.levels else None
        return [name for name in schema.formula.names if name != replaced]

    def names(self, schema: Schema) -> list[str]:
        """Return the names of all reported parameters, with the coefficients first."""
        return self.coefficient_names(schema) + [p.name for p in self.parameters]


def _check_sample_size(
    estimator: Estimator, schema: Schema, totals: SampleTotals, options: FitOptions
) -> None:
    """Refuse a sample with too few policyholders, rows or claims for what is to be estimated."""
    if options.cov_type == "cluster" and totals.n_groups < 2:
        raise DataError(
            "cov_type='cluster' measures the variation between policyholders, and there is only "
            "one. Use cov_type='nonrobust', or in a GLM 'HC1'."
        )
    n_free = sum(name not in options.fixed for name in estimator.names(schema))
    if n_free and not totals.with_claims:
        raise DataError("The table has no claim, so nothing can be estimated from it.")
    if totals.nobs < n_free:
        raise DataError(
            f"{n_free} parameters cannot be estimated from {totals.nobs} usable rows. Use a "
            "smaller formula, or hold parameters with fixed=."
        )
    # The parameters of a random effect are those with a null value, at which the effect drops out.
    estimates_random_effect = any(
        p.null is not None and p.name not in options.fixed for p in estimator.parameters
    )
    if estimates_random_effect and totals.n_groups < 2:
        raise DataError(
            "One policyholder cannot show how policyholders differ. Hold the structural "
            "parameters with fixed=, or add policyholders."
        )


def build_problem(estimator: Estimator, sample: Sample, options: FitOptions) -> Problem:
    """Drop the rows of zero weight, and find which coefficients can be estimated.

    Rows whose mean the data cannot determine, such as those of a level without claims, are dropped
    from the likelihood as well. They still count in the totals.
    """
    schema = sample.schema
    outcome = schema.roles.outcome
    rows = sample.rows.map(Rows.weighted)
    totals = rows.total(sum_totals, outcome)
    if outcome.keeps_empty_rows:  # The exposure of a severity model counts claim-free rows too.
        row_counts = sample.rows.total(lambda part: part.design.transposed_dot(1.0))
        totals = replace(totals, exposure=row_counts)
    _check_sample_size(estimator, schema, totals, options)

    fixed = options.fixed
    if estimator.levels and schema.intercept and options.has_user_values_for(estimator.levels):
        # The user's values for the parameters that replace the intercept assume that it is zero.
        fixed = fixed | {schema.intercept: 0.0}
    estimable = find_estimable(schema.formula, sample.rows, rows, outcome, fixed)
    inestimable = estimable.inestimable
    if inestimable.size:
        rows = rows.map(lambda part: part.where(is_informative_row(part, inestimable)))
    return Problem(sample, rows, totals, estimable, options)


def _solve_regardless_of_start(estimator: Estimator, problem: Problem) -> Solution:
    """Solve the problem so that the user's starting values do not decide the answer.

    They could do so by choosing a point on a flat ridge, or the lower of two maxima. If that is
    possible, or if the fit from them raises an error, the model's default start is tried too. Its
    solution is preferred if it converges and is no worse.
    """
    if not problem.options.start:
        return estimator.solve(problem)
    without_start = replace(problem, options=replace(problem.options, start={}))
    try:
        from_user = estimator.solve(problem)
    except FitError:
        return estimator.solve(without_start)
    may_depend_on_start = from_user.unidentified or from_user.boundary or estimator.has_local_optima
    if not (from_user.optimum.converged and may_depend_on_start):
        return from_user
    try:
        from_default = estimator.solve(without_start)
    except FitError:
        return from_user
    gain = from_default.optimum.at.value - from_user.optimum.at.value
    if from_default.optimum.converged and gain > -SAME_LOG_LIKELIHOOD:
        return from_default
    return from_user


def _collect_notes(problem: Problem, solution: Solution) -> list[Note]:
    """Return the solution's notes, with those on inestimable coefficients and on few clusters."""
    notes = list(solution.notes)
    if problem.estimable.unidentified:
        notes.insert(0, (unidentified_note(problem.estimable), IdentificationWarning))
    n_clusters = problem.totals.n_groups
    if problem.options.cov_type == "cluster" and n_clusters < _FEW_CLUSTERS:
        text = (
            f"Cluster standard errors from {n_clusters} policyholders are too small on "
            f"average. They need about {_FEW_CLUSTERS} or more."
        )
        notes.append((text, DataWarning if n_clusters < _VERY_FEW_CLUSTERS else None))
    return notes


def _fitted_periods(problem: Problem) -> Array:
    """Return the sorted periods of the rows. Calibration needs them to recognise fitted rows."""
    schema = problem.sample.schema
    if schema.calendar is None or not schema.formula.penalised:
        return np.zeros(0, dtype=np.int64)
    by_partition = problem.rows.gather(lambda rows: np.unique(rows.period))
    return np.unique(np.concatenate(by_partition, dtype=np.int64))


def _build_estimates(
    estimator: Estimator, problem: Problem, solution: Solution, notes: tuple[str, ...]
) -> Estimates:
    """Combine the solution with the facts about the sample that the results need."""
    estimable = problem.estimable
    totals = problem.totals
    parameters = solution.structural.parameters
    names = estimator.names(problem.sample.schema)
    is_reported = np.isin([*estimable.formula.names, *(p.name for p in parameters)], names)
    coefficient_ranges = [(-np.inf, np.inf)] * (len(names) - len(parameters))
    structural_ranges = [(p.low, p.high) for p in parameters]
    return Estimates(
        names=tuple(names),
        values=solution.values[is_reported],
        cov=submatrix(solution.cov, is_reported),
        ranges=np.reshape(coefficient_ranges + structural_ranges, (-1, 2)),
        fixed=tuple(problem.options.fixed),
        boundary=tuple(solution.boundary),
        unidentified=(*estimable.unidentified, *solution.unidentified),
        llf=float(solution.optimum.at.value),
        k_params=solution.k_params,
        nobs=totals.nobs,
        n_groups=totals.n_groups,
        converged=solution.optimum.converged,
        iterations=solution.optimum.iterations,
        method=solution.method or problem.options.method,
        cov_type=problem.options.cov_type,
        notes=notes,
        digests=totals.digests,
        inestimable=estimable.inestimable,
        exposure=np.asarray(totals.exposure),
        claims=np.asarray(totals.claims),
        has_negatives=bool(totals.negatives),
        balance=solution.balance,
        terms=solution.terms,
        periods=_fitted_periods(problem),
        has_constant=estimable.constant is not None and not estimator.levels,
        joint=None if estimator.levels else solution.joint,
    )


def estimate(
    estimator: Estimator, sample: Sample, options: FitOptions, says: tuple[type, ...] = (Warning,)
) -> Estimates:
    """Fit a model to a sample, and return its estimates.

    Only warnings of the classes in ``says`` are issued. The text of every note is kept in the
    estimates, whether it was issued or not.
    """
    problem = build_problem(estimator, sample, options)
    input_warnings = offset_notes(problem, bool(estimator.levels)) or exposure_notes(problem)
    if issubclass(DataWarning, says):
        warn_all(input_warnings)  # These come before the fit, which a wrong offset may make fail.

    solution = _solve_regardless_of_start(estimator, problem)
    notes = merged(_collect_notes(problem, solution), has_wrong_input=bool(input_warnings))
    for text, category in notes:
        if category is not None and issubclass(category, says):
            warn(text, category)
    texts = (*sample.notes, *input_warnings, *(text for text, _ in notes))
    return _build_estimates(estimator, problem, solution, texts)
