"""Find the rows of totals and subtotals in a file's table, so that they are not fitted as policies.

A word such as "Total" is not enough, since "Total loss" may be a kind of claim. The search has
three steps:

1. A row is *labelled* if one of its cells, its *label*, has such a word.
2. A labelled row is a *candidate* if each of its other cells is blank, repeats the cell above, or
   is a number to the right of the label. All rows that are not candidates are *data rows*.
3. The candidates with their label in the same column are totals if their numbers are the sums of
   the data rows above them.

A ``RawTable`` holds the columns before they have types, each as ``Cells`` (its distinct cells) or
as a Series if its numbers are parsed already. The decimal mark is not known yet, so both are tried.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from credfit.errors import format_items, warn
from credfit.files.cells import Cells, RawTable
from credfit.files.columns import numbers_by_row
from credfit.files.numbers import DECIMAL_MARKS
from credfit.numerics.jet import Array

# Every label contains one of these stems, which are quicker to search for than the pattern.
_TOTAL_STEMS = ("total", "sum", "gesamt", "somme", "totaal", "ergebnis")
_TOTAL_WORD = (
    r"(grand |sub[- ]?|sous-|zwischen)?(totals?|sum|summe|gesamt\w*|somme|totaal|totale|ergebnis)"
)
_LABEL = re.compile(rf"{_TOTAL_WORD}\b.{{0,40}}|.{{1,40}}\s{_TOTAL_WORD}:?", re.I)
_BARE_LABEL = re.compile(rf"{_TOTAL_WORD}:?", re.I)  # the word alone, unlike "Total loss"
_LABELS_INSPECTED = 5  # the candidates whose labels decide whether the labels are bare
_YEARS = range(1900, 2100)

# A total may differ from the sum of amounts that were each rounded to the cent.
_HALF_CENT = 0.005
_MAX_RELATIVE_ROUNDING = 1e-2
_FLOAT_TOLERANCE = 1e-11  # for the error of a cumulative sum, relative to its absolute terms


@dataclass(frozen=True)
class _ColumnValues:
    """What the search needs to know of one column. Every array has one entry for each row.

    Attributes
    ----------
    readings : list of arrays
        The column's numbers, with NaN for other cells. An unparsed column has one reading for each
        decimal mark. A parsed column has a single reading, or none if it does not hold numbers.
    is_filled : array of bool
    repeats_previous : array of bool
        Whether the cell equals the one above it.
    """

    readings: list[Array]
    is_filled: Array
    repeats_previous: Array

    @classmethod
    def of(cls, column: Cells | pd.Series) -> "_ColumnValues":
        if isinstance(column, Cells):
            readings = [numbers_by_row(column, decimal) for decimal in DECIMAL_MARKS]
            is_filled = ~column.rows_holding(column.positions_of_texts([""]))
            values = column.codes
        else:
            numbers = column.to_numpy(float, na_value=np.nan)
            readings = [numbers] if column.dtype.kind in "iuf" else []
            is_filled = column.notna().to_numpy()
            values = column.to_numpy()
        return cls(readings, is_filled, np.r_[False, values[1:] == values[:-1]])

    def numbers_in(self, rows: Array) -> Array:
        """Return the number in each of these rows, the larger if readings differ, or else NaN."""
        no_numbers = np.full(len(rows), np.nan)
        return np.fmax.reduce([no_numbers, *(numbers[rows] for numbers in self.readings)])


@dataclass(frozen=True)
class _Candidates:
    """The candidates that have their label in one column, and the rows that each may add up.

    Attributes
    ----------
    label_column : int
        The number of the column that has the labels.
    rows : array of int, shape (candidates,)
        Their row numbers, in ascending order.
    possible_starts : list of arrays of int, each of shape (candidates,)
        The rows from which a candidate's sum may run: the top of the table, the row after the
        previous candidate of any column, and the row after the previous one of this column.
    is_data : array of bool, shape (rows of the table,)
        The data rows, which are the only ones that count in a sum.
    """

    label_column: int
    rows: Array
    possible_starts: list[Array]
    is_data: Array

    def match_sums(self, column: _ColumnValues) -> tuple[Array, Array]:
        """Return two masks over the candidates, which compare their cells with the sums above.

        The first says whether the cell equals a sum, under some reading and from some start. The
        second says whether that sum has several terms other than zero.
        """
        is_sum = np.zeros(len(self.rows), dtype=bool)
        is_sum_of_several = np.zeros(len(self.rows), dtype=bool)
        for numbers in column.readings:
            terms = np.where(self.is_data & np.isfinite(numbers), numbers, 0.0)
            sum_before = _sum_before_each_row(terms)
            magnitude_before = _sum_before_each_row(np.abs(terms))
            count_before = _sum_before_each_row(terms != 0)
            are_whole = (terms % 1 == 0).all()
            for start in self.possible_starts:
                total = sum_before[self.rows] - sum_before[start]
                count = count_before[self.rows] - count_before[start]
                # The total is rounded once, and the terms' errors grow as the root of their count.
                rounding = 0.0 if are_whole else _HALF_CENT * (1.0 + np.sqrt(count))
                tolerance = np.minimum(rounding, _MAX_RELATIVE_ROUNDING * np.abs(total))
                tolerance += _FLOAT_TOLERANCE * magnitude_before[self.rows]
                matches = np.abs(numbers[self.rows] - total) <= tolerance
                is_sum |= matches
                is_sum_of_several |= matches & (count > 1)
        return is_sum, is_sum_of_several

    def match_ranges(self, column: _ColumnValues) -> tuple[Array, Array]:
        """Return two masks over the candidates, which compare their cells with the numbers above.

        The first says whether the cell lies between the least and the greatest of those numbers,
        under some reading and from some start. The second says whether it equals all of them.
        """
        is_in_range = np.zeros(len(self.rows), dtype=bool)
        is_constant = np.zeros(len(self.rows), dtype=bool)
        for numbers in column.readings:
            data = pd.Series(np.where(self.is_data, numbers, np.nan))
            cell = numbers[self.rows]
            for start in self.possible_starts:
                # The starts divide the table into blocks, and the range begins anew in each.
                block = np.searchsorted(np.unique(start), np.arange(len(data)), side="right")
                low = data.fillna(np.inf).groupby(block).cummin().to_numpy()[self.rows]
                high = data.fillna(-np.inf).groupby(block).cummax().to_numpy()[self.rows]
                is_in_range |= (low <= cell) & (cell <= high)
                is_constant |= (low == cell) & (cell == high)
        return is_in_range, is_constant


def _sum_before_each_row(terms: Array) -> Array:
    return np.r_[0.0, np.cumsum(terms)]


class _Evidence:
    """For each candidate, the number of its cells that are of each kind.

    Numbers are examined only to the right of the label, and blanks in all columns.

    Attributes
    ----------
    sums : array of int, shape (candidates,)
        Numbers that equal the sum of the data rows above.
    sums_of_several
        Those of the sums that have several terms, and so rarely match by chance.
    constants
        Other numbers that all the rows above have too, such as a zone's code. A year is not
        counted.
    averages
        Other numbers that lie within the range of those above, as an average would.
    unexplained
        Numbers that are none of these.
    blanks
        Empty cells.
    unusual_blanks
        Empty cells in columns that every data row fills.
    """

    def __init__(self, columns: list[_ColumnValues], candidates: _Candidates) -> None:
        rows = candidates.rows
        self.sums = np.zeros(len(rows), dtype=int)
        self.sums_of_several = np.zeros(len(rows), dtype=int)
        self.constants = np.zeros(len(rows), dtype=int)
        self.averages = np.zeros(len(rows), dtype=int)
        self.unexplained = np.zeros(len(rows), dtype=int)
        self.blanks = np.zeros(len(rows), dtype=int)
        self.unusual_blanks = np.zeros(len(rows), dtype=int)
        for column in columns:
            is_blank = ~column.is_filled[rows]
            self.blanks += is_blank
            self.unusual_blanks += is_blank & column.is_filled[candidates.is_data].all()
        for column in columns[candidates.label_column + 1 :]:
            self._count_numbers(column, candidates)

    def _count_numbers(self, column: _ColumnValues, candidates: _Candidates) -> None:
        """Classify the candidates' numbers in one column, and add them to the counts."""
        is_sum, is_sum_of_several = candidates.match_sums(column)
        self.sums += is_sum
        self.sums_of_several += is_sum_of_several
        numbers = column.numbers_in(candidates.rows)
        is_other_number = np.isfinite(numbers) & ~is_sum
        if is_other_number.any():
            is_in_range, is_constant = candidates.match_ranges(column)
            self.constants += is_other_number & is_constant & ~np.isin(numbers, _YEARS)
            self.averages += is_other_number & is_in_range & ~is_constant
            self.unexplained += is_other_number & ~is_in_range

    def has_layout_of_totals(self, has_bare_labels: bool, is_last_row: bool) -> bool:
        """Return whether the candidates are set apart from the data, as totals are.

        A label that is only the word "Total" needs blanks beside it, or the table's last row. A
        longer label needs unusual blanks, and a sum of several terms in one of the candidates.
        """
        if has_bare_labels:
            return bool(is_last_row or self.blanks.all())
        return bool(self.unusual_blanks.all() and self.sums_of_several.any())

    def adds_up(self, has_layout_of_totals: bool) -> Array:
        """Return a mask of the candidates that have a sum, and no number that speaks against it.

        Constants and averages are allowed only if the candidates have the layout of totals, if one
        of them has a sum of several terms, and if the averages do not outnumber the sums.
        """
        has_only_sums = self.constants + self.averages == 0
        is_convincing = has_layout_of_totals and self.sums_of_several.any()
        allows_other_numbers = is_convincing & (self.sums >= self.averages)
        return (self.sums > 0) & (self.unexplained == 0) & (has_only_sums | allows_other_numbers)


