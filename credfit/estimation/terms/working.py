"""The linear mixed model that agrees with a likelihood to second order, and its variances.

Each penalised coordinate is divided by its prior standard deviation. The penalised information is
then the identity plus the scaled information, and a variance of zero is no special case.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from credfit.estimation.terms.coordinates import FREE, TermCoordinates
from credfit.numerics.bordered import BorderedMatrix
from credfit.numerics.jet import Array
from credfit.numerics.newton import Border, Derivatives

_NEGLIGIBLE = 1e-4  # degrees of freedom, below which a term that is falling is taken out
_MOST_CHANGE = 20.0  # of a variance, in one step
_MOST_STEPS = 60


class Information:
    """Minus the Hessian, in the first ``f`` ordinary coordinates and those of the terms."""

    def __init__(self, hessian: Array, border: Border, f: int, terms: TermCoordinates) -> None:
        self.f, self.terms, small = f, terms, terms.size - terms.n_sparse
        dense = -np.hstack([border.side[:, :f], border.corner[:, :small].toarray()])
        self.head = np.vstack([np.hstack([-hessian[:f, :f], dense[:small, :f].T]), dense[:small]])
        self.side, corner = dense[small:], -border.corner[small:, small:]
        self.diagonal = corner.diagonal()
        self.links = sparse.csr_array(
            corner - sparse.diags_array(self.diagonal, shape=corner.shape)
        )
        self.links.eliminate_zeros()

    def scale(self, variances: Array) -> Array:
        return np.r_[np.ones(self.f), self.terms.spread(variances)]

    def penalised(self, variances: Array) -> BorderedMatrix:
        small, large = np.split(self.scale(variances), [len(self.head)])
        ones = np.r_[np.zeros(self.f), self.terms.penalty != FREE][: len(small)]
        spread = large[0] if len(large) else 1.0
        head = self.head * small * small[:, None] + np.diag(ones)
        corner = self.diagonal * spread**2 + 1.0, self.links * spread**2
        return BorderedMatrix(head, self.side * (small * spread), *corner)


@dataclass(frozen=True)
class Mode:
    """The working model at some variances. ``scaled`` has the terms' coordinates at its mode.

    ``score`` and ``information`` are of the restricted likelihood, in the log variances.
    """

    variances: Array
    system: BorderedMatrix
    scaled: Array
    posterior: Array
    edf: Array
    score: Array
    information: Array


class WorkingModel:
    """Around the terms' coordinates b. ``at`` has its border in those coordinates."""

    def __init__(self, at: Derivatives, f: int, terms: TermCoordinates, b: Array) -> None:
        assert at.border is not None
        self.f, self.terms, border = f, terms, at.border
        self.information = Information(at.hessian, border, f, terms)
        # The gradient that the second-order model has at b = 0
        self.slope = at.gradient - b @ border.side
        self.right = np.r_[self.slope[:f], border.gradient - border.corner @ b]
        self.weight = np.maximum(terms.total(-border.corner.diagonal()), 1e-300)

    @property
    def half_credible(self) -> Array:
        """Variances at which a typical coordinate has a credibility of one half."""
        return self.terms.total(np.ones(self.terms.size)) / self.weight

    def mode(self, variances: Array) -> Mode:
        terms, f, system = self.terms, self.f, self.information.penalised(variances)
        scaled = system.solve((self.information.scale(variances) * self.right)[:, None])[f:, 0]
        posterior = system.inverse_diagonal()[f:]
        edf, squares = terms.total(1.0 - posterior), terms.total(scaled**2)
        by_term = scaled[:, None] * (terms.penalty[:, None] == np.arange(len(variances)))
        shared = by_term.T @ system.solve(np.pad(by_term, ((f, 0), (0, 0))))[f:]
        average = 0.5 * (np.diag(squares) - shared)
        return Mode(variances, system, scaled, posterior, edf, 0.5 * (squares - edf), average)

    def fixed_point(self, start: Array, is_free: Array, tolerance: float) -> Mode:
        """Where each free variance is its sum of squares over its degrees of freedom.

        The steps use the average information (Gilmour et al. 1995), since Schall's own crawl.
        """
        least = _NEGLIGIBLE / self.weight
        variances = np.where(is_free, np.maximum(start, least), start)
        last, damping = np.zeros(len(start)), np.ones(len(start))
        for _ in range(_MOST_STEPS):
            mode = self.mode(variances)
            vanishes = is_free & (variances <= least) & (mode.score <= 0)
            step = _step(mode, is_free & ~vanishes)
            if np.all(step**2 * np.maximum(mode.edf, 1.0) < tolerance):
                break
            damping = np.where(step * last < -0.5 * last**2, 0.5, 1.0) * np.minimum(
                1.3 * damping, 1
            )
            variances = np.where(
                is_free, np.maximum(variances * np.exp(damping * step), least), start
            )
            last = step
        return self.mode(np.where(vanishes, 0.0, variances)) if vanishes.any() else mode


def _step(mode: Mode, moves: Array) -> Array:
    """In the log variances. One that falls as far as it may has no say in the others' steps."""
    step, joint = np.zeros(len(moves)), moves.copy()
    own = np.maximum(np.diag(mode.information), 1e-300)
    alone = np.clip(mode.score / own, 1.0 / _MOST_CHANGE - 1.0, _MOST_CHANGE - 1.0)
    joint &= (alone > 1.0 / _MOST_CHANGE - 1.0) & (alone < _MOST_CHANGE - 1.0)
    information = mode.information[np.ix_(joint, joint)] + np.diag(1e-3 * own[joint])
    step[moves], step[joint] = alone[moves], np.linalg.solve(information, mode.score[joint])
    step[joint] /= max(1.0, np.abs(step[joint]).max(initial=0.0) / 0.9) if joint.sum() > 1 else 1.0
    return np.log1p(step)
