"""The regime-switching model: its arguments and their checks."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from credfit.errors import DataError, check_choice, check_flag, check_whole, suggest_keywords
from credfit.estimation.fitting import Estimator
from credfit.formula.source import Source
from credfit.model import Model, Options, Specification
from credfit.model_frame.sample import Requirements
from credfit.switching.estimation import estimate_regimes
from credfit.switching.families import FAMILIES
from credfit.switching.laws import KINDS, SwitchingLaw
from credfit.switching.likelihood import SwitchingLikelihood
from credfit.switching.parameters import parameters_of
from credfit.switching.rating import SwitchingRating
from credfit.switching.results import SwitchingResults

_MOST_REGIMES = 9  # so that p_12 names one transition


def most_regimes(switch: str) -> int:
    return _MOST_REGIMES if switch in ("mixture", "markov") else 2


def _law(options: Options) -> SwitchingLaw:
    return SwitchingLaw(options["switch"], options["regimes"], options["probabilities"])


class RegimeSwitching(Model):
    r"""Credibility for risks whose profile is replaced at hidden times (Ferenstein 2020).

    Parameters
    ----------
    endog : array
        Counts for the Poisson family, else averages per unit of weight.
    exog : array or DataFrame
        The design. The regime means take the place of its column of ones.
    groups, time, family, weights, exposure, offset, switch, regimes, shared
        As in `from_formula`.

    See Also
    --------
    DynamicMVNB : For a risk level that drifts.

    Notes
    -----
    A contract has an independent risk level for each regime j, drawn from the family's conjugate
    prior. Within a regime its Bayes premium is

    .. math:: (\kappa_j m_j + \sum w x) / (\kappa_j + \sum w)

    over the periods spent there, where m is ``mean_j``. The premium averages this over the
    posterior of the path. Where the labels are interchangeable, regimes are ordered by mean.

    References
    ----------
    - Ferenstein, E. (2020). On dynamic credibility models. Śląski Przegląd Statystyczny 18(24).

    Examples
    --------
    >>> import credfit as cf
    >>> data = {"fleet": [1, 1, 1], "year": [1, 2, 3], "n": [0, 1, 6]}
    >>> model = cf.RegimeSwitching.from_formula(
    ...     "n ~ 1", data, groups="fleet", time="year", family="poisson"
    ... )
    >>> filed = {"mean_1": 0.5, "kappa_1": 9, "mean_2": 4, "kappa_2": 2, "hazard": 0}
    >>> model.fit(fixed=filed).predict_premium().round(4).to_dict()
    {1: 0.9583}
    """

    _results = SwitchingResults

    @classmethod
    def _specify(cls, options: Options, formula: Any) -> Specification:
        family, law, is_shared = FAMILIES[options["family"]], _law(options), options["shared"]
        parameters = parameters_of(family, law)
        levels = tuple(p.name for p in parameters if p.name.startswith(family.levels))
        solve = partial(estimate_regimes, SwitchingLikelihood(family, law, is_shared), levels)
        defaults = law.defaults if is_shared else {}
        return Specification(
            Requirements(family.outcome, ("groups", "time"), is_ordered=True, has_clock=True),
            Estimator(solve, parameters, defaults=defaults, levels=levels, has_local_optima=True),
            partial(SwitchingRating, family=family, law=law),
        )

    @suggest_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        groups: Any = None,
        time: Any = None,
        family: str,
        weights: Any = None,
        exposure: Any = None,
        offset: Any = None,
        switch: Any = "geometric",
        regimes: int = 2,
        shared: bool = False,
    ) -> None:
        check_choice("family", family, FAMILIES)
        check_whole("regimes", regimes, 2)
        check_flag("shared", shared)
        is_given = isinstance(switch, Mapping | pd.Series)
        if not is_given:
            check_choice("switch", switch, KINDS)
        if regimes > most_regimes("given" if is_given else switch):
            raise DataError(
                f"A single switch has 2 regimes; 'mixture' and 'markov' take up to {_MOST_REGIMES}."
            )
        if (weights if family == "poisson" else exposure) is not None:
            raise DataError("The Poisson family takes exposure=, and the others take weights=.")
        options: Options = {"family": family, "switch": "given" if is_given else switch}
        options |= {"probabilities": {}, "regimes": int(regimes), "shared": bool(shared)}
        columns = {"groups": groups, "time": time, "weights": weights, "exposure": exposure}
        self._read(endog, exog, options, **columns, offset=offset)
        if family == "binomial" and (self.exog_names or offset is not None):
            raise DataError("The binomial family takes no covariates and no offset. Use 'y ~ 1'.")
        if is_given:
            options["probabilities"] = self._by_period(dict(switch))
        self._check_paths()

    @classmethod
    @suggest_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        groups: Any = None,
        time: Any = None,
        family: str,
        weights: Any = None,
        exposure: Any = None,
        offset: Any = None,
        switch: Any = "geometric",
        regimes: int = 2,
        shared: bool = False,
        subset: Any = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model from a formula and a table with a row for each contract and period.

        Parameters
        ----------
        formula : str
            Its terms multiply the risk level by exp(x beta); in the normal family they add.
        data : table
        groups, time : str or array
            The contract and the period.
        family : {"poisson", "gamma", "exponential", "normal", "binomial"}
            The Poisson family takes counts. The others take an average per unit of weight, which
            for the binomial is a share of trials.
        weights, exposure, offset : str or array, optional
            ``exposure`` is for the Poisson family, and ``weights`` for the others.
        switch : {"geometric", "mixture", "both", "markov"} or mapping
            One switch from regime 1 to 2 with a constant ``hazard``; one regime throughout,
            which is the second with probability ``pi``; both of these; or a Markov chain with
            transitions ``p_jk`` and at most 65,536 paths. A mapping gives the probability of the
            one switch by value of ``time``, and the rest is "never".
        regimes : int
            More than 2 for "mixture" and "markov" only.
        shared : bool
            Whether the whole portfolio follows one path. The law is then not estimated: unless
            fixed, each regime is as likely at the start, and a switch has probability 0.1.
        subset : array, optional
            The rows to use: a mask, or labels of the table's index.
        missing : {"drop", "raise"}
            Whether rows with a missing value are left out, with a warning, or refused.

        Raises
        ------
        DataError
            If the formula or a column cannot be used, or a value is impossible. The message names
            the rows.

        Warns
        -----
        DataWarning
            If rows are left out, or the formula or the data look other than intended.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> model = cf.RegimeSwitching.from_formula(
        ...     "claims ~ sex", data, groups="policy", time="year", family="poisson"
        ... )
        >>> model.exog_names
        ['sex[T.male]']
        """
        columns = {"groups": groups, "time": time, "weights": weights, "exposure": exposure}
        law = {"switch": switch, "regimes": regimes, "shared": shared}
        return cls(
            Source.of_formula(formula, data, subset, missing),
            None,
            **columns,
            offset=offset,
            family=family,
            **law,
        )

    def _by_period(self, switch: dict[Any, float]) -> dict[int, float]:
        calendar = self._schema.calendar
        assert calendar is not None
        chances = pd.to_numeric(
            pd.Series(list(switch.values()), dtype=object), errors="coerce"
        ).to_numpy(float)
        if not (chances >= 0).all() or chances.sum() > 1.0 + 1e-9:
            raise DataError("switch must give probabilities that add up to at most 1.")
        periods = calendar.ordinals(pd.Index(list(switch)))
        return {int(t): float(chances[periods == t].sum()) for t in np.unique(periods)}

    def _check_paths(self) -> None:
        assert self._sample is not None
        rows = self._sample.rows.parts[0].weighted()
        entry = rows.entry
        if entry is None:
            entry = rows.period[np.searchsorted(rows.group, np.arange(rows.n_groups))][rows.group]
        if _law(self._options).kind != "mixture":
            ages = rows.period - (entry.min() if self._options["shared"] else entry)
            _law(self._options).check_span(int(ages.max()) + 1)
