"""Information criteria, Wald intervals and Wald tests, for the methods of `Results`.

They need only a fit's `Estimates`: the ``names`` and ``values`` of the coefficients and the other
parameters, their covariance ``cov``, and their ``ranges``, which has a row of two limits for each.
The estimates also list the names of the parameters that the user ``fixed``, that ended on the
``boundary`` of their range, or that the data left ``unidentified``. Those have no standard error.
A `Fit` has the estimates together with the formula.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from credfit.errors import DataError, check_proportion, format_items, warn
from credfit.estimation.solution import Estimates
from credfit.experience_rating.fit import Fit
from credfit.formula.coding import linear_constraint
from credfit.numerics.jet import Array
from credfit.numerics.rank import contrast_variances, dependent_columns, solve_scaled

_SINGULAR_COVARIANCE = (
    "The covariance says nothing of this hypothesis. There may be fewer clusters than "
    "restrictions, a class with a single cluster, or raw powers that cancel: use poly(x, 2)."
)
# A restriction depends on the earlier ones if they leave no more than this fraction of its squared
# length unexplained. Its right-hand side must then follow from theirs, to within the root of that.
_RANK_TOLERANCE = 1e-12
_CONSISTENCY_TOLERANCE = 1e-6


def information_criteria(models: list[Estimates]) -> tuple[float, float, float]:
    """Return the total log-likelihood of the models, the AIC and the BIC.

    The sample size in the BIC is the first model's.
    """
    llf = sum(estimates.llf for estimates in models)
    k_params = sum(estimates.k_params for estimates in models)
    aic = 2.0 * (k_params - llf)
    bic = float(k_params * np.log(max(models[0].nobs, 1)) - 2.0 * llf)
    return llf, aic, bic


def _standard_errors(estimates: Estimates) -> Array:
    """Return the standard errors, with NaN where the variance is not a positive number."""
    variances = np.diag(estimates.cov)
    return np.sqrt(np.where(variances > 0, variances, np.nan))


def delta_method_covariance(estimates: Estimates) -> Array:
    """Return the covariance from which the standard error of a mean or a relativity is computed.

    A parameter is taken as exact, with a variance of 0, if it is fixed or unidentified, or lies on
    a boundary at 0, 1 or infinity. Any other parameter without a standard error has NaN on the
    diagonal, so that whatever depends on it has none either. No other entry is NaN.
    """
    is_on_boundary = np.isin(estimates.names, estimates.boundary)
    is_exact = np.isin(estimates.names, [*estimates.fixed, *estimates.unidentified])
    is_exact |= is_on_boundary & np.isin(estimates.values, [0.0, 1.0, np.inf])
    cov = np.nan_to_num(estimates.cov)
    np.fill_diagonal(cov, np.where(is_exact, 0.0, _standard_errors(estimates) ** 2))
    return cov


def wald_table(estimates: Estimates) -> pd.DataFrame:
    """Return statsmodels' ``params``, ``bse``, ``tvalues`` and ``pvalues``, as columns.

    A parameter that cannot be negative has no test, since 0 is not inside its range.
    """
    is_unidentified = np.isin(estimates.names, estimates.unidentified)
    columns = {
        "params": np.where(is_unidentified, np.nan, estimates.values),
        "bse": _standard_errors(estimates),
    }
    table = pd.DataFrame(columns, list(estimates.names), dtype=float)
    can_be_negative = estimates.ranges[:, 0] < 0
    z = (table["params"] / table["bse"]).where(can_be_negative)
    return table.assign(tvalues=z, pvalues=2.0 * special.ndtr(-z.abs()))


def estimated_coefficients(fit: Fit) -> set[str]:
    """Return the names of the formula's coefficients that are neither fixed nor unidentified."""
    estimates = fit.estimates
    coefficients = set(fit.schema.formula.names) & set(estimates.names)
    return coefficients - {*estimates.fixed, *estimates.unidentified}


def _noise_variances(estimates: Estimates) -> Array:
    """Return the noise in a typical level for each variance of a credibility term, and otherwise 0.

    The data measure a term's variance plus that noise, and the sum is nearly a multiple of a
    chi-squared variable. So the interval is symmetric in the log of the sum. With a typical
    credibility z, the noise is the variance times (1 - z) / z. That z is the sum of the levels'
    squared credibilities, which is 2 (variance / standard error)^2, over their sum, the edf.
    """
    noise = np.zeros(len(estimates.values))
    errors = _standard_errors(estimates)
    # The variances of the penalised terms are the last parameters.
    for i, term in enumerate(estimates.terms, start=len(noise) - len(estimates.terms)):
        # A smooth has no influences, and nor has a term from format 2, which keeps its interval.
        if term.influence.any() and term.edf > 0 and errors[i] > 0:
            variance = estimates.values[i]
            z = min(2.0 * (variance / errors[i]) ** 2 / term.edf, 1.0)
            noise[i] = variance * (1.0 - z) / z
    return noise


