"""What a model must say, for its estimates and a history to become premiums."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from credfit.distributions.distribution import Predictive
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.history import Contributions, History
from credfit.experience_rating.next_period import next_period_quotes
from credfit.experience_rating.quotes import Quotes
from credfit.formula.unseen import Unseen
from credfit.model_frame.rows import Rows
from credfit.numerics.features import Feature
from credfit.numerics.jet import Array
from credfit.numerics.parameters import Values


class Rating(ABC):
    """A model's rule of experience rating, at the estimates of one fit.

    It sees arrays alone. ``group`` holds positions in the history, with -1 for a newcomer. A task
    is the name of one of `prior`, `premium`, `explain` and `distribution`.

    Attributes
    ----------
    columns
        Those of `explain`, which a model that takes Dask tables must know beforehand.
    calibration
        The exponents on the experience factors, and the level.
    """

    columns: tuple[str, ...] = ()
    calibration: Mapping[str, float] = MappingProxyType({"level": 1.0})

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    @property
    def values(self) -> Values:
        return self.fit.values

    @abstractmethod
    def statistics(self, rows: Rows, predictor: Array) -> Contributions:
        """What each row adds to its policyholder's sufficient statistics."""

    def compacted(self, history: History) -> History:
        """The history as it is kept. One that the model cannot price from is refused."""
        return history

    def roles(self, task: str) -> tuple[set[str], set[str]]:
        """The roles that a task must read if the model has them, and those read if present."""
        if task == "prior":
            return {"offset", "exposure"}, set()
        return {"offset", "exposure", *self.fit.requirements.roles, "common"}, {"groups", "time"}

    def next_period(self, unseen: Unseen) -> Quotes:
        """What is priced where no rows are given."""
        return next_period_quotes(self.fit, unseen)

    @abstractmethod
    def prior(self, quotes: Quotes) -> Array:
        """The a priori mean."""

    @abstractmethod
    def explain(self, quotes: Quotes) -> dict[str, Array]:
        """The parts of the premium, and last the premium."""

    def premium(self, quotes: Quotes) -> Array:
        """The premium alone, where that is less work."""
        return self.explain(quotes)["premium"]

    @abstractmethod
    def distribution(self, quotes: Quotes) -> Predictive:
        """The law of the response, given the history."""

    @abstractmethod
    def variance(self, mean: Array, volume: Array) -> Array:
        """The variance of a row with this mean, were its policyholder's effect known."""

    def deviance(self, y: Array, mean: Array, volume: Array) -> tuple[Array, Array]:
        """Each row's share of the deviance and of Pearson's statistic, without any dispersion."""
        outcome = self.fit.requirements.outcome
        deviance, squares = outcome.discrepancies(y, mean)
        weight = outcome.quantity.weights(volume)
        return weight * deviance, weight * squares

    def held_in_deviance(self) -> dict[str, float]:
        """The parameters that the deviance depends on, beside the mean."""
        return {}

    @abstractmethod
    def features(self) -> list[Feature]:
        """The model's special cases, by which a likelihood-ratio test knows what it contains."""

    @abstractmethod
    def effects(self, group: Array) -> dict[Any, Array]:
        """The posterior mean and standard deviation of each policyholder's effect."""

    @abstractmethod
    def effect_interval(self, alpha: float) -> Any:
        """The shortest interval that holds 1 - alpha of the effect, before any experience."""

    def base_rates(self) -> dict[str, tuple[float, dict[str, float]]]:
        """By label, what a base rate's log has beside the intercept, and its gradient."""
        return {"": (0.0, {})}

    def facts(self) -> list[tuple[str, str]]:
        """Options for the head of the summary."""
        return []

    def qualified(self) -> dict[str, str]:
        """The parameters that the summary shows with a qualification, and their labels."""
        return {}

    def derived(self) -> dict[str, float]:
        """Functions of the parameters, which the summary shows too."""
        return {}

    def left_out_of_relativities(self) -> list[str]:
        """Warnings on what the a priori mean has beside the product of the relativities."""
        return []
