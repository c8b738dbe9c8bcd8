"""The likelihood of `DynamicMVNB`, with its derivatives in the coefficients.

`dynamic_filter` gives the derivatives in the *rates*: the a priori claim counts of each cell, which
is one policyholder in one period. This module applies the chain rule from there to the
coefficients. With the rows' rates u and their design x, the second derivatives H in the cells'
rates add to the Hessian

    the sum over pairs of rows i, j of one policyholder, of  u_i u_j H[cell i, cell j] x_i x_j'.

Most rating factors seldom change. So let d_i be x_i less the policyholder's first row, and let
w_i be the sum over j of u_i u_j H[cell i, cell j]. The sum above is then X' diag(w) X, which is
the Hessian of a GLM, plus the same sum in d, less D' diag(w) D. Nearly all of D is zero.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from credfit.estimation.derivatives import (
    PREDICTOR_VARIABLE,
    Iterate,
    gradients_by,
    sum_over_panel,
    term_gradients_by,
)
from credfit.estimation.mixed import MixedLikelihood
from credfit.frequency.dynamic_filter import DELTA, VARIANCE, FilterDerivatives, filter_derivatives
from credfit.model_frame.panel import Panel, panels_of
from credfit.model_frame.rows import Rows
from credfit.numerics.design import Design, Deviations
from credfit.numerics.jet import Array, Jet, add_weighted_derivatives, as_jet, compose, value_of
from credfit.numerics.newton import Derivatives
from credfit.numerics.ragged import expand_runs, run_starts
from credfit.numerics.split import SplitSquare, inner_products, scale_rows
from credfit.numerics.term_products import block_diagonal, policyholder_products

_BLOCK_CELLS = 80_000  # More cells fall out of the cache, and fewer leave Python's overhead.
_MOST_PAIRS = 4_000_000  # This bounds the memory of a block's second derivatives in two rates.


@dataclass(frozen=True)
class _Block:
    """Histories of one length, with what stays the same in every pass over them.

    Attributes
    ----------
    panel
        The rows, and their cells in a table by period and policyholder.
    claims
        That table of the claim counts.
    deviations
        The matrix D.
    changed_cells
        The cells that have a row with other factor levels than the first. They are numbered by
        policyholder and then by period.
    to_changed_cells
        The matrix that adds up those rows by cell.
    """

    panel: Panel
    claims: Array
    deviations: Deviations
    changed_cells: Array
    to_changed_cells: sparse.csr_array

    @classmethod
    def of(cls, panel: Panel) -> "_Block":
        rows = panel.rows
        first_row = np.flatnonzero(run_starts(rows.group))[rows.group]
        deviations = rows.design.deviations_from(first_row)
        cell = rows.group * panel.periods + panel.cell // rows.n_groups
        changed = cell[deviations.changed_rows]
        starts = np.flatnonzero(run_starts(changed))
        entries = np.ones(len(changed)), np.arange(len(changed)), np.append(starts, len(changed))
        to_cells = sparse.csr_array(entries, (len(starts), len(changed)))
        return cls(panel, panel.table(rows.y), deviations, changed[starts], to_cells)


def _between_cells(in_two_rates: Array, cells: Array) -> sparse.csr_array:
    """Return the matrix H for some cells, which are numbered and sorted by policyholder."""
    n_periods, _, n_policyholders = in_two_rates.shape
    owner = cells // n_periods
    period = cells - owner * n_periods
    counts = np.bincount(owner)
    row, place = expand_runs(counts[owner])
    column = (np.cumsum(counts) - counts)[owner[row]] + place
    position = (period[row] * n_periods + period[column]) * n_policyholders + owner[row]
    starts = np.append(0, np.cumsum(counts[owner]))
    return sparse.csr_array((in_two_rates.take(position), column, starts), (len(cells),) * 2)


def _level_correction(block: _Block, rate: Array, weights: Array, in_two_rates: Array) -> Any:
    """Return the two terms in D for pairs of factor levels, as a sparse matrix."""
    rows, levels = block.deviations.changed_rows, block.deviations.levels
    by_cell = block.to_changed_cells @ scale_rows(levels, rate[rows])
    curvature = _between_cells(in_two_rates, block.changed_cells)
    return by_cell.T @ (curvature @ by_cell) - levels.T @ scale_rows(levels, weights[rows])


def _correction(
    block: _Block, rate: Array, weights: Array, in_two_rates: Array, iterate: Iterate
) -> SplitSquare:
    """Return the two terms in D of the module's formula, for the rows' rates u and weights w."""
    panel, deviations = block.panel, block.deviations
    n_numeric = len(panel.rows.design.dense)
    start_of_levels = iterate.n_free + n_numeric
    leading_rows = np.zeros((start_of_levels, iterate.size))
    if len(deviations.numeric):
        by_cell = np.array([panel.table(rate * column) for column in deviations.numeric])
        curved = np.einsum("stg,ktg->ksg", in_two_rates, by_cell).reshape(len(by_cell), -1)
        by_row = rate * curved.take(panel.cell, axis=1) - weights * deviations.numeric
        columns = iterate.n_free + deviations.numeric_columns
        leading_rows[np.ix_(columns, columns)] = inner_products(by_row, deviations.numeric)
        in_changed_rows = by_row.take(deviations.changed_rows, axis=1)
        leading_rows[columns, start_of_levels:] = in_changed_rows @ deviations.levels
    n_narrow = iterate.narrow - n_numeric
    if deviations.levels.nnz:
        levels = SplitSquare.of(_level_correction(block, rate, weights, in_two_rates), n_narrow)
    else:
        levels = SplitSquare(np.zeros((n_narrow, deviations.levels.shape[1])))
    return levels.with_leading(leading_rows)


def _curvature_with_terms(
    panel: Panel, design: Design, rate: Jet, in_two_rates: Array, iterate: Iterate
) -> Derivatives:
    """Return the sum over pairs of rows directly, in the columns of the penalised terms too."""
    gradients = gradients_by(rate, design, panel.cell, panel.size, iterate)
    term_gradients = term_gradients_by(rate, design, panel.cell, panel.size)
    curved = gradients.premultiplied(block_diagonal(in_two_rates))
    border = policyholder_products(term_gradients, in_two_rates, term_gradients.cross(curved))
    return iterate.hessian_only(gradients.cross(curved), border)


def _mixed_derivatives(
    panel: Panel, rate: Array, filtered: FilterDerivatives, parameters: dict[int, Jet]
) -> Jet:
    """Return each row's second derivatives in its linear predictor and a structural coordinate."""
    second = {}
    for parameter, value in parameters.items():
        for coordinate, slope in value.first.items():
            by_cell = slope * filtered.in_parameter_and_rate[parameter].ravel()
            second[PREDICTOR_VARIABLE, coordinate] = rate * by_cell.take(panel.cell)
    return Jet(0.0, {}, second)


