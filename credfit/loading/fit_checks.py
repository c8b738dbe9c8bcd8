"""Checking that a saved model's estimates and history have the shapes that its formula implies.

`credfit.load` calls these on a file that anyone may have edited, after it has checked the `Schema`,
which is the formula with the other columns that the model reads. The checks here hold for every
class of model. ``expect(condition, subject)`` raises an error if the condition is false, and the
user reads that something is wrong with the subject.

`Estimates` has the parameters and their covariance. A `History` has the policyholders' past
experience, as arrays with one entry for each policyholder. Some models also keep `Cells`, which are
sums for each pair of a policyholder (the ``owner``) and a period or class (the ``key``).
"""

import datetime

import numpy as np
import pandas as pd

from credfit.estimation.solution import Estimates, TermEstimates
from credfit.experience_rating.history import BY_POLICYHOLDER, Cells, History
from credfit.formula.formula import Formula
from credfit.formula.penalised import CredibilityTerm, PenalisedTerm
from credfit.loading.schema_checks import are_distinct, are_valid_positions
from credfit.model_frame.schema import Schema
from credfit.numerics.jet import Array
from credfit.saving.codec import INTEGER_LIMIT, expect

# Whichever model keeps a sum of one of these names, it cannot be negative.
_NON_NEGATIVE_SUMS = (
    "periods",
    "claims",
    "weight",
    "rows",
    "root",
    "count",
    "expected",
    "relative_total",
)
_EFFECT_ROUNDING = 1e-12  # By rounding, the mean of nearly equal effects may lie outside them.


def _check_sums(sums: dict[str, Array], length: int) -> None:
    """Check that each named array is a finite vector of this length, and has an allowed sign."""
    for name, values in sums.items():
        subject = f"the sums of {name}"
        expect(values.shape == (length,) and np.isfinite(values).all(), subject)
        if name in _NON_NEGATIVE_SUMS:
            expect((values >= 0).all(), subject)


def check_estimates(estimates: Estimates, formula: Formula) -> None:
    """Check the arrays by parameter, those by design column, and those of the penalised terms."""
    n_parameters = len(estimates.names)
    expect(estimates.values.shape == (n_parameters,), "the estimates' shapes")
    expect(estimates.cov.shape == (n_parameters, n_parameters), "the estimates' shapes")
    expect(estimates.ranges.shape == (n_parameters, 2), "the estimates' shapes")
    expect(are_distinct(estimates.names), "the estimates")
    expect(not np.isnan(estimates.values).any(), "the estimates")

    # Each column of this matrix is a direction in the design that the fit could not estimate.
    n_design_columns, n_directions = estimates.inestimable.shape
    expect(n_design_columns == formula.width, "the empty classes")
    expect(n_directions <= len(formula.names), "the empty classes")
    expect(np.isfinite(estimates.inestimable).all(), "the empty classes")
    for totals in (estimates.exposure, estimates.claims):
        # There is a total for each design column, except that a fit without rows has a scalar.
        expect(totals.shape in ((formula.width,), ()) and totals.dtype == float, "the totals")

    expect((np.diff(estimates.periods) > 0).all(), "the fitted periods")

    flagged_names = {*estimates.boundary, *estimates.unidentified}
    expect(flagged_names <= {*estimates.names, *formula.names}, "the parameters' names")
    expect(len(estimates.terms) == len(formula.penalised), "the terms' estimates")
    for term, term_estimates in zip(formula.penalised, estimates.terms, strict=True):
        _check_term_estimates(term, term_estimates)


def _check_term_estimates(term: PenalisedTerm, estimates: TermEstimates) -> None:
    """Check the estimates of a credibility term or a smooth, which has ``size`` coefficients."""
    by_coefficient = {
        "coefficients": estimates.coefficients,
        "exposure": estimates.exposure,
        "claims": estimates.claims,
        "influence": estimates.influence,
    }
    _check_sums(by_coefficient, term.size)
    _check_new_level_and_influence(term, estimates)
    # A credibility term keeps only the variances of its levels, and a smooth the whole matrix.
    cov_shape = (term.size,) if isinstance(term, CredibilityTerm) else (term.size, term.size)
    expect(estimates.cov.shape == cov_shape, "a term's covariance")
    expect(np.isfinite(estimates.cov).all(), "a term's covariance")
    # These are the effective degrees of freedom, and the number of unpenalised directions.
    expect(estimates.edf + estimates.n_free <= term.size, "a term's degrees of freedom")


