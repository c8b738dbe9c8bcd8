"""Orthogonalisation of a formula's numeric columns where they are nearly collinear.

The powers of a calendar year agree to more digits than their sums of squares can hold. For such a
formula, the design matrix stores each numeric column less its regression on the earlier ones. The
formula's ``coding`` matrix, which maps the named coefficients to the design's columns, is changed
to match, so that the coefficients mean what they did. This is done once, when the sample is read.

As in patsy, a *factor* is any variable in the formula, numeric or categorical. The design consists
of `DesignPart` objects. A part is a *product* of numeric columns (``part.numeric``, as pairs of a
factor and one of its columns) times the indicators of the cells of some categorical factors
(``part.categorical``). Either may be empty, and the empty product is the column of ones. The design
subtracts ``part.centre`` from the product, and then the multiples of other parts in ``part.less``.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from credfit.formula.formula import DesignPart, Formula, multiply_numeric_columns
from credfit.numerics.gram_schmidt import gram_schmidt
from credfit.numerics.jet import Array

_MAX_SAMPLED_ROWS = 50_000  # The columns need only be roughly orthogonal, so a sample is enough.
_MAX_PRODUCTS = 100  # With more, the dense QR decomposition would cost too much.
_MANY_TRANSFORMS = 4  # So many powers of one variable are nearly collinear even around zero.


def _distinct_products(formula: Formula) -> list[tuple[tuple[int, int], ...]]:
    """Return the distinct products of the formula's parts, with the empty product first."""
    return list(dict.fromkeys([(), *(part.numeric for part in formula.parts)]))


def is_ill_conditioned(formula: Formula, far_from_zero: set[int]) -> bool:
    """Say whether the formula's columns are likely to be too collinear for centring to be enough.

    ``far_from_zero`` has the positions of the numeric factors whose mean is large beside their
    range, as a calendar year's is. The answer is yes if such factors occur in several parts or in
    an interaction with a categorical factor, or if many factors are functions of the same
    variables. It is always no if the formula has too many products to orthogonalise.
    """
    if len(_distinct_products(formula)) > _MAX_PRODUCTS:
        return False
    affected_parts = [
        part for part in formula.parts if any(factor in far_from_zero for factor, _ in part.numeric)
    ]
    transforms_by_variables = Counter(
        factor.expression.columns
        for factor in formula.factors
        if factor.size == 1 and not factor.levels
    )
    return (
        len(affected_parts) > 1
        or any(part.categorical for part in affected_parts)
        or max(transforms_by_variables.values(), default=0) >= _MANY_TRANSFORMS
    )


def r_factor_of_products(formula: Formula, values: Sequence[Array], is_usable: Array) -> Array:
    """Return the R of the QR decomposition of the matrix that has a column for each product.

    ``values`` holds each factor's values, and ``is_usable`` is the mask of the rows to use. The
    columns of R have the same inner products as the products have over those rows, or over a random
    sample of them. So R can stand in for the rows, and the results for several partitions of the
    data can be stacked.
    """
    rows = np.flatnonzero(is_usable)
    if len(rows) > _MAX_SAMPLED_ROWS:
        rows = np.random.default_rng(0).choice(rows, _MAX_SAMPLED_ROWS)
    columns = [
        multiply_numeric_columns(product, values, rows)
        for product in _distinct_products(formula)[1:]
    ]
    return np.asarray(np.linalg.qr(np.column_stack([np.ones(len(rows)), *columns]), mode="r"))


def orthogonalising_map(parts: Sequence[DesignPart]) -> sparse.csr_array:
    """Return the matrix that maps coefficients of the original columns to the orthogonalised ones.

    Both give the same linear predictor. The matrix is the identity if no part is orthogonalised.
    """
    width = sum(part.size for part in parts)
    matrix = sparse.eye_array(width, format="lil")
    for part in parts:
        cells = np.arange(part.size)
        for other, multiple in part.less:
            matrix[parts[other].start + cells, part.start + cells] = multiple
    return matrix.tocsr()


def orthogonalised(formula: Formula, r_factor: Array) -> Formula:
    """Return the formula with its parts orthogonalised, given the result of `r_factor_of_products`.

    Gram-Schmidt is applied within each set of parts that have the same categorical factors, with
    the plain indicators first. A part that earlier ones explain entirely is left as it is, so that
    the fit can report the collinearity.
    """
    products = _distinct_products(formula)
    ones = r_factor[:, 0]
    parts = list(formula.parts)
    for categorical in {part.categorical for part in parts}:
        members = [i for i, part in enumerate(parts) if part.categorical == categorical]
        members.sort(key=lambda i: bool(parts[i].numeric))
        uncentred = r_factor[:, [products.index(parts[i].numeric) for i in members]]
        centred = uncentred - np.outer(ones, [parts[i].centre for i in members])
        result = gram_schmidt(centred, uncentred)
        independent = np.flatnonzero(result.is_independent)
        for j in independent:
            earlier = independent[independent < j]
            subtractions = tuple((members[i], float(result.multiples[i, j])) for i in earlier)
            parts[members[j]] = replace(parts[members[j]], less=subtractions)
    return replace(formula, parts=tuple(parts), coding=orthogonalising_map(parts) @ formula.coding)
