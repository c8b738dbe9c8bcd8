"""The covariance of coefficients that vary by risk."""

from dataclasses import replace
from typing import Any

import numpy as np

from credfit.errors import BoundaryWarning, DataError, IdentificationWarning, listing
from credfit.estimation.engine import Problem
from credfit.estimation.solution import Solution, solve
from credfit.formula.formula import Formula
from credfit.linear.algebra.moment_errors import of_regression
from credfit.linear.algebra.regression import CholeskyParameters, Regression, as_matrix, entries
from credfit.linear.algebra.risks import Columns
from credfit.linear.covariance import SIGMA2, Covariance, Plan, scaled_sigma2
from credfit.numerics.features import POLICYHOLDERS, Feature
from credfit.numerics.jet import Array
from credfit.numerics.newton import Derivatives, Optimum
from credfit.numerics.parameters import Linear, Parameter, StructuralParameters, Values

MAX_VARYING = 8
_SINGULAR = 1e-6  # the credibility that an average risk has in the least variable direction


def varying_names(formula: Formula, places: list[int] | None) -> list[str]:
    """The coefficients of the terms at these places, where -1 is the intercept."""
    if places is None:
        return list(formula.names)
    level = ["const" if "const" in formula.names else "Intercept"]
    by_term = (level if i < 0 else formula.names[formula.terms[i].columns] for i in places)
    return list(dict.fromkeys(name for names in by_term for name in names))


class VaryingCoefficients(Covariance):
    def __init__(self, formula: Formula, options: dict[str, Any]) -> None:
        self._formula, self._recoded = formula, options["recoded"]
        names = self._recoded[0] if self._recoded else varying_names(formula, options["varying"])
        if not 0 < len(names) <= MAX_VARYING:
            raise DataError(
                f"{len(names)} coefficients would vary by risk, and from 1 to {MAX_VARYING} may. "
                "Choose them with re_formula, such as re_formula='~ year'."
            )
        self.names, self.all_vary = names, set(names) == set(formula.names)
        variance = Parameter("", Linear(), edges=(0.0,), null=0.0)
        kinds = {True: variance, False: Parameter("", Linear(), -np.inf)}
        own = [replace(kinds[i == j], name=name) for name, (i, j) in entries(names).items()]
        self.parameters = (SIGMA2, *own)

    def collective(self, coefficients: dict[str, float]) -> Array:
        """The portfolio's value of each varying coefficient."""
        if self._recoded is None:
            return np.array([coefficients.get(name, 0.0) for name in self.names])
        return self._recoded[2] @ [coefficients[name] for name in self._formula.names]

    def columns(self) -> tuple[Array, Array]:
        """The varying columns, centred if the level varies too, and what that does to effects."""
        formula, names = self._formula, self.names
        if self._recoded is None:
            known = dict(zip(formula.names, formula.coding.toarray().T, strict=True))
            columns = np.array([known.get(n, np.eye(1, formula.width)[0]) for n in names]).T
        else:
            columns = self._recoded[1].astype(float)
        centring = np.eye(len(names))
        if level := [i for i, name in enumerate(names) if name in ("Intercept", "const")]:
            centring[level[0]] = columns[0]
            columns[0] = np.eye(len(names))[level[0]]
        return columns, centring

    def ratios(self, values: Values) -> tuple[float, ...]:
        return tuple(values["whitened"].ravel())

    def features(self, fixed: Values) -> list[Feature]:
        """The variance of the intercept is Bühlmann's effect."""
        own = ["effect" if n in ("Intercept", "const") else f"slope of {n}" for n in self.names]
        found = []
        for p, (i, j) in zip(self.parameters[1:], entries(self.names).values(), strict=True):
            pair = tuple(sorted({own[i], own[j]}))
            others = {"plain": 0.0, "among": POLICYHOLDERS, "needs": pair if i != j else ()}
            found.append(Feature.of(" with ".join(pair), p, fixed, **others))
        return found

    def plan(self, columns: Columns, problem: Problem, held: Values) -> Plan:
        names, (varying, centring) = self.names, self.columns()
        places, structure = entries(names), Regression(columns, varying)
        if places.keys() & held.keys() and not places.keys() <= held.keys():
            raise DataError("cov_re is fixed whole or not at all. re_formula chooses what varies.")
        if "sigma2" not in held and not places.keys() <= held.keys() and not structure.freedom:
            raise DataError(
                "No risk has more rows than varying coefficients, so sigma2 cannot be told from "
                "cov_re. Add periods, use a smaller re_formula, or hold sigma2 with fixed=."
            )
        sigma2 = scaled_sigma2(columns, problem)
        colouring = np.linalg.solve(centring, structure.whitening)
        structural = CholeskyParameters(
            [sigma2, *self.parameters[1:]], held, names, colouring, structure.ridge
        )
        within = held.get("sigma2", max(structure.within_variance, sigma2.scale.low))
        if places.keys() <= held.keys():
            squares = np.linalg.eigvalsh(structural.whitened(held | {"sigma2": within}))
            if squares[0] < -1e-7 * max(squares[-1], 1e-300):
                raise DataError(
                    f"cov_re is not a covariance matrix: {as_matrix(held, names).tolist()}."
                )
            cov: Any = np.zeros((len(self.parameters),) * 2)
            cov[0, 0] = 2.0 * within**2 / max(structure.freedom, 1)
            return Plan(structure, structural, {"sigma2": within}, cov=cov)
        total = columns.gram[0, 0] / (columns.rows.n_groups * len(names))
        between, settled = np.eye(len(names)) * (0.5 * total + 0.1 * within), True
        cov = None
        if problem.options.method == "iterative":
            if not self.all_vary or structure.is_full.sum() <= len(names):
                raise DataError(
                    "method='iterative' needs every coefficient to vary, and more risks with a "
                    "regression of their own than coefficients. Use method='ml' or method='reml'."
                )
            between, settled = structure.iterate(within)
            error = 0.0 if "sigma2" in held else 2.0 * within**2 / structure.freedom
            cov = of_regression(structure.own_noise, between, within, error, colouring)
        natural = colouring @ between @ colouring.T
        start = {"sigma2": within} | {name: natural[place] for name, place in places.items()}
        return Plan(structure, structural, start, settled, len(structure.ridge), cov)

    def solve(self, problem: Problem, plan: Plan, optimum: Optimum, unknown: Values) -> Solution:
        structural = plan.structural
        assert isinstance(structural, CholeskyParameters)
        values = structural.working(optimum.x[problem.estimable.size :])
        free = {p.name: values[p.name] for p in structural.free if p.name != "sigma2"}
        squares = np.linalg.eigvalsh(values["whitened"].astype(float))
        if not free or squares[0] > _SINGULAR * max(1.0, 1e-2 * squares[-1]):
            solution = super().solve(problem, plan, optimum, unknown)
        else:
            solution = _singular(problem, structural, optimum, free)
        solution.k_params -= plan.ridges
        return _off_the_ridge(solution, structural, values) if plan.ridges else solution


