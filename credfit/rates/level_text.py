"""The text by which a level is known outside Python, in SQL and in a workbook."""

import pandas as pd

from credfit.dataframes.labels import label_as_text


def level_texts(levels: pd.Index) -> list[str]:
    """Return each level as text. Dates have no time of day, unless one of them needs it."""
    texts = [label_as_text(level) for level in levels.tolist()]
    if levels.inferred_type == "boolean":
        return [text.upper() for text in texts]  # This is how a spreadsheet writes them.
    if levels.inferred_type in ("datetime", "datetime64"):
        days = [text.removesuffix(" 00:00:00") for text in texts]
        return days if all(" " not in day for day in days) else texts
    return texts
