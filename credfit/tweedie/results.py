"""The results of a Tweedie GLM."""

from credfit.results.calibrated import CalibratableResults
from credfit.results.results import Results


class TweedieResults(Results, CalibratableResults):
    """A fitted `TweedieGLM`. It has all that `Results` has, and `calibrate`, which sets its level.

    ``explain_premium`` has the columns of a frequency model, with a ``factor`` of 1.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> results = cf.TweedieGLM.from_formula("total ~ cover", data, exposure="exposure").fit()
    >>> list(results.calibrate(data).calibration.index)
    ['level']
    """
