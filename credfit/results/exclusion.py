"""Reading the argument ``exclude=``, which names the credibility terms to price without.

``predict`` and the other pricing methods call `find_excluded_terms`. A `Fit` holds one model's
formula and estimates, and a `Compound` has two of them. A *credibility term* is written
(1 | broker), and a *smooth* s(age).
"""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from credfit.errors import DataError, format_items
from credfit.experience_rating.fit import Fit
from credfit.formula.penalised import CredibilityTerm
from credfit.results.terms import find_term, penalised_terms_by_name

_NOTABLE_SHIFT = np.log(1.15)  # Uneven levels shift the total by a few percent as a rule.


def _as_names(exclude: Any) -> list[str]:
    is_collection = isinstance(exclude, Iterable) and not isinstance(exclude, str)
    names = list(exclude) if is_collection else [exclude]
    if not all(isinstance(name, str) for name in names):
        raise DataError(
            f"exclude takes the names of credibility terms, as in exclude=['1 | broker'], not "
            f"{exclude!r}."
        )
    return names


def _matching_terms(fits: list[Fit], name: str) -> set[str]:
    """Return the exact name of the term that the user means, in each fit that has such a term."""
    matches = set()
    for fit in fits:
        with suppress(DataError):  # It is enough that one model of a Compound has the term.
            matches.add(find_term(fit, name))
    return matches


def shifted_total_warnings(fits: list[Fit], excluded: frozenset[str]) -> list[str]:
    """Warn of each excluded term without which the fitted portfolio would pay much more or less.

    A new level has the plain mean of the levels' multipliers. The portfolio has their mean weighted
    by exposure, which differs if the large levels are the better or the worse risks.
    """
    messages = []
    for fit in fits:
        for name, (_, estimates) in penalised_terms_by_name(fit).items():
            if name not in excluded:
                continue
            relative_multipliers = np.exp(estimates.coefficients - estimates.new_level_effect)
            ratio = 1.0 / np.average(relative_multipliers, weights=estimates.exposure)
            if abs(np.log(ratio)) > _NOTABLE_SHIFT:
                messages.append(
                    f"Without ({name}), the fitted portfolio would pay about {ratio:.0%} of its "
                    "premium, because the large levels differ from the average level. To keep the "
                    f"total, also use scaled({1.0 / ratio:.3g})."
                )
    return messages


def find_excluded_terms(fits: list[Fit], exclude: Any) -> frozenset[str]:
    """Return the exact names of the credibility terms in ``exclude``, a name or a list of names.

    A name may be spelt in any way that ``term_effects`` accepts.
    """
    credibility_terms = dict.fromkeys(
        term.name
        for fit in fits
        for term in fit.schema.formula.penalised
        if isinstance(term, CredibilityTerm)
    )
    choices = "The model has no credibility term, such as (1 | broker), so leave exclude out."
    if credibility_terms:
        choices = f"The model's credibility terms are {format_items(credibility_terms, 12)}."

    excluded: set[str] = set()
    for name in _as_names(exclude):
        matches = _matching_terms(fits, name)
        if not matches:
            raise DataError(f"exclude names {name!r}, which is no credibility term. {choices}")
        if matches.isdisjoint(credibility_terms):
            raise DataError(
                f"exclude names the smooth {min(matches)}, which has no new level to price at. To "
                f"take its effect out, give all rows the same value of its column. {choices}"
            )
        excluded.update(matches.intersection(credibility_terms))
    return frozenset(excluded)
