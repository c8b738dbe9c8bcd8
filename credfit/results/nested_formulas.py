"""This module decides whether one fit's formula contains another's, for the likelihood-ratio test.

The *full* model contains the *restricted* one if it can reproduce every linear predictor that the
restricted model can give, offsets and fixed coefficients included. With the rows of both fits in
memory, that is checked numerically. Without them, only the names of the coefficients can tell.

`Rows` are the rows of a fit, with their ``design`` matrix X. `EstimableCoefficients` describe the
coefficients b that a model can give X: b = ``origin + columns @ u``, where ``origin`` comes from
the fixed coefficients and u is free. The columns of ``inestimable`` are the directions in b that
the data cannot determine, such as that of a level without claims.
"""

import numpy as np

from credfit.errors import warn
from credfit.estimation.estimable import EstimableCoefficients, find_estimable, is_informative_row
from credfit.experience_rating.fit import Fit
from credfit.model_frame.rows import Rows
from credfit.model_frame.sample import Sample
from credfit.numerics.jet import Array
from credfit.numerics.rank import solve_scaled
from credfit.results.inference import estimated_coefficients
from credfit.results.nesting import not_nested_error

_OTHER_MEANS = "its formula, offset and fixed coefficients give means that this one cannot"
# These two tolerances are far above rounding error, and far below any real difference.
_SPAN_TOLERANCE = 1e-7  # on a residual, relative to the largest linear predictor
_RANK_TOLERANCE = 1e-6  # on a singular value


def estimable_coefficients(fit: Fit, sample: Sample) -> EstimableCoefficients:
    """Work out again, from the rows of the fit, which coefficients it was free to estimate."""
    rows_with_weight = sample.rows.map(Rows.weighted)
    outcome = fit.requirements.outcome
    return find_estimable(
        fit.schema.formula, sample.rows, rows_with_weight, outcome, fit.fixed_values
    )


def count_separated_coefficients(rows: Rows, estimable: EstimableCoefficients) -> int:
    """Count the coefficients that go to infinity, and so give a class without claims a mean of 0.

    The fit reports them as unidentified, and leaves them out of its number of parameters. But they
    raise the likelihood, so each one is a degree of freedom of the test.
    """
    separated_rows = rows.take(np.flatnonzero(~is_informative_row(rows, estimable.inestimable)))
    if not len(separated_rows):
        return 0
    components = separated_rows.design.dot(estimable.inestimable)
    return int(np.linalg.matrix_rank(components, _RANK_TOLERANCE))


def _random_linear_predictor(rows: Rows, estimable: EstimableCoefficients) -> Array:
    """Return a random combination of the free columns of the design, each at about unit length."""
    columns = estimable.columns
    squared_lengths = np.diag(columns.T @ (columns.T @ rows.design.gram(1.0)).T)
    weights = np.random.default_rng(0).uniform(1.0, 2.0, estimable.size) / np.sqrt(squared_lengths)
    return rows.design.dot(columns @ weights)


def check_nested_on_rows(
    full_rows: Rows,
    restricted_rows: Rows,
    full: EstimableCoefficients,
    restricted: EstimableCoefficients,
) -> None:
    """Raise an error unless the full model can give every linear predictor of the restricted one.

    The two sets of rows must be in the same order. Two vectors are regressed on the full model's
    free columns, and must leave no residual. One is the difference between the models' fixed parts,
    which are the offset and the fixed coefficients. The other is a random combination of the
    restricted model's free columns, which is in the span, almost surely, only if all of them are.
    Rows whose mean the full model cannot estimate are left out.
    """
    design = full_rows.design
    weight = is_informative_row(full_rows, full.inestimable).astype(float)  # 0 or 1
    gram = full.columns.T @ (full.columns.T @ design.gram(weight)).T

    def is_in_span(target: Array, origin: Array) -> bool:
        residual = weight * (target - origin)
        for _ in range(2):  # The second pass removes the rounding error of the first.
            coefficients = solve_scaled(gram, full.columns.T @ design.transposed_dot(residual))
            residual = residual - weight * design.dot(full.columns @ coefficients)
        scale = max(np.abs(target).max(), np.abs(origin).max())
        return not np.abs(residual).max() > _SPAN_TOLERANCE * scale

    full_fixed_part = full_rows.predictor(full.origin)
    restricted_fixed_part = restricted_rows.predictor(restricted.origin)
    restricted_free_part = _random_linear_predictor(restricted_rows, restricted)
    if not (
        is_in_span(restricted_fixed_part, full_fixed_part)
        and is_in_span(restricted_free_part, np.zeros(len(full_rows)))
    ):
        raise not_nested_error(_OTHER_MEANS)


def _has_nested_coefficients(full_fit: Fit, restricted_fit: Fit) -> bool:
    """Say whether each coefficient is estimated in the full model, or is the same constant in both.

    A coefficient that a formula lacks is 0 there.
    """
    free = estimated_coefficients(full_fit)
    if full_fit.estimates.has_constant:  # Its columns span an intercept, even if none is named.
        free |= {"Intercept", "const"}
    if not estimated_coefficients(restricted_fit) <= free:
        return False
    all_names = {*full_fit.schema.formula.names, *restricted_fit.schema.formula.names}
    return all(
        full_fit.fixed_values.get(name, 0.0) == restricted_fit.fixed_values.get(name, 0.0)
        for name in all_names - free
    )


def _has_same_constants(full_fit: Fit, restricted_fit: Fit) -> bool:
    """Say whether factors of the same name have the same constants, like cap in minimum(x, cap)."""
    constants = {
        factor.name: repr(factor.expression.constants) for factor in full_fit.schema.formula.factors
    }
    return all(
        repr(factor.expression.constants) == constants[factor.name]
        for factor in restricted_fit.schema.formula.factors
        if factor.name in constants
    )


def _offset_and_weight_columns(fit: Fit) -> list[object]:
    """Return the names of the columns for the offset and for the exposure, counts or weights."""
    keywords = ("offset", fit.requirements.outcome.volume_role)
    return [fit.schema.roles.sources.get(keyword, "") for keyword in keywords]


def check_nested_by_names(full_fit: Fit, restricted_fit: Fit) -> None:
    """Raise an error unless the names of the coefficients and columns show that the means nest."""
    if not (
        _has_nested_coefficients(full_fit, restricted_fit)
        and _has_same_constants(full_fit, restricted_fit)
        and _offset_and_weight_columns(full_fit) == _offset_and_weight_columns(restricted_fit)
    ):
        raise not_nested_error(f"{_OTHER_MEANS}, as far as names can tell without the rows at hand")
    is_from_arrays = full_fit.schema.text is None
    if is_from_arrays or "offset" in full_fit.schema.roles:
        warn("Without the rows at hand, arrays and offsets of the same name are taken to be equal.")
