"""The covariance of the estimates in the form that gives the error of a row's mean."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from credfit.numerics.bordered import Bordered
from credfit.numerics.design import Design
from credfit.numerics.jet import Array
from credfit.numerics.rank import variances_along

_BLOCK = 2_000_000  # rows times coordinates


@dataclass(frozen=True)
class GivenTheRest:
    """The terms' coefficients are ``columns @ b``, and b is ``follow @ u`` plus an error.

    That error has the precision ``system``.
    """

    columns: Any
    follow: Array
    system: Bordered


@dataclass(frozen=True)
class JointCovariance:
    """The design's coefficients, and then the structural parameters, move as ``lift @ u``.

    ``cov`` is that of u. It has NaN on the diagonal where nothing is known.
    """

    lift: Any
    cov: Array
    terms: GivenTheRest | None = None

    def widened(self, lift: Array, cov: Array) -> "JointCovariance":
        """With a further, independent source of error."""
        terms = self.terms
        if terms is not None:
            terms = replace(terms, follow=np.pad(terms.follow, ((0, 0), (0, len(cov)))))
        both = sparse.hstack([self.lift, lift], format="csr")
        return JointCovariance(both, linalg.block_diag(self.cov, cov), terms)

    def variances(self, design: Design, slopes: Array) -> Array:
        """Of each row's linear predictor, plus its ``slopes`` in the structural parameters."""
        lift, found = self.lift.toarray(), [np.zeros(0)]
        others = lift[design.width :]
        step = _BLOCK // (
            len(self.cov) + (len(self.terms.system.head_inverse) if self.terms else 1)
        )
        for start in range(0, len(design), step):
            block = design.take(rows := slice(start, start + step))
            along = block.dot(lift[: design.width]).T + slopes[rows, : len(others)] @ others
            own: Any = 0.0
            if self.terms is not None:
                place = np.arange(len(block))
                bases = [basis.sums_by(place, 1.0, len(block)) for basis in block.bases]
                z = sparse.hstack(bases, format="csr") @ self.terms.columns
                along, own = along + z @ self.terms.follow, self.terms.system.inverse_along(z)
            found.append(variances_along(along, self.cov) + own)
        return np.concatenate(found)
