"""The Poisson GLMM."""

from credfit.effects.effect import CountEffect
from credfit.effects.lognormal import LognormalLaw
from credfit.frequency.model import FrequencyModel
from credfit.numerics.parameters import Values, heterogeneity


class LognormalEffect(CountEffect):
    parameters = (heterogeneity("sigma2"),)
    submodel = CountEffect()
    is_static_count = True

    def law(self, values: Values) -> LognormalLaw:
        return LognormalLaw(values["sigma2"], -0.5 * values["sigma2"])

    def starts(self, submodel: Values) -> list[Values]:
        return [{"sigma2": 0.5}]


class PoissonGLMM(FrequencyModel):
    r"""Poisson counts with a lognormal effect for each policyholder, by adaptive quadrature.

    Parameters
    ----------
    endog : array
        The claim counts.
    exog : array or DataFrame
        The design, with its own column of ones.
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

    _effect = LognormalEffect()
