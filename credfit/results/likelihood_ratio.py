"""The likelihood-ratio test. With the rows at hand, it decides on them what is nested."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from credfit.errors import DataError, IdentificationWarning, listing, warn, warn_all
from credfit.estimation.estimable import EstimableCoefficients, find_estimable, informative
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.pricer import ModelPricer
from credfit.model_frame.rows import Rows
from credfit.model_frame.sample import rows_at_hand
from credfit.numerics.features import Classes
from credfit.numerics.jet import Array
from credfit.numerics.rank import solve_scaled
from credfit.results.fitted_rows import FittedRows
from credfit.results.inference import check_comparable, estimated_coefficients
from credfit.results.nesting import NOT_NESTED, null_of

_OTHER_MEANS = "its formula, offset and fixed coefficients give means that this one cannot"


def _check_maximum(title: str, fit: Fit) -> None:
    e = fit.estimates
    if terms := [term.name for term in fit.schema.formula.penalised]:
        raise DataError(
            f"There is no likelihood-ratio test beside {listing(terms)}: a penalised fit does not "
            "maximise its likelihood, so the ratio is not chi-squared. Compare by AIC with "
            "compare, or on held-out rows with validate."
        )
    if e.method not in ("ml", "reml") and any(p.name not in e.fixed for p in fit.parameters):
        raise DataError(
            f"{title} was fitted by method={e.method!r}, which does not maximise the likelihood. "
            "A likelihood-ratio test needs method='ml' in both."
        )
    if not e.converged:
        raise DataError(f"{title} did not converge, so its likelihood is no maximum to test.")


def _paired(full: FittedRows, restricted: FittedRows) -> tuple[Rows, Rows] | None:
    """The rows of both in one order, by their labels or else by their places."""
    if not (full.is_at_hand and restricted.is_at_hand):
        return None
    (own, index), (other, labels) = rows_at_hand(full.sample), rows_at_hand(restricted.sample)
    index, labels, orders = index[own.position], labels[other.position], [np.arange(len(own))]
    if labels.is_unique and index.is_unique and index.nlevels == labels.nlevels:
        orders.insert(0, labels.get_indexer(index))
    for order in orders:
        if (order >= 0).all() and np.allclose(own.y, other.y[order], 1e-6, 0.0):
            return own, other.take(order)
    return None


def _on_rows(rows: Rows, classes: Classes) -> Hashable:
    role, level = classes
    labels = rows.groups if role == "groups" else rows.common
    codes = np.zeros(len(rows), dtype=np.intp) if labels is None else labels.codes
    if labels is not None and level >= 0:
        paths = labels.values
        codes = paths.droplevel(list(range(level + 1, paths.nlevels))).factorize()[0][codes]
    return pd.factorize(codes)[0].tobytes()


def _by_name(fit: Fit, classes: Classes) -> Hashable:
    role, level = classes
    name = fit.schema.roles.names(role)[level] if role in fit.schema.roles else ()
    return (classes, fit.estimates.digests) if name is None else name


def _estimable(fit: Fit, fitted: FittedRows) -> EstimableCoefficients:
    assert fitted.sample is not None
    rows, outcome = fitted.sample.rows, fit.requirements.outcome
    return find_estimable(fit.schema.formula, rows, rows.map(Rows.weighted), outcome, fit.held)


def _separated(rows: Rows, estimable: EstimableCoefficients) -> int:
    """The coefficients that gain likelihood by sending a class without claims to zero."""
    lost = rows.take(np.flatnonzero(~informative(rows, estimable.inestimable)))
    return (
        int(np.linalg.matrix_rank(lost.design.dot(estimable.inestimable), 1e-6)) if len(lost) else 0
    )


def _check_span(
    own: Rows, other: Rows, big: EstimableCoefficients, small: EstimableCoefficients
) -> None:
    """The gap between the held parts, and a random one of the free, must be in the larger span."""
    kept, down = informative(own, big.inestimable).astype(float), big.columns.T
    gram = down @ (down @ own.design.gram(kept)).T
    squares = np.diag(small.columns.T @ (small.columns.T @ other.design.gram(1.0)).T)
    direction = np.random.default_rng(0).uniform(1.0, 2.0, small.size) / np.sqrt(squares)
    held, free = own.predictor(big.origin), other.design.dot(small.columns @ direction)
    for target, start in ((other.predictor(small.origin), held), (free, 0.0 * held)):
        gap: Array = kept * (target - start)
        for _ in range(2):  # the second pass takes up the rounding of the first
            step = solve_scaled(gram, down @ own.design.transposed_dot(gap))
            gap = gap - kept * own.design.dot(big.columns @ step)
        if np.abs(gap).max() > 1e-7 * max(np.abs(target).max(), np.abs(start).max()):
            raise DataError(NOT_NESTED.format(_OTHER_MEANS))


def _check_names(big: Fit, small: Fit) -> None:
    """Without the rows, only the same names and columns show the same thing."""
    free, names = (
        estimated_coefficients(big),
        {*big.schema.formula.names, *small.schema.formula.names},
    )
    free |= {"Intercept", "const"} if big.estimates.has_constant else set()
    is_inside = estimated_coefficients(small) <= free and all(
        big.held.get(name, 0.0) == small.held.get(name, 0.0) for name in names - free
    )
    columns = [
        [
            fit.schema.roles.sources.get(role, "")
            for role in ("offset", fit.requirements.outcome.volume_role)
        ]
        for fit in (big, small)
    ]
    constants = {f.name: repr(f.expression.constants) for f in big.schema.formula.factors}
    is_inside &= all(
        constants.get(f.name, own := repr(f.expression.constants)) == own
        for f in small.schema.formula.factors
    )
    if not is_inside or columns[0] != columns[1]:
        cause = "as far as names can tell without the rows at hand"
        raise DataError(NOT_NESTED.format(f"{_OTHER_MEANS}, {cause}"))
    if big.schema.text is None or "offset" in big.schema.roles:
        warn("Without the rows at hand, arrays and offsets of the same name are taken to be equal.")


def _check_times(big: Fit, small: Fit, rows: tuple[Rows, Rows] | None) -> None:
    if big.requirements.is_ordered and small.requirements.is_ordered:
        names = {fit.schema.roles.title("time") for fit in (big, small)}
        periods: Any = rows and [own.period for own in rows]
        if np.ptp(periods[0] - periods[1]) if rows else len(names) > 1:
            raise DataError(NOT_NESTED.format("the two have different periods"))


def _doubts(big: Fit, small: Fit) -> list[str]:
    """Signs that the likelihood is too sure of itself."""
    remedy = "Use wald_test on a fit with cov_type='cluster'."
    if big.estimates.cov_type != "nonrobust":
        return ["A likelihood-ratio test trusts the model, whatever cov_type is. Use wald_test."]
    signs = ["Pearson's estimate"]
    signs += ["The a priori means come"] * (
        estimated_coefficients(big) != estimated_coefficients(small)
    )
    if any(note.startswith(tuple(signs)) for note in big.estimates.notes):
        return [
            f"The claims vary more than the model allows, so this p-value is too small. {remedy}"
        ]
    return []


def lr_test(
    pricers: tuple[ModelPricer, ModelPricer], fitted: tuple[FittedRows, FittedRows]
) -> tuple[float, float, int]:
    """The larger model comes first."""
    (big, small), ratings = (pricer.fit for pricer in pricers), [p.rating for p in pricers]
    check_comparable({"this model": big, "restricted": small})
    _check_maximum("This model", big)
    _check_maximum("restricted", small)
    df = int(big.estimates.k_params - small.estimates.k_params)
    if (rows := _paired(*fitted)) is None:
        null = null_of(ratings[0], ratings[1], (partial(_by_name, big), partial(_by_name, small)))
        _check_names(big, small)
    else:
        own, other = rows
        null = null_of(ratings[0], ratings[1], (partial(_on_rows, own), partial(_on_rows, other)))
        if not big.requirements.outcome.is_exposure_an_offset and not np.allclose(
            own.volume, other.volume, 1e-9, 0.0
        ):
            raise DataError(NOT_NESTED.format("the two weigh the rows differently"))
        larger, smaller = _estimable(big, fitted[0]), _estimable(small, fitted[1])
        _check_span(own, other, larger, smaller)
        df += _separated(own, larger) - _separated(other, smaller)
    _check_times(big, small, rows)
    statistic = 2.0 * (big.estimates.llf - small.estimates.llf)
    if df <= 0:
        raise DataError("restricted estimates as many parameters, so there is nothing to test.")
    if statistic < -1e-5:
        raise DataError(
            "This model contains restricted but has the lower likelihood, so it stopped at a local "
            "optimum. Fit it again with start_params from restricted."
        )
    for caveat in dict.fromkeys(null.caveats):
        warn(caveat, IdentificationWarning)
    warn_all(_doubts(big, small))
    if statistic < 1e-8:
        return 0.0, 1.0, df
    inside = np.arange((edges := min(null.edges, df)) + 1)
    tails = special.gammaincc((df - edges + inside) / 2.0, statistic / 2.0)
    return statistic, float(special.binom(edges, inside) @ tails / 2**edges), df
