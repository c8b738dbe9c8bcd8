"""Forward-mode automatic differentiation to second order, on numpy arrays.

A *jet* is a value together with its first and second derivatives in a few variables. Arithmetic on
jets applies the rules of differentiation (Griewank and Walther 2008). So a likelihood is written
once, as its formula: given plain numbers it returns plain numbers, and given jets it also returns
exact derivatives. The functions `exp`, `expm1`, `log` and `log1p` here accept both.

Variables are identified by integers of the caller's choice. Everything is elementwise: if a
variable is an array, such as the linear predictor, element i of a derivative is taken in element i
of the variable. A derivative that is the same for all elements may be stored as a scalar, and one
that is identically zero is not stored.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Value: TypeAlias = Any  # a float, an array or a Jet
Numeric: TypeAlias = Any  # a float or an array, but no Jet
FirstDerivatives: TypeAlias = dict[int, Numeric]  # by variable
SecondDerivatives: TypeAlias = dict[tuple[int, int], Numeric]  # by pair of variables i <= j


def _ordered(i: int, j: int) -> tuple[int, int]:
    """Return the key under which the second derivative in two variables is stored."""
    return (i, j) if i <= j else (j, i)


def _times(a: Numeric, b: Numeric) -> Numeric:
    """Multiply, without a pass over an array if the other operand is the scalar 1."""
    if isinstance(a, float) and a == 1.0:
        return b
    if isinstance(b, float) and b == 1.0:
        return a
    return a * b


def _accumulate(derivatives: dict[Any, Numeric], key: Any, term: Numeric) -> None:
    """Add a term to the derivative with this key. A missing derivative counts as zero."""
    # The addition is never in place, because several derivatives often share one array.
    derivatives[key] = derivatives[key] + term if key in derivatives else term


def _accumulate_multiple(
    first: FirstDerivatives, second: SecondDerivatives, weight: Numeric, jet: "Jet"
) -> None:
    """Add the derivatives of a jet, times a weight, to ``first`` and ``second``."""
    for i, derivative in jet.first.items():
        _accumulate(first, i, _times(derivative, weight))
    for pair, derivative in jet.second.items():
        _accumulate(second, pair, _times(derivative, weight))


class Jet:
    """A value with its first and second derivatives.

    Attributes
    ----------
    value
        A float or an array.
    first
        ``first[i]`` is the derivative in variable i.
    second
        ``second[i, j]`` is the second derivative in variables i and j. Only i <= j is stored.
    """

    __slots__ = ("first", "second", "value")
    __array_ufunc__ = None  # This makes numpy hand ``array * jet`` over to the jet.

    def __init__(self, value: Numeric, first: FirstDerivatives, second: SecondDerivatives) -> None:
        self.value = value
        self.first = first
        self.second = second

    @classmethod
    def variable(cls, value: Numeric, index: int) -> "Jet":
        """Return the independent variable with this number, at this value."""
        return cls(value, {index: 1.0}, {})

    def map(self, linear: Callable[[Numeric], Numeric]) -> "Jet":
        """Apply a linear operation, such as a sum or a selection, to the value and derivatives."""
        first = {i: linear(derivative) for i, derivative in self.first.items()}
        second = {pair: linear(derivative) for pair, derivative in self.second.items()}
        return Jet(linear(self.value), first, second)

    def with_constant_variable(self, variable: int) -> "Jet":
        """Treat a variable as a constant, by dropping all derivatives in it."""
        first = {i: derivative for i, derivative in self.first.items() if i != variable}
        second = {pair: term for pair, term in self.second.items() if variable not in pair}
        return Jet(self.value, first, second)

    def curvature(self, i: int, j: int) -> Numeric:
        """Return the second derivative in two variables, in either order. It may be 0."""
        return self.second.get(_ordered(i, j), 0.0)

    def __add__(self, other: Value) -> "Jet":
        if not isinstance(other, Jet):
            if isinstance(other, float) and other == 0.0:
                return self
            return Jet(self.value + other, self.first, self.second)
        first = dict(self.first)
        second = dict(self.second)
        _accumulate_multiple(first, second, 1.0, other)
        return Jet(self.value + other.value, first, second)

    def __mul__(self, other: Value) -> "Jet":
        """Apply the product rule: (f g)_ij = f_ij g + f g_ij + f_i g_j + f_j g_i."""
        if not isinstance(other, Jet):
            return self.map(lambda part: _times(part, other))
        first: FirstDerivatives = {}
        second: SecondDerivatives = {}
        _accumulate_multiple(first, second, other.value, self)
        _accumulate_multiple(first, second, self.value, other)
        for i, left_slope in self.first.items():
            for j, right_slope in other.first.items():
                product = _times(left_slope, right_slope)
                _accumulate(second, _ordered(i, j), 2.0 * product if i == j else product)
        return Jet(self.value * other.value, first, second)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Jet":
        return self.map(lambda part: -part)

    def __sub__(self, other: Value) -> "Jet":
        return self + -other

    def __rsub__(self, other: Value) -> "Jet":
        return -self + other

    def __truediv__(self, other: Value) -> "Jet":
        # Unlike Python's division of floats, numpy's gives infinity for a divisor of zero.
        reciprocal = 1.0 / other if isinstance(other, Jet) else np.divide(1.0, other)
        return self * reciprocal

    def __rtruediv__(self, other: Value) -> "Jet":
        reciprocal = np.divide(1.0, self.value)
        slope = -reciprocal * reciprocal
        return self.chain(reciprocal, slope, -2.0 * slope * reciprocal) * other

    def chain(self, value: Numeric, slope: Numeric, curvature: Numeric) -> "Jet":
        """Return f(self) by the chain rule, given f, f' and f'' at ``self.value``."""
        first: FirstDerivatives = {}
        second: SecondDerivatives = {}
        _accumulate_multiple(first, second, slope, self)
        for i, slope_in_i in self.first.items():
            scaled_curvature = _times(curvature, slope_in_i)
            for j, slope_in_j in self.first.items():
                if i <= j:
                    _accumulate(second, (i, j), _times(scaled_curvature, slope_in_j))
        return Jet(value, first, second)


