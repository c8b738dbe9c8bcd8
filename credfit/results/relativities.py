"""A formula's coefficients as a table of multipliers."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from credfit.errors import DataError
from credfit.estimation.estimable import claimless_levels
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.pricer import ModelPricer, Pricer
from credfit.formula.formula import Formula, Term
from credfit.numerics.jet import Array
from credfit.numerics.rank import variances_along
from credfit.results.base_levels import Tables, base_levels, rebase
from credfit.results.inference import known_cov
from credfit.results.tabulation import MOST_ENTRIES, Grids, cells_of, curve_grids, settings_of
from credfit.results.terms import penalised, points_of, term_effects

BASE_RATE = "base rate"
_COLUMNS = ["term", "level", "log", "variance", "exposure", "claims"]


def _term_rows(formula: Formula, term: Term, grids: Grids) -> tuple[list[object], Array, Array]:
    """A term's labels, the position of each factor's setting, and the term's own design."""
    settings = [settings_of(formula.factors[i], term, grids) for i in term.factors]
    if math.prod(len(labels) for labels, _ in settings) * formula.width > MOST_ENTRIES:
        raise DataError(f"The term {term.name} has too many cells to tabulate. Price with predict.")
    picks, design = cells_of(formula, term, [values for _, values in settings])
    rows = design.dot(formula.coding[:, term.columns].toarray()).T
    names = [[labels[j] for (labels, _), j in zip(settings, pick, strict=True)] for pick in picks]
    return [v[0] if len(v) == 1 else ":".join(map(str, v)) for v in names], picks, rows


def _by_cell(formula: Formula, term: Term, picks: Array, by_column: Array) -> Array:
    """The total in the cell of each row's levels."""
    part = formula.cell_part(term)
    if part is None or not part.categorical or not by_column.ndim:
        return np.full(len(picks), np.nan)
    levels = tuple(picks[:, term.factors.index(i)] for i in part.categorical)
    sizes = [formula.factors[i].size for i in part.categorical]
    return by_column[part.start + np.ravel_multi_index(levels, sizes, order="F")]


def _tallies(formula: Formula, term: Term, picks: Array, by_column: Array) -> Array:
    is_numeric = any(formula.factors[i].levels is None for i in term.factors)
    return np.full(len(picks), np.nan) if is_numeric else _by_cell(formula, term, picks, by_column)


def _unknown(fit: Fit, term: Term, picks: Array, rows: Array) -> Array:
    """The cells of a term that have no multiplier."""
    formula, estimates = fit.schema.formula, fit.estimates
    is_lost = np.isin(formula.names[term.columns], estimates.unidentified)
    unknown = np.abs(rows[:, is_lost]).max(axis=1, initial=0.0) > 1e-9
    if unknown.any() and (empty := _by_cell(formula, term, picks, estimates.claims) == 0).any():
        unknown = empty  # whichever coefficient was lost, the other cells' products hold
    claimless = claimless_levels(formula, list(estimates.unidentified))
    for i, pick in zip(term.factors, picks.T, strict=True):
        unknown |= np.isin(pick, claimless.get(i, ()))
    return unknown


def _shared_points(fits: list[Fit]) -> dict[str, pd.Index]:
    """By penalised term, the levels or the grid at which all fits are tabulated."""
    names = dict.fromkeys(name for fit in fits for name in penalised(fit))
    return {name: points_of([f for f in fits if name in penalised(f)], name) for name in names}


def _penalised_rows(fit: Fit, points: dict[str, pd.Index]) -> Iterator[tuple[Any, ...]]:
    for name in penalised(fit):
        table = term_effects(fit, name, own := points[name])
        labels = own.tolist()
        if own.nlevels > 1:
            spelling = str if "z" in table else "{:.10g}".format
            labels = [":".join(map(spelling, label)) for label in labels]
        table = table.assign(variance=table["sd"] ** 2).reindex(columns=["effect", *_COLUMNS[3:]])
        yield from zip(itertools.repeat(name), labels, *table.to_numpy().T)


