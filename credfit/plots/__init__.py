"""Charts, which need the ``plots`` extra. Each takes ``ax=None`` and returns the Axes."""

from credfit.plots.fitted import credibility_factors, predictive, qq, relativities
from credfit.plots.holdout import double_lift, lift, lorenz
from credfit.plots.rate_tables import rate_table
from credfit.plots.review import actual_vs_expected, rate_change
from credfit.plots.terms import term

__all__ = [
    "actual_vs_expected",
    "credibility_factors",
    "double_lift",
    "lift",
    "lorenz",
    "predictive",
    "qq",
    "rate_change",
    "rate_table",
    "relativities",
    "term",
]
