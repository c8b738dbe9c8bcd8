"""`Rating` is the base class of the premium formulas. Each kind of model has a subclass.

A rating belongs to one `Fit`, which has the estimates and the policyholders' `History`. It works on
arrays alone: `ModelPricer` reads the user's table into `Quotes`, which are the rows to price, and
makes a table of the result. The summary, the residuals and the likelihood-ratio test also ask the
rating for whatever differs between models.

The *a priori mean* of a row depends on its covariates alone. Its *premium* is its expected response
given the policyholder's history too. The *effect* is the policyholder's random effect. A row's
*volume* is its exposure, number of claims or weight. ``group`` has each row's position in the
history, or -1 for a newcomer.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Literal, TypeAlias

from credfit.distributions.distribution import Predictive
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.history import Contributions, History
from credfit.experience_rating.next_period import next_period_quotes
from credfit.experience_rating.quotes import Quotes
from credfit.formula.unseen import UnseenLevelRule
from credfit.loadings import Loadings
from credfit.model_frame.rows import Rows
from credfit.numerics.features import Feature
from credfit.numerics.jet import Array
from credfit.numerics.parameters import Values

# What the user has asked for. A `Rating` has a method of each of these names.
Task: TypeAlias = Literal["prior", "premium", "explain", "distribution"]


class Rating(ABC):
    """A model's rule of experience rating, at the estimates of one fit.

    Attributes
    ----------
    columns
        The names of the columns that `explain` returns. Only a model that takes Dask tables must
        declare them, because Dask needs them before it computes anything.
    calibration
        The exponent on the experience factor, if the model has one, and the "level", which
        multiplies every premium.
    """

    columns: tuple[str, ...] = ()
    calibration: Mapping[str, float] = MappingProxyType({"level": 1.0})

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    @property
    def loadings(self) -> Loadings:
        return self.fit.loadings

    @property
    def loaded_level(self) -> float:
        """The product of the level and the named loadings, which multiplies every premium."""
        return self.calibration["level"] * math.prod(self.loadings.values())

    @property
    def values(self) -> Values:
        """The parameters other than the coefficients, in the form that formulas use, as 1 / r."""
        return self.fit.values

    # Building the history

    @abstractmethod
    def statistics(self, rows: Rows, predictor: Array) -> Contributions:
        """Return what each row adds to its policyholder's sufficient statistics.

        ``predictor`` is the rows' linear predictor at the estimates.
        """

    def finish_history(self, history: History) -> History:
        """Return a newly summed or extended history in the form in which it is to be kept.

        A subclass may reduce it to less, or raise an error if it cannot price from it.
        """
        return history

    # Pricing

    def roles(self, task: str) -> tuple[set[str], set[str]]:
        """Return which columns beside the covariates a `Task` reads, named by their keywords.

        The first set must be in the table, and the second is read only if it is there. A keyword
        that the model was fitted without is ignored in both.
        """
        if task == "prior":
            return {"offset", "exposure"}, set()
        return {"offset", "exposure", *self.fit.requirements.roles, "common"}, {"groups", "time"}

    def next_period(self, unseen: UnseenLevelRule) -> Quotes:
        """Return each policyholder's next period, which is priced if the user gives no rows.

        ``unseen`` says what to do with a level of a factor that has no estimate.
        """
        return next_period_quotes(self.fit, unseen)

    @abstractmethod
    def prior(self, quotes: Quotes) -> Array:
        """Return the a priori mean of each row."""

    @abstractmethod
    def explain(self, quotes: Quotes) -> dict[str, Array]:
        """Return the components of the premium by name. The last entry is the "premium" itself."""

    def premium(self, quotes: Quotes) -> Array:
        """Return the premium of each row. A subclass may have a quicker way than `explain`."""
        return self.explain(quotes)["premium"]

    @abstractmethod
    def distribution(self, quotes: Quotes) -> Predictive:
        """Return the predictive distribution of each row's response, given the history."""

    # Residuals and tests

    @abstractmethod
    def variance(self, mean: Array, volume: Array) -> Array:
        """Return the variance of a response with this mean, conditional on the effect."""

    def deviance(self, y: Array, mean: Array, volume: Array) -> tuple[Array, Array]:
        """Return each row's term in the deviance, and its term in Pearson's statistic.

        Neither is divided by a dispersion.
        """
        outcome = self.fit.requirements.outcome
        unit_deviance, pearson_squares = outcome.discrepancies(y, mean)
        weight = outcome.quantity.weights(volume)
        return weight * unit_deviance, weight * pearson_squares

    def deviance_parameters(self) -> dict[str, float]:
        """Return the parameters that define the deviance, such as a Tweedie power.

        The null model holds them at these values, so that its deviance is comparable.
        """
        return {}

    @abstractmethod
    def features(self) -> list[Feature]:
        """Describe the response distribution and each structural parameter, as estimated or fixed.

        The likelihood-ratio test compares two such lists to decide whether the models are nested.
        """

    # Reporting

    @abstractmethod
    def effects(self, group: Array) -> dict[Any, Array]:
        """Return the posterior mean and standard deviation of the effects, as named columns."""

    @abstractmethod
    def effect_interval(self, alpha: float) -> Any:
        """Return the shortest interval with probability 1 - alpha under the effect's prior.

        It is a pair of limits, or a table of them in a model with several regimes or effects.
        """

    def base_rates(self) -> dict[str, tuple[float, dict[str, float]]]:
        """Describe the base rates that head the table of relativities, by their labels.

        Each has the amount that its log adds to the intercept, and the derivatives of that amount
        by the name of the parameter. Most models have one base rate, exp(intercept), with no label.
        """
        return {"": (0.0, {})}

    def relativity_warnings(self) -> list[str]:
        """Return warnings about any part of the a priori mean that the relativities leave out."""
        return []

    def summary_options(self) -> list[tuple[str, str]]:
        """Return the model's options for the head of the summary, as pairs of label and value."""
        return []

    def summary_labels(self) -> dict[str, str]:
        """Return, by parameter, any label that the summary shows in place of its bare name."""
        return {}

    def derived(self) -> dict[str, float]:
        """Return, by name, the functions of the parameters that the summary shows as well."""
        return {}
