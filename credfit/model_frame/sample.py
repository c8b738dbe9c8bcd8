"""The table that a model is fitted to: screened, learnt from, and turned into rows."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter, is_
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.cluster import DaskPartitions
from credfit.dataframes.column_types import ColumnType
from credfit.dataframes.frames import column, is_dask
from credfit.dataframes.labels import concatenate
from credfit.dataframes.made_text import possibly_numbers, with_decimals
from credfit.dataframes.partitions import Partitions
from credfit.dataframes.periods import Calendar, renewal_gaps
from credfit.errors import DataError, suggestion, warn_all
from credfit.formula import coding, orthogonal
from credfit.formula.claimless import AmongClaimants, around_claimless
from credfit.formula.compiler.portable import portable, restored
from credfit.formula.expressions.evaluated import Evaluated
from credfit.formula.expressions.expression import Expression
from credfit.formula.formula import Factor, Formula
from credfit.formula.profile import Agreed, Profile, agree_on_factor, profile_of, shrunk_profile
from credfit.formula.source import Source
from credfit.model_frame.dated import dated_flags, period_mappings
from credfit.model_frame.outcomes import Outcome
from credfit.model_frame.roles import Roles, hierarchy_levels, without_none
from credfit.model_frame.rows import Rows
from credfit.model_frame.schema import Reading, Schema, held_note, note_factor
from credfit.model_frame.screening import MISSING, Screen, describe
from credfit.model_frame.terms import crowding_notes, learn_terms
from credfit.numerics.design import Design
from credfit.numerics.jet import Array


@dataclass(frozen=True)
class Sample:
    """``rebased`` is the formula with contrasts that rest on no level without claims.

    ``contrasts`` has each factor's, in portable form.
    """

    schema: Schema
    rebased: Formula | None
    rows: Partitions
    index: pd.Index | None
    notes: list[str]
    contrasts: list[Any]

    def coded_for(self, fixed: dict[str, float]) -> "Sample":
        """With those contrasts, unless ``fixed`` relies on the usual ones."""
        new = self.rebased
        if new is None or fixed.keys() & {*self.schema.formula.names} - {*new.names}:
            return self
        for factor, contrast in zip(new.factors, self.contrasts, strict=True):
            own = around_claimless(factor, restored(contrast))[1]
            for suffix in own.suffixes if isinstance(own, AmongClaimants) else ():
                if any(factor.name + suffix in name for name in fixed):
                    return self
        return replace(self, schema=replace(self.schema, formula=new), rebased=None)

    def with_intercept_alone(self) -> "Sample":
        calendar = self.schema.calendar and replace(self.schema.calendar, column=None)
        formula = coding.code_formula([()], [], [])
        schema = replace(self.schema, formula=formula, calendar=calendar)
        rows = self.rows.map(lambda r: replace(r, design=Design(r.design.dense[:1]), inputs=None))
        return Sample(schema, None, rows, self.index, [], [])


def rows_at_hand(sample: Sample | None) -> tuple[Rows, pd.Index]:
    """Those of the likelihood in the order of the caller's table, and that table's index."""
    if sample is None or sample.index is None:
        raise DataError(
            "This needs the rows of the fit, which a saved file, a pickle and a fit with Dask do "
            "not keep at hand. Call predict on the table instead, or validate."
        )
    rows = sample.rows.parts[0].weighted()
    return rows.take(np.argsort(rows.position)), sample.index


@dataclass(frozen=True)
class _Scan:
    """One partition on its way to rows. A value is None while its transforms have to learn."""

    screen: Screen
    values: list[Evaluated | None]
    shrunk: set[str]


@dataclass(frozen=True)
class _Survey:
    profiles: list[Profile]
    times: pd.Index | None
    gaps: Counter[int]


def _scan(
    table: pd.DataFrame,
    roles: Roles,
    given: dict[str, Any],
    expressions: dict[str, Expression],
    has_clock: bool,
    shrunk: set[str],
) -> _Scan:
    screen = Screen(table, roles, given, roles.sources)
    screen.read_response(given, has_clock)
    for name, expression in expressions.items():
        if not expression.is_learnt:
            screen.drop_missing(expression.unusable_inputs(table), name)
    return _evaluate(_Scan(screen, [None] * len(expressions), shrunk), expressions)


def _evaluate(scan: _Scan, expressions: dict[str, Expression]) -> _Scan:
    screen, values = scan.screen.copy(), list(scan.values)
    for i, (name, expression) in enumerate(expressions.items()):
        if values[i] is None and expression.is_learnt:
            values[i] = value = expression.evaluate(screen.table, name in scan.shrunk or None)
            note_factor(screen, name, value)
    return _Scan(screen, values, scan.shrunk)


def _typed(source: Source, tables: Partitions) -> Source:
    """With each expression told the types of its columns. A bare column needs none."""
    every = [e for e in (source.response, *source.expressions.values()) if e and not e.is_column]
    if not (names := list(dict.fromkeys(name for e in every for name in e.columns))):
        return source
    found = tables.gather(lambda t: {name: ColumnType.of(column(t, name)) for name in names})
    types = {name: ColumnType.common([part[name] for part in found]) for name in names}

    def told(e: Expression) -> Expression:
        return e if e.is_column else replace(e, types={name: types[name] for name in e.columns})

    expressions = {name: told(e) for name, e in source.expressions.items()}
    return replace(
        source, response=source.response and told(source.response), expressions=expressions
    )


def _learnt(expression: Expression, parts: Partitions, rows: Callable[..., Any]) -> Expression:
    """``rows`` gives a part's table, and a mask of the rows to learn from."""
    while not expression.is_learnt:
        summaries = parts.map(lambda part, own: own.summarise(*rows(part)), expression)
        expression = summaries.reduce(expression.learn)
    return expression


