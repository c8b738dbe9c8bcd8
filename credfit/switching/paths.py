"""The likelihood as a sum over paths, in log space, with its exact derivatives.

The gradient of log(sum of f) is the posterior mean of the paths' scores, and its Hessian is the
posterior mean of their Hessians plus the posterior covariance of their scores.
"""

from dataclasses import dataclass, replace

import numpy as np

from credfit.estimation.derivatives import ETA, Iterate, over_elements
from credfit.model_frame.panel import Panel
from credfit.numerics.jet import Array, Jet, Value, as_jet, linearised, plain
from credfit.numerics.newton import Derivatives
from credfit.switching.directions import Directions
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


@dataclass
class _Expected:
    """The posterior mean of the paths' derivatives: in the coordinates, by row, and as products.

    Those and the paths' ``scores`` go by coordinate, and then by direction.
    """

    whole: Derivatives
    by_row: Jet
    products: Array
    scores: Array


def _expected(
    panel: Panel, along: Directions, iterate: Iterate, regimes: list[_Stretches], posterior: Array
) -> _Expected:
    whole, by_row, q = iterate.zero(), as_jet(0.0), iterate.n_free
    scores = np.zeros((q + along.design.width, *posterior.shape))
    products = along.no_products(len(scores), posterior.shape[1])

    def by_path(slopes: dict[int, Array], member: Array) -> tuple[list[int], Array]:
        """Where the paths' sums of these slopes are not zero, and those sums."""
        places = [i for i in slopes if i != ETA]
        cells = [panel.table(slopes[i]) for i in places]
        if ETA in slopes:
            sums = along.design.sums_by(panel.cell, slopes[ETA], panel.size).toarray().T
            places += range(q, len(scores))
            cells += list(sums.reshape(-1, *panel.shape))
        return places, member @ np.reshape(cells, (-1, *panel.shape))

    for regime in regimes:
        mixing, member = regime.mixing, regime.member
        slope = mixing.first.get(_TOTAL, 0.0)
        weights = [(member.T @ w).take(panel.cell) for w in (posterior, posterior * slope)]
        by_row = linearised(by_row, weights, [regime.term, regime.total])
        whole += over_elements(_weighted(mixing, posterior), posterior.shape, iterate)
        # What all paths have in common is no part of the scores' covariance.
        if regime is not regimes[0]:
            places, gradient = by_path(_beyond(regime.term, regimes[0].term), member)
            scores[places] += gradient
        for i in (i for i in range(q) if i in mixing.first):
            scores[i] += mixing.first[i]
        if _TOTAL in mixing.first:
            places, gradient = by_path(regime.total.first, member)
            pushed = gradient * (posterior * mixing.curvature(_TOTAL, _TOTAL))
            products[np.ix_(places, places)] += along.products(pushed, gradient)
            for i in (i for i in range(q) if (_TOTAL, i) in mixing.second):
                (line,) = along.products((posterior * mixing.second[_TOTAL, i])[None], gradient)
                products[i, places] += line
                products[places, i] += line
            for place, own in zip(places, np.multiply(gradient, slope, out=gradient), strict=True):
                scores[place] += own
    return _Expected(whole, by_row, products, scores)


def _centred(prior: Jet, scores: Array, posterior: Array) -> Array:
    """With the law's own, so that their products add up to the posterior covariance."""
    for i, slope in prior.first.items():
        scores[i] += slope[:, None]
    scores -= np.einsum("kpg,pg->kg", scores, posterior)[:, None]
    scores *= np.sqrt(posterior)
    return scores


def _of_law(prior: Jet, posterior: Array, value: float, iterate: Iterate) -> Derivatives:
    own = over_elements(_weighted(prior, posterior.sum(axis=1)), len(posterior), iterate)
    return replace(own, value=value)


def separate_paths(
    blocks: list[tuple[Panel, Directions]], iterate: Iterate, family: Family, law: SwitchingLaw
) -> Derivatives:
    """Each contract follows its own path."""

    def expand(panel: Panel, along: Directions) -> Derivatives:
        regimes = _stretches(panel, iterate, family, law)
        prior = as_jet(law.log_probabilities(iterate.values, panel.periods, panel.entry))
        logs, posterior = normalised(sum(r.log_likelihood for r in regimes) + prior.value[:, None])
        if not iterate.n_free and not iterate.has_coefficients:
            return replace(iterate.zero(), value=logs.sum())
        found = _expected(panel, along, iterate, regimes, posterior)
        scores = _centred(prior, found.scores, posterior)
        found.products += along.products(scores, scores)
        total = found.whole + along.derivatives(found.by_row, found.products, iterate)
        return total + _of_law(prior, posterior, logs.sum(), iterate)

    return sum((expand(*block) for block in blocks), iterate.zero())


def shared_path(
    blocks: list[tuple[Panel, Directions]], iterate: Iterate, family: Family, law: SwitchingLaw
) -> Derivatives:
    """The portfolio follows one path, so the posterior needs a pass of its own.

    The scores are added up over the contracts, so their directions are the design's columns.
    """
    values = {key: plain(value) for key, value in iterate.values.items()}
    bare = replace(iterate, values=values, has_coefficients=False)
    panels = [panel for panel, _ in blocks]

    def path_logs(panel: Panel) -> Array:
        return np.sum([r.log_likelihood for r in _stretches(panel, bare, family, law)], axis=(0, 2))

    prior = as_jet(law.log_probabilities(iterate.values, panels[0].periods, panels[0].entry))
    value, posterior = normalised(sum(map(path_logs, panels), prior.value)[:, None])
    total = _of_law(prior, posterior, value.item(), iterate)
    scores = np.zeros((iterate.size, *posterior.shape))
    for panel, along in blocks:
        repeated = posterior.repeat(panel.rows.n_groups, axis=1)
        found = _expected(panel, along, iterate, _stretches(panel, iterate, family, law), repeated)
        total += found.whole + along.derivatives(found.by_row, found.products, iterate)
        scores += found.scores.sum(axis=2, keepdims=True)
    flat = _centred(prior, scores, posterior)[..., 0]
    return total + iterate.curved(flat @ flat.T)