def _singular(
    problem: Problem, structural: StructuralParameters, optimum: Optimum, cov_re: Values
) -> Solution:
    """With cov_re taken as held, for the standard errors of the rest."""
    at, kept = optimum.at, slice(len(optimum.x) - len(cov_re))
    at = Derivatives(at.value, at.gradient[kept], at.hessian[kept, kept])
    held = StructuralParameters(structural.parameters, structural.held | cov_re)
    solution = solve(problem.estimable, held, replace(optimum, x=optimum.x[kept], at=at))
    text = (
        "cov_re is singular, which is the boundary of its range: the risks differ in fewer "
        "directions than there are varying coefficients. The premiums are valid."
    )
    solution.notes.append((text, BoundaryWarning))
    return replace(solution, boundary=list(cov_re), k_params=solution.k_params + len(cov_re))


def _off_the_ridge(solution: Solution, structural: CholeskyParameters, values: Values) -> Solution:
    """With the entries of cov_re that the data leave open at one stated choice, and marked."""
    settled, first = structural.settled(values), len(solution.values) - len(structural.parameters)
    places = [first + i for i, p in enumerate(structural.parameters) if p.name in settled]
    solution.values[places] = list(settled.values())
    solution.cov[places], solution.cov[:, places] = np.nan, np.nan
    text = (
        f"{listing(settled)} cannot be estimated, because that takes covariates that vary within "
        "a risk. The effects are taken to be as uncorrelated as the data allow, which matters only "
        "to a risk priced at covariates unlike its own. Leave such a term out of re_formula."
    )
    notes = [note for note in solution.notes if note[1] is not IdentificationWarning]
    boundary = [name for name in solution.boundary if name not in settled]
    notes.append((text, IdentificationWarning))
    return replace(solution, unidentified=list(settled), boundary=boundary, notes=notes)
