"""Review the tariff that a validation study has chosen: calibrate it, score it, and price renewals.

A `Study` has the training rows (``train``), the held-out rows (``test``), and its ``tariff``: the
fitted model with the lowest AIC. *Calibration* raises that model's experience factors to fitted
exponents, and scales its premiums by a level, from the training rows alone. The report calls the
tariff "plain" before that, and "calibrated" after it.

The tariff is compared with up to three *benchmarks*: the GLM with the same formulas, a Tweedie GLM
of the totals, and the premiums that are charged today. The study's ``total_loading`` pays for the
claims above a cap, and for any named loadings. Premiums at renewal include it, and scores do not.
"""

import re
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from credfit.compound.compound import Compound
from credfit.dataframes.frames import as_numbers, column_or_values
from credfit.errors import DataError
from credfit.experience_rating.calibration import NoHistoryError
from credfit.formula.unseen import UnseenLevelRule
from credfit.numerics.jet import Array
from credfit.plots.fitted import experience_factors
from credfit.pricing.changes import rate_change
from credfit.report.outlook import Outlook
from credfit.report.recipe import as_term
from credfit.report.study import Study
from credfit.report.trend import terms_with_column
from credfit.results.base_levels import choose_base_levels
from credfit.results.relativities import BASE_RATE
from credfit.validation.actuals import read_actuals
from credfit.validation.balance import balance_table, classes_or_bands
from credfit.validation.holdout import Holdout

# The names of the benchmarks and of the tariff in the report's tables.
GLM = "GLM"
TWEEDIE = "TweedieGLM"
CURRENT = "current"
PLAIN = "plain"
CALIBRATED = "calibrated"

CALIBRATION_STEP = "Calibration"  # the name under which the log has its warnings and its error
_NUMERIC_BANDS = 10  # into which a table cuts a numeric rating factor
_MAX_CLASSES = 20  # in the table of one rating factor
_MAX_PREMIUM_RATIO = 10.0  # Current premiums further than this from the tariff are in another unit.


@dataclass(frozen=True)
class Review:
    """All that the report shows about the chosen tariff.

    Attributes
    ----------
    tariff, name
        The tariff's results, and its name in the tables: CALIBRATED, or PLAIN if that failed.
    unestimated_exponents
        The names of the exponents that are held at 1, for lack of a history to estimate them from.
    holdout, scores
        The held-out actual values with the premiums of the tariff and the benchmarks, and their
        scores, with a row for each model.
    scores_by_benchmark
        For each benchmark, a table of scores on the rows that it prices. The benchmark is the first
        row, so the differences and their intervals are measured from it.
    balance
        Actual against expected over all held-out rows, with a row for each model.
    balance_by_factor
        For each rating factor, actual against expected by model and class.
    renewals
        For each row that is renewed: its ``policyholder``, its ``old`` and ``new`` premium, and its
        experience ``factor``. These are the held-out rows, or without periods each fitted
        policyholder's last row.
    change_by_band, change_by_factor
        The renewals' change in premium, by band of its size, and by class of each rating factor.
    experience_factors
        The renewals' experience factors. A frequency and a severity factor come with the overall
        factor, in the column "whole".
    relativities
        The tariff's a priori multipliers, or None if they cannot be tabulated.
    loss_ratio
        The held-out claims, with whatever a cap has cut off, over the current premiums. It is NaN
        without those.
    by_claim_history
        The median experience ``factor``, and the ``premium`` per unit of exposure, of the renewals
        whose policyholder had a claim in the training rows (True), and of those with none (False).
    outlook
        The indicated rate change and the trends, which come from all periods.
    """

    tariff: Any
    name: str
    unestimated_exponents: list[str]
    holdout: Holdout
    scores: pd.DataFrame
    scores_by_benchmark: dict[str, pd.DataFrame]
    balance: pd.DataFrame
    balance_by_factor: dict[str, pd.DataFrame]
    renewals: pd.DataFrame
    change_by_band: pd.DataFrame
    change_by_factor: dict[str, pd.DataFrame]
    experience_factors: pd.DataFrame
    relativities: pd.DataFrame | None
    loss_ratio: float
    by_claim_history: pd.DataFrame
    outlook: Outlook = field(default_factory=Outlook)

    @property
    def old_benchmark(self) -> str:
        """The benchmark that gives the renewals' old premiums."""
        return CURRENT if CURRENT in self.scores_by_benchmark else GLM


