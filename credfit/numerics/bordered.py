"""A symmetric system with a small dense corner and a large sparse one, which is eliminated."""

import numpy as np
from scipy import linalg, sparse

from credfit.numerics.jet import Array

_TOLERANCE = 1e-10
_MOST_STEPS = 2_000


def _inverse(matrix: Array) -> Array:
    """Away from a maximum, it is that of the nearest matrix that is positive definite."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    scaled = matrix / scale / scale[:, None]
    try:
        inverse = linalg.cho_solve(linalg.cho_factor(scaled), np.eye(len(scaled)))
    except linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        inverse = vectors / np.maximum(np.abs(values), 1e-10) @ vectors.T
    return inverse / scale / scale[:, None]


class Bordered:
    """[[head, side'], [side, diag(diagonal) + links]], where ``links`` is sparse."""

    def __init__(self, head: Array, side: Array, diagonal: Array, links: sparse.csr_array) -> None:
        self.side, self.diagonal, self.links = side, np.abs(diagonal)[:, None], links
        self.regression = self._solve_sparse(side)
        self.head_inverse = _inverse(head - side.T @ self.regression)

    def _solve_sparse(self, right: Array) -> Array:
        """By conjugate gradients, for all columns at once."""
        x = right / self.diagonal
        if not self.links.nnz:
            return x
        enough = _TOLERANCE**2 * np.einsum("ij,ij->j", right, x)
        residual, direction, last = -(self.links @ x), np.zeros_like(x), np.ones_like(enough)
        for _ in range(_MOST_STEPS):
            scaled = residual / self.diagonal
            size = np.einsum("ij,ij->j", residual, scaled)
            if not (is_open := size > enough).any():
                break
            direction *= np.divide(size, last, out=np.zeros_like(size), where=is_open & (last > 0))
            direction += scaled
            image = self.links @ direction + self.diagonal * direction
            bend = np.einsum("ij,ij->j", direction, image)
            step = np.divide(size, bend, out=np.zeros_like(size), where=is_open & (bend > 0))
            x += step * direction
            residual -= step * image
            last = size
        return x

    def solve(self, right: Array) -> Array:
        """For a matrix of right-hand sides."""
        top, bottom = np.split(right, [len(self.head_inverse)])
        head = self.head_inverse @ (top - self.regression.T @ bottom)
        return np.vstack([head, self._solve_sparse(bottom) - self.regression @ head])

    def _inverse_of_corner(self) -> Array:
        """Its diagonal. That is exact without links, and leaves out chains of three or more."""
        diagonal = self.diagonal[:, 0]
        lost = np.minimum(self.links.power(2) @ (1.0 / diagonal), 0.99 * diagonal)
        return 1.0 / (diagonal - lost)

    def inverse_diagonal(self) -> Array:
        shared = np.einsum("ij,ij->i", self.regression @ self.head_inverse, self.regression)
        return np.r_[np.diag(self.head_inverse), self._inverse_of_corner() + shared]

    def inverse_along(self, rows: sparse.csr_array) -> Array:
        """z' inverse z, for rows z with at most one entry in the sparse corner."""
        top, bottom = rows[:, : len(self.head_inverse)], rows[:, len(self.head_inverse) :]
        rest = top.toarray() - bottom @ self.regression
        own = bottom.power(2) @ self._inverse_of_corner()
        return np.einsum("ij,ij->i", rest @ self.head_inverse, rest) + own
