"""`build_filing` writes a fitted model's premium as a base rate times tables of relativities.

A `Pricer` prices with one fitted model, or with a frequency and a severity model, which are its
``parts``. The *book* is the user's data, for which the rates are made, and each of its rows is a
*risk*. In this file a *table* is always a table of relativities. A `TermGroup` is the sum of the
model's terms in some columns, and a `LogTable` is that sum as a table, on the log scale.

A `Tariff` has the base rate, the tables, each policyholder's experience factor and the named
loadings. The result is a `Filing`, which is the tariff with a record of its origin.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from credfit.errors import DataError, check_proportion, format_items, warn
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.pricer import Pricer
from credfit.formula.unseen import UnseenLevelRule
from credfit.loadings import positive_number
from credfit.numerics.jet import Array
from credfit.rate_building.balancing import base_log, keep_totals_of_bands, with_totals
from credfit.rate_building.book import PricedBook, price_book, role_column
from credfit.rate_building.experience import experience_table
from credfit.rate_building.period import PricedPeriod, choose_period
from credfit.rate_building.surfaces import fold_surfaces
from credfit.rate_building.table_maker import TableMaker
from credfit.rate_building.tabulate import LogTable
from credfit.rate_building.term_groups import centre_interactions, group_terms
from credfit.rate_building.variables import describe_variables
from credfit.rates.filing import Filing, IndexedBook, Origin, Response
from credfit.rates.relativity_table import RelativityTable
from credfit.rates.tariff import Tariff


def _refuse_dependence(fits: list[Fit]) -> None:
    # The parameter "gamma" is the coefficient of the claim count in the log of the mean claim size.
    if any(fit.values.get("gamma") for fit in fits):
        raise DataError(
            "The claim size depends on the claim count, and that dependence factor is not a "
            "product of tables. To make a rate table, fit the severity without dependence."
        )


def _response(fit: Fit) -> Response:
    """Describe the actual values that a fit predicts, so that the rate table can be validated."""
    roles = fit.schema.roles
    keywords = ("groups", "time", roles.outcome.volume_role)
    sources = {
        keyword: roles.sources[keyword] for keyword in keywords if roles.sources.get(keyword)
    }
    expression = roles.response
    if expression is None or expression.constants or expression.has_user_code:
        return Response(roles.outcome.name, None, (), sources)
    return Response(roles.outcome.name, expression.code, expression.columns, sources)


def _tariff_without_tables(pricer: Pricer, period: PricedPeriod) -> Tariff:
    """Return the part of the tariff that the formulas have no say in, with a base rate of 1."""
    fits = [part.fit for part in pricer.parts]
    log_factors = experience_table(pricer, period)
    return Tariff(
        base_rate=1.0,
        loadings={},
        tables=(),
        experience=None if log_factors is None else log_factors.relative_to(base_log=0.0),
        exposure=role_column(fits[0], "exposure"),
        offsets=tuple(filter(None, (role_column(fit, "offset") for fit in fits))),
    )


def _look_up_risks(table: LogTable, book: PricedBook) -> Array:
    """Return the position of the table's row that prices each risk of the book."""
    positions = table.rows_of_risks(book.table)
    if (positions < 0).any() or np.isnan(table.logs[positions]).any():
        raise DataError(f"The terms in {table.name!r} cannot be written as a table. Simplify them.")
    return positions


def _notes_on_bands(
    maker: TableMaker, tables: list[LogTable], log_errors: Array, book: IndexedBook
) -> list[str]:
    """Check the tables against the model, and return the summary's sentences on the bands.

    ``log_errors`` has the log of each risk's premium under the tables, over that under the model.
    """
    given_bands = []
    for group, table, positions in zip(maker.groups, tables, book.rows_by_table, strict=True):
        if maker.has_given_bands(
            group
        ):  # No tolerance applies to this table, so its error is taken out.
            given_bands += [v.name for v in maker.variables_of(group) if v.edges is not None]
            exact = group.log_multiplier(maker.book.table[list(group.columns)])
            log_errors = log_errors - table.logs[positions] + exact[maker.book.premium > 0]
    largest_error = np.abs(np.expm1(log_errors)).max()
    found_bands = [name for group in maker.groups for name in maker.approximated_columns(group)]

    notes = []
    if not largest_error <= maker.tolerance:
        notes.append(
            f"The tables differ from the model's premium by up to {largest_error:.2%}, which is "
            "more than the tolerance. That happens where a term jumps along a line that no band "
            "can follow, as I(a > b) does. Compute such a term in a column, and fit again."
        )
        warn(notes[0])
    elif found_bands:
        notes.append(
            f"The bands of {format_items(dict.fromkeys(found_bands), len(found_bands))} were "
            f"chosen so that they move no premium by more than {100 * maker.tolerance:.3g}%."
        )
    if given_bands:
        notes.append(
            f"The bands of {format_items(dict.fromkeys(given_bands), len(given_bands))} were "
            "given. Each keeps its total premium in the book."
        )
    return notes


