"""Reading the same rows for a frequency and a severity model."""

from dataclasses import replace
from typing import Any

import numpy as np

from credfit.compound.rating import CompoundQuotes, CompoundRating
from credfit.dataframes import cluster
from credfit.dataframes.labels import locate
from credfit.errors import DataError, check_keywords, listing
from credfit.experience_rating.calibration import Record
from credfit.experience_rating.hindsight import with_hindsight
from credfit.experience_rating.next_period import has_covariates
from credfit.experience_rating.pricer import Given, ModelPricer, Pricer
from credfit.experience_rating.quotes import Quotes
from credfit.model_frame.outcomes import TOTALS
from credfit.numerics.ragged import lookup


def _own(part: ModelPricer, given: Given) -> Given:
    """The keywords that one part takes. An offset goes to the part that has one."""
    roles = part.fit.schema.roles
    return {k: v for k, v in given.items() if k in roles or k == roles.outcome.volume_role}


class CompoundPricer(Pricer):
    quantity = TOTALS

    def __init__(
        self, frequency: ModelPricer, severity: ModelPricer, calibration: dict[str, float] | None
    ) -> None:
        self.frequency, self.severity, self.calibration = frequency, severity, calibration
        self.rating = CompoundRating(frequency.rating, severity.rating, calibration)
        self.keywords = ["groups", "time", "exposure", "offset"]

    def __reduce__(self) -> Any:
        return CompoundPricer, (*self.parts, self.calibration)

    @property
    def parts(self) -> tuple[ModelPricer, ModelPricer]:
        return self.frequency, self.severity

    def shipped(self) -> Any:
        parts = [part.shipped() for part in self.parts]
        return cluster.remotely(CompoundPricer, *parts, self.calibration)

    def with_calibration(self, calibration: dict[str, float]) -> "CompoundPricer":
        return CompoundPricer(self.frequency, self.severity, calibration)

    def record(self, data: Any, given: Given) -> Record:
        self._check_offset(given)
        counts, sizes = (with_hindsight(p.rating, data, _own(p, given)) for p in self.parts)
        # A claim closed at nothing, or with a recovery, is still what happened.
        schema, tally = self.severity.fit.schema, sizes.left_out | counts.left_out
        average = np.where(counts.y > 0, schema.roles.observed(schema.table(data), {}), 0.0)
        valid = counts.quotes.valid & sizes.quotes.valid
        # Only rows with claims can lack an amount, so leaving them out would lower the level.
        if (lost := np.flatnonzero(valid & ~np.isfinite(average))).size:
            rating, balance = self.severity.rating, self.severity.fit.estimates.balance
            size = rating.family.mean(counts.y[lost], sizes.quotes.predictor[lost], rating.values)
            average[lost] = size * getattr(balance, "actual_to_expected", 1.0)
            reason = (
                "whose average claim is missing (the rows stay in: their claims count at the "
                "expected size)"
            )
            tally[reason] = len(lost), counts.quotes.index[lost[:3]].tolist()
        quotes = CompoundQuotes(**vars(replace(counts.quotes, valid=valid)), severity=sizes.quotes)
        rate, frequency, size, severity, dependence = self.rating.factors(quotes)
        experience = [quotes.experience, sizes.quotes.experience]
        parts = rate * size * dependence, [frequency, severity], experience
        return Record.of(
            valid, counts.y * average, np.ones(len(valid)), quotes.volume, *parts, tally
        )

    def updated(self, data: Any, unseen: str, given: Given) -> tuple["CompoundPricer", list[str]]:
        roles = [role for part in self.parts for role in part.fit.schema.roles.sources]
        check_keywords("update()", given, ["data", "unseen", *roles])
        self._check_offset(given)
        counts, sizes = (part.updated(data, unseen, _own(part, given)) for part in self.parts)
        return CompoundPricer(counts[0], sizes[0], self.calibration), counts[1] + sizes[1]

    def _check_offset(self, given: Given) -> None:
        if "offset" in given and sum("offset" in part.fit.schema.roles for part in self.parts) != 1:
            raise DataError(
                "offset= is clear only where exactly one of the two models has an offset. Fit them "
                "with offsets by column name."
            )

    def quotes(self, task: str, data: Any, unseen: str, given: Given) -> CompoundQuotes:
        self._check_offset(given)
        if data is None and task in ("premium", "explain") and not given:
            first, second = self._next_periods(unseen)
        else:
            first, second = (p.quotes(task, data, unseen, _own(p, given)) for p in self.parts)
        notes = list(dict.fromkeys(first.notes + second.notes))
        return CompoundQuotes(
            **vars(replace(first, valid=first.valid & second.valid, notes=notes)), severity=second
        )

    def _next_periods(self, unseen: str) -> tuple[Quotes, Quotes]:
        """The severity may have been fitted on the rows with claims, and lack the latest ones."""
        first = self.frequency.quotes("premium", None, unseen, {})
        if not has_covariates(self.severity.fit.schema):
            return first, self._severity_of_all(first)
        second = self.severity.quotes("premium", None, unseen, {})
        place = locate(first.index, second.index, "groups")
        if (place < 0).any():
            raise DataError(
                f"The severity model was fitted without {(place < 0).sum():,} of the "
                "policyholders, so their latest rows are not known. Pass the rows to price as data."
            )
        arrays: dict[str, Any] = {
            n: lookup(getattr(second, n), place) for n in ("valid", "predictor", "volume", "group")
        }
        second = replace(second, index=first.index, **arrays)
        self._check_same_rows(first, second)
        return first, second

    def _severity_of_all(self, quotes: Quotes) -> Quotes:
        """Without covariates, a policyholder's severity needs no row."""
        severity, size = self.severity, len(quotes.group)
        group = np.full(size, -1)
        if "groups" in severity.fit.schema.roles:
            group = locate(quotes.index, severity.fit.history.ids, "groups")
        predictor = np.full(size, severity.fit.coefficients[0])
        return Quotes(quotes.index, quotes.valid, predictor, np.ones(size), group, quotes.common)

    def _check_same_rows(self, first: Quotes, second: Quotes) -> None:
        counts, sizes = (part.fit.history for part in self.parts)
        units = {getattr(part.fit.schema.calendar, "unit", None) for part in self.parts}
        if len(units) == 1 and None not in units:
            gap = sizes.latest_period[second.group] - counts.latest_period[first.group]
        elif (counts.sums["periods"] > 1).any():
            raise DataError(
                "The two models do not share a time column, so the severity's latest rows may not "
                "be the frequency's. Fit both with the same time=, or pass the rows as data."
            )
        else:
            return
        if (gap < 0).any():
            raise DataError(
                f"The severity model lacks the latest row of {listing(first.index[gap < 0], 3)}, "
                "so their covariates are out of date. Fit it on all rows, with claims or without, "
                "or pass the rows to price as data."
            )
        if (gap > 0).any() and (
            has_covariates(self.frequency.fit.schema) or self.frequency.fit.requirements.is_ordered
        ):
            first.notes.append(
                f"The frequency model lacks the latest row of {listing(first.index[gap > 0], 3)}, "
                "so their claim count is priced from an earlier one."
            )
