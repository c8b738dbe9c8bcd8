"""`FittedRows` computes what needs the rows of a fit: fitted values, residuals and the null model.

`Results` keeps one as ``_rows``. The rows are *at hand* if they are in this process's memory, which
they are not after loading a file or a pickle, or after a fit with Dask. A `Sample` has the rows
that a model was fitted on, and the index of the user's table. `Rows` are such rows as arrays, and
`Quotes` are rows in the form that a premium formula (``pricer.rating``) takes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.labels import locate_labels
from credfit.errors import DataError
from credfit.estimation.estimable import is_informative_row
from credfit.experience_rating.pricer import ModelPricer
from credfit.experience_rating.quotes import Quotes, not_in_history
from credfit.model_frame.rows import Rows
from credfit.model_frame.sample import Sample, fitted_rows_in_table_order
from credfit.numerics.jet import Array


class FittedRows:
    """The rows of a fit, with their residuals and the null model, each computed on first use.

    Parameters
    ----------
    pricer
        The estimates and the premium formula, as they were fitted: without calibration or updates.
    sample
        The rows of the fit, or None for a model that was loaded from a file.
    fit_null
        A function that fits the model with an intercept alone to the same rows. It takes the values
        of any further parameters to hold.
    """

    def __init__(
        self,
        pricer: ModelPricer,
        sample: Sample | None,
        fit_null: Callable[[dict[str, float]], "FittedRows"] | None = None,
    ) -> None:
        self.pricer = pricer
        self.sample = sample
        self._fit_null = fit_null
        self._null_models: dict[tuple[tuple[str, float], ...], FittedRows] = {}  # by held values
        self._residuals: pd.DataFrame | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the residuals alone. The pricer is of no use here without the rows."""
        residuals = self.residuals if self.is_at_hand else self._residuals
        return {"sample": None, "_fit_null": None, "_null_models": {}, "_residuals": residuals}

    @property
    def is_at_hand(self) -> bool:
        return self.sample is not None and self.sample.index is not None

    def quotes_of(self, rows: Rows, table_index: pd.Index) -> Quotes:
        """Prepare some rows of the fit for pricing. They take their labels from ``table_index``.

        A row is not valid if it has no weight, or if its mean could not be estimated.
        """
        fit = self.pricer.fit
        group = not_in_history(len(rows))
        if rows.groups is not None:
            group = rows.groups.translate(
                locate_labels(rows.groups.values, fit.history.ids, "groups")
            )
        return Quotes(
            index=table_index[rows.position],
            valid=is_informative_row(rows, fit.estimates.inestimable),
            predictor=rows.predictor(fit.coefficients),
            volume=rows.volume,
            group=group,
            common=not_in_history(len(rows)),
            period=rows.period,
            design=rows.design,
        )

    def quotes_and_responses(self) -> tuple[Quotes, Array]:
        """Return the rows of the likelihood in the order of the table, and their responses."""
        rows, table_index = fitted_rows_in_table_order(self.sample)
        return self.quotes_of(rows, table_index), rows.y

    @property
    def residuals(self) -> pd.DataFrame:
        """A table of the fitted values and residuals of the rows of the likelihood.

        "fitted" is the a priori mean, without any experience. "response", "pearson" and "deviance"
        are the three kinds of residual, and "pearson_chi2" is the row's term in that statistic.
        """
        if self._residuals is None:
            self._residuals = self._compute_residuals()
        return self._residuals

    def _compute_residuals(self) -> pd.DataFrame:
        quotes, y = self.quotes_and_responses()
        rating = self.pricer.rating
        mean = rating.prior(quotes)
        with np.errstate(all="ignore"):  # A row in a level without claims has no mean.
            deviance_terms, pearson_terms = rating.deviance(y, mean, quotes.volume)
            columns = {
                "premium": mean,  # Quotes.table checks that the column of this name is finite.
                "response": y - mean,
                "pearson": (y - mean) / np.sqrt(rating.variance(mean, quotes.volume)),
                "deviance": np.sign(y - mean) * np.sqrt(np.maximum(deviance_terms, 0.0)),
                "pearson_chi2": pearson_terms,
            }
        table = quotes.table(columns)
        table.columns = ["fitted", *table.columns[1:]]
        return table

    def deviance(self) -> float:
        return float((self.residuals["deviance"] ** 2).sum())

    def null_model(self, is_for_deviance: bool = False) -> "FittedRows":
        """Return the fit of the same class of model with an intercept alone.

        For a comparison of deviances, it holds the parameters that define the deviance, such as a
        Tweedie power, at this fit's estimates.
        """
        if self._fit_null is None:
            raise DataError(
                "The null model needs the rows of the fit, which a saved file or a pickle does not "
                "keep. Fit the model on the table again."
            )
        held_values = self.pricer.rating.deviance_parameters() if is_for_deviance else {}
        key = tuple(held_values.items())
        if key not in self._null_models:
            self._null_models[key] = self._fit_null(held_values)
        return self._null_models[key]
