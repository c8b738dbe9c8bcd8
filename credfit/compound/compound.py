"""The public face of a compound tariff."""

import copy
from dataclasses import replace
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from credfit.compound.pricer import CompoundPricer
from credfit.compound.rating import CompoundQuotes
from credfit.errors import DataError, suggest_keywords, warn_all
from credfit.files.writing import PathLike
from credfit.frequency.bonus_malus import bonus_malus_table
from credfit.frequency.results import FrequencyResults
from credfit.model_frame.roles import Columns, column_keywords, without_none
from credfit.model_frame.rows import Rows
from credfit.model_frame.sample import rows_at_hand
from credfit.results.calibrated import CalibratableResults
from credfit.saving.save import write_compound
from credfit.severity.results import SeverityResults


def _are_alike(counts: Rows, sizes: Rows) -> bool:
    """Equal labels do not show that two tables have their rows in the same order."""
    has_ids = counts.groups is not None and sizes.groups is not None
    ids = [pd.factorize(rows.group)[0] for rows in (counts, sizes)]
    gaps = 0 if counts.period is None or sizes.period is None else counts.period - sizes.period
    is_paid = sizes.volume > 0
    return bool(
        (counts.y[is_paid] >= sizes.volume[is_paid]).all()
        and (not has_ids or np.array_equal(*ids))
        and not np.ptp(gaps)
    )


class Compound(CalibratableResults):
    r"""The premium for the total claim amount, from a fitted frequency and severity model.

    ``explain_premium`` gives five columns whose product is the premium: ``frequency_prior``,
    ``frequency_factor``, ``severity_prior`` (without the count's term), ``severity_factor`` and
    ``dependence_factor``. Once it is calibrated or scaled there is a sixth, ``level``. ``predict``
    is the a priori mean, dependence factor included.

    Parameters
    ----------
    frequency : FrequencyResults
    severity : SeverityResults
        Fitted with the same ``groups``. If they are calibrated, their exponents hold and their
        levels multiply. `calibrate` sets those aside, and leaves the two as they are.

    Raises
    ------
    DataError
        If the two are swapped, are other models, or have different ``groups``.

    See Also
    --------
    validate : Scores its premiums on held-out periods.

    Notes
    -----
    The dependence factor is :math:`E[N e^{\gamma N}] / E[N]` under the law of the next count
    (Jeong 2020). It is 1 for a severity model without dependence.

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

    _calibration: dict[str, float] | None = None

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
        roles = [part._pricer.fit.schema.roles for part in (frequency, severity)]
        names = [part.sources.get("groups") for part in roles]
        if all("groups" in part for part in roles) and names[0] != names[1]:
            raise DataError(
                f"The frequency model has {roles[0].title('groups')} and the severity model "
                f"{roles[1].title('groups')}. Fit both with the same groups."
            )
        self.frequency, self.severity = frequency, severity

    @property
    def _pricer(self) -> CompoundPricer:
        return CompoundPricer(self.frequency._pricer, self.severity._pricer, self._calibration)

    @_pricer.setter
    def _pricer(self, pricer: CompoundPricer) -> None:
        self.frequency = self.frequency._with_pricer(pricer.frequency)
        self.severity = self.severity._with_pricer(pricer.severity)
        self._calibration = pricer.calibration

    def _with_pricer(self, pricer: CompoundPricer) -> Self:
        other = copy.copy(self)
        other._pricer = pricer
        return other

    def _write(self, path: PathLike) -> None:
        frequency, severity = self.frequency._pricer.fit, self.severity._pricer.fit
        write_compound(frequency, severity, self._calibration, path)

    def _fitted_means(self) -> pd.Series:
        counts, sizes = self.frequency._rows, self.severity._rows
        (rows, index), (_, labels) = rows_at_hand(counts.sample), rows_at_hand(sizes.sample)
        assert sizes.sample is not None
        others = sizes.sample.rows.parts[0]
        place = pd.Index(others.position).get_indexer(rows.position)
        if (
            not labels.equals(index)
            or (place < 0).any()
            or not _are_alike(rows, others.take(place))
        ):
            raise DataError("The two models were not fitted on the same rows. Pass them as data.")
        others = replace(others.take(place), volume=np.ones(len(rows)))
        first, second = counts.quotes_of(rows, index), sizes.quotes_of(others, index)
        quotes = CompoundQuotes(
            **vars(replace(first, valid=first.valid & second.valid)), severity=second
        )
        means = quotes.table({"premium": self._pricer.rating.prior(quotes)})["premium"]
        warn_all(quotes.notes)
        return means

    def __repr__(self) -> str:
        return f"<Compound {self._pricer.name}, llf {self.llf:,.2f}>"

    @column_keywords("groups", "time", "exposure", "offset")
    def bonus_malus(
        self, row: Any, years: int = 5, claims: int = 4, **columns: Unpack[Columns]
    ) -> pd.DataFrame:
        """The frequency factor of one risk profile, by years insured and claims made.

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
        pricer, given = self._pricer, self._given("bonus_malus", columns)
        table = bonus_malus_table(pricer.frequency, row, years, claims, given)
        return table ** pricer.rating.calibration["frequency_exponent"]

    @column_keywords("groups", "time", "exposure", "offset", "counts")
    def update(self, data: Any, *, unseen: str = "raise", **columns: Unpack[Columns]) -> Self:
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
        pricer, notes = self._pricer.updated(data, unseen, without_none(columns))
        warn_all(notes)
        return self._with_pricer(pricer)
