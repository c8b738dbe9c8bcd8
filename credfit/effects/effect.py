"""What a frequency or severity model needs to know of the policyholder's random effect.

The effect theta multiplies the mean of all of one policyholder's rows, and has mean one. A model
pairs an `Effect` with a *family*, which is the distribution of a row given theta. Estimation asks
the effect for the marginal likelihood, and pricing asks it for posterior moments.

The methods share these arguments:

``claims``
    Each policyholder's total number of claims.
``sums``
    The policyholder's other sufficient statistics, which the family defines. For Poisson counts,
    ``sums[0]`` is the total of the a priori means. For gamma claims it is the total of
    n y / exp(eta), where y is the average of a row's n claims and eta is defined in `Effect.shift`.
``values``
    The structural parameters of the effect and the family, in the *working* form that the
    likelihood uses, such as ``values["1/r"]``.
``fixed``
    The parameters that the user holds, in the form that users see, such as ``fixed["r"]``.

A `Value` is a number or an array, which during a fit also carries its derivatives. A `MixingLaw` is
the distribution of a variable u, and gives M(A, B) = E[u^A exp(-B u)]. A `Predictive` is a vector
of distributions, one for each priced row.
"""

from abc import ABC, abstractmethod

import numpy as np

from credfit.distributions.closed_form import GB2
from credfit.distributions.distribution import Predictive
from credfit.effects.gamma import GammaLaw
from credfit.effects.law import MixingLaw
from credfit.errors import FitError
from credfit.numerics.features import POLICYHOLDERS, Feature
from credfit.numerics.jet import Array, Value
from credfit.numerics.parameters import Parameter, StructuralParameters, Values


class Effect(ABC):
    """A random effect. The easiest way to add one is to subclass `CountEffect` or `SizeEffect`.

    Attributes
    ----------
    parameters
        The effect's structural parameters.
    aliases
        Other parametrisations that ``fixed`` accepts, such as MVGB2's phi and k.
    submodel
        A simpler effect that is a special case of this one. It is fitted first, to give starting
        values and a log-likelihood that the full fit must reach.
    is_static_count_effect
        Whether this is an effect on counts that is constant over time, so that an old claim weighs
        as much as a recent one.
    """

    is_static_count_effect = False
    parameters: tuple[Parameter, ...] = ()
    aliases: tuple[Parameter, ...] = ()
    submodel: "Effect | None" = None

    @abstractmethod
    def log_marginal(self, claims: Array, sums: list[Value], values: Values) -> Value:
        """Return each policyholder's term of the log-likelihood, with theta integrated out.

        The family adds the terms that do not involve theta.
        """

    @abstractmethod
    def moment(self, claims: Array, sums: list[Array], values: Values, order: int) -> Array:
        """Return the posterior moment E[theta^order] of each policyholder."""

    @abstractmethod
    def quantile(self, values: Values, q: float) -> float:
        """Return the quantile of the prior distribution of theta at the probability q."""

    @abstractmethod
    def predictive(
        self, prior: Array, volume: Array, claims: Array, sums: list[Array], values: Values
    ) -> Predictive:
        """Return the posterior predictive distribution of the response in each row to be priced.

        ``prior`` is the row's a priori mean, and ``volume`` its exposure or its number of claims.
        ``claims`` and ``sums`` describe the past of the row's policyholder.
        """

    @abstractmethod
    def check(self, values: Values) -> None:
        """Raise a `FitError` if the mean, and so every premium, is infinite at these values."""

    def starts(self, submodel: Values) -> list[Values]:
        """Return one or more sets of starting values, given the submodel's estimates.

        A parameter that a set leaves out starts at the submodel's estimate.
        """
        return [{}]

    def as_submodel(self, submodel: Values) -> Values:
        """Return the working values at which this model equals the submodel with these values."""
        return {parameter.key: 0.0 for parameter in self.parameters} | submodel

    def shift(self, values: Values) -> Value:
        """Return log(a priori mean) - eta, where eta is the linear predictor in the likelihood.

        Some likelihoods are written with a multiplier of exp(eta) whose mean is not one, and may
        even be infinite during the search. The shift is the log of that mean.
        """
        return 0.0

    def derived(self, values: Values) -> dict[str, float]:
        """Return the value of each of the `aliases`, by name."""
        return {}

    def features(self, fixed: Values) -> list[Feature]:
        """Describe each parameter, so that a likelihood-ratio test can tell if models are nested.

        Two models have a feature in common if its name is the same. The default names include the
        subclass's module, so that they match those of no other effect.
        """
        module = type(self).__module__
        return [
            Feature.of(f"{module}.{parameter.name}", parameter, fixed, among=POLICYHOLDERS)
            for parameter in self.parameters
        ]

    def structural(self, parameters: tuple[Parameter, ...], fixed: Values) -> StructuralParameters:
        """Divide the model's parameters into those that ``fixed`` holds and those to estimate."""
        return StructuralParameters(parameters, fixed)


