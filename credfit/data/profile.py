"""What a formula's factors look like in the data, agreed across partitions."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credfit.data.coding import MAX_COLUMNS, refuse_width, sorted_levels, treatment_base
from credfit.data.expression import Evaluated, Expression
from credfit.data.formula import Factor
from credfit.data.portable import restored
from credfit.data.tables import as_numbers, column, plain_column
from credfit.errors import DataError, listing, warn
from credfit.numerics.jet import Array

_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Profile:
    """One factor in one partition: each level's rows with claims, or sums and ranges."""

    count: int
    claims: dict[Any, float] | None = None
    contrast: Any = None
    order: list[Any] | None = None
    is_declared: bool = False
    numbers: Array | None = None  # sums, minima and maxima
    span: tuple[float, float, bool] | None = None  # of the source column, and if it is whole


def _check_row_by_row(expression: Expression, table: pd.DataFrame, whole: Evaluated) -> None:
    """Refuse a term such as x - x.mean(), which would mean something else in a renewal file."""
    usable = np.flatnonzero(~whole.missing)
    for row in np.unique(usable[np.linspace(0, len(usable) - 1, 3).astype(int)]):
        try:
            alone = expression.evaluate(table.iloc[[row]], as_levels=whole.labels is not None)
        except DataError:
            alone = Evaluated(np.ones(1, dtype=bool))
        if whole.labels is not None and alone.labels is not None:
            same = alone.labels.values.tolist() == [whole.labels.values[whole.labels.codes[row]]]
        elif whole.numbers is not None and alone.numbers is not None:
            expected = whole.numbers[:, [row]]
            same = alone.numbers.shape == expected.shape and np.allclose(alone.numbers, expected)
        else:
            same = False
        if not same:
            raise DataError(
                f"{expression.code} gives a row another value alone than among the other rows, so "
                "a premium would depend on what it is quoted with. Use center(), standardize() or "
                "fixed breaks, or compute the term in a column of the table."
            )


def _span(expression: Expression, table: pd.DataFrame, rows: Any) -> Any:
    if len(expression.columns) > 1 or expression.is_column:
        return None
    source = plain_column(column(table, expression.columns[0]))
    if source.dtype.kind not in "iuf":
        return None
    x = as_numbers(source, expression.code)[rows]
    return x.min(), x.max(), bool((x == np.rint(x)).all())


def profile_of(
    expression: Expression, value: Evaluated, table: pd.DataFrame, rows: Any, with_claims: Array
) -> Profile:
    """``with_claims`` has the positions, among the chosen rows, of those with a claim."""
    if not expression.is_column:
        _check_row_by_row(expression, table[list(expression.columns)], value)
    if value.numbers is not None:
        x = value.numbers[:, rows]
        numbers = np.array([x.sum(axis=1), x.min(axis=1), x.max(axis=1)])
        return Profile(x.shape[1], numbers=numbers, span=_span(expression, table, rows))
    assert value.labels is not None
    labels = value.labels if isinstance(rows, slice) else value.labels.take(rows)
    if len(labels.values) > MAX_COLUMNS:
        _refuse_numbers_as_text(expression, labels.values[:MAX_COLUMNS].tolist())
        refuse_width(f"{expression.code}, with a column for each level,", len(labels.values))
    totals = np.bincount(labels.codes[with_claims], minlength=len(labels.values))
    by_level = dict(zip(labels.values.tolist(), totals, strict=True))
    return Profile(len(labels.codes), by_level, value.contrast, value.order, value.is_declared)


def _refuse_numbers_as_text(expression: Expression, levels: list[Any]) -> None:
    """A few stray texts must not turn a numeric column into a factor."""
    if not expression.is_column:
        return
    texts = [v for v in levels if isinstance(v, str) and not _NUMBER.fullmatch(v.strip())]
    has_numbers = any(isinstance(v, int | float) and not isinstance(v, bool) for v in levels)
    is_mostly_numbers = len(levels) - len(texts) >= max(10, 5 * len(texts))
    if texts and (has_numbers or is_mostly_numbers):
        raise DataError(
            f"{expression.columns[0]!r} holds numbers and also {listing(texts)}. Correct these or "
            f"set them to NaN; or write C({expression.code}) if it is a factor."
        )


def look_alikes(levels: Any) -> list[Any]:
    """Levels that differ from another only in case or in surrounding spaces."""
    texts = pd.Index([level for level in levels if isinstance(level, str)], dtype=object)
    folded = pd.Index([text.strip().casefold() for text in texts], dtype=object)
    return sorted(texts[folded.duplicated(keep=False)], key=lambda text: text.strip().casefold())


def _levels(name: str, profiles: list[Profile], seen: dict[Any, float]) -> list[Any]:
    order = profiles[0].order
    if profiles[0].is_declared and order is not None:
        if undeclared := [level for level in seen if level not in order]:
            raise DataError(f"{name} does not list the levels {listing(undeclared)}. Add them.")
        return order
    if order is not None and all(profile.order == order for profile in profiles):
        return [level for level in order if level in seen]
    if all(isinstance(level, bool) for level in seen):
        return [False, True]
    return sorted_levels(seen)


def _grid(profiles: list[Profile]) -> tuple[float, ...]:
    spans = [profile.span for profile in profiles if profile.span is not None]
    if not spans:
        return ()
    low, high = min(span[0] for span in spans), max(span[1] for span in spans)
    if all(span[2] for span in spans) and high - low <= 120:
        return tuple(np.arange(low, high + 1.0).tolist())
    return tuple(np.linspace(low, high, 21).tolist())


def agree_on_factor(name: str, expression: Expression, profiles: list[Profile]) -> Factor:
    numbers = [profile.numbers for profile in profiles if profile.numbers is not None]
    if numbers and len(numbers) < len(profiles):
        raise DataError(f"{name} holds numbers in some partitions and text in others.")
    if numbers:
        sums, lows, highs = np.stack(numbers, axis=1)
        mean = sums.sum(axis=0) / sum(profile.count for profile in profiles)
        centres = np.clip(mean, lows.min(axis=0), highs.max(axis=0))  # exact for a constant
        return Factor(name, expression, centres=tuple(centres.tolist()), grid=_grid(profiles))
    claims: dict[Any, float] = {}
    for profile in profiles:
        for level, total in (profile.claims or {}).items():
            claims[level] = claims.get(level, 0.0) + total
    if profiles[0].order is None:
        _refuse_numbers_as_text(expression, list(claims))
    levels = _levels(name, profiles, claims)
    refuse_width(f"{name}, with a column for each level,", len(levels))
    if alike := look_alikes(levels):
        warn(f"{name} has levels that differ only in case or spaces: {listing(alike, 6)}.")
    claimless = tuple(i for i, level in enumerate(levels) if not claims.get(level))
    base = treatment_base(levels, restored(profiles[0].contrast))
    if base is None:
        base = next((i for i in range(len(levels)) if i not in claimless), 0)
    return Factor(name, expression, levels, base, claimless)
