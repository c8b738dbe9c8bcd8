"""The dense algebra that defines a penalised fit, for tests to compare with."""

import numpy as np
import pandas as pd
from scipy import interpolate, linalg, special, stats

from benchmarks.simulators import MODELS


def splines(x, k, at=None):
    knots = x.min() + np.arange(-3, k + 1) * (x.max() - x.min()) / (k - 3)
    return interpolate.BSpline(knots, np.eye(k), 3)(np.asarray(x if at is None else at, float))


def bends(k):
    return np.diff(np.eye(k), 2, axis=0).T @ np.diff(np.eye(k), 2, axis=0)


class Dense:
    """The columns of ``y ~ x`` and of some terms. A smooth's columns add up to zero."""

    def __init__(self, table, terms):
        blocks, self.penalties, self.bases = [np.c_[np.ones(len(table)), table["x"]]], [], []
        for term in terms:
            if isinstance(term, str):
                columns = pd.get_dummies(table[term], dtype=float).to_numpy()
                penalty = basis = np.eye(columns.shape[1])
            else:
                k, *names = term
                columns, penalty = splines(table[names[0]], k), bends(k)
                if len(names) == 2:
                    other = splines(table[names[1]], k)
                    columns = (columns[:, :, None] * other[:, None]).reshape(len(table), -1)
                    penalty = np.kron(penalty, np.eye(k)) + np.kron(np.eye(k), penalty)
                basis = linalg.null_space(columns[table["v"] > 0].mean(axis=0)[None])
            blocks.append(columns @ basis)
            self.penalties.append(basis.T @ penalty @ basis)
            self.bases.append(basis)
        ends = np.cumsum([block.shape[1] for block in blocks])
        self.x, self.places = np.hstack(blocks), [*map(slice, ends[:-1], ends[1:])]

    def penalty(self, variances, structural=0):
        parts = [s / v for s, v in zip(self.penalties, variances, strict=True)]
        return linalg.block_diag(np.zeros((2, 2)), *parts, np.zeros((structural,) * 2))

    def schall(self, b, cov, variances):
        """Each term's degrees of freedom, and its variance after one update."""
        terms = list(zip(self.penalties, self.places, variances, strict=True))
        edf = [np.linalg.matrix_rank(s) - np.trace(cov[j, j] @ s) / v for s, j, v in terms]
        return np.array(edf), np.array([b[j] @ s @ b[j] for s, j, _ in terms]) / edf


def negative_binomial(x, table, b, r):
    """MVNB's log-likelihood, each policyholder's score in b, and the information."""
    nu, group = table["v"].to_numpy() * np.exp(x @ b), pd.get_dummies(table["id"], dtype=float).T
    y, group = table["y"].to_numpy(), group.to_numpy()
    n, total, slopes = group @ y, group @ nu, group @ (nu[:, None] * x)
    mixing = (
        special.gammaln(r + n) - special.gammaln(r) + r * np.log(r) - (r + n) * np.log(r + total)
    )
    llf, factor = (stats.poisson.logpmf(y, nu) + nu).sum() + mixing.sum(), (r + n) / (r + total)
    within = (x.T * nu * (factor @ group)) @ x - (slopes.T * factor / (r + total)) @ slopes
    return llf, group @ (y[:, None] * x) - factor[:, None] * slopes, within


def mode(dense, derivatives, variances, start):
    b, penalty = np.r_[start, np.zeros(dense.x.shape[1] - 2)], dense.penalty(variances)
    for _ in range(9):
        score, information = derivatives(b)
        b = b + np.linalg.solve(information + penalty, score - penalty @ b)
    return b, np.linalg.inv(information + penalty)


def in_mvnb(table, formula, terms, **options):
    results = MODELS["MVNB"].build(table, formula).fit(**options)
    dense, r, variances = Dense(table, terms), results.params["r"], results.terms["variance"]

    def derivatives(b):
        _, scores, information = negative_binomial(dense.x, table, b, r)
        return scores.sum(axis=0), information

    return results, dense, *mode(dense, derivatives, variances, results.fe_params)
