"""The functions of a formula that learn from the rows of the fit, such as ``center`` and ``bs``.

patsy calls these stateful transforms. Each has two halves here. Its `Learner` runs at the fit, and
turns a column into a *state*: a dictionary of plain data, such as a mean or a list of knots. The
call in the formula is then rewritten, so that ``center(x)`` becomes ``scale(x, learnt=state)``.
That call is an `Operation`, which computes each row from that row and the state alone. It serves
both the fit and all predictions.

The names of the operations and the keys of their states are part of the saved format. Since a state
may come from a stranger's file, each operation has a *converter* for it: a function that returns
the value in standard form, or raises ``UnsupportedError`` (as ``require`` does) if it is not valid.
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
from credfit.formula.operations.arithmetic import decode_categorical
from credfit.formula.operations.constants import Converter, as_list, as_scalar, require
from credfit.formula.operations.numeric import CUT_OPTIONS, cut_at_breaks
from credfit.formula.operations.operation import Operation
from credfit.formula.operations.splines import FrequencyTable, State
from credfit.numerics.design import MAX_COLUMNS
from credfit.numerics.jet import Array

_MAX_SPLINE_DEGREE = 15  # bounds the work that a saved B-spline can ask for

# The operations whose results are centred, scaled or a basis, and so are not in the input's unit.
SCALINGS_AND_BASES = {"scale", "te", *splines.BASES}


@dataclass(frozen=True)
class Learner:
    """The steps by which a transform learns its state from a table in one or more partitions.

    Attributes
    ----------
    operation
        The name of the operation that applies the state.
    summarise
        Given one partition's columns and the options of the call, it returns a summary of them.
    pool
        It combines the list of all partitions' summaries into one.
    learn
        Given the pooled summary as ``x`` and the options of the call, it returns the state. Its
        parameters are the ones that a user may write in the formula.
    learns_from_nan
        Whether it also sees the NaNs that the expression itself makes, as ``pd.cut`` does for a
        value outside its bands. No learner sees a row whose input is missing.
    """

    operation: str
    summarise: Callable[..., Any]
    pool: Callable[[list[Any]], Any]
    learn: Callable[..., State]
    learns_from_nan: bool = False

    @property
    def signature(self) -> inspect.Signature:
        return inspect.signature(self.learn)


def has_finite_value(x: Any) -> Array:
    """Mark the rows of a column or a matrix, of any dtype, with no missing or infinite entry."""
    is_bad = np.asarray(~np.isfinite(x) if x.dtype.kind == "f" else pd.isna(x))
    return ~np.asarray(is_bad.reshape(len(x), -1).any(axis=1))


def _time_unit(x: Any) -> str | None:
    """Return the resolution of dates or durations, such as "ns", and None for other columns."""
    return pd.Series(x).dt.unit if np.ndim(x) == 1 and x.dtype.kind in "mM" else None


def _as_floats(x: Any, time_unit: str | None = None) -> Array:
    """Return floats. Dates and durations count in ``time_unit``, or else in their own unit."""
    if _time_unit(x) is None:
        return np.asarray(decode_categorical(x), dtype=float)
    times = pd.Series(x).dt.as_unit(time_unit or _time_unit(x))
    return np.where(times.isna(), np.nan, times.array.asi8)


# Converters for states


def _state_of(**converters: Converter) -> Converter:
    """Return the converter for a state with these keys. An absent key is read as None."""

    def convert_state(state: Any) -> State:
        require(isinstance(state, dict) and state.keys() <= converters.keys())
        return {key: convert(state.get(key)) for key, convert in converters.items()}

    return convert_state


def _finite_array(ndim: int, allow_none: bool = False) -> Converter:
    """Return the converter for an array of finite numbers, or for one number if ``ndim`` is 0."""

    def convert(value: Any) -> Any:
        if value is None and allow_none:
            return None
        array = np.asarray(value)
        require(array.dtype.kind in "iuf" and array.ndim == ndim and np.isfinite(array).all())
        require(max(array.shape, default=0) <= MAX_COLUMNS)
        return array.astype(float)[()]

    return convert


def _one_of(*choices: Any) -> Converter:
    """Return the converter for one of these values. A float does not pass for an integer."""

    def convert(value: Any) -> Any:
        choice = as_scalar(value)
        require(choice in choices and not isinstance(choice, float))
        return choice

    return convert


_as_time_unit = _one_of(None, "s", "ms", "us", "ns")
_as_boolean = _one_of(False, True)
_as_constraints = _finite_array(ndim=2, allow_none=True)

# Centring, scaling and tensor products


@dataclass(frozen=True)
class _Moments:
    """The number of rows, and each column's mean and sum of squared deviations from that mean."""

    n_rows: int
    mean: Array
    sum_of_squares: Array
    time_unit: str | None = None

    @classmethod
    def of(cls, x: Any, **unused_options: Any) -> "_Moments":
        matrix = _as_floats(x).reshape(len(x), -1)
        mean = matrix.mean(axis=0)
        return cls(len(x), mean, ((matrix - mean) ** 2).sum(axis=0), _time_unit(x))

    @classmethod
    def pool(cls, parts: list["_Moments"]) -> "_Moments":
        """Combine partitions, by adding the sums of squares within and between them."""
        n_rows = sum(part.n_rows for part in parts)
        mean = np.sum([part.n_rows * part.mean for part in parts], axis=0) / n_rows
        squares = [part.sum_of_squares + part.n_rows * (part.mean - mean) ** 2 for part in parts]
        return cls(n_rows, mean, np.sum(squares, axis=0), parts[0].time_unit)


