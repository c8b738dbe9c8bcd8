"""What a pricing committee needs to know first, in plain words."""

import numpy as np
import pandas as pd

from credfit.errors import BoundaryWarning, ConvergenceWarning, IdentificationWarning
from credfit.estimation.exposure_check import COUNTED_TWICE, NOT_COUNTED
from credfit.estimation.hausman import FAR_FROM_GLM
from credfit.experience_rating.flat_rate import WORSE_THAN_FLAT
from credfit.report.reconciliation import Reconciliation
from credfit.report.review import CALIBRATED, CALIBRATION, CURRENT, GLM, PLAIN, TWEEDIE, Review
from credfit.report.study import Study
from credfit.validation.holdout import NO_AMOUNT

_BETTER_SIGN = {"rmse": -1, "mae": -1, "deviance": -1, "gini": 1}
_RIVALS = {GLM: "the GLM", TWEEDIE: "the Tweedie GLM", CURRENT: "the current premiums"}
_CAVEATS = {
    ConvergenceWarning: "the search did not converge",
    IdentificationWarning: "the data cannot determine a parameter",
    BoundaryWarning: "a parameter stopped at its limit",
}
_FAILED_CHECKS = (FAR_FROM_GLM, WORSE_THAN_FLAT, COUNTED_TWICE, NOT_COUNTED)
_IN_BALANCE = 0.05
_ROUNDING = 0.005  # a smaller share does not show in a figure with two decimals


def verdict(scores: pd.Series, name: str) -> str:
    """Better or worse than the first model, where the interval leaves out zero."""
    sign = _BETTER_SIGN.get(name, 0)
    ends = [sign * scores.get(f"{name}_diff_{end}", 0.0) for end in ("lower", "upper")]
    return "better" if min(ends) > 0 else "worse" if max(ends) < 0 else ""


def _tariff(study: Study, review: Review) -> str:
    section, values = study.sections[-1], review.tariff.calibration
    text = f"{section.chosen}, which has the lowest AIC"
    if section.chosen != section.criteria["aic"].idxmin():
        text += " of the fits that converged"
    if review.name != CALIBRATED:
        return f"{text}. It could not be calibrated: {study.log.failures[CALIBRATION]}"
    ratings = [part.rating for part in review.tariff._pricer.parts]
    values = values.drop([own.exponent_name for own in ratings if not own.is_heterogeneous])
    shown = ", ".join(f"{name.replace('_', ' ')} {value:.2f}" for name, value in values.items())
    text += f", calibrated on the fitted rows alone: {shown}."
    if study.recipe.exponents:
        return f"{text} The exponents were given, and the level alone was learnt."
    if not review.unlearnt:
        return text
    if values.drop(["level", *review.unlearnt]).empty:
        return (
            f"{text} Nobody has an earlier period there, so it is calibrated with the level alone, "
            "and the experience factors are not tempered. --exponents tempers them by judgement."
        )
    return f"{text} Nobody has an earlier claim there, so the severity factors are not tempered."


def _comparison(review: Review, rival: str) -> str:
    own, other = (review.against[rival].loc[name] for name in (review.name, rival))
    base, name = other["deviance"], _RIVALS[rival]
    ranking = f"Its Gini index is {own['gini']:.3f}, against {other['gini']:.3f}."
    if rival == CURRENT and own["nobs"] < len(review.holdout.y):
        ranking += f" That is on the {own['nobs']:,.0f} rows that have a current premium."
    if not base > 0 or np.isnan(own["deviance"]):
        return f"The deviances cannot be compared: see the warnings. {ranking}"
    change = own["deviance"] / base - 1.0
    if abs(change) < 1e-9:
        return "Its premiums are the same."
    text = f"Its held-out deviance is {abs(change):.1%} {'higher' if change > 0 else 'lower'}"
    if "deviance_diff" not in own:
        return f"{text}. Without resamples, that cannot be told from noise. {ranking}"
    low, high = (max(own[f"deviance_diff_{end}"] / base, -1.0) for end in ("lower", "upper"))
    opening = {
        "better": f"It beats {name} by more than noise.",
        "worse": f"It is worse than {name} by more than noise.",
        "": f"It does not beat {name} by more than noise.",
    }[verdict(own, "deviance")]
    text = f"{opening} {text} (95% interval of the change: {low:+.1%} to {high:+.1%}). {ranking}"
    if rival == CURRENT and other["actual_to_expected"] < 1.0 - 2 * _IN_BALANCE:
        text += (
            f" The claims came to {other['actual_to_expected']:.0%} of the current premiums. A "
            "loading in them counts against their deviance, but not against their Gini index."
        )
    return text


def _balance(review: Review) -> str:
    ratio, low, high = review.balance.loc[review.name, ["ratio", "lower", "upper"]]
    text = f"The held-out claims came to {ratio:.0%} of its premiums"
    text += "" if np.isnan(low) else f" (95% interval: {low:.0%} to {high:.0%})"
    others = review.balance["ratio"]
    text += f", {others[PLAIN]:.0%} of the plain fit's and {others[GLM]:.0%} of the GLM's."
    if (largest := review.holdout.y.max()) > 0.1 * review.holdout.y.sum() > 0:
        text += f" One row alone has {largest / review.holdout.y.sum():.0%} of them."
    if abs(ratio - 1.0) <= _IN_BALANCE:
        return f"It balances. {text}"
    if low <= 1.0 <= high:
        return f"It is off balance, but by no more than noise. {text}"
    return f"It does not balance, so review its level before any use. {text}"


