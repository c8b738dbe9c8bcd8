"""Exact first and second derivatives in a few variables, carried through array arithmetic.

A likelihood is written once, as its formula. Given plain numbers it returns plain numbers, and
given jets it also returns their derivatives. Derivatives that are zero are never stored.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Value: TypeAlias = Any  # a float, an array or a Jet
Pair: TypeAlias = tuple[int, int]


def _times(a: Any, b: Any) -> Any:
    if isinstance(a, float) and a == 1.0:
        return b
    if isinstance(b, float) and b == 1.0:
        return a
    return a * b


def _add_to(terms: dict[Any, Any], key: Any, term: Any) -> None:
    # Never in place: one array often stands for several derivatives.
    terms[key] = terms[key] + term if key in terms else term


def _add_products(second: dict[Pair, Any], a: dict[int, Any], b: dict[int, Any]) -> None:
    for i, da in a.items():
        for j, db in b.items():
            product = _times(da, db)
            _add_to(second, (min(i, j), max(i, j)), 2.0 * product if i == j else product)


class Jet:
    """A value with its derivatives: ``first[i]``, and ``second[i, j]`` for i <= j."""

    __slots__ = ("first", "second", "value")
    __array_ufunc__ = None  # makes numpy hand ``array * jet`` over to the jet

    def __init__(self, value: Any, first: dict[int, Any], second: dict[Pair, Any]) -> None:
        self.value, self.first, self.second = value, first, second

    @classmethod
    def variable(cls, value: Any, index: int) -> "Jet":
        return cls(value, {index: 1.0}, {})

    def map(self, linear: Callable[[Any], Any]) -> "Jet":
        """Apply a linear operation to the value and to each derivative."""
        first = {i: linear(d) for i, d in self.first.items()}
        return Jet(linear(self.value), first, {ij: linear(d) for ij, d in self.second.items()})

    def holding(self, variable: int) -> "Jet":
        """With this variable taken as a constant."""
        first = {i: d for i, d in self.first.items() if i != variable}
        return Jet(
            self.value, first, {ij: d for ij, d in self.second.items() if variable not in ij}
        )

    def curvature(self, i: int, j: int) -> Any:
        return self.second.get((min(i, j), max(i, j)), 0.0)

    def __add__(self, other: Value) -> "Jet":
        if not isinstance(other, Jet):
            if isinstance(other, float) and other == 0.0:
                return self
            return Jet(self.value + other, self.first, self.second)
        first, second = dict(self.first), dict(self.second)
        for i, d in other.first.items():
            _add_to(first, i, d)
        for ij, d in other.second.items():
            _add_to(second, ij, d)
        return Jet(self.value + other.value, first, second)

    def __mul__(self, other: Value) -> "Jet":
        if not isinstance(other, Jet):
            return self.map(lambda d: _times(d, other))
        first = {i: _times(d, other.value) for i, d in self.first.items()}
        second = {ij: _times(d, other.value) for ij, d in self.second.items()}
        for i, d in other.first.items():
            _add_to(first, i, _times(d, self.value))
        for ij, d in other.second.items():
            _add_to(second, ij, _times(d, self.value))
        _add_products(second, self.first, other.first)
        return Jet(self.value * other.value, first, second)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Jet":
        return self.map(lambda d: -d)

    def __sub__(self, other: Value) -> "Jet":
        return self + -other

    def __rsub__(self, other: Value) -> "Jet":
        return -self + other

    def __truediv__(self, other: Value) -> "Jet":
        return self * np.divide(1.0, other) if not isinstance(other, Jet) else self * (1.0 / other)

    def __rtruediv__(self, other: Value) -> "Jet":
        inverse = np.divide(1.0, self.value)
        slope = -inverse * inverse
        return self.through(inverse, slope, -2.0 * slope * inverse) * other

    def through(self, value: Any, slope: Any, curvature: Any) -> "Jet":
        """The chain rule, for a function with this value, slope and curvature here."""
        second = {ij: _times(slope, d) for ij, d in self.second.items()}
        for i, di in self.first.items():
            bent = _times(curvature, di)
            for j, dj in self.first.items():
                if i <= j:
                    _add_to(second, (i, j), _times(bent, dj))
        return Jet(value, {i: _times(slope, d) for i, d in self.first.items()}, second)


def compose(outer: Jet, inner: dict[int, Value]) -> Jet:
    """The chain rule in several variables: put ``inner[i]`` in the place of variable i."""
    parts = {i: as_jet(inner[i]) if i in inner else Jet.variable(0.0, i) for i in outer.first}
    first: dict[int, Any] = {}
    second: dict[Pair, Any] = {}
    for i, part in parts.items():
        for k, d in part.first.items():
            _add_to(first, k, _times(outer.first[i], d))
        for kl, d in part.second.items():
            _add_to(second, kl, _times(outer.first[i], d))
        bent: dict[int, Any] = {}
        for j, other in parts.items():
            if (pair := (min(i, j), max(i, j))) in outer.second and part.first:
                for k, d in other.first.items():
                    _add_to(bent, k, _times(outer.second[pair], d))
        for k, dk in part.first.items():
            for m, dm in bent.items():
                if k <= m:
                    _add_to(second, (k, m), _times(dk, dm))
    return Jet(outer.value, first, second)


def as_jet(x: Value) -> Jet:
    return x if isinstance(x, Jet) else Jet(x, {}, {})


def plain(x: Value) -> Any:
    """The value without its derivatives."""
    return x.value if isinstance(x, Jet) else x


def take(x: Value, index: Any) -> Value:
    """Index the arrays in x. A scalar stands for all elements and stays as it is."""

    def pick(array: Any) -> Any:
        return array[index] if np.ndim(array) else array

    return x.map(pick) if isinstance(x, Jet) else pick(x)


def linearised(base: Value, weights: Sequence[Any], terms: Sequence[Value]) -> Jet:
    """``base`` with the derivatives, but not the values, of the weighted terms added."""
    total = as_jet(base)
    first, second = dict(total.first), dict(total.second)
    for weight, term in zip(weights, map(as_jet, terms), strict=True):
        for i, d in term.first.items():
            _add_to(first, i, _times(weight, d))
        for ij, d in term.second.items():
            _add_to(second, ij, _times(weight, d))
    return Jet(total.value, first, second)


def exp(x: Value) -> Value:
    value = np.exp(plain(x))
    return x.through(value, value, value) if isinstance(x, Jet) else value


def expm1(x: Value) -> Value:
    value = np.expm1(plain(x))
    return x.through(value, value + 1.0, value + 1.0) if isinstance(x, Jet) else value


def log(x: Value) -> Value:
    if not isinstance(x, Jet):
        return np.log(x)
    slope = np.divide(1.0, x.value)
    return x.through(np.log(x.value), slope, -slope * slope)


def log1p(x: Value) -> Value:
    if not isinstance(x, Jet):
        return np.log1p(x)
    slope = np.divide(1.0, 1.0 + x.value)
    return x.through(np.log1p(x.value), slope, -slope * slope)
