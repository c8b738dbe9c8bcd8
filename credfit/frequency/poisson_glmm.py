"""The public class `PoissonGLMM`, and its lognormal random effect.

The parent `FrequencyModel` provides the constructors and the fit. The base class `CountEffect`
derives the likelihood and the premiums from the distribution that the effect's ``law`` returns.
In the methods, ``values`` maps the parameters to their values.
"""

from credfit.effects.effect import CountEffect
from credfit.effects.lognormal import LognormalLaw
from credfit.frequency.model import FrequencyModel
from credfit.numerics.parameters import Values, heterogeneity


class LognormalCountEffect(CountEffect):
    """A policyholder's multiplier of its expected claims, lognormal with mean 1."""

    parameters = (heterogeneity("sigma2"),)  # It may be 0, where the model is the GLM.
    submodel = CountEffect()  # The Poisson GLM is fitted first, to get starting coefficients.
    is_static_count_effect = True  # The effect on the counts is the same in every period.

    def law(self, values: Values) -> LognormalLaw:
        """Return the distribution of the effect, whose log has the variance sigma2."""
        mean_of_log = -0.5 * values["sigma2"]
        return LognormalLaw(values["sigma2"], mean_of_log)

    def starts(self, submodel: Values) -> list[Values]:
        """Start the search from a single point."""
        return [{"sigma2": 0.5}]


class PoissonGLMM(FrequencyModel):
    r"""Poisson counts with a lognormal effect for each policyholder, by adaptive quadrature.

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
    MVNB : The same with a gamma effect, in closed form.

    Notes
    -----
    .. math:: \log \theta_i \sim N(-\sigma^2 / 2, \sigma^2), \quad
        N_{it} \mid \theta_i \sim \mathrm{Poisson}(\nu_{it} \theta_i)

    The effect has mean one, so the intercept is lme4's plus :math:`\sigma^2 / 2`.

    References
    ----------
    - Jeong, H. (2020). Application of random effects in dependent compound risk model. University
      of Connecticut.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> results = cf.PoissonGLMM.from_formula("claims ~ sex", data, groups="policy").fit()
    >>> list(results.structural_params.index)
    ['sigma2']
    """

    _effect = LognormalCountEffect()
