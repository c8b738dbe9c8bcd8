"""Policyholder ids and factor levels: coding them, and matching them between tables."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from credfit.dataframes.frames import NUMBER_KINDS, describe_rows, plain_column
from credfit.errors import DataError, listing
from credfit.numerics.jet import Array
from credfit.numerics.ragged import run_starts

_PIECE = 1_000_000
_SPELT_KINDS = ("boolean", "date", "datetime", "datetime64", "interval", "period")
_PADDING = re.compile(r"(?<!\d)0+(?=\d)")
_WHOLE = re.compile(r"\s*([+-]?\d+)(\.0*)?\s*")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:(?:[\s',\u2019]\d{3})+|(?:\.\d{3}){2,})")  # 123 456 789
_CODE = re.compile(r"\d+[eE]\d+|.*_.*")  # Python would take 12E3 and 1_2 for numbers
_SCIENTIFIC = re.compile(r"\n *(\d(?:[.,](\d+))?([eE])(\+?)(\d{1,3})) *(?=\n)")
_LEAST_SHEET_POWER = 11  # a spreadsheet rounds whole numbers from twelve digits on


@dataclass(frozen=True)
class Labels:
    """``values[codes]``, where the code -1 is a missing label."""

    codes: Array
    values: pd.Index

    @property
    def missing(self) -> Array:
        return self.codes < 0

    def translate(self, table: Array) -> Array:
        """Each row's entry in a table that has one for each value, and -1 where it is missing."""
        return np.append(table, -1).astype(table.dtype).take(self.codes)

    def take(self, rows: Any) -> "Labels":
        """Rows that all have a label, without the values that none of them has."""
        codes = self.codes[rows]
        used = np.zeros(len(self.values), dtype=bool)
        used[codes] = True
        if used.all():
            return Labels(codes, self.values)
        return Labels((np.cumsum(used) - 1)[codes], self.values[used])


def code_type(size: int) -> np.dtype[Any]:
    """The smallest integer type that holds -1 and this many codes."""
    return np.min_scalar_type(-size - 1)


def _plain_index(values: Any) -> pd.Index:
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(values.dtype.categories.dtype)
    series = plain_column(pd.Series(values, dtype=values.dtype))
    is_text = types.is_string_dtype(series.dtype)
    return pd.Index(series, dtype=object if is_text else None, tupleize_cols=False).rename(None)


def _without(labels: Labels, unusable: Array) -> Labels:
    if not unusable.any():
        return labels
    table = np.where(unusable, -1, np.cumsum(~unusable) - 1)
    return Labels(labels.translate(table), labels.values[~unusable])


def _changes(text: Any) -> Array:
    changes = text[1:] != text[:-1]
    return changes if isinstance(changes, np.ndarray) else changes.to_numpy(bool, na_value=True)


def _in_pieces(values: pd.Series) -> tuple[Array, Any]:
    """So that only a piece of the text is copied at a time."""
    starts = range(0, len(values), _PIECE)
    pieces = [Labels(*factorize(values.iloc[i : i + _PIECE], True)) for i in starts]
    distinct = pd.Index(pd.concat([pd.Series(piece.values) for piece in pieces]).unique())
    small = code_type(len(distinct))
    codes = [piece.translate(distinct.get_indexer(piece.values).astype(small)) for piece in pieces]
    return np.concatenate(codes), distinct


def factorize(values: pd.Series, is_small: bool = False) -> tuple[Array, Any]:
    """A panel's text comes in runs, and comparing neighbours costs less than hashing them."""
    is_long_text = isinstance(values.dtype, pd.StringDtype) and len(values) >= 10_000
    in_runs = is_long_text and _changes(values.array[:1000]).mean() <= 0.4
    if in_runs and is_small and len(values) > 2 * _PIECE:
        return _in_pieces(values)
    starts = np.flatnonzero(np.r_[True, _changes(values.array)]) if in_runs else None
    codes, distinct = pd.factorize(values if starts is None else values.array.take(starts))
    codes = codes.astype(code_type(len(distinct))) if is_small else codes
    return codes if starts is None else codes.repeat(np.diff(starts, append=len(values))), distinct


def encode(values: pd.Series, is_small: bool = False) -> Labels:
    """Codes in order of first appearance, in the least type if ``is_small``. inf is missing."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu" and len(values):
        numbers = values.to_numpy()
        if (numbers[1:] >= numbers[:-1]).all():  # sorted, as ids often are: no hashing is needed
            starts = np.flatnonzero(run_starts(numbers))
            codes = np.arange(len(starts), dtype=code_type(len(starts)) if is_small else np.intp)
            lengths = np.diff(starts, append=len(numbers))
            return Labels(codes.repeat(lengths), pd.Index(numbers[starts]))
    codes, distinct = factorize(
        plain_column(values) if values.dtype.kind == "O" else values, is_small
    )
    labels = Labels(codes, _plain_index(distinct))
    return _without(labels, np.isinf(labels.values)) if labels.values.dtype.kind == "f" else labels


def classes_of(values: pd.Series) -> tuple[Array, list[Any]]:
    """Each row's class, and the labels in their order. Rows without one come last, under NaN."""
    labels = encode(values)
    if values.dtype == "category":
        order = values.cat.categories.get_indexer(labels.values).argsort()
    else:
        is_mixed = labels.values.inferred_type.startswith("mixed")
        order = (as_text(labels.values) if is_mixed else labels.values).argsort()
    codes = np.append(np.argsort(order), len(order))[labels.codes]
    return codes, labels.values[order].tolist() + [np.nan] * bool(labels.missing.any())


