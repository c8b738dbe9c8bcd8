"""Jewell's hierarchical credibility model, with a random effect at each level of grouping.

``_specify`` gives the base class the model's three parts: the covariance of its rows, the class
that computes its premiums, and what it requires of a table. `Outcome` is a response that may be
any real number. The option "levels" has the names of the levels, and is saved with a fit.
"""

from typing import Any

from credfit.errors import DataError
from credfit.formula.formula import Formula
from credfit.linear.model import LinearModel, linear_specification
from credfit.linear.nested_covariance import NestedCovariance
from credfit.linear.ratings.hierarchy import HierarchyRating
from credfit.linear.results import LinearResults
from credfit.model import Options, Specification
from credfit.model_frame.outcomes import Outcome
from credfit.model_frame.roles import hierarchy_levels
from credfit.model_frame.sample import Requirements


class Hierarchical(LinearModel):
    r"""Credibility for risks within groups within groups, to any depth (Jewell 1975).

    The methods of `fit` are "moments" (Bühlmann-Gisler), "ohlsson", "iterative" (Bichsel-Straub),
    "ml" and "reml". The default is "moments", or "ml" if there are covariates.

    Parameters
    ----------
    endog : array
        The average per unit of weight.
    exog : array or DataFrame
        The design, with its own column of ones.
    groups : list of arrays, or DataFrame
        The levels, outermost first. A risk is its whole path, so a label may recur under another
        parent, and a risk that moves to another parent starts a new history.
    time, weights, offset : array
        As in `from_formula`.

    See Also
    --------
    BuhlmannStraub : The case of one level.

    Notes
    -----
    Each level adds an effect with the variance ``tau2_<column>``. Premiums run down the levels as
    :math:`P_j = z_j x_j + (1 - z_j) P_{\mathrm{parent}}`, where group j has the credibility factor
    :math:`z_j` and the mean experience :math:`x_j`.

    References
    ----------
    - Jewell, W. S. (1975). The use of collateral data in credibility theory: a hierarchical model.
      Giornale dell'Istituto Italiano degli Attuari 38.
    - Bühlmann, H. and Gisler, A. (2005). A Course in Credibility Theory and its Applications.
      Springer.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
    >>> model = cf.Hierarchical.from_formula("claims ~ 1", data, groups=["cover", "policy"])
    >>> list(model.fit().structural_params.index)
    ['sigma2', 'tau2_cover', 'tau2_policy']
    """

    _results = LinearResults
    _methods = ("moments", "ohlsson", "iterative", "ml", "reml")

    def _options_from_groups(self, groups: Any) -> Options:
        """Name each level after its column. An array without a name is level1, level2 and so on."""
        names = []
        for number, level in enumerate(hierarchy_levels(groups), start=1):
            if isinstance(level, str):
                names.append(level)
            else:
                names.append(str(getattr(level, "name", None) or f"level{number}"))
        if len(set(names)) < len(names):
            raise DataError(f"groups names a level twice: {names}. List each level once.")
        return {"levels": names}

    @classmethod
    def _specify(cls, options: Options, formula: Formula | None) -> Specification:
        covariance = NestedCovariance([f"tau2_{level}" for level in options["levels"]])
        requirements = Requirements(Outcome(), is_hierarchy=True)
        return linear_specification(covariance, HierarchyRating, requirements)
