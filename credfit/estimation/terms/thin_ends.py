"""Warning of a curve whose end rests on a handful of rows.

A smooth ``s(x)`` spans the whole range of x. If a few rows lie far out, such as fifteen vintage
cars among thousands of ordinary ones, then the curve there either continues the slope of the other
rows or follows single claims. Its multipliers can be wrong by a factor of ten, while the fit as a
whole looks sound. The standard errors do not show the first case, in which the curve is straight.

The check needs no pass over the rows. A curve is a sum of B-splines, and the fit has kept the
exposure that falls on each. The *thin end* is the stretch that belongs to the outermost splines, as
long as their exposure is no more than that of a handful of average rows. Surfaces are not checked,
because their corners are nearly always empty.
"""

from collections.abc import Sequence

import numpy as np

from credfit.errors import DataWarning, format_items
from credfit.estimation.solution import Note, TermEstimates
from credfit.formula.formula import Formula
from credfit.formula.penalised import SmoothTerm
from credfit.numerics.jet import Array

_HANDFUL = 20  # rows
_MAX_FRACTION_OF_ROWS = 0.01  # In a small table, twenty rows are no outliers.
# Every skewed column has a short thin end. In the Belgian motor data, that of the engine's power
# takes up about a fifth of the range.
_MIN_FRACTION_OF_RANGE = 1 / 3
# A thin end is harmless if the curve is nearly flat over it, and is known to be so.
_MAX_CHANGE = np.log(1.5)
_MAX_STANDARD_ERROR = np.log(2.0) / 2  # of that change, whose interval is then a factor of 2


def thin_end_notes(formula: Formula, estimates: Sequence[TermEstimates], n_rows: int) -> list[Note]:
    """Return one warning for each smooth that has a long thin end, unless that end is harmless.

    ``estimates`` has those of all the formula's penalised terms, from a fit to ``n_rows`` rows.
    """
    notes: list[Note] = []
    for term, term_estimates in zip(formula.penalised, estimates, strict=True):
        if isinstance(term, SmoothTerm) and not term.is_surface:
            text = _describe_thin_ends(formula, term, term_estimates, n_rows)
            if text is not None:
                notes.append((text, DataWarning))
    return notes


def _describe_thin_ends(
    formula: Formula, smooth: SmoothTerm, estimates: TermEstimates, n_rows: int
) -> str | None:
    """Word the warning for one smooth, or return None. With ``by=``, it names each such level."""
    handful = min(_HANDFUL / n_rows, _MAX_FRACTION_OF_ROWS) * estimates.exposure.sum()
    stretches_by_level: dict[int, list[Array]] = {}
    for level in range(smooth.n_curves):
        columns = smooth.columns_of_curve(level)
        for stretch in _long_thin_ends(smooth, estimates.exposure[columns], handful):
            at_start, at_stop = smooth.curve_matrix([stretch]).toarray()
            contrast = at_stop - at_start
            change = contrast @ estimates.coefficients[columns]
            variance = contrast @ estimates.cov[columns, columns] @ contrast
            if abs(change) > _MAX_CHANGE or variance > _MAX_STANDARD_ERROR**2:
                stretches_by_level.setdefault(level, []).append(stretch)
    if not stretches_by_level:
        return None

    covariate = formula.factors[smooth.factors[0]].name
    stretches = next(iter(stretches_by_level.values()))
    where = " and ".join(f"from {start:.6g} to {stop:.6g}" for start, stop in stretches)
    start, stop = stretches[-1]
    if (start, stop) == (smooth.low[0], smooth.high[0]):
        remedy = "Add rows"
    elif stop == smooth.high[0]:
        remedy = f"Cap it where most rows end, as in np.minimum({covariate}, {start:.6g}) or lower"
    else:
        remedy = f"Raise it to where most rows begin, as in np.maximum({covariate}, {stop:.6g})"
    subject = smooth.name
    other_levels = ""
    if smooth.by_factor is not None:
        first, *others = formula.factors[smooth.by_factor].index[list(stretches_by_level)].tolist()
        subject = f"The curve of {format_items([first])} in {smooth.name}"
        remedy += ", or merge levels"
        if others:
            other_levels = f" The same goes for an end of {format_items(others)}."
    return (
        f"{subject} rests on a handful of rows where {covariate} runs {where}, so its multipliers "
        f"there may be far off.{other_levels} Check {covariate} for outliers. {remedy}."
    )


def _long_thin_ends(smooth: SmoothTerm, exposure: Array, handful: float) -> list[Array]:
    """Return the start and the stop of each long thin end of one curve.

    ``exposure`` is that of each B-spline, and ``handful`` is the most that a thin end may have. The
    end reaches inward for as long as its splines make up half of the basis.
    """
    if not exposure.any():  # The level had no claim, and so has no curve of its own.
        return []
    grid = smooth.grid().to_numpy()
    splines = smooth.curve_matrix([grid])
    is_at_low_end = np.cumsum(exposure) <= handful
    is_at_high_end = np.cumsum(exposure[::-1])[::-1] <= handful
    min_length = _MIN_FRACTION_OF_RANGE * (grid[-1] - grid[0])
    # In a level of very few rows, both ends cover the whole range.
    ends = [is_at_high_end] if is_at_high_end.all() else [is_at_low_end, is_at_high_end]
    stretches = []
    for is_at_end in ends:
        points = grid[splines @ is_at_end.astype(float) >= 0.5]
        if len(points) and points[-1] - points[0] >= min_length:
            stretches.append(points[[0, -1]])
    return stretches
