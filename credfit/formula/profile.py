"""What a formula's factors look like in the data, agreed across partitions."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import as_numbers, column, plain_column
from credfit.dataframes.labels import concatenate, look_alikes
from credfit.errors import DataError, listing
from credfit.formula.coding import refuse_width, sorted_levels, treatment_base, with_reference
from credfit.formula.expressions.evaluated import Evaluated
from credfit.formula.expressions.expression import Expression
from credfit.formula.expressions.trial import Controls, check_row_by_row
from credfit.formula.formula import Factor
from credfit.formula.operations.transforms import MAX_COLUMNS
from credfit.numerics.jet import Array

_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
_EVEN_POINTS = 21  # of a grid, before a table refines it for the fitted curve


@dataclass(frozen=True)
class Profile:
    """One factor in one partition: each level's rows with claims, or sums and ranges."""

    count: int
    claims: dict[Any, float] | None = None
    order: list[Any] | None = None
    numbers: Array | None = None  # sums, minima and maxima
    span: tuple[float, float, bool] | None = None  # of the source column, and if it is whole
    controls: Controls | None = None
    levels: pd.Index | None = None  # of a credibility term


def _span(expression: Expression, table: pd.DataFrame, rows: Any) -> Any:
    if len(expression.columns) > 1 or expression.is_column:
        return None
    source = plain_column(column(table, expression.columns[0]))
    if source.dtype.kind not in "iuf":
        return None
    x = as_numbers(source, expression.text)[rows]
    x = x[np.isfinite(x)]
    return (x.min(), x.max(), bool((x == np.rint(x)).all())) if len(x) else None


def shrunk_profile(expression: Expression, value: Evaluated, table: pd.DataFrame, rows: Any) -> Any:
    """The levels of a credibility term, which may be very many."""
    controls = check_row_by_row(expression, table, value) if expression.has_own_code else None
    assert value.labels is not None
    labels = value.labels if isinstance(rows, slice) else value.labels.take(rows)
    return Profile(len(labels.codes), controls=controls, levels=labels.values, order=value.order)


def profile_of(
    expression: Expression, value: Evaluated, table: pd.DataFrame, rows: Any, with_claims: Array
) -> Profile:
    """``with_claims`` has the positions, among the chosen rows, of those with a claim."""
    controls = check_row_by_row(expression, table, value) if expression.has_own_code else None
    if value.numbers is not None:
        x = value.numbers[:, rows]
        numbers = np.array([x.sum(axis=1), x.min(axis=1), x.max(axis=1)])
        return Profile(x.shape[1], None, None, numbers, _span(expression, table, rows), controls)
    assert value.labels is not None
    labels = value.labels if isinstance(rows, slice) else value.labels.take(rows)
    if len(labels.values) > MAX_COLUMNS:
        _refuse_numbers_as_text(expression, labels.values[:MAX_COLUMNS].tolist())
        refuse_width(f"{expression.text}, with a column for each level,", len(labels.values))
    totals = np.bincount(labels.codes[with_claims], minlength=len(labels.values))
    by_level = dict(zip(labels.values.tolist(), totals, strict=True))
    return Profile(len(labels.codes), by_level, value.order, controls=controls)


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
            f"set them to NaN; or write C({expression.text}) if it is a factor."
        )


def _levels(name: str, declared: Any, profiles: list[Profile], seen: dict[Any, float]) -> list[Any]:
    if declared is not None:
        listed = pd.Index(list(declared)).tolist()
        if undeclared := [level for level in seen if level not in listed]:
            raise DataError(f"{name} does not list the levels {listing(undeclared)}. Add them.")
        return listed
    order = profiles[0].order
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
    return tuple(np.linspace(low, high, _EVEN_POINTS).tolist())


def lists_whole_numbers(factor: Factor) -> bool:
    """Whether the factor's grid has every value that its column can take."""
    steps_by_one = bool((np.diff(factor.grid) == 1.0).all())
    is_integer = any(kind.kind == "integer" for kind in factor.expression.types.values())
    # The even steps over a range of fractions may happen to be whole too.
    return steps_by_one and (is_integer or len(factor.grid) != _EVEN_POINTS)


