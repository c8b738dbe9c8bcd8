"""Finding the reference level of a categorical factor, which is also called its base level.

The user may name one in a patsy contrast, as in ``C(zone, Treatment('north'))``. Under
``Sum('north')`` the omitted level plays the same part. These functions are called once the levels
of the fitted table are known. A ``contrast`` is whatever was written as the second argument of
``C()``, or None if nothing was.
"""

from typing import Any

import numpy as np
import pandas as pd
import patsy

from credfit.dataframes.labels import as_number, locate_labels
from credfit.errors import DataError, format_items, suggest_name
from credfit.formula.coding import reraise_as_data_error


def resolve_reference(
    factor_name: str, contrast: Any, levels: list[Any], declared_levels: list[Any]
) -> tuple[Any, list[str]]:
    """Return a contrast whose reference is one of ``levels``, and any warning about the choice.

    A reference that is not literally among the levels is read in the first way that works:

    1. A whole number is a position among ``declared_levels``, as in patsy. Those may include
       categories of a pandas Categorical that no row has.
    2. It is a level written in another type, such as "3" for 3.
    3. It is absent, and patsy's default takes its place: the first level under Treatment, and the
       last under Sum.
    """
    if isinstance(contrast, str):
        raise DataError(f"In {factor_name}, write the base level as Treatment({contrast!r}).")
    contrast_class = type(contrast)
    if contrast_class is patsy.Treatment:
        reference = contrast.reference
        default = levels[0]
    elif contrast_class is patsy.Sum:
        reference = contrast.omit
        default = levels[-1]
    else:
        return contrast, []
    if reference is None or reference in levels:
        return contrast, []

    n_declared = len(declared_levels)
    is_position = isinstance(reference, int) and -n_declared <= reference < n_declared
    if is_position and reference not in declared_levels and declared_levels[reference] in levels:
        level = declared_levels[reference]
        notes = []
        # Among levels that look like numbers, the user may have meant a level and not a position.
        if reference >= 0 and _any_spells_a_number(levels):
            notes.append(
                f"{factor_name} has no level {reference}, so that is taken as a position, counted "
                f"from 0: the reference is {format_items([level])}."
            )
        return contrast_class(level), notes

    level_index = pd.Index(levels, tupleize_cols=False)
    position = locate_labels(pd.Index([reference]), level_index, factor_name)[0]
    if position >= 0:
        return contrast_class(levels[position]), []

    note = (
        f"No row has the reference level {format_items([reference])} of {factor_name}, so the "
        f"reference is {format_items([default])}. {suggest_name(reference, levels)}"
    )
    return contrast_class(default), [note]


def _any_spells_a_number(levels: list[Any]) -> bool:
    # as_number returns text that spells no number as it is.
    return any(not isinstance(as_number(level), str) for level in levels)


def treatment_reference_position(levels: list[Any], contrast: Any) -> int | None:
    """Return the position of the reference level, or None if the contrast is not Treatment."""
    if contrast is None or contrast is patsy.Treatment:
        return 0
    if not isinstance(contrast, patsy.Treatment):
        return None
    with reraise_as_data_error(f"Treatment({contrast.reference!r})"):
        matrix = contrast.code_without_intercept(levels).matrix
    return int(np.argmin(matrix.any(axis=1)))  # The reference level's row is all zeros.
