"""Spells: the runs of a policyholder's rows in which no factor changes its level.

Most policyholders have one. The outer products of their gradients are then sums over spells, and
over the few pairs of spells that share a policyholder, where they would be products of dense rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from credfit.numerics.design import Coded, Design, level_gram, pair_gram
from credfit.numerics.jet import Array
from credfit.numerics.ragged import expand, run_starts
from credfit.numerics.split import SplitSquare, inner_products

_FEW_LEVELS = 12  # below which dense rows cost less
_MOST_PRODUCTS = 12  # of two factors in a pair of spells, for each row: the same above it


@dataclass(frozen=True)
class Spells:
    """Each row's ``spell``, each spell's ``owner`` and levels, and the pairs with one owner."""

    coded: tuple[Coded, ...]
    spell: Array
    owner: Array
    earlier: Array
    later: Array

    @classmethod
    def of(cls, design: Design, owner: Array) -> "Spells | None":
        """None where they would save nothing. The rows are in the order of their owners."""
        parts = design.coded
        if sum(p.size for p in parts) < _FEW_LEVELS or any(p.values is not None for p in parts):
            return None
        is_new = run_starts(owner, *(part.codes for part in parts))
        owner = owner[first := np.flatnonzero(is_new)]
        after = np.cumsum(np.bincount(owner))[owner] - np.arange(1, len(owner) + 1)
        if after.sum() * sum(len(p.sizes) for p in parts) ** 2 > _MOST_PRODUCTS * len(design):
            return None
        earlier, gap = expand(after)
        small = np.min_scalar_type(max(len(owner), owner[-1]))  # they are kept for the whole fit
        coded = tuple(
            replace(p, codes=p.codes[first].astype(np.min_scalar_type(p.cells))) for p in parts
        )
        places = np.cumsum(is_new) - 1, owner, earlier, earlier + gap + 1
        return cls(coded, *(place.astype(small) for place in places))


@dataclass(frozen=True)
class SpellSums:
    """A matrix with a row for each owner: ``dense`` columns, then its spells' levels, weighted."""

    dense: Array
    weights: Array
    owner: Array
    coded: tuple[Coded, ...]
    spells: Spells

    @classmethod
    def of(cls, spells: Spells, dense: Array, weights: Array) -> "SpellSums":
        by_spell = np.bincount(spells.spell, weights, len(spells.owner))
        coded = tuple(part.take(slice(None), True) for part in spells.coded)
        return cls(dense, by_spell, spells.owner.astype(np.intp), coded, spells)

    def _by_level(self, vector: Array) -> Array:
        weights = self.weights * vector.take(self.owner)
        return np.concatenate([part.by_level(part.by_cell(weights)) for part in self.coded])

    def transposed_dot(self, vector: Array) -> Array:
        return np.r_[self.dense @ vector, self._by_level(vector)]

    def split_gram(self, weights: Array) -> SplitSquare:
        """self' diag(weights) self."""
        weighted, spells = self.dense * weights, self.spells
        own = self.weights * weights.take(self.owner)
        squares = own * self.weights
        levels = level_gram(self.coded, squares, [part.by_cell(squares) for part in self.coded])
        if len(spells.earlier):
            products = own[spells.earlier] * self.weights[spells.later]
            levels += pair_gram(self.coded, spells.earlier, spells.later, products)
        side = [self._by_level(column) for column in weighted]
        return levels.led_by(np.hstack([inner_products(weighted, self.dense), side]))