def _labelled_rows(table: RawTable) -> Iterator[tuple[int, Array]]:
    """Yield the number of each column that has labels, and the numbers of its labelled rows."""
    for j, cells in enumerate(table.columns.values()):
        if not isinstance(cells, Cells):
            continue
        all_text = cells.joined.lower()
        if any(stem in all_text for stem in _TOTAL_STEMS):
            positions = [i for i, text in enumerate(cells.texts) if _LABEL.fullmatch(text)]
            rows = np.flatnonzero(cells.rows_holding(positions))
            if len(rows):
                yield j, rows


def _are_candidates(columns: list[_ColumnValues], label_column: int, rows: Array) -> Array:
    """Return a mask of the labelled rows whose other cells are blanks, repeats or numbers."""
    is_candidate = np.ones(len(rows), dtype=bool)
    for j, column in enumerate(columns):
        if j == label_column:
            continue
        fits_a_total = ~column.is_filled[rows] | column.repeats_previous[rows]
        if j > label_column:
            fits_a_total |= np.isfinite([numbers[rows] for numbers in column.readings]).any(axis=0)
        is_candidate &= fits_a_total
    return is_candidate


def _row_after_previous(rows: Array, boundaries: Array) -> Array:
    """Return, for each row, the row after the last of ``boundaries`` above it, or 0 if none is."""
    return np.r_[0, boundaries + 1][np.searchsorted(boundaries, rows)]


