"""The public class `MVNB`, the multivariate negative binomial, and its gamma random effect.

The parent `FrequencyModel` provides the constructors and the fit. The base class `CountEffect`
derives the likelihood and the premiums from the distribution that `GammaEffect.law` returns.

In the methods, ``values`` maps the parameters to their values. It has r in the form "1/r", which is
the variance of the effect. A portfolio without heterogeneity then lies at 0 and not at infinity.
"""

from credfit.effects.effect import CountEffect
from credfit.effects.gamma import GammaLaw
from credfit.frequency.model import FrequencyModel
from credfit.numerics.parameters import Parameter, Values, heterogeneity


class GammaEffect(CountEffect):
    """A policyholder's multiplier of its expected claims, gamma with mean 1 and shape r."""

    parameters: tuple[Parameter, ...] = (heterogeneity("r", reciprocal=0.0),)
    submodel = CountEffect()  # The Poisson GLM is fitted first, to get starting coefficients.
    is_static_count_effect = True  # The effect on the counts is the same in every period.

    def law(self, values: Values) -> GammaLaw:
        """Return the distribution of the effect."""
        return GammaLaw(values["1/r"])

    def starts(self, submodel: Values) -> list[Values]:
        """Start the search from a single point, r = 2."""
        return [{"1/r": 0.5}]


class MVNB(FrequencyModel):
    r"""Poisson counts with a gamma effect for each policyholder (Jeong 2020).

    Parameters
    ----------
    endog : array
        The claim counts.
    exog : array or DataFrame
        The design matrix. It must include a column of ones if an intercept is wanted.
    groups, time, exposure, offset : array
        As in `from_formula`.

    See Also
    --------
    PoissonGLMM : The same with a lognormal effect.
    DynamicMVNB : The recommended model, of which this is the case where old claims never fade.
    Compound : Joins it with a severity model.

    Notes
    -----
    With :math:`\theta_i \sim \mathrm{Gamma}(r, r)` and
    :math:`N_{it} \mid \theta_i \sim \mathrm{Poisson}(\nu_{it} \theta_i)`, the factor on the a
    priori mean is

    .. math:: \frac{r + \sum_t n_{it}}{r + \sum_t \nu_{it}}.

    References
    ----------
    - Jeong, H. (2020). Application of random effects in dependent compound risk model. University
      of Connecticut.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> model = cf.MVNB.from_formula("claims ~ sex", data, groups="policy", exposure="exposure")
    >>> list(model.fit().structural_params.index)
    ['r']
    """

    _effect = GammaEffect()