def _check_new_level_and_influence(term: PenalisedTerm, estimates: TermEstimates) -> None:
    """Check the two estimates that only a credibility term has. They are zero for a smooth."""
    effect = estimates.new_level_effect
    if not isinstance(term, CredibilityTerm):
        expect(effect == 0, "the effect of a new level")
        expect(not estimates.influence.any(), "the levels' influence")
        return
    expect((estimates.influence >= 0).all(), "the levels' influence")
    # The effect is the log of a mean of the levels' multipliers, or 0 if it comes from format 2.
    lowest = estimates.coefficients.min() - _EFFECT_ROUNDING
    highest = estimates.coefficients.max() + _EFFECT_ROUNDING
    expect(effect == 0 or lowest <= effect <= highest, "the effect of a new level")


def check_history(history: History, schema: Schema) -> None:
    """Check that the history has one consistent entry for each policyholder."""
    n_policyholders = len(history.ids)
    _check_ids(history, schema)
    for name in BY_POLICYHOLDER:
        expect(getattr(history, name).shape == (n_policyholders,), "the history")
    # "latest" is the linear predictor of each policyholder's latest row.
    _check_sums(history.sums | {"latest": history.latest}, n_policyholders)
    _check_periods(history, schema)
    _check_fitted_span(history)

    # "commons" has the classes that share a common effect. Without it, all are in class 0.
    has_common_effect = "common" in schema.roles
    expect((history.commons is not None) == has_common_effect, "the common effect's levels")
    n_classes = 1 if history.commons is None else len(history.commons)
    expect(are_valid_positions(history.latest_common, n_classes), "a common level")
    if history.cells is not None:
        _check_cells(history.cells, n_policyholders)
    if history.inputs is not None:  # These are the latest values of the columns of terms in time.
        expect(list(history.inputs) == schema.columns_of_time_terms, "the latest rows")
        for values in history.inputs.values():
            expect(values.nlevels == 1 and len(values) == n_policyholders, "the latest rows")


def _check_ids(history: History, schema: Schema) -> None:
    """Check that ids and classes are unique and sortable. A hierarchy's ids are a MultiIndex."""
    ids = history.ids
    is_hierarchy = isinstance(schema.roles.sources["groups"], list)
    expect(isinstance(ids, pd.MultiIndex) == is_hierarchy, "the ids")
    expect(ids.nlevels == len(schema.roles.names("groups")), "the ids")
    expect(len(ids) > 0 and ids.is_unique, "the ids")
    expect(len(history.order) == len(ids), "the ids")  # This sorts them, which must not fail.
    label_sets = list(ids.levels) if is_hierarchy else [ids]
    if history.commons is not None:
        label_sets.append(history.commons)
    for labels in label_sets:
        expect(labels.nlevels == 1 and not labels.hasnans and labels.is_unique, "the ids")
        expect(not labels.inferred_type.startswith("mixed"), "the ids")


def _check_periods(history: History, schema: Schema) -> None:
    """Check each policyholder's periods of entry, of the last observation and of the latest row.

    For a policyholder without any observation, ``last`` is the period before ``first``.
    """
    is_in_order = (history.first - 1 <= history.last) & (history.last <= history.latest_period)
    expect(is_in_order.all(), "the periods")
    for period in (int(history.first.min()), int(history.latest_period.max())):
        expect(abs(period) < INTEGER_LIMIT, "the periods")
        label = None if schema.calendar is None else schema.calendar.label(period)
        if isinstance(label, pd.Period):
            expect(datetime.MINYEAR <= label.year <= datetime.MAXYEAR, "the dates")


def _check_fitted_span(history: History) -> None:
    """Check the periods that the fit had, which an updated history keeps for its first ids."""
    subject = "the fitted periods"
    expect((history.fitted_first is None) == (history.fitted_last is None), subject)
    first, last = history.fitted_span
    expect(0 < len(first) == len(last) <= len(history.ids), subject)
    expect((first - 1 <= last).all(), subject)


def _check_cells(cells: Cells, n_policyholders: int) -> None:
    """Check that the cells are distinct, and sorted by policyholder and then by key."""
    _check_sums(cells.sums, len(cells.owner))
    expect(cells.key.shape == cells.owner.shape, "the cells")
    expect(are_valid_positions(cells.owner, n_policyholders), "the cells")
    owner_steps = np.diff(cells.owner)
    key_steps = np.diff(cells.key)
    is_increasing = (owner_steps > 0) | ((owner_steps == 0) & (key_steps > 0))
    expect(is_increasing.all(), "the cells' order")
