"""The chosen tariff under review: calibrated, scored, and set against the premiums of today."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from credfit.compound.compound import Compound
from credfit.dataframes.frames import as_numbers, column_or_values
from credfit.errors import DataError
from credfit.experience_rating.calibration import NoHistoryError
from credfit.numerics.jet import Array
from credfit.plots.fitted import experience_factors
from credfit.pricing.changes import rate_change
from credfit.report.study import Study
from credfit.validation.balance import balance_table, bands_of
from credfit.validation.holdout import Holdout, target_of

GLM, TWEEDIE, PLAIN, CALIBRATED, CURRENT = "GLM", "TweedieGLM", "plain", "calibrated", "current"
CALIBRATION = "Calibration"  # the name of that step in the log
_MOST_CLASSES = 20


@dataclass(frozen=True)
class Review:
    """The tariff is calibrated, unless that failed. ``unlearnt`` exponents are held at 1.

    ``against`` has by rival the scores on the rows that it prices, with itself first. ``renewals``
    has each row's policyholder, its ``old`` and ``new`` premium, and its experience ``factor``. Two
    things go by rating factor: the held-out ``balances``, and the ``changes`` at renewal.
    ``by_claim_history`` has the median ``factor``, and the ``premium`` for a unit of exposure, of
    the renewals whose policyholder had a claim in the fitted rows (True) and of those who had none.
    """

    tariff: Any
    name: str
    unlearnt: list[str]
    holdout: Holdout
    scores: pd.DataFrame
    against: dict[str, pd.DataFrame]
    balance: pd.DataFrame
    balances: dict[str, pd.DataFrame]
    renewals: pd.DataFrame
    bands: pd.DataFrame
    changes: dict[str, pd.DataFrame]
    factors: pd.DataFrame
    relativities: pd.DataFrame | None
    by_claim_history: pd.DataFrame

    @property
    def rival(self) -> str:
        """What the old premiums are."""
        return CURRENT if CURRENT in self.against else GLM


def _calibrated(study: Study) -> tuple[Any, list[str]]:
    held = study.recipe.held_exponents
    try:
        return study.tariff.calibrate(study.train, fixed=held), []
    except NoHistoryError as error:
        held |= dict.fromkeys(error.names, 1.0)
        return study.tariff.calibrate(study.train, fixed=held), list(error.names)


def _tweedie_premiums(study: Study, unseen: Any) -> pd.Series:
    study.log.expected.append("heavier than the Tweedie's")  # that advice is taken
    results = study.recipe.fit_tweedie(study.train, target_of(study.tariff, study.train).y)
    return results.predict(study.test, unseen=unseen)


def _rating_factors(study: Study) -> dict[str, bool]:
    """The formulas' columns, and whether each value is a level of its own."""
    found: dict[str, bool] = {}
    for part in study.tariff._pricer.parts:
        for factor in part.fit.schema.formula.factors:
            for name in factor.expression.columns:
                is_code = len(factor.levels or ()) >= study.train[name].nunique()
                found[name] = found.get(name, False) or is_code
    return {name: is_code for name, is_code in found.items() if name != study.recipe.time}


def _classes(values: pd.Series, volume: Array, is_code: bool) -> tuple[Array, list[Any]]:
    """Of many levels, the largest stand alone and the rest are pooled."""
    codes, labels = bands_of(values, volume, len(values) if is_code else 10)
    if len(labels) <= _MOST_CLASSES:
        return codes, labels
    kept = np.sort(np.argsort(-np.bincount(codes, volume), kind="stable")[: _MOST_CLASSES - 1])
    place = np.full(len(labels), len(kept))
    place[kept] = range(len(kept))
    return place[codes], [*(labels[i] for i in kept), f"{len(labels) - len(kept):,} others"]


def _changes(renewals: pd.DataFrame, values: pd.Series, is_code: bool) -> pd.DataFrame:
    codes, labels = _classes(values, np.ones(len(values)), is_code)
    table = rate_change(renewals["old"], renewals["new"], by=codes)
    return table.set_axis(pd.Index(labels, dtype=object, tupleize_cols=False, name=values.name))


def current_premiums(table: pd.DataFrame, name: str) -> pd.Series:
    return pd.Series(as_numbers(column_or_values(table, name, "--current"), name), table.index)


