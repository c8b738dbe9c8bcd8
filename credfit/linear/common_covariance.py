"""The covariance of the `CommonEffects` model, and the cases in which data cannot determine it.

A row of risk i with the weight w is

    y = x beta + Lambda[level] + Theta[i] + error.

The common effect Lambda has the variance a1, and one value for each *level* of the column
``common``. Without that column the portfolio is a single level. The risk's effect Theta has the
variance tau2. The error has the variance sigma2 / w, and the correlation rho with the risk's other
errors.

The fitting routine in `credfit.linear.likelihood` calls these methods. ``sums`` has the rows, and
the sums by risk of the least-squares residual and the design. ``rows.volume`` is w, and
``rows.group`` numbers the risks, by which the rows are sorted. ``problem`` has the options of the
fit and the coefficients to estimate. ``fixed`` has the values at which the user holds parameters,
and ``held`` adds a zero for each parameter that the data cannot determine.
"""

from dataclasses import replace

import numpy as np

from credfit.estimation.engine import Problem
from credfit.estimation.options import check_values
from credfit.estimation.solution import Solution
from credfit.linear.algebra.crossed import CrossedSolver, CrossedSums, sum_by_risk_and_level
from credfit.linear.algebra.nested import between_variance
from credfit.linear.algebra.risks import RiskSums, marginal_volume
from credfit.linear.covariance import (
    SIGMA2,
    Covariance,
    FitSetup,
    VarianceRatios,
    confounding_warning,
    is_confounded,
    sigma2_with_floor,
    with_ratio_scale,
)
from credfit.model_frame.rows import Rows
from credfit.numerics.features import POLICYHOLDERS, Feature
from credfit.numerics.jet import Array
from credfit.numerics.newton import Optimum
from credfit.numerics.parameters import (
    LogitScale,
    Parameter,
    StructuralParameters,
    Values,
    heterogeneity,
)

_TAU2 = heterogeneity("tau2")
_A1 = heterogeneity("a1", at_edge="The common effect varies no more than chance explains.")
_RHO_AT_LIMIT = (
    "Beyond this value, the errors of the longest history and one more period would have no valid "
    "covariance matrix."
)
_RHO = Parameter("rho", LogitScale(-1.0, 1.0), low=-1.0, high=1.0, at_edge=_RHO_AT_LIMIT)

_RHO_LIMIT_FRACTION = 1.0 - 1e-6  # The search stops short of rho's limits, which are singular.
_EQUAL_WEIGHT_TOLERANCE = 1e-9  # Weights count as equal within this relative difference.
# These keep the starting values away from zero.
_MIN_WITHIN_FRACTION = 1e-3  # of the residual mean square, for the variance within risks
_MIN_TAU2_FRACTION = 0.3  # of the variance between risks, for tau2 once a1 is subtracted
# The likelihood can have several maxima in rho, so the search is repeated from two more values.
_NEGATIVE_RHO_START = 0.9  # as a fraction of rho's lower limit
_POSITIVE_RHO_START = 0.7

_ONE_PORTFOLIO = (
    "a1 cannot be estimated from one portfolio with an estimated intercept, and does not affect "
    "the premium. Estimating it needs several draws of the common effect (common= a region or a "
    "year), or a manual rate as the fixed intercept."
)
_ONE_RISK_IN_EACH_LEVEL = (
    "a1 cannot be told from tau2, which now stands for both: each level of common has one risk. "
    "Estimating a1 needs levels that several risks share."
)
_EQUAL_WEIGHTS = (
    "rho cannot be estimated, because that needs weights that vary. sigma2 and tau2 are estimated "
    "given rho = 0, and the premium is that of target='next', which does not depend on rho. "
    "fixed={'rho': ...} gives the premium of Ebrahimzadeh et al. (2013) at a chosen value."
)
_ONE_ROW_IN_EACH_RISK = "rho cannot be estimated, because that needs a risk with two rows."


def level_of_rows(rows: Rows) -> Array:
    """Return the number of each row's level of the common effect."""
    return np.zeros(len(rows), dtype=np.intp) if rows.common is None else rows.common.codes


def _levels_are_risks(level: Array, risk: Array) -> bool:
    """Say whether the levels divide the rows, which are sorted by risk, just as the risks do."""
    return level.max() == risk.max() and np.array_equal(np.diff(level) != 0, np.diff(risk) != 0)


def _crossed_sums(sums: RiskSums, has_correlation: bool) -> CrossedSums:
    """Add the sums by level to those by risk, and the sums with sqrt(w) that a nonzero rho uses."""
    rows = sums.rows
    level = level_of_rows(rows)
    n_levels = level.max() + 1
    shape = rows.n_groups, n_levels
    sqrt_weight = np.sqrt(rows.volume)
    total_sqrt_weight = rows.total(sqrt_weight)
    deviation_sums = cell_sqrt_weight = None
    if has_correlation:
        deviation_sums = sums.weighted_sums(sqrt_weight) + sums.means.scaled(-total_sqrt_weight)
        cell_sqrt_weight = sum_by_risk_and_level(rows.group, level, sqrt_weight, shape)
    return CrossedSums(
        n_rows=rows.total(1.0),
        total_weight=sums.total_weight,
        total_sqrt_weight=total_sqrt_weight,
        means=sums.means,
        deviation_sums=deviation_sums,
        within_products=sums.within_products,
        cell_weight=sum_by_risk_and_level(rows.group, level, rows.volume, shape),
        cell_sqrt_weight=cell_sqrt_weight,
        level_sums=sums.matrix.sums_by(level, rows.volume, n_levels).toarray(),
    )


