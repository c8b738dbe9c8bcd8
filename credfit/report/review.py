"""Review the tariff that a validation study has chosen: calibrate it, score it, and price renewals.

A `Study` has the training rows (``train``), the held-out rows (``test``), and its ``tariff``: the
fitted model with the lowest AIC, or the sum of one such model for each peril. *Calibration* raises
that model's experience factors to fitted exponents, and scales its premiums by a level, from the
training rows alone. The report calls the tariff "plain" before that, and "calibrated" after it.

The tariff is compared with up to three *benchmarks*: the GLM with the same formulas, a Tweedie GLM
of the totals, and the premiums that are charged today. The study's ``total_loading`` pays for the
claims above a cap, and for any named loadings. Premiums at renewal include it, and scores do not.
"""

from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from credfit.compound.multi_peril import MultiPeril
from credfit.dataframes.frames import as_numbers, column_or_values
from credfit.errors import DataError
from credfit.experience_rating.calibration import NoHistoryError
from credfit.formula.unseen import UnseenLevelRule
from credfit.numerics.jet import Array
from credfit.plots.fitted import experience_factors
from credfit.pricing.changes import rate_change
from credfit.report.book import Book
from credfit.report.by_peril import component_models, join_tariffs, map_perils, split_tariff
from credfit.report.outlook import Outlook
from credfit.report.relativities import tabulate_relativities
from credfit.report.study import Study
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
        By peril, the exponents that are held at 1, for lack of a history to estimate them from.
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
        The renewals' experience factors. A frequency and a severity factor, or a factor for each
        peril, come with the overall factor, in the column "whole".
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
    unestimated_exponents: dict[str, list[str]]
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


def _calibrate(study: Study) -> tuple[Any, dict[str, list[str]]]:
    """Return the calibrated tariff, and by peril the exponents that had to be held at 1."""
    unestimated: dict[str, list[str]] = {}

    def calibrate(peril: str, tariff: Any) -> Any:
        fixed = study.recipe.fixed_exponents
        try:
            return tariff.calibrate(study.train, fixed=fixed)
        except NoHistoryError as error:
            unestimated[peril] = list(error.names)
            return tariff.calibrate(study.train, fixed=fixed | dict.fromkeys(error.names, 1.0))

    return join_tariffs(map_perils(split_tariff(study.tariff), calibrate)), unestimated


def _tweedie_premiums(study: Study, unseen: UnseenLevelRule) -> pd.Series:
    """Fit a Tweedie GLM to each peril's totals in the training rows, and price the test rows."""

    def price(peril: str, tariff: Any) -> pd.Series:
        totals = read_actuals(tariff, study.train).y
        results = study.recipes[peril].fit_tweedie(study.train, totals)
        return results.predict(study.test, unseen=unseen)

    return reduce(pd.Series.add, map_perils(split_tariff(study.tariff), price).values())


def _rating_factors(study: Study) -> dict[str, bool]:
    """Return the formulas' columns, except the period, with whether each is categorical.

    A column counts as categorical if some term has a level for each of its distinct values.
    """
    is_categorical: dict[str, bool] = {}
    for part in component_models(study.tariff):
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
    study: Study, models: dict[str, Any], name: str, book: Book | None, bootstrap: int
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
    if book is not None:
        unloaded = book.current_for_reported_claims()[study.test.index] / study.total_loading()
        today = {CURRENT: unloaded.where(unloaded > 0)}
        _, by_benchmark[CURRENT] = study.score(today | models, bootstrap)
        _check_same_unit(book.column, by_benchmark[CURRENT])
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
    tariff = study.with_loadings(tariff)
    premium = tariff.predict_premium(rows, unseen=unseen)
    prior = tariff.predict(rows, unseen=unseen)
    columns = {
        "policyholder": rows[study.recipe.groups],
        "old": old,
        "new": premium,
        "factor": premium / prior,
    }
    table = pd.DataFrame(columns)
    return table[table["factor"].notna()]


