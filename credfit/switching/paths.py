"""The likelihood as a sum over paths, in log space, with its exact derivatives.

The gradient of log(sum of f) is the posterior mean of the paths' scores, and its Hessian is the
posterior mean of their Hessians plus the posterior covariance of their scores.
"""

from dataclasses import dataclass, replace

import numpy as np

from credfit.estimation.derivatives import (
    ETA,
    Iterate,
    coordinates_last,
    gradients_by,
    over_elements,
    over_rows,
)
from credfit.numerics.design import inner_products
from credfit.numerics.jet import Array, Jet, Value, as_jet, linearised, plain
from credfit.numerics.newton import Derivatives
from credfit.portfolio.panel import Panel
from credfit.switching.families import Family, Regime
from credfit.switching.laws import SwitchingLaw

_TOTAL = -1


def normalised(logs: Array) -> tuple[Array, Array]:
    """The log of the sum over the first axis, and each term's share of it."""
    top = logs.max(axis=0)
    shares = np.exp(logs - top)
    total = shares.sum(axis=0)
    return top + np.log(total), shares / total


def memberships(law: SwitchingLaw, periods: int) -> list[Array]:
    """For each regime, which periods each path spends in it."""
    return [(law.paths(periods) == j).astype(float) for j in range(law.regimes)]


@dataclass(frozen=True)
class _Stretches:
    """One regime on a panel: the rows' jets, and the likelihood of each path's stay in it."""

    member: Array
    term: Value
    total: Value
    mixing: Jet
    log_likelihood: Array


def _stretches(
    panel: Panel, iterate: Iterate, family: Family, law: SwitchingLaw
) -> list[_Stretches]:
    eta, found = iterate.predictor(panel.rows), []
    for j, member in enumerate(memberships(law, panel.periods)):
        regime = Regime.of(iterate.values, j)
        term, count, total = family.kernel(panel.rows, eta, regime)
        summed = member @ panel.table(plain(total))
        variable = Jet.variable(summed, _TOTAL) if isinstance(total, Jet) else summed
        mixing = as_jet(family.mixing(member @ panel.table(count), variable, regime))
        logs = member @ panel.table(plain(term)) + mixing.value
        found.append(_Stretches(member, term, total, mixing, logs))
    return found


def _weighted(jet: Jet, posterior: Array) -> Jet:
    """The derivatives in the structural coordinates, times the posterior."""
    own = jet.holding(_TOTAL)
    return Jet(0.0, own.first, own.second) * posterior


def _beyond(term: Value, base: Value) -> dict[int, Array]:
    """The slopes in which one regime's terms differ from another's."""
    own, other = as_jet(term).first, as_jet(base).first
    gaps = {i: own.get(i, 0.0) - other.get(i, 0.0) for i in own | other}
    return {i: gap for i, gap in gaps.items() if np.any(gap)}