def _rho_within_limits(longest_history: float) -> Parameter:
    """Return the parameter rho, limited to the correlations that are valid with one more row."""
    lower_limit = -1.0 / longest_history
    scale = LogitScale(lower_limit * _RHO_LIMIT_FRACTION, _RHO_LIMIT_FRACTION)
    return replace(_RHO, scale=scale, low=lower_limit)


class CommonCovariance(Covariance):
    """The covariance of a common effect, a risk's effect and equally correlated errors."""

    parameters = (SIGMA2, _TAU2, _A1, _RHO)
    risk_variance_name = "tau2"

    def ratios(self, values: Values) -> tuple[float, ...]:
        """Return tau2 / sigma2, a1 / sigma2 and rho."""
        return values["tau2"] / values["sigma2"], values["a1"] / values["sigma2"], values["rho"]

    def features(self, fixed: Values) -> list[Feature]:
        """Say which rows share each effect, so that a likelihood-ratio test can check nesting."""
        return [
            Feature.of("effect", _TAU2, fixed, among=POLICYHOLDERS),
            Feature.of("effect", _A1, fixed, among=("common", -1)),
            Feature.of("correlation", _RHO, fixed, plain=0.0, among=POLICYHOLDERS),
        ]

    def find_unidentified(self, sums: RiskSums, problem: Problem, fixed: Values) -> dict[str, str]:
        """Return the free parameters that the data cannot determine, each with its warning.

        With equal weights the likelihood depends only on (1 - rho) sigma2 and rho sigma2 + tau2. So
        rho is then unidentified, unless sigma2 or tau2 is fixed.
        """
        rows = sums.rows
        level = level_of_rows(rows)
        warnings = {}
        if is_confounded(sums, problem.estimable, rows.group):
            warnings["tau2"] = confounding_warning("tau2", "risk")

        if is_confounded(sums, problem.estimable, level):
            has_several_levels = level.any()
            if has_several_levels:
                warnings["a1"] = confounding_warning("a1", "level of common")
            else:
                warnings["a1"] = _ONE_PORTFOLIO
        elif "tau2" not in fixed and _levels_are_risks(level, rows.group):
            warnings["a1"] = _ONE_RISK_IN_EACH_LEVEL

        both_are_free = "sigma2" not in fixed and "tau2" not in fixed
        if both_are_free and np.ptp(rows.volume) <= _EQUAL_WEIGHT_TOLERANCE * rows.volume[0]:
            warnings["rho"] = _EQUAL_WEIGHTS
        elif len(rows) == rows.n_groups:
            warnings["rho"] = _ONE_ROW_IN_EACH_RISK
        return {name: text for name, text in warnings.items() if name not in fixed}

    def set_up_fit(self, sums: RiskSums, problem: Problem, held: Values) -> FitSetup:
        """Check a fixed rho against the longest history, and find rough starting values.

        sigma2 and tau2 start from the Bühlmann-Straub estimates, and a1 from the mean square of the
        levels' mean residuals.
        """
        crossed = _crossed_sums(sums, has_correlation=held.get("rho") != 0)
        rho = _rho_within_limits(crossed.n_rows.max())
        held_rho = held.get("rho", 0.0)
        check_values("fixed", {"rho": held_rho}, (), [rho])

        sigma2 = sigma2_with_floor(sums, problem)
        least_within = _MIN_WITHIN_FRACTION * sums.residual_sum_of_squares / len(sums.rows)
        within = max(sums.within_variance, least_within, sigma2.scale.low)
        risk_weight = sums.total_weight
        one_parent = np.zeros(len(risk_weight), dtype=np.intp)
        tau2 = between_variance(one_parent, risk_weight, sums.mean_residual, within, "ohlsson")
        level_weight = crossed.cell_weight.sum(axis=0)
        a1 = np.mean((crossed.level_sums[:, 0] / level_weight) ** 2)

        # Where each risk stays in one level, its effect is part of the error in that level's mean,
        # and the variance between risks includes a1.
        risks_are_nested = (crossed.cell_weight > 0).sum() == len(risk_weight)
        if risks_are_nested:
            total_volume = marginal_volume(risk_weight, tau2 / within).sum()
            tau2 = max(tau2 - a1, _MIN_TAU2_FRACTION * tau2)
        else:
            total_volume = risk_weight.sum()

        parameters = [
            sigma2,
            with_ratio_scale(_TAU2, risk_weight.mean()),
            with_ratio_scale(_A1, total_volume / len(level_weight)),
            rho,
        ]
        start = {"sigma2": within / (1.0 - held_rho), "tau2": tau2, "a1": a1, "rho": 0.0}
        return FitSetup(CrossedSolver(crossed), VarianceRatios(parameters, held), start)

    def alternative_starts(self, structural: StructuralParameters, best: Values) -> list[Values]:
        """Return starts at a negative and a positive rho, with the same (1 - rho) sigma2."""
        if "rho" in structural.held:
            return []
        within = best["sigma2"] * (1.0 - best["rho"])
        lowest_rho = structural.parameters[-1].low
        return [
            best | {"sigma2": within / (1.0 - rho), "rho": rho}
            for rho in (_NEGATIVE_RHO_START * lowest_rho, _POSITIVE_RHO_START)
        ]

    def solution_at(
        self, problem: Problem, setup: FitSetup, optimum: Optimum, unidentified: dict[str, str]
    ) -> Solution:
        """Return the estimates, with a note in the summary if a1 comes from a single level."""
        solution = super().solution_at(problem, setup, optimum, unidentified)
        if "a1" not in setup.structural.held and "common" not in problem.sample.schema.roles:
            note = "a1 rests on one degree of freedom, because the portfolio has one common effect."
            solution.notes.append((note, None))
        return solution
