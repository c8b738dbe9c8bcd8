"""Code policyholder ids and factor levels as integers, and match them between tables.

A *label* is a value that names something: an id, a factor level or a time. The first half of this
module factorizes a column of labels into ``Labels``, which has an integer code for each row. The
second half finds the labels of a new table among the *known* labels of a fitted model. That needs
care, because the same policy may be the number 7 in one file and the text "007" in the next.

In a hierarchy, a label is a *path* such as (region, broker, policy), held in a ``MultiIndex``. An
argument ``name`` is what an error message calls the column.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from credfit.dataframes.frames import NUMBER_KINDS, describe_rows, to_numpy_backed
from credfit.errors import DataError, format_items
from credfit.numerics.jet import Array
from credfit.numerics.ragged import run_starts

# A text column is factorized by its runs of equal values if it is long, and if the value seldom
# changes from one of its first rows to the next.
_MIN_ROWS_FOR_RUNS = 10_000
_ROWS_SAMPLED_FOR_RUNS = 1_000
_MAX_CHANGE_RATE = 0.4
_CHUNK_ROWS = 1_000_000  # the rows of text that are copied at a time, where memory is to be saved

_IDS_SAMPLED_FOR_TYPE = 100
_MIN_ROUNDED_EXPONENT = 11  # A spreadsheet rounds whole numbers from twelve digits on.

# These results of pandas' infer_dtype are the types of label that a file may hold as text.
_KINDS_WRITTEN_AS_TEXT = ("boolean", "date", "datetime", "datetime64", "interval", "period")

_LEADING_ZEROS = re.compile(r"(?<!\d)0+(?=\d)")
_WHOLE_NUMBER = re.compile(r"\s*([+-]?\d+)(\.0*)?\s*")
# 123 456 789, also with commas or apostrophes, or with at least two dots
_GROUPED_DIGITS = re.compile(r"[1-9]\d{0,2}(?:(?:[\s',\u2019]\d{3})+|(?:\.\d{3}){2,})")
_NUMBER_LIKE_CODE = re.compile(r"\d+[eE]\d+|.*_.*")  # Python would take 12E3 and 1_2 for numbers.
_SCIENTIFIC_LINE = re.compile(r"\n *(\d(?:[.,](\d+))?([eE])(\+?)(\d{1,3})) *(?=\n)")


@dataclass(frozen=True)
class Labels:
    """A factorized column, in which row i has the label ``values[codes[i]]``.

    Attributes
    ----------
    codes : array of int, shape (rows,)
        The position of each row's label in ``values``, or -1 if the row's label is missing.
    values : Index
        The distinct labels.
    """

    codes: Array
    values: pd.Index

    @property
    def missing(self) -> Array:
        """A mask of the rows that have no label."""
        return self.codes < 0

    def translate(self, lookup: Array) -> Array:
        """Return ``lookup[code]`` for each row, and -1 for a row whose label is missing."""
        return np.append(lookup, -1).astype(lookup.dtype).take(self.codes)

    def take(self, rows: Any) -> "Labels":
        """Select rows, none of which may be missing, and drop the labels that no longer occur."""
        codes = self.codes[rows]
        is_used = np.zeros(len(self.values), dtype=bool)
        is_used[codes] = True
        if is_used.all():
            return Labels(codes, self.values)
        new_codes = np.cumsum(is_used) - 1
        return Labels(new_codes[codes], self.values[is_used])


def code_type(size: int) -> np.dtype[Any]:
    """Return the smallest integer dtype that holds -1 and the codes of this many labels."""
    return np.min_scalar_type(-size - 1)


def _as_numpy_index(values: Any) -> pd.Index:
    """Return distinct labels as an unnamed Index of a numpy dtype, with text as Python objects."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(values.dtype.categories.dtype)
    series = to_numpy_backed(pd.Series(values, dtype=values.dtype))
    is_text = types.is_string_dtype(series.dtype)
    return pd.Index(series, dtype=object if is_text else None, tupleize_cols=False).rename(None)


def _mark_as_missing(labels: Labels, is_dropped: Array) -> Labels:
    """Drop the distinct labels that are masked, so that the rows which had them are missing."""
    if not is_dropped.any():
        return labels
    new_codes = np.where(is_dropped, -1, np.cumsum(~is_dropped) - 1)
    return Labels(labels.translate(new_codes), labels.values[~is_dropped])


