"""Define the commands of ``credfit``, with their options and their help.

argparse accepts any unambiguous abbreviation of an option. Where two options share a beginning, the
hidden options below say which of them an abbreviation means, so that it keeps working in scripts.
"""

import argparse
from collections.abc import Callable
from typing import Any

from credfit.cli import commands, pricing_commands
from credfit.report.recipe import FREQUENCY, SEVERITY
from credfit.version import VERSION

_EXAMPLE_MODEL = (
    '--groups policy --time year --frequency "claims ~ cover + ncd" --exposure exposure'
)
_WHOLE_COVERS = "They make the columns 'period' and 'exposure' of each whole cover."


def _separator(text: str) -> str:
    """Return the value of --sep. A tab is hard to type, so it has two other spellings."""
    return "\t" if text in ("tab", r"\t") else text


def _name_and_factor(text: str) -> tuple[str, float]:
    name, _, factor = text.rpartition("=")
    try:
        return name, float(factor)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must end in = and a number") from None


def _add_reader_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that say how a file is written."""
    group = parser.add_argument_group("reading files", "Needed only where a file is ambiguous.")
    group.add_argument("--sep", type=_separator, help="the character between fields, or 'tab'")
    group.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,"
    )
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument("--en", "--e", dest="encoding", help=argparse.SUPPRESS)  # not --end
    group.add_argument(
        "--header", type=int, metavar="ROW", help="the row of the column names, counting from 0"
    )
    group.add_argument("--sheet", help="the sheet of a workbook, or the file in a zip archive")
    group.add_argument(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="whether 01/02/2020 is in February",
    )
    group.add_argument(
        "--text",
        action="append",
        default=[],
        metavar="COLUMN",
        help="keep a column as text; may be repeated",
    )
    group.add_argument(
        "--na-values",
        action="append",
        default=[],
        metavar="TEXT",
        help="a text that means missing; may be repeated",
    )


def _add_cover_options(parser: argparse.ArgumentParser, description: str, has_until: bool) -> None:
    """Add --start, --end and perhaps --until, under this description in the help."""
    group = parser.add_argument_group("covers with dates", description)
    group.add_argument("--start", metavar="COLUMN", help="the first day of cover")
    group.add_argument(
        "--end", metavar="COLUMN", help="the last day of cover, or the anniversary of the start"
    )
    group.add_argument(
        "--end-exclusive", action="store_true", help="the end is the first day without cover"
    )
    if has_until:
        group.add_argument(
            "--keys",
            nargs="+",
            default=[],
            metavar="COLUMN",
            help="what identifies a risk beside --groups, such as the vehicle",
        )
        group.add_argument(
            "--until", metavar="DATE", help="the last day that is earned, such as 2024-12-31"
        )


def _add_sheet_and_development_options(group: Any) -> None:
    group.add_argument("--claims-sheet", metavar="SHEET", help="the claims' sheet of a workbook")
    group.add_argument(
        "--development",
        nargs="+",
        type=_name_and_factor,
        metavar="PERIOD=FACTOR",
        help="what takes a period's amounts to their ultimate value, as in 2024=1.3 2023=1.1",
    )


def _add_load_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--load",
        action="append",
        default=[],
        type=_name_and_factor,
        metavar="NAME=FACTOR",
        help="a named loading, such as expenses=1.3; may be repeated",
    )


def _add_claims_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "claims in a file of their own", "They make the columns 'claim_count' and 'claim_average'."
    )
    group.add_argument(
        "--claims", metavar="FILE", help="a row for each claim, with its policyholder"
    )
    group.add_argument("--amount", metavar="COLUMN", help="each claim's amount")
    group.add_argument(
        "--claim-date", metavar="COLUMN", help="its day, in the place of a --time column"
    )
    group.add_argument(
        "--cap",
        type=float,
        metavar="AMOUNT",
        help="the most that one claim counts; the excess is spread over all premiums",
    )
    group.add_argument(
        "--cap-inflation",
        type=float,
        metavar="RATE",
        help="the cap's yearly rise up to the latest year, such as 0.05; use it with --trend",
    )
    group.add_argument(
        "--peril", metavar="COLUMN", help="each claim's peril; every peril gets the same formulas"
    )
    _add_sheet_and_development_options(group)
    group.add_argument(
        "--claim-id", metavar="COLUMN", help="rows with the same id are payments on one claim"
    )
    group.add_argument(
        "--report-date", metavar="COLUMN", help="its day of report, to allow for late claims"
    )
    # This abbreviation does not mean --claim-id.
    group.add_argument("--claim-", dest="claim_date", help=argparse.SUPPRESS)


def _add_data_and_model_options(parser: argparse.ArgumentParser) -> Any:
    """Add the arguments that validate and fit share, and return the argument group "the model"."""
    parser.add_argument(
        "file",
        metavar="FILE",
        help="a table with a row for each policyholder and period, or for each cover",
    )
    model = parser.add_argument_group("the model")
    model.add_argument("--groups", metavar="COLUMN", required=True, help="the policyholder")
    model.add_argument("--time", metavar="COLUMN", help="the period")
    model.add_argument(
        "--frequency",
        metavar="FORMULA",
        required=True,
        help="of the claim count, such as 'n ~ age + zone'",
    )
    model.add_argument(
        "--severity", metavar="FORMULA", help="of the average claim, such as 'I(total / n) ~ zone'"
    )
    model.add_argument("--exposure", metavar="COLUMN", help="the time insured")
    model.add_argument(
        "--dependence", action="store_true", help="let the average claim depend on the count"
    )
    model.add_argument("--trend", action="store_true", help="add the period to both formulas")
    # These abbreviations do not mean --exponents.
    model.add_argument(
        "--expo", "--exp", "--ex", dest="exposure", metavar="COLUMN", help=argparse.SUPPRESS
    )
    model.add_argument(
        "--exponents",
        nargs=2,
        type=float,
        metavar=("A", "B"),
        help="hold the frequency's and the severity's exponent, and calibrate the level alone",
    )
    _add_cover_options(parser, "They make the columns 'period' and 'exposure'.", has_until=True)
    _add_claims_options(parser)
    return model


def _add_unseen_option(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--unseen",
        choices=["raise", "base", "nan", "latest"],
        default=default,
        help=(
            "at a level that the fit never saw: stop, use the base level, leave the row unpriced, "
            "or take a later period at the last fitted one (default: %(default)s)"
        ),
    )


def _add_report_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--report", metavar="FILE", help="write a report: .html or .xlsx")


def _add_progress_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="on standard error (default: on a terminal)",
    )


def _add_validate_options(parser: argparse.ArgumentParser) -> None:
    """Add all arguments of ``credfit validate``."""
    _add_data_and_model_options(parser)
    parser.add_argument(
        "--periods", type=int, default=1, help="how many to hold out (default: %(default)s)"
    )
    parser.add_argument(
        "--bootstrap",
        type=int,
        default=500,
        metavar="N",
        help="resamples for the intervals (default: %(default)s)",
    )
    parser.add_argument(
        "--seed", type=int, default=0, help="of the random draws (default: %(default)s)"
    )
    parser.add_argument(
        "--current",
        metavar="COLUMN",
        help="today's premium, to be scored, and for the indicated rate change",
    )
    _add_load_option(parser)
    _add_unseen_option(parser, default="nan")
    parser.add_argument("--un", "--u", dest="unseen", help=argparse.SUPPRESS)  # not --until
    # These abbreviations do not mean --cap-inflation or --peril.
    parser.add_argument("--ca", dest="cap", type=float, help=argparse.SUPPRESS)
    parser.add_argument(
        "--peri", "--per", "--pe", dest="periods", type=int, default=1, help=argparse.SUPPRESS
    )
    # These abbreviations do not mean --report-date.
    parser.add_argument(
        "--repor", "--repo", "--rep", "--re", "--r", dest="report", help=argparse.SUPPRESS
    )
    _add_report_option(parser)
    _add_progress_option(parser)
    _add_reader_options(parser)


def _add_fit_options(parser: argparse.ArgumentParser) -> None:
    """Add all arguments of ``credfit fit``."""
    model = _add_data_and_model_options(parser)
    model.add_argument(
        "--frequency-model",
        choices=list(FREQUENCY),
        default="MVNB",
        help="DynamicMVNB is recommended wherever there are periods (default: %(default)s)",
    )
    model.add_argument("--severity-model", choices=list(SEVERITY), help="(default: MVGP)")
    model.add_argument(
        "--calibrate", action="store_true", help="temper the factors and balance the premiums"
    )
    _add_load_option(parser)
    parser.add_argument("--output", required=True, metavar="FILE", help="the model file to write")
    parser.add_argument(  # This abbreviation does not mean --peril.
        "--p", dest="progress", action="store_true", default=None, help=argparse.SUPPRESS
    )
    _add_progress_option(parser)
    _add_reader_options(parser)


def _add_price_options(parser: argparse.ArgumentParser) -> None:
    """Add all arguments of ``credfit price``."""
    parser.add_argument(
        "model",
        metavar="MODEL",
        help="a file from 'credfit fit', or a rate table from 'credfit rates'",
    )
    parser.add_argument("renewals", metavar="RENEWALS", help="the rows to price")
    parser.add_argument(
        "--history",
        metavar="FILE",
        help="periods to add to the history first; the model file is not changed",
    )
    parser.add_argument(
        "--output", metavar="FILE", help=".csv or .xlsx (default: CSV on standard output)"
    )
    parser.add_argument(
        "--scale",
        type=float,
        metavar="FACTOR",
        help="multiply the premiums: for inflation or a loading",
    )
    parser.add_argument(
        "--limits",
        type=float,
        nargs=2,
        metavar=("LOWER", "UPPER"),
        help="keep the experience factor within these, and the total premium as it is",
    )
    parser.add_argument("--current", metavar="COLUMN", help="today's premium, to show the change")
    parser.add_argument(
        "--max-change",
        type=float,
        nargs=2,
        metavar=("DOWN", "UP"),
        help="limit each change from --current (0.1 0.2 is -10%% to +20%%), and keep the total",
    )
    _add_load_option(parser)
    new_claims = parser.add_argument_group(
        "claims of --history in a file of their own", "They are treated as those of the fit were."
    )
    new_claims.add_argument("--claims", metavar="FILE", help="with the columns of the fit's claims")
    new_claims.add_argument("--until", metavar="DATE", help="the last day that is earned")
    _add_sheet_and_development_options(new_claims)
    # These abbreviations mean the options that had them first.
    parser.add_argument("--c", dest="current", help=argparse.SUPPRESS)
    parser.add_argument("--l", dest="limits", type=float, nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--de", dest="decimal", choices=[".", ","], help=argparse.SUPPRESS)
    _add_unseen_option(parser, default="raise")
    parser.add_argument("--un", "--u", dest="unseen", help=argparse.SUPPRESS)  # not --until
    _add_cover_options(parser, _WHOLE_COVERS, has_until=False)
    _add_reader_options(parser)


def _add_rates_options(parser: argparse.ArgumentParser) -> None:
    """Add all arguments of ``credfit rates``."""
    parser.add_argument("model", metavar="MODEL", help="a file from 'credfit fit'")
    parser.add_argument("renewals", metavar="RENEWALS", help="the rows that the rates are for")
    parser.add_argument("--output", required=True, metavar="FILE", help=".xlsx, .sql or .json")
    parser.add_argument("--period", help="the period to price (default: the one after the fit)")
    parser.add_argument(
        "--tolerance",
        type=float,
        default=0.01,
        help="how far the bands may move a premium (default: %(default)s)",
    )
    parser.add_argument(
        "--table",
        default="renewals",
        metavar="NAME",
        help="the table that the SQL statement prices (default: %(default)s)",
    )
    _add_unseen_option(parser, default="raise")
    _add_cover_options(parser, _WHOLE_COVERS, has_until=False)
    _add_reader_options(parser)
    parser.set_defaults(
        history=None, current=None, claims=None
    )  # The renewals are read as for price.


def build_parser() -> argparse.ArgumentParser:
    """Return the parser. In the arguments that it parses, ``run`` is the command's function."""
    parser = argparse.ArgumentParser(
        prog="credfit", description="Experience rating: fit, validate and price."
    )
    parser.add_argument("--version", action="version", version=f"credfit {VERSION}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def add_command(
        name: str, run: Callable[[argparse.Namespace], None], summary: str, example: str
    ) -> argparse.ArgumentParser:
        subparser = subparsers.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=f"example: credfit {name} {example}",
        )
        subparser.set_defaults(run=run)
        return subparser

    demo = add_command(
        "demo", commands.demo, "fit, compare and price a simulated portfolio", "--report demo.html"
    )
    _add_report_option(demo)
    validate = add_command(
        "validate",
        commands.validate,
        "fit all models, and score them on the last period, or else on held-out policyholders",
        f"motor.csv {_EXAMPLE_MODEL} --report out.html",
    )
    _add_validate_options(validate)
    fit = add_command(
        "fit",
        commands.fit,
        "fit one model on all periods, and save it",
        f"motor.csv {_EXAMPLE_MODEL} --output model.json",
    )
    _add_fit_options(fit)
    price = add_command(
        "price",
        pricing_commands.price,
        "price renewals with a saved model or a rate table",
        "model.json renewals.csv --output premiums.xlsx",
    )
    _add_price_options(price)
    rates = add_command(
        "rates",
        pricing_commands.rates,
        "write a saved model as rate tables: a workbook, SQL or JSON",
        "model.json renewals.csv --output tariff.xlsx",
    )
    _add_rates_options(rates)
    return parser
