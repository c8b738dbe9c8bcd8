"""The premiums of `CommonEffects`, which are best linear predictors under the fitted covariance.

A row of risk i with the weight w has the residual

    r = y - x beta = Lambda[level] + Theta[i] + error.

The common effect Lambda has the variance a1, and one value for each *level* of the column
``common``. The risk's effect Theta has the variance tau2. The error has the variance sigma2 / w,
and the correlation rho with the risk's other errors. A *ratio* is a variance over sigma2. In the
lognormal family, y is the log of the response.

The target "risk" predicts Lambda + Theta, and the target "next" also predicts the next error. Both
take two steps. The common effects are first predicted from the whole portfolio. The remainder is
then a weighted sum of the risk's own past values of r - Lambda.

The *history* keeps sums for each risk, and for each *cell*, which is a pair of a risk (``owner``)
and a level (``key``). `Quotes` are the rows to be priced: ``predictor`` is x beta plus the offset,
and ``volume`` is w. Their ``group`` and ``common`` are the positions of the risk and the level in
the history, or -1 for a new one. ``fit.sum`` and ``lookup`` give 0 at the position -1.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from credfit.distributions.closed_form import GB2
from credfit.distributions.distribution import Predictive
from credfit.errors import DataError
from credfit.experience_rating.history import Cells, Contributions, History
from credfit.experience_rating.quotes import Quotes
from credfit.formula.unseen import UnseenLevelRule
from credfit.linear.algebra.crossed import (
    CrossedSolver,
    CrossedSums,
    factorise_levels,
    sum_by_risk_and_level,
)
from credfit.linear.algebra.risks import EquicorrelatedErrors, marginal_volume
from credfit.linear.common_covariance import level_of_rows
from credfit.linear.ratings.additive import AdditiveRating, PredictedEffects
from credfit.linear.ratings.next_level import next_levels
from credfit.model_frame.rows import Rows
from credfit.numerics.elimination import SymmetricSolver
from credfit.numerics.jet import Array
from credfit.numerics.ragged import lookup, sum_by
from credfit.numerics.split import SplitMatrix

# Every prediction is made from two columns: the residuals, and a column of ones. The predictor is
# linear, so its value for the ones is the sum of its weights, which is the total credibility.
_RESIDUALS, _ONES = 0, 1


@dataclass(frozen=True)
class _CommonPosterior:
    """The predicted common effects. Each array has the two columns `_RESIDUALS` and `_ONES`.

    Attributes
    ----------
    by_level
        The prediction for each level.
    sum_with_weight, sum_with_sqrt_weight
        For each risk, the sums over its past rows of w, and of sqrt(w), times the prediction.
    system
        The factorised matrix P, for which a1 P^-1 is the posterior covariance of the effects.
    """

    by_level: Array
    sum_with_weight: Array
    sum_with_sqrt_weight: Array
    system: SymmetricSolver


@dataclass(frozen=True)
class _OwnPredictor:
    """The predictor from a risk's own past, given the common effects, for each priced row.

    Attributes
    ----------
    per_weight, per_sqrt_weight
        A past row's r - Lambda has the coefficient ``per_weight`` w + ``per_sqrt_weight`` sqrt(w).
    z_own
        The credibility factor of the risk's generalised least-squares mean.
    error_ratio
        The predictor's mean squared error, over sigma2.
    """

    per_weight: Array
    per_sqrt_weight: Array
    z_own: Array
    error_ratio: Array


def _sums_from_history(history: History, cells: Cells) -> CrossedSums:
    """Arrange the history's sums for `CrossedSolver`, with columns of residuals and of ones."""
    sums = history.sums
    n_risks = len(sums["rows"])
    n_levels = 1 if history.commons is None else len(history.commons)
    shape = n_risks, n_levels
    mean_residual = sums["residual"] / sums["weight"]
    residual_deviations = sums["root_residual"] - sums["root"] * mean_residual
    level_residual = sum_by(cells.key, cells.sums["residual"], n_levels)
    level_weight = sum_by(cells.key, cells.sums["weight"], n_levels)
    return CrossedSums(
        n_rows=sums["rows"],
        total_weight=sums["weight"],
        total_sqrt_weight=sums["root"],
        means=SplitMatrix(np.array([mean_residual, np.ones(n_risks)])),
        deviation_sums=SplitMatrix(np.array([residual_deviations, np.zeros(n_risks)])),
        within_products=np.zeros((2, 2)),  # Only the likelihood uses these.
        cell_weight=sum_by_risk_and_level(cells.owner, cells.key, cells.sums["weight"], shape),
        cell_sqrt_weight=sum_by_risk_and_level(cells.owner, cells.key, cells.sums["root"], shape),
        level_sums=np.column_stack([level_residual, level_weight]),
    )