def _differs_from_previous(texts: Any) -> Array:
    """Return, for each text but the first, whether it differs from the one before or is missing."""
    differs = texts[1:] != texts[:-1]
    return differs if isinstance(differs, np.ndarray) else differs.to_numpy(bool, na_value=True)


def _is_text_in_runs(values: pd.Series) -> bool:
    """Return whether this is a long text column in which most rows repeat the row before."""
    if not isinstance(values.dtype, pd.StringDtype) or len(values) < _MIN_ROWS_FOR_RUNS:
        return False
    change_rate = _differs_from_previous(values.array[:_ROWS_SAMPLED_FOR_RUNS]).mean()
    return bool(change_rate <= _MAX_CHANGE_RATE)


def _factorize_in_chunks(values: pd.Series) -> tuple[Array, Any]:
    """Factorize text with compact codes, copying only one chunk of the rows at a time."""
    chunks = []
    for start in range(0, len(values), _CHUNK_ROWS):
        codes, distinct = factorize(values.iloc[start : start + _CHUNK_ROWS], compact=True)
        chunks.append(Labels(codes, distinct))
    distinct = pd.Index(pd.concat([pd.Series(chunk.values) for chunk in chunks]).unique())
    dtype = code_type(len(distinct))
    recoded = [
        chunk.translate(distinct.get_indexer(chunk.values).astype(dtype)) for chunk in chunks
    ]
    return np.concatenate(recoded), distinct


def factorize(values: pd.Series, compact: bool = False) -> tuple[Array, Any]:
    """Return the codes and the distinct values, as ``pd.factorize`` does, but faster for a panel.

    A panel's text comes in runs of equal values, and comparing neighbours costs less than hashing
    them. So only the first value of each run is hashed. If ``compact`` is set, the codes have the
    smallest integer dtype that holds them.
    """
    if not _is_text_in_runs(values):
        codes, distinct = pd.factorize(values)
        return (codes.astype(code_type(len(distinct))) if compact else codes), distinct
    if compact and len(values) > 2 * _CHUNK_ROWS:
        return _factorize_in_chunks(values)
    starts = np.flatnonzero(np.r_[True, _differs_from_previous(values.array)])
    run_codes, distinct = pd.factorize(values.array.take(starts))
    if compact:
        run_codes = run_codes.astype(code_type(len(distinct)))
    return run_codes.repeat(np.diff(starts, append=len(values))), distinct


def factorize_labels(values: pd.Series, is_small: bool = False) -> Labels:
    """Factorize a column, with the labels in order of first appearance.

    An infinite number counts as missing. If ``is_small`` is set, the codes have the smallest
    integer dtype that holds them, which saves memory.
    """
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu" and len(values):
        numbers = values.to_numpy()
        if (numbers[1:] >= numbers[:-1]).all():  # Ids are often sorted, and then need no hashing.
            starts = np.flatnonzero(run_starts(numbers))
            codes = np.arange(len(starts), dtype=code_type(len(starts)) if is_small else np.intp)
            run_lengths = np.diff(starts, append=len(numbers))
            return Labels(codes.repeat(run_lengths), pd.Index(numbers[starts]))
    if values.dtype.kind == "O":
        values = to_numpy_backed(values)
    codes, distinct = factorize(values, compact=is_small)
    labels = Labels(codes, _as_numpy_index(distinct))
    if labels.values.dtype.kind == "f":
        return _mark_as_missing(labels, np.isinf(labels.values))
    return labels


def factorize_sorted(values: pd.Series) -> tuple[Array, list[Any]]:
    """Return each row's code and the sorted labels, for a table with one line for each label.

    Categories keep their own order, and labels of mixed types are sorted as text. Rows without a
    label form a last class, whose label is NaN.
    """
    labels = factorize_labels(values)
    if values.dtype == "category":
        order = values.cat.categories.get_indexer(labels.values).argsort()
    elif labels.values.inferred_type.startswith("mixed"):
        order = as_text(labels.values).argsort()
    else:
        order = labels.values.argsort()
    ranks = np.append(np.argsort(order), len(order))  # The code -1 picks the last entry.
    sorted_labels = labels.values[order].tolist()
    if labels.missing.any():
        sorted_labels.append(np.nan)
    return ranks[labels.codes], sorted_labels


