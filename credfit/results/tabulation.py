"""This module chooses the values at which each term of a formula is shown among the relativities.

A `Factor` is one variable of the formula, and a `Term` is a product of factors, which it lists by
their positions in ``formula.factors``. A factor is tabulated at its *settings*:

- A categorical factor has a setting for each of its ``levels``.
- A plain numeric factor has the one setting "per unit", at which its value is 1.
- A *curve*, such as a spline, is a numeric function of one column of the table. Its settings are a
  grid of values of that column, which starts as ``factor.grid`` and is refined here.

A *cell* of a term is one combination of the settings of its factors. It is one row of the table
that the module `relativities` builds.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from credfit.errors import DataError
from credfit.experience_rating.fit import Fit
from credfit.formula.factor_learning import lists_whole_numbers
from credfit.formula.formula import Factor, Formula, Term
from credfit.numerics.design import Design
from credfit.numerics.jet import Array
from credfit.results.grids import (
    MOST_ROWS,
    refine_for_interpolation,
    refine_near_knots,
    spanning_grid,
)

Grids: TypeAlias = dict[str, Array]  # the grid of each curve, by the name of its factor
MOST_ENTRIES = 20_000_000  # the limit on a term's cells times the design's columns, to save memory


def is_per_unit(factor: Factor) -> bool:
    """Say whether a factor is one numeric column, whose multiplier is given per unit."""
    return factor.levels is None and factor.size == 1 and not factor.expression.is_scaled_or_basis


def _is_curve(factor: Factor) -> bool:
    return bool(factor.grid) and not is_per_unit(factor)


def _evaluate_basis(factor: Factor, x: Array) -> Array:
    """Return a curve's basis functions at the values x of its column, as (points, functions)."""
    evaluated = factor.evaluate(pd.DataFrame({factor.expression.columns[0]: x}))
    return np.where(evaluated.missing, np.nan, factor.values(evaluated)).T


def factor_settings(factor: Factor, term: Term, grids: Grids) -> tuple[list[object], Array]:
    """Return the labels of a factor's settings, and its values at them.

    The last axis of the values runs over the settings. They are the codes of the levels for a
    categorical factor, and otherwise have a row for each of the factor's numeric columns. A curve
    that is not in ``grids`` keeps its starting grid. ``term`` only serves to word an error.
    """
    if factor.levels is not None:
        return factor.levels, np.arange(factor.size)
    if is_per_unit(factor):
        return ["per unit"], np.ones((1, 1))
    if not factor.grid:
        raise DataError(
            f"The term {term.name} is not a function of one numeric column, so it cannot be "
            "tabulated. Price with predict, or band the columns."
        )
    grid = grids.get(factor.name, np.array(factor.grid))
    return grid.tolist(), _evaluate_basis(factor, grid).T


def design_of_cells(formula: Formula, term: Term, settings: list[Array]) -> tuple[Array, Design]:
    """List all cells of a term, and build a design matrix with a row for each.

    ``settings`` has the values of each factor of the term, as `factor_settings` gives them. The
    first result has the position of each factor's setting, with shape (cells, factors). In the
    design, the formula's other factors are at 0 or at their first level.
    """
    shape = [values.shape[-1] for values in settings]
    positions = np.indices(shape).reshape(len(settings), -1)
    n_cells = positions.shape[1]
    values_by_factor = [
        np.broadcast_to(0, (factor.size, n_cells) if factor.levels is None else n_cells)
        for factor in formula.factors
    ]
    for i, values, position in zip(term.factors, settings, positions, strict=True):
        values_by_factor[i] = values[..., position]
    return positions.T, formula.design(values_by_factor, slice(None), n_cells)


@dataclass(frozen=True)
class _CurveInTerm:
    """One occurrence of a curve: the factor at position ``axis`` of a term of a fit."""

    fit: Fit
    term: Term
    axis: int

    @property
    def factor(self) -> Factor:
        return self.fit.schema.formula.factors[self.term.factors[self.axis]]

    def log_multipliers(self, x: Array) -> Array:
        """Return the term's fitted log multipliers at the values x of the curve's column.

        The result has a row for each value, and a column for each combination of the settings of
        the term's other factors.
        """
        formula = self.fit.schema.formula
        estimates = self.fit.estimates
        settings = []
        for i in self.term.factors:
            factor = formula.factors[i]
            _, values = factor_settings(factor, self.term, {})
            if is_per_unit(factor):
                # A premium raises the multiplier, and its error, to the power of this factor's
                # value. So the factor is set to the size of its centre, if that is above 1.
                values = values * np.abs([1.0, *factor.centres]).max()
            settings.append(values)

        positions = pd.Index(estimates.names).get_indexer(formula.names[self.term.columns])
        coefficients = np.nan_to_num(estimates.values[positions], posinf=0.0, neginf=0.0)
        design_coefficients = formula.coding[:, self.term.columns] @ coefficients
        n_combinations = math.prod(
            values.shape[-1] for axis, values in enumerate(settings) if axis != self.axis
        )
        batch_size = max(MOST_ROWS // n_combinations, 1)
        batches = []
        for start in range(0, len(x), batch_size):
            settings[self.axis] = _evaluate_basis(self.factor, x[start : start + batch_size]).T
            _, design = design_of_cells(formula, self.term, settings)
            logs = design.dot(design_coefficients).reshape([v.shape[-1] for v in settings])
            batches.append(np.moveaxis(logs, self.axis, 0).reshape(-1, n_combinations))
        return np.concatenate(batches)


def _most_points(formula: Formula, term: Term) -> int:
    """Return how many points each curve of a term may have, so that all cells fit in the table."""
    room = float(min(MOST_ROWS, MOST_ENTRIES // formula.width))
    n_curves_to_refine = 0
    for i in term.factors:
        factor = formula.factors[i]
        if factor.levels is not None:
            room /= factor.size
        elif _is_curve(factor) and lists_whole_numbers(factor):
            room /= len(factor.grid)
        elif _is_curve(factor):
            n_curves_to_refine += 1
    return int(room ** (1.0 / max(n_curves_to_refine, 1)))


def _common_grid(name: str, occurrences: list[_CurveInTerm]) -> Array:
    """Return one grid for a curve, which is fine enough for all the terms that it occurs in."""
    factors = [occurrence.factor for occurrence in occurrences]
    grid = spanning_grid([np.array(factor.grid) for factor in factors])
    if all(lists_whole_numbers(factor) for factor in factors):
        return grid  # It has every value that the column can take.
    most_points = min(
        _most_points(occurrence.fit.schema.formula, occurrence.term) for occurrence in occurrences
    )
    for factor in factors:
        grid = refine_near_knots(grid, partial(_evaluate_basis, factor), most_points)
    terms = [occurrence.log_multipliers for occurrence in occurrences]
    return refine_for_interpolation(grid, terms, name, most_points)


def curve_grids(fits: list[Fit]) -> Grids:
    """Return a grid for each curve in these fits. Two fits with the same curve share its grid."""
    occurrences: dict[str, list[_CurveInTerm]] = {}
    for fit in fits:
        formula = fit.schema.formula
        for term in formula.terms:
            for axis, i in enumerate(term.factors):
                factor = formula.factors[i]
                if _is_curve(factor):
                    occurrences.setdefault(factor.name, []).append(_CurveInTerm(fit, term, axis))
    return {name: _common_grid(name, curve) for name, curve in occurrences.items()}
