"""Information criteria side by side."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from credfit.compound.compound import Compound
from credfit.errors import DataError, suggest_keywords
from credfit.results.inference import check_comparable
from credfit.results.results import Results


def check_named(models: Any) -> None:
    if not isinstance(models, Mapping) or not models:
        raise DataError("Give the models as a dictionary from names to models, with at least one.")


@suggest_keywords
def compare(models: Mapping[Any, Results | Compound]) -> pd.DataFrame:
    """The likelihood, AIC and BIC of several fits to the same observations.

    Fits on different rows or responses are refused, and so are REML fits beside other methods or
    other formulas.

    Parameters
    ----------
    models : mapping
        Results by name.

    Returns
    -------
    DataFrame
        A row for each model, with ``llf``, ``k_params``, ``aic`` and ``bic``.

    Raises
    ------
    DataError
        If the likelihoods cannot be compared.

    See Also
    --------
    validate : Scores on periods that the models have not seen.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
    >>> fits = {
    ...     model.__name__: model.from_formula("claims ~ sex", data, groups="policy").fit()
    ...     for model in (cf.PoissonGLM, cf.MVNB)
    ... }
    >>> cf.compare(fits)["aic"].idxmin()
    'MVNB'
    """
    check_named(models)
    parts = {}
    for name, fit in models.items():
        if not isinstance(fit, Results | Compound):
            raise DataError(f"{name!r} is not a fitted model. Did you leave out .fit()?")
        parts[name] = [part.fit for part in fit._pricer.parts]
    if len({len(fits) for fits in parts.values()}) > 1:
        raise DataError(
            "A Compound and a single model have different responses: compare like with like."
        )
    for fits in zip(*parts.values(), strict=True):
        check_comparable(dict(zip(parts, fits, strict=True)))
    rows = [(fit.llf, fit._pricer.k_params, fit.aic, fit.bic) for fit in models.values()]
    return pd.DataFrame(rows, model_index(models), ["llf", "k_params", "aic", "bic"])


def model_index(models: Mapping[Any, Any]) -> pd.Index:
    return pd.Index(list(models), name="model", tupleize_cols=False)
