"""The values of its factors at which a term of the formula is tabulated."""

import math
from functools import partial

import numpy as np
import pandas as pd

from credfit.errors import DataError
from credfit.experience_rating.fit import Fit
from credfit.formula.formula import Factor, Formula, Term
from credfit.formula.profile import lists_whole_numbers
from credfit.numerics.design import Design
from credfit.numerics.jet import Array
from credfit.results.grids import MOST_ROWS, refined, resolving_basis, spanning

Grids = dict[str, Array]  # by the name of a factor
MOST_ENTRIES = 20_000_000  # of one term's design


def _is_per_unit(factor: Factor) -> bool:
    return factor.levels is None and factor.size == 1 and not factor.expression.is_curve


def _basis(factor: Factor, x: Array) -> Array:
    """The factor's numeric columns, with a row for each value of the column that it is made of."""
    value = factor.evaluate(pd.DataFrame({factor.expression.columns[0]: x}))
    return np.where(value.missing, np.nan, factor.values(value)).T


def settings_of(factor: Factor, term: Term, grids: Grids) -> tuple[list[object], Array]:
    """The labels under which a factor is tabulated, and its values there."""
    if factor.levels is not None:
        return factor.levels, np.arange(factor.size)
    if _is_per_unit(factor):
        return ["per unit"], np.ones((1, 1))
    if not factor.grid:
        raise DataError(
            f"The term {term.name} is not a function of one numeric column, so it cannot be "
            "tabulated. Price with predict, or band the columns."
        )
    grid = grids.get(factor.name, np.array(factor.grid))
    return grid.tolist(), _basis(factor, grid).T


def cells_of(formula: Formula, term: Term, settings: list[Array]) -> tuple[Array, Design]:
    """Every combination of the settings of a term's factors: their positions, and the design."""
    picks = np.indices([options.shape[-1] for options in settings]).reshape(len(settings), -1)
    n = picks.shape[1]
    zeros = [np.broadcast_to(0, (f.size, n) if f.levels is None else n) for f in formula.factors]
    chosen = zip(term.factors, settings, picks, strict=True)
    own = {i: options[..., pick] for i, options, pick in chosen}
    values = [own.get(i, zero) for i, zero in enumerate(zeros)]
    return picks.T, formula.design(values, slice(None), n)


def _log_multipliers(fit: Fit, term: Term, axis: int, x: Array) -> Array:
    """A term along the column of one factor, with a curve for each setting of its other factors."""
    formula, estimates = fit.schema.formula, fit.estimates
    factors = [formula.factors[i] for i in term.factors]
    settings = [settings_of(factor, term, {})[1] for factor in factors]
    for j, factor in enumerate(factors):
        if _is_per_unit(factor):  # the multiplier is raised to the power of this factor's value
            settings[j] = settings[j] * np.abs([1.0, *factor.centres]).max()
    places = pd.Index(estimates.names).get_indexer(formula.names[term.columns])
    coefficients = np.nan_to_num(estimates.values[places], posinf=0.0, neginf=0.0)
    coded = formula.coding[:, term.columns] @ coefficients
    n_curves = math.prod(options.shape[-1] for j, options in enumerate(settings) if j != axis)
    step, logs = max(MOST_ROWS // n_curves, 1), []
    for start in range(0, len(x), step):
        settings[axis] = _basis(factors[axis], x[start : start + step]).T
        cells = cells_of(formula, term, settings)[1].dot(coded)
        cells = cells.reshape([options.shape[-1] for options in settings])
        logs.append(np.moveaxis(cells, axis, 0).reshape(-1, n_curves))
    return np.concatenate(logs)


def _most_points(formula: Formula, term: Term) -> int:
    """How many points each curve of a term may have, so that all its cells fit in the table."""
    room, n_curves = float(min(MOST_ROWS, MOST_ENTRIES // formula.width)), 0
    for factor in (formula.factors[i] for i in term.factors):
        if factor.levels is not None:
            room /= factor.size
        elif not factor.grid or _is_per_unit(factor):
            continue
        elif lists_whole_numbers(factor):
            room /= len(factor.grid)
        else:
            n_curves += 1
    return int(room ** (1.0 / max(n_curves, 1)))


def curve_grids(fits: list[Fit]) -> Grids:
    """For each curve of one column, a grid that is fine enough for its terms in all these fits."""
    uses: dict[str, list[tuple[Fit, Term, int]]] = {}
    for fit in fits:
        for term in fit.schema.formula.terms:
            for axis, i in enumerate(term.factors):
                factor = fit.schema.formula.factors[i]
                if factor.grid and not _is_per_unit(factor):
                    uses.setdefault(factor.name, []).append((fit, term, axis))
    grids = {}
    for name, own in uses.items():
        factors = [fit.schema.formula.factors[term.factors[axis]] for fit, term, axis in own]
        grid = spanning([np.array(factor.grid) for factor in factors])
        if not all(map(lists_whole_numbers, factors)):
            most = min(_most_points(fit.schema.formula, term) for fit, term, _ in own)
            for factor in factors:
                grid = resolving_basis(grid, partial(_basis, factor), most)
            grid = refined(grid, [partial(_log_multipliers, *use) for use in own], name, most)
        grids[name] = grid
    return grids
