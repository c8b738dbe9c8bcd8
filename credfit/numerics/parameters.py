"""Structural parameters, and the coordinates in which the optimiser moves them.

The *structural* parameters of a model are those other than the regression coefficients: the
variance of a random effect, a dispersion, a correlation. Each model declares its own as `Parameter`
objects. A parameter has three forms:

- The *natural* value is the one that users see, such as the shape r of a gamma random effect.
- The *working* value is the one that the likelihood takes. It is the natural value or a reciprocal
  such as 1 / r, which makes "no heterogeneity" the ordinary point 0 instead of infinity.
- The *coordinate* is the transformation of the working value that the optimiser moves. The
  parameter's `Scale` defines it, as a link function does. Most scales are logarithmic far from the
  ends of the range, but linear near an end that an estimate may reach exactly.

A `Value` is a number, or a `Jet`, which is a number with its first and second derivatives.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from credfit.numerics.jet import Array, Jet, Value, exp, expm1, value_of
from credfit.numerics.newton import Box

Values: TypeAlias = dict[str, Value]  # working values, each under its `Parameter.key`

_MAX_STEP = 2.0  # of a coordinate in one iteration, which is a factor of e^2 on a log scale
_MIN_DISPERSION = 1e-9  # An estimate that reaches this is taken to be on its way to zero.


@dataclass(frozen=True)
class LinearScale:
    """The scale on which the working value is ``unit`` times the coordinate."""

    unit: float = 1.0
    low: float = -np.inf
    high: float = np.inf

    def value(self, coordinate: Value) -> Value:
        return coordinate * self.unit

    def coordinate(self, value: float) -> float:
        return value / self.unit


@dataclass(frozen=True)
class LogScale:
    """The scale on which the coordinate is the log of a working value that cannot be zero."""

    low: float = 1e-300
    high: float = 1e300

    def value(self, coordinate: Value) -> Value:
        return exp(coordinate)

    def coordinate(self, value: float) -> float:
        return np.log(value)


@dataclass(frozen=True)
class Log1pScale:
    """The scale log(1 + value / knee), for a variance that may be exactly zero.

    It is about linear for values below ``knee``, and logarithmic above.
    """

    knee: float = 0.02
    low: float = 0.0
    high: float = np.inf

    def value(self, coordinate: Value) -> Value:
        return self.knee * expm1(coordinate)

    def coordinate(self, value: float) -> float:
        return np.log1p(value / self.knee)


@dataclass(frozen=True)
class LogitScale:
    """A logit scale for a value from ``low`` to ``high``, on which both ends can be reached.

    The logit is that of a wider interval, which has the fraction ``margin`` added at each end.
    """

    low: float = 0.0
    high: float = 1.0
    margin: float = 0.02

    def value(self, coordinate: Value) -> Value:
        fraction = (1.0 + 2.0 * self.margin) / (1.0 + exp(-coordinate)) - self.margin
        return self.low + (self.high - self.low) * fraction

    def coordinate(self, value: float) -> float:
        fraction = (value - self.low) / (self.high - self.low)
        return np.log((fraction + self.margin) / (1.0 - fraction + self.margin))


@dataclass(frozen=True)
class ArcsinhScale:
    """The scale arcsinh(value), which is linear around zero and logarithmic far out either way."""

    low: float
    high: float

    def value(self, coordinate: Value) -> Value:
        return 0.5 * (expm1(coordinate) - expm1(-coordinate))

    def coordinate(self, value: float) -> float:
        return np.arcsinh(value)


# A scale's method ``value`` maps a coordinate to a working value, and ``coordinate`` maps it back.
# The optimiser keeps the working value within the scale's ``low`` and ``high``, ends included.
Scale: TypeAlias = LinearScale | LogScale | Log1pScale | LogitScale | ArcsinhScale


@dataclass(frozen=True)
class Parameter:
    """The declaration of a structural parameter.

    Attributes
    ----------
    name
        The name that users see.
    scale
        The map between its working value and the optimiser's coordinate.
    low, high
        The ends of the open interval of its natural values.
    edges
        The natural values on the boundary that are allowed as well, such as a variance of 0.
    null
        The natural value at which the model reduces to a smaller one, if there is such a value.
    reciprocal
        If this is a number c, the working value is 1 / (natural + c). If it is None, the working
        value is the natural one.
    at_edge
        The sentence that tells the user what an estimate on the boundary means.
    """

    name: str
    scale: Scale
    low: float = 0.0
    high: float = np.inf
    edges: tuple[float, ...] = ()
    null: float | None = None
    reciprocal: float | None = None
    at_edge: str = ""

    @property
    def key(self) -> str:
        """The name of the working value, such as "phi", "1/r" or "1/(k+1)"."""
        if self.reciprocal is None:
            return self.name
        return f"1/({self.name}+{self.reciprocal:g})" if self.reciprocal else f"1/{self.name}"

    def working(self, natural: float) -> float:
        """Convert a natural value to the working value."""
        return natural if self.reciprocal is None else 1.0 / (natural + self.reciprocal)

    def natural(self, working: Value) -> Value:
        """Convert a working value to the natural value."""
        if self.reciprocal is None:
            return working
        if value_of(working) == 0:
            return np.inf
        return 1.0 / working - self.reciprocal

    def admits(self, natural: float) -> bool:
        """Say whether the parameter may take this natural value."""
        return self.low < natural < self.high or natural in self.edges


_NO_HETEROGENEITY = (
    "The policyholders differ no more than chance explains, so the fit is that of the model "
    "without their effect, and their own experience has no weight."
)


def heterogeneity(
    name: str, reciprocal: float | None = None, at_edge: str = _NO_HETEROGENEITY
) -> Parameter:
    """Declare the parameter that sets the variance of a random effect.

    The effect vanishes at the working value 0. The natural value is then 0 too, or infinite if the
    working value is a reciprocal.
    """
    no_effect = 0.0 if reciprocal is None else np.inf
    return Parameter(
        name,
        Log1pScale(),
        edges=(no_effect,),
        null=no_effect,
        reciprocal=reciprocal,
        at_edge=at_edge,
    )


def dispersion(name: str) -> Parameter:
    """Declare a dispersion or a variance within policyholders, which must be positive."""
    return Parameter(name, LogScale(low=_MIN_DISPERSION))


class StructuralParameters:
    """The structural parameters of one fit, and the map from coordinates to their working values.

    A model whose parameters constrain one another overrides `linked` and `unlinked`.

    Attributes
    ----------
    parameters
        All of the model's structural parameters.
    held
        The natural values, by name, of those that are held fixed.
    free
        The others, which are estimated. The optimiser has one coordinate for each, in this order.
    """

    def __init__(self, parameters: Sequence[Parameter], held: Mapping[str, float]) -> None:
        self.parameters = tuple(parameters)
        self.held = {p.name: held[p.name] for p in self.parameters if p.name in held}
        self.free = [p for p in self.parameters if p.name not in held]

    @property
    def box(self) -> Box:
        """The bounds of the coordinates, and the longest step that each may take."""
        lower = np.array([p.scale.coordinate(p.scale.low) for p in self.free])
        upper = np.array([p.scale.coordinate(p.scale.high) for p in self.free])
        return Box(lower, upper, np.full(len(self.free), _MAX_STEP))

    def _held_values(self) -> Values:
        """Return the working values of the parameters that are held fixed."""
        held = (p for p in self.parameters if p.name in self.held)
        return {p.key: p.working(np.float64(self.held[p.name])) for p in held}

    def working(self, coordinates: Array, derivatives: bool = False) -> Values:
        """Return the working values of all parameters, given the coordinates of the free ones.

        With ``derivatives``, the free values are jets in which variable i is coordinate i.
        """
        values = self._held_values()
        for i, parameter in enumerate(self.free):
            scale = parameter.scale
            jet = scale.value(Jet.variable(coordinates[i], i))
            # A coordinate on its bound must give the end of the range without a rounding error.
            for end in (scale.low, scale.high):
                if coordinates[i] == scale.coordinate(end):
                    jet.value = np.float64(end)
            values[parameter.key] = jet if derivatives else jet.value
        return self.linked(values)

    def coordinates(self, values: Values) -> Array:
        """Return the coordinates of these working values, after clipping each to its range."""
        values = self.unlinked(values | self._held_values())
        coordinates = []
        for parameter in self.free:
            scale = parameter.scale
            clipped = np.clip(values[parameter.key], scale.low, scale.high)
            coordinates.append(scale.coordinate(clipped))
        return np.array(coordinates)

    def linked(self, values: Values) -> Values:
        """Turn the values that the scales give, each within its own range, into working values.

        They are the same, unless a subclass imposes a joint constraint here, such as that a
        covariance matrix is positive semidefinite.
        """
        return values

    def unlinked(self, values: Values) -> Values:
        """Undo `linked`."""
        return values
