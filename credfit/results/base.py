"""`BaseResults` has the public methods that the results of one model and a `Compound` share.

The methods check their arguments, and hand the work to a `Pricer`. Its ``parts`` are the single
model, or the frequency and the severity model, each with a ``fit`` that holds the estimates and the
policyholders' history. A *tariff* is a fitted model as it is used to price.

The decorator `column_keywords` lists the names that ``**keywords`` takes, such as ``groups`` and
``exposure``, in the method's signature. `suggest_keywords` names the nearest to a misspelt one.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, Self, Unpack

import pandas as pd

from credfit.distributions.distribution import Distribution
from credfit.errors import DataError, check_keywords, check_proportion, suggest_keywords, warn_all
from credfit.experience_rating.pricer import Pricer
from credfit.files.writing import PathLike
from credfit.model_frame.roles import ROLES, ColumnKeywords, column_keywords, without_none
from credfit.results.exclusion import find_excluded_terms, shifted_total_warnings
from credfit.results.inference import information_criteria
from credfit.results.relativities import relativity_table
from credfit.saving.records import SavedCompound, SavedModel
from credfit.saving.save import write_model


class PricingKeywords(ColumnKeywords, total=False):
    """The keywords of the pricing methods: those that name columns, and ``exclude``."""

    exclude: str | Iterable[str] | None


class BaseResults(ABC):
    """The calls that the results of one model and a `Compound` have in common.

    A name without an underscore is public for good. So the work is done by a `Pricer`, which the
    rest of the package reaches as ``_pricer``.
    """

    @property
    @abstractmethod
    def _pricer(self) -> Pricer:
        """The object that holds the estimates and the history, and prices with them."""

    @abstractmethod
    def _with_pricer(self, pricer: Any) -> Self:
        """Return the same results with another history or calibration."""

    @abstractmethod
    def _fitted_means(self) -> pd.Series:
        """Return the a priori means of the rows of the fit, at the calibrated level."""

    @abstractmethod
    def _saved_form(self) -> SavedModel | SavedCompound:
        """Return what a model file holds of these results."""

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _given(self, method_name: str, columns: Any) -> dict[str, Any]:
        """Return the column keywords that are not None, and refuse any that the model lacks."""
        given = without_none(columns)
        check_keywords(f"{method_name}()", given, ["data", "unseen", *self._pricer.keywords])
        return given

    def _pricing_request(
        self, method_name: str, data: Any, keywords: Any
    ) -> tuple[Any, dict[str, Any]]:
        """Return the pricer without the terms in ``exclude``, and the column keywords."""
        pricer = self._pricer
        given = without_none(keywords)
        check_keywords(f"{method_name}()", given, ["data", "unseen", *pricer.keywords, "exclude"])
        fits = [part.fit for part in pricer.parts]
        excluded = find_excluded_terms(fits, given.pop("exclude", []))
        if not excluded:
            return pricer, given
        if data is None:
            raise DataError("With exclude=, pass the rows to price as data.")
        warn_all(shifted_total_warnings(fits, excluded))
        return pricer.without_terms(excluded), given

    def _information_criteria(self) -> tuple[float, float, float]:
        """Return the log-likelihood, the AIC and the BIC."""
        return information_criteria([part.fit.estimates for part in self._pricer.parts])

    @property
    def llf(self) -> float:
        """The log-likelihood, with all its constants. A `Compound` has the sum of its parts'."""
        return self._information_criteria()[0]

    @property
    def nobs(self) -> int:
        """The number of rows in the likelihood. A `Compound` has the frequency model's."""
        return self._pricer.parts[0].fit.estimates.nobs

    @property
    def aic(self) -> float:
        """Akaike's information criterion, which counts every estimated parameter.

        A credibility term or a smooth counts with its effective degrees of freedom, and with an
        allowance for its variance having been estimated (Wood, Pya and Säfken 2016).
        """
        return self._information_criteria()[1]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with `nobs` as the sample size."""
        return self._information_criteria()[2]

    @suggest_keywords
    def summary(self, alpha: float = 0.05) -> Any:
        """Summarise the estimates and the fit statistics, with notes on whatever needs care.

        A `Compound` has the joint statistics, and then the tables of both its models.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.MVNB.from_formula("claims ~ sex", data, groups="policy").fit()
        >>> "AIC" in str(results.summary())
        True
        """
        from credfit.results.summary import summarise  # statsmodels is slow to load

        return summarise(self._pricer, alpha)

    @column_keywords(*ROLES, "exclude")
    def predict(
        self, data: Any = None, *, unseen: str = "raise", **keywords: Unpack[PricingKeywords]
    ) -> pd.Series:
        """Return the a priori mean of each row, without the policyholder's experience.

        Parameters
        ----------
        data : table, optional
            The rows to price. The default is the rows of the fit. A severity model then prices
            each at its observed number of claims, as in ``fittedvalues``.
        unseen : {"raise", "base", "nan", "latest"}
            What to do with a level that the fit never saw, or never saw a claim in: raise an
            error, price the row at the factor's base level, or give it NaN. "latest" prices a later
            period under ``C(year)`` at the last fitted one, and raises for any other level. A new
            level of a credibility term needs no such rule: it gets the mean of the multipliers of
            the fitted levels.
        groups, time, exposure, offset, counts, weights, common : str or array, optional
            Columns to use in place of those that the model was fitted with. Each model takes only
            the keywords that apply to it. One that it was given as an array must be given again.
            A severity model predicts the size of a single claim unless ``counts`` is given here.
        exclude : str or list of str, optional
            Credibility terms to price without, such as ``"1 | broker"``, spelt as in
            `Results.term_effects`. Every row is priced as if its level of these terms were new, so
            ``data`` must be given but need not have their columns. A policyholder's experience
            factor does not change. A `Compound` leaves a term out of each model that has it.

        Returns
        -------
        Series
            The means, with the index of ``data``.

        Raises
        ------
        DataError
            If a column is absent, a level is unseen, or a premium is not finite. Also if
            ``exclude`` names anything but a credibility term.

        Warns
        -----
        DataWarning
            If a row has a missing value, and so gets NaN, or lies beyond the range of a spline.

        See Also
        --------
        predict_premium : The mean given the policyholder's experience.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.PoissonGLM.from_formula("claims ~ sex", data, exposure="exposure").fit()
        >>> round(results.predict(data).sum()) == int(data["claims"].sum())
        True
        """
        pricer, given = self._pricing_request("predict", data, keywords)
        if data is None and not given:
            return self._fitted_means().rename("prior")
        return pricer.price("prior", data, unseen, given)

    @column_keywords(*ROLES, "exclude")
    def predict_premium(
        self, data: Any = None, *, unseen: str = "raise", **keywords: Unpack[PricingKeywords]
    ) -> pd.Series:
        """Return the credibility premium: the expected response, given the history.

        Parameters
        ----------
        data : table, optional
            The rows to price. Without it, each policyholder is priced for one unit of exposure
            in its next period, at the covariates of its latest row, with the ``time`` column
            moved on by one period.
        unseen, groups, time, exposure, offset, counts, weights, common, exclude
            As in `predict`.

        Returns
        -------
        Series
            The premiums, with the index of ``data``, or else by policyholder. A row with a missing
            value gets NaN, with a warning.

        Raises
        ------
        DataError
            As in `predict`, and without ``data`` where the next period's row is not defined.

        Warns
        -----
        DataWarning
            As in `predict`. Also if none of the policyholders is in the history, or if a row's
            period is not later than its policyholder's history.

        See Also
        --------
        explain_premium : The parts of the premium.
        get_distribution : The predictive distribution, whose mean is the premium.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> train, test = cf.holdout_split(data, time="year")
        >>> results = cf.MVNB.from_formula("claims ~ sex", train, groups="policy").fit()
        >>> results.predict_premium(test).index.equals(test.index)
        True
        """
        pricer, given = self._pricing_request("predict_premium", data, keywords)
        return pricer.price("premium", data, unseen, given)

    @column_keywords(*ROLES, "exclude")
    def explain_premium(
        self, data: Any = None, *, unseen: str = "raise", **keywords: Unpack[PricingKeywords]
    ) -> pd.DataFrame:
        """Return the premium with the parts that it is made of.

        Parameters
        ----------
        data, unseen, groups, time, exposure, offset, counts, weights, common, exclude
            As in `predict_premium`.

        Returns
        -------
        DataFrame
            The columns depend on the model, and are described in its results class. The last
            is ``premium``.

        Raises
        ------
        DataError
            As in `predict_premium`.

        Warns
        -----
        DataWarning
            As in `predict_premium`.

        See Also
        --------
        predict_premium : The premium alone.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.MVNB.from_formula("claims ~ 1", data, groups="policy").fit()
        >>> list(results.explain_premium())
        ['prior', 'factor', 'periods', 'actual', 'expected', 'premium']
        """
        pricer, given = self._pricing_request("explain_premium", data, keywords)
        return pricer.price("explain", data, unseen, given)

    @column_keywords(*ROLES, "exclude")
    def get_distribution(
        self, data: Any, *, unseen: str = "raise", **keywords: Unpack[PricingKeywords]
    ) -> Distribution:
        """Return the predictive distribution of each row, given the history.

        The parameters are taken as known.

        Parameters
        ----------
        data, unseen, groups, time, exposure, offset, counts, weights, common, exclude
            As in `predict`.

        Returns
        -------
        Distribution

        Raises
        ------
        DataError
            As in `predict`, and for an average of no claims or no weight.

        Warns
        -----
        DataWarning
            As in `predict_premium`.

        See Also
        --------
        predict_premium : The mean of this distribution.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.MVNB.from_formula("claims ~ sex", data, groups="policy").fit()
        >>> results.get_distribution(data.head(3)).ppf(0.5)
        array([0., 0., 0.])
        """
        pricer, given = self._pricing_request("get_distribution", data, keywords)
        return pricer.distribution(data, unseen, given)

    @suggest_keywords
    def relativities(self, alpha: float = 0.05, *, base: Any = None) -> pd.DataFrame:
        """Return the a priori tariff as a table of multipliers.

        A row's mean is the base rate, times the multiplier of its level in each term, times each
        "per unit" multiplier to the power of that term's value, times its exposure and the
        exponential of its offset. A spline, a smooth or a centred term is tabulated on a grid. For
        a curve of one column, the grid has every value of a column with few whole numbers, and is
        otherwise so fine that linear interpolation is within 1% over the fitted range. The base
        rate includes a calibrated level and any loadings. A level that a credibility term never saw
        has the mean of the multipliers of that term's fitted levels. Dependence on the count is not
        in the table.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        base : "largest" or mapping, optional
            Each factor's base level: the one with the most exposure, or the one that is named for
            the factor or its column. By default they are the formula's reference levels. A numeric
            column counts from 0, unless it is named: ``{"year": 2025}`` gives the base rate of
            2025.

        Returns
        -------
        DataFrame
            ``term``, ``level``, ``relativity``, its limits ``lower`` and ``upper``, and the
            level's ``exposure`` and ``claims`` in the fit.

        Raises
        ------
        DataError
            If the model's terms add to the mean, or a term cannot be tabulated.

        Warns
        -----
        DataWarning
            If the table leaves out a dependence factor, whose range the warning gives, or if a
            curve needs more points than the table has room for.

        See Also
        --------
        credfit.plots.relativities : A chart of this table.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.PoissonGLM.from_formula("claims ~ sex + ncd", data).fit()
        >>> results.relativities()[["term", "level"]].to_numpy().tolist()
        [['base rate', ''], ['sex', 'female'], ['sex', 'male'], ['ncd', 'per unit']]
        """
        check_proportion("alpha", alpha)
        table = relativity_table(self._pricer, alpha, base)
        warn_all(self._pricer.rating.relativity_warnings())
        return table

    def save(self, path: PathLike) -> None:
        """Write the model to a JSON file that `credfit.load` opens.

        The file contains the formula, the estimates and each policyholder's sums, not the table.

        Parameters
        ----------
        path : str or path

        Raises
        ------
        DataError
            If the formula calls the user's own function, or the file cannot be written.

        See Also
        --------
        credfit.load : Opens the file.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> cf.MVNB.from_formula("claims ~ sex", data, groups="policy").fit().save("model.json")
        """
        write_model(self._saved_form(), path)
