"""The public `rate_change`, which shows who pays more under a new tariff, and who pays less.

Most of the work is to pair the old premiums, the new premiums and the labels, each of which may be
a Series or an array. `align_to_index` gives values an index: a Series is matched by label, and an
array by position. `pair_by_index(a, b, name)` finds each label of index b in index a, with -1 where
absent.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import align_to_index, as_numbers, describe_rows
from credfit.dataframes.labels import factorize_sorted
from credfit.dataframes.pairing import pair_by_index
from credfit.errors import DataError, suggest_keywords, warn

DEFAULT_BANDS = (-0.5, -0.25, -0.1, -0.05, 0.05, 0.1, 0.25, 0.5)
# A change is rounded before it is banded, or 110 / 100 - 1 would be a little more than 10%.
_CHANGE_DECIMALS = 12


def _band_edges(bands: Any) -> list[float]:
    """Check the user's edges of the bands, and return them with -inf and inf at the ends."""
    edges = pd.to_numeric(pd.Series(np.ravel(bands)), errors="coerce").to_numpy(float)
    if not len(edges) or np.isnan(edges).any() or (np.diff(edges) <= 0).any():
        raise DataError(f"bands must be rising changes, such as (-0.1, 0, 0.1), not {bands!r}.")
    return [-np.inf, *edges[np.isfinite(edges)], np.inf]


def _squeeze_column(values: Any) -> Any:
    """Return a DataFrame of one column as a Series, and anything else unchanged."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    return values


def _pair_premiums(old: Any, new: Any) -> tuple[pd.Series, pd.Series, list[str]]:
    """Return the old and the new premiums of the policies that have both, under one index.

    The third result has phrases, for a warning, on the policies that only one of the two has.
    """
    old = _squeeze_column(old)
    new = _squeeze_column(new)
    indexes = [premiums.index for premiums in (new, old) if isinstance(premiums, pd.Series)]
    index = indexes[0] if indexes else pd.RangeIndex(np.size(new))
    if len(indexes) < 2 or old.index.equals(new.index):
        return align_to_index(old, index, "old"), align_to_index(new, index, "new"), []
    position_in_old = pair_by_index(old.index, new.index, "old")
    is_renewed = position_in_old >= 0
    is_lapsed = ~np.isin(np.arange(len(old)), position_in_old)
    unpaired = []
    if is_lapsed.any():
        unpaired.append(f"{describe_rows(old.index, is_lapsed)} only in old (lapsed)")
    if not is_renewed.all():
        unpaired.append(f"{describe_rows(new.index, ~is_renewed)} only in new (new business)")
    paired_old = old.iloc[position_in_old[is_renewed]].set_axis(index[is_renewed])
    return paired_old, new[is_renewed], unpaired


def _index_for_label_array(length: int, indexes: list[pd.Index], n_paired: int) -> pd.Index:
    """Return the index that an array of labels follows: the one of ``indexes`` with its length.

    ``indexes`` are those of the new and the old premiums. If both have that length but differ, the
    first is taken with a warning, provided that they hold the same policies in another order.
    """
    candidates = [index for index in indexes if len(index) == length]
    is_ambiguous = len(candidates) == 2 and not candidates[0].equals(candidates[1])
    if not candidates or (is_ambiguous and n_paired < length):
        raise DataError(
            "by is an array, and it is not clear which policies its labels belong to. Give a "
            "Series that is indexed by policy, as old and new are."
        )
    if is_ambiguous:
        warn("old and new are in different orders. The array by is read in the order of new.")
    return candidates[0]


def _policy_labels(by: Any, old: Any, new: Any, index: pd.Index) -> pd.Series:
    """Return the label in ``by`` of each paired policy in ``index``, with NaN where it has none."""
    by = _squeeze_column(by)
    indexes = [side.index for side in (new, old) if isinstance(side, pd.Series | pd.DataFrame)]
    is_array = np.ndim(by) > 0 and not isinstance(by, pd.Series)
    if is_array and len(indexes) == 2:
        by = align_to_index(by, _index_for_label_array(len(by), indexes, len(index)), "by")
    if not isinstance(by, pd.Series) or by.index.equals(index) or not indexes:
        return align_to_index(by, index, "by")
    position = pair_by_index(by.index, index, "by")
    is_absent = position < 0
    if is_absent.any():
        warn(f"The index of by lacks {describe_rows(index, is_absent)}. They have no label.")
    return by.iloc[position].set_axis(index).mask(is_absent)


@suggest_keywords
def rate_change(
    old: Any, new: Any, *, by: Any = None, bands: Sequence[float] = DEFAULT_BANDS
) -> pd.DataFrame:
    """Tabulate the policies and their old and new premiums, by band of the change or by label.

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
    credfit.plots.rate_change : Draws this table.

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
    paired_old, paired_new, left_out = _pair_premiums(old, new)
    index = paired_new.index
    before = as_numbers(paired_old, "old")
    after = as_numbers(paired_new, "new")
    is_negative = (before < 0) | (after < 0)
    if is_negative.any():
        rows = describe_rows(index, is_negative)
        raise DataError(f"A premium is negative in {rows}. Correct it.")
    has_both = np.isfinite(before) & np.isfinite(after)
    if not has_both.any():
        raise DataError("No policy has both an old and a new premium.")
    if not has_both.all():
        rows = describe_rows(index, ~has_both)
        left_out.append(f"{rows} where the old or the new premium is missing")
    if left_out:
        warn(f"Left out: {'; '.join(left_out)}.")
    before = before[has_both]
    after = after[has_both]

    with np.errstate(all="ignore"):  # An old premium may be zero, and a band may be empty.
        if by is None:
            edges = _band_edges(bands)
            change = np.round(after / before - 1.0, _CHANGE_DECIMALS)
            change[after == before] = 0.0
            codes = np.searchsorted(edges[1:], change)
            classes = pd.IntervalIndex.from_breaks(edges, name="band")
        else:
            policy_labels = _policy_labels(by, old, new, index)
            codes, labels = factorize_sorted(policy_labels[has_both])
            classes = pd.Index(labels, name=policy_labels.name, tupleize_cols=False)
        old_total = np.bincount(codes, before, len(classes))
        new_total = np.bincount(codes, after, len(classes))
        columns = {
            "policies": np.bincount(codes, minlength=len(classes)),
            "old": old_total,
            "new": new_total,
            "change": new_total / old_total - 1.0,
        }
    return pd.DataFrame(columns, index=classes)
