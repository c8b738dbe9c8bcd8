"""Whether a file's records belong together, and lie within the limits, before any is used."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes import column_types
from credfit.dataframes.column_types import KINDS, OTHER, UNRECORDED, UNRECORDED_FLOAT, ColumnType
from credfit.dataframes.periods import Calendar
from credfit.estimation.solution import Estimates
from credfit.experience_rating.history import BY_POLICYHOLDER, Cells, History
from credfit.formula.expressions.expression import Expression
from credfit.formula.formula import Factor, Formula
from credfit.formula.operations.transforms import MAX_COLUMNS
from credfit.formula.penalised import LEAST_K, MAP_POINTS, MAX_LEVELS, MOST_K, Credibility
from credfit.model_frame.schema import Schema
from credfit.model_frame.terms import check_sizes
from credfit.numerics.design import WIDE
from credfit.saving.codec import expect

_MOST_GRID = 200
_MOST_FACTORS_IN_A_TERM = 32
_LARGEST_PERIOD = 2**62
_ZONE = re.compile(r"[A-Za-z][\w+:-]{0,30}(/[\w+-]{1,30}){0,2}")
_TIME_UNITS = ("s", "ms", "us", "ns")
_UNITS = {"float": ("float16", "float32", "float64"), "date": _TIME_UNITS, "duration": _TIME_UNITS}
_VOLUMES = ("periods", "claims", "weight", "rows", "root", "count")
_NOT_NEGATIVE = (*_VOLUMES, "expected", "relative_total")
_BY_COLUMN = ("coefficients", "exposure", "claims")
_KINDS = (*KINDS, OTHER, UNRECORDED, UNRECORDED_FLOAT)


def _within(values: Any, size: int) -> bool:
    return bool(((np.asarray(values) >= 0) & (np.asarray(values) < size)).all())


def _are_distinct(labels: Any) -> bool:
    return len(set(labels)) == len(labels)


def _check_frequency(unit: Any) -> None:
    expect(isinstance(unit, str) and len(unit) < 20, "a period's length")
    expect(0 < pd.PeriodDtype(unit).freq.n <= 10_000, "a period's length")


def _check_zone(zone: str | None) -> None:
    if zone is not None:  # pandas would open the file that "dateutil/..." names
        expect(_ZONE.fullmatch(zone) and not zone.startswith("dateutil"), "a time zone")
        pd.DatetimeTZDtype(tz=zone)


def _check_type(kind: ColumnType) -> None:
    expect(kind.kind in _KINDS and _are_distinct(kind.values), "a column's type")
    if kind.kind == "period":
        _check_frequency(kind.unit)
    else:
        expect(kind.unit in _UNITS.get(kind.kind, [None]), "a column's unit")
    expect((kind.width or 0) <= column_types.MOST_DIGITS, "a code's width")
    _check_zone(kind.zone)


def _check_expression(expression: Expression) -> None:
    expect(expression.columns, "an expression without a column")
    for kind in expression.types.values():
        _check_type(kind)
    expression.checked()


def _check_factor(factor: Factor) -> None:
    _check_expression(factor.expression)
    most = MAX_LEVELS if factor.is_shrunk else MAX_COLUMNS
    expect(1 <= factor.size <= most and len(factor.grid) <= _MOST_GRID, "a factor's size")
    expect(factor.levels is not None or not factor.is_shrunk, "a factor's levels")
    expect(_within([factor.base, *factor.claimless], factor.size), "a factor's base level")
    if factor.levels is not None:
        expect(_are_distinct(factor.levels), "a factor's levels")
        expect(factor.index.get_indexer(factor.index).tolist() == [*range(factor.size)], "levels")
    expect(len(factor.expression.columns) == 1 or not factor.grid, "a factor's grid")


def _check_parts(formula: Formula) -> None:
    factors, parts, start = formula.factors, formula.parts, 0
    expect(parts and not parts[0].categorical and not parts[0].numeric, "the column of ones")
    for i, part in enumerate(parts):
        members = [*part.categorical, *(factor for factor, _ in part.numeric)]
        expect(_within(members, len(factors)) and _are_distinct(members), "a part's factors")
        expect(bool(members) == bool(i) and len(members) <= _MOST_FACTORS_IN_A_TERM, "a part")
        expect(all(factors[j].levels is not None for j in part.categorical), "a part's factors")
        expect(all(j < len(factors[f].centres) for f, j in part.numeric), "a part's columns")
        expect(all(factors[f].levels is None for f, _ in part.numeric), "a part's columns")
        size = math.prod(factors[j].size for j in part.categorical)
        expect((part.start, part.size) == (start, size), "a part's place")
        expect(part.numeric or not part.less, "a part's multiples")
        for other, _ in part.less:
            expect(other < i or not parts[other].numeric, "a part's multiples")
            expect(parts[other].categorical == part.categorical, "a part's multiples")
        start += size
    order = [(bool(part.categorical), part.size > WIDE) for part in parts]
    expect(start <= MAX_COLUMNS and order == sorted(order), "the design's columns")


def _check_penalised(formula: Formula) -> None:
    terms, factors = formula.penalised, formula.factors
    free = [part.categorical for part in formula.parts] + [term.factors for term in formula.terms]
    expect(not any(factors[i].is_shrunk for members in free for i in members), "a term's factors")
    expect(_are_distinct([term.name for term in terms]), "the terms' names")
    for term in terms:
        expect(0 < len(term.factors) <= _MOST_FACTORS_IN_A_TERM, "a term's factors")
        expect(_within(term.factors, len(factors)) and _are_distinct(term.factors), "a term")
        own = [factors[i] for i in term.factors]
        if isinstance(term, Credibility):
            expect(all(f.is_shrunk for f in own), "a term's factors")
            expect(term.shape == tuple(f.size for f in own), "a term's levels")
            cells = math.prod(term.shape)
            expect(term.size and cells < 2**62 and _within(term.cells, cells), "a term's levels")
            expect((np.diff(term.cells) > 0).all(), "a term's levels")
        else:
            expect(all(f.levels is None and f.size == 1 for f in own), "a smooth's inputs")
            expect(len(own) == len(term.low) == len(term.high) <= 2, "a smooth's inputs")
            widths = np.subtract(term.high, term.low, dtype=float)
            expect(((widths > 0) & np.isfinite(widths)).all(), "a smooth's range")
            expect(LEAST_K <= term.k <= MOST_K, "a smooth's size")
            expect(_within(term.occupied, MAP_POINTS**2), "a smooth's grid")
    check_sizes(terms, formula.width)


def _check_formula(formula: Formula) -> None:
    expect(max(len(formula.factors), len(formula.terms)) <= 2 * MAX_COLUMNS, "the formula's size")
    for factor in formula.factors:
        _check_factor(factor)
    _check_parts(formula)
    start = 0
    for term in formula.terms:
        expect(_within(term.factors, len(formula.factors)), "a term's factors")
        expect(_are_distinct(term.factors), "a term's factors")
        expect(len(term.factors) <= _MOST_FACTORS_IN_A_TERM, "a term's size")
        expect(math.prod(formula.factors[i].size for i in term.factors) <= MAX_COLUMNS, "a term")
        expect(start == term.start <= term.stop, "a term's coefficients")
        expect(term.factors or term.stop == start + 1, "the intercept")
        start = term.stop
    expect(start == len(formula.names) and _are_distinct(formula.names), "the coefficients")
    expect(formula.coding.shape == (formula.width, start), "the coding's shape")
    expect(np.isfinite(formula.coding.data).all(), "the coding")
    _check_penalised(formula)


def _check_calendar(calendar: Calendar) -> None:
    if calendar.unit not in ("step", "Y"):
        _check_frequency(calendar.unit)
    _check_zone(calendar.zone)
    expect(calendar.phase < calendar.step <= 10_000, "a period's length")
    expect(not calendar.is_serial or calendar.unit != "step", "a period's length")


def check_schema(schema: Schema) -> None:
    _check_formula(schema.formula)
    if schema.roles.response is not None:
        _check_expression(schema.roles.response)
    for role, source in schema.roles.sources.items():
        names = source if role == "groups" and isinstance(source, list) else [source]
        expect(names and all(isinstance(name, str | None) for name in names), "a column's name")
    expect(("time" in schema.roles) == (schema.calendar is not None), "the calendar")
    if schema.calendar is not None:
        _check_calendar(schema.calendar)
        used = [None, *schema.formula.columns, *schema.roles.names("common")]
        expect(schema.calendar.column in used, "the column of the time")


def check_estimates(estimates: Estimates, formula: Formula) -> None:
    e, size = estimates, len(estimates.names)
    shapes = e.values.shape, e.cov.shape, e.ranges.shape
    expect(shapes == ((size,), (size, size), (size, 2)), "the estimates' shapes")
    expect(_are_distinct(e.names) and not np.isnan(e.values).any(), "the estimates")
    rows, columns = e.inestimable.shape
    expect(rows == formula.width and columns <= len(formula.names), "the empty classes")
    expect(np.isfinite(e.inestimable).all(), "the empty classes")
    for totals in (e.exposure, e.claims):  # a fit without a row has one zero
        expect(totals.shape in ((formula.width,), ()) and totals.dtype == float, "the totals")
    expect({*e.boundary, *e.unidentified} <= {*e.names, *formula.names}, "the parameters' names")
    expect(len(e.terms) == len(formula.penalised), "the terms' estimates")
    for term, found in zip(formula.penalised, e.terms, strict=True):
        _check_sums({name: getattr(found, name) for name in _BY_COLUMN}, term.size)
        shape = (term.size,) * (1 if isinstance(term, Credibility) else 2)
        expect(found.cov.shape == shape and np.isfinite(found.cov).all(), "a term's covariance")
        expect(found.edf + found.n_free <= term.size, "a term's degrees of freedom")


def _check_sums(sums: dict[str, Any], size: int) -> None:
    for name, values in sums.items():
        expect(values.shape == (size,) and np.isfinite(values).all(), f"the sums of {name}")
        expect(name not in _NOT_NEGATIVE or (values >= 0).all(), f"the sums of {name}")


def _check_cells(cells: Cells, size: int) -> None:
    _check_sums(cells.sums, len(cells.owner))
    expect(cells.key.shape == cells.owner.shape and _within(cells.owner, size), "the cells")
    steps, keys = np.diff(cells.owner), np.diff(cells.key)
    expect(((steps > 0) | ((steps == 0) & (keys > 0))).all(), "the cells' order")


def check_history(history: History, schema: Schema) -> None:
    h, size, groups = history, len(history.ids), schema.roles.sources["groups"]
    is_path = isinstance(h.ids, pd.MultiIndex)
    expect(is_path == isinstance(groups, list), "the ids")
    expect(h.ids.nlevels == len(schema.roles.names("groups")), "the ids")
    expect(size and h.ids.is_unique and len(h.order) == size, "the ids")
    for labels in [
        *(h.ids.levels if is_path else [h.ids]),
        *([] if h.commons is None else [h.commons]),
    ]:
        expect(labels.nlevels == 1 and not labels.hasnans and labels.is_unique, "the ids")
        expect(not labels.inferred_type.startswith("mixed"), "the ids")
    expect(all(getattr(h, name).shape == (size,) for name in BY_POLICYHOLDER), "the history")
    _check_sums(h.sums | {"latest": h.latest}, size)
    expect(((h.first - 1 <= h.last) & (h.last <= h.latest_period)).all(), "the periods")
    ends = int(h.first.min()), int(h.latest_period.max())
    expect(max(map(abs, ends)) < _LARGEST_PERIOD, "the periods")
    if schema.calendar is not None:
        expect(
            all(1 <= getattr(schema.calendar.label(n), "year", 1) <= 9999 for n in ends), "dates"
        )
    expect((h.commons is not None) == ("common" in schema.roles), "the common effect's levels")
    expect(_within(h.latest_common, 1 if h.commons is None else len(h.commons)), "a common level")
    if h.cells is not None:
        _check_cells(h.cells, size)
    if h.inputs is not None:
        expect(list(h.inputs) == schema.timed_columns, "the latest rows")
        expect(all(v.nlevels == 1 and len(v) == size for v in h.inputs.values()), "the latest rows")
