"""Fitted values and residuals, on the rows of the fit."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError
from credfit.estimation.estimable import informative
from credfit.portfolio.sample import Sample
from credfit.prediction.pricer import ModelPricer
from credfit.prediction.quotes import Quotes
from credfit.tables.labels import locate


class Residuals:
    """They are computed on first use. A pickle holds them in place of the rows."""

    def __init__(self, pricer: ModelPricer, sample: Sample | None) -> None:
        self._pricer, self._sample = pricer, sample

    def __getstate__(self) -> dict[str, Any]:
        is_known = getattr(self._sample, "index", None) is not None or "table" in vars(self)
        return {"_sample": None} | ({"table": self.table} if is_known else {})

    @cached_property
    def table(self) -> pd.DataFrame:
        """The a priori mean and both residuals, in the order of the caller's table."""
        if (sample := self._sample) is None or sample.index is None:
            raise DataError(
                "Fitted values need the rows of the fit, which a saved file and a fit with Dask do "
                "not keep at hand. Call predict on the table instead."
            )
        fit, rating, rows = self._pricer.fit, self._pricer.rating, sample.rows.parts[0].weighted()
        group = nobody = np.full(len(rows), -1)
        if rows.groups is not None:
            group = rows.groups.translate(locate(rows.groups.values, fit.history.ids, "groups"))
        valid, index = informative(rows, fit.estimates.inestimable), sample.index[rows.position]
        predictor = rows.predictor(fit.coefficients)
        quotes = Quotes(index, valid, predictor, rows.volume, group, nobody, rows.period)
        mean = rating.prior(quotes)
        pearson = (rows.y - mean) / np.sqrt(rating.variance(mean, rows.volume))
        table = quotes.table({"premium": mean, "response": rows.y - mean, "pearson": pearson})
        return table.iloc[np.argsort(rows.position)]
