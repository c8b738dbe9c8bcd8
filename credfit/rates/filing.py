"""`Filing` is a tariff with what a regulator would ask for: its origin and its edits.

The public class `RateTable` holds one filing. A `Tariff` prices: it multiplies a base rate by a
relativity from each of its *tables*, by the policyholder's experience factor and by some loadings.
Its ``loaded_base_rate`` is the base rate times the loadings. The *book* is the data from which the
tariff was made, and each row of the book is a *risk*. The *effect* of an edit is the relative
change in the book's total premium.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from credfit.dataframes.frames import as_numbers, column, describe_rows
from credfit.errors import DataError, suggest_name, warn_all
from credfit.loadings import combine_loadings
from credfit.numerics.jet import Array
from credfit.rates.edits import describe_change
from credfit.rates.relativity_table import RelativityTable
from credfit.rates.tariff import Tariff


@dataclass(frozen=True)
class Response:
    """Where validation finds the actual values that one part of the model predicted.

    Attributes
    ----------
    outcome
        The name of the kind of response, such as "counts" or "sizes".
    code, columns
        The left-hand side of the formula, and the columns that it reads. The code is None if the
        response cannot be computed from a table alone.
    sources
        The names of some columns, by the model's keyword for each: "groups", "time", and
        "exposure", "counts" or "weights".
    """

    outcome: str
    code: str | None
    columns: tuple[str, ...]
    sources: dict[str, str]


@dataclass(frozen=True)
class Origin:
    """What a tariff was made from.

    Attributes
    ----------
    model, formulas
        The name of the fitted model, and the formula of each of its parts.
    period
        The period that is priced, as text, or None if it is not known.
    n_rows
        The number of risks in the book.
    weights
        The name of the column of weights, if the premiums are per unit of weight. A total is then
        the sum of the weights times the premiums.
    largest_difference
        The largest relative difference from the model's premium in the book, before any edit.
    responses
        One for a single model, and two for a frequency and a severity model.
    curves
        The model's own relativities at many points, for each table that cuts one number into bands.
    notes
        Sentences for the summary, on how the tables were made.
    """

    model: str
    formulas: tuple[str, ...]
    period: str | None
    n_rows: int
    weights: str | None
    largest_difference: float
    responses: tuple[Response, ...]
    curves: tuple[RelativityTable, ...]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Edit:
    """One change to a tariff.

    ``effect`` is NaN if it is not known, and ``is_estimate`` says that it is from
    `estimate_effect`.
    """

    description: str
    effect: float
    is_estimate: bool


@dataclass(frozen=True)
class IndexedBook:
    """The book, reduced to what it takes to price it again with other relativities.

    Attributes
    ----------
    rows_by_table
        For each table of the tariff, the row that prices each risk.
    other_factors
        The product of each risk's exposure, experience factor and offsets.
    model_premium
        Each risk's premium under the fitted model. It is positive.
    weight
        Each risk's weight in a total.
    """

    rows_by_table: tuple[Array, ...]
    other_factors: Array
    model_premium: Array
    weight: Array

    def premium(self, tariff: Tariff) -> Array:
        premium = tariff.loaded_base_rate * self.other_factors
        for table, rows in zip(tariff.tables, self.rows_by_table, strict=True):
            premium *= table.relativity_of_rows(rows)
        return premium

    def total(self, tariff: Tariff) -> float:
        return float(self.weight @ self.premium(tariff))

    def largest_difference(self, tariff: Tariff) -> float:
        return float(np.abs(self.premium(tariff) / self.model_premium - 1.0).max())


def _total_by_rows(table: RelativityTable) -> np.floating:
    """Return the book's total. ``premium_at_one`` is each row's, were its relativity 1."""
    is_in_book = table.premium_at_one != 0
    return table.premium_at_one[is_in_book] @ table.relativity[is_in_book]


def estimate_effect(old: Tariff, new: Tariff) -> float:
    """Return the relative change in the book's total premium, from the totals by row of each table.

    The two tariffs must have the same rows. The result is exact if only one table has ever been
    edited, and otherwise treats the rating variables as independent.
    """
    ratio = new.loaded_base_rate / old.loaded_base_rate
    for old_table, new_table in zip(old.tables, new.tables, strict=True):
        if new_table is not old_table:
            with np.errstate(all="ignore"):  # The result is NaN if the totals are not known.
                ratio *= _total_by_rows(new_table) / _total_by_rows(old_table)
    return float(ratio - 1.0)


@dataclass(frozen=True)
class Filing:
    """A tariff as it now stands, and how it came about.

    Attributes
    ----------
    unedited
        The tariff as it was made from the model, without the experience factors. To save space,
        those of ``tariff`` are used with it.
    largest_difference
        The largest relative difference of ``tariff`` from the model's premium in the book, or NaN
        if it was edited without the book at hand.
    book
        The book, or None once the filing has been through a file, which does not hold it.
    """

    tariff: Tariff
    unedited: Tariff
    origin: Origin
    edits: tuple[Edit, ...]
    largest_difference: float
    book: IndexedBook | None = None

    def table(self, name: str) -> RelativityTable:
        """Return the table of this name, or raise an error that suggests another."""
        by_name = {table.name: table for table in self.tariff.tables}
        if not isinstance(name, str) or name not in by_name:
            raise DataError(f"There is no table {name!r}. {suggest_name(name, by_name)}".strip())
        return by_name[name]

    def edited(self, tariff: Tariff, description: str) -> "Filing":
        """Return the filing with one more edit, which has changed numbers but no table's rows."""
        if self.book is None:
            has_same_tables = all(
                new is old for new, old in zip(tariff.tables, self.tariff.tables, strict=True)
            )
            edit = Edit(description, estimate_effect(self.tariff, tariff), not has_same_tables)
            difference = math.nan
        else:
            effect = self.book.total(tariff) / self.book.total(self.tariff) - 1.0
            edit = Edit(description, effect, is_estimate=False)
            difference = self.book.largest_difference(tariff)
        return replace(
            self, tariff=tariff, edits=(*self.edits, edit), largest_difference=difference
        )

    def with_base_rate(self, base_rate: float, reason: str) -> "Filing":
        change = describe_change("the base rate", self.tariff.base_rate, base_rate)
        return self.edited(replace(self.tariff, base_rate=base_rate), f"{reason}: {change}")

    def with_loading(self, name: str, factor: float) -> "Filing":
        """Return the filing with one more loading. It multiplies any that has the same name."""
        loadings = combine_loadings(self.tariff.loadings, {name: factor})
        return self.edited(replace(self.tariff, loadings=loadings), f"Loaded: {name}, {factor:.6g}")

    def with_unmeasured_edit(self, tariff: Tariff, description: str) -> "Filing":
        """Return the filing with a tariff whose rows may differ, so that the effect is unknown."""
        edits = (*self.edits, Edit(description, math.nan, is_estimate=False))
        return replace(self, tariff=tariff, edits=edits, largest_difference=math.nan, book=None)

    def rebalanced(self, risks: pd.DataFrame) -> "Filing":
        """Move the base rate so that these risks pay in total what they did before the edits.

        Like that of any edit, the effect that is listed is the one on the book.
        """
        premium, warnings = self.tariff.premium(risks, refuses_unlisted=False)
        unedited = replace(self.unedited, experience=self.tariff.experience)
        # A risk stays out of both totals if either is NaN, as at a level that was added by hand.
        earlier_premium, earlier_warnings = unedited.premium(risks, refuses_unlisted=False)
        warn_all(warnings + earlier_warnings)
        weight = np.ones(len(risks))
        if self.origin.weights is not None:
            weight = as_numbers(column(risks, self.origin.weights), repr(self.origin.weights))
            is_invalid = ~(weight >= 0)
            if is_invalid.any():
                rows = describe_rows(risks.index, is_invalid)
                raise DataError(f"{self.origin.weights!r} is missing or negative in {rows}.")
        is_counted = np.isfinite(premium + earlier_premium + weight)
        total = weight[is_counted] @ premium[is_counted]
        if not total > 0:
            raise DataError(
                "These rows had no premium before the edits, so there is no total to keep."
            )
        earlier_total = weight[is_counted] @ earlier_premium[is_counted]
        return self.with_base_rate(
            float(self.tariff.base_rate * earlier_total / total), "Rebalanced"
        )
