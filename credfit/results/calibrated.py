"""The public methods that calibrate and scale a premium which is a product of factors.

Such a premium is an a priori mean (the *prior*) times one or two *experience factors*, each the
posterior mean of a random effect of the policyholder. The methods check their arguments, and hand
the work to the results' `Pricer`. Its ``parts`` are the single model, or the frequency and the
severity model of a `Compound`, and its ``rating.calibration`` has the current exponents and level.
"""

import numbers
from decimal import Decimal
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from credfit.errors import DataError, check_keywords, check_power
from credfit.estimation.options import values_by_name
from credfit.model_frame.roles import ColumnKeywords, column_keywords, without_none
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
            Values at which to hold ``frequency_exponent``, ``severity_exponent`` or ``level``.
        power : float, optional
            The power of the Tweedie deviance that the exponents minimise. The default is the one
            that `validate` uses.
        endog, groups, time, exposure, offset, counts, weights : str or array, optional
            As in `Results.update`.

        Returns
        -------
        Results or Compound
            New results with the same estimates and history. Any earlier calibration is forgotten.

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

    def scaled(self, factor: float) -> Self:
        """Multiply the level of the premiums: for inflation, a large-loss loading or expenses.

        Parameters
        ----------
        factor : float
            The multiplier, such as 1.05 for a loading of 5%.

        Returns
        -------
        Results or Compound
            New results with the same estimates, history and exponents.

        Raises
        ------
        DataError
            Unless the factor is a positive number.

        See Also
        --------
        calibrate : Estimates the level afresh, and so undoes any scaling. Call it first.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.PoissonGLM.from_formula("claims ~ cover", data).fit()
        >>> float(results.scaled(1.25).calibration["level"])
        1.25
        """
        pricer = self._pricer
        calibration = pricer.rating.calibration
        is_number = isinstance(factor, numbers.Real | Decimal) and not isinstance(factor, bool)
        level = calibration["level"] * float(factor) if is_number else np.nan
        if not 0 < level < np.inf:
            raise DataError(f"factor must be a positive number, such as 1.05, not {factor!r}.")
        return self._with_pricer(pricer.with_calibration(calibration | {"level": level}))

    @property
    def calibration(self) -> pd.Series:
        """The exponent of each experience factor, and the ``level``. All start at 1."""
        return pd.Series(self._pricer.rating.calibration, dtype=float)
