"""This module takes a row's own claims out of the credibility terms that price it in calibration.

Calibration learns from past rows how far to believe the experience factors, and by what to multiply
all premiums. It needs premiums that are out of sample. A *credibility term* such as (1 | postcode)
has a shrunken coefficient for each *level* of its factor.

The coefficient of a level with little data has been drawn towards the claims of its rows, so a
premium for one of those rows has seen the answer. The policyholder's later rows give it away too,
since they share its random effect. So a row is priced with the coefficients that the fit would have
had without the row's *cell*, which is its policyholder's period, and without the policyholder's
later cells. The earlier cells stay in, as they do when a renewal is priced. Without a time column,
and in a GLM, a cell is one row, and only that row is taken out.

Let s and I be the slope and the information, in the coefficient of the row's level, of the part of
the log-likelihood that is taken out. One Newton step, with all other coefficients and the variances
held, then changes that coefficient by (Pregibon 1981)

    -s / (1 / influence - I),

where 1 / influence is the level's penalised information in the fit. The changes of several terms
add. The expected claims of the row's experience contain the same coefficients, and change too.

A premium at the coefficient's mode falls short of its posterior mean by the fraction v P'' / (2 P),
if that posterior is normal with the variance v, and P is the premium as a function of the
coefficient. That *shortfall* is as a rule larger with less data, and calibration would charge the
renewals for it. So each premium is adjusted to have the shortfall of its policyholder's renewal.
The fit's intercept may have made up for some or all of the shortfall, as it does in a Poisson GLM.
So the adjustment is scaled by the part of it that shows in the total of the a priori means.

The part that is taken out is a sum of the log-likelihoods of cells, each given its experience. It
is differentiated by central differences, so that one routine serves every family and effect, the
drifting one included, and a GLM's constant effect. The table's rows stand for the policyholder's
whole history.

A `MixedRating` has a model's family and random effect. `Quotes` are the table's rows as arrays.
A row's *experience* is the sufficient statistics of its policyholder's earlier or other cells. An
array of *statistics* has the shape (k, n): the claims, and then the family's other sums.
"""

from dataclasses import dataclass, replace

import numpy as np

from credfit.experience_rating.fit import Fit
from credfit.experience_rating.mixed import MixedRating
from credfit.experience_rating.period_cells import PeriodCells
from credfit.experience_rating.quotes import Quotes
from credfit.formula.penalised import variance_name
from credfit.numerics.design import Design
from credfit.numerics.jet import Array, value_of
from credfit.numerics.ragged import expand_runs, sum_by, sums_before, sums_of_others

_STEP = 1e-3  # With this step in a coefficient, central differences keep about six digits.
_SHIFTS = (-_STEP, 0.0, _STEP)


def _central_differences(below: Array, centre: Array, above: Array) -> tuple[Array, Array]:
    """Return the first and second derivatives, from the values at the three `_SHIFTS`."""
    return (above - below) / (2.0 * _STEP), (above - 2.0 * centre + below) / _STEP**2


def _sum_columns(group: Array, values: Array, n_groups: int) -> Array:
    return np.array([sum_by(group, row, n_groups) for row in values])


def _kernel_of_rows(rating: MixedRating, y: Array, volume: Array, predictor: Array) -> Array:
    """Return each row's log-likelihood term without the effect, stacked on top of its statistics.

    A row without volume has zeros.
    """
    rows = np.flatnonzero(volume > 0)
    eta = predictor[rows] - rating.effect.shift(rating.values)
    row_term, claims, sums = rating.family.kernel(y[rows], volume[rows], eta, rating.values)
    kernel = np.zeros((2 + len(sums), len(y)))
    for i, values in enumerate([row_term, claims, *sums]):
        kernel[i, rows] = value_of(values)
    return kernel


def _log_likelihood_given(rating: MixedRating, kernel: Array, experience: Array) -> Array:
    """Return each cell's log-likelihood given its experience, from the cell's summed kernel."""

    def log_marginal(statistics: Array) -> Array:
        return rating.effect.log_marginal(statistics[0], list(statistics[1:]), rating.values)

    return kernel[0] + log_marginal(experience + kernel[1:]) - log_marginal(experience)


@dataclass(frozen=True)
class _CellsByLevel:
    """What happens to cells when a level's coefficient is shifted.

    The arrays have an element for each combination of a cell and a level of one term.

    Attributes
    ----------
    cell, level
        The two parts of each combination.
    taken_out, experience
        At each of the `_SHIFTS`, the log-likelihood that is taken out to price the cell, and the
        cell's experience.
    renewal_experience
        At each of the `_SHIFTS`, the experience of the policyholder after all its cells.
    of_row
        For each row, the position of the combination of its own cell and its own level.
    """

    cell: Array
    level: Array
    taken_out: list[Array]
    experience: list[Array]
    renewal_experience: list[Array]
    of_row: Array


