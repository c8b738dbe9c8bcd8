"""The errors and warnings that credfit raises, and the checks of arguments that raise them.

The whole package uses this module, which imports nothing else of credfit. Each ``check_`` function
returns nothing if its argument is valid, and otherwise raises a `DataError`. Its parameter
``argument`` is the name by which the user knows the value, and is used in the message.
"""

import difflib
import functools
import importlib
import inspect
import os
import warnings
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

# These prefixes change a word's meaning: "robust" is no misspelling of "nonrobust".
_MEANINGFUL_PREFIXES = ("non", "un", "no", "not", "log", "ln", "re")
_STATSMODELS_KEYWORD_HINTS = {
    "freq_weights": "Repeat the rows, as in data.loc[data.index.repeat(n)], or add up like rows: "
    "their claims, and their exposure=, counts= or weights=.",
    "family": "The class is the family: PoissonGLM, GammaGLM or TweedieGLM, each with a log link. "
    "For a negative binomial, use MVNB.",
    "cov_kwds": "Give groups= to the model, and then call fit(cov_type='cluster').",
    "var_power": "Hold the power with fit(fixed={'power': 1.5}).",
    "scale": "The dispersion is the parameter phi. Hold it with fit(fixed={'phi': ...}).",
}

# The least similarity, as difflib measures it from 0 to 1, at which a name is suggested. Keywords
# and choices need more, since a wrong one is often a valid word of another package.
_NAME_SIMILARITY = 0.6
_KEYWORD_SIMILARITY = 0.75
_MAX_CHOICES_LISTED = 12


class CredfitError(Exception):
    """Base class of every error that credfit raises on purpose.

    Examples
    --------
    >>> import credfit as cf
    >>> issubclass(cf.FitError, cf.CredfitError)
    True
    """


class DataError(CredfitError, ValueError):
    """A table, file or argument cannot be used as it is. The message gives the remedy.

    Examples
    --------
    >>> import credfit as cf
    >>> try:
    ...     cf.PoissonGLM.from_formula("claim ~ 1", {"claims": [0, 1]})
    ... except cf.DataError as error:
    ...     print(error)
    The table has no column 'claim'. Did you mean 'claims'?
    """


class FitError(CredfitError):
    """The model has no usable optimum on these data, or no finite premium.

    Examples
    --------
    >>> import credfit as cf
    >>> try:
    ...     cf.GammaGLM.from_formula("size ~ 1", {"size": [500.0] * 9}).fit()
    ... except cf.FitError as error:
    ...     print(error)
    The likelihood has no maximum: ...
    """


class CredfitWarning(UserWarning):
    """Base class of every warning that credfit gives.

    Examples
    --------
    >>> import warnings
    >>> import credfit as cf
    >>> warnings.simplefilter("error", cf.CredfitWarning)  # stop at any of them
    """


class DataWarning(CredfitWarning):
    """Rows were left out or not priced, or the data look other than intended.

    Examples
    --------
    >>> import warnings
    >>> import credfit as cf
    >>> warnings.simplefilter("error", cf.DataWarning)
    """


class BoundaryWarning(CredfitWarning):
    """An estimate lies on the edge of its range. ``results.boundary`` names it.

    Examples
    --------
    >>> import warnings
    >>> import credfit as cf
    >>> warnings.simplefilter("error", cf.BoundaryWarning)
    """


class IdentificationWarning(CredfitWarning):
    """The data cannot determine a parameter. ``results.unidentified`` names it.

    Examples
    --------
    >>> import warnings
    >>> import credfit as cf
    >>> warnings.simplefilter("error", cf.IdentificationWarning)
    """


class ConvergenceWarning(CredfitWarning):
    """The optimiser stopped short of an optimum. ``results.converged`` is False.

    Examples
    --------
    >>> import warnings
    >>> import credfit as cf
    >>> warnings.simplefilter("error", cf.ConvergenceWarning)
    """


class KeywordError(DataError, TypeError):
    """A keyword is unknown. This is also a TypeError, which Python itself would raise."""


class MissingExtraError(CredfitError, ImportError):
    """An optional dependency is not installed."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Give a warning that points at the user's line of code: the nearest caller outside credfit."""
    package_folder = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    stacklevel = 1
    while frame is not None and frame.f_code.co_filename.startswith(package_folder):
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, category, stacklevel=stacklevel)


