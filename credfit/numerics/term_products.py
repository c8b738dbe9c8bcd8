"""The products of the penalised terms' model matrices, from which their derivatives are built.

Z is the terms' model matrices side by side, each of which is a `Basis`: first the indicators of the
credibility terms' levels, and then the smooths' splines. X is the `Design` of the ordinary terms. A
log-likelihood's Hessian has a part like a GLM's, which `row_products` gives. In a mixed model it
also has a part that couples the rows of each policyholder, which `policyholder_products` gives.
Both return a `Border`, in which the block between two credibility terms is sparse.

A *cell* is a set of rows that are equal in one term. The products go through tables by cell
wherever those are smaller than the rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from credfit.numerics.basis import Basis
from credfit.numerics.design import CodedFactors, Design
from credfit.numerics.jet import Array
from credfit.numerics.split import (
    DenseOrSparse,
    SplitMatrix,
    inner_products,
    scale_rows,
    to_array,
)
from credfit.numerics.term_derivatives import Border

_MAX_TABLE_CELLS_PER_ROW = 8  # A table of two terms' cells is kept sparse if it is larger.
_MAX_DENSE_SPLINES = 256  # With more splines, their values by row are kept sparse.
_MAX_LEVELS_TO_PAIR = 32  # A policyholder who spans more levels is kept as a rank-one update.
_NEGLIGIBLE_EIGENVALUE = 1e-12  # as a fraction of the largest; less is rounding error


def _transposed_product(left: DenseOrSparse, right: DenseOrSparse) -> Array:
    """Return left' right as a dense array, for two matrices with many rows."""
    if sparse.issparse(left) or sparse.issparse(right):
        return to_array(left.T @ right)
    return inner_products(left.T, right.T)


def _cross_table(
    first: "_WeightedTerm | CodedFactors", second: "_WeightedTerm", weights: Array
) -> DenseOrSparse:
    """Add up the weights in a table of the first term's cells by the second's."""
    shape = first.cells, second.cells
    if first.cells * second.cells > _MAX_TABLE_CELLS_PER_ROW * len(weights):
        return sparse.csr_array((weights, (first.codes, second.codes)), shape=shape)
    positions = np.multiply(first.codes, second.cells, dtype=np.intp)
    positions += second.codes
    return np.bincount(positions, weights, shape[0] * shape[1]).reshape(shape)


class _WeightedTerm:
    """One term's model matrix Z_j, with a diagonal matrix W of weights for its rows."""

    def __init__(self, basis: Basis, weights: Array) -> None:
        self.basis = basis
        self._weights = weights
        # This is a smooth's row for each cell, and None for a credibility term.
        self.splines = basis.matrix
        if basis.is_smooth and basis.size <= _MAX_DENSE_SPLINES:
            self.splines = basis.matrix.toarray()

    @property
    def cells(self) -> int:
        return self.basis.cells

    @property
    def codes(self) -> Array:
        return self.basis.codes

    def cells_to_columns(self, sums_by_cell: DenseOrSparse) -> DenseOrSparse:
        """Return Z_j' V, given the sums of the rows of V within each cell."""
        if self.splines is None:
            return self.basis.cells_to_columns(sums_by_cell)
        return self.splines.T @ sums_by_cell

    @cached_property
    def _weighted_splines(self) -> DenseOrSparse:
        """A smooth's row for each cell, times the cell's total weight."""
        weight_by_cell = self._weights
        if not self.basis.has_cell_per_row:
            weight_by_cell = np.bincount(self.codes, self._weights, self.cells)
        return scale_rows(self.splines, weight_by_cell)

    def transposed_dot(self, vectors: Array) -> Array:
        """Return Z_j' V without the weights, where ``vectors`` has the columns of V as its rows."""
        if self.basis.has_cell_per_row:
            return (vectors @ self.splines).T
        by_cell = [np.bincount(self.codes, vector, self.cells) for vector in vectors]
        return self.cells_to_columns(np.column_stack(by_cell))

    def cross_with_cells(self, other: "_WeightedTerm | CodedFactors", weights: Array) -> Array:
        """Return Y' diag(weights) Z_j, where Y is a matrix that is stored by cell."""
        if self.basis.has_cell_per_row:
            entries = weights, other.codes, np.arange(len(weights) + 1)
            by_cell = sparse.csc_array(entries, (other.cells, len(weights))) @ self.splines
        else:
            by_cell = self.cells_to_columns(_cross_table(other, self, weights).T).T
        return to_array(other.cells_to_columns(by_cell))

    def cross_with_factors(self, factors: CodedFactors) -> Array:
        """Return Z_j' W Y, where Y is the indicators of some ordinary factors."""
        return self.cross_with_cells(factors, factors.times_values(self._weights)).T

    def cross(self, smooth: "_WeightedTerm") -> Array:
        """Return Z_j' W Z_k, where the other term k is a smooth."""
        if smooth is self or (self.basis.has_cell_per_row and smooth.basis.has_cell_per_row):
            return _transposed_product(self._weighted_splines, smooth.splines)
        if smooth.basis.has_cell_per_row:
            return smooth.cross_with_cells(self, self._weights)
        return self.cross_with_cells(smooth, self._weights).T


