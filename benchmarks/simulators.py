"""A portfolio with known parameters for every model class, drawn from the model's definition.

Every table has the columns id, year, region, zone, x, v (the exposure, count or weight) and y.
The simulation study, the stress run and the tests all use them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

import credfit as cf
from credfit.frequency.model import FrequencyModel
from credfit.severity.model import SeverityModel

SLOPES = {"zone[T.b]": 0.3, "zone[T.c]": -0.2, "x": 0.25}
TERMS = "y ~ zone + x + (1 | postcode) + s(age)"


def panel(rng, size, years):
    policy, age = np.divmod(np.arange(size * years), years)
    zone = rng.integers(3, size=size)[policy]
    table = {
        "id": policy + 1,
        "year": 2015 + age,
        "region": policy // 10,
        "zone": np.array(list("abc"))[zone],
    }
    return pd.DataFrame(table | {"x": rng.normal(size=size * years).round(4)})


def predictor(table, truth):
    zones = sum(truth.get(f"zone[T.{z}]", 0.0) * (table["zone"] == z) for z in "bc")
    slope = truth.get("x", 0.0) * table["x"]
    return (truth.get("Intercept", 0.0) + zones + slope + table.get("terms", 0.0)).to_numpy()


def curve(age):
    return 0.5 * np.exp(-(age - 18) / 8) + 0.2 * np.sin(age / 9)


def with_terms(rng, table, levels, variance):
    """With an age, and a postcode that a fifth of the policyholders leave in their third year."""
    size, own, year = table["id"].nunique(), table["id"] - 1, table["year"] - 2015
    homes = rng.choice(levels, (2, size), p=rng.dirichlet(np.full(levels, 2.0)))
    postcode = np.where((rng.random(size) < 0.2)[own] & (year > 1), homes[1, own], homes[0, own])
    age, effects = rng.integers(18, 70, size)[own] + year, rng.normal(0, variance**0.5, levels)
    terms = effects[postcode] + curve(age) - curve(age).mean()
    return table.assign(postcode=postcode, age=age, effect=effects[postcode], terms=terms)


def _shape(table):
    return table["id"].nunique(), table["year"].nunique()


def lognormal(rng, variance, size):
    return rng.lognormal(-variance / 2, np.sqrt(variance), size)


def counts(rng, table, truth):
    (size, years), v = _shape(table), rng.uniform(0.3, 1.0, len(table)).round(2)
    rate, r = (v * np.exp(predictor(table, truth))).reshape(size, years), truth.get("r")
    if "delta" in truth:
        a, b, d, n = (
            np.full(size, r),
            np.full(size, r),
            truth["delta"],
            np.zeros((size, years), int),
        )
        for t in range(years):
            n[:, t] = rng.poisson(rate[:, t] * rng.gamma(a, 1 / b))
            a, b = a + n[:, t], b + rate[:, t]
            later = 1 / (d * d / b + (1 - d * d) / r)
            a, b = later * (d * a / b + 1 - d), later
    else:
        effect = rng.gamma(r, 1 / r, size) if r else lognormal(rng, truth.get("sigma2", 0.0), size)
        n = rng.poisson(rate * effect[:, None])
    return table.assign(v=v, y=n.ravel())


def _power_of_gamma(rng, spread, p):
    """A mean-one multiple of G^(1/p), for a gamma G with shape 1 / (spread p^2)."""
    if p == 0:
        return lognormal(rng, spread, np.shape(spread))
    shape = 1 / (spread * p * p)
    return np.exp(
        np.log(rng.gamma(shape)) / p + special.gammaln(shape) - special.gammaln(shape + 1 / p)
    )


def sizes(rng, table, truth):
    (size, years), n = _shape(table), rng.poisson(0.9, len(table))
    if "p" in truth:
        effect = _power_of_gamma(rng, np.full(size, truth["t2"]), -truth["p"])
    elif "k" in truth:
        effect = truth["k"] / rng.gamma(truth["k"] + 1, size=size)
    else:
        effect = lognormal(rng, truth.get("sigma2", 0.0), size)
    noise = _power_of_gamma(
        rng, truth.get("phi", truth.get("s2")) / np.maximum(n, 1), truth.get("p", 1)
    )
    mean = np.exp(predictor(table, truth) + truth.get("gamma", 0.0) * n) * np.repeat(effect, years)
    return table.assign(v=n, y=np.where(n > 0, mean * noise, 0.0))


def totals(rng, table, truth):
    v, phi, power = rng.uniform(0.3, 1.0, len(table)).round(2), truth["phi"], truth["power"]
    mean = np.exp(predictor(table, truth))
    n = rng.poisson(v * mean ** (2 - power) / (phi * (2 - power)))
    y = rng.gamma(n * (2 - power) / (power - 1), phi * (power - 1) * mean ** (power - 1))
    return table.assign(v=v, y=y)


def averages(rng, table, truth):
    (size, years), w = _shape(table), rng.lognormal(0.5, 1.0, len(table)).round(2) + 0.05
    w, rho = np.asarray(table.get("v", w)), truth.get("rho", 0.0)
    errors = rng.multivariate_normal(
        np.zeros(years), rho + (1 - rho) * np.eye(years), size, method="cholesky"
    )
    y = predictor(table, truth) + errors.ravel() * np.sqrt(truth["sigma2"] / w)
    between = truth.get("a1", truth.get("tau2_region", 0.0))
    y += rng.normal(0, np.sqrt(between), table["region"].max() + 1)[table["region"]]
    entries = [
        truth.get(f"cov_re[{pair}]", 0.0)
        for pair in ("Intercept, Intercept", "Intercept, x", "x, x")
    ]
    level = truth.get("tau2", truth.get("tau2_id", entries[0]))
    own = rng.multivariate_normal([0, 0], [[level, entries[1]], entries[1:]], size)[table["id"] - 1]
    return table.assign(v=w, y=y + own[:, 0] + own[:, 1] * table["x"])


def regime_paths(rng, size, years, truth):
    regime = rng.random(size) < truth.get("pi", 0.0)
    up, down, path = truth.get("hazard", truth.get("p_12", 0.0)), truth.get("p_21", 0.0), []
    for t in range(years):
        if t or "hazard" in truth:
            regime = np.where(regime, rng.random(size) >= down, rng.random(size) < up)
        path.append(regime)
    return np.array(path).T.astype(int)


def switching(family):
    def draw(rng, table, truth, paths=None):
        size, years = _shape(table)
        regime = (regime_paths(rng, size, years, truth) if paths is None else paths).ravel()
        m, kappa, phi = (
            np.array([truth.get(f"{p}_{j}", 1.0) for j in (1, 2)]) for p in ("mean", "kappa", "phi")
        )
        levels = {
            "poisson": lambda: rng.gamma(kappa * m, 1 / kappa, (size, 2)),
            "normal": lambda: rng.normal(m, np.sqrt(phi / kappa), (size, 2)),
            "binomial": lambda: rng.beta(kappa * m, kappa * (1 - m), (size, 2)),
        }.get(family, lambda: kappa * m / phi / rng.gamma(kappa / phi + 1, size=(size, 2)))()
        level, eta, phi = levels[table["id"] - 1, regime], predictor(table, truth), phi[regime]
        w = (
            rng.integers(5, 30, len(table))
            if family == "binomial"
            else rng.integers(1, 5, len(table))
        )
        y = {
            "poisson": lambda: rng.poisson(w * level * np.exp(eta)),
            "normal": lambda: rng.normal(level + eta, np.sqrt(phi / w)),
            "binomial": lambda: rng.binomial(w, level) / w,
        }.get(family, lambda: rng.gamma(w / phi, level * np.exp(eta) * phi / w))()
        return table.assign(v=w, y=y)

    return draw


@dataclass(frozen=True)
class Case:
    model: type
    draw: Callable
    truth: dict
    role: str | None
    options: dict = field(default_factory=dict)
    formula: str = "y ~ zone + x"

    def simulate(self, size=300, years=5, seed=0, **changes):
        rng = np.random.default_rng(seed)
        return self.draw(rng, panel(rng, size, years), self.truth | changes)

    def simulate_payrolls(self, size=300, years=5, seed=0, **changes):
        """With weights like those of workers' compensation: a few risks have most of the volume."""
        rng = np.random.default_rng(seed)
        table = panel(rng, size, years)
        weights = rng.lognormal(0.0, 2.0, size)[table["id"] - 1] * rng.lognormal(0, 0.2, len(table))
        return self.draw(rng, table.assign(v=weights), self.truth | changes)

    def simulate_terms(self, size=300, years=5, seed=0, levels=30, variance=0.1, **changes):
        """For the formula TERMS."""
        rng = np.random.default_rng(seed)
        table = with_terms(rng, panel(rng, size, years), levels, variance)
        return self.draw(rng, table, self.truth | changes)

    @property
    def keywords(self):
        return (
            {"groups": "id", "time": "year"}
            | ({self.role: "v"} if self.role else {})
            | self.options
        )

    def build(self, table, formula=None, **changes):
        return self.model.from_formula(formula or self.formula, table, **(self.keywords | changes))


