"""Noticing an offset that is a premium, and not its log."""

import numpy as np

from credfit.estimation.engine import Problem
from credfit.numerics.jet import Array
from credfit.portfolio.rows import Rows


def _totals(rows: Rows, is_total: bool) -> Array:
    """The observed total, the offset's total as a log and as it stands, and its negative rows."""
    offset = rows.offset - np.log(rows.volume) if is_total else rows.offset
    observed = rows.y.sum() if is_total else rows.y @ rows.volume
    implied, unlogged = rows.volume @ np.exp(offset), rows.volume @ offset
    return np.array([observed, implied, unlogged, np.sum(offset < 0)])


def offset_notes(problem: Problem, has_levels: bool) -> list[str]:
    """Where a parameter sets the level, a tariff in another unit, such as money, is no mistake."""
    rows, roles, estimable = problem.rows, problem.sample.schema.roles, problem.estimable
    if "offset" not in roles or not roles.outcome.has_log_link:
        return []
    has_level = has_levels or estimable.constant is not None or estimable.held.any()
    observed, implied, unlogged, negative = rows.total(_totals, roles.outcome.quantity.is_total)
    if not observed or not implied:
        return []
    decades = abs(np.log10(implied / observed))
    fits_unlogged = not negative and 1 / 3 < unlogged / observed < 3 and decades > 0.6
    if decades < (6 if has_level else 2) and not fits_unlogged:
        return []
    return [
        f"The offset implies a total of {implied:,.4g} where {observed:,.4g} was observed. An "
        "offset is on the log scale: give the log of a rate or premium, not the premium itself."
    ]
