"""`Results` is the public class of a fitted model, with the attribute names of statsmodels.

It computes little itself. Its `ModelPricer` has the ``fit``, which holds the estimates and the
policyholders' history, and the ``rating``, which is the model's premium formula. Its `FittedRows`
has the rows of the fit, for the residuals. The pricing methods are inherited from `BaseResults`.

The *structural parameters* are those other than the coefficients, such as a dispersion or the
variance of the policyholder's random effect, which is called its *effect* here. The *a priori* mean
of a row ignores the policyholder's experience. The *penalised terms* are the formula's credibility
terms, such as (1 | postcode), and its smooths, such as s(age).
"""

from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from credfit.errors import DataError, check_choice, check_proportion, suggest_keywords, warn_all
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.pricer import ModelPricer
from credfit.model_frame.roles import ROLES, ColumnKeywords, column_keywords, without_none
from credfit.results import inference
from credfit.results.base import BaseResults, PricingKeywords
from credfit.results.fitted_rows import FittedRows
from credfit.results.likelihood_ratio import likelihood_ratio_test
from credfit.results.prediction import Prediction, predict_with_errors
from credfit.results.terms import find_term, penalised_degrees_of_freedom, term_effects, terms_table
from credfit.saving.records import SavedModel
from credfit.saving.save import saved_form

# These are the names that pseudo_rsquared accepts for its two kinds, as in statsmodels.
_COX_SNELL = ("cs", "cox-snell", "lr")
_MCFADDEN = ("mcf", "mcfadden")


