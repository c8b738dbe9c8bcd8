"""Moving a tariff's base levels, without changing any product of its multipliers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.labels import locate
from credfit.errors import DataError, check_choice, listing, suggestion
from credfit.experience_rating.fit import Fit
from credfit.formula.formula import Factor, Formula
from credfit.numerics.jet import Array

Tables = dict[tuple[int, ...], Array]  # by a term's factors: an axis for each, and the parameters


def _spellings(factor: Factor) -> set[str]:
    columns = factor.expression.columns
    return {factor.name, *columns} if len(columns) == 1 else {factor.name}


def _largest(fit: Fit, i: int, namesakes: list[Factor]) -> Any:
    """The level with the most exposure, among those that have a claim in every fit."""
    formula, factor = fit.schema.formula, fit.schema.formula.factors[i]
    part = next((p for p in formula.parts if i in p.categorical and not p.numeric), None)
    if part is None or not fit.estimates.exposure.ndim:
        return factor.index[factor.base]
    sizes = [formula.factors[j].size for j in part.categorical]
    cells = fit.estimates.exposure[part.columns].reshape(sizes, order="F")
    exposure = np.moveaxis(cells, part.categorical.index(i), 0).reshape(factor.size, -1).sum(axis=1)
    for other in namesakes:
        places = locate(factor.index, other.index, factor.name)
        exposure[(places < 0) | np.isin(places, other.claimless)] = -1.0
    return factor.index[exposure.argmax()]


def base_levels(fits: list[Fit], base: Any) -> dict[str, Any]:
    """By the name of a factor, the level that ``base`` asks for. The first fit has the say."""
    factors = [
        (fit, i, factor)
        for fit in reversed(fits)
        for i, factor in enumerate(fit.schema.formula.factors)
        if factor.levels is not None and not factor.is_shrunk
    ]
    if not isinstance(base, Mapping | pd.Series):
        check_choice("base", base, ["largest"])
        return {
            factor.name: _largest(fit, i, [f for *_, f in factors if f.name == factor.name])
            for fit, i, factor in factors
        }
    known = {name for *_, factor in factors for name in _spellings(factor)}
    if unknown := [name for name in dict(base) if name not in known]:
        hint = suggestion(unknown[0], sorted(known))
        raise DataError(
            f"base names {listing(unknown)}, which is no factor with free levels. {hint}"
        )
    chosen = {f.name: f.index[f.base] for *_, f in factors}
    for name, level in base.items():
        chosen |= {f.name: level for *_, f in factors if name in _spellings(f)}
    return chosen


def _place(factor: Factor, level: Any, without_multiplier: tuple[int, ...]) -> int:
    place = int(locate(pd.Index([level], tupleize_cols=False), factor.index, factor.name)[0])
    if place < 0 or place in without_multiplier:
        cause = "has no claim in" if place >= 0 else "has no"
        hint = "Choose another." if place >= 0 else suggestion(level, factor.levels or [])
        raise DataError(f"{factor.name} {cause} level {listing([level])} to be the base. {hint}")
    return place


def rebase(
    tables: Tables, formula: Formula, levels: dict[str, Any], claimless: dict[int, tuple[int, ...]]
) -> None:
    """Move what each term has at a base level into the term without that factor.

    The base rate is the term without factors. Where the formula lacks the smaller term, only the
    base cell can move.
    """
    places = {
        i: _place(factor, levels[factor.name], claimless.get(i, ()))
        for i, factor in enumerate(formula.factors)
        if factor.levels is not None and not factor.is_shrunk
    }
    terms = {frozenset(factors): factors for factors in tables}
    for factors in sorted(tables, key=len, reverse=True):
        for axis, i in enumerate(factors):
            rest = [j for j in factors if j != i]
            if i in places and (smaller := terms.get(frozenset(rest))) is not None:
                margin = tables[factors].take([places[i]], axis)
                tables[factors] = tables[factors] - margin
                order = [*map(rest.index, smaller), len(rest)]
                tables[smaller] = tables[smaller] + margin.squeeze(axis).transpose(order)
        if factors and places.keys() >= set(factors):
            cell = tables[factors][tuple(places[i] for i in factors)]
            tables[factors], tables[()] = tables[factors] - cell, tables[()] + cell
