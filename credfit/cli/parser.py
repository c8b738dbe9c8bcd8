"""The commands' arguments and their help."""

import argparse
from functools import partial
from typing import Any

from credfit.cli import commands
from credfit.report.recipe import FREQUENCY, SEVERITY
from credfit.version import VERSION

_YES_OR_NO = argparse.BooleanOptionalAction
_MODEL = '--groups policy --time year --frequency "claims ~ cover + ncd" --exposure exposure'


def _reader_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading files", "Needed only where a file is ambiguous.")
    add, repeated = group.add_argument, partial(group.add_argument, action="append", default=[])
    tabs = {"tab": "\t", r"\t": "\t"}
    add("--sep", type=lambda sep: tabs.get(sep, sep), help="the character between fields, or 'tab'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="such as cp1250")
    add("--en", "--e", dest="encoding", help=argparse.SUPPRESS)  # not --end
    add("--header", type=int, metavar="ROW", help="the row of the column names, counting from 0")
    add("--sheet", help="the sheet of a workbook, or the file in a zip archive")
    add("--dayfirst", action=_YES_OR_NO, help="whether 01/02/2020 is in February")
    repeated("--text", metavar="COLUMN", help="keep a column as text; may be repeated")
    repeated("--na-values", metavar="TEXT", help="a text that means missing; may be repeated")


def _cover_options(parser: argparse.ArgumentParser, text: str) -> Any:
    add = parser.add_argument_group("covers with dates", text).add_argument
    add("--start", metavar="COLUMN", help="the first day of cover")
    add("--end", metavar="COLUMN", help="the last day of cover, or the anniversary of the start")
    return add


def _experience_options(parser: argparse.ArgumentParser) -> None:
    add = _cover_options(parser, "They make the columns 'period' and 'exposure'.")
    add("--until", metavar="DATE", help="the last day that is earned, such as 2024-12-31")
    text = "They make the columns 'claim_count' and 'claim_average'."
    add = parser.add_argument_group("claims in a file of their own", text).add_argument
    add("--claims", metavar="FILE", help="a row for each claim, with its policyholder")
    add("--amount", metavar="COLUMN", help="each claim's amount")
    add("--claim-date", metavar="COLUMN", help="its day, in the place of a --time column")
    cap = "the most that one claim counts; the excess is spread over all premiums"
    add("--cap", type=float, metavar="AMOUNT", help=cap)


def _model_options(parser: argparse.ArgumentParser) -> Any:
    table = "a table with a row for each policyholder and period, or for each cover"
    parser.add_argument("file", metavar="FILE", help=table)
    add = parser.add_argument_group("the model").add_argument
    column, formula = partial(add, metavar="COLUMN"), partial(add, metavar="FORMULA")
    column("--groups", required=True, help="the policyholder")
    column("--time", help="the period")
    formula("--frequency", required=True, help="of the claim count, such as 'n ~ age + zone'")
    formula("--severity", help="of the average claim, such as 'I(total / n) ~ zone'")
    column("--exposure", help="the time insured")
    add("--dependence", action="store_true", help="let the average claim depend on the count")
    column("--expo", "--exp", "--ex", dest="exposure", help=argparse.SUPPRESS)  # not --exponents
    held = "hold the frequency's and the severity's exponent, and calibrate the level alone"
    add("--exponents", nargs=2, type=float, metavar=("A", "B"), help=held)
    _experience_options(parser)
    return add


def _unseen(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--unseen",
        choices=["raise", "base", "nan", "latest"],
        default=default,
        help=(
            "at a level that the fit never saw: stop, use the base level, leave the row unpriced, "
            "or take a later period at the last fitted one (default: %(default)s)"
        ),
    )


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="credfit", description="Experience rating: fit, validate and price."
    )
    parser.add_argument("--version", action="version", version=f"credfit {VERSION}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, text: str, example: str) -> argparse.ArgumentParser:
        own = subparsers.add_parser(
            name,
            help=text,
            description=f"{text[0].upper()}{text[1:]}.",
            epilog=f"example: credfit {name} {example}",
        )
        own.set_defaults(run=getattr(commands, name))
        return own

    demo = command("demo", "fit, compare and price a simulated portfolio", "--report demo.html")
    validate = command(
        "validate",
        "fit all models, and score them on the last period, or else on held-out policyholders",
        f"motor.csv {_MODEL} --report out.html",
    )
    _model_options(validate)
    whole = partial(validate.add_argument, type=int)
    whole("--periods", default=1, help="how many to hold out (default: %(default)s)")
    resamples = "resamples for the intervals (default: %(default)s)"
    whole("--bootstrap", default=500, metavar="N", help=resamples)
    whole("--seed", default=0, help="of the random draws (default: %(default)s)")
    validate.add_argument("--current", metavar="COLUMN", help="today's premium, to be scored too")
    _unseen(validate, "nan")
    validate.add_argument("--un", "--u", dest="unseen", help=argparse.SUPPRESS)  # not --until
    for own in (demo, validate):
        own.add_argument("--report", metavar="FILE", help="write a report: .html or .xlsx")

    fit = command(
        "fit",
        "fit one model on all periods, and save it",
        f"motor.csv {_MODEL} --output model.json",
    )
    add = _model_options(fit)
    recommended = "DynamicMVNB is recommended wherever there are periods (default: %(default)s)"
    add("--frequency-model", choices=list(FREQUENCY), default="MVNB", help=recommended)
    add("--severity-model", choices=list(SEVERITY), help="(default: MVGP)")
    add("--calibrate", action="store_true", help="temper the factors and balance the premiums")
    fit.add_argument("--output", required=True, metavar="FILE", help="the model file to write")

    price = command(
        "price",
        "price renewals with a saved model",
        "model.json renewals.csv --output premiums.xlsx",
    )
    price.add_argument("model", metavar="MODEL", help="a file from 'credfit fit'")
    price.add_argument("renewals", metavar="RENEWALS", help="the rows to price")
    file = partial(price.add_argument, metavar="FILE")
    file("--history", help="periods to add to the history first; the model file is not changed")
    file("--output", help=".csv or .xlsx (default: CSV on standard output)")
    number = partial(price.add_argument, type=float)
    number("--scale", metavar="FACTOR", help="multiply the premiums: for inflation or a loading")
    limits = "keep the experience factor within these, and the total premium as it is"
    number("--limits", nargs=2, metavar=("LOWER", "UPPER"), help=limits)
    price.add_argument("--current", metavar="COLUMN", help="today's premium, to show the change")
    _unseen(price, "raise")
    _cover_options(price, "They make the columns 'period' and 'exposure' of each whole cover.")

    for own in (validate, fit):
        bar = "on standard error (default: on a terminal)"
        own.add_argument("--progress", action=_YES_OR_NO, help=bar)
    for own in (validate, fit, price):
        _reader_options(own)
    return parser
