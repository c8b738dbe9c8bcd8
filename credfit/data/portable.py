"""Stand-ins for what a formula may use and pickle refuses: modules, and patsy's contrasts."""

import importlib
import inspect
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class _Module:
    name: str


@dataclass(frozen=True)
class _Instance:
    kind: Any
    state: dict[str, Any]


def portable(value: Any) -> Any:
    if inspect.ismodule(value):
        return _Module(value.__name__)
    if type(value).__module__ == "patsy.contrasts":
        return _Instance(type(value), vars(value))
    return value


def restored(value: Any) -> Any:
    if isinstance(value, _Instance):
        instance = value.kind.__new__(value.kind)
        vars(instance).update(value.state)
        return instance
    return importlib.import_module(value.name) if isinstance(value, _Module) else value
