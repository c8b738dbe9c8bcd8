"""Who pays more under a new tariff, and who less."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import aligned, as_numbers, describe_rows
from credfit.dataframes.labels import classes_of
from credfit.dataframes.pairing import pair_by_index
from credfit.errors import DataError, suggest_keywords, warn

BANDS = (-0.5, -0.25, -0.1, -0.05, 0.05, 0.1, 0.25, 0.5)


def _edges(bands: Any) -> list[float]:
    edges = pd.to_numeric(pd.Series(np.ravel(bands)), errors="coerce").to_numpy(float)
    if not len(edges) or np.isnan(edges).any() or (np.diff(edges) <= 0).any():
        raise DataError(f"bands must be rising changes, such as (-0.1, 0, 0.1), not {bands!r}.")
    return [-np.inf, *edges[np.isfinite(edges)], np.inf]


def _on_same_policies(old: Any, new: Any) -> tuple[pd.Series, pd.Series, list[str]]:
    """Both premiums under one index, and a description of the policies that only one has."""
    old, new = (v.iloc[:, 0] if _is_one_column(v) else v for v in (old, new))
    labelled = [v.index for v in (new, old) if isinstance(v, pd.Series)]
    index = labelled[0] if labelled else pd.RangeIndex(np.size(new))
    if len(labelled) < 2 or old.index.equals(new.index):
        return aligned(old, index, "old"), aligned(new, index, "new"), []
    place = pair_by_index(old.index, new.index, "old")
    is_new = place < 0
    is_lapsed = ~np.isin(np.arange(len(old)), place)
    sides = (old, is_lapsed, "only in old (lapsed)"), (new, is_new, "only in new (new business)")
    unpaired = [f"{describe_rows(v.index, rows)} {why}" for v, rows, why in sides if rows.any()]
    return old.iloc[place[~is_new]].set_axis(index[~is_new]), new[~is_new], unpaired


def _is_one_column(values: Any) -> bool:
    return isinstance(values, pd.DataFrame) and values.shape[1] == 1


def _labels(by: Any, old: Any, new: Any, index: pd.Index) -> pd.Series:
    """The label of each policy in ``index``. An array follows the premiums of its own length."""
    by = by.iloc[:, 0] if _is_one_column(by) else by
    indexes = [v.index for v in (new, old) if isinstance(v, pd.Series | pd.DataFrame)]
    if np.ndim(by) and not isinstance(by, pd.Series) and len(indexes) == 2:
        owners = [own for own in indexes if len(own) == len(by)]
        is_ambiguous = len(owners) == 2 and not owners[0].equals(owners[1])
        if not owners or (is_ambiguous and len(index) < len(by)):
            raise DataError(
                "by is an array, and it is not clear which policies its labels belong to. Give a "
                "Series that is indexed by policy, as old and new are."
            )
        if is_ambiguous:
            warn("old and new are in different orders. The array by is read in the order of new.")
        by = aligned(by, owners[0], "by")
    if not isinstance(by, pd.Series) or by.index.equals(index) or not indexes:
        return aligned(by, index, "by")
    place = pair_by_index(by.index, index, "by")
    if (absent := place < 0).any():
        warn(f"The index of by lacks {describe_rows(index, absent)}. They have no label.")
    return by.iloc[place].set_axis(index).mask(absent)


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
        If a policy is in only one of the two Series, as lapsed and new ones are, or its premium is
        missing. Such policies are left out.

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
    paired_old, paired_new, left_out = _on_same_policies(old, new)
    index = paired_new.index
    before, after = as_numbers(paired_old, "old"), as_numbers(paired_new, "new")
    if (negative := (before < 0) | (after < 0)).any():
        raise DataError(f"A premium is negative in {describe_rows(index, negative)}. Correct it.")
    known = np.isfinite(before) & np.isfinite(after)
    if not known.any():
        raise DataError("No policy has both an old and a new premium.")
    if not known.all():
        rows_missing = describe_rows(index, ~known)
        left_out.append(f"{rows_missing} where the old or the new premium is missing")
    if left_out:
        warn(f"Left out: {'; '.join(left_out)}.")
    before, after = before[known], after[known]
    with np.errstate(all="ignore"):
        if by is None:
            # Rounded, or 110 / 100 would be a little more than a rise of 10%.
            change = np.where(after == before, 0.0, np.round(after / before - 1.0, 12))
            rows = pd.IntervalIndex.from_breaks(edges := _edges(bands), name="band")
            codes = np.searchsorted(edges[1:], change)
        else:
            values = _labels(by, old, new, index)
            codes, labels = classes_of(values[known])
            rows = pd.Index(labels, name=values.name, tupleize_cols=False)
        policies, was, now = (np.bincount(codes, v, len(rows)) for v in (None, before, after))
        columns = {"policies": policies, "old": was, "new": now, "change": now / was - 1.0}
    return pd.DataFrame(columns, rows)
