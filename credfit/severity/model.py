"""What severity models share: an average of claims, whose mean may depend on their number."""

from typing import Any, ClassVar, Self

from credfit.effects.effect import Effect
from credfit.errors import DataError, check_flag, suggest_keywords, warn_all
from credfit.families.gamma import Gamma
from credfit.formula.source import Source
from credfit.model import Model, Options, Specification, mixed
from credfit.model_frame.outcomes import Sizes
from credfit.model_frame.sample import Requirements
from credfit.severity.diagnostics import average_beside
from credfit.severity.estimation import SizeLikelihood
from credfit.severity.results import SeverityResults


class SeverityModel(Model):
    """A subclass gives its effect, and its family if that is not the gamma."""

    _family: ClassVar[type[Gamma]] = Gamma
    _effect: ClassVar[Effect]
    _results = SeverityResults

    @classmethod
    def _specify(cls, options: Options, formula: Any) -> Specification:
        needs = Requirements(Sizes(), ("groups",) * bool(cls._effect.parameters), takes_dask=True)
        return mixed(
            SizeLikelihood(cls._family(options["dependence"]), cls._effect), needs, formula
        )

    def _null_options(self) -> Options:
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
        check_flag("dependence", dependence)
        source = Source.of(endog, exog)
        if dependence and counts is None:
            raise DataError("dependence=True needs counts=, the number of claims in each row.")
        name = counts if isinstance(counts, str) else getattr(counts, "name", None)
        if any(name in expression.columns for expression in source.expressions.values()):
            raise DataError(
                f"The formula uses the claim count {name!r}, which is not known when a policy is "
                "priced. Take it out, and pass dependence=True."
            )
        options = {"dependence": bool(dependence)}
        self._read(source, None, options, groups=groups, time=time, counts=counts, offset=offset)
        if (sample := self._sample) is not None and not sample.rows.is_remote:
            (notes,) = sample.rows.gather(average_beside, source.table, self.endog_names)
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
            hold credibility terms such as ``(1 | postcode)``, and smooths such as ``s(age)``.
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
        columns = {"groups": groups, "time": time, "counts": counts, "offset": offset}
        return cls(
            Source.of_formula(formula, data, subset, missing),
            None,
            **columns,
            dependence=dependence,
        )
