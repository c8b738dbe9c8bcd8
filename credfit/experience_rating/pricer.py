"""A pricer reads the user's table, applies a premium formula to it, and returns the result.

The public results classes hand ``predict``, ``predict_premium``, ``explain_premium``,
``get_distribution``, ``calibrate`` and ``update`` to a pricer. `ModelPricer` serves one fitted
model. `Pricer` has what it shares with the pricer of a frequency and a severity model together.
No method changes a pricer: calibrating or updating returns a new one.

A `Fit` has a model's estimates and its policyholders' history. A `Rating` is its premium formula,
and `Quotes` are the rows to price, as arrays. These arguments recur:

task
    What is asked for: "prior" (the a priori mean), "premium", "explain" (the premium with its
    components) or "distribution".
data
    The user's table. None stands for each policyholder's next period.
unseen
    The user's choice for a level without an estimate: "raise", "base", "nan" or "latest". An
    `UnseenLevelRule` is that choice once it has been parsed.
given
    The columns that the user passed by keyword in place of those of the fit. Each keyword, such as
    "groups", "time" or "exposure", is called a *role*.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from credfit.dataframes import cluster
from credfit.dataframes.frames import is_dask
from credfit.dataframes.partitions import Partitions
from credfit.distributions.distribution import Distribution
from credfit.errors import DataError, check_keywords, warn_all
from credfit.experience_rating.calibration import (
    CalibrationRows,
    check_fixed_calibration,
    estimate_calibration,
)
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.flat_rate import flat_rate_warnings
from credfit.experience_rating.history import History
from credfit.experience_rating.history_from_rows import (
    PendingHistory,
    concatenate_histories,
    history_of_block,
)
from credfit.experience_rating.history_update import extend_history
from credfit.experience_rating.in_sample import CandidateTotals
from credfit.experience_rating.observed_rows import read_candidate_totals, read_observed_rows
from credfit.experience_rating.quotes import Quotes, read_quotes
from credfit.experience_rating.rating import Rating, Task
from credfit.experience_rating.spelling import spelling_warnings
from credfit.experience_rating.unseen_levels import design_with_base_levels
from credfit.formula.unseen import UnseenLevelRule
from credfit.loadings import Loadings, combine_loadings
from credfit.model_frame.outcomes import Quantity
from credfit.model_frame.rows import Rows
from credfit.model_frame.schema import Schema
from credfit.model_frame.screening import ScreenedTable
from credfit.numerics.jet import Array

GivenColumns: TypeAlias = dict[str, Any]  # by role, the name of a column or its values

_UPDATED_NOTE = "The history has been updated since the fit; the estimates are the fit's."


def _price_partition(
    table: pd.DataFrame,
    pricer: "Pricer",
    task: Task,
    unseen: str | UnseenLevelRule,
    given: GivenColumns,
) -> pd.Series | pd.DataFrame:
    """Price one partition of a Dask table on a worker, and send its warnings to the user."""
    result, messages = pricer.price_with_warnings(task, table, unseen, given)
    for message in messages:
        cluster.warn_client(message)
    return result


def _partition_by_policyholder(
    table: Any, schemas: list[Schema], given: GivenColumns
) -> Partitions:
    """Shuffle a Dask table so that each policyholder's rows are in one partition.

    Only the columns that the models with these schemas read are kept.
    """
    if not all(isinstance(source, str) for source in given.values()):
        raise DataError("With Dask, each column keyword must be the name of a column.")
    columns_by_role = [schema.roles.sources | given for schema in schemas]
    columns = [name for by_role in columns_by_role for name in by_role.values()]
    for schema in schemas:
        columns += schema.formula.columns
        if schema.roles.response is not None:
            columns += schema.roles.response.columns
    group_columns = [by_role.get("groups") for by_role in columns_by_role]
    group_column = next((name for name in group_columns if name in table.columns), None)
    return cluster.DaskPartitions.of(table, columns, group_column)


class Pricer(ABC):
    """The pricing of one model, or of a frequency and a severity model together.

    Attributes
    ----------
    rating
        The premium formula. Its method for each task takes one `Quotes` for each of the `parts`.
    keywords
        The roles that the user may give when pricing.
    quantity
        What is priced, such as counts or totals. It sets the weights and the default power of the
        deviance in calibration.
    """

    rating: Any
    keywords: list[str]
    quantity: Quantity

    @property
    @abstractmethod
    def parts(self) -> tuple["ModelPricer", ...]:
        """The pricers of the single models: this one alone, or the frequency and the severity."""

    @abstractmethod
    def quotes_by_part(
        self, task: Task, data: Any, unseen: str | UnseenLevelRule, given: GivenColumns
    ) -> tuple[Quotes, ...]:
        """Read the rows to price, once for each of the `parts`.

        The first quotes speak for all: they have every warning, and a row is valid in them only if
        every part can price it.
        """

    @abstractmethod
    def for_dask_workers(self) -> Any:
        """Return a lazy Dask object that yields this pricer, with its history, on a worker."""

    @abstractmethod
    def with_calibration(self, calibration: dict[str, float]) -> "Pricer":
        """Return a pricer with these exponents and this level, in place of any earlier ones."""

    @abstractmethod
    def with_loadings_added(self, loadings: Loadings) -> "Pricer":
        """Return a pricer with these named loadings on top of those that it has."""

    @abstractmethod
    def without_terms(self, names: frozenset[str]) -> "Pricer":
        """Return a pricer that takes every level of these credibility terms as new.

        The history stays as it is: past claims are still compared with the means of the whole fit.
        """

    @abstractmethod
    def given_by_part(self, given: GivenColumns) -> tuple[GivenColumns, ...]:
        """Return the user's column keywords that each of the `parts` reads."""

    @abstractmethod
    def calibration_rows(
        self, data: Any, given: GivenColumns, fitted_parts: Collection[int] = ()
    ) -> CalibrationRows:
        """Return the table's responses, with their uncalibrated out-of-sample premiums.

        ``fitted_parts`` has the positions of the `parts` whose credibility terms were fitted on
        rows of this table.
        """

    @property
    def name(self) -> str:
        """The name of the model, such as "MVNB" or "MVNB x MVGP"."""
        return " x ".join(part.fit.name for part in self.parts)

    @property
    def k_params(self) -> float:
        """The number of estimated parameters, with penalised terms at their effective number."""
        return sum(part.fit.estimates.k_params for part in self.parts)

    def _runs_on_dask(self, data: Any) -> bool:
        return is_dask(data) and all(part.fit.requirements.takes_dask for part in self.parts)

    def price_with_warnings(
        self, task: Task, data: Any, unseen: str | UnseenLevelRule, given: GivenColumns
    ) -> tuple[Any, list[str]]:
        """Price a table in memory, and return the result with its warnings, which are not issued.

        The result is a DataFrame for "explain", and a Series for "prior" and "premium".
        """
        with np.errstate(all="ignore"):  # Quotes.table refuses a premium that is not finite.
            quotes_by_part = self.quotes_by_part(task, data, unseen, given)
            if task == "explain":
                columns = self.rating.explain(*quotes_by_part)
            elif task == "prior":
                columns = {"premium": self.rating.prior(*quotes_by_part)}
            else:
                columns = {"premium": self.rating.premium(*quotes_by_part)}
        quotes = quotes_by_part[0]
        table = quotes.table(columns)
        result = table if task == "explain" else table["premium"].rename(task)
        return result, quotes.notes

    def price(
        self, task: Task, data: Any, unseen: str | UnseenLevelRule, given: GivenColumns
    ) -> Any:
        """Price a table and issue the warnings. A Dask table gives a lazy Dask result."""
        if self._runs_on_dask(data):
            empty_result = pd.DataFrame(columns=list(self.rating.columns), dtype=float)
            if task != "explain":
                empty_result = empty_result["premium"].rename(task)
            price_partition = partial(_price_partition, task=task, unseen=unseen, given=given)
            pricer = self.for_dask_workers()
            return cluster.price_dask_table(data, price_partition, pricer, empty_result, given)
        result, messages = self.price_with_warnings(task, data, unseen, given)
        warn_all(messages)
        return result

    def distribution(
        self, data: Any, unseen: str | UnseenLevelRule, given: GivenColumns
    ) -> Distribution:
        """Return the predictive distribution of each row, and issue the warnings."""
        quotes_by_part = self.quotes_by_part("distribution", data, unseen, given)
        quotes = quotes_by_part[0]
        # A total over no exposure has the predictor -inf, and is simply 0.
        is_empty_average = quotes.valid & (quotes.volume == 0) & np.isfinite(quotes.predictor)
        if is_empty_average.any():
            rows = quotes.describe(is_empty_average)
            raise DataError(f"An average of no claims or no weight has no distribution: {rows}.")
        with np.errstate(all="ignore"):
            predictive = self.rating.distribution(*quotes_by_part)
            quotes.check_finite(predictive.mean())
        warn_all(quotes.notes)
        return Distribution(predictive, quotes.valid)

    def calibrated(
        self, data: Any, given: GivenColumns, fixed: dict[str, float], power: float | None
    ) -> "Pricer":
        """Return a pricer whose exponents and level are estimated from the claims in ``data``.

        ``fixed`` has the exponents or the level that the user holds. ``power`` is that of the
        Tweedie deviance which the exponents minimise, or None for the quantity's default.
        """
        check_fixed_calibration(fixed, list(self.rating.calibration))
        if power is None:
            power = self.quantity.power
        if self._runs_on_dask(data):
            schemas = [part.fit.schema for part in self.parts]
            tables = _partition_by_policyholder(data, schemas, given)
            pricer = self.for_dask_workers()
        else:
            tables = Partitions([data])
            pricer = self
        is_heterogeneous = {
            part.rating.exponent_name: part.rating.is_heterogeneous for part in self.parts
        }
        # A row's own claims in the credibility terms distort the experience factors. They leave the
        # total of the a priori means as it is, so without such factors that total can be exact.
        has_factors = any(
            is_heterogeneous[name] and fixed.get(name) != 0 for name in is_heterogeneous
        )
        with np.errstate(all="ignore"):  # The estimation refuses premiums that are not finite.
            fitted_parts = self._parts_fitted_on(tables, pricer, given) if has_factors else []
            rows = tables.map(
                lambda table, pricer: pricer.calibration_rows(table, given, fitted_parts), pricer
            )

        calibration = estimate_calibration(rows, is_heterogeneous, fixed, power)
        exponents = np.array([calibration[name] for name in is_heterogeneous])
        warn_all(flat_rate_warnings(rows, exponents, power, self._calibration_remedies(fixed)))
        # A Tweedie model keeps only the level, since it has no experience factor.
        return self.with_calibration({name: calibration[name] for name in self.rating.calibration})

    def _parts_fitted_on(self, tables: Partitions, pricer: Any, given: GivenColumns) -> list[int]:
        """Return the positions of the `parts` whose credibility terms were fitted on these rows.

        ``pricer`` is this pricer, or for a Dask table the lazy object that yields it on a worker.
        """
        given_by_part = self.given_by_part(given)

        def read_totals(table: pd.DataFrame, pricer: Pricer, i: int) -> CandidateTotals:
            return read_candidate_totals(pricer.parts[i].rating, table, given_by_part[i])

        return [
            i
            for i, part in enumerate(self.parts)
            if part.fit.influential_terms and tables.total(read_totals, pricer, i).confirm(part.fit)
        ]

    def _calibration_remedies(self, fixed: dict[str, float]) -> list[str]:
        """List what may mend premiums that calibration leaves worse than one flat rate."""
        remedies = []
        if any(fixed.get(part.rating.exponent_name) for part in self.parts):
            remedies.append("The exponents that you held may be too high.")
        for part in self.parts:
            claims_never_fade = part.rating.effect.is_static_count_effect
            remedies += part.fit.schema.remedies_for_change_over_time(claims_never_fade)
        return list(dict.fromkeys(remedies))