def _among_levels(bases: list[Basis], weights: Array) -> sparse.csr_array:
    """Return Z' W Z for the credibility terms alone. Every row must have a level in each."""
    starts = np.cumsum([0, *(basis.size for basis in bases)])
    shape = starts[-1], starts[-1]
    diagonal = np.concatenate([np.zeros(0), *(basis.transposed_dot(weights) for basis in bases)])
    positions = np.arange(len(diagonal) + 1)
    products = sparse.csr_array((diagonal, positions[:-1], positions), shape)
    pairs = [(j, k) for k in range(len(bases)) for j in range(k)]
    if not pairs:
        return products
    rows = np.concatenate([starts[j] + bases[j].codes.astype(np.intp) for j, _ in pairs])
    columns = np.concatenate([starts[k] + bases[k].codes.astype(np.intp) for _, k in pairs])
    above_diagonal = sparse.csr_array((np.tile(weights, len(pairs)), (rows, columns)), shape)
    return products + above_diagonal + above_diagonal.T


def _with_splines(terms: list[_WeightedTerm]) -> Array:
    """Return the columns of Z' W Z that belong to the splines."""
    ends = np.cumsum([term.basis.size for term in terms])
    positions = [slice(end - term.basis.size, end) for term, end in zip(terms, ends, strict=True)]
    n_levels = sum(term.basis.size for term in terms if not term.basis.is_smooth)
    products = np.empty((ends[-1], ends[-1] - n_levels))
    columns = [slice(rows.start - n_levels, rows.stop - n_levels) for rows in positions]
    for k, smooth in enumerate(terms):
        if not smooth.basis.is_smooth:
            continue
        for j, term in enumerate(terms[: k + 1]):
            block = term.cross(smooth)
            products[positions[j], columns[k]] = block
            if term.basis.is_smooth:
                products[positions[k], columns[j]] = block.T
    return products


def row_products(design: Design, slopes: Array, weights: Array, leading: list[Array]) -> Border:
    """Return a border with the gradient Z' slopes, the side Z' [leading, W X], and Z' W Z.

    W is diag(weights), and ``leading`` lists further columns with a value for each row.
    """
    terms = [_WeightedTerm(basis, weights) for basis in design.bases]
    vectors = np.vstack([slopes, *leading, design.dense * weights])
    by_term = [
        np.hstack([term.transposed_dot(vectors), *map(term.cross_with_factors, design.coded)])
        for term in terms
    ]
    gradient, side = np.split(np.vstack(by_term), [1], axis=1)
    among_levels = _among_levels([basis for basis in design.bases if not basis.is_smooth], weights)
    no_updates = sparse.csr_array((0, among_levels.shape[0]))
    return Border(gradient[:, 0], side, _with_splines(terms), among_levels, no_updates, np.zeros(0))


@dataclass(frozen=True)
class TermSums:
    """A matrix T of weighted sums of the rows of Z, with a row for each group of rows.

    ``levels`` has its columns for the credibility terms, and ``splines`` those for the smooths.
    """

    levels: sparse.csr_array
    splines: DenseOrSparse

    @classmethod
    def of(cls, design: Design, group: Array, weights: Array | float, n_groups: int) -> "TermSums":
        """Add up the weighted rows of Z within groups, given the group number of each row."""
        levels = [sparse.csr_array((n_groups, 0))]
        splines = [sparse.csr_array((n_groups, 0))]
        for basis in design.bases:
            (splines if basis.is_smooth else levels).append(basis.sums_by(group, weights, n_groups))
        of_levels = levels[1] if len(levels) == 2 else sparse.hstack(levels, format="csr")
        if sum(block.shape[1] for block in splines) > _MAX_DENSE_SPLINES:
            return cls(of_levels, sparse.hstack(splines, format="csr"))
        return cls(of_levels, np.hstack([block.toarray() for block in splines]))

    @classmethod
    def stacked(cls, sums: list["TermSums"]) -> "TermSums":
        """Put several matrices below one another."""
        if len(sums) == 1:
            return sums[0]
        stack = sparse.vstack if sparse.issparse(sums[0].splines) else np.vstack
        levels = sparse.vstack([one.levels for one in sums], format="csr")
        return cls(levels, stack([one.splines for one in sums]))

    def transposed_dot(self, matrix: DenseOrSparse) -> Array:
        """Return T' matrix as a dense array."""
        return np.vstack(
            [_transposed_product(part, matrix) for part in (self.levels, self.splines)]
        )

    def cross(self, other: SplitMatrix) -> Array:
        """Return T' G, where G is the other matrix."""
        products = [self.transposed_dot(np.ascontiguousarray(other.narrow.T))]
        if other.wide is not None:
            products.append(self.transposed_dot(other.wide))
        return np.hstack(products)


