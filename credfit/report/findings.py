"""Write the findings that open the validation report, in plain words for a pricing committee.

A `Study` has fitted every model on the training rows, and chosen the *tariff* by AIC. A `Review`
has calibrated that tariff, and scored it on the held-out rows against its *benchmarks*: the GLM,
the Tweedie GLM and the current premiums. Calibration scales the premiums by a level, and *tempers*
the experience factors by raising them to exponents. The "plain" fit is the tariff without it.

A table of scores has a row for each model. With a bootstrap, its columns "<score>_diff_lower" and
"<score>_diff_upper" are the 95% limits of a score's difference from that of the first row.
"""

import math
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import BoundaryWarning, ConvergenceWarning, IdentificationWarning
from credfit.estimation.exposure_check import COUNTED_TWICE, NOT_COUNTED
from credfit.estimation.hausman import FAR_FROM_GLM
from credfit.experience_rating.flat_rate import WORSE_THAN_FLAT
from credfit.pricing.reconciliation import Reconciliation
from credfit.report.by_peril import ALL_CLAIMS, split_tariff, with_peril
from credfit.report.outlook import describe_indication, describe_trends
from credfit.report.review import CALIBRATED, CALIBRATION_STEP, CURRENT, GLM, PLAIN, TWEEDIE, Review
from credfit.report.study import SEVERITY_TITLE, Study, component_names
from credfit.validation.actuals import NO_AMOUNT

# This is 1 if a higher score is better, and -1 if a lower one is. Actual to expected is neither.
_BETTER_SIGN = {"rmse": -1, "mae": -1, "deviance": -1, "gini": 1}
_BENCHMARK_TITLES = {GLM: "the GLM", TWEEDIE: "the Tweedie GLM", CURRENT: "the current premiums"}
_FIT_PROBLEMS = {
    ConvergenceWarning: "the search did not converge",
    IdentificationWarning: "the data cannot determine a parameter",
    BoundaryWarning: "a parameter stopped at its limit",
}
# These phrases mark the warnings in which a fit reports that its own premiums are wrong.
_FAILED_CHECK_PHRASES = (FAR_FROM_GLM, WORSE_THAN_FLAT, COUNTED_TWICE, NOT_COUNTED)

_BALANCE_TOLERANCE = 0.05  # A tariff balances if actual to expected is this close to 1.
_LOADED_RATIO = 0.9  # Below this actual to expected, current premiums seem to include a loading.
_SAME_DEVIANCE = 1e-9  # A smaller relative difference is rounding error.
_NO_BONUS_MALUS = 5e-4  # Experience factors this close to 1 are 1.000 to three decimals.
_VISIBLE_DIFFERENCE = 0.005  # A smaller relative difference does not show in two decimals.
_LARGE_ROW_SHARE = 0.1  # A row with more of the held-out claims than this is pointed out.
_MIN_SCORED_SHARE = 0.95  # If fewer of the held-out rows are scored, the report cautions.
_LARGE_CHANGE = 0.1  # in a premium; this and its negative must be edges of the bands of changes


def verdict(scores: pd.Series, name: str) -> str:
    """Return "better" or "worse" if the interval of the score's difference excludes zero, else "".

    ``scores`` is one model's row of a table of scores, and ``name`` is a score such as "gini".
    """
    sign = _BETTER_SIGN.get(name, 0)
    gains = [sign * scores.get(f"{name}_diff_{end}", 0.0) for end in ("lower", "upper")]
    if min(gains) > 0:
        return "better"
    if max(gains) < 0:
        return "worse"
    return ""


def _percentage(change: float) -> str:
    """Write a change with its sign and one decimal, or with as many as its first digit needs."""
    if abs(change) < _SAME_DEVIANCE:
        return "0.0%"
    return f"{change:+.{max(1, -2 - math.floor(math.log10(abs(change))))}%}"


def _effective_calibration(tariff: Any) -> pd.Series:
    """Return one peril's level, and the exponents of its models whose policyholders differ."""
    ratings = [part.rating for part in tariff._pricer.parts]
    without_effect = [rating.exponent_name for rating in ratings if not rating.is_heterogeneous]
    return tariff.calibration.drop(without_effect)


def _list_values(values: pd.Series) -> str:
    return ", ".join(f"{name.replace('_', ' ')} {value:.2f}" for name, value in values.items())


