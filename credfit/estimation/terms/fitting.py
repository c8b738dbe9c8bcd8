"""The joint mode of all coefficients, at variances that are the fixed point of Schall (1991).

Each pass over the rows gives a working model. Its variances are found without the rows, and one
Newton step follows at those variances.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from credfit.errors import DataError, FitError, format_items
from credfit.estimation.engine import Problem
from credfit.estimation.solution import Solution
from credfit.estimation.summed import SummedLikelihood
from credfit.estimation.terms.coordinates import FREE, TermCoordinates, variance_of
from credfit.estimation.terms.posterior import Found, term_totals, with_terms
from credfit.estimation.terms.working import Mode, WorkingModel
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array
from credfit.numerics.newton import Derivatives, Optimum, newton_step
from credfit.numerics.parameters import Values
from credfit.numerics.rank import dependent_columns

_TOLERANCE = 1e-7  # the squared length of a last step, in standard errors
Overdispersion = Callable[[Problem, Array, Values], float]


@dataclass(frozen=True)
class _Step:
    x: Array
    b: Array
    length: float  # squared, in standard errors
    gain: float  # in the likelihood without its penalty


def _without_repeats(terms: TermCoordinates, at: Derivatives, f: int) -> TermCoordinates:
    """Without a smooth's straight directions that the rest of the formula has already."""
    assert at.border is not None
    border, free = terms.projected(at.border), np.flatnonzero(terms.penalty == FREE)
    side, corner = border.side[free, :f], border.corner[free][:, free].toarray()
    information = -np.block([[at.hessian[:f, :f], side.T], [side, corner]])
    kept = np.ones(terms.size, dtype=bool)
    kept[free] = ~dependent_columns(information, 1e-9 * np.diag(information))[f:]
    return terms.keeping(kept)


class _Search:
    def __init__(self, likelihood: SummedLikelihood, terms: TermCoordinates) -> None:
        self.likelihood, self.terms, self.f = likelihood, terms, likelihood.n_coefficients

    def derivatives(self, x: Array, b: Array) -> Derivatives:
        self.likelihood.problem.options.tick()
        return self.likelihood.derivatives(x, terms=self.terms.columns @ b)

    def tempered(self, at: Derivatives, share: float) -> Derivatives:
        assert at.border is not None
        border = self.terms.projected(at.border, share)
        return Derivatives(share * at.value, share * at.gradient, share * at.hessian, border)

    def step(self, x: Array, b: Array, at: Derivatives, model: WorkingModel, mode: Mode) -> _Step:
        """Newton's, with the structural parameters kept inside their ranges."""
        border = at.border
        assert border is not None
        f, box, scale = (
            self.f,
            self.likelihood.structural.box,
            model.information.scale(mode.variances),
        )
        mixed = scale[:, None] * np.vstack([at.hessian[:f, f:], border.side[:, f:]])
        solved = mode.system.solve(np.column_stack([scale * model.right, mixed]))
        slope, bend = (
            model.slope[f:] + mixed.T @ solved[:, 0],
            at.hessian[f:, f:] + mixed.T @ solved[:, 1:],
        )
        own = box.move(x[f:], newton_step(x[f:], Derivatives(0.0, slope, bend), box)[0])
        change, new = np.split(scale * (solved @ np.r_[1.0, own - x[f:]]), [f])
        dx, db = np.r_[change, own - x[f:]], new - b
        bent = dx @ at.hessian @ dx + 2.0 * db @ border.side @ dx + db @ (border.corner @ db)
        gain = at.gradient @ dx + border.gradient @ db + 0.5 * bent
        return _Step(np.r_[x[:f] + change, own], new, abs(bent) + abs(slope @ dx[f:]), gain)

    def shortened(
        self, x: Array, b: Array, value: float, step: _Step, variances: Array, share: float
    ) -> tuple[Array, Array, Derivatives] | None:
        """The first of the step's halves that does not lower the penalised likelihood."""

        def penalty(b: Array) -> float:
            squares = self.terms.total(b * b)
            return 0.5 * (squares[variances > 0] / variances[variances > 0]).sum()

        has_left = self.terms.total(b * b)[variances == 0].any()  # a term that has just vanished
        least = -np.inf if has_left else value - penalty(b) - 1e-7 - 1e-12 * abs(value)
        trial = step.x, step.b
        for _ in range(30):
            at = self.derivatives(*trial)
            if at.finite and share * at.value - penalty(trial[1]) > least:
                return *trial, at
            trial = 0.5 * (x + trial[0]), 0.5 * (b + trial[1])
        return None