def block_diagonal(blocks: Array) -> sparse.csr_array:
    """Return the matrix K of `policyholder_products`, from its blocks of shape (r, r, groups)."""
    rank, _, n_groups = blocks.shape
    # Row k * n_groups + g has an entry for each j, in the column j * n_groups + g.
    columns = np.arange(rank) * n_groups + np.arange(n_groups)[:, None]
    row_starts = rank * np.arange(rank * n_groups + 1)
    entries = blocks.transpose(0, 2, 1).ravel(), np.tile(columns.ravel(), rank), row_starts
    return sparse.csr_array(entries, (rank * n_groups, rank * n_groups))


def _spans_many_levels(levels: sparse.csr_array, rank: int) -> Array:
    """Return a mask of the policyholders whose ``rank`` rows of T have too many levels to pair."""
    n_groups = levels.shape[0] // rank
    n_levels = np.diff(levels.indptr).reshape(rank, n_groups).sum(axis=0)
    if rank > 1 and n_levels.max(initial=0) > _MAX_LEVELS_TO_PAIR:  # Count each level only once.
        entries = levels.tocoo()
        positions = entries.row % n_groups, entries.col
        merged = sparse.csr_array((np.ones(entries.nnz), positions), (n_groups, levels.shape[1]))
        n_levels = np.diff(merged.indptr)
    return n_levels > _MAX_LEVELS_TO_PAIR


def _rank_one_updates(
    levels: sparse.csr_array, blocks: Array, policyholders: Array
) -> tuple[sparse.csr_array, Array]:
    """Write some policyholders' part of T' K T as U' diag(weights) U, and return U and the weights.

    The weights are the eigenvalues of their blocks of K.
    """
    rank, _, n_groups = blocks.shape
    own_blocks = np.nan_to_num(blocks[:, :, policyholders].transpose(2, 0, 1))
    eigenvalues, eigenvectors = np.linalg.eigh(own_blocks)
    sizes = np.abs(eigenvalues)
    owner, position = np.nonzero(sizes > _NEGLIGIBLE_EIGENVALUE * sizes.max(axis=1, keepdims=True))
    rows_of_t = policyholders[owner, None] + n_groups * np.arange(rank)
    row_starts = rank * np.arange(len(owner) + 1)
    entries = eigenvectors[owner, :, position].ravel(), rows_of_t.ravel(), row_starts
    combinations = sparse.csr_array(entries, (len(owner), rank * n_groups))
    return combinations @ levels, eigenvalues[owner, position]


def policyholder_products(sums: TermSums, blocks: Array, side: Array) -> Border:
    """Return a border with the Hessian T' K T, the given ``side``, and a gradient of zero.

    Each policyholder g has r rows of T, such as one for each period. The k-th of them is row
    k * n_groups + g. The matrix K has entries only between the rows of one policyholder, and
    ``blocks`` holds them in the shape (r, r, n_groups).
    """
    levels = sums.levels
    curvature = block_diagonal(blocks)
    with_splines = np.zeros((levels.shape[1], 0))
    if sums.splines.shape[1]:
        with_splines = sums.transposed_dot(curvature @ sums.splines)
    is_large = _spans_many_levels(levels, len(blocks))
    updates, update_weights = sparse.csr_array((0, levels.shape[1])), np.zeros(0)
    if is_large.any():
        updates, update_weights = _rank_one_updates(levels, blocks, np.flatnonzero(is_large))
        curvature = block_diagonal(blocks * ~is_large)
    # A product of sparse matrices leaves out the entries that are zero.
    among_levels = levels.T.tocsr() @ (curvature @ levels)
    gradient = np.zeros(len(side))
    return Border(gradient, side, with_splines, among_levels, updates, update_weights)