def _calibrate(study: Study) -> tuple[Any, list[str]]:
    """Return the calibrated tariff, and the names of the exponents that had to be held at 1."""
    fixed = study.recipe.fixed_exponents
    try:
        return study.tariff.calibrate(study.train, fixed=fixed), []
    except NoHistoryError as error:
        fixed |= dict.fromkeys(error.names, 1.0)
        return study.tariff.calibrate(study.train, fixed=fixed), list(error.names)


def _tweedie_premiums(study: Study, unseen: UnseenLevelRule) -> pd.Series:
    """Fit the Tweedie GLM to the training rows' totals, and price the test rows with it."""
    totals = read_actuals(study.tariff, study.train).y
    return study.recipe.fit_tweedie(study.train, totals).predict(study.test, unseen=unseen)


def _rating_factors(study: Study) -> dict[str, bool]:
    """Return the formulas' columns, except the period, with whether each is categorical.

    A column counts as categorical if some term has a level for each of its distinct values.
    """
    is_categorical: dict[str, bool] = {}
    for part in study.tariff._pricer.parts:  # the tariff's one or two component models
        for factor in part.fit.schema.formula.factors:
            for column in factor.expression.columns:
                has_all_levels = len(factor.levels or ()) >= study.train[column].nunique()
                is_categorical[column] = is_categorical.get(column, False) or has_all_levels
    return {column: flag for column, flag in is_categorical.items() if column != study.recipe.time}


def _table_classes(
    values: pd.Series, volume: Array, is_categorical: bool
) -> tuple[Array, list[Any]]:
    """Return each row's class in a table by this column, numbered from 0, and the classes' labels.

    Numbers that are not categorical are cut into bands. If there are too many classes, those with
    the least volume are pooled into a last one.
    """
    bins = len(values) if is_categorical else _NUMERIC_BANDS
    codes, labels = classes_or_bands(values, volume, bins)
    if len(labels) <= _MAX_CLASSES:
        return codes, labels
    largest_first = np.argsort(-np.bincount(codes, volume), kind="stable")
    kept = np.sort(largest_first[: _MAX_CLASSES - 1])
    new_code = np.full(len(labels), len(kept))
    new_code[kept] = range(len(kept))
    pooled_label = f"{len(labels) - len(kept):,} others"
    return new_code[codes], [*(labels[code] for code in kept), pooled_label]


def _balance_by_factor(
    study: Study, holdout: Holdout, rating_factors: dict[str, bool]
) -> dict[str, pd.DataFrame]:
    """Tabulate actual against expected in the classes of each rating factor."""
    scored_rows = study.test[holdout.rows]
    tables = {}
    for column, is_categorical in rating_factors.items():
        codes, labels = _table_classes(scored_rows[column], holdout.volume, is_categorical)
        tables[column] = balance_table(holdout, codes, labels, column)
    return tables


def _change_by_factor(
    renewals: pd.DataFrame, rows: pd.DataFrame, rating_factors: dict[str, bool]
) -> dict[str, pd.DataFrame]:
    """Tabulate the change in premium in the classes of each rating factor, which ``rows`` holds."""
    renewals = renewals[np.isfinite(renewals["old"])]
    tables = {}
    for column, is_categorical in rating_factors.items():
        values = rows.loc[renewals.index, column]
        codes, labels = _table_classes(values, np.ones(len(values)), is_categorical)
        classes = pd.Index(labels, dtype=object, tupleize_cols=False, name=column)
        tables[column] = rate_change(renewals["old"], renewals["new"], by=codes).set_axis(classes)
    return tables


def current_premiums(table: pd.DataFrame, name: str) -> pd.Series:
    """Return as numbers the column of today's premiums, which the option --current names."""
    return pd.Series(as_numbers(column_or_values(table, name, "--current"), name), table.index)


