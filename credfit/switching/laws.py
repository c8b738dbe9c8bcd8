"""The switching laws of `RegimeSwitching`: the prior probabilities of the paths through regimes.

A *path* says which regime governs each period of a history. Every law is a Markov chain, of one of
these kinds (Ferenstein 2020):

- "geometric": one switch from regime 1 to regime 2, with the probability ``hazard`` in each period.
  It may come as early as the first period.
- "mixture": one regime throughout. It is regime j > 1 with the probability ``pi_j``, which is
  called ``pi`` if there are two regimes.
- "both": regime 2 throughout with the probability ``pi``, and otherwise "geometric".
- "markov": a first regime as in "mixture", and then moves from j to k with probability ``p_jk``.
- "given": one switch from regime 1 to regime 2, whose probability the user gives for each period.

Regimes count from 1 in parameter names, and from 0 in arrays. Periods are whole numbers on the
calendar of the fit. ``values`` maps the parameters to their values, which during a fit are `Jet`s:
numbers that carry their derivatives. `value_of` drops the derivatives.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from credfit.errors import DataError
from credfit.model_frame.panel import check_span
from credfit.numerics.features import Feature, TiedValue
from credfit.numerics.jet import Array, Jet, Value, log, value_of
from credfit.numerics.parameters import Parameter, Values

LAW_KINDS = ("geometric", "mixture", "both", "markov")  # The user can ask for these laws by name.
_MAX_PATHS = 65_536  # Markov paths are enumerated, and this allows 2 regimes over 16 periods.
_DEFAULT_SWITCH_PROBABILITY = 0.1
_ROUNDING_ERROR = 1e-12  # Given probabilities that come this close to a total of 1 are taken as 1.
_SMALLEST_COMPLEMENT = 1e-30  # It keeps the log of a probability, and its derivatives, finite.


@lru_cache(maxsize=32)
def _enumerate_paths(kind: str, n_regimes: int, n_periods: int) -> Array:
    if kind == "mixture":
        return np.repeat(np.arange(n_regimes)[:, None], n_periods, axis=1)
    if kind == "markov":
        return np.indices((n_regimes,) * n_periods, dtype=np.int8).reshape(n_periods, -1).T
    # Path s enters the second regime in period s. The last path never does.
    switch_period = np.arange(n_periods + 1)[:, None]
    return (np.arange(n_periods) >= switch_period).astype(np.int8)


def _insert_complement(probabilities: list[Value], position: int) -> list[Value]:
    """Return the probabilities with one minus their sum inserted at ``position``."""
    complement = 1.0 - sum(probabilities, 0.0)
    if isinstance(complement, Jet):
        complement.value = max(complement.value, _SMALLEST_COMPLEMENT)
    else:
        complement = max(complement, 0.0)
    return [*probabilities[:position], complement, *probabilities[position:]]


def _log_probability_of_events(occurs: Array, probability: Value) -> Value:
    """Return, for each path, the sum of log(probability) over the periods in which an event occurs.

    ``occurs`` is a mask of shape (paths, periods). ``probability`` is one number, or one for each
    period. It may be 0, which rules out only the paths on which the event occurs.
    """
    if isinstance(probability, Jet) and probability.value > 0:
        return occurs.sum(axis=1) * log(probability)
    with np.errstate(divide="ignore"):
        return np.where(occurs, np.log(value_of(probability)), 0.0).sum(axis=1)


def _start_apart_from_switch(start_probability: float, switch_probability: float) -> float:
    """Convert a Markov chain's probability of starting in a regime into the ``pi`` of "both".

    Under "both", that probability is pi + (1 - pi) hazard. This solves the equation for pi.
    """
    return (start_probability - switch_probability) / (1.0 - switch_probability)


@dataclass(frozen=True)
class SwitchingLaw:
    """A switching law, without the values of its parameters.

    Attributes
    ----------
    kind
        One of `LAW_KINDS`, or "given".
    given_probabilities
        For the kind "given", the probability that the switch comes in each period. What is left of
        1 is the probability that it never comes. For the other kinds it is empty.
    """

    kind: str
    n_regimes: int
    given_probabilities: dict[int, float]

    @property
    def initial_names(self) -> list[str]:
        """The names of the probabilities of starting in a regime other than the first."""
        if self.kind in ("geometric", "given"):
            return []
        if self.n_regimes == 2:
            return ["pi"]
        return [f"pi_{number}" for number in range(2, self.n_regimes + 1)]

    def _exit_names(self, regime: int) -> list[str]:
        """Return the names of the probabilities of moving from this regime to each other one."""
        return [f"p_{regime + 1}{other + 1}" for other in range(self.n_regimes) if other != regime]

    @property
    def simplices(self) -> list[list[str]]:
        """The names of the law's parameters, in sets whose values each add up to at most 1."""
        simplices = [self.initial_names]
        if self.kind in ("geometric", "both"):
            simplices.append(["hazard"])
        if self.kind == "markov":
            simplices += [self._exit_names(regime) for regime in range(self.n_regimes)]
        return [names for names in simplices if names]

    @property
    def parameter_names(self) -> list[str]:
        return [name for names in self.simplices for name in names]

    @property
    def default_values(self) -> dict[str, float]:
        """The values with pi = 1 / n_regimes, and a probability of 0.1 of leaving a regime.

        A search starts from them, and a law that is not estimated is held at them.
        """
        values: dict[str, float] = {}
        for names in self.simplices:
            if names == self.initial_names:
                values |= dict.fromkeys(names, 1.0 / self.n_regimes)
            else:
                values |= dict.fromkeys(names, _DEFAULT_SWITCH_PROBABILITY / len(names))
        return values

    def features(self, parameters: dict[str, Parameter], fixed: Values) -> list[Feature]:
        """Describe the law to the likelihood-ratio test, which checks that two models nest.

        The test matches `Feature`s by name, and compares the values at which they are ``held``.
        So all kinds are put in common terms: ``hazard`` is called p_12, and ``pi`` is called pi_2.
        A Markov chain's start is converted to the pi of the kind "both". That makes it a function
        of a transition probability, to which it is said to be `TiedValue`.

        ``parameters`` has the model's parameters by name, and ``fixed`` the values of held ones.
        """
        # A law that is not given has the value 0 here.
        features = [Feature("switch", "the given law", self.given_probabilities or 0.0, 0.0)]
        for name in self.parameter_names:
            common_name = {"hazard": "p_12", "pi": "pi_2"}.get(name, name)
            feature = Feature.of(common_name, parameters[name], fixed)
            if self.kind == "markov" and name in self.initial_names:
                transition = "p_1" + common_name.removeprefix("pi_")
                edges = [
                    TiedValue(transition, edge, _start_apart_from_switch) for edge in (0.0, 1.0)
                ]
                feature = replace(feature, edges=(*edges, 1.0))
                if feature.held is not None:
                    tied = TiedValue(transition, feature.held, _start_apart_from_switch)
                    feature = replace(feature, held=tied)
            features.append(feature)
        return features

    def check_history_length(self, n_periods: int) -> None:
        """Raise a `DataError` if a history is too long for its paths to be enumerated."""
        check_span(n_periods)
        if self.kind == "markov" and self.n_regimes**n_periods > _MAX_PATHS:
            raise DataError(
                f"{self.n_regimes} regimes over {n_periods} periods make "
                f"{self.n_regimes}^{n_periods} Markov paths, and the limit is {_MAX_PATHS:,}. Use "
                "fewer periods or regimes, or switch='geometric'."
            )

    def paths(self, n_periods: int) -> Array:
        """Return the regime of every possible path in every period, with shape (paths, periods)."""
        self.check_history_length(n_periods)
        return _enumerate_paths(self.kind, self.n_regimes, n_periods)

    def regime_indicators(self, n_periods: int) -> list[Array]:
        """Return, for each regime, a (paths, periods) matrix that is 1 where a path is in it."""
        paths = self.paths(n_periods)
        return [(paths == regime).astype(float) for regime in range(self.n_regimes)]

    def _survival(self, period: Array | int) -> Array:
        """Return the given law's probability of no switch up to and including each period."""
        switch_periods = sorted(self.given_probabilities)
        probabilities = [self.given_probabilities[when] for when in switch_periods]
        survival = 1.0 - np.cumsum([0.0, *probabilities])
        survival = np.where(survival < _ROUNDING_ERROR, 0.0, survival)
        return survival[np.searchsorted(switch_periods, period, side="right")]

    def _conditional_survival(self, start: Array, end: Array) -> Array:
        """Return the given law's probability of no switch by ``end``, given none by ``start``."""
        at_start = self._survival(start)
        return self._survival(end) / np.where(at_start > 0, at_start, 1.0)

    def _initial_probabilities(self, values: Values, first_period: Array | int) -> list[Value]:
        """Return the probability of each regime in the first period of a history."""
        if self.kind == "given":
            survival = self._survival(first_period)
            return [survival, 1.0 - survival]
        if self.kind in ("mixture", "markov"):
            return _insert_complement([values[name] for name in self.initial_names], 0)
        pi = values.get("pi", 0.0)
        hazard = values["hazard"]
        return [(1.0 - pi) * (1.0 - hazard), pi + (1.0 - pi) * hazard]

    def _one_step_matrix(self, values: Values, into_periods: Array) -> list[list[Value]]:
        """Return the probabilities [j][k] of moving from regime j to regime k in one period.

        Only the given law changes with time. Its probabilities of staying in the first regime and
        of leaving it are arrays, with an element for each of ``into_periods``.
        """
        regimes = range(self.n_regimes)
        if self.kind == "mixture":
            return [[float(j == k) for k in regimes] for j in regimes]
        if self.kind == "markov":
            exits = [[values[name] for name in self._exit_names(j)] for j in regimes]
            return [_insert_complement(exits[j], j) for j in regimes]
        if self.kind == "given":
            hazard = 1.0 - self._conditional_survival(into_periods - 1, into_periods)
        else:
            hazard = values["hazard"]
        return [[1.0 - hazard, hazard], [0.0, 1.0]]

    def log_path_probabilities(self, values: Values, n_periods: int, first_period: int) -> Value:
        """Return the log of the prior probability of each of the `paths` of a history."""
        paths = self.paths(n_periods)
        total: Value = np.zeros(len(paths))
        for regime, probability in enumerate(self._initial_probabilities(values, first_period)):
            total = total + _log_probability_of_events(paths[:, :1] == regime, probability)
        matrix = self._one_step_matrix(values, first_period + np.arange(1, n_periods))
        for origin, row in enumerate(matrix):
            for destination, probability in enumerate(row):
                moves = (paths[:, :-1] == origin) & (paths[:, 1:] == destination)
                total = total + _log_probability_of_events(moves, probability)
        return total

    def transition_matrices(self, values: Values, start: Array, end: Array) -> Array:
        """Return the probabilities [i, j, k] of regime k at ``end[i]``, given j at ``start[i]``."""
        if self.kind == "given":
            stay = np.where(end > start, self._conditional_survival(start, end), 1.0)
            matrices = np.array([[stay, 1.0 - stay], [np.zeros_like(stay), np.ones_like(stay)]])
            return matrices.transpose(2, 0, 1)
        one_step = np.array(self._one_step_matrix(values, end), dtype=float)
        gaps, gap_of_pair = np.unique(end - start, return_inverse=True)
        powers = [np.linalg.matrix_power(one_step, int(gap)) for gap in gaps]
        return np.reshape(powers, (-1, *one_step.shape))[gap_of_pair]

    def regime_probabilities(self, values: Values, first_period: Array, period: Array) -> Array:
        """Return the prior probabilities [i, k] of regime k in ``period[i]``.

        They are for a history that starts in ``first_period[i]``.
        """
        initial = self._initial_probabilities(values, first_period)
        by_history = np.stack([np.broadcast_to(p, first_period.shape) for p in initial], axis=1)
        transitions = self.transition_matrices(values, first_period, period)
        return np.einsum("ij,ijk->ik", by_history, transitions)

    def relabelled_values(self, values: Values, order: Array) -> Values:
        """Return the parameters of a mixture or Markov law once regime ``order[j]`` is called j."""
        initial = self._initial_probabilities(values, 0)
        relabelled = dict(zip(self.initial_names, [initial[old] for old in order[1:]], strict=True))
        if self.kind == "markov":
            matrix = self._one_step_matrix(values, np.zeros(0))
            for new, old in enumerate(order):
                exits = [matrix[old][other] for other in order if other != old]
                relabelled |= dict(zip(self._exit_names(new), exits, strict=True))
        return relabelled
