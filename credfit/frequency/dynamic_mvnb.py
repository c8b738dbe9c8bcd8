"""The Poisson-gamma state-space model.

The state is the mean m and the scale c of the effect's gamma law. The exact Hessian costs one
sweep backwards, which carries a quadratic model of the likelihood still to come, and one
forwards, which carries the state's derivatives.
"""

from dataclasses import replace

import numpy as np

from credfit.base.expansion import (
    Iterate,
    coordinates_last,
    gradients_by,
    outer_scores,
    row_derivatives,
    structural_derivatives,
)
from credfit.frequency.dynamic_results import DynamicResults
from credfit.frequency.model import FrequencyModel
from credfit.frequency.mvnb import MVNB
from credfit.numerics.design import inner_products
from credfit.numerics.jet import Array, Jet, Value, as_jet, compose, linearised, log, plain, take
from credfit.numerics.mixing import GammaLaw, Law
from credfit.numerics.newton import Derivatives
from credfit.numerics.parameters import Linear, Parameter, Values, heterogeneity
from credfit.numerics.special import log1p_over, log_gamma_moment
from credfit.portfolio.panel import Panel, panels_of
from credfit.portfolio.rows import BLOCK_ROWS, Rows

_MEAN, _SCALE, _RATE = -3, -2, -1
_MOST_NUMBERS = 4_000_000  # in a block's derivatives, which have one for each design column


def _advance(m: Value, c: Value, n: Array, rate: Value, v: Value, d: Value) -> tuple[Value, Value]:
    """Observe a period, and let one period pass."""
    kept = 1.0 / (1.0 + c * rate)
    return d * ((m + c * n) * kept) + (1.0 - d), (d * d) * (c * kept) + (1.0 - d * d) * v


def _log_mixing(m: Jet, c: Jet, n: Array, rate: Jet) -> Jet:
    """log E[u^n exp(-rate u)] in each cell."""
    several = n > 1

    def scattered(values: Array) -> Array:
        table = np.zeros(n.shape)
        table[several] = values
        return table

    excess = log_gamma_moment(take(c, several) / take(m, several), n[several]).map(scattered)
    return n * log(m) + excess - (m + c * n) * log1p_over(c, rate)


def _sweep_back(n: Array, rate: Array, values: Values) -> tuple[list[Jet], tuple[Jet, Jet], Jet]:
    """The likelihood from each period on, the transitions, and the likelihood of it all."""
    v, d = values["1/r"], values["delta"]
    m, c = np.ones(n.shape), np.full(n.shape, plain(v))
    for t in range(len(n) - 1):
        m[t + 1], c[t + 1] = _advance(m[t], c[t], n[t], rate[t], plain(v), plain(d))
    local = Jet.variable(m, _MEAN), Jet.variable(c, _SCALE), n, Jet.variable(rate, _RATE)
    terms = _log_mixing(*local)
    mean, scale, claims, rates = (take(x, slice(-1)) for x in local)
    moves = _advance(mean, scale, claims, rates, v, d)
    onward = [take(terms, -1)]
    for t in reversed(range(len(n) - 1)):
        later = onward[-1].holding(_RATE)
        onward.append(
            take(terms, t) + compose(later, {_MEAN: take(moves[0], t), _SCALE: take(moves[1], t)})
        )
    whole = compose(onward[-1].holding(_RATE), {_MEAN: 1.0, _SCALE: v})
    return onward[::-1], moves, whole