def compose(outer: Jet, inner: dict[int, Value]) -> Jet:
    """Apply the chain rule in several variables.

    ``outer`` is a function f with its derivatives in the variables y_i, and ``inner[i]`` is y_i as
    a function of other variables x_k. A variable that ``inner`` lacks stays a variable of the
    result. The result is f with its derivatives in x:

        df / dx_k       = sum over i of f_i dy_i/dx_k
        d2f / dx_k dx_m = sum over i of f_i d2y_i/dx_k dx_m
                          + sum over i and j of f_ij dy_i/dx_k dy_j/dx_m
    """
    arguments = {i: as_jet(inner[i]) if i in inner else Jet.variable(0.0, i) for i in outer.first}
    first: FirstDerivatives = {}
    second: SecondDerivatives = {}
    for i, argument in arguments.items():
        if not argument.first and not argument.second:
            continue
        _accumulate_multiple(first, second, outer.first[i], argument)
        slopes_of_f_i: FirstDerivatives = {}  # for each m, the sum over j of f_ij dy_j/dx_m
        for j, other in arguments.items():
            pair = _ordered(i, j)
            if pair in outer.second:
                for m, slope in other.first.items():
                    _accumulate(slopes_of_f_i, m, _times(outer.second[pair], slope))
        for k, slope in argument.first.items():
            for m, slope_of_f_i in slopes_of_f_i.items():
                if k <= m:
                    _accumulate(second, (k, m), _times(slope, slope_of_f_i))
    return Jet(outer.value, first, second)


def as_jet(x: Value) -> Jet:
    """Return a jet as it is, and a number or an array as a jet without derivatives."""
    return x if isinstance(x, Jet) else Jet(x, {}, {})


def value_of(x: Value) -> Numeric:
    """Return the value of x without its derivatives."""
    return x.value if isinstance(x, Jet) else x


def take(x: Value, index: Any) -> Value:
    """Return ``x[index]``. A scalar, also within a jet, stands for all elements and is kept."""

    def select(part: Numeric) -> Numeric:
        return part[index] if np.ndim(part) else part

    return x.map(select) if isinstance(x, Jet) else select(x)


def add_weighted_derivatives(
    base: Value, weights: Sequence[Numeric], terms: Sequence[Value]
) -> Jet:
    """Return a jet with the value of ``base`` and the derivatives of base + sum(weight * term).

    The weights count as constants. If they are the slopes of a function g in the terms, this adds
    the part of the derivatives of g(terms) that does not involve the second derivatives of g.
    """
    base = as_jet(base)
    first = dict(base.first)
    second = dict(base.second)
    for weight, term in zip(weights, terms, strict=True):
        _accumulate_multiple(first, second, weight, as_jet(term))
    return Jet(base.value, first, second)


def exp(x: Value) -> Value:
    value = np.exp(value_of(x))
    return x.chain(value, value, value) if isinstance(x, Jet) else value


def expm1(x: Value) -> Value:
    value = np.expm1(value_of(x))
    return x.chain(value, value + 1.0, value + 1.0) if isinstance(x, Jet) else value


def log(x: Value) -> Value:
    if not isinstance(x, Jet):
        return np.log(x)
    slope = np.divide(1.0, x.value)
    return x.chain(np.log(x.value), slope, -slope * slope)


def log1p(x: Value) -> Value:
    if not isinstance(x, Jet):
        return np.log1p(x)
    slope = np.divide(1.0, 1.0 + x.value)
    return x.chain(np.log1p(x.value), slope, -slope * slope)
