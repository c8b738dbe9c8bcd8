"""Write the validation report as an Excel workbook, with one table on each sheet.

A `Study` has the fit and the held-out scores of every model. A `Review` has the chosen model, the
*tariff*, after calibration: its scores beside the benchmarks, and its premiums at renewal.
"""

import pandas as pd

from credfit.files.writing import PathLike, write_workbook
from credfit.report import tables
from credfit.report.findings import list_findings
from credfit.report.review import Review
from credfit.report.study import Study


def write_report_workbook(study: Study, review: Review, path: PathLike) -> None:
    """Write the report to an .xlsx file. No index is written, so each becomes a column first."""
    sheets = {
        "Answer": pd.DataFrame(list_findings(study, review), columns=["question", "answer"]),
        "Settings": pd.DataFrame(tables.settings(study).items(), columns=["setting", "value"]),
        "Data": study.data_summary.reset_index(names="count"),
    }
    indication, history = review.outlook.indication, review.outlook.history
    if indication is not None:
        sheets["Indicated rate change"] = tables.indication_table(indication)
        sheets["Indication by period"] = indication.by_period.reset_index()
    if history is not None:
        sheets["Claims by period"] = history.by_period.reset_index()
        sheets["Trend"] = history.trends.reset_index(names="claim")
    if study.reconciliation is not None:
        sheets["Claims reconciled"] = study.reconciliation.table.reset_index(names="claims file")
        sheets["Claims left out"] = study.reconciliation.excluded_claims("left out as")
    for comparison in study.comparisons:
        sheets[f"{comparison.title} fit"] = comparison.criteria.reset_index()
        sheets[f"{comparison.title} held out"] = comparison.scores.reset_index()
    sheets["Tariff held out"] = review.scores.reset_index()
    sheets["Calibration"] = review.tariff.calibration.to_frame("value").reset_index(names="name")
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
