"""The public class `GammaGLM`, which is the severity model without a random effect.

Its parent `SeverityModel` provides the constructors and the fit.
"""

from credfit.effects.effect import SizeEffect
from credfit.severity.model import SeverityModel


class GammaGLM(SeverityModel):
    r"""Independent gamma claims with a log link: the tariff without experience rating.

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
    MVGP : The same with experience rating.

    Notes
    -----
    The average of n claims is gamma with shape :math:`n / \phi` and mean
    :math:`\exp(x \beta + \gamma n)`. ``phi`` is the maximum likelihood estimate, where
    statsmodels takes Pearson's. The coefficients are the same.

    References
    ----------
    - McCullagh, P. and Nelder, J. A. (1989). Generalized Linear Models, second edition. Chapman and
      Hall.
    - Jeong, H. (2020). Application of random effects in dependent compound risk model. University
      of Connecticut.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> results = cf.GammaGLM.from_formula("average ~ capacity", data, counts="claims").fit()
    >>> list(results.params.index)
    ['Intercept', 'capacity', 'phi']
    """

    _effect = SizeEffect()  # This base class of the random effects is the constant 1.
