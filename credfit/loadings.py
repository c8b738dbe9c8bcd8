"""Named loadings: the multipliers of a premium for expenses, large losses and the like.

Fitted models and rate tables both keep their loadings as a dictionary from name to factor, in the
order in which they were added.
"""

import numbers
from collections.abc import Mapping
from decimal import Decimal
from math import inf, prod
from typing import Any, TypeAlias

from credfit.errors import DataError

Loadings: TypeAlias = Mapping[str, float]

# These are the other columns of explain_premium, in one model and in a Compound.
_OTHER_COLUMNS = (
    *("prior", "factor", "periods", "actual", "expected", "level", "premium"),
    *("frequency_prior", "frequency_factor", "severity_prior", "severity_factor"),
    "dependence_factor",
)


def positive_number(argument: str, value: Any, example: float = 1.05) -> float:
    """Return the value as a float, or raise an error unless it is a finite number above zero."""
    is_number = isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool)
    if not is_number or not 0 < float(value) < inf:
        raise DataError(f"{argument} must be a positive number, such as {example}, not {value!r}.")
    return float(value)


def check_loading_name(name: Any) -> None:
    """Refuse a name that cannot head a column of ``explain_premium`` beside the other columns."""
    if not isinstance(name, str) or not name or name != name.strip():
        raise DataError(
            f"A loading's name must be text without outer spaces, such as 'expenses', not {name!r}."
        )
    if name in _OTHER_COLUMNS:
        raise DataError(
            f"explain_premium has a column {name!r} already. Give the loading another name."
        )


def combine_loadings(*sets: Loadings) -> dict[str, float]:
    """Join several sets of loadings. The factors of loadings with the same name are multiplied."""
    names = dict.fromkeys(name for loadings in sets for name in loadings)
    return {name: prod(loadings.get(name, 1.0) for loadings in sets) for name in names}
