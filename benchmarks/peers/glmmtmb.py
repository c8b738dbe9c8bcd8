"""R's glmmTMB. With this dispersion formula it is GammaGLMM under the Laplace approximation."""

from benchmarks.peers.r import run_in_r
from benchmarks.portfolio import RATING


def gamma(table):
    fit = (
        f"glmmTMB(average ~ {RATING} + (1 | policy), d, Gamma(link = 'log'), "
        "dispformula = ~ 1 + offset(log(claims)))"
    )
    return run_in_r("glmmTMB", table[table["claims"] > 0], fit, {"age": "fixef(m)$cond[['age']]"})
