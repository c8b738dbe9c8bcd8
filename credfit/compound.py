"""The total claim amount: a frequency model times a severity model."""

from dataclasses import dataclass, replace
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from credfit.base.next_period import has_covariates
from credfit.base.pricer import Pricer
from credfit.base.query import Quotes
from credfit.base.results import Fitted, Results
from credfit.base.tariff import multiplied
from credfit.errors import DataError, check_keywords, listing, suggest_keywords, warn
from credfit.frequency.results import FrequencyResults
from credfit.numerics.distribution import Predictive
from credfit.numerics.jet import Array
from credfit.numerics.mixtures import CompoundTotal, MixedPoisson
from credfit.numerics.ragged import lookup
from credfit.portfolio.roles import Columns, without_none
from credfit.severity.results import SeverityResults
from credfit.tables import cluster
from credfit.tables.labels import locate

_FACTORS = (
    "frequency_prior",
    "frequency_factor",
    "severity_prior",
    "severity_factor",
    "dependence_factor",
)


@dataclass(frozen=True)
class FittedPair:
    """The saved form of a compound tariff."""

    frequency: Fitted
    severity: Fitted


@dataclass
class _Pair(Quotes):
    """The frequency model's query, with the severity model's predictor and positions."""

    severity: Any = None


def _own(results: Results, given: dict[str, Any]) -> dict[str, Any]:
    """The keywords that one part takes. An offset goes to the part that has one."""
    roles = results._schema.roles
    return {
        role: v for role, v in given.items() if role in roles or role == results.model._volume_role
    }


