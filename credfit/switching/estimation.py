"""How a switching model is fitted: its blocks, its several starts, and the regimes' labels."""

from dataclasses import replace

import numpy as np

from credfit.base.basis import EstimableCoefficients
from credfit.base.census import SampleTotals
from credfit.base.estimates import Solution
from credfit.base.expansion import Iterate
from credfit.base.likelihood import LikelihoodModel, Problem
from credfit.base.request import FitOptions
from credfit.errors import DataError, FitError, IdentificationWarning
from credfit.numerics.jet import Array
from credfit.numerics.newton import TOLERANCE, Derivatives, Optimum
from credfit.numerics.parameters import Parameter, Values
from credfit.portfolio.panel import Panel, panels_of
from credfit.portfolio.rows import Rows
from credfit.switching.families import FAMILIES, Family
from credfit.switching.laws import SwitchingLaw
from credfit.switching.paths import separate_paths, shared_path
from credfit.switching.results import SwitchingResults
from credfit.switching.search import search
from credfit.switching.space import SwitchingParameters, Typical, parameters_of
from credfit.tables.partitions import Partitions

_MOST_NUMBERS = 400_000  # in a block's scores
_LARGEST_LOG_LEVEL = 330.0  # its square, in a variance, still fits a float
_PADDED_BELOW = 30_000  # paths times contracts; one padded block then beats several small ones


class SwitchingEstimator(LikelihoodModel[SwitchingResults]):
    _results = SwitchingResults
    _sets_own_level = _is_ordered = _has_clock = _has_local_optima = True

    @property
    def _family(self) -> Family:
        return FAMILIES[self._options["family"]]

    @property
    def _law(self) -> SwitchingLaw:
        return SwitchingLaw(
            *(self._options[name] for name in ("switch", "regimes", "probabilities"))
        )

    @property
    def _outcome(self) -> str:
        return self._family.outcome

    @property
    def _volume_role(self) -> str:
        return "exposure" if self._outcome == "counts" else "weights"

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        return parameters_of(self._family, self._law)

    @property
    def _intercepts(self) -> list[str]:
        name = "Intercept" if self.formula is not None else "const"
        return [n for n in self._schema.formula.names if n in (name, "Intercept")][:1]

    @property
    def _coefficient_names(self) -> list[str]:
        return [name for name in self._schema.formula.names if name not in self._intercepts]

    def _with_defaults(self, fixed: dict[str, float]) -> dict[str, float]:
        return self._law.defaults | fixed if self._options["shared"] else fixed

    def _is_anchored(self, request: FitOptions) -> bool:
        """Whether the caller's values tie the regime means to covariates of zero."""
        tied = ("mean_", "kappa_") if self._outcome == "counts" else ("mean_",)
        return bool(request.start) or any(name.startswith(tied) for name in request.fixed)

    def _held_coefficients(self, request: FitOptions) -> dict[str, float]:
        return request.fixed | dict.fromkeys(self._intercepts * self._is_anchored(request), 0.0)

    def _framed(self, first: Array, last: Array) -> tuple[Array, Array]:
        """Empty periods at the end of a path change nothing, so histories may be padded."""
        if self._law.kind == "mixture":
            return first, first
        if self._options["shared"]:
            return np.full_like(first, first.min()), np.full_like(last, last.max())
        longest = int((last - first).max())
        is_small = len(first) * len(self._law.paths(longest + 1)) < _PADDED_BELOW
        return first, first + longest if is_small else last

    def _prepare(self, rows: Rows) -> list[Panel]:
        law, size = self._law, rows.design.width + len(self._parameters)

        def capacity(periods: int) -> int:
            return _MOST_NUMBERS // (size * len(law.paths(periods)))

        return panels_of(rows, capacity, self._framed, by_entry=law.kind == "given")

    def _expand(self, part: list[Panel], iterate: Iterate) -> Derivatives:
        expand = shared_path if self._options["shared"] else separate_paths
        return expand(part, iterate, self._family, self._law)

    def _space(
        self, fixed: dict[str, float], rows: Partitions, estimable: EstimableCoefficients
    ) -> SwitchingParameters:
        table = rows.parts[0]
        typical = Typical.of(table, table.predictor(estimable.origin), self._family)
        return SwitchingParameters(self._family, self._law, fixed, typical)

    def _stride(self, totals: SampleTotals, estimable: EstimableCoefficients) -> int:
        return 1  # the search thins the portfolio itself, in stages

    def _first_coefficients(self, rows: Partitions, estimable: EstimableCoefficients) -> Array:
        return np.zeros(estimable.size)

    def _search(self, problem: Problem, u: Array, tolerance: float) -> Optimum:
        return search(problem, u, tolerance)

    def _optimise(self, problem: Problem, totals: SampleTotals) -> Optimum:
        optimum, structural = super()._optimise(problem, totals), problem.structural
        assert isinstance(structural, SwitchingParameters)
        values = problem.values(optimum.x)
        if (renamed := structural.in_order(values)) is values:
            return optimum
        ordered = problem.maximize(
            problem.at(optimum.x[: problem.estimable.size], renamed), TOLERANCE
        )
        return replace(ordered, iterations=optimum.iterations + ordered.iterations)

    def _unvisited(self, values: Values) -> list[int]:
        """The regimes, from 1, that the law all but never visits within a history."""
        assert self._sample is not None
        period = self._sample.rows.parts[0].period
        periods = np.arange(period.min(), period.max() + 1)
        chances = self._law.marginal(values, np.full_like(periods, periods[0]), periods)
        return [int(j) + 1 for j in np.flatnonzero(chances.max(axis=0) < 1e-8)]

    def _unknown(self, problem: Problem, optimum: Optimum) -> dict[str, str]:
        return {
            p.name: (
                f"No contract is ever in regime {j}, so its parameters cannot be estimated. The "
                "data show no such regime; if it is expected, give its parameters with fixed=."
            )
            for j in self._unvisited(problem.values(optimum.x))
            for p in problem.structural.free
            if p.name in (f"mean_{j}", f"kappa_{j}", f"phi_{j}") or p.name.startswith(f"p_{j}")
        }

    def _check_means(self, solution: Solution, values: dict[str, float]) -> None:
        for j in range(1, self._law.regimes + 1):
            name, tail = f"kappa_{j}", 1.0 + values[f"kappa_{j}"] / values.get(f"phi_{j}", 1.0)
            if tail < 1.002 and name not in (*solution.structural.held, *solution.unidentified):
                raise FitError(
                    f"No premium exists: the best fit has an infinite mean in regime {j}, whose "
                    f"tail index tends to 1. Cap the large losses, or fix {name}."
                )

    def _estimate(
        self,
        rows: Partitions,
        estimable: EstimableCoefficients,
        totals: SampleTotals,
        request: FitOptions,
    ) -> Solution:
        names = [*estimable.formula.names, *(p.name for p in self._parameters)]
        is_centred = not self._is_anchored(request) and estimable.constant is not None
        if is_centred and not self._intercepts:
            raise DataError(
                "The regime means take the intercept's place: keep the intercept in the formula."
            )
        if is_centred:
            estimable = _without_intercept(estimable, names.index(self._intercepts[0]))
        solution = super()._estimate(rows, replace(estimable, constant=None), totals, request)
        for name in set(solution.boundary) & self._law.defaults.keys():
            solution.values[names.index(name)] = round(solution.values[names.index(name)], 9)
        if self._outcome == "positive":
            self._check_means(solution, dict(zip(names, solution.values, strict=True)))
        if is_centred:
            _absorb_intercept(solution, names, names.index(self._intercepts[0]), self._outcome)
        if (
            not totals.repeated
            and self._family.has_phi
            and {"phi_1", "kappa_1"}.isdisjoint(request.fixed)
        ):
            text = "No contract has two rows, so phi and kappa can hardly be told apart."
            solution.notes.append((text, IdentificationWarning))
        if self._options["shared"] and self._law.defaults:
            solution.notes.append(
                ("One shared path cannot determine the switching law, so it is held.", None)
            )
        return solution


