"""`CompoundPricer` reads the same rows for a frequency model and for a severity model.

It does the work of the public class `Compound`. Its base class `Pricer` passes the two readings to
`CompoundRating`, which has the premium formula. Each model has its own `ModelPricer`, whose ``fit``
holds the estimates and the policyholders' history, and which reads a table into `Quotes`: the rows
to price, as arrays. Here ``count_quotes`` are the frequency model's and ``size_quotes`` the
severity model's.

``task`` is "prior", "premium", "explain" or "distribution". ``unseen`` is the user's choice for a
level without an estimate. ``given`` has the columns that the user passed by keyword, such as
``exposure=``, and each such keyword is called a *role*.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from credfit.compound.rating import CompoundRating
from credfit.dataframes import cluster
from credfit.dataframes.labels import locate_labels
from credfit.errors import DataError, check_keywords, format_items
from credfit.experience_rating.calibration import CalibrationRows
from credfit.experience_rating.next_period import has_covariates
from credfit.experience_rating.observed_rows import read_observed_rows
from credfit.experience_rating.pricer import GivenColumns, ModelPricer, Pricer
from credfit.experience_rating.quotes import Quotes
from credfit.experience_rating.rating import Task
from credfit.formula.unseen import UnseenLevelRule
from credfit.loadings import Loadings, combine_loadings
from credfit.model_frame.outcomes import TOTAL_LOSS
from credfit.numerics.jet import Array
from credfit.numerics.ragged import lookup


def _given_for(part: ModelPricer, given: GivenColumns) -> GivenColumns:
    """Keep the roles that this model was fitted with, and its exposure or counts in any case."""
    roles = part.fit.schema.roles
    return {
        role: column
        for role, column in given.items()
        if role in roles or role == roles.outcome.volume_role
    }


def with_joint_validity(count_quotes: Quotes, size_quotes: Quotes) -> Quotes:
    """Return the count quotes with both models' warnings, and valid only where both are."""
    return replace(
        count_quotes,
        valid=count_quotes.valid & size_quotes.valid,
        notes=list(dict.fromkeys(count_quotes.notes + size_quotes.notes)),
    )


