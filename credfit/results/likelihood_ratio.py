"""The likelihood-ratio test of a *full* model against a *restricted* one, for ``compare_lr_test``.

Most of the work is to make sure that the test is valid: both fits must be maxima of the likelihood
of the same observations, and the restricted model must be a special case of the full one. The
module `nesting` checks that for the distributions and random effects, and `nested_formulas` for the
means. They use the rows of the fits if those are still in memory, and otherwise only names.

A `ModelPricer` has a model's ``fit``, with its estimates, and its ``rating``, which describes its
structure. `FittedRows` has the rows that it was fitted on, if they were kept. A *grouping* says
which rows share a random effect. It is a pair of a keyword, "groups" or "common", and the level in
a hierarchy of groups, which is -1 for the innermost.
"""

from collections.abc import Hashable
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from credfit.errors import DataError, IdentificationWarning, format_items, warn, warn_all
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.pricer import ModelPricer
from credfit.model_frame.rows import Rows
from credfit.model_frame.sample import fitted_rows_in_table_order
from credfit.numerics.features import RowGrouping
from credfit.results.fitted_rows import FittedRows
from credfit.results.inference import check_comparable, estimated_coefficients
from credfit.results.nested_formulas import (
    check_nested_by_names,
    check_nested_on_rows,
    count_separated_coefficients,
    estimable_coefficients,
)
from credfit.results.nesting import compare_structures, not_nested_error

# These are the relative differences within which two fits' responses, or weights, are the same.
_RESPONSE_TOLERANCE = 1e-6
_WEIGHT_TOLERANCE = 1e-9
# The optimiser's tolerance may leave the statistic a little below 0, but not below this.
_LOWEST_STATISTIC = -1e-5
_NEGLIGIBLE_STATISTIC = 1e-8  # A smaller one is reported as 0, with a p-value of 1.

# A fit keeps its warnings as text. These are the opening words of the one about overdispersion,
# and of the one that the fitted means do not add up to the claims.
_OVERDISPERSION_NOTE = "Pearson's estimate"
_IMBALANCE_NOTE = "The a priori means come"


def _check_is_maximum(title: str, fit: Fit) -> None:
    """Raise an error, which calls the fit by ``title``, unless it maximises its likelihood."""
    estimates = fit.estimates
    penalised_terms = [term.name for term in fit.schema.formula.penalised]
    if penalised_terms:
        raise DataError(
            f"There is no likelihood-ratio test beside {format_items(penalised_terms)}: a "
            "penalised fit "
            "does not maximise its likelihood, so the ratio is not chi-squared. Compare by AIC "
            "with compare, or on held-out rows with validate."
        )
    # The method matters only for the parameters other than the coefficients, if any is estimated.
    uses_method = any(parameter.name not in estimates.fixed for parameter in fit.parameters)
    if uses_method and estimates.method not in ("ml", "reml"):
        raise DataError(
            f"{title} was fitted by method={estimates.method!r}, which does not maximise the "
            "likelihood. A likelihood-ratio test needs method='ml' in both."
        )
    if not estimates.converged:
        raise DataError(f"{title} did not converge, so its likelihood is no maximum to test.")


def _align_rows(full: FittedRows, restricted: FittedRows) -> tuple[Rows, Rows] | None:
    """Return the rows of both fits in the same order, or None if they are absent or do not match.

    The rows are matched by their index labels, or else by their positions. A matching is accepted
    if the responses agree.
    """
    if not (full.is_at_hand and restricted.is_at_hand):
        return None
    full_rows, full_index = fitted_rows_in_table_order(full.sample)
    restricted_rows, restricted_index = fitted_rows_in_table_order(restricted.sample)
    full_labels = full_index[full_rows.position]
    restricted_labels = restricted_index[restricted_rows.position]

    orders = []
    are_unique = full_labels.is_unique and restricted_labels.is_unique
    if are_unique and full_labels.nlevels == restricted_labels.nlevels:
        orders.append(restricted_labels.get_indexer(full_labels))
    orders.append(np.arange(len(full_rows)))
    for order in orders:
        if (order >= 0).all() and np.allclose(
            full_rows.y, restricted_rows.y[order], rtol=_RESPONSE_TOLERANCE, atol=0.0
        ):
            return full_rows, restricted_rows.take(order)
    return None


def _grouping_key_from_rows(rows: Rows, grouping: RowGrouping) -> Hashable:
    """Return a key that is equal for two groupings if they divide the rows in the same way."""
    keyword, level = grouping
    labels = rows.groups if keyword == "groups" else rows.common
    if labels is None:  # All rows share one effect.
        codes = np.zeros(len(rows), dtype=np.intp)
    elif level < 0:
        codes = labels.codes
    else:  # The labels are paths, such as (region, policy), which are cut off after this level.
        paths = labels.values
        outer_codes, _ = paths.droplevel(list(range(level + 1, paths.nlevels))).factorize()
        codes = outer_codes[labels.codes]
    # Numbering the groups in the order of their first rows makes the key independent of the labels.
    return pd.factorize(codes)[0].tobytes()


def _grouping_key_from_name(fit: Fit, grouping: RowGrouping) -> Hashable:
    """Return the name of the grouping's column, or for an array the checksums of the fit's rows."""
    keyword, level = grouping
    if keyword not in fit.schema.roles:
        return ()
    name = fit.schema.roles.names(keyword)[level]
    return (grouping, fit.estimates.digests) if name is None else name


