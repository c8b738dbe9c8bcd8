"""The a priori mean of some rows, with its standard error."""

import numpy as np
import pandas as pd
from scipy import sparse, special

from credfit.errors import DataError, check_share, suggest_keywords, warn_all
from credfit.estimation.joint import JointCovariance
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.pricer import ModelPricer
from credfit.experience_rating.quotes import Quotes
from credfit.formula.penalised import Credibility, variance_name
from credfit.numerics.jet import Array
from credfit.results.inference import known_cov


class Prediction:
    """What ``get_prediction`` returns: a priori means, before any experience.

    The interval is of the mean, not of the next observation. Under a log link it is symmetric on
    the log scale. A calibrated level is taken as known.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> results = cf.MVNB.from_formula("claims ~ sex", data, groups="policy").fit()
    >>> results.get_prediction(data.head(3)).conf_int().shape
    (3, 2)
    """

    def __init__(self, mean: pd.Series, error: Array, has_log_link: bool) -> None:
        self._mean, self._error, self._has_log_link = mean, error, has_log_link

    @property
    def predicted_mean(self) -> Array:
        """As ``predict`` gives it."""
        return self._mean.to_numpy(copy=True)

    @property
    def se_mean(self) -> Array:
        """Its standard error, by the delta method."""
        return self._error * (self.predicted_mean if self._has_log_link else 1.0)

    @suggest_keywords
    def conf_int(self, alpha: float = 0.05) -> Array:
        """The lower and the upper limit of each mean, at the confidence level 1 - ``alpha``."""
        check_share("alpha", alpha)
        half = special.ndtri([alpha / 2, 1 - alpha / 2]) * self._error[:, None]
        mean = self.predicted_mean[:, None]
        with np.errstate(over="ignore"):
            return mean * np.exp(half) if self._has_log_link else mean + half

    @suggest_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``mean``, ``mean_se``, and at 1 - ``alpha`` ``mean_ci_lower`` and ``mean_ci_upper``."""
        table = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(table, self._mean.index, names)


def _covariance(fit: Fit) -> JointCovariance:
    e, formula, cov = fit.estimates, fit.schema.formula, known_cov(fit.estimates)
    if e.joint is not None and not np.isnan(np.diag(cov)[: len(formula.names)]).any():
        return e.joint
    if formula.penalised and e.joint is None:
        raise DataError(
            "With credibility terms or smooths, get_prediction needs their covariance with the "
            "coefficients, which a saved file does not keep. Call it on the live fit."
        )
    coding = formula.coding[:, np.flatnonzero(np.isin(formula.names, e.names))]
    lift = sparse.block_diag([coding, sparse.eye_array(len(fit.parameters))], format="csr")
    return JointCovariance(lift, cov * np.nan if formula.penalised else cov)


def _structural_slopes(pricer: ModelPricer, quotes: Quotes, has_log_link: bool) -> Array:
    """Of the mean on the scale of its link, by central differences."""
    e, size = pricer.fit.estimates, len(pricer.fit.parameters)
    slopes, errors = np.zeros((len(quotes.valid), size)), np.sqrt(np.diag(e.cov))
    for j, i in enumerate(range(len(e.names) - size, len(e.names))):
        if (step := 1e-4 * np.min([errors[i], *np.abs(e.ranges[i] - e.values[i])])) > 0:
            moves = step * (np.arange(len(e.names)) == i)
            up, down = (pricer.rating_at(e.values + s * moves).prior(quotes) for s in (1, -1))
            slopes[:, j] = (np.log(up / down) if has_log_link else up - down) / (2.0 * step)
    return np.nan_to_num(slopes)  # a row without exposure has the mean 0


def prediction_of(pricer: ModelPricer, quotes: Quotes) -> Prediction:
    assert quotes.design is not None
    has_log_link = pricer.fit.requirements.outcome.has_log_link
    with np.errstate(all="ignore"):  # the table reports what is not finite
        mean = quotes.table({"premium": pricer.rating.prior(quotes)})["premium"]
        slopes = _structural_slopes(pricer, quotes, has_log_link)
    variance = _covariance(pricer.fit).variances(quotes.design, slopes)
    for term, basis in zip(pricer.fit.schema.formula.penalised, quotes.design.bases, strict=True):
        if isinstance(term, Credibility):  # a level that the fit never saw has its prior
            variance += (basis.codes == term.size) * pricer.fit.natural[variance_name(term)]
    if (unknown := quotes.valid & np.isnan(variance)).any():
        quotes.notes.append(
            f"The mean has no standard error in {quotes.describe(unknown)}: a parameter has none, "
            "their class is a single cluster, or raw powers cancel, which poly(x, 2) avoids."
        )
    warn_all(quotes.notes)
    return Prediction(mean, np.sqrt(np.where(quotes.valid, variance, np.nan)), has_log_link)
