"""Coordinates for the coefficients of the penalised terms, in which a penalty is a sum of squares.

A credibility term has a coefficient for each *level*, and these are coordinates as they stand. A
smooth has a coefficient for each *spline*. It is written as a mixed model (Wood 2017, section
5.4.2): a *straight* part without a penalty, and a *bent* part whose coordinates are independent
normal effects. Its constant is left to the intercept.

A vector of *coefficients* has the levels of all terms, and then the splines. A vector of
*coordinates* has those of the smooths first, and then the levels, because the dense part of a
linear system comes before its sparse part.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from credfit.formula.penalised import CredibilityTerm, PenalisedTerm, SmoothTerm, variance_name
from credfit.numerics.jet import Array
from credfit.numerics.parameters import Parameter, heterogeneity

_SIGN_OF_SHAPE = {None: 0, "increasing": 1, "decreasing": -1}


def variance_of(term: PenalisedTerm) -> Parameter:
    """Declare the structural parameter that is the variance of a term."""
    if isinstance(term, CredibilityTerm):
        meaning = (
            "A term whose levels differ no more than chance explains has no effect on the fit."
        )
    else:
        meaning = "A smooth that bends no more than chance explains is straight."
    return heterogeneity(variance_name(term), at_edge=meaning)


@dataclass(frozen=True)
class Curve:
    """One curve or surface. A smooth has one of them, or with ``by=`` one for each level.

    Attributes
    ----------
    term
        The position of its smooth among the penalised terms.
    splines
        The positions of its splines among those of all smooths.
    straight, bent
        The coefficients of its splines for each unpenalised and each penalised coordinate.
    sign
        1 if it must increase, -1 if it must decrease, and otherwise 0.
    """

    term: int
    splines: slice
    straight: Array
    bent: Array
    sign: int

    @property
    def directions(self) -> Array:
        """The coefficients of the splines for each coordinate, with the straight ones first."""
        return np.hstack([self.straight, self.bent])

    def with_ties(self, is_tied: Array) -> "Curve":
        """Return the curve in which the marked differences of neighbouring coefficients are zero.

        A straight line cannot have a flat stretch, so all the coordinates that remain are bent.
        """
        if not is_tied.any():
            return self
        allowed = linalg.null_space(np.diff(self.directions, axis=0)[is_tied])
        # The penalty is the sum of squares of the old bent coordinates. The QR decomposition gives
        # new coordinates in which it is again a plain sum of squares.
        triangle = np.linalg.qr(allowed[self.straight.shape[1] :], mode="r")
        bent = self.directions @ allowed @ np.linalg.inv(triangle)
        return replace(self, straight=self.straight[:, :0], bent=bent)


def _curves_of(smooth: SmoothTerm, term: int, start: int, rows_by_spline: Array) -> list[Curve]:
    """Return a smooth's curves, each centred on its own rows. Its first spline is ``start``."""
    straight, bent = smooth.directions()
    curves = []
    for rows in np.split(rows_by_spline, smooth.n_curves):
        # The splines add up to 1, so subtracting a number from each coefficient shifts the curve.
        means = rows / max(rows.sum(), 1.0)
        splines = slice(start, start + len(rows))
        sign = _SIGN_OF_SHAPE[smooth.shape]
        curves.append(Curve(term, splines, straight - means @ straight, bent - means @ bent, sign))
        start = splines.stop
    return curves


@dataclass(frozen=True)
class TermCoordinates:
    """The map from the coordinates of all penalised terms to their coefficients.

    Attributes
    ----------
    curves
        The curves and surfaces of all smooths.
    term_of_level
        The position of each level's credibility term among the penalised terms.
    n_terms
        The number of penalised terms.
    """

    curves: tuple[Curve, ...]
    term_of_level: Array
    n_terms: int

    @classmethod
    def of(cls, terms: tuple[PenalisedTerm, ...], row_counts: list[Array]) -> "TermCoordinates":
        """Set up the coordinates, given for each term the sums of its columns over the rows."""
        curves: list[Curve] = []
        for j, term in enumerate(terms):
            if isinstance(term, SmoothTerm):
                start = curves[-1].splines.stop if curves else 0
                curves += _curves_of(term, j, start, row_counts[j])
        n_levels = [term.size if isinstance(term, CredibilityTerm) else 0 for term in terms]
        return cls(tuple(curves), np.repeat(np.arange(len(terms)), n_levels), len(terms))

    @cached_property
    def to_splines(self) -> Array:
        """The matrix that turns the coordinates of the smooths into the splines' coefficients."""
        return linalg.block_diag(np.zeros((0, 0)), *(curve.directions for curve in self.curves))

    @property
    def n_of_smooths(self) -> int:
        """The number of coordinates that belong to the smooths."""
        return self.to_splines.shape[1]

    @cached_property
    def term(self) -> Array:
        """The position of each coordinate's term."""
        of_curves = [np.full(curve.directions.shape[1], curve.term) for curve in self.curves]
        return np.concatenate([*of_curves, self.term_of_level])

    @cached_property
    def is_penalised(self) -> Array:
        """A mask of the coordinates, which leaves out the straight ones."""
        of_curves = [
            np.arange(curve.directions.shape[1]) >= curve.straight.shape[1] for curve in self.curves
        ]
        return np.concatenate([*of_curves, np.ones(len(self.term_of_level), dtype=bool)])

    def coefficients(self, coordinates: Array) -> Array:
        """Turn a vector of coordinates, or each column of a matrix, into coefficients."""
        of_smooths, of_levels = np.split(coordinates, [self.n_of_smooths])
        return np.concatenate([of_levels, self.to_splines @ of_smooths])

    def as_matrix(self) -> sparse.csr_array:
        """Return the matrix by which `coefficients` multiplies."""
        identity = sparse.eye_array(len(self.term_of_level))
        to_splines = sparse.csr_array(self.to_splines)
        return sparse.block_array([[None, identity], [to_splines, None]], format="csr")

    def project(self, derivatives: Array) -> Array:
        """Turn derivatives in the coefficients, along the first axis, into those in coordinates."""
        in_levels, in_splines = np.split(derivatives, [len(self.term_of_level)])
        return np.concatenate([self.to_splines.T @ in_splines, in_levels])

    def sum_by_term(self, values: Array) -> Array:
        """Add up a vector over the penalised coordinates of each term."""
        return np.bincount(self.term, values * self.is_penalised, self.n_terms)

    def scales(self, variances: Array) -> Array:
        """Return the prior standard deviation of each coordinate, and 1 for a straight one."""
        return np.where(self.is_penalised, np.sqrt(variances)[self.term], 1.0)