def _bonus_malus(study: Study, review: Review) -> str:
    low, high = review.renewals["factor"].agg(["min", "max"])
    if max(1.0 - low, high - 1.0) < 5e-4:
        return "There is none: a policyholder's own experience does not move its premium."
    text = (
        f"The largest bonus is {max(1.0 - low, 0.0):.0%} and the largest malus "
        f"{max(high - 1.0, 0.0):,.0%}: experience multiplies a premium by {low:.2f} to {high:,.2f}."
    )
    if study.recipe.time is None:
        text += " That is for the fitted policyholders at renewal, and no held-out row tests it."
    return text


def _changes(study: Study, review: Review) -> str:
    bands = review.bands
    share, total = bands["policies"] / bands["policies"].sum(), bands[["old", "new"]].sum()
    which = "held-out policies" if study.recipe.time else "fitted policyholders"
    more, less = share[bands.index.left >= 0.1].sum(), share[bands.index.right <= -0.1].sum()
    return (
        f"Against {_RIVALS[review.rival]}, {more:.0%} of the {which} would pay over 10% more, and "
        f"{less:.0%} at least 10% less. The total moves by {total['new'] / total['old'] - 1:+.1%}."
    )


def _claims(study: Study, claims: Reconciliation) -> str:
    table = claims.table
    read, lost = table.iloc[0], table[table.index.str.endswith("left out")].sum()
    text = f"Of {read['claims']:,.0f} claims and {read['amount']:,.0f} in all, "
    text += f"the tariff leaves out {lost['claims']:,.0f} with {lost['amount']:,.0f} as "
    text += "unmatched, too late, nil or negative."
    if study.loading == 1:
        return text
    return (
        f"{text} The others count up to {claims.cap:,.10g} each. The excess on the fitted rows is "
        f"spread over all premiums, as a loading of {study.loading - 1:.1%}. The premium changes "
        "include it. The scores, the balance and the relativities are without it."
    )


def _failed_checks(study: Study) -> list[str]:
    """Repeat the warnings by which the presented tariff has shown its own premiums to be wrong."""
    own_steps = {*study.sections[-1].chosen.split(" x "), CALIBRATION}
    return [
        text
        for text, steps in study.warnings.items()
        if own_steps.intersection(steps) and any(phrase in text for phrase in _FAILED_CHECKS)
    ]


def _claimants_pay_less(review: Review) -> list[str]:
    """Say so if policyholders with a claim in the fitted rows would pay less than those without."""
    averages = review.by_claim_history
    if len(averages) < 2:
        return []
    with_claim, without = averages.loc[True], averages.loc[False]
    opening = "Policyholders with a claim would pay less than those without"
    if with_claim["factor"] < (1.0 - _ROUNDING) * without["factor"]:
        return [
            f"{opening}: their median experience factor is {with_claim['factor']:.2f}, against "
            f"{without['factor']:.2f}. The size of a claim, or its dependence on the count, "
            "outweighs the claim itself. Set the severity's exponent to 0 with --exponents, or "
            "leave out --dependence."
        ]
    if with_claim["premium"] < (1.0 - _ROUNDING) * without["premium"]:
        return [
            f"{opening}: {with_claim['premium']:,.4g} against {without['premium']:,.4g} for a unit "
            "of exposure. Their rating factors outweigh their claims, so compare the coefficients "
            "with those of the GLM."
        ]
    return []


def _caveats(study: Study, review: Review) -> list[str]:
    """On the fits behind the tariff and the GLM, and on the rows behind the scores."""
    section = study.sections[-1]
    said: dict[tuple[str, str], list[str]] = {}
    parts = [*section.chosen.split(" x "), *section.baseline.split(" x "), TWEEDIE]
    for entry in study.log.entries:
        if entry.step in parts and entry.category in _CAVEATS:
            said.setdefault((entry.text, _CAVEATS[entry.category]), []).append(entry.step)
    texts = [f"In {' and '.join(steps)}, {fault}. {text}" for (text, fault), steps in said.items()]
    texts += _failed_checks(study)
    texts += _claimants_pay_less(review)
    if any(NO_AMOUNT in entry.text for entry in study.log.entries):
        texts.append(
            "Held-out claims without an amount are not scored, so the balance reads too low."
        )
    if (scored := len(review.holdout.y)) < 0.95 * len(study.test) and section.title != "Severity":
        texts.append(
            f"Only {scored:,} of {len(study.test):,} held-out rows are scored: see the warnings."
        )
    if study.recipe.severity and section.title != "Total":
        texts.append(
            "No pair of models could price the totals, so this is about claim sizes alone."
        )
    if not all(name.endswith("GLM") for name in section.baseline.split(" x ")):
        texts.append(f"The GLM is left out, and {section.baseline} stands in for it.")
    return texts


def answer(study: Study, review: Review) -> list[tuple[str, str]]:
    """Headings and their texts."""
    parts = [("The tariff", _tariff(study, review))]
    parts += [("Caution", text) for text in _caveats(study, review)]
    parts += [(f"Against {_RIVALS[name]}", _comparison(review, name)) for name in review.against]
    if study.recipe.time is None:
        text = (
            "Without periods, whole policyholders were held out. They have no history, so this "
            "tests the rating factors alone."
        )
        parts.append(("The test", text))
    if study.claims is not None:
        parts.append(("The claims file", _claims(study, study.claims)))
    parts += [("Balance", _balance(review)), ("Bonus and malus", _bonus_malus(study, review))]
    return [*parts, ("Who would pay more", _changes(study, review))]