def _check_same_unit(current: str, scores: pd.DataFrame) -> None:
    """Refuse current premiums whose total is many times larger or smaller than the tariff's."""
    ratio = scores.loc[PLAIN, "actual_to_expected"] / scores.loc[CURRENT, "actual_to_expected"]
    if ratio > _MAX_PREMIUM_RATIO or ratio < 1 / _MAX_PREMIUM_RATIO:
        raise DataError(
            f"--current {current} comes to {ratio:,.3g} times the tariff, so it is in another "
            "unit. Give each row's premium, or without --severity its expected number of claims."
        )


def _score_against_benchmarks(
    study: Study, models: dict[str, Any], name: str, current: str | None, bootstrap: int
) -> tuple[Holdout, pd.DataFrame, dict[str, pd.DataFrame]]:
    """Return the ``holdout``, the ``scores`` and the ``scores_by_benchmark`` of a `Review`.

    ``models`` starts with the GLM, and has the tariff under ``name``. The current premiums may lack
    some rows. They are scored separately, so that the other models still keep those rows.
    """
    holdout, scores = study.score(models, bootstrap)
    by_benchmark = {GLM: scores}
    if TWEEDIE in models:
        pair = {TWEEDIE: models[TWEEDIE], name: models[name]}
        _, by_benchmark[TWEEDIE] = study.score(pair, bootstrap)
    if current:
        unloaded = current_premiums(study.test, current) / study.total_loading
        today = {CURRENT: unloaded.where(unloaded > 0)}
        _, by_benchmark[CURRENT] = study.score(today | models, bootstrap)
        _check_same_unit(current, by_benchmark[CURRENT])
        # With the GLM first, the current premiums' differences are from it, as the others' are.
        joint_holdout, joint_scores = study.score(models | today, bootstrap)
        scores = pd.concat([scores, joint_scores.loc[[CURRENT]]])
        if len(joint_holdout.y) == len(holdout.y):
            holdout = joint_holdout
    return holdout, scores, by_benchmark


def _price_renewals(
    study: Study, rows: pd.DataFrame, tariff: Any, old: pd.Series, unseen: UnseenLevelRule
) -> pd.DataFrame:
    """Return the ``renewals`` of a `Review`, without the rows that the tariff cannot price."""
    premium = tariff.predict_premium(rows, unseen=unseen)
    prior = tariff.predict(rows, unseen=unseen)
    columns = {
        "policyholder": rows[study.recipe.groups],
        "old": old,
        "new": premium * study.total_loading,
        "factor": premium / prior,
    }
    table = pd.DataFrame(columns)
    return table[table["factor"].notna()]


def _by_claim_history(study: Study, rows: pd.DataFrame, renewals: pd.DataFrame) -> pd.DataFrame:
    """Return the ``by_claim_history`` of a `Review`. New customers are left out."""
    recipe = study.recipe
    frequency = study.comparisons[0]
    counts = read_actuals(frequency.fits[frequency.baseline], study.train).y
    claims = pd.Series(counts, study.train.index)
    has_claim = claims.groupby(study.train[recipe.groups], observed=True).sum() > 0
    exposure = rows.loc[renewals.index, recipe.exposure].astype(float) if recipe.exposure else 1.0
    existing = renewals.assign(exposure=exposure)[renewals["policyholder"].isin(has_claim.index)]
    grouped = existing.groupby(has_claim.loc[existing["policyholder"]].to_numpy())
    premium = grouped["new"].sum() / grouped["exposure"].sum()
    return pd.DataFrame({"factor": grouped["factor"].median(), "premium": premium})


def _loss_ratio(study: Study, current: str) -> float:
    """Return the ``loss_ratio`` of a `Review`, on the held-out rows that have a current premium."""
    claims = read_actuals(study.tariff, study.test).y
    if study.reconciliation is not None and isinstance(study.tariff, Compound):
        claims = claims + study.test["claim_excess"].to_numpy()
    premiums = current_premiums(study.test, current).to_numpy()
    rows = (premiums > 0) & np.isfinite(claims + premiums)
    return float(claims[rows].sum() / premiums[rows].sum())


