"""These subclasses of statsmodels' summary classes escape their text for HTML, LaTeX and CSV.

The names of levels come from the user's data, and statsmodels writes them out as they are. Such a
name could then act as markup in a notebook or a paper, or as a formula in a spreadsheet. The
summaries of fits and of rate tables are therefore built from these classes.
"""

import copy
import html
import textwrap
from collections.abc import Callable
from typing import Any

import pandas as pd
from statsmodels.iolib.summary import Summary, summary_return
from statsmodels.iolib.table import SimpleTable

from credfit.files.writing import as_csv

_NOTE_WIDTH = 78  # characters, as in statsmodels' tables
_CONTROL_CHARACTERS = range(32)
_LATEX_ESCAPES = str.maketrans(
    {sign: "\\" + sign for sign in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | dict.fromkeys(_CONTROL_CHARACTERS, " ")
)


def _escape_latex(text: str) -> str:
    return text.translate(_LATEX_ESCAPES)


def _number_or_text(cell: str) -> float | str:
    try:
        return float(cell)
    except ValueError:
        return cell


def _rows_as_csv(rows: list[list[str]]) -> str:
    """Write rows of unequal length as CSV, without a header line.

    `as_csv` escapes text that a spreadsheet would run as a formula. Numbers are converted first, so
    that a minus sign is not taken for the start of one.
    """
    width = max(map(len, rows))
    padded_rows = [row + [""] * (width - len(row)) for row in rows]
    table = pd.DataFrame(padded_rows, dtype=object).map(_number_or_text)
    _header, body = as_csv(table).split("\n", 1)
    return body


def _text_of_cells(table: SimpleTable) -> list[list[str]]:
    return [[str(cell.data).strip() for cell in row] for row in table]


class EscapingTable(SimpleTable):
    """A statsmodels table in which a level's name can never become markup or a formula."""

    def _escaped_copy(self, escape: Callable[[str], str]) -> SimpleTable:
        table = copy.deepcopy(self)
        table.title = escape(table.title or "")
        for row in table:
            for cell in row:
                cell.data = escape(str(cell.data))
        return table

    def as_html(self, **formats: Any) -> str:
        return SimpleTable.as_html(self._escaped_copy(html.escape), **formats)

    def as_latex_tabular(self, center: bool = True, **formats: Any) -> str:
        formats["replacements"] = {}  # statsmodels would escape a few of the signs a second time.
        return SimpleTable.as_latex_tabular(self._escaped_copy(_escape_latex), center, **formats)

    def as_csv(self, **formats: Any) -> str:
        return _rows_as_csv(_text_of_cells(self))


class EscapingSummary(Summary):
    """A summary of `EscapingTable` objects, which also escapes the notes below them."""

    def add_numbered_notes(self, notes: list[str]) -> None:
        """Put these sentences below the tables, if there are any."""
        paragraphs = [
            textwrap.fill(
                f"[{i}] {note}", _NOTE_WIDTH, subsequent_indent="    ", break_on_hyphens=False
            )
            for i, note in enumerate(notes, start=1)
        ]
        if paragraphs:
            self.add_extra_txt(["Notes:", *paragraphs])

    @property
    def _note_lines(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def as_html(self) -> str:
        notes = "<br/>".join(map(html.escape, self._note_lines))
        return "\n".join(table.as_html() for table in self.tables) + f"<p>{notes}</p>"

    def as_latex(self) -> str:
        notes = " \\newline\n ".join(map(_escape_latex, self._note_lines))
        return f"{summary_return(self.tables, 'latex')}\n\n{notes}".rstrip()

    def as_csv(self) -> str:
        rows = [row for table in self.tables for row in _text_of_cells(table)]
        return _rows_as_csv(rows + [[line] for line in self._note_lines])