def _untempered_factors(values: pd.Series, unestimated: list[str]) -> str:
    """Say why some of the calibration's exponents could not be estimated."""
    if values.drop(["level", *unestimated]).empty:
        return (
            "Nobody has an earlier period there, so it is calibrated with the level alone, "
            "and the experience factors are not tempered. --exponents tempers them by judgement."
        )
    return "Nobody has an earlier claim there, so the severity factors are not tempered."


def _describe_tariff(study: Study, review: Review) -> str:
    """Say which model was chosen, and how it was calibrated."""
    tariffs = split_tariff(review.tariff)
    text = study.tariff_name if ALL_CLAIMS in tariffs else f"{study.tariff_name} for each peril"
    text += ", which has the lowest AIC"
    if study.tariff_name != study.final_comparison.criteria["aic"].idxmin():
        text += " of the fits that converged and have the fewest unidentified parameters"
    if review.name != CALIBRATED:
        return f"{text}. It could not be calibrated: {study.log.failures[CALIBRATION_STEP]}"
    values = {peril: _effective_calibration(tariff) for peril, tariff in tariffs.items()}
    listed = [
        _list_values(one) if peril == ALL_CLAIMS else f"{peril} ({_list_values(one)})"
        for peril, one in values.items()
    ]
    sentences = [f"{text}, calibrated on the fitted rows alone: {', '.join(listed)}."]
    if study.recipe.exponents:
        sentences.append("The exponents were given, and the level alone was learnt.")
    for peril, names in review.unestimated_exponents.items():
        sentences.append(with_peril(peril, _untempered_factors(values[peril], names)))
    return " ".join(sentences)


def _compare_with_benchmark(study: Study, review: Review, benchmark: str) -> str:
    """Compare the tariff's held-out deviance and Gini index with those of one benchmark."""
    tariff_scores = review.scores_by_benchmark[benchmark].loc[review.name]
    benchmark_scores = review.scores_by_benchmark[benchmark].loc[benchmark]
    gini = f"Its Gini index is {tariff_scores['gini']:.3f}, against {benchmark_scores['gini']:.3f}."
    if benchmark == CURRENT and tariff_scores["nobs"] < len(review.holdout.y):
        gini += f" That is on the {tariff_scores['nobs']:,.0f} rows that have a current premium."

    benchmark_deviance = benchmark_scores["deviance"]
    if not benchmark_deviance > 0 or np.isnan(tariff_scores["deviance"]):
        return f"The deviances cannot be compared: see the warnings. {gini}"
    change = tariff_scores["deviance"] / benchmark_deviance - 1.0
    if abs(change) < _SAME_DEVIANCE:
        return "Its premiums are the same."
    size = _percentage(abs(change)).removeprefix("+")
    text = f"Its held-out deviance is {size} {'higher' if change > 0 else 'lower'}"
    if "deviance_diff" not in tariff_scores:
        return f"{text}. Without resamples, that cannot be told from noise. {gini}"

    # A deviance cannot fall by more than 100%.
    low = max(tariff_scores["deviance_diff_lower"] / benchmark_deviance, -1.0)
    high = max(tariff_scores["deviance_diff_upper"] / benchmark_deviance, -1.0)
    title = _BENCHMARK_TITLES[benchmark]
    openings = {
        "better": f"It beats {title} by more than noise.",
        "worse": f"It is worse than {title} by more than noise.",
        "": f"It does not beat {title} by more than noise.",
    }
    opening = openings[verdict(tariff_scores, "deviance")]
    interval = f"{_percentage(low)} to {_percentage(high)}"
    text = f"{opening} {text} (95% interval of the change: {interval}). {gini}"
    loss_ratio = review.loss_ratio
    if benchmark == CURRENT and loss_ratio < _LOADED_RATIO:
        text += f" The claims came to {loss_ratio:.0%} of the current premiums."
        if study.reconciliation is not None:
            text += (
                " That loss ratio is of the held-out rows, with large claims in full, and allows "
                "for any development and late reports."
            )
        if study.loadings:
            return f"{text} For the scores alone, all loadings are taken out of the premiums."
        text += (
            " A loading in them counts against their deviance, but not against their Gini index."
        )
    return text


