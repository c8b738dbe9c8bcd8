"""GPBoost's GLMMs. They use the Laplace approximation, so they agree only roughly."""

import numpy as np
import pandas as pd

from benchmarks.portfolio import FACTORS, NUMBERS


def _fit(table, likelihood, y, offset=None, rating=NUMBERS + FACTORS, groups=("policy",)):
    import gpboost

    x = pd.get_dummies(table[rating], drop_first=True, dtype=float)
    x.insert(0, "Intercept", 1.0)
    model = gpboost.GPModel(group_data=table[list(groups)].to_numpy(), likelihood=likelihood)
    model.fit(y=y.to_numpy(float), X=x, offset=offset)
    return {rating[0]: np.asarray(model.get_coef(std_err=True))[0, 1]}


def postcodes(table):
    rating, offset = ["bm", "coverage", "fuel"], np.log(table["expo"].to_numpy())
    return _fit(table, "poisson", table["nclaims"], offset, rating, ["postcode"])


def regions(table):
    """A second effect, for the region."""
    table = table.assign(region=pd.factorize(table["region"])[0])
    rating, offset = NUMBERS + FACTORS[1:], np.log(table["exposure"].to_numpy())
    return _fit(table, "poisson", table["claims"], offset, rating, ["policy", "region"])


def nested(table):
    """Five grouped effects. The policyholder's is lognormal, where MVNB's is gamma."""
    groups = ["policy", "dept", "commune", "make", "model"]
    table = table.assign(**{name: pd.factorize(table[name])[0] for name in groups})
    offset = np.log(table["exposure"].to_numpy())
    return _fit(table, "poisson", table["claims"], offset, ["age"], groups)


def poisson(table):
    return _fit(table, "poisson", table["claims"], np.log(table["exposure"].to_numpy()))


def gamma(table):
    """Without the counts: its weights multiply the log-likelihood, which is another model."""
    table = table[table["claims"] > 0]
    return _fit(table, "gamma", table["average"])
