"""The operations of a formula that choose between values, or test for or fill missing ones.

Examples are ``np.where``, ``x.isna()`` and ``x.fillna(0)``. Unlike other operations, they can give
a value to a row in which an input is missing.

Each `Operation` below gives the spellings in a formula (a leading dot marks a method), the function
that computes it on whole columns, and a dummy function with the parameter names that a formula may
use. Its ``missing_rule`` is called with that function and the operands, each of which is a constant
or a `MaskedColumn` (a column's values and a mask of its missing rows). The rule
``masked.pass_missing`` shows the function the missing rows as NaN. Under ``masked.choose_branch``,
a row is missing only if its condition or its chosen branch is.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from credfit.formula.operations import masked
from credfit.formula.operations.arithmetic import decode_categorical, is_categorical, on_numbers
from credfit.formula.operations.constants import as_scalar
from credfit.formula.operations.masked import MaskedColumn
from credfit.formula.operations.operation import Operation, one_operand, two_operands


def _keep_where(condition: Any, x: Any, other: Any) -> pd.Series:
    """Return ``x`` where the condition holds and ``other`` elsewhere, like ``Series.where``.

    A categorical ``x`` gains the new values as categories, where pandas would refuse them. Any
    other ``x`` keeps its type only if it holds numbers or times and ``other`` is one such value.
    """
    x = pd.Series(x)
    other = decode_categorical(other)
    if is_categorical(x):
        replacements = pd.Series(other if np.ndim(other) else [other]).dropna().drop_duplicates()
        categories = set(x.cat.categories)
        x = x.cat.add_categories([new for new in replacements.tolist() if new not in categories])
    elif x.dtype.kind not in "iufmM" or np.ndim(other) or isinstance(other, str):
        return pd.Series(np.where(condition, x.astype(object), np.asarray(other, dtype=object)))
    return x.where(np.asarray(condition, dtype=bool), other)


def _where_rule(function: Callable[..., Any], x: Any, condition: Any, other: Any) -> MaskedColumn:
    """Evaluate ``x.where(condition, other)``, which keeps ``x`` where the condition is true."""
    return masked.choose_branch(function, condition, x, other)


def _mask_rule(function: Callable[..., Any], x: Any, condition: Any, other: Any) -> MaskedColumn:
    """Evaluate ``x.mask(condition, other)``, which keeps ``x`` where the condition is false."""
    return masked.choose_branch(function, masked.skip_missing(np.logical_not, condition), x, other)


def _fillna_rule(function: Callable[..., Any], x: Any, value: Any) -> MaskedColumn:
    """Evaluate ``x.fillna(value)``, which keeps ``x`` where it is not NaN."""
    return masked.choose_branch(function, masked.pass_missing(pd.notna, x), x, value)


def _nan_to_num(x: Any, *, nan: float = 0.0) -> Any:
    """Replace NaN. Infinities stay missing, where numpy would make huge numbers of them."""
    return np.nan_to_num(decode_categorical(x), nan=nan, posinf=np.inf, neginf=-np.inf)


_GIVEN_MISSING_ROWS = (
    ((".isna", ".isnull", "pd.isna", "pd.isnull"), pd.isna, one_operand),
    ((".notna", ".notnull", "pd.notna", "pd.notnull"), pd.notna, one_operand),
    (("np.isnan",), on_numbers(np.isnan), one_operand),
    (("np.isinf",), on_numbers(np.isinf), one_operand),
    (("np.isfinite",), on_numbers(np.isfinite), one_operand),
    (("np.fmax",), on_numbers(np.fmax), two_operands),
    (("np.fmin",), on_numbers(np.fmin), two_operands),
)

OPERATIONS = [
    Operation(
        ("np.where",), np.where, lambda condition, x, y: None, missing_rule=masked.choose_branch
    ),
    Operation(
        (".where",), _keep_where, lambda x, cond, other=np.nan: None, missing_rule=_where_rule
    ),
    Operation((".mask",), _keep_where, lambda x, cond, other=np.nan: None, missing_rule=_mask_rule),
    Operation(
        (".fillna", ".combine_first"), _keep_where, lambda x, value: None, missing_rule=_fillna_rule
    ),
    *(
        Operation(spellings, function, signature_of, missing_rule=masked.pass_missing)
        for spellings, function, signature_of in _GIVEN_MISSING_ROWS
    ),
    Operation(
        ("np.nan_to_num",),
        _nan_to_num,
        options={"nan": as_scalar},
        missing_rule=masked.pass_missing,
    ),
]