def _learn_scale(x: _Moments, center: bool = True, rescale: bool = True, ddof: int = 0) -> State:
    """Return the mean to subtract and the standard deviation to divide by, as patsy's does."""
    scale = np.sqrt(x.sum_of_squares / (x.n_rows - ddof)) if rescale else np.ones_like(x.mean)
    if not (scale > 0).all():
        raise ValueError("its input is constant, and so cannot be scaled")
    centre = x.mean * center  # zeros if center is False
    return {"centre": centre, "scale": scale, "unit": x.time_unit}


def _learn_center(x: _Moments) -> State:
    return _learn_scale(x, rescale=False)


def _scale(x: Any, learnt: State) -> Any:
    matrix = _as_floats(x, learnt["unit"]).reshape(len(x), -1)
    scaled = ((matrix - learnt["centre"]) / learnt["scale"]).reshape(np.shape(x))
    return pd.Series(scaled) if isinstance(x, pd.Series) else scaled


def _tensor_product(*bases: Any, constraints: Any = None) -> Array:
    """Return patsy's ``te``: the products of one column from each basis, row by row."""
    matrices = [_as_floats(basis).reshape(len(basis), -1) for basis in bases]
    if math.prod(matrix.shape[1] for matrix in matrices) > MAX_COLUMNS:
        raise ValueError(f"it has more than {MAX_COLUMNS:,} columns. Use smaller bases")
    return np.asarray(patsy.te(*matrices, constraints=constraints))


def _summarise_te(*bases: Any, **unused_options: Any) -> _Moments:
    return _Moments.of(_tensor_product(*bases))


def _learn_te(*x: _Moments, constraints: Any = None) -> State:
    """Return the constraints of a tensor product. For "center" they are its column means.

    ``x`` is starred because a formula passes several bases. Here it has one item, their moments.
    """
    if splines.asks_for_centring(constraints):
        constraints = x[0].mean
    return {"constraints": None if constraints is None else np.atleast_2d(constraints)}


# Splines and polynomials

_UNBOUNDED_BASES = ("cc", "poly")  # a cyclic spline wraps around, and a polynomial extrapolates


@dataclass(frozen=True)
class _BasisInput:
    """The summary of the column from which a basis learns its knots or its recurrence."""

    frequencies: FrequencyTable
    time_unit: str | None

    @classmethod
    def of(cls, x: Any, **options: Any) -> "_BasisInput":
        numbers = _as_floats(x).reshape(len(x))
        is_centred = isinstance(options.get("constraints"), str)
        if options.get("knots") is not None and not is_centred:
            numbers = np.array([numbers.min(), numbers.max()])  # only the range is left to learn
        return cls(FrequencyTable(*np.unique(numbers, return_counts=True)), _time_unit(x))

    @classmethod
    def pool(cls, parts: list["_BasisInput"]) -> "_BasisInput":
        return cls(FrequencyTable.pool([part.frequencies for part in parts]), parts[0].time_unit)


def _basis_learner(name: str, learn_basis: Callable[..., State]) -> Learner:
    """Return the learner of a basis, which adds the column's time unit to the basis's state."""

    @functools.wraps(learn_basis)  # so that a formula's call is checked against its parameters
    def learn(x: _BasisInput, **options: Any) -> State:
        if options.get("knots") is not None:
            options["knots"] = np.atleast_1d(options["knots"])
        return learn_basis(x.frequencies, **options) | {"unit": x.time_unit}

    return Learner(name, _BasisInput.of, _BasisInput.pool, learn)


