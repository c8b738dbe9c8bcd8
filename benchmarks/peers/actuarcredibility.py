"""The Bühlmann-Straub estimator of actuarcredibility."""


def buhlmann_straub(table):
    from actuarcredibility import BuhlmannStraubModel

    model = BuhlmannStraubModel().fit(table, "policy", "ratio", "exposure")
    return {"Intercept": model._mu, "sigma2": model._v, "tau2": model._a}
