"""The formula functions that learn from the data: splines, centring and scaling.

Each learns from summaries that add up over partitions, and keeps what it learnt as plain
numbers, so that it can be saved. The bases themselves are patsy's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import patsy

from credfit.errors import DataError
from credfit.numerics.jet import Array

State: TypeAlias = dict[str, Any]
MOST_SHARED_VALUES = 10_000  # more distinct values than this are rows in all but name


@dataclass(frozen=True)
class Summary:
    """One partition's view of a transform's input, and the options that it was called with."""

    count: int
    mean: Array
    squares: Array
    values: Array
    repeats: Array | None
    options: dict[str, Any]


def operand(name: str, args: tuple[Any, ...]) -> Array:
    """The transform's input with a column for each variable."""
    if name == "te":
        args = (patsy.te(*(np.nan_to_num(np.asarray(a, dtype=float)) for a in args)),)
    values = np.asarray(args[0], dtype=float)
    return values[:, None] if values.ndim == 1 else values


def summarise(
    name: str, args: tuple[Any, ...], kwargs: dict[str, Any], rows: Array, is_remote: bool
) -> Summary | None:
    x = operand(name, args)[rows]
    x = x[np.isfinite(x).all(axis=1)]
    if not len(x):
        return None
    values, repeats = np.zeros(0), None
    if name in _SPLINE_OPTIONS:
        kwargs = dict(zip(_SPLINE_OPTIONS[name], args[1:], strict=False)) | kwargs
        values, repeats = np.unique(x, return_counts=True)
        if is_remote and len(values) > MOST_SHARED_VALUES:
            values, repeats = values[[0, -1]], None
    elif name != "te":
        kwargs = dict(zip(("center", "rescale", "ddof"), args[1:], strict=False)) | kwargs
    mean = x.mean(axis=0)
    return Summary(len(x), mean, ((x - mean) ** 2).sum(axis=0), values, repeats, kwargs)


def _moments(parts: list[Summary]) -> tuple[int, Array, Array]:
    count = sum(part.count for part in parts)
    mean = np.sum([part.count * part.mean for part in parts], axis=0) / count
    squares = [part.squares + part.count * (part.mean - mean) ** 2 for part in parts]
    return count, mean, np.sum(squares, axis=0)


def _learn_centre(parts: list[Summary]) -> State:
    return _learn_scale(parts, rescale=False)


def _learn_scale(
    parts: list[Summary], center: bool = True, rescale: bool = True, ddof: int = 0
) -> State:
    count, mean, squares = _moments(parts)
    spread = np.sqrt(squares / (count - ddof)) if rescale else np.ones_like(mean)
    if not (spread > 0).all():
        raise ValueError("its input is constant")
    return {"centre": mean * center, "scale": spread}


def _learn_tensor(parts: list[Summary], constraints: Any = None) -> State:
    if isinstance(constraints, str):
        constraints = _moments(parts)[1]
    return {"constraints": None if constraints is None else np.atleast_2d(constraints)}


def _frequencies(parts: list[Summary]) -> tuple[Array, Array]:
    if any(part.repeats is None for part in parts):
        raise DataError(
            f"With Dask, a spline learns knots or a centre only from a column with at most "
            f"{MOST_SHARED_VALUES:,} distinct values. Give knots=[...] in place of df=."
        )
    values, place = np.unique(np.concatenate([p.values for p in parts]), return_inverse=True)
    return values, np.bincount(place, np.concatenate([p.repeats for p in parts]))


def _bounds(parts: list[Summary], lower: float | None, upper: float | None) -> State:
    return {
        "lower_bound": float(min(p.values[0] for p in parts) if lower is None else lower),
        "upper_bound": float(max(p.values[-1] for p in parts) if upper is None else upper),
    }


def _knot_levels(df: int | None, spent: int, knots: Any) -> Array:
    """The quantiles at which ``df`` puts the inner knots, if they were not given."""
    if df is None and knots is None:
        raise ValueError("give df or knots")
    if df is not None and (df < spent or (knots is not None and len(knots) != df - spent)):
        raise ValueError(f"df must be {spent} more than the number of inner knots")
    return np.linspace(0.0, 1.0, (df or spent) - spent + 2)[1:-1]


def _learn_b_spline(
    parts: list[Summary],
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> State:
    state = _bounds(parts, lower_bound, upper_bound)
    levels = _knot_levels(df, degree + include_intercept, knots)
    if knots is None and len(levels):
        values, repeats = _frequencies(parts)
        ends = np.cumsum(repeats)
        rank, share = np.divmod(levels * (ends[-1] - 1), 1.0)
        below, above = values[np.searchsorted(ends, [rank, rank + (share > 0)], side="right")]
        knots = below + share * (above - below)
    inner = np.asarray([] if knots is None else knots, dtype=float)
    return state | {"knots": inner, "degree": degree, "include_intercept": include_intercept}


def _cubic_learner(basis: Callable[..., Array], spent: int) -> Callable[..., State]:
    def learn(
        parts: list[Summary],
        df: int | None = None,
        knots: Any = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        constraints: Any = None,
    ) -> State:
        state = _bounds(parts, lower_bound, upper_bound)
        is_centred = isinstance(constraints, str)
        if constraints is not None and not is_centred:
            constraints = np.atleast_2d(constraints)
        lost = 0 if constraints is None else 1 if is_centred else len(constraints)
        levels = _knot_levels(df, spent - lost, knots)
        if knots is None:
            values = _frequencies(parts)[0]
            inside = (state["lower_bound"] <= values) & (values <= state["upper_bound"])
            knots = np.quantile(values[inside], levels)
        state["knots"] = np.asarray(knots, dtype=float)
        if is_centred:
            values, repeats = _frequencies(parts)
            constraints = (repeats @ basis(values, **state) / repeats.sum())[None]
        return state | {"constraints": constraints}

    return learn


_CUBIC_OPTIONS = ("df", "knots", "lower_bound", "upper_bound", "constraints")
_SPLINE_OPTIONS = {
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound"),
    "cr": _CUBIC_OPTIONS,
    "cc": _CUBIC_OPTIONS,
}
LEARNERS: dict[str, Callable[..., State]] = {
    "center": _learn_centre,
    "standardize": _learn_scale,
    "scale": _learn_scale,
    "bs": _learn_b_spline,
    "cr": _cubic_learner(patsy.cr, 2),
    "cc": _cubic_learner(patsy.cc, 1),
    "te": _learn_tensor,
}


def apply(name: str, state: State, args: tuple[Any, ...]) -> tuple[Array, Array]:
    """The transformed values, and a mask of the rows that were held at a spline's boundary."""
    held = np.zeros(len(args[0]), dtype=bool)
    if name == "te":
        return np.asarray(patsy.te(*args, **state)), held
    if name not in _SPLINE_OPTIONS:
        scaled = (operand(name, args) - state["centre"]) / state["scale"]
        return scaled.reshape(np.shape(args[0])), held
    x = operand(name, args)[:, 0]
    known = np.isfinite(x)
    inside = np.where(known, x, state["lower_bound"])
    if name != "cc":  # a cyclic spline wraps around
        inside = np.clip(inside, state["lower_bound"], state["upper_bound"])
        held = known & (inside != x)
    values, place = np.unique(inside, return_inverse=True)
    basis = getattr(patsy, name)(values, **state)[place]
    basis[~known] = np.nan
    return basis, held
