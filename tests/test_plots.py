"""The charts can be drawn for every model, and show the numbers of the matching tables.

``motor()`` gives the training and the test rows of a simulated motor portfolio, and ``motor_fit``
the named model fitted on the first. ``close`` asserts that numbers agree, within a relative and
an absolute tolerance if these are given.
``tables(name)`` and ``fitted(name)`` give rows drawn from the named model, and its fit to them.
"""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import credfit as cf
from tests.helpers import close, fitted, for_models, motor, motor_fit, tables


def is_labelled(ax):
    """Render the chart, and return whether it has a title, an x label and data."""
    ax.figure.canvas.draw()
    return ax.get_title() and ax.get_xlabel() and ax.has_data()


@for_models()
def test_every_model_is_drawn_on_the_given_axes(name):
    results = fitted(name)
    test = tables(name)[1]
    for plot in (cf.plots.lift, cf.plots.lorenz, cf.plots.credibility_factors):
        ax = plt.subplots()[1]
        assert plot(results, test, ax=ax) is ax
        assert is_labelled(ax)
    assert is_labelled(cf.plots.predictive(results, test.iloc[0]))
    normal, residuals = cf.plots.qq(results, test).lines[-1].get_data()
    # The model is true, so the central residuals lie near the diagonal.
    close(residuals[abs(normal) < 1.3], normal[abs(normal) < 1.3], 0, 0.45)


def test_the_charts_show_the_scores_numbers():
    tariff = cf.Compound(motor_fit("MVNB"), motor_fit("MVGP"))
    test = motor()[1]
    models = {"today": tariff.predict(test), "$new$": tariff}
    scores = cf.validate(models, test)
    x, y = cf.plots.lorenz(models, test).lines[-1].get_data()
    close(1 - np.diff(x) @ (y[1:] + y[:-1]), scores.loc["$new$", "gini"])
    premium, actual = (line.get_ydata() for line in cf.plots.lift(tariff, test, bins=1).lines)
    close(actual, test["total"].sum() / test["exposure"].sum())
    close(actual / premium, scores.loc["$new$", "actual_to_expected"])
    lines = cf.plots.double_lift(models, test, bins=1).lines[1:]
    close([line.get_ydata()[0] for line in lines], scores["actual_to_expected"])
    assert is_labelled(cf.plots.double_lift(models, test))
    assert is_labelled(cf.plots.predictive(tariff, test.iloc[0]))


def test_relativities():
    results = motor_fit("MVNB")
    ax = cf.plots.relativities(results, "cover")
    close(ax.containers[0][0].get_xdata().astype(float), np.exp([0, *results.params.iloc[1:3]]))
    assert is_labelled(ax)
    assert ax.get_yticklabels()[0].get_text() == "cover: comprehensive"
    with pytest.raises(cf.DataError, match="Did you mean 'cover'"):
        cf.plots.relativities(results, "covers")
