"""How a model reads a table: its roles, its formula and its calendar."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credfit.data.expression import Evaluated
from credfit.data.formula import Formula
from credfit.data.periods import Calendar
from credfit.data.roles import Roles
from credfit.data.screening import Screen, describe
from credfit.data.tables import as_table, describe_rows
from credfit.errors import DataError, check_choice, listing
from credfit.numerics.jet import Array

UNSEEN_REMEDY = (
    "Merge it with a level that the fit knows, or pass unseen='base' to price such rows at the "
    "base level, or unseen='nan' to leave them unpriced."
)


def note_factor(screen: Screen, name: str, value: Evaluated) -> None:
    screen.drop_missing(value.missing, name)
    if value.held is not None:
        screen.count(screen.remarks, value.held, f"beyond the range of {name}")


def held_note(screens: Iterable[Any]) -> list[str]:
    text = describe(screens)
    return [f"Held at the boundary of a spline: {text}."] if text else []


@dataclass(frozen=True)
class Reading:
    """A new table, read: the rows that have all they need, and every factor's values.

    ``unseen`` marks rows with a level that the fit never saw. They have the base level here.
    """

    screen: Screen
    values: list[Array]
    unseen: Array


@dataclass(frozen=True)
class Schema:
    """``text`` is the formula as it was written, and None for a model made from arrays."""

    text: str | None
    roles: Roles
    formula: Formula
    calendar: Calendar | None

    def table(self, data: Any) -> pd.DataFrame:
        """The data as a table. A model made from arrays also takes an array."""
        if self.text is not None or not isinstance(data, np.ndarray | list | tuple):
            table = as_table(data)
            return table if self.text is not None else table.rename(columns=str)
        names = self.formula.columns
        array = np.asarray(data)
        array = array.reshape((-1, 1) if len(names) == 1 else (1, -1)) if array.ndim < 2 else array
        if array.ndim != 2 or array.shape[1] != len(names):
            raise DataError(f"exog has shape {np.shape(data)}, but needs {len(names)} columns.")
        return pd.DataFrame(array, columns=names)

    def read(
        self,
        table: pd.DataFrame,
        given: dict[str, Any],
        wanted: Iterable[str],
        unseen: str,
        with_response: bool = False,
    ) -> Reading:
        check_choice("unseen", unseen, ("raise", "base", "nan"))
        screen = Screen(table, self.roles, given, wanted)
        if with_response:
            screen.read_response(given)
        evaluated = [factor.evaluate(table) for factor in self.formula.factors]
        for factor, value in zip(self.formula.factors, evaluated, strict=True):
            note_factor(screen, factor.name, value)
        # A row that adds nothing to the history needs no level.
        matters = screen.keep & (screen.volume > 0) if with_response else screen.keep
        values, strangers = [], np.zeros(len(table), dtype=bool)
        for factor, value in zip(self.formula.factors, evaluated, strict=True):
            codes = factor.values(value)
            if factor.levels is not None and (new := codes < 0).any():
                if unseen == "raise" and value.labels is not None and (new & matters).any():
                    levels = value.labels.values[np.unique(value.labels.codes[new & matters])]
                    raise DataError(
                        f"{factor.name} has the level {listing(levels)}, which the fit never saw, "
                        f"in {describe_rows(table.index, new & matters)}. {UNSEEN_REMEDY}"
                    )
                codes[new] = factor.base
                strangers |= new
            elif factor.levels is None and value.missing.any():
                codes = np.where(value.missing, 0.0, codes)
            values.append(codes)
        return Reading(screen, values, strangers & screen.keep)
