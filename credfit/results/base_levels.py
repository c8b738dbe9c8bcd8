"""This module changes the base levels in a table of relativities, for ``relativities(base=...)``.

The base level of a factor is the one whose multiplier is 1. For a numeric factor with a multiplier
per unit, such as the year, it is a number, and by default 0. Choosing another moves
constants from one term to another, and changes no row's product of multipliers. The module
`relativities` calls `choose_base_levels` for one `Fit`, or for the frequency and the severity fit
of a compound tariff, and then `rebase` for each of them.

A `Factor` is one variable of the formula. Its ``levels`` are None if it is numeric, ``index`` has
them as a pandas Index, and ``base`` and ``claimless`` are positions among them. The factor of a
credibility term ``is_shrunk``, and has no base level.
"""

import math
import numbers
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from credfit.dataframes.labels import locate_labels
from credfit.errors import DataError, check_choice, format_items, suggest_name
from credfit.experience_rating.fit import Fit
from credfit.formula.formula import Factor, Formula
from credfit.numerics.jet import Array
from credfit.results.tabulation import is_per_unit

# Each term's log multipliers, as linear combinations of the parameters. The key has the positions
# of the term's factors in the formula, and is () for the base rate. The array has an axis for each
# of those factors, and a last axis with the weight of each parameter.
TermContrasts: TypeAlias = dict[tuple[int, ...], Array]


def _factors_with_base(formula: Formula) -> dict[int, Factor]:
    """Return the categorical factors that have a base level, by their position in the formula."""
    return {
        i: factor
        for i, factor in enumerate(formula.factors)
        if factor.levels is not None and not factor.is_shrunk
    }


def _accepted_names(factor: Factor) -> set[str]:
    """Return the factor's name, such as "C(zone)", and that of its column if it has only one.

    A number for the column would be ambiguous as the base of a factor such as "log(value)".
    """
    columns = factor.expression.columns
    has_column_values = factor.levels is not None or factor.expression.is_column
    return {factor.name, *columns} if len(columns) == 1 and has_column_values else {factor.name}


def _level_with_most_exposure(fit: Fit, i: int, all_factors: list[Factor]) -> Any:
    """Return the level of factor i that has the most exposure, among those with a claim.

    The level must have a claim in each of ``all_factors`` that has the same name, which covers the
    other fit of a compound tariff. If the exposures are not known, the base level stays.
    """
    formula = fit.schema.formula
    factor = formula.factors[i]
    # The exposure is known by design column. So find columns that indicate the factor's levels,
    # or its cells with other factors.
    indicators = next(
        (part for part in formula.parts if i in part.categorical and not part.numeric), None
    )
    if indicators is None or not fit.estimates.exposure.ndim:
        return factor.index[factor.base]
    shape = [formula.factors[j].size for j in indicators.categorical]
    by_cell = fit.estimates.exposure[indicators.columns].reshape(shape, order="F")
    axis = indicators.categorical.index(i)
    exposure = np.moveaxis(by_cell, axis, 0).reshape(factor.size, -1).sum(axis=1)
    for other in all_factors:
        if other.name == factor.name:
            position = locate_labels(factor.index, other.index, factor.name)
            is_unusable = (position < 0) | np.isin(position, other.claimless)
            exposure[is_unusable] = -1.0  # less than that of any usable level
    return factor.index[exposure.argmax()]


def choose_base_levels(fits: list[Fit], base: Any) -> dict[str, Any]:
    """Return the base of every categorical factor, and of the numeric ones that ``base`` names.

    ``base`` is "largest", or a mapping from names to levels. A factor that the mapping leaves out
    keeps its base level. Where two fits have the same factor, the first one decides.
    """
    fits = fits[::-1]  # The first fit comes last, so that its choices overwrite the other's.
    factors = [factor for fit in fits for factor in _factors_with_base(fit.schema.formula).values()]
    if not isinstance(base, Mapping | pd.Series):
        check_choice("base", base, ["largest"])
        return {
            factor.name: _level_with_most_exposure(fit, i, factors)
            for fit in fits
            for i, factor in _factors_with_base(fit.schema.formula).items()
        }

    base_levels = {factor.name: factor.index[factor.base] for factor in factors}
    factors += [f for fit in fits for f in fit.schema.formula.factors if is_per_unit(f)]
    known_names = {name for factor in factors for name in _accepted_names(factor)}
    unknown_names = [name for name in dict(base) if name not in known_names]
    if unknown_names:
        hint = suggest_name(unknown_names[0], sorted(known_names))
        raise DataError(
            f"base names {format_items(unknown_names)}, which is no factor with free levels or "
            f"with a multiplier per unit. {hint}"
        )
    for name, level in base.items():
        for factor in factors:
            if name in _accepted_names(factor):
                base_levels[factor.name] = level
    return base_levels


