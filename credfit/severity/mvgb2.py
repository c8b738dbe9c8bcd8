"""The multivariate GB2, in parameters in which it is smooth through p = 0."""

import numpy as np

from credfit.base.basis import EstimableCoefficients
from credfit.errors import DataError
from credfit.numerics.distribution import Predictive
from credfit.numerics.families import GB2
from credfit.numerics.jet import Array, Value, log, log1p, plain
from credfit.numerics.lognormal import LognormalLaw
from credfit.numerics.mixing import GammaLaw
from credfit.numerics.parameters import (
    Parameter,
    Signed,
    StructuralParameters,
    Values,
    dispersion,
    heterogeneity,
)
from credfit.numerics.special import (
    HALF_LOG_2PI,
    expm1_remainder,
    log1p_over,
    log1p_remainder,
    log_power_mean,
    stirling_remainder,
    tabulated,
)
from credfit.portfolio.rows import Rows
from credfit.severity.model import SeverityModel, infinite_mean
from credfit.severity.mvgp import MVGP
from credfit.tables.partitions import Partitions

MAX_POWER = 25.0
_PAPER = (dispersion("phi"), heterogeneity("k", reciprocal=1.0))
_POWER = Parameter(
    "p",
    Signed(-MAX_POWER, MAX_POWER),
    low=-np.inf,
    at_edge="Many equal amounts, or a sharp limit to them, send it further; the fit stops here.",
)


class _PaperParameters(StructuralParameters):
    """With the paper's phi or k held, s2 or t2 follows from p."""

    def __init__(self, parameters: tuple[Parameter, ...], fixed: dict[str, float]) -> None:
        super().__init__(parameters, {p.name: fixed[p.name] for p in parameters if p.name in fixed})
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

    Notes
    -----
    A single claim is GB2. The power p = 1 gives `MVGP`, and p = 0 a lognormal claim with a
    lognormal effect. There the paper's :math:`\phi` and k degenerate, so the parameters are

    .. math:: s^2 = \phi / p^2, \qquad t^2 = 1 / (p^2 (k + 1)),

    which at p = 0 are the two variances on the log scale. ``derived_params`` has ``phi`` and
    ``k``, and ``fixed`` takes them too. The estimate of p stops at -25 or 25.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
    >>> model = cf.MVGB2.from_formula("average ~ 1", data, groups="policy", counts="claims")
    >>> list(model.fit().structural_params.index)
    ['s2', 't2', 'p']
    """

    _own_parameters = (dispersion("s2"), heterogeneity("t2"), _POWER)
    _derived = _PAPER
    _sum_names = ("log_ratio", "log_ratio_remainder")
    _submodel = MVGP

    def _space(
        self, fixed: dict[str, float], rows: Partitions, estimable: EstimableCoefficients
    ) -> StructuralParameters:
        return _PaperParameters(self._parameters, fixed)

    def _shift(self, values: Values) -> Value:
        p = values["p"]
        return log_power_mean(values["t2"], -p) + log_power_mean(values["s2"], p)

    def _size_kernel(
        self, rows: Rows, eta: Value, values: Values
    ) -> tuple[Value, tuple[Value, ...]]:
        s2, p, n, log_y = values["s2"], values["p"], rows.volume, np.log(rows.y)
        e = log_y - eta
        if n.max(initial=1.0) > 1:  # the shift holds a single claim's share of this
            e = e + tabulated(lambda n: log_power_mean(s2 / n, p) - log_power_mean(s2, p), n)
        term = tabulated(lambda n: -0.5 * log(s2 / n) - stirling_remainder(s2 * p * p / n), n)
        weighted = n * e
        return term - (log_y + HALF_LOG_2PI), (weighted, weighted * e * expm1_remainder(p * e))

    def _mixing(self, claims: Array, sums: list[Value], values: Values) -> Value:
        t2, p, per_claim = values["t2"], values["p"], 1.0 / values["s2"]

        def normalising(n: Array) -> Value:
            gain = n * (t2 * per_claim)
            prior = t2 * p * p
            return (
                stirling_remainder(prior / (1.0 + gain))
                - stirling_remainder(prior)
                - 0.5 * log1p(gain)
            )

        spread = tabulated(lambda n: _spread(n, values), claims)
        linear, remainder = sums[0] * per_claim, sums[1] * per_claim
        total = linear + p * remainder
        if abs(plain(p)) < 0.05:
            misfit = remainder - spread * total * total * log1p_remainder(p * spread * total)
        else:  # the form above would cancel where exp(p e) is huge
            misfit = (log1p_over(p * spread, total) - linear) / p
        return tabulated(normalising, claims) - misfit

    def _effect_moment(self, claims: Array, sums: list[Array], values: Values, order: int) -> Array:
        p, spread = values["p"], _spread(claims, values)
        level = log1p_over(p, spread * (sums[0] + p * sums[1]) / values["s2"])
        exists = order * spread * p < 1.0
        own = log_power_mean(order**2 * spread * exists, -p / order)
        moment = np.exp(order * (level - log_power_mean(values["t2"], -p)) + own)
        return np.where(exists, moment, np.inf)

    def _effect_quantile(self, values: Values, q: float) -> float:
        t2, p = values["t2"], values["p"]
        if abs(p) < 1e-6:
            return LognormalLaw(t2, -0.5 * t2).quantile(q)
        u = GammaLaw(t2 * p * p).quantile(1.0 - q if p > 0 else q)
        return np.exp(-np.log(u) / p - log_power_mean(t2, -p))

    def _average(
        self, prior: Array, counts: Array, claims: Array, sums: list[Array], values: Values
    ) -> Predictive:
        mean = prior * self._effect_moment(claims, sums, values, 1)
        return GB2(mean, values["s2"] / counts, _spread(claims, values), values["p"])

    def _derived_values(self, natural: dict[str, float]) -> dict[str, float]:
        square = natural["p"] ** 2
        return {"phi": natural["s2"] * square, "k": _PAPER[1].natural(natural["t2"] * square)}

    def _starts(self, submodel: Values) -> list[Values]:
        s2, t2 = submodel["phi"], submodel["1/(k+1)"]
        return [{"s2": s2, "t2": min(max(t2, 0.05 * s2), 0.9), "p": 0.9}]

    def _as_pilot(self, submodel: Values) -> Values:
        return submodel | {"s2": submodel["phi"], "t2": submodel["1/(k+1)"], "p": 1.0}

    def _check_optimum(self, values: Values) -> None:
        for spread, product in (
            ("t2", values["t2"] * values["p"]),
            ("s2", -values["s2"] * values["p"]),
        ):
            if product >= 1.0 - 1e-4:
                tail = f"the tail index 1 / |{spread} p| is {1 / product:.3f}, and must exceed 1"
                raise infinite_mean(tail, "fix p or k, as in fixed={'p': 0}")
