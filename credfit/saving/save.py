"""Writing a fitted model, or the two models of a compound tariff, to a file."""

from credfit.experience_rating.fit import Fit
from credfit.files.writing import PathLike
from credfit.saving.codec import write_document
from credfit.saving.records import Fitted, FittedPair, to_record


def _to_save(fit: Fit) -> Fitted:
    history = None if fit.stored is None else fit.history
    return Fitted(fit.name, fit.options, fit.schema, fit.estimates, history, fit.calibration)


def write_model(fit: Fit, path: PathLike) -> None:
    """Write one fitted model."""
    write_document(path, to_record(_to_save(fit)))


def write_compound(
    frequency: Fit, severity: Fit, calibration: dict[str, float] | None, path: PathLike
) -> None:
    """Write a frequency and a severity model, with the calibration of their product."""
    pair = FittedPair(_to_save(frequency), _to_save(severity), calibration)
    write_document(path, to_record(pair))
