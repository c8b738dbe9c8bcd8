"""The public class of the credibility model with a common effect and correlated errors.

``_specify`` gives the base class the model's three parts: the covariance of its rows, the class
that computes its premiums, and what it requires of a table. `Outcome` is a response that may be
any real number, and `PositiveAmounts` is one that is modelled by its log. The options "family" and
"target" are saved with a fit.
"""

from typing import Any, Self

from credfit.errors import DataError, check_choice, suggest_keywords
from credfit.formula.formula import Formula
from credfit.formula.source import ModelInput
from credfit.linear.common_covariance import CommonCovariance
from credfit.linear.model import LinearModel, linear_specification
from credfit.linear.ratings.common import CommonRating
from credfit.linear.results import LinearResults
from credfit.model import Options, Specification
from credfit.model_frame.outcomes import Outcome, PositiveAmounts
from credfit.model_frame.sample import Requirements


class CommonEffects(LinearModel):
    r"""Credibility with an effect that risks share, and with errors that are correlated in time.

    It includes the models of Yeo and Valdez (2004), Ebrahimzadeh et al. (2013) and Pongsart et al.
    (2016). The methods of `fit` are "ml", the default, and "reml".

    Parameters
    ----------
    endog : array
        The average per unit of weight.
    exog : array or DataFrame
        The design, with its own column of ones.
    groups, time, weights, offset, common, family, target
        As in `from_formula`.

    See Also
    --------
    BuhlmannStraub : The case a1 = 0 and rho = 0.

    Notes
    -----
    .. math:: y_{it} = x_{it} \beta + \Lambda_c + \Theta_i + \varepsilon_{it}

    The common effect :math:`\Lambda_c` has the variance ``a1``, and the risk's effect
    :math:`\Theta_i` has the variance ``tau2``. An error of weight w has the variance
    ``sigma2`` / w, and the correlation ``rho`` with the other errors of the same risk.

    ``a1`` can be estimated only from several common effects or with a fixed intercept, and ``rho``
    only from weights that vary. Otherwise they are NaN, with a warning, and the premium is one that
    does not depend on them.

    References
    ----------
    - Yeo, K. L. and Valdez, E. A. (2004). Claim dependence with common effects in credibility
      models. University of New South Wales.
    - Ebrahimzadeh, M., Ibrahim, N. A., Jemain, A. A. and Kilicman, A. (2013). Claim dependence with
      common effects in credibility models with error uniform dependence. World Applied Sciences
      Journal 27(12).
    - Pongsart, T., Sangaroon, K. and Sattayatham, P. (2016). Some Bayesian premiums obtained by
      using the common effect in claim dependence model. Thai Journal of Mathematics.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
    >>> model = cf.CommonEffects.from_formula("claims ~ 1", data, groups="policy", common="cover")
    >>> list(model.fit(fixed={"rho": 0}).structural_params.index)
    ['sigma2', 'tau2', 'a1', 'rho']
    """

    _results = LinearResults

    @suggest_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        groups: Any = None,
        time: Any = None,
        weights: Any = None,
        offset: Any = None,
        common: Any = None,
        family: str = "normal",
        target: str = "risk",
    ) -> None:
        check_choice("family", family, ("normal", "lognormal"))
        check_choice("target", target, ("risk", "next"))
        if family == "lognormal" and weights is not None:
            raise DataError(
                "The lognormal family takes no weights: sigma2 / w in the exponent would send a "
                "small risk's premium to infinity. Use family='normal', or GammaGLMM with counts=."
            )
        options = {"family": family, "target": target}
        self._read(
            endog,
            exog,
            options,
            groups=groups,
            time=time,
            weights=weights,
            offset=offset,
            common=common,
        )

    @classmethod
    @suggest_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        groups: Any = None,
        time: Any = None,
        weights: Any = None,
        offset: Any = None,
        common: Any = None,
        family: str = "normal",
        target: str = "risk",
        subset: Any = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model from a formula and a table with a row for each risk and period.

        Parameters
        ----------
        formula, data, groups, time, weights, offset
            As in `BuhlmannStraub.from_formula`.
        common : str or array, optional
            Each of its values has its own common effect, whether risks are nested in it (a
            region) or cross it (a year). By default the whole portfolio has one.
        family : {"normal", "lognormal"}
            The lognormal model is the normal one for the log of the response, without weights.
        target : {"risk", "next"}
            The premium estimates the risk's own mean, as in the papers, or its next observation,
            which also carries over the correlated error. They agree where rho is 0.
        subset : array, optional
            The rows to use: a mask, or labels of the table's index.
        missing : {"drop", "raise"}
            Whether rows with a missing value are left out, with a warning, or refused.

        Raises
        ------
        DataError
            If the formula or a column cannot be used, or a value is impossible. The message names
            the rows.

        Warns
        -----
        DataWarning
            If rows are left out, or the formula or the data look other than intended.

        Examples
        --------
        >>> import credfit as cf
        >>> claims = cf.datasets.simulate_portfolio(500, 4, seed=0).query("claims > 0")
        >>> model = cf.CommonEffects.from_formula(
        ...     "average ~ 1", claims, groups="policy", common="year", family="lognormal"
        ... )
        """
        source = ModelInput.of_formula(formula, data, subset, missing)
        return cls(
            source,
            None,
            groups=groups,
            time=time,
            weights=weights,
            offset=offset,
            common=common,
            family=family,
            target=target,
        )

    @classmethod
    def _specify(cls, options: Options, formula: Formula | None) -> Specification:
        outcome = PositiveAmounts() if options["family"] == "lognormal" else Outcome()
        return linear_specification(CommonCovariance(), CommonRating, Requirements(outcome))
