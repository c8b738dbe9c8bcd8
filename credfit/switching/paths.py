"""The log-likelihood of `RegimeSwitching` as a sum over paths, with its exact derivatives.

A *path* says which regime governs each period of a contract's history, and a *stay* is the set of
periods that a path spends in one regime. The joint density f of the data and a path has the log

    log prior(path) + the sum over its stays of (row terms + log_marginal(count, total)).

The `SwitchingLaw` gives the prior. The `ConjugatePair` gives each row's row term, count and total,
which are summed over the stay, and the function ``log_marginal``.

The likelihood is the sum of f over all paths. The gradient of its log is the posterior mean of the
paths' scores. Its Hessian is the posterior mean of their Hessians plus the posterior covariance of
their scores (Louis 1982).

A `Panel` is a block of contracts whose histories are equally long. ``panel.table`` sums values by
row into an array of shape (periods, contracts), and ``panel.cell`` is each row's place in that
array, flattened. An `Iterate` is the point at which the likelihood is evaluated. A `Jet` is an
array with its ``first`` and ``second`` derivatives. Its variables 0, ..., n_free - 1 are the free
*structural* parameters (all but the coefficients), and `PREDICTOR_VARIABLE` is a row's linear
predictor.

The paths' scores are in the structural parameters, and then in some `Directions` that stand for
the coefficients. Together these are called the *variables*.
"""

from dataclasses import dataclass, replace

import numpy as np

from credfit.estimation.derivatives import PREDICTOR_VARIABLE, Iterate, sum_over_elements
from credfit.model_frame.panel import Panel
from credfit.numerics.jet import Array, Jet, Value, add_weighted_derivatives, as_jet, value_of
from credfit.numerics.newton import Derivatives
from credfit.switching.conjugate_pairs import ConjugatePair, Regime
from credfit.switching.directions import Directions
from credfit.switching.laws import SwitchingLaw

Block = tuple[Panel, Directions]
_STAY_TOTAL = -1  # This is the number of the jet variable that stands for the total of a stay.


def normalise_log_weights(log_weights: Array) -> tuple[Array, Array]:
    """Return the log of the weights' sum over the first axis, and the weights over that sum."""
    largest = log_weights.max(axis=0)
    weights = np.exp(log_weights - largest)
    total = weights.sum(axis=0)
    return largest + np.log(total), weights / total


@dataclass(frozen=True)
class _Stays:
    """The stays in one regime, of every path of every contract in a panel.

    Attributes
    ----------
    in_regime
        A matrix of shape (paths, periods) that is 1 where a path is in the regime.
    row_term, row_total
        Each row's term and total, were its period in the regime.
    log_marginal
        Of shape (paths, contracts). Its derivatives in the structural parameters hold the stay's
        total fixed, since that total is a variable of its own, `_STAY_TOTAL`.
    log_likelihood
        The sum of the stay's row terms and its log marginal, without derivatives.
    """

    in_regime: Array
    row_term: Value
    row_total: Value
    log_marginal: Jet
    log_likelihood: Array


def _evaluate_stays(
    panel: Panel, iterate: Iterate, pair: ConjugatePair, law: SwitchingLaw
) -> list[_Stays]:
    """Return the stays in each regime."""
    eta = iterate.predictor(panel.rows)
    all_stays = []
    for number, in_regime in enumerate(law.regime_indicators(panel.periods), start=1):
        regime = Regime.from_values(iterate.values, number)
        row_term, row_count, row_total = pair.row_contributions(panel.rows, eta, regime)
        count = in_regime @ panel.table(row_count)
        total: Value = in_regime @ panel.table(value_of(row_total))
        if isinstance(row_total, Jet):
            total = Jet.variable(total, _STAY_TOTAL)
        log_marginal = as_jet(pair.log_marginal(count, total, regime))
        log_likelihood = in_regime @ panel.table(value_of(row_term)) + log_marginal.value
        all_stays.append(_Stays(in_regime, row_term, row_total, log_marginal, log_likelihood))
    return all_stays


def _weighted_structural_derivatives(jet: Jet, weights: Array, iterate: Iterate) -> Derivatives:
    """Return the weighted sum of a jet's direct derivatives in the structural parameters."""
    direct = jet.with_constant_variable(_STAY_TOTAL)
    return sum_over_elements(
        Jet(0.0, direct.first, direct.second) * weights, weights.shape, iterate
    )


def _slope_differences(term: Value, baseline: Value) -> dict[int, Array]:
    """Return the first derivatives of ``term - baseline``, without those that are all zero."""
    slopes = as_jet(term).first
    baseline_slopes = as_jet(baseline).first
    differences = {
        i: slopes.get(i, 0.0) - baseline_slopes.get(i, 0.0) for i in slopes | baseline_slopes
    }
    return {i: difference for i, difference in differences.items() if np.any(difference)}


