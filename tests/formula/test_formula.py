"""Formulas must mean what they mean in patsy, and doubtful columns must be pointed out.

credfit builds its design from the integer codes of the levels, and never calls ``patsy.dmatrix``.
So the reference here is a statsmodels GLM on patsy's own design matrix. ``close(actual, expected,
rtol, atol)`` is numpy's ``assert_allclose``.
"""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from scipy import special

import credfit as cf
from tests.helpers import close

FORMULAS = [
    "cover + sex + capacity",
    "0 + cover + capacity",
    "cover * sex",
    "cover:sex",
    "cover * capacity + sex:driver_age",
    "capacity:driver_age + I(ncd / 10) + np.log(capacity)",
    "C(cover, Treatment('third_party')) + C(ncd)",
    "C(cover, Sum) * sex + C(vehicle_type, Helmert) + C(ncd, Poly)",
    "C(cover, levels=['third_party', 'fire_theft', 'comprehensive'])",
    "bs(driver_age, df=5) + center(capacity) + standardize(ncd)",
    "bs(driver_age, knots=[30, 50], degree=2):sex",
    "cr(driver_age, df=4, constraints='center') + cc(ncd, df=3, constraints='center')",
    "te(cr(driver_age, df=3), cr(capacity, df=3), constraints='center')",
    "bs(center(driver_age), df=4) + I(driver_age > 40)",
    "C(policy % 70) + cover",
]


@pytest.fixture(scope="module")
def motor():
    """Return a simulated motor portfolio whose factors are text, so that patsy sorts them."""
    data = cf.datasets.simulate_portfolio(1500, 4, seed=3)
    return data.astype(dict.fromkeys(["cover", "sex", "vehicle_type"], object))


@pytest.mark.parametrize("terms", FORMULAS)
def test_names_estimates_and_predictions_are_those_of_patsy(motor, terms):
    design = patsy.dmatrix(terms, motor, return_type="dataframe")
    expected = sm.GLM(motor["claims"], design, sm.families.Poisson()).fit(tol=1e-12)
    results = cf.PoissonGLM.from_formula(f"claims ~ {terms}", motor).fit()
    assert list(results.params.index) == list(design.columns)
    close(results.params, expected.params, 1e-6, 1e-8)
    close(results.bse, expected.bse, 1e-5)
    close(results.predict(motor.iloc[::97]), expected.fittedvalues.iloc[::97], 1e-7)


def test_a_formula_can_use_the_callers_functions_and_variables(motor):
    limit = 40

    def young(age):
        return np.maximum(limit - age, 0)

    by_function = cf.PoissonGLM.from_formula("claims ~ young(driver_age)", motor)
    by_variable = cf.PoissonGLM.from_formula("claims ~ np.maximum(limit - driver_age, 0)", motor)
    close(by_function.fit().params, by_variable.fit().params)


def test_results_that_use_the_callers_module_and_contrast_can_be_pickled(motor):
    coding = patsy.Sum()
    results = cf.PoissonGLM.from_formula(
        "claims ~ C(sex, coding) + special.expit(ncd)", motor
    ).fit()
    assert coding and special  # The linter cannot see that the formula uses these two names.
    assert "C(sex, coding)[S.female]" in results.params
    unpickled = pickle.loads(pickle.dumps(results))
    close(unpickled.predict(motor), results.predict(motor), 0)


def test_numbers_with_a_stray_text_are_refused(motor):
    ages = motor["driver_age"].astype(str).mask(motor.index == 5, "n/a")
    with pytest.raises(cf.DataError, match="numbers and also 'n/a'"):
        cf.PoissonGLM.from_formula("claims ~ age", motor.assign(age=ages))


def test_levels_that_look_alike_are_pointed_out(motor):
    sex = motor["sex"].mask((motor.index % 3 == 0) & (motor["sex"] == "male"), "Male ")
    with pytest.warns(cf.DataWarning, match="differ only in case or spaces"):
        cf.PoissonGLM.from_formula("claims ~ sex", motor.assign(sex=sex))


def test_a_flag_given_as_text_is_not_taken_as_true(motor):
    with pytest.raises(cf.DataError, match="dependence must be True or False"):
        cf.GammaGLM.from_formula("average ~ 1", motor, counts="claims", dependence="no")


def test_arithmetic_on_small_integer_types_does_not_overflow():
    table = pd.DataFrame({"n": [0, 1, 1, 3], "age": np.array([20, 40, 60, 80], dtype=np.int8)})
    on_integers = cf.PoissonGLM.from_formula("n ~ I(age**3)", table).fit()
    on_floats = cf.PoissonGLM.from_formula("n ~ I(age**3)", table.astype(float)).fit()
    close(on_integers.params, on_floats.params)
