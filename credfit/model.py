"""The public face of a model: it reads its table once, and hands a fit's parts to its results."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any, ClassVar, Protocol, Self, TypeVar

import numpy as np

from credfit.dataframes.frames import is_dask
from credfit.errors import (
    ConvergenceWarning,
    DataError,
    FitError,
    check_choice,
    check_whole,
    suggest_keywords,
)
from credfit.estimation.fitting import Estimator, estimate
from credfit.estimation.mixed import MixedLikelihood
from credfit.estimation.options import FitOptions, as_named, check_values
from credfit.estimation.solution import Estimates
from credfit.estimation.terms.coordinates import variance_of
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.history import History
from credfit.experience_rating.mixed import MixedRating
from credfit.experience_rating.pricer import ModelPricer
from credfit.experience_rating.rating import Rating
from credfit.formula.formula import Formula
from credfit.formula.source import Source
from credfit.model_frame.sample import Requirements, Sample, read_sample, rows_at_hand
from credfit.model_frame.schema import Schema
from credfit.numerics.jet import Array
from credfit.progress import progress_bar
from credfit.results.fitted_rows import FittedRows

MAXITER = 200
Options = dict[str, Any]  # a model's own keywords, as they are saved
R = TypeVar("R")
# By name, each class and what makes its results from the contents of a file
MODELS: dict[str, tuple[type, Callable[[Options, Schema, Estimates, History | None], Any]]] = {}


@dataclass(frozen=True)
class Specification:
    """What a model is made of: what it asks of a table, how it is fitted, and how it prices."""

    requirements: Requirements
    estimator: Estimator
    rating: Callable[[Fit], Rating]


def mixed(
    likelihood: MixedLikelihood,
    requirements: Requirements,
    formula: Formula | None,
    rating: type[MixedRating] = MixedRating,
) -> Specification:
    """A model with a log link, from its family and its effect."""
    family, effect, cov_types = likelihood.family, likelihood.effect, ["nonrobust", "cluster"]
    cov_types += [] if effect.parameters else ["HC0", "HC1"]
    parameters = (*likelihood.parameters, *map(variance_of, getattr(formula, "penalised", ())))
    estimator = Estimator(likelihood.estimate, parameters, effect.aliases, tuple(cov_types))
    requirements = replace(requirements, takes_terms=True)
    return Specification(requirements, estimator, partial(rating, family=family, effect=effect))


class Fits(Protocol[R]):
    """Tells a type checker which results a model's ``fit`` returns."""

    _results: type[R]

    def _fit(self, *arguments: Any) -> Any: ...


