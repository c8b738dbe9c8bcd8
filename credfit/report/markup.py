"""Write paragraphs, tables and charts as HTML, for the page of the validation report.

Text is escaped, since names and levels come from the user's data. The CSS classes are defined in
``page.css``.
"""

import base64
import io
from collections.abc import Callable, Sequence
from html import escape
from typing import Any

import pandas as pd

from credfit.errors import import_extra
from credfit.report.tables import format_number

_CHART_INCHES = (6.0, 4.0)


class Markup(str):
    """A table cell that is HTML already, which `table` therefore does not escape."""


def paragraph(text: str, css_class: str = "") -> str:
    return f'<p class="{css_class}">{escape(text)}</p>'


def _cell_content(value: Any, is_text: bool) -> str:
    """Format a value. In a text column, a float is a label such as a factor's level."""
    if isinstance(value, Markup):
        return value
    if not is_text:
        return escape(format_number(value))
    return escape(f"{value:.6g}" if isinstance(value, float) else str(value))


def table(frame: pd.DataFrame, text_columns: int = 1, highlight: str | None = None) -> str:
    """Return the frame as an HTML table, without its index.

    The first ``text_columns`` columns are aligned left, and the others are formatted as numbers.
    The row whose first cell equals ``highlight`` is emphasised.
    """

    def row(tag: str, values: Sequence[Any]) -> str:
        cells = []
        for position, value in enumerate(values):
            is_text = position < text_columns
            cell_class = "text" if is_text else ""
            cells.append(f'<{tag} class="{cell_class}">{_cell_content(value, is_text)}</{tag}>')
        row_class = "chosen" if values[0] == highlight else ""
        return f'<tr class="{row_class}">{"".join(cells)}</tr>'

    head = row("th", [name[:1].upper() + name[1:] for name in frame.columns])
    body = "\n".join(row("td", values) for values in frame.itertuples(index=False))
    return f'<div class="scroll"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def chart(draw: Callable[[Any], Any], description: str) -> str:
    """Call ``draw`` on new matplotlib Axes, and return an <img> element that embeds the SVG."""
    figure = import_extra("matplotlib.figure", "plots").Figure(_CHART_INCHES, layout="constrained")
    draw(figure.subplots())
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    encoded = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{encoded}">'
