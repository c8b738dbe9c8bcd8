"""The tables of a fit's penalised terms, for ``Results.terms``, ``term_effects`` and the charts.

There are two kinds of penalised term. A `CredibilityTerm` term, written (1 | postcode), has a
normal random effect for each level that the fit saw. A `SmoothTerm`, written s(age), is a penalised
spline in one or two covariates, with a curve for each level of the factor in its ``by=``.

The estimates of either kind are a `TermEstimates`. Its ``cov`` is the posterior covariance of a
smooth's coefficients, and for a credibility term only the diagonal of it. Its ``edf`` are the
effective degrees of freedom, without the ``n_free`` unpenalised linear directions of a smooth.
"""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError, format_items
from credfit.estimation.estimable import claimless_levels
from credfit.estimation.solution import TermEstimates
from credfit.experience_rating.fit import Fit
from credfit.formula.penalised import CredibilityTerm, PenalisedTerm, SmoothTerm, variance_name
from credfit.formula.smooth_syntax import name_of_spelling
from credfit.numerics.jet import Array
from credfit.numerics.ragged import lookup
from credfit.results.grids import MOST_ROWS, refine_for_interpolation, spanning_grid

# Spaces, parentheses and quotes are ignored when a term is looked up by name.
_IGNORED_IN_NAME = re.compile(r"""[\s()"']""")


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


def new_level_notes(fit: Fit) -> list[str]:
    """Return a sentence with the multiplier of a new level in each credibility term, if any."""
    multipliers = [
        f"{np.exp(estimates.new_level_effect):.4f} in ({name})"
        for name, (term, estimates) in penalised_terms_by_name(fit).items()
        if isinstance(term, CredibilityTerm)
    ]
    if not multipliers:
        return []
    return [f"A level that the fit never saw has the multiplier {', '.join(multipliers)}."]


def find_term(fit: Fit, name: Any) -> str:
    """Return the exact name of the penalised term that the user means.

    The user may write it as the formula does, or give its columns alone: "postcode" finds
    "1 | postcode", and "age" finds "s(age)". Failing that, "age" and "s(age)" find
    "s(age, by=sex)", if it is the only smooth in age.
    """
    terms = penalised_terms_by_name(fit)
    if not terms:
        raise DataError("This model has no credibility term, (1 | factor), and no smooth, s(x).")
    text = str(name).strip()
    if text in terms:
        return text
    spellings = [text, name_of_spelling(text), f"1 | {text}", name_of_spelling(f"s({text})")]
    wanted_keys = [_IGNORED_IN_NAME.sub("", spelling) for spelling in spellings if spelling]
    key_of = {term_name: _IGNORED_IN_NAME.sub("", term_name) for term_name in terms}
    for wanted in wanted_keys:
        if matches := [term_name for term_name, key in key_of.items() if key == wanted]:
            return matches[0]
    starts_with_by = tuple(f"{wanted},by=" for wanted in wanted_keys)
    matches = [term_name for term_name, key in key_of.items() if key.startswith(starts_with_by)]
    if len(matches) == 1:
        return matches[0]
    raise DataError(f"The model has no term {name!r}. Its terms are {format_items(terms, 12)}.")


def _credibility_levels(fit: Fit, term: CredibilityTerm) -> pd.Index:
    """Return the level of each coefficient. A term of several factors gives a MultiIndex."""
    factors = [fit.schema.formula.factors[i] for i in term.factors]
    codes_by_factor = np.unravel_index(term.cells, term.shape)
    labels = [
        factor.index[codes].rename(factor.expression.text)
        for factor, codes in zip(factors, codes_by_factor, strict=True)
    ]
    return labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)


def _by_levels(fit: Fit, smooth: SmoothTerm) -> pd.Index:
    """Return the levels of the factor in a smooth's ``by=``, under the name of their column."""
    assert smooth.by_factor is not None
    factor = fit.schema.formula.factors[smooth.by_factor]
    expression = factor.expression
    return factor.index.rename(expression.columns[0] if expression.is_level else factor.name)


def _evaluate_curves(smooth: SmoothTerm, estimates: TermEstimates, x: Array) -> Array:
    """Return the fitted values at x of a smooth of one covariate, with a column for each curve."""
    return smooth.curve_matrix([x]) @ estimates.coefficients.reshape(smooth.n_curves, -1).T


