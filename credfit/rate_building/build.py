"""`build_filing` makes the rate table of a fitted model, and checks it against that model.

A `Pricer` prices with one fitted model, or with a frequency and a severity model, which are its
``parts``. The *book* is the user's table, for which the rates are made. A `TermGroup` is the sum of
the terms in some columns, and becomes one table. A `LogTable` is such a table on the log scale. The
result is a `Filing`, which the public class `RateTable` wraps.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from credfit.errors import DataError, check_proportion, format_items, warn
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.pricer import Pricer
from credfit.formula.unseen import UnseenLevelRule
from credfit.loadings import positive_number
from credfit.numerics.jet import Array
from credfit.rate_building.axes import choose_axes, is_stepwise
from credfit.rate_building.balancing import base_log, keep_totals_of_bands, with_totals
from credfit.rate_building.banding import TooManyCellsError
from credfit.rate_building.book import PricedBook, price_book, role_column
from credfit.rate_building.experience import experience_table
from credfit.rate_building.no_estimate import lacks_estimate
from credfit.rate_building.period import choose_period
from credfit.rate_building.surfaces import fold_surfaces
from credfit.rate_building.tabulate import LogTable, model_curve, tabulate
from credfit.rate_building.term_groups import TermGroup, centre_interactions, group_terms
from credfit.rate_building.variables import Variable, describe_variables
from credfit.rates.filing import Book, Filing, Origin, Response
from credfit.rates.relativity_table import RelativityTable
from credfit.rates.tariff import Tariff

# The bands aim a little inside the tolerance, since a curve is seen at finitely many points.
_TOLERANCE_USED = 0.999


def _refuse_dependence(fits: list[Fit]) -> None:
    if any(fit.values.get("gamma") for fit in fits):
        raise DataError(
            "The claim size depends on the claim count, and that dependence factor is not a "
            "product of tables. To make a rate table, fit the severity without dependence."
        )


def _response(fit: Fit) -> Response:
    """Describe the actual values that a fit predicts, so that the rate table can be validated."""
    roles = fit.schema.roles
    sources = {
        role: name
        for role, name in roles.sources.items()
        if name is not None and role in ("groups", "time", roles.outcome.volume_role)
    }
    expression = roles.response
    if expression is None or expression.constants or expression.has_user_code:
        return Response(roles.outcome.name, None, (), sources)
    return Response(roles.outcome.name, expression.code, expression.columns, sources)


@dataclass(frozen=True)
class _Builder:
    """What it takes to make the tables. ``tolerance`` is the user's, for the whole premium."""

    fits: list[Fit]
    rule: UnseenLevelRule
    book: PricedBook
    groups: list[TermGroup]
    variables: dict[str, Variable]
    tolerance: float

    def variables_of(self, group: TermGroup) -> list[Variable]:
        return [self.variables[name] for name in group.columns]

    def approximated_columns(self, group: TermGroup) -> list[str]:
        """Return the group's numbers for which bands are to be found, and cannot be exact."""
        return [
            variable.name
            for variable in self.variables_of(group)
            if variable.levels is None
            and variable.edges is None
            and not is_stepwise(group, variable)
        ]

    def has_given_bands(self, group: TermGroup) -> bool:
        return any(variable.edges is not None for variable in self.variables_of(group))

    def table_and_curve(self, group: TermGroup) -> tuple[LogTable, LogTable | None]:
        """Return a group's table, and the model's curve if the table has bands of one number."""
        # The errors of all tables multiply, so each banded column gets an equal part of the log.
        n_approximated = sum(len(self.approximated_columns(other)) for other in self.groups)
        tolerance = _TOLERANCE_USED * math.log1p(self.tolerance) / max(n_approximated, 1)
        table_tolerance = tolerance * len(self.approximated_columns(group))
        # A cell without an estimate belongs in the largest table that has its columns.
        is_largest = not any(set(group.columns) < set(other.columns) for other in self.groups)
        check = (
            partial(lacks_estimate, self.fits, self.rule, book=self.book) if is_largest else None
        )
        try:
            axes = choose_axes(group, self.variables_of(group), tolerance)
            return tabulate(group, axes, self.book, table_tolerance, check), model_curve(
                group, axes
            )
        except TooManyCellsError:
            raise DataError(
                f"The table {group.name!r} would be too large. Simplify its terms, or allow more "
                "with tolerance=, or give the edges of its numbers with bands=."
            ) from None

    def notes(self) -> list[str]:
        """Return the sentences for the summary that say how the bands came about."""
        found = [name for group in self.groups for name in self.approximated_columns(group)]
        given = [name for name, variable in self.variables.items() if variable.edges is not None]
        notes = []
        if found:
            notes.append(
                f"The bands of {format_items(dict.fromkeys(found), len(found))} were chosen so "
                f"that together they move no premium by more than {100 * self.tolerance:.3g}%."
            )
        if given:
            notes.append(
                f"The bands of {format_items(given, len(given))} were given. Each keeps its total "
                "premium in the book."
            )
        return notes


