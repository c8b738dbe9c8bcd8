"""The public class `PoissonGLM`, which is the frequency model without a random effect.

Its parent `FrequencyModel` provides the constructors and the fit.
"""

from credfit.effects.effect import CountEffect
from credfit.frequency.model import FrequencyModel


class PoissonGLM(FrequencyModel):
    r"""Independent Poisson counts with a log link: the tariff without experience rating.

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
    MVNB : The same with experience rating.

    Notes
    -----
    The count of policyholder i in period t, with exposure e and rating factors x, is

    .. math:: N_{it} \sim \mathrm{Poisson}(\nu_{it}), \quad \nu_{it} = e_{it} \exp(x_{it} \alpha)

    References
    ----------
    - McCullagh, P. and Nelder, J. A. (1989). Generalized Linear Models, second edition. Chapman and
      Hall.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> results = cf.PoissonGLM.from_formula("claims ~ sex", data, exposure="exposure").fit()
    >>> list(results.params.index)
    ['Intercept', 'sex[T.male]']
    """

    _effect = CountEffect()  # This base class of the random effects is the constant 1.
