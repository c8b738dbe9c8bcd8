"""Checking, before any work is done, that a command will be able to write its output."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from credfit.errors import DataError, import_extra

# For each ending of a file's name, the optional module that writes it and the extra that has that.
_EXTRAS = {".html": ("matplotlib", "plots"), ".xlsx": ("openpyxl", "files")}


def check_output(
    path: str | None,
    suffixes: tuple[str, ...],
    inputs: Iterable[str | None] = (),
    extras: Mapping[str, tuple[str, str]] = _EXTRAS,
) -> None:
    """Refuse an output that cannot be written, or is one of the inputs.

    ``suffixes`` are the allowed endings of its name. If there are none, any ending is allowed.
    """
    if path is None:
        return
    target = Path(path).expanduser()
    for source in (Path(name).expanduser() for name in inputs if name is not None):
        if target.exists() and source.exists() and target.samefile(source):
            raise DataError(
                f"{path} is also an input, and would be overwritten. Choose another name."
            )
    if suffixes and target.suffix.lower() not in suffixes:
        raise DataError(f"{path} must end in {' or '.join(suffixes)}.")
    if target.is_dir() or not target.parent.is_dir():
        raise DataError(f"{path} cannot be written: it is a folder, or its folder does not exist.")
    if suffixes and target.suffix.lower() in extras:
        module, extra = extras[target.suffix.lower()]
        import_extra(module, extra)


def is_workbook(path: str | None) -> bool:
    return path is not None and path.lower().endswith(".xlsx")
