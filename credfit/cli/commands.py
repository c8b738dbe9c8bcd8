"""What each command does."""

import sys
import warnings
from argparse import Namespace
from pathlib import Path

from credfit.cli.experience import EXPOSURE, read_experience, settle_options
from credfit.cli.renewals import (
    ids_with_history,
    read_renewals,
    with_change,
    with_history,
    with_period,
    within_limits,
)
from credfit.compound.compound import Compound
from credfit.datasets.simulated import RATING, simulate_portfolio
from credfit.errors import CredfitError, DataError, check_whole, import_extra, warn
from credfit.files.writing import as_csv, print_csv, write_text, write_workbook
from credfit.loading.load import load
from credfit.report.log import Log
from credfit.report.page import as_html
from credfit.report.recipe import Recipe
from credfit.report.reconciliation import excess_loading
from credfit.report.review import Review, current_premiums, review_tariff
from credfit.report.study import Study, run_study
from credfit.report.tables import as_text, write_xlsx

_EXTRAS = {".html": ("matplotlib", "plots"), ".xlsx": ("openpyxl", "files")}


def _check_output(path: str | None, suffixes: tuple[str, ...], *inputs: str | None) -> None:
    """Before any work is done."""
    if path is None:
        return
    target = Path(path).expanduser()
    for source in (Path(name).expanduser() for name in inputs if name is not None):
        if target.exists() and source.exists() and target.samefile(source):
            raise DataError(
                f"{path} is also an input, and would be overwritten. Choose another name."
            )
    if suffixes and target.suffix.lower() not in suffixes:
        raise DataError(f"{path} must end in {' or '.join(suffixes)}.")
    if target.is_dir() or not target.parent.is_dir():
        raise DataError(f"{path} cannot be written: it is a folder, or its folder does not exist.")
    if suffixes and target.suffix.lower() in _EXTRAS:
        import_extra(*_EXTRAS[target.suffix.lower()])


def _recipe(a: Namespace) -> Recipe:
    settle_options(a)
    if a.severity is None and (a.dependence or getattr(a, "severity_model", None)):
        raise DataError("--dependence and --severity-model need --severity.")
    if not all(0 <= exponent <= 1 for exponent in a.exponents or ()):
        raise DataError("--exponents takes two numbers from 0 to 1, such as 0.5 0.25.")
    return Recipe(a.groups, a.time, a.frequency, a.severity, a.exposure, a.dependence, a.exponents)


def _tell_warnings(warned: dict[str, list[str]]) -> None:
    for text, steps in warned.items():
        more = f" and {len(steps) - 2} more" if len(steps) > 2 else ""
        warn(f"{', '.join(steps[:2])}{more}: {text}")


def _finish(study: Study, review: Review, report: str | None) -> None:
    _tell_warnings(study.warnings)
    if report is None:
        return
    if report.lower().endswith(".xlsx"):
        write_xlsx(study, review, report)
    else:
        write_text(report, as_html(study, review))
    print(f"Wrote {report}", file=sys.stderr)


