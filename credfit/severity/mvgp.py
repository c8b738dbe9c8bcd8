"""The public class `MVGP`, the multivariate generalized Pareto, and its inverse gamma effect.

The parent `SeverityModel` provides the constructors and the fit. A policyholder's effect theta has
mean 1 and multiplies the means of its claims. The base class `SizeEffect` derives the likelihood
and the premiums from the distribution of u, a multiple of 1 / theta.

In the methods, ``values`` maps the parameters to their values. It has k in the form "1/(k+1)",
which is the variance of u. A portfolio without heterogeneity then lies at 0 and not at infinity.
"""

from credfit.effects.effect import SizeEffect, infinite_mean_error
from credfit.effects.gamma import GammaLaw
from credfit.numerics.features import POLICYHOLDERS, Feature
from credfit.numerics.jet import Value, log1p
from credfit.numerics.parameters import Values, heterogeneity
from credfit.severity.model import SeverityModel

_K = heterogeneity("k", reciprocal=1.0)


class InverseGammaEffect(SizeEffect):
    """The effect theta = k / ((k + 1) u), where u is gamma with mean 1 and shape k + 1."""

    parameters = (_K,)
    submodel = SizeEffect()  # The GLM is fitted first, to get starting values.

    def law(self, values: Values) -> GammaLaw:
        """Return the distribution of u."""
        return GammaLaw(values["1/(k+1)"])

    def shift(self, values: Values) -> Value:
        """Return log E[1 / u] = log((k + 1) / k), the constant that scales theta to a mean of 1."""
        return -log1p(-values["1/(k+1)"])

    def starts(self, submodel: Values) -> list[Values]:
        """Start with part of the GLM's dispersion moved to the effect, and with k at least 1.5."""
        glm_phi = submodel["phi"]
        return [{"phi": 0.7 * glm_phi, "1/(k+1)": min(0.2 * glm_phi, 0.4)}]

    def features(self, fixed: Values) -> list[Feature]:
        """Describe k to the likelihood-ratio test, given the parameters that were held.

        `MVGB2` also calls its variance "effect", so the test sees that it contains this model.
        """
        return [Feature.of("effect", _K, fixed, among=POLICYHOLDERS)]

    def check(self, values: Values) -> None:
        """Raise a `FitError` if the estimate of k is 0 or less, where the mean is infinite."""
        if values["1/(k+1)"] >= 1.0:
            cause = f"the tail index k + 1 is {1 / values['1/(k+1)']:.3f}, and must exceed 1"
            raise infinite_mean_error(cause, "fix k, as in fixed={'k': 1}")


class MVGP(SeverityModel):
    r"""Gamma claims with an inverse gamma effect for each policyholder (Jeong 2020).

    Parameters
    ----------
    endog : array
        The average claim of each row.
    exog : array or DataFrame
        The design matrix. It must include a column of ones if an intercept is wanted.
    groups, time, counts, offset, dependence
        As in `from_formula`.

    See Also
    --------
    MVGB2 : Lets the data choose the shape of the claims too.
    Compound : Joins it with a frequency model.

    Notes
    -----
    With :math:`1 / \theta_i \sim \mathrm{Gamma}(k + 1, k)`, a single claim is generalized
    Pareto with tail index k + 1. For averages c of n claims with a priori means :math:`\mu`,
    the factor is

    .. math:: \frac{k \phi + \sum_t n_t c_t / \mu_t}{k \phi + \sum_t n_t}.

    References
    ----------
    - Jeong, H. (2020). Application of random effects in dependent compound risk model. University
      of Connecticut.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
    >>> model = cf.MVGP.from_formula("average ~ 1", data, groups="policy", counts="claims")
    >>> [round(end, 2) for end in model.fit(fixed={"k": 11}).effect_interval()]
    [0.49, 1.63]
    """

    _effect = InverseGammaEffect()