def _survey(scan: _Scan, expressions: dict[str, Expression], time_name: str) -> _Survey | None:
    screen = scan.screen
    if not screen.keep.any():
        return None
    rows = slice(None) if screen.keep.all() else screen.keep
    with_claims = np.flatnonzero(screen.roles.outcome.claims(screen.y, screen.volume)[rows] > 0)
    profiles = [
        shrunk_profile(expression, value, screen.table, rows)
        if name in scan.shrunk
        else profile_of(expression, value, screen.table, rows, with_claims)
        for (name, expression), value in zip(expressions.items(), scan.values, strict=True)
        if value is not None
    ]
    if "time" not in screen.labels:
        return _Survey(profiles, None, Counter())
    time, groups = screen.labels["time"], screen.labels.get("groups")
    if not (dated := screen.kept_or_idle()).all():
        time, groups = time.take(dated), None if groups is None else groups.take(dated)
    return _Survey(profiles, time.values, renewal_gaps(time, groups, time_name))


def _values(scan: _Scan, formula: Formula) -> list[Array]:
    pairs = zip(formula.factors, scan.values, strict=True)
    return [factor.values(value) for factor, value in pairs if value is not None]


def _dated(scans: Partitions, schema: Schema) -> int:
    if schema.calendar is None or "groups" not in schema.roles:
        return 0
    found = scans.gather(lambda scan, own: period_mappings(scan.screen, scan.values, own), schema)
    return dated_flags(schema, found)


def _to_rows(scan: _Scan, schema: Schema, dated: int) -> Rows:
    values, unseen = _values(scan, schema.formula), np.zeros(len(scan.screen.keep), dtype=bool)
    for factor, codes in zip(schema.formula.factors, values, strict=True):
        if factor.levels is not None and scan.screen.idle is not None:  # it taught no level
            unseen |= codes < 0
            codes[codes < 0] = factor.base
    return replace(Rows.of(Reading(scan.screen, values, unseen), schema), dated=dated)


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


def _possibly_numbers(source: Source) -> set[str]:
    """The columns that Dask may have made text of, where the formula leaves their type open."""
    expressions = [
        expression
        for name, expression in source.expressions.items()
        if name not in source.shrunk and (expression.is_column or not expression.is_level)
    ]
    if source.response is not None and not source.response.is_column:
        expressions.append(source.response)
    return possibly_numbers(source.table, [name for e in expressions for name in e.columns])


def _notes(scans: Partitions, refuses_missing: bool) -> list[str]:
    tallies = scans.gather(lambda s: (s.screen.left_out, s.screen.remarks, s.screen.keep.sum()))
    left_out, remarks, kept = zip(*tallies, strict=True)
    gaps = [{why: rows for why, rows in tally.items() if MISSING.search(why)} for tally in left_out]
    if refuses_missing and any(gaps):
        raise DataError(f"There are {describe(gaps)}. Fill them in, or pass missing='drop'.")
    notes = [f"Left out: {describe(left_out)}."] * any(left_out) + held_note(remarks)
    if not sum(kept):
        raise DataError(" ".join(["The table has no row to fit.", *notes]))
    return notes


def _rebased(
    terms: coding.TermNames, factors: list[Factor], contrasts: list[Any]
) -> Formula | None:
    new, recoded = (
        zip(*map(around_claimless, factors, contrasts), strict=True) if factors else ((), ())
    )
    if all(map(is_, recoded, contrasts)):
        return None
    return coding.code_formula(terms, new, recoded)


def _apart_from(formula: Formula, reserved: list[str]) -> Formula:
    names = (f'Q("{name}")' if name in reserved else name for name in formula.names)
    return replace(formula, names=tuple(names))


def _coded(
    terms: coding.TermNames, agreed: list[Agreed], scans: Partitions, reserved: list[str]
) -> list[Formula]:
    """The formula, and after it the rebased one if there is one."""
    factors, contrasts = [a.factor for a in agreed], [a.contrast for a in agreed]
    formulas = [coding.code_formula(terms, factors, contrasts)]
    formulas += filter(None, [_rebased(terms, factors, contrasts)])
    if orthogonal.needs_it(formulas[0], {i for i, a in enumerate(agreed) if a.is_far}):
        own, reduce = formulas[0], orthogonal.root_of_products
        root = np.vstack(scans.gather(lambda s: reduce(own, _values(s, own), s.screen.keep)))
        formulas = [orthogonal.orthogonalised(formula, root) for formula in formulas]
    return [_apart_from(formula, reserved) for formula in formulas]


