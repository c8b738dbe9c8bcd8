"""From a caller's table to premiums, and to a longer history."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes import cluster
from credfit.dataframes.frames import is_dask
from credfit.dataframes.partitions import Partitions
from credfit.distributions.distribution import Distribution
from credfit.errors import DataError, check_keywords, warn_all
from credfit.experience_rating.calibration import Record, check_calibration, learn
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.flat_rate import flat_rate_notes
from credfit.experience_rating.hindsight import with_hindsight
from credfit.experience_rating.history import History, PendingHistory
from credfit.experience_rating.quotes import Quotes, read_quotes, settle_unseen, spelling_notes
from credfit.experience_rating.rating import Rating
from credfit.formula.unseen import Unseen
from credfit.model_frame.outcomes import Quantity
from credfit.model_frame.rows import Rows
from credfit.model_frame.schema import Schema
from credfit.model_frame.screening import Screen
from credfit.numerics.jet import Array

Given = dict[str, Any]  # the caller's column keywords


def _price_partition(table: pd.DataFrame, pricer: "Pricer", task: str, **options: Any) -> Any:
    priced, notes = pricer.priced(task, table, **options)
    for note in notes:
        cluster.warn_client(note)
    return priced


def _by_policyholder(table: Any, schemas: list[Schema], given: Given) -> Partitions:
    """The columns of a Dask table that these models read."""
    if not all(isinstance(source, str) for source in given.values()):
        raise DataError("With Dask, each column keyword must be the name of a column.")
    sources = [schema.roles.sources | given for schema in schemas]
    columns = [name for own in sources for name in own.values()]
    for schema in schemas:
        columns += [*schema.formula.columns, *getattr(schema.roles.response, "columns", ())]
    groups = next((own["groups"] for own in sources if own.get("groups") in table.columns), None)
    return cluster.DaskPartitions.of(table, columns, groups)


class Pricer(ABC):
    """The pricing of one model, or of the two ``parts`` of a compound tariff.

    It reads the rows, and hands them to the method of its ``rating`` that the task names.
    ``keywords`` are the columns that a caller may give, and ``quantity`` is what it prices.
    """

    rating: Any
    keywords: list[str]
    quantity: Quantity

    @property
    @abstractmethod
    def parts(self) -> tuple["ModelPricer", ...]: ...

    @abstractmethod
    def quotes(self, task: str, data: Any, unseen: Any, given: Given) -> Quotes:
        """The rows to price. Without data, they are each policyholder's next period."""

    @abstractmethod
    def shipped(self) -> Any:
        """This pricer as a lazy object for Dask's workers."""

    @abstractmethod
    def with_calibration(self, calibration: dict[str, float]) -> "Pricer":
        """With these exponents and this level, whatever it had."""

    @abstractmethod
    def record(self, data: Any, given: Given) -> Record:
        """What these rows cost, and what the plain fit would have charged without knowing it."""

    @property
    def name(self) -> str:
        return " x ".join(part.fit.name for part in self.parts)

    @property
    def k_params(self) -> float:
        return sum(part.fit.estimates.k_params for part in self.parts)

    def priced(self, task: str, data: Any, unseen: Any, given: Given) -> tuple[Any, list[str]]:
        """A table or Series, with the warnings that go with it."""
        with np.errstate(all="ignore"):  # the table reports what is not finite
            quotes = self.quotes(task, data, unseen, given)
            found = getattr(self.rating, task)(quotes)
        if task == "explain":
            return quotes.table(found), quotes.notes
        return quotes.table({"premium": found})["premium"].rename(task), quotes.notes

    def price(self, task: str, data: Any, unseen: Any, given: Given) -> Any:
        if is_dask(data) and all(part.fit.requirements.takes_dask for part in self.parts):
            like = pd.DataFrame(columns=list(self.rating.columns), dtype=float)
            price = partial(_price_partition, task=task, unseen=unseen, given=given)
            shape = like if task == "explain" else like["premium"].rename(task)
            return cluster.map_table(data, price, self.shipped(), shape, given)
        priced, notes = self.priced(task, data, unseen, given)
        warn_all(notes)
        return priced

    def calibrated(self, data: Any, given: Given, fixed: Given, power: float | None) -> "Pricer":
        check_calibration(fixed, list(self.rating.calibration))
        tables = Partitions([data])
        if is_dask(data) and all(part.fit.requirements.takes_dask for part in self.parts):
            tables = _by_policyholder(data, [part.fit.schema for part in self.parts], given)
        own = self.shipped() if tables.is_remote else self
        with np.errstate(all="ignore"):  # what is not finite is refused
            records = tables.map(lambda table, pricer: pricer.record(table, given), own)
        varies = {p.rating.exponent_name: p.rating.is_heterogeneous for p in self.parts}
        power = self.quantity.power if power is None else power
        learnt = learn(records, varies, fixed, power)
        exponents = np.array([learnt[name] for name in varies])
        warn_all(flat_rate_notes(records, exponents, power, self._remedies(fixed)))
        return self.with_calibration({name: learnt[name] for name in self.rating.calibration})

    def _remedies(self, fixed: Given) -> list[str]:
        """List what may mend premiums that calibration leaves worse than one flat rate."""
        remedies = []
        if any(fixed.get(part.rating.exponent_name) for part in self.parts):
            remedies.append("The exponents that you held may be too high.")
        for part in self.parts:
            is_static = part.rating.effect.is_static_count
            remedies += part.fit.schema.remedies_for_change_over_time(is_static)
        return list(dict.fromkeys(remedies))

    def distribution(self, data: Any, unseen: Any, given: Given) -> Distribution:
        quotes = self.quotes("distribution", data, unseen, given)
        if (empty := quotes.valid & (quotes.volume == 0) & np.isfinite(quotes.predictor)).any():
            rows = quotes.describe(empty)
            raise DataError(f"An average of no claims or no weight has no distribution: {rows}.")
        with np.errstate(all="ignore"):
            law = self.rating.distribution(quotes)
            quotes.check_finite(law.mean())
        warn_all(quotes.notes)
        return Distribution(law, quotes.valid)


