"""Named loadings multiply everything that prices, and outlive calibration and saving."""

import pickle

import pytest

import credfit as cf
from tests.helpers import close, motor, motor_fit, relativities

MODELS = {
    "frequency": lambda: motor_fit("DynamicMVNB"),
    "severity": lambda: motor_fit("MVGP"),
    "compound": lambda: cf.Compound(motor_fit("MVNB"), motor_fit("MVGP")),
}


@pytest.fixture(params=MODELS)
def plain(request):
    return MODELS[request.param]()


def loaded(results):
    return results.scaled(1.1, name="large losses").scaled(2, "tax").scaled(1.5, name="tax")


def test_they_multiply_whatever_prices(plain):
    test = motor()[1][:40]
    results = loaded(plain)
    assert results.loadings.to_dict() == {"large losses": 1.1, "tax": 3.0}
    assert plain.loadings.empty and (results.calibration == 1).all()
    for price in (
        lambda r: r.predict_premium(test),
        lambda r: r.predict(test),
        lambda r: r.predict(),
        lambda r: r.get_distribution(test).mean(),
        lambda r: r.update(test).predict_premium(),
        lambda r: relativities(r)["relativity"][0],
    ):
        close(price(results), 3.3 * price(plain), 1e-12)
    explained = results.explain_premium(test)
    assert list(explained)[-3:] == ["large losses", "tax", "premium"]
    assert (explained["tax"] == 3).all()
    close(explained["premium"], 3.3 * plain.predict_premium(test), 1e-12)
    assert "large losses = 1.1, tax = 3" in str(results.summary())


def test_calibration_and_files_keep_them(plain):
    train, test = motor()
    calibrated = plain.calibrate(train)
    results = loaded(plain).calibrate(train)
    close(results.calibration, calibrated.calibration, 1e-12)
    results.save("model.json")
    for copy in (results, cf.load("model.json"), pickle.loads(pickle.dumps(results))):
        assert copy.loadings.to_dict() == {"large losses": 1.1, "tax": 3.0}
        close(copy.predict_premium(test), 3.3 * calibrated.predict_premium(test), 1e-12)


def test_a_compound_has_the_loadings_of_its_parts():
    train, test = motor()
    frequency, severity = motor_fit("MVNB"), motor_fit("MVGP")
    tariff = cf.Compound(frequency.scaled(2, "a"), severity.scaled(3, "a").scaled(5, "b"))
    tariff.calibrate(train).scaled(7, "b").save("model.json")
    tariff = cf.load("model.json")
    assert tariff.loadings.to_dict() == {"a": 6, "b": 35}
    expected = cf.Compound(frequency, severity).calibrate(train)
    close(tariff.predict_premium(test), 210 * expected.predict_premium(test), 1e-12)
    quantiles = [t.get_distribution(test[:3]).ppf(0.99) for t in (tariff, expected)]
    close(quantiles[0], 210 * quantiles[1], 1e-6)


def test_the_bonus_malus_table_ignores_them():
    results = motor_fit("MVNB")
    row = motor()[1][:1]
    close(loaded(results).bonus_malus(row), results.bonus_malus(row), 1e-12)


@pytest.mark.parametrize("name", ["premium", "level", "", 5])
def test_a_bad_name(name):
    with pytest.raises(cf.DataError, match="name"):
        motor_fit("MVNB").scaled(1.1, name=name)
