"""The saved-model file: plain JSON, with a tag on each value that JSON has no type for."""

import dataclasses
import datetime
import hashlib
import json
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from credfit.data.expression import Expression
from credfit.data.labels import path_index
from credfit.data.safety import check_safe
from credfit.data.writing import PathLike, write_text
from credfit.errors import DataError

FORMAT = "credfit model"
VERSION = 1
_DTYPES = {"f": "float", "i": "int", "u": "int", "b": "bool"}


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
        case pd.Interval():
            return _tagged("interval", left=value.left, right=value.right, closed=value.closed)
        case pd.Period():
            return _tagged("period", ordinal=value.ordinal, freq=value.freqstr)
        case datetime.date():
            tag = "timestamp" if isinstance(value, datetime.datetime) else "date"
            return _tagged(tag, value=value.isoformat())
        case sparse.sparray():
            m = value.tocoo()
            return _tagged("sparse", shape=list(m.shape), rows=m.row, columns=m.col, values=m.data)
        case Expression():
            check_safe(value)
    if not dataclasses.is_dataclass(value):
        raise DataError(f"A label such as {value!r} cannot be saved. Make it text, and fit again.")
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return _tagged(type(value).__name__, **fields)


def _array(dtype: str, shape: list[int], values: list[Any]) -> Any:
    kind = {"float": np.float64, "int": np.int64, "bool": np.bool_}[dtype]
    return np.array(values, dtype=kind).reshape(shape)


def _labels(values: list[Any]) -> pd.Index:
    index = pd.Index(values, tupleize_cols=False)
    return index.astype(object) if index.inferred_type == "string" else index


def _sparse(shape: list[int], rows: Any, columns: Any, values: Any) -> Any:
    return sparse.coo_array((values, (rows, columns)), shape=tuple(shape)).tocsr()


def _expression(**fields: Any) -> Expression:
    expression = Expression(**fields)
    check_safe(expression)
    return expression


_BUILDERS: dict[str, Callable[..., Any]] = {
    "float": lambda value: float(value),
    "tuple": lambda values: tuple(values),
    "mapping": lambda keys, values: dict(zip(keys, values, strict=True)),
    "array": _array,
    "labels": _labels,
    "paths": lambda levels: path_index(levels),
    "interval": pd.Interval,
    "period": pd.Period,
    "timestamp": lambda value: pd.Timestamp(value),
    "date": lambda value: datetime.date.fromisoformat(value),
    "sparse": _sparse,
    "Expression": _expression,
}


def _decode(value: Any, builders: Mapping[str, Callable[..., Any]]) -> Any:
    if isinstance(value, list):
        return [_decode(v, builders) if isinstance(v, list | dict) else v for v in value]
    if not isinstance(value, dict):
        return value
    fields = {name: _decode(item, builders) for name, item in value.items() if name != "type"}
    return builders[value["type"]](**fields)


def _checksum(content: Any) -> str:
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()


def write_model(path: PathLike, state: Any) -> None:
    content = encode(state)
    head = {"format": FORMAT, "format_version": VERSION, "sha256": _checksum(content)}
    write_text(path, json.dumps(head | {"model": content}, allow_nan=False) + "\n")


def read_model(path: PathLike, records: list[type]) -> Any:
    """The saved state. Only the given dataclasses, and plain values, can come out of a file."""
    damaged = f"{path} is damaged or has been edited"
    try:
        document = json.loads(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is truncated, or is not a saved credfit model.") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{path} is not a saved credfit model.")
    version = document.get("format_version")
    if isinstance(version, int) and version > VERSION:
        raise DataError(
            f"{path} is in the newer format version {version}, and this credfit reads up to "
            f"{VERSION}. Upgrade credfit."
        )
    try:
        if version != VERSION or document["sha256"] != _checksum(document["model"]):
            raise DataError(
                f"{damaged}: its formula, parameters and sums do not match its checksum. "
                "Restore the file, or save the model again."
            )
        return _decode(document["model"], _BUILDERS | {r.__name__: r for r in records})
    except DataError:
        raise
    except Exception as error:  # any shape of wrong content, from any of the builders
        raise DataError(f"{damaged}: {type(error).__name__} {error}.") from error
