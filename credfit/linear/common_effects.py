"""Credibility with a common effect and correlated errors."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from credfit.errors import DataError, check_choice, suggest_keywords
from credfit.estimation.engine import Problem
from credfit.estimation.options import check_values
from credfit.estimation.solution import Solution
from credfit.formula.source import Source
from credfit.linear.algebra.crossed import Crossed, by_risk_and_level
from credfit.linear.algebra.nested import between_variance
from credfit.linear.algebra.risks import Columns, reliability
from credfit.linear.covariance import (
    SIGMA2,
    Covariance,
    Plan,
    VarianceRatios,
    absorbed_note,
    is_absorbed,
    scaled_sigma2,
)
from credfit.linear.model import LinearModel, linear
from credfit.linear.ratings.common import CommonRating
from credfit.linear.results import LinearResults
from credfit.model import Options, Specification
from credfit.model_frame.outcomes import Outcome, Positive
from credfit.model_frame.sample import Requirements
from credfit.numerics.features import POLICYHOLDERS, Feature
from credfit.numerics.jet import Array
from credfit.numerics.newton import Optimum
from credfit.numerics.parameters import (
    Between,
    FromZero,
    Parameter,
    StructuralParameters,
    Values,
    heterogeneity,
)

_TAU2 = heterogeneity("tau2")
_A1 = heterogeneity("a1", at_edge="The common effect varies no more than chance explains.")
_EDGE = "Beyond it, the errors of the longest history and one more period have no covariance."
_RHO = Parameter("rho", Between(-1.0, 1.0), low=-1.0, high=1.0, at_edge=_EDGE)
_INSIDE = 1.0 - 1e-6  # rho's limits themselves are singular

_ONE_PORTFOLIO = (
    "a1 cannot be estimated from one portfolio with an estimated intercept, and does not affect "
    "the premium. It takes several draws of the common effect (common= a region or a year), or a "
    "manual rate as the fixed intercept."
)
_EQUAL_WEIGHTS = (
    "rho cannot be estimated, because that takes weights that vary. sigma2 and tau2 are given "
    "rho = 0, and the premium is that of target='next', which does not depend on rho. "
    "fixed={'rho': ...} gives the premium of Ebrahimzadeh et al. (2013) at a chosen value."
)


def _levels(columns: Columns) -> Array:
    rows = columns.rows
    return np.zeros(len(rows), dtype=np.intp) if rows.common is None else rows.common.codes


def _same_classes(level: Array, risk: Array) -> bool:
    return level.max() == risk.max() and np.array_equal(np.diff(level) != 0, np.diff(risk) != 0)


def _structure(columns: Columns, has_rho: bool) -> Crossed:
    rows, level = columns.rows, _levels(columns)
    shape, root = (rows.n_groups, level.max() + 1), np.sqrt(rows.volume)
    root_total = rows.total(root)
    return Crossed(
        rows.total(1.0),
        columns.weight,
        root_total,
        columns.means,
        columns.sums(root) + columns.means.scaled(-root_total) if has_rho else None,
        columns.within,
        by_risk_and_level(rows.group, level, rows.volume, shape),
        by_risk_and_level(rows.group, level, root, shape) if has_rho else None,
        columns.design.sums_by(level, rows.volume, shape[1]).toarray(),
    )


class CommonCovariance(Covariance):
    parameters = (SIGMA2, _TAU2, _A1, _RHO)

    def ratios(self, values: Values) -> tuple[float, ...]:
        return values["tau2"] / values["sigma2"], values["a1"] / values["sigma2"], values["rho"]

    def features(self, fixed: Values) -> list[Feature]:
        return [
            Feature.of("effect", _TAU2, fixed, among=POLICYHOLDERS),
            Feature.of("effect", _A1, fixed, among=("common", -1)),
            Feature.of("correlation", _RHO, fixed, plain=0.0, among=POLICYHOLDERS),
        ]

    def unidentified(self, columns: Columns, problem: Problem, fixed: Values) -> dict[str, str]:
        rows, level, unknown = columns.rows, _levels(columns), {}
        if is_absorbed(columns, problem.estimable, rows.group):
            unknown["tau2"] = absorbed_note("tau2", "risk")
        if is_absorbed(columns, problem.estimable, level):
            unknown["a1"] = (
                absorbed_note("a1", "level of common") if level.any() else _ONE_PORTFOLIO
            )
        elif "tau2" not in fixed and _same_classes(level, rows.group):
            unknown["a1"] = (
                "a1 cannot be told from tau2, which now stands for both: each level of common "
                "has one risk. It takes levels that several risks share."
            )
        if not fixed.keys() & {"sigma2", "tau2"} and np.ptp(rows.volume) <= 1e-9 * rows.volume[0]:
            unknown["rho"] = _EQUAL_WEIGHTS
        elif len(rows) == rows.n_groups:
            unknown["rho"] = "rho cannot be estimated, because that takes a risk with two rows."
        return {name: text for name, text in unknown.items() if name not in fixed}

    def plan(self, columns: Columns, problem: Problem, held: Values) -> Plan:
        structure = _structure(columns, has_rho=held.get("rho") != 0)
        least = -1.0 / structure.rows.max()
        rho = replace(_RHO, scale=Between(least * _INSIDE, _INSIDE), low=least)
        check_values("fixed", {"rho": held.get("rho", 0.0)}, (), [rho])
        sigma2 = scaled_sigma2(columns, problem)
        within = max(
            columns.within_variance, 1e-3 * columns.gram[0, 0] / len(columns.rows), sigma2.scale.low
        )
        weight, mean = columns.weight, columns.means.narrow[0]
        tau2 = between_variance(
            np.zeros(len(weight), dtype=np.intp), weight, mean, within, "ohlsson"
        )
        level_weight = structure.level_weights.sum(axis=0)
        a1 = np.mean((structure.level_sums[:, 0] / level_weight) ** 2)
        is_nested = (structure.level_weights > 0).sum() == len(weight)
        volume = reliability(weight, tau2 / within) if is_nested else weight
        own = replace(_TAU2, scale=FromZero(0.1 / weight.mean()))
        common = replace(_A1, scale=FromZero(0.1 * len(level_weight) / volume.sum()))
        parameters = [sigma2, own, common, rho]
        tau2 = max(tau2 - a1, 0.3 * tau2) if is_nested else tau2
        start = {"sigma2": within / (1.0 - held.get("rho", 0.0)), "tau2": tau2, "a1": a1}
        return Plan(structure, VarianceRatios(parameters, held), start | {"rho": 0.0})

    def other_starts(self, structural: StructuralParameters, best: Values) -> list[Values]:
        if "rho" in structural.held:
            return []
        within = best["sigma2"] * (1.0 - best["rho"])
        return [
            best | {"sigma2": within / (1.0 - rho), "rho": rho}
            for rho in (0.9 * structural.parameters[-1].low, 0.7)
        ]

    def solve(self, problem: Problem, plan: Plan, optimum: Optimum, unknown: Values) -> Solution:
        solution = super().solve(problem, plan, optimum, unknown)
        if "a1" not in plan.structural.held and "common" not in problem.sample.schema.roles:
            solution.notes.append(("a1 rests on one degree of freedom: one common effect.", None))
        return solution


class CommonEffects(LinearModel):
    r"""Credibility with an effect that risks share, and with errors that are correlated in time.

    It holds the models of Yeo and Valdez (2004), Ebrahimzadeh et al. (2013) and Pongsart et al.
    (2016). The methods of `fit` are "ml", the default, and "reml".

    Parameters
    ----------
    endog : array
        The average per unit of weight.
    exog : array or DataFrame
        The design, with its own column of ones.
    groups, time, weights, offset, common, family, target
        As in `from_formula`.

    See Also
    --------
    BuhlmannStraub : The case a1 = 0 and rho = 0.

    Notes
    -----
    .. math:: y_{it} = x_{it} \beta + \Lambda_c + \Theta_i + \varepsilon_{it}

    with the variances ``a1``, ``tau2`` and ``sigma2`` / w, and the correlation ``rho`` between
    the errors of one risk. ``a1`` can be estimated only from several common effects or with a
    fixed intercept, and ``rho`` only from weights that vary. Otherwise they are NaN, with a
    warning, and the premium is one that does not depend on them.

    References
    ----------
    - Yeo, K. L. and Valdez, E. A. (2004). Claim dependence with common effects in credibility
      models. University of New South Wales.
    - Ebrahimzadeh, M., Ibrahim, N. A., Jemain, A. A. and Kilicman, A. (2013). Claim dependence with
      common effects in credibility models with error uniform dependence. World Applied Sciences
      Journal 27(12).
    - Pongsart, T., Sangaroon, K. and Sattayatham, P. (2016). Some Bayesian premiums obtained by
      using the common effect in claim dependence model. Thai Journal of Mathematics.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
    >>> model = cf.CommonEffects.from_formula("claims ~ 1", data, groups="policy", common="cover")
    >>> list(model.fit(fixed={"rho": 0}).structural_params.index)
    ['sigma2', 'tau2', 'a1', 'rho']
    """

    _results = LinearResults

    @suggest_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        groups: Any = None,
        time: Any = None,
        weights: Any = None,
        offset: Any = None,
        common: Any = None,
        family: str = "normal",
        target: str = "risk",
    ) -> None:
        check_choice("family", family, ("normal", "lognormal"))
        check_choice("target", target, ("risk", "next"))
        if family == "lognormal" and weights is not None:
            raise DataError(
                "The lognormal family takes no weights: sigma2 / w in the exponent would send a "
                "small risk's premium to infinity. Use family='normal', or GammaGLMM with counts=."
            )
        columns = {"groups": groups, "time": time, "weights": weights, "offset": offset}
        self._read(endog, exog, {"family": family, "target": target}, **columns, common=common)

    @classmethod
    @suggest_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        groups: Any = None,
        time: Any = None,
        weights: Any = None,
        offset: Any = None,
        common: Any = None,
        family: str = "normal",
        target: str = "risk",
        subset: Any = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model from a formula and a table with a row for each risk and period.

        Parameters
        ----------
        formula, data, groups, time, weights, offset
            As in `BuhlmannStraub.from_formula`.
        common : str or array, optional
            Each of its values has its own common effect, whether risks are nested in it (a
            region) or cross it (a year). By default the whole portfolio has one.
        family : {"normal", "lognormal"}
            The lognormal model is the normal one for the log of the response, without weights.
        target : {"risk", "next"}
            The premium estimates the risk's own mean, as in the papers, or its next observation,
            which also carries over the correlated error. They agree where rho is 0.
        subset : array, optional
            The rows to use: a mask, or labels of the table's index.
        missing : {"drop", "raise"}
            Whether rows with a missing value are left out, with a warning, or refused.

        Raises
        ------
        DataError
            If the formula or a column cannot be used, or a value is impossible. The message names
            the rows.

        Warns
        -----
        DataWarning
            If rows are left out, or the formula or the data look other than intended.

        Examples
        --------
        >>> import credfit as cf
        >>> claims = cf.datasets.simulate_portfolio(500, 4, seed=0).query("claims > 0")
        >>> model = cf.CommonEffects.from_formula(
        ...     "average ~ 1", claims, groups="policy", common="year", family="lognormal"
        ... )
        """
        columns = {"groups": groups, "time": time, "weights": weights, "offset": offset}
        source = Source.of_formula(formula, data, subset, missing)
        return cls(source, None, **columns, common=common, family=family, target=target)

    @classmethod
    def _specify(cls, options: Options, formula: Any) -> Specification:
        outcome = Positive() if options["family"] == "lognormal" else Outcome()
        return linear(CommonCovariance(), CommonRating, Requirements(outcome))