def _basis_operation(name: str, **converters: Converter) -> Operation:
    """Return the operation that evaluates the basis ``splines.BASES[name]``.

    ``converters`` has an entry for each argument that the basis takes from the state. Unless the
    basis is unbounded, a value beyond the state's bounds is evaluated at the nearer bound.
    """

    def finite_or_nan(x: Any, learnt: State) -> Array:
        numbers = _as_floats(x, learnt["unit"]).reshape(len(x))
        return np.where(np.isfinite(numbers), numbers, np.nan)

    def clip_to_bounds(numbers: Array, learnt: State) -> Array:
        if name in _UNBOUNDED_BASES:
            return numbers
        return np.clip(numbers, learnt["lower_bound"], learnt["upper_bound"])

    def evaluate(x: Any, learnt: State) -> Array:
        numbers = clip_to_bounds(finite_or_nan(x, learnt), learnt)
        is_nan = np.isnan(numbers)
        placeholder = learnt.get("lower_bound", 0.0)  # any value that the basis accepts
        # The basis is evaluated once for each distinct value, of which there are often few.
        distinct, positions = np.unique(np.where(is_nan, placeholder, numbers), return_inverse=True)
        arguments = {key: learnt[key] for key in converters}
        basis = splines.BASES[name](distinct, **arguments)[positions]
        basis[is_nan] = np.nan
        return basis

    def beyond_range(x: Any, learnt: State) -> Array:
        numbers = finite_or_nan(x, learnt)
        return np.abs(numbers - clip_to_bounds(numbers, learnt)) > 0  # false for NaN

    options = {"learnt": _state_of(**converters, unit=_as_time_unit)}
    return Operation((name,), evaluate, options=options, beyond_range=beyond_range)


# Bands whose breaks come from the data, as in pd.cut(x, 3) and pd.qcut(x, 4)


def _whole_column(x: Any, **unused_options: Any) -> pd.Series:
    return pd.Series(x)


def _concatenate(parts: list[pd.Series]) -> pd.Series:
    return pd.concat(parts, ignore_index=True)


def _learn_bands(x: pd.Series, cut: Callable[..., Any], bands: Any, **options: Any) -> State:
    """Return the breaks from ``cut(x, bands, **options)``, the range of x, and the options."""
    x = decode_categorical(x)
    _, breaks = cut(x, bands, retbins=True, **options)
    state = {"bins": as_list(breaks), "low": as_scalar(x.min()), "high": as_scalar(x.max())}
    return state | options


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
    """Return the state for a number of bands of equal width."""
    return _learn_bands(
        x,
        pd.cut,
        bins,
        right=right,
        labels=labels,
        precision=precision,
        duplicates=duplicates,
        include_lowest=include_lowest,
    )


def _learn_qcut(
    x: pd.Series, q: Any, labels: Any = None, *, precision: int = 3, duplicates: str = "raise"
) -> State:
    """Return the state for bands at quantiles, with the options that make ``pd.cut`` give them."""
    state = _learn_bands(x, pd.qcut, q, labels=labels, precision=precision, duplicates=duplicates)
    return state | {"right": True, "include_lowest": True}


def _clip_to_fitted_range(x: Any, learnt: State) -> pd.Series:
    return pd.Series(decode_categorical(x)).clip(learnt["low"], learnt["high"])


def _bands(x: Any, learnt: State) -> Any:
    """Return each row's band. A value beyond the fitted range is put in the outer band."""
    options = {key: value for key, value in learnt.items() if key not in ("low", "high")}
    return cut_at_breaks(_clip_to_fitted_range(x, learnt), **options)


def _is_beyond_bands(x: Any, learnt: State) -> Array:
    is_clipped = np.asarray(_clip_to_fitted_range(x, learnt) != decode_categorical(x))
    return has_finite_value(x) & is_clipped


# x.cat.codes, which must number the categories in every later table as it did in the fit


def _summarise_categories(x: pd.Series) -> tuple[pd.Index, bool]:
    return x.cat.categories, bool(x.hasnans)


def _pool_categories(parts: list[tuple[pd.Index, bool]]) -> State:
    """Return the state: the categories of all partitions, and whether any row had no category."""
    categories = parts[0][0]
    for more_categories, _ in parts[1:]:
        if not categories.equals(more_categories):  # a union may sort, and so lose their order
            categories = categories.union(more_categories)
    return {"categories": as_list(categories), "has_gaps": any(has_nan for _, has_nan in parts)}


def _category_codes(x: Any, learnt: State) -> pd.Series:
    """Return each row's position among the categories of the fit, and refuse a new category.

    A row with no category gets pandas' code -1 if the fit had such rows, and otherwise NaN.
    """
    positions, distinct = pd.factorize(pd.Series(x))
    distinct_codes = pd.Index(learnt["categories"]).get_indexer(distinct.tolist())
    codes = np.append(distinct_codes, -1)[positions]  # the position of NaN is -1, the last entry
    has_no_code = codes < 0
    is_unseen = has_no_code & has_finite_value(x)
    if is_unseen.any():
        raise ValueError(f"the fit never saw the category {np.asarray(x)[is_unseen][0]!r}")
    if has_no_code.any() and not learnt["has_gaps"]:
        return pd.Series(np.where(has_no_code, np.nan, codes))
    return pd.Series(codes)