def _smooth_grid(fits: list[Fit], name: str) -> pd.Index:
    """Return the values of the covariates at which to tabulate each curve of a smooth."""
    smooths = []
    curves = []
    for fit in fits:
        smooth, estimates = penalised_terms_by_name(fit)[name]
        assert isinstance(smooth, SmoothTerm)
        smooths.append(smooth)
        curves.append(partial(_evaluate_curves, smooth, estimates))
    covariates = [fits[0].schema.formula.factors[i].name for i in smooths[0].input_factors]
    if smooths[0].is_surface:
        return smooths[0].grid().set_names(covariates)
    grid = spanning_grid([smooth.grid().to_numpy() for smooth in smooths])
    if not all(smooth.lists_whole_numbers for smooth in smooths):  # Else no value lies between.
        for smooth in smooths:  # Where knots crowd, a bend could hide between two points.
            grid = np.union1d(grid, smooth.knots)
        most_points = MOST_ROWS // max(smooth.n_curves for smooth in smooths)
        grid = refine_for_interpolation(grid, curves, name, most_points)
    return pd.Index(grid, name=covariates[0])


def _union(levels_by_fit: list[pd.Index]) -> pd.Index:
    return levels_by_fit[0].append(levels_by_fit[1:]).unique()


def tabulation_points(fits: list[Fit], name: str) -> pd.Index:
    """Return the points at which to tabulate a term that all these fits have.

    For a credibility term they are the levels that any of the fits saw. For a smooth of one
    covariate they are a grid that is fine enough to interpolate in every fit. For a smooth of two,
    they are the first fit's grid. With ``by=``, the grid is repeated for each level, which comes
    first in the index.
    """
    credibility_levels = []
    by_levels = []
    for fit in fits:
        term, _ = penalised_terms_by_name(fit)[name]
        if isinstance(term, CredibilityTerm):
            credibility_levels.append(_credibility_levels(fit, term))
        elif term.by_factor is not None:
            by_levels.append(_by_levels(fit, term))
    if credibility_levels:
        return _union(credibility_levels)
    grid = _smooth_grid(fits, name)
    if not by_levels:
        return grid
    axes = [grid.unique(level=i) for i in range(grid.nlevels)]
    return pd.MultiIndex.from_product([_union(by_levels), *axes])


def _effect_columns(effect: Array, variance: Array) -> dict[str, Array]:
    with np.errstate(over="ignore"):
        return {"effect": effect, "sd": np.sqrt(variance.clip(0.0)), "relativity": np.exp(effect)}


def _curve_of_each_point(fit: Fit, smooth: SmoothTerm, points: pd.Index) -> Array:
    """Return which curve prices each point. It is -1 for a level that has no estimate."""
    if smooth.by_factor is None:
        return np.zeros(len(points), dtype=np.intp)
    formula = fit.schema.formula
    level = _by_levels(fit, smooth).get_indexer(points.get_level_values(0))
    claimless = claimless_levels(formula, list(fit.estimates.unidentified))
    has_no_estimate = (level < 0) | np.isin(level, claimless.get(smooth.by_factor, ()))
    return np.where(has_no_estimate, -1, formula.factors[smooth.by_factor].stand_in_levels[level])


def _smooth_columns(
    fit: Fit, smooth: SmoothTerm, estimates: TermEstimates, points: pd.Index
) -> dict[str, Array]:
    """Return the effect B b and its variance diag(B V B'), for the basis B at these points."""
    covariates = [points.get_level_values(i).to_numpy() for i in range(-len(smooth.low), 0)]
    curve_of_point = _curve_of_each_point(fit, smooth, points)
    effect = np.full(len(points), np.nan)
    variance = np.full(len(points), np.nan)
    for curve in np.unique(curve_of_point[curve_of_point >= 0]):
        rows = curve_of_point == curve
        columns = smooth.columns_of_curve(curve)
        basis = smooth.curve_matrix([x[rows] for x in covariates])
        effect[rows] = basis @ estimates.coefficients[columns]
        variance[rows] = basis.multiply(basis @ estimates.cov[columns, columns]).sum(axis=1)
    return _effect_columns(effect, variance)


def _credibility_columns(
    fit: Fit, term: CredibilityTerm, estimates: TermEstimates, levels: pd.Index
) -> dict[str, Array]:
    """Return each level's effect, and its credibility z = 1 - posterior / prior variance.

    A level that the fit never saw has the effect at which a new level is priced, and the prior
    variance.
    """
    prior_variance = fit.natural_values[variance_name(term)]
    position = _credibility_levels(fit, term).get_indexer(levels)
    variance = lookup(estimates.cov, position, default=prior_variance)
    z = np.zeros(len(levels))
    if prior_variance:
        z = np.clip(1.0 - variance / prior_variance, 0.0, 1.0)
    effect = lookup(estimates.coefficients, position, default=estimates.new_level_effect)
    return _effect_columns(effect, variance) | {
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
        return pd.DataFrame(_smooth_columns(fit, term, estimates, points), points)
    return pd.DataFrame(_credibility_columns(fit, term, estimates, points), points)