def _natural_key(level: Any) -> list[Any]:
    """Return a key by which the numbers within texts sort by value, so that P2 comes before P10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", level))]


def _base_period(study: Study) -> float | None:
    """Return the period of the report's base rate. It is None unless the tariff has a trend."""
    time = study.recipe.time
    if time is None or study.test[time].dtype.kind not in "iuf":
        return None
    has_plain_trend = set(terms_with_column(study.tariff, time)) == {as_term(time)}
    return float(study.test[time].max()) if has_plain_trend else None


def _relativities(study: Study, tariff: Any) -> pd.DataFrame:
    """Return the relativities from each factor's largest level, with the levels in order."""
    base = choose_base_levels([part.fit for part in tariff._pricer.parts], "largest")
    period = _base_period(study)
    if period is not None:
        base[str(study.recipe.time)] = period
    table = tariff.relativities(base=base)
    if period is not None:
        table.loc[table["term"] == BASE_RATE, "level"] = f"{study.recipe.time} {period:g}"
    terms = []
    for _, rows in table.groupby("term", sort=False):
        levels = rows["level"].tolist()
        # Levels that are not in alphabetical order are in one that the user has chosen.
        is_alphabetical = all(isinstance(level, str) for level in levels) and levels == sorted(
            levels
        )
        if is_alphabetical:
            rows = rows.iloc[pd.Series(map(_natural_key, levels), dtype=object).argsort()]
        terms.append(rows)
    return pd.concat(terms, ignore_index=True)


def review_tariff(study: Study, current: str | None, bootstrap: int) -> Review:
    """Calibrate the tariff of a study that has been run, and compare it with the benchmarks.

    ``current`` names the column of today's premiums, if there is one, and ``bootstrap`` is the
    number of resamples for the intervals. Warnings and failures go to the study's log.
    """
    log = study.log
    unseen = replace(study.unseen, action="nan")
    comparison = study.final_comparison
    models = {GLM: comparison.fits[comparison.baseline]}
    if isinstance(study.tariff, Compound):
        tweedie_premiums = log.attempt(TWEEDIE, partial(_tweedie_premiums, study, unseen))
        if tweedie_premiums is not None:
            models[TWEEDIE] = tweedie_premiums
    models[PLAIN] = study.tariff
    calibration = log.attempt(CALIBRATION_STEP, partial(_calibrate, study))
    tariff, unestimated_exponents = calibration or (study.tariff, [])
    name = PLAIN if tariff is study.tariff else CALIBRATED
    models[name] = tariff

    if study.recipe.time:
        rows = study.test
    else:  # Held-out policyholders have no history, so the fitted ones are renewed instead.
        rows = study.train.drop_duplicates(study.recipe.groups, keep="last")
    with log.recording("The tariff", only_new=True):
        holdout, scores, by_benchmark = _score_against_benchmarks(
            study, models, name, current, bootstrap
        )
        if current:
            old = current_premiums(rows, current)
            old = old.where(old > 0)  # A premium of 0 stands for one that is not known.
        else:
            old = models[GLM].predict_premium(rows, unseen=unseen) * study.total_loading
        renewals = _price_renewals(study, rows, tariff, old, unseen)
        change_by_band = rate_change(renewals["old"], renewals["new"])
        factors = experience_factors(tariff, rows, unseen)
    if factors.shape[1] > 1:
        factors = factors.assign(whole=renewals["factor"])

    rating_factors = _rating_factors(study)
    single_class = np.zeros(len(holdout.y), dtype=int)
    return Review(
        tariff=tariff,
        name=name,
        unestimated_exponents=unestimated_exponents,
        holdout=holdout,
        scores=scores,
        scores_by_benchmark=by_benchmark,
        balance=balance_table(holdout, single_class, ["all"], None).droplevel(1),
        balance_by_factor=_balance_by_factor(study, holdout, rating_factors),
        renewals=renewals,
        change_by_band=change_by_band,
        change_by_factor=_change_by_factor(renewals, rows, rating_factors),
        experience_factors=factors,
        relativities=log.attempt("Relativities", partial(_relativities, study, tariff)),
        loss_ratio=_loss_ratio(study, current) if current else np.nan,
        by_claim_history=_by_claim_history(study, rows, renewals),
    )
