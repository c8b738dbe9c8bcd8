"""The description of one operation that a formula may apply to columns, such as ``x.clip(0, 9)``.

The formula compiler uses an `Operation` to check the arguments of a call, and the interpreter uses
it to compute the values. An argument is of one of two kinds. An *operand* is a column or a single
value. An *option* is a constant that configures the operation, such as the ``bins`` of ``pd.cut``.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from credfit.formula.operations import masked
from credfit.formula.operations.constants import Converter
from credfit.formula.operations.masked import MissingRule
from credfit.numerics.jet import Array

# The options of map, replace and isin that list the values to look for in the column.
_SEARCH_OPTIONS = ("arg", "to_replace", "values")


@dataclass(frozen=True)
class Operation:
    """A function that gives each row a value from that row's operands and from fixed options.

    Attributes
    ----------
    spellings
        The ways to write it: as an operator ("+"), a function ("np.add") or a method (".add").
        The column on which a method is called is its first operand.
    function
        It takes the operands by position and the options by keyword, and returns all rows' values.
    signature_of
        A dummy function with the parameters that a formula may use, if ``function`` has others.
    options
        For each option, a converter that returns its value as plain data, or else raises
        ``UnsupportedError``. Every parameter that is not listed here is an operand.
    missing_rule
        It calls ``function`` on the right rows, and decides which rows of the result are missing.
        By default a row is missing if any operand is.
    beyond_range
        Given the first operand and the options, it marks the rows that lie outside the range of
        the fit. Only transforms that evaluate such rows at the boundary have one.
    """

    spellings: tuple[str, ...]
    function: Callable[..., Any]
    signature_of: Callable[..., Any] | None = None
    options: Mapping[str, Converter] = field(default_factory=dict)
    missing_rule: MissingRule = masked.skip_missing
    beyond_range: Callable[..., Array] | None = None

    @cached_property
    def signature(self) -> inspect.Signature:
        return inspect.signature(self.signature_of or self.function)

    def missing_rule_for(self, options: dict[str, Any]) -> MissingRule:
        """Return the rule for one call. Its options may ask to see the missing rows."""
        return masked.pass_missing if _handles_missing_values(options) else self.missing_rule


def _handles_missing_values(options: dict[str, Any]) -> bool:
    """Tell whether a call's options say what to do with missing values, infinities included.

    Examples are ``x.replace(np.nan, 0)`` and ``zone.str.contains("A", na=False)``.
    """
    if options.get("na") is not None:
        return True
    sought: Any = next((options[name] for name in _SEARCH_OPTIONS if name in options), [])
    if not isinstance(sought, list | dict):
        sought = [sought]
    return any(
        value is None or (isinstance(value, float) and not np.isfinite(value)) for value in sought
    )


def one_operand(x: Any) -> None:
    """Serve as ``signature_of`` for an operation on one operand."""


def two_operands(x1: Any, x2: Any) -> None:
    """Serve as ``signature_of`` for an operation on two operands, named as in numpy."""