def _without_intercept(estimable: EstimableCoefficients, place: int) -> EstimableCoefficients:
    """The other coefficients still move it, by minus their covariates' centres."""
    others = np.flatnonzero(np.flatnonzero(estimable.estimated) != place)
    estimated = estimable.estimated & (np.arange(len(estimable.held)) != place)
    directions, columns = estimable.directions[:, others], estimable.columns[:, others]
    return replace(estimable, estimated=estimated, directions=directions, columns=columns)


def _absorb_intercept(solution: Solution, names: list[str], place: int, outcome: str) -> None:
    """Move the intercept that centring left into the regime means."""
    intercept, jacobian = solution.values[place], np.eye(len(names))
    if outcome in ("counts", "positive") and abs(intercept) > _LARGEST_LOG_LEVEL:
        raise FitError(
            "The regime means are those at covariates of zero, which lie too far from the data "
            "for floating point. Centre the covariates, as in center(x) or I(year - 2020)."
        )
    first = len(names) - len(solution.structural.parameters)
    for i, name in enumerate(names[first:], start=first):
        sign = (
            1.0
            if name.startswith("mean")
            else -1.0 * (name.startswith("kappa") and outcome == "counts")
        )
        if sign and outcome in ("averages", "shares"):
            solution.values[i] += intercept
            jacobian[i, place] = 1.0
        elif sign and np.isfinite(solution.values[i]):
            jacobian[i, i] = np.exp(sign * intercept)
            solution.values[i] *= jacobian[i, i]
            jacobian[i, place] = sign * solution.values[i]
    cov = jacobian @ np.nan_to_num(solution.cov) @ jacobian.T
    solution.cov = np.where(np.isnan(solution.cov), np.nan, cov)
