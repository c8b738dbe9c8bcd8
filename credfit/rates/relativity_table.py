"""`RelativityTable` is one table of a tariff: the multipliers for one or several rating variables.

The table has a *key* for each of its variables, which turns a value into a *code*: the position of
its level, or of its band. A *cell* is a combination of one code from each key, and each row of the
table gives the relativity of one cell. The table of a credibility term has one more row, for all
the cells that are not listed. Every code of that row is `UNLISTED`.

A *risk* is a row of the user's table, which is to be priced.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import column
from credfit.numerics.jet import Array
from credfit.rates.keys import MISSING, UNLISTED, Bands, Key, Levels

NOT_LISTED = "(not listed)"  # the label of the row for unlisted cells
MAX_CELLS = 2**62  # Cells are numbered in 64-bit integers.
_MAX_CELLS_IN_ARRAY = 2**20  # Up to this many are looked up in an array, and more by hashing.


def unused_name(name: str, taken: Any) -> str:
    """Return the name, followed by as many underscores as it takes not to be among ``taken``."""
    while name in taken:
        name += "_"
    return name


@dataclass(frozen=True)
class RelativityTable:
    """The relativities of the cells of some keys. Each array has an element for each row.

    Attributes
    ----------
    cells
        The codes of each row, with shape (rows, keys).
    relativity
        The multiplier. It is NaN in a band for which the model has no premium.
    exposure
        The row's exposure in the book of business from which the table was made.
    premium_at_one
        What that book would pay in the row if its relativity were 1, before any edit.
    """

    name: str
    keys: tuple[Key, ...]
    cells: Array
    relativity: Array
    exposure: Array
    premium_at_one: Array

    @cached_property
    def unlisted_row(self) -> int:
        """The position of the row for cells that are not listed, or `UNLISTED` without one."""
        rows = np.flatnonzero(self.cells[:, 0] == UNLISTED)
        return int(rows[0]) if len(rows) else UNLISTED

    @property
    def has_unlisted_row(self) -> bool:
        return self.unlisted_row != UNLISTED

    @property
    def has_bands(self) -> bool:
        return any(isinstance(key, Bands) for key in self.keys)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(key.size for key in self.keys)

    @property
    def is_experience(self) -> bool:
        """Whether this is the table of the policyholders' experience factors."""
        return isinstance(self.keys[0], Levels) and self.keys[0].is_id

    def _cell_numbers(self, codes_by_key: Any) -> Array:
        """Number the cells. The number of a cell with a negative code means nothing."""
        return np.ravel_multi_index(tuple(codes_by_key), self.shape, mode="clip")

    def rows_of_codes(self, codes_by_key: list[Array]) -> Array:
        """Return the row that prices each cell. Without one it is `UNLISTED` or `MISSING`."""
        listed_rows = np.flatnonzero(self.cells[:, 0] != UNLISTED)
        listed_cells = self._cell_numbers(self.cells[listed_rows].T)
        if len(self.keys) == 1:
            # The codes MISSING and UNLISTED are negative, and so pick the last two entries.
            row_of_code = np.r_[np.full(self.keys[0].size, self.unlisted_row), 0, 0]
            row_of_code[listed_cells] = listed_rows
            row_of_code[[MISSING, UNLISTED]] = MISSING, self.unlisted_row
            return row_of_code.take(codes_by_key[0])
        cells = self._cell_numbers(codes_by_key)
        if math.prod(self.shape) <= _MAX_CELLS_IN_ARRAY:
            row_of_cell = np.full(math.prod(self.shape), self.unlisted_row)
            row_of_cell[listed_cells] = listed_rows
            rows = row_of_cell.take(cells)
        else:
            positions = pd.Index(listed_cells).get_indexer(cells)
            rows = np.append(listed_rows, self.unlisted_row).take(positions)
        least_code = np.min(codes_by_key, axis=0)
        rows[least_code == UNLISTED] = self.unlisted_row
        rows[least_code == MISSING] = MISSING
        return rows

    def rows_of_risks(self, risks: pd.DataFrame) -> Array:
        """Return the row that prices each risk. Without one it is `UNLISTED` or `MISSING`."""
        return self.rows_of_codes([key.codes(column(risks, key.column)) for key in self.keys])

    def relativity_of_rows(self, rows: Array) -> Array:
        """Return the relativity of each of these rows, and NaN for `UNLISTED` and `MISSING`."""
        return np.append(self.relativity, [np.nan, np.nan]).take(rows)

    @cached_property
    def unlisted_label(self) -> str:
        """What the key columns show in the row for unlisted cells. It is no level of theirs."""
        levels = [key.levels for key in self.keys if isinstance(key, Levels)]
        return unused_name(NOT_LISTED, {v for index in levels for v in index if isinstance(v, str)})

    @property
    def value_heading(self) -> str:
        return "factor" if self.is_experience else "relativity"

    @cached_property
    def key_headings(self) -> list[tuple[str, ...]]:
        """The headings of each key's columns: one for levels, and two for bands."""
        taken = {self.value_heading, "exposure"}
        headings = []
        for key in self.keys:
            names = [key.column]
            if isinstance(key, Bands):
                prefix = f"{key.column}_" if len(self.keys) > 1 else ""
                names = [f"{prefix}lower", f"{prefix}upper"]
            headings.append(tuple(unused_name(name, taken) for name in names))
            taken.update(headings[-1])
        return headings

    def key_columns(self) -> dict[str, list[Any]]:
        """Return each row's levels and the edges of its bands, by the heading of their column."""
        columns: dict[str, list[Any]] = {}
        for key, codes, headings in zip(self.keys, self.cells.T, self.key_headings, strict=True):
            columns[headings[0]] = key.labels(codes)
            if isinstance(key, Bands):
                columns[headings[1]] = key.upper_edges(codes)
        if self.has_unlisted_row:
            for labels in columns.values():
                labels[self.unlisted_row] = self.unlisted_label
        return columns

    def to_frame(self) -> pd.DataFrame:
        values = {self.value_heading: self.relativity.copy(), "exposure": self.exposure.copy()}
        return pd.DataFrame(self.key_columns() | values)

    def describe_row(self, row: int) -> str:
        """Name a row for a message, as in "male, 25 to 35"."""
        if row == self.unlisted_row:
            return self.unlisted_label
        codes = self.cells[row]
        return ", ".join(map(describe_code, self.keys, codes))


def describe_code(key: Key, code: int) -> str:
    """Name a level or a band in words."""
    if code == key.missing_code:
        return "(missing)"
    if isinstance(key, Levels):
        return str(key.levels[code])
    limits = np.r_[-np.inf, key.edges, np.inf]
    lower, upper = (f"{limit:,.12g}" for limit in limits[code : code + 2])
    if not len(key.edges):
        return "any value"
    if code == 0:
        return f"below {upper}"
    return f"{lower} and above" if code == len(key.edges) else f"{lower} to below {upper}"
