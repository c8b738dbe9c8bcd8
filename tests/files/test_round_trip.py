"""However a table is saved, it comes back, or a message names an argument with which it does.

CREDFIT_ROUND_TRIPS sets the number of cases.
"""

import os
import re
from pathlib import Path

import pandas as pd
from hypothesis import HealthCheck, assume, given, settings

import credfit as cf
from tests.files.savers import PACKERS, SAVERS, tables
from tests.helpers import caught


def attempt(arguments):
    """The columns as lists, or None, and all that was said."""
    with caught() as raised:
        try:
            table = cf.read_portfolio("export", **arguments)
        except cf.DataError as error:
            return None, str(error)
    columns = {n: [None if pd.isna(v) else v for v in c.tolist()] for n, c in table.items()}
    return columns, " ".join(str(warning.message) for warning in raised)


@settings(
    max_examples=int(os.environ.get("CREDFIT_ROUND_TRIPS", "150")),
    suppress_health_check=list(HealthCheck),
)
@given(tables(), SAVERS, PACKERS)
def test_a_saved_table_comes_back(table, save, pack):
    # 1.234 for a thousand, between commas and with no decimal comma, is an ordinary CSV's 1.234.
    is_twin = all(getattr(save, mark, "") == "," for mark in ("sep", "decimal")) and save.is_grouped
    assume(not is_twin or any(name.startswith(("amount", "share")) for name in table))
    Path("export").write_bytes(pack(save(table)))
    arguments = {}
    while (found := attempt(arguments))[0] != table:
        named = set(re.findall(r"(\w+)=", found[1])).intersection(save.arguments) - set(arguments)
        assert named, found[1] or str(found[0])[:500]
        arguments |= {name: save.arguments[name] for name in named}
