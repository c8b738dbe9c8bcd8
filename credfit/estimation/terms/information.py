"""The information matrix of a model with penalised terms, ready to be factorised at any variances.

The information is minus the Hessian of the log-likelihood. Its columns are those of the ordinary
or *fixed* coefficients, and then the terms' coordinates: those of the smooths, and the levels of
the credibility terms.

Each penalised coordinate is divided by its prior standard deviation, as in lme4 (Bates et al.
2015). The penalty then adds 1 to its diagonal entry, and a variance of zero is no special case. The
matrix so scaled, with the penalty, is called the *penalised information*.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from credfit.estimation.terms.coordinates import TermCoordinates
from credfit.numerics.bordered import BorderedMatrix, SparseBlock, SparseBlockSolver
from credfit.numerics.jet import Array
from credfit.numerics.split import scale_rows
from credfit.numerics.term_derivatives import Border

# Policyholders who move link the levels of a term into connected sets. The factorisation of a set
# has a dense part, whose size is at most about its number of levels, or of cycles among its links.
_SMALL_DENSE_PART = 50  # Any number of sets with no more than this are quick to factorise.
_MAX_TANGLE = 1_000  # Larger sets are a tangle if their dense parts add up to more than this.


def _is_in_tangle(entries: sparse.coo_array, term_of_level: Array) -> Array:
    """Return a mask of the entries that link two levels of one term within a tangle."""
    is_link = entries.row != entries.col
    is_link &= term_of_level[entries.row] == term_of_level[entries.col]
    if is_link.sum() < _MAX_TANGLE:
        return np.zeros(entries.nnz, dtype=bool)
    ends = entries.row[is_link], entries.col[is_link]
    links = sparse.csr_array((np.ones(is_link.sum()), ends), entries.shape)
    n_sets, set_of_level = csgraph.connected_components(links, directed=False)
    n_levels = np.bincount(set_of_level)
    n_links = np.bincount(set_of_level[ends[0]], minlength=n_sets) / 2
    n_cycles = n_links - n_levels + 1
    dense_part = np.minimum(n_levels, n_cycles)
    is_large = dense_part > _SMALL_DENSE_PART
    is_tangle = is_large & (dense_part[is_large].sum() > _MAX_TANGLE)
    return is_link & is_tangle[set_of_level[entries.row]]


class LevelInformation:
    """The sparse block of the information that belongs to the levels of the credibility terms."""

    def __init__(self, border: Border, term_of_level: Array) -> None:
        self._term_of_level = term_of_level
        # Adding the identity gives every level an entry on the diagonal, even one without rows.
        entries = (sparse.eye_array(border.n_levels, format="csr") - border.among_levels).tocoo()
        entries.data[entries.row == entries.col] = -border.among_levels.diagonal()
        self._entries = entries
        self._is_weak = _is_in_tangle(entries, term_of_level)
        self._updates = scale_rows(border.updates, np.sqrt(np.abs(border.update_weights)))
        self._signs = np.sign(border.update_weights)

    def factorise(self, variances: Array) -> SparseBlockSolver:
        """Factorise the levels' block of the penalised information."""
        scales = np.sqrt(variances)[self._term_of_level]
        rows, columns = self._entries.row, self._entries.col
        values = self._entries.data * scales[rows] * scales[columns] + (rows == columns)

        def select(is_selected: Array) -> sparse.csr_array:
            kept = np.flatnonzero(is_selected & (values != 0))
            row_starts = np.searchsorted(rows[kept], np.arange(len(scales) + 1))
            return sparse.csr_array((values[kept], columns[kept], row_starts), self._entries.shape)

        weak_links = select(self._is_weak) if self._is_weak.any() else None
        updates = self._updates
        if len(self._signs):
            updates = updates @ sparse.diags_array(scales)
        block = SparseBlock(select(~self._is_weak), weak_links, updates, self._signs)
        return SparseBlockSolver(block)


class Information:
    """The whole information matrix.

    Parameters
    ----------
    hessian
        The Hessian in the fixed coefficients. It may be empty, to leave them out.
    border
        The derivatives in the terms' coefficients. Its ``side`` begins with the fixed coefficients.
    coordinates
        The coordinates of the terms.
    levels
        The levels' block, if it has already been made from this border.
    """

    def __init__(
        self,
        hessian: Array,
        border: Border,
        coordinates: TermCoordinates,
        levels: LevelInformation | None = None,
    ) -> None:
        self.n_fixed = len(hessian)
        self.coordinates = coordinates
        self.levels = levels or LevelInformation(border, coordinates.term_of_level)
        dense_columns = [
            border.side[:, : self.n_fixed],
            border.with_splines @ coordinates.to_splines,
        ]
        rows_of_terms = -coordinates.project(np.hstack(dense_columns))
        rows_of_smooths, self._side = np.split(rows_of_terms, [coordinates.n_of_smooths])
        rows_of_fixed = np.hstack([-hessian, rows_of_smooths[:, : self.n_fixed].T])
        self.head = np.vstack([rows_of_fixed, rows_of_smooths])  # all but the levels

    def scales(self, variances: Array) -> Array:
        """Return what each column is multiplied by in the penalised information."""
        return np.r_[np.ones(self.n_fixed), self.coordinates.scales(variances)]

    def factorise(
        self,
        variances: Array,
        levels: SparseBlockSolver | None = None,
        holds_straight_parts: bool = False,
    ) -> BorderedMatrix:
        """Factorise the penalised information.

        ``levels`` is the factorised block of the levels at these variances, if that is at hand.
        With ``holds_straight_parts``, the smooths' unpenalised coordinates are taken as known.
        """
        n_dense = len(self.head)
        head_scales, level_scales = np.split(self.scales(variances), [n_dense])
        penalty = np.r_[np.zeros(self.n_fixed), self.coordinates.is_penalised][:n_dense]
        if holds_straight_parts:  # Such a coordinate is like a penalised one of variance zero.
            head_scales[self.n_fixed :] *= penalty[self.n_fixed :]
            penalty[self.n_fixed :] = 1.0
        head = self.head * np.outer(head_scales, head_scales) + np.diag(penalty)
        side = self._side * np.outer(level_scales, head_scales)
        return BorderedMatrix(head, side, levels or self.levels.factorise(variances))
