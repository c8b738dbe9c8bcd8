"""The class of the results that ``RegimeSwitching.fit`` returns."""

import pandas as pd

from credfit.results.results import Results


class SwitchingResults(Results):
    """A fitted `RegimeSwitching` model. It adds `switch_probabilities` to the members of `Results`.

    ``explain_premium`` gives, for each regime j, the probability ``prob_j`` that it governs the
    priced period, and the premium ``premium_j`` if it does. ``random_effects`` describes the risk
    level of the next period, and ``effect_interval`` has a row for each regime.

    Examples
    --------
    >>> import credfit as cf
    >>> data = {"fleet": [1, 1, 1], "year": [1, 2, 3], "n": [0, 1, 6]}
    >>> model = cf.RegimeSwitching.from_formula(
    ...     "n ~ 1", data, groups="fleet", time="year", family="poisson"
    ... )
    >>> filed = {"mean_1": 0.5, "kappa_1": 9, "mean_2": 4, "kappa_2": 2, "hazard": 0.1}
    >>> list(model.fit(fixed=filed).explain_premium())
    ['prob_1', 'prob_2', 'premium_1', 'premium_2', 'premium']
    """

    def switch_probabilities(self) -> pd.DataFrame | pd.Series:
        """Tabulate the posterior of the first period that is not in regime 1.

        Returns
        -------
        DataFrame or Series
            A row for each contract and a column for each period. A last column, ``"not yet"``,
            is for no switch within the history, so each row adds up to one. With ``shared=True``
            the result is a single Series, for the whole portfolio.

        Examples
        --------
        >>> import credfit as cf
        >>> data = {"fleet": [1, 1, 1], "year": [2018, 2019, 2020], "n": [0, 0, 6]}
        >>> model = cf.RegimeSwitching.from_formula(
        ...     "n ~ 1", data, groups="fleet", time="year", family="poisson"
        ... )
        >>> filed = {"mean_1": 0.5, "kappa_1": 9, "mean_2": 4, "kappa_2": 2, "hazard": 0.1}
        >>> model.fit(fixed=filed).switch_probabilities().loc[1].idxmax()
        2020
        """
        return self._pricer.rating.switch_probabilities()
