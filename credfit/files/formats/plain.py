"""The number columns of a long text file that pandas may read itself, and the proof that it may.

pandas drops a leading zero, and a thousands mark wherever it stands. So such bytes are counted in
the whole file, and all of them must lie in the columns that were read as text.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from credfit.dataframes.shapes import shapes_of
from credfit.files.cells import Cells, Options
from credfit.files.numbers import SPREADSHEET_ROUNDED, form_of
from credfit.numerics.jet import Array

GAPS = ("", "NA", "NULL", "NaN", "nan")
_PLAIN = re.compile(r"-?(?!0\d)\d[\d.,]{0,24}([eE][-+]\d+)?")
_SECTION = re.compile(r"9{1,3}(\.99?)?")
_CHUNK = 1 << 18
Finder = Callable[[Array], Array]


@dataclass(frozen=True)
class PlainColumns:
    """``kinds`` has "i" or "f" by name. ``is_shown`` says that a cell proves the decimal mark."""

    kinds: dict[str, str]
    decimal: str = "."
    thousands: str | None = None
    is_shown: bool = False

    @classmethod
    def of(cls, sample: dict[str, list[str]], options: Options) -> "PlainColumns":
        """From the first cells of each column."""
        found = {}
        for name, cells in sample.items():
            texts = [t for t in map(str.strip, cells) if t not in (*GAPS, *options.na_values)]
            shapes = set(shapes_of(texts))
            forms = [form for s in shapes if _PLAIN.fullmatch(s) and (form := form_of(s))]
            marks = set(options.decimal or ".,").intersection(*(form.marks for form in forms))
            is_clear = len(marks) == 1 or (marks and not any(form.is_unclear for form in forms))
            is_code = all(map(_SECTION.fullmatch, shapes)) and {"9.9", "99.9"} & shapes
            is_rounded = any(map(SPREADSHEET_ROUNDED.fullmatch, shapes))
            is_spelt_id = name in options.ids and not all(map(str.isdigit, shapes))
            if (
                texts
                and len(forms) == len(shapes)
                and is_clear
                and not (is_code or is_rounded or is_spelt_id)
                and not options.is_text(name)
            ):
                found[name] = marks, forms
        proven = [next(iter(marks)) for marks, _ in found.values() if len(marks) == 1]
        decimal = max(".,", key=proven.count)
        thousands, own = (
            ".,".replace(decimal, ""),
            {n: f for n, (m, f) in found.items() if decimal in m},
        )
        kinds = {n: "i" if all(f.is_whole(decimal) for f in fs) else "f" for n, fs in own.items()}
        is_grouped = any(thousands in form.body for forms in own.values() for form in forms)
        return cls(kinds, decimal, thousands if is_grouped else None, bool(proven))

    def only(self, names: Iterable[str]) -> "PlainColumns":
        kinds = {name: self.kinds[name] for name in names}
        return PlainColumns(kinds, self.decimal, self.thousands, self.is_shown and bool(kinds))

    def kept(
        self, table: pd.DataFrame, body: Array, sep: str, texts: list[Cells], ids: tuple[str, ...]
    ) -> list[str]:
        """The columns that came out as their first cells promised, and have lost nothing.

        The ``ids`` are kept only as integers, since a float does not show how it was written.
        """

        def are_elsewhere(finder: Finder) -> bool:
            count = _count(body, finder)
            return not count or count == sum(count_in(cells, finder) for cells in texts)

        if self.thousands and not are_elsewhere(_misplaced(self.thousands)):
            return []
        kept = [name for name, kind in self.kinds.items() if table[name].dtype.kind == kind]
        gapped = [n for n, kind in self.kinds.items() if kind == "i" and _is_whole(table[n])]
        gapped = [name for name in gapped if name not in ids]
        if gapped and are_elsewhere(_whole_floats(self.decimal)):
            kept += gapped
        whole = [name for name in kept if self.kinds[name] == "i"]
        is_sound = not whole or are_elsewhere(_leading_zeros(sep))
        return [name for name in kept if is_sound or name not in whole]


def _is_whole(column: pd.Series) -> bool:
    """Whether only its gaps made it a column of floats."""
    if column.dtype.kind != "f" or not column.hasnans:
        return False
    values = np.nan_to_num(column.to_numpy())
    return bool(np.abs(values).max() < 2**53 and (np.rint(values) == values).all())


def _are_digits(signs: Array) -> Array:
    return signs - ord("0") < 10


def _around(signs: Array, places: Array, step: int) -> Array:
    return signs.take(places + step, mode="clip")


def _leading_zeros(sep: str) -> Finder:
    opens = np.zeros(256, dtype=bool)
    opens[list(f'{sep[0]}\n\r\t\0" '.encode())] = True

    def find(signs: Array) -> Array:
        is_zero = (signs[1:-1] == ord("0")) & _are_digits(signs[2:]) & (signs[:-2] - ord(".") > 11)
        places = np.flatnonzero(is_zero)
        return places[opens[signs[places]]] + 1

    return find


def _misplaced(thousands: str) -> Finder:
    """Marks that do not stand between a digit and exactly three more."""

    def find(signs: Array) -> Array:
        padded, n = np.pad(signs, (2, 4)), len(signs)
        digits = _are_digits(padded)
        before, last, _, *after = (digits[i : i + n] for i in range(7))
        is_naught = (padded[1 : n + 1] == ord("0")) & ~before
        is_placed = last & after[0] & after[1] & after[2] & ~after[3] & ~is_naught
        return np.flatnonzero((signs == ord(thousands)) & ~is_placed)

    return find


def _whole_floats(decimal: str) -> Finder:
    """1.000, which may be a thousand, and 12E3 or 4.1E+11, which may be an id."""

    def find(signs: Array) -> Array:
        marks, powers = np.flatnonzero(signs == ord(decimal)), np.flatnonzero(signs == ord("E"))
        zeros = [_around(signs, marks, step) == ord("0") for step in (1, 2, 3)]
        after = _around(signs, powers, 1)
        is_code = _are_digits(_around(signs, powers, -1)) & (
            _are_digits(after) | (after == ord("+"))
        )
        return np.r_[marks[np.all(zeros, axis=0)], powers[is_code]]

    return find


def _count(signs: Array, finder: Finder) -> int:
    """In pieces that stay in the cache. A finder looks at most eight bytes to either side."""
    total = 0
    for start in range(0, len(signs), _CHUNK):
        places = finder(signs[max(start - 8, 0) : start + _CHUNK + 8]) - min(start, 8)
        total += int(np.count_nonzero((places >= 0) & (places < _CHUNK)))
    return total


def count_in(cells: Cells, finder: Finder) -> int:
    signs = np.frombuffer(f"\0{cells.joined}\0".encode(), np.uint8)
    if not len(places := finder(signs)):
        return 0
    return int(cells.counts[np.searchsorted(np.flatnonzero(signs == 0), places) - 1].sum())