class ModelPricer(Pricer):
    """The pricer of one fitted model. ``make_rating`` builds its premium formula from a fit."""

    def __init__(self, fit: Fit, make_rating: Callable[[Fit], Rating]) -> None:
        self.fit = fit
        self._make_rating = make_rating
        self.rating = make_rating(fit)
        outcome = fit.requirements.outcome  # the kind of the response
        self.quantity = outcome.quantity
        self.keywords = ["groups", "time", "offset", outcome.volume_role]
        if "common" in fit.schema.roles:
            self.keywords.append("common")

    def __reduce__(self) -> Any:
        """Pickle the summed history in place of the rows of the fit, and nothing that is cached."""
        return ModelPricer, (
            replace(self.fit, history_source=self._summed_history()),
            self._make_rating,
        )

    def _summed_history(self) -> History | None:
        return None if self.fit.history_source is None else self.fit.history

    @property
    def parts(self) -> tuple["ModelPricer"]:
        return (self,)

    def with_history(self, history: History | PendingHistory | None) -> "ModelPricer":
        return ModelPricer(replace(self.fit, history_source=history), self._make_rating)

    def with_history_from(self, rows: Partitions) -> "ModelPricer":
        """Return a pricer whose history is summed from these rows when it is first needed."""
        if "groups" not in self.fit.schema.roles:
            return self
        return self.with_history(PendingHistory(rows, self._sum_block, self.rating.finish_history))

    def with_calibration(self, calibration: dict[str, float]) -> "ModelPricer":
        return ModelPricer(replace(self.fit, calibration=calibration), self._make_rating)

    def with_loadings_added(self, loadings: Loadings) -> "ModelPricer":
        combined = combine_loadings(self.fit.loadings, loadings)
        return ModelPricer(replace(self.fit, loadings=combined), self._make_rating)

    def with_claim_rules(self, rules: dict[str, Any] | None) -> "ModelPricer":
        return ModelPricer(replace(self.fit, claim_rules=rules), self._make_rating)

    def without_terms(self, names: frozenset[str]) -> "ModelPricer":
        return ModelPricer(replace(self.fit, excluded_terms=names), self._make_rating)

    def rating_at(self, parameter_values: Array) -> Rating:
        """Return the premium formula at other values of all parameters, with the same history."""
        estimates = replace(self.fit.estimates, values=parameter_values)
        return self._make_rating(replace(self.fit, estimates=estimates))

    def for_dask_workers(self) -> Any:
        pending = self.fit.history_source
        if isinstance(pending, PendingHistory) and pending.rows.is_remote:
            # The workers have the rows of the fit, so the history need not pass through the client.
            lazy_history = pending.sum_where_rows_are()
            return cluster.lazy_call(
                ModelPricer.with_history, self.with_history(None), lazy_history
            )
        return cluster.lazy_constant(self.with_history(self._summed_history()))

    def quotes_by_part(
        self, task: Task, data: Any, unseen: str | UnseenLevelRule, given: GivenColumns
    ) -> tuple[Quotes]:
        return (self.quotes(task, data, unseen, given),)

    def quotes(
        self, task: Task, data: Any, unseen: str | UnseenLevelRule, given: GivenColumns
    ) -> Quotes:
        """Read the rows to price. Without data, they are each policyholder's next period."""
        if data is not None:
            quotes = self._read_table(task, data, UnseenLevelRule.of(unseen), given)
        elif task in ("prior", "distribution") or given or self.fit.history_source is None:
            raise DataError("Pass the rows to price as data.")
        else:
            quotes = self.rating.next_period(UnseenLevelRule.of(unseen))
        # Only an additive model, whose response may have either sign, can give a negative premium.
        # That deserves a warning if no response has ever been negative.
        is_signed = self.fit.requirements.outcome.is_signed
        quotes.may_be_negative = not is_signed or self.fit.estimates.has_negatives
        return quotes

    def _read_table(
        self, task: Task, data: Any, unseen: UnseenLevelRule, given: GivenColumns
    ) -> Quotes:
        """Decide which roles the task reads from this table, and read the table into quotes."""
        table = self.fit.schema.table(data)
        fitted_roles = self.fit.schema.roles
        required, optional = self.rating.roles(task)

        def is_read(role: str) -> bool:
            if role in fitted_roles and role in required:
                return True
            if role in fitted_roles and role in optional:
                return fitted_roles.available(role, table, given)
            # The user may give an exposure, say, to a model that was fitted without one.
            return role in given and role not in ("groups", "time")

        roles = [role for role in self.keywords if is_read(role)]
        uses_experience = task != "prior" and "groups" in self.fit.requirements.roles
        return read_quotes(self.fit, table, given, roles, unseen, uses_experience)

    def given_by_part(self, given: GivenColumns) -> tuple[GivenColumns]:
        return (given,)

    def calibration_rows(
        self, data: Any, given: GivenColumns, fitted_parts: Collection[int] = ()
    ) -> CalibrationRows:
        observed = read_observed_rows(self.rating, data, given, 0 in fitted_parts)
        quotes = observed.quotes
        return CalibrationRows.select(
            quotes.valid & (quotes.volume > 0),
            y=observed.y,
            weight=self.quantity.weights(quotes.volume),
            exposure=quotes.volume if self.quantity.is_total else np.ones(len(quotes.volume)),
            prior=self.rating.uncalibrated_prior(quotes),
            factors=[self.rating.uncalibrated_factor(quotes)],
            experiences=[self.rating.experience_of(quotes)],
            left_out=observed.unpriced_or_unobserved,
        )

    def _sum_block(self, block: Rows) -> History:
        """Return the history of a block of rows, which holds all rows of its policyholders."""
        return history_of_block(
            block,
            self.fit.coefficients,
            self.fit.estimates.inestimable,
            has_exposure="exposure" in self.fit.schema.roles,
            statistics=self.rating.statistics,
        )

    def _read_new_experience(
        self, data: Any, unseen: str | UnseenLevelRule, given: GivenColumns
    ) -> tuple[Rows, list[str]]:
        """Read a table with its responses, and return its usable rows and the warnings about it."""
        fit = self.fit
        schema = fit.schema
        table = schema.table(data)
        rule = UnseenLevelRule.of(unseen)
        screen = ScreenedTable(table, schema.roles, given, schema.roles.sources)
        screen.read_response(given, fit.requirements.counts_idle_periods)
        reading = schema.read(screen, rule)
        # The call also puts the base level into the reading, in place of one without an estimate.
        _, has_unseen_level = design_with_base_levels(fit, reading, rule)
        if rule.action == "nan":
            screen.drop(has_unseen_level & screen.rows_needing_levels(), "with an unseen level")
        # The history flags a latest row with such a level, unless the user chose the base level.
        is_flagged = has_unseen_level & (rule.action != "base")
        rows = Rows.of(replace(reading, unseen=is_flagged), schema)
        messages = reading.all_notes("Left out")
        return rows, messages + spelling_warnings(schema, fit.history, screen.labels)

    def updated(
        self, data: Any, unseen: str | UnseenLevelRule, given: GivenColumns
    ) -> tuple["ModelPricer", list[str]]:
        """Return a pricer with these rows added to its history, and the warnings about them."""
        fit = self.fit
        check_keywords("update()", given, ["data", "unseen", "endog", *fit.schema.roles.sources])
        calendar = fit.schema.calendar
        if calendar is None:
            raise DataError("update needs a fit with time=, so that no period is counted twice.")
        if fit.history_source is None:  # A GLM without groups has no history to add to.
            return self, []

        history = fit.history
        rows, messages = self._read_new_experience(data, unseen, given)
        if len(rows):
            new_history = concatenate_histories([self._sum_block(block) for block in rows.blocks()])
            history = extend_history(history, new_history, calendar, fit.requirements.is_ordered)
            history = self.rating.finish_history(history)
            if fit.influential_terms:  # Calibration must tell the fitted periods from these.
                first, last = fit.history.fitted_span
                history = replace(history, fitted_first=first, fitted_last=last)
        estimates = replace(
            fit.estimates,
            notes=tuple(dict.fromkeys([*fit.estimates.notes, _UPDATED_NOTE])),
            has_negatives=fit.estimates.has_negatives or bool((rows.y < 0).any()),
        )
        updated_fit = replace(fit, estimates=estimates, history_source=history)
        return ModelPricer(updated_fit, self._make_rating), messages
