"""Read a SAS data set, and convert its date columns.

SAS stores a date as a count of days since 1960, and a date with a time as a count of seconds. Only
the column's display *format*, such as DATE9. or DATETIME20., tells these from other numbers. pandas
knows few of the formats, so it is asked for the numbers, and the formats are applied here.
"""

import io
import re

import numpy as np
import pandas as pd
from pandas.io.sas.sas7bdat import SAS7BDATReader

from credfit.files.cells import ReaderOptions
from credfit.files.formats.sas_transport import read_transport

# These are the names, without their widths, of the formats for counts of seconds and of days.
_FORMATS_OF_SECONDS = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|TOD|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|[BE]8601(D[NTXZ]|LX)"
    r"|IS8601D[NTZ]|NLDATM\w*|[A-Z]{3}DFDT"
)
_FORMATS_OF_DAYS = re.compile(
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|YYMON|YEAR|QTRR?|MINGUO|NENGO"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]"
    r"|([BE]|IS)8601DA|NLDATE\w*|HE?B?DATE|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_ORIGIN = np.datetime64("1960-01-01")
_SECONDS_IN_DAY = 86_400
# These three are in days from the origin, as SAS counts them.
_START_OF_YEAR_1 = -715_509
_START_OF_YEAR_10000 = 2_936_548
_SKIPPED_LEAP_DAYS = (745_154, 2_206_123)  # SAS has no 29 February in 4000 and 8000.


def _convert_if_dates(column: pd.Series, format_name: str) -> pd.Series:
    """Return the column as dates if it has a date format, and all lie in the years 1 to 9999."""
    format_name = format_name.strip().upper().rstrip("0123456789.")
    counts_seconds = bool(_FORMATS_OF_SECONDS.fullmatch(format_name))
    counts_days = bool(_FORMATS_OF_DAYS.fullmatch(format_name))
    if column.dtype.kind != "f" or not (counts_seconds or counts_days):
        return column
    seconds = column.to_numpy() if counts_seconds else column.to_numpy() * _SECONDS_IN_DAY
    days = seconds / _SECONDS_IN_DAY
    if (days < _START_OF_YEAR_1).any() or (days >= _START_OF_YEAR_10000).any():
        return column
    days_skipped = np.searchsorted(_SKIPPED_LEAP_DAYS, days, side="right")
    seconds = seconds + _SECONDS_IN_DAY * days_skipped
    milliseconds = np.rint(np.nan_to_num(seconds) * 1000).astype("timedelta64[ms]")
    dates = pd.Series((_ORIGIN + milliseconds).astype("datetime64[us]"), index=column.index)
    return dates.mask(column.isna())


def read_sas(
    content: bytes, file_format: str, options: ReaderOptions, file_name: str
) -> pd.DataFrame:
    """Return the table of a transport file if the format is "SAS transport", else of a sas7bdat.

    ``options`` has the user's keywords of ``read_portfolio``, such as the encoding.
    """
    if file_format == "SAS transport":
        table, format_names = read_transport(content, options, file_name)
    else:
        encoding = options.encoding or "infer"
        with SAS7BDATReader(io.BytesIO(content), convert_dates=False, encoding=encoding) as reader:
            table = reader.read()
            format_names = reader.column_formats
    for j, (_, column) in enumerate(list(table.items())):
        table.isetitem(j, _convert_if_dates(column, format_names[j]))
    return table
