"""The functions that learn from the rows of the fit, such as ``center`` and ``bs``.

Each summarises the partitions, and learns plain data from the summaries. From then on it is the
operation ``name(x, learnt=...)``, which needs no other row.
"""

import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from credfit.formula.operations import splines
from credfit.formula.operations.arithmetic import uncategorised
from credfit.formula.operations.by_row import CUT_OPTIONS, OPERATIONS, Function, define
from credfit.formula.operations.constants import items, require, scalar
from credfit.formula.operations.splines import Frequencies, State
from credfit.numerics.jet import Array

MAX_COLUMNS = 3_000
_MAX_DEGREE = 15


@dataclass(frozen=True)
class Learner:
    """``learn`` takes the pooled summary in the place of the column, and the call's options."""

    operation: str
    summarise: Callable[..., Any]
    pool: Callable[[list[Any]], Any]
    learn: Callable[..., State]
    takes_gaps: bool = False  # those that the expression makes, such as a value outside the bands

    @property
    def signature(self) -> inspect.Signature:
        return inspect.signature(self.learn)


def _unit(x: Any) -> str | None:
    return pd.Series(x).dt.unit if np.ndim(x) == 1 and x.dtype.kind in "mM" else None


def _numbers(x: Any, unit: str | None) -> Array:
    """Dates count in the unit that they had in the fit."""
    if _unit(x) is None:
        return np.asarray(uncategorised(x), dtype=float)
    times = pd.Series(x).dt.as_unit(unit or _unit(x))
    return np.where(times.isna(), np.nan, times.array.asi8)


def is_usable(x: Any) -> Array:
    """The rows that may be learnt from."""
    unusable = ~np.isfinite(x) if x.dtype.kind == "f" else pd.isna(x)
    return ~np.asarray(np.reshape(np.asarray(unusable), (len(x), -1)).any(axis=1))


def _record(**checks: Function) -> Function:
    """The check of a learnt state, which may have come from a file."""

    def check(state: Any) -> State:
        require(isinstance(state, dict) and state.keys() <= checks.keys())
        return {name: convert(state.get(name)) for name, convert in checks.items()}

    return check


def _finite(dimensions: int, is_optional: bool = False) -> Function:
    def check(value: Any) -> Any:
        if value is None and is_optional:
            return None
        array = np.asarray(value)
        require(array.dtype.kind in "iuf" and array.ndim == dimensions and np.isfinite(array).all())
        require(max(array.shape, default=0) <= MAX_COLUMNS)
        return array.astype(float)[()]

    return check


def _among(*choices: Any) -> Function:
    def check(value: Any) -> Any:
        require((value := scalar(value)) in choices and not isinstance(value, float))
        return value

    return check


_UNIT, _FLAG = _among(None, "s", "ms", "us", "ns"), _among(False, True)

# Centring and scaling


@dataclass(frozen=True)
class _Moments:
    count: int
    mean: Array
    squares: Array
    unit: str | None = None

    @classmethod
    def of(cls, x: Any, **options: Any) -> "_Moments":
        numbers = _numbers(x, None).reshape(len(x), -1)
        mean = numbers.mean(axis=0)
        return cls(len(x), mean, ((numbers - mean) ** 2).sum(axis=0), _unit(x))

    @classmethod
    def pooled(cls, parts: list["_Moments"]) -> "_Moments":
        count = sum(part.count for part in parts)
        mean = np.sum([part.count * part.mean for part in parts], axis=0) / count
        squares = [part.squares + part.count * (part.mean - mean) ** 2 for part in parts]
        return cls(count, mean, np.sum(squares, axis=0), parts[0].unit)


def _learn_scale(x: _Moments, center: bool = True, rescale: bool = True, ddof: int = 0) -> State:
    spread = np.sqrt(x.squares / (x.count - ddof)) if rescale else np.ones_like(x.mean)
    if not (spread > 0).all():
        raise ValueError("its input is constant")
    return {"centre": x.mean * center, "scale": spread, "unit": x.unit}


def _scale(x: Any, learnt: State) -> Any:
    numbers = _numbers(x, learnt["unit"]).reshape(len(x), -1)
    scaled = ((numbers - learnt["centre"]) / learnt["scale"]).reshape(np.shape(x))
    return pd.Series(scaled) if isinstance(x, pd.Series) else scaled


