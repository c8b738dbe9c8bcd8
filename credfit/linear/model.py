"""The base class of the linear credibility models, with their arguments and methods of fitting.

`BuhlmannStraub`, `Hierarchical`, `Hachemeister` and `CommonEffects` derive from `LinearModel`. Its
own base class, `Model`, reads and checks the table in ``_read`` and runs the fit in ``_fit``. Each
model gives it a `Specification`, which says what the table must hold, how the parameters are
estimated and how premiums are computed. A model's *options* are its keywords other than columns,
which are saved with a fit.

The *structural parameters* are the variances and correlations, as opposed to the coefficients.
"""

from functools import partial
from typing import Any, ClassVar, Self

from credfit.errors import check_choice, suggest_keywords
from credfit.estimation.fitting import Estimator
from credfit.formula.source import ModelInput
from credfit.linear.covariance import LIKELIHOOD_METHODS, Covariance
from credfit.linear.likelihood import estimate_linear
from credfit.linear.ratings.additive import AdditiveRating
from credfit.model import MAXITER, HasResultsClass, Model, Options, ResultsT, Specification
from credfit.model_frame.sample import Requirements


def linear_specification(
    covariance: Covariance, rating: type[AdditiveRating], requirements: Requirements
) -> Specification:
    """Specify a linear model by the covariance of its rows and the class that prices it."""
    estimator = Estimator(partial(estimate_linear, covariance), covariance.parameters)
    return Specification(requirements, estimator, partial(rating, covariance=covariance))


class LinearModel(Model):
    """A model whose response is a linear predictor plus normal random effects and an error."""

    # The values that `fit` accepts for ``method``. The first is the default without covariates.
    _methods: ClassVar[tuple[str, ...]] = LIKELIHOOD_METHODS

    @suggest_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        groups: Any = None,
        time: Any = None,
        weights: Any = None,
        offset: Any = None,
    ) -> None:
        options = self._options_from_groups(groups)
        self._read(endog, exog, options, groups=groups, time=time, weights=weights, offset=offset)

    @classmethod
    @suggest_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        groups: Any = None,
        time: Any = None,
        weights: Any = None,
        offset: Any = None,
        subset: Any = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model from a formula and a table with a row for each risk and period.

        Each keyword takes a column name, which is read again at prediction, or an array.

        Parameters
        ----------
        formula : str
            A patsy formula whose response is an average per unit of weight.
        data : table
            A pandas, polars or Arrow table.
        groups : str or array
            The risk of each row. For `Hierarchical` it is a list of columns, outermost first.
        time : str or array, optional
            The period of each row, which ``update`` needs.
        weights : str or array, optional
            The volume behind each average.
        offset : str or array, optional
            A known term that is added to the mean.
        subset : array, optional
            The rows to use: a mask, or labels of the table's index.
        missing : {"drop", "raise"}
            Whether rows with a missing value are left out, with a warning, or refused.

        Raises
        ------
        DataError
            If the formula or a column cannot be used, or a value is impossible. The message names
            the rows.

        Warns
        -----
        DataWarning
            If rows are left out, or the formula or the data look other than intended.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> cf.BuhlmannStraub.from_formula("total ~ 1", data, groups="policy").exog_names
        ['Intercept']
        """
        source = ModelInput.of_formula(formula, data, subset, missing)
        return cls(source, None, groups=groups, time=time, weights=weights, offset=offset)

    def _options_from_groups(self, groups: Any) -> Options:
        """Return the options that follow from the argument ``groups``. Only a hierarchy has any."""
        return {}

    def _default_method(self) -> str:
        # The formula "y ~ 0 + x" has a single coefficient, but that is no collective mean.
        formula_has_variables = self.formula and self._schema.formula.factors
        has_covariates = len(self.exog_names) > 1 or formula_has_variables
        return "ml" if has_covariates else self._methods[0]

    def _fit(
        self, fixed: Any, start: Any, cov_type: str, maxiter: int, progress: Any, method: Any
    ) -> Any:
        method = self._default_method() if method is None else method
        check_choice("method", method, self._methods)
        return super()._fit(fixed, start, cov_type, maxiter, progress, method)

    @suggest_keywords
    def fit(
        self: HasResultsClass[ResultsT],
        *,
        method: str | None = None,
        fixed: Any = None,
        start_params: Any = None,
        cov_type: str = "nonrobust",
        maxiter: int = MAXITER,
        progress: bool | None = None,
    ) -> ResultsT:
        """Estimate the coefficients and the structural parameters.

        Parameters
        ----------
        method : str, optional
            "ml" for maximum likelihood, "reml" for restricted maximum likelihood, or one of the
            moment methods that the class lists.
        fixed : mapping or Series, optional
            Values at which to fix coefficients or structural parameters. With all of them
            fixed, nothing is optimised.
        start_params : mapping, Series or array, optional
            Starting values for the structural parameters.
        cov_type : {"nonrobust"}
            The linear models have only the standard errors that assume the model.
        maxiter : int
            The greatest number of Newton steps.
        progress : bool, optional
            Whether to show a progress bar. By default a terminal or a notebook shows one after
            two seconds.

        Returns
        -------
        Results

        Raises
        ------
        DataError
            If columns are collinear, there are too few rows, or ``fixed`` is out of range.
        FitError
            If the likelihood has no maximum, or the best fit has no finite premium.

        Warns
        -----
        BoundaryWarning
            If an estimate lies on the edge of its range.
        IdentificationWarning
            If the data cannot determine a parameter.
        ConvergenceWarning
            If the search stops short of an optimum.

        See Also
        --------
        Results : The attributes and methods of the fitted model.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
        >>> model = cf.BuhlmannStraub.from_formula("claims ~ 1", data, groups="policy")
        >>> list(model.fit(method="reml").params.index)
        ['Intercept', 'sigma2', 'tau2']
        """
        return self._fit(fixed, start_params, cov_type, maxiter, progress, method)