# x.astype(str), which must spell a number in every later table as it did in the fit


def _number_kind(x: Any, **unused_options: Any) -> str | None:
    """Return "i" for a column of integers, "f" for one of floats, and None for any other."""
    return {"i": "i", "u": "i", "f": "f"}.get(decode_categorical(pd.Series(x)).dtype.kind)


def _pool_number_kinds(kinds: list[str | None]) -> str | None:
    if None in kinds:
        return None
    return "f" if "f" in kinds else "i"


def _spell(value: Any, fitted_kind: str | None) -> str:
    """Return a value as text: 110 is "110" after a fit on integers, and "110.0" after floats."""
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, bool | np.bool_) or not isinstance(value, int | float | np.number):
        return str(value)
    if fitted_kind == "i" and float(value).is_integer():
        return str(int(value))
    if fitted_kind == "f" and np.dtype(type(value)) == int:
        return str(float(value))
    return str(value)


def _as_text(x: Any, learnt: State) -> pd.Series:
    """Return a column as text. NaN stays missing, and does not become "nan"."""
    positions, distinct = pd.factorize(decode_categorical(pd.Series(x)))
    values = distinct.to_numpy() if distinct.dtype.kind in "iuf" else distinct
    texts = [_spell(value, learnt["kind"]) for value in values]
    # The position of NaN is -1, the last entry.
    return pd.Series(np.array([*texts, np.nan], dtype=object)[positions], dtype=object)


# The learners, by their spelling in a formula. The compiler spells x.astype(str) as "as_text".
LEARNERS = {
    "center": Learner("scale", _Moments.of, _Moments.pool, _learn_center),
    "standardize": Learner("scale", _Moments.of, _Moments.pool, _learn_scale),
    "scale": Learner("scale", _Moments.of, _Moments.pool, _learn_scale),
    "te": Learner("te", _summarise_te, _Moments.pool, _learn_te),
    "bs": _basis_learner("bs", splines.learn_bs),
    "cr": _basis_learner("cr", splines.cubic_spline_learner(patsy.cr, df_without_knots=2)),
    "cc": _basis_learner("cc", splines.cubic_spline_learner(patsy.cc, df_without_knots=1)),
    "ns": _basis_learner("ns", splines.learn_ns),
    "poly": _basis_learner("poly", splines.learn_poly),
    "pd.cut": Learner("bands", _whole_column, _concatenate, _learn_cut),
    "pd.qcut": Learner("bands", _whole_column, _concatenate, _learn_qcut),
    ".cat.codes": Learner(
        "codes", _summarise_categories, _pool_categories, lambda x: x, learns_from_nan=True
    ),
    "as_text": Learner("as_text", _number_kind, _pool_number_kinds, lambda x: {"kind": x}),
}

_as_number = _finite_array(ndim=0)
_as_vector = _finite_array(ndim=1)
_as_degree = _one_of(*range(_MAX_SPLINE_DEGREE + 1))
_KNOTS = {"lower_bound": _as_number, "upper_bound": _as_number, "knots": _as_vector}
_BAND_OPTIONS = {key: convert for key, convert in CUT_OPTIONS.items() if key != "ordered"}

OPERATIONS = [
    Operation(
        ("scale",),
        _scale,
        options={"learnt": _state_of(centre=_as_vector, scale=_as_vector, unit=_as_time_unit)},
    ),
    Operation(
        ("te",),
        lambda *x, learnt: _tensor_product(*x, constraints=learnt["constraints"]),
        options={"learnt": _state_of(constraints=_as_constraints)},
    ),
    _basis_operation("bs", **_KNOTS, degree=_as_degree, include_intercept=_as_boolean),
    _basis_operation("cr", **_KNOTS, constraints=_as_constraints),
    _basis_operation("cc", **_KNOTS, constraints=_as_constraints),
    _basis_operation("ns", **_KNOTS, intercept=_as_boolean),
    _basis_operation("poly", centres=_as_vector, norms=_finite_array(ndim=1, allow_none=True)),
    Operation(
        ("bands",),
        _bands,
        options={"learnt": _state_of(low=as_scalar, high=as_scalar, **_BAND_OPTIONS)},
        beyond_range=_is_beyond_bands,
    ),
    Operation(
        ("codes",),
        _category_codes,
        options={"learnt": _state_of(categories=as_list, has_gaps=_as_boolean)},
    ),
    Operation(("as_text",), _as_text, options={"learnt": _state_of(kind=_one_of(None, "i", "f"))}),
]
