"""The arguments of a model's ``fit`` method, and the checks of ``fixed`` and ``start_params``.

Both of those arguments give values to parameters by name. A parameter is either a regression
coefficient, which may be any finite number, or a structural `Parameter` with a range of its own,
such as a variance.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from credfit.errors import DataError, suggest_name
from credfit.numerics.parameters import Parameter


@dataclass(frozen=True)
class FitOptions:
    """The checked arguments of ``fit``.

    Attributes
    ----------
    fixed
        The values of the parameters that are held and not estimated, on the scale that users see.
    start
        The user's starting values, on the same scale. They may cover only some parameters.
    cov_type
        The estimator of the covariance, such as "nonrobust", "HC1" or "cluster".
    maxiter
        The largest number of iterations in one search.
    method
        The name of the estimation method.
    tick
        The function to call once for each pass over the data, which advances the progress bar.
    """

    fixed: dict[str, float]
    start: dict[str, float]
    cov_type: str
    maxiter: int
    method: str
    tick: Callable[[], object]

    def has_user_values_for(self, names: Sequence[str]) -> bool:
        """Say whether the user has fixed any of these parameters, or given any starting value."""
        return bool(self.start or self.fixed.keys() & names)


def values_by_name(argument: str, values: Any, names: Sequence[str]) -> dict[str, float]:
    """Convert the user's parameter values to a dictionary of floats.

    ``values`` may be None, a mapping or Series, or a sequence with a value for each of the
    ``names``. NaN is dropped, because it stands for an unidentified parameter in the estimates of
    an earlier fit. ``argument`` is the name of the user's argument, for error messages.
    """
    if values is None:
        return {}
    if not hasattr(values, "items"):
        if np.shape(values) != (len(names),):
            raise DataError(
                f"{argument} must map names to values, or give all {len(names)} parameters in "
                "order."
            )
        values = dict(zip(names, values, strict=True))
    numbers = {}
    for name, value in values.items():
        try:
            numbers[name] = float(value)
        except (TypeError, ValueError):
            raise DataError(f"{argument}[{name!r}] must be a number, not {value!r}.") from None
    return {name: number for name, number in numbers.items() if not math.isnan(number)}


def check_values(
    argument: str,
    values: dict[str, float],
    coefficients: Sequence[str],
    parameters: Sequence[Parameter],
) -> None:
    """Raise `DataError` for a name that the model lacks, or a value outside its parameter's range.

    The model has the named ``coefficients`` and the structural ``parameters``. ``argument`` is the
    name of the user's argument, for error messages.
    """
    structural = {parameter.name: parameter for parameter in parameters}
    for name, value in values.items():
        if name in structural:
            parameter = structural[name]
            if not parameter.admits(value):
                allowed_edges = "".join(f", or at {edge:g}" for edge in parameter.edges)
                raise DataError(
                    f"{argument} gives {name} = {value:g}, but {name} lies between "
                    f"{parameter.low:g} and {parameter.high:g}{allowed_edges}."
                )
        elif name not in coefficients:
            hint = suggest_name(name, [*coefficients, *structural])
            if "[" in str(name):  # The name looks like that of a factor's level.
                hint += " A level that the table lacks is declared with C(column, levels=[...])."
            raise DataError(f"{argument} names {name!r}, which is not a parameter. {hint}")
        elif not math.isfinite(value):
            raise DataError(f"{argument} gives {name} = {value}, but a coefficient must be finite.")
