"""Write the answer of the validation report as plain text, which the command line prints.

A `Study` has the fit and the held-out scores of every model. A `Review` has the scores of the
chosen model, the *tariff*, after calibration and beside its benchmarks.
"""

import textwrap

import pandas as pd

from credfit.report.findings import list_findings
from credfit.report.review import Review
from credfit.report.study import Study
from credfit.validation.scores import SCORES

_LINE_WIDTH = 100


def _format_scores(scores: pd.DataFrame) -> str:
    """Write a table of scores without the columns of the bootstrap."""
    return scores[["nobs", *SCORES]].to_string(float_format="{:.7g}".format, index_names=False)


def report_as_text(study: Study, review: Review) -> str:
    """Return the findings and the tariff's scores. The other models' are in a written report."""
    wrapper = textwrap.TextWrapper(_LINE_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    findings = [f"- {heading}: {text}" for heading, text in list_findings(study, review)]
    blocks = ["\n".join(map(wrapper.fill, findings))]
    blocks.append(f"The tariff {study.tariff_name}\n{_format_scores(review.scores)}")
    blocks += [f"{name} is left out: {reason}" for name, reason in study.log.failures.items()]
    return "\n\n".join(blocks)
