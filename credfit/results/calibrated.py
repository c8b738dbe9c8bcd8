"""The calls that calibrate and scale a premium which is a product of factors."""

import numbers
from decimal import Decimal
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from credfit.errors import DataError, check_keywords, check_power
from credfit.estimation.options import as_named
from credfit.model_frame.roles import Columns, column_keywords, without_none
from credfit.results.base import BaseResults


class CalibratableResults(BaseResults):
    """The results of a frequency, severity or Tweedie model, and `Compound`, derive from this."""

    @column_keywords("endog", "groups", "time", "exposure", "offset", "counts", "weights")
    def calibrate(
        self,
        data: Any,
        *,
        fixed: Any = None,
        power: float | None = None,
        **columns: Unpack[Columns],
    ) -> Self:
        r"""Temper the experience factors as far as the claims support them, and set the level.

        Parameters
        ----------
        data : table
            Rows with their claims: usually those of the fit.
        fixed : mapping or Series, optional
            Values at which to hold ``frequency_exponent``, ``severity_exponent`` or ``level``.
        power : float, optional
            That of the Tweedie deviance which the exponents minimise. The default is `validate`'s.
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

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
        >>> model = cf.MVNB.from_formula("claims ~ cover", data, groups="policy", time="year")
        >>> model.fit().calibrate(data).calibration.round(1).to_dict()
        {'frequency_exponent': 1.0, 'level': 1.0}
        """
        pricer, given = self._pricer, without_none(columns)
        roles = [role for part in pricer.parts for role in part.fit.schema.roles.sources]
        response = ["endog"] * (len(pricer.parts) == 1)
        check_keywords("calibrate()", given, ["data", "fixed", "power", *response, *roles])
        check_power(power)
        held = as_named("fixed", fixed, list(pricer.rating.calibration))
        return self._with_pricer(pricer.calibrated(data, given, held, power))

    def scaled(self, factor: float) -> Self:
        """Multiply the level of the premiums: for inflation, a large-loss loading or expenses.

        Parameters
        ----------
        factor : float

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
        calibrate : Learns the level, and forgets any factor. So call it first.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.PoissonGLM.from_formula("claims ~ cover", data).fit()
        >>> float(results.scaled(1.25).calibration["level"])
        1.25
        """
        pricer = self._pricer
        own = pricer.rating.calibration
        is_number = isinstance(factor, numbers.Real | Decimal) and not isinstance(factor, bool)
        if not is_number or not 0 < (level := own["level"] * float(factor)) < np.inf:
            raise DataError(f"factor must be a positive number, such as 1.05, not {factor!r}.")
        return self._with_pricer(pricer.with_calibration(own | {"level": level}))

    @property
    def calibration(self) -> pd.Series:
        """The exponent of each experience factor, and the ``level``. All are 1 on a plain fit."""
        return pd.Series(self._pricer.rating.calibration, dtype=float)
