"""Copies of what a formula takes from its caller, which later edits there do not reach.

They also stand in for what pickle refuses: modules, and patsy's contrasts.
"""

import copy
import dataclasses
import importlib
import inspect
import types
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

_DATA = (int, float, str, list, tuple, set, dict, types.SimpleNamespace, np.ndarray, np.generic)
_TABLES = (pd.Series, pd.DataFrame, pd.Index, pd.Timestamp)


@dataclass(frozen=True)
class _Module:
    name: str


@dataclass(frozen=True)
class _Instance:
    kind: Any
    state: dict[str, Any]


@dataclass(frozen=True)
class _Wrapped:
    """A function of the caller's inside another callable, which ``wrap`` makes again."""

    wrap: Callable[..., Any]
    function: Any
    args: tuple[Any, ...]
    keywords: dict[str, Any]


def _method(function: Any, owner: Any) -> Any:
    return types.MethodType(function, owner)


def _unwrapped(value: Any) -> _Wrapped | None:
    if isinstance(value, partial):
        return _Wrapped(partial, value.func, value.args, value.keywords)
    if isinstance(value, np.vectorize):
        options = {name: getattr(value, name) for name in ("otypes", "excluded", "signature")}
        return _Wrapped(np.vectorize, value.pyfunc, (), options)
    if inspect.ismethod(value):
        return _Wrapped(_method, value.__func__, (value.__self__,), {})
    return None


@dataclass(frozen=True)
class _Function:
    """A function of the caller's, with the values that its outer variables had at the fit."""

    function: Any
    variables: dict[str, Any]

    def __getstate__(self) -> dict[str, Any]:
        return {"function": self.function, "variables": self.variables}

    @cached_property
    def rebuilt(self) -> Any:
        old, values = self.function, {name: restored(v) for name, v in self.variables.items()}
        cells = zip(old.__code__.co_freevars, old.__closure__ or (), strict=True)
        closure = tuple(types.CellType(values.pop(n)) if n in values else c for n, c in cells)
        defaults, keywords = values.pop("*", None), values.pop("**", None)
        new = types.FunctionType(old.__code__, old.__globals__ | values, None, defaults, closure)
        new.__kwdefaults__ = keywords
        return new


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names_in(inner)


def _outer_variables(function: Any) -> dict[str, Any]:
    known = function.__globals__
    variables = {name: known[name] for name in _names_in(function.__code__) if name in known}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            variables[name] = cell.cell_contents
    return variables


def _is_callers(value: Any, module: str | None) -> bool:
    return inspect.isfunction(value) and value.__globals__.get("__name__") == module


def _is_data(value: Any) -> bool:
    return isinstance(value, _DATA + _TABLES) or dataclasses.is_dataclass(type(value))


def portable(value: Any, module: str | None = None, within: tuple[Any, ...] = ()) -> Any:
    """``module`` is the caller's: the functions written there are copied with their variables."""
    if isinstance(value, _Module | _Instance | _Function | _Wrapped):
        return value
    if inspect.ismodule(value):
        return _Module(value.__name__)
    if type(value).__module__ == "patsy.contrasts":
        return _Instance(type(value), copy.deepcopy(vars(value)))
    if _is_callers(value, module):
        variables = {
            name: portable(v, module, (*within, value))
            for name, v in _outer_variables(value).items()
            if _is_data(v) or (_is_callers(v, module) and v not in (*within, value))
        }
        defaults = {"*": portable(value.__defaults__), "**": portable(value.__kwdefaults__)}
        return _Function(value, variables | defaults)
    if (parts := _unwrapped(value)) and _is_callers(parts.function, module):
        function = portable(parts.function, module, within)
        return _Wrapped(parts.wrap, function, portable(parts.args), portable(parts.keywords))
    if inspect.isbuiltin(value) and _is_data(value.__self__):  # such as a dictionary's get
        return getattr(portable(value.__self__), value.__name__)
    if isinstance(value, type({}.keys()) | type({}.values())):
        value = list(value)
    try:
        return copy.deepcopy(value)
    except Exception:  # a connection, say, which only its owner can keep unchanged
        return value


def restored(value: Any) -> Any:
    if isinstance(value, _Instance):
        instance = value.kind.__new__(value.kind)
        vars(instance).update(value.state)
        return instance
    if isinstance(value, _Function):
        return value.rebuilt
    if isinstance(value, _Wrapped):
        return value.wrap(restored(value.function), *value.args, **value.keywords)
    return importlib.import_module(value.name) if isinstance(value, _Module) else value


def vocabulary(value: Any, within: tuple[Any, ...] = ()) -> set[str]:
    """The names that a function uses, with those of the functions beside it that it calls."""
    function = value.func if isinstance(value, partial) else getattr(value, "__func__", value)
    if not inspect.isfunction(function) or function in within:
        return {getattr(function, "__name__", "")}
    module = function.__globals__.get("__name__")
    helpers = [v for v in _outer_variables(function).values() if _is_callers(v, module)]
    names = set(_names_in(function.__code__))
    return names.union(*(vocabulary(helper, (*within, function)) for helper in helpers))
