"""Hachemeister's regression credibility."""

from typing import Any, Self

import numpy as np
import pandas as pd

from credfit.errors import DataError, suggest_keywords
from credfit.formula.coding import parse, recode_terms
from credfit.formula.compiler.portable import restored
from credfit.formula.source import Source
from credfit.linear.algebra.regression import entries
from credfit.linear.hierarchy import NestedEffects
from credfit.linear.model import LinearModel, linear
from credfit.linear.ratings.regression import RegressionRating
from credfit.linear.results import HachemeisterResults
from credfit.linear.varying import VaryingCoefficients, varying_names
from credfit.model import Options, Specification
from credfit.model_frame.outcomes import Outcome
from credfit.model_frame.sample import Requirements
from credfit.numerics.jet import Array


class Hachemeister(LinearModel):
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

    See Also
    --------
    BuhlmannStraub : The case in which the level alone varies.

    Notes
    -----
    .. math:: y_{it} = x_{it} \beta + z_{it} b_i + \varepsilon_{it}, \quad
        \mathrm{Cov}\, b_i = A, \quad \mathrm{Var}\, \varepsilon_{it} = \sigma^2 / w_{it}

    ``cov_re`` is A, and ``params`` lists its entries as ``cov_re[a, b]``.

    References
    ----------
    - Hachemeister, C. A. (1975). Credibility for regression models with application to trend. In P.
      M. Kahn (ed.), Credibility: Theory and Applications. Academic Press.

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
        self._specify(options, self._schema.formula)  # it refuses too many varying coefficients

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
        subset: Any = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model from a formula and a table with a row for each risk and period.

        Parameters
        ----------
        formula, data, groups, time, weights, offset
            As in `BuhlmannStraub.from_formula`.
        re_formula : str, optional
            The terms of the formula whose coefficients vary by risk. By default all do.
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
        >>> model = cf.Hachemeister.from_formula(
        ...     "total ~ sex + year", data, groups="policy", re_formula="~ year"
        ... )
        """
        columns = {"groups": groups, "time": time, "weights": weights, "offset": offset}
        return cls(
            Source.of_formula(formula, data, subset, missing),
            None,
            **columns,
            re_formula=re_formula,
        )

    @classmethod
    def _specify(cls, options: Options, formula: Any) -> Specification:
        # Until there is a formula to name its entries, only the name cov_re matters.
        own = VaryingCoefficients(formula, options) if formula else NestedEffects(["cov_re"])
        return linear(own, RegressionRating, Requirements(Outcome()))

    def _null_options(self) -> Options:
        return dict.fromkeys(self._options)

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
        if self.formula is None or len(names) == len(varying_names(formula, places)):
            return None
        gram, coding = self._sample.rows.parts[0].design.gram(1.0), formula.coding.toarray()
        shares = np.linalg.lstsq(columns.T @ gram @ columns, columns.T @ gram @ coding, None)[0]
        rest = coding - columns @ shares
        squares = [np.einsum("ij,ij->j", m, gram @ m) for m in (rest, coding)]
        return names, columns, shares * (squares[0] <= 1e-10 * squares[1])

    @property
    def _varying(self) -> VaryingCoefficients:
        return VaryingCoefficients(self._schema.formula, self._options)

    def _default_method(self) -> str:
        return "iterative" if self._varying.all_vary else "ml"

    def _flattened(self, values: Any) -> Any:
        if not isinstance(values, dict) or "cov_re" not in values:
            return values
        names, matrix = self._varying.names, values["cov_re"]
        if isinstance(matrix, pd.DataFrame) and {*matrix.index} == {*matrix.columns} == {*names}:
            matrix = matrix.loc[names, names]
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        if matrix.shape != (len(names),) * 2 or not np.allclose(matrix, matrix.T):
            raise DataError(f"cov_re must be a symmetric matrix with a row for each of {names}.")
        others = {name: value for name, value in values.items() if name != "cov_re"}
        return others | {name: matrix[place] for name, place in entries(names).items()}

    def _fit(self, fixed: Any, start: Any, *others: Any) -> Any:
        return super()._fit(self._flattened(fixed), self._flattened(start), *others)
