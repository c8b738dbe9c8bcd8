"""The Poisson GLM."""

from credfit.effects.effect import CountEffect
from credfit.frequency.model import FrequencyModel


class PoissonGLM(FrequencyModel):
    r"""Independent Poisson counts with a log link: the tariff without experience rating.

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
    MVNB : The same with experience rating.

    Notes
    -----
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

    _effect = CountEffect()