def _refuse_idle(model: WorkingModel, names: list[str]) -> None:
    if (is_idle := model.mode(model.half_credible).edf < 1e-6).any():
        raise DataError(
            f"The rest of the formula determines all of {format_items(np.array(names)[is_idle])}, "
            "so there is nothing to shrink. Take the term out, or the factor that repeats it."
        )


def _iterate(
    search: _Search, x: Array, b: Array, raw: Derivatives, overdispersion: Overdispersion
) -> Found:
    """``raw`` has the derivatives at the start."""
    likelihood, terms = search.likelihood, search.terms
    problem, f, length = likelihood.problem, search.f, 1e4
    written, options = problem.estimable.formula.penalised, problem.options
    held = np.array([options.fixed.get(variance_of(term).name, np.nan) for term in written])
    for iteration in range(options.maxiter + 1):
        coefficients = np.r_[problem.estimable.design_coefficients(x[:f]), terms.columns @ b]
        share = 1.0 / overdispersion(problem, coefficients, likelihood.values(x))
        model = WorkingModel(at := search.tempered(raw, share), f, terms, b)
        if not iteration:
            _refuse_idle(model, [term.name for term in written])
            variances = np.where(np.isnan(held), model.half_credible, held)
        mode = model.fixed_point(variances, np.isnan(held), max(1e-4 * length, 0.1 * _TOLERANCE))
        step, variances = search.step(x, b, at, model, mode), mode.variances
        has_converged, length = bool(step.length < _TOLERANCE and length < 1e-2), step.length
        if has_converged:
            x, b, at = step.x, step.b, replace(at, value=at.value + step.gain)
        if has_converged or iteration == options.maxiter:
            break
        if (moved := search.shortened(x, b, at.value, step, variances, share)) is None:
            break
        x, b, raw = moved
    return Found(Optimum(x, at, has_converged, iteration), terms, b, mode, share)


def _with_offset(rows: Rows, coefficients: Array) -> Rows:
    return replace(rows, offset=rows.predictor(np.r_[np.zeros(rows.design.width), coefficients]))


def _from_the_glm(search: _Search, glm: SummedLikelihood, stride: int) -> tuple[Array, Array]:
    """A start for strong terms. Without them, the effect takes their place and has a wild tail."""
    plain, problem = _Search(glm, search.terms), glm.problem
    start = glm.optimum(stride, is_rough=True).x, np.zeros(search.terms.size)
    b = _iterate(plain, *start, plain.derivatives(*start), lambda *_: 1.0).b
    rows = problem.rows.map(_with_offset, search.terms.columns @ b)
    given = SummedLikelihood(
        search.likelihood.blocks, replace(search.likelihood.problem, rows=rows)
    )
    return given.optimum(stride, is_rough=True).x, b


def fit_terms(
    likelihood: SummedLikelihood,
    stride: int,
    overdispersion: Overdispersion,
    glm: Callable[[], SummedLikelihood] | None,
) -> Solution:
    """From the fit without terms. If that fails, from the terms of the model's ``glm``."""
    problem, totals = likelihood.problem, term_totals(likelihood.problem)
    means = [total.rows / problem.totals.nobs for total in totals]
    terms = TermCoordinates.of(problem.estimable.formula.penalised, means)
    x = likelihood.optimum(stride, is_rough=True).x
    with np.errstate(all="ignore"):  # a trial step may overflow; it is then shortened
        raw = _Search(likelihood, terms).derivatives(x, np.zeros(terms.size))
        if not raw.finite:  # it says why
            return likelihood.solution(Optimum(x, replace(raw, value=-np.inf), False, 0))
        search = _Search(likelihood, _without_repeats(terms, raw, likelihood.n_coefficients))
        found = _iterate(search, x, np.zeros(search.terms.size), raw, overdispersion)
        if glm is not None and not _has_premium(likelihood, found.optimum):
            start = _from_the_glm(search, glm(), stride)
            if (raw := search.derivatives(*start)).finite:
                found = _iterate(search, *start, raw, overdispersion)
        return with_terms(likelihood, found, totals)


def _has_premium(likelihood: SummedLikelihood, optimum: Optimum) -> bool:
    try:
        likelihood.blocks.diagnose(likelihood, likelihood.values(optimum.x))
    except FitError:
        return False
    return optimum.converged
