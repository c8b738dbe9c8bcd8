"""What all charts have in common."""

from typing import Any

from credfit.errors import import_extra

GREY = "0.45"


def labelled_axes(ax: Any, title: str, xlabel: str, ylabel: str, height: float = 4.2) -> Any:
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plots")
        ax = pyplot.subplots(figsize=(7.0, height), layout="constrained")[1]
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    return ax


def literal(text: Any) -> str:
    """Text from the data, which matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def plain_numbers(axis: Any) -> None:
    """Ticks such as 0.5 and 20,000, also on a log scale."""
    ticker = import_extra("matplotlib.ticker", "plots")
    axis.set_major_formatter(lambda x, _: f"{x:,.0f}" if abs(x) >= 1000 else f"{x:.4g}")
    if axis.get_scale() == "log":
        low, high = sorted(axis.get_view_interval())
        steps = (1.0,) if high > 1000 * low else (1.0, 2.0, 5.0)
        axis.set_major_locator(
            ticker.LogLocator(subs=steps) if high > 6 * low else ticker.MaxNLocator(7)
        )
        axis.set_minor_locator(ticker.NullLocator())
