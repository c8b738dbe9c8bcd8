"""`MultiPeril` is the public class that adds up the tariffs of several perils.

Each peril's tariff is a `Compound` of a frequency and a severity model, or the results of a
`TweedieGLM`. The methods call the same method of each, through `for_each_peril`, which puts the
peril's name before any warning or error.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from credfit.dataframes.frames import as_table
from credfit.dataframes.labels import label_as_text
from credfit.errors import DataError, format_items, suggest_keywords
from credfit.estimation.options import values_by_name
from credfit.files.writing import PathLike
from credfit.model_frame.outcomes import TOTAL_LOSS
from credfit.model_frame.roles import without_none
from credfit.peril_exposure import (
    EXPOSURE,
    has_past_exposure,
    lacks_own_exposure,
    own_exposure,
    with_own_exposure,
)
from credfit.perils import check_peril_names, for_each_peril, look_up_peril
from credfit.rates.rate_book import RateBook
from credfit.rates.rate_table import RateTable
from credfit.results.calibrated import CalibratableResults
from credfit.saving.records import SavedPerils
from credfit.saving.save import write_model


def _exposure_column(tariff: CalibratableResults) -> str | None:
    return tariff._pricer.parts[0].fit.schema.roles.sources.get("exposure")


class MultiPeril(Mapping[str, Any]):
    """The premium for several perils together: the sum of a tariff for each.

    It is a mapping from the name of a peril to its tariff. The perils do not inform each other, so
    a claim under one peril does not move the premium of another. Every warning names its peril.

    Parameters
    ----------
    perils : mapping
        For each peril a tariff for its total claims: a `Compound`, or a fitted `TweedieGLM` without
        ``weights``.

    Raises
    ------
    DataError
        If a tariff predicts anything but totals.

    See Also
    --------
    credfit.pricing.experience_table : Makes the columns of each peril from a claims file.

    Notes
    -----
    A peril "theft" that was fitted with the exposure "exposure_theft" is priced with the column
    "exposure" in a table that lacks its own, as a table of renewals does. That is also so in rows
    of `pricing.experience_table` whose "exposure" has been changed.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> data = data.assign(theft=0.3 * data["total"], glass=0.7 * data["total"])
    >>> fits = {p: cf.TweedieGLM.from_formula(f"{p} ~ sex", data).fit() for p in ("theft", "glass")}
    >>> tariff = cf.MultiPeril(fits).scaled(1.3, name="expenses")
    >>> list(tariff.explain_premium(data))
    ['theft', 'glass', 'premium']
    """

    @suggest_keywords
    def __init__(self, perils: Mapping[str, Any]) -> None:
        check_peril_names(perils)
        for name, tariff in perils.items():
            if not isinstance(tariff, CalibratableResults) or tariff._pricer.quantity != TOTAL_LOSS:
                raise DataError(
                    f"The peril {name!r} must have a tariff for total claims, which is a Compound "
                    f"or a fitted TweedieGLM without weights, not {tariff!r}."
                )
        self._perils = dict(perils)

    def __getitem__(self, name: str) -> Any:
        return look_up_peril(self._perils, name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._perils)

    def __len__(self) -> int:
        return len(self._perils)

    def __repr__(self) -> str:
        return f"<MultiPeril: {', '.join(self)}>"

    @property
    def loadings(self) -> pd.DataFrame:
        """A row for each named loading and a column for each peril, with 1 where it has none."""
        names = list(
            dict.fromkeys(name for tariff in self.values() for name in tariff.loadings.index)
        )
        columns = {name: tariff.loadings for name, tariff in self.items()}
        return pd.DataFrame(columns, index=names, dtype=float).fillna(1.0)

    @property
    def calibration(self) -> pd.DataFrame:
        """The exponents and the balance factor, with a column for each peril."""
        return pd.DataFrame({name: tariff.calibration for name, tariff in self.items()})

    def _rows_for(self, peril: str, table: pd.DataFrame) -> pd.DataFrame:
        """Return the table with the peril's exposure in the column that its tariff reads."""
        return with_own_exposure(peril, _exposure_column(self[peril]), table)

    def _by_peril(
        self, method: str, data: Any, unseen: str, columns: dict[str, Any]
    ) -> pd.DataFrame:
        """Call a pricing method of each peril, and return the results with their sum."""
        table = None if data is None else as_table(data)

        def price(name: str, tariff: Any) -> pd.Series:
            rows = None if table is None else self._rows_for(name, table)
            return getattr(tariff, method)(rows, unseen=unseen, **without_none(columns))

        premiums = for_each_peril(self, price)
        first, *others = premiums.values()
        if not all(first.index.equals(other.index) for other in others):
            raise DataError(
                "The perils were not fitted on the same rows. Pass the rows to price as data."
            )
        arrays = {name: premium.to_numpy() for name, premium in premiums.items()}
        return pd.DataFrame(arrays | {"premium": sum(arrays.values())}, first.index)

    @suggest_keywords
    def predict(
        self,
        data: Any = None,
        *,
        unseen: str = "raise",
        groups: Any = None,
        time: Any = None,
        exposure: Any = None,
    ) -> pd.Series:
        """Return the sum of the perils' a priori means, without the policyholder's experience.

        Parameters
        ----------
        data, unseen, groups, time, exposure
            As in `Results.predict`.

        Returns
        -------
        Series
            It is NaN in a row that any peril cannot price.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> fit = cf.TweedieGLM.from_formula("total ~ sex", data).fit()
        >>> cf.MultiPeril({"a": fit, "b": fit}).predict(data).equals(2 * fit.predict(data))
        True
        """
        columns = {"groups": groups, "time": time, "exposure": exposure}
        return self._by_peril("predict", data, unseen, columns)["premium"].rename("prior")

    @suggest_keywords
    def predict_premium(
        self,
        data: Any = None,
        *,
        unseen: str = "raise",
        groups: Any = None,
        time: Any = None,
        exposure: Any = None,
    ) -> pd.Series:
        """Return the sum of the perils' premiums.

        Parameters
        ----------
        data, unseen, groups, time, exposure
            As in `Results.predict_premium`.

        Returns
        -------
        Series
            It is NaN in a row that any peril cannot price.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> fit = cf.TweedieGLM.from_formula("total ~ sex", data).fit()
        >>> len(cf.MultiPeril({"a": fit, "b": fit}).predict_premium(data)) == len(data)
        True
        """
        columns = {"groups": groups, "time": time, "exposure": exposure}
        return self._by_peril("predict_premium", data, unseen, columns)["premium"]

    @suggest_keywords
    def explain_premium(
        self,
        data: Any = None,
        *,
        unseen: str = "raise",
        groups: Any = None,
        time: Any = None,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """Return a column with each peril's premium, and last their sum, ``premium``.

        For the factors of one peril's premium, use ``tariff[name].explain_premium``.

        Parameters
        ----------
        data, unseen, groups, time, exposure
            As in `Results.predict_premium`.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> fit = cf.TweedieGLM.from_formula("total ~ sex", data).fit()
        >>> list(cf.MultiPeril({"theft": fit}).explain_premium(data))
        ['theft', 'premium']
        """
        columns = {"groups": groups, "time": time, "exposure": exposure}
        return self._by_peril("predict_premium", data, unseen, columns)

    @suggest_keywords
    def calibrate(
        self, data: Any, *, fixed: Any = None, power: float | None = None
    ) -> "MultiPeril":
        """Calibrate each peril on its own claims.

        Parameters
        ----------
        data, fixed, power
            As in `Compound.calibrate`. A value in ``fixed`` applies for every peril that has it.

        Returns
        -------
        MultiPeril

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> fit = cf.TweedieGLM.from_formula("total ~ sex", data).fit()
        >>> cf.MultiPeril({"theft": fit}).calibrate(data).calibration.round(3).to_dict()
        {'theft': {'level': 1.0}}
        """
        table = as_table(data)
        values = values_by_name("fixed", fixed, list(self.calibration.index))

        def calibrate(_: str, tariff: Any) -> Any:
            own = {name: value for name, value in values.items() if name in tariff.calibration}
            return tariff.calibrate(table, fixed=own, power=power)

        return MultiPeril(for_each_peril(self, calibrate))

    @suggest_keywords
    def scaled(self, factor: Any, name: str | None = None) -> "MultiPeril":
        """Multiply the premiums of all perils, or of each by its own factor.

        Parameters
        ----------
        factor : float, mapping or Series
            One multiplier, or one for each peril, such as the ``large_loss_loading`` of
            `pricing.experience_table`.
        name : str, optional
            As in `Compound.scaled`.

        Returns
        -------
        MultiPeril

        Raises
        ------
        DataError
            Unless every peril gets a positive factor, and every factor has its peril.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> fit = cf.TweedieGLM.from_formula("total ~ sex", data).fit()
        >>> tariff = cf.MultiPeril({"a": fit, "b": fit})
        >>> tariff = tariff.scaled({"a": 1.1, "b": 1.0}, name="large losses")
        >>> tariff.loadings.loc["large losses"].tolist()
        [1.1, 1.0]
        """
        factors = dict.fromkeys(self, factor)
        if isinstance(factor, Mapping | pd.Series):
            factors = {label_as_text(peril): value for peril, value in factor.items()}
        if factors.keys() != self.keys():
            raise DataError(
                f"factor is for the perils {format_items(factors, 12)}, but the tariff has "
                f"{format_items(self, 12)}. Give one factor for each of those."
            )
        return MultiPeril(for_each_peril(self, lambda peril, t: t.scaled(factors[peril], name)))

    @suggest_keywords
    def update(self, data: Any, *, unseen: str = "raise") -> "MultiPeril":
        """Add rows to the history of every peril, without fitting again.

        Parameters
        ----------
        data, unseen
            As in `Results.update`. A Tweedie model has no experience factor, and stays as it is.

        Returns
        -------
        MultiPeril

        Examples
        --------
        >>> import credfit as cf
        >>> train, test = cf.holdout_split(cf.datasets.simulate_portfolio(2000), time="year")
        >>> panel = {"groups": "policy", "time": "year"}
        >>> counts = cf.MVNB.from_formula("claims ~ 1", train, **panel).fit()
        >>> sizes = cf.MVGP.from_formula("average ~ 1", train, **panel, counts="claims").fit()
        >>> len(cf.MultiPeril({"theft": cf.Compound(counts, sizes)}).update(test).predict_premium())
        2000
        """
        table = as_table(data)

        def update(name: str, tariff: Any) -> Any:
            has_history = any(part.fit.history_source is not None for part in tariff._pricer.parts)
            rows = self._rows_for(name, table)
            return tariff.update(rows, unseen=unseen) if has_history else tariff

        return MultiPeril(for_each_peril(self, update))

    @suggest_keywords
    def summary(self, alpha: float = 0.05) -> Any:
        """Summarise the fit of each peril in turn.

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
        >>> fit = cf.TweedieGLM.from_formula("total ~ sex", data).fit()
        >>> "theft: TweedieGLM Results" in str(cf.MultiPeril({"theft": fit}).summary())
        True
        """
        from credfit.results.summary import summarise_perils  # statsmodels is slow to load

        return summarise_perils({name: tariff._pricer for name, tariff in self.items()}, alpha)

    def save(self, path: PathLike) -> None:
        """Write all perils to one JSON file that `credfit.load` opens.

        Parameters
        ----------
        path : str or path

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> fit = cf.TweedieGLM.from_formula("total ~ sex", data).fit()
        >>> cf.MultiPeril({"theft": fit}).save("tariff.json")
        >>> cf.load("tariff.json")
        <MultiPeril: theft>
        """
        write_model(
            SavedPerils({name: tariff._saved_form() for name, tariff in self.items()}), path
        )

    @suggest_keywords
    def rate_table(
        self,
        data: Any,
        *,
        period: Any = None,
        bands: Any = None,
        tolerance: float = 0.01,
        base: Any = "largest",
        unseen: str = "raise",
    ) -> RateBook:
        """Make a rate table for each peril.

        Parameters
        ----------
        data, period, bands, tolerance, base, unseen
            As in `Compound.rate_table`. What ``bands`` and ``base`` say of a column applies for
            every peril that has it.

        Returns
        -------
        RateBook

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> fit = cf.TweedieGLM.from_formula("total ~ sex", data).fit()
        >>> cf.MultiPeril({"theft": fit, "glass": fit}).rate_table(data)
        <RateBook: theft, glass>
        """
        table = as_table(data)
        columns = {
            name: {c for part in tariff._pricer.parts for c in part.fit.schema.formula.columns}
            for name, tariff in self.items()
        }
        all_columns = set().union(*columns.values())

        def for_peril(name: str, by_column: Any) -> Any:
            """Leave out the columns of other perils. An unknown one stays, and so is refused."""
            if not isinstance(by_column, Mapping):
                return by_column
            return {
                c: v for c, v in by_column.items() if c in columns[name] or c not in all_columns
            }

        def make_table(name: str, tariff: Any) -> RateTable:
            rates = tariff.rate_table(
                self._rows_for(name, table),
                period=period,
                bands=for_peril(name, bands),
                tolerance=tolerance,
                base=for_peril(name, base),
                unseen=unseen,
            )
            # A rating system has no late claims, and so only one exposure for all perils.
            is_shared = lacks_own_exposure(name, table) or has_past_exposure(name, table)
            if _exposure_column(tariff) != own_exposure(name) or not is_shared:
                return rates
            renamed = replace(rates._filing.tariff, exposure=EXPOSURE)
            return RateTable(
                replace(rates._filing, tariff=renamed, unedited=renamed.for_new_customers())
            )

        return RateBook(for_each_peril(self, make_table))
