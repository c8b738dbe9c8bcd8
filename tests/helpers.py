"""Checks and portfolios that several test files share."""

import functools
import warnings
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st
from scipy import integrate

import credfit as cf
from benchmarks.simulators import MODELS
from credfit.estimation.summed import SummedLikelihood
from credfit.frequency.model import FrequencyModel
from credfit.severity.model import SeverityModel

FREQUENCY = [name for name, case in MODELS.items() if issubclass(case.model, FrequencyModel)]
SEVERITY = [name for name, case in MODELS.items() if issubclass(case.model, SeverityModel)]
LINEAR = ["BuhlmannStraub", "CommonEffects", "Hierarchical", "Hachemeister"]
COUNTS = [*FREQUENCY, "RegimeSwitching"]
MIXED = [name for name in MODELS if not name.endswith("GLM")]
WISCONSIN_RATING = (
    "LnCoverage + lnDeduct + TypeCity + TypeCounty + TypeMisc + TypeSchool + TypeTown"
)


def for_models(names=MODELS):
    return pytest.mark.parametrize("name", list(names))


@functools.cache
def _split(name):
    return cf.holdout_split(MODELS[name].simulate(300, 6, seed=1), time="year")


def tables(name):
    """Five years to fit on, and a sixth to price."""
    return [table.copy() for table in _split(name)]


@functools.cache
def fitted(name):
    return MODELS[name].build(_split(name)[0]).fit()


def filed(name, table=None, formula=None, extra=None, **changes):
    """A fit with every parameter held at the truth."""
    if table is None and not (formula or extra or changes):
        return _filed_on_the_usual_table(name)
    case = MODELS[name]
    model = case.build(_split(name)[0] if table is None else table, formula, **changes)
    known = case.truth | (extra or {})
    return model.fit(fixed={key: known.get(key, 0.01) for key in model.data.param_names})


@functools.cache
def _filed_on_the_usual_table(name):
    return filed(name, _split(name)[0])


@functools.cache
def motor():
    """The simulated motor portfolio, for models of counts and sizes on the same table."""
    return cf.holdout_split(cf.datasets.simulate_portfolio(2000, 5, seed=2, delta=0.85), "year")


@functools.cache
def motor_fit(name, **fixed):
    model, panel = getattr(cf, name), {"groups": "policy", "time": "year"}
    if name in FREQUENCY:
        formula, panel = "claims ~ cover + ncd", panel | {"exposure": "exposure"}
    else:
        formula, panel = (
            "average ~ cover + capacity",
            panel | {"counts": "claims", "dependence": True},
        )
    return model.from_formula(formula, motor()[0], **panel).fit(fixed=fixed)


def close(actual, expected, rtol=1e-7, atol=0.0):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol)


def same_fit(results, expected, rtol=1e-6):
    assert results.nobs == expected.nobs
    close(results.llf, expected.llf, 1e-10)
    close(results.params, expected.params, rtol, 1e-8)


@contextmanager
def caught():
    """The warnings of ours that the block gives, for where several may come."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", cf.CredfitWarning)
        yield raised


@contextmanager
def allowing(phrase):
    """For a block that may give this one warning, which is tested elsewhere, and no other."""
    with caught() as raised:
        yield
    assert all(phrase in str(warning.message) for warning in raised)


def relativities(results, *alpha):
    with allowing("leave out the dependence"):
        return results.relativities(*alpha)


@st.composite
def damaged(draw, content):
    """The bytes with a few stretches cut out, overwritten or inserted, or with the end lost."""
    signs = st.sampled_from([bytes([sign]) for sign in b'",;.\n\r\t\0 -0e\xff'])
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(content)))
        stop = start + draw(st.sampled_from([0, 1, 1, 7, len(content)]))
        content = content[:start] + draw(signs | st.binary(max_size=4)) + content[stop:]
    return content


def over_log_scale(log_integrand):
    """The log of an integral over z, by adaptive Gauss-Kronrod around its peak."""
    grid = np.linspace(-40, 120, 16_001)
    with np.errstate(all="ignore"):
        values = np.nan_to_num(log_integrand(grid), nan=-np.inf)
    top, inside = values.max(), grid[values > values.max() - 45]
    ends = inside[0] - 0.01, inside[-1] + 0.01
    area = integrate.quad(
        lambda z: np.exp(log_integrand(np.array([z]))[0] - top),
        *ends,
        points=[grid[values.argmax()]],
        epsabs=0,
        epsrel=1e-10,
        limit=200,
    )
    return top + np.log(area[0])


def likelihood_of(model, fixed=None, start=None):
    """The likelihood that a fit would maximise, which gives the exact derivatives."""

    class PosedError(Exception):
        pass

    def stop(likelihood, stride=1):
        raise PosedError(likelihood)

    with mock.patch.object(SummedLikelihood, "optimum", stop), pytest.raises(PosedError) as posed:
        model.fit(fixed=fixed, start_params=start)
    return posed.value.args[0]


def check_derivatives(likelihood, truth):
    """The gradient against differences of the value, and the Hessian of the gradient."""
    estimable, derivatives = likelihood.problem.estimable, likelihood.derivatives
    values = {p.key: p.working(truth[p.name]) for p in likelihood.structural.parameters}
    coefficients = np.array([truth.get(name, 0.0) for name in estimable.formula.names])
    x = likelihood.at(values, estimable.coordinates(coefficients))
    at = derivatives(x)
    pairs = [(derivatives(x + step), derivatives(x - step)) for step in 1e-5 * np.eye(len(x))]
    scale = np.abs(at.hessian).max()
    close(at.gradient, [(up.value - down.value) / 2e-5 for up, down in pairs], 1e-6, 1e-7 * scale)
    close(
        at.hessian, [(up.gradient - down.gradient) / 2e-5 for up, down in pairs], 1e-6, 1e-7 * scale
    )


def meets(results, expected):
    """The tolerances that come with the reference fits."""
    errors, params = pd.Series(expected["bse"]), pd.Series(expected["params"])
    assert results.converged
    assert abs(results.llf - expected["llf"]) < 1e-4
    assert results.nobs == expected["nobs"]
    assert cf.compare({"": results})["k_params"].item() == expected["k_params"]
    assert ((results.params - params)[errors.index].abs() < 1e-3 * errors).all()
    close(results.bse[errors.index], errors, 5e-3)


def recovers(results, truth, within=3.5):
    gaps = (results.params - pd.Series(truth)).abs() / results.bse
    assert results.converged and (gaps < within).all(), gaps


def matches_draws(law, draws):
    """The law's functions against draws from the model's own definition, a column for each row."""
    n = len(draws)
    for q in (0.1, 0.5, 0.9, 0.99):
        x = np.quantile(draws, q, axis=0, method="inverted_cdf")
        close(law.cdf(x), (draws <= x).mean(axis=0), 0, 2.2 / np.sqrt(n))
        close(law.cdf(x) + law.sf(x), 1.0, 1e-9)
        capped = np.minimum(draws, x)
        assert (
            np.abs(law.limited_mean(x) - capped.mean(axis=0))
            <= 4.5 * capped.std(axis=0) / np.sqrt(n) + 1e-9
        ).all()
