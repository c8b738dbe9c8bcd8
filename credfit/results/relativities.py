"""This module turns the coefficients of a log-link model into the table of ``relativities``.

The table has a base rate, and a multiplier for each *cell* of each term of the formula. A cell is a
level of a categorical factor, a point on the grid of a spline, "per unit" for a numeric covariate,
or a combination of those in an interaction. A cell's log multiplier is a linear combination of the
parameters, whose weights are called its *contrast*. That gives its variance too.

A `Pricer` has one part for a single model, and two for a compound tariff, whose tables are
multiplied. Each part has a ``fit``, with the formula and the estimates. A `Term` lists its factors
by their positions in ``formula.factors``. *Penalised* terms are credibility terms and smooths.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from credfit.errors import DataError
from credfit.estimation.estimable import claimless_levels
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.pricer import ModelPricer, Pricer
from credfit.formula.formula import Formula, Term
from credfit.formula.penalised import SmoothTerm
from credfit.numerics.jet import Array
from credfit.numerics.rank import contrast_variances
from credfit.results.base_levels import TermContrasts, choose_base_levels, rebase
from credfit.results.inference import delta_method_covariance
from credfit.results.tabulation import (
    MOST_ENTRIES,
    Grids,
    curve_grids,
    design_of_cells,
    factor_settings,
)
from credfit.results.terms import penalised_terms_by_name, tabulation_points, term_effects

BASE_RATE = "base rate"
_NEGLIGIBLE_WEIGHT = 1e-9  # A smaller weight in a contrast is rounding error.


class _Row(NamedTuple):
    """A row of the table: a log multiplier, its variance, and its cell's totals in the fit."""

    term: str
    level: Any
    log: float
    variance: float
    exposure: float
    claims: float


@dataclass(frozen=True)
class _TermCells:
    """The cells of one term.

    Attributes
    ----------
    labels
        The name of each cell in the table's column "level".
    positions
        Which level or grid point of each factor a cell has, with shape (cells, factors).
    design
        The weights of the term's own coefficients in each cell, with shape (cells, coefficients).
    """

    labels: list[object]
    positions: Array
    design: Array


def _list_cells(formula: Formula, term: Term, grids: Grids) -> _TermCells:
    """List every cell of a term. ``grids`` has the points at which each spline is tabulated."""
    settings = [factor_settings(formula.factors[i], term, grids) for i in term.factors]
    labels_by_factor = [labels for labels, _ in settings]
    if math.prod(map(len, labels_by_factor)) * formula.width > MOST_ENTRIES:
        raise DataError(f"The term {term.name} has too many cells to tabulate. Price with predict.")
    positions, design = design_of_cells(formula, term, [values for _, values in settings])
    cell_labels = []
    for cell in positions:
        parts = [labels[j] for labels, j in zip(labels_by_factor, cell, strict=True)]
        cell_labels.append(parts[0] if len(parts) == 1 else ":".join(map(str, parts)))
    # formula.coding turns the reported coefficients into those of the design's columns.
    term_design = design.dot(formula.coding[:, term.columns].toarray()).T
    return _TermCells(cell_labels, positions, term_design)


def _totals_by_levels(formula: Formula, term: Term, cells: _TermCells, totals: Array) -> Array:
    """Return, for each cell, the total over the fit's rows that have its categorical levels.

    ``totals`` is the exposure or the claims by column of the design, or the scalar 0 if the
    likelihood had no rows. The result is NaN then, and also if no column indicates those levels.
    """
    indicators = formula.cell_part(term)
    if indicators is None or not indicators.categorical or not totals.ndim:
        return np.full(len(cells.labels), np.nan)
    codes = tuple(cells.positions[:, term.factors.index(i)] for i in indicators.categorical)
    shape = [formula.factors[i].size for i in indicators.categorical]
    return totals[indicators.start + np.ravel_multi_index(codes, shape, order="F")]


def _has_no_multiplier(fit: Fit, term: Term, cells: _TermCells) -> Array:
    """Return a mask of the cells whose multiplier the data cannot determine."""
    formula = fit.schema.formula
    estimates = fit.estimates
    is_unidentified = np.isin(formula.names[term.columns], estimates.unidentified)
    weights = np.abs(cells.design[:, is_unidentified])
    is_unknown = weights.max(axis=1, initial=0.0) > _NEGLIGIBLE_WEIGHT
    if is_unknown.any():
        has_no_claim = _totals_by_levels(formula, term, cells, estimates.claims) == 0
        if has_no_claim.any():
            # Which coefficient the fit gave up is arbitrary. The products of multipliers are right
            # for all cells with claims, so only the others are blanked.
            is_unknown = has_no_claim
    claimless = claimless_levels(formula, list(estimates.unidentified))
    for i, codes in zip(term.factors, cells.positions.T, strict=True):
        is_unknown |= np.isin(codes, claimless.get(i, ()))
    return is_unknown


