"""The arguments of ``fit``, checked against a model's parameters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from credfit.errors import DataError, suggestion
from credfit.numerics.parameters import Parameter


@dataclass(frozen=True)
class FitOptions:
    """``fixed`` and ``start`` hold natural values. ``tick`` counts a pass over the data."""

    fixed: dict[str, float]
    start: dict[str, float]
    cov_type: str
    maxiter: int
    method: str
    tick: Callable[[], object]

    def gives(self, names: Sequence[str]) -> bool:
        """Whether the caller's values may bear on these parameters."""
        return bool(self.start or self.fixed.keys() & names)


def as_named(argument: str, values: Any, names: Sequence[str]) -> dict[str, float]:
    """Numbers by name. NaN, which stands for an unidentified parameter, is no value."""
    if values is None:
        return {}
    if not hasattr(values, "items"):
        if np.shape(values) != (len(names),):
            raise DataError(
                f"{argument} must map names to values, or give all {len(names)} parameters in "
                "order."
            )
        values = dict(zip(names, values, strict=True))
    named = {}
    for name, value in values.items():
        try:
            named[name] = float(value)
        except (TypeError, ValueError):
            raise DataError(f"{argument}[{name!r}] must be a number, not {value!r}.") from None
    return {name: value for name, value in named.items() if not math.isnan(value)}


def check_values(
    argument: str,
    values: dict[str, float],
    coefficients: Sequence[str],
    parameters: Sequence[Parameter],
) -> None:
    structural = {p.name: p for p in parameters}
    for name, value in values.items():
        if name in structural:
            if not (p := structural[name]).admits(value):
                edges = "".join(f", or at {edge:g}" for edge in p.edges)
                raise DataError(
                    f"{argument} gives {name} = {value:g}, but {name} lies between {p.low:g} and "
                    f"{p.high:g}{edges}."
                )
        elif name not in coefficients:
            hint = suggestion(name, [*coefficients, *structural])
            if "[" in str(name):
                hint += " A level that the table lacks is declared with C(column, levels=[...])."
            raise DataError(f"{argument} names {name!r}, which is not a parameter. {hint}")
        elif not math.isfinite(value):
            raise DataError(f"{argument} gives {name} = {value}, but a coefficient is finite.")