class Results(BaseResults):
    """What ``fit`` returns: estimates as in statsmodels, and premiums.

    Attributes
    ----------
    model
        The model that was fitted.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> results = cf.MVNB.from_formula("claims ~ sex", data, groups="policy").fit()
    >>> list(results.params.index), results.converged
    (['Intercept', 'sex[T.male]', 'r'], True)
    """

    def __init__(self, model: Any, rowless: Any, pricer: ModelPricer, rows: FittedRows) -> None:
        self.model = model
        self._model_without_rows = rowless  # A pickle holds this copy in place of the model.
        self._model_pricer = pricer
        self._rows = rows

    @property
    def _pricer(self) -> ModelPricer:
        return self._model_pricer

    @property
    def _fit(self) -> Fit:
        return self._pricer.fit

    def _saved_form(self) -> SavedModel:
        return saved_form(self._fit)

    def _fitted_means(self) -> pd.Series:
        """Return the a priori means of the rows of the fit, at the calibrated level."""
        return self.fittedvalues * self._pricer.rating.loaded_level

    def _with_pricer(self, pricer: ModelPricer) -> Self:
        """Return the same results with the history and the calibration of this pricer."""
        return type(self)(self.model, self._model_without_rows, pricer, self._rows)

    def __reduce__(self) -> Any:
        """Pickle the results without the table that the model was fitted on."""
        model = self._model_without_rows
        return type(self), (model, model, self._pricer, self._rows)

    def __repr__(self) -> str:
        return f"<{self._fit.name} results: {self.model.formula or 'arrays'}, llf {self.llf:,.2f}>"

    def _wald_column(self, name: str) -> pd.Series:
        return inference.wald_table(self._fit.estimates)[name].rename(None)

    @property
    def params(self) -> pd.Series:
        """The coefficients and then the structural parameters. An unidentified one is NaN."""
        return self._wald_column("params")

    @property
    def fe_params(self) -> pd.Series:
        """The coefficients of the formula."""
        return self.params.iloc[: len(self.model.exog_names)]

    @property
    def structural_params(self) -> pd.Series:
        """The parameters other than the coefficients, such as a dispersion or a variance."""
        return self.params.iloc[len(self.model.exog_names) :]

    @property
    def bse(self) -> pd.Series:
        """The standard errors, which are NaN for a fixed, boundary or unidentified parameter."""
        return self._wald_column("bse")

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors, for the parameters that can be negative."""
        return self._wald_column("tvalues")

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided Wald p-values. To test a variance, use `compare_lr_test`."""
        return self._wald_column("pvalues")

    @property
    def n_groups(self) -> int:
        """The number of policyholders in the likelihood. Without groups, each row is one."""
        return self._fit.estimates.n_groups

    @property
    def df_model(self) -> float:
        """The number of estimated coefficients other than the intercept.

        The penalised `terms` count with their effective degrees of freedom.
        """
        n_estimated = len(inference.estimated_coefficients(self._fit))
        n_slopes = n_estimated - int(self._fit.estimates.has_constant)
        return n_slopes + penalised_degrees_of_freedom(self._fit)

    @property
    def df_resid(self) -> float:
        """The number of rows less the intercept and `df_model`."""
        n_estimated = len(inference.estimated_coefficients(self._fit))
        return self.nobs - n_estimated - penalised_degrees_of_freedom(self._fit)

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached an optimum."""
        return self._fit.estimates.converged

    @property
    def boundary(self) -> list[str]:
        """The names of the estimates on the edge of their range."""
        return list(self._fit.estimates.boundary)

    @property
    def unidentified(self) -> list[str]:
        """The names of the parameters that the data cannot determine."""
        return list(self._fit.estimates.unidentified)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of `params`.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> cf.MVNB.from_formula("claims ~ sex", data, groups="policy").fit().cov_params().shape
        (3, 3)
        """
        names = list(self._fit.estimates.names)
        return pd.DataFrame(self._fit.estimates.cov.copy(), names, names)

    @suggest_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald confidence intervals, which stay inside each parameter's range.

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
        return inference.wald_intervals(self._fit.estimates, alpha)

    @suggest_keywords
    def t_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses one at a time, against the normal distribution.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in statsmodels: text such as ``"x1 = x2"``, a matrix R, or a pair (R, q).

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Raises
        ------
        DataError
            If the hypothesis cannot be read, or is about a parameter without a standard error.

        See Also
        --------
        wald_test : Tests the hypotheses jointly.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.MVNB.from_formula("claims ~ capacity", data, groups="policy").fit()
        >>> results.t_test("capacity = 0.2").effect.shape
        (1,)
        """
        return inference.t_test(self._fit.estimates, r_matrix)

    @suggest_keywords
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

        Raises
        ------
        DataError
            If the hypothesis cannot be read, or is about a parameter without a standard error.

        See Also
        --------
        compare_lr_test : For a variance, or any null on a boundary.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.MVNB.from_formula("claims ~ capacity + ncd", data, groups="policy").fit()
        >>> results.wald_test("capacity = 0, ncd = 0").df_denom
        2
        """
        return inference.wald_test(self._fit.estimates, r_matrix, scalar)

    @suggest_keywords
    def wald_test_terms(self, *, skip_single: bool = False, scalar: bool = True) -> Any:
        """Return a Wald test of each term of the formula, other than the penalised `terms`.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms with one coefficient, whose test is in the summary.
        scalar : bool
            As in `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults

        See Also
        --------
        wald_test : For any other hypothesis.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.MVNB.from_formula("claims ~ cover", data, groups="policy").fit()
        >>> results.wald_test_terms().table["df_constraint"].to_dict()
        {'Intercept': 1, 'cover': 2}
        """
        return inference.wald_test_terms(self._fit, skip_single, scalar)

    @suggest_keywords
    def compare_lr_test(self, restricted: "Results") -> tuple[float, float, int]:
        """Return the likelihood-ratio test against a smaller model that this one contains.

        It works out whether the classes, formulas, offsets and fixed values are nested. Where the
        smaller model lies on the boundary, as a GLM does in MVNB, the reference is the mixture of
        chi-squared distributions of Self and Liang (1987), with binomial weights. Some of these
        tests reject too seldom: see the simulation study in the manual.

        Parameters
        ----------
        restricted : Results
            The smaller model, fitted on the same rows.

        Returns
        -------
        statistic, pvalue : float
        df : int

        Raises
        ------
        DataError
            If the fits are of different rows, are not nested, or differ in their number of regimes.
            Also if either fit does not maximise its likelihood, because it used the method of
            moments, has penalised `terms`, or did not converge.

        Warns
        -----
        IdentificationWarning
            If a parameter has no meaning in the smaller model, as ``delta`` has none in a GLM.
        DataWarning
            If the fit shows that the claims vary more than its likelihood allows, or has a robust
            ``cov_type``, which this test cannot use.

        See Also
        --------
        credfit.compare : AIC and BIC, which need no nesting.

        References
        ----------
        - Self, S. G. and Liang, K.-Y. (1987). Asymptotic properties of maximum likelihood
          estimators and likelihood ratio tests under nonstandard conditions. Journal of the
          American Statistical Association 82.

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
        if not isinstance(restricted, Results):
            raise DataError("restricted must be the results of a fit.")
        return likelihood_ratio_test(self._pricer, restricted._pricer, self._rows, restricted._rows)

    @column_keywords(*ROLES, "exclude")
    def get_prediction(
        self, data: Any = None, *, unseen: str = "raise", **keywords: Unpack[PricingKeywords]
    ) -> Prediction:
        """Return each row's a priori mean, before experience, with its standard error.

        Parameters
        ----------
        data, unseen, groups, time, exposure, offset, counts, weights, common, exclude
            As in `predict`.

        Returns
        -------
        Prediction
            Its ``summary_frame(alpha)`` has statsmodels' four columns.

        Raises
        ------
        DataError
            As in `predict`, and for a loaded model with credibility terms or smooths.

        See Also
        --------
        get_distribution : The distribution of the next observation, after experience.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.MVNB.from_formula("claims ~ sex", data, groups="policy").fit()
        >>> list(results.get_prediction(data).summary_frame())
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper']
        """
        pricer, given = self._pricing_request("get_prediction", data, keywords)
        if data is None and not given:
            quotes, _ = self._rows.quotes_and_responses()
        else:
            quotes = pricer.quotes("prior", data, unseen, given)
        return predict_with_errors(pricer, quotes)

    @property
    def random_effects(self) -> pd.DataFrame:
        """The posterior ``mean`` and ``sd`` of each policyholder's effect."""
        ids, positions_in_history = self._fit.policyholders()
        return pd.DataFrame(self._pricer.rating.effects(positions_in_history), index=ids)

    @property
    def terms(self) -> pd.DataFrame:
        """A row for each credibility term and smooth: ``levels``, ``variance`` and ``edf``.

        A smooth's ``levels`` are its basis functions. ``edf`` is the effective degrees of freedom.
        It leaves out a smooth's unpenalised linear part, which has one more degree of freedom for a
        curve and three for a surface.
        """
        return terms_table(self._fit)

    @suggest_keywords
    def term_effects(self, term: str) -> pd.DataFrame:
        """Return the estimates of a credibility term by level, or of a smooth over a grid.

        Parameters
        ----------
        term : str
            As `terms` names it or the formula spells it, such as "1 | postcode" or "s(age)".

        Returns
        -------
        DataFrame
            ``effect`` on the log scale, its posterior ``sd``, and the multiplier ``relativity``. A
            smooth's effect is 0 on average over the rows of the fit. Levels also have their
            credibility ``z``, and their ``exposure`` and ``claims`` in the fit. A curve's grid is
            as fine as in `relativities`.

        Raises
        ------
        DataError
            If the model has no such term.

        See Also
        --------
        credfit.plots.term : A chart of this table.
        relativities : The whole tariff.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
        >>> results = cf.PoissonGLM.from_formula("claims ~ (1 | vehicle_type)", data).fit()
        >>> list(results.term_effects("1 | vehicle_type"))
        ['effect', 'sd', 'relativity', 'z', 'exposure', 'claims']
        """
        return term_effects(self._fit, find_term(self._fit, term))

    @suggest_keywords
    def effect_interval(self, alpha: float = 0.05) -> Any:
        """Return the shortest interval with probability 1 - alpha under the effect's prior.

        It is the range of bonus and malus that the fitted heterogeneity implies.

        Parameters
        ----------
        alpha : float
            The probability that the effect lies outside the interval.

        Returns
        -------
        lower, upper : float

        See Also
        --------
        random_effects : Each policyholder's effect, after experience.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> model = cf.MVNB.from_formula("claims ~ 1", data, groups="policy")
        >>> [round(end, 2) for end in model.fit(fixed={"r": 3.8}).effect_interval()]
        [0.16, 2.01]
        """
        check_proportion("alpha", alpha)
        interval = self._pricer.rating.effect_interval(alpha)
        # An interval without width is a finding if a variance was estimated on its boundary. If the
        # variance is unidentified instead, nothing is known. A parameter of the effect's variance
        # is recognised by its null value, at which the effect vanishes: 0, or infinity as for r.
        variance_names = {
            parameter.name for parameter in self._fit.parameters if parameter.null in (0.0, np.inf)
        }
        has_no_width = isinstance(interval, tuple) and interval[0] == interval[1]
        if has_no_width and not self.boundary and variance_names.intersection(self.unidentified):
            return np.nan, np.nan
        return interval

    @column_keywords("endog", *ROLES)
    def update(
        self, data: Any, *, unseen: str = "raise", **columns: Unpack[ColumnKeywords]
    ) -> Self:
        """Add rows to the history, without fitting again.

        Parameters
        ----------
        data : table
            New periods of known policyholders, or the history of new ones.
        unseen : {"raise", "base", "nan", "latest"}
            As in `predict`. With "nan" such rows are left out.
        endog : array, optional
            The response, for a model made from arrays.
        groups, time, exposure, offset, counts, weights, common
            As in `predict`.

        Returns
        -------
        Results
            New results with the same parameters, ``llf``, ``nobs`` and ``bse``.

        Raises
        ------
        DataError
            If the fit has no ``time``, or the history already has one of these periods.

        Warns
        -----
        DataWarning
            If rows are left out, or an id is new only by its spelling.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> train, test = cf.holdout_split(data, time="year")
        >>> old = cf.MVNB.from_formula("claims ~ 1", train, groups="policy", time="year").fit()
        >>> int(old.update(test).explain_premium()["actual"].sum()) == int(data["claims"].sum())
        True
        """
        pricer, messages = self._pricer.updated(data, unseen, without_none(columns))
        warn_all(messages)
        return self._with_pricer(pricer)

    @property
    def fittedvalues(self) -> pd.Series:
        """The a priori mean of each row in the likelihood, before experience and calibration."""
        return self._rows.residuals["fitted"].rename(None)

    @property
    def resid_response(self) -> pd.Series:
        """The response less `fittedvalues`, before experience, under the table's index."""
        return self._rows.residuals["response"].rename(None)

    @property
    def resid_pearson(self) -> pd.Series:
        """`resid_response` over the row's standard deviation.

        That standard deviation includes the dispersion, but not the variance of the effect.
        """
        return self._rows.residuals["pearson"].rename(None)

    @property
    def resid_deviance(self) -> pd.Series:
        """The signed square root of each row's term in `deviance`, before experience."""
        return self._rows.residuals["deviance"].rename(None)

    @property
    def deviance(self) -> float:
        """The deviance of `fittedvalues`, before experience, and not divided by a dispersion.

        It is Poisson's for counts, the gamma's for positive amounts, the binomial's for shares, the
        normal's for other averages, and in `TweedieGLM` that of its power.
        """
        return self._rows.deviance()

    @property
    def pearson_chi2(self) -> float:
        """Pearson's statistic of `fittedvalues`, before experience, without any dispersion."""
        return float(self._rows.residuals["pearson_chi2"].sum())

    @property
    def null_deviance(self) -> float:
        """The `deviance` of the model with an intercept alone, which `llnull` describes.

        In `TweedieGLM` that model is fitted at this fit's power.
        """
        return self._rows.null_model(is_for_deviance=True).deviance()

    @property
    def llnull(self) -> float:
        """The `llf` of the same class with an intercept alone, which is fitted on first use.

        That model keeps the exposure, offset, weights, policyholder's effect and fixed structural
        parameters. It has no dependence on the count.
        """
        return self._rows.null_model().pricer.fit.estimates.llf

    @suggest_keywords
    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """Return a pseudo R-squared against the model with an intercept alone.

        Both models have the policyholder's effect, so it measures what the rating factors add.

        Parameters
        ----------
        kind : {"cs", "mcf"}
            Cox and Snell's 1 - exp(2 (llnull - llf) / nobs), or McFadden's 1 - llf / llnull. The
            second has a meaning for counts alone.

        Returns
        -------
        float

        Raises
        ------
        DataError
            For a loaded model, or a REML fit.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> 0 < cf.PoissonGLM.from_formula("claims ~ cover", data).fit().pseudo_rsquared() < 0.1
        True
        """
        kind = str(kind).lower()
        check_choice("kind", kind, [*_COX_SNELL, *_MCFADDEN])
        if self._fit.estimates.method == "reml":
            raise DataError("REML likelihoods of two formulas cannot be compared. Use method='ml'.")
        if kind in _COX_SNELL:
            return float(-np.expm1(2.0 * (self.llnull - self.llf) / self.nobs))
        return 1.0 - self.llf / self.llnull
