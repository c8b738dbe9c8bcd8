"""Rows of totals and subtotals. A word alone does not make one: its numbers must add up."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from credfit.errors import listing, warn
from credfit.files.cells import Cells, Options, RawTable
from credfit.files.columns import Column
from credfit.numerics.jet import Array

_WORDS = ("total", "sum", "gesamt", "somme", "totaal", "ergebnis")
_WORD = (
    r"(grand |sub[- ]?|sous-|zwischen)?(totals?|sum|summe|gesamt\w*|somme|totaal|totale|ergebnis)"
)
_BARE_LABEL = re.compile(rf"{_WORD}:?", re.I)  # unlike "Total loss", which may be a level
_LABEL = re.compile(rf"{_WORD}\b.{{0,40}}|.{{1,40}}\s{_WORD}:?", re.I)
_YEARS = range(1900, 2100)
_Reading = tuple[list[Array], Array, Array]


def _labelled(table: RawTable) -> Iterator[tuple[int, Array]]:
    """The columns that have such a word, and the rows."""
    for j, cells in enumerate(table.columns.values()):
        if isinstance(cells, Cells) and any(map(cells.joined.lower().__contains__, _WORDS)):
            places = [i for i, text in enumerate(cells.texts) if _LABEL.fullmatch(text)]
            if len(rows := np.flatnonzero(cells.rows_at(places))):
                yield j, rows


def _readings(table: RawTable) -> Iterator[_Reading]:
    """Of each column: its numbers under each decimal mark, its filled rows, and its repeats."""
    for name, cells in table.columns.items():
        if isinstance(cells, Cells):
            numbers = [*map(Column(name, cells, Options()).numbers_under, ".,")]
            filled, key = ~cells.rows_at(cells.places_of([""])), cells.codes
        else:
            is_numeric, key = cells.dtype.kind in "iuf", cells.to_numpy()
            numbers = [cells.to_numpy(float, na_value=np.nan)] * is_numeric
            filled = cells.notna().to_numpy()
        yield numbers, filled, np.r_[False, key[1:] == key[:-1]]


def _adds_up(numbers: list[Array], rows: Array, starts: list[Array], counted: Array) -> Array:
    """1 where a cell is the sum from one of the starts, and 2 where that is of several numbers."""
    found = np.zeros(len(rows), dtype=int)
    for values in numbers:
        own = np.where(counted & np.isfinite(values), values, 0.0)
        sums, sizes, terms = (np.r_[0.0, np.cumsum(v)] for v in (own, np.abs(own), own != 0))
        for start in starts:
            total, count = sums[rows] - sums[start], terms[rows] - terms[start]
            rounding = 0.0 if (own % 1 == 0).all() else 0.005 * (1.0 + np.sqrt(count))
            room = np.minimum(rounding, 1e-2 * np.abs(total)) + 1e-11 * sizes[rows]
            found = np.maximum(found, (np.abs(values[rows] - total) <= room) * (1 + (count > 1)))
    return found


def _against_range(
    numbers: list[Array], rows: Array, starts: list[Array], counted: Array
) -> tuple[Array, Array]:
    """Where a cell lies within the range of the numbers from a start, and where all equal it."""
    is_within, is_constant = np.zeros((2, len(rows)), dtype=bool)
    for values in numbers:
        own = pd.Series(np.where(counted, values, np.nan))
        for start in starts:
            stretch = np.searchsorted(np.unique(start), np.arange(len(own)), side="right")
            low = own.fillna(np.inf).groupby(stretch).cummin().to_numpy()[rows]
            high = own.fillna(-np.inf).groupby(stretch).cummax().to_numpy()[rows]
            is_within |= (low <= values[rows]) & (values[rows] <= high)
            is_constant |= (low == values[rows]) & (values[rows] == high)
    return is_within, is_constant


@dataclass(frozen=True)
class _Evidence:
    """For each labelled row, how many of its cells are of each kind."""

    sums: Array
    proofs: Array  # sums of several numbers, which rarely come about by chance
    keys: Array  # the number that all the rows above have; a year is not counted
    averages: Array  # other numbers within the range of those above
    others: Array  # numbers that cannot be explained
    blanks: Array
    telling_blanks: Array  # in columns that every other row fills

    @classmethod
    def of(
        cls, readings: list[_Reading], label: int, rows: Array, starts: list[Array], counted: Array
    ) -> "_Evidence":
        """``label`` is the label's column, and a sum runs over ``counted`` rows from a start."""
        sums, proofs, keys, averages, others, blanks, telling = np.zeros((7, len(rows)), dtype=int)
        for _, filled, _ in readings:
            blanks += ~filled[rows]
            telling += ~filled[rows] & filled[counted].all()
        for numbers, _, _ in readings[label + 1 :]:
            match = _adds_up(numbers, rows, starts, counted)
            sums += match > 0
            proofs += match > 1
            own = np.fmax.reduce([np.full(len(rows), np.nan), *(v[rows] for v in numbers)])
            if (is_no_sum := np.isfinite(own) & (match == 0)).any():
                is_within, is_constant = _against_range(numbers, rows, starts, counted)
                keys += is_no_sum & is_constant & ~np.isin(own, _YEARS)
                averages += is_no_sum & is_within & ~is_constant
                others += is_no_sum & ~is_within
        return cls(sums, proofs, keys, averages, others, blanks, telling)

    def is_marked(self, is_bare_label: bool, is_last: bool) -> bool:
        """Whether the rows are laid out as totals are, whatever their numbers."""
        if is_bare_label:
            return bool(is_last or self.blanks.all())
        return bool(self.telling_blanks.all() and self.proofs.any())

    def adds_up(self, is_marked: bool) -> Array:
        """Numbers that are no sums pass only in rows that are marked, and have a sum of several."""
        has_only_sums = self.keys + self.averages == 0
        is_excused = (is_marked and self.proofs.any()) & (self.sums >= self.averages)
        return (self.sums > 0) & (self.others == 0) & (has_only_sums | is_excused)