def label_as_text(label: Any) -> str:
    """Return the label as text. The float 7.0 becomes "7"."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def as_text(values: pd.Index) -> pd.Index:
    return pd.Index([label_as_text(label) for label in values], dtype=object)


def _is_whole_number(value: Any) -> bool:
    is_exact_type = isinstance(value, Decimal | int | np.integer)
    return is_exact_type and math.isfinite(value) and value == int(value)


def _encode_integer_objects(values: pd.Series) -> Labels | None:
    """Factorize ids that are whole Decimals or Python integers, or return None for other columns.

    ``factorize_labels`` would convert Decimals, and integers among missing values, to floats, which
    round.
    """
    if values.dtype.kind != "O" or isinstance(values.dtype, pd.StringDtype):
        return None
    sample = values.dropna().head(_IDS_SAMPLED_FOR_TYPE).astype(object)
    if types.infer_dtype(sample) not in ("decimal", "integer"):
        return None
    codes, distinct = pd.factorize(values.astype(object))
    if not all(map(_is_whole_number, distinct)):
        return None
    return Labels(codes, pd.Index([int(value) for value in distinct]))


def _has_lost_digits(number: re.Match[str]) -> bool:
    """Return whether a number in scientific notation shows fewer digits than its value has."""
    text, decimals, letter, plus_sign, exponent_text = number.groups("")
    exponent = int(exponent_text)
    if not plus_sign and (not decimals or exponent < _MIN_ROUNDED_EXPONENT):
        return False  # It is a code such as 1E5.
    # R writes 100000 as 1e+05, but only where that is exact and shorter.
    is_from_r = letter == "e" and len(text) <= exponent < _MIN_ROUNDED_EXPONENT
    return len(decimals) < exponent and not is_from_r


def refuse_rounded_ids(texts: Iterable[str], name: str) -> None:
    """Raise DataError for ids such as 4.10002E+11, each of which may stand for many policies."""
    # One search through all the ids, a line each, is faster than a match for each id.
    numbers = _SCIENTIFIC_LINE.finditer("\n".join(["", *texts, ""]))
    rounded = [number[1] for number in numbers if _has_lost_digits(number)]
    if rounded:
        raise DataError(
            f"{name} has ids that a spreadsheet has rounded: {format_items(rounded, 3)}. Different "
            "policyholders would be taken for one. Export the ids again, as text with all their "
            "digits."
        )


def factorize_ids(values: pd.Series, name: str) -> Labels:
    """Factorize a column of policyholder ids, and raise DataError if they have lost digits.

    Whole numbers become 64-bit integers, and Python objects of other or mixed types become text.
    Blank text is a missing id.
    """
    labels = _encode_integer_objects(values) or factorize_labels(values)
    ids = labels.values
    if ids.dtype.kind == "f":
        first_inexact = 2.0 ** (np.finfo(ids.dtype).nmant + 1)  # Floats skip integers from here.
        is_rounded = np.abs(ids.to_numpy()) >= first_inexact
        if is_rounded.any():
            raise DataError(
                f"{name} holds floats so large that ids may have lost digits, in "
                f"{describe_rows(values.index, labels.translate(is_rounded.astype(int)) > 0)}. "
                "Read the column as text or as integers."
            )
        return Labels(labels.codes, ids.astype(np.int64 if (ids % 1 == 0).all() else float))
    if ids.dtype.kind in "iu":
        return Labels(labels.codes, ids if ids.dtype == np.uint64 else ids.astype(np.int64))
    if ids.dtype != object:
        return labels
    if ids.inferred_type != "string":
        text_codes, ids = pd.factorize(as_text(ids))  # 7 and "7" become one id.
        labels = Labels(labels.translate(text_codes), pd.Index(ids, dtype=object))
    texts = ids.to_numpy()
    refuse_rounded_ids(texts, name)
    is_blank = np.fromiter((not text.strip() for text in texts), bool, len(texts))
    return _mark_as_missing(labels, is_blank)


def factorize_paths(levels: list[Labels]) -> Labels:
    """Factorize several columns together, with one path for each combination that occurs.

    A row's path is missing if its label is missing in any of the columns.
    """
    codes = np.zeros(len(levels[0].codes), dtype=np.intp)
    for level in levels:
        # The added 1 makes room for the code -1. Factorizing again keeps the numbers small.
        codes = pd.factorize(codes * (len(level.values) + 1) + level.codes + 1)[0]
    first_rows = np.unique(codes, return_index=True)[1]
    paths = pd.MultiIndex(
        [level.values for level in levels], [level.codes[first_rows] for level in levels]
    )
    is_incomplete = np.any([level.missing[first_rows] for level in levels], axis=0)
    return _mark_as_missing(Labels(codes, paths), is_incomplete)


def as_number(text: Any) -> Any:
    """Return the integer or finite float that a label spells, or else the label itself."""
    if whole := _WHOLE_NUMBER.fullmatch(str(text)):
        return int(whole[1])
    try:
        return float(text) if np.isfinite(float(text)) else text
    except (TypeError, ValueError):
        return text


def _number_for_matching(label: str) -> Any:
    """Return ``as_number(label)``, except that "123 456" is a number and the code "12E3" is not."""
    if _GROUPED_DIGITS.fullmatch(label):
        return int(re.sub(r"\D", "", label))
    return label if _NUMBER_LIKE_CODE.fullmatch(label) else as_number(label)


def _refuse_clashes(name: str, clashing: pd.Index) -> None:
    """Raise DataError if there are texts, such as "7" and "007", that spell the same number."""
    if len(clashing):
        raise DataError(
            f"{name} is text in one table and numbers in the other, and {format_items(clashing)} "
            "would be the same number. Read the column as text in both."
        )


def convert_labels(new: pd.Index, known: pd.Index, name: str) -> pd.Index:
    """Return the new labels, converted to the type in which the known labels are written.

    If one side has text and the other numbers, "007" and 7 are the same label. Text also matches
    the boolean, date, interval or Period that it spells. Paths are converted level by level.
    """
    if isinstance(known, pd.MultiIndex):
        new = new.remove_unused_levels()
        pairs = zip(new.levels, known.levels, strict=True)
        return new.set_levels(
            [convert_labels(level, known_level, name) for level, known_level in pairs]
        )
    if not len(new) or not len(known):
        return new
    is_mixed = new.inferred_type in ("mixed", "mixed-integer")
    if is_mixed and known.inferred_type in ("string", *NUMBER_KINDS):
        return _convert_mixed_labels(new, known, name)
    kinds = {new.inferred_type, known.inferred_type}
    if "period" in kinds and kinds.intersection(NUMBER_KINDS):  # 2024 is the Period of that year.
        new = as_text(new)
    if new.inferred_type == "string" and known.inferred_type in NUMBER_KINDS:
        return _texts_as_numbers(new, name)
    if new.inferred_type in NUMBER_KINDS and known.inferred_type == "string":
        return _numbers_as_known_texts(new, known, name)
    kinds = {new.inferred_type, known.inferred_type}
    if len(kinds) == 2 and kinds <= {"string", *_KINDS_WRITTEN_AS_TEXT}:
        return _match_by_spelling(new, known)
    return new


def _convert_mixed_labels(new: pd.Index, known: pd.Index, name: str) -> pd.Index:
    """Convert the texts and the other labels separately. A workbook's column may have both."""
    is_text = np.array([isinstance(label, str) for label in new])
    labels = new.to_numpy(object, copy=True)
    for mask in (is_text, ~is_text):
        selected = pd.Index(labels[mask].tolist(), tupleize_cols=False)
        is_still_mixed = selected.inferred_type.startswith("mixed")
        labels[mask] = selected if is_still_mixed else convert_labels(selected, known, name)
    return pd.Index(labels, dtype=object, tupleize_cols=False)


