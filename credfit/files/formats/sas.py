"""SAS data sets, and the formats by which a number in one is a date."""

import io
import re

import numpy as np
import pandas as pd
from pandas.io.sas.sas7bdat import SAS7BDATReader

from credfit.files.cells import Options
from credfit.files.formats.transport import read_transport

# The names of the formats, without their widths.
_OF_SECONDS = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|TOD|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|[BE]8601(D[NTXZ]|LX)"
    r"|IS8601D[NTZ]|NLDATM\w*|[A-Z]{3}DFDT"
)
_OF_DAYS = re.compile(
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|YYMON|YEAR|QTRR?|MINGUO|NENGO"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]"
    r"|([BE]|IS)8601DA|NLDATE\w*|HE?B?DATE|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_ORIGIN = np.datetime64("1960-01-01")
_SECONDS_IN_DAY = 86_400
_YEARS_1_TO_9999 = (-715_509, 2_936_548)  # in days from the origin
_SKIPPED_LEAP_DAYS = (745_154, 2_206_123)  # SAS has no 29 February in 4000 and 8000


def _with_dates(column: pd.Series, format_name: str) -> pd.Series:
    """The column as dates if its format shows dates, and if all its numbers can be dates."""
    format_name = format_name.strip().upper().rstrip("0123456789.")
    is_seconds = bool(_OF_SECONDS.fullmatch(format_name))
    if column.dtype.kind != "f" or not (is_seconds or _OF_DAYS.fullmatch(format_name)):
        return column
    seconds = column.to_numpy() if is_seconds else column.to_numpy() * _SECONDS_IN_DAY
    days = seconds / _SECONDS_IN_DAY
    if (days < _YEARS_1_TO_9999[0]).any() or (days >= _YEARS_1_TO_9999[1]).any():
        return column
    seconds = seconds + _SECONDS_IN_DAY * np.searchsorted(_SKIPPED_LEAP_DAYS, days, side="right")
    millis = np.rint(np.nan_to_num(seconds) * 1000).astype("timedelta64[ms]")
    dates = pd.Series((_ORIGIN + millis).astype("datetime64[us]"), index=column.index)
    return dates.mask(column.isna())


def read_sas(raw: bytes, kind: str, options: Options, name: str) -> pd.DataFrame:
    """A sas7bdat or transport file. pandas knows few date formats, so they are applied here."""
    if kind == "SAS transport":
        table, formats = read_transport(raw, options, name)
    else:
        encoding = options.encoding or "infer"
        with SAS7BDATReader(io.BytesIO(raw), convert_dates=False, encoding=encoding) as reader:
            table = reader.read()
            formats = reader.column_formats
    for j, (_, column) in enumerate(list(table.items())):
        table.isetitem(j, _with_dates(column, formats[j]))
    return table