class ModelPricer(Pricer):
    def __init__(self, fit: Fit, make_rating: Callable[[Fit], Rating]) -> None:
        self.fit, self._make_rating, self.rating = fit, make_rating, make_rating(fit)
        common = ["common"] if "common" in fit.schema.roles else []
        self.keywords = ["groups", "time", "offset", fit.requirements.outcome.volume_role, *common]
        self.quantity = fit.requirements.outcome.quantity

    def __reduce__(self) -> Any:
        """With the history in place of the rows, and without what has been cached."""
        stored = None if self.fit.stored is None else self.fit.history
        return ModelPricer, (replace(self.fit, stored=stored), self._make_rating)

    @property
    def parts(self) -> tuple["ModelPricer"]:
        return (self,)

    def with_history(self, stored: History | PendingHistory | None) -> "ModelPricer":
        return ModelPricer(replace(self.fit, stored=stored), self._make_rating)

    def with_calibration(self, calibration: dict[str, float]) -> "ModelPricer":
        stored = vars(self.fit).get("history", self.fit.stored)  # summed once, if it has been
        fit = replace(self.fit, stored=stored, calibration=calibration)
        return ModelPricer(fit, self._make_rating)

    def rating_at(self, values: Array) -> Rating:
        """With other natural values of the parameters, and the same history."""
        stored = vars(self.fit).get("history", self.fit.stored)
        estimates = replace(self.fit.estimates, values=values)
        return self._make_rating(replace(self.fit, estimates=estimates, stored=stored))

    def record(self, data: Any, given: Given) -> Record:
        seen = with_hindsight(self.rating, data, given)
        quotes, rows = seen.quotes, seen.quotes.valid & (seen.quotes.volume > 0)
        parts = self.rating.mean(quotes), [self.rating.factor(quotes)], [quotes.experience]
        weight = self.quantity.weights(quotes.volume)
        exposure = quotes.volume if self.quantity.is_total else np.ones(len(weight))
        return Record.of(rows, seen.y, weight, exposure, *parts, seen.without_claim)

    def with_rows(self, rows: Partitions) -> "ModelPricer":
        if "groups" not in self.fit.schema.roles:
            return self
        return self.with_history(PendingHistory(rows, self._history_of, self.rating.compacted))

    def _history_of(self, block: Rows) -> History:
        fit, has_exposure = self.fit, "exposure" in self.fit.schema.roles
        return History.of_block(
            block, fit.coefficients, fit.estimates.inestimable, has_exposure, self.rating.statistics
        )

    def shipped(self) -> Any:
        if isinstance(stored := self.fit.stored, PendingHistory) and stored.rows.is_remote:
            return cluster.remotely(
                ModelPricer.with_history, self.with_history(None), stored.joined()
            )
        return cluster.opaque(self.with_history(None if stored is None else self.fit.history))

    def quotes(self, task: str, data: Any, unseen: Any, given: Given) -> Quotes:
        if data is not None:
            quotes = self._read(task, data, Unseen.of(unseen), given)
        elif task in ("prior", "distribution") or given or self.fit.stored is None:
            raise DataError("Pass the rows to price as data.")
        else:
            quotes = self.rating.next_period(Unseen.of(unseen))
        is_signed = self.fit.requirements.outcome.is_signed
        quotes.may_be_negative = not is_signed or self.fit.estimates.has_negatives
        return quotes

    def _read(self, task: str, data: Any, unseen: Unseen, given: Given) -> Quotes:
        table, roles = self.fit.schema.table(data), self.fit.schema.roles
        needed, optional = self.rating.roles(task)
        wanted = [
            role
            for role in self.keywords
            if (role in needed and role in roles)
            or (role in optional and role in roles and roles.available(role, table, given))
            or (role in given and role not in ("groups", "time"))
        ]
        is_renewal = task != "prior" and "groups" in self.fit.requirements.roles
        return read_quotes(self.fit, table, given, wanted, unseen, is_renewal)

    def updated(self, data: Any, unseen: str, given: Given) -> tuple["ModelPricer", list[str]]:
        """With these rows in the history, and the warnings about them."""
        fit, schema = self.fit, self.fit.schema
        check_keywords("update()", given, ["data", "unseen", "endog", *schema.roles.sources])
        if schema.calendar is None:
            raise DataError("update needs a fit with time=, so that no period is counted twice.")
        if fit.stored is None:  # a GLM without groups has no history to add to
            return self, []
        history, table = fit.history, schema.table(data)
        rule, screen = Unseen.of(unseen), Screen(table, schema.roles, given, schema.roles.sources)
        screen.read_response(given, fit.requirements.has_clock)
        reading = schema.read(screen, rule)
        _, strangers = settle_unseen(fit, reading, rule)
        if rule.action == "nan":
            screen.drop(strangers & screen.needs_levels(), "with an unseen level")
        rows = Rows.of(replace(reading, unseen=strangers & (rule.action != "base")), schema)
        notes = reading.remarks("Left out") + spelling_notes(schema, history, screen.labels)
        if len(rows):
            new = History.joined([*map(self._history_of, rows.blocks())])
            history = history.extended(new, schema.calendar, fit.requirements.is_ordered)
            history = self.rating.compacted(history)
        remark = "The history has been updated since the fit; the estimates are the fit's."
        estimates = replace(
            fit.estimates,
            notes=(*dict.fromkeys([*fit.estimates.notes, remark]),),
            has_negatives=fit.estimates.has_negatives or bool((rows.y < 0).any()),
        )
        fit = replace(fit, estimates=estimates, stored=history)
        return ModelPricer(fit, self._make_rating), notes
