"""How a model reads a table: its roles, its formula and its calendar."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from credfit.advice import USE_DYNAMIC
from credfit.dataframes.frames import as_table, densified, describe_rows
from credfit.dataframes.labels import loosely
from credfit.dataframes.periods import Calendar
from credfit.errors import DataError, listing
from credfit.formula.expressions.evaluated import Evaluated
from credfit.formula.formula import Factor, Formula
from credfit.formula.penalised import Smooth
from credfit.formula.unseen import LATER_REMEDY, REMEDY, Unseen, later_periods
from credfit.model_frame.roles import Roles
from credfit.model_frame.screening import Screen, describe
from credfit.numerics.jet import Array

_MANY_NEW = 13  # levels; fewer may well be the next year's months


def note_factor(screen: Screen, name: str, value: Evaluated) -> None:
    screen.drop_missing(value.missing, name)
    if value.held is not None:
        screen.count(screen.remarks, value.held, f"beyond the range of {name}")


def held_note(screens: Iterable[Any]) -> list[str]:
    text = describe(screens)
    return [f"Held at the boundary of a spline or of learnt bands: {text}."] if text else []


def _respelt_levels(factor: Factor, value: Evaluated, codes: Array) -> list[str]:
    """A new level of a credibility term is no error, so a slip in its spelling needs a word."""
    if value.labels is None or not (new := (codes < 0) & ~value.missing).any():
        return []
    strangers = value.labels.values[np.unique(value.labels.codes[new])]
    if len(strangers) >= _MANY_NEW and not (codes >= 0).any():
        return [
            f"No value of {factor.expression.text} is a level of the fit, so all have a multiplier "
            f"of 1. These are {listing(strangers, 3)}; the fit has {listing(factor.index[:3])}. If "
            "they are the same, write them the same way."
        ]
    if strangers.dtype != object and factor.index.dtype != object:
        return []
    respelt = strangers[loosely(strangers).isin(loosely(factor.index))]
    note = (
        f"{factor.expression.text} has the levels {listing(respelt, 3)}, which differ from ones of "
        "the fit only in leading zeros, case, spaces or type. They are priced as new levels, with "
        "a multiplier of 1. If they are the same, write them the same way."
    )
    return [note] * bool(len(respelt))


@dataclass(frozen=True)
class Reading:
    """A new table, read: the rows that have all they need, and every factor's values.

    ``unseen`` marks rows with a level that the fit never saw. They have the base level here.
    """

    screen: Screen
    values: list[Array]
    unseen: Array
    notes: list[str] = field(default_factory=list)

    def remarks(self, fate: str) -> list[str]:
        """All that the caller is owed. ``fate`` says what became of the unusable rows."""
        text = describe([self.screen.left_out])
        return [f"{fate}: {text}."] * bool(text) + held_note([self.screen.remarks]) + self.notes


@dataclass(frozen=True)
class Schema:
    """``text`` is the formula as it was written, and None for a model made from arrays."""

    text: str | None
    roles: Roles
    formula: Formula
    calendar: Calendar | None

    def table(self, data: Any) -> pd.DataFrame:
        """The data as a table. A model made from arrays also takes an array."""
        data = densified(data)
        if self.text is not None or not isinstance(data, np.ndarray | list | tuple):
            table = as_table(data)
            return table if self.text is not None else table.rename(columns=str)
        names = self.formula.columns
        array = np.asarray(data)
        array = array.reshape((-1, 1) if len(names) == 1 else (1, -1)) if array.ndim < 2 else array
        if array.ndim != 2 or array.shape[1] != len(names):
            raise DataError(f"exog has shape {np.shape(data)}, but needs {len(names)} columns.")
        return pd.DataFrame(array, columns=names)

    @property
    def intercept(self) -> str | None:
        names = ("Intercept", "const") if self.text is None else ("Intercept",)
        return next((name for name in self.formula.names if name in names), None)

    def remedies_for_change_over_time(self, has_static_count_effect: bool) -> list[str]:
        """List the remedies, not yet applied, for claims that change within a history."""
        remedies = []
        name = self.roles.sources.get("time")
        if self.calendar is None or self.calendar.column not in self.formula.columns:
            period = "the period" if name is None else repr(name)
            remedies.append(f"If the claims have a trend, add {period} to the formula.")
        if has_static_count_effect:
            remedies.append(USE_DYNAMIC)
        return remedies

    @property
    def timed_factors(self) -> list[int]:
        """The factors of the terms that change when the time column moves on."""
        return self.formula.factors_beside(getattr(self.calendar, "column", None))

    @property
    def timed_columns(self) -> list[str]:
        if self.calendar is None or self.calendar.column is None or "groups" not in self.roles:
            return []
        factors = [self.formula.factors[i] for i in self.timed_factors]
        columns = (name for factor in factors for name in factor.expression.columns)
        return list(dict.fromkeys([self.calendar.column, *columns]))

    def read(self, screen: Screen, unseen: Unseen, only: list[int] | None = None) -> Reading:
        """``only`` names the factors to read. The others are at their base level, or at zero."""
        factors, size = self.formula.factors, len(screen.table)
        chosen = range(len(factors)) if only is None else only
        evaluated = {i: factors[i].evaluate(screen.table) for i in chosen}
        for i, value in evaluated.items():
            note_factor(screen, factors[i].name, value)
        reading = Reading(screen, [], np.zeros(size, dtype=bool))
        for i, factor in enumerate(factors):
            value = evaluated.get(i, Evaluated(np.ones(size, dtype=bool)))
            values = factor.values(value)
            if factor.levels is None and value.missing.any():
                values = np.where(value.missing, 0.0, values)
            elif factor.is_shrunk:
                reading.notes.extend(_respelt_levels(factor, value, values))
            elif factor.levels is not None and (values < 0).any():
                self._settle(factor, value, values, reading, unseen)
            reading.values.append(values)
        for term in self.formula.penalised:
            if isinstance(term, Smooth) and evaluated.keys() >= set(term.factors):
                beyond = term.is_beyond([reading.values[i] for i in term.factors])
                screen.count(screen.remarks, beyond, f"beyond the range of {term.name}")
        return reading

    def _settle(
        self, factor: Factor, value: Evaluated, codes: Array, reading: Reading, unseen: Unseen
    ) -> None:
        """Give each row that has no level of the fit the one that it is priced at."""
        screen = reading.screen
        new = (codes < 0) & ~value.missing & screen.kept_or_idle()
        codes[codes < 0] = factor.base
        if value.labels is None or not new.any():
            return
        later, latest = later_periods(factor, self.calendar, screen.table, new)
        if unseen.latest:
            codes[later], new, later = latest, new & ~later, np.zeros_like(later)
        labels, index = value.labels, screen.table.index

        def cause(rows: Array) -> str:
            levels = listing(labels.values[np.unique(labels.codes[rows])])
            found = f"{factor.name} has the level {levels}, which the fit never saw"
            return f"{found}, in {describe_rows(index, rows)}."

        matters = screen.needs_levels()
        if unseen.action == "raise" and (new & matters).any():
            remedy = LATER_REMEDY if later[new & matters].all() else REMEDY
            raise DataError(f"{cause(new & matters)} {remedy}")
        if (later & matters).any():
            base = listing([(factor.levels or [])[factor.base]])
            outcome = (
                f"priced as {base}, its base level" if unseen.action == "base" else "not priced"
            )
            if unseen.action == "nan" or latest != factor.base:
                reading.notes.append(f"{cause(later & matters)} They are {outcome}. {LATER_REMEDY}")
        reading.unseen[new] = True
