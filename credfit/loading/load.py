"""Opening a model that ``save`` wrote."""

from typing import Any

import numpy as np

from credfit.compound.compound import Compound
from credfit.errors import DataError
from credfit.files.writing import PathLike
from credfit.loading import checks, format_1
from credfit.loading.models import restore
from credfit.results.results import Results
from credfit.saving.codec import DamageError, decode, expect, read_document
from credfit.saving.records import Fitted, FittedPair, from_record


def _calibrated(results: Any, calibration: dict[str, float] | None) -> Any:
    if calibration is None:
        return results
    expect(hasattr(results, "calibrate"), "the calibration")
    expect(list(calibration) == list(results.calibration.index), "the calibration")
    *exponents, level = calibration.values()
    expect(level > 0 and all(0 <= value <= 1 for value in exponents), "the calibration")
    return results._with_pricer(results._pricer.with_calibration(calibration))


def _checked(fitted: Fitted, version: int) -> Any:
    checks.check_schema(fitted.schema)
    checks.check_estimates(fitted.estimates, fitted.schema.formula)
    expect((fitted.history is not None) == ("groups" in fitted.schema.roles), "the history")
    if fitted.history is not None:
        checks.check_history(fitted.history, fitted.schema)
    results = restore(format_1.with_inputs(fitted) if version == 1 else fitted)
    return _calibrated(results, fitted.calibration)


def _model(content: Any, version: int) -> Results | Compound:
    record = decode(content)
    if version == 1:
        format_1.upgrade(record)
    state = from_record(record, "Fitted", "FittedPair")
    if isinstance(state, FittedPair):
        parts = _checked(state.frequency, version), _checked(state.severity, version)
        return _calibrated(Compound(*parts), state.calibration)
    return _checked(state, version)


def load(path: PathLike) -> Results | Compound:
    """Open a model that ``save`` wrote.

    The file is data: nothing in it is unpickled or run as Python, and its sizes are checked first.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Results or Compound
        It prices, updates and saves like the original. It has no residuals, which need the rows.

    Raises
    ------
    DataError
        If the file is no saved model, is damaged, or is of a newer format.

    See Also
    --------
    Results.save : Writes the file.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> results = cf.MVNB.from_formula("claims ~ sex", data, groups="policy").fit()
    >>> results.save("model.json")
    >>> cf.load("model.json").predict_premium(data).equals(results.predict_premium(data))
    True
    """
    version, content = read_document(path)
    damaged = f"{path} is damaged or has been edited"
    try:
        with np.errstate(all="ignore"):
            return _model(content, version)
    except DamageError as error:
        raise DataError(f"{damaged}: something is wrong with {error}.") from None
    except DataError as error:
        raise DataError(f"{path} cannot be opened. {error}") from error
    except Exception as error:  # any shape of wrong content, in any of the records
        raise DataError(f"{damaged}: {type(error).__name__} {str(error)[:200]}.") from error
