"""`RateTable` is the public class of a tariff that has left its model.

Its methods check their arguments and hand the work on. The numbers are in its `Filing`, whose
``tariff`` has the base rate and the tables, and which also lists the edits.
"""

from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import as_table
from credfit.errors import check_choice, check_integer, suggest_keywords, warn_all
from credfit.files.writing import PathLike
from credfit.rates import edits
from credfit.rates.filing import Filing
from credfit.rates.keys import UNLISTED, Levels
from credfit.rates.records import filing_record
from credfit.rates.sql import select_statement
from credfit.rates.workbook.writer import write_rate_workbook
from credfit.saving.codec import encode
from credfit.saving.document import write_document


def refuses_unlisted(unseen: str) -> bool:
    """Check the argument ``unseen``, and say whether it makes an unlisted level an error."""
    check_choice("unseen", unseen, ("raise", "nan"))
    return unseen == "raise"


class RateTable:
    """A tariff as tables of multipliers, which a rating system can load.

    The premium is the exposure, times `base_rate`, one relativity from each of the `tables`, the
    policyholder's `experience` factor and the `loadings`. If the model had an offset, its
    exponential multiplies the premium too.

    A rate table is made by the ``rate_table`` method of a fitted model, by `credfit.read_rates` or
    by `credfit.load`. It never changes: each edit returns a new one.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
    >>> results = cf.PoissonGLM.from_formula("claims ~ cover", data, exposure="exposure").fit()
    >>> rates = results.rate_table(data).override("cover", {"fire_theft": 0.8}).rebalance(data)
    >>> rates.tables["cover"].round(1)["relativity"].tolist()
    [1.0, 0.8, 0.5]
    """

    def __init__(self, _filing: Filing) -> None:
        self._filing = _filing

    def __repr__(self) -> str:
        tariff = self._filing.tariff
        names = "; ".join(table.name for table in tariff.tables) or "none"
        return f"<RateTable: base rate {tariff.base_rate:,.6g}, tables {names}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def base_rate(self) -> float:
        """The premium for one unit of exposure where every relativity is 1, before the loadings."""
        return self._filing.tariff.base_rate

    @property
    def loadings(self) -> pd.Series:
        """The factor of each named loading."""
        return pd.Series(self._filing.tariff.loadings, dtype=float)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """A copy of each table, under the name of its column or of its columns.

        A table has a column of levels for each variable, or ``lower`` and ``upper`` for bands, and
        then ``relativity`` and ``exposure``. In a table of several variables the bands are headed
        like ``age_lower``. A credibility term's table ends with the row "(not listed)".
        """
        return {table.name: table.to_frame() for table in self._filing.tariff.tables}

    @property
    def experience(self) -> pd.Series:
        """The experience factor of each known policyholder. Anyone else has 1."""
        table = self._filing.tariff.experience
        if table is None:
            return pd.Series(dtype=float, name="experience")
        (key,) = table.keys
        assert isinstance(key, Levels)
        rows = np.flatnonzero(table.cells[:, 0] != UNLISTED)
        ids = key.levels[table.cells[rows, 0]].rename(key.column)
        return pd.Series(table.relativity[rows], ids, name="experience")

    @suggest_keywords
    def predict_premium(self, data: Any, *, unseen: str = "raise") -> pd.Series:
        """Return the premium of each row, from the tables alone.

        Parameters
        ----------
        data : table
            The risks to price. Any column of periods is ignored, since the tables are for one.
        unseen : {"raise", "nan"}
            What a level gets that its table does not list: an error, or NaN with a warning.

        Returns
        -------
        Series
            The premiums, with the index of ``data``.

        Raises
        ------
        DataError
            If a column is absent, or a level is not listed.

        Warns
        -----
        DataWarning
            If a row has a missing value, and so gets NaN. Also if a new id or level looks like a
            listed one in another spelling.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.PoissonGLM.from_formula("claims ~ cover + ncd", data).fit()
        >>> premiums = results.rate_table(data).predict_premium(data)
        >>> bool((premiums - results.predict_premium(data)).abs().max() < 1e-12)
        True
        """
        risks = as_table(data)
        premium, notes = self._filing.tariff.premium(risks, refuses_unlisted(unseen))
        warn_all(notes)
        return pd.Series(premium, risks.index, name="premium", copy=False)

    @suggest_keywords
    def explain_premium(self, data: Any, *, unseen: str = "raise") -> pd.DataFrame:
        """Return the premium of each row, with a column for each of its factors.

        Parameters
        ----------
        data, unseen
            As in `predict_premium`.

        Returns
        -------
        DataFrame
            ``exposure``, ``base_rate``, a column for each table, ``offset``, ``experience`` and a
            column for each loading, as far as the tariff has them. Their product is the last
            column, ``premium``.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.MVNB.from_formula("claims ~ cover", data, groups="policy").fit()
        >>> list(results.scaled(1.3, name="expenses").rate_table(data).explain_premium(data))
        ['base_rate', 'cover', 'experience', 'expenses', 'premium']
        """
        table, notes = self._filing.tariff.explain(as_table(data), refuses_unlisted(unseen))
        warn_all(notes)
        return table

    @suggest_keywords
    def override(self, name: str, relativities: Any) -> "RateTable":
        """Set some relativities of one table by hand.

        Parameters
        ----------
        name : str
            The table, as `tables` names it.
        relativities : mapping
            The new relativity of each level. A band is named by its lower edge, which for the first
            band is ``float("-inf")``. A row of a table of several variables is named by a tuple.

        Returns
        -------
        RateTable

        Raises
        ------
        DataError
            If the table or a level is unknown, or a relativity is not positive.

        See Also
        --------
        rebalance : Restores the total premium afterwards.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> rates = cf.PoissonGLM.from_formula("claims ~ sex", data).fit().rate_table(data)
        >>> rates.override("sex", {"female": 0.9}).tables["sex"]["relativity"].tolist()
        [0.9, 1.0]
        """
        table, changes = edits.override(self._filing.table(name), relativities)
        description = f"Set by hand, {name}: {edits.list_changes(changes)}"
        return RateTable(self._filing.edited(self._filing.tariff.with_tables([table]), description))

    @suggest_keywords
    def monotone(self, name: str, direction: str) -> "RateTable":
        """Replace one table by the nearest one that never falls, or never rises.

        This is the isotonic regression of the relativities, weighted by exposure. Numbers are taken
        in ascending order, and other levels in the order of the table. A table of several variables
        is made monotone in its one numeric variable, for each level of the others.

        Parameters
        ----------
        name : str
            The table, as `tables` names it.
        direction : {"increasing", "decreasing"}

        Returns
        -------
        RateTable

        Raises
        ------
        DataError
            If the table is unknown, or has several variables and not exactly one numeric one.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> rates = cf.PoissonGLM.from_formula("claims ~ C(ncd)", data).fit().rate_table(data)
        >>> rates.monotone("ncd", "decreasing").tables["ncd"]["relativity"].is_monotonic_decreasing
        True
        """
        check_choice("direction", direction, ("increasing", "decreasing"))
        table = edits.monotone(self._filing.table(name), direction == "increasing")
        tariff = self._filing.tariff.with_tables([table])
        return RateTable(self._filing.edited(tariff, f"Made {direction}: {name}"))

    @suggest_keywords
    def rounded(self, digits: int) -> "RateTable":
        """Round the relativities of all tables. The base rate and the experience factors stay.

        Parameters
        ----------
        digits : int
            The number of decimals to keep.

        Returns
        -------
        RateTable

        Raises
        ------
        DataError
            If a relativity would be rounded to zero.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
        >>> rates = cf.PoissonGLM.from_formula("claims ~ cover", data).fit().rate_table(data)
        >>> rates.rounded(1).tables["cover"]["relativity"].tolist()
        [1.0, 0.9, 0.5]
        """
        check_integer("digits", digits, 0)
        tariff = self._filing.tariff
        tariff = tariff.with_tables([edits.rounded(table, digits) for table in tariff.tables])
        return RateTable(self._filing.edited(tariff, f"Rounded to {digits} decimals"))

    @suggest_keywords
    def rebalance(self, data: Any) -> "RateTable":
        """Move the base rate, so that these risks pay in total what they did before all the edits.

        Parameters
        ----------
        data : table
            The risks. Those that have no price are left out, with a warning.

        Returns
        -------
        RateTable

        Raises
        ------
        DataError
            If a column is absent, or no row has a premium.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> rates = cf.PoissonGLM.from_formula("claims ~ sex", data).fit().rate_table(data)
        >>> edited = rates.override("sex", {"female": 2.0}).rebalance(data)
        >>> round(edited.predict_premium(data).sum()) == int(data["claims"].sum())
        True
        """
        return RateTable(self._filing.rebalanced(as_table(data)))

    def summary(self) -> Any:
        """Summarise the tables, the edits, and the largest difference from the model's premium.

        The difference, and each edit's effect on the total premium, are those in the ``data`` from
        which the rate table was made.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> rates = cf.PoissonGLM.from_formula("claims ~ sex", data).fit().rate_table(data)
        >>> "Rounded to 2 decimals" in str(rates.rounded(2).summary())
        True
        """
        from credfit.rates.summary import summarise  # statsmodels is slow to load

        return summarise({"": self._filing})

    def to_excel(self, path: PathLike) -> None:
        """Write a workbook with a summary, a calculator, and a sheet for each table.

        The calculator's formulas price a risk that is typed in, and follow changes to the tables.
        This needs the ``files`` extra.

        Parameters
        ----------
        path : str or path
            It must end in ".xlsx".

        Raises
        ------
        DataError
            If the file cannot be written, or a table has more rows than a sheet has.

        See Also
        --------
        credfit.read_rates : Reads the workbook back, with any changes.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> rates = cf.PoissonGLM.from_formula("claims ~ sex", data).fit().rate_table(data)
        >>> rates.to_excel("tariff.xlsx")
        """
        write_rate_workbook({"": self._filing}, path)

    def to_sql(self, table: str | tuple[str, ...]) -> str:
        """Return one ``SELECT`` statement that adds the column ``premium`` to a table of risks.

        The statement contains all the tables. A risk with a missing value or an unlisted level gets
        NULL. As always in SQL, the rows come in no particular order unless you add ``ORDER BY``.

        Parameters
        ----------
        table : str or tuple
            The name of the table in the database. With a schema, give a tuple such as
            ``("pricing", "renewals")``.

        Returns
        -------
        str

        Examples
        --------
        >>> import sqlite3
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> rates = cf.PoissonGLM.from_formula("claims ~ sex", data).fit().rate_table(data)
        >>> database = sqlite3.connect(":memory:")
        >>> _ = data.to_sql("renewals", database)
        >>> rows = database.execute(rates.to_sql("renewals")).fetchall()
        >>> round(sum(row[-1] for row in rows)) == int(data["claims"].sum())
        True
        >>> database.close()
        """
        return select_statement({"": self._filing.tariff}, table)

    def save(self, path: PathLike) -> None:
        """Write the rate table to a JSON file that `credfit.load` opens.

        Parameters
        ----------
        path : str or path

        Raises
        ------
        DataError
            If the file cannot be written.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> rates = cf.PoissonGLM.from_formula("claims ~ sex", data).fit().rate_table(data)
        >>> rates.save("rates.json")
        >>> cf.load("rates.json").base_rate == rates.base_rate
        True
        """
        write_document(path, encode(filing_record(self._filing)))
