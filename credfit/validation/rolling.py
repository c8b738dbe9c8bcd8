"""Validation over several periods, each priced from the periods before it."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from credfit.compound.compound import Compound
from credfit.dataframes.frames import as_table, column_or_values
from credfit.errors import CredfitWarning, DataError, suggest_keywords, warn
from credfit.formula.unseen import Unseen
from credfit.progress import progress_bar
from credfit.results.results import Results
from credfit.validation.criteria import check_named
from credfit.validation.holdout import at_observed_counts, hold_out, target_of
from credfit.validation.scores import SCORES, check_options, score
from credfit.validation.split import last_periods


def check_prices(
    fit: Results | Compound, test: pd.DataFrame, unseen: str | Unseen, has_actual: bool
) -> list[str]:
    """Raise whatever would keep this one model from being scored, and give its warnings."""
    target = target_of(fit, test, has_actual)
    rows = ~pd.isna(target.y)
    return fit._pricer.priced("premium", test[rows], unseen, at_observed_counts(target, rows))[1]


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
    """`validate` on each of the last periods, with every model fitted on the earlier ones alone.

    Parameters
    ----------
    models : mapping
        By name, a function from a training table to results. A Series of premiums for the rows of
        ``data`` may stand for one.
    data : table
    time : str or array
        The period of each row.
    periods : int
        How many periods to hold out in turn.
    actual, weights, power, unseen, bootstrap, seed
        As in `validate`.
    progress : bool, optional
        As in ``fit``.

    Returns
    -------
    DataFrame
        The scores by model and period. A model that fails in a period has NaN there, a warning,
        and the reason in the column ``error``. If it is the first, that period's differences are
        NaN too.

    Raises
    ------
    DataError
        If ``models`` holds results and not functions, or there are too few periods.

    Warns
    -----
    CredfitWarning
        If a model fails in a period.

    See Also
    --------
    validate : One held-out table.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
    >>> def mvnb(train):
    ...     return cf.MVNB.from_formula("claims ~ sex", train, groups="policy").fit()
    >>> cf.backtest({"MVNB": mvnb}, data, time="year", periods=2).index.tolist()
    [('MVNB', 2019), ('MVNB', 2020)]
    """
    check_named(models)
    check_options(power, bootstrap)
    Unseen.of(unseen)
    if any(isinstance(model, Results | Compound) for model in models.values()):
        raise DataError("backtest fits the models itself: give functions from a table to results.")
    table = as_table(data)
    calendar, period, held = last_periods(table, time, periods)
    scores = {}
    with progress_bar(progress, "Backtest", "fits", len(held) * len(models)) as tick:
        for current in held:
            label, rows = calendar.label(current), period == current

            def own(source: Any, name: str, rows: Any = rows) -> Any:
                return None if source is None else column_or_values(table, source, name)[rows]

            fits = {}
            for name, model in models.items():
                try:
                    train = table[period < current].copy()
                    fit = model(train) if callable(model) else own(model, name)
                    if isinstance(fit, Results | Compound):
                        check_prices(fit, table[rows], unseen, actual is not None)
                    elif callable(model):
                        raise DataError("The function must return results. Is .fit() missing?")
                    fits[name] = fit
                except Exception as error:  # the caller's own code may raise anything
                    scores[name, label] = {"error": f"{type(error).__name__}: {error}"}
                    warn(f"{name!r} failed for {label}: {error}", CredfitWarning)
                tick()
            if fits and (actual is not None or any(callable(models[name]) for name in fits)):
                observed = own(actual, "actual"), own(weights, "weights")
                scored = score(
                    hold_out(fits, table[rows], *observed, unseen), power, bootstrap, seed
                )
                if next(iter(models)) not in fits:
                    scored = scored.filter(["nobs", *SCORES])
                scores |= {(name, label): row.to_dict() for name, row in scored.iterrows()}
    keys = [(name, calendar.label(current)) for name in models for current in held]
    result = pd.DataFrame([scores.get(key, {"error": "No model was fitted."}) for key in keys])
    columns = dict.fromkeys(["nobs", *SCORES, *result.columns.drop("error", errors="ignore")])
    result = result.reindex(columns=[*columns, "error"]).astype({"nobs": "Int64", "error": object})
    return result.set_axis(pd.MultiIndex.from_tuples(keys, names=["model", calendar.name]))
