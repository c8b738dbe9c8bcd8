"""statsmodels' GLM by formula."""

from benchmarks.portfolio import RATING


def poisson(table):
    import statsmodels.api as sm

    family, exposure = sm.families.Poisson(), table["exposure"]
    results = sm.GLM.from_formula(
        f"claims ~ {RATING}", table, family=family, exposure=exposure
    ).fit()
    return {"age": results.params["age"], "age_error": results.bse["age"]}
