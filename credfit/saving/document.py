"""The outer layer of a saved model's file: its format's name and version, and a checksum.

The file is one JSON object with the keys "format", "format_version", "sha256" and "model". The
value of "model" is called the *content* here, and `credfit.saving.codec` encodes and decodes it.
The checksum reveals accidental damage. It is no defence against a deliberate edit, since anyone can
recompute it, so `credfit.loading` also checks the content itself.
"""

import hashlib
import json
from pathlib import Path
from typing import Any

from credfit.errors import DataError
from credfit.files.writing import PathLike, write_text

_FORMAT_NAME = "credfit model"
_FORMAT_VERSION = 3
_OPENING_BYTES = 64  # The JSON object must open within this many bytes.


def _checksum(content: Any) -> str:
    """Return a SHA-256 digest that does not depend on white space or on the order of keys."""
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()


def write_document(path: PathLike, content: Any) -> None:
    document = {
        "format": _FORMAT_NAME,
        "format_version": _FORMAT_VERSION,
        "sha256": _checksum(content),
        "model": content,
    }
    write_text(path, json.dumps(document, allow_nan=False) + "\n")


def _read_json(path: PathLike) -> Any:
    """Return the file's parsed JSON, or None if its first bytes cannot open a JSON object."""
    with Path(path).expanduser().open("rb") as file:
        opening = file.read(_OPENING_BYTES)
        if b"{" not in opening:  # Stop here, since a device such as /dev/zero has no end.
            return None
        return json.loads(opening + file.read())


def read_document(path: PathLike) -> tuple[int, Any]:
    """Return a saved model's format version and its content, which is still encoded.

    Raise a DataError if the file is no saved model, is of a newer format, or fails its checksum.
    """
    try:
        document = _read_json(path)
        is_saved_model = isinstance(document, dict) and document.get("format") == _FORMAT_NAME
        # Content that is nested too deeply can fail here too, and not only when it is parsed.
        checksum = _checksum(document.get("model")) if is_saved_model else None
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is truncated, or is not a saved credfit model.") from error
    if not is_saved_model:
        raise DataError(f"{path} is not a saved credfit model.")
    version = document.get("format_version")
    if isinstance(version, int) and version > _FORMAT_VERSION:
        raise DataError(
            f"{path} is in the newer format version {version}, and this credfit reads up to "
            f"{_FORMAT_VERSION}. Upgrade credfit."
        )
    if type(version) is not int or version < 1 or document.get("sha256") != checksum:
        raise DataError(
            f"{path} is damaged or has been edited: its formula, parameters and sums do not match "
            "its checksum. Restore the file, or save the model again."
        )
    return version, document.get("model")
