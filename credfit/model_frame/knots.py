"""Placing the knots of a curve that was written with ``knots="quantile"`` or with a list.

A curve of k cubic B-splines has k - 2 knots, of which the first and the last are the smallest and
the largest value in the fit. `credfit.model_frame.smooths` calls this module while it learns the
curve from the table.
"""

import numpy as np

from credfit.errors import DataError
from credfit.formula.operations.splines import FrequencyTable
from credfit.formula.parsed_terms import ParsedSmooth
from credfit.formula.penalised import MAX_BASIS_SIZE


def quantile_knots(frequencies: FrequencyTable, k: int) -> tuple[float, ...]:
    """Return k - 2 distinct knots that divide the rows into equal parts, as far as ties allow.

    A very common value, such as 0, would be several of the quantiles at once. Each value then
    counts for a limited number of rows, and that limit is halved until the quantiles differ. At a
    limit of 1 they are the quantiles of the distinct values, which are mgcv's knots.
    """
    probabilities = np.linspace(0.0, 1.0, k - 2)
    knots = frequencies.quantiles(probabilities)
    most_rows = frequencies.counts.max()
    while most_rows > 1 and not (np.diff(knots) > 0).all():
        most_rows //= 2
        limited = FrequencyTable(frequencies.values, np.minimum(frequencies.counts, most_rows))
        knots = limited.quantiles(probabilities)
    # Knots can still coincide between values that differ only in their last digit.
    return tuple(np.unique(knots).tolist())


def listed_knots(parsed: ParsedSmooth, low: float, high: float) -> tuple[float, ...]:
    """Return the user's knots that lie within the range of the fit, with the ends of that range."""
    assert isinstance(parsed.knots, tuple)
    data_range = f"{parsed.inputs[0]} runs from {low:.6g} to {high:.6g}"
    inner_knots = [knot for knot in parsed.knots if low < knot < high]
    if not inner_knots:
        raise DataError(
            f"In {parsed.name}, {data_range}, and no knot lies between those ends. Give knots in "
            'the same units, or write knots="quantile".'
        )
    knots = (low, *inner_knots, high)
    k = len(knots) + 2
    if k > MAX_BASIS_SIZE:
        raise DataError(
            f"{parsed.name} has {len(knots)} knots with the ends of its range, and may have "
            f"{MAX_BASIS_SIZE - 2} at most. List fewer: the penalty sets the wiggliness."
        )
    if parsed.k not in (None, k):
        raise DataError(
            f"In {parsed.name}, {data_range}. With those ends it has {len(knots)} knots, which "
            f"give k={k} and not k={parsed.k}. Leave k= out."
        )
    return knots
