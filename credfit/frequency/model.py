"""The base class of the frequency models, with the constructors that they share.

The parent `Model` reads the table (``_read``) and provides ``fit``. This class supplies the
arguments, and a `Specification`, which says what the table must contain, which likelihood is
maximised and how premiums are computed. A `ModelInput` is a formula together with its table.
"""

from typing import Any, ClassVar, Self

from credfit.effects.effect import CountEffect
from credfit.errors import suggest_keywords
from credfit.estimation.mixed import MixedLikelihood
from credfit.families.poisson import Poisson
from credfit.formula.formula import Formula
from credfit.formula.source import ModelInput
from credfit.frequency.results import FrequencyResults
from credfit.model import Model, Options, Specification, specify_mixed_model
from credfit.model_frame.outcomes import ClaimCounts
from credfit.model_frame.sample import Requirements


class FrequencyModel(Model):
    """A model of claim counts that are Poisson with a log link, given a policyholder's effect.

    A subclass sets ``_effect``, the distribution of that random effect, which has no parameters in
    a GLM. A subclass with another likelihood overrides ``_specify`` instead.
    """

    _effect: ClassVar[CountEffect]
    _results = FrequencyResults

    @classmethod
    def _specify(cls, options: Options, formula: Formula | None) -> Specification:
        """Assemble the model. Only one with a random effect requires ``groups``."""
        required_columns = ("groups",) if cls._effect.parameters else ()
        requirements = Requirements(ClaimCounts(), required_columns, takes_dask=True)
        return specify_mixed_model(MixedLikelihood(Poisson(), cls._effect), requirements, formula)

    @suggest_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        groups: Any = None,
        time: Any = None,
        exposure: Any = None,
        offset: Any = None,
    ) -> None:
        options: Options = {}
        self._read(endog, exog, options, groups=groups, time=time, exposure=exposure, offset=offset)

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
        offset: Any = None,
        subset: Any = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model from a formula and a table with a row for each policyholder and period.

        Each keyword takes a column name, which is read again at prediction, or an array.

        Parameters
        ----------
        formula : str
            A patsy formula whose response is the claim count. It may contain credibility terms such
            as ``(1 | postcode)``, and smooths such as ``s(age)``.
        data : table
            pandas, polars, Arrow or Dask.
        groups : str or array
            The policyholder. A GLM can do without it.
        time : str or array, optional
            The period. `DynamicMVNB` and ``update`` need it.
        exposure : str or array, optional
            The time insured, which multiplies the mean.
        offset : str or array, optional
            Added to the log of the mean: the log of an existing tariff's rate, for example.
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
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> cf.MVNB.from_formula("claims ~ sex", data, groups="policy").exog_names
        ['Intercept', 'sex[T.male]']
        """
        # The source takes the place of both endog and exog.
        source = ModelInput.of_formula(formula, data, subset, missing)
        return cls(source, None, groups=groups, time=time, exposure=exposure, offset=offset)