def _contrasts(fit: Fit, cells_by_term: dict[Term, _TermCells]) -> TermContrasts:
    """Return the contrasts of each term, by its factors, and under () that of the intercept.

    A term's array has an axis for each of its factors, and a last axis over all parameters.
    """
    formula = fit.schema.formula
    names = pd.Index(fit.estimates.names)
    intercept = [formula.names[term.start] for term in formula.terms if not term.factors]
    contrasts: TermContrasts = {(): names.isin(intercept).astype(float)}
    for term, cells in cells_by_term.items():
        contrast = np.zeros((len(cells.labels), len(names)))
        contrast[:, names.get_indexer(formula.names[term.columns])] = cells.design
        shape = cells.positions.max(axis=0) + 1
        contrasts[term.factors] = contrast.reshape(*shape, len(names))
    return contrasts


def _base_rate_rows(pricer: ModelPricer, contrast: Array, values: Array, cov: Array) -> list[_Row]:
    """Return the row of the base rate, or one for each regime of a regime-switching model.

    A model may add to the intercept a function of its other parameters, such as half the variance
    of a lognormal response. Its gradient then enters the variance, by the delta method.
    """
    estimates = pricer.fit.estimates
    # The first column of the design is constant, so its totals are those of the whole fit.
    exposure = estimates.exposure.flat[0]
    claims = estimates.claims.flat[0]
    rows = []
    for label, (addition, derivatives) in pricer.rating.base_rates().items():
        gradient = contrast + [derivatives.get(name, 0.0) for name in estimates.names]
        variance = contrast_variances(gradient[None], cov)[0]
        rows.append(
            _Row(BASE_RATE, label, addition + contrast @ values, variance, exposure, claims)
        )
    return rows


def _term_rows(
    fit: Fit, term: Term, cells: _TermCells, contrasts: Array, values: Array, cov: Array
) -> list[_Row]:
    """Return a row for each cell of a term, from the values and covariance of all parameters."""
    formula = fit.schema.formula
    contrasts = contrasts.reshape(len(cells.labels), len(values))
    used = np.flatnonzero(contrasts.any(axis=0))
    contrasts = contrasts[:, used]
    logs = np.where(_has_no_multiplier(fit, term, cells), np.nan, contrasts @ values[used])
    variances = contrast_variances(contrasts, cov[np.ix_(used, used)])
    if all(formula.factors[i].levels is not None for i in term.factors):
        exposure = _totals_by_levels(formula, term, cells, fit.estimates.exposure)
        claims = _totals_by_levels(formula, term, cells, fit.estimates.claims)
    else:  # A value of a numeric factor is not a class of rows, so it has no totals.
        exposure = claims = np.full(len(cells.labels), np.nan)
    columns = zip(cells.labels, logs, variances, exposure, claims, strict=True)
    return [_Row(term.name, *row) for row in columns]


def _point_labels(points: pd.Index, n_covariates: int) -> list[Any]:
    """Name the points of a penalised term. The parts of a point are joined, as in "male:18".

    The last ``n_covariates`` parts are values of a smooth's covariates, and the others are levels.
    """
    if points.nlevels == 1:
        return points.tolist()
    n_levels = points.nlevels - n_covariates
    return [
        ":".join([*map(str, point[:n_levels]), *map("{:.10g}".format, point[n_levels:])])
        for point in points.tolist()
    ]


def _penalised_term_rows(fit: Fit, name: str, points: pd.Index) -> list[_Row]:
    """Return a row for each level of a credibility term, or for each grid point of a smooth."""
    term, _ = penalised_terms_by_name(fit)[name]
    labels = _point_labels(points, len(term.low) if isinstance(term, SmoothTerm) else 0)
    table = term_effects(fit, name, points)
    table = table.assign(variance=table["sd"] ** 2)
    table = table.reindex(columns=["effect", "variance", "exposure", "claims"])  # NaN if absent
    return [_Row(name, *row) for row in zip(labels, *table.to_numpy().T, strict=True)]


