"""The premiums of `Hierarchical`, and of `BuhlmannStraub` as the case of one level.

The risks form a tree whose *levels* run from the outermost, such as region, to the risks
themselves. Each *node* has a credibility factor z and a mean residual x. Its predicted effect,
which includes those of its ancestors, follows from its parent's (Jewell 1975):

    effect = z x + (1 - z) parent's effect,

starting from 0 for the portfolio. A node without experience has z = 0.

``fit.history`` has the fitted risks' ``ids``, which in a hierarchy are whole paths, and the sums of
their weights and weighted residuals. `Quotes` are the rows to be priced. ``quotes.predictor`` is
the a priori mean, ``quotes.volume`` the weight, ``quotes.groups`` the row's id, and
``quotes.group`` its position in the history, or -1 for a new risk. `Labels` is a factor: ``codes``
into distinct ``values``. ``lookup(values, position)`` gives 0 at the position -1.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from credfit.dataframes.labels import Labels, locate_labels
from credfit.experience_rating.quotes import Quotes
from credfit.linear.algebra.nested import credibility_by_level, number_children, parents_of
from credfit.linear.nested_covariance import NestedCovariance
from credfit.linear.ratings.additive import AdditiveRating, PredictedEffects
from credfit.numerics.jet import Array
from credfit.numerics.ragged import lookup

_MIN_WEIGHT = 1e-300  # A risk without weight then has a mean of 0, not 0 / 0.


def _ancestors(paths: pd.MultiIndex, depth: int) -> Labels:
    """Cut the paths to their first ``depth`` labels, and number them as `parents_of` does."""
    prefixes = pd.MultiIndex(paths.levels[:depth], paths.codes[:depth])
    node = np.zeros(len(paths), dtype=np.intp)
    for codes in prefixes.codes:
        node, first_path = number_children(node, codes)
    return Labels(node, prefixes[first_path])


def _credibility_column(level: str) -> str:
    """Name a level's column in ``explain_premium``, avoiding z_own, z_portfolio and z_prior."""
    return f'z_Q("{level}")' if level in ("own", "portfolio", "prior") else f"z_{level}"


@dataclass(frozen=True)
class _PathPosterior:
    """The credibility calculation along each row's path through the tree.

    Attributes
    ----------
    credibility_factors
        The z of the row's node at each level, outermost first.
    cumulative_effects
        The portfolio's effect of 0, and then the predicted effect of the row's node at each level.
    error_variance
        The posterior variance of the last of those effects.
    """

    credibility_factors: list[Array]
    cumulative_effects: list[Array]
    error_variance: Array


class HierarchyRating(AdditiveRating):
    """Prices risks with one random effect at each level of a tree."""

    covariance: NestedCovariance

    @cached_property
    def _credibility_by_level(self) -> list[tuple[Array, Array]]:
        """The z and the x of the fitted nodes at each level, outermost first."""
        history = self.fit.history
        weight = np.maximum(history.sums["weight"], _MIN_WEIGHT)
        mean_residual = history.sums["residual"] / weight
        ratios = self.covariance.ratios(self.values)
        return credibility_by_level(parents_of(history.ids), ratios, weight, mean_residual)

    @cached_property
    def _outer_node_paths(self) -> list[pd.Index]:
        """The paths of the fitted nodes at each level above the risks."""
        ids = self.fit.history.ids
        return [_ancestors(ids, depth).values for depth in range(1, ids.nlevels)]

    def _nodes_by_level(self, ids: Labels, risk: Array) -> list[Array]:
        """Return each row's node at each level, or -1 for a node that the history lacks.

        A new risk may belong to a known group, so the outer nodes are found from its path.
        """
        nodes = []
        for fitted_paths in self._outer_node_paths:
            ancestors = _ancestors(ids.values, fitted_paths.nlevels)
            node_of_ancestor = locate_labels(ancestors.values, fitted_paths, "groups")
            node_of_id = ancestors.translate(node_of_ancestor)
            nodes.append(ids.translate(node_of_id))
        return [*nodes, risk]

    def _path_posterior(self, ids: Labels, risk: Array) -> _PathPosterior:
        """Apply the credibility formula to each row, from the outermost level to the risk."""
        factors = []
        effects = [np.zeros(len(risk))]
        variance = np.zeros(len(risk))
        for level, node in enumerate(self._nodes_by_level(ids, risk)):
            z_of_nodes, mean_of_nodes = self._credibility_by_level[level]
            level_variance = self.values[self.covariance.names[level]]
            z = lookup(z_of_nodes, node)
            factors.append(z)
            effects.append(z * lookup(mean_of_nodes, node) + (1.0 - z) * effects[-1])
            variance = (1.0 - z) * (level_variance + (1.0 - z) * variance)
        return _PathPosterior(factors, effects, variance)

    def predict_effects(self, quotes: Quotes) -> PredictedEffects:
        """Split each row's effect into that of the risk's parent and the risk's own remainder."""
        assert quotes.groups is not None
        posterior = self._path_posterior(quotes.groups, quotes.group)
        factors = posterior.credibility_factors
        effects = posterior.cumulative_effects

        level_names = self.fit.options.get("levels", [])  # BuhlmannStraub has no such columns.
        columns = {_credibility_column(name): factors[i] for i, name in enumerate(level_names)}
        for i, name in enumerate(level_names, start=1):
            columns[f"premium_{name}"] = quotes.predictor + effects[i]

        if len(factors) == 1:  # 1 - (1 - z) would differ from z by a rounding error.
            z_total = factors[0]
        else:
            z_total = 1.0 - np.prod([1.0 - z for z in factors], axis=0)
        return PredictedEffects(
            portfolio_effect=effects[-2],
            own_effect=effects[-1] - effects[-2],
            z_own=factors[-1],
            z_total=z_total,
            extra_columns=columns,
        )

    def predictive_moments(self, quotes: Quotes) -> tuple[Array, Array]:
        """Return the mean and the variance of each row's response, given the history."""
        assert quotes.groups is not None
        posterior = self._path_posterior(quotes.groups, quotes.group)
        mean = quotes.predictor + posterior.cumulative_effects[-1]
        return mean, posterior.error_variance + self.values["sigma2"] / quotes.volume

    def effects(self, group: Array) -> dict[str, Array]:
        """Return the posterior mean and sd of these risks' effects, summed over all levels."""
        posterior = self._path_posterior(Labels(group, self.fit.history.ids), group)
        return {"mean": posterior.cumulative_effects[-1], "sd": np.sqrt(posterior.error_variance)}

    @property
    def effect_variance(self) -> float:
        """The prior variance of a risk's effect, summed over all levels."""
        return sum(self.values[name] for name in self.covariance.names)
