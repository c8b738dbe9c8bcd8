"""The interface of a response distribution, like the ``family`` of a GLM. The link is the log.

A frequency, severity or Tweedie model pairs a `Family` with an `Effect`, which is the distribution
of a random effect that multiplies the means of all the rows of one policyholder. The model's
log-likelihood then has the form

    the sum over rows of a row term  +  the sum over policyholders of log M(claims, sums).

The family supplies the row terms, and what each row adds to its policyholder's ``claims`` and
``sums``. The effect supplies log M, which is the rest of the likelihood with the random effect
integrated out. For Poisson counts y with means m, for example, the row term is
y log(m) - log(y!), and M is E[theta^(sum of y) exp(-theta (sum of m))] over the effect theta.

The methods share these arguments, whose arrays have an element for each row:

- ``y`` is the response.
- ``volume`` is the row's exposure, its weight, or the number of claims that y is the average of.
- ``eta`` is the linear predictor. It includes the offset and the log of any exposure.
- ``values`` maps the *structural* parameters, which are all but the regression coefficients, to
  their values.

A `Value` is a number, an array, or a `Jet`, which is either of them with its first and second
derivatives. The same formulas thus give a likelihood and its derivatives.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from credfit.numerics.features import Feature
from credfit.numerics.jet import Array, Value
from credfit.numerics.parameters import Parameter, Values


class KernelTerms(NamedTuple):
    """What each row contributes to the log-likelihood.

    Attributes
    ----------
    row_term
        The part of the row's log-likelihood that does not involve the random effect.
    claims
        What the row adds to its policyholder's claims. This depends on no parameter.
    sums
        What it adds to each of the policyholder's one or two other sums.
    """

    row_term: Value
    claims: Array
    sums: tuple[Value, ...]


class Family(ABC):
    """The distribution of a response, given its linear predictor and its policyholder's effect.

    Attributes
    ----------
    part
        The part of a tariff that the family models: "frequency", "severity" or "total".
    parameters
        The family's structural parameters, such as its dispersion.
    sufficient
        The names of those `statistics` from which the posterior of the effect follows. The first
        is for the ``claims`` of the `kernel`, and the others are for its ``sums``.
    starts_on_logs
        Whether the starting coefficients come from a least-squares regression of log(y).
    """

    part: str
    parameters: tuple[Parameter, ...] = ()
    sufficient: tuple[str, ...]
    starts_on_logs = False

    @property
    def submodel(self) -> "Family":
        """The family of the simpler model that is fitted first, to get starting values."""
        return self

    @property
    def start(self) -> Values:
        """The starting values of the structural parameters, if no simpler model gives them."""
        return {}

    def features(self, fixed: Values) -> list[Feature]:
        """Describe the parameters to the likelihood-ratio test, which checks that models nest.

        ``fixed`` has the values of the parameters that were held in the fit.
        """
        return [Feature.of(parameter.name, parameter, fixed) for parameter in self.parameters]

    @abstractmethod
    def kernel(self, y: Array, volume: Array, eta: Value, values: Values) -> KernelTerms:
        """Return each row's contributions to the log-likelihood."""

    @abstractmethod
    def mean(self, volume: Array, eta: Array, values: Values) -> Array:
        """Return the a priori mean of each row, which is its mean at an effect of 1."""

    @abstractmethod
    def variance(self, volume: Array, mean: Array, values: Values) -> Array:
        """Return the variance of a response whose mean, given the effect, is ``mean``."""

    @abstractmethod
    def variance_power(self, values: Values) -> float:
        """Return the power of the mean to which the `variance` is proportional."""

    @abstractmethod
    def balance(self, y: Array, eta: Array) -> tuple[float, float]:
        """Return the numerator and denominator of the factor that scales exp(eta) to the data.

        Each is a sum over the rows. The log of their ratio is added to the starting intercept.
        """

    @abstractmethod
    def statistics(self, y: Array, volume: Array, mean: Array, sums: tuple[Array, ...]) -> Values:
        """Return, by name, what each row adds to the totals that are stored for its policyholder.

        They are the `sufficient` statistics, and the "actual" and "expected" claims that
        ``explain_premium`` shows. ``mean`` is the a priori mean, and ``sums`` come from `kernel`.
        """
