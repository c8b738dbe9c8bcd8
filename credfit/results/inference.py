"""Information criteria, intervals and tests, from frozen estimates."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from credfit.errors import DataError, check_share, listing, warn
from credfit.estimation.solution import Estimates
from credfit.experience_rating.fit import Fit
from credfit.formula.coding import linear_constraint
from credfit.numerics.jet import Array
from credfit.numerics.rank import dependent_columns, solve_scaled, variances_along

_SINGULAR = (
    "The covariance says nothing of this hypothesis. There may be fewer clusters than "
    "restrictions, a class with a single cluster, or raw powers that cancel: use poly(x, 2)."
)


def criteria(fits: list[Estimates]) -> tuple[float, float, float]:
    """The joint log-likelihood, AIC and BIC, whose sample size is the first fit's."""
    llf, k = sum(e.llf for e in fits), sum(e.k_params for e in fits)
    return llf, 2.0 * (k - llf), float(k * np.log(max(fits[0].nobs, 1)) - 2.0 * llf)


def _errors(e: Estimates) -> Array:
    return np.sqrt(np.where(np.diag(e.cov) > 0, np.diag(e.cov), np.nan))


def known_cov(e: Estimates) -> Array:
    """A held value, or a variance that has vanished, is exact. Only an unknown error stays NaN."""
    is_exact = np.isin(e.names, [*e.fixed, *e.unidentified])
    is_exact |= np.isin(e.names, e.boundary) & np.isin(e.values, [0.0, 1.0, np.inf])
    cov = np.nan_to_num(e.cov)
    np.fill_diagonal(cov, np.where(is_exact, 0.0, _errors(e) ** 2))
    return cov


def wald_table(e: Estimates) -> pd.DataFrame:
    values = np.where(np.isin(e.names, e.unidentified), np.nan, e.values)
    table = pd.DataFrame({"params": values, "bse": _errors(e)}, list(e.names), dtype=float)
    z = (table["params"] / table["bse"]).where(e.ranges[:, 0] < 0)
    return table.assign(tvalues=z, pvalues=2.0 * special.ndtr(-z.abs()))


def estimated_coefficients(fit: Fit) -> set[str]:
    e = fit.estimates
    return set(fit.schema.formula.names) & set(e.names) - {*e.fixed, *e.unidentified}


def wald_intervals(e: Estimates, alpha: float) -> pd.DataFrame:
    """Wald limits on the log or logit scale where a range has ends, so that they stay inside."""
    check_share("alpha", alpha)
    half = special.ndtri([alpha / 2, 1 - alpha / 2]) * _errors(e)[:, None]
    x, low, high = e.values[:, None], e.ranges[:, :1], e.ranges[:, 1:]
    with np.errstate(all="ignore"):  # each form is computed for all, and used where it applies
        share, width = (x - low) / (high - low), high - low
        logit = special.logit(share) + half / (width * share * (1 - share))
        one_sided = low + (x - low) * np.exp(half / (x - low))
        two_sided = low + width * special.expit(logit)
        limits = np.where(np.isinf(low), x + half, np.where(np.isinf(high), one_sided, two_sided))
    return pd.DataFrame(limits, index=list(e.names))


def _contrast(e: Estimates, hypothesis: Any) -> tuple[Array, Array, Array]:
    """R, the parameters that it uses, and the value of their product under the hypothesis."""
    matrix, null = linear_constraint(e.names, hypothesis)
    used = matrix.any(axis=0)
    lacking = used & np.isnan(_errors(e))
    if matrix[:, ~lacking].any(axis=1).all():  # beside an estimate, a held value is a constant
        held = lacking & np.isin(e.names, e.fixed) & np.isfinite(e.values)
        null, used, lacking = null - matrix[:, held] @ e.values[held], used & ~held, lacking & ~held
    if untestable := [e.names[j] for j in np.flatnonzero(lacking)]:
        raise DataError(f"{listing(untestable)} has no standard error, so no Wald test.")
    return matrix[:, used], np.flatnonzero(used), null


def t_test(e: Estimates, hypothesis: Any) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    matrix, used, null = _contrast(e, hypothesis)
    effect, sd = (
        matrix @ e.values[used],
        np.sqrt(variances_along(matrix, e.cov[np.ix_(used, used)])),
    )
    if not (sd > 0).all():
        raise DataError(_SINGULAR)
    statistic = (effect - null) / sd
    return ContrastResults(effect=effect, statistic=statistic, sd=sd, distribution="norm")


