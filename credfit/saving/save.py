"""Writing a fitted model to a JSON file. The ``save`` methods of the results call these functions.

A `Fit` is all that pricing needs of a fitted model: its formula, its estimates, and its *history*,
which is a few sums for each policyholder. The rows of the table are not saved.
"""

from credfit.experience_rating.fit import Fit
from credfit.files.writing import PathLike
from credfit.saving.codec import encode
from credfit.saving.document import write_document
from credfit.saving.records import SavedCompound, SavedModel, to_record


def _saved_form(fit: Fit) -> SavedModel:
    history = (
        None if fit.history_source is None else fit.history
    )  # A model without groups stores none.
    return SavedModel(fit.name, fit.options, fit.schema, fit.estimates, history, fit.calibration)


def write_model(fit: Fit, path: PathLike) -> None:
    """Write one fitted model."""
    write_document(path, encode(to_record(_saved_form(fit))))


def write_compound(
    frequency: Fit, severity: Fit, calibration: dict[str, float] | None, path: PathLike
) -> None:
    """Write a frequency and a severity model, with the calibration of their product."""
    compound = SavedCompound(_saved_form(frequency), _saved_form(severity), calibration)
    write_document(path, encode(to_record(compound)))
