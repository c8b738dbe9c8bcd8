"""Hachemeister's regression credibility."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from credfit.base.basis import Basis
from credfit.base.estimates import Solution
from credfit.base.request import Request
from credfit.data.coding import parse
from credfit.data.sample import Source
from credfit.errors import BoundaryWarning, DataError, suggest_keywords
from credfit.linear.model import SIGMA2, LinearModel, Plan
from credfit.linear.regression import CholeskySpace, Regression, as_matrix, entries
from credfit.linear.regression_results import HachemeisterResults
from credfit.linear.risks import Columns
from credfit.numerics.jet import Array
from credfit.numerics.newton import Expansion, Optimum
from credfit.numerics.parameters import Linear, Parameter, Space, Values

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
        self._read(endog, exog, {"re_formula": re_formula}, **columns)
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

    @property
    def _varying_names(self) -> list[str]:
        formula, text = self._schema.formula, self._options["re_formula"]
        if text is None:
            return list(formula.names)
        terms = {frozenset(formula.factors[i].name for i in t.factors): t for t in formula.terms}
        names: list[str] = []
        for factors in parse(text)[1]:
            if frozenset(factors) in terms:
                names += formula.names[terms[frozenset(factors)].columns]
            elif factors:
                raise DataError(
                    f"re_formula has {':'.join(factors)}, which the formula lacks. Add it there."
                )
            else:
                names.append("const" if "const" in formula.names else "Intercept")
        return list(dict.fromkeys(names))

    def _varying(self) -> tuple[Array, Array]:
        """The varying columns, centred if the level varies too, and what that does to effects."""
        formula, names = self._schema.formula, self._varying_names
        coding, ones = formula.coding.toarray(), np.eye(formula.coding.shape[0])[0]
        columns = np.array(
            [coding[:, formula.names.index(n)] if n in formula.names else ones for n in names]
        ).T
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

    def _unknown(self, columns: Columns, basis: Basis, fixed: dict[str, float]) -> dict[str, str]:
        return {}

    def _plan(
        self, columns: Columns, basis: Basis, held: dict[str, float], request: Request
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
        space = CholeskySpace([sigma2, *self._parameters[1:]], held, names, colouring)
        within = held.get("sigma2", max(structure.within_variance, sigma2.scale.low))
        if places.keys() <= held.keys():
            squares = np.linalg.eigvalsh(space.whitened(held | {"sigma2": within}))
            if squares[0] < -1e-7 * max(squares[-1], 1e-300):
                raise DataError(
                    f"cov_re is not a covariance matrix: {as_matrix(held, names).tolist()}."
                )
            return Plan(structure, space, {"sigma2": within})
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
        return Plan(structure, space, start, settled)

    def _solution(
        self, basis: Basis, space: Space, optimum: Optimum, unknown: dict[str, str]
    ) -> Solution:
        values = space.working(optimum.x[basis.size :])
        names = [p.name for p in space.free if p.name != "sigma2"]
        squares = np.linalg.eigvalsh(values["whitened"].astype(float))
        if not names or squares[0] > _SINGULAR * max(1.0, 1e-2 * squares[-1]):
            return super()._solution(basis, space, optimum, unknown)
        kept = slice(len(optimum.x) - len(names))
        at = Expansion(optimum.at.value, optimum.at.gradient[kept], optimum.at.hessian[kept, kept])
        held = Space(space.parameters, space.held | {name: values[name] for name in names})
        solution = super()._solution(
            basis, held, replace(optimum, x=optimum.x[kept], at=at), unknown
        )
        text = (
            "cov_re is singular, which is the boundary of its range: the risks differ in fewer "
            "directions than there are varying coefficients. The premiums are valid."
        )
        solution.notes.append((text, BoundaryWarning))
        return replace(solution, boundary=names, k_params=solution.k_params + len(names))
