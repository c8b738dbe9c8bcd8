"""How a text file splits into fields, as its first rows show."""

import csv
import io
import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from credfit.errors import DataError
from credfit.files.layout import SAMPLE_ROWS

BLANKS = r"\s+"
_SEPARATORS = "\t;|,"  # on a tie, a comma is more likely a decimal mark
_LONGEST_LINE = 2**23


@dataclass(frozen=True)
class Dialect:
    """Without ``has_quotes``, a quotation mark is a character like any other."""

    sep: str
    has_quotes: bool = True

    @property
    def is_blank(self) -> bool:
        return self.sep in (" ", BLANKS)

    @property
    def quoting(self) -> int:
        return csv.QUOTE_MINIMAL if self.has_quotes else csv.QUOTE_NONE

    def records(self, raw: bytes, start: int = 0) -> Iterator[tuple[list[str], int]]:
        """Each row, and how many bytes have been read by its end."""
        read, stream = start, io.BytesIO(raw)
        stream.seek(start)

        def lines() -> Iterator[str]:
            nonlocal read
            text = io.TextIOWrapper(stream, encoding="utf-8", newline="")
            while line := text.readline(_LONGEST_LINE):
                if len(line) == _LONGEST_LINE:
                    raise DataError(
                        f"A line has over {_LONGEST_LINE:,} characters: this is no table."
                    )
                read += len(line.encode())
                yield line.replace("\t", " ").strip() + "\n" if self.sep == BLANKS else line

        sep = " " if self.is_blank else self.sep
        options = {"delimiter": sep, "skipinitialspace": self.sep != " ", "quoting": self.quoting}
        try:
            for row in csv.reader(lines(), **options):  # type: ignore[arg-type]
                yield row, read
        except csv.Error:  # an open quote, which pandas reports
            return


def _evenness(raw: bytes, sep: str) -> int:
    """How many of the first rows have the same number of fields."""
    rows = itertools.islice(Dialect(sep).records(raw), SAMPLE_ROWS)
    lengths = Counter(len(row) for row, _ in rows)
    return max((count for length, count in lengths.items() if length > 1), default=0)


def _has_names(raw: bytes, sep: str) -> bool:
    """Whether the first row that this separator splits has no digit."""
    rows = itertools.islice(Dialect(sep).records(raw), SAMPLE_ROWS)
    return not any(map(str.isdigit, "".join(next((row for row, _ in rows if len(row) > 1), "0"))))


def dialect_of(raw: bytes) -> Dialect:
    """Spaces must do better than any other separator, and split nearly every line alike."""
    scores = {sep: _evenness(raw, sep) for sep in (*_SEPARATORS, BLANKS, " ")}
    sep, blank = max(_SEPARATORS, key=scores.__getitem__), max(BLANKS, " ", key=scores.__getitem__)
    rows = [row for row, _ in itertools.islice(Dialect(blank).records(raw), SAMPLE_ROWS) if row]
    rows = [
        *itertools.dropwhile(lambda row: len(row) == 1 and " " in row[0], rows)
    ]  # quoted titles
    # A single column of names has spaces too, but not in its heading.
    has_heading = len(next(iter(rows), ())) > 1 or any(any(map(str.isdigit, row)) for row in rows)
    is_table = scores[sep] >= max(2, 0.5 * len(rows)) and _has_names(raw, sep)  # under a title
    if has_heading and not is_table and scores[blank] >= max(2, 0.6 * len(rows), scores[sep] + 1):
        return Dialect(blank)
    return Dialect(sep if scores[sep] else ",")
