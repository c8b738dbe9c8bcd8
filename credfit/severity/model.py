"""The base class of the severity models, with the constructors that they share.

The response is the average size of a row's claims, and its mean may depend on their number. The
parent `Model` reads the table (``_read``) and provides ``fit``. This class supplies the arguments,
and a `Specification`, which says what the table must contain, which likelihood is maximised and how
premiums are computed. A `ModelInput` is a formula, or a pair of arrays, together with its table.
"""

from typing import Any, ClassVar, Self

from credfit.effects.effect import Effect
from credfit.errors import DataError, check_flag, suggest_keywords, warn_all
from credfit.families.gamma import Gamma
from credfit.formula.formula import Formula
from credfit.formula.source import ModelInput
from credfit.model import Model, Options, Specification, specify_mixed_model
from credfit.model_frame.outcomes import ClaimSizes
from credfit.model_frame.sample import Requirements
from credfit.severity.diagnostics import find_column_of_averages
from credfit.severity.estimation import SeverityLikelihood
from credfit.severity.results import SeverityResults


def _refuse_count_in_formula(source: ModelInput, counts: Any) -> None:
    """Raise if the formula uses the column of claim counts, given by name or as a Series."""
    name = counts if isinstance(counts, str) else getattr(counts, "name", None)
    if any(name in expression.columns for expression in source.expressions.values()):
        raise DataError(
            f"The formula uses the claim count {name!r}, which is not known when a policy is "
            "priced. Take it out, and pass dependence=True."
        )


class SeverityModel(Model):
    """A model of average claim sizes, with a log link.

    A subclass sets ``_effect``, the distribution of the policyholder's random effect, which has no
    parameters in a GLM. It also sets ``_family`` if the claims are not gamma, given that effect.
    """

    _family: ClassVar[type[Gamma]] = Gamma
    _effect: ClassVar[Effect]
    _results = SeverityResults

    @classmethod
    def _specify(cls, options: Options, formula: Formula | None) -> Specification:
        """Assemble the model. Only one with a random effect requires ``groups``."""
        required_columns = ("groups",) if cls._effect.parameters else ()
        requirements = Requirements(ClaimSizes(), required_columns, takes_dask=True)
        likelihood = SeverityLikelihood(cls._family(options["dependence"]), cls._effect)
        return specify_mixed_model(likelihood, requirements, formula)

    def _null_options(self) -> Options:
        """Return the options of the null model, which has no dependence on the count either."""
        return {"dependence": False}

    @suggest_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        groups: Any = None,
        time: Any = None,
        counts: Any = None,
        offset: Any = None,
        dependence: bool = False,
    ) -> None:
        """Check the arguments, which `from_formula` describes, and read the table."""
        check_flag("dependence", dependence)
        source = ModelInput.of(endog, exog)
        if dependence and counts is None:
            raise DataError("dependence=True needs counts=, the number of claims in each row.")
        _refuse_count_in_formula(source, counts)
        options = {"dependence": bool(dependence)}
        self._read(source, None, options, groups=groups, time=time, counts=counts, offset=offset)
        self._warn_if_response_is_total(source)

    def _warn_if_response_is_total(self, source: ModelInput) -> None:
        """Warn if the response is the count times another column. Dask tables are not checked."""
        sample = self._sample
        if sample is None or sample.rows.is_remote:
            return
        # A table in memory is a single partition, so there is a single result.
        (notes,) = sample.rows.gather(find_column_of_averages, source.table, self.endog_names)
        warn_all(notes)
        sample.notes.extend(notes)

    @classmethod
    @suggest_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        groups: Any = None,
        time: Any = None,
        counts: Any = None,
        offset: Any = None,
        dependence: bool = False,
        subset: Any = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model from a formula and a table with a row for each policyholder and period.

        Keep the rows without claims in the table: levels and knots are learnt from them too.

        Parameters
        ----------
        formula : str
            A patsy formula whose response is the row's average claim, or ``I(total / n)``. It may
            contain credibility terms such as ``(1 | postcode)``, and smooths such as ``s(age)``.
        data : table
            pandas, polars, Arrow or Dask.
        groups : str or array
            The policyholder. A GLM can do without it.
        time : str or array, optional
            The period, which ``update`` needs.
        counts : str or array, optional
            How many claims the average is of. Without it, a row is one claim.
        offset : str or array, optional
            Added to the log of the mean.
        dependence : bool
            Whether the log of the mean also has the term ``gamma`` times the count.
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
        >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
        >>> model = cf.MVGP.from_formula(
        ...     "average ~ 1", data, groups="policy", counts="claims", dependence=True
        ... )
        >>> list(model.fit().params.index)
        ['Intercept', 'gamma', 'phi', 'k']
        """
        # The source takes the place of both endog and exog.
        source = ModelInput.of_formula(formula, data, subset, missing)
        return cls(
            source,
            None,
            groups=groups,
            time=time,
            counts=counts,
            offset=offset,
            dependence=dependence,
        )
