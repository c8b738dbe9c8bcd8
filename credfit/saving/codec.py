"""The saved-model file: plain JSON, with a tag on each value that JSON has no type for."""

import datetime
import hashlib
import json
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from credfit.dataframes.labels import path_index
from credfit.errors import DataError
from credfit.files.writing import PathLike, write_text
from credfit.formula.operations.transforms import MAX_COLUMNS

FORMAT = "credfit model"
VERSION = 2
_DTYPES = {"f": "float", "i": "int", "u": "int", "b": "bool"}
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\dT[\d:.+-]{8,30}")
_LABELS = (int, float, str, datetime.date, datetime.timedelta, pd.Period, pd.Interval)


@dataclass
class Record:
    """A tagged set of fields, between a file and the class that it stands for."""

    tag: str
    fields: dict[str, Any]


class DamageError(Exception):
    """What a file holds is not what a fit can have left."""


def expect(condition: Any, what: str) -> None:
    if not condition:
        raise DamageError(what)


def is_label(value: Any) -> bool:
    return all(map(is_label, value)) if isinstance(value, tuple) else isinstance(value, _LABELS)


def _tagged(tag: str, **fields: Any) -> dict[str, Any]:
    return {"type": tag} | {name: encode(value) for name, value in fields.items()}


def _encode_array(array: Any) -> Any:
    if array.dtype.kind not in _DTYPES:
        return encode(array.tolist())
    values = array.ravel().tolist()
    if not np.isfinite(array).all():
        values = [value if math.isfinite(value) else str(value) for value in values]
    dtype = _DTYPES[array.dtype.kind]
    return {"type": "array", "dtype": dtype, "shape": list(array.shape), "values": values}


def encode(value: Any) -> Any:
    match value:
        case np.generic():
            return encode(value.item())
        case float() if not math.isfinite(value):
            return _tagged("float", value=str(value))
        case None | bool() | int() | float() | str():
            return value
        case list():
            return [encode(item) for item in value]
        case tuple():
            return _tagged("tuple", values=list(value))
        case dict():
            return _tagged("mapping", keys=list(value), values=list(value.values()))
        case np.ndarray():
            return _encode_array(value)
        case pd.MultiIndex():
            return _tagged(
                "paths", levels=[value.get_level_values(i) for i in range(value.nlevels)]
            )
        case pd.Index():
            return _tagged("labels", values=value.tolist())
        case pd.Series():
            return _tagged("series", keys=value.index.tolist(), values=value.tolist())
        case pd.Interval():
            return _tagged("interval", left=value.left, right=value.right, closed=value.closed)
        case pd.Period():
            return _tagged("period", ordinal=value.ordinal, freq=value.freqstr)
        case datetime.date():
            tag = "timestamp" if isinstance(value, datetime.datetime) else "date"
            return _tagged(tag, value=value.isoformat())
        case datetime.timedelta():
            return _tagged("duration", value=pd.Timedelta(value).isoformat())
        case sparse.sparray():
            m = value.tocoo()
            return _tagged("sparse", shape=list(m.shape), rows=m.row, columns=m.col, values=m.data)
        case Record():
            return _tagged(value.tag, **value.fields)
    raise DataError(f"A label such as {value!r} cannot be saved. Make it text, and fit again.")


def _array(dtype: str, shape: list[int], values: list[Any]) -> Any:
    kind = {"float": np.float64, "int": np.int64, "bool": np.bool_}[dtype]
    types = {int, float, str} if dtype == "float" else {int, bool}
    expect(isinstance(values, list) and set(map(type, values)) <= types, "an array's values")
    expect(len(shape) <= 2 and all(type(n) is int and n >= 0 for n in shape), "an array's shape")
    expect(max(shape, default=0) <= max(len(values), MAX_COLUMNS), "an array's shape")
    return np.array(values, dtype=kind).reshape(shape)


def _labels(values: list[Any]) -> pd.Index:
    expect(isinstance(values, list) and all(v is None or is_label(v) for v in values), "labels")
    index = pd.Index(values, dtype=object if None in values else None, tupleize_cols=False)
    return index.astype(object) if index.inferred_type == "string" else index


def _paths(levels: list[pd.Index]) -> pd.MultiIndex:
    expect(all(isinstance(v, pd.Index) and not v.hasnans for v in levels), "a hierarchy's ids")
    return path_index(levels)


def _sparse(shape: list[int], rows: Any, columns: Any, values: Any) -> Any:
    expect(len(shape) == 2 and all(0 <= n <= 2 * MAX_COLUMNS for n in shape), "a matrix's shape")
    expect(rows.dtype.kind == columns.dtype.kind == "i", "a matrix's places")
    return sparse.coo_array((values.astype(float), (rows, columns)), shape=tuple(shape)).tocsr()


def _timestamp(value: str) -> pd.Timestamp:
    expect(_ISO_TIME.fullmatch(value), "a date")
    return pd.Timestamp(value)


def _period(ordinal: int, freq: str) -> pd.Period:
    expect(type(ordinal) is int and abs(ordinal) < 2**62 and len(freq) < 20, "a period")
    period = pd.Period(ordinal=ordinal, freq=freq)
    expect(1 <= period.year <= 9999, "a period")
    return period


def _duration(value: str) -> pd.Timedelta:
    expect(value.startswith("P") and len(value) < 60, "a duration")
    return pd.Timedelta(value)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "float": lambda value: {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}[value],
    "tuple": lambda values: tuple(values),
    "mapping": lambda keys, values: dict(zip(keys, values, strict=True)),
    "series": lambda keys, values: pd.Series(_labels(values), _labels(keys), dtype=object),
    "array": _array,
    "labels": _labels,
    "paths": _paths,
    "interval": pd.Interval,
    "period": _period,
    "timestamp": _timestamp,
    "date": lambda value: datetime.date.fromisoformat(value),
    "duration": _duration,
    "sparse": _sparse,
}


def decode(value: Any) -> Any:
    """Plain values, and a `Record` for every other tag."""
    if isinstance(value, list):
        return [decode(v) if isinstance(v, list | dict) else v for v in value]
    if not isinstance(value, dict):
        return value
    tag, fields = value["type"], {k: decode(item) for k, item in value.items() if k != "type"}
    return _BUILDERS[tag](**fields) if tag in _BUILDERS else Record(tag, fields)


def _checksum(content: Any) -> str:
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()


def write_document(path: PathLike, record: Record) -> None:
    content = encode(record)
    head = {"format": FORMAT, "format_version": VERSION, "sha256": _checksum(content)}
    write_text(path, json.dumps(head | {"model": content}, allow_nan=False) + "\n")


def read_document(path: PathLike) -> tuple[int, Any]:
    """The format's version, and the JSON of the model."""
    foreign = f"{path} is not a saved credfit model."
    try:
        with Path(path).expanduser().open("rb") as file:
            start = file.read(64)
            if b"{" not in start:  # so that a device without an end is not read to it
                raise DataError(foreign)
            document = json.loads(start + file.read())
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise DataError(foreign)
        checksum = _checksum(document.get("model"))
    except DataError:
        raise
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is truncated, or is not a saved credfit model.") from error
    version = document.get("format_version")
    if isinstance(version, int) and version > VERSION:
        raise DataError(
            f"{path} is in the newer format version {version}, and this credfit reads up to "
            f"{VERSION}. Upgrade credfit."
        )
    if type(version) is not int or version < 1 or document.get("sha256") != checksum:
        raise DataError(
            f"{path} is damaged or has been edited: its formula, parameters and sums do not match "
            "its checksum. Restore the file, or save the model again."
        )
    return version, document.get("model")
