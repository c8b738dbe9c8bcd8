"""The public class of Hachemeister's regression credibility model.

Besides the user's interface, it reads ``re_formula``, which chooses the coefficients that vary by
risk. The result is kept in three options, which are saved with a fit:

"re_formula"
    The text as it was given, or None if every coefficient varies. The others are then None too.
"varying"
    The positions of its terms among those of the main formula.
"recoded"
    None, unless its terms need other contrasts than in the main formula. See `_recode`.

``self._schema.formula`` is the main formula once it has seen the data. Its ``coding`` matrix gives
the column of each named coefficient as a combination of the columns of the stored *design*, which
has a constant and an indicator for every level of a factor.
"""

from typing import Any, Self

import numpy as np
import pandas as pd

from credfit.errors import DataError, suggest_keywords
from credfit.formula.coding import parse, recode_terms
from credfit.formula.compiler.portable import restored
from credfit.formula.formula import Formula
from credfit.formula.source import ModelInput
from credfit.linear.algebra.regression import cov_re_entries
from credfit.linear.model import LinearModel, linear_specification
from credfit.linear.nested_covariance import NestedCovariance
from credfit.linear.ratings.regression import RegressionRating
from credfit.linear.regression_covariance import INTERCEPT_TERM, RegressionCovariance, varying_names
from credfit.linear.results import HachemeisterResults
from credfit.model import Options, Specification
from credfit.model_frame.outcomes import Outcome
from credfit.model_frame.sample import Requirements
from credfit.numerics.jet import Array

_UNEXPLAINED_TOLERANCE = 1e-10  # the fraction of a sum of squares that counts as an exact fit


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
    BuhlmannStraub : The case in which the intercept alone varies.

    Notes
    -----
    .. math:: y_{it} = x_{it} \beta + z_{it} b_i + \varepsilon_{it}, \quad
        \mathrm{Cov}\, b_i = A, \quad \mathrm{Var}\, \varepsilon_{it} = \sigma^2 / w_{it}

    The columns z are those of x whose coefficients vary, and :math:`b_i` is risk i's deviation
    from the portfolio's coefficients. ``cov_re`` is A, and ``params`` lists its entries as
    ``cov_re[a, b]``.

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
        options: Options = {"re_formula": re_formula, "varying": None, "recoded": None}
        self._read(endog, exog, options, groups=groups, time=time, weights=weights, offset=offset)
        if re_formula is not None:  # Its terms can be found only once the formula has been read.
            self._options["varying"] = self._find_terms(re_formula)
            self._options["recoded"] = self._recode(self._options["varying"])
        self._build_covariance()  # This refuses too many varying coefficients now, before any fit.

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
        source = ModelInput.of_formula(formula, data, subset, missing)
        return cls(
            source,
            None,
            groups=groups,
            time=time,
            weights=weights,
            offset=offset,
            re_formula=re_formula,
        )

    @classmethod
    def _specify(cls, options: Options, formula: Formula | None) -> Specification:
        """Give the base class the covariance, the pricing and the requirements on a table."""
        requirements = Requirements(Outcome())
        if formula is None:
            # The entries of cov_re have no names until the table is read. This stand-in only
            # reserves the names sigma2 and cov_re, so that no coefficient takes them.
            stand_in = NestedCovariance(["cov_re"])
            return linear_specification(stand_in, RegressionRating, requirements)
        covariance = RegressionCovariance(formula, options)
        return linear_specification(covariance, RegressionRating, requirements)

    def _null_options(self) -> Options:
        """Return the options of the model with an intercept alone, which has no re_formula."""
        return dict.fromkeys(self._options)

    def _find_terms(self, re_formula: str) -> list[int]:
        """Return the position of each of re_formula's terms among those of the main formula."""
        formula = self._schema.formula
        # A term is identified by the set of its factors, so a:b and b:a are the same.
        position_of: dict[frozenset[str], int] = {
            frozenset(formula.factors[i].name for i in term.factors): position
            for position, term in enumerate(formula.terms)
        }
        position_of[frozenset()] = INTERCEPT_TERM
        terms = parse(re_formula)[1]
        for factor_names in terms:
            if frozenset(factor_names) not in position_of:
                term = ":".join(factor_names)
                raise DataError(f"re_formula has {term}, which the formula lacks. Add it there.")
        return [position_of[frozenset(factor_names)] for factor_names in terms]

    def _recode(self, term_positions: list[int]) -> tuple[list[str], Array, Array] | None:
        """Code the varying terms as patsy would code re_formula on its own.

        With the formula "y ~ zone" and the re_formula "~ 0 + zone", for example, every zone has a
        varying coefficient although the formula has none for the base zone. The result is None if
        the terms have as many coefficients as in the formula, or if the model has no formula.

        Returns
        -------
        names
            The names of the k varying coefficients.
        z_coding
            The matrix (design columns, k) that turns the design into their columns.
        recoding
            The matrix (k, coefficients of the formula) that turns the formula's coefficients into
            the portfolio's values of the varying ones.
        """
        assert self._sample is not None
        formula = self._schema.formula
        terms = [None if i == INTERCEPT_TERM else formula.terms[i] for i in term_positions]
        contrasts = [restored(contrast) for contrast in self._sample.contrasts]
        names, z_coding = recode_terms(formula, contrasts, terms)
        if self.formula is None or len(names) == len(varying_names(formula, term_positions)):
            return None

        # Regress each of the formula's columns on the varying ones, and keep the exact fits.
        gram = self._sample.rows.parts[0].design.gram(1.0)
        x_coding = formula.coding.toarray()
        ztz = z_coding.T @ gram @ z_coding
        ztx = z_coding.T @ gram @ x_coding
        recoding, *_ = np.linalg.lstsq(ztz, ztx, rcond=None)
        residual_coding = x_coding - z_coding @ recoding
        residual_squares = np.einsum("ij,ij->j", residual_coding, gram @ residual_coding)
        total_squares = np.einsum("ij,ij->j", x_coding, gram @ x_coding)
        is_exact = residual_squares <= _UNEXPLAINED_TOLERANCE * total_squares
        return names, z_coding, recoding * is_exact

    def _build_covariance(self) -> RegressionCovariance:
        return RegressionCovariance(self._schema.formula, self._options)

    def _default_method(self) -> str:
        return "iterative" if self._build_covariance().all_vary else "ml"

    def _expand_cov_re(self, values: Any) -> Any:
        """Replace a matrix under the key "cov_re" by its named entries, if there is one."""
        if not isinstance(values, dict) or "cov_re" not in values:
            return values
        names = self._build_covariance().names
        matrix = values["cov_re"]
        if isinstance(matrix, pd.DataFrame) and {*matrix.index} == {*matrix.columns} == {*names}:
            matrix = matrix.loc[names, names]
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        if matrix.shape != (len(names), len(names)) or not np.allclose(matrix, matrix.T):
            raise DataError(f"cov_re must be a symmetric matrix with a row for each of {names}.")
        others = {name: value for name, value in values.items() if name != "cov_re"}
        entries = {name: matrix[position] for name, position in cov_re_entries(names).items()}
        return others | entries

    def _fit(
        self, fixed: Any, start: Any, cov_type: str, maxiter: int, progress: Any, method: Any
    ) -> Any:
        fixed = self._expand_cov_re(fixed)
        start = self._expand_cov_re(start)
        return super()._fit(fixed, start, cov_type, maxiter, progress, method)
