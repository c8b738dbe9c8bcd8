"""Paragraphs, tables and charts in HTML. Text from the data stays text."""

import base64
import io
from collections.abc import Callable
from html import escape
from typing import Any

import pandas as pd

from credfit.errors import import_extra
from credfit.report.tables import number


class Markup(str):
    """HTML that is ours. Any other text is escaped."""


def paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>'


def _cell(value: Any, is_text: bool) -> str:
    if isinstance(value, Markup):
        return value
    if not is_text:
        return escape(number(value))
    return escape(f"{value:.6g}" if isinstance(value, float) else str(value))


def table(frame: pd.DataFrame, text_columns: int = 1, chosen: str | None = None) -> str:
    def row(tag: str, values: Any) -> str:
        cells = (
            f'<{tag} class="{"text" * (j < text_columns)}">{_cell(v, j < text_columns)}</{tag}>'
            for j, v in enumerate(values)
        )
        return f'<tr class="{"chosen" * (values[0] == chosen)}">{"".join(cells)}</tr>'

    head = row("th", [name[:1].upper() + name[1:] for name in frame.columns])
    body = "\n".join(row("td", values) for values in frame.itertuples(index=False))
    return f'<div class="scroll"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def chart(draw: Callable[[Any], Any], description: str) -> str:
    figure = import_extra("matplotlib.figure", "plots").Figure((6.0, 4.0), layout="constrained")
    draw(figure.subplots())
    figure.savefig(image := io.BytesIO(), format="svg", metadata={"Date": None, "Creator": None})
    source = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{source}">'
