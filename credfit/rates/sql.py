"""Writing a tariff as one SQL ``SELECT``, which adds the column ``premium`` to a table of risks.

A small table of relativities becomes a ``CASE``. Any other becomes a list of ``VALUES``, to which
the risks are joined by equality, once each number has been turned into the position of its band. A
risk that finds no row has the premium NULL. The statement needs no table but that of the risks.

A `RelativityTable` has a *key* for each of its variables, which is either `Levels` or `Bands`. Each
of its rows has a *code* for each key: the position of the row's level or band.
"""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from credfit.errors import DataError
from credfit.rates.keys import UNLISTED, Bands, Key, Levels
from credfit.rates.level_text import level_texts
from credfit.rates.relativity_table import RelativityTable
from credfit.rates.tariff import MAX_OFFSET, Tariff

_MAX_LEVELS_IN_CASE = 200  # A CASE tries its branches one by one, and a join uses an index.
_RISK = "risk"  # the alias of the user's table
_LARGEST_NUMBER = 10.0**sys.float_info.max_10_exp  # Infinity, NaN and text all compare as larger.
_SQL_TYPE_OF_KIND = {"i": "BIGINT", "u": "DECIMAL(20)", "f": "DOUBLE PRECISION", "b": "BOOLEAN"}


def _quoted(text: str, quote: str) -> str:
    if "\0" in text:
        raise DataError(f"{text!r} has a null character, which SQL cannot hold. Rename it.")
    return quote + text.replace(quote, 2 * quote) + quote


def _column(name: str) -> str:
    return f"{_RISK}." + _quoted(name, '"')


def _number(value: float) -> str:
    """Write a float with an exponent. Without one, SQL would take it for an exact decimal."""
    if np.isnan(value):
        return "NULL"
    text = repr(float(value))
    return text if "e" in text else f"{text}e0"


def _literals(key: Key) -> tuple[str, list[str]]:
    """Return the SQL type of a key's column in a list of values, and the literal of each code."""
    if isinstance(key, Bands):
        return "INTEGER", [str(code) for code in range(key.size)]
    kind = key.levels.dtype.kind
    if kind == "f":
        literals = [_number(level) for level in key.levels]
    elif kind in _SQL_TYPE_OF_KIND:
        literals = [str(level).upper() for level in key.levels.tolist()]
    else:
        literals = [_quoted(text, "'") for text in level_texts(key.levels)]
    return _SQL_TYPE_OF_KIND.get(kind, "VARCHAR"), [*literals, "NULL"]


def _case_of_bands(key: Bands, results: list[str]) -> str:
    """Return the ``CASE`` that gives the result at the position of each risk's band."""
    value = _column(key.column)
    largest = _number(_LARGEST_NUMBER)
    missing = results[key.missing_code] if key.prices_missing else "NULL"
    branches = [f"WHEN {value} < -{largest} THEN {missing}"]
    branches += [
        f"WHEN {value} < {_number(edge)} THEN {results[i]}" for i, edge in enumerate(key.edges)
    ]
    branches += [f"WHEN {value} <= {largest} THEN {results[len(key.edges)]}"]
    if key.prices_missing:
        branches.append(f"WHEN {value} IS NULL THEN {missing}")
    return "\n        ".join(["CASE", *branches]) + "\n    END"


def _level(key: Levels) -> str:
    """Return the expression for the level at which a risk's value is looked up."""
    value = _column(key.column)
    if key.is_open_below or key.is_open_above:
        low, high = map(_number, key.limits)
        largest = _number(_LARGEST_NUMBER)
        below = f" WHEN {value} BETWEEN -{largest} AND {low} THEN {low}" * key.is_open_below
        above = f" WHEN {value} BETWEEN {high} AND {largest} THEN {high}" * key.is_open_above
        return f"CASE{below}{above} ELSE {value} END"
    if key.levels.dtype.kind in _SQL_TYPE_OF_KIND or key.levels.inferred_type == "string":
        return value
    as_text = f"CAST({value} AS VARCHAR)"
    if key.levels.inferred_type in ("date", "datetime", "datetime64"):
        # One database writes a date with the time of day after it, and another without.
        return f"SUBSTR({as_text}, 1, {max(map(len, level_texts(key.levels)))})"
    return as_text


def _condition(key: Key, key_column: str) -> str:
    """Return the condition under which a row of the values matches a risk in one key."""
    if isinstance(key, Bands):
        return f"{key_column} = {_case_of_bands(key, _literals(key)[1])}"
    condition = f"{key_column} = {_level(key)}"
    if key.prices_missing:
        return f"({condition} OR {key_column} IS NULL AND {_column(key.column)} IS NULL)"
    return condition


