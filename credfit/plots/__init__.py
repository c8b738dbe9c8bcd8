"""Charts, which need the ``plots`` extra. Each takes ``ax=None`` and returns the Axes."""

from credfit.plots.fitted import credibility_factors, predictive, qq, relativities
from credfit.plots.holdout import double_lift, lift, lorenz

__all__ = [
    "credibility_factors",
    "double_lift",
    "lift",
    "lorenz",
    "predictive",
    "qq",
    "relativities",
]
