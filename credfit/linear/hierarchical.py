"""Jewell's hierarchical model."""

from typing import Any

from credfit.errors import DataError
from credfit.linear.hierarchy import NestedEffects
from credfit.linear.model import LinearModel, linear
from credfit.linear.ratings.hierarchy import HierarchyRating
from credfit.linear.results import LinearResults
from credfit.model import Options, Specification
from credfit.model_frame.outcomes import Outcome
from credfit.model_frame.roles import hierarchy_levels
from credfit.model_frame.sample import Requirements


class Hierarchical(LinearModel):
    r"""Credibility for risks within groups within groups, to any depth (Jewell 1975).

    The methods of `fit` are "moments" (Bühlmann-Gisler), "ohlsson", "iterative", "ml" and "reml".
    The default is "moments", and "ml" with covariates.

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
    :math:`P_j = z_j x_j + (1 - z_j) P_{\mathrm{parent}}`.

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

    def _options_for(self, groups: Any) -> dict[str, Any]:
        levels = [
            level if isinstance(level, str) else str(getattr(level, "name", None) or f"level{i}")
            for i, level in enumerate(hierarchy_levels(groups), start=1)
        ]
        if len(set(levels)) < len(levels):
            raise DataError(f"groups names a level twice: {levels}.")
        return {"levels": levels}

    @classmethod
    def _specify(cls, options: Options, formula: Any) -> Specification:
        effects = NestedEffects([f"tau2_{level}" for level in options["levels"]])
        return linear(effects, HierarchyRating, Requirements(Outcome(), is_hierarchy=True))
