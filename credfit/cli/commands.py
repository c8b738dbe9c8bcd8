"""The three commands that fit models: `demo`, `validate` and `fit`.

Each takes the options that argparse has parsed, and raises a CredfitError at bad input. Among the
options, ``reword`` is a function that turns a library message into one for the command line.

A `ModelOptions` holds the columns and the formulas of the models. A `Study` fits all models on the
training rows, scores them on the held-out rows, and chooses a *tariff*. A `Review` calibrates that
tariff and compares it with benchmarks. The report is written from these two.
"""

import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from credfit.cli.experience import Experience, read_experience, resolve_data_options
from credfit.cli.kept_rules import with_rules
from credfit.cli.outputs import check_output, is_workbook
from credfit.compound.compound import Compound
from credfit.datasets.simulated import RATING, simulate_portfolio
from credfit.errors import CredfitError, DataError, check_integer, warn
from credfit.files.writing import write_text
from credfit.numerics.jet import Array
from credfit.peril_exposure import EARNED_EXPOSURE, EXPOSURE
from credfit.pricing.reconciliation import excess_loading
from credfit.report.book import Book
from credfit.report.by_peril import column_suffix, join_tariffs, map_perils, with_peril
from credfit.report.log import Log
from credfit.report.outlook import look_ahead
from credfit.report.page import report_as_html
from credfit.report.recipe import ModelOptions
from credfit.report.review import Review, current_premiums, review_tariff
from credfit.report.run import run_study
from credfit.report.study import Study
from credfit.report.text import report_as_text
from credfit.report.workbook import write_report_workbook

_REPORT_SUFFIXES = (".html", ".xlsx")
_READING_STEP = "Reading"  # the name under which the log has the warnings about the files
_MAX_STEPS_NAMED = 2  # of the models that gave one warning
_DEMO_RESAMPLES = 500
_FEW_CLAIMS = 100  # With fewer, a peril's failure to fit is put down to its size.


def _recipe_from_options(arguments: Namespace) -> ModelOptions:
    """Check the options that `validate` and `fit` share, and return the models' specification."""
    resolve_data_options(arguments)
    severity_model = getattr(arguments, "severity_model", None)  # Only fit has this option.
    if arguments.severity is None and (arguments.dependence or severity_model):
        raise DataError("--dependence and --severity-model need --severity.")
    if not all(0 <= exponent <= 1 for exponent in arguments.exponents or ()):
        raise DataError("--exponents takes two numbers from 0 to 1, such as 0.5 0.25.")
    recipe = ModelOptions(
        groups=arguments.groups,
        time=arguments.time,
        frequency=arguments.frequency,
        severity=arguments.severity,
        exposure=arguments.exposure,
        dependence=arguments.dependence,
        exponents=arguments.exponents,
    )
    return recipe.with_trend() if arguments.trend else recipe


def _show_warnings(steps_by_warning: dict[str, list[str]]) -> None:
    """Give each logged warning once, after the names of the models or stages that raised it."""
    for text, steps in steps_by_warning.items():
        names = ", ".join(steps[:_MAX_STEPS_NAMED])
        if len(steps) > _MAX_STEPS_NAMED:
            names += f" and {len(steps) - _MAX_STEPS_NAMED} more"
        warn(f"{names}: {text}")


def _write_report(study: Study, review: Review, path: str | None) -> None:
    """Write the report as a workbook or as an HTML page, if a path is given."""
    if path is None:
        return
    if is_workbook(path):
        write_report_workbook(study, review, path)
    else:
        write_text(path, report_as_html(study, review))
    print(f"Wrote {path}", file=sys.stderr)


