"""A fitted model: its estimates and the policyholders' history."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from credfit.base.basis import is_inestimable
from credfit.base.estimates import Estimates
from credfit.base.history import Contributions, History
from credfit.base.inference import Inference
from credfit.base.model import Model
from credfit.base.next_period import next_period_quotes
from credfit.base.pricer import Pricer
from credfit.base.query import (
    Quotes,
    policyholder_index,
    read_quotes,
    settle_unseen,
    spelling_notes,
)
from credfit.base.residuals import residual_table
from credfit.base.tariff import log_relativities
from credfit.errors import DataError, check_keywords, check_share, listing, suggest_keywords, warn
from credfit.formula.unseen import Unseen
from credfit.numerics.jet import Array
from credfit.numerics.parameters import Values
from credfit.numerics.ragged import lookup
from credfit.portfolio.roles import Columns, without_none
from credfit.portfolio.rows import Rows, log_exposure
from credfit.portfolio.sample import left_out_note
from credfit.portfolio.schema import Schema, held_note
from credfit.portfolio.screening import Screen
from credfit.tables import cluster
from credfit.tables.partitions import Partitions


@dataclass(frozen=True)
class Fitted:
    """The saved form of results."""

    model: str
    options: dict[str, Any]
    schema: Schema
    estimates: Estimates
    history: History | None


def _history_of(rows: Rows, results: "Results") -> list[History]:
    return list(rows.map_blocks(results._history_of_block))


def _joined(parts: list[list[History]]) -> History:
    return History.joined([history for part in parts for history in part])


@dataclass(frozen=True)
class _Pending:
    """The rows of a fit, which are summed up when a premium first needs them."""

    rows: Partitions
    results: "Results"

    def joined(self) -> Any:
        return self.rows.map(_history_of, self.results).join(_joined)


def _with_history(results: "Results", history: History) -> "Results":
    return type(results)(results.model, results._estimates, history)


class Results(Inference, Pricer):
    """What ``fit`` returns: estimates as in statsmodels, and premiums.

    Attributes
    ----------
    model
        The model that was fitted.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> results = cf.MVNB.from_formula("claims ~ sex", data, groups="policy").fit()
    >>> list(results.params.index), results.converged
    (['Intercept', 'sex[T.male]', 'r'], True)
    """

    def __init__(self, model: Model, estimates: Estimates, history: Any = None) -> None:
        self.model, self._estimates = model, estimates
        self._stored_history = history

    def __repr__(self) -> str:
        name = type(self.model).__name__
        return f"<{name} results: {self.model.formula or 'arrays'}, llf {self.llf:,.2f}>"

    # What a model's results class supplies

    @abstractmethod
    def _contributions(self, rows: Rows, predictor: Array) -> Contributions:
        """What each row adds to its policyholder's history."""

    @abstractmethod
    def _variance(self, mean: Array, volume: Array) -> Array:
        """The variance of a row with this mean, were its policyholder's effect known."""

    @abstractmethod
    def _effects(self, group: Array) -> dict[Any, Array]: ...

    @abstractmethod
    def _effect_interval(self, alpha: float) -> Any: ...

    def _compacted(self, history: History) -> History:
        return history

    def _roles(self, task: str) -> tuple[set[str], set[str]]:
        """The roles that a task must read if the model has them, and those read if present."""
        if task == "prior":
            return {"offset", "exposure"}, set()
        return {"offset", "exposure", *self.model._needs, "common"}, {"groups", "time"}

    def _base_rates(self) -> dict[str, dict[str, float]]:
        """For each base rate, the slope of its log in the structural parameters, and its log."""
        return {"": {"": 0.0}}

    def _summary_facts(self) -> list[tuple[str, str]]:
        return []

    # The fitted state

    @property
    def _schema(self) -> Schema:
        return self.model._schema

    @cached_property
    def _natural(self) -> dict[str, float]:
        return dict(zip(self._estimates.names, self._estimates.values, strict=True))

    @cached_property
    def _values(self) -> Values:
        return {p.key: p.working(self._natural[p.name]) for p in self.model._parameters}

    @cached_property
    def _coefficients(self) -> Array:
        """By design column."""
        formula = self._schema.formula
        return formula.coding @ np.array([self._natural.get(name, 0.0) for name in formula.names])

    @cached_property
    def _history(self) -> History:
        stored = self._stored_history
        if stored is None:
            raise DataError("This needs the policyholder of each row: fit with groups=.")
        if not isinstance(stored, _Pending):
            return stored
        history = stored.joined()
        return self._compacted(history.compute() if stored.rows.is_remote else history)

    def _each_policyholder(self, function: Callable[[Array], Array], group: Array) -> Array:
        """``function(who)``, computed once for each policyholder where that is less work."""
        if self._stored_history is None or len(group) <= len(self._history.ids):
            return function(group)
        return function(np.r_[np.arange(len(self._history.ids)), -1])[group]

    def _sum(self, name: str, group: Array) -> Array:
        """One of the history's sums, which is 0 for a newcomer and without groups."""
        if not (group >= 0).any():
            return np.zeros(len(group))
        return lookup(self._history.sums[name], group)

    def _history_of_block(self, rows: Rows) -> History:
        predictor = rows.predictor(self._coefficients)
        rate = (
            predictor - log_exposure(rows.volume) if "exposure" in self._schema.roles else predictor
        )
        inestimable = is_inestimable(rows.design, self._estimates.inestimable)
        used = (rows.volume > 0) & ~inestimable
        doubtful = inestimable if rows.unseen is None else inestimable | rows.unseen[rows.position]
        return History.of_block(rows, predictor, rate, doubtful, used, self._contributions)

    def _with_rows(self, rows: Partitions) -> Self:
        if "groups" in self._schema.roles:
            bare = type(self)(self.model._bare, self._estimates)
            self._stored_history = _Pending(rows, bare)
        return self

    def _shipped(self) -> Any:
        bare = type(self)(self.model._bare, self._estimates)
        stored = self._stored_history
        is_remote = isinstance(stored, _Pending) and stored.rows.is_remote
        history = stored.joined() if is_remote else self._state().history
        return cluster.remotely(_with_history, bare, history)

    def _state(self) -> Fitted:
        history = None if self._stored_history is None else self._history
        name, options = type(self.model).__name__, self.model._options
        return Fitted(name, options, self._schema, self._estimates, history)

    def __getstate__(self) -> dict[str, Any]:
        state = {"model": self.model._bare, "_estimates": self._estimates}
        sample = self.model._sample
        if "_fitted" in vars(self) or (sample is not None and sample.index is not None):
            state["_fitted"] = self._fitted
        return state | {"_stored_history": self._state().history}

    # Pricing

    @property
    def _keywords(self) -> list[str]:
        common = ["common"] if "common" in self._schema.roles else []
        return ["groups", "time", "offset", self.model._volume_role, *common]

    def _query(self, task: str, data: Any, unseen: Any, given: dict[str, Any]) -> Quotes:
        if data is not None:
            quotes = self._rows_query(task, data, Unseen.of(unseen), given)
        elif task in ("prior", "distribution") or given or self._stored_history is None:
            raise DataError("Pass the rows to price as data.")
        else:
            quotes = self._next_period(Unseen.of(unseen))
        is_additive = self.model._outcome == "averages"
        quotes.may_be_negative = not is_additive or self._estimates.has_negatives
        return quotes

    def _rows_query(self, task: str, data: Any, unseen: Unseen, given: dict[str, Any]) -> Quotes:
        table, roles = self._schema.table(data), self._schema.roles
        needed, optional = self._roles(task)
        wanted = [
            role
            for role in self._keywords
            if (role in needed and role in roles)
            or (role in optional and role in roles and roles.available(role, table, given))
            or (role in given and role not in ("groups", "time"))
        ]
        history = self._history if "groups" in wanted else None
        is_renewal = task != "prior" and "groups" in self.model._needs
        fit = self._schema, self._estimates, self._coefficients, history
        return read_quotes(*fit, table, given, wanted, unseen, is_renewal)

    def _next_period(self, unseen: Unseen) -> Quotes:
        fit = self._schema, self._estimates, self._coefficients, self._history
        return next_period_quotes(*fit, unseen)

    def _log_relativities(self, grids: dict[str, tuple[float, ...]]) -> pd.DataFrame:
        if self.model._outcome in ("averages", "shares"):
            raise DataError(
                f"In this {type(self.model).__name__} the terms add to the mean and do not "
                "multiply it, so there are no relativities. fe_params has the amounts to add."
            )
        return log_relativities(self._schema.formula, self._estimates, self._base_rates(), grids)

    @property
    def random_effects(self) -> pd.DataFrame:
        """The posterior ``mean`` and ``sd`` of each policyholder's effect."""
        index, group = policyholder_index(self._schema, self._history)
        return pd.DataFrame(self._effects(group), index=index)

    @suggest_keywords
    def effect_interval(self, alpha: float = 0.05) -> Any:
        """The shortest interval that holds 1 - alpha of the effect, before any experience.

        It is the range of bonus and malus that the fitted heterogeneity implies.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        lower, upper : float

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> model = cf.MVNB.from_formula("claims ~ 1", data, groups="policy")
        >>> [round(end, 2) for end in model.fit(fixed={"r": 3.8}).effect_interval()]
        [0.16, 2.01]
        """
        check_share("alpha", alpha)
        return self._effect_interval(alpha)

    def update(self, data: Any, *, unseen: str = "raise", **columns: Unpack[Columns]) -> Self:
        """Add rows to the history, without fitting again.

        Parameters
        ----------
        data : table
            New periods of known policyholders, or the history of new ones.
        unseen : {"raise", "base", "nan", "latest"}
            As in `predict`. With "nan" such rows are left out.
        **columns
            As in `predict`, and ``endog`` for a model made from arrays.

        Returns
        -------
        Results
            New results with the same parameters, ``llf``, ``nobs`` and ``bse``.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> train, test = cf.holdout_split(data, time="year")
        >>> old = cf.MVNB.from_formula("claims ~ 1", train, groups="policy", time="year").fit()
        >>> int(old.update(test).explain_premium()["actual"].sum()) == int(data["claims"].sum())
        True
        """
        given = without_none(columns)
        updated, notes = self._updated(data, unseen, given)
        for note in notes:
            warn(note)
        return updated

    def _updated(self, data: Any, unseen: str, given: dict[str, Any]) -> tuple[Self, list[str]]:
        schema = self._schema
        check_keywords("update()", given, ["data", "unseen", "endog", *schema.roles.sources])
        if schema.calendar is None:
            raise DataError("update needs a fit with time=, so that no period is counted twice.")
        if self._stored_history is None:  # a GLM without groups has no history to add to
            return self, []
        history, table = self._history, schema.table(data)
        rule, screen = Unseen.of(unseen), Screen(table, schema.roles, given, schema.roles.sources)
        screen.read_response(given, self.model._has_clock)
        reading = schema.read(screen, rule)
        _, strangers = settle_unseen(schema, self._estimates, reading, rule)
        if rule.action == "nan":
            screen.drop(strangers & screen.needs_levels(), "with an unseen level")
        rows = Rows.of(replace(reading, unseen=strangers & (rule.action != "base")), schema)
        notes = reading.notes + spelling_notes(schema, history, screen.labels)
        if len(rows):
            new = History.joined(list(rows.map_blocks(self._history_of_block)))
            history = self._compacted(
                history.extended(new, schema.calendar, self.model._is_ordered)
            )
        remark = "The history has been updated since the fit; the estimates are the fit's."
        estimates = replace(
            self._estimates,
            notes=(*dict.fromkeys([*self._estimates.notes, remark]),),
            has_negatives=self._estimates.has_negatives or bool((rows.y < 0).any()),
        )
        updated = type(self)(self.model, estimates, history)
        if "_fitted" in vars(self):
            updated._fitted = self._fitted
        return updated, left_out_note([screen.left_out]) + held_note([screen.remarks]) + notes

    # Residuals

    @cached_property
    def _fitted(self) -> pd.DataFrame:
        return residual_table(self)

    @property
    def fittedvalues(self) -> pd.Series:
        """The a priori mean of each row in the likelihood, under the table's index."""
        return self._fitted["premium"].rename(None)

    @property
    def resid_response(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return self._fitted["response"].rename(None)

    @property
    def resid_pearson(self) -> pd.Series:
        """`resid_response` over the standard deviation of a row without the random effect."""
        return self._fitted["pearson"].rename(None)

    # The summary

    @property
    def _notes(self) -> list[str]:
        e = self._estimates
        return [f"Held fixed: {listing(e.fixed, 12)}."] * bool(e.fixed) + list(e.notes)

    @property
    def _row_labels(self) -> dict[str, str]:
        """Names that the summary shows with a qualification."""
        return {}

    def _estimate_rows(self, alpha: float) -> pd.DataFrame:
        parts = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        return pd.concat(parts, axis=1)

    @suggest_keywords
    def summary(self, alpha: float = 0.05) -> Any:
        """The estimates, the fit statistics, and notes on whatever needs care.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.MVNB.from_formula("claims ~ sex", data, groups="policy").fit()
        >>> "AIC" in str(results.summary())
        True
        """
        from credfit.base import summary

        return summary.of_results(self, alpha)
