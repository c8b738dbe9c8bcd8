"""Rows of totals and subtotals. A word alone does not make one: its numbers must add up."""

import re
from collections.abc import Iterator

import numpy as np

from credfit.errors import listing, warn
from credfit.files.cells import Cells, Options, RawTable
from credfit.files.columns import Column
from credfit.numerics.jet import Array

_WORDS = ("total", "sum", "gesamt", "somme", "totaal", "ergebnis")
_WORD = (
    r"(grand |sub[- ]?|sous-|zwischen)?(totals?|sum|summe|gesamt\w*|somme|totaal|totale|ergebnis)"
)
_LABEL = re.compile(rf"{_WORD}\b.{{0,40}}|.{{1,40}}\s{_WORD}:?", re.I)


def _labelled(table: RawTable) -> Iterator[tuple[int, Array]]:
    """The columns that have such a word, and the rows."""
    for j, cells in enumerate(table.columns.values()):
        if isinstance(cells, Cells) and any(map(cells.joined.lower().__contains__, _WORDS)):
            places = [i for i, text in enumerate(cells.texts) if _LABEL.fullmatch(text)]
            if len(rows := np.flatnonzero(cells.rows_at(places))):
                yield j, rows


def _readings(table: RawTable) -> Iterator[tuple[list[Array], Array, Array]]:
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


def total_rows(table: RawTable) -> Array:
    """A mask. Beside its label, such a row has sums, blanks, and the keys of the row above."""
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
        sums, proofs, others, blanks = np.zeros((4, len(rows)), dtype=int)
        for numbers, filled, repeats in readings[:j] + readings[j + 1 :]:
            match = _adds_up(numbers, rows, [0 * rows, *earlier], counted)
            sums, proofs, blanks = sums + (match > 0), proofs + (match > 1), blanks + ~filled[rows]
            others += filled[rows] & ~repeats[rows] & (match == 0)  # such as an average
        adds_up = (sums > 0) & (sums >= others)
        # Where some rows of that name are plainly data, the rest add up by chance.
        if (
            is_whole
            and adds_up.all()
            and (proofs.any() or blanks.all() or rows[0] == len(table) - 1)
        ):
            is_total[rows] = True
        elif blanks.all() or rows[0] == len(table) - 1:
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
