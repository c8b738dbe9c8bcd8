"""Who pays more under a new tariff, and who less."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError, suggest_keywords, warn
from credfit.tables.frames import aligned, as_numbers, describe_rows
from credfit.tables.labels import classes_of

BANDS = (-0.5, -0.25, -0.1, -0.05, 0.05, 0.1, 0.25, 0.5)


def _edges(bands: Any) -> list[float]:
    edges = pd.to_numeric(pd.Series(np.ravel(bands)), errors="coerce").to_numpy(float)
    if not len(edges) or np.isnan(edges).any() or (np.diff(edges) <= 0).any():
        raise DataError(f"bands must be rising changes, such as (-0.1, 0, 0.1), not {bands!r}.")
    return [-np.inf, *edges[np.isfinite(edges)], np.inf]


@suggest_keywords
def rate_change(
    old: Any, new: Any, *, by: Any = None, bands: Sequence[float] = BANDS
) -> pd.DataFrame:
    """The policies and their old and new premiums, by band of the change or by any labels.

    Parameters
    ----------
    old, new : Series or array
        Each policy's premium. Two Series are paired by their index.
    by : Series or array, optional
        Each policy's label, such as a rating factor. Policies without one come last.
    bands : sequence of float
        Without ``by``, where one band of the change ends and the next begins: 0.1 is a rise of
        10%. A band includes its upper end.

    Returns
    -------
    DataFrame
        For each band or label: the number of ``policies``, their ``old`` and ``new`` totals, and
        the ``change`` from one to the other, as a share of the old.

    Raises
    ------
    DataError
        If a premium is negative, or the two cannot be paired.

    Warns
    -----
    DataWarning
        If a premium is missing, as for new business. Such policies are left out.

    See Also
    --------
    cap_factors : Limits the changes.
    credfit.plots.rate_change : The same as a chart.

    Examples
    --------
    >>> import credfit as cf
    >>> cf.pricing.rate_change([100, 200, 100], [80, 210, 150], bands=[0, 0.1])
                 policies    old    new  change
    band
    (-inf, 0.0]         1  100.0   80.0   -0.20
    (0.0, 0.1]          1  200.0  210.0    0.05
    (0.1, inf]          1  100.0  150.0    0.50
    """
    labelled = [v for v in (new, old) if isinstance(v, pd.Series)]
    index = max(labelled, key=len).index if labelled else pd.RangeIndex(np.size(new))
    before, after = (as_numbers(aligned(v, index, n), n) for n, v in (("old", old), ("new", new)))
    if (negative := (before < 0) | (after < 0)).any():
        raise DataError(f"A premium is negative in {describe_rows(index, negative)}. Correct it.")
    known = np.isfinite(before) & np.isfinite(after)
    if not known.any():
        raise DataError("No policy has both an old and a new premium.")
    if not known.all():
        warn(
            f"Left out: {describe_rows(index, ~known)} where the old or the new premium is missing."
        )
    before, after = before[known], after[known]
    with np.errstate(all="ignore"):
        if by is None:
            # Rounded, or 110 / 100 would be a little more than a rise of 10%.
            change = np.where(after == before, 0.0, np.round(after / before - 1.0, 12))
            rows = pd.IntervalIndex.from_breaks(edges := _edges(bands), name="band")
            codes = np.searchsorted(edges[1:], change)
        else:
            values = aligned(by, index, "by")
            codes, labels = classes_of(values[known])
            rows = pd.Index(labels, name=values.name, tupleize_cols=False)
        policies, was, now = (np.bincount(codes, v, len(rows)) for v in (None, before, after))
        columns = {"policies": policies, "old": was, "new": now, "change": now / was - 1.0}
    return pd.DataFrame(columns, rows)
