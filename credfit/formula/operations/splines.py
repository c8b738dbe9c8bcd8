"""Spline and polynomial bases: what they learn from a column, and their values.

``bs``, ``cr`` and ``cc`` are patsy's, and ``ns`` and ``poly`` are those of R.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import patsy

from credfit.numerics.jet import Array

State: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Frequencies:
    """A column's distinct values in order, and how often each occurs."""

    values: Array
    repeats: Array

    @classmethod
    def pooled(cls, parts: list["Frequencies"]) -> "Frequencies":
        values, place = np.unique(np.concatenate([p.values for p in parts]), return_inverse=True)
        return cls(values, np.bincount(place, np.concatenate([p.repeats for p in parts])))

    def within(self, lower_bound: float, upper_bound: float) -> "Frequencies":
        inside = (lower_bound <= self.values) & (self.values <= upper_bound)
        return Frequencies(self.values[inside], self.repeats[inside])

    def quantiles(self, levels: Array) -> Array:
        ends = np.cumsum(self.repeats)
        rank, share = np.divmod(levels * (ends[-1] - 1), 1.0)
        below, above = self.values[np.searchsorted(ends, [rank, rank + (share > 0)], side="right")]
        return below + share * (above - below)

    def bounds(self, lower: float | None, upper: float | None) -> State:
        return {
            "lower_bound": float(self.values[0] if lower is None else lower),
            "upper_bound": float(self.values[-1] if upper is None else upper),
        }


def _knot_levels(df: int | None, spent: int, knots: Any) -> Array:
    """The quantiles at which ``df`` puts the inner knots, if they were not given."""
    if df is None and knots is None:
        raise ValueError("give df or knots")
    if df is not None and (df < spent or (knots is not None and len(knots) != df - spent)):
        raise ValueError(f"df must be {spent} more than the number of inner knots")
    return np.linspace(0.0, 1.0, (df or spent) - spent + 2)[1:-1]


def learn_bs(
    x: Frequencies,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> State:
    levels = _knot_levels(df, degree + include_intercept, knots)
    return x.bounds(lower_bound, upper_bound) | {
        "knots": x.quantiles(levels) if knots is None else np.asarray(knots, dtype=float),
        "degree": degree,
        "include_intercept": include_intercept,
    }


def cubic_learner(basis: Callable[..., Array], spent: int) -> Callable[..., State]:
    def learn(
        x: Frequencies,
        df: int | None = None,
        knots: Any = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        constraints: Any = None,
    ) -> State:
        state = x.bounds(lower_bound, upper_bound)
        is_centred = is_centring(constraints)
        if constraints is not None and not is_centred:
            constraints = np.atleast_2d(np.asarray(constraints, dtype=float))
        lost = 0 if constraints is None else 1 if is_centred else len(constraints)
        levels = _knot_levels(df, spent - lost, knots)
        if knots is None:
            knots = np.quantile(x.within(**state).values, levels)
        state["knots"] = np.asarray(knots, dtype=float)
        if is_centred:
            constraints = (x.repeats @ basis(x.values, **state) / x.repeats.sum())[None]
        return state | {"constraints": constraints}

    return learn


def is_centring(constraints: Any) -> bool:
    if isinstance(constraints, str) and constraints != "center":
        raise ValueError("constraints is 'center' or a matrix")
    return isinstance(constraints, str)


def learn_ns(
    x: Frequencies,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> State:
    ends = x.bounds(lower_bound, upper_bound)
    levels = _knot_levels(df, 1 + intercept, knots)
    inner = x.within(**ends).quantiles(levels) if knots is None else np.sort(knots)
    low, high = ends.values()
    if not low < high or ((inner <= low) | (inner >= high)).any():
        raise ValueError("a knot is not inside the range. Lower df, or give knots=[...]")
    reach = x.bounds(min(low, x.values[0]), max(high, x.values[-1]))
    return reach | {"knots": np.r_[low, inner, high], "intercept": intercept}


def ns(x: Array, knots: Array, intercept: bool, **reach: float) -> Array:
    """Cubic B-splines, projected to have no curvature at the outer knots, and straight beyond."""
    from scipy.interpolate import BSpline

    ends = knots[[0, -1]]
    splines = BSpline(np.pad(knots, 3, "edge"), np.eye(len(knots) + 2)[:, 1 - intercept :], 3)
    inside = np.clip(x, *ends)
    basis = splines(inside) + (x - inside)[:, None] * splines(inside, 1)
    return basis @ np.linalg.qr(splines(ends, 2).T, mode="complete")[0][:, 2:]


def learn_poly(x: Frequencies, degree: int = 1, *, raw: bool = False) -> State:
    """The three-term recurrence of the polynomials that are orthonormal over the rows."""
    if not 1 <= degree < len(x.values):
        raise ValueError(f"degree must be from 1 to {len(x.values) - 1}, below the distinct values")
    if raw:
        return {"centres": np.zeros(degree), "norms": None}
    centres, norms = np.zeros(degree), np.full(degree + 1, np.sqrt(x.repeats.sum()))
    earlier, last = np.zeros(len(x.values)), np.full(len(x.values), 1.0 / norms[0])
    for j in range(degree):
        centres[j] = x.repeats @ (x.values * last**2)
        following = (x.values - centres[j]) * last - norms[j] * earlier
        norms[j + 1] = np.sqrt(x.repeats @ following**2)
        earlier, last = last, following / norms[j + 1]
    return {"centres": centres, "norms": norms}


def poly(x: Array, centres: Array, norms: Array | None) -> Array:
    if norms is None:
        return x[:, None] ** np.arange(1, len(centres) + 1)
    columns = [np.zeros(len(x)), np.full(len(x), 1.0 / norms[0])]
    for j, centre in enumerate(centres):
        columns.append(((x - centre) * columns[-1] - norms[j] * columns[-2]) / norms[j + 1])
    return np.column_stack(columns[2:])


BASES: dict[str, Any] = {"bs": patsy.bs, "cr": patsy.cr, "cc": patsy.cc, "ns": ns, "poly": poly}
