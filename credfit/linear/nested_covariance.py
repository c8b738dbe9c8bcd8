"""The covariance of nested random effects, for `Hierarchical` and `BuhlmannStraub`.

The risks form a tree. Each *level* of it, such as region or risk, adds a random effect for each of
its *nodes*, and has its own variance. Levels are listed from the outermost to the innermost, whose
nodes are the risks. Bühlmann-Straub has that one level alone. ``parents[level][j]`` is the number
of node j's parent. A row of weight w has the error variance sigma2 / w.

The fitting routine in `credfit.linear.likelihood` calls these methods. ``sums`` has the rows and
their sums by risk, and ``problem`` has the options of the fit and the coefficients to estimate.
``fixed`` has the values at which the user holds parameters, and ``held`` adds a zero for each
parameter that the data cannot determine.
"""

import numpy as np

from credfit.errors import DataError
from credfit.estimation.engine import Problem
from credfit.linear.algebra.moment_errors import nested_moment_covariance
from credfit.linear.algebra.nested import NestedSolver, nested_moment_estimates, parents_of
from credfit.linear.algebra.risks import RiskSums, marginal_volume
from credfit.linear.covariance import (
    LIKELIHOOD_METHODS,
    SIGMA2,
    Covariance,
    FitSetup,
    VarianceRatios,
    confounding_warning,
    is_confounded,
    sigma2_with_floor,
    with_ratio_scale,
)
from credfit.numerics.features import POLICYHOLDERS, Feature
from credfit.numerics.jet import Array
from credfit.numerics.parameters import Parameter, Values, heterogeneity

_OUTER_VARIANCE_IS_ZERO = (
    "These groups differ no more than chance explains, so that level has no weight."
)


def _tree(sums: RiskSums) -> list[Array]:
    assert sums.rows.groups is not None
    return parents_of(sums.rows.groups.values)


def _refuse_covariates(problem: Problem) -> None:
    """Raise an error if a moment method is asked to estimate more than an intercept."""
    n_intercepts = 0 if problem.estimable.constant is None else 1
    if problem.estimable.size > n_intercepts:
        raise DataError(
            f"method={problem.options.method!r} estimates one collective mean, and takes no "
            "covariates. Use method='ml' or method='reml'."
        )


class NestedCovariance(Covariance):
    """One random effect at each level. ``names`` are those of the variances, outermost first."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self.risk_variance_name = names[-1]
        outer = [heterogeneity(name, at_edge=_OUTER_VARIANCE_IS_ZERO) for name in names[:-1]]
        self._variances = (*outer, heterogeneity(names[-1]))
        self.parameters = (SIGMA2, *self._variances)

    def ratios(self, values: Values) -> tuple[float, ...]:
        """Return each level's variance over sigma2."""
        return tuple(values[name] / values["sigma2"] for name in self.names)

    def features(self, fixed: Values) -> list[Feature]:
        """Say which rows share each effect, so that a likelihood-ratio test can check nesting."""
        *outer, innermost = self._variances
        features = [
            Feature.of("effect", variance, fixed, among=("groups", level))
            for level, variance in enumerate(outer)
        ]
        return [*features, Feature.of("effect", innermost, fixed, among=POLICYHOLDERS)]

    def find_unidentified(self, sums: RiskSums, problem: Problem, fixed: Values) -> dict[str, str]:
        """Return the variances that the data cannot determine, each with its warning.

        A level's variance is unidentified if the formula already fits a mean to each of its nodes.
        It is also unidentified if every parent has one child, unless the parents' variance is
        fixed.
        """
        parents = _tree(sums)
        unidentified = {}
        node_of_risk = np.arange(sums.rows.n_groups)
        for level in reversed(range(len(parents))):
            name = self.names[level]
            parent = parents[level]
            if name not in fixed:
                # Comparing the counts first usually saves a pass over the rows.
                if len(parent) <= problem.estimable.size and is_confounded(
                    sums, problem.estimable, node_of_risk[sums.rows.group]
                ):
                    unidentified[name] = confounding_warning(name, "group of that level")
                elif level > 0 and len(parent) == parent.max() + 1:
                    outer_name = self.names[level - 1]
                    if outer_name not in fixed:
                        unidentified[name] = (
                            f"{name} cannot be told from {outer_name}, which now stands for both: "
                            "no group has two members. List groups= from the outermost level "
                            "inward."
                        )
            if level > 0:
                node_of_risk = parent[node_of_risk]
        return unidentified

    def set_up_fit(self, sums: RiskSums, problem: Problem, held: Values) -> FitSetup:
        """Compute the moment estimates. A likelihood method starts from Ohlsson's."""
        parents = _tree(sums)
        method = problem.options.method
        is_moment_method = method not in LIKELIHOOD_METHODS
        if is_moment_method:
            _refuse_covariates(problem)
        estimator = method if is_moment_method else "ohlsson"
        estimates = nested_moment_estimates(sums, parents, self.names, held, estimator)
        sigma2 = sigma2_with_floor(sums, problem)
        estimates["sigma2"] = max(estimates["sigma2"], sigma2.scale.low)

        variances = self._scaled_variances(sums, parents, estimates)
        structural = VarianceRatios([sigma2, *variances], held)
        setup = FitSetup(NestedSolver(sums, parents), structural, estimates)
        if is_moment_method:
            setup.moment_covariance = nested_moment_covariance(
                sums, parents, estimates, self.names, held, method
            )
        return setup

    def _scaled_variances(
        self, sums: RiskSums, parents: list[Array], estimates: Values
    ) -> list[Parameter]:
        """Return each level's variance, with an optimiser's scale that suits its nodes' volumes.

        A node's volume is sigma2 over the error variance of its mean. A risk's is its total weight.
        """
        ratios = self.ratios(estimates)
        volume = sums.total_weight
        variances = []
        for level in reversed(range(len(parents))):
            variances.append(with_ratio_scale(self._variances[level], volume.mean()))
            if level > 0:
                volume = np.bincount(parents[level], marginal_volume(volume, ratios[level]))
        return variances[::-1]