def wald_intervals(estimates: Estimates, alpha: float) -> pd.DataFrame:
    """Return Wald confidence limits that stay inside each parameter's range, in two columns.

    For a parameter x with a lower bound, the interval is symmetric in log(x - low). For one with
    two bounds, it is symmetric in the logit of (x - low) / (high - low). The standard error is
    carried to that scale by the delta method. The variance of a credibility term has its own scale,
    which `_noise_variances` describes.
    """
    check_proportion("alpha", alpha)
    margins = special.ndtri([alpha / 2, 1 - alpha / 2]) * _standard_errors(estimates)[:, None]
    x = estimates.values[:, None]
    low = estimates.ranges[:, :1]
    high = estimates.ranges[:, 1:]
    with np.errstate(all="ignore"):  # Each form is computed for all, and used where it applies.
        origin = low - _noise_variances(estimates)[:, None]
        log_limits = np.maximum(origin + (x - origin) * np.exp(margins / (x - origin)), low)
        width = high - low
        fraction = (x - low) / width
        logits = special.logit(fraction) + margins / (width * fraction * (1 - fraction))
        logit_limits = low + width * special.expit(logits)
        bounded_limits = np.where(np.isinf(high), log_limits, logit_limits)
        limits = np.where(np.isinf(low), x + margins, bounded_limits)
    return pd.DataFrame(limits, index=list(estimates.names))


def _parse_hypothesis(estimates: Estimates, hypothesis: Any) -> tuple[Array, Array, Array]:
    """Write a hypothesis as R params[used] = q, and return R, the positions ``used``, and q.

    If every restriction involves a parameter with a standard error, the fixed parameters are
    constants, and move into q. Any other parameter without a standard error causes an error.
    """
    restrictions, null_values = linear_constraint(estimates.names, hypothesis)
    is_used = restrictions.any(axis=0)
    is_untestable = is_used & np.isnan(_standard_errors(estimates))
    if restrictions[:, ~is_untestable].any(axis=1).all():
        is_fixed = np.isin(estimates.names, estimates.fixed)
        is_constant = is_untestable & is_fixed & np.isfinite(estimates.values)
        null_values = null_values - restrictions[:, is_constant] @ estimates.values[is_constant]
        is_used &= ~is_constant
        is_untestable &= ~is_constant
    if is_untestable.any():
        names = [estimates.names[j] for j in np.flatnonzero(is_untestable)]
        raise DataError(
            f"{format_items(names)} has no standard error, so no Wald test is possible."
        )
    return restrictions[:, is_used], np.flatnonzero(is_used), null_values


def t_test(estimates: Estimates, hypothesis: Any) -> Any:
    """Return statsmodels' ContrastResults with a z test of each restriction by itself."""
    from statsmodels.stats.contrast import ContrastResults  # statsmodels is slow to load

    restrictions, used, null_values = _parse_hypothesis(estimates, hypothesis)
    effect = restrictions @ estimates.values[used]
    sd = np.sqrt(contrast_variances(restrictions, estimates.cov[np.ix_(used, used)]))
    if not (sd > 0).all():
        raise DataError(_SINGULAR_COVARIANCE)
    statistic = (effect - null_values) / sd
    return ContrastResults(effect=effect, statistic=statistic, sd=sd, distribution="norm")


def wald_test(estimates: Estimates, hypothesis: Any, scalar: bool) -> Any:
    """Return statsmodels' ContrastResults with the joint chi-squared test of R params = q.

    The statistic is d' (R V R')^-1 d, where d = R params - q and V is the covariance. A restriction
    that follows from earlier ones is dropped, and costs no degree of freedom. Unless ``scalar`` is
    true, the statistic is a one-by-one matrix.
    """
    from statsmodels.stats.contrast import ContrastResults  # statsmodels is slow to load

    restrictions, used, null_values = _parse_hypothesis(estimates, hypothesis)
    # In units of standard errors, the rank does not depend on the units of the covariates.
    scaled = restrictions * _standard_errors(estimates)[used]
    squared_lengths = np.sum(scaled**2, axis=1)
    tolerances = _RANK_TOLERANCE * squared_lengths
    is_kept = ~dependent_columns(scaled @ scaled.T, tolerances)
    cov = restrictions[is_kept] @ estimates.cov[np.ix_(used, used)] @ restrictions[is_kept].T
    if not is_kept.any() or dependent_columns(cov, tolerances[is_kept]).any():
        raise DataError(_SINGULAR_COVARIANCE)

    # Write every restriction as a combination of the kept ones, whose values then imply its value.
    combinations = np.linalg.lstsq(scaled[is_kept].T, scaled.T, rcond=None)[0].T
    implied_values = combinations @ null_values[is_kept]
    atol = _CONSISTENCY_TOLERANCE * np.sqrt(squared_lengths.max())
    if not np.allclose(implied_values, null_values, rtol=_CONSISTENCY_TOLERANCE, atol=atol):
        raise DataError("These restrictions contradict each other, so they cannot all hold.")

    departure = (restrictions @ estimates.values[used] - null_values)[is_kept]
    df = int(is_kept.sum())
    chi2 = float(departure @ solve_scaled(cov, departure))
    statistic = chi2 if scalar else np.array([[chi2]])
    return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,))