def _frequency(model, **truth):
    return Case(model, counts, {"Intercept": -0.5} | SLOPES | truth, "exposure")


def _severity(model, **truth):
    truth = {"Intercept": 7.0} | SLOPES | {"gamma": -0.1} | truth
    return Case(model, sizes, truth, "counts", {"dependence": True})


def _linear(model, options, **truth):
    return Case(
        model, averages, {"Intercept": 10.0} | SLOPES | {"sigma2": 2.0} | truth, "weights", options
    )


def _switching(family, switch="geometric", **truth):
    role, options = (
        "exposure" if family == "poisson" else "weights",
        {"family": family, "switch": switch},
    )
    if family == "binomial":
        return Case(cf.RegimeSwitching, switching(family), truth, role, options, "y ~ 1")
    return Case(cf.RegimeSwitching, switching(family), SLOPES | truth, role, options)


_TRENDS = {"cov_re[Intercept, Intercept]": 1.0, "cov_re[Intercept, x]": 0.2, "cov_re[x, x]": 0.3}
_TWO_RATES = {"mean_1": 0.3, "kappa_1": 10.0, "mean_2": 1.5, "kappa_2": 3.0}
_TWO_LEVELS = {
    "mean_1": 10.0,
    "kappa_1": 2.0,
    "phi_1": 2.0,
    "mean_2": 14.0,
    "kappa_2": 1.5,
    "phi_2": 3.0,
}

