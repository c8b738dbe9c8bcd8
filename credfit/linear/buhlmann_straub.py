"""The Bühlmann-Straub model, which is fitted and priced as a hierarchy with a single level.

``_specify`` gives the base class the model's three parts: the covariance of its rows, the class
that computes its premiums, and what it requires of a table. `Outcome` is a response that may be
any real number.
"""

from credfit.formula.formula import Formula
from credfit.linear.model import LinearModel, linear_specification
from credfit.linear.nested_covariance import NestedCovariance
from credfit.linear.ratings.hierarchy import HierarchyRating
from credfit.linear.results import LinearResults
from credfit.model import Options, Specification
from credfit.model_frame.outcomes import Outcome
from credfit.model_frame.sample import Requirements


class BuhlmannStraub(LinearModel):
    r"""The Bühlmann-Straub credibility model, which without weights is the Bühlmann model.

    The methods of `fit` are "moments" (the unbiased estimators, cut off at zero), "iterative"
    (Bichsel-Straub), "ml" and "reml". The default is "moments", or "ml" if there are covariates.

    Parameters
    ----------
    endog : array
        The average per unit of weight.
    exog : array or DataFrame
        The design, with its own column of ones.
    groups, time, weights, offset : array
        As in `from_formula`.

    See Also
    --------
    Hierarchical : For risks within groups.
    Hachemeister : For a trend in each risk.
    CommonEffects : For an effect that risks share.

    Notes
    -----
    .. math:: y_{it} = x_{it} \beta + \Theta_i + \varepsilon_{it}, \quad
        \mathrm{Var}\, \Theta_i = \tau^2, \quad \mathrm{Var}\, \varepsilon_{it} = \sigma^2 / w_{it}

    A risk with total weight w has the credibility :math:`w / (w + \sigma^2 / \tau^2)`. The
    collective mean is weighted by credibility. To use another mean, fix the intercept.

    References
    ----------
    - Bühlmann, H. and Straub, E. (1970). Glaubwürdigkeit für Schadensätze. Mitteilungen der
      Vereinigung Schweizerischer Versicherungsmathematiker 70.
    - Bühlmann, H. and Gisler, A. (2005). A Course in Credibility Theory and its Applications.
      Springer.

    Examples
    --------
    >>> import credfit as cf
    >>> data = {"risk": [1, 1, 1, 2, 2, 2], "loss": [3, 5, 7, 6, 12, 9]}
    >>> results = cf.BuhlmannStraub.from_formula("loss ~ 1", data, groups="risk").fit()
    >>> results.predict_premium().round(4).to_dict()
    {1: 5.5417, 2: 8.4583}
    """

    _results = LinearResults
    _methods = ("moments", "iterative", "ml", "reml")

    @classmethod
    def _specify(cls, options: Options, formula: Formula | None) -> Specification:
        covariance = NestedCovariance(["tau2"])
        return linear_specification(covariance, HierarchyRating, Requirements(Outcome()))