def as_text(values: pd.Index) -> pd.Index:
    whole = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values]
    return pd.Index([str(v) for v in whole], dtype=object)


def _exact_ids(values: pd.Series) -> Labels | None:
    """Decimals, and Python's integers beside a gap, which must not pass through floats."""
    if values.dtype.kind != "O" or isinstance(values.dtype, pd.StringDtype):
        return None
    if types.infer_dtype(values.dropna().head(100).astype(object)) not in ("decimal", "integer"):
        return None
    codes, distinct = pd.factorize(values.astype(object))
    if not all(
        isinstance(v, Decimal | int | np.integer) and math.isfinite(v) and v == int(v)
        for v in distinct
    ):
        return None
    return Labels(codes, pd.Index([int(v) for v in distinct]))


def _is_rounded(number: re.Match[str]) -> bool:
    """Whether a number in scientific notation shows fewer digits than it has."""
    text, decimals, letter, sign, power = number.groups("")
    if not sign and (not decimals or int(power) < _LEAST_SHEET_POWER):
        return False  # a code such as 1E5
    # R writes 100000 as 1e+05, but only where that is exact and shorter.
    is_from_r = letter == "e" and len(text) <= int(power) < _LEAST_SHEET_POWER
    return len(decimals) < int(power) and not is_from_r


def refuse_rounded_ids(texts: Iterable[str], name: str) -> None:
    """Refuse ids such as 4.10002E+11, each of which may stand for many policyholders."""
    numbers = _SCIENTIFIC.finditer("\n".join(["", *texts, ""]))
    if rounded := [number[1] for number in numbers if _is_rounded(number)]:
        raise DataError(
            f"{name} has ids that a spreadsheet has rounded: {listing(rounded, 3)}. Different "
            "policyholders would be taken for one. Export the ids again, as text with all their "
            "digits."
        )


def encode_ids(values: pd.Series, name: str) -> Labels:
    """Ids as integers or as text where they are either. Blank text is a missing id."""
    labels = _exact_ids(values) or encode(values)
    ids = labels.values
    if ids.dtype.kind == "f":
        rounded = np.abs(ids.to_numpy()) >= 2.0 ** (np.finfo(ids.dtype).nmant + 1)
        if rounded.any():
            raise DataError(
                f"{name} holds floats so large that ids may have lost digits, in "
                f"{describe_rows(values.index, labels.translate(rounded.astype(int)) > 0)}. "
                "Read the column as text or as integers."
            )
        return Labels(labels.codes, ids.astype(np.int64 if (ids % 1 == 0).all() else float))
    if ids.dtype.kind in "iu":
        return Labels(labels.codes, ids if ids.dtype == np.uint64 else ids.astype(np.int64))
    if ids.dtype == object and ids.inferred_type != "string":
        codes, ids = pd.factorize(as_text(ids))
        labels = Labels(labels.translate(codes), pd.Index(ids, dtype=object))
    if ids.dtype == object:
        refuse_rounded_ids(ids.to_numpy(), name)
        return _without(
            labels, np.fromiter((not i.strip() for i in ids.to_numpy()), bool, len(ids))
        )
    return labels


def combine(levels: list[Labels]) -> Labels:
    """One label for each combination that occurs: the path down a hierarchy."""
    codes = np.zeros(len(levels[0].codes), dtype=np.intp)
    for level in levels:
        codes = pd.factorize(codes * (len(level.values) + 1) + level.codes + 1)[0]
    first = np.unique(codes, return_index=True)[1]
    paths = pd.MultiIndex([v.values for v in levels], [v.codes[first] for v in levels])
    incomplete = np.any([level.missing[first] for level in levels], axis=0)
    return _without(Labels(codes, paths), incomplete)


def as_number(text: Any) -> Any:
    """The number that a label spells, or else the label itself."""
    if whole := _WHOLE.fullmatch(str(text)):
        return int(whole[1])
    try:
        return float(text) if np.isfinite(float(text)) else text
    except (TypeError, ValueError):
        return text


def _label_number(label: str) -> Any:
    """As ``as_number``, but a label may group its digits, and a code such as 12E3 is no number."""
    if _GROUPED.fullmatch(label):
        return int(re.sub(r"\D", "", label))
    return label if _CODE.fullmatch(label) else as_number(label)


def _refuse_clash(name: str, spellings: pd.Index) -> None:
    if len(spellings):
        raise DataError(
            f"{name} is text in one table and numbers in the other, and {listing(spellings)} "
            "would be the same number. Read the column as text in both."
        )


