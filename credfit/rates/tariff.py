"""`Tariff` has all the numbers of a rate table, and multiplies them to a premium.

A *risk* is a row of the user's table. Each `RelativityTable` finds the row of its own that prices a
risk, and gives the position `UNLISTED` if it has none, or `MISSING` if the risk lacks a value. A
*note* is the text of a warning, which the caller is to give.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from credfit.dataframes.frames import as_numbers, column, describe_rows
from credfit.dataframes.labels import normalise_labels
from credfit.errors import DataError, format_items
from credfit.numerics.jet import Array
from credfit.rates.keys import MISSING, UNLISTED, Encoded, Levels
from credfit.rates.relativity_table import RelativityTable, unused_name

MAX_OFFSET = 50.0  # No premium is exp(50), so a larger offset cannot be a logarithm.
_MANY_NEW_LEVELS = 13  # So many unlisted values, and no listed one, suggest another spelling.
_VALUES_SHOWN = 3
_BLOCK_ROWS = 32_768  # The premiums of so many risks stay in the processor's cache.


@dataclass(frozen=True)
class Tariff:
    """A base rate with everything that multiplies it.

    Attributes
    ----------
    experience
        The experience factor of each policyholder, or None if the model has no such factor.
    exposure
        The name of the column of exposures, or None if each row is priced for one unit.
    offsets
        The names of the columns whose exponential multiplies the premium.
    """

    base_rate: float
    loadings: dict[str, float]
    tables: tuple[RelativityTable, ...]
    experience: RelativityTable | None
    exposure: str | None
    offsets: tuple[str, ...]

    @property
    def all_tables(self) -> tuple[RelativityTable, ...]:
        """The tables of the rating variables, followed by that of the experience factors."""
        return self.tables if self.experience is None else (*self.tables, self.experience)

    @property
    def loaded_base_rate(self) -> float:
        return self.base_rate * math.prod(self.loadings.values())

    @property
    def columns(self) -> list[str]:
        """The names of the columns that pricing reads, each once."""
        names = [key.column for table in self.all_tables for key in table.keys]
        return list(dict.fromkeys([*names, *self.offsets, *filter(None, [self.exposure])]))

    def for_new_customers(self) -> "Tariff":
        return replace(self, experience=None)

    def with_tables(self, tables: list[RelativityTable]) -> "Tariff":
        """Return the tariff with these tables in the place of those with the same names."""
        by_name = {table.name: table for table in tables}
        return replace(self, tables=tuple(by_name.get(table.name, table) for table in self.tables))

    def explain(
        self, risks: pd.DataFrame, refuses_unlisted: bool
    ) -> tuple[pd.DataFrame, list[str]]:
        """Return a column for each factor of the premium and for their product, and the notes."""
        lookup = _Lookup(risks, refuses_unlisted)
        factors: list[tuple[str, Array | float]] = []
        if self.exposure is not None:
            factors.append(("exposure", lookup.exposure(self.exposure)))
        factors.append(("base_rate", self.base_rate))
        factors += [(table.name, lookup.relativities(table)) for table in self.tables]
        factors += [("offset", lookup.offset_factor(name)) for name in self.offsets]
        if self.experience is not None:
            factors.append(("experience", lookup.relativities(self.experience)))
        factors += self.loadings.items()

        columns: dict[str, Array | float] = {}
        premium = np.ones(len(risks))
        for name, factor in factors:
            columns[unused_name(name, [*columns, "premium"])] = factor
            with np.errstate(over="ignore", invalid="ignore"):
                premium *= factor
        lookup.check_finite(premium)
        return pd.DataFrame(columns | {"premium": premium}, risks.index), lookup.notes

    def premium(self, risks: pd.DataFrame, refuses_unlisted: bool) -> tuple[Array, list[str]]:
        """Return the premiums and the notes, in less time than `explain` takes.

        A value that a table does not list is an error, or else makes the premium NaN.
        """
        lookup = _Lookup(risks, refuses_unlisted)
        factors = [] if self.exposure is None else [lookup.exposure(self.exposure)]
        factors += map(lookup.offset_factor, self.offsets)
        found = [lookup.find(table) for table in self.all_tables]
        premium = np.full(len(risks), self.loaded_base_rate)
        with np.errstate(over="ignore", invalid="ignore"):
            for start in range(0, len(risks), _BLOCK_ROWS):
                block = slice(start, start + _BLOCK_ROWS)
                for relativities, positions in found:
                    premium[block] *= relativities.take(positions[block])
                for factor in factors:
                    premium[block] *= factor[block]
        lookup.check_finite(premium)
        return premium, lookup.notes


@dataclass
class _Lookup:
    """Finds the factors of some risks, and collects notes on the risks that cannot be priced."""

    risks: pd.DataFrame
    refuses_unlisted: bool
    notes: list[str] = field(default_factory=list)

    def _describe(self, mask: Array) -> str:
        return describe_rows(self.risks.index, mask)

    def check_finite(self, premium: Array) -> None:
        if np.isinf(premium).any():
            rows = self._describe(np.isinf(premium))
            raise DataError(f"The premium overflows in {rows}. Check the relativities.")

    def _note_missing(self, mask: Array, names: list[str]) -> None:
        if mask.any():
            subject = " or ".join(map(repr, names))
            self.notes.append(
                f"Not priced (NaN): {self._describe(mask)} where {subject} is missing or not "
                "finite."
            )

    def _numbers(self, name: str) -> Array:
        numbers = as_numbers(column(self.risks, name), repr(name))
        is_finite = np.isfinite(numbers)
        if is_finite.all():
            return numbers
        self._note_missing(~is_finite, [name])
        return np.where(is_finite, numbers, np.nan)

    def exposure(self, name: str) -> Array:
        exposure = self._numbers(name)
        if (exposure < 0).any():
            raise DataError(
                f"The exposure {name!r} is negative in {self._describe(exposure < 0)}. Correct "
                "these rows or remove them."
            )
        return exposure

    def offset_factor(self, name: str) -> Array:
        offset = self._numbers(name)
        if (offset > MAX_OFFSET).any():
            raise DataError(
                f"The offset {name!r} is above {MAX_OFFSET:g} in "
                f"{self._describe(offset > MAX_OFFSET)}. An offset is on the log scale: give the "
                "log of a premium, not the premium."
            )
        return np.exp(offset)

    def relativities(self, table: RelativityTable) -> Array:
        """Return each risk's relativity in one table, or NaN where it has none."""
        relativities, positions = self.find(table)
        return relativities.take(positions)

    def find(self, table: RelativityTable) -> tuple[Array, Array]:
        """Return a few relativities, and the position among them of each risk's."""
        encoded = [key.encode(column(self.risks, key.column)) for key in table.keys]
        if table.has_unlisted_row:
            for key, values in zip(table.keys, encoded, strict=True):
                assert isinstance(key, Levels)
                self._note_other_spellings(key, values)
        if len(encoded) == 1:  # Each distinct value is looked up once.
            rows = table.rows_of_codes([encoded[0].codes])
            positions = encoded[0].positions
        else:
            rows = np.r_[np.arange(len(table.cells)), MISSING, UNLISTED]
            positions = table.rows_of_codes([values.row_codes for values in encoded])
        relativities = table.relativity_of_rows(rows)
        # The positions lie in a range, and the few entries in it show whether all risks are priced.
        in_range = np.arange(int(positions.min(initial=0)), int(positions.max(initial=0)) + 1)
        if np.isnan(relativities[in_range]).any():
            is_missing = (rows == MISSING).take(positions)
            self._note_missing(is_missing, [key.column for key in table.keys])
            self._report_unlisted(table, np.isnan(relativities).take(positions) & ~is_missing)
        return relativities, positions

    def _report_unlisted(self, table: RelativityTable, is_unlisted: Array) -> None:
        if not is_unlisted.any():
            return
        distinct = self.risks.loc[is_unlisted, [key.column for key in table.keys]].drop_duplicates()
        values = [row if len(row) > 1 else row[0] for row in distinct.itertuples(False, None)]
        finding = (
            f"The table {table.name!r} has no relativity for {format_items(values)}, in "
            f"{self._describe(is_unlisted)}."
        )
        if self.refuses_unlisted:
            raise DataError(
                f"{finding} If the model can price these rows, make the rate table from data that "
                "has them. Otherwise correct them, or pass unseen='nan' to leave them unpriced."
            )
        self.notes.append(f"{finding} They are not priced (NaN).")

    def _note_other_spellings(self, key: Levels, values: Encoded) -> None:
        """Note unlisted values that may be listed ones, since they are priced without an error."""
        if UNLISTED not in values.codes:
            return
        codes = values.row_codes
        is_new = codes == UNLISTED
        if not is_new.any():
            return
        new = key.factorize(column(self.risks, key.column)[is_new]).values
        outcome = "are priced as new. If they are the same, write them the same way."
        if len(new) >= _MANY_NEW_LEVELS and not (codes >= 0).any():
            self.notes.append(
                f"No value of {key.column!r} is listed. These are "
                f"{format_items(new, _VALUES_SHOWN)}, and the table has "
                f"{format_items(key.levels[:_VALUES_SHOWN])}. They all {outcome}"
            )
        elif object in (new.dtype, key.levels.dtype):
            similar = new[key.normalised_levels.get_indexer(normalise_labels(new)) >= 0]
            if len(similar):
                self.notes.append(
                    f"The values {format_items(similar, _VALUES_SHOWN)} of {key.column!r} differ "
                    f"from listed ones only in leading zeros, case, spaces or type. They {outcome}"
                )