def _five_renewals(study: Study, review: Review) -> pd.DataFrame:
    """Explain the premiums at the minimum, quartiles and maximum of the frequency factor."""
    renewals = review.tariff.explain_premium(study.test).set_axis(study.test["policy"])
    ordered = renewals.sort_values("frequency_factor")
    return ordered.iloc[[(len(ordered) - 1) * quarter // 4 for quarter in range(5)]]


def demo(arguments: Namespace) -> None:
    """Run a validation study on a simulated portfolio, and print it with five sample renewals."""
    check_output(arguments.report, _REPORT_SUFFIXES)
    data = simulate_portfolio(10_000, 6, seed=1, r=1.2, delta=0.85)
    recipe = ModelOptions(
        groups="policy",
        time="year",
        frequency=f"claims ~ {RATING}",
        severity=f"average ~ {RATING}",
        exposure="exposure",
        dependence=True,
    )
    study = Study(
        source="A simulated motor portfolio",
        recipe=recipe,
        bootstrap=_DEMO_RESAMPLES if arguments.report else 0,
        log=Log(reword=arguments.reword),
    )
    run_study(study, data, perils=[], periods=1, progress=None)
    review = review_tariff(study, book=None, bootstrap=_DEMO_RESAMPLES)
    renewals = _five_renewals(study, review)
    print("The data are simulated: a motor portfolio drawn from DynamicMVNB and MVGP.\n")
    print(review.tariff.frequency.summary(), report_as_text(study, review), sep="\n\n")
    print(
        f"\nFive renewals under {study.tariff_name}, calibrated, from the largest bonus to the "
        "largest malus"
    )
    print(renewals.T.to_string(float_format="{:,.3f}".format))
    _show_warnings(study.warnings)
    _write_report(study, review, arguments.report)


def _book_with_current_premiums(experience: Experience, arguments: Namespace) -> Book | None:
    """Return the rows with the premiums of the option --current, or None without that option."""
    if arguments.current is None:
        return None
    table = experience.table
    has_report_dates = arguments.report_date is not None
    premiums = current_premiums(table, arguments.current)
    if arguments.start is not None:  # With dated covers the column holds annual premiums.
        premiums = premiums * table[EARNED_EXPOSURE if has_report_dates else EXPOSURE]
    return Book(
        table,
        arguments.current,
        premiums,
        experience.reconciliation,
        experience.perils,
        has_report_dates,
    )


@contextmanager
def _advice_on_thin_perils(experience: Experience) -> Iterator[None]:
    """Add to an error that names a peril with few claims the advice to merge that peril."""
    try:
        yield
    except CredfitError as error:
        for peril in experience.perils:
            n_claims = experience.table["claim_count" + column_suffix(peril)].sum()
            if str(error).startswith(f"{peril}: ") and n_claims < _FEW_CLAIMS:
                advice = f"The peril has few claims ({n_claims}), so merge it with another."
                error.args = (f"{error} {advice}",)
        raise


def _run_and_review(study: Study, arguments: Namespace) -> Review:
    """Read the files, run the study on them, and review the tariff that it chooses."""
    with study.log.recording(_READING_STEP):
        experience = read_experience(arguments)
    table = experience.table
    study.reconciliation = experience.reconciliation
    study.has_fixed_cap = arguments.cap is not None and arguments.cap_inflation is None
    book = _book_with_current_premiums(experience, arguments)
    with _advice_on_thin_perils(experience):
        run_study(study, table, experience.perils, arguments.periods, arguments.progress)
    review = review_tariff(study, book, arguments.bootstrap)
    return replace(review, outlook=look_ahead(study, table, book))


def _named_loadings(arguments: Namespace) -> dict[str, float]:
    loadings = dict(arguments.load)
    if len(loadings) < len(arguments.load):
        raise DataError("--load has a name twice.")
    if loadings and arguments.severity is None:
        raise DataError("--load needs --severity, since without it no amounts are priced.")
    if not all(0 < factor < np.inf for factor in loadings.values()):
        raise DataError("The factors of --load must be positive numbers.")
    return loadings


def validate(arguments: Namespace) -> None:
    """Run a validation study on the user's files, print its report, and write it if asked to."""
    inputs = [arguments.file, arguments.claims]
    check_output(arguments.report, _REPORT_SUFFIXES, inputs)
    check_integer("--bootstrap", arguments.bootstrap, 0)
    check_integer("--seed", arguments.seed, 0)
    recipe = _recipe_from_options(arguments)
    if recipe.time is None and arguments.periods != 1:
        raise DataError("--periods needs --time, the column that says each row's period.")
    study = Study(
        source=" and ".join(Path(name).name for name in inputs if name),
        recipe=recipe,
        # Only a written report shows every model's intervals. The tariff always gets its own.
        bootstrap=arguments.bootstrap if arguments.report else 0,
        seed=arguments.seed,
        unseen_action=arguments.unseen,
        loadings=_named_loadings(arguments),
        log=Log(reword=arguments.reword),
    )
    try:
        review = _run_and_review(study, arguments)
    except CredfitError:
        # A warning about the files may explain the error.
        logged = study.log.steps_by_warning(preferred_steps=[])
        _show_warnings({text: steps for text, steps in logged.items() if _READING_STEP in steps})
        raise
    _show_warnings(study.warnings)
    _write_report(study, review, arguments.report)
    print(report_as_text(study, review))


def _fit_tariff(
    experience: Experience, arguments: Namespace, peril: str, recipe: ModelOptions
) -> tuple[Any, Array, str | None]:
    """Fit and calibrate the tariff of one peril, or of all claims.

    Also return a mask of the rows that were fitted, and a sentence on the loading for a cap.
    """
    table = experience.table
    results = recipe.fit_frequency(arguments.frequency_model, table, arguments.progress)
    is_fitted = table.index.isin(results.fittedvalues.index)
    if experience.rules is not None:
        results = with_rules(results, experience.rules)
    if recipe.severity is not None:
        name = arguments.severity_model or "MVGP"
        results = Compound(results, recipe.fit_severity(name, table, results, arguments.progress))
    if arguments.calibrate or recipe.exponents:
        results = results.calibrate(table, fixed=recipe.fixed_exponents)
    if recipe.severity is None or arguments.cap is None:
        return results, is_fitted, None
    loading = excess_loading(table[is_fitted], column_suffix(peril))
    note = f"The excess is spread over all premiums: their level has a factor {loading:.4f}."
    return results.scaled(loading), is_fitted, note


def fit(arguments: Namespace) -> None:
    """Fit a frequency model, and perhaps a severity model, on all rows, and save the tariff."""
    check_output(arguments.output, suffixes=(), inputs=[arguments.file, arguments.claims])
    recipe = _recipe_from_options(arguments)
    experience = read_experience(arguments)
    if arguments.calibrate or recipe.exponents:  # Advice to calibrate is then beside the point.
        warnings.filterwarnings("ignore", r".*results\.calibrate\(")

    recipes = recipe.by_peril(experience.perils, experience.table)
    with _advice_on_thin_perils(experience):
        fits = map_perils(recipes, partial(_fit_tariff, experience, arguments))
    results = join_tariffs({peril: tariff for peril, (tariff, _, _) in fits.items()})
    notes = [with_peril(peril, note) for peril, (_, _, note) in fits.items() if note]
    account = experience.reconciliation
    if account is not None:
        for peril, (_, is_fitted, _) in fits.items():
            account = account.without_rows(~is_fitted, peril=peril)
        notes.insert(0, str(account))
    for name, factor in arguments.load:
        results = results.scaled(factor, name)
    results.save(arguments.output)
    print(results.summary(), *notes, sep="\n\n")
    print(f"Wrote {arguments.output}", file=sys.stderr)