def _rows_of_model(
    pricer: ModelPricer,
    grids: Grids,
    penalised_points: dict[str, pd.Index],
    base_levels: dict[str, Any] | None,
) -> list[_Row]:
    """Return the rows of one model: its base rate, its ordinary terms and its penalised terms.

    ``base_levels`` has a level for each categorical factor, or is None to keep the formula's.
    """
    fit = pricer.fit
    formula = fit.schema.formula
    cells_by_term = {
        term: _list_cells(formula, term, grids) for term in formula.terms if term.factors
    }
    contrasts = _contrasts(fit, cells_by_term)
    if base_levels is not None:
        claimless = claimless_levels(formula, list(fit.estimates.unidentified))
        rebase(contrasts, formula, base_levels, claimless)

    # A parameter such as r may be infinite. Its weight is 0, and the product must be 0 too.
    values = np.nan_to_num(fit.estimates.values, posinf=0.0)
    cov = delta_method_covariance(fit.estimates)
    rows = _base_rate_rows(pricer, contrasts[()], values, cov)
    for term, cells in cells_by_term.items():
        rows += _term_rows(fit, term, cells, contrasts[term.factors], values, cov)
    for name in penalised_terms_by_name(fit):
        rows += _penalised_term_rows(fit, name, penalised_points[name])
    return rows


def _multiply_tariffs(frequency_rows: list[_Row], severity_rows: list[_Row]) -> list[_Row]:
    """Return the product of two tariffs, by adding their logs and their variances cell by cell.

    A term that one model lacks has the multiplier 1 there. If both have a term and one lacks a
    level of it, the product is NaN. That cannot happen in a credibility term, where each model has
    a row for the other's levels too. The exposure is the frequency model's, and so are the claims
    unless only the severity model has the cell.
    """
    frequency = {(row.term, row.level): row for row in frequency_rows}
    severity = {(row.term, row.level): row for row in severity_rows}
    terms_by_model = [{term for term, _ in model} for model in (frequency, severity)]
    cells = list(frequency | severity)
    term_order = list(dict.fromkeys(term for term, _ in cells))
    product = []
    for cell in sorted(cells, key=lambda cell: term_order.index(cell[0])):
        term, level = cell
        rows = [model[cell] for model in (frequency, severity) if cell in model]
        n_models_with_term = sum(term in terms for terms in terms_by_model)
        log = sum(row.log for row in rows) if len(rows) == n_models_with_term else np.nan
        variance = sum(row.variance for row in rows)
        exposure = frequency[cell].exposure if cell in frequency else np.nan
        product.append(_Row(term, level, log, variance, exposure, rows[0].claims))
    return product


def _penalised_points(fits: list[Fit]) -> dict[str, pd.Index]:
    """Return, by penalised term, the levels or the grid at which all the fits are tabulated."""
    fits_by_term: dict[str, list[Fit]] = {}
    for fit in fits:
        for name in penalised_terms_by_name(fit):
            fits_by_term.setdefault(name, []).append(fit)
    return {name: tabulation_points(term_fits, name) for name, term_fits in fits_by_term.items()}


def _log_table(pricer: Pricer, base: Any) -> pd.DataFrame:
    """Tabulate a model, or the product of two, with the fields of `_Row` as columns."""
    fits = [part.fit for part in pricer.parts]
    penalised_points = _penalised_points(fits)
    base_levels = None if base is None else choose_base_levels(fits, base)
    grids = curve_grids(fits)
    models = [_rows_of_model(part, grids, penalised_points, base_levels) for part in pricer.parts]
    rows = functools.reduce(_multiply_tariffs, models)
    if len(models) > 1:  # For a product, pandas infers the dtypes of the two columns of labels.
        return pd.DataFrame(rows, columns=_Row._fields)
    table = pd.DataFrame(rows, columns=_Row._fields, dtype=object)
    return table.astype(dict.fromkeys(["log", "variance", "exposure", "claims"], float))


def relativity_table(pricer: Pricer, alpha: float, base: Any) -> pd.DataFrame:
    """Return the multipliers, with Wald limits at level 1 - alpha that are symmetric in the log.

    ``base`` chooses the base levels. It is None for the formula's own, "largest" for those with the
    most exposure, or a mapping from factors to levels. The base rate includes any calibrated level
    and any loadings.
    """
    if not pricer.parts[0].fit.requirements.outcome.has_log_link:
        raise DataError(
            f"In this {pricer.name} the terms add to the mean and do not multiply it, so there "
            "are no relativities. fe_params has the amounts to add."
        )
    table = _log_table(pricer, base)
    table.loc[table["term"] == BASE_RATE, "log"] += np.log(pricer.rating.loaded_level)
    margin = special.ndtri(1 - alpha / 2) * np.sqrt(table["variance"])
    with np.errstate(over="ignore"):  # With a trend, the base rate is that of the year 0.
        table["relativity"] = np.exp(table["log"])
        table["lower"] = np.exp(table["log"] - margin)
        table["upper"] = np.exp(table["log"] + margin)
    return table[["term", "level", "relativity", "lower", "upper", "exposure", "claims"]].copy()