def _describe_balance(review: Review) -> str:
    """Say whether the tariff's premiums add up to the held-out claims."""
    ratio, low, high = review.balance.loc[review.name, ["ratio", "lower", "upper"]]
    text = f"The held-out claims came to {ratio:.0%} of its premiums"
    if not np.isnan(low):
        text += f" (95% interval: {low:.0%} to {high:.0%})"
    ratios = review.balance["ratio"]
    text += f", {ratios[PLAIN]:.0%} of the plain fit's and {ratios[GLM]:.0%} of the GLM's."
    largest = review.holdout.y.max()
    total = review.holdout.y.sum()
    if total > 0 and largest > _LARGE_ROW_SHARE * total:
        text += f" One row alone has {largest / total:.0%} of them."
    if abs(ratio - 1.0) <= _BALANCE_TOLERANCE:
        return f"It balances. {text}"
    if low <= 1.0 <= high:
        return f"It is off balance, but by no more than noise. {text}"
    return f"It does not balance, so review its level before any use. {text}"


def _describe_bonus_malus(study: Study, review: Review) -> str:
    """Give the range of the experience factors at renewal."""
    low, high = review.renewals["factor"].agg(["min", "max"])
    bonus = max(1.0 - low, 0.0)
    malus = max(high - 1.0, 0.0)
    if max(bonus, malus) < _NO_BONUS_MALUS:
        return "There is none: a policyholder's own experience does not move its premium."
    text = (
        f"The largest bonus is {bonus:.0%} and the largest malus {malus:,.0%}: "
        f"experience multiplies a premium by {low:.2f} to {high:,.2f}."
    )
    if study.recipe.time is None:
        text += " That is for the fitted policyholders at renewal, and no held-out row tests it."
    return text


def _describe_premium_changes(study: Study, review: Review) -> str:
    """Say how many policies would pay much more or much less, and how the total would move."""
    bands = review.change_by_band
    proportion = bands["policies"] / bands["policies"].sum()
    paying_more = proportion[bands.index.left >= _LARGE_CHANGE].sum()
    paying_less = proportion[bands.index.right <= -_LARGE_CHANGE].sum()
    total_change = bands["new"].sum() / bands["old"].sum() - 1
    policies = "held-out rows" if study.recipe.time else "fitted policyholders"
    text = (
        f"Against {_BENCHMARK_TITLES[review.old_benchmark]}, {paying_more:.0%} of the {policies} "
        f"would pay over {_LARGE_CHANGE:.0%} more, and {paying_less:.0%} at least "
        f"{_LARGE_CHANGE:.0%} less. The total moves by {_percentage(total_change)}."
    )
    if review.outlook.indication is None:
        return text
    return (
        f"{text} That is not the indicated rate change: it comes from the tariff and the loadings "
        "of the fitted rows alone, with no trend beyond the held-out rows."
    )


def _describe_claims_file(study: Study, reconciliation: Reconciliation) -> str:
    """Say which claims were left out, and how a loading pays for those above the cap."""
    table = reconciliation.table
    left_out = table[table.index.str.endswith("left out")].sum()
    text = (
        f"Of {len(reconciliation.paid):,} claims and {reconciliation.paid.sum():,.0f} in all, the "
        f"tariff leaves out {left_out['claims']:,.0f} with {left_out['amount']:,.0f} as unmatched, "
        "too late, nil, negative or on a row that cannot be used."
    )
    if study.large_loss_loading() == 1:
        return text
    loadings = [
        f"{study.large_loss_loading(peril) - 1:.1%}" + (peril and f" for {peril}")
        for peril in study.recipes
    ]
    return (
        f"{text} Each of the others counts up to {reconciliation.cap_text}. The excess on the "
        f"fitted rows is spread over all premiums, as a loading of {' and '.join(loadings)}. The "
        "premium changes include it. The scores, the balance and the relativities are without it."
    )


def _fit_problems(study: Study) -> list[str]:
    """Repeat the warnings on convergence, identification and limits of the tariff and the GLMs."""
    baseline = study.final_comparison.baseline
    models = [*component_names(study.tariff_name), *component_names(baseline), TWEEDIE]
    models_by_problem: dict[tuple[str, str], list[str]] = {}
    for entry in study.log.entries:
        if entry.step in models and entry.category in _FIT_PROBLEMS:
            key = (_FIT_PROBLEMS[entry.category], entry.text)
            models_by_problem.setdefault(key, []).append(entry.step)
    return [
        f"In {' and '.join(names)}, {problem}. {warning}"
        for (problem, warning), names in models_by_problem.items()
    ]