def warn_all(messages: Iterable[str]) -> None:
    """Give one `DataWarning` for each distinct message, in the order of the messages."""
    for message in dict.fromkeys(messages):
        warn(message)


def format_items(items: Iterable[Any], limit: int = 5) -> str:
    """Write the first ``limit`` items for a message, as in "'a', 'b' and 3 more"."""
    values = list(items)
    shown = ", ".join(repr(str(v)) if isinstance(v, str) else str(v) for v in values[:limit])
    if len(values) <= limit:
        return shown
    return f"{shown} and {len(values) - limit:,} more"


def _differ_by_prefix(first: str, second: str) -> bool:
    """Return whether one name is the other with a prefix such as "non" or "log_"."""
    short, long = sorted((first, second), key=len)
    return long.endswith(short) and long.removesuffix(short).rstrip("_") in _MEANINGFUL_PREFIXES


def suggest_name(name: Any, known: Iterable[Any], min_similarity: float = _NAME_SIMILARITY) -> str:
    """Return a sentence that offers the known name nearest to ``name``, ignoring case.

    If ``name`` looks like a misspelling of none, the sentence lists the known names. If there are
    no known names, the result is empty.
    """
    given = str(name).lower()
    by_lower_case = {str(candidate).lower(): candidate for candidate in known}
    if not by_lower_case:
        return ""
    nearest = difflib.get_close_matches(given, by_lower_case, n=1, cutoff=min_similarity)
    if nearest and not _differ_by_prefix(given, nearest[0]):
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"The choices are {format_items(by_lower_case.values(), _MAX_CHOICES_LISTED)}."


def check_choice(argument: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse a value that is not among an argument's choices."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        hint = suggest_name(value, choices, _KEYWORD_SIMILARITY)
        raise DataError(f"{argument}={value!r} is not known. {hint}")


def _statsmodels_hint(keyword: str, known: list[str]) -> str:
    """Return what to write in place of a keyword of statsmodels, or "" for any other keyword.

    ``known`` holds the keywords of the function that was called.
    """
    if keyword == "var_weights":
        if "exposure" in known and "weights" not in known:
            return "Give the count as the response, not a rate, and the weight as exposure=."
        for replacement in ("counts", "weights"):
            if replacement in known:
                return f"Write {replacement}=, which takes a column's name or an array."
    return _STATSMODELS_KEYWORD_HINTS.get(keyword, "")


def check_keywords(caller: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a keyword that is not known. ``caller`` names the function, as in "fit()"."""
    known = list(known)
    for name in given:
        if name not in known:
            hint = _statsmodels_hint(name, known) or suggest_name(name, known, _KEYWORD_SIMILARITY)
            raise KeywordError(f"{caller} has no keyword {name!r}. {hint}")


def check_integer(argument: str, value: Any, minimum: int) -> None:
    """Refuse anything but an integer of at least ``minimum``. True and 2.0 are refused too."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < minimum:
        raise DataError(f"{argument} must be a whole number of at least {minimum}, not {value!r}.")


def check_flag(argument: str, value: Any) -> None:
    """Refuse anything but True and False, since Python would take the text "no" as true."""
    if value not in (True, False):
        raise DataError(f"{argument} must be True or False, not {value!r}.")


def check_proportion(argument: str, value: float) -> None:
    """Refuse a probability or a proportion that is not strictly between 0 and 1."""
    if not 0 < value < 1:
        raise DataError(f"{argument} must lie between 0 and 1, not {value!r}.")


def check_power(power: float | None) -> None:
    """Refuse a Tweedie power other than 0 or a finite number from 1. None is accepted."""
    if power is not None and not (power == 0 or 1 <= power < float("inf")):
        raise DataError(f"power must be 0, or 1 or more, not {power}.")


def suggest_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function so that an unknown keyword raises a `KeywordError` with a hint.

    Python suggests the nearest keyword only from version 3.13.
    """
    known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        check_keywords(f"{function.__name__}()", kwargs, known)
        return function(*args, **kwargs)

    return checked


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise an error that names the pip ``extra`` with it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module.split('.')[0]}, which comes with credfit's {extra!r} extra. "
            f'In the source folder of credfit, run: pip install ".[{extra}]"'
        ) from error
