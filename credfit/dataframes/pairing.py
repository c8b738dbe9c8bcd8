"""Pair two sets of rows by their index, where each set may have rows that the other lacks.

Rate changes and holdout scores use this to compare premiums with other premiums or with claims.
"""

import pandas as pd

from credfit.dataframes.frames import refuse_repeated_labels
from credfit.dataframes.labels import locate_labels
from credfit.errors import DataError, format_items
from credfit.numerics.jet import Array


def pair_by_index(values_index: pd.Index, row_index: pd.Index, name: str) -> Array:
    """Return the position in ``values_index`` of each label of ``row_index``.

    A label that is absent gets -1, so mask those positions before indexing with them.
    ``values_index`` is the index of an argument, which messages call ``name``. It is an error if
    either index repeats a label, or if they have no label in common, as they never have with
    different numbers of levels. The text "7" matches 7.
    """
    refuse_repeated_labels(values_index, row_index, name)
    if values_index.nlevels == row_index.nlevels:
        positions = locate_labels(row_index, values_index, "The index")
        if (positions >= 0).any():
            return positions
    raise DataError(
        f"The index of {name} has no label in common with that of the other rows: it has "
        f"{format_items(values_index[:3])}, and they have {format_items(row_index[:3])}. Index "
        "both in the same way, such as by policy number."
    )
