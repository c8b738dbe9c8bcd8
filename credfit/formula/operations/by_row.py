"""The operations that the interpreter knows. Each gives a row a value from that row alone.

A key is the operation's spelling: an operator, a function such as "np.log", or a method such as
".clip" or ".str.upper". An argument is a column or a scalar, unless it is listed as an option.
"""

import inspect
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from credfit.formula.operations import masked
from credfit.formula.operations.arithmetic import (
    comparison,
    exact,
    exclusive_or,
    on_numbers,
    uncategorised,
)
from credfit.formula.operations.constants import (
    dtype,
    either,
    items,
    mapping,
    require,
    scalar,
    text,
    whole,
)
from credfit.formula.operations.masked import Masked
from credfit.numerics.jet import Array

Function = Callable[..., Any]


@dataclass(frozen=True)
class Operation:
    """``options`` gives each constant argument its check, and ``rule`` says what stays missing.

    ``held`` marks the rows that lie beyond what was learnt at the fit.
    """

    function: Function
    signature: inspect.Signature
    options: Mapping[str, Function] = field(default_factory=dict)
    rule: Callable[..., Masked] = masked.where_present
    held: Callable[..., Array] | None = None

    def rule_for(self, options: dict[str, Any]) -> Callable[..., Masked]:
        return masked.with_gaps if _names_a_gap(options) else self.rule


def _names_a_gap(options: dict[str, Any]) -> bool:
    """As in ``x.replace(np.nan, 0)`` or ``zone.str.contains("A", na=False)``."""
    sought: Any = next((options[k] for k in ("arg", "to_replace", "values") if k in options), [])
    sought = sought if isinstance(sought, list | dict) else [sought]
    is_gap = (v is None or (isinstance(v, float) and not np.isfinite(v)) for v in sought)
    return options.get("na") is not None or any(is_gap)


OPERATIONS: dict[str, Operation] = {}


def define(
    names: str,
    function: Function,
    like: Function | None = None,
    rule: Callable[..., Masked] = masked.where_present,
    held: Callable[..., Array] | None = None,
    **options: Function,
) -> None:
    """``like`` lends its signature to a function that shows none."""
    operation = Operation(function, inspect.signature(like or function), options, rule, held)
    OPERATIONS.update(dict.fromkeys(names.split(), operation))


def _one(x: Any) -> None: ...
def _two(x1: Any, x2: Any) -> None: ...


# Operators

for _names, _function in {
    "+ np.add .add": exact(operator.add, takes_text=True),
    "- np.subtract .sub": exact(operator.sub, takes_text=True),
    "* np.multiply .mul": exact(operator.mul),
    "** np.power .pow": exact(operator.pow),
    "/ np.divide .div": on_numbers(operator.truediv),
    "// np.floor_divide .floordiv": on_numbers(operator.floordiv),
    "% np.remainder .mod": on_numbers(operator.mod),
    ">>": on_numbers(np.right_shift),
    "^": exclusive_or,
    "np.maximum": on_numbers(np.maximum, takes_text=True),
    "np.minimum": on_numbers(np.minimum, takes_text=True),
    "== .eq": comparison(operator.eq),
    "!= .ne": comparison(operator.ne),
    "< .lt": comparison(operator.lt),
    "<= .le": comparison(operator.le),
    "> .gt": comparison(operator.gt),
    ">= .ge": comparison(operator.ge),
}.items():
    define(_names, _function, _two)
define("&", on_numbers(operator.and_), _two, masked.decided_by(False))
define("|", on_numbers(operator.or_), _two, masked.decided_by(True))
define("np.logical_and", on_numbers(np.logical_and), _two, masked.decided_by(False))
define("np.logical_or", on_numbers(np.logical_or), _two, masked.decided_by(True))
define("unary-", on_numbers(operator.neg), _one)
define("unary+", on_numbers(operator.pos), _one)
define("unary~", on_numbers(operator.invert), _one)

# Numbers

ELEMENTARY = (
    *("absolute", "arcsinh", "arctan", "cbrt", "ceil", "cos", "exp", "expm1", "floor", "log"),
    *("log10", "log1p", "log2", "logical_not", "rint", "sign", "sin", "sqrt", "tanh", "trunc"),
)
for _name in ELEMENTARY:
    define(f"np.{_name}", on_numbers(getattr(np, _name)), _one)
OPERATIONS |= {name: OPERATIONS[f"np.{name}"] for name in ("log", "exp", "sqrt")}
OPERATIONS |= dict.fromkeys(("abs", "np.abs", ".abs"), OPERATIONS["np.absolute"])
define("np.square", lambda x: OPERATIONS["*"].function(x, x))