def _on_values(scan: _Scan, formula: Formula, factors: tuple[int, ...], function: Any) -> Any:
    keep, values = scan.screen.keep, _values(scan, formula)
    return function([values[i][..., keep] for i in factors]) if keep.any() else None


def _with_terms(
    formulas: list[Formula], source: Source, roles: Roles, scans: Partitions, notes: list[str]
) -> list[Formula]:
    def gather(factors: tuple[int, ...], function: Any) -> list[Any]:
        found = scans.gather(_on_values, formulas[0], factors, function)
        return [part for part in found if part is not None]

    terms = learn_terms(source.penalised, formulas[0], roles, gather)
    notes += crowding_notes(terms, formulas[0], gather)
    return [replace(formula, penalised=terms) for formula in formulas]


def _time_column(source: Source, roles: Roles, given: dict[str, Any], formula: Formula) -> Any:
    """The column that holds the time, if the formula or the common effect uses it."""
    used = [*formula.columns, *filter(None, roles.names("common"))]
    if (name := roles.sources["time"]) is not None:
        return name if name in used else None
    time = roles.series("time", source.table, given).to_numpy()
    alike = (n for n in used if pd.Series(source.table[n].to_numpy()).equals(pd.Series(time)))
    return next(alike, None)


def _calendar(name: str, surveys: list[_Survey], time_column: str | None) -> tuple[Calendar, Any]:
    """With its note on the spacing of the periods, if it has one."""
    seen, gaps = [s.times for s in surveys], sum((s.gaps for s in surveys), Counter[int]())
    calendar, times = Calendar.infer(name, seen, gaps), concatenate(seen)
    if time_column is not None:
        (latest,) = times[[calendar.ordinals(times).argmax()]].tolist()
        calendar = replace(calendar, column=time_column, latest=latest)
    return calendar, calendar.spacing_note(times, gaps)


@dataclass(frozen=True)
class Requirements:
    """What a model asks of its table.

    It cannot do without the ``roles``. In a model that ``is_ordered`` the order and the spacing of
    the periods matter, and in one that ``has_clock`` so do the periods without weight.
    """

    outcome: Outcome
    roles: tuple[str, ...] = ("groups",)
    takes_dask: bool = False
    is_hierarchy: bool = False
    is_ordered: bool = False
    has_clock: bool = False
    takes_terms: bool = False


def read_sample(
    source: Source, given: dict[str, Any], needs: Requirements, reserved: list[str]
) -> Sample:
    """A coefficient may not take a ``reserved`` name."""
    given = without_none(given)
    if needs.is_hierarchy:
        given["groups"] = [*map(source.selected, hierarchy_levels(given["groups"]))]
    given |= {
        r: source.selected(v)
        for r, v in given.items()
        if not (needs.is_hierarchy and r == "groups")
    }
    sources = Roles.sources_of(given, needs.is_hierarchy)
    roles = Roles(needs.outcome, source.response_name, source.response, sources)
    if source.endog is not None:
        given["endog"] = source.endog
    tables = _partition(source, roles)
    made_text = _possibly_numbers(source) if tables.is_remote else set()
    tables = with_decimals(tables, sorted(made_text))
    source = _typed(source, tables)
    if source.response is not None:
        response = _learnt(source.response, tables, lambda t: (t, np.ones(len(t), dtype=bool)))
        roles = replace(roles, response=response)
    expressions = source.expressions
    scans = tables.map(_scan, roles, given, expressions, needs.has_clock, source.shrunk)
    if not all(expression.is_learnt for expression in expressions.values()):
        _notes(scans, source.refuses_missing)  # an empty table is the cause to name, if it is one
        kept = attrgetter("screen.table", "screen.keep")
        expressions = {name: _learnt(e, scans, kept) for name, e in expressions.items()}
        scans = scans.map(_evaluate, expressions)
    notes = _notes(scans, source.refuses_missing)
    time_name = sources.get("time") or "time"
    surveys = [s for s in scans.gather(_survey, expressions, time_name) if s is not None]
    agreed = [
        agree_on_factor(name, expression, [s.profiles[i] for s in surveys], made_text)
        for i, (name, expression) in enumerate(expressions.items())
    ]
    formulas = _coded(source.terms, agreed, scans, reserved)
    formula, *rebased = _with_terms(formulas, source, roles, scans, notes)
    notes += [note for factor in agreed for note in factor.notes]
    if source.text is not None:
        notes += coding.arithmetic_notes(source.text, formula.factors)
    calendar = None
    if "time" in roles:
        calendar, spacing = _calendar(
            time_name, surveys, _time_column(source, roles, given, formula)
        )
        notes += [spacing] if spacing and (needs.is_ordered or calendar.column) else []
    schema = Schema(source.text, roles, formula, calendar)
    warn_all(notes)
    rows = scans.map(_to_rows, schema, _dated(scans, schema))
    index = None if scans.is_remote else source.table.index
    contrasts = [portable(factor.contrast) for factor in agreed]
    return Sample(schema, next(iter(rebased), None), rows, index, notes, contrasts)
