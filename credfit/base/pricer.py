"""The pricing calls that single models and compound tariffs have in common."""

from abc import ABC, abstractmethod
from functools import partial, singledispatch
from typing import Any, Unpack

import numpy as np
import pandas as pd

from credfit.base.query import Quotes
from credfit.base.tariff import relativity_table
from credfit.errors import DataError, check_keywords, check_share, suggest_keywords, warn
from credfit.files.writing import PathLike
from credfit.numerics.distribution import Distribution, Predictive
from credfit.portfolio.roles import Columns, without_none
from credfit.tables import cluster
from credfit.tables.frames import is_dask


@singledispatch
def write_model(results: Any, path: PathLike) -> None:
    """The saved format lies on a higher floor, which registers its writer here."""
    raise TypeError(f"{type(results).__name__} cannot be saved.")


def _price_partition(
    table: pd.DataFrame, pricer: "Pricer", task: str, unseen: str, given: dict[str, Any]
) -> Any:
    priced, notes = pricer._priced(task, table, unseen, given)
    for note in notes:
        cluster.warn_client(note)
    return priced


class Pricer(ABC):
    """A task is "prior", "premium", "explain" or "distribution"."""

    @property
    @abstractmethod
    def _keywords(self) -> list[str]: ...

    @abstractmethod
    def _query(self, task: str, data: Any, unseen: Any, given: dict[str, Any]) -> Quotes: ...

    @abstractmethod
    def _prior(self, quotes: Any) -> np.ndarray: ...

    @abstractmethod
    def _explain(self, quotes: Any) -> dict[str, np.ndarray]: ...

    @abstractmethod
    def _distribution(self, quotes: Any) -> Predictive: ...

    @abstractmethod
    def _log_relativities(self, grids: dict[str, tuple[float, ...]]) -> pd.DataFrame: ...

    @abstractmethod
    def _state(self) -> Any:
        """All that a saved file holds."""

    @abstractmethod
    def _shipped(self) -> Any:
        """These results as a lazy object for Dask's workers."""

    def _premium(self, quotes: Any) -> np.ndarray:
        return self._explain(quotes)["premium"]

    @property
    def _explained_columns(self) -> list[str]:
        """Known beforehand where a Dask table can be priced."""
        return []

    @abstractmethod
    def summary(self, alpha: float = 0.05) -> Any: ...

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _priced(
        self, task: str, data: Any, unseen: Any, given: dict[str, Any]
    ) -> tuple[Any, list[str]]:
        with np.errstate(all="ignore"):  # the table reports what is not finite
            quotes = self._query(task, data, unseen, given)
            if task == "explain":
                return quotes.table(self._explain(quotes)), quotes.notes
            premium = self._prior(quotes) if task == "prior" else self._premium(quotes)
        return quotes.table({"premium": premium})["premium"].rename(task), quotes.notes

    def _given(self, caller: str, columns: Any) -> dict[str, Any]:
        given = without_none(columns)
        check_keywords(f"{caller}()", given, ["data", "unseen", *self._keywords])
        return given

    def _price(self, task: str, data: Any, unseen: Any, given: dict[str, Any]) -> Any:
        if is_dask(data) and self._explained_columns:
            like = pd.DataFrame(columns=self._explained_columns, dtype=float)
            price = partial(_price_partition, task=task, unseen=unseen, given=given)
            shape = like if task == "explain" else like["premium"].rename(task)
            return cluster.map_table(data, price, self._shipped(), shape, given)
        priced, notes = self._priced(task, data, unseen, given)
        for note in notes:
            warn(note)
        return priced

    def predict(self, data: Any, *, unseen: str = "raise", **columns: Unpack[Columns]) -> pd.Series:
        """The a priori mean of each row, without the policyholder's experience.

        Parameters
        ----------
        data : table
            The rows to price.
        unseen : {"raise", "base", "nan", "latest"}
            What to do with a level that the fit never saw, or never saw a claim in. "latest"
            prices a later period under ``C(year)`` at the last fitted one, and raises for any
            other level.
        **columns
            ``exposure``, ``offset`` and the model's other column keywords, as names or arrays.
            One that the model was given as an array must be given again. A severity model
            predicts the size of a single claim unless ``counts`` is given here.

        Returns
        -------
        Series
            With the index of ``data``.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.PoissonGLM.from_formula("claims ~ sex", data, exposure="exposure").fit()
        >>> round(results.predict(data).sum()) == int(data["claims"].sum())
        True
        """
        return self._price("prior", data, unseen, self._given("predict", columns))

    def predict_premium(
        self, data: Any = None, *, unseen: str = "raise", **columns: Unpack[Columns]
    ) -> pd.Series:
        """The credibility premium: the expected response, given the history.

        Parameters
        ----------
        data : table, optional
            The rows to price. Without it, each policyholder is priced for one unit of exposure
            in its next period, at the covariates of its latest row, with the ``time`` column
            moved on by one period.
        unseen, **columns
            As in `predict`.

        Returns
        -------
        Series
            With the index of ``data``, or by policyholder. A row with a missing value gets NaN,
            with a warning.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> train, test = cf.holdout_split(data, time="year")
        >>> results = cf.MVNB.from_formula("claims ~ sex", train, groups="policy").fit()
        >>> results.predict_premium(test).index.equals(test.index)
        True
        """
        return self._price("premium", data, unseen, self._given("predict_premium", columns))

    def explain_premium(
        self, data: Any = None, *, unseen: str = "raise", **columns: Unpack[Columns]
    ) -> pd.DataFrame:
        """The premium with the parts that it is made of.

        Parameters
        ----------
        data, unseen, **columns
            As in `predict_premium`.

        Returns
        -------
        DataFrame
            The results class lists its columns. The last is ``premium``.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.MVNB.from_formula("claims ~ 1", data, groups="policy").fit()
        >>> list(results.explain_premium())
        ['prior', 'factor', 'periods', 'actual', 'expected', 'premium']
        """
        return self._price("explain", data, unseen, self._given("explain_premium", columns))

    def get_distribution(
        self, data: Any, *, unseen: str = "raise", **columns: Unpack[Columns]
    ) -> Distribution:
        """The predictive distribution of each row, given the history.

        The parameters are taken as known.

        Parameters
        ----------
        data, unseen, **columns
            As in `predict`.

        Returns
        -------
        Distribution

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.MVNB.from_formula("claims ~ sex", data, groups="policy").fit()
        >>> results.get_distribution(data.head(3)).ppf(0.5)
        array([0., 0., 0.])
        """
        quotes = self._query("distribution", data, unseen, self._given("get_distribution", columns))
        empty = quotes.valid & (quotes.volume == 0) & np.isfinite(quotes.predictor)
        if empty.any():
            raise DataError(
                "An average of no claims or no weight has no distribution: "
                f"{quotes.describe(empty)}."
            )
        with np.errstate(all="ignore"):
            law = self._distribution(quotes)
            quotes.check_finite(law.mean())
        for note in quotes.notes:
            warn(note)
        return Distribution(law, quotes.valid)

    @suggest_keywords
    def relativities(self, alpha: float = 0.05) -> pd.DataFrame:
        """The a priori tariff as a table of multipliers.

        A row's mean is the base rate, times the multiplier of its level in each term, times each
        "per unit" multiplier to the power of that term's value, times its exposure and the
        exponential of its offset. A spline or a centred term is tabulated on a grid.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``term``, ``level``, ``relativity``, its limits ``lower`` and ``upper``, and the
            level's ``exposure`` and ``claims`` in the fit.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.PoissonGLM.from_formula("claims ~ sex + ncd", data).fit()
        >>> results.relativities()[["term", "level"]].to_numpy().tolist()
        [['base rate', ''], ['sex', 'female'], ['sex', 'male'], ['ncd', 'per unit']]
        """
        check_share("alpha", alpha)
        return relativity_table(self._log_relativities({}), alpha)

    def save(self, path: PathLike) -> None:
        """Write the model to a JSON file that `credfit.load` opens.

        The file holds the formula, the estimates and each policyholder's sums, not the table.

        Parameters
        ----------
        path : str or path

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> cf.MVNB.from_formula("claims ~ sex", data, groups="policy").fit().save("model.json")
        """
        write_model(self, path)
