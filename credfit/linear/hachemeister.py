"""Hachemeister's regression credibility."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from credfit.base.basis import EstimableCoefficients
from credfit.base.estimates import Solution
from credfit.base.request import FitOptions
from credfit.errors import (
    BoundaryWarning,
    DataError,
    IdentificationWarning,
    listing,
    suggest_keywords,
)
from credfit.formula.coding import parse, recode_terms
from credfit.formula.compiler.portable import restored
from credfit.formula.source import Source
from credfit.linear.model import SIGMA2, LinearModel, Plan
from credfit.linear.regression import CholeskyParameters, Regression, as_matrix, entries
from credfit.linear.regression_results import HachemeisterResults
from credfit.linear.risks import Columns
from credfit.numerics.jet import Array
from credfit.numerics.newton import Derivatives, Optimum
from credfit.numerics.parameters import Linear, Parameter, StructuralParameters, Values

MAX_VARYING = 8
_SINGULAR = 1e-6  # the credibility that an average risk has in the least variable direction


class Hachemeister(LinearModel[HachemeisterResults]):
    r"""Regression credibility, in which each risk has its own trend (Hachemeister 1975).

    The methods of `fit` are "iterative", "ml" and "reml". The default is "iterative", and "ml"
    where only some coefficients vary. ``fixed`` takes the matrix ``cov_re`` whole.

    Parameters
    ----------
    endog : array
        The average per unit of weight.
    exog : array or DataFrame
        The design, with its own column of ones.
    groups, time, weights, offset, re_formula
        As in `from_formula`.

    Notes
    -----
    .. math:: y_{it} = x_{it} \beta + z_{it} b_i + \varepsilon_{it}, \quad
        \mathrm{Cov}\, b_i = A, \quad \mathrm{Var}\, \varepsilon_{it} = \sigma^2 / w_{it}

    ``cov_re`` is A, and ``params`` lists its entries as ``cov_re[a, b]``.

    Examples
    --------
    >>> import numpy as np
    >>> import credfit as cf
    >>> rng = np.random.default_rng(0)
    >>> risk, t = np.divmod(np.arange(300), 10)
    >>> loss = rng.normal(100, 9, 30)[risk] + rng.normal(3, 2, 30)[risk] * t + rng.normal(0, 4, 300)
    >>> data = {"risk": risk, "t": t, "loss": loss}
    >>> cf.Hachemeister.from_formula("loss ~ t", data, groups="risk").fit().cov_re.shape
    (2, 2)
    """

    _methods = ("iterative", "ml", "reml")
    _results = HachemeisterResults

    @suggest_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        groups: Any = None,
        time: Any = None,
        weights: Any = None,
        offset: Any = None,
        re_formula: str | None = None,
    ) -> None:
        columns = {"groups": groups, "time": time, "weights": weights, "offset": offset}
        options: dict[str, Any] = {"re_formula": re_formula, "varying": None, "recoded": None}
        self._read(endog, exog, options, **columns)
        if re_formula is not None:
            options["varying"] = self._terms_of(re_formula)
            options["recoded"] = self._recoded(options["varying"])
        if not 0 < len(self._varying_names) <= MAX_VARYING:
            raise DataError(
                f"{len(self._varying_names)} coefficients would vary by risk, and from 1 to "
                f"{MAX_VARYING} may. Choose them with re_formula, such as re_formula='~ year'."
            )

    @classmethod
    @suggest_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        groups: Any = None,
        time: Any = None,
        weights: Any = None,
        offset: Any = None,
        re_formula: str | None = None,
    ) -> Self:
        """Build the model from a formula and a table with a row for each risk and period.

        Parameters
        ----------
        formula, data, groups, time, weights, offset
            As in `BuhlmannStraub.from_formula`.
        re_formula : str, optional
            The terms of the formula whose coefficients vary by risk. By default all do.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> model = cf.Hachemeister.from_formula(
        ...     "total ~ sex + year", data, groups="policy", re_formula="~ year"
        ... )
        """
        columns = {"groups": groups, "time": time, "weights": weights, "offset": offset}
        return cls(Source.of_formula(formula, data), None, **columns, re_formula=re_formula)

    def _reserved_names(self, columns: dict[str, Any]) -> list[str]:
        return ["sigma2", "cov_re"]

    def _terms_of(self, text: str) -> list[int]:
        """The place of each term among the formula's, and -1 for the intercept."""
        formula = self._schema.formula
        places: dict[frozenset[str], int] = {
            frozenset(formula.factors[i].name for i in term.factors): place
            for place, term in enumerate(formula.terms)
        }
        places[frozenset()] = -1
        terms = parse(text)[1]
        if lacking := [":".join(names) for names in terms if frozenset(names) not in places]:
            raise DataError(f"re_formula has {lacking[0]}, which the formula lacks. Add it there.")
        return [places[frozenset(names)] for names in terms]

    def _recoded(self, places: list[int]) -> tuple[list[str], Array, Array] | None:
        """Where re_formula on its own has other contrasts than the formula, as in "0 + zone".

        Its coefficients' names, their design columns, and their shares of the formula's.
        """
        assert self._sample is not None
        formula = self._schema.formula
        terms = [None if place < 0 else formula.terms[place] for place in places]
        names, columns = recode_terms(formula, [*map(restored, self._sample.contrasts)], terms)
        if self.formula is None or len(names) == len(self._varying_names):
            return None
        gram, coding = self._sample.rows.parts[0].design.gram(1.0), formula.coding.toarray()
        shares = np.linalg.lstsq(columns.T @ gram @ columns, columns.T @ gram @ coding, None)[0]
        rest = coding - columns @ shares
        squares = [np.einsum("ij,ij->j", m, gram @ m) for m in (rest, coding)]
        return names, columns, shares * (squares[0] <= 1e-10 * squares[1])

    @property
    def _varying_names(self) -> list[str]:
        formula, places = self._schema.formula, self._options["varying"]
        if self._options["recoded"] is not None:
            return self._options["recoded"][0]
        if places is None:
            return list(formula.names)
        level = ["const" if "const" in formula.names else "Intercept"]
        by_term = (level if i < 0 else formula.names[formula.terms[i].columns] for i in places)
        return list(dict.fromkeys(name for names in by_term for name in names))

    def _collective(self, coefficients: dict[str, float]) -> Array:
        """The portfolio's value of each varying coefficient."""
        if self._options["recoded"] is None:
            return np.array([coefficients.get(name, 0.0) for name in self._varying_names])
        return self._options["recoded"][2] @ [coefficients[name] for name in self.exog_names]

    def _varying(self) -> tuple[Array, Array]:
        """The varying columns, centred if the level varies too, and what that does to effects."""
        formula, names = self._schema.formula, self._varying_names
        if self._options["recoded"] is None:
            known = dict(zip(formula.names, formula.coding.toarray().T, strict=True))
            columns = np.array([known.get(n, np.eye(1, formula.width)[0]) for n in names]).T
        else:
            columns = self._options["recoded"][1].astype(float)
        centring = np.eye(len(names))
        if level := [i for i, name in enumerate(names) if name in ("Intercept", "const")]:
            centring[level[0]] = columns[0]
            columns[0] = np.eye(len(names))[level[0]]
        return columns, centring

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        return SIGMA2, *(
            Parameter(name, Linear(), edges=(0.0,), null=0.0)
            if i == j
            else Parameter(name, Linear(), -np.inf)
            for name, (i, j) in entries(self._varying_names).items()
        )

    def _default_method(self) -> str:
        return "iterative" if set(self._varying_names) == set(self.exog_names) else "ml"

    def _flattened(self, values: Any) -> Any:
        if not isinstance(values, dict) or "cov_re" not in values:
            return values
        names, matrix = self._varying_names, values["cov_re"]
        if isinstance(matrix, pd.DataFrame) and set(matrix.index) == set(matrix.columns) == set(
            names
        ):
            matrix = matrix.loc[names, names]
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        if matrix.shape != (len(names),) * 2 or not np.allclose(matrix, matrix.T):
            raise DataError(f"cov_re must be a symmetric matrix with a row for each of {names}.")
        others = {name: value for name, value in values.items() if name != "cov_re"}
        return others | {name: matrix[place] for name, place in entries(names).items()}

    def _ratios(self, values: Values) -> tuple[float, ...]:
        return tuple(values["whitened"].ravel())

    def _unknown(
        self, columns: Columns, estimable: EstimableCoefficients, fixed: dict[str, float]
    ) -> dict[str, str]:
        return {}

    def _plan(
        self,
        columns: Columns,
        estimable: EstimableCoefficients,
        held: dict[str, float],
        request: FitOptions,
    ) -> Plan:
        names, (varying, centring) = self._varying_names, self._varying()
        places, structure = entries(names), Regression(columns, varying)
        if places.keys() & held.keys() and not places.keys() <= held.keys():
            raise DataError("cov_re is fixed whole or not at all. re_formula chooses what varies.")
        if "sigma2" not in held and not places.keys() <= held.keys() and not structure.freedom:
            raise DataError(
                "No risk has more rows than varying coefficients, so sigma2 cannot be told from "
                "cov_re. Add periods, use a smaller re_formula, or hold sigma2 with fixed=."
            )
        sigma2, colouring = self._sigma2(columns), np.linalg.solve(centring, structure.whitening)
        structural = CholeskyParameters(
            [sigma2, *self._parameters[1:]], held, names, colouring, structure.ridge
        )
        within = held.get("sigma2", max(structure.within_variance, sigma2.scale.low))
        if places.keys() <= held.keys():
            squares = np.linalg.eigvalsh(structural.whitened(held | {"sigma2": within}))
            if squares[0] < -1e-7 * max(squares[-1], 1e-300):
                raise DataError(
                    f"cov_re is not a covariance matrix: {as_matrix(held, names).tolist()}."
                )
            return Plan(structure, structural, {"sigma2": within})
        total = columns.gram[0, 0] / (columns.rows.n_groups * len(names))
        between, settled = np.eye(len(names)) * (0.5 * total + 0.1 * within), True
        if request.method == "iterative":
            if self._default_method() != "iterative" or structure.is_full.sum() <= len(names):
                raise DataError(
                    "method='iterative' needs every coefficient to vary, and more risks with a "
                    "regression of their own than coefficients. Use method='ml' or method='reml'."
                )
            between, settled = structure.iterate(within)
        natural = colouring @ between @ colouring.T
        start = {"sigma2": within} | {name: natural[place] for name, place in places.items()}
        return Plan(structure, structural, start, settled, len(structure.ridge))

    def _solution(
        self,
        estimable: EstimableCoefficients,
        structural: StructuralParameters,
        optimum: Optimum,
        unknown: dict[str, str],
    ) -> Solution:
        assert isinstance(structural, CholeskyParameters)
        values = structural.working(optimum.x[estimable.size :])
        names = [p.name for p in structural.free if p.name != "sigma2"]
        squares = np.linalg.eigvalsh(values["whitened"].astype(float))
        spare = len(structural.ridge) if names else 0
        if not names or squares[0] > _SINGULAR * max(1.0, 1e-2 * squares[-1]):
            solution = super()._solution(estimable, structural, optimum, unknown)
        else:
            solution = self._singular_solution(estimable, structural, optimum, names)
        solution.k_params -= spare
        return _off_the_ridge(solution, structural, values) if spare else solution

    def _singular_solution(
        self,
        estimable: EstimableCoefficients,
        structural: StructuralParameters,
        optimum: Optimum,
        names: list[str],
    ) -> Solution:
        values, kept = (
            structural.working(optimum.x[estimable.size :]),
            slice(len(optimum.x) - len(names)),
        )
        at = Derivatives(
            optimum.at.value, optimum.at.gradient[kept], optimum.at.hessian[kept, kept]
        )
        held = StructuralParameters(
            structural.parameters, structural.held | {name: values[name] for name in names}
        )
        solution = super()._solution(
            estimable, held, replace(optimum, x=optimum.x[kept], at=at), {}
        )
        text = (
            "cov_re is singular, which is the boundary of its range: the risks differ in fewer "
            "directions than there are varying coefficients. The premiums are valid."
        )
        solution.notes.append((text, BoundaryWarning))
        return replace(solution, boundary=names, k_params=solution.k_params + len(names))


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
