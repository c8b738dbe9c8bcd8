"""The examples in the README and the manual run, and print what the pages show."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from credfit.cli import main
from tests.helpers import caught

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_python_examples(page, request, capsys):
    text, scope = page.read_text(encoding="utf-8"), {}
    allowed = ["no policy row", "do not add up"] if "datasets.fetch_lgpif" in text else []
    if allowed:
        request.getfixturevalue("wisconsin_at_hand")
    if 'read_portfolio("bemtpl97' in text:
        shutil.copy(request.getfixturevalue("data_folder") / "bemtpl97.csv.gz", ".")
    with caught() as raised:
        for code, shown in BLOCK.findall(text):
            exec(code, scope)
            printed = capsys.readouterr().out
            assert not shown or printed.split() == shown.split()
    assert [str(w.message) for w in raised if not any(a in str(w.message) for a in allowed)] == []


def test_the_commands():
    for sample in ROOT.glob("docs/*.csv"):
        shutil.copy(sample, ".")
    page = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    commands = re.findall(r"^credfit (.*)", page, re.MULTILINE)
    assert [main(shlex.split(command)) for command in commands] == [0] * 8
    assert len(Path("premiums.csv").read_text().splitlines()) == 21
