"""The public class `TweedieGLM`.

Its parent `Model` reads the table (``_read``) and provides ``fit``. This class supplies the
arguments, and a `Specification`, which says what the table must contain, which likelihood is
maximised and how premiums are computed. A `ModelInput` is a formula together with its table.
"""

from typing import Any, Self

from credfit.effects.effect import CountEffect
from credfit.errors import DataError, suggest_keywords
from credfit.families.tweedie import Tweedie
from credfit.formula.formula import Formula
from credfit.formula.source import ModelInput
from credfit.model import Model, Options, Specification, specify_mixed_model
from credfit.model_frame.outcomes import LossRates, LossTotals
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
        The design matrix. It must include a column of ones if an intercept is wanted.
    groups, time, exposure, weights, offset : array
        As in `from_formula`.

    See Also
    --------
    Compound : Separate models of counts and sizes, with experience rating.

    Notes
    -----
    The amount per unit of exposure or weight w is the sum of a Poisson number of gamma claims,
    with

    .. math:: \mu = \exp(x \beta), \qquad \mathrm{Var} = \phi \mu^\text{power} / w.

    ``phi`` and ``power`` maximise the exact likelihood, which is a series (Dunn and Smyth 2005).
    The power is sought between 1.01 and 1.99, and ``fit(fixed={"power": 1.5})`` fixes it.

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
    def _specify(cls, options: Options, formula: Formula | None) -> Specification:
        """Assemble the model for a response that is a total, or else a rate per unit of weight."""
        is_total = options["is_total"]
        required_columns = ()
        requirements = Requirements(
            LossTotals() if is_total else LossRates(), required_columns, takes_dask=True
        )
        no_random_effect = CountEffect()  # This base class is the constant 1.
        likelihood = TweedieLikelihood(Tweedie(is_total), no_random_effect)
        return specify_mixed_model(likelihood, requirements, formula, TweedieRating)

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
        options = {"is_total": weights is None}
        columns = {"groups": groups, "time": time, "exposure": exposure, "weights": weights}
        self._read(endog, exog, options, **columns, offset=offset)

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
        # The source takes the place of both endog and exog.
        source = ModelInput.of_formula(formula, data, subset, missing)
        return cls(
            source,
            None,
            groups=groups,
            time=time,
            exposure=exposure,
            weights=weights,
            offset=offset,
        )