class DynamicLikelihood(MixedLikelihood):
    """The likelihood of Poisson counts whose gamma effect drifts from period to period."""

    def prepare(self, rows: Rows) -> list[_Block]:
        def capacity(n_periods: int) -> int:
            return min(_BLOCK_CELLS // n_periods, _MOST_PAIRS // n_periods**2)

        return [_Block.of(panel) for panel in panels_of(rows, capacity)]

    def derivatives(self, part: list[_Block], iterate: Iterate) -> Derivatives:
        return sum((self._block_derivatives(block, iterate) for block in part), iterate.zero())

    def _block_derivatives(self, block: _Block, iterate: Iterate) -> Derivatives:
        """Run the filter on one block, and carry its derivatives over to the parameters."""
        panel, rows, values = block.panel, block.panel.rows, iterate.values
        row_term, _, (rate,) = self.family.kernel(
            rows.y, rows.volume, iterate.predictor(rows), values
        )
        rows = iterate.differentiated(rows)
        rates = panel.table(value_of(rate))
        filtered = filter_derivatives(
            block.claims, rates, value_of(values["1/r"]), value_of(values["delta"])
        )
        parameters = {VARIANCE: as_jet(values["1/r"]), DELTA: as_jet(values["delta"])}
        by_policyholder = compose(filtered.by_policyholder, dict(parameters))
        by_row = add_weighted_derivatives(row_term, [filtered.in_rates.take(panel.cell)], [rate])
        if iterate.outer or not iterate.has_coefficients:
            return sum_over_panel(rows, by_row, by_policyholder, iterate)

        by_row = by_row + _mixed_derivatives(panel, rate.value, filtered, parameters)
        if iterate.terms is not None:
            curvature = _curvature_with_terms(
                panel, rows.design, rate, filtered.in_two_rates, iterate
            )
        else:
            by_cell = np.einsum("stg,tg->sg", filtered.in_two_rates, rates)
            weights = rate.value * by_cell.take(panel.cell)
            by_row = by_row + Jet(0.0, {}, {(PREDICTOR_VARIABLE, PREDICTOR_VARIABLE): weights})
            correction = _correction(block, rate.value, weights, filtered.in_two_rates, iterate)
            curvature = iterate.hessian_only(correction)
        return sum_over_panel(rows, by_row, by_policyholder, iterate) + curvature
