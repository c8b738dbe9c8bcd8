"""The Wisconsin property portfolio."""

from pathlib import Path

import pandas as pd

from credfit.errors import DataError, import_extra

_URL = (
    "https://raw.githubusercontent.com/OpenActTexts/LDAVer2/"
    "9bd887a6dacea28e7787bfcb808ec178f038a182/Data/PropertyFundInsample.csv"
)
_SHA256 = "436cc782e87b401e34d00c4d5e7cf801c683f7063c5018fc2d067c104e0b1c96"


def fetch_lgpif() -> pd.DataFrame:
    """The Wisconsin Local Government Property Insurance Fund, 2006 to 2010.

    The file is downloaded once, checked against its hash, and kept as ``lgpif.csv`` in the
    user's cache, or in the folder that the environment variable ``CREDFIT_DATA`` names.

    Returns
    -------
    DataFrame
        5,639 policy-years of buildings and contents cover. ``PolicyNum`` and ``Year`` identify a
        row, ``Freq`` is its claim count, ``y`` the total and ``yAvg`` the average.

    See Also
    --------
    simulate_portfolio : A portfolio that needs no download.

    Notes
    -----
    The data are those of Frees, Lee and Yang (2016), as published with the open textbook Loss
    Data Analytics. This needs the ``files`` extra.

    References
    ----------
    - Frees, E. W., Lee, G. and Yang, L. (2016). Multivariate frequency-severity regression models
      in insurance. Risks 4(1), 4.

    Examples
    --------
    >>> import credfit as cf
    >>> cf.datasets.fetch_lgpif().shape
    (5639, 23)
    """
    pooch = import_extra("pooch", "files")
    cache = pooch.create(
        pooch.os_cache("credfit"),
        base_url="",
        registry={"lgpif.csv": f"sha256:{_SHA256}"},
        urls={"lgpif.csv": _URL},
        env="CREDFIT_DATA",
    )
    try:
        return pd.read_csv(cache.fetch("lgpif.csv", downloader=pooch.HTTPDownloader(timeout=30)))
    except (OSError, ValueError) as error:
        cause = "has another hash than expected" if isinstance(error, ValueError) else "failed"
        raise DataError(
            f"The download of the Wisconsin data {cause}. Get {_URL} on a computer that is online, "
            f"and save it as {Path(cache.abspath) / 'lgpif.csv'}. Offline, simulate_portfolio "
            "gives a portfolio to try the models on."
        ) from error
