"""The tables of a fit's penalised terms, for ``Results.terms``, ``term_effects`` and the charts.

There are two kinds of penalised term. A `CredibilityTerm` term, written (1 | postcode), has a
normal random effect for each level that the fit saw. A `SmoothTerm`, written s(age), is a penalised
spline in one or two covariates. The estimates of either are a `TermEstimates`. Its ``cov`` is the
posterior covariance of a smooth's coefficients, and for a credibility term only the diagonal of it.
Its ``edf`` are the effective degrees of freedom, without the ``n_free`` unpenalised linear
directions of a smooth.
"""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from credfit.errors import DataError, format_items
from credfit.estimation.solution import TermEstimates
from credfit.experience_rating.fit import Fit
from credfit.formula.penalised import CredibilityTerm, PenalisedTerm, SmoothTerm, variance_name
from credfit.numerics.jet import Array
from credfit.numerics.ragged import lookup
from credfit.results.grids import refine_for_interpolation, spanning_grid

# Spaces, parentheses, quotes and a smooth's ", k=10" are ignored when a term is looked up by name.
_IGNORED_IN_NAME = re.compile(r"""[\s()"']|,\s*k\s*=\s*\w+""")


def penalised_terms_by_name(fit: Fit) -> dict[str, tuple[PenalisedTerm, TermEstimates]]:
    """Return each penalised term with its estimates, by the term's name."""
    pairs = zip(fit.schema.formula.penalised, fit.estimates.terms, strict=True)
    return {term.name: (term, estimates) for term, estimates in pairs}


def terms_table(fit: Fit) -> pd.DataFrame:
    """Tabulate each penalised term's number of coefficients, its variance and its edf."""
    terms = penalised_terms_by_name(fit)
    rows = [
        (term.size, fit.natural_values[variance_name(term)], estimates.edf)
        for term, estimates in terms.values()
    ]
    table = pd.DataFrame(rows, pd.Index(list(terms), name="term"), ["levels", "variance", "edf"])
    return table.astype({"levels": int, "variance": float, "edf": float})


def penalised_degrees_of_freedom(fit: Fit) -> float:
    """Return the total degrees of freedom of the penalised terms, with their linear parts."""
    return sum(term.edf + term.n_free for term in fit.estimates.terms)


def find_term(fit: Fit, name: Any) -> str:
    """Return the exact name of the penalised term that the user means.

    The user may write it as the formula does, or give its columns alone: "postcode" finds
    "1 | postcode", and "age" finds "s(age)".
    """
    term_names = list(penalised_terms_by_name(fit))
    if not term_names:
        raise DataError("This model has no credibility term, (1 | factor), and no smooth, s(x).")
    for prefix in ("", "1|", "s"):
        wanted = prefix + _IGNORED_IN_NAME.sub("", str(name))
        matches = [term for term in term_names if _IGNORED_IN_NAME.sub("", term) == wanted]
        if matches:
            return name if name in matches else matches[0]
    raise DataError(
        f"The model has no term {name!r}. Its terms are {format_items(term_names, 12)}."
    )


def _credibility_levels(fit: Fit, term: CredibilityTerm) -> pd.Index:
    """Return the level of each coefficient. A term of several factors gives a MultiIndex."""
    factors = [fit.schema.formula.factors[i] for i in term.factors]
    codes_by_factor = np.unravel_index(term.cells, term.shape)
    labels = [
        factor.index[codes].rename(factor.expression.text)
        for factor, codes in zip(factors, codes_by_factor, strict=True)
    ]
    return labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)


def _basis_matrix(smooth: SmoothTerm, covariates: list[Array]) -> sparse.csr_array:
    """Return the smooth's basis functions, with a row for each point."""
    basis = smooth.basis(covariates)  # It has a row for each distinct point.
    return basis.matrix[basis.codes]


def _evaluate_curve(fit: Fit, name: str, x: Array) -> Array:
    """Return the fitted values at x of the named smooth of one covariate, as a column."""
    smooth, estimates = penalised_terms_by_name(fit)[name]
    assert isinstance(smooth, SmoothTerm)
    return (_basis_matrix(smooth, [x]) @ estimates.coefficients)[:, None]


def tabulation_points(fits: list[Fit], name: str) -> pd.Index:
    """Return the points at which to tabulate a term that all these fits have.

    For a credibility term they are the levels that any of the fits saw. For a smooth of one
    covariate they are a grid that is fine enough to interpolate in every fit. For a smooth of two,
    they are the first fit's grid.
    """
    terms = [penalised_terms_by_name(fit)[name][0] for fit in fits]
    levels = [
        _credibility_levels(fit, term)
        for fit, term in zip(fits, terms, strict=True)
        if isinstance(term, CredibilityTerm)
    ]
    if levels:
        return levels[0].append(levels[1:]).unique()
    smooths = [term for term in terms if isinstance(term, SmoothTerm)]
    covariates = [fits[0].schema.formula.factors[i].name for i in smooths[0].factors]
    if len(covariates) > 1:
        return smooths[0].grid().set_names(covariates)
    grid = spanning_grid([smooth.grid().to_numpy() for smooth in smooths])
    if not all(smooth.lists_whole_numbers for smooth in smooths):  # Else no value lies between.
        curves = [partial(_evaluate_curve, fit, name) for fit in fits]
        grid = refine_for_interpolation(grid, curves, name)
    return pd.Index(grid, name=covariates[0])


def _effect_columns(effect: Array, variance: Array) -> dict[str, Array]:
    with np.errstate(over="ignore"):
        return {"effect": effect, "sd": np.sqrt(variance.clip(0.0)), "relativity": np.exp(effect)}


def _smooth_columns(
    smooth: SmoothTerm, estimates: TermEstimates, points: pd.Index
) -> dict[str, Array]:
    """Return the effect B b and its variance diag(B V B'), for the basis B at these points."""
    covariates = [points.get_level_values(i).to_numpy() for i in range(points.nlevels)]
    basis = _basis_matrix(smooth, covariates)
    variance = basis.multiply(basis @ estimates.cov).sum(axis=1)
    return _effect_columns(basis @ estimates.coefficients, variance)


def _credibility_columns(
    fit: Fit, term: CredibilityTerm, estimates: TermEstimates, levels: pd.Index
) -> dict[str, Array]:
    """Return each level's effect, and its credibility z = 1 - posterior / prior variance.

    A level that the fit never saw has the prior distribution, with mean 0.
    """
    prior_variance = fit.natural_values[variance_name(term)]
    position = _credibility_levels(fit, term).get_indexer(levels)
    variance = lookup(estimates.cov, position, default=prior_variance)
    z = np.zeros(len(levels))
    if prior_variance:
        z = np.clip(1.0 - variance / prior_variance, 0.0, 1.0)
    return _effect_columns(lookup(estimates.coefficients, position), variance) | {
        "z": z,
        "exposure": lookup(estimates.exposure, position),
        "claims": lookup(estimates.claims, position),
    }


def term_effects(fit: Fit, name: str, points: pd.Index | None = None) -> pd.DataFrame:
    """Tabulate a term's effect on the log scale, its posterior sd and its multiplier.

    A credibility term also has the columns "z", "exposure" and "claims". ``points`` are levels, or
    values of a smooth's covariates, and by default come from `tabulation_points`.
    """
    term, estimates = penalised_terms_by_name(fit)[name]
    if points is None:
        points = tabulation_points([fit], name)
    if isinstance(term, SmoothTerm):
        return pd.DataFrame(_smooth_columns(term, estimates, points), points)
    return pd.DataFrame(_credibility_columns(fit, term, estimates, points), points)
