"""The style that all charts share. matplotlib is optional, so it is imported only to draw."""

from typing import Any

from credfit.errors import import_extra

GREY = "0.45"  # the colour of reference lines, as a matplotlib grey level
_FIGURE_WIDTH = 7.0  # in inches

# A log axis has ticks at 1, 2 and 5 times each power of ten, unless the ratio of its ends is so
# large that the powers suffice, or so small that evenly spaced values are needed.
_WIDE_LOG_RANGE = 1000
_NARROW_LOG_RANGE = 6


def labelled_axes(ax: Any, title: str, xlabel: str, ylabel: str, height: float = 4.2) -> Any:
    """Label and style the Axes. If ``ax`` is None, make a new figure, ``height`` inches high."""
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plots")
        _, ax = pyplot.subplots(figsize=(_FIGURE_WIDTH, height), layout="constrained")
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    return ax


def escape_dollars(text: Any) -> str:
    """Escape text from the data, since matplotlib reads what is between dollars as mathematics."""
    return str(text).replace("$", r"\$")


def short_number(value: float) -> str:
    """Write a number from 1,000 with separators and no decimals, and a smaller one to 4 digits."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def use_plain_ticks(axis: Any) -> None:
    """Label an x or y axis with numbers such as 0.5 and 20,000, even on a log scale."""
    axis.set_major_formatter(lambda value, _: short_number(value))
    if axis.get_scale() != "log":
        return
    ticker = import_extra("matplotlib.ticker", "plots")
    low, high = sorted(axis.get_view_interval())
    if high > _WIDE_LOG_RANGE * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1.0,)))
    elif high > _NARROW_LOG_RANGE * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1.0, 2.0, 5.0)))
    else:
        axis.set_major_locator(ticker.MaxNLocator(nbins=7))
    axis.set_minor_locator(ticker.NullLocator())
