"""The public class `DynamicMVNB`, the multivariate negative binomial with an effect that drifts.

The parent `FrequencyModel` provides the constructors and the fit. `DynamicLikelihood` computes the
likelihood with a filter, and `DynamicRating` the premiums. `DriftingEffect` declares the
parameters, their starting values and the special cases. Its dictionaries of `Values` have r in
the form "1/r", which is the variance of the effect.
"""

from credfit.families.poisson import Poisson
from credfit.formula.formula import Formula
from credfit.frequency.dynamic_likelihood import DynamicLikelihood
from credfit.frequency.dynamic_rating import DynamicRating
from credfit.frequency.model import FrequencyModel
from credfit.frequency.mvnb import GammaEffect
from credfit.model import Options, Specification, specify_mixed_model
from credfit.model_frame.outcomes import ClaimCounts
from credfit.model_frame.sample import Requirements
from credfit.numerics.features import Feature
from credfit.numerics.parameters import LinearScale, Parameter, Values

# The autocorrelation of the effect from one period to the next
_DELTA = Parameter(
    "delta",
    LinearScale(0.25, 0.0, 1.0),  # The optimiser moves it between 0 and 1, in units of 0.25.
    low=0.0,
    high=1.0,
    edges=(0.0, 1.0),  # Both ends of the range are allowed.
    null=1.0,  # Here the model is MVNB.
    at_edge=(
        "At delta = 1, old claims do not fade, and the premiums are those of MVNB. At delta = 0, a "
        "period says nothing about the next."
    ),
)
_CLEAR_EFFECT_VARIANCE = 0.05  # An estimate of MVNB's 1 / r above this is a safe starting value.
_PERSISTENT_DELTA = 0.85  # With this starting value, old claims fade slowly.
_SHORT_LIVED_DELTA = 0.1


class DriftingEffect(GammaEffect):
    """A gamma multiplier of a policyholder's expected claims, with the autocorrelation delta."""

    parameters = (*GammaEffect.parameters, _DELTA)
    submodel = GammaEffect()  # MVNB is fitted first, to get starting values.
    is_static_count_effect = False

    def starts(self, submodel: Values) -> list[Values]:
        """Return the points to search from, as changes to the estimates ``submodel`` of MVNB.

        If MVNB finds hardly any effect, there may still be one that is too short-lived for it to
        see. The search then starts from a larger variance, with both a high and a low delta.
        """
        if submodel["1/r"] > _CLEAR_EFFECT_VARIANCE:
            return [{"delta": _PERSISTENT_DELTA}]
        return [{"1/r": 0.1, "delta": delta} for delta in (_PERSISTENT_DELTA, _SHORT_LIVED_DELTA)]

    def as_submodel(self, submodel: Values) -> Values:
        """Return the values at which this model equals MVNB with the given estimates."""
        return submodel | {"delta": 1.0}

    def features(self, fixed: Values) -> list[Feature]:
        """Describe r and delta to the likelihood-ratio test, given the parameters that were held.

        delta matters only if the effect has a variance, so a test against the GLM has a caveat.
        """
        caveat = (
            "Without an effect, delta has no meaning, so this ratio has no standard null "
            "distribution and the p-value is approximate. Test MVNB against the GLM first."
        )
        (variance,) = self.submodel.features(fixed)
        drift = Feature.of(
            "drift", _DELTA, fixed, among=variance.among, needs=(variance.name,), caveat=caveat
        )
        return [variance, drift]


class DynamicMVNB(FrequencyModel):
    r"""Poisson counts with a gamma effect that drifts, so that old claims fade (Ahn et al. 2023).

    This is the model to start with wherever the table has a period.

    Parameters
    ----------
    endog : array
        The claim counts.
    exog : array or DataFrame
        The design matrix. It must include a column of ones if an intercept is wanted.
    groups, time, exposure, offset : array
        As in `from_formula`.

    See Also
    --------
    MVNB : The special case in which old claims never fade.
    RegimeSwitching : For a risk level that changes abruptly.

    Notes
    -----
    The effect starts as Gamma(a, b) with a = b = r. A period adds its claims to a and its
    expected claims to b. After h periods, with :math:`d = \delta^h`,

    .. math:: 1 / b' = d^2 / b + (1 - d^2) / r, \qquad a' / b' = d \, a / b + 1 - d.

    ``delta`` = 1 is `MVNB`, and 0 is the negative binomial with independent periods.

    References
    ----------
    - Ahn, J. Y., Jeong, H., Lu, Y. and Wüthrich, M. V. (2023). A classification of
      observation-driven state-space count models for panel data. arXiv 2308.16058.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(3000, 6, seed=0, r=1.0, delta=0.7)
    >>> model = cf.DynamicMVNB.from_formula("claims ~ ncd", data, groups="policy", time="year")
    >>> list(model.fit().structural_params.index)
    ['r', 'delta']
    """

    @classmethod
    def _specify(cls, options: Options, formula: Formula | None) -> Specification:
        """Assemble the model: what it requires of a table, its likelihood and its pricing rule."""
        requirements = Requirements(
            ClaimCounts(), ("groups", "time"), takes_dask=True, is_ordered=True
        )
        likelihood = DynamicLikelihood(Poisson(), DriftingEffect())
        return specify_mixed_model(likelihood, requirements, formula, DynamicRating)