def _failed_checks(study: Study) -> list[str]:
    """Repeat the warnings by which the presented tariff has shown its own premiums to be wrong."""
    tariff_steps = {*component_names(study.tariff_name), CALIBRATION_STEP}
    return [
        text
        for text, steps in study.warnings.items()
        if tariff_steps.intersection(steps)
        and any(phrase in text for phrase in _FAILED_CHECK_PHRASES)
    ]


def _claimants_pay_less(review: Review) -> list[str]:
    """Return a caution if policyholders with a past claim would pay less than those without."""
    averages = review.by_claim_history
    if len(averages) < 2:
        return []
    with_claim = averages.loc[True]
    without = averages.loc[False]
    opening = "Policyholders with a claim would pay less than those without"
    if with_claim["factor"] < (1.0 - _VISIBLE_DIFFERENCE) * without["factor"]:
        return [
            f"{opening}: their median experience factor is {with_claim['factor']:.2f}, against "
            f"{without['factor']:.2f}. The size of a claim, or its dependence on the count, "
            "outweighs the claim itself. Set the severity's exponent to 0 with --exponents, or "
            "leave out --dependence."
        ]
    if with_claim["premium"] < (1.0 - _VISIBLE_DIFFERENCE) * without["premium"]:
        return [
            f"{opening}: {with_claim['premium']:,.4g} against {without['premium']:,.4g} for a unit "
            "of exposure. Their rating factors outweigh their claims, so compare the coefficients "
            "with those of the GLM."
        ]
    return []


def _cautions(study: Study, review: Review) -> list[str]:
    """Return the reasons to doubt the findings: problems of the fits, and gaps in the test."""
    comparison = study.final_comparison
    cautions = [*_fit_problems(study), *_failed_checks(study), *_claimants_pay_less(review)]
    if any(NO_AMOUNT in entry.text for entry in study.log.entries):
        cautions.append(
            "Held-out claims without an amount are not scored, so the balance reads too low."
        )
    n_scored = len(review.holdout.y)
    # A severity model is scored only on the rows with claims, so few rows are no fault there.
    if n_scored < _MIN_SCORED_SHARE * len(study.test) and comparison.title != SEVERITY_TITLE:
        cautions.append(
            f"Only {n_scored:,} of {len(study.test):,} held-out rows are scored: see the warnings."
        )
    if study.recipe.severity and not study.prices_totals:
        cautions.append(
            "No pair of models could price the totals, so this is about claim sizes alone."
        )
    if not all(name.endswith("GLM") for name in component_names(comparison.baseline)):
        cautions.append(f"The GLM is left out, and {comparison.baseline} stands in for it.")
    return cautions


def list_findings(study: Study, review: Review) -> list[tuple[str, str]]:
    """Return the findings as pairs of a heading and a paragraph, in the order of the report."""
    indication = review.outlook.indication
    findings = []
    if indication is not None:
        findings.append(("Indicated rate change", describe_indication(study, indication)))
    findings.append(("The tariff", _describe_tariff(study, review)))
    findings += [("Caution", text) for text in _cautions(study, review)]
    for benchmark in review.scores_by_benchmark:
        heading = f"Against {_BENCHMARK_TITLES[benchmark]}"
        findings.append((heading, _compare_with_benchmark(study, review, benchmark)))
    if study.recipe.time is None:
        text = (
            "Without periods, whole policyholders were held out. They have no history, so this "
            "tests the rating factors alone."
        )
        findings.append(("The test", text))
    if study.reconciliation is not None:
        text = _describe_claims_file(study, study.reconciliation)
        findings.append(("The claims file", text))
    findings.append(("Balance", _describe_balance(review)))
    for peril, history in review.outlook.histories.items():
        if len(history.trends):
            heading = "Trend" if peril == ALL_CLAIMS else f"Trend of {peril}"
            findings.append((heading, describe_trends(study, peril, history)))
    findings.append(("Bonus and malus", _describe_bonus_malus(study, review)))
    findings.append(("Who would pay more", _describe_premium_changes(study, review)))
    return findings
