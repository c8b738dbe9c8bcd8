"""The classes that the linear models' ``fit`` returns.

Nearly all of their behaviour comes from `Results`, which every model shares. These subclasses
document the columns of ``explain_premium``, and add the covariance matrix of Hachemeister's model.
"""

import pandas as pd

from credfit.results.results import Results


class LinearResults(Results):
    """A fitted linear credibility model.

    ``explain_premium`` gives these columns:

    - ``prior`` is the linear predictor, ``portfolio_effect`` is the effect that the risk shares
      with others, and ``own_effect`` is that of the risk alone. They add up to the premium, or in
      the lognormal family to the mean on the log scale.
    - ``weight`` is the risk's total past weight, and ``experience`` is its weighted mean response.
    - ``z_own``, ``z_portfolio`` and ``z_prior`` are the credibility of the risk's experience, of
      the portfolio's experience and of the prior. They add up to one.

    `Hierarchical` adds each level's credibility factor as ``z_<column>``, and the premium down to
    that level as ``premium_<column>``. `Hachemeister` adds each risk's coefficients as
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
        """The covariance matrix, between risks, of the coefficients that vary by risk."""
        rating = self._pricer.rating
        names = rating.covariance.names
        return pd.DataFrame(rating.cov_re, index=names, columns=names)