def _expected_derivatives(
    panel: Panel, iterate: Iterate, regimes: list[_Stretches], posterior: Array
) -> tuple[Derivatives, Array]:
    """The posterior mean of the paths' derivatives, and their scores with the coordinates first."""
    rows, whole, by_row = panel.rows, iterate.zero(), as_jet(0.0)
    scores, bent = np.zeros((iterate.size, *posterior.shape)), np.zeros((iterate.size,) * 2)

    def by_path(jet: Value, member: Array) -> Array:
        cells = gradients_by(jet, rows.design, panel.cell, panel.size, iterate).toarray().T
        return member @ cells.reshape(-1, *panel.shape)

    for regime in regimes:
        mixing, member = regime.mixing, regime.member
        slope = mixing.first.get(_TOTAL, 0.0)
        weights = [(member.T @ w).ravel()[panel.cell] for w in (posterior, posterior * slope)]
        by_row = linearised(by_row, weights, [regime.term, regime.total])
        whole += over_elements(_weighted(mixing, posterior), posterior.shape, iterate)
        # What all paths have in common is no part of the scores' covariance.
        for i, slope_of_term in _beyond(regime.term, regimes[0].term).items():
            if i == ETA:
                scores += by_path(Jet(0.0, {ETA: slope_of_term}, {}), member)
            else:
                scores[i] += member @ panel.table(slope_of_term)
        for i in range(iterate.n_free):
            scores[i] += mixing.first.get(i, 0.0)
        if _TOTAL in mixing.first:
            gradient = by_path(regime.total, member)
            flat = gradient.reshape(iterate.size, -1)
            bent += inner_products(
                flat * (posterior * mixing.curvature(_TOTAL, _TOTAL)).ravel(), flat
            )
            for i in (i for i in range(iterate.n_free) if (_TOTAL, i) in mixing.second):
                mixed = flat @ (posterior * mixing.second[_TOTAL, i]).ravel()
                bent[i] += mixed
                bent[:, i] += mixed
            scores += np.multiply(gradient, slope, out=gradient)
    whole += over_rows(by_row, rows.design, iterate)
    return replace(whole, hessian=whole.hessian + coordinates_last(bent, iterate)), scores


def _over_paths(
    prior: Jet, scores: Array, posterior: Array, value: float, iterate: Iterate
) -> Derivatives:
    """The law's own derivatives, and the covariance of the scores. Paths run along axis -2."""
    for i, slope in prior.first.items():
        scores[i] += slope[:, None]
    scores -= np.einsum("kpg,pg->kg", scores, posterior)[:, None]
    scores *= np.sqrt(posterior)
    flat = scores.reshape(iterate.size, -1)
    own = over_elements(_weighted(prior, posterior.sum(axis=1)), len(posterior), iterate)
    return Derivatives(
        value, own.gradient, own.hessian + coordinates_last(inner_products(flat, flat), iterate)
    )


def separate_paths(
    panels: list[Panel], iterate: Iterate, family: Family, law: SwitchingLaw
) -> Derivatives:
    """Each contract follows its own path."""

    def expand(panel: Panel) -> Derivatives:
        regimes = _stretches(panel, iterate, family, law)
        prior = as_jet(law.log_probabilities(iterate.values, panel.periods, panel.entry))
        logs, posterior = normalised(sum(r.log_likelihood for r in regimes) + prior.value[:, None])
        if not iterate.n_free and not iterate.has_coefficients:
            return replace(iterate.zero(), value=logs.sum())
        expected, scores = _expected_derivatives(panel, iterate, regimes, posterior)
        return expected + _over_paths(prior, scores, posterior, logs.sum(), iterate)

    return sum(map(expand, panels), iterate.zero())


def shared_path(
    panels: list[Panel], iterate: Iterate, family: Family, law: SwitchingLaw
) -> Derivatives:
    """The portfolio follows one path, so the posterior needs a pass of its own."""
    values = {key: plain(value) for key, value in iterate.values.items()}
    bare = replace(iterate, values=values, has_coefficients=False)

    def path_logs(panel: Panel) -> Array:
        return np.sum([r.log_likelihood for r in _stretches(panel, bare, family, law)], axis=(0, 2))

    prior = as_jet(law.log_probabilities(iterate.values, panels[0].periods, panels[0].entry))
    value, posterior = normalised(sum(map(path_logs, panels), prior.value)[:, None])

    def expand(panel: Panel) -> tuple[Derivatives, Array]:
        repeated = np.repeat(posterior, panel.rows.n_groups, axis=1)
        expected, scores = _expected_derivatives(
            panel, iterate, _stretches(panel, iterate, family, law), repeated
        )
        return expected, scores.sum(axis=2, keepdims=True)

    total, scores = iterate.zero(), np.zeros((iterate.size, *posterior.shape))
    for expected, own in map(expand, panels):
        total, scores = total + expected, scores + own
    return total + _over_paths(prior, scores, posterior, value.item(), iterate)