class CommonRating(AdditiveRating):
    """Prices risks with a common effect, an effect of their own and correlated errors."""

    @property
    def _targets_next(self) -> bool:
        return self.fit.options["target"] == "next"

    @property
    def _cells(self) -> Cells:
        assert self.fit.history.cells is not None
        return self.fit.history.cells

    @property
    def effect_variance(self) -> float:
        return self.values["tau2"]

    def summary_labels(self) -> dict[str, str]:
        """Return the summary's labels for the parameters that depend on an unidentified rho."""
        if "rho" not in self.fit.estimates.unidentified:
            return {}
        return {name: f"{name} (given rho = 0)" for name in ("sigma2", "tau2")}

    def summary_options(self) -> list[tuple[str, str]]:
        """Return the options that the head of the summary shows."""
        return [("Family:", self.fit.options["family"]), ("Target:", self.fit.options["target"])]

    def statistics(self, rows: Rows, predictor: Array) -> Contributions:
        """Return what each past row adds to the sums of its risk, and to those of its cell.

        The names are part of the saved format: "weight" is w, "root" is sqrt(w), "residual" is w r,
        "root_residual" is sqrt(w) r, and "rows" is 1.
        """
        by_risk, _ = super().statistics(rows, predictor)
        sqrt_weight = np.sqrt(rows.volume)
        by_risk["rows"] = np.ones(len(rows))
        by_risk["root"] = sqrt_weight
        by_risk["root_residual"] = by_risk["residual"] / sqrt_weight
        by_cell = {"weight": rows.volume, "root": sqrt_weight, "residual": by_risk["residual"]}
        return by_risk, Cells(rows.group, level_of_rows(rows), by_cell)

    def finish_history(self, history: History) -> History:
        """Return the history unchanged, unless it has grown too long for a negative rho."""
        longest = history.sums["rows"].max()
        rho = self.values["rho"]
        if rho <= -1.0 / longest:
            raise DataError(
                f"rho = {rho:.4g} is no valid correlation for a history of {longest:g} rows and "
                f"one more: it must exceed {-1 / longest:.4g}. Fit again on all rows."
            )
        return history

    def roles(self, task: str) -> tuple[set[str], set[str]]:
        """Return the required and the optional columns. Predicting an error needs its weight."""
        required, optional = super().roles(task)
        if task != "prior" and self._targets_next and self.values["rho"] != 0:
            required = required | {"weights"}
        return required, optional

    def next_period(self, unseen: UnseenLevelRule) -> Quotes:
        """Return a row to price for each risk's next period, with that period's level."""
        quotes = super().next_period(unseen)
        history = self.fit.history
        roles = self.fit.schema.roles
        calendar = self.fit.schema.calendar
        time_column = None if calendar is None else calendar.column
        # If `common` is the time column itself, the base class has already advanced the level.
        common_is_time = time_column is not None and [time_column] == roles.names("common")
        if history.commons is None or common_is_time:
            return quotes
        return replace(quotes, common=next_levels(history, self._cells, quotes, roles))

    def _level_of(self, quotes: Quotes) -> Array:
        """Return each priced row's level. Without ``common`` the portfolio is level 0."""
        return np.zeros_like(quotes.group) if self.fit.history.commons is None else quotes.common

    @cached_property
    def _common_posterior(self) -> _CommonPosterior:
        """The predicted common effects, (a1 / sigma2) P^-1 L' C^-1 r.

        L has the indicators of the levels, C is the covariance over sigma2 without the common
        effect, and P = I + (a1 / sigma2) L' C^-1 L.
        """
        risk_ratio, common_ratio, rho = self.covariance.ratios(self.values)
        sums = _sums_from_history(self.fit.history, self._cells)
        products, _ = CrossedSolver(sums).products_without_common(risk_ratio, rho)
        try:
            system = factorise_levels(products.ll, common_ratio)
        except np.linalg.LinAlgError:
            raise DataError(
                "The weights or the variances are too far apart for the premiums to be computed in "
                "floating point. Check their values and units."
            ) from None
        effects = common_ratio * system.solve(products.le)
        assert sums.cell_sqrt_weight is not None
        return _CommonPosterior(
            effects, sums.cell_weight @ effects, sums.cell_sqrt_weight @ effects, system
        )

    def _own_predictor(self, group: Array, next_weight: Array | None) -> _OwnPredictor:
        """Return the predictor of Theta, or of Theta plus the error of a row with ``next_weight``.

        Let e be the risk's n past values of r - Lambda, let s be their sqrt(w), and let
        c = rho / (1 + (n - 1) rho). Theta is predicted by z times the generalised least-squares
        mean, (sum(w e) - c sum(s) sum(s e)) / (sum(w) - c sum(s)^2).

        The regression of the next error on the past errors is k sum(s (e - Theta)), with
        k = c / sqrt(next_weight). So Theta plus that error is predicted by
        (1 - k sum(s)) Theta + k sum(s e).
        """
        risk_ratio, _, rho = self.covariance.ratios(self.values)
        n = self.fit.history_sum("rows", group)
        sum_of_s = self.fit.history_sum("root", group)
        errors = EquicorrelatedErrors(n, self.fit.history_sum("weight", group), sum_of_s, rho)
        c = errors.rank_one_coefficient
        z = risk_ratio * marginal_volume(errors.gls_volume, risk_ratio)

        if next_weight is None:
            k = np.zeros(len(group))
            innovation_ratio = np.zeros(len(group))
        else:
            inverse_weight = 1.0 / np.where(next_weight > 0, next_weight, np.inf)
            k = c * np.sqrt(inverse_weight)
            # This is the variance that the regression leaves unexplained, over sigma2.
            innovation_ratio = (1.0 - n * rho * c) * inverse_weight

        theta_coefficient = 1.0 - k * sum_of_s
        # A new risk has z = 0 and no weight, so its denominator is replaced by one.
        per_weight = z * theta_coefficient / np.where(group < 0, 1.0, errors.net_weight)
        return _OwnPredictor(
            per_weight=per_weight,
            per_sqrt_weight=k - per_weight * c * sum_of_s,
            z_own=z,
            error_ratio=theta_coefficient**2 * risk_ratio * (1.0 - z) + innovation_ratio,
        )

    def _predictor_of_target(self, quotes: Quotes) -> _OwnPredictor:
        return self._own_predictor(quotes.group, quotes.volume if self._targets_next else None)

    def _predict(self, predictor: _OwnPredictor, group: Array, level: Array) -> PredictedEffects:
        """Look up each row's common effect, and apply the predictor to its risk's r - Lambda."""
        posterior = self._common_posterior
        common = lookup(posterior.by_level, level)
        common_with_weight = lookup(posterior.sum_with_weight, group)
        common_with_sqrt_weight = lookup(posterior.sum_with_sqrt_weight, group)

        def own_part(column: int, with_weight: Array, with_sqrt_weight: Array) -> Array:
            """Predict from the sums of w and of sqrt(w) times one column, net of Lambda."""
            net = with_weight - common_with_weight[:, column]
            sqrt_net = with_sqrt_weight - common_with_sqrt_weight[:, column]
            return predictor.per_weight * net + predictor.per_sqrt_weight * sqrt_net

        fit = self.fit
        effect = own_part(
            _RESIDUALS, fit.history_sum("residual", group), fit.history_sum("root_residual", group)
        )
        credibility = own_part(
            _ONES, fit.history_sum("weight", group), fit.history_sum("root", group)
        )
        return PredictedEffects(
            portfolio_effect=common[:, _RESIDUALS],
            own_effect=effect,
            z_own=predictor.z_own,
            z_total=common[:, _ONES] + credibility,
        )

    def _common_error_ratio(self, predictor: _OwnPredictor, group: Array, level: Array) -> Array:
        """Return what the uncertainty of the common effects adds to the variance, over sigma2.

        A row's prediction depends on the common effects through d' Lambda. The vector d has a one
        at the row's level, less the predictor's coefficients on the risk's past rows in each level.
        That adds a1 d' P^-1 d. A new level is not in d, and adds its prior variance a1.
        """
        _, common_ratio, _ = self.covariance.ratios(self.values)
        if common_ratio == 0:
            return np.zeros(len(group))
        cells = self._cells
        row, cell = cells.of(group)  # every pair of a priced row and a cell of its risk
        coefficient = predictor.per_weight[row] * cells.sums["weight"][cell]
        coefficient += predictor.per_sqrt_weight[row] * cells.sums["root"][cell]
        in_known_level = np.flatnonzero(level >= 0)
        system = self._common_posterior.system
        entries = np.r_[-coefficient, np.ones(len(in_known_level))]
        positions = np.r_[row, in_known_level], np.r_[cells.key[cell], level[in_known_level]]
        d = sparse.csr_array((entries, positions), shape=(len(group), system.size))
        forms = system.inverse_quadratic_forms(d)
        return common_ratio * (forms + (level < 0))

    def _prediction_variance(self, predictor: _OwnPredictor, group: Array, level: Array) -> Array:
        """Return the mean squared error of each row's whole prediction, common effect included."""
        common = self._common_error_ratio(predictor, group, level)
        return self.values["sigma2"] * (predictor.error_ratio + common)

    def predict_effects(self, quotes: Quotes) -> PredictedEffects:
        predictor = self._predictor_of_target(quotes)
        return self._predict(predictor, quotes.group, self._level_of(quotes))

    def premium_from_effects(self, quotes: Quotes, effects: PredictedEffects) -> Array:
        """Return the linear prediction m, or exp(m + variance / 2) in the lognormal family."""
        mean = super().premium_from_effects(quotes, effects)
        if not self.is_lognormal:
            return mean
        predictor = self._predictor_of_target(quotes)
        variance = self._prediction_variance(predictor, quotes.group, self._level_of(quotes))
        if not self._targets_next:  # The target "risk" leaves out the error, so it is added here.
            variance = variance + self.values["sigma2"]
        return np.exp(mean + 0.5 * variance)

    def predictive_moments(self, quotes: Quotes) -> tuple[Array, Array]:
        """Return the mean and the variance of the next y, whichever target the premium has."""
        predictor = self._own_predictor(quotes.group, quotes.volume)
        level = self._level_of(quotes)
        effects = self._predict(predictor, quotes.group, level)
        mean = quotes.predictor + effects.portfolio_effect + effects.own_effect
        return mean, self._prediction_variance(predictor, quotes.group, level)

    def effects(self, group: Array) -> dict[str, Array]:
        """Return the posterior mean and standard deviation of these risks' Theta."""
        # A new level's effect is independent of the data, so it only adds a1 to Theta's variance.
        new_level = np.full(len(group), -1)
        predictor = self._own_predictor(group, None)
        mean = self._predict(predictor, group, new_level).own_effect
        variance = self._prediction_variance(predictor, group, new_level) - self.values["a1"]
        return {"mean": mean, "sd": np.sqrt(np.abs(variance))}  # It may round to below zero.

    @property
    def _half_total_variance(self) -> float:
        """The amount by which the log of the lognormal prior mean exceeds x beta."""
        return 0.5 * (self.values["sigma2"] + self.values["tau2"] + self.values["a1"])

    def base_rates(self) -> dict[str, tuple[float, dict[str, float]]]:
        """Return what the log of the lognormal base rate adds to the intercept, and its gradient.

        The table of relativities uses it. There is one base rate, whose label is empty.
        """
        return {"": (self._half_total_variance, {"sigma2": 0.5, "tau2": 0.5, "a1": 0.5})}

    def prior(self, quotes: Quotes) -> Array:
        """Return the a priori mean of the response."""
        if not self.is_lognormal:
            return super().prior(quotes)
        return np.exp(quotes.predictor + self._half_total_variance)

    def variance(self, mean: Array, volume: Array) -> Array:
        """Return the variance of a response with this mean and weight, given its effects."""
        if not self.is_lognormal:
            return super().variance(mean, volume)
        return mean * mean * np.expm1(self.values["sigma2"])

    def distribution(self, quotes: Quotes) -> Predictive:
        """Return the normal or lognormal predictive distribution of each row's response."""
        if not self.is_lognormal:
            return super().distribution(quotes)
        mean, variance = self.predictive_moments(quotes)
        # The GB2 with the power 0 is the lognormal distribution.
        return GB2(np.exp(mean + 0.5 * variance), variance, np.zeros(len(mean)), p=0.0)
