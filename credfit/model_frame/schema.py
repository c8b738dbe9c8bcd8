"""`Schema`: all that a fitted model needs in order to read a new table as it read the fitted one.

The pricing code first makes a `ScreenedTable` of the new table, which reads columns such as the
exposure and tracks which rows are usable. `Schema.read` then evaluates the formula on that table.

As in patsy, a *factor* is one expression of the formula, numeric or categorical, and a *term* is a
product of factors. An `ExpressionValues` is a factor's raw value on each row. A level is *unseen*
if the fit never saw it, and an `UnseenLevelRule` is the user's rule for such levels: its ``action``
is "raise", "base" or "nan", and with ``latest`` a later period is priced as the last fitted one. A
*note* is the text of a warning.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from credfit.advice import USE_DYNAMIC
from credfit.dataframes.frames import as_table, describe_rows, to_dense
from credfit.dataframes.periods import Calendar
from credfit.errors import DataError, format_items
from credfit.formula.expressions.evaluated import ExpressionValues
from credfit.formula.formula import Factor, Formula
from credfit.formula.penalised import SmoothTerm
from credfit.formula.unseen import (
    LATER_PERIOD_REMEDY,
    UNSEEN_LEVEL_REMEDY,
    UnseenLevelRule,
    later_periods,
)
from credfit.model_frame.column_ranges import ColumnRange
from credfit.model_frame.misspelt_levels import misspelt_level_notes
from credfit.model_frame.roles import Roles
from credfit.model_frame.screening import ScreenedTable, describe_tallies, out_of_range_notes
from credfit.numerics.jet import Array


@dataclass(frozen=True)
class EvaluatedTable:
    """A screened table, with the value of every factor of the formula on each of its rows.

    Attributes
    ----------
    values
        For each factor, the positions of the rows' levels, of shape (rows,), or its numbers, of
        shape (columns, rows). `Formula.design` takes this list.
    unseen
        A mask of the rows that have an unseen level. In ``values`` they have the reference level.
    notes
        The warnings about levels.
    """

    screen: ScreenedTable
    values: list[Array]
    unseen: Array
    notes: list[str] = field(default_factory=list)

    def all_notes(self, heading: str) -> list[str]:
        """Return all warnings. The heading, such as "Not priced", opens that on unusable rows."""
        unusable_rows = describe_tallies([self.screen.left_out])
        notes = [f"{heading}: {unusable_rows}."] if unusable_rows else []
        return notes + out_of_range_notes([self.screen.out_of_range]) + self.notes


@dataclass(frozen=True)
class Schema:
    """How a model reads a table.

    Attributes
    ----------
    text
        The formula as the user wrote it, or None for a model made from arrays.
    roles
        The response, and the columns named by keywords such as ``groups=`` and ``exposure=``.
    formula
        The factors with their fitted levels, and the layout of the design.
    calendar
        It turns times into period numbers, and is None without ``time=``. Its ``column`` names the
        time column if the formula or the common effect also uses that column, and is else None.
    ranges
        The range in the fit of each numeric column that the formula reads as a number. A file of
        format 1 or 2 has none.
    """

    text: str | None
    roles: Roles
    formula: Formula
    calendar: Calendar | None
    ranges: dict[str, ColumnRange]

    def table(self, data: Any) -> pd.DataFrame:
        """Return the data as a pandas table. A model made from arrays also accepts an array."""
        data = to_dense(data)
        if self.text is not None:
            return as_table(data)
        if not isinstance(data, np.ndarray | list | tuple):
            return as_table(data).rename(columns=str)
        names = self.formula.columns
        array = np.asarray(data)
        if array.ndim < 2:  # A vector is the model's only column, or else it is one row.
            array = array.reshape((-1, 1) if len(names) == 1 else (1, -1))
        if array.ndim != 2 or array.shape[1] != len(names):
            raise DataError(f"exog has shape {np.shape(data)}, but needs {len(names)} columns.")
        return pd.DataFrame(array, columns=names)

    @property
    def intercept(self) -> str | None:
        """The name of the intercept among the coefficients, or None if there is none."""
        candidates = ("Intercept", "const") if self.text is None else ("Intercept",)
        return next((name for name in self.formula.names if name in candidates), None)

    def remedies_for_change_over_time(self, has_static_count_effect: bool) -> list[str]:
        """List the remedies, not yet applied, for claims that change within a history.

        One is a trend in the formula. The other is a dynamic model, which is offered to a model of
        claim counts whose policyholder effect is constant in time.
        """
        remedies = []
        time_column = self.roles.sources.get("time")
        if self.calendar is None or self.calendar.column not in self.formula.columns:
            period = "the period" if time_column is None else repr(time_column)
            remedies.append(f"If the claims have a trend, add {period} to the formula.")
        if has_static_count_effect:
            remedies.append(USE_DYNAMIC)
        return remedies

    @property
    def factors_of_time_terms(self) -> list[int]:
        """The positions of all factors of the terms that read the time column."""
        time_column = None if self.calendar is None else self.calendar.column
        return self.formula.factors_of_terms_using(time_column)

    @property
    def columns_of_time_terms(self) -> list[str]:
        """The time column, followed by the other table columns that the terms in time read.

        Their values in each policyholder's latest row are stored, so that those terms can be
        computed for the next period. The list is empty if the model does not rate by time, or has
        no policyholders.
        """
        if self.calendar is None or self.calendar.column is None or "groups" not in self.roles:
            return []
        columns = [self.calendar.column]
        for i in self.factors_of_time_terms:
            columns += self.formula.factors[i].expression.columns
        return list(dict.fromkeys(columns))

    def read(
        self, screen: ScreenedTable, unseen: UnseenLevelRule, only: list[int] | None = None
    ) -> EvaluatedTable:
        """Evaluate the formula's factors on the table of ``screen``.

        The rows in which a factor is missing are dropped from ``screen``. So that a design can
        still be built for the whole table, they get the number 0 or the reference level. In a
        credibility term, a missing or unseen level keeps the position -1, which marks a new level.

        If ``only`` lists the positions of some factors, then the others are not read. They are
        filled in like missing values, but drop no rows.
        """
        factors = self.formula.factors
        n_rows = len(screen.table)
        positions = range(len(factors)) if only is None else only
        evaluated_factors = {i: factors[i].evaluate(screen.table) for i in positions}
        for i, evaluated in evaluated_factors.items():
            screen.screen_factor(factors[i].name, evaluated)

        reading = EvaluatedTable(screen, values=[], unseen=np.zeros(n_rows, dtype=bool))
        all_missing = ExpressionValues(missing=np.ones(n_rows, dtype=bool))
        for i, factor in enumerate(factors):
            evaluated = evaluated_factors.get(i, all_missing)
            values = factor.values(evaluated)
            if factor.levels is None:
                if evaluated.missing.any():
                    values = np.where(evaluated.missing, 0.0, values)
            elif factor.is_shrunk:  # It belongs to a credibility term.
                reading.notes.extend(misspelt_level_notes(factor, evaluated, values))
            elif (values < 0).any():
                self._replace_unknown_levels(factor, evaluated, values, reading, unseen)
            reading.values.append(values)

        for term in self.formula.penalised:
            if isinstance(term, SmoothTerm) and all(i in evaluated_factors for i in term.factors):
                inputs = [reading.values[i] for i in term.factors]
                screen.count_out_of_range(term.is_out_of_range(inputs), term.name)
        return reading

    def _replace_unknown_levels(
        self,
        factor: Factor,
        evaluated: ExpressionValues,
        codes: Array,
        reading: EvaluatedTable,
        rule: UnseenLevelRule,
    ) -> None:
        """Apply the user's rule to the rows whose level of one factor is missing or unseen.

        ``codes`` has each row's position among the levels, which is -1 in those rows. It is changed
        in place to the level at which the row is priced. The rows with an unseen level are marked
        in ``reading.unseen``, or refused if the rule says so.
        """
        screen = reading.screen
        is_unseen = (codes < 0) & ~evaluated.missing & screen.kept_or_idle()
        codes[codes < 0] = factor.base
        labels = evaluated.labels
        if labels is None or not is_unseen.any():
            return
        is_later, last_level = later_periods(factor, self.calendar, screen.table, is_unseen)
        if rule.latest:  # The later periods get a fitted level, and need no more attention.
            codes[is_later] = last_level
            is_unseen = is_unseen & ~is_later
            is_later = np.zeros_like(is_later)

        def describe_unseen(mask: Array) -> str:
            levels = format_items(labels.values[np.unique(labels.codes[mask])])
            rows = describe_rows(screen.table.index, mask)
            return f"{factor.name} has the level {levels}, which the fit never saw, in {rows}."

        level_matters = screen.rows_needing_levels()
        is_refused = is_unseen & level_matters
        if rule.action == "raise" and is_refused.any():
            remedy = LATER_PERIOD_REMEDY if is_later[is_refused].all() else UNSEEN_LEVEL_REMEDY
            raise DataError(f"{describe_unseen(is_refused)} {remedy}")

        # Warn of later periods, unless the rule happens to price them as the last fitted period.
        is_later = is_later & level_matters
        if is_later.any() and (rule.action == "nan" or last_level != factor.base):
            treatment = "not priced"
            if rule.action == "base":
                assert factor.levels is not None
                treatment = (
                    f"priced as {format_items([factor.levels[factor.base]])}, its base level"
                )
            reading.notes.append(
                f"{describe_unseen(is_later)} They are {treatment}. {LATER_PERIOD_REMEDY}"
            )
        reading.unseen[is_unseen] = True
