"""What a frequency or severity model needs to know of the policyholder's effect, theta.

theta has mean one. A history reaches it as ``claims``, their number, and ``sums``, the totals of
what the family's kernel gives for each row. ``values`` are the working values of all structural
parameters, the family's too.
"""

from abc import ABC, abstractmethod

import numpy as np

from credfit.distributions.closed_form import GB2
from credfit.distributions.distribution import Predictive
from credfit.effects.gamma import GammaLaw
from credfit.effects.law import Law
from credfit.errors import FitError
from credfit.numerics.features import POLICYHOLDERS, Feature
from credfit.numerics.jet import Array, Value
from credfit.numerics.parameters import Parameter, StructuralParameters, Values


class Effect(ABC):
    """A random effect. A new one is most easily a `CountEffect` or a `SizeEffect`.

    Attributes
    ----------
    parameters
        Its structural parameters.
    aliases
        Functions of the parameters that ``fixed`` takes too.
    submodel
        A special case of it, whose fit gives the starting values, and which it never falls below.
    is_static_count
        Whether it is an effect on counts in which old claims never fade.
    """

    is_static_count = False
    parameters: tuple[Parameter, ...] = ()
    aliases: tuple[Parameter, ...] = ()
    submodel: "Effect | None" = None

    @abstractmethod
    def log_marginal(self, claims: Array, sums: list[Value], values: Values) -> Value:
        """Each policyholder's term in the log-likelihood, with the effect integrated out."""

    @abstractmethod
    def moment(self, claims: Array, sums: list[Array], values: Values, order: int) -> Array:
        """E[theta^order], given each history."""

    @abstractmethod
    def quantile(self, values: Values, q: float) -> float:
        """A quantile of theta before any experience."""

    @abstractmethod
    def predictive(
        self, prior: Array, volume: Array, claims: Array, sums: list[Array], values: Values
    ) -> Predictive:
        """The law of the next response, given its a priori mean, its volume and a history."""

    def starts(self, submodel: Values) -> list[Values]:
        """Starting values, from the submodel's estimates. What they leave out stays as it is."""
        return [{}]

    def as_submodel(self, submodel: Values) -> Values:
        """The working values at which this model is its submodel."""
        return {p.key: 0.0 for p in self.parameters} | submodel

    def shift(self, values: Values) -> Value:
        """The log of the mean less the kernel's eta, where the law is not scaled to mean one."""
        return 0.0

    def check(self, values: Values) -> None:  # noqa: B027
        """Refuse estimates at which no premium is finite."""

    def derived(self, values: Values) -> dict[str, float]:
        """The values of the aliases."""
        return {}

    def features(self, fixed: Values) -> list[Feature]:
        """Its special cases. By default no other effect has its parameters."""
        own = type(self).__module__
        return [
            Feature.of(f"{own}.{p.name}", p, fixed, among=POLICYHOLDERS) for p in self.parameters
        ]

    def structural(self, parameters: tuple[Parameter, ...], fixed: Values) -> StructuralParameters:
        """The model's parameters, with those held that ``fixed`` names or implies."""
        return StructuralParameters(parameters, fixed)


class CountEffect(Effect):
    """An effect on Poisson counts: u is theta, A the claims, and B the expected claims.

    Without a `law` of its own it is the constant one, which makes the model a GLM.
    """

    def law(self, values: Values) -> Law:
        """The law of u."""
        return GammaLaw(0.0)

    def log_marginal(self, claims: Array, sums: list[Value], values: Values) -> Value:
        return self.law(values).log_m(claims, sums[0])

    def moment(self, claims: Array, sums: list[Array], values: Values, order: int) -> Array:
        return self.law(values).moment(claims, sums[0], order)

    def quantile(self, values: Values, q: float) -> float:
        return self.law(values).quantile(q)

    def predictive(
        self, prior: Array, volume: Array, claims: Array, sums: list[Array], values: Values
    ) -> Predictive:
        return self.law(values).poisson_mixture(prior, claims, sums[0])


class SizeEffect(Effect):
    """An effect on gamma claims: u is a multiple of 1 / theta, and `shift` is log E[1 / u].

    Without a `law` of its own it is the constant one, which makes the model a GLM. A law other
    than the gamma needs its own `predictive`.
    """

    def law(self, values: Values) -> Law:
        """The law of u."""
        return GammaLaw(0.0)

    def log_marginal(self, claims: Array, sums: list[Value], values: Values) -> Value:
        shape = 1.0 / values["phi"]
        return self.law(values).log_m(claims, sums[0] * shape, shape)

    def moment(self, claims: Array, sums: list[Array], values: Values, order: int) -> Array:
        moment = self.law(values).moment(claims / values["phi"], sums[0] / values["phi"], -order)
        return moment * np.exp(-order * self.shift(values))

    def quantile(self, values: Values, q: float) -> float:
        return np.exp(-self.shift(values)) / self.law(values).quantile(1.0 - q)

    def predictive(
        self, prior: Array, volume: Array, claims: Array, sums: list[Array], values: Values
    ) -> Predictive:
        law, phi = self.law(values), values["phi"]
        assert isinstance(law, GammaLaw)
        mean = prior * self.moment(claims, sums, values, 1)
        return GB2(mean, phi / volume, law.variance / (1.0 + law.variance * claims / phi))


def infinite_mean(tail: str, remedy: str) -> FitError:
    return FitError(
        f"No premium exists: the best fit has an infinite mean ({tail}). Cap the large losses, "
        f"for example with pricing.aggregate_claims(..., cap=...), or {remedy}."
    )
