"""`RateBook` is the public class that has a `RateTable` for each peril, and adds their premiums.

Each rate table keeps its numbers in a `Filing`, whose ``tariff`` prices. The writers of the
summary, the workbook and the SQL take those by peril.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from credfit.dataframes.frames import as_table
from credfit.errors import DataError, suggest_keywords
from credfit.files.writing import PathLike
from credfit.peril_exposure import with_exposure_for_rates
from credfit.perils import check_peril_names, for_each_peril, look_up_peril
from credfit.rates.filing import Filing
from credfit.rates.rate_table import RateTable
from credfit.rates.records import book_record
from credfit.rates.sql import select_statement
from credfit.rates.workbook.writer import write_rate_workbook
from credfit.saving.codec import encode
from credfit.saving.document import write_document


class RateBook(Mapping[str, RateTable]):
    """The rate tables of several perils, which price, export and save as one.

    It is a mapping from the name of a peril to its `RateTable`. `MultiPeril.rate_table` makes one.
    To edit one peril's tables, make a new book with that peril replaced, as the example does.

    Parameters
    ----------
    perils : mapping
        A `RateTable` for each peril, all for the same period.

    Raises
    ------
    DataError
        If a value is no rate table, or two are for different periods.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> rates = cf.TweedieGLM.from_formula("total ~ sex", data).fit().rate_table(data)
    >>> book = cf.RateBook({"theft": rates, "glass": rates})
    >>> book = cf.RateBook({**book, "glass": book["glass"].override("sex", {"female": 0.9})})
    >>> list(book.explain_premium(data))
    ['theft', 'glass', 'premium']
    """

    @suggest_keywords
    def __init__(self, perils: Mapping[str, RateTable]) -> None:
        check_peril_names(perils)
        for name, rates in perils.items():
            if not isinstance(rates, RateTable):
                raise DataError(f"The peril {name!r} must have a rate table, not {rates!r}.")
        periods = {rates._filing.origin.period for rates in perils.values()} - {None}
        if len(periods) > 1:
            raise DataError(
                "The perils' tables are for the periods "
                f"{' and '.join(sorted(map(str, periods)))}. Make them all for one, with period=."
            )
        self._perils = dict(perils)

    def __getitem__(self, name: str) -> RateTable:
        return look_up_peril(self._perils, name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._perils)

    def __len__(self) -> int:
        return len(self._perils)

    def __repr__(self) -> str:
        return f"<RateBook: {', '.join(self)}>"

    @property
    def _filings(self) -> dict[str, Filing]:
        return {name: rates._filing for name, rates in self.items()}

    @suggest_keywords
    def predict_premium(self, data: Any, *, unseen: str = "raise") -> pd.Series:
        """Return the sum of the perils' premiums for each row.

        Parameters
        ----------
        data, unseen
            As in `RateTable.predict_premium`.

        Returns
        -------
        Series
            It is NaN in a row that any peril cannot price.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> rates = cf.TweedieGLM.from_formula("total ~ sex", data).fit().rate_table(data)
        >>> premiums = cf.RateBook({"a": rates, "b": rates}).predict_premium(data)
        >>> premiums.equals(2 * rates.predict_premium(data))
        True
        """
        return self.explain_premium(data, unseen=unseen)["premium"]

    @suggest_keywords
    def explain_premium(self, data: Any, *, unseen: str = "raise") -> pd.DataFrame:
        """Return a column with each peril's premium, and last their sum, ``premium``.

        Parameters
        ----------
        data, unseen
            As in `RateTable.predict_premium`.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> rates = cf.TweedieGLM.from_formula("total ~ sex", data).fit().rate_table(data)
        >>> list(cf.RateBook({"theft": rates}).explain_premium(data))
        ['theft', 'premium']
        """
        risks = as_table(data)

        def price(peril: str, rates: RateTable) -> Any:
            rows = with_exposure_for_rates(peril, rates._filing.tariff.exposure, risks)
            return rates.predict_premium(rows, unseen=unseen).to_numpy()

        premiums = for_each_peril(self, price)
        return pd.DataFrame(premiums | {"premium": sum(premiums.values())}, risks.index)

    def summary(self) -> Any:
        """Summarise the tables and the edits of each peril in turn, as `RateTable.summary` does.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> rates = cf.TweedieGLM.from_formula("total ~ sex", data).fit().rate_table(data)
        >>> "Rate table: theft" in str(cf.RateBook({"theft": rates}).summary())
        True
        """
        from credfit.rates.summary import summarise  # statsmodels is slow to load

        return summarise(self._filings)

    def to_excel(self, path: PathLike) -> None:
        """Write one workbook with the sheets of all perils, whose calculator adds them up.

        Parameters
        ----------
        path : str or path
            As in `RateTable.to_excel`.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> rates = cf.TweedieGLM.from_formula("total ~ sex", data).fit().rate_table(data)
        >>> cf.RateBook({"theft": rates, "glass": rates}).to_excel("tariff.xlsx")
        >>> cf.read_rates("tariff.xlsx")
        <RateBook: theft, glass>
        """
        write_rate_workbook(self._filings, path)

    def to_sql(self, table: str | tuple[str, ...]) -> str:
        """Return one ``SELECT`` statement that adds the sum of the perils' premiums as ``premium``.

        Parameters
        ----------
        table : str or tuple
            As in `RateTable.to_sql`.

        Returns
        -------
        str

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> rates = cf.TweedieGLM.from_formula("total ~ sex", data).fit().rate_table(data)
        >>> cf.RateBook({"theft": rates, "glass": rates}).to_sql("renewals")[:6]
        'SELECT'
        """
        tariffs = {name: filing.tariff for name, filing in self._filings.items()}
        return select_statement(tariffs, table)

    def save(self, path: PathLike) -> None:
        """Write the rate tables of all perils to one JSON file that `credfit.load` opens.

        Parameters
        ----------
        path : str or path

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> rates = cf.TweedieGLM.from_formula("total ~ sex", data).fit().rate_table(data)
        >>> cf.RateBook({"theft": rates}).save("rates.json")
        """
        write_document(path, encode(book_record(self._filings)))
