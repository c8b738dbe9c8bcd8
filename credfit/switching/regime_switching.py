"""The public class `RegimeSwitching`, with the checks of its arguments.

Its parent `Model` reads the table (``_read``) and provides ``fit``. This class supplies a
`Specification`, which says what the table must contain, how the model is estimated and how premiums
are computed. It is made from the model's `Options`, the dictionary that a saved file keeps too.

A *contract* is a policyholder, and a *path* says which regime governs each of its periods. The
argument ``family`` chooses the conjugate model within a regime, and ``switch`` chooses the
`SwitchingLaw`, which is the prior of the paths.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from credfit.errors import DataError, check_choice, check_flag, check_integer, suggest_keywords
from credfit.estimation.fitting import Estimator
from credfit.formula.formula import Formula
from credfit.formula.source import ModelInput
from credfit.model import Model, Options, Specification
from credfit.model_frame.sample import Requirements
from credfit.switching.conjugate_pairs import CONJUGATE_PAIRS
from credfit.switching.estimation import estimate_regimes
from credfit.switching.laws import LAW_KINDS, SwitchingLaw
from credfit.switching.likelihood import SwitchingLikelihood
from credfit.switching.parameters import declare_parameters
from credfit.switching.rating import SwitchingRating
from credfit.switching.results import SwitchingResults

_MAX_REGIMES = 9  # A regime has one digit in the name of a transition, such as p_12.
_ROUNDING_ERROR = 1e-9  # The user's probabilities of a switch may exceed a total of 1 by this much.


def max_regimes(switch: str) -> int:
    """Return the number of regimes that this kind of switching law allows at most."""
    return _MAX_REGIMES if switch in ("mixture", "markov") else 2


def _switching_law(options: Options) -> SwitchingLaw:
    return SwitchingLaw(options["switch"], options["regimes"], options["probabilities"])


def _checked_options(family: str, switch: Any, regimes: int, shared: bool) -> Options:
    """Check the arguments that define the model, and return them as they are saved.

    A ``switch`` that maps periods to probabilities becomes the kind "given". Its probabilities are
    filled in later, once the table's periods are known.
    """
    check_choice("family", family, CONJUGATE_PAIRS)
    check_integer("regimes", regimes, 2)
    check_flag("shared", shared)
    if isinstance(switch, Mapping | pd.Series):
        kind = "given"
    else:
        check_choice("switch", switch, LAW_KINDS)
        kind = switch
    if regimes > max_regimes(kind):
        raise DataError(
            f"regimes={regimes} is too many. A law with a single switch has 2 regimes, and "
            f"switch='mixture' and switch='markov' take up to {_MAX_REGIMES}."
        )
    return {
        "family": family,
        "switch": kind,
        "probabilities": {},
        "regimes": int(regimes),
        "shared": bool(shared),
    }


class RegimeSwitching(Model):
    r"""Credibility for risks whose profile is replaced at hidden times (Ferenstein 2020).

    Parameters
    ----------
    endog : array
        Counts for the Poisson family, and averages per unit of weight for the others.
    exog : array or DataFrame
        The design matrix. The regime means take the place of its column of ones.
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

    over the periods spent there, where m is ``mean_j``, w is a row's weight and x is its response
    per unit of weight. The premium averages this over the posterior of the contract's path through
    the regimes. Where the labels are interchangeable, regimes are ordered by mean.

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
    def _specify(cls, options: Options, formula: Formula | None) -> Specification:
        """Assemble the model: what it requires of a table, its estimator and its pricing rule."""
        pair = CONJUGATE_PAIRS[options["family"]]
        law = _switching_law(options)
        is_shared = options["shared"]
        # The order and the spacing of the periods matter, and so do periods without weight.
        requirements = Requirements(
            pair.outcome, ("groups", "time"), is_ordered=True, counts_idle_periods=True
        )
        parameters = declare_parameters(pair, law)
        # These parameters take the place of the intercept.
        absorbing_names = tuple(
            p.name for p in parameters if p.name.startswith(pair.absorbs_intercept)
        )
        # One shared path cannot determine the law, which is then held unless ``fixed`` sets it.
        held_by_default = law.default_values if is_shared else {}
        estimator = Estimator(
            partial(estimate_regimes, SwitchingLikelihood(pair, law, is_shared), absorbing_names),
            parameters,
            defaults=held_by_default,
            levels=absorbing_names,
            has_local_optima=True,
        )
        return Specification(requirements, estimator, partial(SwitchingRating, pair=pair, law=law))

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
        """Check the arguments, which `from_formula` describes, and read the table."""
        options = _checked_options(family, switch, regimes, shared)
        misplaced_column = weights if family == "poisson" else exposure
        if misplaced_column is not None:
            raise DataError("The Poisson family takes exposure=, and the others take weights=.")
        columns = {"groups": groups, "time": time, "weights": weights, "exposure": exposure}
        self._read(endog, exog, options, **columns, offset=offset)
        if family == "binomial" and (self.exog_names or offset is not None):
            raise DataError("The binomial family takes no covariates and no offset. Use 'y ~ 1'.")
        if options["switch"] == "given":
            self._options["probabilities"] = self._probabilities_by_period(dict(switch))
        self._check_history_lengths()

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
            A patsy formula. Its terms multiply the risk level by exp(x beta), except in the normal
            family, where they add x beta to it.
        data : table
            pandas, polars or Arrow.
        groups, time : str or array
            The contract and the period.
        family : {"poisson", "gamma", "exponential", "normal", "binomial"}
            The Poisson family takes counts. The others take an average per unit of weight, which
            for the binomial is a share of trials.
        weights, exposure, offset : str or array, optional
            ``exposure`` is for the Poisson family, and ``weights`` for the others.
        switch : {"geometric", "mixture", "both", "markov"} or mapping
            How a contract moves between the regimes.

            - "geometric": one switch from regime 1 to 2, with a constant ``hazard``.
            - "mixture": one regime throughout, which is the second with probability ``pi``.
            - "both": regime 2 throughout with probability ``pi``, and otherwise "geometric".
            - "markov": a Markov chain with transitions ``p_jk``, and at most 65,536 paths.
            - A mapping gives the probability of the one switch for each value of ``time``. With the
              probability that is left, there is no switch.
        regimes : int
            The number of regimes. Only "mixture" and "markov" take more than 2.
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
        # The source, a formula with its table, takes the place of both endog and exog.
        source = ModelInput.of_formula(formula, data, subset, missing)
        return cls(
            source,
            None,
            groups=groups,
            time=time,
            family=family,
            weights=weights,
            exposure=exposure,
            offset=offset,
            switch=switch,
            regimes=regimes,
            shared=shared,
        )

    def _probabilities_by_period(self, switch: dict[Any, float]) -> dict[int, float]:
        """Check the user's probabilities of a switch, and key them by the calendar's period number.

        Values of ``time`` that fall in the same period have their probabilities added up.
        """
        calendar = self._schema.calendar
        assert calendar is not None
        entries = pd.Series(list(switch.values()), dtype=object)
        # An entry that is no number becomes NaN, which fails the check.
        probabilities = pd.to_numeric(entries, errors="coerce").to_numpy(float)
        if not (probabilities >= 0).all() or probabilities.sum() > 1.0 + _ROUNDING_ERROR:
            raise DataError("switch must give probabilities that add up to at most 1.")
        periods = calendar.ordinals(pd.Index(list(switch)))
        return {
            int(period): float(probabilities[periods == period].sum())
            for period in np.unique(periods)
        }

    def _check_history_lengths(self) -> None:
        """Refuse, before any fit, a history that is too long for its paths to be enumerated."""
        law = _switching_law(self._options)
        if law.kind == "mixture":  # It has one path for each regime, however long the history.
            return
        assert self._sample is not None
        rows = self._sample.rows.parts[0].weighted()
        # The period of entry is recorded only if a contract may begin with rows of no weight.
        first_period = rows.entry
        if first_period is None:
            first_rows = np.searchsorted(rows.group, np.arange(rows.n_groups))
            first_period = rows.period[first_rows][rows.group]
        path_start = first_period.min() if self._options["shared"] else first_period
        law.check_history_length(int((rows.period - path_start).max()) + 1)
