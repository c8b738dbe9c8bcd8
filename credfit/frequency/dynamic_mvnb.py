"""The multivariate negative binomial with a risk level that drifts."""

from typing import Any

from credfit.families.poisson import Poisson
from credfit.frequency.dynamic_likelihood import DynamicLikelihood
from credfit.frequency.dynamic_rating import DynamicRating
from credfit.frequency.model import FrequencyModel
from credfit.frequency.mvnb import GammaEffect
from credfit.model import Options, Specification, mixed
from credfit.model_frame.outcomes import Counts
from credfit.model_frame.sample import Requirements
from credfit.numerics.features import Feature
from credfit.numerics.parameters import Linear, Parameter, Values

_AT_EDGE = (
    "At 1, old claims do not fade here, and the premiums are those of MVNB. At 0, a period says "
    "nothing about the next."
)
_DELTA = Parameter("delta", Linear(0.25, 0.0, 1.0), 0.0, 1.0, (0.0, 1.0), 1.0, at_edge=_AT_EDGE)


class DriftingEffect(GammaEffect):
    parameters = (*GammaEffect.parameters, _DELTA)
    submodel = GammaEffect()
    is_static_count = False

    def starts(self, submodel: Values) -> list[Values]:
        if submodel["1/r"] > 0.05:
            return [{"delta": 0.85}]
        return [{"1/r": 0.1, "delta": delta} for delta in (0.85, 0.1)]

    def as_submodel(self, submodel: Values) -> Values:
        return submodel | {"delta": 1.0}

    def features(self, fixed: Values) -> list[Feature]:
        caveat = (
            "Without an effect, delta has no meaning, so this ratio has no standard null "
            "distribution and the p-value is approximate. Test MVNB against the GLM first."
        )
        (effect,) = self.submodel.features(fixed)
        own = {"among": effect.among, "needs": (effect.name,), "caveat": caveat}
        return [effect, Feature.of("drift", _DELTA, fixed, **own)]


class DynamicMVNB(FrequencyModel):
    r"""Poisson counts with a gamma effect that drifts, so that old claims fade (Ahn et al. 2023).

    This is the model to start with wherever the table has a period.

    Parameters
    ----------
    endog : array
        The claim counts.
    exog : array or DataFrame
        The design, with its own column of ones.
    groups, time, exposure, offset : array
        As in `from_formula`.

    See Also
    --------
    MVNB : The special case in which old claims never fade.
    RegimeSwitching : For a risk level that changes at a stroke.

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
    def _specify(cls, options: Options, formula: Any) -> Specification:
        needs = Requirements(Counts(), ("groups", "time"), takes_dask=True, is_ordered=True)
        return mixed(DynamicLikelihood(Poisson(), DriftingEffect()), needs, formula, DynamicRating)
