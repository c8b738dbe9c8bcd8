"""The class of the results that ``TweedieGLM.fit`` returns. Its members are all inherited."""

from credfit.results.calibrated import CalibratableResults
from credfit.results.results import Results


class TweedieResults(Results, CalibratableResults):
    """A fitted `TweedieGLM`. It has the members of `Results`, and `calibrate`.

    ``calibrate`` estimates only the ``level``, one multiplier that makes the premiums add up to the
    claims. ``explain_premium`` has the same columns as for a frequency model, but the experience
    ``factor`` is always 1.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> results = cf.TweedieGLM.from_formula("total ~ cover", data, exposure="exposure").fit()
    >>> list(results.calibrate(data).calibration.index)
    ['level']
    """
