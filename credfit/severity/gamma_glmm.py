"""The public class `GammaGLMM`, and its lognormal random effect.

The parent `SeverityModel` provides the constructors and the fit. A policyholder's effect theta has
mean 1 and multiplies the means of its claims. The base class `SizeEffect` derives the likelihood
and the premiums from the distribution of u, a multiple of 1 / theta. In the methods, ``values``
maps the dispersion phi and the variance sigma2 to their values.
"""

import numpy as np

from credfit.distributions.distribution import Predictive
from credfit.effects.effect import SizeEffect
from credfit.effects.lognormal import GammaLognormal, LognormalLaw
from credfit.numerics.jet import Array, Value
from credfit.numerics.parameters import Values, heterogeneity
from credfit.severity.model import SeverityModel


class LognormalSizeEffect(SizeEffect):
    """The effect theta = exp(-sigma2 / 2) / u, where log(u) is normal with variance sigma2."""

    parameters = (heterogeneity("sigma2"),)  # It may be 0, where the model is the GLM.
    submodel = SizeEffect()  # The GLM is fitted first, to get starting values.

    def law(self, values: Values) -> LognormalLaw:
        """Return the distribution of u, whose log has mean 0."""
        return LognormalLaw(values["sigma2"])

    def shift(self, values: Values) -> Value:
        """Return log E[1 / u], the constant that scales theta to a mean of 1."""
        return 0.5 * values["sigma2"]

    def starts(self, submodel: Values) -> list[Values]:
        """Start with the GLM's dispersion divided between the claims and the effect."""
        glm_phi = submodel["phi"]
        return [{"phi": 0.7 * glm_phi, "sigma2": min(0.3 * glm_phi, 0.5)}]

    def predictive(
        self, prior: Array, volume: Array, claims: Array, sums: list[Array], values: Values
    ) -> Predictive:
        """Return the distribution of the average of ``volume`` future claims, for each row.

        ``prior`` is the row's a priori mean. ``claims`` is its policyholder's number of past
        claims, and ``sums[0]`` the sum of those claims, each divided by its mean at u = 1. The
        result is a gamma, mixed over the posterior of u.
        """
        phi = values["phi"]
        mean_at_unit_u = prior * np.exp(-self.shift(values))
        # The likelihood of the past claims is proportional to u^a exp(-b u).
        a = claims / phi
        b = sums[0] / phi
        return GammaLognormal(mean_at_unit_u, a, b, self.law(values), phi / volume)


class GammaGLMM(SeverityModel):
    r"""Gamma claims with a lognormal effect for each policyholder, by adaptive quadrature.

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
    MVGP : The same with an inverse gamma effect, in closed form.

    Notes
    -----
    With :math:`\log \theta_i \sim N(-\sigma^2 / 2, \sigma^2)`, the average of n claims is gamma
    with shape :math:`n / \phi` and mean :math:`\theta_i \exp(x \beta + \gamma n)` (Jeong 2020).

    References
    ----------
    - Jeong, H. (2020). Application of random effects in dependent compound risk model. University
      of Connecticut.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
    >>> model = cf.GammaGLMM.from_formula("average ~ 1", data, groups="policy", counts="claims")
    >>> list(model.fit().structural_params.index)
    ['phi', 'sigma2']
    """

    _effect = LognormalSizeEffect()
