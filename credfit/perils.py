"""What `MultiPeril` and `RateBook` share: doing a job for each peril, and naming it in messages."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from credfit.errors import CredfitError, CredfitWarning, DataError, suggest_name, warn

T = TypeVar("T")
R = TypeVar("R")


class UnknownPerilError(DataError, KeyError):
    """There is no such peril. This is also a KeyError, as a mapping must raise."""

    __str__ = DataError.__str__  # A KeyError would put its message in quotes.


def check_peril_names(perils: Any) -> None:
    """Refuse anything but a mapping whose keys can head the columns of ``explain_premium``."""
    if not isinstance(perils, Mapping) or not perils:
        raise DataError(
            "Give the perils as a dictionary by name, as in {'theft': ..., 'glass': ...}."
        )
    for name in perils:
        if not isinstance(name, str) or not name.strip() or name == "premium":
            raise DataError(f"A peril's name must be text other than 'premium', not {name!r}.")


def look_up_peril(perils: Mapping[str, T], name: str) -> T:
    if name not in perils:
        raise UnknownPerilError(f"There is no peril {name!r}. {suggest_name(name, perils)}")
    return perils[name]


def for_each_peril(perils: Mapping[str, T], job: Callable[[str, T], R]) -> dict[str, R]:
    """Return ``job(name, value)`` for each peril. An error or warning opens with its name.

    A warning that several perils give word for word is given once, with all their names.
    """
    results = {}
    names_by_warning: dict[tuple[str, type[Warning]], list[str]] = {}
    try:
        for name, value in perils.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", CredfitWarning)
                try:
                    results[name] = job(name, value)
                except CredfitError as error:
                    error.args = (f"{name}: {error}",)
                    raise
                finally:
                    for key in dict.fromkeys((str(w.message), w.category) for w in caught):
                        names_by_warning.setdefault(key, []).append(name)
    finally:
        for (message, category), names in names_by_warning.items():
            warn(f"{', '.join(names)}: {message}", category)
    return results
