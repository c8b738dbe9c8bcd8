"""Pairing two sets of rows by their index, where each may have rows that the other lacks."""

import pandas as pd

from credfit.dataframes.frames import refuse_repeats
from credfit.dataframes.labels import locate
from credfit.errors import DataError, listing
from credfit.numerics.jet import Array


def pair_by_index(own: pd.Index, index: pd.Index, name: str) -> Array:
    """For each label of ``index``, its position in ``own``, the index of ``name``, or else -1."""
    refuse_repeats(own, index, name)
    is_comparable = own.nlevels == index.nlevels
    if is_comparable and ((place := locate(index, own, "The index")) >= 0).any():
        return place
    raise DataError(
        f"The index of {name} has no label in common with that of the other rows: it has "
        f"{listing(own[:3])}, and they have {listing(index[:3])}. Index both in the same way, "
        "such as by policy number."
    )
