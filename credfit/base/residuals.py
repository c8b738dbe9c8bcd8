"""Fitted values and residuals, on the rows of the fit."""

from typing import Any

import numpy as np
import pandas as pd

from credfit.base.basis import informative
from credfit.base.query import Quotes
from credfit.errors import DataError
from credfit.tables.labels import locate


def residual_table(results: Any) -> pd.DataFrame:
    """The a priori mean and both residuals, in the order of the caller's table."""
    sample = results.model._sample
    if sample is None or sample.index is None:
        raise DataError(
            "Fitted values need the rows of the fit, which a saved file and a fit with Dask do "
            "not keep at hand. Call predict on the table instead."
        )
    rows = sample.rows.parts[0].weighted()
    group = np.full(len(rows), -1)
    if rows.groups is not None:
        group = rows.groups.translate(locate(rows.groups.values, results._history.ids, "groups"))
    valid = informative(rows, results._estimates.inestimable)
    predictor = rows.predictor(results._coefficients)
    index = sample.index[rows.position]
    quotes = Quotes(
        index, valid, predictor, rows.volume, group, np.full(len(rows), -1), rows.period
    )
    mean = results._prior(quotes)
    residual = rows.y - mean
    pearson = residual / np.sqrt(results._variance(mean, rows.volume))
    table = quotes.table({"premium": mean, "response": residual, "pearson": pearson})
    return table.iloc[np.argsort(rows.position)]
