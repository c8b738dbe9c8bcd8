"""Opening a saved model."""

from typing import Any

from credfit.base.estimates import Estimates
from credfit.base.history import Cells, History
from credfit.base.model import Model
from credfit.base.results import Fitted, Results
from credfit.compound import Compound, FittedPair
from credfit.data.codec import read_model
from credfit.data.formula import Factor, Formula, Part, Term
from credfit.data.periods import Calendar
from credfit.data.roles import Roles
from credfit.data.schema import Schema
from credfit.data.writing import PathLike
from credfit.errors import DataError

# The names and fields of these classes are the file format. To change one, raise the format's
# version and convert older files as they are read.
_RECORDS = [FittedPair, Fitted, Schema, Roles, Formula, Factor, Part, Term, Calendar]
_RECORDS += [Estimates, History, Cells]


def _restore(state: Fitted) -> Any:
    model = Model._classes[state.model]._without_rows(state.schema, state.options)
    results = model._results(model, state.estimates, state.history)
    if list(results.params.index) != model.data.param_names or len(results._coefficients) != sum(
        part.size for part in state.schema.formula.parts
    ):
        raise ValueError("the parameters do not match the formula")
    if state.history is not None:
        state.history.check()
    return results


def load(path: PathLike) -> Results | Compound:
    """Open a model that ``save`` wrote.

    Nothing in the file is unpickled, and its formula must pass a whitelist before it can run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Results or Compound
        It prices, updates and saves like the original. It has no residuals, which need the rows.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> results = cf.MVNB.from_formula("claims ~ sex", data, groups="policy").fit()
    >>> results.save("model.json")
    >>> cf.load("model.json").predict_premium(data).equals(results.predict_premium(data))
    True
    """
    state = read_model(path, _RECORDS)
    try:
        if isinstance(state, FittedPair):
            return Compound(_restore(state.frequency), _restore(state.severity))
        return _restore(state)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise DataError(f"{path} is damaged or has been edited: {error!r}.") from error
