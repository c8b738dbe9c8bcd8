"""The phrases that describe a rate table, in its summary and in its workbook alike.

A `Filing` is a tariff with its origin and its edits. Its *book* is the table of business from which
it was made.
"""

import math

from credfit.rates.filing import Edit, Filing
from credfit.rates.keys import UNLISTED, Bands, Key
from credfit.rates.relativity_table import RelativityTable

NO_PRICE = "no price"  # stands for the relativity of a band in which the model has no premium
_NOT_MEASURED = "not measured"
_ROUNDING_ERROR = 1e-10


def origin_lines(filing: Filing) -> list[tuple[str, str]]:
    """Return pairs of a label and a text, on the model, the period and the book."""
    origin = filing.origin
    return [
        ("Model", origin.model),
        ("Period", origin.period or "any"),
        ("Rows in the book", f"{origin.n_rows:,}"),
    ]


def _describe_difference(difference: float) -> str:
    if math.isnan(difference):
        return _NOT_MEASURED
    return "none" if difference < _ROUNDING_ERROR else f"{100 * difference:.3g}%"


def difference_lines(filing: Filing) -> list[tuple[str, str]]:
    """Return the largest difference from the model's premium, as pairs of a label and a text."""
    label = "Largest difference from the model"
    now = _describe_difference(filing.largest_difference)
    if not filing.edits:
        return [(label, now)]
    before = _describe_difference(filing.origin.largest_difference)
    return [(f"{label}, before the edits", before), (f"{label}, after the edits", now)]


def describe_effect(edit: Edit) -> str:
    if math.isnan(edit.effect):
        return _NOT_MEASURED
    return f"about {edit.effect:+.2%}" if edit.is_estimate else f"{edit.effect:+.2%}"


def describe_experience(table: RelativityTable) -> str:
    factors = table.relativity[table.cells[:, 0] != UNLISTED]
    return f"{len(factors):,} policyholders, from {factors.min():.3f} to {factors.max():.3f}"


def _key_rule(key: Key) -> str | None:
    if isinstance(key, Bands):
        return "A band holds its lower edge and not its upper one."
    if key.is_open_below and key.is_open_above:
        return f"Beyond the listed range of {key.column}, the nearer end applies."
    if key.is_open_below or key.is_open_above:
        side = "Below" if key.is_open_below else "Above"
        return f"{side} the listed range of {key.column}, the nearer end applies."
    return None


def lookup_rule(table: RelativityTable) -> str:
    """Say in a few sentences how a table is read."""
    rules = list(dict.fromkeys(filter(None, map(_key_rule, table.keys))))
    if table.has_unlisted_row:
        rules.append(f"Any other value takes the row {table.unlisted_label}.")
    elif not all(isinstance(key, Bands) for key in table.keys):
        rules.append("Any other value has no price.")
    return " ".join(rules)


def notes(filing: Filing) -> list[str]:
    """Return the sentences that stand below the tables."""
    sentences = list(filing.origin.notes)
    sentences += [f"The premium is multiplied by exp({name})." for name in filing.tariff.offsets]
    if any(edit.is_estimate for edit in filing.edits):
        sentences.append(
            "A file does not hold the book. So the effect of an edit that was made in a workbook, "
            "or after loading, is estimated from the book's totals by table."
        )
    return sentences
