"""The look of the workbook: its cell formats and its page layout, as XlsxWriter takes them."""

from typing import Any

DARK_BLUE = "#1F3864"
LIGHT_GREY = "#D0D4DB"
_INPUT = {"bg_color": "#FFF8DC", "border": 1, "border_color": LIGHT_GREY, "align": "right"}
_HEADING = {"bold": True, "font_color": "white", "bg_color": DARK_BLUE}
_PROPERTIES: dict[str, dict[str, Any]] = {
    "title": {"bold": True, "font_size": 16, "font_color": DARK_BLUE},
    "heading": _HEADING,
    "heading_right": _HEADING | {"align": "right"},
    "label": {"valign": "top"},
    "paragraph": {"text_wrap": True, "valign": "top"},
    "indented": {"text_wrap": True, "align": "left", "valign": "top", "indent": 1},
    "remark": {"italic": True, "font_color": "#595959", "indent": 1},
    "link": {"font_color": "#0563C1", "underline": 1, "valign": "top"},
    "right": {"align": "right", "valign": "top"},
    "text": {"num_format": "@", "align": "left"},  # It keeps a typed 007 from becoming 7.
    "level": {"align": "left"},
    "factor": {"num_format": "0.0000", "align": "right"},
    "exposure": {"num_format": "#,##0.0"},
    "rate": {"num_format": "#,##0.00##"},
    "total_label": {"bold": True, "top": 1},
    "total": {"bold": True, "top": 1, "num_format": "#,##0.00##"},
    "text_input": _INPUT | {"num_format": "@"},
    "number_input": _INPUT,
}


def add_styles(book: Any) -> dict[str, Any]:
    """Add the cell formats to an XlsxWriter workbook, and return them by name."""
    return {name: book.add_format(properties) for name, properties in _PROPERTIES.items()}


def add_sheet(book: Any, title: str) -> Any:
    """Add a worksheet that prints in landscape, one page wide and as many pages long as needed."""
    sheet = book.add_worksheet(title)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)
    sheet.set_footer("&L&A&RPage &P of &N")
    return sheet
