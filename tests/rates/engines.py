"""Pricing with an exported rate table in SQLite, DuckDB and LibreOffice."""

import os
import shutil
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.helpers import caught, close


def _premiums(rows):
    return np.array([row[-1] for row in sorted(rows, key=lambda row: row[0])], dtype=float)


def in_databases(rates, risks):
    """Return the premiums from SQLite and from DuckDB, in the order of the risks."""
    numbered = risks.reset_index(drop=True).rename_axis("risk number").reset_index()
    statement = rates.to_sql('the "risks"')
    with closing(sqlite3.connect(":memory:")) as database:
        numbered.to_sql('the "risks"', database, index=False)
        from_sqlite = _premiums(database.execute(statement).fetchall())
    with duckdb.connect(config={"threads": 1}) as database:
        database.register('the "risks"', numbered)
        return from_sqlite, _premiums(database.execute(statement).fetchall())


def in_python(rates, risks):
    """Return the premiums, with NaN for a risk that has no price."""
    with caught():
        return rates.predict_premium(risks, unseen="nan").to_numpy()


def check_databases(rates, risks):
    for premiums in in_databases(rates, risks):
        close(premiums, in_python(rates, risks), 1e-12)


def saved_by_libreoffice(*paths):
    """Open the workbooks in LibreOffice, save them again, and return the new files."""
    program = shutil.which("soffice")
    if program is None:
        assert not os.environ.get("CI"), "LibreOffice is missing"
        pytest.skip("LibreOffice is not installed")
    profile = f"-env:UserInstallation={Path('profile').resolve().as_uri()}"
    command = [program, profile, "--headless", "--convert-to", "xlsx", "--outdir", "again", *paths]
    subprocess.run(command, check=True, capture_output=True, timeout=300)
    return [Path("again", Path(path).name) for path in paths]


def _cell_beside(sheet, label):
    return next(row[1] for row in sheet.iter_rows() if row[0].value == label)


def type_in_risks(path, risks):
    """Add a copy of the calculator for each risk, filled in. openpyxl drops all stored values."""
    book = openpyxl.load_workbook(path)
    for number, risk in enumerate(risks.to_dict("records")):
        sheet = book.copy_worksheet(book["Calculator"])
        sheet.title = f"risk {number}"
        for name, value in risk.items():
            cell = _cell_beside(sheet, name)
            cell.value = None if pd.isna(value) else value
            if isinstance(value, str):
                cell.data_type = "s"
    book.save(path)


def calculated_premiums(path):
    """Return the premium on each sheet of `type_in_risks`, with NaN for #N/A."""
    book = openpyxl.load_workbook(path, data_only=True)
    values = [_cell_beside(s, "Premium").value for s in book if s.title.startswith("risk ")]
    return np.array([np.nan if value == "#N/A" else value for value in values], dtype=float)


def check_all_engines(cases):
    """Check pairs of a rate table and risks in both databases and in the recalculated workbook."""
    paths = [f"case{i}.xlsx" for i in range(len(cases))]
    for path, (rates, risks) in zip(paths, cases, strict=True):
        check_databases(rates, risks)
        rates.to_excel(path)
        type_in_risks(path, risks)
    for path, (rates, risks) in zip(saved_by_libreoffice(*paths), cases, strict=True):
        close(calculated_premiums(path), in_python(rates, risks), 1e-12)
