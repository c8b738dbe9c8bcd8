"""Collect the report's exhibits that look ahead, and put their findings into words.

They are the indicated rate change, which needs today's premiums and claim amounts, and the history
of frequency and severity with their trends, which needs periods. A `Study` has the formulas and the
named loadings, and its ``log`` records warnings and failures under the name of a step.
"""

from dataclasses import dataclass, field
from functools import partial

import pandas as pd

from credfit.report.book import Book
from credfit.report.by_peril import map_perils
from credfit.report.indication import Indication, indicate
from credfit.report.recipe import ModelOptions, as_term
from credfit.report.study import Study
from credfit.report.trend import History, describe_history, fit_glms, terms_with_column

_GLM_STEP = "The GLM of all periods"
_MATERIAL_CLAIM = 0.03  # of the amount of all claims
_MATERIAL_LOADING = 1.01  # A cap that cuts off less than this hardly bends the trend.


@dataclass(frozen=True)
class Outlook:
    """The indication, and each peril's history. Either is absent if the data lack what it needs."""

    indication: Indication | None = None
    histories: dict[str, History] = field(default_factory=dict)


def look_ahead(study: Study, table: pd.DataFrame, book: Book | None) -> Outlook:
    """Return the exhibits for all periods' rows. Without today's premiums, ``book`` is None."""
    recipe = study.recipe
    if recipe.severity is None:
        book = None  # Today's premiums are then expected numbers of claims.
    if book is None and recipe.time is None:
        return Outlook()
    work = partial(map_perils, study.recipes, lambda _, options: fit_glms(options, table))
    glms = study.log.attempt(_GLM_STEP, work)
    if glms is None:
        return Outlook()

    def describe(peril: str, options: ModelOptions) -> History:
        return describe_history(options, table, glms[peril])

    indication = None
    if book is not None:
        indication = study.log.attempt(
            "The indicated rate change", partial(indicate, book, recipe.time, glms, study.loadings)
        )
    histories = None
    if recipe.time is not None:
        histories = study.log.attempt("The trend", partial(map_perils, study.recipes, describe))
    return Outlook(indication, histories or {})


def _describe_largest_claim(study: Study) -> str:
    """Point out a single claim that is a material part of all claims, and so of the premium."""
    if study.reconciliation is None:
        return ""
    amounts = study.reconciliation.ultimate[study.reconciliation.counted()]
    proportion = amounts.max() / amounts.sum()
    if proportion < _MATERIAL_CLAIM:
        return ""
    return (
        f" One claim of {amounts.max():,.0f} is {proportion:.0%} of the claims of all periods, and "
        "so makes up about that much of the needed premium."
    )


def describe_indication(study: Study, indication: Indication) -> str:
    """Give the indicated rate change, and say if it is for claims alone."""
    book = "The rows" if study.recipe.time is None else "The latest period's rows"
    text = (
        f"{indication.change:+.1%}. {book} pay {indication.current:,.0f} today, and would need "
        f"{indication.needed:,.0f} in the next period."
    )
    time = study.recipe.time
    period_terms = set(terms_with_column(study.tariff, time))
    if not period_terms:
        text += " No trend is allowed for."
    elif period_terms != {as_term(str(time))} or study.train[time].dtype.kind not in "iuf":
        text += (
            " The formulas have the period as more than a plain trend, so the latest period's "
            "claims may set the level alone. A factor of periods allows for no trend beyond the "
            "latest."
        )
    text += _describe_largest_claim(study)
    if study.loadings:
        return text
    return (
        f"{text} The needed premium is for claims alone. If today's premiums also cover expenses "
        "and profit, add those with --load before you use this figure."
    )


def _advice_on_the_cap(history: History) -> list[str]:
    """Point to --cap-inflation if the claim sizes rise by more than noise."""
    if "severity" not in history.trends.index or history.trends.loc["severity", "lower"] <= 0:
        return []
    return [
        "The cap is fixed while claims rise, so this trend and the large losses come out too low. "
        f"Add --cap-inflation {history.trends.loc['severity', 'change']:.2g}."
    ]


def describe_trends(study: Study, peril: str, history: History) -> str:
    """Give each trend, and point to --trend if one is beyond noise and not in its formula."""
    sentences = []
    drifting = []
    for name, (change, lower, upper) in history.trends.iterrows():
        sentences.append(
            f"Claim {name} changes by {change:+.1%} a period (95% interval: {lower:+.1%} to "
            f"{upper:+.1%})."
        )
        if name not in history.in_formula and not lower <= 0 <= upper:
            drifting.append(str(name))
    sentences.append("That is over all periods, at a constant mix of business.")
    if drifting:
        sentences.append(
            f"The drift in {' and '.join(drifting)} is more than noise, and no premium here allows "
            "for it. Add --trend if you expect it to go on."
        )
    cap_matters = study.has_fixed_cap and study.large_loss_loading(peril) > _MATERIAL_LOADING
    if cap_matters and "severity" in history.in_formula:
        sentences += _advice_on_the_cap(history)
    return " ".join(sentences)
