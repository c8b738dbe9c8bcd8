"""The summary table. It is imported on first use, because statsmodels is slow to load."""

import copy
import html
import textwrap
from collections.abc import Callable
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary, summary_return
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

from credfit.advice import without_advice_to_calibrate
from credfit.errors import listing
from credfit.estimation.solution import Estimates
from credfit.experience_rating.pricer import ModelPricer, Pricer
from credfit.files.writing import as_csv
from credfit.results.inference import criteria, wald_intervals, wald_table
from credfit.results.terms import terms_table

Facts = list[tuple[str, str]]
_METHODS = {"ml": "ML", "reml": "REML"}
_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | dict.fromkeys(range(32), " ")
)


def _latex(text: str) -> str:
    return text.translate(_LATEX)


def _csv(rows: list[list[str]]) -> str:
    width = max(map(len, rows))
    cells = pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=object)
    return as_csv(cells.map(_number_or_text)).split("\n", 1)[1]


def _cells(table: SimpleTable) -> list[list[str]]:
    return [[str(cell.data).strip() for cell in row] for row in table]


class EscapingTable(SimpleTable):
    """A statsmodels table in which a level's name can never become markup or a formula."""

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        table = copy.deepcopy(self)
        table.title = escape(table.title or "")
        for row in table:
            for cell in row:
                cell.data = escape(str(cell.data))
        return table

    def as_html(self, **formats: Any) -> str:
        return SimpleTable.as_html(self._escaped(html.escape), **formats)

    def as_latex_tabular(self, center: bool = True, **formats: Any) -> str:
        formats |= {"replacements": {}}
        return SimpleTable.as_latex_tabular(self._escaped(_latex), center, **formats)

    def as_csv(self, **formats: Any) -> str:
        return _csv(_cells(self))


class EscapingSummary(Summary):
    """A summary of such tables, whose notes are escaped too."""

    @property
    def _lines(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def as_html(self) -> str:
        notes = "<br/>".join(map(html.escape, self._lines))
        return "\n".join(table.as_html() for table in self.tables) + f"<p>{notes}</p>"

    def as_latex(self) -> str:
        notes = " \\newline\n ".join(map(_latex, self._lines))
        return f"{summary_return(self.tables, 'latex')}\n\n{notes}".rstrip()

    def as_csv(self) -> str:
        rows = [row for table in self.tables for row in _cells(table)]
        return _csv(rows + [[line] for line in self._lines])


def _number_or_text(cell: str) -> float | str:
    try:
        return float(cell)
    except ValueError:
        return cell


def _number(value: float) -> str:
    if np.isnan(value):
        return ""
    if value and not 1e-3 <= abs(value) < 1e7:
        return f"{value:.3e}"
    return f"{value:.4f}" if abs(value) < 1e3 else f"{value:.1f}"


def _count(k_params: float) -> str:
    return f"{k_params:.2f}".removesuffix(".00")


def _criteria(fits: list[Estimates]) -> Facts:
    values = map("{:.2f}".format, criteria(fits))
    return [*zip(["Log-Likelihood:", "AIC:", "BIC:"], values, strict=True)]


def _facts_table(title: str, left: Facts, right: Facts) -> SimpleTable:
    pairs = list(zip_longest(left, right, fillvalue=("", "")))
    table = EscapingTable(
        [[a[1]] for a, _ in pairs], None, [a[0] for a, _ in pairs], title, txt_fmt=fmt_2cols
    )
    stubs = [f"  {b[0]}" for _, b in pairs]
    table.extend_right(SimpleTable([[b[1]] for _, b in pairs], None, stubs, txt_fmt=fmt_2cols))
    return table


def _estimates_table(pricer: ModelPricer, alpha: float) -> SimpleTable:
    e, labels = pricer.fit.estimates, pricer.rating.qualified()
    status = dict.fromkeys(e.fixed, "fixed") | dict.fromkeys(e.boundary, "boundary")
    status |= dict.fromkeys(e.unidentified, "unidentified")
    rows = pd.concat([wald_table(e), wald_intervals(e, alpha)], axis=1)
    for name, value in pricer.rating.derived().items():
        rows.loc[f"{name} (derived)"] = [value, *[np.nan] * 5]
    cells = []
    for name, value, error, z, p, *limits in rows.itertuples():
        test = ["" if np.isnan(v) else f"{v:.3f}" for v in (z, p)]
        estimate = [_number(value) or "nan", status.get(name) or _number(error)]
        cells.append([*estimate, *test, *map(_number, limits)])
    headers = ["coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return EscapingTable(cells, headers, [labels.get(n, n) for n in rows.index], txt_fmt=fmt_params)


def _terms_table(pricer: ModelPricer) -> SimpleTable:
    terms = terms_table(pricer.fit)
    cells = [
        [str(n), _number(variance), f"{edf:.2f}"] for _, n, variance, edf in terms.itertuples()
    ]
    return EscapingTable(cells, list(terms), list(terms.index), txt_fmt=fmt_params)


def _tables(pricer: ModelPricer, alpha: float) -> list[SimpleTable]:
    e, roles = pricer.fit.estimates, pricer.fit.schema.roles
    left = [
        ("Dep. Variable:", roles.response_name),
        ("Model:", pricer.name),
        ("Method:", _METHODS.get(e.method, e.method)),
        ("Covariance Type:", e.cov_type),
        ("Converged:", str(e.converged)),
        ("No. Iterations:", str(e.iterations)),
        *pricer.rating.facts(),
    ]
    right = [
        ("No. Observations:", str(e.nobs)),
        ("No. Groups:", str(e.n_groups) if "groups" in roles else "none"),
        ("No. Parameters:", _count(e.k_params)),
        *_criteria([e]),
    ]
    if e.balance is not None:
        right.append(("Actual / Expected:", f"{e.balance.actual_to_expected:.3f}"))
    tables = [_facts_table(f"{pricer.name} Results", left, right)]
    tables += [_estimates_table(pricer, alpha)] if e.names else []
    return [*tables, _terms_table(pricer)] if e.terms else tables


def _notes(e: Estimates) -> list[str]:
    return [f"Held fixed: {listing(e.fixed, 12)}."] * bool(e.fixed) + list(e.notes)


def summarise(pricer: Pricer, alpha: float) -> Summary:
    summary, fits = EscapingSummary(), [part.fit.estimates for part in pricer.parts]
    summary.tables = [table for part in pricer.parts for table in _tables(part, alpha)]
    notes = _notes(fits[0])
    if len(fits) > 1:
        left = [("Model:", pricer.name), ("No. Observations:", str(fits[0].nobs))]
        left.append(("No. Parameters:", _count(pricer.k_params)))
        summary.tables.insert(0, _facts_table("Compound Results", left, _criteria(fits)))
        notes = [f"Frequency: {n}" for n in notes] + [f"Severity: {n}" for n in _notes(fits[1])]
    if "level" in pricer.rating.columns:
        notes = [without_advice_to_calibrate(note) for note in notes]
        values = ", ".join(f"{name} = {v:.4g}" for name, v in pricer.rating.calibration.items())
        notes.insert(0, f"The premiums are calibrated: {values}. The rest is of the plain fit.")
    lines = [
        textwrap.fill(f"[{i}] {note}", 78, subsequent_indent="    ", break_on_hyphens=False)
        for i, note in enumerate(notes, start=1)
    ]
    if lines:
        summary.add_extra_txt(["Notes:", *lines])
    return summary
