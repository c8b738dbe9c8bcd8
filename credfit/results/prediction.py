"""The a priori means of some rows, with their standard errors, for ``Results.get_prediction``.

An a priori mean depends on a row's covariates, and not on its policyholder's experience. Its
standard error comes from the delta method, on the scale of the link. It covers the coefficients and
also the *structural parameters*, which are all the others, since some of those enter the mean.

`Quotes` are the rows as arrays, with their design matrix. A `ModelPricer` has the estimates in its
``fit``, and its ``rating.prior`` computes the means.
"""

import numpy as np
import pandas as pd
from scipy import sparse, special

from credfit.errors import DataError, check_proportion, suggest_keywords, warn_all
from credfit.estimation.joint import JointCovariance
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.pricer import ModelPricer
from credfit.experience_rating.quotes import Quotes
from credfit.formula.penalised import CredibilityTerm, variance_name
from credfit.numerics.jet import Array
from credfit.results.inference import delta_method_covariance

# The step of a central difference is this fraction of the parameter's standard error. If the end of
# the parameter's range is nearer than that, it is this fraction of the distance to it.
_RELATIVE_STEP = 1e-4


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
        self._mean = mean
        self._link_error = error  # the standard error of the mean, or under a log link of its log
        self._has_log_link = has_log_link

    @property
    def predicted_mean(self) -> Array:
        """The a priori mean of each row, as ``predict`` gives it."""
        return self._mean.to_numpy(copy=True)

    @property
    def se_mean(self) -> Array:
        """The standard error of each mean, by the delta method."""
        return self._link_error * (self.predicted_mean if self._has_log_link else 1.0)

    @suggest_keywords
    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the lower and upper limit of each mean, at the confidence level 1 - ``alpha``."""
        check_proportion("alpha", alpha)
        margins = special.ndtri([alpha / 2, 1 - alpha / 2]) * self._link_error[:, None]
        mean = self.predicted_mean[:, None]
        with np.errstate(over="ignore"):
            return mean * np.exp(margins) if self._has_log_link else mean + margins

    @suggest_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a table of ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.

        The limits are at the confidence level 1 - ``alpha``.
        """
        table = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(table, self._mean.index, names)


def _joint_covariance(fit: Fit) -> JointCovariance:
    """Return the covariance of the design's coefficients and the structural parameters.

    A fit with penalised terms or ill-conditioned columns has kept one, as ``estimates.joint``.
    Otherwise it is made from the covariance of the reported parameters.
    """
    estimates = fit.estimates
    formula = fit.schema.formula
    cov = delta_method_covariance(estimates)
    lacks_an_error = np.isnan(np.diag(cov)[: len(formula.names)]).any()  # among the coefficients
    if estimates.joint is not None and not lacks_an_error:
        return estimates.joint
    if formula.penalised:
        if estimates.joint is None:
            raise DataError(
                "With credibility terms or smooths, get_prediction needs their covariance with the "
                "coefficients, which a saved file does not keep. Call it on the live fit."
            )
        cov = cov * np.nan  # It leaves out the penalised terms, so no standard error can be given.
    # formula.coding turns the reported coefficients into those of the design's columns.
    coding = formula.coding[:, np.flatnonzero(np.isin(formula.names, estimates.names))]
    jacobian = sparse.block_diag([coding, sparse.eye_array(len(fit.parameters))], format="csr")
    return JointCovariance(jacobian, cov)


def _structural_derivatives(pricer: ModelPricer, quotes: Quotes, has_log_link: bool) -> Array:
    """Differentiate each row's mean, or its log, in each structural parameter.

    The result has shape (rows, parameters), and comes from central differences. Its column is 0 for
    a parameter without a standard error.
    """
    estimates = pricer.fit.estimates
    n_structural = len(pricer.fit.parameters)
    n_coefficients = len(estimates.names) - n_structural
    standard_errors = np.sqrt(np.diag(estimates.cov))
    derivatives = np.zeros((len(quotes.valid), n_structural))
    for column in range(n_structural):
        i = n_coefficients + column
        distances_to_bounds = np.abs(estimates.ranges[i] - estimates.values[i])
        step = _RELATIVE_STEP * np.min([standard_errors[i], *distances_to_bounds])
        if step > 0:  # It is NaN without a standard error.
            shift = np.zeros(len(estimates.names))
            shift[i] = step
            above = pricer.rating_at(estimates.values + shift).prior(quotes)
            below = pricer.rating_at(estimates.values - shift).prior(quotes)
            difference = np.log(above / below) if has_log_link else above - below
            derivatives[:, column] = difference / (2.0 * step)
    return np.nan_to_num(derivatives)  # A row without exposure has the mean 0, and so gives 0 / 0.


def predict_with_errors(pricer: ModelPricer, quotes: Quotes) -> Prediction:
    """Return the rows' a priori means with their standard errors, and issue any warnings."""
    assert quotes.design is not None
    fit = pricer.fit
    has_log_link = fit.requirements.outcome.has_log_link
    with np.errstate(all="ignore"):  # Quotes.table refuses a mean that is not finite.
        mean = quotes.table({"premium": pricer.rating.prior(quotes)})["premium"]
        derivatives = _structural_derivatives(pricer, quotes, has_log_link)
    variance = _joint_covariance(fit).variances(quotes.design, derivatives)

    # In a credibility term, a level that the fit never saw has an effect with the prior variance.
    for term, basis in zip(fit.schema.formula.penalised, quotes.design.bases, strict=True):
        if isinstance(term, CredibilityTerm):
            is_new_level = basis.codes == term.size
            variance += is_new_level * fit.natural_values[variance_name(term)]

    has_no_error = quotes.valid & np.isnan(variance)
    if has_no_error.any():
        quotes.notes.append(
            f"The mean has no standard error in {quotes.describe(has_no_error)}: a parameter has "
            "none, their class is a single cluster, or raw powers cancel, which poly(x, 2) avoids."
        )
    warn_all(quotes.notes)
    return Prediction(mean, np.sqrt(np.where(quotes.valid, variance, np.nan)), has_log_link)
