"""This module estimates the exponents and the level of ``Results.calibrate``.

A calibrated premium is level * prior * f^a * s^b, where the prior is the a priori mean, and f and s
are the frequency and severity experience factors. A single model has only one of the two. Each
row's factors come from other rows than itself, so the premiums are out of sample.

Write m for the premium at a level of 1, y for the response and w for the weight. The exponents
minimise, within [0, 1], the Tweedie deviance of power p of c * m, with the scale c profiled out.
That profile deviance is a decreasing function of

    log M(1 - p; w y) - log M(2 - p; w),        M(t; v) = (sum(v m^t) / sum(v))^(1 / t),

so this difference of the logs of two weighted power means is maximised, by Newton's method. The
level is then sum(w y) / sum(w m), which makes the premiums add up to the claims.

`Pricer.calibrated` calls `estimate_calibration`. The rows come as `Partitions`: one part for a
table in memory, and several for a Dask table. Its ``map`` transforms each part, ``gather`` lists a
result from each, and ``total`` adds those results up.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from credfit.dataframes.partitions import Partitions
from credfit.errors import DataError, FitError, format_items, suggest_name, warn_all
from credfit.experience_rating.mixed import Experience, has_experience
from credfit.model_frame.rows import BLOCK_ROWS
from credfit.model_frame.screening import RowTally, describe_tallies
from credfit.numerics.jet import Array
from credfit.numerics.newton import Box, Derivatives, maximize
from credfit.numerics.ragged import mask_to_index
from credfit.numerics.split import inner_products

_NEGLIGIBLE_LOG_FACTOR = 1e-9  # A factor that is this close to 1 differs from it only by rounding.
_STARTING_EXPONENT = 0.5  # the middle of the range
_MAX_NEWTON_STEPS = 100  # far more than one or two bounded exponents need
_LAST_STEP = 1e-4  # A Newton step this short ends the search, with an error of about its square.


class NoHistoryError(DataError):
    """No row has earlier experience, so the exponents in ``names`` cannot be estimated."""

    names: tuple[str, ...] = ()


@dataclass(frozen=True)
class CalibrationRows:
    """The responses of n rows, with the components of their uncalibrated premiums.

    Attributes
    ----------
    y, weight
        Each row's response, and its weight in the deviance.
    exposure
        What one flat rate would be multiplied by. It is 1 where the response is an average.
    log_prior
        The log of the premium without its experience factors.
    log_factors
        The logs of the k experience factors, with shape (k, n).
    has_history
        For each of the k factors, whether any of these rows has earlier experience.
    left_out
        The number of the table's rows that could not be used, by reason.
    """

    y: Array
    weight: Array
    exposure: Array
    log_prior: Array
    log_factors: Array
    has_history: Array
    left_out: RowTally

    @classmethod
    def select(
        cls,
        is_usable: Array,
        *,
        y: Array,
        weight: Array,
        exposure: Array,
        prior: Array,
        factors: list[Array],
        experiences: list[Experience],
        left_out: RowTally,
    ) -> "CalibrationRows":
        """Take the usable rows from arrays that cover a whole table.

        ``experiences`` has, for each factor, the sufficient statistics that it was computed from.
        """
        rows = mask_to_index(is_usable)
        has_history = [has_experience(experience)[rows].any() for experience in experiences]
        return cls(
            y=y[rows],
            weight=weight[rows],
            exposure=exposure[rows],
            log_prior=np.log(prior[rows]),
            log_factors=np.log([factor[rows] for factor in factors]),
            has_history=np.array(has_history),
            left_out=left_out,
        )


@dataclass(frozen=True)
class _Totals:
    """What the estimation must know of the rows as a whole. The arrays go by experience factor."""

    n_rows_with_claims: int
    weight: float
    weighted_response: float
    has_history: Array
    differs_from_one: Array
    left_out: list[RowTally]

    @classmethod
    def of_rows(cls, rows: CalibrationRows) -> "_Totals":
        largest_log_factor = np.abs(rows.log_factors).max(axis=1, initial=0.0)
        return cls(
            n_rows_with_claims=int(np.count_nonzero(rows.y)),
            weight=rows.weight.sum(),
            weighted_response=float(rows.weight @ rows.y),
            has_history=rows.has_history,
            differs_from_one=largest_log_factor > _NEGLIGIBLE_LOG_FACTOR,
            left_out=[rows.left_out],
        )

    def __add__(self, other: "_Totals") -> "_Totals":
        return _Totals(
            n_rows_with_claims=self.n_rows_with_claims + other.n_rows_with_claims,
            weight=self.weight + other.weight,
            weighted_response=self.weighted_response + other.weighted_response,
            has_history=self.has_history | other.has_history,
            differs_from_one=self.differs_from_one | other.differs_from_one,
            left_out=self.left_out + other.left_out,
        )


@dataclass(frozen=True)
class _PowerMean:
    """The rows of one power mean M(t; v) of the premiums, where t is ``order`` and v ``weight``."""

    order: float
    weight: Array
    log_prior: Array
    log_factors: Array

    def moments(self, exponents: Array) -> Array:
        """Return the sums from which log M and its derivatives in the k exponents follow.

        With z for a row's log factors, they are the sum over the rows of v m^t times the outer
        product of (1, z) and (1, z, log m). The shape is (k + 1, k + 2).
        """
        sums = np.zeros((len(exponents) + 1, len(exponents) + 2))
        for start in range(0, len(self.weight), BLOCK_ROWS):  # A block stays in the cache.
            block = slice(start, start + BLOCK_ROWS)
            weight = self.weight[block]
            log_factors = self.log_factors[:, block]
            log_premium = self.log_prior[block] + np.einsum("j,jn", exponents, log_factors)
            terms = np.vstack([np.ones(len(weight)), log_factors, log_premium])
            if self.order:
                weight = weight * np.exp(self.order * log_premium)
            sums += inner_products(terms[:-1] * weight, terms)
        return sums


def _log_power_mean(moments: Array, order: float) -> Derivatives:
    """Return log M, up to a constant, with its gradient and Hessian in the exponents.

    Under the weights v m^t, the gradient is the mean of the log factors, and the Hessian is t times
    their covariance. At the order t = 0, M is the geometric mean.
    """
    total_weight = moments[0, 0]
    mean = moments[0, 1:-1] / total_weight
    second_moment = moments[1:, 1:-1] / total_weight
    value = np.log(total_weight) / order if order else moments[0, -1] / total_weight
    return Derivatives(value, mean, order * (second_moment - np.outer(mean, mean)))


def _power_means(
    rows: CalibrationRows, orders: tuple[float, float], mean_response: float
) -> list[_PowerMean]:
    """Return the rows of M(1 - p; w y) and of M(2 - p; w), given those two orders."""
    # The unit of the premiums cancels in the objective. This one keeps their powers moderate.
    log_prior = rows.log_prior - np.log(mean_response)
    with_claims = np.flatnonzero(rows.y)
    weighted_by_claims = _PowerMean(
        order=orders[0],
        weight=rows.weight[with_claims] * rows.y[with_claims],
        log_prior=log_prior[with_claims],
        log_factors=rows.log_factors[:, with_claims],
    )
    return [weighted_by_claims, _PowerMean(orders[1], rows.weight, log_prior, rows.log_factors)]


def _minimise_deviance(
    partitions: Partitions, held: Array, is_free: Array, power: float, totals: _Totals
) -> Array:
    """Return the exponents that minimise the profile deviance.

    Those that are not free keep their values in ``held``.
    """
    orders = (1.0 - power, 2.0 - power)
    power_means = partitions.map(_power_means, orders, totals.weighted_response / totals.weight)
    # At this scale the objective is like a log-likelihood, which the optimiser's tolerance expects.
    scale = totals.n_rows_with_claims

    def objective(exponents: Array) -> Derivatives:
        moments = power_means.total(
            lambda pair: np.array([power_mean.moments(exponents) for power_mean in pair])
        )
        by_claims = _log_power_mean(moments[0], orders[0])
        by_weight = _log_power_mean(moments[1], orders[1])
        return Derivatives(
            scale * (by_claims.value - by_weight.value),
            scale * (by_claims.gradient - by_weight.gradient),
            scale * (by_claims.hessian - by_weight.hessian),
        )

    lower = np.where(is_free, 0.0, held)
    upper = np.where(is_free, 1.0, held)
    longest_step = np.ones(len(held))
    bounds = Box(lower, upper, longest_step)
    start = np.where(is_free, _STARTING_EXPONENT, held)
    with np.errstate(all="ignore"):  # The optimiser shortens a step whose value is not finite.
        optimum = maximize(objective, start, bounds, _MAX_NEWTON_STEPS, resolution=_LAST_STEP)
    if not optimum.converged:
        raise FitError(
            f"The deviance with power {power:g} has no minimum here. Recoveries may outweigh the "
            "claims in part of the portfolio. Hold the exponents with fixed=, or try power=0."
        )
    return optimum.x


def check_fixed_calibration(fixed: Mapping[str, float], names: list[str]) -> None:
    """Raise an error unless each fixed value has one of the ``names``, and lies in its range."""
    for name, value in fixed.items():
        if name not in names:
            raise DataError(
                f"fixed names {name!r}, which is not calibrated. {suggest_name(name, names)}"
            )
        if name == "level" and not 0 < value < np.inf:
            raise DataError(f"fixed gives level = {value:g}, but a level is positive and finite.")
        if name != "level" and not 0 <= value <= 1:
            raise DataError(f"fixed gives {name} = {value:g}, but it must lie between 0 and 1.")


def _check_has_claims(totals: _Totals, left_out_warnings: list[str]) -> None:
    if totals.weighted_response > 0:
        return
    lack = "no claim, or recoveries that outweigh them" if totals.weight else "no row to use"
    cause = f"calibrate learns from claims, but the table has {lack}."
    remedy = "Pass rows with claims, such as the fit's."
    raise DataError(" ".join([cause, remedy, *left_out_warnings]))


def _no_history_error(names: list[str]) -> NoHistoryError:
    error = NoHistoryError(
        f"{format_items(names)} cannot be learnt, because no policyholder has an earlier period "
        "that could move its factor. The stored history counts only if it ends before these "
        "rows, so calibrate on a new period before you update with it. Otherwise pass several "
        f"periods, or learn the level alone with fixed={dict.fromkeys(names, 1)}."
    )
    error.names = tuple(names)
    return error


def _total_premium(rows: CalibrationRows, exponents: Array) -> float:
    """Return sum(w m), the weighted total of the premiums at a level of 1."""
    return rows.weight @ np.exp(rows.log_prior + exponents @ rows.log_factors)


def estimate_calibration(
    partitions: Partitions, is_heterogeneous: dict[str, bool], fixed: dict[str, float], power: float
) -> dict[str, float]:
    """Return the exponents and the "level", by name, and warn of any rows that were left out.

    Parameters
    ----------
    partitions
        The rows, with a `CalibrationRows` for each part.
    is_heterogeneous
        By the name of each exponent, in the order of the factors, whether its model's random effect
        varies. If it does not, or if the factor is 1 on all rows, the exponent is reported as 1.
    fixed
        The values at which the user holds exponents or the level.
    power
        The power p of the Tweedie deviance.
    """
    totals: _Totals = partitions.total(_Totals.of_rows)
    left_out_warnings = []
    if any(totals.left_out):
        left_out_warnings.append(
            f"Left out of the calibration: {describe_tallies(totals.left_out)}."
        )
    _check_has_claims(totals, left_out_warnings)

    names = list(is_heterogeneous)
    needs_estimate = np.array([is_heterogeneous[name] and name not in fixed for name in names])
    without_history = [names[j] for j in np.flatnonzero(needs_estimate & ~totals.has_history)]
    if without_history:
        raise _no_history_error(without_history)
    exponents = np.array([fixed.get(name, 1.0) for name in names])
    is_free = needs_estimate & totals.differs_from_one
    if is_free.any():
        exponents = _minimise_deviance(partitions, exponents, is_free, power, totals)

    total_premium = partitions.total(_total_premium, exponents)
    if not np.isfinite(total_premium):
        raise DataError("The premiums overflow. Check the units of the covariates and the offset.")
    warn_all(left_out_warnings)
    level = fixed.get("level", float(totals.weighted_response / total_premium))
    return dict(zip(names, exponents.tolist(), strict=True)) | {"level": level}
