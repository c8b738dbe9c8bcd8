"""Write the validation report as an Excel workbook, with one table on each sheet.

A `Study` has the fit and the held-out scores of every model. A `Review` has the chosen model, the
*tariff*, after calibration: its scores beside the benchmarks, and its premiums at renewal.
"""

import pandas as pd

from credfit.files.writing import PathLike, write_workbook
from credfit.report import tables
from credfit.report.by_peril import split_tariff, stack_perils
from credfit.report.findings import list_findings
from credfit.report.review import Review
from credfit.report.study import Study


def _history_sheets(review: Review) -> dict[str, pd.DataFrame]:
    histories = review.outlook.histories.items()
    by_period = {peril: history.by_period.reset_index() for peril, history in histories}
    trends = {peril: history.trends.reset_index(names="claim") for peril, history in histories}
    return {"Claims by period": stack_perils(by_period), "Trend": stack_perils(trends)}


def _comparison_sheets(study: Study) -> dict[str, pd.DataFrame]:
    """Return, for each quantity, a sheet of information criteria and one of held-out scores."""
    sheets = {}
    for title in dict.fromkeys(comparison.title for comparison in study.comparisons):
        comparisons = [c for c in study.comparisons if c.title == title]
        criteria = {c.peril: c.criteria.reset_index() for c in comparisons}
        scores = {c.peril: c.scores.reset_index() for c in comparisons}
        sheets[f"{title} fit"] = stack_perils(criteria)
        sheets[f"{title} held out"] = stack_perils(scores)
    return sheets


def write_report_workbook(study: Study, review: Review, path: PathLike) -> None:
    """Write the report to an .xlsx file. No index is written, so each becomes a column first."""
    sheets = {
        "Answer": pd.DataFrame(list_findings(study, review), columns=["question", "answer"]),
        "Settings": pd.DataFrame(tables.settings(study).items(), columns=["setting", "value"]),
        "Data": study.data_summary.reset_index(names="count"),
    }
    indication = review.outlook.indication
    if indication is not None:
        sheets["Indicated rate change"] = tables.indication_table(indication)
        sheets["Indication by period"] = indication.by_period.reset_index()
        if indication.by_peril is not None:
            sheets["Indication by peril"] = indication.by_peril.reset_index(
                names="line", allow_duplicates=True
            )
    if review.outlook.histories:
        sheets |= _history_sheets(review)
    if study.reconciliation is not None:
        sheets["Claims reconciled"] = study.reconciliation.table.reset_index(names="claims file")
        sheets["Claims left out"] = study.reconciliation.excluded_claims("left out as")
    sheets |= _comparison_sheets(study)
    sheets["Tariff held out"] = review.scores.reset_index()
    calibrations = {
        peril: tariff.calibration.to_frame("value").reset_index(names="name")
        for peril, tariff in split_tariff(review.tariff).items()
    }
    sheets["Calibration"] = stack_perils(calibrations)
    sheets["Rate change"] = tables.with_band_labels(review.change_by_band)
    sheets["Largest rises"] = tables.largest_rises(review)
    if review.balance_by_factor:
        sheets["Actual against expected"] = tables.stack_rating_factors(review.balance_by_factor)
        sheets["Rate change by factor"] = tables.stack_rating_factors(review.change_by_factor)
    sheets["Credibility factors"] = tables.factor_quantiles(review).reset_index(names="factor")
    if review.relativities is not None:
        sheets["Relativities"] = review.relativities
    sheets["Estimates"] = tables.estimates_table(study)
    sheets["Left out"] = tables.failures_table(study)
    sheets["Warnings"] = tables.warnings_table(study)
    write_workbook(path, sheets)