def wald_test(e: Estimates, hypothesis: Any, scalar: bool) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    matrix, used, null = _contrast(e, hypothesis)
    scaled = matrix * _errors(e)[used]
    sizes = np.sum(scaled**2, axis=1)
    kept = ~dependent_columns(scaled @ scaled.T, 1e-12 * sizes)  # a repeated restriction
    cov = matrix[kept] @ e.cov[np.ix_(used, used)] @ matrix[kept].T
    if not kept.any() or dependent_columns(cov, 1e-12 * sizes[kept]).any():
        raise DataError(_SINGULAR)
    implied = np.linalg.lstsq(scaled[kept].T, scaled.T, None)[0].T @ null[kept]
    if not np.allclose(implied, null, 1e-6, 1e-6 * np.sqrt(sizes.max())):
        raise DataError("These restrictions contradict each other, so they cannot all hold.")
    gap, df = (matrix @ e.values[used] - null)[kept], int(kept.sum())
    chi2 = float(gap @ solve_scaled(cov, gap))
    statistic = chi2 if scalar else np.array([[chi2]])
    return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,))


def wald_test_terms(fit: Fit, skip_single: bool, scalar: bool) -> Any:
    from statsmodels.stats.contrast import WaldTestResults

    formula, e, tests = fit.schema.formula, fit.estimates, {}
    for term in formula.terms:
        rows = np.isin(e.names, formula.names[term.columns]) & ~np.isnan(_errors(e))
        own = (
            set(formula.names[term.columns])
            .intersection(e.names)
            .difference(e.fixed, e.unidentified)
        )
        if rows.sum() < len(own):
            warn(f"{term.name} is not tested, because a coefficient has no standard error.")
            tests[term.name] = (np.nan, np.nan, len(own))
        elif rows.sum() > skip_single:
            try:
                test = wald_test(e, np.eye(len(e.names))[rows], scalar)
                tests[term.name] = (test.statistic, test.pvalue.item(), test.df_denom)
            except DataError as error:
                warn(f"{term.name} is not tested. {error}")
                tests[term.name] = (np.nan, np.nan, int(rows.sum()))
    table = pd.DataFrame(tests.values(), list(tests), ["statistic", "pvalue", "df_constraint"])
    return WaldTestResults(None, "chi2", None, table=table)


def check_comparable(fits: dict[Any, Fit]) -> None:
    """Refuse fits whose likelihoods are not of the same observations."""
    (first_name, first), *others = fits.items()
    for name, fit in others:
        pair = first.estimates, fit.estimates
        roles = first.schema.roles, fit.schema.roles
        groups = [own.sources.get("groups") for own in roles]
        digests = 2 if isinstance(groups[0], str) and groups[0] == groups[1] else 1
        if (
            pair[0].digests[:1] == pair[1].digests[:1]
            and pair[0].digests[:digests] != pair[1].digests[:digests]
        ):
            raise DataError(
                f"{first_name!r} and {name!r} were fitted on different rows: {groups[0]!r} gives "
                "the responses to other policyholders, so their likelihoods cannot be compared."
            )
        if pair[0].nobs != pair[1].nobs or pair[0].digests[:1] != pair[1].digests[:1]:
            raise DataError(
                f"{first_name!r} and {name!r} were fitted on different rows or responses "
                f"({pair[0].nobs:,} rows of {roles[0].response_name} and {pair[1].nobs:,} of "
                f"{roles[1].response_name}), so their likelihoods cannot be compared."
            )
        if roles[0].outcome.is_discrete != roles[1].outcome.is_discrete:
            raise DataError(
                f"Of {first_name!r} and {name!r}, one has probabilities of counts and the other a "
                "density, so their likelihoods cannot be compared. Use validate."
            )
        if any(own.outcome.has_atom for own in roles) and any(r.outcome.is_signed for r in roles):
            raise DataError(
                f"Of {first_name!r} and {name!r}, one gives zero a probability and the other a "
                "density, so their likelihoods cannot be compared. Use validate."
            )
        if "reml" in (pair[0].method, pair[1].method) and (
            pair[0].method != pair[1].method
            or estimated_coefficients(first) != estimated_coefficients(fit)
        ):
            raise DataError(
                f"{first_name!r} and {name!r} cannot be compared: a REML likelihood is comparable "
                "only with another of the same formula. Fit both with method='ml'."
            )
