"""The examples in the README and the manual run, in order, and print what the pages show.

A block of Python is run whole, and of a shell block each `credfit` command. A text block that
follows one must be its output. A Python example may give a warning only if its page quotes it.
"""

import re
import shlex
from pathlib import Path

import pytest

from credfit.cli import main
from tests.helpers import caught

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"```(python|sh)\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
QUOTED_WORDS = re.compile(r'(?<=\s)"(\w[^"`\n]* [^"`\n]* [^"`\n]*)"')  # at least three
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text(encoding="utf-8")
]


def run_block(language, code, scope):
    """Run one example, and return the warnings that it gives in Python."""
    if language == "sh":
        for command in re.findall(r"^credfit (.*)", code.replace("\\\n", ""), re.MULTILINE):
            assert main(shlex.split(command)) == 0
        return []
    with caught() as raised:
        exec(code, scope)
    return [str(warning.message) for warning in raised]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples(page, request, capsys):
    text = page.read_text(encoding="utf-8")
    if "datasets.fetch_lgpif" in text:
        request.getfixturevalue("wisconsin_at_hand")
    quoted = QUOTED_WORDS.findall(BLOCK.sub("", text))
    scope = {}
    for language, code, shown in BLOCK.findall(text):
        messages = run_block(language, code, scope)
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split()
        assert [m for m in messages if not any(words in m for words in quoted)] == []
