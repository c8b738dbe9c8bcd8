"""statsmodels' measures of fit, which `Results` takes as members.

All but the likelihoods are of the a priori means, before any experience or calibration.
"""

from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError, check_choice, suggest_keywords
from credfit.results.tariff import pricer_of, rows_of

_KINDS = {"cs": True, "cox-snell": True, "lr": True, "mcf": False, "mcfadden": False}


def resid_deviance(self: Any) -> pd.Series:
    """The signed root of each row's share of `deviance`, before experience."""
    return rows_of(self).table["deviance"].rename(None)


def deviance(self: Any) -> float:
    """The deviance of `fittedvalues`, before experience, and not divided by a dispersion.

    It is Poisson's for counts, the gamma's for positive amounts, the binomial's for shares, the
    normal's for other averages, and in `TweedieGLM` that of its power.
    """
    return rows_of(self).deviance()


def pearson_chi2(self: Any) -> float:
    """Pearson's statistic of `fittedvalues`, before experience, and not divided by a dispersion."""
    return float(rows_of(self).table["squares"].sum())


def null_deviance(self: Any) -> float:
    """The `deviance` of the model of `llnull`, before experience, at this fit's Tweedie power."""
    return rows_of(self).null(is_for_deviance=True).deviance()


def llnull(self: Any) -> float:
    """The `llf` of the same class with an intercept alone, which is fitted on first use.

    That model keeps the exposure, offset, weights, policyholder's effect and held structural
    parameters. It has no dependence on the count.
    """
    return rows_of(self).null().pricer.fit.estimates.llf


@suggest_keywords
def pseudo_rsquared(self: Any, kind: str = "cs") -> float:
    """What the rating factors add to the model of `llnull`. Both have the policyholder's effect.

    Parameters
    ----------
    kind : {"cs", "mcf"}
        Cox and Snell's 1 - exp(2 (llnull - llf) / nobs), or McFadden's 1 - llf / llnull. The
        second has a meaning for counts alone.

    Returns
    -------
    float

    Raises
    ------
    DataError
        For a loaded model, or a REML fit.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> 0 < cf.PoissonGLM.from_formula("claims ~ cover", data).fit().pseudo_rsquared() < 0.1
    True
    """
    check_choice("kind", kind := str(kind).lower(), _KINDS)
    if pricer_of(self).fit.estimates.method == "reml":
        raise DataError("REML likelihoods of two formulas cannot be compared. Use method='ml'.")
    if _KINDS[kind]:
        return float(-np.expm1(2.0 * (self.llnull - self.llf) / self.nobs))
    return 1.0 - self.llf / self.llnull
