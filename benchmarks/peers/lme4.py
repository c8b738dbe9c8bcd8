"""R's lme4. It has no correlated errors, so this is CommonEffects with rho at 0."""

from benchmarks.peers.r import run_in_r
from benchmarks.portfolio import RATING


def crossed(table):
    fit = f"lmer(ratio ~ {RATING} + (1 | policy) + (1 | year), d, weights = exposure, REML = FALSE)"
    figures = {"age": "fixef(m)[['age']]", "sigma2": "sigma(m)^2", "tau2": "VarCorr(m)$policy[1]"}
    return run_in_r("lme4", table, fit, figures)
