"""The public methods that calibrate, scale and tabulate a premium which is a product of factors.

Such a premium is an a priori mean (the *prior*) times one or two *experience factors*, each the
posterior mean of a random effect of the policyholder. The methods check their arguments, and hand
the work to the results' `Pricer`. Its ``parts`` are the single model, or the frequency and the
severity model of a `Compound`, and its ``rating.calibration`` has the current exponents and level.
"""

from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from credfit.errors import check_keywords, check_power, suggest_keywords
from credfit.estimation.options import values_by_name
from credfit.loadings import check_loading_name, positive_number
from credfit.model_frame.roles import ColumnKeywords, column_keywords, without_none
from credfit.rate_building.build import build_filing
from credfit.rates.rate_table import RateTable
from credfit.results.base import BaseResults


class CalibratableResults(BaseResults):
    """The base class of `Compound`, and of the results of frequency, severity and Tweedie fits."""

    @column_keywords("endog", "groups", "time", "exposure", "offset", "counts", "weights")
    def calibrate(
        self,
        data: Any,
        *,
        fixed: Any = None,
        power: float | None = None,
        **columns: Unpack[ColumnKeywords],
    ) -> Self:
        r"""Shrink the experience factors to what the claims support, and set the premium level.

        Parameters
        ----------
        data : table
            Rows with their observed claims. They are usually those of the fit.
        fixed : mapping or Series, optional
            Values at which to fix ``frequency_exponent``, ``severity_exponent`` or ``level``.
        power : float, optional
            The power of the Tweedie deviance that the exponents minimise. The default is the one
            that `validate` uses.
        endog, groups, time, exposure, offset, counts, weights : str or array, optional
            As in `Results.update`.

        Returns
        -------
        Results or Compound
            New results with the same estimates and history. Any earlier calibration is forgotten,
            and named loadings are kept.

        Raises
        ------
        DataError
            If the table lacks the response or has no claim, or if an exponent cannot be learnt
            because no policyholder has an earlier period.

        Warns
        -----
        DataWarning
            If rows have a missing value or an unseen level, and are left out. In a `Compound`,
            claims without an amount count at their expected size. Also if the calibrated premiums
            fit these rows worse than one flat rate does.

        See Also
        --------
        calibration : The values that were learnt.
        scaled : For inflation, a large-loss loading or expenses.

        Notes
        -----
        With the frequency and severity factors f and s, the premium becomes

        .. math:: \text{level} \times \text{prior} \times f^a s^b, \qquad 0 \le a, b \le 1.

        The exponents are those under which each row is best predicted from its policyholder's
        earlier periods, or without ``time`` from its other rows. The level makes those premiums add
        up to the claims. You can calibrate on later years than those of the fit. The fitted years
        then count as past experience.

        A credibility term has seen the claims that it was fitted on. So such a row is priced with
        the coefficients that its levels would have had, to first order, without its policyholder's
        claims of that period and later ones. Without ``time``, only the row itself is taken out.
        The fitted rows are recognised by their ids and periods, and by their totals. If the model
        has no ``time``, do not mix them with later rows in one table. Premiums without experience
        factors need no such correction, and add up exactly to the claims in ``data``.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
        >>> model = cf.MVNB.from_formula("claims ~ cover", data, groups="policy", time="year")
        >>> model.fit().calibrate(data).calibration.round(1).to_dict()
        {'frequency_exponent': 1.0, 'level': 1.0}
        """
        pricer = self._pricer
        given = without_none(columns)
        keywords = ["data", "fixed", "power"]
        if len(pricer.parts) == 1:  # A Compound has two responses, so endog would be ambiguous.
            keywords.append("endog")
        for part in pricer.parts:
            keywords += part.fit.schema.roles.sources  # the column keywords that it was fitted with
        check_keywords("calibrate()", given, keywords)
        check_power(power)
        fixed_values = values_by_name("fixed", fixed, list(pricer.rating.calibration))
        return self._with_pricer(pricer.calibrated(data, given, fixed_values, power))

    @suggest_keywords
    def scaled(self, factor: float, name: str | None = None) -> Self:
        """Multiply the premiums: for inflation, a large-loss loading or expenses.

        Parameters
        ----------
        factor : float
            The multiplier, such as 1.05 for a loading of 5%.
        name : str, optional
            With a name, the factor is a *named loading*: it is listed in `loadings`, has its own
            column in ``explain_premium``, and is kept by `calibrate`. A second factor with the same
            name multiplies the first. Without a name, the factor goes into the ``level`` of
            `calibration`, which `calibrate` estimates afresh.

        Returns
        -------
        Results or Compound
            New results with the same estimates, history and exponents.

        Raises
        ------
        DataError
            Unless the factor is a positive number, or if the name is that of another column of
            ``explain_premium``.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.PoissonGLM.from_formula("claims ~ cover", data).fit()
        >>> float(results.scaled(1.25).calibration["level"])
        1.25
        >>> results.scaled(1.25, name="expenses").loadings.to_dict()
        {'expenses': 1.25}
        """
        pricer = self._pricer
        factor = positive_number("factor", factor)
        positive_number("The product of the factors", pricer.rating.loaded_level * factor)
        if name is not None:
            check_loading_name(name)
            return self._with_pricer(pricer.with_loadings_added({name: factor}))
        calibration = pricer.rating.calibration
        level = calibration["level"] * factor
        return self._with_pricer(pricer.with_calibration(calibration | {"level": level}))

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
    ) -> RateTable:
        """Write the premium as a base rate and tables of relativities, which a rating system loads.

        Each column of the formulas gets one table, with all its terms multiplied together. Terms in
        several columns get a table of their own. A column of whole numbers with at most 200 values
        has a row for each value, and any other number is cut into bands.

        Parameters
        ----------
        data : table
            The book of business to be priced. It supplies the exposures, and needs no claims.
        period : optional
            The period to be priced, which settles any trend and how far past claims have faded. The
            default is the one after the last that the model has seen.
        bands : mapping, optional
            The edges of the bands for some numeric columns, as in ``{"age": [25, 35, 60]}``. Each
            such band gets the relativity that keeps its total premium in ``data``.
        tolerance : float
            How far the other bands, all together, may move a premium from the model's. It applies
            for every value in the range of the fit and of ``data``.
        base : "largest", mapping or None
            Which level of each column has the relativity 1: the one with the most exposure, the one
            that a mapping names for the column, or with None the formula's reference level.
        unseen : {"raise", "base", "nan", "latest"}
            What to do if ``data`` has a level without an estimate, as in `predict`. With "base" the
            level is listed at the relativity of the formula's reference level. With "nan" it is not
            listed.

        Returns
        -------
        RateTable

        Raises
        ------
        DataError
            If the model cannot price ``data``, has a dependence factor, or was given a column as an
            array and not by its name. Also if a table would be too large.

        Warns
        -----
        DataWarning
            As in `predict_premium`. Also if a surface is folded into the table of a factor, and
            ``data`` lacks some of its levels.

        See Also
        --------
        relativities : The multipliers term by term, with confidence intervals.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
        >>> results = cf.PoissonGLM.from_formula("claims ~ cover + s(driver_age)", data).fit()
        >>> rates = results.rate_table(data, bands={"driver_age": [25, 35, 60]})
        >>> rates.tables["driver_age"]["lower"].tolist()
        [-inf, 25.0, 35.0, 60.0]
        """
        with np.errstate(all="ignore"):  # The terms are also tried where they have no value.
            filing = build_filing(self._pricer, data, period, bands, tolerance, base, unseen)
        return RateTable(filing)

    @property
    def calibration(self) -> pd.Series:
        """The exponent of each experience factor, and the ``level``. All start at 1."""
        return pd.Series(self._pricer.rating.calibration, dtype=float)

    @property
    def loadings(self) -> pd.Series:
        """The factor of each named loading, in the order in which `scaled` added them."""
        return pd.Series(self._pricer.rating.loadings, dtype=float)
