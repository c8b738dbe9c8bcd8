"""`Compound` is the public class that prices the total claim amount with two fitted models.

It inherits ``predict_premium``, ``calibrate`` and the other pricing methods, which hand their work
to a `CompoundPricer`. The results of each model have a ``_pricer``, whose ``fit`` holds the
estimates and the policyholders' history, and ``_rows``, which holds the rows that it was fitted on.

`Rows` are such rows as arrays. ``y`` is the response, ``volume`` is the exposure in a frequency
model and the number of claims in a severity model, and ``position`` is the row's place in the
user's table. A *role* is a keyword that names a column, such as "groups".
"""

import copy
from dataclasses import replace
from types import MappingProxyType
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from credfit.compound.pricer import CompoundPricer, with_joint_validity
from credfit.errors import DataError, suggest_keywords, warn_all
from credfit.frequency.bonus_malus import bonus_malus_table
from credfit.frequency.results import FrequencyResults
from credfit.loadings import Loadings
from credfit.model_frame.roles import ColumnKeywords, column_keywords, without_none
from credfit.model_frame.rows import Rows
from credfit.model_frame.sample import fitted_rows_in_table_order
from credfit.results.calibrated import CalibratableResults
from credfit.saving.records import SavedCompound
from credfit.severity.results import SeverityResults


def _are_consistent(count_rows: Rows, size_rows: Rows) -> bool:
    """Say whether the rows of the two fits can be the same observations, in the same order.

    Two tables may have equal indexes and yet have been sorted differently. So the claim counts, the
    policyholders and the periods are compared too, as far as both models have them.
    """
    has_claims = size_rows.volume > 0
    # The severity model may count fewer claims, such as only the paid ones, but never more.
    if not (count_rows.y[has_claims] >= size_rows.volume[has_claims]).all():
        return False
    if count_rows.groups is not None and size_rows.groups is not None:
        count_groups, _ = pd.factorize(count_rows.group)
        size_groups, _ = pd.factorize(size_rows.group)
        if not np.array_equal(count_groups, size_groups):
            return False
    if count_rows.period is None or size_rows.period is None:
        return True
    # The two models may number their periods from different origins.
    return not np.ptp(count_rows.period - size_rows.period)


def _check_models(frequency: FrequencyResults, severity: SeverityResults) -> None:
    """Raise an error unless these are a frequency and a severity fit with the same groups."""
    if isinstance(frequency, SeverityResults) and isinstance(severity, FrequencyResults):
        raise DataError("The two models are swapped: Compound takes the frequency model first.")
    if not isinstance(frequency, FrequencyResults):
        raise DataError(
            f"frequency must be a fitted model of claim counts, such as MVNB, not {frequency!r}."
        )
    if not isinstance(severity, SeverityResults):
        raise DataError(
            f"severity must be a fitted GammaGLM, GammaGLMM, MVGP or MVGB2, not {severity!r}."
        )
    frequency_roles = frequency._pricer.fit.schema.roles
    severity_roles = severity._pricer.fit.schema.roles
    if "groups" not in frequency_roles or "groups" not in severity_roles:
        return
    if frequency_roles.sources["groups"] != severity_roles.sources["groups"]:
        raise DataError(
            f"The frequency model has {frequency_roles.title('groups')} and the severity model "
            f"{severity_roles.title('groups')}. Fit both with the same groups."
        )


