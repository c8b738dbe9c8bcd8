"""Actual against expected, by any column."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from credfit.dataframes.frames import as_table, column_or_values
from credfit.dataframes.labels import classes_of
from credfit.errors import check_whole, suggest_keywords
from credfit.numerics.jet import Array
from credfit.validation.criteria import model_index
from credfit.validation.holdout import Holdout, hold_out
from credfit.validation.scores import equal_bands


def bands_of(values: pd.Series, volume: Array, bins: int) -> tuple[Array, list[Any]]:
    """As `classes_of`, but with many numbers or dates cut into bands of equal volume."""
    codes, labels = classes_of(values)
    known = np.array([label is not np.nan for label in labels])
    distinct, is_category = pd.Index(labels[: known.sum()]), values.dtype == "category"
    if is_category or distinct.dtype.kind not in "iufM" or len(distinct) <= bins:
        return codes, labels
    band = equal_bands(1.0 + np.arange(len(distinct)), np.bincount(codes, volume)[known], bins)
    ends = pd.Series(distinct).groupby(band).agg(["min", "max"]).itertuples(index=False)
    bands = [pd.Interval(low, high, "both") for low, high in ends]
    return np.append(band, len(bands))[codes], bands + labels[known.sum() :]


def balance_table(held: Holdout, codes: Array, labels: list[Any], name: Any) -> pd.DataFrame:
    """The ratio's variance is the sandwich by policyholder, and its limits are on the log scale."""
    cell, pairs = pd.factorize(codes * (held.groups.max() + 1) + held.groups)
    owner, size = pairs // (held.groups.max() + 1), len(labels)
    losses, members = np.bincount(cell, held.weight * held.y), np.bincount(owner, minlength=size)
    volume, actual = np.bincount(codes, held.volume, size), np.bincount(owner, losses, size)
    tables = []
    for premium in held.premiums.values():
        premiums = np.bincount(cell, held.weight * premium)
        expected = np.bincount(owner, premiums, size)
        with np.errstate(all="ignore"):  # one policyholder, or no claim, gives no interval
            ratio = actual / expected
            squares = np.bincount(owner, (losses - ratio[owner] * premiums) ** 2, size)
            error = np.sqrt(squares * members / (members - 1)) / np.abs(actual)
            half = special.stdtrit(members - 1, 0.975) * error
            ends = np.sort([ratio * np.exp(-half), ratio * np.exp(half)], axis=0)
        columns = {"volume": volume, "actual": actual, "expected": expected, "ratio": ratio}
        tables.append(pd.DataFrame(columns | {"lower": ends[0], "upper": ends[1]}))
    classes = pd.Index(labels, dtype=object, tupleize_cols=False, name=name)
    classes = classes.infer_objects() if labels[-1] is not np.nan else classes
    models = model_index(held.premiums)
    index = pd.MultiIndex.from_arrays(
        [models.repeat(size), classes[np.tile(range(size), len(models))]]
    )
    return pd.concat(tables).set_axis(index)


@suggest_keywords
def actual_vs_expected(
    models: Mapping[Any, Any],
    data: Any,
    *,
    by: Any,
    bins: int = 10,
    actual: Any = None,
    weights: Any = None,
    unseen: str = "raise",
) -> pd.DataFrame:
    """What happened against what each model expected, in each class of a column.

    Parameters
    ----------
    models, data
        As in `validate`.
    by : str or array
        A rating factor, or any other column. Rows where it is missing make a class of their own.
    bins : int
        Numbers or dates with more distinct values are cut into this many bands of equal volume.
        To keep codes apart, give them as text or as categories.
    actual, weights, unseen
        As in `validate`.

    Returns
    -------
    DataFrame
        By model and class: the ``volume``, the ``actual`` and ``expected`` totals, their ``ratio``,
        and its 95% limits ``lower`` and ``upper``. A class with no claim, or with one policyholder,
        has no limits.

    Raises
    ------
    DataError
        As in `validate`.

    Warns
    -----
    DataWarning
        As in `validate`.

    See Also
    --------
    credfit.plots.actual_vs_expected : The same as a chart.

    Notes
    -----
    The limits allow for dependence between a policyholder's rows, and assume no distribution. In
    a class with few claims and a heavy tail, the upper one is too low.

    Examples
    --------
    >>> import credfit as cf
    >>> train, test = cf.holdout_split(cf.datasets.simulate_portfolio(2000, seed=0), time="year")
    >>> results = cf.MVNB.from_formula("claims ~ sex", train, groups="policy").fit()
    >>> cf.actual_vs_expected({"MVNB": results}, test, by="cover").loc["MVNB"].index.tolist()
    ['comprehensive', 'fire_theft', 'third_party']
    """
    check_whole("bins", bins, 1)
    values = column_or_values(table := as_table(data), by, "by")
    held = hold_out(models, table, actual, weights, unseen)
    return balance_table(held, *bands_of(values[held.rows], held.volume, bins), values.name)