def _describe_row(table: RawTable, row: int) -> str:
    return format_items(cell for cell in table.row(row) if cell != "")


def _are_totals(
    table: RawTable, columns: list[_ColumnValues], candidates: _Candidates, labels_data_too: bool
) -> bool:
    """Return whether all the candidates are totals, and warn if they only look like totals.

    ``labels_data_too`` says that the same column also has labels in rows that are plainly data.
    Candidates that add up are then taken to do so by chance.
    """
    rows = candidates.rows
    evidence = _Evidence(columns, candidates)
    is_last_row = rows[0] == len(table) - 1
    labels = (table.row(row)[candidates.label_column] for row in rows[:_LABELS_INSPECTED])
    has_bare_labels = all(map(_BARE_LABEL.fullmatch, labels))
    has_layout = evidence.has_layout_of_totals(has_bare_labels, is_last_row)
    adds_up = evidence.adds_up(has_layout)
    if not labels_data_too and adds_up.all() and (evidence.sums_of_several.any() or has_layout):
        return True
    if is_last_row or evidence.blanks.all() or evidence.sums_of_several.all():
        warn(
            f"{table.name} has the row {_describe_row(table, rows[adds_up.argmin()])}, which looks "
            "like a total. It was kept, because it is not the sum of the rows above."
        )
    return False


def find_total_rows(table: RawTable) -> Array:
    """Return a mask of the rows that are totals or subtotals, and warn that they are left out."""
    is_total = np.zeros(len(table), dtype=bool)
    labelled = dict(_labelled_rows(table))
    if not labelled:
        return is_total
    columns = [_ColumnValues.of(column) for column in table.columns.values()]
    candidate_rows = {j: rows[_are_candidates(columns, j, rows)] for j, rows in labelled.items()}
    all_candidates = np.unique(np.concatenate(list(candidate_rows.values())))
    is_data = np.ones(len(table), dtype=bool)
    is_data[all_candidates] = False

    for label_column, rows in candidate_rows.items():
        if not len(rows):
            continue
        possible_starts = [
            np.zeros_like(rows),
            _row_after_previous(rows, all_candidates),
            _row_after_previous(rows, rows),
        ]
        candidates = _Candidates(label_column, rows, possible_starts, is_data)
        labels_data_too = len(rows) < len(labelled[label_column])
        if _are_totals(table, columns, candidates, labels_data_too):
            is_total[rows] = True

    total_rows = np.flatnonzero(is_total)
    if len(total_rows):
        more = f", and {len(total_rows) - 1:,} more like it" if len(total_rows) > 1 else ""
        warn(f"A total in {table.name} was left out: {_describe_row(table, total_rows[0])}{more}.")
    return is_total