class Compound(Pricer):
    r"""The premium for the total claim amount, from a fitted frequency and severity model.

    ``explain_premium`` gives five columns whose product is the premium: ``frequency_prior``,
    ``frequency_factor``, ``severity_prior`` (without the count's term), ``severity_factor`` and
    ``dependence_factor``. ``predict`` is the a priori mean, dependence factor included.

    Parameters
    ----------
    frequency : FrequencyResults
    severity : SeverityResults
        Fitted with the same ``groups``.

    Notes
    -----
    The dependence factor is :math:`E[N e^{\gamma N}] / E[N]` under the law of the next count
    (Jeong 2020). It is 1 for a severity model without dependence.

    Examples
    --------
    >>> import credfit as cf
    >>> train, test = cf.holdout_split(cf.datasets.simulate_portfolio(2000, 5, seed=0), time="year")
    >>> frequency = cf.MVNB.from_formula("claims ~ sex", train, groups="policy").fit()
    >>> model = cf.MVGP.from_formula("average ~ 1", train, groups="policy", counts="claims")
    >>> severity = model.fit()
    >>> cf.Compound(frequency, severity).explain_premium(test).shape[1]
    6
    """

    @suggest_keywords
    def __init__(self, frequency: FrequencyResults, severity: SeverityResults) -> None:
        if isinstance(frequency, SeverityResults) and isinstance(severity, FrequencyResults):
            raise DataError("The two are swapped: Compound takes the frequency model first.")
        if not isinstance(frequency, FrequencyResults):
            raise DataError(
                "frequency must be a fitted PoissonGLM, MVNB, PoissonGLMM or DynamicMVNB, not "
                f"{frequency!r}."
            )
        if not isinstance(severity, SeverityResults):
            raise DataError(
                f"severity must be a fitted GammaGLM, GammaGLMM, MVGP or MVGB2, not {severity!r}."
            )
        roles = frequency._schema.roles, severity._schema.roles
        names = [part.sources.get("groups") for part in roles]
        if all("groups" in part for part in roles) and names[0] != names[1]:
            raise DataError(
                f"The frequency model has {roles[0].title('groups')} and the severity model "
                f"{roles[1].title('groups')}. Fit both with the same groups."
            )
        self.frequency, self.severity = frequency, severity

    def __repr__(self) -> str:
        return f"<Compound {self._name}, llf {self.llf:,.2f}>"

    @property
    def _name(self) -> str:
        return " x ".join(type(part.model).__name__ for part in self._parts)

    @property
    def _parts(self) -> tuple[FrequencyResults, SeverityResults]:
        return self.frequency, self.severity

    @property
    def _k_params(self) -> int:
        return sum(part._estimates.k_params for part in self._parts)

    @property
    def llf(self) -> float:
        """The sum of the two log-likelihoods."""
        return self.frequency.llf + self.severity.llf

    @property
    def nobs(self) -> int:
        """The number of rows in the frequency model."""
        return self.frequency.nobs

    @property
    def aic(self) -> float:
        """Akaike's criterion, with the parameters of both models."""
        return 2.0 * (self._k_params - self.llf)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `nobs` as the sample size."""
        return float(self._k_params * np.log(self.nobs) - 2.0 * self.llf)

    @property
    def _keywords(self) -> list[str]:
        return ["groups", "time", "exposure", "offset"]

    @property
    def _explained_columns(self) -> list[str]:
        return [*_FACTORS, "premium"] if self.frequency._explained_columns else []

    def _check_offset(self, given: dict[str, Any]) -> None:
        if "offset" in given and sum("offset" in part._schema.roles for part in self._parts) != 1:
            raise DataError(
                "offset= is clear only where exactly one of the two models has an offset. Fit them "
                "with offsets by column name."
            )

    def _query(self, task: str, data: Any, unseen: str, given: dict[str, Any]) -> _Pair:
        self._check_offset(given)
        if data is None and task in ("premium", "explain") and not given:
            first, second = self._next_periods(unseen)
        else:
            first, second = (p._query(task, data, unseen, _own(p, given)) for p in self._parts)
        notes = list(dict.fromkeys(first.notes + second.notes))
        return _Pair(
            **vars(replace(first, valid=first.valid & second.valid, notes=notes)), severity=second
        )

    def _next_periods(self, unseen: str) -> tuple[Quotes, Quotes]:
        """The severity may have been fitted on the rows with claims, and lack the latest ones."""
        first = self.frequency._query("premium", None, unseen, {})
        if not has_covariates(self.severity._schema):
            return first, self._severity_of_all(first)
        second = self.severity._query("premium", None, unseen, {})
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
        if "groups" in severity._schema.roles:
            group = locate(quotes.index, severity._history.ids, "groups")
        predictor = np.full(size, severity._coefficients[0])
        return Quotes(quotes.index, quotes.valid, predictor, np.ones(size), group, quotes.common)

    def _check_same_rows(self, first: Quotes, second: Quotes) -> None:
        counts, sizes = (part._history for part in self._parts)
        units = {getattr(part._schema.calendar, "unit", None) for part in self._parts}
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
            has_covariates(self.frequency._schema) or self.frequency.model._is_ordered
        ):
            first.notes.append(
                f"The frequency model lacks the latest row of {listing(first.index[gap > 0], 3)}, "
                "so their claim count is priced from an earlier one."
            )

    def _dependence(self, quotes: _Pair, counts: MixedPoisson, expected: Array) -> Array:
        gamma = self.severity._gamma
        if not gamma:
            return np.ones(len(expected))
        log_factor = counts.log_dependence(gamma)
        if (infinite := quotes.valid & (log_factor > 700)).any():
            limit = counts.gamma_limit()[infinite].min()
            raise DataError(
                f"The dependence factor is infinite in {quotes.describe(infinite)}: gamma is "
                f"{gamma:.4g}"
                + (f", and its limit there is {limit:.4g}" if limit <= gamma else "")
                + ". Fit the severity without dependence or with a fixed gamma, or use a frequency "
                "model with a lighter tail."
            )
        if (perverse := quotes.valid & (gamma * expected < -1.0)).any():
            quotes.notes.append(
                f"In {quotes.describe(perverse)} the expected count is above -1 / gamma = "
                f"{-1 / gamma:.4g}, where more claims lower the premium. Check these premiums, or "
                "fit without dependence."
            )
        return np.exp(log_factor)

    def _prior(self, quotes: _Pair) -> Array:
        counts = self.frequency._counts(quotes, with_history=False)
        dependence = self._dependence(quotes, counts, counts.rate)
        return counts.rate * np.exp(quotes.severity.predictor) * dependence

    def _explain(self, quotes: _Pair) -> dict[str, Array]:
        counts, factor = self.frequency._counts(quotes), self.frequency._factor(quotes)
        factors = [
            counts.rate,
            factor,
            np.exp(quotes.severity.predictor),
            self.severity._factor(quotes.severity),
            self._dependence(quotes, counts, counts.rate * factor),
        ]
        return dict(zip(_FACTORS, factors, strict=True)) | {"premium": np.prod(factors, axis=0)}

    def _distribution(self, quotes: _Pair) -> Predictive:
        prior, group = np.exp(quotes.severity.predictor), quotes.severity.group

        def sizes(rows: Array, n: Array, multiple: Array) -> Predictive:
            return self.severity._average(prior[rows] * multiple, n, group[rows])

        counts = self.frequency._counts(quotes)
        return CompoundTotal(counts, sizes, self.severity._gamma, self._premium(quotes))

    def _log_relativities(self, grids: dict[str, tuple[float, ...]]) -> pd.DataFrame:
        return multiplied(*(part._log_relativities(grids) for part in self._parts))

    def _state(self) -> FittedPair:
        return FittedPair(self.frequency._state(), self.severity._state())

    def _shipped(self) -> Any:
        return cluster.remotely(Compound, self.frequency._shipped(), self.severity._shipped())

    def update(self, data: Any, *, unseen: str = "raise", **columns: Unpack[Columns]) -> Self:
        """Add rows to the history of both models, without fitting again.

        Parameters
        ----------
        data, unseen, **columns
            As in `Results.update`.

        Returns
        -------
        Compound

        Examples
        --------
        >>> import credfit as cf
        >>> train, test = cf.holdout_split(cf.datasets.simulate_portfolio(2000), time="year")
        >>> panel = {"groups": "policy", "time": "year"}
        >>> frequency = cf.MVNB.from_formula("claims ~ 1", train, **panel).fit()
        >>> severity = cf.MVGP.from_formula("average ~ 1", train, **panel, counts="claims").fit()
        >>> len(cf.Compound(frequency, severity).update(test).predict_premium())
        2000
        """
        given = without_none(columns)
        roles = [role for part in self._parts for role in part._schema.roles.sources]
        check_keywords("update()", given, ["data", "unseen", *roles])
        self._check_offset(given)
        frequency, first = self.frequency._updated(data, unseen, _own(self.frequency, given))
        severity, second = self.severity._updated(data, unseen, _own(self.severity, given))
        for note in dict.fromkeys(first + second):
            warn(note)
        return type(self)(frequency, severity)

    @suggest_keywords
    def summary(self, alpha: float = 0.05) -> Any:
        """The joint fit statistics, and the summaries of both models.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> frequency = cf.PoissonGLM.from_formula("claims ~ 1", data).fit()
        >>> severity = cf.GammaGLM.from_formula("average ~ 1", data, counts="claims").fit()
        >>> "PoissonGLM x GammaGLM" in str(cf.Compound(frequency, severity).summary())
        True
        """
        from credfit.base import summary

        left = [
            ("Model:", self._name),
            ("No. Observations:", str(self.nobs)),
            ("No. Parameters:", str(self._k_params)),
        ]
        tables = [summary.facts_table("Compound Results", left, summary.criteria(self))]
        notes = []
        for title, part in zip(("Frequency", "Severity"), self._parts, strict=True):
            tables += part.summary(alpha).tables
            notes += [f"{title}: {note}" for note in part._notes]
        return summary.summary_of(tables, notes)
