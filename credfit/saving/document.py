"""The outer layer of a saved model's file: its format's name and version, and a checksum.

The file is one JSON object with the keys "format", "format_version", "sha256" and "model". The
value of "model" is called the *content* here, and `credfit.saving.codec` encodes and decodes it.
The checksum reveals accidental damage. It is no defence against a deliberate edit, since anyone can
recompute it, so `credfit.loading` also checks the content itself.
"""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from credfit.errors import DataError
from credfit.files.writing import PathLike, write_text
from credfit.saving.codec import DamageError

_FORMAT_NAME = "credfit model"
_FORMAT_VERSION = 3
ZIP_SIGNATURE = b"PK\x03\x04"  # the first bytes of an xlsx or ods workbook
_OPENING_BYTES = 64  # The JSON object must open within this many bytes.


def _checksum(content: Any) -> str:
    """Return a SHA-256 digest that does not depend on white space or on the order of keys."""
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()


def document_text(content: Any) -> str:
    document = {
        "format": _FORMAT_NAME,
        "format_version": _FORMAT_VERSION,
        "sha256": _checksum(content),
        "model": content,
    }
    return json.dumps(document, allow_nan=False) + "\n"


def write_document(path: PathLike, content: Any) -> None:
    write_text(path, document_text(content))


def read_document(path: PathLike) -> tuple[int, Any]:
    """Read a file, and return what `parse_document` makes of it."""
    try:
        with Path(path).expanduser().open("rb") as file:
            text = file.read(_OPENING_BYTES)
            if text.startswith(ZIP_SIGNATURE):
                raise DataError(
                    f"{path} is not a saved credfit model. For a workbook, use read_rates."
                )
            if b"{" not in text:  # Stop here, since a device such as /dev/zero has no end.
                raise DataError(f"{path} is not a saved credfit model.")
            text += file.read()
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from error
    return parse_document(text, str(path))


def parse_document(text: bytes, name: str) -> tuple[int, Any]:
    """Return a saved model's format version and its content, which is still encoded.

    Raise a DataError if the text is no saved model, is of a newer format, or fails its checksum.
    ``name`` is what the message calls it.
    """
    try:
        document = json.loads(text)
        is_saved_model = isinstance(document, dict) and document.get("format") == _FORMAT_NAME
        # Content that is nested too deeply can fail here too, and not only when it is parsed.
        checksum = _checksum(document.get("model")) if is_saved_model else None
    except (ValueError, RecursionError) as error:
        raise DataError(f"{name} is truncated, or is not a saved credfit model.") from error
    if not is_saved_model:
        raise DataError(f"{name} is not a saved credfit model.")
    version = document.get("format_version")
    if isinstance(version, int) and version > _FORMAT_VERSION:
        raise DataError(
            f"{name} is in the newer format version {version}, and this credfit reads up to "
            f"{_FORMAT_VERSION}. Upgrade credfit."
        )
    if type(version) is not int or version < 1 or document.get("sha256") != checksum:
        raise DataError(
            f"{name} is damaged or has been edited: its formula, parameters and sums do not match "
            "its checksum. Restore the file, or save the model again."
        )
    return version, document.get("model")


@contextmanager
def reporting_damage(name: str) -> Iterator[None]:
    """Turn any failure in decoding and checking the content into a DataError about this file."""
    damaged = f"{name} is damaged or has been edited"
    try:
        with np.errstate(all="ignore"):
            yield
    except DamageError as error:
        raise DataError(f"{damaged}: something is wrong with {error}.") from None
    except DataError as error:
        raise DataError(f"{name} cannot be opened. {error}") from error
    except Exception as error:  # Malformed content can raise any error, in any of the steps.
        raise DataError(f"{damaged}: {type(error).__name__} {str(error)[:200]}.") from error