def _round(a: Any, decimals: int = 0) -> Any:
    return on_numbers(lambda x: np.round(x, decimals))(a)


def _clip(x: Any, lower: Any = None, upper: Any = None, min: Any = None, max: Any = None) -> Any:
    """Under the keywords of pandas and of numpy."""
    for name, limit in zip(("np.maximum", "np.minimum") * 2, (lower, upper, min, max), strict=True):
        if np.ndim(limit) or not pd.isna(limit):
            x = OPERATIONS[name].function(x, limit)
    return x


def _between(x: Any, left: Any, right: Any, inclusive: str = "both") -> Any:
    signs = {"both": ">= <=", "left": ">= <", "right": "> <=", "neither": "> <"}[inclusive]
    above, below = (OPERATIONS[sign].function for sign in signs.split())
    return above(x, left) & below(x, right)


def _cut(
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
    edges = pd.IntervalIndex(bins) if isinstance(bins[0], pd.Interval) else bins
    options = {"include_lowest": include_lowest, "duplicates": duplicates, "ordered": ordered}
    return pd.cut(uncategorised(x), edges, right, labels, precision=precision, **options)


CUT_OPTIONS: Any = dict.fromkeys(("right", "include_lowest", "duplicates", "ordered"), scalar)
CUT_OPTIONS |= {"bins": items, "labels": either(scalar, items), "precision": whole}
define("np.round .round", _round, decimals=whole)
define("round", lambda number, ndigits=0: _round(number, ndigits), ndigits=whole)
define(".clip", _clip)
define("np.clip", _clip, lambda a, a_min=None, a_max=None, min=None, max=None: None)
define(".between", _between, inclusive=text)
define("pd.cut", _cut, None, masked.where_present, None, **CUT_OPTIONS)
define(
    "np.digitize",
    lambda x, bins, right=False: np.digitize(uncategorised(x), bins, right),
    bins=items,
    right=scalar,
)
define("np.interp", lambda x, xp, fp: np.interp(uncategorised(x), xp, fp), xp=items, fp=items)

# Choices, and missing values


def _keep_where(condition: Any, x: Any, other: Any) -> Any:
    x, other = pd.Series(x), uncategorised(other)
    if isinstance(x.dtype, pd.CategoricalDtype):
        offered = pd.Series(other if np.ndim(other) else [other]).dropna().drop_duplicates()
        known = set(x.cat.categories)
        x = x.cat.add_categories([value for value in offered.tolist() if value not in known])
    elif x.dtype.kind not in "iufmM" or np.ndim(other) or isinstance(other, str):
        return pd.Series(np.where(condition, x.astype(object), np.asarray(other, dtype=object)))
    return x.where(np.asarray(condition, dtype=bool), other)


def _where(function: Function, x: Any, cond: Any, other: Any) -> Masked:
    return masked.chosen(function, cond, x, other)


def _mask(function: Function, x: Any, cond: Any, other: Any) -> Masked:
    return masked.chosen(function, masked.where_present(np.logical_not, cond), x, other)


def _fillna(function: Function, x: Any, value: Any) -> Masked:
    return masked.chosen(function, masked.with_gaps(pd.notna, x), x, value)


define("np.where", np.where, lambda condition, x, y: None, masked.chosen)
define(".where", _keep_where, lambda x, cond, other=np.nan: None, _where)
define(".mask", _keep_where, lambda x, cond, other=np.nan: None, _mask)
define(".fillna .combine_first", _keep_where, lambda x, value: None, _fillna)
define(".isna .isnull pd.isna pd.isnull", pd.isna, _one, masked.with_gaps)
define(".notna .notnull pd.notna pd.notnull", pd.notna, _one, masked.with_gaps)
for _name in ("isnan", "isinf", "isfinite"):
    define(f"np.{_name}", on_numbers(getattr(np, _name)), _one, masked.with_gaps)
for _name in ("fmax", "fmin"):
    define(f"np.{_name}", on_numbers(getattr(np, _name)), _two, masked.with_gaps)
define(
    "np.nan_to_num",
    lambda x, *, nan=0.0: np.nan_to_num(uncategorised(x), nan=nan, posinf=np.inf, neginf=-np.inf),
    rule=masked.with_gaps,
    nan=scalar,
)

# Look-ups and conversions

MAPPERS: dict[str, Function] = {f"np.{name}": getattr(np, name) for name in (*ELEMENTARY, "abs")}
MAPPERS |= {function.__qualname__: function for function in (int, float, bool, str, len, abs)}
MAPPERS |= {f"str.{name}": getattr(str, name) for name in ("lower", "upper", "strip")}
_UNSET = "no value"


def _mapper(value: Any) -> Any:
    require(any(value is function for function in MAPPERS.values()))
    return value


def _map(x: Any, arg: Any, na_action: Any = None) -> Any:
    return pd.Series(x).map(arg, na_action)


def _replace(x: Any, to_replace: Any, value: Any = _UNSET, *, regex: bool = False) -> Any:
    """A categorical stays one, in its order, though its categories may merge."""
    if value is _UNSET and not isinstance(to_replace, dict):
        raise TypeError("replace needs a value, or a dictionary")
    x, new = pd.Series(x), () if value is _UNSET else (value,)
    codes, distinct = pd.factorize(x, use_na_sentinel=False)
    is_categorical = isinstance(x.dtype, pd.CategoricalDtype)
    old = [*distinct, *(x.cat.categories if is_categorical else ())]
    # With an object among them, pandas 2 does not try to convert the result, and so does not warn.
    replaced = pd.Series([*old, object()], dtype=object).replace(to_replace, *new, regex=regex)[:-1]
    if is_categorical:
        categories = replaced[len(distinct) :].dropna().unique().tolist()
        replaced = replaced.where(replaced.isin(categories))
        return pd.Categorical(replaced, categories, x.cat.ordered).take(codes)
    replaced = masked.as_column(replaced.infer_objects())
    is_same_kind = replaced.dtype.kind in "iuf" and x.dtype.kind == "f"
    return (replaced.astype(x.dtype) if is_same_kind else replaced).take(codes)


def _astype(x: Any, dtype: str) -> Any:
    return (x if np.ndim(x) == 2 else pd.Series(x)).astype(dtype)


def _isin(x: Any, values: list[Any], *, invert: bool = False) -> Any:
    return pd.Series(x).isin(values) != bool(invert)


def _look_up(index: Any, table: list[Any]) -> Any:
    return pd.Series(table).to_numpy()[np.asarray(uncategorised(index))]


def _part(value: Any) -> Any:
    """A position or a slice."""
    parts = (value.start, value.stop, value.step) if isinstance(value, slice) else (value,)
    require(all(part is None or isinstance(scalar(part), int) for part in parts))
    require(value is not None)
    return value


def _columns_of(x: Any, key: Any) -> Any:
    if np.ndim(x) != 2:
        raise TypeError("a column has no columns to choose from")
    return x[:, key]


_replacement = either(scalar, mapping, items)
define(".map", _map, arg=either(_mapper, mapping), na_action=scalar)
define(".replace", _replace, to_replace=_replacement, value=_replacement, regex=scalar)
define(".astype", _astype, dtype=dtype)
define(".isin np.isin", _isin, values=items, invert=scalar)
define("constant[]", _look_up, table=items)
define("[:,]", _columns_of, key=_part)
define("I", lambda x: x)
define(".values .to_numpy np.asarray np.array", lambda x: np.asarray(x))

# Text and dates


def _text_method(name: str) -> Function:
    def method(x: Any, **options: Any) -> Any:
        given = {k: tuple(v) if isinstance(v, list) else v for k, v in options.items()}
        x = pd.Series(x)
        x = x.astype(object) if x.dtype.kind == "f" and x.isna().all() else x
        return getattr(x.str, name)(**{k: v for k, v in given.items() if v is not None})

    return method


def _date_part(name: str) -> Function:
    def part(x: Any) -> Any:
        x = uncategorised(pd.Series(x))
        is_day = x.dtype == object and pd.api.types.infer_dtype(x) == "date"
        return getattr((pd.to_datetime(x) if is_day else x).dt, name)

    return part


_TEXT_METHODS: dict[str, Function] = {
    "lower upper title len isdigit isalpha": _one,
    "strip lstrip rstrip": lambda x, to_strip=None: None,
    "startswith endswith": lambda x, pat, na=None: None,
    "contains": lambda x, pat, case=True, *, na=None, regex=True: None,
    "replace": lambda x, pat, repl, n=-1, case=None, *, regex=False: None,
    "slice": lambda x, start=None, stop=None, step=None: None,
    "zfill": lambda x, width: None,
}
_TEXT_OPTIONS = {"pat": either(text, items), "repl": text, "width": whole}
for _names, _like in _TEXT_METHODS.items():
    _options = list(inspect.signature(_like).parameters)[1:]
    for _name in _names.split():
        _checks = {option: _TEXT_OPTIONS.get(option, scalar) for option in _options}
        define(f".str.{_name}", _text_method(_name), _like, masked.where_present, None, **_checks)
define(".str[]", lambda x, key: pd.Series(x).str[key], key=_part)
for _name in ("year", "quarter", "month", "day", "day_of_week", "day_of_year", "hour", "days"):
    define(f".dt.{_name} .dt.{_name.replace('_', '')}", _date_part(_name))