@dataclass(frozen=True)
class Agreed:
    """A factor with what only the fit needs. ``is_far`` says that it varies little for its size."""

    factor: Factor
    contrast: Any = None
    notes: tuple[str, ...] = ()
    is_far: bool = False


def _agree_on_numbers(name: str, expression: Expression, profiles: list[Profile]) -> Agreed:
    sums, lows, highs = np.stack([p.numbers for p in profiles if p.numbers is not None], axis=1)
    low, high = lows.min(axis=0), highs.max(axis=0)
    mean = sums.sum(axis=0) / sum(profile.count for profile in profiles)
    centres = tuple(np.clip(mean, low, high).tolist())  # exact for a constant
    grid, controls = _grid(profiles), profiles[0].controls
    factor = Factor(name, expression, centres=centres, grid=grid, controls=controls)
    return Agreed(factor, is_far=bool(((high > low) & (np.abs(mean) > 5.0 * (high - low))).any()))


def _level_notes(name: str, levels: list[Any], is_made_text: bool) -> list[str]:
    notes = []
    if alike := look_alikes(levels):
        notes.append(f"{name} has levels that differ only in case or spaces: {listing(alike, 6)}.")
    are_numbers = all(isinstance(v, str) and _NUMBER.fullmatch(v) for v in levels)
    if is_made_text and are_numbers:
        notes.append(
            f"{name} is fitted as a factor, but Dask may have made text of its numbers. Write "
            f"{name}.astype(float) for a slope, or C({name}) for a factor."
        )
    return notes


def _padding_note(expression: Expression, levels: list[Any]) -> list[str]:
    """Ages such as 020 are read as text, to keep their zeros. Longer ones are plainly codes."""
    are_padded = all(isinstance(v, str) and v.isdigit() and len(v) <= 3 for v in levels)
    if not expression.is_column or len(levels) < 10 or not are_padded:
        return []
    name = expression.text
    return [
        f"{name} is text, such as {levels[0]!r}, and so is fitted as a factor with {len(levels)} "
        f"levels. Write I({name}.astype(float)) for a slope, or C({name}) for a factor."
    ]


def _agree_on_shrunk(name: str, expression: Expression, profiles: list[Profile]) -> Agreed:
    index = concatenate([profile.levels for profile in profiles]).unique()
    levels = index.sort_values().tolist()
    if (order := profiles[0].order) and len(declared := [v for v in order if v in index]) == len(
        index
    ):
        levels = declared
    notes = _level_notes(expression.text, levels, is_made_text=False)
    own = Factor(name, expression.for_pricing(), levels, controls=profiles[0].controls)
    return Agreed(replace(own, is_shrunk=True), notes=tuple(notes))


def agree_on_factor(
    name: str, expression: Expression, profiles: list[Profile], made_text: set[str]
) -> Agreed:
    if profiles[0].levels is not None:
        return _agree_on_shrunk(name, expression, profiles)
    if all(profile.numbers is not None for profile in profiles):
        return _agree_on_numbers(name, expression, profiles)
    if any(profile.numbers is not None for profile in profiles):
        raise DataError(f"{name} holds numbers in some partitions and text in others.")
    claims: dict[Any, float] = {}
    for profile in profiles:
        for level, total in (profile.claims or {}).items():
            claims[level] = claims.get(level, 0.0) + total
    if profiles[0].order is None:
        _refuse_numbers_as_text(expression, list(claims))
    declared = expression.coding_option("levels")
    levels = _levels(name, declared, profiles, claims)
    refuse_width(f"{name}, with a column for each level,", len(levels))
    claimless = tuple(i for i, level in enumerate(levels) if not claims.get(level))
    listed = (declared is None and profiles[0].order) or levels
    contrast, notes = with_reference(name, expression.coding_option("contrast"), levels, listed)
    notes += _level_notes(name, levels, expression.is_column and expression.columns[0] in made_text)
    if profiles[0].order is None and not set(made_text) & set(expression.columns):
        notes += _padding_note(expression, levels)
    base = treatment_base(levels, contrast)
    if base is None:
        base = next((i for i in range(len(levels)) if i not in claimless), 0)
    controls = profiles[0].controls
    factor = Factor(name, expression.for_pricing(), levels, base, claimless, controls=controls)
    return Agreed(factor, contrast, tuple(notes))
