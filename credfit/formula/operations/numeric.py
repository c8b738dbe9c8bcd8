"""The operators and numerical functions that a formula may use, such as ``*`` and ``np.log``.

Each `Operation` below gives the spellings in a formula (a leading dot marks a method), the function
that computes it on whole columns, and, where needed, a dummy function with the parameter names that
a formula may use. ``options`` names the arguments that must be constants, each with the converter
that checks it. The wrappers ``on_numbers``, ``without_overflow`` and ``comparison`` let a numpy
function take categorical columns, and the first two keep it from overflowing.
"""

import operator
from typing import Any

import numpy as np
import pandas as pd

from credfit.formula.operations import masked
from credfit.formula.operations.arithmetic import (
    comparison,
    decode_categorical,
    exclusive_or,
    on_numbers,
    without_overflow,
)
from credfit.formula.operations.constants import (
    Converter,
    any_of,
    as_digit_count,
    as_list,
    as_scalar,
    as_string,
)
from credfit.formula.operations.operation import Operation, one_operand, two_operands

# The functions of one operand that a formula may take from numpy.
NUMPY_FUNCTIONS = (
    *("absolute", "arcsinh", "arctan", "cbrt", "ceil", "cos", "exp", "expm1", "floor", "log"),
    *("log10", "log1p", "log2", "logical_not", "rint", "sign", "sin", "sqrt", "tanh", "trunc"),
)
_OTHER_SPELLINGS = {
    "absolute": ("abs", "np.abs", ".abs"),
    "exp": ("exp",),
    "log": ("log",),
    "sqrt": ("sqrt",),
}
CUT_OPTIONS: dict[str, Converter] = {
    "right": as_scalar,
    "include_lowest": as_scalar,
    "duplicates": as_scalar,
    "ordered": as_scalar,
    "bins": as_list,
    "labels": any_of(as_scalar, as_list),
    "precision": as_digit_count,
}

_multiply = without_overflow(operator.mul)
_maximum = on_numbers(np.maximum, allow_text=True)
_minimum = on_numbers(np.minimum, allow_text=True)


def _round(a: Any, decimals: int = 0) -> Any:
    return on_numbers(lambda x: np.round(x, decimals))(a)


def _clip(x: Any, lower: Any = None, upper: Any = None, min: Any = None, max: Any = None) -> Any:
    """Clip a column, under the keywords of pandas or of numpy. None or NaN means no limit."""
    for apply_limit, limit in (
        (_maximum, lower),
        (_minimum, upper),
        (_maximum, min),
        (_minimum, max),
    ):
        if np.ndim(limit) or not pd.isna(limit):
            x = apply_limit(x, limit)
    return x


def _between(x: Any, left: Any, right: Any, inclusive: str = "both") -> Any:
    above, below = {
        "both": (operator.ge, operator.le),
        "left": (operator.ge, operator.lt),
        "right": (operator.gt, operator.le),
        "neither": (operator.gt, operator.lt),
    }[inclusive]
    return comparison(above)(x, left) & comparison(below)(x, right)


def cut_at_breaks(
    x: Any,
    bins: list[Any],
    right: bool = True,
    labels: Any = None,
    *,
    precision: int = 3,
    include_lowest: bool = False,
    duplicates: str = "raise",
    ordered: bool = True,
) -> Any:
    """Apply ``pd.cut`` with a list of breaks or of intervals, and not with a number of bands."""
    return pd.cut(
        decode_categorical(x),
        pd.IntervalIndex(bins) if isinstance(bins[0], pd.Interval) else bins,
        right,
        labels,
        precision=precision,
        include_lowest=include_lowest,
        duplicates=duplicates,
        ordered=ordered,
    )


def _digitize(x: Any, bins: list[Any], right: bool = False) -> Any:
    return np.digitize(decode_categorical(x), bins, right)


def _interpolate(x: Any, xp: list[Any], fp: list[Any]) -> Any:
    return np.interp(decode_categorical(x), xp, fp)


_BINARY_FUNCTIONS = {
    ("+", "np.add", ".add"): without_overflow(operator.add, allow_text=True),
    ("-", "np.subtract", ".sub"): without_overflow(operator.sub, allow_text=True),
    ("*", "np.multiply", ".mul"): _multiply,
    ("**", "np.power", ".pow"): without_overflow(operator.pow),
    ("/", "np.divide", ".div"): on_numbers(operator.truediv),
    ("//", "np.floor_divide", ".floordiv"): on_numbers(operator.floordiv),
    ("%", "np.remainder", ".mod"): on_numbers(operator.mod),
    (">>",): on_numbers(np.right_shift),
    ("^",): exclusive_or,
    ("np.maximum",): _maximum,
    ("np.minimum",): _minimum,
    ("==", ".eq"): comparison(operator.eq),
    ("!=", ".ne"): comparison(operator.ne),
    ("<", ".lt"): comparison(operator.lt),
    ("<=", ".le"): comparison(operator.le),
    (">", ".gt"): comparison(operator.gt),
    (">=", ".ge"): comparison(operator.ge),
}
# With these rules, "false and missing" is false, and "true or missing" is true.
_AND_RULE = masked.three_valued_logic(decisive=False)
_OR_RULE = masked.three_valued_logic(decisive=True)

OPERATIONS = [
    *(
        Operation(spellings, function, two_operands)
        for spellings, function in _BINARY_FUNCTIONS.items()
    ),
    Operation(("&",), on_numbers(operator.and_), two_operands, missing_rule=_AND_RULE),
    Operation(("|",), on_numbers(operator.or_), two_operands, missing_rule=_OR_RULE),
    Operation(
        ("np.logical_and",), on_numbers(np.logical_and), two_operands, missing_rule=_AND_RULE
    ),
    Operation(("np.logical_or",), on_numbers(np.logical_or), two_operands, missing_rule=_OR_RULE),
    Operation(("unary-",), on_numbers(operator.neg), one_operand),
    Operation(("unary+",), on_numbers(operator.pos), one_operand),
    Operation(("unary~",), on_numbers(operator.invert), one_operand),
    *(
        Operation(
            (f"np.{name}", *_OTHER_SPELLINGS.get(name, ())),
            on_numbers(getattr(np, name)),
            one_operand,
        )
        for name in NUMPY_FUNCTIONS
    ),
    Operation(("np.square",), lambda x: _multiply(x, x)),
    Operation(("np.round", ".round"), _round, options={"decimals": as_digit_count}),
    Operation(
        ("round",),
        lambda number, ndigits=0: _round(number, ndigits),
        options={"ndigits": as_digit_count},
    ),
    Operation((".clip",), _clip),
    Operation(
        ("np.clip",), _clip, signature_of=lambda a, a_min=None, a_max=None, min=None, max=None: None
    ),
    Operation((".between",), _between, options={"inclusive": as_string}),
    Operation(("pd.cut",), cut_at_breaks, options=CUT_OPTIONS),
    Operation(("np.digitize",), _digitize, options={"bins": as_list, "right": as_scalar}),
    Operation(("np.interp",), _interpolate, options={"xp": as_list, "fp": as_list}),
]
