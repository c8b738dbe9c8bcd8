"""The multivariate GB2, in parameters in which it is smooth through p = 0."""

from dataclasses import replace

import numpy as np

from credfit.distributions.closed_form import GB2
from credfit.distributions.distribution import Predictive
from credfit.effects.effect import Effect, infinite_mean
from credfit.effects.gamma import GammaLaw
from credfit.effects.lognormal import LognormalLaw
from credfit.errors import DataError
from credfit.families.gamma import GeneralisedGamma
from credfit.numerics.features import POLICYHOLDERS, Feature, Tied
from credfit.numerics.jet import Array, Value, log1p, plain
from credfit.numerics.parameters import (
    Parameter,
    Signed,
    StructuralParameters,
    Values,
    dispersion,
    heterogeneity,
)
from credfit.numerics.special import (
    log1p_over,
    log1p_remainder,
    log_power_mean,
    stirling_remainder,
    tabulated,
)
from credfit.severity.model import SeverityModel
from credfit.severity.mvgp import InverseGammaEffect

MAX_POWER = 25.0
_PAPER = (dispersion("phi"), heterogeneity("k", reciprocal=1.0))
_AT_EDGE = "Many equal amounts, or a sharp limit to them, send it further; the fit stops here."
_POWER = Parameter("p", Signed(-MAX_POWER, MAX_POWER), low=-np.inf, at_edge=_AT_EDGE)


class _PaperParameters(StructuralParameters):
    """With the paper's phi or k held, s2 or t2 follows from p."""

    def __init__(self, parameters: tuple[Parameter, ...], fixed: dict[str, float]) -> None:
        super().__init__(parameters, fixed)
        pairs = zip(("s2", "t2"), _PAPER, strict=True)
        self.scaled = {name: p.working(fixed[p.name]) for name, p in pairs if p.name in fixed}
        if self.scaled.keys() & fixed.keys() or (self.scaled and fixed.get("p") == 0):
            raise DataError(
                "Fix phi or s2, and k or t2, but not both; phi and k need p other than 0."
            )
        self.free = [p for p in self.free if p.name not in self.scaled]

    def linked(self, values: Values) -> Values:
        return values | {name: v / (values["p"] * values["p"]) for name, v in self.scaled.items()}


def _spread(claims: Array, values: Values) -> Value:
    """What is left of t2 after so many claims."""
    return values["t2"] / (1.0 + claims * (values["t2"] / values["s2"]))


