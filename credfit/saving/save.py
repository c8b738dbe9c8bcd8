"""Picking out what is saved of a fitted model, and writing it to a JSON file.

The ``save`` methods of the results call these functions. A `Fit` is all that pricing needs of a
fitted model: its formula, its estimates, and its *history*, which is a few sums for each
policyholder. The rows of the table are not saved.
"""

from credfit.experience_rating.fit import Fit
from credfit.files.writing import PathLike
from credfit.saving.codec import encode
from credfit.saving.document import write_document
from credfit.saving.records import MODEL_FORMAT, SavedCompound, SavedModel, SavedPerils


def saved_form(fit: Fit) -> SavedModel:
    has_history = fit.history_source is not None  # A model without groups has none.
    history = fit.history if has_history else None
    return SavedModel(
        fit.name,
        fit.options,
        fit.schema,
        fit.estimates,
        history,
        fit.calibration,
        fit.loadings,
        fit.claim_rules,
    )


def write_model(saved: SavedModel | SavedCompound | SavedPerils, path: PathLike) -> None:
    write_document(path, encode(MODEL_FORMAT.to_record(saved)))
