"""What went wrong in a study: each warning once, with the steps that gave it."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from credfit.advice import without_advice_to_calibrate
from credfit.errors import CredfitError

ON_ROWS = ("Left out", "Not scored", "Not priced")  # these differ where their figures do
_FIGURES = re.compile(r"[\d,]+ rows? \([^)]*\)|(?<![\w'\[.])-?\d[\d,.]*(e[+-]?\d+)?")


@dataclass(frozen=True)
class Entry:
    step: str
    text: str
    category: type[Warning]


@dataclass
class Log:
    """A warning with one of the ``expected`` phrases says only what the study means to do.

    ``wording`` turns a message of the library into one for the reader of the report.
    """

    entries: list[Entry] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)
    expected: list[str] = field(default_factory=list)
    wording: Callable[[str], str] = str

    @contextmanager
    def noting(self, step: str, only_new: bool = False) -> Iterator[None]:
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            try:
                yield
            finally:
                known = {entry.text for entry in self.entries if only_new}
                # A study calibrates its tariff, so that advice has been taken.
                texts = (self.wording(without_advice_to_calibrate(str(w.message))) for w in raised)
                said = zip(texts, (w.category for w in raised), strict=True)
                for text, category in dict.fromkeys(said):
                    if text not in known and not any(phrase in text for phrase in self.expected):
                        self.entries.append(Entry(step, text, category))

    def attempt(self, name: str, work: Callable[[], Any], only_new: bool = False) -> Any:
        with self.noting(name, only_new):
            try:
                return work()
            except CredfitError as error:
                self.failures[name] = self.wording(str(error))
                return None

    def merged(self, leading: list[str]) -> dict[str, list[str]]:
        """The steps by warning. Of warnings that differ only in figures, the first step's stands.

        The ``leading`` steps come first.
        """
        kinds: dict[str, list[Entry]] = {}
        for entry in self.entries:
            kind = entry.text if entry.text.startswith(ON_ROWS) else _FIGURES.sub("#", entry.text)
            kinds.setdefault(kind, []).append(entry)
        ordered = [sorted(same, key=lambda e: e.step not in leading) for same in kinds.values()]
        return {same[0].text: list(dict.fromkeys(e.step for e in same)) for same in ordered}