def _check_same_weights(full: Fit, full_rows: Rows, restricted_rows: Rows) -> None:
    """Refuse different weights. An exposure of counts is an offset, and is checked as one."""
    if full.requirements.outcome.is_exposure_an_offset:
        return
    if not np.allclose(full_rows.volume, restricted_rows.volume, rtol=_WEIGHT_TOLERANCE, atol=0.0):
        raise not_nested_error("the two weigh the rows differently")


def _check_same_periods(full: Fit, restricted: Fit, rows: tuple[Rows, Rows] | None) -> None:
    """If both models depend on the order of the periods, refuse different time columns."""
    if not (full.requirements.is_ordered and restricted.requirements.is_ordered):
        return
    if rows is None:
        periods_differ = full.schema.roles.title("time") != restricted.schema.roles.title("time")
    else:
        full_rows, restricted_rows = rows
        assert full_rows.period is not None and restricted_rows.period is not None
        # A constant shift of all periods makes no difference.
        periods_differ = bool(np.ptp(full_rows.period - restricted_rows.period))
    if periods_differ:
        raise not_nested_error("the two have different periods")


def _misspecification_warnings(full: Fit, restricted: Fit) -> list[str]:
    """Return a warning if the full fit has a robust covariance, or shows signs of overdispersion.

    Means that do not add up to the claims count as such a sign only in a test of coefficients.
    """
    if full.estimates.cov_type != "nonrobust":
        return ["A likelihood-ratio test trusts the model, whatever cov_type is. Use wald_test."]
    signs = [_OVERDISPERSION_NOTE]
    if estimated_coefficients(full) != estimated_coefficients(restricted):
        signs.append(_IMBALANCE_NOTE)
    if any(note.startswith(tuple(signs)) for note in full.estimates.notes):
        return [
            "The claims vary more than the model allows, so this p-value is too small. Use "
            "wald_test on a fit with cov_type='cluster'."
        ]
    return []


def _chi_bar_squared_pvalue(statistic: float, df: int, n_on_boundary: int) -> float:
    """Return the upper tail of the mixture of chi-squared distributions of Self and Liang (1987).

    With b of the restrictions on a boundary, the mixture has df - b + j degrees of freedom with
    the binomial probability C(b, j) / 2^b, for j from 0 to b.
    """
    b = min(n_on_boundary, df)
    j = np.arange(b + 1)
    tails = special.gammaincc((df - b + j) / 2.0, statistic / 2.0)
    return float(special.binom(b, j) @ tails / 2**b)


def likelihood_ratio_test(
    full_pricer: ModelPricer,
    restricted_pricer: ModelPricer,
    full_fitted_rows: FittedRows,
    restricted_fitted_rows: FittedRows,
) -> tuple[float, float, int]:
    """Return the statistic, the p-value and the degrees of freedom, and issue any warnings.

    The statistic is twice the difference of the log-likelihoods. A DataError is raised if the test
    is not valid for these two fits.
    """
    full = full_pricer.fit
    restricted = restricted_pricer.fit
    check_comparable({"this model": full, "restricted": restricted})
    _check_is_maximum("This model", full)
    _check_is_maximum("restricted", restricted)
    df = int(full.estimates.k_params - restricted.estimates.k_params)

    rows = _align_rows(full_fitted_rows, restricted_fitted_rows)
    if rows is None:
        null = compare_structures(
            full_pricer.rating,
            restricted_pricer.rating,
            partial(_grouping_key_from_name, full),
            partial(_grouping_key_from_name, restricted),
        )
        check_nested_by_names(full, restricted)
    else:
        full_rows, restricted_rows = rows
        null = compare_structures(
            full_pricer.rating,
            restricted_pricer.rating,
            partial(_grouping_key_from_rows, full_rows),
            partial(_grouping_key_from_rows, restricted_rows),
        )
        _check_same_weights(full, full_rows, restricted_rows)
        assert full_fitted_rows.sample is not None and restricted_fitted_rows.sample is not None
        full_estimable = estimable_coefficients(full, full_fitted_rows.sample)
        restricted_estimable = estimable_coefficients(restricted, restricted_fitted_rows.sample)
        check_nested_on_rows(full_rows, restricted_rows, full_estimable, restricted_estimable)
        df += count_separated_coefficients(full_rows, full_estimable)
        df -= count_separated_coefficients(restricted_rows, restricted_estimable)
    _check_same_periods(full, restricted, rows)

    if df <= 0:
        raise DataError("restricted estimates as many parameters, so there is nothing to test.")
    statistic = 2.0 * (full.estimates.llf - restricted.estimates.llf)
    if statistic < _LOWEST_STATISTIC:
        raise DataError(
            "This model contains restricted but has the lower likelihood, so it stopped at a local "
            "optimum. Fit it again with start_params from restricted."
        )
    for caveat in dict.fromkeys(null.caveats):
        warn(caveat, IdentificationWarning)
    warn_all(_misspecification_warnings(full, restricted))
    if statistic < _NEGLIGIBLE_STATISTIC:
        return 0.0, 1.0, df
    return statistic, _chi_bar_squared_pvalue(statistic, df, null.n_on_boundary), df
