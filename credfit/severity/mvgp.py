"""The multivariate generalized Pareto."""

from credfit.effects.effect import SizeEffect, infinite_mean
from credfit.effects.gamma import GammaLaw
from credfit.numerics.features import POLICYHOLDERS, Feature
from credfit.numerics.jet import Value, log1p
from credfit.numerics.parameters import Values, heterogeneity
from credfit.severity.model import SeverityModel


class InverseGammaEffect(SizeEffect):
    parameters = (heterogeneity("k", reciprocal=1.0),)
    submodel = SizeEffect()

    def law(self, values: Values) -> GammaLaw:
        return GammaLaw(values["1/(k+1)"])

    def shift(self, values: Values) -> Value:
        return -log1p(-values["1/(k+1)"])

    def starts(self, submodel: Values) -> list[Values]:
        return [{"phi": 0.7 * submodel["phi"], "1/(k+1)": min(0.2 * submodel["phi"], 0.4)}]

    def features(self, fixed: Values) -> list[Feature]:
        return [Feature.of("effect", self.parameters[0], fixed, among=POLICYHOLDERS)]

    def check(self, values: Values) -> None:
        if values["1/(k+1)"] >= 1.0:
            tail = f"the tail index k + 1 is {1 / values['1/(k+1)']:.3f}, and must exceed 1"
            raise infinite_mean(tail, "fix k, as in fixed={'k': 1}")


class MVGP(SeverityModel):
    r"""Gamma claims with an inverse gamma effect for each policyholder (Jeong 2020).

    Parameters
    ----------
    endog : array
        The average claim of each row.
    exog : array or DataFrame
        The design, with its own column of ones.
    groups, time, counts, offset, dependence
        As in `from_formula`.

    See Also
    --------
    MVGB2 : Lets the data choose the shape of the claims too.
    Compound : Joins it with a frequency model.

    Notes
    -----
    With :math:`1 / \theta_i \sim \mathrm{Gamma}(k + 1, k)`, a single claim is generalized
    Pareto with tail index k + 1. For averages c of n claims with a priori means :math:`\mu`,
    the factor is

    .. math:: \frac{k \phi + \sum_t n_t c_t / \mu_t}{k \phi + \sum_t n_t}.

    References
    ----------
    - Jeong, H. (2020). Application of random effects in dependent compound risk model. University
      of Connecticut.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
    >>> model = cf.MVGP.from_formula("average ~ 1", data, groups="policy", counts="claims")
    >>> [round(end, 2) for end in model.fit(fixed={"k": 11}).effect_interval()]
    [0.49, 1.63]
    """

    _effect = InverseGammaEffect()