def wald_test_terms(fit: Fit, skip_single: bool, scalar: bool) -> Any:
    """Return statsmodels' WaldTestResults, testing that each term's estimated coefficients are 0.

    A term that cannot be tested gets NaN and a warning. A term with no estimated coefficient is
    left out, and so is one with a single coefficient if ``skip_single`` is true.
    """
    from statsmodels.stats.contrast import WaldTestResults  # statsmodels is slow to load

    formula = fit.schema.formula
    estimates = fit.estimates
    has_error = ~np.isnan(_standard_errors(estimates))
    estimated = estimated_coefficients(fit)
    least_tested = 2 if skip_single else 1
    tests = {}
    for term in formula.terms:
        names = formula.names[term.columns]
        is_tested = np.isin(estimates.names, names) & has_error
        n_tested = int(is_tested.sum())
        n_estimated = len(estimated.intersection(names))
        if n_tested < n_estimated:
            warn(f"{term.name} is not tested, because a coefficient has no standard error.")
            tests[term.name] = (np.nan, np.nan, n_estimated)
        elif n_tested >= least_tested:
            try:
                test = wald_test(estimates, np.eye(len(estimates.names))[is_tested], scalar)
                tests[term.name] = (test.statistic, test.pvalue.item(), test.df_denom)
            except DataError as error:
                warn(f"{term.name} is not tested. {error}")
                tests[term.name] = (np.nan, np.nan, n_tested)
    table = pd.DataFrame(tests.values(), list(tests), ["statistic", "pvalue", "df_constraint"])
    return WaldTestResults(None, "chi2", None, table=table)


def _check_same_observations(first: Fit, second: Fit, both_names: str) -> None:
    """Raise an error unless the two fits have the same responses, for the same policyholders.

    A fit has two checksums that ignore the order of its rows: one of its responses, and one of how
    they are grouped by policyholder. The second is compared only if both name the same column.
    """
    first_responses, first_grouping = first.estimates.digests
    second_responses, second_grouping = second.estimates.digests
    groups = first.schema.roles.sources.get("groups")
    has_same_groups = isinstance(groups, str) and groups == second.schema.roles.sources.get(
        "groups"
    )
    has_same_responses = first_responses == second_responses
    if has_same_responses and has_same_groups and first_grouping != second_grouping:
        raise DataError(
            f"{both_names} were fitted on different rows: {groups!r} gives the responses to other "
            "policyholders, so their likelihoods cannot be compared."
        )
    if first.estimates.nobs != second.estimates.nobs or not has_same_responses:
        raise DataError(
            f"{both_names} were fitted on different rows or responses "
            f"({first.estimates.nobs:,} rows of {first.schema.roles.response_name} and "
            f"{second.estimates.nobs:,} of {second.schema.roles.response_name}), so their "
            "likelihoods cannot be compared."
        )


def _check_same_kind_of_likelihood(first: Fit, second: Fit, both_names: str) -> None:
    """Refuse a probability beside a density, and REML beside another method or formula."""
    outcomes = [first.schema.roles.outcome, second.schema.roles.outcome]  # the kinds of response
    if outcomes[0].is_discrete != outcomes[1].is_discrete:
        raise DataError(
            f"Of {both_names}, one has probabilities of counts and the other a density, so their "
            "likelihoods cannot be compared. Use validate."
        )
    has_mass_at_zero = any(outcome.has_atom for outcome in outcomes)
    has_density_at_zero = any(outcome.is_signed for outcome in outcomes)
    if has_mass_at_zero and has_density_at_zero:
        raise DataError(
            f"Of {both_names}, one gives zero a probability and the other a density, so their "
            "likelihoods cannot be compared. Use validate."
        )
    methods = {first.estimates.method, second.estimates.method}
    if "reml" in methods and (
        len(methods) > 1 or estimated_coefficients(first) != estimated_coefficients(second)
    ):
        raise DataError(
            f"{both_names} cannot be compared: a REML likelihood is comparable only with another "
            "of the same formula. Fit both with method='ml'."
        )


def check_comparable(fits: dict[Any, Fit]) -> None:
    """Raise an error unless the likelihoods of these fits, given by name, can be compared."""
    (first_name, first), *others = fits.items()
    for name, fit in others:
        both_names = f"{first_name!r} and {name!r}"
        _check_same_observations(first, fit, both_names)
        _check_same_kind_of_likelihood(first, fit, both_names)
