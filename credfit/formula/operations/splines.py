"""The spline and polynomial bases of a formula: ``bs``, ``cr``, ``cc``, ``ns`` and ``poly``.

A basis has two steps, which ``transforms`` puts together. At the fit, a ``learn_...`` function gets
the column as a `FrequencyTable`, with the options that the user wrote, and returns a *state*: a
dictionary of knots, bounds and the like, which is saved with the model. From then on,
``BASES[name](x, **state)`` returns the basis as a matrix with a row for each value of ``x``.

patsy evaluates ``bs`` (B-splines), ``cr`` (natural cubic regression splines) and ``cc`` (cyclic
ones). Their knots are found here by patsy's rules, because patsy would gather every row of a Dask
table to find them. ``ns`` and ``poly``, which patsy lacks, give the same columns as in R.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import patsy

from credfit.numerics.jet import Array

State: TypeAlias = dict[str, Any]

_CUBIC = 3  # the degree of a natural spline


@dataclass(frozen=True)
class FrequencyTable:
    """A column's distinct ``values`` in increasing order, and the ``counts`` of their rows."""

    values: Array
    counts: Array

    @classmethod
    def pool(cls, tables: list["FrequencyTable"]) -> "FrequencyTable":
        """Combine the frequency tables of several partitions of the data."""
        all_values = np.concatenate([table.values for table in tables])
        all_counts = np.concatenate([table.counts for table in tables])
        values, positions = np.unique(all_values, return_inverse=True)
        return cls(values, np.bincount(positions, all_counts))

    def between(self, lower: float, upper: float) -> "FrequencyTable":
        is_inside = (lower <= self.values) & (self.values <= upper)
        return FrequencyTable(self.values[is_inside], self.counts[is_inside])

    def quantiles(self, probabilities: Array) -> Array:
        """Return what ``np.quantile`` would give on the rows, without building the rows.

        This is linear interpolation between order statistics (Hyndman and Fan 1996, type 7).
        """
        cumulative = np.cumsum(self.counts)
        rank, fraction = np.divmod(probabilities * (cumulative[-1] - 1), 1.0)
        next_rank = rank + (fraction > 0)
        below, above = self.values[np.searchsorted(cumulative, [rank, next_rank], side="right")]
        return below + fraction * (above - below)

    def bounds(self, lower: float | None, upper: float | None) -> tuple[float, float]:
        """Return the given bounds, with the column's minimum or maximum in the place of None."""
        return (
            float(self.values[0] if lower is None else lower),
            float(self.values[-1] if upper is None else upper),
        )


def _knot_probabilities(df: int | None, df_without_knots: int, knots: Any) -> Array:
    """Return the evenly spaced probabilities at whose quantiles ``df`` puts the inner knots.

    The basis has ``df_without_knots`` columns, and one more for each inner knot. ``knots`` are the
    user's own inner knots, if any, which are only checked against ``df``.
    """
    if df is None:
        if knots is None:
            raise ValueError("a spline needs df= or knots=")
        return np.empty(0)
    n_knots = df - df_without_knots
    if n_knots < 0 or (knots is not None and len(knots) != n_knots):
        raise ValueError(f"df must be {df_without_knots} more than the number of inner knots")
    return np.linspace(0.0, 1.0, n_knots + 2)[1:-1]


def asks_for_centring(constraints: Any) -> bool:
    """Tell whether patsy's ``constraints`` argument is "center", and not None or a matrix."""
    if isinstance(constraints, str) and constraints != "center":
        raise ValueError("constraints must be 'center' or a matrix")
    return isinstance(constraints, str)