def _texts_as_numbers(texts: pd.Index, name: str) -> pd.Index:
    """Replace each text that spells a number by that number."""
    numbers = pd.Index([_number_for_matching(text) for text in texts])
    _refuse_clashes(name, texts[numbers.duplicated(keep=False)])
    return numbers


def _numbers_as_known_texts(numbers: pd.Index, known: pd.Index, name: str) -> pd.Index:
    """Replace each number by the known text that spells it, or else by its usual text."""
    known_numbers = pd.Index([_number_for_matching(text) for text in known], dtype=object)
    is_ambiguous = known_numbers.duplicated(keep=False) & known_numbers.isin(numbers)
    _refuse_clashes(name, known[is_ambiguous])
    text_of = dict(zip(known_numbers, known, strict=True))
    return as_text(pd.Index([text_of.get(number, number) for number in numbers], dtype=object))


def _match_by_spelling(new: pd.Index, known: pd.Index) -> pd.Index:
    """Replace each new label by the known one with the same spelling, if spellings are unique."""
    by_spelling = {_spelling(label): label for label in known}
    if len(by_spelling) < len(known):
        return new
    matched = [by_spelling.get(_spelling(label), label) for label in new]
    return pd.Index(matched, tupleize_cols=False)


def _spelling(label: Any) -> str:
    """Return the label as lower-case text, without a time of day of midnight."""
    return re.sub(r"[T ]00:00:00$", "", str(label), flags=re.IGNORECASE).lower()