def total_rows(table: RawTable) -> Array:
    """A mask. Beside its label, such a row has sums, blanks, and the keys of the rows above."""
    is_total, labelled = np.zeros(len(table), dtype=bool), list(_labelled(table))
    readings = list(_readings(table)) if labelled else []
    candidates = {}
    for j, rows in labelled:
        is_bare = np.ones(len(rows), dtype=bool)
        for i, (numbers, filled, repeats) in enumerate(readings):
            may_be_sum = i > j and np.isfinite([values[rows] for values in numbers]).any(axis=0)
            is_bare &= (i == j) | ~filled[rows] | repeats[rows] | may_be_sum
        if is_bare.any():
            candidates[j] = rows[is_bare], is_bare.all()
    if not candidates:
        return is_total
    every, counted = np.unique(np.concatenate([rows for rows, _ in candidates.values()])), ~is_total
    counted[every] = False
    for j, (rows, is_whole) in candidates.items():
        earlier = [np.r_[0, among + 1][np.searchsorted(among, rows)] for among in (every, rows)]
        evidence = _Evidence.of(readings, j, rows, [0 * rows, *earlier], counted)
        is_last = rows[0] == len(table) - 1
        is_bare_label = all(_BARE_LABEL.fullmatch(table.row(row)[j]) for row in rows[:5])
        is_marked = evidence.is_marked(is_bare_label, is_last)
        adds_up = evidence.adds_up(is_marked)
        # Where some rows of that name are plainly data, the rest add up by chance.
        if is_whole and adds_up.all() and (evidence.proofs.any() or is_marked):
            is_total[rows] = True
        elif is_last or evidence.blanks.all() or evidence.proofs.all():
            shown = listing(c for c in table.row(rows[adds_up.argmin()]) if c != "")
            warn(
                f"{table.name} has the row {shown}, which looks like a total. It was kept, because "
                "it is not the sum of the rows above."
            )
    if is_total.any():
        first = listing(cell for cell in table.row(int(is_total.argmax())) if cell != "")
        more = f", and {is_total.sum() - 1:,} more like it" * bool(is_total.sum() > 1)
        warn(f"A total in {table.name} was left out: {first}{more}.")
    return is_total
