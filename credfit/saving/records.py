"""The records of the saved format: each one's tag, its class, and its fields with their types.

This table is the format. To change it, raise the version and add a migration.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from credfit.dataframes.column_types import ColumnType
from credfit.dataframes.periods import Calendar
from credfit.estimation.solution import Balance, Estimates, TermEstimates
from credfit.experience_rating.history import Cells, History
from credfit.formula.expressions.expression import Expression
from credfit.formula.formula import Factor, Formula, Part, Term
from credfit.formula.penalised import Credibility, Smooth
from credfit.model_frame.outcomes import Counts, Outcome, Positive, Rates, Shares, Sizes, Totals
from credfit.model_frame.roles import Roles
from credfit.model_frame.schema import Schema
from credfit.saving.codec import DamageError, Record, expect, is_label

Reader = Callable[[Any], Any]  # it returns a field's value, and raises if that has the wrong type
_OUTCOMES = {kind.name: kind for kind in (Outcome, Counts, Sizes, Positive, Shares, Rates, Totals)}


def _such_that(test: Callable[[Any], Any]) -> Reader:
    def read(value: Any) -> Any:
        expect(test(value), "")
        return value

    return read


def _optional(read: Reader) -> Reader:
    return lambda value: None if value is None else read(value)


def _each(kind: type, read: Reader) -> Reader:
    return lambda values: kind(map(read, _such_that(lambda v: isinstance(v, kind))(values)))


def _by_name(read: Reader) -> Reader:
    return lambda mapping: {_text(name): read(value) for name, value in mapping.items()}


def _pair(first: Reader, second: Reader) -> Reader:
    return lambda pair: tuple(read(v) for read, v in zip((first, second), pair, strict=True))


def _array(kind: str, dimensions: int = 1) -> Reader:
    return _such_that(
        lambda v: isinstance(v, np.ndarray) and (v.dtype.kind, v.ndim) == (kind, dimensions)
    )


def _is_data(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return all(map(_is_data, value.items() if isinstance(value, dict) else value))
    return value is None or is_label(value) or isinstance(value, np.ndarray | pd.Series)


def _record(*tags: str) -> Reader:
    return lambda value: from_record(value, *tags)


_text = _such_that(lambda v: isinstance(v, str) and v.encode(errors="ignore").decode() == v)
_flag = _such_that(lambda v: isinstance(v, bool))
_count = _such_that(lambda v: type(v) is int and 0 <= v < 2**62)
_number = _such_that(
    lambda v: (type(v) is int and abs(v) < 2**62) or (type(v) is float and math.isfinite(v))
)
_label = _such_that(lambda v: is_label(v) and v == v)
_data = _such_that(_is_data)
_labels = _such_that(lambda v: isinstance(v, pd.Index))
_texts, _counts = _each(tuple, _text), _each(tuple, _count)
_sums = _by_name(_array("f"))


@dataclass(frozen=True)
class Fitted:
    """The saved form of results."""

    model: str
    options: dict[str, Any]
    schema: Schema
    estimates: Estimates
    history: History | None
    calibration: dict[str, float] | None


@dataclass(frozen=True)
class FittedPair:
    frequency: Fitted
    severity: Fitted
    calibration: dict[str, float] | None


_totals = _such_that(lambda v: isinstance(v, np.ndarray))
_numbers, _maybe_text = _each(tuple, _number), _optional(_text)
_calibration = _optional(_by_name(_number))
_size = _such_that(lambda v: type(v) is float and v >= 0)
LAYOUTS: dict[str, tuple[type, dict[str, Reader]]] = {}
_RENAMED = {"blind": "inestimable", "doubt": "flags"}  # from the file's name to the class's


def _layout(tag: str, kind: type, /, **fields: Reader) -> None:
    LAYOUTS[tag] = kind, fields


_layout(
    "FittedPair",
    FittedPair,
    frequency=_record("Fitted"),
    severity=_record("Fitted"),
    calibration=_calibration,
)
_layout(
    "Fitted",
    Fitted,
    model=_text,
    options=_by_name(_data),
    schema=_record("Schema"),
    estimates=_record("Estimates"),
    history=_optional(_record("History")),
    calibration=_calibration,
)
_layout(
    "Schema",
    Schema,
    text=_maybe_text,
    roles=_record("Roles"),
    formula=_record("Formula"),
    calendar=_optional(_record("Calendar")),
)
_layout(
    "Roles",
    Roles,
    outcome=lambda name: _OUTCOMES[_such_that(_OUTCOMES.__contains__)(_text(name))](),
    response_name=_text,
    response=_optional(_record("Expression")),
    sources=_by_name(_data),
)
_layout(
    "Calendar",
    Calendar,
    name=_text,
    unit=_text,
    step=_count,
    phase=_count,
    is_serial=_flag,
    zone=_maybe_text,
    is_month_end=_flag,
    column=_maybe_text,
    latest=_optional(_label),
)
_layout(
    "Formula",
    Formula,
    factors=_each(tuple, _record("Factor")),
    parts=_each(tuple, _record("Part")),
    terms=_each(tuple, _record("Term")),
    names=_texts,
    coding=_such_that(sparse.issparse),
    penalised=_each(tuple, _record("Credibility", "Smooth")),
)
_layout("Credibility", Credibility, name=_text, factors=_counts, shape=_counts, cells=_array("i"))
_layout(
    "Smooth",
    Smooth,
    name=_text,
    factors=_counts,
    k=_count,
    low=_numbers,
    high=_numbers,
    is_whole=_flag,
    occupied=_counts,
)
_layout(
    "Factor",
    Factor,
    name=_text,
    expression=_record("Expression"),
    levels=_optional(_each(list, _label)),
    base=_count,
    claimless=_counts,
    centres=_numbers,
    grid=_numbers,
    is_shrunk=_flag,
)
_layout(
    "Expression",
    Expression,
    text=_text,
    code=_text,
    columns=_texts,
    constants=_by_name(_data),
    types=_by_name(_record("ColumnType")),
)
_layout(
    "ColumnType",
    ColumnType,
    kind=_text,
    unit=_maybe_text,
    zone=_maybe_text,
    values=_each(tuple, _label),
    is_ordered=_flag,
    width=_optional(_count),
)
_layout(
    "Part",
    Part,
    categorical=_counts,
    numeric=_each(tuple, _pair(_count, _count)),
    start=_count,
    size=_count,
    centre=_number,
    less=_each(tuple, _pair(_count, _number)),
)
_layout("Term", Term, name=_text, factors=_counts, start=_count, stop=_count)
_layout(
    "Estimates",
    Estimates,
    names=_texts,
    values=_array("f"),
    cov=_array("f", 2),
    ranges=_array("f", 2),
    **dict.fromkeys(("fixed", "boundary", "unidentified"), _texts),
    llf=_number,
    k_params=_such_that(lambda v: _number(v) >= 0),
    **dict.fromkeys(("nobs", "n_groups"), _count),
    converged=_flag,
    iterations=_count,
    method=_text,
    cov_type=_text,
    notes=_texts,
    digests=_pair(_text, _text),
    blind=_array("f", 2),
    exposure=_totals,
    claims=_totals,
    has_negatives=_flag,
    has_constant=_flag,
    balance=_optional(_record("Balance")),
    terms=_each(tuple, _record("TermEstimates")),
)
_layout(
    "TermEstimates",
    TermEstimates,
    **dict.fromkeys(("coefficients", "exposure", "claims"), _array("f")),
    cov=_totals,
    edf=_size,
    n_free=_count,
)
_layout("Balance", Balance, actual_to_expected=_size, lowest=_size, highest=_size)
_layout(
    "History",
    History,
    ids=_labels,
    **dict.fromkeys(("first", "last", "latest_period"), _array("i")),
    latest=_array("f"),
    latest_common=_array("i"),
    doubt=_array("i"),
    sums=_sums,
    cells=_optional(_record("Cells")),
    commons=_optional(_labels),
    inputs=_optional(_by_name(_labels)),
)
_layout("Cells", Cells, owner=_array("i"), key=_array("i"), sums=_sums)
_TAGS = {kind: tag for tag, (kind, _) in LAYOUTS.items()}


def from_record(record: Any, *tags: str) -> Any:
    expect(isinstance(record, Record) and record.tag in tags, f"a missing {tags[0]}")
    (kind, readers), fields = LAYOUTS[record.tag], {}
    expect(record.fields.keys() == readers.keys(), f"the fields of {record.tag}")
    for name, read in readers.items():
        try:
            fields[_RENAMED.get(name, name)] = read(record.fields[name])
        except DamageError as error:
            raise DamageError(str(error) or f"{record.tag}.{name}") from None
    return kind(**fields)


def to_record(value: Any) -> Any:
    if isinstance(value, Expression):
        value = value.for_saving()
    if isinstance(value, Outcome):
        return value.name
    if isinstance(value, tuple):
        return tuple(map(to_record, value))
    if isinstance(value, dict):
        return {name: to_record(item) for name, item in value.items()}
    if (tag := _TAGS.get(type(value))) is None:
        return value
    own = {name: getattr(value, _RENAMED.get(name, name)) for name in LAYOUTS[tag][1]}
    return Record(tag, to_record(own))
