"""glum, the fastest plain GLM in Python."""

from benchmarks.portfolio import FACTORS, NUMBERS


def _fit(table, family, y, **columns):
    from glum import GeneralizedLinearRegressor

    x = table[FACTORS + NUMBERS].astype(dict.fromkeys(FACTORS, "category"))
    model = GeneralizedLinearRegressor(family=family, alpha=0, drop_first=True, fit_intercept=True)
    model.fit(x, y, **columns)
    model.std_errors(x, y, **columns, robust=False)
    return {"age": model.coef_[list(model.feature_names_).index("age")]}


def poisson(table):
    exposure = table["exposure"].to_numpy()
    return _fit(table, "poisson", table["claims"].to_numpy() / exposure, sample_weight=exposure)


def gamma(table):
    table = table if table["claims"].min() else table[table["claims"] > 0]
    return _fit(
        table, "gamma", table["average"].to_numpy(), sample_weight=table["claims"].to_numpy(float)
    )