class Model:
    """A model and its table. A subclass gives its specification, and the class of its results."""

    _results: ClassVar[type[Any]]

    def __init__(self, options: Options, schema: Schema, sample: Sample | None) -> None:
        self._options, self._schema, self._sample = options, schema, sample

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        MODELS.setdefault(cls.__name__, (cls, cls._restore))

    @classmethod
    def _specify(cls, options: Options, formula: Formula | None) -> Specification:
        """The formula is None until the table has been read."""
        raise NotImplementedError

    def _read(self, endog: Any, exog: Any, options: Options, **columns: Any) -> None:
        source = Source.of(endog, exog)
        name, specification = type(self).__name__, self._specify(options, None)
        requirements, estimator = specification.requirements, specification.estimator
        if is_dask(source.table) and not requirements.takes_dask:
            raise DataError(f"{name} does not take a Dask table. Call .compute() on it first.")
        if source.penalised and not requirements.takes_terms:
            raise DataError(
                f"{name} takes no credibility term or smooth, such as {source.penalised[0].name}. "
                "Use MVNB for counts, MVGP for claim sizes or TweedieGLM for totals and rates. In "
                "a linear model, Hierarchical has nested levels, and bs(x, df=5) is a curve."
            )
        for role in requirements.roles:
            if columns.get(role) is None:
                what = "each row's period" if role == "time" else "whose each row is"
                raise DataError(f"{name} needs {role}=, the column that says {what}.")
        reserved = [p.name for p in estimator.parameters + estimator.aliases]
        sample = read_sample(source, columns, requirements, reserved)
        Model.__init__(self, options, sample.schema, sample)

    @classmethod
    def _of(cls, options: Options, schema: Schema, sample: Sample | None = None) -> Self:
        model = cls.__new__(cls)
        Model.__init__(model, options, schema, sample)
        return model

    @classmethod
    def _pricer(cls, options: Options, schema: Schema, estimates: Estimates) -> ModelPricer:
        own = cls._specify(options, schema.formula)
        parts = own.requirements, own.estimator.parameters, schema, estimates
        return ModelPricer(Fit(cls.__name__, options, *parts), own.rating)

    @classmethod
    def _restore(
        cls, options: Options, schema: Schema, estimates: Estimates, history: History | None
    ) -> Any:
        model, pricer = cls._of(options, schema), cls._pricer(options, schema, estimates)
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
        return rows_at_hand(self._sample)[0].y

    @property
    def exog(self) -> Array:
        """The dense design of `exog_names` on those rows. It is built on each use."""
        formula = self._schema.formula
        columns = np.flatnonzero(np.isin(formula.names, self.exog_names))
        return rows_at_hand(self._sample)[0].design.dot(formula.coding[:, columns].toarray()).T

    @property
    def data(self) -> SimpleNamespace:
        """Holds ``param_names``, which is where statsmodels' ``summary_col`` looks for them."""
        return SimpleNamespace(param_names=self._estimator.names(self._schema))

    def _fit(
        self, fixed: Any, start: Any, cov_type: str, maxiter: int, progress: Any, method: str
    ) -> Any:
        if self._sample is None:
            raise DataError("A loaded model has no rows to fit. Build it again from a table.")
        if cov_type in ("HC0", "HC1") and self._estimator.cov_types[-1] == "cluster":
            raise DataError("A policyholder's rows are not independent. Use cov_type='cluster'.")
        check_choice("cov_type", cov_type, self._estimator.cov_types)
        check_whole("maxiter", maxiter, 0)
        if cov_type == "cluster" and "groups" not in self._schema.roles:
            raise DataError("cov_type='cluster' needs groups=, the policyholder of each row.")
        fixed = self._estimator.defaults | as_named("fixed", fixed, self.data.param_names)
        start = as_named("start_params", start, self.data.param_names)
        sample, own = self._sample.coded_for(fixed), self._options
        model = self if sample is self._sample else self._of(own, sample.schema, sample)
        estimator, names = self._specify(own, sample.schema.formula).estimator, model.exog_names
        start = {k: v for k, v in start.items() if k not in self.exog_names or k in names}
        check_values("fixed", fixed, names, estimator.parameters + estimator.aliases)
        check_values("start_params", start, names, estimator.parameters)
        with progress_bar(progress, f"Fitting {type(self).__name__}", "passes") as tick:
            options = FitOptions(fixed, start, cov_type, maxiter, method, tick)
            estimates = estimate(estimator, sample, options)
        pricer = self._pricer(own, sample.schema, estimates).with_rows(sample.rows)
        rows = FittedRows(pricer, sample, partial(self._fit_null, options))
        return self._results(model, self._of(own, sample.schema), pricer, rows)

    def _null_options(self) -> Options:
        """Those of the same class with an intercept alone."""
        return self._options

    def _fit_null(self, options: FitOptions, held: dict[str, float]) -> FittedRows:
        """It keeps the structural parameters that the fit held."""
        assert self._sample is not None
        own, sample = self._null_options(), self._sample.with_intercept_alone()
        estimator = self._specify(own, sample.schema.formula).estimator
        names = {p.name for p in estimator.parameters + estimator.aliases}.difference(
            estimator.levels
        )
        fixed = {name: value for name, value in options.fixed.items() if name in names} | held
        options = FitOptions(fixed, {}, "nonrobust", MAXITER, options.method, lambda: None)
        try:
            estimates = estimate(estimator, sample, options, says=(ConvergenceWarning,))
        except FitError as error:
            raise FitError(f"The model with an intercept alone cannot be fitted. {error}") from None
        return FittedRows(
            self._pricer(own, sample.schema, estimates).with_rows(sample.rows), sample
        )

    @suggest_keywords
    def fit(
        self: Fits[R],
        *,
        fixed: Any = None,
        start_params: Any = None,
        cov_type: str = "nonrobust",
        maxiter: int = MAXITER,
        progress: bool | None = None,
    ) -> R:
        """Estimate the parameters by maximum likelihood.

        Parameters
        ----------
        fixed : mapping or Series, optional
            Values at which to hold coefficients or structural parameters. With all of them
            held, nothing is optimised.
        start_params : mapping, Series or array, optional
            Starting values for some or all parameters.
        cov_type : {"nonrobust", "cluster", "HC0", "HC1"}
            Standard errors from the observed information; the sandwich by policyholder, which the
            frequency, severity and Tweedie models offer; or in the three GLMs the sandwich by row,
            which "HC1" multiplies by n / (n - k).
        maxiter : int
            The most Newton steps.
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
