"""This module warns of labels that seem to be new only because they are spelt differently.

The policy "00123" is not the policy "123", so it would be priced as a newcomer and silently lose
its experience. The same goes for the levels of a common effect, which is a random effect that many
policyholders share. The check runs when rows are priced, and when they are added to a history.
"""

import pandas as pd

from credfit.dataframes.labels import Labels, locate_labels, normalise_labels
from credfit.errors import format_items
from credfit.experience_rating.history import History
from credfit.model_frame.schema import Schema


def _spelling_warning(column_title: str, misspelt: pd.Index, taken_as: str) -> str:
    return (
        f"{len(misspelt):,} values of {column_title} ({format_items(misspelt, 3)}) are not in the "
        "history, but differ from one that is only in leading zeros, case, spaces or type. They "
        f"are taken as {taken_as}. If they are the same, write them the same way."
    )


def spelling_warnings(schema: Schema, history: History, labels: dict[str, Labels]) -> list[str]:
    """Return a warning for the ids, and one for the common levels, that nearly match known ones.

    ``labels`` has the new table's policyholders under "groups" and its common levels under
    "common", if those columns were read. The ``values`` of each are its distinct labels.
    """
    messages = []
    if "groups" in labels:
        title = schema.roles.title("groups")
        ids = labels["groups"].values
        unknown_ids = ids[locate_labels(ids, history.ids, title) < 0]
        misspelt = history.misspelt_ids(unknown_ids)
        if len(misspelt):
            messages.append(_spelling_warning(title, misspelt, "new customers"))
    if "common" in labels and history.commons is not None:
        title = schema.roles.title("common")
        levels = labels["common"].values
        unknown_levels = levels[locate_labels(levels, history.commons, title) < 0]
        misspelt = unknown_levels[
            normalise_labels(unknown_levels).isin(normalise_labels(history.commons))
        ]
        if len(misspelt):
            messages.append(_spelling_warning(title, misspelt, "new levels"))
    return messages