class _PathDerivatives:
    """Accumulates the derivatives of the log-likelihood of a panel's data, given each path.

    Their mean under ``posterior``, which has shape (paths, contracts), is built up in three parts.
    `posterior_mean` puts them together.

    Attributes
    ----------
    direct
        The part from the log marginals' direct dependence on the structural parameters.
    by_row
        The part that is linear in the derivatives of the rows' terms and totals.
    products
        The rest of the Hessian, which consists of outer products of gradients in the variables.
    scores
        The score of each path, with shape (variables, paths, contracts). It leaves out a term that
        all the paths of a contract share, since only its covariance over the paths is needed.
    """

    def __init__(
        self, block: Block, all_stays: list[_Stays], posterior: Array, iterate: Iterate
    ) -> None:
        self.panel, self.directions = block
        self.posterior = posterior
        self.iterate = iterate
        self.n_variables = iterate.n_free + self.directions.design.width
        self.direct = iterate.zero()
        self.by_row = as_jet(0.0)
        self.products = self.directions.zero_products(self.n_variables, posterior.shape[1])
        self.scores = np.zeros((self.n_variables, *posterior.shape))
        for stays in all_stays:
            self._add_row_derivatives(stays)
            if stays is not all_stays[0]:
                self._add_row_term_scores(stays, baseline=all_stays[0])
            self._add_direct_derivatives(stays)
            if _STAY_TOTAL in stays.log_marginal.first:
                self._add_derivatives_through_total(stays)

    def posterior_mean(self) -> Derivatives:
        """Return the sum of the three parts, in the structural parameters and the coefficients."""
        through_rows = self.directions.to_derivatives(self.by_row, self.products, self.iterate)
        return self.direct + through_rows

    def _sum_slopes_over_stays(
        self, slopes: dict[int, Array], stays: _Stays
    ) -> tuple[list[int], Array]:
        """Turn first derivatives by row into the gradient of their sum over each stay.

        It returns the variables that are involved, and the gradient in those, with shape
        (involved variables, paths, contracts).
        """
        panel = self.panel
        variables = [i for i in slopes if i != PREDICTOR_VARIABLE]
        tables = [panel.table(slopes[i]) for i in variables]
        if PREDICTOR_VARIABLE in slopes:
            by_cell = self.directions.design.sums_by(
                panel.cell, slopes[PREDICTOR_VARIABLE], panel.size
            )
            variables += range(self.iterate.n_free, self.n_variables)
            tables += list(by_cell.toarray().T.reshape(-1, *panel.shape))
        return variables, stays.in_regime @ np.reshape(tables, (-1, *panel.shape))

    def _add_row_derivatives(self, stays: _Stays) -> None:
        """Add the derivatives of each row's term and total, with their posterior weights.

        The term's weight is the probability that the row is in the regime. The total's weight also
        has the slope of the log marginal in the stay's total.
        """
        slope = stays.log_marginal.first.get(_STAY_TOTAL, 0.0)
        term_weight = (stays.in_regime.T @ self.posterior).take(self.panel.cell)
        total_weight = (stays.in_regime.T @ (self.posterior * slope)).take(self.panel.cell)
        self.by_row = add_weighted_derivatives(
            self.by_row, [term_weight, total_weight], [stays.row_term, stays.row_total]
        )

    def _add_row_term_scores(self, stays: _Stays, baseline: _Stays) -> None:
        """Add the scores of the row terms, less what they would be in the ``baseline`` regime."""
        slopes = _slope_differences(stays.row_term, baseline.row_term)
        variables, gradient = self._sum_slopes_over_stays(slopes, stays)
        self.scores[variables] += gradient

    def _add_direct_derivatives(self, stays: _Stays) -> None:
        """Add the log marginal's derivatives in the structural parameters, at a fixed total."""
        log_marginal = stays.log_marginal
        self.direct += _weighted_structural_derivatives(log_marginal, self.posterior, self.iterate)
        for i in range(self.iterate.n_free):
            if i in log_marginal.first:
                self.scores[i] += log_marginal.first[i]

    def _add_derivatives_through_total(self, stays: _Stays) -> None:
        """Apply the chain rule through the stay's total T, for the log marginal M.

        With g the gradient of T, the score gains g dM/dT. The Hessian gains g g' d2M/dT2, and the
        products of g with M's mixed derivatives in T and each structural parameter.
        """
        log_marginal = stays.log_marginal
        outer_products = self.directions.outer_products
        variables, gradient = self._sum_slopes_over_stays(stays.row_total.first, stays)
        curvature = self.posterior * log_marginal.curvature(_STAY_TOTAL, _STAY_TOTAL)
        square = outer_products(gradient * curvature, gradient)
        self.products[np.ix_(variables, variables)] += square
        for i in range(self.iterate.n_free):
            if (_STAY_TOTAL, i) in log_marginal.second:
                mixed_derivative = self.posterior * log_marginal.second[_STAY_TOTAL, i]
                (cross_term,) = outer_products(mixed_derivative[None], gradient)
                self.products[i, variables] += cross_term
                self.products[variables, i] += cross_term
        # The arrays are large, so both steps work in place.
        gradient *= log_marginal.first[_STAY_TOTAL]
        for variable, score in zip(variables, gradient, strict=True):
            self.scores[variable] += score


