"""Predictive distributions, one for each row, with scipy's method names."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from credfit.errors import DataError, check_share
from credfit.numerics.jet import Array


class Predictive(ABC):
    """A law for each row. ``rows`` says which row each x belongs to, and may repeat them."""

    is_signed = False

    @abstractmethod
    def mean(self) -> Array: ...

    @abstractmethod
    def var(self) -> Array: ...

    @abstractmethod
    def at(self, what: str, rows: Array, x: Array) -> Array:
        """The "cdf", the "sf" or the "limited" mean, at finite points of the support."""

    @abstractmethod
    def draw(self, rows: Array, rng: np.random.Generator) -> Array: ...

    def top(self) -> float:
        """The largest value that the law can have."""
        return np.inf

    def lattice(self) -> Array | None:
        """For a discrete law, how many of its points there are in a unit."""
        return None


def _excess(law: Predictive, rows: Array, x: Array, q: Array) -> Array:
    """cdf(x) - q, from whichever tail is the more exact."""
    upper, excess = q > 0.5, np.empty(len(x))
    excess[upper] = (1.0 - q[upper]) - law.at("sf", rows[upper], x[upper])
    excess[~upper] = law.at("cdf", rows[~upper], x[~upper]) - q[~upper]
    return excess


def discrete_quantile(law: Predictive, rows: Array, q: Array, density: Array) -> Array:
    def reaches(which: Array, k: Array) -> Array:
        return _excess(law, rows[which], k / density[which], q[which]) >= -1e-15

    low, high = np.full(len(q), -1.0), np.ceil(law.mean()[rows] * density)
    short = np.arange(len(q))
    while len(short := short[~reaches(short, high[short])]):
        low[short], high[short] = high[short], 2.0 * high[short] + 1.0
        if not np.isfinite(high).all():
            raise DataError("The quantile is beyond floating point. Check the rows' covariates.")
    while len(wide := np.flatnonzero(high - low > np.maximum(1.0, 1e-15 * high))):
        middle = np.floor((low[wide] + high[wide]) / 2.0)
        is_enough = reaches(wide, middle)
        high[wide[is_enough]], low[wide[~is_enough]] = middle[is_enough], middle[~is_enough]
    return high / density


def _continuous_quantile(law: Predictive, rows: Array, q: Array) -> Array:
    from scipy.optimize import elementwise

    mean = law.mean()[rows]
    spread = np.sqrt(law.var()[rows]) if law.is_signed else mean

    def point(t: Array, i: Array) -> Array:
        return mean[i] + spread[i] * t if law.is_signed else mean[i] * np.exp(np.clip(t, -650, 650))

    def excess(t: Array, which: Array) -> Array:
        i = np.broadcast_to(which, t.shape).astype(np.intp).ravel()
        return _excess(law, rows[i], point(t.ravel(), i), q[i]).reshape(t.shape)

    quantile, i = np.zeros(len(q)), np.arange(len(q))
    if not law.is_signed:
        i = i[_excess(law, rows, mean * np.exp(-650.0), q) < 0]  # the others are in the atom at 0
    if len(i):
        start = np.ones(len(i))
        bracket = elementwise.bracket_root(excess, -start, start, args=(i,)).bracket
        root = elementwise.find_root(excess, bracket, args=(i,), tolerances={"xatol": 1e-12})
        quantile[i] = point(root.x, i)
    return quantile


class Distribution:
    """The predictive distribution of each row, as ``get_distribution`` returns it.

    Every method returns an array. Its argument broadcasts against the rows as in scipy: a
    scalar serves all rows, and a column of shape (m, 1) gives m values for each. A row that
    could not be priced has NaN.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> results = cf.MVNB.from_formula("claims ~ sex", data, groups="policy").fit()
    >>> counts = results.get_distribution(data.head(3))
    >>> counts.cdf([[0], [1]]).shape, counts.rvs(10, random_state=1).shape
    ((2, 3), (10, 3))
    >>> bool((counts.tvar(0.99) >= counts.ppf(0.99)).all())
    True
    """

    def __init__(self, law: Predictive, valid: Array) -> None:
        self._law, self._valid = law, valid

    def __len__(self) -> int:
        return len(self._valid)

    def __repr__(self) -> str:
        return f"<Predictive distribution of {len(self):,} rows>"

    def _paired(self, x: Any) -> tuple[Array, Array]:
        """Rows and arguments of one shape, with NaN for the rows that were not priced."""
        try:
            rows, x = np.broadcast_arrays(np.arange(len(self)), np.asarray(x, dtype=float))
        except ValueError:
            raise DataError(
                f"Give one number, one for each of the {len(self):,} rows, or a column of shape "
                f"(m, 1); not shape {np.shape(x)}."
            ) from None
        return rows, np.where(self._valid[rows], x, np.nan)

    def _at(self, what: str, x: Any) -> Array:
        rows, x = self._paired(x)
        below = np.isneginf(x) if self._law.is_signed else x < 0
        inside, above = np.isfinite(x) & ~below, np.isposinf(x)
        ends = {"cdf": (0.0, 1.0), "sf": (1.0, 0.0)}.get(what) or (x, self.mean()[rows])
        result = np.where(below, ends[0], np.where(above, ends[1], np.nan))
        result[inside] = self._law.at(what, rows[inside], x[inside])
        return result if what == "limited" else np.clip(result, 0.0, 1.0)

    def mean(self) -> Array:
        """The mean."""
        return np.where(self._valid, self._law.mean(), np.nan)

    def var(self) -> Array:
        """The variance, which is infinite where the tail is too heavy to have one."""
        return np.where(self._valid, self._law.var(), np.nan)

    def std(self) -> Array:
        """The standard deviation."""
        return np.sqrt(self.var())

    def cdf(self, x: Any) -> Array:
        """The probability of at most ``x``."""
        return self._at("cdf", x)

    def sf(self, x: Any) -> Array:
        """The probability of more than ``x``."""
        return self._at("sf", x)

    def limited_mean(self, limit: Any) -> Array:
        """The mean of the lesser of the outcome and ``limit``."""
        return self._at("limited", limit)

    def ppf(self, q: Any) -> Array:
        """The least value whose `cdf` reaches ``q``: the value at risk."""
        rows, q = self._paired(q)
        if ((q < 0) | (q > 1)).any():
            raise DataError("q is a probability between 0 and 1, such as 0.995.")
        law, inside = self._law, (q > 0) & (q < 1)
        top = np.where(law.is_signed | (law.mean()[rows] > 0), law.top(), 0.0)
        quantile = np.select([q == 0, q == 1], [-np.inf if law.is_signed else 0.0, top], np.nan)
        if (density := law.lattice()) is None:
            quantile[inside] = _continuous_quantile(law, rows[inside], q[inside])
        else:
            quantile[inside] = discrete_quantile(
                law, rows[inside], q[inside], density[rows[inside]]
            )
        return quantile

    def interval(self, confidence: float) -> tuple[Array, Array]:
        """The quantiles that leave (1 - confidence) / 2 on either side."""
        check_share("confidence", confidence)
        return self.ppf((1.0 - confidence) / 2.0), self.ppf((1.0 + confidence) / 2.0)

    def tvar(self, q: Any) -> Array:
        """The mean of the worst 1 - ``q`` of outcomes: the tail value at risk."""
        q, risk = np.asarray(q, dtype=float), self.ppf(q)
        with np.errstate(invalid="ignore", divide="ignore"):
            tail = risk + (self.mean() - self.limited_mean(risk)) / (1.0 - q)
        return np.where(q == 0, self.mean(), np.where(q == 1, risk, tail))

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Array:
        """Independent draws: one for each row, or ``size`` of them in an array (size, rows).

        A tuple is the whole shape, as in scipy. ``random_state`` is a seed or a generator.
        """
        shape = size if isinstance(size, tuple) else () if size is None else (size, 1)
        rows, marks = self._paired(np.zeros(shape))
        priced = ~np.isnan(marks)
        marks[priced] = self._law.draw(rows[priced], np.random.default_rng(random_state))
        return marks
