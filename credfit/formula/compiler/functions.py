"""The functions of numpy, pandas and Python that the formula compiler treats specially.

They are listed by their spelling in a formula. A leading dot marks a method of a column, so that
".mean" stands for ``x.mean()``. The functions that work row by row are in ``operations.table``.
"""

import builtins
from typing import Any

import numpy as np
import pandas as pd

from credfit.formula.compiler import syntax

# The modules and built-ins that compiled code may name, beside its columns and constants.
NAMESPACE: dict[str, Any] = {
    "np": np,
    "pd": pd,
    **{name: getattr(builtins, name) for name in syntax.BUILTINS},
}

# These summarise a column. Their value is computed once, from the rows of the fit, and then kept.
_SUMMARIES = ("mean", "median", "std", "var", "min", "max", "sum", "quantile")
STATISTICS = (
    *(f".{name}" for name in (*_SUMMARIES, "count", "nunique", "unique", "mode", "value_counts")),
    *(f"np.{name}" for name in (*_SUMMARIES, "percentile")),
    *(f"np.nan{name}" for name in (*_SUMMARIES, "percentile")),
    *("np.average", "np.amin", "np.amax", "np.ptp", "np.unique", "pd.unique"),
    *("min", "max", "sum", "set"),
)

# These give a row a value that depends on the other rows or on their order, and so are refused.
# The exception is a statistic by group, such as x.groupby(zone).mean(), which is learnt.
ORDER_DEPENDENT = (
    *(".rank", ".shift", ".diff", ".pct_change", ".rolling", ".expanding", ".ewm", ".groupby"),
    *(".cumsum", ".cumprod", ".cummax", ".cummin", ".ffill", ".bfill", ".interpolate"),
    *(".duplicated", ".factorize", ".sort_values", ".argsort"),
    *("np.cumsum", "np.cumprod", "np.roll", "np.sort", "np.argsort", "np.gradient", "pd.factorize"),
)
