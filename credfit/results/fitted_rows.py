"""What needs the rows of a fit: fitted values, residuals, and the null model."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.labels import locate
from credfit.errors import DataError
from credfit.estimation.estimable import informative
from credfit.experience_rating.pricer import ModelPricer
from credfit.experience_rating.quotes import Quotes
from credfit.model_frame.rows import Rows
from credfit.model_frame.sample import Sample, rows_at_hand
from credfit.numerics.jet import Array


class FittedRows:
    """Each is computed on first use. A pickle holds the residuals in place of the rows.

    ``fit_null`` gives those of the model with an intercept alone, from values to hold.
    """

    def __init__(
        self,
        pricer: ModelPricer,
        sample: Sample | None,
        fit_null: Callable[[dict[str, float]], "FittedRows"] | None = None,
    ) -> None:
        self.pricer, self.sample, self._fit_null = pricer, sample, fit_null
        self._nulls: dict[Any, FittedRows] = {}

    def __getstate__(self) -> dict[str, Any]:
        known = {"table": self.table} if self.is_at_hand or "table" in vars(self) else {}
        return {"sample": None, "_fit_null": None, "_nulls": {}} | known

    @property
    def is_at_hand(self) -> bool:
        return self.sample is not None and self.sample.index is not None

    def quotes_of(self, rows: Rows, index: pd.Index) -> Quotes:
        """``index`` is the whole table's."""
        fit, group = self.pricer.fit, np.full(len(rows), -1)
        nobody, design = group, rows.design
        if rows.groups is not None:
            group = rows.groups.translate(locate(rows.groups.values, fit.history.ids, "groups"))
        valid = informative(rows, fit.estimates.inestimable)
        arrays = valid, rows.predictor(fit.coefficients), rows.volume, group, nobody, rows.period
        return Quotes(index[rows.position], *arrays, design=design)

    def quotes(self) -> tuple[Quotes, Array]:
        """The rows of the likelihood in the order of the caller's table, and their responses."""
        rows, index = rows_at_hand(self.sample)
        return self.quotes_of(rows, index), rows.y

    @cached_property
    def table(self) -> pd.DataFrame:
        """The a priori mean before any calibration, the residuals, and Pearson's squares."""
        (quotes, y), rating = self.quotes(), self.pricer.rating
        mean = rating.prior(quotes)
        with np.errstate(all="ignore"):  # a level without claims has no mean
            deviance, squares = rating.deviance(y, mean, quotes.volume)
            residuals = {
                "response": y - mean,
                "pearson": (y - mean) / np.sqrt(rating.variance(mean, quotes.volume)),
                "deviance": np.sign(y - mean) * np.sqrt(np.maximum(deviance, 0.0)),
            }
        return quotes.table({"premium": mean, **residuals, "squares": squares})

    def deviance(self) -> float:
        return float((self.table["deviance"] ** 2).sum())

    def null(self, is_for_deviance: bool = False) -> "FittedRows":
        if self._fit_null is None:
            raise DataError(
                "The null model needs the rows of the fit, which a saved file or a pickle does not "
                "keep. Fit the model on the table again."
            )
        held = self.pricer.rating.held_in_deviance() if is_for_deviance else {}
        if (key := tuple(held.items())) not in self._nulls:
            self._nulls[key] = self._fit_null(held)
        return self._nulls[key]