def _product(*bases: Any, constraints: Any = None) -> Array:
    matrices = [_numbers(basis, None).reshape(len(basis), -1) for basis in bases]
    if math.prod(matrix.shape[1] for matrix in matrices) > MAX_COLUMNS:
        raise ValueError(f"it has more than {MAX_COLUMNS:,} columns")
    return np.asarray(patsy.te(*matrices, constraints=constraints))


def _learn_te(*x: _Moments, constraints: Any = None) -> State:
    constraints = x[0].mean if splines.is_centring(constraints) else constraints
    return {"constraints": None if constraints is None else np.atleast_2d(constraints)}


define("scale", _scale, learnt=_record(centre=_finite(1), scale=_finite(1), unit=_UNIT))
define(
    "te",
    lambda *x, learnt: _product(*x, **learnt),
    learnt=_record(constraints=_finite(2, is_optional=True)),
)

# Splines and polynomials


def _frequencies(x: Any, **options: Any) -> tuple[Frequencies, str | None]:
    numbers = _numbers(x, None).reshape(len(x))
    if options.get("knots") is not None and not isinstance(options.get("constraints"), str):
        numbers = np.array([numbers.min(), numbers.max()])  # the range is all there is to learn
    return Frequencies(*np.unique(numbers, return_counts=True)), _unit(x)


def _spline(name: str, learn: Callable[..., State], **checks: Function) -> Learner:
    def within(x: Any, learnt: State) -> tuple[Array, Array]:
        numbers = _numbers(x, learnt["unit"]).reshape(len(x))
        numbers = np.where(np.isfinite(numbers), numbers, np.nan)
        if name in ("cc", "poly"):  # a cyclic spline wraps around, and a polynomial goes on
            return numbers, numbers
        return numbers, np.clip(numbers, learnt["lower_bound"], learnt["upper_bound"])

    def basis(x: Any, learnt: State) -> Array:
        inside = within(x, learnt)[1]
        known = ~np.isnan(inside)
        anywhere = learnt.get("lower_bound", 0.0)
        values, place = np.unique(np.where(known, inside, anywhere), return_inverse=True)
        columns = splines.BASES[name](values, **{key: learnt[key] for key in checks})[place]
        columns[~known] = np.nan
        return columns

    def held(x: Any, learnt: State) -> Array:
        return np.abs(np.subtract(*within(x, learnt))) > 0

    @functools.wraps(learn)
    def learn_with_unit(x: Any, **options: Any) -> State:
        if options.get("knots") is not None:
            options["knots"] = np.atleast_1d(options["knots"])
        return learn(x[0], **options) | {"unit": x[1]}

    def pooled(parts: list[Any]) -> Any:
        return Frequencies.pooled([part[0] for part in parts]), parts[0][1]

    define(name, basis, held=held, learnt=_record(**checks, unit=_UNIT))
    return Learner(name, _frequencies, pooled, learn_with_unit)


_KNOTS = {"lower_bound": _finite(0), "upper_bound": _finite(0), "knots": _finite(1)}
_CUBIC = _KNOTS | {"constraints": _finite(2, is_optional=True)}
_B_SPLINE = _KNOTS | {"degree": _among(*range(_MAX_DEGREE + 1)), "include_intercept": _FLAG}

# Bands, codes and text


def _as_is(x: Any, **options: Any) -> pd.Series:
    return pd.Series(x)


def _banding(x: pd.Series, cutter: Function, count: Any, options: dict[str, Any]) -> State:
    x = uncategorised(x)
    edges = cutter(x, count, retbins=True, **options)[1]
    return {"bins": items(edges), "low": scalar(x.min()), "high": scalar(x.max())} | options


def _learn_cut(
    x: pd.Series,
    bins: int,
    right: bool = True,
    labels: Any = None,
    *,
    precision: int = 3,
    include_lowest: bool = False,
    duplicates: str = "raise",
) -> State:
    options = {"right": right, "labels": labels, "precision": precision, "duplicates": duplicates}
    return _banding(x, pd.cut, bins, options | {"include_lowest": include_lowest})


def _learn_qcut(
    x: pd.Series, q: Any, labels: Any = None, *, precision: int = 3, duplicates: str = "raise"
) -> State:
    options = {"labels": labels, "precision": precision, "duplicates": duplicates}
    return _banding(x, pd.qcut, q, options) | {"right": True, "include_lowest": True}


def _inside(x: Any, learnt: State) -> pd.Series:
    return pd.Series(uncategorised(x)).clip(learnt["low"], learnt["high"])