def _normalised_text(label: Any) -> str:
    """Return the label in lower case, without outer spaces, leading zeros or a final ".0"."""
    text = re.sub(r"^b'(.*)'$", r"\1", str(label))  # Python prints bytes as b'...'.
    return _LEADING_ZEROS.sub("", text.strip().casefold().removesuffix(".0"))


def normalise_labels(labels: pd.Index) -> pd.Index:
    """Return the labels as normalised text, by which callers detect ids that nearly match.

    The levels of a path are joined into one text.
    """
    if isinstance(labels, pd.MultiIndex):
        return pd.Index(["\n".join(map(_normalised_text, path)) for path in labels], dtype=object)
    return pd.Index([_normalised_text(label) for label in labels], dtype=object)


def look_alikes(levels: Iterable[Any]) -> list[Any]:
    """Return the text levels that differ from another only in case or in surrounding spaces."""
    texts = pd.Index([level for level in levels if isinstance(level, str)], dtype=object)
    folded = pd.Index([text.strip().casefold() for text in texts], dtype=object)
    return sorted(texts[folded.duplicated(keep=False)], key=lambda text: text.strip().casefold())


def locate_labels(new: pd.Index, known: pd.Index, name: str) -> Array:
    """Return the position of each new label among the known ones, or -1 if it is not there."""
    new = convert_labels(new, known, name)
    if "boolean" in (new.inferred_type, known.inferred_type):
        # pandas keeps True and 1 apart, whereas a dict takes them for the same key.
        positions = {label: i for i, label in enumerate(known)}
        return np.array([positions.get(label, -1) for label in new], dtype=np.intp)
    return known.get_indexer(new)


def extend_labels(known: pd.Index, new: pd.Index, name: str) -> tuple[pd.Index, Array]:
    """Append the new labels that are not yet known to the known ones.

    Return the extended labels, and the position in them of each label of ``new``.
    """
    positions = locate_labels(new, known, name)
    is_added = positions < 0
    if not is_added.any():
        return known, positions
    positions[is_added] = len(known) + np.arange(is_added.sum())
    return concatenate_labels([known, convert_labels(new, known, name)[is_added]]), positions


def concatenate_labels(indexes: list[pd.Index]) -> pd.Index:
    """Join indexes of labels end to end. If some are numbers and some are text, all become text."""
    indexes = [index for index in indexes if len(index)] or indexes[:1]
    if isinstance(indexes[0], pd.MultiIndex):
        columns = [
            concatenate_labels([index.get_level_values(level) for index in indexes])
            for level in range(indexes[0].nlevels)
        ]
        return path_index(columns)
    if any(index.dtype == object for index in indexes):
        objects = np.concatenate([index.to_numpy(object) for index in indexes])
        joined = pd.Index(objects, dtype=object)
        return as_text(joined) if joined.inferred_type.startswith("mixed") else joined
    return indexes[0].append(indexes[1:])


def path_index(columns: list[pd.Index]) -> pd.MultiIndex:
    """Return a MultiIndex of paths from one column of labels for each level, without sorting."""
    levels = [factorize_labels(pd.Series(labels, dtype=labels.dtype)) for labels in columns]
    return pd.MultiIndex([level.values for level in levels], [level.codes for level in levels])
