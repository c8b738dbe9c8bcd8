"""Switching laws. Each is a set of paths through the regimes, with their probabilities."""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from credfit.errors import DataError
from credfit.model_frame.panel import check_span
from credfit.numerics.features import Feature, Tied
from credfit.numerics.jet import Array, Jet, Value, log
from credfit.numerics.parameters import Parameter, Values

MAX_PATHS = 65_536
KINDS = ("geometric", "mixture", "both", "markov")


@lru_cache(maxsize=32)
def _paths(kind: str, regimes: int, periods: int) -> Array:
    if kind == "mixture":
        return np.repeat(np.arange(regimes)[:, None], periods, axis=1)
    if kind == "markov":
        return np.indices((regimes,) * periods, dtype=np.int8).reshape(periods, -1).T
    return (np.arange(periods) >= np.arange(periods + 1)[:, None]).astype(np.int8)


def _with_rest(shares: list[Value], place: int) -> list[Value]:
    """Probabilities that add up to one, with what is left of it at ``place``."""
    rest = 1.0 - sum(shares, 0.0)
    if isinstance(rest, Jet):
        rest.value = max(rest.value, 1e-30)
    return [*shares[:place], rest if isinstance(rest, Jet) else max(rest, 0.0), *shares[place:]]


@dataclass(frozen=True)
class SwitchingLaw:
    """``given`` has the probabilities of switching by period, where ``kind`` is "given"."""

    kind: str
    regimes: int
    given: dict[int, float]

    @property
    def start_names(self) -> list[str]:
        if self.kind in ("geometric", "given"):
            return []
        return ["pi"] if self.regimes == 2 else [f"pi_{j}" for j in range(2, self.regimes + 1)]

    def _exit_names(self, j: int) -> list[str]:
        return [f"p_{j + 1}{k + 1}" for k in range(self.regimes) if k != j]

    @property
    def simplices(self) -> list[list[str]]:
        """The law's parameters, in sets that each add up to at most one."""
        hazard = [["hazard"]] if self.kind in ("geometric", "both") else []
        exits = [self._exit_names(j) for j in range(self.regimes)] if self.kind == "markov" else []
        return [names for names in (self.start_names, *hazard, *exits) if names]

    @property
    def defaults(self) -> dict[str, float]:
        """Every regime is as likely at the start, and a switch comes once in ten periods."""
        return {
            name: 1.0 / self.regimes if name in self.start_names else 0.1 / len(names)
            for names in self.simplices
            for name in names
        }

    def features(self, parameters: dict[str, Parameter], fixed: Values) -> list[Feature]:
        """Every law is a Markov chain. A start is what a regime has beyond the first hazard."""
        found = [Feature("switch", "the given law", self.given or 0.0, 0.0)]
        for name in (name for names in self.simplices for name in names):
            shared = {"hazard": "p_12", "pi": "pi_2"}.get(name, name)
            feature = Feature.of(shared, parameters[name], fixed)
            if self.kind == "markov" and name in self.start_names:
                tied = partial(Tied, f"p_1{shared[-1]}", value=lambda pi, p: (pi - p) / (1.0 - p))
                held = None if feature.held is None else tied(feature.held)
                feature = replace(feature, held=held, edges=(tied(0.0), tied(1.0), 1.0))
            found.append(feature)
        return found

    def check_span(self, periods: int) -> None:
        check_span(periods)
        if self.kind == "markov" and self.regimes**periods > MAX_PATHS:
            raise DataError(
                f"{self.regimes} regimes over {periods} periods make {self.regimes}^{periods} "
                f"Markov paths, and the limit is {MAX_PATHS:,}. Use fewer periods or regimes, or "
                "switch='geometric'."
            )

    def paths(self, periods: int) -> Array:
        """The regime, counted from 0, of each path in each period."""
        self.check_span(periods)
        return _paths(self.kind, self.regimes, periods)

    def _unswitched(self, period: Any) -> Array:
        """The given law's probability of no switch up to and including a period."""
        when = sorted(self.given)
        left = 1.0 - np.cumsum([0.0, *(self.given[t] for t in when)])
        return np.where(left < 1e-12, 0.0, left)[np.searchsorted(when, period, side="right")]

    def _staying(self, start: Any, end: Any) -> Array:
        before = self._unswitched(start)
        return self._unswitched(end) / np.where(before > 0, before, 1.0)

    def initial(self, values: Values, entry: Any) -> list[Value]:
        """The probability of each regime in a history's first period."""
        if self.kind == "given":
            return [self._unswitched(entry), 1.0 - self._unswitched(entry)]
        if self.kind in ("mixture", "markov"):
            return _with_rest([values[name] for name in self.start_names], 0)
        pi, hazard = values.get("pi", 0.0), values["hazard"]
        return [(1.0 - pi) * (1.0 - hazard), pi + (1.0 - pi) * hazard]

    def _step(self, values: Values, into: Array) -> list[list[Value]]:
        """The transition probabilities into these periods."""
        regimes = range(self.regimes)
        if self.kind == "mixture":
            return [[float(j == k) for k in regimes] for j in regimes]
        if self.kind == "markov":
            return [_with_rest([values[name] for name in self._exit_names(j)], j) for j in regimes]
        hazard = 1.0 - self._staying(into - 1, into) if self.kind == "given" else values["hazard"]
        return [[1.0 - hazard, hazard], [0.0, 1.0]]

    def log_probabilities(self, values: Values, periods: int, entry: int) -> Value:
        """Of each path of a history that starts in the period ``entry``."""
        paths = self.paths(periods)
        steps = self._step(values, entry + np.arange(1, periods))
        events = [(paths[:, :1] == j, share) for j, share in enumerate(self.initial(values, entry))]
        for j, row in enumerate(steps):
            events += [
                ((paths[:, :-1] == j) & (paths[:, 1:] == k), share) for k, share in enumerate(row)
            ]
        total: Value = np.zeros(len(paths))
        for happens, share in events:
            if isinstance(share, Jet) and share.value > 0:
                total = total + happens.sum(axis=1) * log(share)
            else:
                with np.errstate(divide="ignore"):
                    total = total + np.where(
                        happens, np.log(getattr(share, "value", share)), 0.0
                    ).sum(axis=1)
        return total

    def transitions(self, values: Values, start: Array, end: Array) -> Array:
        """For each pair of periods, the matrix from the regime in one to that in the other."""
        if self.kind == "given":
            stay = np.where(end > start, self._staying(start, end), 1.0)
            return np.array([[stay, 1.0 - stay], [0.0 * stay, np.ones_like(stay)]]).transpose(
                2, 0, 1
            )
        step = np.array(self._step(values, end), dtype=float)
        gaps, place = np.unique(end - start, return_inverse=True)
        powers = [np.linalg.matrix_power(step, int(gap)) for gap in gaps]
        return np.reshape(powers, (-1, *step.shape))[place]

    def marginal(self, values: Values, entry: Array, period: Array) -> Array:
        """The probability of each regime in a period, before any data."""
        first = np.stack(
            [np.broadcast_to(p, entry.shape) for p in self.initial(values, entry)], axis=1
        )
        return np.einsum("nj,njk->nk", first, self.transitions(values, entry, period))

    def renamed(self, values: Values, order: Array) -> Values:
        """The law's parameters once regime ``order[j]`` is called regime j."""
        first, step = self.initial(values, 0), self._step(values, np.zeros(0))
        renamed = dict(zip(self.start_names, (first[j] for j in order[1:]), strict=True))
        for j, old in enumerate(order if self.kind == "markov" else ()):
            renamed |= dict(
                zip(self._exit_names(j), (step[old][k] for k in order if k != old), strict=True)
            )
        return renamed
