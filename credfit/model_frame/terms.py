"""Learning the levels of credibility terms and the ranges of smooths, and refusing idle ones."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError
from credfit.formula.formula import Formula
from credfit.formula.operations.transforms import MAX_COLUMNS
from credfit.formula.penalised import MAX_LEVELS, Credibility, Penalised, Smooth, cells_of
from credfit.formula.term_syntax import Written
from credfit.model_frame.roles import Roles
from credfit.numerics.jet import Array

Gather = Callable[[tuple[int, ...], Callable[[list[Array]], Any]], list[Any]]
_LEAST_DISTINCT = 5
_CROWDED = 0.9
_MOST_CROSSED = 100_000_000  # the largest term's levels, times all other columns


def _survey(inputs: list[Array]) -> list[tuple[Array, bool]]:
    """Of each input: a few distinct values with the two extremes, and whether all are whole."""
    distinct = [pd.unique(x[0]) for x in inputs]
    ends = [np.r_[x[:_LEAST_DISTINCT], x.min(), x.max()] for x in distinct]
    return [(few, bool((x % 1 == 0).all())) for few, x in zip(ends, distinct, strict=True)]


def _smooth(term: Written, factors: tuple[int, ...], formula: Formula, gather: Gather) -> Smooth:
    for code, i in zip(term.inputs, factors, strict=True):
        if (factor := formula.factors[i]).levels is not None or factor.size > 1:
            raise DataError(
                f"{term.name} needs {code} to be one column of numbers. For a factor, write "
                f"(1 | {code})."
            )
    surveys = list(zip(*gather(factors, _survey), strict=True))
    values = [np.unique(np.concatenate([few for few, _ in parts])) for parts in surveys]
    for code, distinct in zip(term.inputs, values, strict=True):
        if len(distinct) < _LEAST_DISTINCT:
            raise DataError(
                f"{term.name} needs {_LEAST_DISTINCT} distinct values of {code}, but there are "
                f"{len(distinct)}. Write C({code}) for a factor, or {code} for a straight line."
            )
    low, high = (tuple(float(distinct[end]) for distinct in values) for end in (0, -1))
    smooth = Smooth(term.name, factors, term.k or 0, low, high, all(it for _, it in surveys[0]))
    if len(factors) == 1:
        return smooth
    occupied = np.unique(np.concatenate(gather(factors, smooth.nearest_points)))
    return replace(smooth, occupied=tuple(occupied.tolist()))


def crowding_notes(terms: tuple[Penalised, ...], formula: Formula, gather: Gather) -> list[str]:
    """The knots are even, so an outlier or a long tail leaves most rows a single cubic."""
    notes = []
    for term in (term for term in terms if isinstance(term, Smooth) and term.k > 6):
        counts = np.sum(gather(term.factors, term.rows_between_knots), axis=0)
        for i, own, low, high in zip(term.factors, counts, term.low, term.high, strict=True):
            if (share := own.max() / own.sum()) > _CROWDED:
                code = formula.factors[i].name
                notes.append(
                    f"In {term.name}, {code} runs from {low:.6g} to {high:.6g}, but {share:.2%} of "
                    "the rows lie between two neighbouring knots. The curve is coarse there, and "
                    f"may be wild elsewhere. Cap outliers, as in np.minimum({code}, ...), or take "
                    "the log."
                )
    return notes


def _refuse_repeats(
    term: Written, factors: tuple[int, ...], formula: Formula, roles: Roles
) -> None:
    def inputs(members: tuple[int, ...]) -> set[str]:
        own = [formula.factors[i] for i in members]
        return {
            f.expression.columns[0] if f.expression.is_level else f.expression.code for f in own
        }

    if inputs(factors) == {roles.sources.get("groups")}:
        raise DataError(
            f"({term.name}) repeats groups=, whose effect the model has exactly or not at all. "
            "Take the term out. In the place of a GLM, use PoissonGLMM or GammaGLMM."
        )
    for fixed in formula.terms:
        has_levels = all(formula.factors[i].levels is not None for i in fixed.factors)
        if has_levels and inputs(factors) <= inputs(fixed.factors):
            raise DataError(
                f"({term.name}) repeats the term {fixed.name}, whose free levels leave nothing to "
                "shrink. Keep one of the two."
            )


def _credibility(
    term: Written, factors: tuple[int, ...], formula: Formula, gather: Gather
) -> Credibility:
    shape = tuple(formula.factors[i].size for i in factors)
    if math.prod(shape) >= 2**62:
        raise DataError(f"({term.name}) has too many possible cells. Join its columns into one.")
    cells = np.arange(shape[0])
    if len(factors) > 1:
        seen = gather(factors, lambda codes: pd.unique(cells_of(codes, shape)))
        cells = np.unique(np.concatenate(seen))
    if len(cells) < 2:
        raise DataError(
            f"({term.name}) has one level, so there is nothing to compare. Take it out."
        )
    return Credibility(term.name, factors, shape, cells)


def check_sizes(terms: tuple[Penalised, ...], width: int) -> None:
    largest = max((term.size for term in terms if isinstance(term, Credibility)), default=0)
    others = width + sum(term.size for term in terms) - largest
    if others > MAX_COLUMNS or largest > MAX_LEVELS or largest * others > _MOST_CROSSED:
        raise DataError(
            f"The largest credibility term has {largest:,} levels, and the rest of the formula "
            f"{others:,} columns. The limits are {MAX_LEVELS:,} and {MAX_COLUMNS:,}, and "
            f"{_MOST_CROSSED:,} for their product. Merge levels, or lower k."
        )


def learn_terms(
    written: tuple[Written, ...], formula: Formula, roles: Roles, gather: Gather
) -> tuple[Penalised, ...]:
    """``gather`` applies a function to some factors' values, in each partition that has rows."""
    position = {factor.name: i for i, factor in enumerate(formula.factors)}
    terms: list[Penalised] = []
    for term in written:
        factors = tuple(position[name] for name in term.factors)
        if not term.k:
            _refuse_repeats(term, factors, formula, roles)
        terms.append((_smooth if term.k else _credibility)(term, factors, formula, gather))
    check_sizes(tuple(terms), formula.width)
    return tuple(terms)
