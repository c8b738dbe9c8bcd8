"""Learning how far experience factors deserve belief, and the level that balances the premiums.

The premium is level x prior x f^a x s^b. For given exponents, the Tweedie deviance at its best
scale rises with log M(2 - power; w) - log M(1 - power; w y), where M(t; v) is the power mean of
order t of the premiums, with the weights v.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from credfit.dataframes.partitions import Partitions
from credfit.errors import DataError, FitError, listing, suggestion, warn
from credfit.model_frame.rows import BLOCK_ROWS
from credfit.model_frame.screening import Tally, describe
from credfit.numerics.jet import Array
from credfit.numerics.newton import Box, Derivatives, maximize
from credfit.numerics.ragged import places_of
from credfit.numerics.split import inner_products

_NO_FACTOR = 1e-9  # a log factor this small is rounding


class NoHistoryError(DataError):
    """``names`` are the exponents that cannot be learnt."""

    names: tuple[str, ...] = ()


@dataclass(frozen=True)
class Record:
    """What some rows cost, beside their premiums' parts.

    ``log_factors`` has a row for each exponent, and ``has_history`` says for each whether any of
    these rows had experience to go by. One flat rate would charge each row in proportion to its
    ``exposure``, which is 1 where the response is an average.
    """

    y: Array
    weight: Array
    exposure: Array
    log_prior: Array
    log_factors: Array
    has_history: Array
    left_out: Tally

    @classmethod
    def of(
        cls,
        kept: Array,
        y: Array,
        weight: Array,
        exposure: Array,
        prior: Array,
        factors: list[Array],
        experience: list[Any],
        left_out: Tally,
    ) -> "Record":
        """Take the kept rows. ``experience`` has the claims and sums behind each factor."""
        rows = places_of(kept)
        known = [((claims != 0) | (sums[0] != 0))[rows].any() for claims, sums in experience]
        logs = np.log(prior[rows]), np.log([factor[rows] for factor in factors])
        return cls(y[rows], weight[rows], exposure[rows], *logs, np.array(known), left_out)


def _moments(side: tuple[Array, Array, Array], order: float, x: Array) -> Array:
    """Under the weights v m^order, the sums of the products of (1, z) with (1, z, log m)."""
    sums = np.zeros((len(x) + 1, len(x) + 2))
    for start in range(0, len(side[0]), BLOCK_ROWS):
        weight, log_prior, z = (values[..., start : start + BLOCK_ROWS] for values in side)
        terms = np.vstack([np.ones(len(weight)), z, log_prior + np.einsum("j,jn", x, z)])
        tilted = weight * np.exp(order * terms[-1]) if order else weight
        sums += inner_products(terms[:-1] * tilted, terms)
    return sums


def _log_power_mean(sums: Array, order: float) -> Derivatives:
    mean, square = sums[0, 1:-1] / sums[0, 0], sums[1:, 1:-1] / sums[0, 0]
    value = np.log(sums[0, 0]) / order if order else sums[0, -1] / sums[0, 0]
    return Derivatives(value, mean, order * (square - np.outer(mean, mean)))


def _sides(record: Record, unit: float) -> list[tuple[Array, Array, Array]]:
    """The rows with claims, weighted by them, and all rows."""
    paid, log_prior = np.flatnonzero(record.y), record.log_prior - np.log(unit)
    claims = record.weight[paid] * record.y[paid], log_prior[paid], record.log_factors[:, paid]
    return [claims, (record.weight, log_prior, record.log_factors)]


def _exponents(
    records: Partitions, start: Array, free: Array, power: float, totals: Array
) -> Array:
    """``totals`` has the number of rows with claims, the weights, and the claims."""
    sides, orders = records.map(_sides, totals[2] / totals[1]), (1.0 - power, 2.0 - power)

    def objective(x: Array) -> Derivatives:
        sums = sides.total(
            lambda part: np.array([_moments(s, t, x) for s, t in zip(part, orders, strict=True)])
        )
        claims, premiums = map(_log_power_mean, sums, orders)
        size = totals[0]  # so that the tolerance is on about the scale of a likelihood's
        gradient, hessian = claims.gradient - premiums.gradient, claims.hessian - premiums.hessian
        return Derivatives(size * (claims.value - premiums.value), size * gradient, size * hessian)

    box = Box(np.where(free, 0.0, start), np.where(free, 1.0, start), np.ones(len(start)))
    with np.errstate(all="ignore"):
        found = maximize(objective, np.where(free, 0.5, start), box, 100, resolution=1e-4)
    if not found.converged:
        raise FitError(
            f"The deviance with power {power:g} has no minimum here. Recoveries may outweigh the "
            "claims in part of the portfolio. Hold the exponents with fixed=, or try power=0."
        )
    return found.x


def check_calibration(values: Mapping[str, float], names: list[str]) -> None:
    for name, value in values.items():
        if name not in names:
            raise DataError(
                f"fixed names {name!r}, which is not calibrated. {suggestion(name, names)}"
            )
        if not (0 < value < np.inf if name == "level" else 0 <= value <= 1):
            allowed = "is positive" if name == "level" else "lies between 0 and 1"
            raise DataError(f"fixed gives {name} = {value:g}, but it {allowed}.")


def _survey(record: Record) -> tuple[Array, Array, Array, Tally]:
    totals = np.array([np.count_nonzero(record.y), record.weight.sum(), record.weight @ record.y])
    moves = np.abs(record.log_factors).max(axis=1, initial=0.0) > _NO_FACTOR
    return totals, moves, record.has_history, record.left_out


def learn(
    records: Partitions, varies: dict[str, bool], fixed: dict[str, float], power: float
) -> dict[str, float]:
    """``varies`` says of each exponent whether the fit gives its factor any spread."""
    by_part, moves, has_history, tallies = zip(*records.gather(_survey), strict=True)
    totals, names = np.sum(by_part, axis=0), list(varies)
    left_out = [f"Left out of the calibration: {describe(tallies)}."] * any(tallies)
    if not totals[2] > 0:
        lack = "no claim, or recoveries that outweigh them" if totals[1] else "no row to use"
        cause = f"calibrate learns from claims, but the table has {lack}."
        raise DataError(" ".join([cause, "Pass rows with claims, such as the fit's.", *left_out]))
    is_open = np.array([varies[name] and name not in fixed for name in names])
    if unknown := [names[j] for j in np.flatnonzero(is_open & ~np.any(has_history, axis=0))]:
        error = NoHistoryError(
            f"{listing(unknown)} cannot be learnt, because no policyholder has an earlier period "
            "that could move its factor. The stored history counts only if it ends before these "
            "rows, so calibrate on a new period before you update with it. Otherwise pass several "
            "periods, or learn the level alone with "
            f"fixed={dict.fromkeys(unknown, 1)}."
        )
        error.names = tuple(unknown)
        raise error
    x, free = np.array([fixed.get(name, 1.0) for name in names]), is_open & np.any(moves, axis=0)
    x = _exponents(records, x, free, power, totals) if free.any() else x
    expected = records.total(lambda r: r.weight @ np.exp(r.log_prior + x @ r.log_factors))
    if not np.isfinite(expected):
        raise DataError("The premiums overflow. Check the units of the covariates and the offset.")
    for note in left_out:
        warn(note)
    level = fixed.get("level", float(totals[2] / expected))
    return dict(zip(names, x.tolist(), strict=True)) | {"level": level}