class CountEffect(Effect):
    """An effect on Poisson counts.

    Given theta, a policyholder's likelihood is proportional to theta^A exp(-B theta), where A is
    the number of claims and B is their a priori expected number. So u is theta itself.

    A subclass overrides `law`. In this class theta is the constant one, which gives a Poisson GLM.
    """

    def law(self, values: Values) -> MixingLaw:
        """Return the prior distribution of theta."""
        return GammaLaw(0.0)

    def log_marginal(self, claims: Array, sums: list[Value], values: Values) -> Value:
        return self.law(values).log_mixing_integral(claims, sums[0])

    def moment(self, claims: Array, sums: list[Array], values: Values, order: int) -> Array:
        return self.law(values).moment(claims, sums[0], order)

    def quantile(self, values: Values, q: float) -> float:
        return self.law(values).quantile(q)

    def predictive(
        self, prior: Array, volume: Array, claims: Array, sums: list[Array], values: Values
    ) -> Predictive:
        return self.law(values).poisson_mixture(prior, claims, sums[0])

    def check(self, values: Values) -> None:
        """Accept all values, because the law of an effect on counts always has mean one."""


class SizeEffect(Effect):
    """An effect on gamma claim sizes with the dispersion phi.

    A claim has the mean exp(eta) / u. Given u, a policyholder's likelihood is then proportional to
    u^A exp(-B u), with A = ``claims`` / phi and B = ``sums[0]`` / phi. The effect of mean one is
    theta = exp(-shift) / u, where `shift` is log E[1 / u].

    A subclass overrides `law` and `shift`. It also overrides `predictive` if u is not gamma, and
    `check` if E[1 / u] can be infinite. In this class u is the constant one, which gives a gamma
    GLM.
    """

    def law(self, values: Values) -> MixingLaw:
        """Return the prior distribution of u."""
        return GammaLaw(0.0)

    def log_marginal(self, claims: Array, sums: list[Value], values: Values) -> Value:
        shape_per_claim = 1.0 / values["phi"]
        return self.law(values).log_mixing_integral(
            claims, sums[0] * shape_per_claim, shape_per_claim
        )

    def moment(self, claims: Array, sums: list[Array], values: Values, order: int) -> Array:
        phi = values["phi"]
        moment_of_inverse_u = self.law(values).moment(claims / phi, sums[0] / phi, -order)
        return moment_of_inverse_u * np.exp(-order * self.shift(values))

    def quantile(self, values: Values, q: float) -> float:
        return np.exp(-self.shift(values)) / self.law(values).quantile(1.0 - q)

    def predictive(
        self, prior: Array, volume: Array, claims: Array, sums: list[Array], values: Values
    ) -> Predictive:
        """Return the distribution of a gamma average claim divided by u's gamma posterior."""
        law = self.law(values)
        assert isinstance(law, GammaLaw)
        phi = values["phi"]
        mean = prior * self.moment(claims, sums, values, 1)
        inverse_posterior_shape = law.variance / (1.0 + law.variance * claims / phi)
        return GB2(mean, within=phi / volume, between=inverse_posterior_shape)

    def check(self, values: Values) -> None:
        """Accept all values, which is right for any law whose E[1 / u] is always finite."""


def infinite_mean_error(tail: str, remedy: str) -> FitError:
    """Return the error for a fit whose mean is infinite.

    ``tail`` is a clause that says how heavy the fitted tail is, and ``remedy`` says which parameter
    the user could fix.
    """
    return FitError(
        f"No premium exists: the best fit has an infinite mean ({tail}). Cap the large losses, "
        f"for example with pricing.aggregate_claims(..., cap=...), or {remedy}."
    )