def _check_scale(current: str, scores: pd.DataFrame) -> None:
    ratio = scores.loc[PLAIN, "actual_to_expected"] / scores.loc[CURRENT, "actual_to_expected"]
    if ratio > 10 or ratio < 0.1:
        raise DataError(
            f"--current {current} comes to {ratio:,.3g} times the tariff, so it is in another "
            "unit. Give each row's premium, or without --severity its expected number of claims."
        )


def _renewals(study: Study, rows: pd.DataFrame, tariff: Any, old: Any, unseen: Any) -> pd.DataFrame:
    new = tariff.predict_premium(rows, unseen=unseen)
    columns = {"policyholder": rows[study.recipe.groups], "old": old, "new": new * study.loading}
    table = pd.DataFrame(columns | {"factor": new / tariff.predict(rows, unseen=unseen)})
    return table[table["factor"].notna()]


def _by_claim_history(study: Study, rows: pd.DataFrame, renewals: pd.DataFrame) -> pd.DataFrame:
    recipe, frequency = study.recipe, study.sections[0].fits[study.sections[0].baseline]
    claims = pd.Series(target_of(frequency, study.train).y, study.train.index)
    has_claim = claims.groupby(study.train[recipe.groups], observed=True).sum() > 0
    exposure = rows.loc[renewals.index, recipe.exposure].astype(float) if recipe.exposure else 1.0
    known = renewals.assign(exposure=exposure)[renewals["policyholder"].isin(has_claim.index)]
    classes = known.groupby(has_claim.loc[known["policyholder"]].to_numpy())
    premium = classes["new"].sum() / classes["exposure"].sum()
    return pd.DataFrame({"factor": classes["factor"].median(), "premium": premium})


def review_tariff(study: Study, current: str | None, bootstrap: int) -> Review:
    """``current`` is the column of today's premiums."""
    section, log, unseen = study.sections[-1], study.log, replace(study.unseen, action="nan")
    models = {GLM: section.fits[section.baseline]}
    if isinstance(study.tariff, Compound):
        premiums = log.attempt(TWEEDIE, partial(_tweedie_premiums, study, unseen))
        models |= {} if premiums is None else {TWEEDIE: premiums}
    models[PLAIN] = study.tariff
    tariff, unlearnt = log.attempt(CALIBRATION, partial(_calibrated, study)) or (study.tariff, [])
    models[name := PLAIN if tariff is study.tariff else CALIBRATED] = tariff
    # Held-out policyholders have no history, so without periods the fitted ones are renewed.
    fitted = study.train.drop_duplicates(study.recipe.groups, keep="last")
    rows, columns = study.test if study.recipe.time else fitted, _rating_factors(study)
    with log.noting("The tariff", only_new=True):
        held, scores = study.scored(models, bootstrap)
        against = {GLM: scores}
        if TWEEDIE in models:
            against[TWEEDIE] = study.scored({TWEEDIE: models[TWEEDIE], name: tariff}, bootstrap)[1]
        if current:
            capped = current_premiums(study.test, current) / study.loading
            today = {CURRENT: capped.where(capped > 0)}
            against[CURRENT] = study.scored(today | models, bootstrap)[1]
            _check_scale(current, against[CURRENT])
            shared, beside = study.scored(models | today, bootstrap)
            held = shared if len(shared.y) == len(held.y) else held
            scores = pd.concat([scores, beside.loc[[CURRENT]]])
        old = (
            current_premiums(rows, current)
            if current
            else models[GLM].predict_premium(rows, unseen=unseen) * study.loading
        )
        renewals = _renewals(study, rows, tariff, old, unseen)
        bands, paired = rate_change(renewals["old"], renewals["new"]), np.isfinite(renewals["old"])
        factors = experience_factors(tariff, rows, unseen)
    known, scored = renewals[paired], study.test[held.rows]
    return Review(
        tariff=tariff,
        name=name,
        unlearnt=unlearnt,
        holdout=held,
        scores=scores,
        against=against,
        balance=balance_table(held, np.zeros(len(held.y), int), ["all"], None).droplevel(1),
        balances={
            c: balance_table(held, *_classes(scored[c], held.volume, is_code), c)
            for c, is_code in columns.items()
        },
        renewals=renewals,
        bands=bands,
        changes={c: _changes(known, rows.loc[known.index, c], code) for c, code in columns.items()},
        factors=factors.assign(**{"whole": renewals["factor"]})
        if factors.shape[1] > 1
        else factors,
        relativities=log.attempt("Relativities", tariff.relativities),
        by_claim_history=_by_claim_history(study, rows, renewals),
    )
