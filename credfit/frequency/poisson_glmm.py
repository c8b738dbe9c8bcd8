"""The Poisson GLMM."""

from credfit.frequency.model import FrequencyModel
from credfit.frequency.poisson_glm import PoissonGLM
from credfit.numerics.lognormal import LognormalLaw
from credfit.numerics.mixing import Law
from credfit.numerics.parameters import Values, heterogeneity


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

    Notes
    -----
    .. math:: \log \theta_i \sim N(-\sigma^2 / 2, \sigma^2), \quad
        N_{it} \mid \theta_i \sim \mathrm{Poisson}(\nu_{it} \theta_i)

    The effect has mean one, so the intercept is lme4's plus :math:`\sigma^2 / 2`.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> results = cf.PoissonGLMM.from_formula("claims ~ sex", data, groups="policy").fit()
    >>> list(results.structural_params.index)
    ['sigma2']
    """

    _parameters = (heterogeneity("sigma2"),)
    _submodel = PoissonGLM

    def _law(self, values: Values) -> Law:
        return LognormalLaw(values["sigma2"], -0.5 * values["sigma2"])

    def _starts(self, submodel: Values) -> list[Values]:
        return [{"sigma2": 0.5}]
