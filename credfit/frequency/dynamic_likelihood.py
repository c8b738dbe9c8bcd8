"""The likelihood of the Poisson-gamma state-space model.

The state is the mean m and the scale c of the effect's gamma law. The exact Hessian costs one
sweep backwards, which carries a quadratic model of the likelihood still to come, and one
forwards, which carries the state's derivatives.
"""

import numpy as np
from scipy import sparse

from credfit.estimation.derivatives import (
    Iterate,
    border_through,
    gradients_by,
    over_panel,
    term_gradients_by,
)
from credfit.estimation.mixed import MixedLikelihood
from credfit.numerics.jet import Array, Jet, Value, as_jet, compose, linearised, log, plain, take
from credfit.numerics.newton import Border, Derivatives
from credfit.numerics.parameters import Values
from credfit.numerics.special import log1p_over, log_gamma_moment
from credfit.numerics.split import SplitMatrix, inner_products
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
) -> tuple[Array, list[Array]]:
    """The Hessian's part from the curvature in the cells' rates, whose gradients are ``rates``.

    It also gives that curvature: of each period with the coordinates and the earlier periods, and
    half of it with itself.
    """
    curvatures = []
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
        curvatures.append(row[: free + t + 1])
        pushed = np.einsum("sg,ksg->kg", row[free : free + t + 1], rates[:, : t + 1])
        pushed[:free] += row[:free]
        half += inner_products(rates[:, t], pushed)
        if t + 1 < len(onward):
            state = {
                i: chained(take(move, t).first, t) for i, move in zip(state, moves, strict=True)
            }
    return half + half.T, curvatures


def _in_terms(
    panel: Panel, rate: Value, rates: SplitMatrix, curvatures: list[Array], iterate: Iterate
) -> Border:
    """The same part in the columns of the penalised terms."""
    cells, free = np.arange(panel.size).reshape(panel.shape), iterate.n_free
    later, earlier = np.tril_indices(panel.periods)
    entries = np.concatenate([row[free:] for row in curvatures]).ravel()
    places = cells[later].ravel(), cells[earlier].ravel()
    half = sparse.csr_array((entries, places), shape=(panel.size,) * 2)
    pushed = rates.premultiplied(whole := half + half.T)
    pushed.narrow[:free] += np.hstack([row[:free] for row in curvatures])
    own = term_gradients_by(rate, panel.rows.design, panel.cell, panel.size)
    return border_through(own, pushed, whole @ own)


class DynamicLikelihood(MixedLikelihood):
    def prepare(self, rows: Rows) -> list[Panel]:
        cells = min(BLOCK_ROWS, _MOST_NUMBERS // rows.design.width)
        return panels_of(rows, lambda periods: cells // periods)

    def derivatives(self, part: list[Panel], iterate: Iterate) -> Derivatives:
        return sum((self._of_panel(panel, iterate) for panel in part), iterate.zero())

    def _of_panel(self, panel: Panel, iterate: Iterate) -> Derivatives:
        rows = panel.rows
        eta, values = iterate.predictor(rows), iterate.values
        term, _, (rate,) = self.family.kernel(rows.y, rows.volume, eta, values)
        onward, moves, whole = _sweep_back(panel.table(rows.y), panel.table(plain(rate)), values)
        slopes = np.array([rest.first[_RATE] for rest in onward])
        by_row = linearised(term, [slopes.ravel()[panel.cell]], [rate])
        total = over_panel(rows, by_row, whole, iterate)
        if iterate.outer or not iterate.has_coefficients:
            return total
        rates = gradients_by(rate, rows.design, panel.cell, panel.size, iterate)
        by_period = rates.toarray().T.reshape(-1, *panel.shape)
        hessian, curvatures = _sweep_forward(onward, moves, by_period, iterate)
        has_terms = iterate.terms is not None
        border = _in_terms(panel, rate, rates, curvatures, iterate) if has_terms else None
        return total + iterate.curved(hessian, border)
