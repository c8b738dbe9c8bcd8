"""Spells: the runs of a policyholder's rows in which no factor changes its level.

Most policyholders have one. The outer products of their gradients are then sums over spells, and
over the few pairs of spells that share a policyholder, where they would be products of dense rows.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from credfit.numerics.design import Coded, Design, level_gram, pair_gram
from credfit.numerics.jet import Array
from credfit.numerics.ragged import expand, run_starts
from credfit.numerics.split import SplitSquare, inner_products

_FEW_LEVELS = 12  # below which dense rows cost less
_MOST_PRODUCTS = 12  # of two factors in a pair of spells, for each row: the same above it


@dataclass(frozen=True)
class Spells:
    """Each spell's levels, ``first`` row and ``owner``, and the pairs that have one owner."""

    coded: tuple[Coded, ...]
    first: Array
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
        places = (place.astype(small) for place in (owner, earlier, earlier + gap + 1))
        return cls(coded, np.append(first, len(design)).astype(np.int32), *places)


class PooledDesign:
    """A block's design, whose factors are summed over spells. It stands in for the `Design`."""

    def __init__(self, dense: Array, spells: Spells) -> None:
        self.dense, self.spells, self.owner = dense, spells, spells.owner.astype(np.intp)
        self.coded = tuple(part.take(slice(None), True) for part in spells.coded)
        places = np.arange(len(self), dtype=np.int32), spells.first
        self._runs = sparse.csr_array((dense[0], *places), (len(self.owner), len(self)))

    def __len__(self) -> int:
        return self.dense.shape[1]

    def _by_spell(self, weights: Any, columns: int | None = None) -> list[Array]:
        """The weighted sums of the first dense columns. This is twice as fast as bincount."""
        self._runs.data = np.ascontiguousarray(np.broadcast_to(weights, len(self)), dtype=float)
        return [self._runs @ column for column in self.dense[:columns]]

    def by_level(self, by_spell: Array) -> Array:
        return np.concatenate([part.by_level(part.by_cell(by_spell)) for part in self.coded])

    def level_gram(self, by_spell: Array) -> SplitSquare:
        return level_gram(self.coded, by_spell, [part.by_cell(by_spell) for part in self.coded])

    def transposed_dot(self, vector: Any) -> Array:
        (by_spell,) = self._by_spell(vector, 1)
        return np.concatenate([self.dense @ self._runs.data, self.by_level(by_spell)])

    def split_gram(self, weights: Any) -> SplitSquare:
        sums, head = self._by_spell(weights), inner_products(self.dense * weights, self.dense)
        return self.level_gram(sums[0]).led_by(np.hstack([head, [*map(self.by_level, sums)]]))

    def sums_by_owner(self, weights: Any, leading: list[Array], size: int) -> "SpellSums":
        """The weighted sum of each owner's rows, after some ``leading`` columns."""
        sums = self._by_spell(weights)
        dense = np.array([*leading, *(np.bincount(self.owner, own, size) for own in sums)])
        return SpellSums(dense, sums[0], self)


@dataclass(frozen=True)
class SpellSums:
    """A matrix with a row for each owner: ``dense`` columns, then its spells' levels, weighted."""

    dense: Array
    weights: Array
    design: PooledDesign

    def _by_level(self, vector: Array) -> Array:
        return self.design.by_level(self.weights * vector.take(self.design.owner))

    def transposed_dot(self, vector: Array) -> Array:
        return np.concatenate([self.dense @ vector, self._by_level(vector)])

    def split_gram(self, weights: Array) -> SplitSquare:
        """self' diag(weights) self."""
        weighted, design, spells = self.dense * weights, self.design, self.design.spells
        own = self.weights * weights.take(design.owner)
        levels = design.level_gram(own * self.weights)
        if len(spells.earlier):
            products = own[spells.earlier] * self.weights[spells.later]
            levels += pair_gram(design.coded, spells.earlier, spells.later, products)
        side = [self._by_level(column) for column in weighted]
        return levels.led_by(np.hstack([inner_products(weighted, self.dense), side]))