def _rows_of_book(table: LogTable, book: PricedBook) -> Array:
    rows = table.rows_of_risks(book.table)
    if (rows < 0).any() or np.isnan(table.logs[rows]).any():
        raise DataError(f"The terms in {table.name!r} cannot be written as a table. Simplify them.")
    return rows


def _warn_beyond_tolerance(difference: float, tolerance: float) -> None:
    if difference > tolerance:
        warn(
            f"The tables differ from the model's premium by up to {difference:.2%}, which is more "
            "than the tolerance. A term jumps where no band can follow it, as I(a > b) does. "
            "Compute such a term in a column, and fit again."
        )


def build_filing(
    pricer: Pricer, data: Any, period: Any, bands: Any, tolerance: float, base: Any, unseen: str
) -> Filing:
    """Make the rate table. The arguments after ``pricer`` are those of ``rate_table``."""
    fits = [part.fit for part in pricer.parts]
    _refuse_dependence(fits)
    check_proportion("tolerance", positive_number("tolerance", tolerance))
    rule = UnseenLevelRule.of(unseen)
    priced_period = choose_period(fits, period)
    experience = experience_table(pricer, priced_period)
    untabulated = Tariff(
        base_rate=1.0,
        loadings={},
        tables=(),
        experience=None if experience is None else experience.relative_to(0.0),
        exposure=role_column(fits[0], "exposure"),
        offsets=tuple(filter(None, (role_column(fit, "offset") for fit in fits))),
    )
    book = price_book(pricer, data, priced_period, rule)

    constant, groups = group_terms(fits, priced_period, rule)
    names = list(dict.fromkeys(name for group in groups for name in group.columns))
    variables = describe_variables(fits, book, names, bands, base)
    groups, surface_notes = fold_surfaces(groups, variables, book)
    centre_interactions(groups, {name: variable.base for name, variable in variables.items()})
    builder = _Builder(fits, rule, book, groups, variables, float(tolerance))
    tariff, curves, reduced_book = _assemble(builder, pricer, constant, untabulated)

    difference = reduced_book.largest_difference(tariff)
    if not any(map(builder.has_given_bands, groups)):
        _warn_beyond_tolerance(difference, builder.tolerance)
    origin = Origin(
        model=pricer.name,
        formulas=tuple(fit.schema.text for fit in fits if fit.schema.text),
        period=priced_period.label,
        n_rows=len(book.table),
        weights=book.weights_column,
        largest_difference=difference,
        responses=tuple(map(_response, fits)),
        curves=curves,
        notes=(*builder.notes(), *surface_notes),
    )
    return Filing(tariff, tariff.for_new_customers(), origin, (), difference, reduced_book)


def _assemble(
    builder: _Builder, pricer: Pricer, constant: float, untabulated: Tariff
) -> tuple[Tariff, tuple[RelativityTable, ...], Book]:
    """Return the whole tariff, the model's curves, and the book in the form that edits need.

    ``constant`` is the sum of the terms that read no column. ``untabulated`` is a tariff with only
    the exposure, the offsets and the experience factors.
    """
    book = builder.book
    tables_and_curves = [builder.table_and_curve(group) for group in builder.groups]
    log_tables = [table for table, _ in tables_and_curves]
    rows_by_table = [_rows_of_book(table, book) for table in log_tables]
    other_factors, _ = untabulated.premium(
        book.table, refuses_unlisted=True
    )  # The model has warned.
    has_premium = book.premium > 0
    reduced_book = Book(
        tuple(rows[has_premium] for rows in rows_by_table),
        other_factors[has_premium],
        book.premium[has_premium],
        book.weight[has_premium],
    )
    given = [i for i, group in enumerate(builder.groups) if builder.has_given_bands(group)]
    log_level = constant + math.log(pricer.rating.loaded_level)
    log_tables = keep_totals_of_bands(log_tables, given, log_level, reduced_book)

    tables = []
    curves = []
    base_logs = []
    for i, group in enumerate(builder.groups):
        base_logs.append(
            base_log(log_tables[i], builder.variables_of(group), rows_by_table[i], book)
        )
        table = log_tables[i].relative_to(base_logs[i])
        tables.append(with_totals(table, rows_by_table[i], book))
        if (curve := tables_and_curves[i][1]) is not None:
            curves.append(curve.relative_to(base_logs[i]))
    experience = untabulated.experience
    if experience is not None:
        experience = with_totals(experience, experience.rows_of_risks(book.table), book)
    tariff = replace(
        untabulated,
        base_rate=pricer.rating.calibration["level"] * math.exp(constant + sum(base_logs)),
        loadings=dict(pricer.rating.loadings),
        tables=tuple(tables),
        experience=experience,
    )
    return tariff, tuple(curves), reduced_book
