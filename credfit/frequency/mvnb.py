"""The multivariate negative binomial."""

from credfit.effects.effect import CountEffect
from credfit.effects.gamma import GammaLaw
from credfit.frequency.model import FrequencyModel
from credfit.numerics.parameters import Parameter, Values, heterogeneity


class GammaEffect(CountEffect):
    parameters: tuple[Parameter, ...] = (heterogeneity("r", reciprocal=0.0),)
    submodel = CountEffect()
    is_static_count = True

    def law(self, values: Values) -> GammaLaw:
        return GammaLaw(values["1/r"])

    def starts(self, submodel: Values) -> list[Values]:
        return [{"1/r": 0.5}]


class MVNB(FrequencyModel):
    r"""Poisson counts with a gamma effect for each policyholder (Jeong 2020).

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
