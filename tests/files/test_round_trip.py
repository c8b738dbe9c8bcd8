"""A random table is saved in a random way, and ``read_portfolio`` must give it back.

The reader may fail to, if the file is ambiguous. Its message must then name a keyword that settles
the matter, and the test follows that advice as a user would. A saver's ``arguments`` has the true
value of each keyword. The environment variable CREDFIT_ROUND_TRIPS sets the number of cases.
"""

import os
import re
from pathlib import Path

import pandas as pd
from hypothesis import HealthCheck, assume, given, settings

import credfit as cf
from tests.files.savers import PACKERS, SAVERS, TextSaver, tables
from tests.helpers import caught


def try_to_read(arguments):
    """Return the file's columns as lists and the text of the warnings, or None and the error."""
    with caught() as warnings_given:
        try:
            table = cf.read_portfolio("export", **arguments)
        except cf.DataError as error:
            return None, str(error)
    columns = {
        name: [None if pd.isna(value) else value for value in column.tolist()]
        for name, column in table.items()
    }
    return columns, " ".join(str(warning.message) for warning in warnings_given)


def is_mistakable_for_ordinary_csv(table, saver):
    """Return whether the file has 1.234 for a thousand between commas, and no decimal comma.

    No reader could tell that from an ordinary CSV file with the number 1.234.
    """
    if not isinstance(saver, TextSaver):
        return False
    has_decimals = any(name.startswith(("amount", "share")) for name in table)
    return saver.sep == saver.decimal == "," and saver.groups_thousands and not has_decimals


@settings(
    max_examples=int(os.environ.get("CREDFIT_ROUND_TRIPS", "150")),
    suppress_health_check=list(HealthCheck),
)
@given(tables(), SAVERS, PACKERS)
def test_a_saved_table_comes_back(table, saver, pack):
    assume(not is_mistakable_for_ordinary_csv(table, saver))
    Path("export").write_bytes(pack(saver(table)))
    arguments = {}
    columns, messages = try_to_read(arguments)
    while columns != table:
        mentioned = set(re.findall(r"(\w+)=", messages))
        new_keywords = mentioned.intersection(saver.arguments) - set(arguments)
        assert new_keywords, messages or str(columns)[:500]
        arguments |= {name: saver.arguments[name] for name in new_keywords}
        columns, messages = try_to_read(arguments)
