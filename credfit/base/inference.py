"""Estimates, intervals and tests, under statsmodels' names."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from credfit.base.estimates import Estimates
from credfit.base.model import Model
from credfit.errors import DataError, check_share, listing, suggest_keywords
from credfit.formula.coding import linear_constraint
from credfit.numerics.jet import Array
from credfit.numerics.rank import dependent_columns, solve_scaled


def wald_interval(value: Array, error: Array, ranges: Array, alpha: float) -> Array:
    """Wald limits on the log or logit scale where a range has ends, so that they stay inside."""
    check_share("alpha", alpha)
    half = special.ndtri([alpha / 2, 1 - alpha / 2]) * error[:, None]
    x, low, high = value[:, None], ranges[:, :1], ranges[:, 1:]
    with np.errstate(all="ignore"):  # each form is computed for all, and used where it applies
        share, width = (x - low) / (high - low), high - low
        logit = special.logit(share) + half / (width * share * (1 - share))
        one_sided = low + (x - low) * np.exp(half / (x - low))
        two_sided = low + width * special.expit(logit)
        return np.where(np.isinf(low), x + half, np.where(np.isinf(high), one_sided, two_sided))


def check_comparable(fits: dict[Any, "Inference"]) -> None:
    """Refuse fits whose likelihoods are not of the same observations."""
    (first_name, first), *others = fits.items()
    for name, fit in others:
        pair = first._estimates, fit._estimates
        groups = [f.model._schema.roles.sources.get("groups") for f in (first, fit)]
        digests = 2 if isinstance(groups[0], str) and groups[0] == groups[1] else 1
        is_discrete = [f.model._outcome in ("counts", "shares") for f in (first, fit)]
        if pair[0].nobs != pair[1].nobs or pair[0].digests[:digests] != pair[1].digests[:digests]:
            raise DataError(
                f"{first_name!r} and {name!r} were fitted on different rows or responses "
                f"({pair[0].nobs:,} rows of {first.model.endog_names} and {pair[1].nobs:,} of "
                f"{fit.model.endog_names}), so their likelihoods cannot be compared."
            )
        if is_discrete[0] != is_discrete[1]:
            raise DataError(
                f"Of {first_name!r} and {name!r}, one has probabilities of counts and the other a "
                "density, so their likelihoods cannot be compared. Use validate."
            )
        if "reml" in (pair[0].method, pair[1].method) and (
            pair[0].method != pair[1].method or first._estimated_terms != fit._estimated_terms
        ):
            raise DataError(
                f"{first_name!r} and {name!r} cannot be compared: a REML likelihood is comparable "
                "only with another of the same formula. Fit both with method='ml'."
            )


class Inference:
    """The statistical half of a results class."""

    model: Model
    _estimates: Estimates

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=list(self._estimates.names), dtype=float, copy=True)

    @property
    def params(self) -> pd.Series:
        """The coefficients, then the structural parameters. NaN where unidentified."""
        e = self._estimates
        return self._series(np.where(np.isin(e.names, e.unidentified), np.nan, e.values))

    @property
    def fe_params(self) -> pd.Series:
        """The coefficients of the formula."""
        return self.params.iloc[: len(self.model.exog_names)]

    @property
    def structural_params(self) -> pd.Series:
        """The parameters beside the coefficients, on their natural scale."""
        return self.params.iloc[len(self.model.exog_names) :]

    @property
    def bse(self) -> pd.Series:
        """Standard errors. NaN for a fixed, boundary or unidentified parameter."""
        return self._series(np.sqrt(np.maximum(np.diag(self._estimates.cov), 0.0)))

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over standard errors, for the parameters that can have either sign."""
        return (self.params / self.bse).where(self._estimates.ranges[:, 0] < 0)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values. For a variance, use `compare_lr_test`."""
        return 2.0 * special.ndtr(-self.tvalues.abs())

    @property
    def llf(self) -> float:
        """The log-likelihood, with all its constants."""
        return self._estimates.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion. It counts every estimated parameter."""
        return 2.0 * (self._estimates.k_params - self.llf)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `nobs` as the sample size."""
        return float(self._estimates.k_params * np.log(max(self.nobs, 1)) - 2.0 * self.llf)

    @property
    def nobs(self) -> int:
        """The number of rows in the likelihood."""
        return self._estimates.nobs

    @property
    def n_groups(self) -> int:
        """The number of policyholders in the likelihood. Without groups, each row is one."""
        return self._estimates.n_groups

    @property
    def _estimated_terms(self) -> set[str]:
        return set(self.model.exog_names) - {*self._estimates.fixed, *self.unidentified}

    @property
    def df_model(self) -> int:
        """The number of estimated coefficients beside the intercept."""
        return len(self._estimated_terms - {"Intercept", "const"})

    @property
    def df_resid(self) -> int:
        """The number of rows less that of the estimated coefficients."""
        return self.nobs - len(self._estimated_terms)

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached an optimum."""
        return self._estimates.converged

    @property
    def boundary(self) -> list[str]:
        """The names of the estimates on the edge of their range."""
        return list(self._estimates.boundary)

    @property
    def unidentified(self) -> list[str]:
        """The names of the parameters that the data cannot determine."""
        return list(self._estimates.unidentified)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> cf.MVNB.from_formula("claims ~ sex", data, groups="policy").fit().cov_params().shape
        (3, 3)
        """
        names = list(self._estimates.names)
        return pd.DataFrame(self._estimates.cov.copy(), names, names)

    @suggest_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals, which stay inside each parameter's range.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper ones in column 1.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.MVNB.from_formula("claims ~ sex", data, groups="policy").fit()
        >>> bool(results.conf_int().loc["r", 0] > 0)
        True
        """
        e = self._estimates
        limits = wald_interval(e.values, self.bse.to_numpy(), e.ranges, alpha)
        return pd.DataFrame(limits, index=list(e.names))

    def _contrast(self, hypothesis: Any) -> tuple[Array, Array, Array]:
        """R params, its covariance, and its value under the hypothesis."""
        e = self._estimates
        matrix, null = linear_constraint(e.names, hypothesis)
        used = matrix.any(axis=0)
        if untestable := [n for n, bad in zip(e.names, used & self.bse.isna(), strict=True) if bad]:
            raise DataError(f"{listing(untestable)} has no standard error, so no Wald test.")
        matrix = matrix[:, used]
        return matrix @ e.values[used], matrix @ e.cov[np.ix_(used, used)] @ matrix.T, null

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses one at a time, against the normal distribution.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in statsmodels: text such as ``"x1 = x2"``, a matrix R, or a pair (R, q).

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.MVNB.from_formula("claims ~ capacity", data, groups="policy").fit()
        >>> results.t_test("capacity = 0.2").effect.shape
        (1,)
        """
        from statsmodels.stats.contrast import ContrastResults

        effect, cov, null = self._contrast(r_matrix)
        sd = np.sqrt(np.diag(cov))
        statistic = (effect - null) / sd
        return ContrastResults(effect=effect, statistic=statistic, sd=sd, distribution="norm")

    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> Any:
        """Test linear hypotheses jointly, against the chi-squared distribution.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in `t_test`.
        scalar : bool
            As in statsmodels: False gives the statistic as a one-by-one matrix.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.MVNB.from_formula("claims ~ capacity + ncd", data, groups="policy").fit()
        >>> results.wald_test("capacity = 0, ncd = 0").df_denom
        2
        """
        from statsmodels.stats.contrast import ContrastResults

        effect, cov, null = self._contrast(r_matrix)
        kept = ~dependent_columns(cov, 1e-10 * np.diag(cov))
        gap, df = (effect - null)[kept], int(kept.sum())
        chi2 = float(gap @ solve_scaled(cov[np.ix_(kept, kept)], gap))
        statistic = chi2 if scalar else np.array([[chi2]])
        return ContrastResults(
            statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,)
        )

    def wald_test_terms(self, *, skip_single: bool = False, scalar: bool = True) -> Any:
        """A Wald test of each term of the formula.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms with one coefficient, whose test is in the summary.
        scalar : bool
            As in `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.MVNB.from_formula("claims ~ cover", data, groups="policy").fit()
        >>> results.wald_test_terms().table["df_constraint"].to_dict()
        {'Intercept': 1, 'cover': 2}
        """
        from statsmodels.stats.contrast import WaldTestResults

        formula, names, tests = self.model._schema.formula, self._estimates.names, {}
        testable = set(self.bse.dropna().index) & set(self.model.exog_names)
        for term in formula.terms:
            rows = np.isin(names, list(testable & set(formula.names[term.columns])))
            if rows.sum() > skip_single:
                test = self.wald_test(np.eye(len(names))[rows], scalar=scalar)
                tests[term.name] = (test.statistic, test.pvalue.item(), test.df_denom)
        table = pd.DataFrame(tests.values(), list(tests), ["statistic", "pvalue", "df_constraint"])
        return WaldTestResults(None, "chi2", None, table=table)

    @property
    def _effects_in_force(self) -> int:
        """How many parameters that could remove part of the model do not do so by construction."""
        e = self._estimates
        values = dict(zip(e.names, e.values, strict=True))
        return sum(
            p.null is not None
            and p.name not in e.unidentified
            and not (p.name in e.fixed and values[p.name] == p.null)
            for p in self.model._parameters
        )

    def compare_lr_test(self, restricted: "Inference") -> tuple[float, float, int]:
        """The likelihood-ratio test against a smaller model that this one contains.

        Where the smaller model lies on the boundary, as a GLM does in MVNB, the reference is the
        mixture of chi-squared distributions of Self and Liang (1987).

        Parameters
        ----------
        restricted : Results
            The smaller model, fitted on the same rows.

        Returns
        -------
        statistic, pvalue : float
        df : int

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
        >>> plain = cf.PoissonGLM.from_formula("claims ~ sex", data).fit()
        >>> mixed = cf.MVNB.from_formula("claims ~ sex", data, groups="policy").fit()
        >>> statistic, pvalue, df = mixed.compare_lr_test(plain)
        >>> df, pvalue < 0.001
        (1, True)
        """
        if not isinstance(restricted, Inference):
            raise DataError("restricted must be the results of a fit.")
        check_comparable({"this model": self, "restricted": restricted})
        if self._estimates.method not in ("ml", "reml"):
            raise DataError("A likelihood-ratio test needs method='ml' or method='reml'.")
        df = self._estimates.k_params - restricted._estimates.k_params
        statistic = 2.0 * (self.llf - restricted.llf)
        if df <= 0 or statistic < -1e-5:
            raise DataError(
                "restricted must be a smaller model inside this one, but it has as many parameters "
                "or a higher likelihood. Call the test on the larger model, or compare by AIC."
            )
        if statistic < 1e-8:
            return 0.0, 1.0, df
        edges = int(np.clip(self._effects_in_force - restricted._effects_in_force, 0, df))
        inside = np.arange(edges + 1)
        tails = special.gammaincc((df - edges + inside) / 2.0, statistic / 2.0)
        return statistic, float(special.binom(edges, inside) @ tails / 2**edges), df
