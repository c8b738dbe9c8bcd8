"""Open and use damaged rate workbooks, under a cap on time.

    python -m benchmarks.fuzz_rates [workbooks] [first seed]

Each workbook is a valid one with a few seeded changes: to its cells, rows, columns or sheets, as
someone might make them by hand, or to the record in its hidden sheet. Reading it, and everything
that is then done with it, must give a result or a DataError. No premium may be zero or negative.
"""

import base64
import datetime
import json
import random
import sys
import tempfile
import warnings
from contextlib import chdir

import openpyxl

import credfit as cf
from benchmarks import fuzz

HIDDEN_SHEET = "credfit"
CELLS = [
    *(None, "", " ", 0, -1, 1, 2, 30, 0.5, 1e-300, 1e300, True, "x", "1,5", "1.5", "5%", "inf"),
    *(
        "nan",
        "(not listed)",
        "=1/0",
        "=B2",
        "#N/A",
        "Z1",
        "full",
        "relativity",
        "'; --",
        "x" * 9000,
    ),
    *(datetime.date(2025, 1, 1), datetime.time(1, 2), 10**18),
]


def change_hidden_record(rng, sheet):
    pieces = [cell.value for cell in sheet["A"][1:]]
    document = fuzz.mutated(rng, json.loads(base64.b64decode("".join(pieces))))
    text = base64.b64encode(json.dumps(document).encode()).decode()
    sheet.delete_rows(2, len(pieces))
    for row, start in enumerate(range(0, len(text), 30_000), start=2):
        sheet.cell(row, 1, text[start : start + 30_000])


def change_by_hand(rng, workbook):
    sheet = rng.choice(workbook.worksheets)
    for merged in list(sheet.merged_cells.ranges):  # openpyxl cannot write to those.
        sheet.unmerge_cells(str(merged))
    row = rng.randint(1, min(sheet.max_row, 12) + 1)
    column = rng.randint(1, min(sheet.max_column, 5))
    kind = rng.random()
    if kind < 0.55:
        sheet.cell(row, column).value = rng.choice(CELLS)
    elif kind < 0.7:
        sheet.cell(row, column).value = sheet.cell(rng.randint(1, row + 1), column).value
    elif kind < 0.85:
        rng.choice([sheet.delete_rows, sheet.insert_rows])(row, rng.choice([1, 1, 500]))
    elif kind < 0.95:
        rng.choice([sheet.delete_cols, sheet.insert_cols])(column)
    else:
        sheet.title = "renamed"


def write_mutated(seed):
    rng = random.Random(seed)
    workbook = openpyxl.load_workbook(rng.choice(sorted(fuzz.TARIFFS.glob("*.xlsx"))))
    if rng.random() < 0.35:
        change_hidden_record(rng, workbook[HIDDEN_SHEET])
    else:
        for _ in range(rng.choice([1, 1, 2, 4])):
            change_by_hand(rng, workbook)
    workbook.save("rates.xlsx")


def main(workbooks=1500, first=0):
    warnings.simplefilter("ignore")  # A changed workbook rightly gives all sorts.
    rows = fuzz.rows_of_tariffs()

    def attempt(seed):
        write_mutated(seed)
        return fuzz.outcome(lambda: cf.read_rates("rates.xlsx"), rows)

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        return fuzz.count_outcomes(attempt, range(first, first + workbooks))


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
