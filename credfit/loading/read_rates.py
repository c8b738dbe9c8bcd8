"""The public `read_rates`, which opens the workbook of a rate table."""

import numpy as np

from credfit.files.writing import PathLike
from credfit.rates.rate_book import RateBook
from credfit.rates.rate_table import RateTable
from credfit.rates.workbook.reader import read_rate_workbook


def read_rates(workbook: PathLike) -> RateTable | RateBook:
    """Read a workbook that `RateTable.to_excel` wrote, with any changes made by hand since.

    The base rate, the loadings, the relativities, the edges of the bands and the experience factors
    may all have been changed. Rows may have been added, removed or sorted, and other columns added.
    Each change is listed among the edits in ``summary()``. The file is data: only the values of its
    cells are read. This needs the ``files`` extra.

    Parameters
    ----------
    workbook : str or path

    Returns
    -------
    RateTable or RateBook
        It is a rate book if the workbook has several perils.

    Raises
    ------
    DataError
        If bands overlap or leave a gap, a level is repeated, a cell that needs a positive number
        has none, or a sheet is missing. The message names the sheet and the cell.

    Warns
    -----
    DataWarning
        If a level has been removed.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> rates = cf.PoissonGLM.from_formula("claims ~ sex", data).fit().rate_table(data)
    >>> rates.to_excel("tariff.xlsx")
    >>> cf.read_rates("tariff.xlsx").predict_premium(data).equals(rates.predict_premium(data))
    True
    """
    with np.errstate(all="ignore"):  # Pricing refuses a premium that overflows.
        filings = read_rate_workbook(workbook)
    tables = {peril: RateTable(filing) for peril, filing in filings.items()}
    return tables[""] if "" in tables else RateBook(tables)