class PowerGammaEffect(Effect):
    """theta^-p is gamma, which is conjugate to the generalised gamma family."""

    parameters, aliases = (heterogeneity("t2"), _POWER), _PAPER
    submodel = InverseGammaEffect()

    def structural(self, parameters: tuple[Parameter, ...], fixed: Values) -> StructuralParameters:
        return _PaperParameters(parameters, fixed)

    def shift(self, values: Values) -> Value:
        p = values["p"]
        return log_power_mean(values["t2"], -p) + log_power_mean(values["s2"], p)

    def log_marginal(self, claims: Array, sums: list[Value], values: Values) -> Value:
        t2, p, per_claim = values["t2"], values["p"], 1.0 / values["s2"]

        def normalising(n: Array) -> Value:
            gain = n * (t2 * per_claim)
            prior = t2 * p * p
            remainders = stirling_remainder(prior / (1.0 + gain)) - stirling_remainder(prior)
            return remainders - 0.5 * log1p(gain)

        spread = tabulated(lambda n: _spread(n, values), claims)
        linear, remainder = sums[0] * per_claim, sums[1] * per_claim
        total = linear + p * remainder
        if abs(plain(p)) < 0.05:
            misfit = remainder - spread * total * total * log1p_remainder(p * spread * total)
        else:  # the form above would cancel where exp(p e) is huge
            misfit = (log1p_over(p * spread, total) - linear) / p
        return tabulated(normalising, claims) - misfit

    def moment(self, claims: Array, sums: list[Array], values: Values, order: int) -> Array:
        p, spread = values["p"], _spread(claims, values)
        level = log1p_over(p, spread * (sums[0] + p * sums[1]) / values["s2"])
        exists = order * spread * p < 1.0
        own = log_power_mean(order**2 * spread * exists, -p / order)
        moment = np.exp(order * (level - log_power_mean(values["t2"], -p)) + own)
        return np.where(exists, moment, np.inf)

    def quantile(self, values: Values, q: float) -> float:
        t2, p = values["t2"], values["p"]
        if abs(p) < 1e-6:
            return LognormalLaw(t2, -0.5 * t2).quantile(q)
        u = GammaLaw(t2 * p * p).quantile(1.0 - q if p > 0 else q)
        return np.exp(-np.log(u) / p - log_power_mean(t2, -p))

    def predictive(
        self, prior: Array, volume: Array, claims: Array, sums: list[Array], values: Values
    ) -> Predictive:
        mean = prior * self.moment(claims, sums, values, 1)
        return GB2(mean, values["s2"] / volume, _spread(claims, values), values["p"])

    def derived(self, values: Values) -> dict[str, float]:
        square = values["p"] ** 2
        return {"phi": values["s2"] * square, "k": _PAPER[1].natural(values["t2"] * square)}

    def starts(self, submodel: Values) -> list[Values]:
        s2, t2 = submodel["phi"], submodel["1/(k+1)"]
        return [{"s2": s2, "t2": min(max(t2, 0.05 * s2), 0.9), "p": 0.9}]

    def as_submodel(self, submodel: Values) -> Values:
        return submodel | {"s2": submodel["phi"], "t2": submodel["1/(k+1)"], "p": 1.0}

    def features(self, fixed: Values) -> list[Feature]:
        """At p = 1 it is MVGP. The paper's phi or k ties a variance to p."""
        effect = Feature.of("effect", self.parameters[0], fixed, among=POLICYHOLDERS)
        found = [Feature.of("power", _POWER, fixed, plain=1.0), effect]
        for paper, feature in zip(_PAPER, [Feature("dispersion", "s2"), effect], strict=True):
            if paper.name in fixed:
                constant = paper.working(fixed[paper.name])
                tied = constant and Tied("power", constant, lambda c, p: c / p**2)
                found.append(replace(feature, label=paper.name, held=tied))
        return found

    def check(self, values: Values) -> None:
        for spread, product in (
            ("t2", values["t2"] * values["p"]),
            ("s2", -values["s2"] * values["p"]),
        ):
            if product >= 1.0 - 1e-4:
                tail = f"the tail index 1 / |{spread} p| is {1 / product:.3f}, and must exceed 1"
                raise infinite_mean(tail, "fix p or k, as in fixed={'p': 0}")


class MVGB2(SeverityModel):
    r"""Generalized gamma claims with a conjugate effect for each policyholder (Jeong 2020).

    Parameters
    ----------
    endog : array
        The average claim of each row.
    exog : array or DataFrame
        The design, with its own column of ones.
    groups, time, counts, offset, dependence
        As in `from_formula`.

    See Also
    --------
    MVGP : The case p = 1.

    Notes
    -----
    A single claim is GB2. The power p = 1 gives `MVGP`, and p = 0 a lognormal claim with a
    lognormal effect. There the paper's :math:`\phi` and k degenerate, so the parameters are

    .. math:: s^2 = \phi / p^2, \qquad t^2 = 1 / (p^2 (k + 1)),

    which at p = 0 are the two variances on the log scale. ``derived_params`` has ``phi`` and
    ``k``, and ``fixed`` takes them too. The estimate of p stops at -25 or 25.

    References
    ----------
    - Jeong, H. (2020). Application of random effects in dependent compound risk model. University
      of Connecticut.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
    >>> model = cf.MVGB2.from_formula("average ~ 1", data, groups="policy", counts="claims")
    >>> list(model.fit().structural_params.index)
    ['s2', 't2', 'p']
    """

    _family = GeneralisedGamma
    _effect = PowerGammaEffect()
