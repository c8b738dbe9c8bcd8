"""Structural parameters, and the coordinates in which the optimiser moves them.

A parameter has three forms. The *natural* one is what users see. The *working* one is what a
likelihood takes: 1 / r for r, so that "no heterogeneity" is the ordinary point zero. The
*coordinate* is logarithmic far from an edge and linear near one that an estimate can reach.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from credfit.numerics.jet import Array, Jet, Value, exp, expm1, plain
from credfit.numerics.newton import Box

Values: TypeAlias = dict[str, Value]  # working values, by each parameter's key


@dataclass(frozen=True)
class Linear:
    unit: float = 1.0
    low: float = -np.inf
    high: float = np.inf

    def value(self, u: Value) -> Value:
        return u * self.unit

    def coordinate(self, value: float) -> float:
        return value / self.unit


@dataclass(frozen=True)
class Log:
    low: float = 1e-300
    high: float = 1e300

    def value(self, u: Value) -> Value:
        return exp(u)

    def coordinate(self, value: float) -> float:
        return np.log(value)


@dataclass(frozen=True)
class FromZero:
    """Linear below ``knee`` and logarithmic above it."""

    knee: float = 0.02
    low: float = 0.0
    high: float = np.inf

    def value(self, u: Value) -> Value:
        return self.knee * expm1(u)

    def coordinate(self, value: float) -> float:
        return np.log1p(value / self.knee)


@dataclass(frozen=True)
class Between:
    """A logit that is stretched a little, so that both ends can be reached."""

    low: float = 0.0
    high: float = 1.0
    margin: float = 0.02

    def value(self, u: Value) -> Value:
        share = (1.0 + 2.0 * self.margin) / (1.0 + exp(-u)) - self.margin
        return self.low + (self.high - self.low) * share

    def coordinate(self, value: float) -> float:
        share = (value - self.low) / (self.high - self.low)
        return np.log((share + self.margin) / (1.0 - share + self.margin))


@dataclass(frozen=True)
class Signed:
    """Linear around zero and logarithmic far out on both sides."""

    low: float
    high: float

    def value(self, u: Value) -> Value:
        return 0.5 * (expm1(u) - expm1(-u))

    def coordinate(self, value: float) -> float:
        return np.arcsinh(value)


# A map from a coordinate to a working value, which stays within ``low`` and ``high``
Scale: TypeAlias = Linear | Log | FromZero | Between | Signed


@dataclass(frozen=True)
class Parameter:
    """A structural parameter.

    Its natural value lies strictly between ``low`` and ``high``, or at one of its ``edges``.
    ``null`` is the edge at which the model becomes a smaller one. With ``reciprocal`` = c, the
    working value is 1 / (natural + c). ``at_edge`` says what an estimate on an edge means.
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
        if self.reciprocal is None:
            return self.name
        return f"1/({self.name}+{self.reciprocal:g})" if self.reciprocal else f"1/{self.name}"

    def working(self, natural: float) -> float:
        return natural if self.reciprocal is None else 1.0 / (natural + self.reciprocal)

    def natural(self, working: Value) -> Value:
        if self.reciprocal is None:
            return working
        return 1.0 / working - self.reciprocal if plain(working) else np.inf

    def admits(self, natural: float) -> bool:
        return self.low < natural < self.high or natural in self.edges


_ALIKE = (
    "The policyholders differ no more than chance explains, so the fit is that of the model "
    "without their effect, and their own experience has no weight."
)


def heterogeneity(name: str, reciprocal: float | None = None, at_edge: str = _ALIKE) -> Parameter:
    """The parameter of a random effect, which may vanish."""
    edge = 0.0 if reciprocal is None else np.inf
    return Parameter(name, FromZero(), 0.0, np.inf, (edge,), edge, reciprocal, at_edge)


def dispersion(name: str) -> Parameter:
    """A variance within policyholders. An estimate at its least value is on its way to zero."""
    return Parameter(name, Log(low=1e-9))


class StructuralParameters:
    """The structural parameters of one fit: some held at natural values, the others free."""

    def __init__(self, parameters: Sequence[Parameter], held: Mapping[str, float]) -> None:
        self.parameters = tuple(parameters)
        self.held = {p.name: held[p.name] for p in self.parameters if p.name in held}
        self.free = [p for p in self.parameters if p.name not in held]

    @property
    def box(self) -> Box:
        lower = np.array([p.scale.coordinate(p.scale.low) for p in self.free])
        upper = np.array([p.scale.coordinate(p.scale.high) for p in self.free])
        return Box(lower, upper, np.full(len(self.free), 2.0))

    def _held_values(self) -> Values:
        held = (p for p in self.parameters if p.name in self.held)
        return {p.key: p.working(np.float64(self.held[p.name])) for p in held}

    def working(self, u: Array, derivatives: bool = False) -> Values:
        """Every parameter's working value. With derivatives, variable i is coordinate i."""
        values = self._held_values()
        for i, p in enumerate(self.free):
            value = p.scale.value(Jet.variable(u[i], i))
            for edge in (p.scale.low, p.scale.high):
                if u[i] == p.scale.coordinate(edge):
                    value.value = np.float64(edge)
            values[p.key] = value if derivatives else value.value
        return self.linked(values)

    def coordinates(self, values: Values) -> Array:
        """The coordinates nearest to these working values."""
        values = self.unlinked(values | self._held_values())
        inside = [(p.scale, np.clip(values[p.key], p.scale.low, p.scale.high)) for p in self.free]
        return np.array([scale.coordinate(value) for scale, value in inside])

    def linked(self, values: Values) -> Values:
        """Working values from separate ones, where the parameters constrain each other."""
        return values

    def unlinked(self, values: Values) -> Values:
        return values
