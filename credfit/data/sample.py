"""The table that a model is fitted to: screened, learnt from, and turned into rows."""

import inspect
from collections import ChainMap, Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from credfit.data import coding
from credfit.data.cluster import DaskPartitions
from credfit.data.expression import Evaluated, Expression
from credfit.data.formula import Factor, Formula
from credfit.data.partitions import Partitions
from credfit.data.periods import Calendar, renewal_gaps
from credfit.data.portable import restored
from credfit.data.profile import Profile, agree_on_factor, profile_of
from credfit.data.roles import Roles, hierarchy_levels, without_none
from credfit.data.rows import Rows
from credfit.data.schema import Schema, held_note, note_factor
from credfit.data.screening import Screen, Tally, describe
from credfit.data.tables import aligned, as_table, is_dask
from credfit.errors import DataError, suggestion, warn
from credfit.numerics.jet import Array


@dataclass(frozen=True)
class Source:
    """A table, and the expressions that give the response and the terms."""

    table: Any
    text: str | None
    response_name: str
    response: Expression | None
    terms: coding.TermNames
    expressions: dict[str, Expression]
    endog: Any = None

    @classmethod
    def of_formula(cls, text: str, data: Any) -> "Source":
        response, terms = coding.parse(text)
        if response is None:
            raise DataError(f"The formula {text!r} needs a response to the left of '~'.")
        table = data if is_dask(data) and hasattr(data, "columns") else as_table(data)
        scope = _caller_scope()
        names = dict.fromkeys(name for term in terms for name in term)
        left = Expression.parse(response, table.columns, scope)
        if not left.is_learnt:
            raise DataError(f"The response {response} may not be centred or scaled in the formula.")
        expressions = {name: Expression.parse(name, table.columns, scope) for name in names}
        return cls(table, text, response, left, terms, expressions)

    @classmethod
    def of_arrays(cls, endog: Any, exog: Any) -> "Source":
        if is_dask(endog) or is_dask(exog):
            raise DataError("Dask input needs from_formula, not arrays.")
        if np.ndim(endog) == 0 or np.ndim(exog) not in (1, 2):
            raise DataError("Give the arrays endog and exog, or use from_formula for a formula.")
        if isinstance(exog, pd.Series | pd.DataFrame) or hasattr(exog, "to_pandas"):
            table = pd.DataFrame(exog) if isinstance(exog, pd.Series) else as_table(exog)
            table = table.rename(columns=str)
        else:
            table = pd.DataFrame(np.asarray(exog))
            is_constant = (table == 1).all().to_numpy()
            is_constant = is_constant & (np.cumsum(is_constant) == 1)
            numbers = np.cumsum(~is_constant)
            table.columns = np.where(is_constant, "const", [f"x{i}" for i in numbers])
            if isinstance(endog, pd.Series) and len(endog) == len(table):
                table.index = endog.index
        values = aligned(endog, table.index, "endog")
        name = "y" if values.name is None else str(values.name)
        expressions = {column: Expression.of_column(column) for column in table.columns}
        return cls(table, None, name, None, [(c,) for c in table.columns], expressions, values)


