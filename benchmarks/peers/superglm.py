"""superglm, the fastest Python package for smooths. It needs Python 3.12 or later.

It fits our model: ten cubic B-splines on even knots with a second-difference penalty, a random
effect for the region, and REML. ``discrete=True`` rounds each continuous input to 256 values, so
the premiums agree closely and not exactly.
"""

import functools
import time

import numpy as np

from benchmarks.portfolio import COMPARED_ROWS, CURVED, curved_portfolio

INTERIOR_KNOTS = 6  # with cubic splines this gives the ten columns of our s(x)


def _fit(table):
    from superglm import PSpline, RandomEffect, SuperGLM

    features = {name: PSpline(n_knots=INTERIOR_KNOTS) for name in CURVED}
    features["region"] = RandomEffect()
    inputs = table[list(features)]
    offset = np.log(table["exposure"].to_numpy())
    model = SuperGLM(family="poisson", features=features, selection_penalty=0.0, discrete=True)
    model.fit_reml(inputs, table["claims"].to_numpy(float), offset=offset)
    model.term_inference("age")  # superglm finds the covariance when a standard error is asked for
    return model.predict(inputs[:COMPARED_ROWS], offset=offset[:COMPARED_ROWS])


@functools.cache
def _compile():
    """Fit a small table once, so that the import and numba's compilation are not timed."""
    _fit(curved_portfolio(20_000))


def smooths(table):
    _compile()
    start = time.perf_counter()
    premiums = _fit(table)
    return {"seconds": time.perf_counter() - start, "premiums": premiums}
