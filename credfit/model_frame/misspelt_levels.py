"""Warning of new levels of a credibility term that look like fitted levels spelt another way.

In a credibility term such as ``(1 | town)``, a level that the fit never saw is no error: it gets
the mean of the fitted levels' multipliers. A slip of the pen would therefore pass in silence, so
`Schema.read` asks here about every table that is priced. A *note* is the text of a warning.

Two names are *neighbours* if one edit turns one into the other: a character is added, dropped or
replaced, or two adjacent ones are swapped (Damerau 1964).
"""

import re
from collections import defaultdict
from collections.abc import Collection

import numpy as np
import pandas as pd
from scipy import special

from credfit.dataframes.labels import normalise_labels
from credfit.errors import format_items
from credfit.formula.expressions.evaluated import ExpressionValues
from credfit.formula.formula import Factor
from credfit.numerics.jet import Array

# A table with this many new levels and no known one is suspect. Twelve may be next year's months.
_MANY_NEW_LEVELS = 13
_MAX_LEVELS_LISTED = 3

# Only an edit within five or more characters without a digit can be a slip. Codes such as "B1001"
# and "B1002", or "NW" and "SW", are neighbours by design.
_WORDS = re.compile(r"\D{5,}")
_MAY_BE_SLIP = re.compile(r"\D{4}")  # Such words may have lost one character.
_MAX_NAME_LENGTH = 100  # A longer text is no name, and the work grows as the square of the length.
_MAX_SAMPLED_NAMES = 200  # fitted names, which show how common neighbours are among true levels
_FORGIVEN_NAMES = 4  # Two pairs such as Hamburg and Homburg do not make neighbours common.
_MAX_CHANCE = 0.1  # No warning is given if true new levels would more often look as suspect.

_PRICED_AS_NEW = "priced as new levels, at the mean of the fitted levels' multipliers"


def misspelt_level_notes(factor: Factor, evaluated: ExpressionValues, codes: Array) -> list[str]:
    """Return the warnings on one factor's new levels.

    ``evaluated`` has each row's label, and ``codes`` its position among the fitted levels, or -1.
    """
    is_new = (codes < 0) & ~evaluated.missing
    if evaluated.labels is None or not is_new.any():
        return []
    title = factor.expression.text
    new_levels = evaluated.labels.values[np.unique(evaluated.labels.codes[is_new])]
    fitted_levels = factor.index
    if len(new_levels) >= _MANY_NEW_LEVELS and not (codes >= 0).any():
        return [
            f"No value of {title} is a level of the fit, so all are {_PRICED_AS_NEW}. These are "
            f"{format_items(new_levels, _MAX_LEVELS_LISTED)}; the fit has "
            f"{format_items(fitted_levels[:_MAX_LEVELS_LISTED])}. If they are the same, write them "
            "the same way."
        ]
    if new_levels.dtype != object and fitted_levels.dtype != object:  # Neither side is text.
        return []

    notes = []
    new_names = normalise_labels(new_levels)
    fitted_names = normalise_labels(fitted_levels)
    is_respelt = new_names.isin(fitted_names)
    if is_respelt.any():
        notes.append(
            f"{title} has the levels {format_items(new_levels[is_respelt], _MAX_LEVELS_LISTED)}, "
            "which differ from ones of the fit only in leading zeros, case, spaces or type. They "
            f"are {_PRICED_AS_NEW}. If they are the same, write them the same way."
        )
    if meant_by_slip := _find_slips(new_names[~is_respelt], fitted_names):
        is_slip = new_names.isin(meant_by_slip)
        listed_slips = new_names[is_slip][:_MAX_LEVELS_LISTED]
        meant = [fitted_levels[fitted_names == meant_by_slip[slip]][0] for slip in listed_slips]
        notes.append(
            f"{title} has the levels {format_items(new_levels[is_slip], _MAX_LEVELS_LISTED)}, "
            f"which are one letter away from ones of the fit. They are {_PRICED_AS_NEW}. Did you "
            f"mean {format_items(meant)}?"
        )
    return notes


def _find_slips(new_names: pd.Index, fitted_names: pd.Index) -> dict[str, str]:
    """Map each new name that seems misspelt to the fitted name that was meant.

    A new name with several fitted neighbours, as "Class C" has, continues a series. And where many
    fitted names have neighbours, so will many true new levels. So nothing is returned unless the
    suspects are more than that explains, by a binomial test.
    """
    candidates = {name for name in new_names if _MAY_BE_SLIP.search(name)}
    if not candidates:
        return {}
    all_fitted = fitted_names.tolist()
    neighbours = _neighbours_among(candidates, all_fitted)
    slips = {name: min(others) for name, others in neighbours.items() if len(others) == 1}
    if not slips:
        return {}
    sample = all_fitted[:: len(all_fitted) // _MAX_SAMPLED_NAMES + 1]
    n_with_neighbour = len(_neighbours_among(sample, all_fitted))
    rate = max(n_with_neighbour - _FORGIVEN_NAMES, 0) / len(sample)
    chance_of_as_many = special.bdtrc(len(slips) - 1, len(candidates), rate)
    return slips if chance_of_as_many <= _MAX_CHANCE else {}


def _neighbours_among(names: Collection[str], known_names: list[str]) -> dict[str, set[str]]:
    """Return the neighbours among the known names, for each name that has any.

    Neighbours become equal when at most one character is dropped from each. So they are found by
    looking up those shortened forms, in a time that is linear in the number of names.
    """
    names_by_form = defaultdict(list)
    for name in names:
        for form in _shortened_forms(name):
            names_by_form[form].append(name)
    # One edit in five or more characters leaves either the first two or the last two as they were.
    starts = {name[:2] for name in names}
    ends = {name[-2:] for name in names}
    neighbours = defaultdict(set)
    for known_name in known_names:
        if known_name[:2] not in starts and known_name[-2:] not in ends:
            continue
        for form in names_by_form.keys() & _shortened_forms(known_name):
            for name in names_by_form[form]:
                if _are_neighbours(name, known_name):
                    neighbours[name].add(known_name)
    return neighbours


def _shortened_forms(name: str) -> set[str]:
    """Return the name itself, and the name without each single character of its `_WORDS`."""
    if len(name) > _MAX_NAME_LENGTH:
        return {name}
    positions = (i for words in _WORDS.finditer(name) for i in range(*words.span()))
    return {name, *(name[:i] + name[i + 1 :] for i in positions)}


def _are_neighbours(first: str, second: str) -> bool:
    """Say whether exactly one edit turns one name into the other."""
    while first and first[:1] == second[:1]:  # The edit is at the first difference.
        first = first[1:]
        second = second[1:]
    if len(first) != len(second):
        return first[1:] == second or first == second[1:]
    is_replacement = first[1:] == second[1:]
    is_swap = first[:2] == second[:2][::-1] and first[2:] == second[2:]
    return first != second and (is_replacement or is_swap)
