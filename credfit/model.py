"""`Model` is the base class of every public model, such as `MVNB` and `BuhlmannStraub`.

A model reads its table once, when it is built. Its ``fit`` estimates the parameters, and returns a
results object. A subclass supplies a `Specification`, which says how it is estimated and priced.

Reading a table gives a `Sample`, which has the cleaned rows, and a `Schema`, which has what is
needed to read another table in the same way: the formula and the columns' *roles*. A role is a
keyword that names a column, such as "groups" (the policyholder), "time" or "exposure". The results
get a `ModelPricer`, which prices with the `Estimates` and the policyholders' `History`, and a
`FittedRows`, which has the rows for residuals. The *structural parameters* are those other than the
coefficients. Their *aliases* are functions of them that the user may fix too.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any, ClassVar, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from credfit.dataframes.frames import is_dask
from credfit.errors import (
    ConvergenceWarning,
    DataError,
    FitError,
    check_choice,
    check_integer,
    suggest_keywords,
)
from credfit.estimation.fitting import Estimator, estimate
from credfit.estimation.mixed import MixedLikelihood
from credfit.estimation.options import FitOptions, check_values, values_by_name
from credfit.estimation.solution import Estimates
from credfit.estimation.terms.coordinates import variance_of
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.history import History
from credfit.experience_rating.mixed import MixedRating
from credfit.experience_rating.pricer import ModelPricer
from credfit.experience_rating.rating import Rating
from credfit.formula.formula import Formula
from credfit.formula.source import ModelInput
from credfit.model_frame.sample import Requirements, Sample, fitted_rows_in_table_order, read_sample
from credfit.model_frame.schema import Schema
from credfit.numerics.jet import Array
from credfit.progress import progress_bar
from credfit.results.fitted_rows import FittedRows

MAXITER = 200  # the default limit on Newton steps
Options: TypeAlias = dict[str, Any]  # the keywords particular to a model class, as they are saved
ResultsT = TypeVar("ResultsT")  # a class of results

# Every model class by its name, with the function that makes its results from a saved file.
# A class enters itself when it is defined.
MODEL_REGISTRY: dict[
    str, tuple[type, Callable[[Options, Schema, Estimates, History | None], Any]]
] = {}

_SANDWICHES_BY_ROW = ("HC0", "HC1")  # the robust covariances that take the rows as independent


@dataclass(frozen=True)
class Specification:
    """The three things that define a model.

    Attributes
    ----------
    requirements
        What it needs of a table, such as the kind of the response and the roles that must be given.
    estimator
        Its structural parameters, and the routine that estimates them with the coefficients.
    rating
        The function that builds its premium formula from a fit.
    """

    requirements: Requirements
    estimator: Estimator
    rating: Callable[[Fit], Rating]


def specify_mixed_model(
    likelihood: MixedLikelihood,
    requirements: Requirements,
    formula: Formula | None,
    rating: type[MixedRating] = MixedRating,
) -> Specification:
    """Specify a GLM or a mixed model with a log link.

    The likelihood has the ``family`` of the response and the policyholder's random ``effect``,
    which in a GLM has no parameters. Each credibility term or smooth in the formula adds a variance
    to the structural parameters. ``formula`` is None before the table has been read.
    """
    effect = likelihood.effect
    cov_types: tuple[str, ...] = ("nonrobust", "cluster")
    if not effect.parameters:  # Only in a GLM are a policyholder's rows independent.
        cov_types += _SANDWICHES_BY_ROW
    penalised_terms = () if formula is None else formula.penalised
    parameters = (*likelihood.parameters, *map(variance_of, penalised_terms))
    return Specification(
        requirements=replace(
            requirements,
            takes_penalised_terms=True,
            has_policyholder_effect=bool(effect.parameters),
        ),
        estimator=Estimator(likelihood.estimate, parameters, effect.aliases, cov_types),
        rating=partial(rating, family=likelihood.family, effect=effect),
    )


def _check_requirements(
    model_name: str, requirements: Requirements, source: ModelInput, columns: dict[str, Any]
) -> None:
    """Refuse a table or formula that the model cannot take, or the lack of a role that it needs."""
    if is_dask(source.table) and not requirements.takes_dask:
        raise DataError(f"{model_name} does not take a Dask table. Call .compute() on it first.")
    if source.penalised and not requirements.takes_penalised_terms:
        raise DataError(
            f"{model_name} takes no credibility term or smooth, such as "
            f"{source.penalised[0].name}. "
            "Use MVNB for counts, MVGP for claim sizes or TweedieGLM for totals and rates. In "
            "a linear model, Hierarchical has nested levels, and bs(x, df=5) is a curve."
        )
    for role in requirements.roles:
        if columns.get(role) is None:
            meaning = "each row's period" if role == "time" else "whose each row is"
            raise DataError(f"{model_name} needs {role}=, the column that says {meaning}.")


class HasResultsClass(Protocol[ResultsT]):
    """This protocol tells a type checker that ``fit`` returns an instance of ``_results``."""

    _results: type[ResultsT]

    def _fit(self, *arguments: Any) -> Any: ...


class Model:
    """A model together with its table.

    A subclass overrides ``_specify``, and sets ``_results`` to the class of its results. Its
    constructor takes the user's arguments and calls ``_read``. A model that was loaded from a file
    or a pickle has no sample, and cannot be fitted.
    """

    _results: ClassVar[type[Any]]

    def __init__(self, options: Options, schema: Schema, sample: Sample | None) -> None:
        self._options = options
        self._schema = schema
        self._sample = sample

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        MODEL_REGISTRY.setdefault(cls.__name__, (cls, cls._restore_results))

    @classmethod
    def _specify(cls, options: Options, formula: Formula | None) -> Specification:
        """Return the model's specification. ``formula`` is None before the table has been read."""
        raise NotImplementedError

    def _read(self, endog: Any, exog: Any, options: Options, **columns: Any) -> None:
        """Read the user's data, and initialise the model with it.

        ``endog`` and ``exog`` are the response and the design, as arrays. ``from_formula`` instead
        passes a `ModelInput` as ``endog``, which has the table and the parsed formula. ``columns``
        has a column's name or an array for each role.
        """
        source = ModelInput.of(endog, exog)
        specification = self._specify(options, None)
        _check_requirements(type(self).__name__, specification.requirements, source, columns)
        # No coefficient may have the name of a structural parameter.
        estimator = specification.estimator
        reserved_names = [parameter.name for parameter in estimator.parameters + estimator.aliases]
        sample = read_sample(source, columns, specification.requirements, reserved_names)
        Model.__init__(self, options, sample.schema, sample)

    @classmethod
    def _from_schema(cls, options: Options, schema: Schema, sample: Sample | None = None) -> Self:
        """Make a model without calling the subclass's constructor, which would read a table."""
        model = cls.__new__(cls)
        Model.__init__(model, options, schema, sample)
        return model

    @classmethod
    def _make_pricer(cls, options: Options, schema: Schema, estimates: Estimates) -> ModelPricer:
        """Return the pricer for these estimates, as yet without a history."""
        specification = cls._specify(options, schema.formula)
        fit = Fit(
            name=cls.__name__,
            options=options,
            requirements=specification.requirements,
            parameters=specification.estimator.parameters,
            schema=schema,
            estimates=estimates,
        )
        return ModelPricer(fit, specification.rating)

    @classmethod
    def _restore_results(
        cls, options: Options, schema: Schema, estimates: Estimates, history: History | None
    ) -> Any:
        """Make results from the contents of a saved file, which has no rows."""
        model = cls._from_schema(options, schema)
        pricer = cls._make_pricer(options, schema, estimates)
        return cls._results(model, model, pricer.with_history(history), FittedRows(pricer, None))

    @property
    def _estimator(self) -> Estimator:
        return self._specify(self._options, self._schema.formula).estimator

    @property
    def formula(self) -> str | None:
        """The formula as it was given, or None for a model made from arrays."""
        return self._schema.text

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._schema.roles.response_name

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients."""
        return self._estimator.coefficient_names(self._schema)

    @property
    def endog(self) -> Array:
        """The response on the rows of the likelihood, in the order of the table."""
        rows, _ = fitted_rows_in_table_order(self._sample)
        return rows.y

    @property
    def exog(self) -> Array:
        """The design matrix of the rows of the likelihood, with the columns `exog_names`.

        It is dense, and is built on each use.
        """
        rows, _ = fitted_rows_in_table_order(self._sample)
        formula = self._schema.formula
        columns = np.flatnonzero(np.isin(formula.names, self.exog_names))
        # The internal design has other columns, which formula.coding combines into these.
        return rows.design.dot(formula.coding[:, columns].toarray()).T

    @property
    def data(self) -> SimpleNamespace:
        """An object with ``param_names``, where statsmodels' ``summary_col`` looks for them."""
        return SimpleNamespace(param_names=self._estimator.names(self._schema))

    def _check_fit_arguments(self, cov_type: str, maxiter: int) -> None:
        cov_types = self._estimator.cov_types
        if cov_type in _SANDWICHES_BY_ROW and cov_type not in cov_types and "cluster" in cov_types:
            raise DataError("A policyholder's rows are not independent. Use cov_type='cluster'.")
        check_choice("cov_type", cov_type, cov_types)
        check_integer("maxiter", maxiter, 0)
        if cov_type == "cluster" and "groups" not in self._schema.roles:
            raise DataError("cov_type='cluster' needs groups=, the policyholder of each row.")

    def _fit(
        self, fixed: Any, start: Any, cov_type: str, maxiter: int, progress: Any, method: str
    ) -> Any:
        """Check the arguments of `fit`, estimate the parameters, and return the results.

        ``start`` is its ``start_params``. ``method`` is "ml", except in some linear models.
        """
        if self._sample is None:
            raise DataError("A loaded model has no rows to fit. Build it again from a table.")
        self._check_fit_arguments(cov_type, maxiter)
        fixed = self._estimator.defaults | values_by_name("fixed", fixed, self.data.param_names)
        start = values_by_name("start_params", start, self.data.param_names)

        # Where the contrasts rest on a level without claims, the formula is coded again with
        # others, unless ``fixed`` relies on the usual ones. That replaces some coefficients, whose
        # starting values are then dropped.
        sample = self._sample.with_claimless_contrasts(fixed)
        model = self
        if sample is not self._sample:
            model = self._from_schema(self._options, sample.schema, sample)
        coefficient_names = model.exog_names
        replaced_names = set(self.exog_names) - set(coefficient_names)
        start = {name: value for name, value in start.items() if name not in replaced_names}

        estimator = self._specify(self._options, sample.schema.formula).estimator
        check_values("fixed", fixed, coefficient_names, estimator.parameters + estimator.aliases)
        check_values("start_params", start, coefficient_names, estimator.parameters)
        with progress_bar(progress, f"Fitting {type(self).__name__}", "passes") as tick:
            fit_options = FitOptions(fixed, start, cov_type, maxiter, method, tick)
            estimates = estimate(estimator, sample, fit_options)

        pricer = self._make_pricer(self._options, sample.schema, estimates)
        pricer = pricer.with_history_from(sample.rows)
        fitted_rows = FittedRows(pricer, sample, partial(self._fit_null, fit_options))
        model_without_rows = self._from_schema(self._options, sample.schema)
        return self._results(model, model_without_rows, pricer, fitted_rows)

    def _null_options(self) -> Options:
        """Return the options of the null model, which is the same class with an intercept alone."""
        return self._options

    def _fit_null(self, fit_options: FitOptions, also_fixed: dict[str, float]) -> FittedRows:
        """Fit the null model, by the method of the fit that had these ``fit_options``.

        The structural parameters that the user fixed stay fixed, and so do those in ``also_fixed``.
        The exception is any that takes the place of the intercept, such as the mean of a regime.
        """
        assert self._sample is not None
        options = self._null_options()
        sample = self._sample.with_intercept_alone()
        estimator = self._specify(options, sample.schema.formula).estimator
        structural_names = {
            parameter.name for parameter in estimator.parameters + estimator.aliases
        }
        kept_names = structural_names - set(estimator.levels)
        fixed = {name: value for name, value in fit_options.fixed.items() if name in kept_names}
        null_fit_options = FitOptions(
            fixed | also_fixed, {}, "nonrobust", MAXITER, fit_options.method, lambda: None
        )
        try:
            # Of the null model's warnings, only a failure to converge concerns the user.
            estimates = estimate(estimator, sample, null_fit_options, says=(ConvergenceWarning,))
        except FitError as error:
            raise FitError(f"The model with an intercept alone cannot be fitted. {error}") from None
        pricer = self._make_pricer(options, sample.schema, estimates)
        return FittedRows(pricer.with_history_from(sample.rows), sample)

    @suggest_keywords
    def fit(
        self: HasResultsClass[ResultsT],
        *,
        fixed: Any = None,
        start_params: Any = None,
        cov_type: str = "nonrobust",
        maxiter: int = MAXITER,
        progress: bool | None = None,
    ) -> ResultsT:
        """Estimate the parameters by maximum likelihood.

        With credibility terms or smooths, the coefficients maximise a penalised likelihood.

        Parameters
        ----------
        fixed : mapping or Series, optional
            Values at which to fix coefficients or structural parameters. With all of them
            fixed, nothing is optimised.
        start_params : mapping, Series or array, optional
            Starting values for some or all parameters.
        cov_type : {"nonrobust", "cluster", "HC0", "HC1"}
            How the standard errors are computed. "nonrobust" uses the observed information.
            "cluster" is the sandwich estimator by policyholder, which the frequency, severity and
            Tweedie models offer. The three GLMs also offer the sandwich by row, "HC0", and that
            multiplied by n / (n - k), "HC1".
        maxiter : int
            The largest number of Newton steps.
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
        DataWarning
            If the a priori means miss the observed total by over 10%, changes within policyholders
            have driven a coefficient far from the GLM's, the exposure counts twice or not at all,
            the offset is no logarithm, or the severity factors only reflect a heavy tail.

        See Also
        --------
        Results : What it returns.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> model = cf.MVNB.from_formula("claims ~ sex", data, groups="policy")
        >>> float(model.fit(fixed={"r": 3.8}).params["r"])
        3.8
        """
        return self._fit(fixed, start_params, cov_type, maxiter, progress, "ml")