def _experience_factors(tariff: Any, rows: pd.DataFrame, unseen: UnseenLevelRule) -> pd.DataFrame:
    """Return the rows' frequency and severity factors, or else the whole factor of each peril."""
    if not isinstance(tariff, MultiPeril):
        return experience_factors(tariff, rows, unseen)
    factors = {
        f"{peril}_factor": one.predict_premium(rows, unseen=unseen)
        / one.predict(rows, unseen=unseen)
        for peril, one in tariff.items()
    }
    return pd.DataFrame(factors).dropna()


def _by_claim_history(study: Study, rows: pd.DataFrame, renewals: pd.DataFrame) -> pd.DataFrame:
    """Return the ``by_claim_history`` of a `Review`. New customers are left out."""
    recipe = study.recipe
    claims = pd.Series(study.claim_counts(study.train).y, study.train.index)
    has_claim = claims.groupby(study.train[recipe.groups], observed=True).sum() > 0
    exposure = rows.loc[renewals.index, recipe.exposure].astype(float) if recipe.exposure else 1.0
    existing = renewals.assign(exposure=exposure)[renewals["policyholder"].isin(has_claim.index)]
    grouped = existing.groupby(has_claim.loc[existing["policyholder"]].to_numpy())
    premium = grouped["new"].sum() / grouped["exposure"].sum()
    return pd.DataFrame({"factor": grouped["factor"].median(), "premium": premium})


def _loss_ratio(study: Study, book: Book) -> float:
    """Return the ``loss_ratio`` of a `Review`, on the held-out rows that have a current premium."""
    claims = read_actuals(study.tariff, study.test).y
    if study.reconciliation is not None and study.prices_totals:
        claims = claims + study.test["claim_excess"].to_numpy()
    premiums = book.current_for_reported_claims()[study.test.index].to_numpy()
    rows = (premiums > 0) & np.isfinite(claims + premiums)
    return float(claims[rows].sum() / premiums[rows].sum())


def review_tariff(study: Study, book: Book | None, bootstrap: int) -> Review:
    """Calibrate the tariff of a study that has been run, and compare it with the benchmarks.

    ``book`` has today's premiums, if they are known, and ``bootstrap`` is the
    number of resamples for the intervals. Warnings and failures go to the study's log.
    """
    log = study.log
    unseen = replace(study.unseen, action="nan")
    comparison = study.final_comparison
    models = {GLM: comparison.fits[comparison.baseline]}
    if study.prices_totals:
        tweedie_premiums = log.attempt(TWEEDIE, partial(_tweedie_premiums, study, unseen))
        if tweedie_premiums is not None:
            models[TWEEDIE] = tweedie_premiums
    models[PLAIN] = study.tariff
    calibration = log.attempt(CALIBRATION_STEP, partial(_calibrate, study))
    tariff, unestimated_exponents = calibration or (study.tariff, {})
    name = PLAIN if tariff is study.tariff else CALIBRATED
    models[name] = tariff

    if study.recipe.time:
        rows = study.test
    else:  # Held-out policyholders have no history, so the fitted ones are renewed instead.
        rows = study.train.drop_duplicates(study.recipe.groups, keep="last")
    with log.recording("The tariff", only_new=True):
        holdout, scores, by_benchmark = _score_against_benchmarks(
            study, models, name, book, bootstrap
        )
        if book is not None:
            rows = book.with_earned_exposure(rows)
            old = book.current[rows.index]
            old = old.where(old > 0)  # A premium of 0 stands for one that is not known.
        else:
            old = study.with_loadings(models[GLM]).predict_premium(rows, unseen=unseen)
        renewals = _price_renewals(study, rows, tariff, old, unseen)
        change_by_band = rate_change(renewals["old"], renewals["new"])
        factors = _experience_factors(tariff, rows, unseen)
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
        relativities=log.attempt("Relativities", partial(tabulate_relativities, study, tariff)),
        loss_ratio=np.nan if book is None else _loss_ratio(study, book),
        by_claim_history=_by_claim_history(study, rows, renewals),
    )
