"""The Tweedie GLM."""

from typing import Any, Self

from credfit.effects.effect import CountEffect
from credfit.errors import DataError, suggest_keywords
from credfit.families.tweedie import Tweedie
from credfit.formula.source import Source
from credfit.model import Model, Options, Specification, mixed
from credfit.model_frame.outcomes import Rates, Totals
from credfit.model_frame.sample import Requirements
from credfit.tweedie.estimation import TweedieLikelihood
from credfit.tweedie.rating import TweedieRating
from credfit.tweedie.results import TweedieResults


class TweedieGLM(Model):
    r"""Claim amounts with a log link, zeros included: the tariff for totals in one model.

    Parameters
    ----------
    endog : array
        Each row's total, or with ``weights`` its amount per unit of weight.
    exog : array or DataFrame
        The design, with its own column of ones.
    groups, time, exposure, weights, offset : array
        As in `from_formula`.

    See Also
    --------
    Compound : Counts and sizes apart, with experience rating.

    Notes
    -----
    The amount per unit of exposure or weight w is a Poisson number of gamma claims, with

    .. math:: \mu = \exp(x \beta), \qquad \mathrm{Var} = \phi \mu^\text{power} / w.

    ``phi`` and ``power`` maximise the exact likelihood, which is a series (Dunn and Smyth 2005).
    The power is sought between 1.01 and 1.99, and ``fit(fixed={"power": 1.5})`` holds it.

    References
    ----------
    - Jørgensen, B. and Paes de Souza, M. C. (1994). Fitting Tweedie's compound Poisson model to
      insurance claims data. Scandinavian Actuarial Journal 1994.
    - Dunn, P. K. and Smyth, G. K. (2005). Series evaluation of Tweedie exponential dispersion model
      densities. Statistics and Computing 15.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> results = cf.TweedieGLM.from_formula("total ~ sex", data, exposure="exposure").fit()
    >>> list(results.params.index)
    ['Intercept', 'sex[T.male]', 'phi', 'power']
    """

    _results = TweedieResults

    @classmethod
    def _specify(cls, options: Options, formula: Any) -> Specification:
        needs = Requirements(Totals() if options["is_total"] else Rates(), (), takes_dask=True)
        likelihood = TweedieLikelihood(Tweedie(options["is_total"]), CountEffect())
        return mixed(likelihood, needs, formula, TweedieRating)

    @suggest_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        groups: Any = None,
        time: Any = None,
        exposure: Any = None,
        weights: Any = None,
        offset: Any = None,
    ) -> None:
        if exposure is not None and weights is not None:
            raise DataError(
                "Give exposure= if the response is a row's total, or weights= if it is an amount "
                "per unit, but not both."
            )
        columns = {"groups": groups, "time": time, "exposure": exposure, "weights": weights}
        self._read(endog, exog, {"is_total": weights is None}, **columns, offset=offset)

    @classmethod
    @suggest_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        groups: Any = None,
        time: Any = None,
        exposure: Any = None,
        weights: Any = None,
        offset: Any = None,
        subset: Any = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model from a formula and a table that has the rows without claims too.

        Parameters
        ----------
        formula : str
            A patsy formula, with any credibility terms and smooths, whose response is an amount.
        data : table
            pandas, polars, Arrow or Dask.
        groups, time : str or array, optional
            The policyholder and the period, for cluster standard errors and ``explain_premium``.
        exposure : str or array, optional
            The time insured. The response and the premium are then totals over it.
        weights : str or array, optional
            A volume such as payroll. The response and the premium are then per unit of it.
        offset : str or array, optional
            Added to the log of the mean.
        subset : array, optional
            The rows to use: a mask, or labels of the table's index.
        missing : {"drop", "raise"}
            Whether rows with a missing value are left out, with a warning, or refused.

        Raises
        ------
        DataError
            If both ``exposure`` and ``weights`` are given, or the formula or a column cannot be
            used.

        Warns
        -----
        DataWarning
            If rows are left out, as those with a negative amount are.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> model = cf.TweedieGLM.from_formula("I(total / exposure) ~ 1", data, weights="exposure")
        >>> rate = model.fit(fixed={"power": 1.5}).predict(data).iloc[0]
        >>> round(rate * data["exposure"].sum()) == round(data["total"].sum())
        True
        """
        columns = {"groups": groups, "time": time, "exposure": exposure, "weights": weights}
        return cls(
            Source.of_formula(formula, data, subset, missing), None, **columns, offset=offset
        )
