"""The public `backtest`: validation with a rolling origin.

Each of the last periods is held out in turn. The models are fitted on the periods before it, and
scored on it as `credfit.validate` would score them. A fitted model is a `Results`, or a `Compound`
of a frequency and a severity model.
"""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from credfit.dataframes.frames import as_table, column_or_values
from credfit.errors import CredfitWarning, DataError, suggest_keywords, warn
from credfit.formula.unseen import UnseenLevelRule
from credfit.numerics.jet import Array
from credfit.progress import progress_bar
from credfit.validation.criteria import check_model_mapping
from credfit.validation.holdout import check_can_price, price_holdout
from credfit.validation.models import PricingModel
from credfit.validation.scores import SCORES, check_score_options, score_table
from credfit.validation.split import last_periods


def _values_in_rows(table: pd.DataFrame, rows: Array, source: Any, name: str) -> pd.Series | None:
    """Return some rows of a column that is given by name or by its values. None stays None."""
    return None if source is None else column_or_values(table, source, name)[rows]


def _backtest_table(
    records: dict[tuple[Any, Any], dict[str, Any]], keys: list[tuple[Any, Any]], time_name: str
) -> pd.DataFrame:
    """Stack the scores or the error of each (model, period) in ``keys``, with the error last."""
    table = pd.DataFrame([records.get(key, {"error": "No model was fitted."}) for key in keys])
    leading = ["nobs", *SCORES]
    differences = [name for name in table.columns if name not in (*leading, "error")]
    table = table.reindex(columns=[*leading, *differences, "error"])
    table = table.astype({"nobs": "Int64", "error": object})
    return table.set_axis(pd.MultiIndex.from_tuples(keys, names=["model", time_name]))


@suggest_keywords
def backtest(
    models: Mapping[Any, Callable[[pd.DataFrame], Any]],
    data: Any,
    *,
    time: Any,
    periods: int = 3,
    actual: Any = None,
    weights: Any = None,
    power: float | None = None,
    unseen: str = "raise",
    bootstrap: int = 0,
    seed: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Run `validate` on each of the last periods, with every model fitted on the earlier ones.

    Parameters
    ----------
    models : mapping
        By name, a function from a training table to results. A Series of premiums for the rows of
        ``data`` may stand for one.
    data : table
        The rows of all periods.
    time : str or array
        The period of each row.
    periods : int
        How many periods to hold out in turn.
    actual, weights, power, unseen, bootstrap, seed
        As in `validate`.
    progress : bool, optional
        Whether to show a progress bar, as in ``fit``.

    Returns
    -------
    DataFrame
        The scores by model and period. A model that fails in a period has NaN there, a warning,
        and the reason in the column ``error``. If the first model fails, the other models'
        differences from it are NaN in that period too.

    Raises
    ------
    DataError
        If ``models`` has results and not functions, or there are too few periods.

    Warns
    -----
    CredfitWarning
        If a model fails in a period.

    See Also
    --------
    validate : Scores fitted models on one test table.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
    >>> def mvnb(train):
    ...     return cf.MVNB.from_formula("claims ~ sex", train, groups="policy").fit()
    >>> cf.backtest({"MVNB": mvnb}, data, time="year", periods=2).index.tolist()
    [('MVNB', 2019), ('MVNB', 2020)]
    """
    check_model_mapping(models)
    check_score_options(power, bootstrap)
    UnseenLevelRule.of(unseen)  # This refuses an unknown choice before any model is fitted.
    if any(isinstance(model, PricingModel) for model in models.values()):
        raise DataError("backtest fits the models itself: give functions from a table to results.")
    table = as_table(data)
    calendar, period, test_periods = last_periods(table, time, periods)
    has_actual = actual is not None
    baseline = next(iter(models))

    def fit_or_select_premiums(name: Any, test_period: int) -> Any:
        """Return the model fitted on the earlier periods, or the period's supplied premiums."""
        model = models[name]
        is_test = period == test_period
        if not callable(model):
            return _values_in_rows(table, is_test, model, name)
        results = model(table[period < test_period].copy())
        if not isinstance(results, PricingModel):
            raise DataError("The function must return results. Is .fit() missing?")
        check_can_price(results, table[is_test], unseen, has_actual)
        return results

    def score_period(candidates: dict[Any, Any], is_test: Array) -> pd.DataFrame:
        test_actual = _values_in_rows(table, is_test, actual, "actual")
        test_weights = _values_in_rows(table, is_test, weights, "weights")
        holdout = price_holdout(candidates, table[is_test], test_actual, test_weights, unseen)
        scores = score_table(holdout, power, bootstrap, seed)
        # Without the baseline, the differences would be from another model than in other periods.
        return scores if baseline in candidates else scores.filter(["nobs", *SCORES])

    records = {}
    with progress_bar(progress, "Backtest", "fits", len(test_periods) * len(models)) as advance:
        for test_period in test_periods:
            label = calendar.label(test_period)
            candidates = {}
            for name in models:
                try:
                    candidates[name] = fit_or_select_premiums(name, test_period)
                except Exception as error:  # The caller's own code may raise anything.
                    records[name, label] = {"error": f"{type(error).__name__}: {error}"}
                    warn(f"{name!r} failed for {label}: {error}", CredfitWarning)
                advance()
            # Unless the actual values are supplied, only a fitted model can say what they are.
            has_fitted_model = any(callable(models[name]) for name in candidates)
            if candidates and (has_actual or has_fitted_model):
                for name, row in score_period(candidates, period == test_period).iterrows():
                    records[name, label] = row.to_dict()
    keys = [(name, calendar.label(test_period)) for name in models for test_period in test_periods]
    return _backtest_table(records, keys, calendar.name)