def _join(table: RelativityTable, alias: str) -> str:
    """Return the ``LEFT JOIN`` that gives each risk its row of one table."""
    types, literals = zip(*map(_literals, table.keys), strict=True)
    names = [f"key_{i + 1}" for i in range(len(table.keys))]
    rows = [
        [*(literals[i][code] for i, code in enumerate(codes)), _number(relativity)]
        for codes, relativity in zip(table.cells.tolist(), table.relativity, strict=True)
        if codes[0] != UNLISTED
    ]
    # The first row names and types the columns. Without the types, SQLite would build no index.
    first_row = zip(rows[0], [*types, "DOUBLE PRECISION"], [*names, "relativity"], strict=True)
    lines = ["SELECT " + ", ".join(f"CAST({v} AS {kind}) AS {name}" for v, kind, name in first_row)]
    if len(rows) > 1:
        lines += ["UNION ALL VALUES", ",\n    ".join(f"({', '.join(row)})" for row in rows[1:])]
    values = "\n    ".join(lines)
    conditions = map(_condition, table.keys, (f"{alias}.{name}" for name in names))
    return f"LEFT JOIN (\n    {values}\n) AS {alias}\n    ON " + "\n    AND ".join(conditions)


def _needs_join(table: RelativityTable) -> bool:
    """Say whether a ``CASE`` will not do for a table. SQLite allows no more than 63 joins."""
    key, *other_keys = table.keys
    if other_keys:
        return True
    return isinstance(key, Levels) and (key.prices_missing or key.size > _MAX_LEVELS_IN_CASE)


def _case(table: RelativityTable) -> str:
    """Return the ``CASE`` that gives the relativity in a table of one key, or else NULL."""
    (key,) = table.keys
    rows = table.rows_of_codes([np.arange(key.size)])
    relativities = [_number(relativity) for relativity in table.relativity_of_rows(rows)]
    if isinstance(key, Bands):
        return _case_of_bands(key, relativities)
    _, literals = _literals(key)
    branches = [f"WHEN {literals[code]} THEN {relativities[code]}" for code in range(key.size)]
    return "\n        ".join([f"CASE {_level(key)}", *branches]) + "\n    END"


def _relativity(table: RelativityTable, joins: list[str]) -> str:
    """Return the expression for a risk's relativity. A join that it needs is added to ``joins``."""
    if _needs_join(table):
        alias = f"table_{len(joins) + 1}"
        joins.append(_join(table, alias))
        listed = f"{alias}.relativity"
    else:
        listed = _case(table)
    if not table.has_unlisted_row:
        return listed
    is_known = " AND ".join(f"{_column(key.column)} IS NOT NULL" for key in table.keys)
    otherwise = _number(table.relativity[table.unlisted_row])
    return f"CASE WHEN {is_known} THEN COALESCE({listed}, {otherwise}) END"


def _premium(tariff: Tariff, joins: list[str]) -> str:
    """Return the product of the factors, and add the joins that it needs to ``joins``."""
    factors = [_number(tariff.base_rate)]
    factors += [_relativity(table, joins) for table in tariff.all_tables]
    for name in tariff.offsets:
        offset = _column(name)
        factors.append(f"CASE WHEN {offset} <= {_number(MAX_OFFSET)} THEN EXP({offset}) END")
    factors += map(_number, tariff.loadings.values())
    if tariff.exposure is not None:
        exposure = _column(tariff.exposure)
        largest = _number(_LARGEST_NUMBER)
        factors.append(f"CASE WHEN {exposure} BETWEEN 0 AND {largest} THEN {exposure} END")
    return "\n    * ".join(factors)


def select_statement(tariffs: Mapping[str, Tariff], table_name: Any) -> str:
    """Return the statement whose ``premium`` is the sum of the premiums under these tariffs.

    ``table_name`` is the name of the table of risks, or a tuple such as (schema, table).
    """
    name_parts = table_name if isinstance(table_name, tuple) else (table_name,)
    if not name_parts or not all(isinstance(part, str) and part for part in name_parts):
        raise DataError(
            "table must be the name of a table in the database, or a tuple such as ('pricing', "
            f"'renewals'), not a {type(table_name).__name__} such as this."
        )
    joins: list[str] = []
    premiums = [_premium(tariff, joins) for tariff in tariffs.values()]
    source = ".".join(_quoted(part, '"') for part in name_parts)
    total = "\n    + ".join(premiums)
    lines = [f"SELECT\n    {_RISK}.*,\n    {total} AS premium", f"FROM {source} AS {_RISK}", *joins]
    return "\n".join(lines) + "\n"
