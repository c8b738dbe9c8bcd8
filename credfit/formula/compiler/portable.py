"""Copies of the values that a formula takes from its caller, which later edits cannot reach.

A formula may name the caller's lists, dictionaries and functions. If the caller changed one after
the fit, the model's premiums would change without a word. So the fit keeps ``portable(value)``, and
``restored(copy)`` gives a value that can be used in the original's place.

For most values the portable form is a deep copy. For four kinds it is a *stand-in*, one of the
classes below. Modules and patsy's contrasts need one because pickle refuses them. The caller's
functions, bare or wrapped, need one because a deep copy would still read the caller's variables.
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

_DATA_TYPES = (
    *(int, float, str, list, tuple, set, dict, types.SimpleNamespace),
    *(np.ndarray, np.generic, pd.Series, pd.DataFrame, pd.Index, pd.Timestamp),
)
_DICTIONARY_VIEWS: tuple[Any, ...] = (type({}.keys()), type({}.values()))


@dataclass(frozen=True)
class _ModuleName:
    """The stand-in for a module."""

    name: str

    def restore(self) -> types.ModuleType:
        return importlib.import_module(self.name)


@dataclass(frozen=True)
class _ContrastCopy:
    """The stand-in for one of patsy's contrasts, such as ``Treatment("b")``."""

    contrast_class: Any
    attributes: dict[str, Any]

    def restore(self) -> Any:
        contrast = self.contrast_class.__new__(self.contrast_class)
        vars(contrast).update(self.attributes)
        return contrast


@dataclass(frozen=True)
class _FunctionSnapshot:
    """The stand-in for a function that was written in the caller's module.

    It has portable copies, made at the fit, of the function's default arguments and of the
    ``outer_variables``: the data and helper functions that it reads from its module or its closure.
    """

    function: types.FunctionType
    outer_variables: dict[str, Any]
    defaults: tuple[Any, ...] | None
    keyword_defaults: dict[str, Any] | None

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the rebuilt function, which pickle could not find by its name."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def restore(self) -> Callable[..., Any]:
        return self._rebuilt

    @cached_property
    def _rebuilt(self) -> Callable[..., Any]:
        """A function with the same code, which reads the copies in the place of the originals."""
        code = self.function.__code__
        copies = {name: restored(value) for name, value in self.outer_variables.items()}
        closure = tuple(
            types.CellType(copies.pop(name)) if name in copies else cell
            for name, cell in _closure_cells(self.function)
        )
        global_variables = self.function.__globals__ | copies
        rebuilt = types.FunctionType(code, global_variables, None, self.defaults, closure)
        rebuilt.__kwdefaults__ = self.keyword_defaults
        return rebuilt


@dataclass(frozen=True)
class _WrappedFunction:
    """The stand-in for a ``functools.partial``, a ``np.vectorize`` or a bound method.

    The original is ``wrap(function, *args, **keywords)``.
    """

    wrap: Callable[..., Any]
    function: Any
    args: tuple[Any, ...]
    keywords: dict[str, Any]

    def restore(self) -> Any:
        return self.wrap(restored(self.function), *self.args, **self.keywords)


_STAND_INS = (_ModuleName, _ContrastCopy, _FunctionSnapshot, _WrappedFunction)


def _bind_method(function: Callable[..., Any], owner: Any) -> types.MethodType:
    """Call ``types.MethodType``, which cannot itself be pickled."""
    return types.MethodType(function, owner)


def _unwrap(value: Any) -> _WrappedFunction | None:
    """Take a wrapped function apart, without copying anything. Return None for any other value."""
    if isinstance(value, partial):
        return _WrappedFunction(partial, value.func, value.args, value.keywords)
    if isinstance(value, np.vectorize):
        options = {name: getattr(value, name) for name in ("otypes", "excluded", "signature")}
        return _WrappedFunction(np.vectorize, value.pyfunc, (), options)
    if inspect.ismethod(value):
        return _WrappedFunction(_bind_method, value.__func__, (value.__self__,), {})
    return None