class CompoundPricer(Pricer):
    """The pricer of the total claim amount.

    ``calibration`` has the two exponents and the level, if the pair has been calibrated as a whole.
    ``loadings`` has the named loadings that were put on the pair.
    """

    quantity = TOTAL_LOSS

    def __init__(
        self,
        frequency: ModelPricer,
        severity: ModelPricer,
        calibration: dict[str, float] | None,
        loadings: dict[str, float],
    ) -> None:
        self.frequency = frequency
        self.severity = severity
        self.calibration = calibration
        self.loadings = loadings
        self.rating = CompoundRating(frequency.rating, severity.rating, calibration, loadings)
        self.keywords = ["groups", "time", "exposure", "offset"]

    def __reduce__(self) -> Any:
        """Pickle the two pricers without the rating, which refers to the rows of their fits."""
        return CompoundPricer, (self.frequency, self.severity, self.calibration, self.loadings)

    @property
    def parts(self) -> tuple[ModelPricer, ModelPricer]:
        return self.frequency, self.severity

    def for_dask_workers(self) -> Any:
        """Return a lazy Dask object that yields this pricer on a worker."""
        frequency = self.frequency.for_dask_workers()
        severity = self.severity.for_dask_workers()
        return cluster.lazy_call(
            CompoundPricer, frequency, severity, self.calibration, self.loadings
        )

    def with_calibration(self, calibration: dict[str, float]) -> "CompoundPricer":
        return CompoundPricer(self.frequency, self.severity, calibration, self.loadings)

    def with_loadings_added(self, loadings: Loadings) -> "CompoundPricer":
        combined = combine_loadings(self.loadings, loadings)
        return CompoundPricer(self.frequency, self.severity, self.calibration, combined)

    def without_terms(self, names: frozenset[str]) -> "CompoundPricer":
        frequency = self.frequency.without_terms(names)
        severity = self.severity.without_terms(names)
        return CompoundPricer(frequency, severity, self.calibration, self.loadings)

    def _check_offset(self, given: GivenColumns) -> None:
        """Refuse an offset by keyword, unless it is clear which model it is for."""
        n_models_with_offset = sum("offset" in part.fit.schema.roles for part in self.parts)
        if "offset" in given and n_models_with_offset != 1:
            raise DataError(
                "offset= is clear only where exactly one of the two models has an offset. Fit them "
                "with offsets by column name."
            )

    def given_by_part(self, given: GivenColumns) -> tuple[GivenColumns, GivenColumns]:
        self._check_offset(given)
        return _given_for(self.frequency, given), _given_for(self.severity, given)

    def calibration_rows(
        self, data: Any, given: GivenColumns, fitted_parts: Collection[int] = ()
    ) -> CalibrationRows:
        """Return each row's total claim amount, with its uncalibrated out-of-sample premium.

        The total is the count times the average claim. An average that is missing is replaced by
        its expected value. Only rows with claims can lack one, so leaving them out would lower the
        calibrated level.
        """
        count_columns, size_columns = self.given_by_part(given)
        counts = read_observed_rows(self.frequency.rating, data, count_columns, 0 in fitted_parts)
        sizes = read_observed_rows(self.severity.rating, data, size_columns, 1 in fitted_parts)
        count_quotes = with_joint_validity(counts.quotes, sizes.quotes)
        left_out = sizes.unpriced | counts.unpriced  # by reason, a count and a few row labels

        # The severity model ignores an average of 0 or less, but it belongs in the total. So the
        # averages are read again, as they stand in the table.
        schema = self.severity.fit.schema
        average = np.where(counts.y > 0, schema.roles.observed(schema.table(data), {}), 0.0)
        missing = np.flatnonzero(count_quotes.valid & ~np.isfinite(average))
        if missing.size:
            average[missing] = self._expected_average(
                counts.y[missing], sizes.quotes.predictor[missing]
            )
            reason = (
                "whose average claim is missing (the amounts alone: they count at the expected "
                "size)"
            )
            left_out[reason] = len(missing), count_quotes.index[missing[:3]].tolist()

        factors = self.rating.uncalibrated_factors(count_quotes, sizes.quotes)
        return CalibrationRows.select(
            count_quotes.valid,
            y=counts.y * average,
            weight=np.ones(len(average)),
            exposure=count_quotes.volume,
            prior=factors.frequency_prior * factors.severity_prior * factors.dependence_factor,
            factors=[factors.frequency_factor, factors.severity_factor],
            experiences=[
                self.frequency.rating.experience_of(count_quotes),
                self.severity.rating.experience_of(sizes.quotes),
            ],
            left_out=left_out,
        )

    def _expected_average(self, n_claims: Array, predictor: Array) -> Array:
        """Return the a priori mean claim size, times the severity fit's actual-to-expected."""
        rating = self.severity.rating
        mean = rating.family.mean(n_claims, predictor, rating.values)
        balance = self.severity.fit.estimates.balance
        return mean if balance is None else mean * balance.actual_to_expected

    def updated(
        self, data: Any, unseen: str | UnseenLevelRule, given: GivenColumns
    ) -> tuple["CompoundPricer", list[str]]:
        """Return a pricer with these rows added to both histories, and the warnings about them."""
        roles = [role for part in self.parts for role in part.fit.schema.roles.sources]
        check_keywords("update()", given, ["data", "unseen", *roles])
        self._check_offset(given)
        frequency, frequency_warnings = self.frequency.updated(
            data, unseen, _given_for(self.frequency, given)
        )
        severity, severity_warnings = self.severity.updated(
            data, unseen, _given_for(self.severity, given)
        )
        pricer = CompoundPricer(frequency, severity, self.calibration, self.loadings)
        return pricer, frequency_warnings + severity_warnings

    def quotes_by_part(
        self, task: Task, data: Any, unseen: str | UnseenLevelRule, given: GivenColumns
    ) -> tuple[Quotes, Quotes]:
        """Read the rows for both models. Without data, they are the policyholders' next periods."""
        self._check_offset(given)
        if data is None and task in ("premium", "explain") and not given:
            count_quotes = self.frequency.quotes("premium", None, unseen, {})
            size_quotes = self._next_size_quotes(count_quotes, unseen)
        else:
            count_quotes, size_quotes = (
                part.quotes(task, data, unseen, _given_for(part, given)) for part in self.parts
            )
        return with_joint_validity(count_quotes, size_quotes), size_quotes

    def _next_size_quotes(self, count_quotes: Quotes, unseen: str | UnseenLevelRule) -> Quotes:
        """Return the severity model's next period for each policyholder of the frequency model.

        The severity model may have been fitted on the rows with claims alone. It then lacks some
        policyholders or their latest rows, which is an error if it has covariates.
        """
        if not has_covariates(self.severity.fit.schema):
            return self._size_quotes_without_covariates(count_quotes)
        quotes = self.severity.quotes("premium", None, unseen, {})
        position = locate_labels(count_quotes.index, quotes.index, "groups")
        if (position < 0).any():
            raise DataError(
                f"The severity model was fitted without {(position < 0).sum():,} of the "
                "policyholders, so their latest rows are not known. Pass the rows to price as data."
            )
        size_quotes = replace(
            quotes,
            index=count_quotes.index,
            valid=lookup(quotes.valid, position),
            predictor=lookup(quotes.predictor, position),
            volume=lookup(quotes.volume, position),
            group=lookup(quotes.group, position),
        )
        self._check_same_latest_period(count_quotes, size_quotes)
        return size_quotes

    def _size_quotes_without_covariates(self, count_quotes: Quotes) -> Quotes:
        """Return severity quotes whose linear predictor is the intercept, for the same ids."""
        fit = self.severity.fit
        n_rows = len(count_quotes.group)
        group = np.full(n_rows, -1)  # the position in the history, which is -1 for a newcomer
        if "groups" in fit.schema.roles:
            group = locate_labels(count_quotes.index, fit.history.ids, "groups")
        return Quotes(
            index=count_quotes.index,
            valid=count_quotes.valid,
            predictor=np.full(n_rows, fit.coefficients[0]),
            volume=np.ones(n_rows),
            group=group,
            common=count_quotes.common,
        )

    def _have_same_time_unit(self) -> bool:
        """Say whether both models have a time column, with periods of the same length."""
        frequency = self.frequency.fit.schema.calendar
        severity = self.severity.fit.schema.calendar
        return frequency is not None and severity is not None and frequency.unit == severity.unit

    def _check_same_latest_period(self, count_quotes: Quotes, size_quotes: Quotes) -> None:
        """Check that each policyholder's latest row is in the same period in both histories.

        It is an error if the severity's is earlier, or may be. If the frequency's is earlier, and
        that affects the premium, a warning is added to ``count_quotes``.
        """
        frequency_fit = self.frequency.fit
        if not self._have_same_time_unit():
            if (frequency_fit.history.sums["periods"] > 1).any():
                raise DataError(
                    "The two models do not share a time column, so the severity's latest rows may "
                    "not be the frequency's. Fit both with the same time=, or pass the rows as "
                    "data."
                )
            return
        frequency_period = frequency_fit.history.latest_period[count_quotes.group]
        severity_period = self.severity.fit.history.latest_period[size_quotes.group]

        severity_lags = severity_period < frequency_period
        if severity_lags.any():
            ids = format_items(count_quotes.index[severity_lags], 3)
            raise DataError(
                f"The severity model lacks the latest row of {ids}, so their covariates are out of "
                "date. Fit it on all rows, with claims or without, or pass the rows to price as "
                "data."
            )
        frequency_lags = frequency_period < severity_period
        lag_matters = has_covariates(frequency_fit.schema) or frequency_fit.requirements.is_ordered
        if frequency_lags.any() and lag_matters:
            ids = format_items(count_quotes.index[frequency_lags], 3)
            count_quotes.notes.append(
                f"The frequency model lacks the latest row of {ids}, so their claim count is "
                "priced from an earlier one."
            )