def _bands(x: Any, learnt: State) -> Any:
    options = {key: value for key, value in learnt.items() if key not in ("low", "high")}
    return OPERATIONS["pd.cut"].function(_inside(x, learnt), **options)


def _codes(x: Any, learnt: State) -> pd.Series:
    places, distinct = pd.factorize(pd.Series(x))
    codes = np.append(pd.Index(learnt["categories"]).get_indexer(distinct.tolist()), -1)[places]
    if (new := (codes < 0) & is_usable(x)).any():
        raise ValueError(f"the fit never saw the category {np.asarray(x)[new][0]!r}")
    is_unknown = (codes < 0) & (not learnt["has_gaps"])  # pandas' -1, which the fit never had
    return pd.Series(np.where(is_unknown, np.nan, codes) if is_unknown.any() else codes)


def _categories(x: pd.Series) -> tuple[pd.Index, bool]:
    return x.cat.categories, bool(x.hasnans)


def _pooled_categories(parts: list[tuple[pd.Index, bool]]) -> State:
    every, gaps = zip(*parts, strict=True)
    union = functools.reduce(lambda a, b: a if a.equals(b) else a.union(b), every)
    return {"categories": items(union), "has_gaps": any(gaps)}


def _as_text(x: Any, learnt: State) -> pd.Series:
    """Numbers are spelt as in the fit, whatever the other rows did to their type."""
    codes, distinct = pd.factorize(uncategorised(pd.Series(x)))

    def spelt(value: Any) -> str:
        if isinstance(value, pd.Timestamp):
            return str(value).removesuffix(" 00:00:00")
        if isinstance(value, bool | np.bool_) or not isinstance(value, int | float | np.number):
            return str(value)
        if learnt["kind"] == "i" and float(value).is_integer():
            return str(int(value))
        return str(
            float(value) if learnt["kind"] == "f" and np.dtype(type(value)) == int else value
        )

    values = distinct.to_numpy() if distinct.dtype.kind in "iuf" else distinct
    return pd.Series(np.array([*map(spelt, values), np.nan], dtype=object)[codes], dtype=object)


def _number_kind(x: Any, **options: Any) -> str | None:
    return {"i": "i", "u": "i", "f": "f"}.get(uncategorised(pd.Series(x)).dtype.kind)


_BANDS = {key: check for key, check in CUT_OPTIONS.items() if key != "ordered"}
define(
    "bands",
    _bands,
    held=lambda x, learnt: is_usable(x) & np.asarray(_inside(x, learnt) != uncategorised(x)),
    learnt=_record(low=scalar, high=scalar, **_BANDS),
)
define("codes", _codes, learnt=_record(categories=items, has_gaps=_FLAG))
define("as_text", _as_text, learnt=_record(kind=_among(None, "i", "f")))

_STANDARDIZE = Learner("scale", _Moments.of, _Moments.pooled, _learn_scale)
_joined = functools.partial(pd.concat, ignore_index=True)
LEARNERS = {
    "center": Learner(
        "scale", _Moments.of, _Moments.pooled, lambda x: _learn_scale(x, True, False)
    ),
    "standardize": _STANDARDIZE,
    "scale": _STANDARDIZE,
    "te": Learner("te", lambda *x, **_: _Moments.of(_product(*x)), _Moments.pooled, _learn_te),
    "bs": _spline("bs", splines.learn_bs, **_B_SPLINE),
    "cr": _spline("cr", splines.cubic_learner(patsy.cr, 2), **_CUBIC),
    "cc": _spline("cc", splines.cubic_learner(patsy.cc, 1), **_CUBIC),
    "ns": _spline("ns", splines.learn_ns, **_KNOTS, intercept=_FLAG),
    "poly": _spline("poly", splines.learn_poly, centres=_finite(1), norms=_finite(1, True)),
    "pd.cut": Learner("bands", _as_is, _joined, _learn_cut),
    "pd.qcut": Learner("bands", _as_is, _joined, _learn_qcut),
    ".cat.codes": Learner("codes", _categories, _pooled_categories, lambda x: x, takes_gaps=True),
    "as_text": Learner(
        "as_text", _number_kind, lambda kinds: min(kinds, key=str), lambda x: {"kind": x}
    ),
}
CURVES = {"scale", "te", *splines.BASES}  # their columns have no unit of their own
