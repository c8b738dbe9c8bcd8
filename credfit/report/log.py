"""Collect the warnings and the errors of a validation study, so that its report can list them.

A study fits many models to the same data, and many of them give the same warning. The log records
each warning with its *step*: the name of the model being fitted, or of a stage such as "Reading".
"""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

from credfit.advice import without_advice_to_calibrate
from credfit.errors import CredfitError

T = TypeVar("T")

# The names of perils may stand before these words.
_ROW_WARNING = re.compile(r"([^:.]+: )?(Left out|Not scored|Not priced)")
# This matches a description of rows, such as "3 rows (index 1, 5, 9)", or a number that is not
# part of a name.
_FIGURES = re.compile(r"[\d,]+ rows? \([^)]*\)|(?<![\w'\[.])-?\d[\d,.]*(e[+-]?\d+)?")


def is_about_dropped_rows(warning: str) -> bool:
    """Return whether a warning reports rows that were not fitted, not scored or not priced."""
    return _ROW_WARNING.match(warning) is not None


@dataclass(frozen=True)
class LoggedWarning:
    step: str
    text: str
    category: type[Warning]


@dataclass
class Log:
    """The warnings and the errors of a study's steps.

    Attributes
    ----------
    entries
        The warnings, in the order in which they were given.
    failures
        The error message of each step that failed, by the step's name.
    ignored_phrases
        A warning that contains one of these is not recorded, since it describes what the study
        intends to do, or gives advice that the study follows.
    reword
        A function that rewrites a message of the library for the reader of the report.
    """

    entries: list[LoggedWarning] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)
    ignored_phrases: list[str] = field(default_factory=list)
    reword: Callable[[str], str] = str

    @contextmanager
    def recording(self, step: str, only_new: bool = False) -> Iterator[None]:
        """Record the warnings of a ``with`` block under ``step``, instead of showing them.

        With ``only_new``, a warning is skipped if an earlier step gave the same text.
        """
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                yield
            finally:
                self._add(step, caught, only_new)

    def _add(self, step: str, caught: list[warnings.WarningMessage], only_new: bool) -> None:
        skipped_texts = {entry.text for entry in self.entries} if only_new else set()
        new_entries = []
        for warning in caught:
            # A study calibrates its tariff, so that advice has been taken.
            text = self.reword(without_advice_to_calibrate(str(warning.message)))
            is_ignored = any(phrase in text for phrase in self.ignored_phrases)
            if text not in skipped_texts and not is_ignored:
                new_entries.append(LoggedWarning(step, text, warning.category))
        self.entries.extend(dict.fromkeys(new_entries))  # without duplicates

    def attempt(self, step: str, work: Callable[[], T]) -> T | None:
        """Return ``work()`` and record its warnings, or record its CredfitError and return None."""
        with self.recording(step):
            try:
                return work()
            except CredfitError as error:
                self.failures[step] = self.reword(str(error))
                return None

    def steps_by_warning(self, preferred_steps: list[str]) -> dict[str, list[str]]:
        """Return each distinct warning with the steps that gave it, the ``preferred_steps`` first.

        Warnings that differ only in their figures count as one, under the text of its first step.
        Warnings about dropped rows are the exception, since other figures there mean other rows.
        """
        by_pattern: dict[str, list[LoggedWarning]] = {}
        for entry in self.entries:
            text = entry.text
            pattern = text if is_about_dropped_rows(text) else _FIGURES.sub("#", text)
            by_pattern.setdefault(pattern, []).append(entry)
        steps = {}
        for entries in by_pattern.values():
            entries.sort(key=lambda entry: entry.step not in preferred_steps)
            steps[entries[0].text] = list(dict.fromkeys(entry.step for entry in entries))
        return steps