def demo(arguments: Namespace) -> None:
    _check_output(arguments.report, tuple(_EXTRAS))
    data = simulate_portfolio(10_000, 6, seed=1, r=1.2, delta=0.85)
    recipe = Recipe("policy", "year", f"claims ~ {RATING}", f"average ~ {RATING}", "exposure", True)
    study = Study("A simulated motor portfolio", recipe, 500 if arguments.report else 0)
    study.log.wording = arguments.wording
    run_study(study, data, 1, None)
    review = review_tariff(study, None, 500)
    tariff, name = review.tariff, study.sections[-1].chosen
    renewals = tariff.explain_premium(study.test).set_axis(study.test["policy"])
    ordered = renewals.sort_values("frequency_factor")
    shown = ordered.iloc[[(len(ordered) - 1) * i // 4 for i in range(5)]]
    print("The data are simulated: a motor portfolio drawn from DynamicMVNB and MVGP.\n")
    print(tariff.frequency.summary(), as_text(study, review), sep="\n\n")
    print(f"\nFive renewals under {name}, calibrated, from the largest bonus to the largest malus")
    print(shown.T.to_string(float_format="{:,.3f}".format))
    _finish(study, review, arguments.report)


def _validated(study: Study, arguments: Namespace) -> Review:
    with study.log.noting("Reading"):
        table, study.claims = read_experience(arguments)
    if (current := arguments.current) is not None:  # before the fits, which take their time
        premiums = current_premiums(table, current)
        if arguments.start is not None:  # a year's premium, earned like the exposure
            table[current := f"{current}, earned"] = premiums * table[EXPOSURE]
    run_study(study, table, arguments.periods, arguments.progress)
    return review_tariff(study, current, arguments.bootstrap)


def validate(arguments: Namespace) -> None:
    _check_output(arguments.report, tuple(_EXTRAS), arguments.file, arguments.claims)
    check_whole("--bootstrap", arguments.bootstrap, 0)
    check_whole("--seed", arguments.seed, 0)
    recipe = _recipe(arguments)
    if recipe.time is None and arguments.periods != 1:
        raise DataError("--periods needs --time, the column that says each row's period.")
    source = " and ".join(Path(name).name for name in (arguments.file, arguments.claims) if name)
    bootstrap, log = arguments.bootstrap if arguments.report else 0, Log(wording=arguments.wording)
    study = Study(source, recipe, bootstrap, arguments.seed, arguments.unseen, log=log)
    try:
        review = _validated(study, arguments)
    except CredfitError:  # what the reader said may be the cause
        _tell_warnings({t: steps for t, steps in log.merged([]).items() if "Reading" in steps})
        raise
    _finish(study, review, arguments.report)
    print(as_text(study, review))


def fit(arguments: Namespace) -> None:
    _check_output(arguments.output, (), arguments.file, arguments.claims)
    recipe = _recipe(arguments)
    table, claims = read_experience(arguments)
    if is_calibrated := arguments.calibrate or recipe.exponents:
        warnings.filterwarnings("ignore", r".*results\.calibrate\(")  # that advice is being taken
    results = recipe.fit_frequency(arguments.frequency_model, table, arguments.progress)
    if recipe.severity is not None:
        name = arguments.severity_model or "MVGP"
        results = Compound(results, recipe.fit_severity(name, table, results, arguments.progress))
    if is_calibrated:
        results = results.calibrate(table, fixed=recipe.held_exponents)
    notes = [] if claims is None else [str(claims)]
    if recipe.severity is not None and arguments.cap is not None:
        results = results.scaled(loading := excess_loading(table))
        notes.append(
            f"The excess is spread over all premiums: their level has a factor {loading:.4f}."
        )
    results.save(arguments.output)
    print(results.summary(), *notes, sep="\n\n")
    print(f"Wrote {arguments.output}", file=sys.stderr)


def price(arguments: Namespace) -> None:
    output = arguments.output
    _check_output(output, (".csv", ".xlsx"), arguments.model, arguments.renewals, arguments.history)
    results = load(arguments.model)
    is_sheet = output is not None and output.lower().endswith(".xlsx")
    renewals, written, history = read_renewals(arguments, results, is_sheet)
    if history is not None:
        results = with_history(results, history, arguments)
    renewals = with_period(results, renewals)
    if arguments.scale is not None:
        if not hasattr(results, "scaled"):
            raise DataError("--scale is for frequency and severity models, and their compounds.")
        results = results.scaled(arguments.scale)
    priced = results.explain_premium(renewals, unseen=arguments.unseen)
    if arguments.limits is not None:
        prior, _ = results._pricer.priced("prior", renewals, arguments.unseen, {})
        priced = within_limits(priced, prior, *arguments.limits)
    if arguments.current is not None:
        current = current_premiums(renewals, arguments.current)
        current = current if arguments.start is None else current * renewals[EXPOSURE]
        priced, changes = with_change(priced, current)
        print(changes, file=sys.stderr if output is None else sys.stdout)
    if known := ids_with_history(results, renewals):
        print(known, file=sys.stderr)
    table = written.rename(columns={name: f"{name}_input" for name in priced}).join(priced)
    if output is None:
        print_csv(table)
        return
    if is_sheet:
        write_workbook(output, {"Premiums": table})
    else:
        text = as_csv(table)
        write_text(output, text if text.isascii() else "\ufeff" + text)  # Excel needs the mark
    print(f"Wrote {output}", file=sys.stderr)
