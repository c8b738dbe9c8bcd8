"""The notes of a fit, merged so that its warnings say each thing once."""

from credfit.advice import CALIBRATE, without_advice_to_calibrate
from credfit.errors import BoundaryWarning, IdentificationWarning
from credfit.estimation.hausman import FAR_FROM_GLM
from credfit.estimation.solution import Note


def _joined(notes: list[Note], chosen: list[Note], text: str) -> list[Note]:
    """Put one note with this text in the place of the first chosen one, and drop the others."""
    if not chosen:
        return notes
    kept = [note for note in notes if note not in chosen[1:]]
    return [(text, note[1]) if note == chosen[0] else note for note in kept]


def merged(notes: list[Note], has_wrong_input: bool) -> list[Note]:
    """Leave one warning on boundaries, one on identification, and one that says to calibrate.

    Calibration cannot mend a wrong coefficient, offset or exposure, so that advice is then dropped.
    """
    notes = list(dict.fromkeys(notes))
    for category in (BoundaryWarning, IdentificationWarning):
        chosen = [note for note in notes if note[1] is category]
        notes = _joined(notes, chosen, " ".join(text for text, _ in chosen))
    if has_wrong_input or any(FAR_FROM_GLM in text for text, _ in notes):
        # That fault is the cause of the missed total, which stays as a note alone.
        return [
            (without_advice_to_calibrate(text), None if CALIBRATE in text else category)
            for text, category in notes
        ]
    chosen = [note for note in notes if CALIBRATE in note[0] and note[1] is not None]
    findings = [without_advice_to_calibrate(text) for text, _ in chosen]
    return _joined(notes, chosen, " ".join([*findings, CALIBRATE]))
