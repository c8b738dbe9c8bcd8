"""The saved format of a rate table, and the checks on one that is read from a file.

Each class is saved as a *record*: a tag and some named fields. The table `_LAYOUT_OF_TAG` gives
each field a reader, which checks its type. `read_filing` then checks that the fields agree with
each other, since anyone may have edited the file. ``expect(condition, subject)`` raises a
`DamageError` that names the subject if the condition is false.

The tags and the field names are the format, whatever the classes are called. To change one, raise
the format's version and add a migration.
"""

import math
from typing import Any

import numpy as np

from credfit.rates.filing import Edit, Filing, Origin, Response
from credfit.rates.keys import UNLISTED, Bands, Key, Levels
from credfit.rates.relativity_table import MAX_CELLS, RelativityTable
from credfit.rates.tariff import Tariff
from credfit.saving import field_readers as read
from credfit.saving.codec import TaggedRecord, expect
from credfit.saving.field_readers import Reader
from credfit.saving.layouts import Layout, RecordFormat

RATE_TABLE_TAG = "RateTable"
RATE_BOOK_TAG = "RateBook"
_MAX_KEYS = 30  # of one table; numpy allows an array little more than this many axes

_any_float = read.satisfying(lambda value: type(value) is float)  # NaN stands for "not known".


def _record(*tags: str) -> Reader:
    return lambda value: _FORMAT.from_record(value, *tags)


_LAYOUT_OF_TAG = {
    RATE_TABLE_TAG: Layout(
        Filing,
        {
            "tariff": _record("Tariff"),
            "unedited": _record("Tariff"),
            "origin": _record("Origin"),
            "edits": read.tuple_of(_record("Edit")),
            "largest_difference": _any_float,
        },
    ),
    "Tariff": Layout(
        Tariff,
        {
            "base_rate": read.positive_number,
            "loadings": read.dict_of(read.positive_number),
            "tables": read.tuple_of(_record("Table")),
            "experience": read.optional(_record("Table")),
            "exposure": read.optional(read.text),
            "offsets": read.tuple_of(read.text),
        },
    ),
    "Table": Layout(
        RelativityTable,
        {
            "name": read.text,
            "keys": read.tuple_of(_record("Levels", "Bands")),
            "cells": read.any_array,
            "relativity": read.float_vector,
            "exposure": read.float_vector,
            "premium_at_one": read.float_vector,
        },
    ),
    "Levels": Layout(
        Levels,
        {
            "column": read.text,
            "levels": read.pandas_index,
            "prices_missing": read.boolean,
            "is_open_below": read.boolean,
            "is_open_above": read.boolean,
            "is_id": read.boolean,
        },
    ),
    "Bands": Layout(
        Bands, {"column": read.text, "edges": read.float_vector, "prices_missing": read.boolean}
    ),
    "Origin": Layout(
        Origin,
        {
            "model": read.text,
            "formulas": read.tuple_of(read.text),
            "period": read.optional(read.text),
            "n_rows": read.non_negative_int,
            "weights": read.optional(read.text),
            "largest_difference": read.non_negative_float,
            "responses": read.tuple_of(_record("Response")),
            "curves": read.tuple_of(_record("Table")),
            "notes": read.tuple_of(read.text),
        },
    ),
    "Response": Layout(
        Response,
        {
            "outcome": read.text,
            "code": read.optional(read.text),
            "columns": read.tuple_of(read.text),
            "sources": read.dict_of(read.text),
        },
    ),
    "Edit": Layout(
        Edit, {"description": read.text, "effect": _any_float, "is_estimate": read.boolean}
    ),
}
_FORMAT = RecordFormat(_LAYOUT_OF_TAG)


def _check_key(key: Key) -> None:
    if isinstance(key, Bands):
        is_ascending = (key.edges[1:] > key.edges[:-1]).all()
        expect(np.isfinite(key.edges).all() and is_ascending, "the edges of the bands")
        return
    levels = key.levels
    expect(levels.nlevels == 1 and key.size > 0, "a table's levels")
    expect(levels.is_unique and not levels.hasnans, "a table's levels")
    expect(all(read.text(level) == level for level in levels if isinstance(level, str)), "a level")
    expect(not key.is_numeric or np.isfinite(levels).all(), "a table's levels")
    if key.is_open_below or key.is_open_above:
        expect(key.is_numeric and len(levels), "a table's levels")


def _check_table(table: RelativityTable) -> None:
    expect(0 < len(table.keys) <= _MAX_KEYS, "a table's columns")
    expect(len({key.column for key in table.keys}) == len(table.keys), "a table's columns")
    for key in table.keys:
        _check_key(key)
    expect(math.prod(table.shape) < MAX_CELLS, "a table's size")

    cells = table.cells
    n_rows = len(table.relativity)
    expect(cells.dtype.kind == "i" and cells.shape == (n_rows, len(table.keys)), "a table's rows")
    listed = cells[(cells != UNLISTED).any(axis=1)]
    expect(len(listed) and ((listed >= 0) & (listed < table.shape)).all(), "a table's rows")
    expect(len(np.unique(cells, axis=0)) == n_rows, "a table's rows")
    expect(not table.has_bands or len(listed) == n_rows, "a table's rows")

    is_positive = (table.relativity > 0) & np.isfinite(table.relativity)
    expect((is_positive | (table.has_bands & np.isnan(table.relativity))).all(), "a relativity")
    expect(len(table.exposure) == len(table.premium_at_one) == n_rows, "a table's totals")
    expect((np.isfinite(table.exposure) & (table.exposure >= 0)).all(), "a table's exposure")


def _check_tariff(tariff: Tariff) -> None:
    for table in tariff.all_tables:
        _check_table(table)
    expect(len({table.name for table in tariff.tables}) == len(tariff.tables), "the tables' names")
    expect(not any(table.is_experience for table in tariff.tables), "the tables")
    expect(0 < tariff.loaded_base_rate < math.inf, "the base rate")
    experience = tariff.experience
    if experience is not None:
        expect(experience.is_experience and len(experience.keys) == 1, "the experience factors")


def _outline(tariff: Tariff) -> list[Any]:
    """Return what no edit can change: the names of the tables, and the kinds of their keys."""
    return [
        (table.name, [(type(key), key.column) for key in table.keys]) for table in tariff.tables
    ]


def read_filing(record: Any) -> Filing:
    """Return the filing that a decoded record stands for, or raise a `DamageError`."""
    filing: Filing = _FORMAT.from_record(record, RATE_TABLE_TAG)
    _check_tariff(filing.tariff)
    _check_tariff(filing.unedited)
    expect(_outline(filing.tariff) == _outline(filing.unedited), "the tables before the edits")
    columns_by_table = {t.name: [key.column for key in t.keys] for t in filing.tariff.tables}
    for curve in filing.origin.curves:
        _check_table(curve)
        columns = [key.column for key in curve.keys]
        expect(columns == columns_by_table.get(curve.name), "the model's curves")
    expect(len(filing.origin.responses) in (1, 2), "the responses")
    return filing


def filing_record(filing: Filing) -> TaggedRecord:
    return _FORMAT.to_record(filing)


def read_book(record: TaggedRecord) -> dict[str, Filing]:
    """Return the filing of each peril in the record of a rate book."""
    expect(list(record.fields) == ["perils"], f"the fields of {RATE_BOOK_TAG}")
    return read.dict_of(read_filing)(record.fields["perils"])


def book_record(filings: dict[str, Filing]) -> TaggedRecord:
    return TaggedRecord(RATE_BOOK_TAG, {"perils": _FORMAT.to_record(filings)})
