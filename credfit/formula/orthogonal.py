"""Design columns that stay apart where a formula's own nearly coincide.

The powers of a calendar year agree to more digits than their sums of squares can hold, so each
numeric part is taken less its regression on the earlier ones with the same cells.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from credfit.formula.formula import Formula, Part, product_of
from credfit.numerics.jet import Array

RESOLVED = 1e-12  # the share of a column's length that must be its own, for it to count
_MOST_ROWS = 50_000
_MOST_PRODUCTS = 100


def _products(formula: Formula) -> list[tuple[tuple[int, int], ...]]:
    return list(dict.fromkeys([(), *(part.numeric for part in formula.parts)]))


def needs_it(formula: Formula, far: set[int]) -> bool:
    """``far`` has the factors that vary little for their size."""
    parts = [p for p in formula.parts if far.intersection(factor for factor, _ in p.numeric)]
    powers = Counter(f.expression.columns for f in formula.factors if f.size == 1 and not f.levels)
    is_tight = (
        len(parts) > 1 or any(p.categorical for p in parts) or max(powers.values(), default=0) >= 4
    )
    return is_tight and len(_products(formula)) <= _MOST_PRODUCTS


def root_of_products(formula: Formula, values: Sequence[Array], kept: Array) -> Array:
    """R in the QR decomposition of the numeric products. It stacks over partitions."""
    rows = np.flatnonzero(kept)
    if len(rows) > _MOST_ROWS:
        rows = np.random.default_rng(0).choice(rows, _MOST_ROWS)
    columns = [product_of(numeric, values, rows) for numeric in _products(formula)[1:]]
    return np.asarray(np.linalg.qr(np.column_stack([np.ones(len(rows)), *columns]), mode="r"))


def to_orthogonal(parts: Sequence[Part]) -> Any:
    """The matrix from the coefficients of the plain products to those of the design."""
    width = sum(part.size for part in parts)
    matrix = sparse.eye_array(width, format="lil")
    for part in parts:
        for other, multiple in part.less:
            cells = np.arange(part.size)
            matrix[parts[other].start + cells, part.start + cells] = multiple
    return matrix.tocsr()


def orthogonalised(formula: Formula, root: Array) -> Formula:
    products, parts = _products(formula), list(formula.parts)
    for cells in {part.categorical for part in parts}:
        group = [i for i, part in enumerate(parts) if part.categorical == cells]
        earlier: dict[int, Array] = {}
        for i in sorted(group, key=lambda i: bool(parts[i].numeric)):
            whole = root[:, products.index(parts[i].numeric)]
            column = whole - parts[i].centre * root[:, 0]
            multiples = dict.fromkeys(earlier, 0.0)
            for j in 2 * list(earlier):  # twice, which makes Gram-Schmidt exact to rounding
                multiple = earlier[j] @ column / (earlier[j] @ earlier[j])
                multiples[j] += float(multiple)
                column = column - multiple * earlier[j]
            if np.linalg.norm(column) > RESOLVED * np.linalg.norm(whole):
                earlier[i], parts[i] = column, replace(parts[i], less=tuple(multiples.items()))
    return replace(formula, parts=tuple(parts), coding=to_orthogonal(parts) @ formula.coding)
