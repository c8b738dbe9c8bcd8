"""The errors and warnings that credfit raises, and the helpers that word them."""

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
_PREFIXES = ("non", "un", "no", "not", "log", "ln", "re")
_FROM_STATSMODELS = {
    "freq_weights": "Repeat the rows, as in data.loc[data.index.repeat(n)], or add up like rows: "
    "their claims, and their exposure=, counts= or weights=.",
    "family": "The class is the family: PoissonGLM, GammaGLM or TweedieGLM, each with a log link. "
    "For a negative binomial, use MVNB.",
    "cov_kwds": "Give groups= to the model, and then call fit(cov_type='cluster').",
    "var_power": "Hold the power with fit(fixed={'power': 1.5}).",
    "scale": "The dispersion is the parameter phi. Hold it with fit(fixed={'phi': ...}).",
}
_SLIP = 0.75  # the likeness of a slip of the pen to a word of ours; less is another word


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
    """An unknown keyword. It is also the TypeError that Python itself would raise."""


class MissingExtraError(CredfitError, ImportError):
    """An optional dependency is not installed."""


def warn(message: str, category: type[CredfitWarning] = DataWarning) -> None:
    """Warn at the first line outside this package, however deep the cause lies."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_all(messages: Iterable[str]) -> None:
    """Each distinct message once."""
    for message in dict.fromkeys(messages):
        warn(message)


def listing(items: Iterable[Any], most: int = 5) -> str:
    """The first few items, quoted where they are text."""
    values = list(items)
    shown = ", ".join(repr(str(v)) if isinstance(v, str) else str(v) for v in values[:most])
    return shown + (f" and {len(values) - most:,} more" if len(values) > most else "")


def _is_misspelling(given: str, known: str) -> bool:
    """A few letters differ, and they do not make another word of it, as "non" or "log" does."""
    short, long = sorted((given, known), key=len)
    return not (long.endswith(short) and long.removesuffix(short).rstrip("_") in _PREFIXES)


def suggestion(name: Any, known: Iterable[Any], likeness: float = 0.6) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    given, names = str(name).lower(), {str(k).lower(): k for k in known}
    near = difflib.get_close_matches(given, names, n=1, cutoff=likeness)
    if near and _is_misspelling(given, near[0]):
        return f"Did you mean {names[near[0]]!r}?"
    return f"The choices are {listing(names.values(), 12)}." if names else ""


def check_choice(argument: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse a value that is not among an argument's choices."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise DataError(f"{argument}={value!r} is not known. {suggestion(value, choices, _SLIP)}")


def _from_statsmodels(name: str, known: list[str]) -> str:
    """Our spelling of a keyword that a statsmodels user brings."""
    if name == "var_weights" and "exposure" in known and "weights" not in known:
        return "Give the count as the response, not a rate, and the weight as exposure=."
    if name == "var_weights" and (own := [role for role in ("counts", "weights") if role in known]):
        return f"Write {own[0]}=, which takes a column's name or an array."
    return _FROM_STATSMODELS.get(name, "")


def check_keywords(caller: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a keyword that is not among the known ones."""
    known = list(known)
    for name in given:
        if name not in known:
            hint = _from_statsmodels(name, known) or suggestion(name, known, _SLIP)
            raise KeywordError(f"{caller} has no keyword {name!r}. {hint}")


def check_whole(argument: str, value: Any, least: int) -> None:
    """Refuse anything but a whole number of at least ``least``."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise DataError(f"{argument} must be a whole number of at least {least}, not {value!r}.")


def check_flag(argument: str, value: Any) -> None:
    """Refuse text such as "no", which Python would take as true."""
    if value not in (True, False):
        raise DataError(f"{argument} must be True or False, not {value!r}.")


def check_share(argument: str, value: float) -> None:
    """Refuse a probability outside the open unit interval."""
    if not 0 < value < 1:
        raise DataError(f"{argument} must lie between 0 and 1, not {value!r}.")


def check_power(power: float | None) -> None:
    """Refuse a power that no Tweedie deviance has."""
    if power is not None and not (power == 0 or 1 <= power < float("inf")):
        raise DataError(f"power must be 0, or 1 or more, not {power}.")


def suggest_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Make a misspelt keyword offer the nearest one, which Python does only from 3.13."""
    known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        check_keywords(f"{function.__name__}()", kwargs, known)
        return function(*args, **kwargs)

    return checked


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module.split('.')[0]}, which comes with credfit's {extra!r} extra. "
            f'In the source folder of credfit, run: pip install ".[{extra}]"'
        ) from error
