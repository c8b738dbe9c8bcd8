"""Coordinates for the terms' coefficients, in which each penalty is a sum of squares."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from credfit.formula.penalised import CredibilityTerm, PenalisedTerm, variance_name
from credfit.numerics.jet import Array
from credfit.numerics.newton import Border
from credfit.numerics.parameters import Parameter, heterogeneity

FREE = -1
_MOST_DENSE = 100  # levels; a larger term is eliminated


def variance_of(term: PenalisedTerm) -> Parameter:
    alike = "A term whose levels differ no more than chance explains has no effect on the fit."
    straight = "A smooth that bends no more than chance explains is straight."
    meaning = alike if isinstance(term, CredibilityTerm) else straight
    return heterogeneity(variance_name(term), at_edge=meaning)


@dataclass(frozen=True)
class TermCoordinates:
    """The terms' coefficients, end to end, are ``columns @ b``.

    ``term`` has each coordinate's term, and ``penalty`` the same or FREE. The last ``n_sparse`` are
    the levels of the largest term.
    """

    columns: Any
    term: Array
    penalty: Array
    n_sparse: int

    @classmethod
    def of(cls, terms: tuple[PenalisedTerm, ...], means: list[Array]) -> "TermCoordinates":
        """A smooth is centred on the ``means`` of its columns, which leaves out its constant."""
        blocks, penalty = [], []
        for j, (term, mean) in enumerate(zip(terms, means, strict=True)):
            if isinstance(term, CredibilityTerm):
                blocks.append(sparse.eye_array(term.size))
                penalty.append(np.full(term.size, j))
            else:
                free, bent = term.directions()
                directions = np.hstack([free, bent])
                blocks.append(sparse.coo_array(directions - mean @ directions))  # rows add up to 1
                penalty.append(np.repeat([FREE, j], [free.shape[1], bent.shape[1]]))
        owner = np.repeat(range(len(terms)), [*map(len, penalty)])
        levels = [term.size * isinstance(term, CredibilityTerm) for term in terms]
        is_sparse = (owner == np.argmax(levels)) & (max(levels) > _MOST_DENSE)
        order = np.argsort(is_sparse, kind="stable")
        columns = sparse.block_diag(blocks, format="csc")[:, order]
        return cls(columns, owner[order], np.concatenate(penalty)[order], int(is_sparse.sum()))

    @property
    def size(self) -> int:
        return len(self.term)

    def keeping(self, kept: Array) -> "TermCoordinates":
        columns = self.columns[:, np.flatnonzero(kept)]
        return TermCoordinates(columns, self.term[kept], self.penalty[kept], self.n_sparse)

    def projected(self, border: Border, factor: float = 1.0) -> Border:
        down = factor * self.columns.T
        corner = sparse.csr_array(down @ border.corner @ self.columns)
        return Border(down @ border.gradient, down @ border.side, corner)

    def total(self, values: Array) -> Array:
        """By term, over its penalised coordinates."""
        return np.bincount(self.penalty + 1, values, self.term.max() + 2)[1:]

    def spread(self, variances: Array) -> Array:
        """Each coordinate's prior standard deviation, and 1 for a free one."""
        return np.sqrt(np.append(variances, 1.0))[self.penalty]
