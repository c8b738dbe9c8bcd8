"""Keeping the rules of ``credfit fit`` in the model, so that new claims are treated alike.

`ClaimRules` names the columns of the two files, and has the cap. A model keeps them as a dictionary
of plain values, in the `Fit` of its frequency. The development factors are not kept, since they
change from one review to the next.
"""

from dataclasses import replace
from typing import Any

from credfit.compound.compound import Compound
from credfit.compound.multi_peril import MultiPeril
from credfit.errors import DataError
from credfit.pricing.exposure import read_until
from credfit.pricing.rules import ClaimRules
from credfit.results.results import Results

_TYPE_OF_RULE: dict[str, Any] = {
    "keys": tuple,
    "amount": str,
    "time": str | None,
    "start": str | None,
    "end": str | None,
    "until": str | None,
    "end_inclusive": bool | None,
    "claim_date": str | None,
    "cap": float | None,
    "cap_inflation": float | None,
    "cap_year": float | None,
    "claim_id": str | None,
    "peril": str | None,
    "report_date": str | None,
    "was_developed": bool,
}


def with_rules(results: Any, rules: ClaimRules) -> Any:
    """Return the results of a frequency model, with the rules kept in them."""
    rules = replace(rules, was_developed=rules.development is not None)
    if rules.until is not None:  # It is kept as ISO text, such as "2024-12-31".
        rules = replace(rules, until=str(read_until(rules.until, rules.dayfirst)))
    kept = {name: getattr(rules, name) for name in _TYPE_OF_RULE}
    return results._with_pricer(results._pricer.with_claim_rules(kept))


def kept_rules(model: Any) -> ClaimRules | None:
    """Return the rules that a loaded model has kept, or None if it had no claims file."""
    if isinstance(model, MultiPeril):
        return kept_rules(next(iter(model.values())))
    if isinstance(model, Compound):
        return kept_rules(model.frequency)
    kept = model._pricer.fit.claim_rules if isinstance(model, Results) else None
    if kept is None:
        return None
    is_sound = kept.keys() == _TYPE_OF_RULE.keys()
    is_sound = is_sound and all(
        isinstance(kept[name], kind) for name, kind in _TYPE_OF_RULE.items()
    )
    if not is_sound or not kept["keys"] or not all(isinstance(key, str) for key in kept["keys"]):
        raise DataError("The model file is damaged: something is wrong with its rules for claims.")
    return ClaimRules(**kept)