def _sweep_forward(
    onward: list[Jet], moves: tuple[Jet, Jet], rates: Array, iterate: Iterate
) -> Array:
    """The Hessian's part from the curvature in the cells' rates, whose gradients are ``rates``."""
    half, free = np.zeros((iterate.size, iterate.size)), iterate.n_free
    # The state's derivatives in the structural coordinates, and then in each period's rate
    state = {i: np.zeros((free + len(onward), rates.shape[2])) for i in (_MEAN, _SCALE)}
    for i, slope in as_jet(iterate.values["1/r"]).first.items():
        state[_SCALE][i] = slope

    def chained(slopes: dict[int, Value], t: int) -> Array:
        total = state[_MEAN] * slopes.get(_MEAN, 0.0) + state[_SCALE] * slopes[_SCALE]
        total[free + t] = slopes[_RATE]
        for i in range(free):
            total[i] += slopes.get(i, 0.0)
        return total

    for t, rest in enumerate(onward):
        bends = {i: rest.curvature(i, _RATE) for i in rest.first}
        row = chained(bends | {_RATE: 0.5 * bends[_RATE]}, t)
        pushed = np.einsum("sg,ksg->kg", row[free : free + t + 1], rates[:, : t + 1])
        pushed[:free] += row[:free]
        half += inner_products(rates[:, t], pushed)
        if t + 1 < len(onward):
            state = {
                i: chained(take(move, t).first, t) for i, move in zip(state, moves, strict=True)
            }
    return coordinates_last(half + half.T, iterate)


class DynamicMVNB(FrequencyModel):
    r"""MVNB with an effect that drifts, so that old claims count less (Ahn et al. 2023).

    Parameters
    ----------
    endog : array
        The claim counts.
    exog : array or DataFrame
        The design, with its own column of ones.
    groups, time, exposure, offset : array
        As in `from_formula`.

    Notes
    -----
    The effect starts as Gamma(a, b) with a = b = r. A period adds its claims to a and its
    expected claims to b. After h periods, with :math:`d = \delta^h`,

    .. math:: 1 / b' = d^2 / b + (1 - d^2) / r, \qquad a' / b' = d \, a / b + 1 - d.

    ``delta`` = 1 is `MVNB`, and 0 is the negative binomial with independent periods.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(3000, 6, seed=0, r=1.0, delta=0.7)
    >>> model = cf.DynamicMVNB.from_formula("claims ~ ncd", data, groups="policy", time="year")
    >>> list(model.fit().structural_params.index)
    ['r', 'delta']
    """

    _needs = ("groups", "time")
    _takes_dask = False
    _is_ordered = True
    _results = DynamicResults
    _submodel = MVNB
    _parameters = (
        heterogeneity("r", reciprocal=0.0),
        Parameter(
            "delta",
            Linear(0.25, 0.0, 1.0),
            high=1.0,
            edges=(0.0, 1.0),
            null=1.0,
            at_edge="At 1 the fit is MVNB's; at 0 a period says nothing about the next.",
        ),
    )

    def _law(self, values: Values) -> Law:
        return GammaLaw(values["1/r"])

    def _starts(self, submodel: Values) -> list[Values]:
        if submodel["1/r"] > 0.05:
            return [{"delta": 0.85}]
        return [{"1/r": 0.1, "delta": delta} for delta in (0.85, 0.1)]

    def _as_pilot(self, submodel: Values) -> Values:
        return submodel | {"delta": 1.0}

    def _prepare(self, rows: Rows) -> list[Panel]:
        cells = min(BLOCK_ROWS, _MOST_NUMBERS // rows.design.width)
        return panels_of(rows, lambda periods: cells // periods)

    def _expand(self, part: list[Panel], iterate: Iterate) -> Derivatives:
        return sum((self._expand_panel(panel, iterate) for panel in part), iterate.zero())

    def _expand_panel(self, panel: Panel, iterate: Iterate) -> Derivatives:
        rows = panel.rows
        term, (rate,) = self._kernel(rows, iterate.predictor(rows), iterate.values)
        onward, moves, whole = _sweep_back(
            panel.table(rows.y), panel.table(plain(rate)), iterate.values
        )
        slopes = np.array([rest.first[_RATE] for rest in onward])
        by_row = linearised(term, [slopes.ravel()[panel.cell]], [rate])
        if iterate.outer:
            return outer_scores(rows, by_row, whole, iterate)
        total = row_derivatives(by_row, rows.design, iterate) + structural_derivatives(
            whole, rows.n_groups, iterate
        )
        if not iterate.has_coefficients:
            return total
        rates = gradients_by(rate, rows.design, panel.cell, panel.size, iterate).toarray().T
        bent = _sweep_forward(onward, moves, rates.reshape(-1, *panel.shape), iterate)
        return replace(total, hessian=total.hessian + bent)