MODELS = {
    "PoissonGLM": _frequency(cf.PoissonGLM),
    "MVNB": _frequency(cf.MVNB, r=1.5),
    "PoissonGLMM": _frequency(cf.PoissonGLMM, sigma2=0.6),
    "DynamicMVNB": _frequency(cf.DynamicMVNB, r=0.8, delta=0.7),
    "GammaGLM": _severity(cf.GammaGLM, phi=0.8),
    "GammaGLMM": _severity(cf.GammaGLMM, phi=0.8, sigma2=0.4),
    "MVGP": _severity(cf.MVGP, phi=0.8, k=3.0),
    "MVGB2": _severity(cf.MVGB2, s2=0.8, t2=0.3, p=0.4),
    "TweedieGLM": Case(
        cf.TweedieGLM, totals, {"Intercept": 5.0} | SLOPES | {"phi": 20.0, "power": 1.5}, "exposure"
    ),
    "BuhlmannStraub": _linear(cf.BuhlmannStraub, {}, tau2=1.0),
    "CommonEffects": _linear(cf.CommonEffects, {"common": "region"}, tau2=1.0, a1=0.8, rho=0.3),
    "Hierarchical": _linear(
        cf.Hierarchical, {"groups": ["region", "id"]}, tau2_region=0.8, tau2_id=1.0
    ),
    "Hachemeister": _linear(cf.Hachemeister, {"re_formula": "~ x"}, **_TRENDS),
    "RegimeSwitching": _switching("poisson", **_TWO_RATES, hazard=0.15),
}
_TAKE_TERMS = (FrequencyModel, SeverityModel, cf.TweedieGLM)
WITH_TERMS = [name for name, case in MODELS.items() if issubclass(case.model, _TAKE_TERMS)]
SWITCHING = {
    "poisson": MODELS["RegimeSwitching"],
    "gamma": _switching(
        "gamma",
        mean_1=100.0,
        kappa_1=3.0,
        phi_1=0.5,
        mean_2=400.0,
        kappa_2=4.0,
        phi_2=0.8,
        hazard=0.15,
    ),
    "exponential": _switching(
        "exponential", mean_1=100.0, kappa_1=6.0, mean_2=400.0, kappa_2=5.0, hazard=0.15
    ),
    "normal": _switching("normal", **_TWO_LEVELS, hazard=0.15),
    "binomial": _switching(
        "binomial", mean_1=0.1, kappa_1=30.0, mean_2=0.35, kappa_2=12.0, hazard=0.15
    ),
    "mixture": _switching("normal", "mixture", **_TWO_LEVELS, pi=0.3),
    "both": _switching("poisson", "both", **_TWO_RATES, pi=0.2, hazard=0.15),
    "markov": _switching("poisson", "markov", **_TWO_RATES, pi=0.3, p_12=0.15, p_21=0.25),
}
