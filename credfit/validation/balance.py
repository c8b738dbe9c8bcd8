"""The public `actual_vs_expected`, which compares claims with premiums in each class of a column.

A *class* is one value of the column, or a band of values. Classes are passed around as ``codes``,
which number each row's class from 0, and ``labels``, which name the classes. A `Holdout` has for
each test row the actual value ``y``, its ``weight``, its ``volume`` (such as the exposure), its
policyholder (``groups``) and each model's premium. The report uses these tables too.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from credfit.dataframes.frames import as_table, column_or_values
from credfit.dataframes.labels import factorize_sorted
from credfit.errors import check_integer, suggest_keywords
from credfit.numerics.jet import Array
from credfit.validation.criteria import model_index
from credfit.validation.holdout import Holdout, price_holdout
from credfit.validation.scores import equal_volume_bands


def classes_or_bands(values: pd.Series, volume: Array, bins: int) -> tuple[Array, list[Any]]:
    """Return the codes and the labels of a column's classes, in ascending order.

    Numbers or dates with more than ``bins`` distinct values are cut into bands of about equal
    volume, each labelled by a closed Interval. Missing values make a last class, labelled NaN.
    """
    codes, labels = factorize_sorted(values)
    is_present = np.array([label is not np.nan for label in labels])
    distinct = pd.Index(labels[: is_present.sum()])
    is_number_or_date = values.dtype != "category" and distinct.dtype.kind in "iufM"
    if not is_number_or_date or len(distinct) <= bins:
        return codes, labels
    # The distinct values are sorted, so their positions order them as the values would.
    positions = 1.0 + np.arange(len(distinct))
    band_of_value = equal_volume_bands(positions, np.bincount(codes, volume)[is_present], bins)
    ends = pd.Series(distinct).groupby(band_of_value).agg(["min", "max"])
    bands = [pd.Interval(low, high, "both") for low, high in ends.itertuples(index=False)]
    band_of_code = np.append(band_of_value, len(bands))  # The last entry is for missing values.
    return band_of_code[codes], bands + labels[len(distinct) :]


def _model_and_class_index(models: pd.Index, labels: list[Any], name: Any) -> pd.MultiIndex:
    """Return an index of all classes for the first model, then all for the second, and so on."""
    classes = pd.Index(labels, dtype=object, tupleize_cols=False, name=name)
    if labels[-1] is not np.nan:  # Beside NaN, integer labels would become floats.
        classes = classes.infer_objects()
    class_positions = np.tile(range(len(labels)), len(models))
    return pd.MultiIndex.from_arrays([models.repeat(len(labels)), classes[class_positions]])


def balance_table(holdout: Holdout, codes: Array, labels: list[Any], name: Any) -> pd.DataFrame:
    """Return the table that `actual_vs_expected` describes. ``name`` is that of the column.

    In a class with m policyholders, let a_i and e_i be the actual and the expected total of
    policyholder i, and R = sum(a_i) / sum(e_i). The cluster-robust standard error of log R is

        se = sqrt(m / (m - 1) * sum((a_i - R e_i)^2)) / |sum(a_i)|.

    The limits are R exp(-t se) and R exp(t se), where t is the 97.5% quantile of Student's t with
    m - 1 degrees of freedom.
    """
    n_classes = len(labels)
    n_groups = holdout.groups.max() + 1
    # A cluster is the rows of one policyholder in one class.
    cluster, cluster_keys = pd.factorize(codes * n_groups + holdout.groups)
    class_of_cluster = cluster_keys // n_groups
    n_clusters = np.bincount(class_of_cluster, minlength=n_classes)
    cluster_actual = np.bincount(cluster, holdout.weight * holdout.y)
    actual = np.bincount(class_of_cluster, cluster_actual, n_classes)
    volume = np.bincount(codes, holdout.volume, n_classes)
    tables = []
    for premium in holdout.premiums.values():
        cluster_expected = np.bincount(cluster, holdout.weight * premium)
        expected = np.bincount(class_of_cluster, cluster_expected, n_classes)
        with np.errstate(all="ignore"):  # A class with one policyholder or no claim gets NaN.
            ratio = actual / expected
            residuals = cluster_actual - ratio[class_of_cluster] * cluster_expected
            sum_of_squares = np.bincount(class_of_cluster, residuals**2, n_classes)
            std_error = np.sqrt(sum_of_squares * n_clusters / (n_clusters - 1)) / np.abs(actual)
            margin = special.stdtrit(n_clusters - 1, 0.975) * std_error
            # A negative ratio reverses the order of the limits.
            lower, upper = np.sort([ratio * np.exp(-margin), ratio * np.exp(margin)], axis=0)
        totals = pd.DataFrame({"volume": volume, "actual": actual, "expected": expected})
        tables.append(totals.assign(ratio=ratio, lower=lower, upper=upper))
    index = _model_and_class_index(model_index(holdout.premiums), labels, name)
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
    """Compare the actual total with each model's expected total, in each class of a column.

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
    credfit.plots.actual_vs_expected : Draws this table.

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
    check_integer("bins", bins, 1)
    table = as_table(data)
    values = column_or_values(table, by, "by")
    holdout = price_holdout(models, table, actual, weights, unseen)
    codes, labels = classes_or_bands(values[holdout.rows], holdout.volume, bins)
    return balance_table(holdout, codes, labels, values.name)