def _caller_scope() -> Mapping[str, Any]:
    """The names of the first caller outside this package."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "credfit":
        if frame.f_code.co_filename.startswith("<"):  # an example in one of our docstrings
            break
        frame = frame.f_back
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)


@dataclass(frozen=True)
class Sample:
    """``rebased`` is the formula with new reference levels where the usual ones have no claim."""

    schema: Schema
    rebased: Formula | None
    rows: Partitions
    index: pd.Index | None
    notes: list[str]


@dataclass(frozen=True)
class _Scan:
    """One partition on its way to rows. A value is None while its transforms have to learn."""

    screen: Screen
    values: list[Evaluated | None]


@dataclass(frozen=True)
class _Survey:
    profiles: list[Profile]
    times: pd.Index | None
    gaps: Counter[int]


def claims_of(outcome: str, y: Array, volume: Array) -> Array:
    """What a level must have some of, for its coefficient to be finite."""
    return y if outcome == "counts" else volume


def _scan(
    table: pd.DataFrame, roles: Roles, given: dict[str, Any], expressions: dict[str, Expression]
) -> _Scan:
    screen = Screen(table, roles, given, roles.sources)
    screen.read_response(given)
    for name, expression in expressions.items():
        if not expression.is_learnt:
            screen.drop_missing(expression.unusable_inputs(table), name)
    return _evaluate(_Scan(screen, [None] * len(expressions)), expressions)


def _evaluate(scan: _Scan, expressions: dict[str, Expression]) -> _Scan:
    screen, values = scan.screen.copy(), list(scan.values)
    for i, (name, expression) in enumerate(expressions.items()):
        if values[i] is None and expression.is_learnt:
            values[i] = value = expression.evaluate(screen.table)
            note_factor(screen, name, value)
    return _Scan(screen, values)


def _summarise(scan: _Scan, expression: Expression, is_remote: bool) -> Any:
    return expression.summarise(scan.screen.table, scan.screen.keep, is_remote)


def _tallies(scan: _Scan) -> tuple[Tally, Tally, int]:
    return scan.screen.left_out, scan.screen.remarks, int(scan.screen.keep.sum())


def _survey(scan: _Scan, expressions: dict[str, Expression], time_name: str) -> _Survey | None:
    screen = scan.screen
    if not screen.keep.any():
        return None
    rows = slice(None) if screen.keep.all() else screen.keep
    with_claims = np.flatnonzero(claims_of(screen.roles.outcome, screen.y, screen.volume)[rows] > 0)
    profiles = [
        profile_of(expression, value, screen.table, rows, with_claims)
        for expression, value in zip(expressions.values(), scan.values, strict=True)
        if value is not None
    ]
    if "time" not in screen.labels:
        return _Survey(profiles, None, Counter())
    time, groups = screen.labels["time"], screen.labels.get("groups")
    if not isinstance(rows, slice):
        time, groups = time.take(rows), None if groups is None else groups.take(rows)
    return _Survey(profiles, time.values, renewal_gaps(time, groups, time_name))


def _to_rows(scan: _Scan, schema: Schema) -> Rows:
    pairs = zip(schema.formula.factors, scan.values, strict=True)
    values = [factor.values(value) for factor, value in pairs if value is not None]
    return Rows.of(scan.screen, schema.formula, values, schema.calendar)


def _partition(source: Source, roles: Roles) -> Partitions:
    for role in roles.sources:
        for name in roles.names(role):
            if name is None and is_dask(source.table):
                raise DataError(f"With Dask, {role} must be the name of a column.")
            if name is not None and name not in source.table.columns:
                hint = suggestion(name, source.table.columns)
                raise DataError(f"The table has no column {name!r} for {role}. {hint}")
    if not is_dask(source.table):
        return Partitions([source.table])
    expressions = [*source.expressions.values(), source.response]
    columns = [name for e in expressions if e is not None for name in e.columns]
    columns += roles.sources.values()
    return DaskPartitions.of(source.table, columns, roles.sources.get("groups"))


def _learn(scans: Partitions, expressions: dict[str, Expression]) -> dict[str, Expression]:
    learnt = {}
    for name, expression in expressions.items():
        while not expression.is_learnt:
            expression = expression.learn(scans.gather(_summarise, expression, scans.is_remote))
        learnt[name] = expression
    return learnt


def left_out_note(tallies: list[Tally]) -> list[str]:
    text = describe(tallies)
    return [f"Left out: {text}."] if text else []


def _notes(scans: Partitions) -> list[str]:
    left_out, remarks, kept = zip(*scans.gather(_tallies), strict=True)
    notes = left_out_note(list(left_out)) + held_note(remarks)
    if not sum(kept):
        raise DataError(" ".join(["The table has no row to fit.", *notes]))
    return notes


def _rebased(
    terms: coding.TermNames, factors: list[Factor], contrasts: list[Any]
) -> Formula | None:
    pairs = [
        coding.rebased(f) if f.base in f.claimless and len(f.claimless) < f.size else (f, contrast)
        for f, contrast in zip(factors, contrasts, strict=True)
    ]
    if all(new is old for (new, _), old in zip(pairs, factors, strict=True)):
        return None
    return coding.code_formula(terms, [pair[0] for pair in pairs], [pair[1] for pair in pairs])


def _apart_from(formula: Formula, reserved: list[str]) -> Formula:
    names = (f'Q("{name}")' if name in reserved else name for name in formula.names)
    return replace(formula, names=tuple(names))


def read_sample(
    source: Source, outcome: str, given: dict[str, Any], reserved: list[str], is_hierarchy: bool
) -> Sample:
    """Read a table. A coefficient may not take one of the ``reserved`` names."""
    given = without_none(given)
    if is_hierarchy:
        given["groups"] = hierarchy_levels(given["groups"])
    sources = Roles.sources_of(given, is_hierarchy)
    roles = Roles(outcome, source.response_name, source.response, sources)
    if source.endog is not None:
        given["endog"] = source.endog
    scans = _partition(source, roles).map(_scan, roles, given, source.expressions)
    expressions = source.expressions
    if not all(expression.is_learnt for expression in expressions.values()):
        _notes(scans)  # an empty table is the cause to name, if it is one
        expressions = _learn(scans, expressions)
        scans = scans.map(_evaluate, expressions)
    notes = _notes(scans)
    time_name = sources.get("time") or "time"
    surveys = [s for s in scans.gather(_survey, expressions, time_name) if s is not None]
    factors = [
        agree_on_factor(name, expression, [survey.profiles[i] for survey in surveys])
        for i, (name, expression) in enumerate(expressions.items())
    ]
    contrasts = [restored(profile.contrast) for profile in surveys[0].profiles]
    formula = _apart_from(coding.code_formula(source.terms, factors, contrasts), reserved)
    rebased = _rebased(source.terms, factors, contrasts)
    calendar = None
    if "time" in roles:
        gaps = sum((survey.gaps for survey in surveys), Counter[int]())
        calendar = Calendar.infer(time_name, [survey.times for survey in surveys], gaps)
    schema = Schema(source.text, roles, formula, calendar)
    for note in notes:
        warn(note)
    return Sample(
        schema,
        None if rebased is None else _apart_from(rebased, reserved),
        scans.map(_to_rows, schema),
        None if scans.is_remote else source.table.index,
        notes,
    )
