"""The tables of credibility terms and smooths."""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError, listing
from credfit.estimation.solution import TermEstimates
from credfit.experience_rating.fit import Fit
from credfit.formula.penalised import Credibility, Penalised, Smooth, variance_name
from credfit.numerics.jet import Array
from credfit.results.grids import refined, spanning


def penalised(fit: Fit) -> dict[str, tuple[Penalised, TermEstimates]]:
    pairs = zip(fit.schema.formula.penalised, fit.estimates.terms, strict=True)
    return {term.name: (term, found) for term, found in pairs}


def terms_table(fit: Fit) -> pd.DataFrame:
    terms = penalised(fit)
    rows = [(t.size, fit.natural[variance_name(t)], found.edf) for t, found in terms.values()]
    table = pd.DataFrame(rows, pd.Index(list(terms), name="term"), ["levels", "variance", "edf"])
    return table.astype({"levels": int, "variance": float, "edf": float})


def degrees_of_freedom(fit: Fit) -> float:
    return sum(found.edf + found.n_free for found in fit.estimates.terms)


def _bare(name: str) -> str:
    return re.sub(r"""[\s()"']|,\s*k\s*=\s*\w+""", "", name)


def find_term(fit: Fit, name: Any) -> str:
    """By its name, as the formula spells it, or by its columns alone."""
    names = list(penalised(fit))
    if not names:
        raise DataError("This model has no credibility term, (1 | factor), and no smooth, s(x).")
    for prefix in ("", "1|", "s"):
        if found := [own for own in names if _bare(own) == prefix + _bare(str(name))]:
            return name if name in found else found[0]
    raise DataError(f"The model has no term {name!r}. Its terms are {listing(names, 12)}.")


def _levels(fit: Fit, term: Credibility) -> pd.Index:
    factors = [fit.schema.formula.factors[i] for i in term.factors]
    places = zip(factors, np.unravel_index(term.cells, term.shape), strict=True)
    labels = [factor.index[place].rename(factor.expression.text) for factor, place in places]
    return labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)


def _basis_rows(smooth: Smooth, inputs: list[Array]) -> Any:
    basis = smooth.basis(inputs)
    return basis.matrix[basis.codes]


def _curve(fit: Fit, name: str, x: Array) -> Array:
    smooth, found = penalised(fit)[name]
    assert isinstance(smooth, Smooth)
    return (_basis_rows(smooth, [x]) @ found.coefficients)[:, None]


def points_of(fits: list[Fit], name: str) -> pd.Index:
    """The levels that a term has in any of these fits, or a grid that serves a smooth in all."""
    terms = [penalised(fit)[name][0] for fit in fits]
    pairs = zip(fits, terms, strict=True)
    if levels := [_levels(fit, term) for fit, term in pairs if isinstance(term, Credibility)]:
        return levels[0].append(levels[1:]).unique()
    smooths = [term for term in terms if isinstance(term, Smooth)]
    names = [fits[0].schema.formula.factors[i].name for i in smooths[0].factors]
    if len(names) > 1:
        return smooths[0].grid().set_names(names)
    grid = spanning([smooth.grid().to_numpy() for smooth in smooths])
    if not all(smooth.lists_whole_numbers for smooth in smooths):
        grid = refined(grid, [partial(_curve, fit, name) for fit in fits], name)
    return pd.Index(grid, name=names[0])


def term_effects(fit: Fit, name: str, points: pd.Index | None = None) -> pd.DataFrame:
    """Among the ``points``, a level that the fit never saw has its prior."""
    term, found = penalised(fit)[name]
    points = points_of([fit], name) if points is None else points
    if isinstance(term, Smooth):
        inputs = [points.get_level_values(i).to_numpy() for i in range(points.nlevels)]
        rows = _basis_rows(term, inputs)
        effect, variance = rows @ found.coefficients, rows.multiply(rows @ found.cov).sum(axis=1)
        others = {}
    else:
        prior, place = fit.natural[variance_name(term)], _levels(fit, term).get_indexer(points)
        effect, variance, exposure, claims = (
            np.append(values, prior if values is found.cov else 0.0)[place]
            for values in (found.coefficients, found.cov, found.exposure, found.claims)
        )
        z = np.clip(1.0 - variance / prior, 0.0, 1.0) if prior else np.zeros(len(points))
        others = {"z": z, "exposure": exposure, "claims": claims}
    with np.errstate(over="ignore"):
        own = {"effect": effect, "sd": np.sqrt(variance.clip(0.0)), "relativity": np.exp(effect)}
    return pd.DataFrame(own | others, points)
