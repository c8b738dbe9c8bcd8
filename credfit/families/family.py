"""What a frequency or severity model needs to know of the law of its rows."""

from abc import ABC, abstractmethod
from typing import TypeAlias

from credfit.numerics.features import Feature
from credfit.numerics.jet import Array, Value
from credfit.numerics.parameters import Parameter, Values

Kernel: TypeAlias = tuple[Value, Array, tuple[Value, ...]]


class Family(ABC):
    """The law of a response y, given its linear predictor eta and its policyholder's effect.

    ``volume`` is a row's exposure, which is already in eta, or its number of claims. ``values``
    are the working values of all structural parameters.

    Attributes
    ----------
    part
        Which part of a tariff it is: "frequency", "severity" or "total".
    parameters
        Its structural parameters.
    sufficient
        The `statistics` that the effect depends on: the claims, and then the kernel's sums.
    starts_on_logs
        Whether least squares on log y gives starting values for the coefficients.
    """

    part: str
    parameters: tuple[Parameter, ...] = ()
    sufficient: tuple[str, ...]
    starts_on_logs = False

    @property
    def submodel(self) -> "Family":
        """The family that goes with the effect's submodel."""
        return self

    @property
    def start(self) -> Values:
        """Starting values, where there is no submodel to take them from."""
        return {}

    def features(self, fixed: Values) -> list[Feature]:
        """Its special cases, given the natural values that are held."""
        return [Feature.of(p.name, p, fixed) for p in self.parameters]

    @abstractmethod
    def kernel(self, y: Array, volume: Array, eta: Value, values: Values) -> Kernel:
        """Each row's own term in the log-likelihood, its claims, and what it adds to the sums."""

    @abstractmethod
    def mean(self, volume: Array, eta: Array, values: Values) -> Array:
        """The a priori mean."""

    @abstractmethod
    def variance(self, volume: Array, mean: Array, values: Values) -> Array:
        """The variance of a row with this mean, were the effect known."""

    @abstractmethod
    def balance(self, y: Array, eta: Array) -> tuple[float, float]:
        """Two totals whose ratio is the best factor on all the means."""

    @abstractmethod
    def statistics(self, y: Array, volume: Array, mean: Array, sums: tuple[Array, ...]) -> Values:
        """What each row adds to its policyholder's history: `sufficient`, actual and expected."""