def _log_relativities(pricer: ModelPricer, grids: Grids, points: Any, bases: Any) -> pd.DataFrame:
    """Log multipliers with their variances."""
    fit, formula, estimates = pricer.fit, pricer.fit.schema.formula, pricer.fit.estimates
    names, cov = pd.Index(estimates.names), known_cov(estimates)
    values = np.nan_to_num(estimates.values, posinf=0.0)
    intercept = [formula.names[term.start] for term in formula.terms if not term.factors]
    slopes: Tables = {(): names.isin(intercept).astype(float)}
    terms = {term: _term_rows(formula, term, grids) for term in formula.terms if term.factors}
    for term, (_, picks, rows) in terms.items():
        slope = np.zeros((len(rows), len(names)))
        slope[:, names.get_indexer(formula.names[term.columns])] = rows
        slopes[term.factors] = slope.reshape(*(picks.max(axis=0) + 1), len(names))
    if bases is not None:
        rebase(slopes, formula, bases, claimless_levels(formula, list(estimates.unidentified)))
    table, by_column = [], (estimates.exposure, estimates.claims)
    for level, (log, gradient) in pricer.rating.base_rates().items():
        slope = slopes[()] + [gradient.get(name, 0.0) for name in names]
        totals = (total.flat[0] for total in by_column)
        variance = variances_along(slope[None], cov)[0]
        table.append([BASE_RATE, level, log + slopes[()] @ values, variance, *totals])
    for term, (labels, picks, rows) in terms.items():
        slope = slopes[term.factors].reshape(len(rows), len(names))
        own = np.flatnonzero(slope.any(axis=0))
        slope, unknown = slope[:, own], _unknown(fit, term, picks, rows)
        log = np.where(unknown, np.nan, slope @ values[own])
        variance = variances_along(slope, cov[np.ix_(own, own)])
        tallies = [_tallies(formula, term, picks, total) for total in by_column]
        table += [[term.name, *row] for row in zip(labels, log, variance, *tallies, strict=True)]
    frame = pd.DataFrame(
        [*table, *map(list, _penalised_rows(fit, points))], columns=_COLUMNS, dtype=object
    )
    return frame.astype(dict.fromkeys(_COLUMNS[2:], float))


def _multiplied(frequency: pd.DataFrame, severity: pd.DataFrame) -> pd.DataFrame:
    """The product of two tariffs. A term that one of them lacks counts as 1 there."""
    sides = [{(row.term, row.level): row for row in t.itertuples()} for t in (frequency, severity)]
    terms = [{term for term, _ in side} for side in sides]
    order = list(dict.fromkeys(term for side in sides for term, _ in side))
    table = []
    for key in sorted(sides[0] | sides[1], key=lambda key: order.index(key[0])):
        rows = [side[key] for side in sides if key in side]
        is_complete = len(rows) == sum(key[0] in known for known in terms)
        log = sum(row.log for row in rows) if is_complete else np.nan
        exposure = rows[0].exposure if key in sides[0] else np.nan
        table.append([*key, log, sum(row.variance for row in rows), exposure, rows[0].claims])
    return pd.DataFrame(table, columns=_COLUMNS)


def relativity_table(pricer: Pricer, alpha: float, base: Any) -> pd.DataFrame:
    if not pricer.parts[0].fit.requirements.outcome.has_log_link:
        raise DataError(
            f"In this {pricer.name} the terms add to the mean and do not multiply it, so there "
            "are no relativities. fe_params has the amounts to add."
        )
    fits = [part.fit for part in pricer.parts]
    points, bases = _shared_points(fits), None if base is None else base_levels(fits, base)
    grids = curve_grids(fits)
    parts = [_log_relativities(part, grids, points, bases) for part in pricer.parts]
    logs = functools.reduce(_multiplied, parts)
    logs.loc[logs["term"] == BASE_RATE, "log"] += np.log(pricer.rating.calibration["level"])
    half = special.ndtri(1 - alpha / 2) * np.sqrt(logs["variance"])
    with np.errstate(over="ignore"):  # a base rate at the year 0, say
        ends = {"relativity": logs["log"], "lower": logs["log"] - half, "upper": logs["log"] + half}
        multipliers = pd.DataFrame({name: np.exp(log) for name, log in ends.items()})
    return pd.concat([logs[["term", "level"]], multipliers, logs[["exposure", "claims"]]], axis=1)
