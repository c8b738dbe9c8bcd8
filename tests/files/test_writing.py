"""A written file is complete and no more readable than before, and its text stays text.

``atomic_write`` yields a temporary file that replaces the target at the end of the block. Text must
not turn into a spreadsheet's formula, or into LaTeX or HTML markup. ``tables`` returns a simulated
portfolio as a table to fit and a table to price.
"""

import csv
import io
import os
import stat
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import credfit as cf
from credfit.files.writing import as_csv, atomic_write, write_text
from tests.helpers import tables

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


@posix
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o400])
def test_a_replaced_file_is_never_more_readable_than_it_was(mode):
    Path("model.json").write_text("old")
    Path("model.json").chmod(mode)
    with atomic_write("model.json") as temporary:
        assert temporary.stat().st_mode & 0o077 == 0
        temporary.write_text("new")
    assert stat.S_IMODE(os.stat("model.json").st_mode) == mode
    assert [path.read_text() for path in Path().iterdir()] == ["new"]


@pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid(), reason="needs root")
@pytest.mark.parametrize(
    ("may_keep_group", "group", "mode"), [(True, 4321, 0o640), (False, 0, 0o600)]
)
def test_another_group_does_not_inherit_the_right_to_read(monkeypatch, may_keep_group, group, mode):
    """If the new file cannot keep the old group, its own group gets no permissions."""

    def refuse(*args):
        raise PermissionError

    Path("model.json").write_text("old")
    os.chown("model.json", -1, 4321)
    os.chmod("model.json", 0o640)
    if not may_keep_group:
        monkeypatch.setattr(os, "chown", refuse)
    write_text("model.json", "new")
    status = os.stat("model.json")
    assert (status.st_gid, stat.S_IMODE(status.st_mode)) == (group, mode)


@posix
def test_a_pipe_is_written_to_and_a_link_is_followed():
    os.mkfifo("pipe")
    os.symlink("target", "link")
    reader = os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)
    write_text("pipe", "through")
    write_text("link", "behind")
    assert os.read(reader, 99) == b"through"
    assert Path("pipe").is_fifo()
    assert Path("target").read_text() == "behind"
    assert Path("link").is_symlink()
    os.close(reader)
    with pytest.raises(cf.DataError, match="cannot be written"):
        write_text(".", "a folder")


@pytest.mark.parametrize("dtype", [object, "string", "category", "large_string[pyarrow]"])
def test_a_cell_is_neither_a_formula_nor_a_new_row(dtype):
    cells = ["a\r=1", 'b"\r\n"c', "=2", " \n+3", "@x", "plain"]
    text = as_csv(pd.DataFrame({"=h": pd.Series(cells, dtype=dtype), "n": -1}))
    rows = list(csv.reader(io.StringIO(text, newline="")))
    expected = ["'=h", "a\r=1", 'b"\r\n"c', "'=2", "' \n+3", "'@x", "plain"]
    assert [row[0] for row in rows] == expected
    assert text.endswith("plain,-1\n")


def test_a_level_stays_text_in_every_form_of_a_summary():
    level = "\\input{z}<b>^^5c$"
    train = tables("MVNB")[0].assign(zone=lambda t: np.where(t["x"] > 0, level, "A"))
    train["x_2"] = train["x"].mask(train.index == 3)  # The summary then has a note on x_2.
    with pytest.warns(cf.DataWarning):
        summary = cf.PoissonGLM.from_formula("y ~ zone + x_2", train).fit().summary()
    escaped = (
        r"\textbackslash{}input\{z\}\textless{}b\textgreater{}"
        r"\textasciicircum{}\textasciicircum{}5c\$"
    )
    for latex in (summary.as_latex(), summary.tables[1].as_latex_tabular()):
        assert f"zone[T.{escaped}]" in latex
        assert "x_2" not in latex
    assert r"where x\_2 is missing" in summary.as_latex()
    for page in (summary.as_html(), summary.tables[1].as_html()):
        assert "{z}&lt;b&gt;" in page
    assert f"zone[T.{level}]" in str(summary)