def _names_in_code(code: types.CodeType) -> Iterator[str]:
    """Yield the global names and attribute names in compiled code and in its nested functions."""
    yield from code.co_names
    for nested in filter(inspect.iscode, code.co_consts):
        yield from _names_in_code(nested)


def _closure_cells(function: types.FunctionType) -> Iterator[tuple[str, types.CellType]]:
    return zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)


def _outer_variables(function: types.FunctionType) -> dict[str, Any]:
    """Return the current values of the globals and closure variables that a function names."""
    variables = {
        name: function.__globals__[name]
        for name in _names_in_code(function.__code__)
        if name in function.__globals__
    }
    for name, cell in _closure_cells(function):
        with suppress(ValueError):  # the variable has not been assigned yet
            variables[name] = cell.cell_contents
    return variables


def _is_function_of(module: str | None, value: Any) -> bool:
    """Tell whether a value is a Python function that was written in the module of this name."""
    return inspect.isfunction(value) and value.__globals__.get("__name__") == module


def _is_data(value: Any) -> bool:
    return isinstance(value, _DATA_TYPES) or dataclasses.is_dataclass(type(value))


def _snapshot(
    function: types.FunctionType, module: str | None, ancestors: tuple[Any, ...]
) -> _FunctionSnapshot:
    """Copy a function's defaults, and the data and the functions of ``module`` that it uses."""
    ancestors = (*ancestors, function)
    variables = {
        name: portable(value, module, ancestors)
        for name, value in _outer_variables(function).items()
        if _is_data(value) or (_is_function_of(module, value) and value not in ancestors)
    }
    defaults = portable(function.__defaults__)
    return _FunctionSnapshot(function, variables, defaults, portable(function.__kwdefaults__))


def portable(value: Any, module: str | None = None, ancestors: tuple[Any, ...] = ()) -> Any:
    """Return a deep copy of a value, or a stand-in for it. `restored` undoes this.

    Parameters
    ----------
    module
        The name of the caller's module. Only the functions written there are copied with their
        variables; a library's functions are kept as they are.
    ancestors
        The functions whose copying led to this value. They are not copied again, so that the
        copying of a recursive function ends.
    """
    if isinstance(value, _STAND_INS):
        return value
    if inspect.ismodule(value):
        return _ModuleName(value.__name__)
    if type(value).__module__ == "patsy.contrasts":
        return _ContrastCopy(type(value), copy.deepcopy(vars(value)))
    if _is_function_of(module, value):
        return _snapshot(value, module, ancestors)
    wrapped = _unwrap(value)
    if wrapped is not None and _is_function_of(module, wrapped.function):
        function = _snapshot(wrapped.function, module, ancestors)
        args = portable(wrapped.args)
        return _WrappedFunction(wrapped.wrap, function, args, portable(wrapped.keywords))
    if inspect.isbuiltin(value) and _is_data(value.__self__):  # such as a dictionary's get
        return getattr(portable(value.__self__), value.__name__)
    if isinstance(value, _DICTIONARY_VIEWS):
        value = list(value)
    try:
        return copy.deepcopy(value)
    except Exception:  # a database connection, say, cannot be copied, and so is shared
        return value


def restored(value: Any) -> Any:
    """Return the usable value for a result of `portable`. Other values are returned unchanged."""
    return value.restore() if isinstance(value, _STAND_INS) else value


def names_used_by(value: Any, ancestors: tuple[Any, ...] = ()) -> set[str]:
    """Return the global and attribute names in a function, and in its helpers from the same module.

    For a value without Python code, such as ``np.isnan``, the result holds just its own name.
    ``ancestors`` are the functions already being searched, so that recursion ends.
    """
    function = value.func if isinstance(value, partial) else getattr(value, "__func__", value)
    if not inspect.isfunction(function) or function in ancestors:
        return {getattr(function, "__name__", "")}
    module = function.__globals__.get("__name__")
    names = set(_names_in_code(function.__code__))
    for variable in _outer_variables(function).values():
        if _is_function_of(module, variable):
            names |= names_used_by(variable, (*ancestors, function))
    return names
