"""The results of the linear models."""

import pandas as pd

from credfit.results.results import Results


class LinearResults(Results):
    """A fitted linear credibility model.

    ``explain_premium`` gives ``prior``, ``portfolio_effect`` and ``own_effect``, which add up to
    the premium (lognormal: to its mean on the log scale); the risk's total ``weight`` and its
    weighted mean ``experience``; and ``z_own``, ``z_portfolio`` and ``z_prior``, which add up to
    one. `Hierarchical` adds each level's credibility factor as ``z_<column>`` and the premium down
    to that level as ``premium_<column>``, and `Hachemeister` each risk's coefficients as
    ``coef_<name>``.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
    >>> results = cf.BuhlmannStraub.from_formula("claims ~ 1", data, groups="policy").fit()
    >>> list(results.explain_premium())[:3]
    ['prior', 'portfolio_effect', 'own_effect']
    """


class HachemeisterResults(Results):
    """A fitted `Hachemeister` model. It has all that `LinearResults` has, and `cov_re`.

    ``random_effects`` and ``effect_interval`` have an entry for each varying coefficient.

    Examples
    --------
    >>> import credfit as cf
    >>> data = {"risk": [1, 1, 1], "t": [1, 2, 3], "loss": [10, 12, 17]}
    >>> filed = {"Intercept": 8, "t": 1, "sigma2": 2, "cov_re": [[4, 0], [0, 1]]}
    >>> results = cf.Hachemeister.from_formula("loss ~ t", data, groups="risk").fit(fixed=filed)
    >>> results.cov_re.to_numpy().tolist()
    [[4.0, 0.0], [0.0, 1.0]]
    """

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the coefficients between risks."""
        names = self._pricer.rating.covariance.names
        return pd.DataFrame(self._pricer.rating.cov_re, names, names)