def _position_of_base(factor: Factor, level: Any, claimless: tuple[int, ...]) -> int:
    """Return the position of a level in its factor, or raise an error if it cannot be the base."""
    position = int(
        locate_labels(pd.Index([level], tupleize_cols=False), factor.index, factor.name)[0]
    )
    if position < 0:
        hint = suggest_name(level, factor.levels or [])
        raise DataError(
            f"{factor.name} has no level {format_items([level])} to be the base. {hint}"
        )
    if position in claimless:
        raise DataError(
            f"{factor.name} has no claim in level {format_items([level])} to be the base. Choose "
            "another."
        )
    return position


def _add_to_lower_term(
    contrasts: TermContrasts, lower_term: tuple[int, ...], factors: list[int], amount: Array
) -> None:
    """Add an array with an axis for each of ``factors``, which the term may order otherwise."""
    axes = [*(factors.index(j) for j in lower_term), len(factors)]
    contrasts[lower_term] = contrasts[lower_term] + amount.transpose(axes)


def _move_origins(contrasts: TermContrasts, formula: Formula, base_levels: dict[str, Any]) -> None:
    """Count each numeric factor from its base, by moving that many units to the term without it."""
    term_with_factors = {frozenset(term): term for term in contrasts}
    for i, factor in enumerate(formula.factors):
        if not is_per_unit(factor) or factor.name not in base_levels:
            continue
        origin = base_levels[factor.name]
        if not isinstance(origin, numbers.Real) or not math.isfinite(origin):
            raise DataError(f"The base of {factor.name} must be a number, not {origin!r}.")
        for term in [term for term in contrasts if i in term]:
            other_factors = [j for j in term if j != i]
            lower_term = term_with_factors.get(frozenset(other_factors))
            if lower_term is None:
                others = ":".join(formula.factors[j].name for j in other_factors)
                raise DataError(
                    f"A base for {factor.name} needs the term {others} in the formula, since the "
                    "two interact."
                )
            per_unit = contrasts[term].squeeze(term.index(i))
            _add_to_lower_term(contrasts, lower_term, other_factors, float(origin) * per_unit)


def rebase(
    contrasts: TermContrasts,
    formula: Formula,
    base_levels: dict[str, Any],
    claimless: dict[int, tuple[int, ...]],
) -> None:
    """Change ``contrasts`` in place, so that the log multipliers are 0 at the new base levels.

    The terms are taken from the highest order down. For each factor of a term, the term's values at
    that factor's base level are moved into the term without the factor. If the formula lacks that
    lower term, only the value of the cell with all factors at their base can move, into the base
    rate. ``claimless`` has, by the position of a factor, the levels that have no multiplier.
    """
    _move_origins(contrasts, formula, base_levels)
    base_position = {
        i: _position_of_base(factor, base_levels[factor.name], claimless.get(i, ()))
        for i, factor in _factors_with_base(formula).items()
    }
    term_with_factors = {frozenset(term): term for term in contrasts}
    for term in sorted(contrasts, key=len, reverse=True):
        for axis, i in enumerate(term):
            other_factors = [j for j in term if j != i]
            lower_term = term_with_factors.get(frozenset(other_factors))
            if i not in base_position or lower_term is None:
                continue
            at_base = contrasts[term].take([base_position[i]], axis)
            contrasts[term] = contrasts[term] - at_base
            _add_to_lower_term(contrasts, lower_term, other_factors, at_base.squeeze(axis))
        if term and all(i in base_position for i in term):
            base_cell = contrasts[term][tuple(base_position[i] for i in term)]
            contrasts[term] = contrasts[term] - base_cell
            contrasts[()] = contrasts[()] + base_cell