def _make_tariff(
    maker: TableMaker, pricer: Pricer, constant: float, without_tables: Tariff
) -> tuple[Tariff, tuple[RelativityTable, ...], IndexedBook, list[str]]:
    """Return the tariff, the model's curves, the book as edits need it, and notes on the bands.

    ``constant`` is the sum of the terms that read no column, such as the intercept and a trend.
    """
    book = maker.book
    tables_and_curves = [maker.table_and_curve(group) for group in maker.groups]
    log_tables = [table for table, _ in tables_and_curves]
    positions = [_look_up_risks(table, book) for table in log_tables]
    # The model has already warned of any doubtful ids, so the same warnings are dropped here.
    other_factors, _ = without_tables.premium(book.table, refuses_unlisted=True)
    has_premium = book.premium > 0  # The other risks have no exposure.
    indexed_book = IndexedBook(
        tuple(rows[has_premium] for rows in positions),
        other_factors[has_premium],
        book.premium[has_premium],
        book.weight[has_premium],
    )

    log_base_rate = constant + math.log(pricer.rating.calibration["level"])
    loadings = dict(pricer.rating.loadings)
    log_errors = np.log(
        math.prod(loadings.values()) * indexed_book.other_factors / indexed_book.model_premium
    )
    log_errors += log_base_rate
    for table, rows in zip(log_tables, indexed_book.rows_by_table, strict=True):
        log_errors += table.logs[rows]
    notes = _notes_on_bands(maker, log_tables, log_errors, indexed_book)
    with_given_bands = [i for i, group in enumerate(maker.groups) if maker.has_given_bands(group)]
    log_tables = keep_totals_of_bands(log_tables, with_given_bands, log_errors, indexed_book)

    # Each table is divided by the relativity of its base, which goes into the base rate.
    tables = []
    curves = []
    for i, group in enumerate(maker.groups):
        log_of_base = base_log(log_tables[i], maker.variables_of(group), positions[i], book)
        log_base_rate += log_of_base
        tables.append(log_tables[i].relative_to(log_of_base))
        if (curve := tables_and_curves[i][1]) is not None:
            curves.append(curve.relative_to(log_of_base))
    tariff = replace(
        without_tables, base_rate=math.exp(log_base_rate), loadings=loadings, tables=tuple(tables)
    )
    return with_totals(tariff, positions, book, indexed_book), tuple(curves), indexed_book, notes


def build_filing(
    pricer: Pricer, data: Any, period: Any, bands: Any, tolerance: float, base: Any, unseen: str
) -> Filing:
    """Make the tables of a model for the book ``data``, as its method ``rate_table`` describes.

    ``period`` is the one to be priced, ``bands`` has the user's own edges by column, and
    ``tolerance`` is the relative error that the other bands may cause. ``base`` chooses the levels
    whose relativity is 1, and ``unseen`` says what to do with a level that has no estimate.
    """
    fits = [part.fit for part in pricer.parts]
    _refuse_dependence(fits)
    tolerance = positive_number("tolerance", tolerance, example=0.01)
    check_proportion("tolerance", tolerance)
    rule = UnseenLevelRule.of(unseen)
    data = fits[0].schema.table(data)
    priced_period = choose_period(fits, period, data)
    without_tables = _tariff_without_tables(pricer, priced_period)
    book = price_book(pricer, data, priced_period, rule)

    constant, groups = group_terms(fits, priced_period, rule)
    columns = list(dict.fromkeys(name for group in groups for name in group.columns))
    variables = describe_variables(fits, book, columns, bands, base)
    # These two steps change the groups in place, and leave the sum of all groups as it is. The
    # first moves a map, such as s(long, lat), into the group of the postcode.
    groups, map_notes = fold_surfaces(groups, variables, book)
    centre_interactions(groups, {name: variable.base for name, variable in variables.items()})
    maker = TableMaker(fits, rule, book, groups, variables, tolerance)
    tariff, curves, indexed_book, band_notes = _make_tariff(maker, pricer, constant, without_tables)

    difference = indexed_book.largest_difference(tariff)
    origin = Origin(
        model=pricer.name,
        formulas=tuple(fit.schema.text for fit in fits if fit.schema.text),
        period=priced_period.label,
        n_rows=len(book.table),
        weights=book.weights_column,
        largest_difference=difference,
        responses=tuple(map(_response, fits)),
        curves=curves,
        notes=(*band_notes, *map_notes),
    )
    return Filing(tariff, tariff.for_new_customers(), origin, (), difference, indexed_book)
