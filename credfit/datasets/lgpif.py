"""Download the public data of the Wisconsin Local Government Property Insurance Fund (LGPIF).

The library pooch does the download, checks the file's hash and keeps the file for later calls.
"""

from pathlib import Path

import pandas as pd

from credfit.errors import DataError, import_extra

_BASE_URL = (
    "https://raw.githubusercontent.com/OpenActTexts/LDAVer2/"
    "9bd887a6dacea28e7787bfcb808ec178f038a182/Data/"
)
# For each file's name in the cache, this holds its name at the publisher and its SHA-256 hash.
_FILES = {
    "lgpif.csv": (
        "PropertyFundInsample.csv",
        "436cc782e87b401e34d00c4d5e7cf801c683f7063c5018fc2d067c104e0b1c96",
    ),
    "lgpif_claims.csv": (
        "CLAIMLEVEL.csv",
        "e338a1bd130cb07ffdb2e6a82af8b5eef393cfc703e9a2cf90758c12c5246c95",
    ),
}
_TIMEOUT_SECONDS = 30


def _fetch(name: str) -> pd.DataFrame:
    """Read one of the `_FILES` from the cache, after downloading it if it is not there."""
    remote_name, digest = _FILES[name]
    url = _BASE_URL + remote_name
    pooch = import_extra("pooch", "files")
    cache = pooch.create(
        pooch.os_cache("credfit"),
        base_url="",
        registry={name: f"sha256:{digest}"},
        urls={name: url},
        env="CREDFIT_DATA",
    )
    downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
    try:
        return pd.read_csv(cache.fetch(name, downloader=downloader))
    except (OSError, ValueError) as error:
        # pooch raises a ValueError for a wrong hash.
        cause = "has another hash than expected" if isinstance(error, ValueError) else "failed"
        raise DataError(
            f"The download of the Wisconsin data {cause}. Get {url} on a computer that is online, "
            f"and save it as {Path(cache.abspath) / name}. Offline, simulate_portfolio "
            "gives a portfolio to try the models on."
        ) from error


def fetch_lgpif() -> pd.DataFrame:
    """Load the policies of the Wisconsin Local Government Property Insurance Fund, 2006 to 2010.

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
    return _fetch("lgpif.csv")


def fetch_lgpif_claims() -> pd.DataFrame:
    """Load the claims of the Wisconsin Local Government Property Insurance Fund, one in each row.

    The file is kept as ``lgpif_claims.csv``, beside that of `fetch_lgpif`.

    Returns
    -------
    DataFrame
        6,258 claims. ``PolicyNum`` and ``Year`` name the policy row, and ``Claim`` is the amount.

    See Also
    --------
    fetch_lgpif : The policy table, and the source of both.
    credfit.pricing.aggregate_claims : Joins the two.

    Notes
    -----
    ``ClaimNum`` does not tell claims apart, so rows that look alike are no duplicates. The claims
    differ from the policy table's totals in 11 policy-years, and one has no policy row.

    Examples
    --------
    >>> import credfit as cf
    >>> cf.datasets.fetch_lgpif_claims().shape
    (6258, 13)
    """
    return _fetch("lgpif_claims.csv")