def conform(new: pd.Index, known: pd.Index, name: str) -> pd.Index:
    """Labels written as the known ones are, where one side has text and the other numbers."""
    if isinstance(known, pd.MultiIndex):
        new = new.remove_unused_levels()
        pairs = zip(new.levels, known.levels, strict=True)
        return new.set_levels([conform(ours, theirs, name) for ours, theirs in pairs])
    if not len(new) or not len(known):
        return new
    if new.inferred_type in ("mixed", "mixed-integer") and known.inferred_type in (
        "string",
        *NUMBER_KINDS,
    ):  # as a workbook's column may be
        is_text = np.array([isinstance(label, str) for label in new])
        labels = new.to_numpy(object, copy=True)
        for own in (is_text, ~is_text):
            part = pd.Index(labels[own].tolist(), tupleize_cols=False)
            labels[own] = (
                part if part.inferred_type.startswith("mixed") else conform(part, known, name)
            )
        return pd.Index(labels, dtype=object, tupleize_cols=False)
    kinds = {new.inferred_type, known.inferred_type}
    if "period" in kinds and kinds & {*NUMBER_KINDS}:  # 2024 is the Period of that year
        new = as_text(new)
    if new.inferred_type == "string" and known.inferred_type in NUMBER_KINDS:
        numbers = pd.Index([_label_number(text) for text in new])
        _refuse_clash(name, new[numbers.duplicated(keep=False)])
        return numbers
    if new.inferred_type in NUMBER_KINDS and known.inferred_type == "string":
        numbers = pd.Index([_label_number(text) for text in known], dtype=object)
        _refuse_clash(name, known[numbers.duplicated(keep=False) & numbers.isin(new)])
        spelling = dict(zip(numbers, known, strict=True))
        return as_text(pd.Index([spelling.get(n, n) for n in new], dtype=object))
    kinds = {new.inferred_type, known.inferred_type}
    if len(kinds) == 2 and kinds <= {"string", *_SPELT_KINDS}:
        spelling = {_spelling(label): label for label in known}
        if len(spelling) == len(known):
            matched = [spelling.get(_spelling(label), label) for label in new]
            return pd.Index(matched, tupleize_cols=False)
    return new


def _spelling(label: Any) -> str:
    """As a file would have it, so that a date, a flag or a band is known again as text."""
    return re.sub(r"[T ]00:00:00$", "", str(label), flags=re.IGNORECASE).lower()


def _folded(label: Any) -> str:
    text = re.sub(r"^b'(.*)'$", r"\1", str(label)).strip().casefold()  # as bytes are spelt
    return _PADDING.sub("", text.removesuffix(".0"))


def loosely(labels: pd.Index) -> pd.Index:
    """Labels without their case, outer spaces and leading zeros. Paths become one text."""
    if isinstance(labels, pd.MultiIndex):
        return pd.Index(["\n".join(map(_folded, path)) for path in labels], dtype=object)
    return pd.Index([_folded(label) for label in labels], dtype=object)


def look_alikes(levels: Any) -> list[Any]:
    """Levels that differ from another only in case or in surrounding spaces."""
    texts = pd.Index([level for level in levels if isinstance(level, str)], dtype=object)
    folded = pd.Index([text.strip().casefold() for text in texts], dtype=object)
    return sorted(texts[folded.duplicated(keep=False)], key=lambda text: text.strip().casefold())


def locate(new: pd.Index, known: pd.Index, name: str) -> Array:
    """The position of each label among the known ones, or -1."""
    new = conform(new, known, name)
    if "boolean" in (new.inferred_type, known.inferred_type):  # pandas keeps True and 1 apart
        positions = {label: i for i, label in enumerate(known)}
        return np.array([positions.get(label, -1) for label in new], dtype=np.intp)
    return known.get_indexer(new)


def unite(known: pd.Index, new: pd.Index, name: str) -> tuple[pd.Index, Array]:
    """The known labels followed by those that are new, and where each of ``new`` stands."""
    positions = locate(new, known, name)
    added = positions < 0
    positions[added] = len(known) + np.arange(added.sum())
    if not added.any():
        return known, positions
    both = concatenate([known, conform(new, known, name)[added]])
    return both, positions


def concatenate(parts: list[pd.Index]) -> pd.Index:
    """Labels end to end. Where numbers meet text, all become text."""
    parts = [part for part in parts if len(part)] or parts[:1]
    if isinstance(parts[0], pd.MultiIndex):
        depth = range(parts[0].nlevels)
        columns = [concatenate([part.get_level_values(i) for part in parts]) for i in depth]
        return path_index(columns)
    if any(part.dtype == object for part in parts):
        both = pd.Index(np.concatenate([part.to_numpy(object) for part in parts]), dtype=object)
        return as_text(both) if both.inferred_type.startswith("mixed") else both
    return parts[0].append(parts[1:])


def path_index(columns: list[pd.Index]) -> pd.MultiIndex:
    levels = [encode(pd.Series(column, dtype=column.dtype)) for column in columns]
    return pd.MultiIndex([v.values for v in levels], [v.codes for v in levels])