def learn_bs(
    x: FrequencyTable,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> State:
    """Return the arguments of ``patsy.bs``. By default its knots are quantiles of all rows."""
    probabilities = _knot_probabilities(df, degree + include_intercept, knots)
    lower, upper = x.bounds(lower_bound, upper_bound)
    return {
        "lower_bound": lower,
        "upper_bound": upper,
        "knots": x.quantiles(probabilities) if knots is None else np.asarray(knots, dtype=float),
        "degree": degree,
        "include_intercept": include_intercept,
    }


def cubic_spline_learner(
    basis: Callable[..., Array], df_without_knots: int
) -> Callable[..., State]:
    """Return the function that learns the arguments of ``basis``: ``patsy.cr`` or ``patsy.cc``.

    ``df_without_knots`` is the number of columns with no inner knot and no constraint. By default
    the knots are quantiles of the distinct values within the bounds, as in mgcv (Wood 2017). Each
    linear constraint on the coefficients removes a column. The constraint "center" is the row of
    the basis's column means, which makes the fitted curve average zero over the rows.
    """

    def learn(
        x: FrequencyTable,
        df: int | None = None,
        knots: Any = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        constraints: Any = None,
    ) -> State:
        """Return the bounds, knots and constraints for the values in x, under patsy's arguments."""
        lower, upper = x.bounds(lower_bound, upper_bound)
        is_centred = asks_for_centring(constraints)
        if is_centred:
            n_constraints = 1
        elif constraints is None:
            n_constraints = 0
        else:
            constraints = np.atleast_2d(np.asarray(constraints, dtype=float))
            n_constraints = len(constraints)
        probabilities = _knot_probabilities(df, df_without_knots - n_constraints, knots)
        if knots is None:
            knots = np.quantile(x.between(lower, upper).values, probabilities)
        state = {"lower_bound": lower, "upper_bound": upper, "knots": np.asarray(knots, float)}
        if is_centred:
            column_means = x.counts @ basis(x.values, **state) / x.counts.sum()
            constraints = column_means[None]
        return state | {"constraints": constraints}

    return learn


def learn_ns(
    x: FrequencyTable,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> State:
    """Return the state of a natural spline, with the knots that R's ``ns`` would choose.

    The arguments ``lower_bound`` and ``upper_bound`` are R's boundary knots, and the state's
    ``knots`` begin and end with them. The state's bounds are wider if the data reach further: they
    are the limits to which later values are clipped.
    """
    first_knot, last_knot = x.bounds(lower_bound, upper_bound)
    probabilities = _knot_probabilities(df, 1 + intercept, knots)
    if knots is None:
        inner_knots = x.between(first_knot, last_knot).quantiles(probabilities)
    else:
        inner_knots = np.sort(knots)
    is_outside = (inner_knots <= first_knot) | (inner_knots >= last_knot)
    if not first_knot < last_knot or is_outside.any():
        raise ValueError("a knot is not inside the range. Lower df, or give knots=[...]")
    return {
        "lower_bound": float(min(first_knot, x.values[0])),
        "upper_bound": float(max(last_knot, x.values[-1])),
        "knots": np.r_[first_knot, inner_knots, last_knot],
        "intercept": intercept,
    }


def ns(x: Array, knots: Array, intercept: bool, **unused_bounds: float) -> Array:
    """Return R's natural cubic spline basis, of shape (n, len(knots) - 1 + intercept).

    The cubic B-splines are continued as straight lines beyond the boundary knots. A QR
    decomposition then gives the combinations of them whose second derivative is zero at both
    boundary knots. The caller has already clipped ``x`` to the state's bounds.
    """
    from scipy.interpolate import BSpline  # it is slow to import, and few formulas need it

    boundary_knots = knots[[0, -1]]
    # Each column of coefficients picks one B-spline. Without an intercept the first is dropped.
    coefficients = np.eye(len(knots) + _CUBIC - 1)[:, 1 - intercept :]
    b_splines = BSpline(np.pad(knots, _CUBIC, "edge"), coefficients, _CUBIC)
    clipped = np.clip(x, *boundary_knots)
    basis = b_splines(clipped) + (x - clipped)[:, None] * b_splines(clipped, nu=1)
    curvature = b_splines(boundary_knots, nu=2)
    null_space = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
    return basis @ null_space


def learn_poly(x: FrequencyTable, degree: int = 1, *, raw: bool = False) -> State:
    """Return the recurrence of the polynomials that are orthonormal over the rows, as in R.

    This is the three-term recurrence of Forsythe (1957). With p[-1] = 0 and p[0] = 1 / norms[0],

        norms[j + 1] p[j + 1](x) = (x - centres[j]) p[j](x) - norms[j] p[j - 1](x),

    where centres[j] is the sum of x p[j](x)**2 over the rows, and each norm gives its polynomial a
    sum of squares of 1. For ``raw`` powers, ``norms`` is None and ``centres`` only has the length.
    """
    if not 1 <= degree < len(x.values):
        raise ValueError(
            f"degree must be from 1 to {len(x.values) - 1}, which is one less than the number of "
            "distinct values"
        )
    centres = np.zeros(degree)
    if raw:
        return {"centres": centres, "norms": None}
    norms = np.zeros(degree + 1)
    norms[0] = np.sqrt(x.counts.sum())
    previous = np.zeros(len(x.values))
    current = np.full(len(x.values), 1.0 / norms[0])
    for j in range(degree):
        centres[j] = x.counts @ (x.values * current**2)
        unscaled = (x.values - centres[j]) * current - norms[j] * previous
        norms[j + 1] = np.sqrt(x.counts @ unscaled**2)
        previous = current
        current = unscaled / norms[j + 1]
    return {"centres": centres, "norms": norms}


def poly(x: Array, centres: Array, norms: Array | None) -> Array:
    """Return the polynomials of degree 1 and up from `learn_poly`, of shape (n, degree)."""
    if norms is None:
        return x[:, None] ** np.arange(1, len(centres) + 1)
    columns = [np.zeros(len(x)), np.full(len(x), 1.0 / norms[0])]
    for j, centre in enumerate(centres):
        columns.append(((x - centre) * columns[-1] - norms[j] * columns[-2]) / norms[j + 1])
    return np.column_stack(columns[2:])


BASES: dict[str, Callable[..., Array]] = {
    "bs": patsy.bs,
    "cr": patsy.cr,
    "cc": patsy.cc,
    "ns": ns,
    "poly": poly,
}
