"""A faster way to the Hessian of a mixed model, where policyholders seldom change their levels.

A *spell* is a run of one policyholder's rows in which no factor changes its level. Most
policyholders have a single spell. Sums over the factors' indicators can then run over spells, which
are several times fewer than the rows.

The Hessian needs G' diag(c) G, where row i of G is the weighted sum of policyholder i's rows of the
design X. Among the factors' columns, that is a sum over single spells, plus one over the few pairs
of spells that share a policyholder. So G is never formed with a dense column for each level.
`credfit.estimation.mixed` uses this wherever `Spells.of` finds that it pays.

A `Design` has *dense* numeric columns, stored one to a row and led by the column of ones. They are
followed by the indicators of the *coded* factors. A `SplitSquare` is a partly sparse symmetric
matrix, and its ``with_leading`` puts further rows and columns in front of it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from credfit.numerics.design import CodedFactors, Design, gram_of_factors, gram_of_row_pairs
from credfit.numerics.jet import Array
from credfit.numerics.ragged import expand_runs, run_starts
from credfit.numerics.split import SplitSquare, inner_products

# Dense rows of G cost less than spells with fewer levels, or with more pairs of spells.
_MIN_LEVELS = 12
_MAX_PRODUCTS_PER_ROW = 12  # of two factors' indicators in a pair of spells


@dataclass(frozen=True)
class Spells:
    """The spells of a block of rows, which are found once for a whole fit.

    Attributes
    ----------
    coded
        The factors, with a row for each spell.
    boundaries
        The first row of each spell, and lastly the number of rows.
    policyholder
        The policyholder of each spell.
    earlier, later
        The two spells of each pair that shares a policyholder.
    """

    coded: tuple[CodedFactors, ...]
    boundaries: Array
    policyholder: Array
    earlier: Array
    later: Array

    @classmethod
    def of(cls, design: Design, policyholder: Array) -> "Spells | None":
        """Find the spells of rows sorted by policyholder, or return None if they save no time."""
        factors = design.coded
        has_interaction_with_number = any(factor.values is not None for factor in factors)
        if sum(factor.size for factor in factors) < _MIN_LEVELS or has_interaction_with_number:
            return None
        first_rows = np.flatnonzero(run_starts(policyholder, *(f.codes for f in factors)))
        owner = policyholder[first_rows]
        n_later_spells = np.cumsum(np.bincount(owner))[owner] - np.arange(1, len(owner) + 1)
        n_factors = sum(len(factor.sizes) for factor in factors)
        if n_later_spells.sum() * n_factors**2 > _MAX_PRODUCTS_PER_ROW * len(design):
            return None
        earlier, gap = expand_runs(n_later_spells)
        # The arrays are kept for the whole fit, so they get the smallest types that hold them.
        small = np.min_scalar_type(max(len(owner), owner[-1]))
        coded = tuple(
            replace(factor, codes=factor.codes[first_rows].astype(np.min_scalar_type(factor.cells)))
            for factor in factors
        )
        return cls(
            coded=coded,
            boundaries=np.append(first_rows, len(design)).astype(np.int32),
            policyholder=owner.astype(small),
            earlier=earlier.astype(small),
            later=(earlier + gap + 1).astype(small),
        )


class PooledDesign:
    """A block's design X, with the products of `Design` computed over its spells."""

    def __init__(self, dense: Array, spells: Spells) -> None:
        self.dense = dense
        self.spells = spells
        self.policyholder = spells.policyholder.astype(np.intp)
        self.coded = tuple(factor.take(slice(None)) for factor in spells.coded)
        entries = dense[0], np.arange(len(self), dtype=np.int32), spells.boundaries
        self._rows_to_spells = sparse.csr_array(entries, (len(self.policyholder), len(self)))

    def __len__(self) -> int:
        return self.dense.shape[1]

    def _sums_by_spell(self, weights: Array | float, columns: Array) -> list[Array]:
        """Return each column's weighted sums by spell. This is twice as fast as bincount."""
        by_row = np.broadcast_to(weights, len(self))
        self._rows_to_spells.data = np.ascontiguousarray(by_row, dtype=float)
        return [self._rows_to_spells @ column for column in columns]

    def sums_by_level(self, by_spell: Array) -> Array:
        """Add up a vector over the spells of each level of each factor."""
        sums = [factor.cells_to_columns(factor.sum_by_cell(by_spell)) for factor in self.coded]
        return np.concatenate(sums)

    def gram_of_levels(self, by_spell: Array) -> SplitSquare:
        """Return the Gram matrix of the factors' indicators, with a weight for each spell."""
        by_cell = [factor.sum_by_cell(by_spell) for factor in self.coded]
        return gram_of_factors(self.coded, by_spell, by_cell)

    def transposed_dot(self, vector: Array | float) -> Array:
        """Return X' vector."""
        by_row = np.ascontiguousarray(np.broadcast_to(vector, len(self)), dtype=float)
        (by_spell,) = self._sums_by_spell(by_row, self.dense[:1])
        return np.concatenate([self.dense @ by_row, self.sums_by_level(by_spell)])

    def split_gram(self, weights: Array | float) -> SplitSquare:
        """Return X' diag(weights) X."""
        sums = self._sums_by_spell(weights, self.dense)
        among_dense = inner_products(self.dense * weights, self.dense)
        with_levels = [self.sums_by_level(by_spell) for by_spell in sums]
        return self.gram_of_levels(sums[0]).with_leading(np.hstack([among_dense, with_levels]))

    def sums_by_policyholder(
        self, weights: Array | float, leading: list[Array], n_policyholders: int
    ) -> "SpellSums":
        """Return the matrix G for these weights of the rows, after some ``leading`` columns."""
        sums = self._sums_by_spell(weights, self.dense)
        dense = [np.bincount(self.policyholder, by_spell, n_policyholders) for by_spell in sums]
        return SpellSums(np.array([*leading, *dense]), sums[0], self)


@dataclass(frozen=True)
class SpellSums:
    """The matrix G, which has a row for each policyholder.

    Its ``dense`` columns are stored one to a row. Each of its other columns belongs to a level, and
    holds the sum of ``spell_weights`` over the policyholder's spells in that level.
    """

    dense: Array
    spell_weights: Array
    design: PooledDesign

    def _product_with_levels(self, vector: Array) -> Array:
        by_spell = self.spell_weights * vector.take(self.design.policyholder)
        return self.design.sums_by_level(by_spell)

    def transposed_dot(self, vector: Array) -> Array:
        """Return G' vector."""
        return np.concatenate([self.dense @ vector, self._product_with_levels(vector)])

    def split_gram(self, weights: Array) -> SplitSquare:
        """Return G' diag(weights) G."""
        design, spells = self.design, self.design.spells
        weighted_spells = self.spell_weights * weights.take(design.policyholder)
        among_levels = design.gram_of_levels(weighted_spells * self.spell_weights)
        if len(spells.earlier):
            products = weighted_spells[spells.earlier] * self.spell_weights[spells.later]
            among_levels += gram_of_row_pairs(design.coded, spells.earlier, spells.later, products)
        weighted_dense = self.dense * weights
        among_dense = inner_products(weighted_dense, self.dense)
        with_levels = [self._product_with_levels(column) for column in weighted_dense]
        return among_levels.with_leading(np.hstack([among_dense, with_levels]))