def _weighted_score_deviations(scores: Array, log_prior: Jet, posterior: Array) -> Array:
    """Return the array whose outer products add up to the posterior covariance of the scores.

    It overwrites ``scores``: it adds the score of each path's prior, subtracts the posterior mean,
    and multiplies by the square root of the path's posterior probability.
    """
    for i, slope in log_prior.first.items():
        scores[i] += slope[:, None]
    scores -= np.einsum("vpc,pc->vc", scores, posterior)[:, None]
    scores *= np.sqrt(posterior)
    return scores


def _log_prior(panel: Panel, iterate: Iterate, law: SwitchingLaw) -> Jet:
    return as_jet(law.log_path_probabilities(iterate.values, panel.periods, panel.entry))


def _derivatives_of_block(
    block: Block, iterate: Iterate, pair: ConjugatePair, law: SwitchingLaw
) -> Derivatives:
    """Return the log-likelihood and derivatives of one block of contracts with separate paths."""
    panel, directions = block
    all_stays = _evaluate_stays(panel, iterate, pair, law)
    log_prior = _log_prior(panel, iterate, law)
    log_joint = sum(stays.log_likelihood for stays in all_stays) + log_prior.value[:, None]
    log_likelihoods, posterior = normalise_log_weights(log_joint)
    if not iterate.n_free and not iterate.has_coefficients:  # Every parameter is held.
        return replace(iterate.zero(), value=log_likelihoods.sum())
    of_data = _PathDerivatives(block, all_stays, posterior, iterate)
    deviations = _weighted_score_deviations(of_data.scores, log_prior, posterior)
    # The covariance joins the other outer products, so that the chain rule is applied only once.
    of_data.products += directions.outer_products(deviations, deviations)
    of_prior = _weighted_structural_derivatives(log_prior, posterior.sum(axis=1), iterate)
    return replace(of_data.posterior_mean() + of_prior, value=log_likelihoods.sum())


def derivatives_with_separate_paths(
    blocks: list[Block], iterate: Iterate, pair: ConjugatePair, law: SwitchingLaw
) -> Derivatives:
    """Return the log-likelihood and its derivatives, where each contract has a path of its own."""
    by_block = (_derivatives_of_block(block, iterate, pair, law) for block in blocks)
    return sum(by_block, iterate.zero())


def derivatives_with_shared_path(
    blocks: list[Block], iterate: Iterate, pair: ConjugatePair, law: SwitchingLaw
) -> Derivatives:
    """Return the log-likelihood and its derivatives, where all contracts follow the same path.

    The posterior of the path depends on every block, so a first pass finds it, without
    derivatives. All panels must span the same periods. The scores are summed over the contracts,
    so the blocks' directions must be the columns of the design.
    """
    plain_values = {key: value_of(value) for key, value in iterate.values.items()}
    without_derivatives = replace(iterate, values=plain_values, has_coefficients=False)
    first_panel, _ = blocks[0]
    log_prior = _log_prior(first_panel, iterate, law)
    log_joint = log_prior.value
    for panel, _ in blocks:
        all_stays = _evaluate_stays(panel, without_derivatives, pair, law)
        log_joint = log_joint + np.sum([stays.log_likelihood for stays in all_stays], axis=(0, 2))
    log_likelihood, posterior = normalise_log_weights(log_joint[:, None])

    total = _weighted_structural_derivatives(log_prior, posterior[:, 0], iterate)
    scores = np.zeros((iterate.size, *posterior.shape))
    for block in blocks:
        panel, _ = block
        all_stays = _evaluate_stays(panel, iterate, pair, law)
        by_contract = posterior.repeat(panel.rows.n_groups, axis=1)
        of_data = _PathDerivatives(block, all_stays, by_contract, iterate)
        total += of_data.posterior_mean()
        scores += of_data.scores.sum(axis=2, keepdims=True)
    deviations = _weighted_score_deviations(scores, log_prior, posterior)[..., 0]
    covariance = iterate.hessian_only(deviations @ deviations.T)  # This adds to the Hessian alone.
    return replace(total + covariance, value=log_likelihood.item())