@dataclass(frozen=True)
class _Panel:
    """The usable rows, in the order of their cells.

    Attributes
    ----------
    kernels
        The result of `_kernel_of_rows` at each of the `_SHIFTS` of the linear predictor.
    has_fitted_row
        Whether each cell has a row that the terms were fitted on.
    """

    rating: MixedRating
    cells: PeriodCells
    kernels: list[Array]
    has_fitted_row: Array

    def shift_levels(self, level: Array) -> _CellsByLevel:
        """Shift the coefficient of each level of one term in turn, given each row's ``level``."""
        # A pair is a policyholder together with a level in which it has rows.
        n_levels = int(level.max()) + 1
        group = self.cells.group[self.cells.cell].astype(np.int64)
        pairs, pair_of_row = np.unique(group * n_levels + level, return_inverse=True)
        if self.cells.period is None:
            return self._given_other_rows(level, pair_of_row, len(pairs))
        return self._given_earlier_periods(pairs // n_levels, pairs % n_levels, pair_of_row)

    def _given_other_rows(self, level: Array, pair_of_row: Array, n_pairs: int) -> _CellsByLevel:
        """Take out each row alone, and shift only its own level.

        The policyholder's other levels move far less, and a fleet has too many of them to combine
        each with each row.
        """
        _, unshifted, _ = self.kernels
        unshifted_experience = sums_of_others(self.cells.group, unshifted[1:])
        taken_out = []
        experiences = []
        renewals = []
        for kernel in self.kernels:
            own_change = kernel[1:] - unshifted[1:]
            change_in_pair = _sum_columns(pair_of_row, own_change, n_pairs)[:, pair_of_row]
            experience = unshifted_experience + (change_in_pair - own_change)
            log_likelihood = _log_likelihood_given(self.rating, kernel, experience)
            taken_out.append(self.has_fitted_row * log_likelihood)
            experiences.append(experience)
            renewals.append(experience + kernel[1:])
        row = self.cells.cell  # Each row is a cell.
        return _CellsByLevel(row, level, taken_out, experiences, renewals, of_row=row)

    def _given_earlier_periods(
        self, group_of_pair: Array, level_of_pair: Array, pair_of_row: Array
    ) -> _CellsByLevel:
        """Take out each cell together with its policyholder's later cells.

        A policyholder's cells are copied once for each of its levels. In each copy, only the rows
        of that level are shifted.
        """
        cells = self.cells
        assert cells.period is not None
        n_cells = np.bincount(cells.group)  # by policyholder
        first_cell = (np.cumsum(n_cells) - n_cells)[group_of_pair]  # by pair
        pair, rank = expand_runs(n_cells[group_of_pair])  # by copied cell
        cell = first_cell[pair] + rank
        rank_of_row = cells.cell - first_cell[pair_of_row]
        copy_of_row = np.flatnonzero(rank == 0)[pair_of_row] + rank_of_row

        _, unshifted, _ = self.kernels
        unshifted_sums = _sum_columns(cells.cell, unshifted, len(cells))[:, cell]
        # A policyholder with a fitted row in the table takes no experience from the stored history.
        no_experience = np.zeros((len(unshifted) - 1, len(group_of_pair)))
        last_of_pair = (np.cumsum(n_cells[group_of_pair]) - 1)[pair]
        taken_out = []
        experiences = []
        renewals = []
        for kernel in self.kernels:
            sums = unshifted_sums + _sum_columns(copy_of_row, kernel - unshifted, len(cell))
            experience = self.rating.experience_before_each_period(
                pair, cells.period[cell], sums[1:], no_experience
            )
            own = self.has_fitted_row[cell] * _log_likelihood_given(self.rating, sums, experience)
            later = sums_before(pair[::-1], own[::-1])[::-1]
            taken_out.append(own + later)
            experiences.append(experience)
            renewals.append((experience + sums[1:])[:, last_of_pair])
        level = level_of_pair[pair]
        return _CellsByLevel(cell, level, taken_out, experiences, renewals, copy_of_row)


def _newton_steps(fit: Fit, position: int, shifted: _CellsByLevel) -> tuple[Array, Array]:
    """Return, for each cell, the change in its level's coefficient in the term at this position.

    The second result is that coefficient's posterior variance once the cell's claims are taken out.
    """
    slope, curvature = _central_differences(*shifted.taken_out)
    influence = np.append(fit.estimates.terms[position].influence, 0.0)  # A new level comes last.
    moves = np.flatnonzero(influence[shifted.level])
    remaining_information = 1.0 / influence[shifted.level[moves]] + curvature[moves]
    # The prior's information always remains. Less may seem to, if the table has only a part of a
    # policyholder's history, or claims that have been revised since the fit.
    variance = fit.natural_values[variance_name(fit.schema.formula.penalised[position])]
    posterior_variance = np.zeros(len(slope))
    posterior_variance[moves] = 1.0 / np.maximum(remaining_information, 1.0 / variance)
    return -slope * posterior_variance, posterior_variance


def _relative_curvature(rating: MixedRating, experiences: list[Array]) -> Array:
    """Return P'' / P for a premium in the shifted level, given its experience at the `_SHIFTS`."""
    premiums = [
        np.exp(shift) * rating.effect.moment(claims, sums, rating.values, 1)
        for shift, (claims, *sums) in zip(_SHIFTS, experiences, strict=True)
    ]
    return _central_differences(*premiums)[1] / premiums[1]


def _part_not_made_up(fit: Fit) -> float:
    """Return how far the a priori means fall short of the claims, over their expected shortfall.

    An a priori mean has P'' / P = 1. The result is kept between 0 and 1.
    """
    balance = fit.estimates.balance
    if balance is None or not balance.actual_to_expected > 1.0:
        return 0.0
    terms = [fit.estimates.terms[position] for position in fit.influential_terms]
    expected = sum(np.average(term.influence, weights=term.exposure) for term in terms) / 2
    return min(np.log(balance.actual_to_expected) / expected, 1.0)


def _extra_shortfall(
    rating: MixedRating, position: int, shifted: _CellsByLevel, posterior_variance: Array
) -> Array:
    """Return each cell's shortfall less that of its policyholder's renewal, for one term."""
    influence = np.append(rating.fit.estimates.terms[position].influence, 0.0)
    of_cell = posterior_variance * _relative_curvature(rating, shifted.experience)
    of_renewal = influence[shifted.level] * _relative_curvature(rating, shifted.renewal_experience)
    return _part_not_made_up(rating.fit) * (of_cell - of_renewal) / 2


def _change_in_experience(terms: list[tuple[_CellsByLevel, Array]], n_cells: int) -> Array:
    """Return the change in each cell's experience, given each term's Newton steps.

    This is Taylor's formula to the second order, in which the mixed derivatives in two terms are
    not known. It is exact to that order if the policyholder stays in its levels and their
    coefficients move the same way. Otherwise it errs upwards, so expected claims stay positive.
    """
    reach = np.zeros(n_cells)  # the most that a row of the experience can be shifted by all terms
    for shifted, steps in terms:
        longest_step = np.zeros(n_cells)
        np.maximum.at(longest_step, shifted.cell, np.abs(steps))
        reach += longest_step
    by_term = []
    for shifted, steps in terms:
        slope, curvature = _central_differences(*shifted.experience)
        change = steps * slope + 0.5 * reach[shifted.cell] * np.abs(steps) * curvature
        by_term.append(_sum_columns(shifted.cell, change, n_cells))
    return np.sum(by_term, axis=0)


def leave_out_own_claims(
    rating: MixedRating,
    quotes: Quotes,
    y: Array,
    design: Design,
    cells: PeriodCells,
    is_fitted: Array,
) -> Quotes:
    """Return the quotes with the linear predictor and the experience that are out of sample.

    ``y``, ``design`` and the mask ``is_fitted`` of the rows that the terms were fitted on cover the
    whole table, as the quotes do. A row for which no fitted row is taken out stays as it is.
    The fit must have a credibility term whose variance is above zero.
    """
    assert quotes.experience is not None
    rows = cells.rows
    kernels = [
        _kernel_of_rows(rating, y[rows], quotes.volume[rows], quotes.predictor[rows] + shift)
        for shift in _SHIFTS
    ]
    panel = _Panel(rating, cells, kernels, sum_by(cells.cell, is_fitted[rows], len(cells)) > 0)
    predictor = quotes.predictor.copy()
    terms = []
    for position in rating.fit.influential_terms:
        shifted = panel.shift_levels(design.bases[position].codes[rows])
        steps, posterior_variance = _newton_steps(rating.fit, position, shifted)
        extra_shortfall = _extra_shortfall(rating, position, shifted, posterior_variance)
        extra_shortfall *= panel.has_fitted_row[shifted.cell]
        predictor[rows] += (steps + extra_shortfall)[shifted.of_row]
        terms.append((shifted, steps))

    claims, sums = quotes.experience
    experience = np.array([claims, *sums])
    experience[:, rows] += _change_in_experience(terms, len(cells))[:, cells.cell]
    return replace(quotes, predictor=predictor, experience=(experience[0], list(experience[1:])))
