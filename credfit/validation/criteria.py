"""The public `compare`, which tabulates the information criteria of several fitted models.

A fitted model is a `Results`, or a `Compound` of a frequency and a severity model. The module also
has the checks of the argument ``models``, a dictionary from names to models, that all validation
functions take.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from credfit.compound.compound import Compound
from credfit.errors import DataError, suggest_keywords
from credfit.rates.rate_table import RateTable
from credfit.results.inference import check_comparable
from credfit.results.results import Results
from credfit.validation.models import SeveralPerils


def check_model_mapping(models: Any) -> None:
    if not isinstance(models, Mapping) or isinstance(models, SeveralPerils) or not models:
        raise DataError("Give the models as a dictionary from names to models, with at least one.")


def not_fitted_error(name: Any) -> DataError:
    return DataError(f"{name!r} is not a fitted model. Did you leave out .fit()?")


def model_index(models: Mapping[Any, Any]) -> pd.Index:
    """Return the models' names as the index of a table. A name that is a tuple stays one label."""
    return pd.Index(list(models), name="model", tupleize_cols=False)


@suggest_keywords
def compare(models: Mapping[Any, Results | Compound]) -> pd.DataFrame:
    """Tabulate the log-likelihood, AIC and BIC of several fits to the same observations.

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
    check_model_mapping(models)
    # A single model has one component. A Compound has two: its frequency and its severity.
    components = {}
    for name, model in models.items():
        if isinstance(model, RateTable | SeveralPerils):
            raise DataError(
                f"{name!r} has no single likelihood. Use validate, or compare its fits."
            )
        if not isinstance(model, Results | Compound):
            raise not_fitted_error(name)
        components[name] = [part.fit for part in model._pricer.parts]
    if len({len(fits) for fits in components.values()}) > 1:
        raise DataError(
            "A Compound and a single model have different responses: compare like with like."
        )
    for corresponding_fits in zip(*components.values(), strict=True):
        check_comparable(dict(zip(models, corresponding_fits, strict=True)))
    rows = [(model.llf, model._pricer.k_params, model.aic, model.bic) for model in models.values()]
    return pd.DataFrame(rows, index=model_index(models), columns=["llf", "k_params", "aic", "bic"])