class Compound(CalibratableResults):
    r"""The premium for the total claim amount, from a fitted frequency and severity model.

    ``explain_premium`` gives five columns whose product is the premium: ``frequency_prior``,
    ``frequency_factor``, ``severity_prior`` (without the term in the claim count),
    ``severity_factor`` and ``dependence_factor``. Once the tariff is calibrated or scaled there is
    a sixth, ``level``, and each named loading has one more. ``predict`` gives the a priori mean,
    including the dependence factor.

    Parameters
    ----------
    frequency : FrequencyResults
        The fitted model of the claim count.
    severity : SeverityResults
        The fitted model of the average claim, with the same ``groups``. If the two models are
        calibrated, their exponents apply and their levels multiply. `calibrate` replaces those
        values for the compound tariff, and does not change the two models. Their named loadings
        all apply.

    Raises
    ------
    DataError
        If the two models are swapped, are of other classes, or have different ``groups``.

    See Also
    --------
    validate : Scores its premiums on held-out periods.

    Notes
    -----
    The dependence factor is :math:`E[N e^{\gamma N}] / E[N]` under the predictive distribution of
    the next claim count N (Jeong 2020). It is 1 for a severity model without dependence.

    References
    ----------
    - Jeong, H. (2020). Application of random effects in dependent compound risk model. University
      of Connecticut.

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

    # The exponents and the level, once the pair has been calibrated or scaled as a whole
    _calibration: dict[str, float] | None = None
    # The named loadings of the pair, beside any that the two models have
    _loadings: Loadings = MappingProxyType({})

    @suggest_keywords
    def __init__(self, frequency: FrequencyResults, severity: SeverityResults) -> None:
        _check_models(frequency, severity)
        self.frequency = frequency
        self.severity = severity

    @property
    def _pricer(self) -> CompoundPricer:
        """The pricer is built on each use, so that it follows ``frequency`` and ``severity``."""
        frequency = self.frequency._pricer
        severity = self.severity._pricer
        return CompoundPricer(frequency, severity, self._calibration, dict(self._loadings))

    @_pricer.setter
    def _pricer(self, pricer: CompoundPricer) -> None:
        self.frequency = self.frequency._with_pricer(pricer.frequency)
        self.severity = self.severity._with_pricer(pricer.severity)
        self._calibration = pricer.calibration
        self._loadings = pricer.loadings

    def _with_pricer(self, pricer: CompoundPricer) -> Self:
        """Return a copy that has the histories and the calibration of this pricer."""
        tariff = copy.copy(self)
        tariff._pricer = pricer
        return tariff

    def _saved_form(self) -> SavedCompound:
        frequency = self.frequency._saved_form()
        severity = self.severity._saved_form()
        return SavedCompound(frequency, severity, self._calibration, dict(self._loadings))

    def _matching_severity_rows(self, count_rows: Rows, index: pd.Index) -> Rows:
        """Return the severity model's row for each row of the frequency fit.

        ``index`` is that of the frequency model's table. It is an error if the tables differ.
        """
        sample = self.severity._rows.sample
        _, severity_index = fitted_rows_in_table_order(
            sample
        )  # It raises an error if the rows were not kept.
        assert sample is not None
        all_size_rows = sample.rows.parts[0]  # These include the rows without a claim.
        position = pd.Index(all_size_rows.position).get_indexer(count_rows.position)
        if severity_index.equals(index) and (position >= 0).all():
            size_rows = all_size_rows.take(position)
            if _are_consistent(count_rows, size_rows):
                return size_rows
        raise DataError("The two models were not fitted on the same rows. Pass them as data.")

    def _fitted_means(self) -> pd.Series:
        """Return the a priori mean total of each row that the frequency model was fitted on."""
        count_rows, index = fitted_rows_in_table_order(self.frequency._rows.sample)
        size_rows = self._matching_severity_rows(count_rows, index)
        # A severity row without a claim would not be valid, so each is priced for one claim.
        size_rows = replace(size_rows, volume=np.ones(len(size_rows)))
        count_quotes = self.frequency._rows.quotes_of(count_rows, index)
        size_quotes = self.severity._rows.quotes_of(size_rows, index)
        count_quotes = with_joint_validity(count_quotes, size_quotes)
        prior = self._pricer.rating.prior(count_quotes, size_quotes)
        means = count_quotes.table({"premium": prior})["premium"]
        warn_all(count_quotes.notes)
        return means

    def __repr__(self) -> str:
        return f"<Compound {self._pricer.name}, llf {self.llf:,.2f}>"

    @column_keywords("groups", "time", "exposure", "offset")
    def bonus_malus(
        self, row: Any, years: int = 5, claims: int = 4, **columns: Unpack[ColumnKeywords]
    ) -> pd.DataFrame:
        """Tabulate the frequency factor of one risk profile, by years insured and claims made.

        It is the ``frequency_factor`` of `explain_premium`, so it follows this tariff's
        calibration. The severity factor, which depends on the sizes of the claims, and the
        dependence factor are not in the table.

        Parameters
        ----------
        row, years, claims, groups, time, exposure, offset
            As in `FrequencyResults.bonus_malus`.

        Returns
        -------
        DataFrame
            A row for each number of years from 1, and a column for each number of claims from 0.

        Raises
        ------
        DataError
            Unless ``row`` is one row with an exposure and no missing value.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(2000)
        >>> panel = {"groups": "policy", "time": "year"}
        >>> frequency = cf.MVNB.from_formula("claims ~ 1", data, **panel).fit()
        >>> severity = cf.MVGP.from_formula("average ~ 1", data, **panel, counts="claims").fit()
        >>> tariff = cf.Compound(frequency, severity).calibrate(data)
        >>> tariff.bonus_malus({}, years=3, claims=2).shape
        (3, 3)
        """
        pricer = self._pricer
        given = self._given("bonus_malus", columns)
        table = bonus_malus_table(pricer.frequency, row, years, claims, given)
        return table ** pricer.rating.calibration["frequency_exponent"]

    @column_keywords("groups", "time", "exposure", "offset", "counts")
    def update(
        self, data: Any, *, unseen: str = "raise", **columns: Unpack[ColumnKeywords]
    ) -> Self:
        """Add rows to the history of both models, without fitting again.

        Parameters
        ----------
        data, unseen, groups, time, exposure, offset, counts
            As in `Results.update`.

        Returns
        -------
        Compound

        Raises
        ------
        DataError
            If the fit has no ``time``, or the history already has one of these periods.

        Warns
        -----
        DataWarning
            As in `Results.update`.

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
        pricer, messages = self._pricer.updated(data, unseen, without_none(columns))
        warn_all(messages)
        return self._with_pricer(pricer)
