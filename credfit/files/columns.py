"""Each column's type, from its own evidence first. A cell is converted only if nothing is lost."""

import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.dates import DateTexts, date_form
from credfit.dataframes.labels import look_alikes
from credfit.dataframes.shapes import shapes_of
from credfit.errors import DataError, DataWarning, listing, warn
from credfit.files.cells import (
    DATE,
    NUMBER,
    TEXT,
    USUAL_BLANKS,
    Cells,
    Options,
    RawTable,
    is_blank_mark,
    tidy,
    written_name,
)
from credfit.files.numbers import SPREADSHEET_ROUNDED, Form, form_of, is_accounting_zero
from credfit.numerics.jet import Array

_BOOLEANS = dict.fromkeys(("true", "wahr", "vrai"), True)
_BOOLEANS |= dict.fromkeys(("false", "falsch", "faux"), False)
_IDENTIFIER = re.compile(r"0\d+|\d{19,}|\d\d+[eE]\d+")
_CODE = re.compile(r"\d[eE]\d+|\+\d{7,}")  # unless it stands among plain numbers
_SECTION = re.compile(r"[1-9]\d{0,2}\.[1-9]\d?")
_LARGEST_EXACT = 2**53


class Column:
    def __init__(self, name: str, cells: Cells, options: Options) -> None:
        self.name, self.cells, self.options = name, cells, options

    @cached_property
    def _empty(self) -> list[int]:
        return self.cells.places_of(["", *self.options.na_values])

    @cached_property
    def _given(self) -> dict[str, Array]:
        """By shape. A long column of words or codes, as a sample shows, is not searched."""
        texts = self.cells.texts
        sample = set(shapes_of(texts[:: len(texts) // 200 + 1]))
        is_plain = len(texts) > 200 and self.cells.is_all_text
        if self.options.is_text(self.name) or (
            is_plain
            and (
                any(map(_IDENTIFIER.fullmatch, sample))
                or not any(form_of(shape) or date_form(shape) for shape in sample)
            )
        ):
            return {"text": np.zeros(0, dtype=np.intp)}
        found = {s: np.setdiff1d(p, self._empty, True) for s, p in self.cells.by_shape.items()}
        return {shape: places for shape, places in found.items() if len(places)}

    @cached_property
    def _content(self) -> dict[str, Array]:
        return {shape: p for shape, p in self._given.items() if not is_blank_mark(shape)}

    def _at(self, places: Iterable[int]) -> list[str]:
        texts = self.cells.texts
        return [texts[i] for i in np.asarray(places).tolist()]

    def _example(self, shape: str) -> str:
        return self.cells.texts[self._content[shape][0]]

    @cached_property
    def _forms(self) -> dict[str, Form]:
        shapes = [shape for shape in self._content if shape != NUMBER]
        is_code = bool(self._content) and all(map(_CODE.fullmatch, self._content))
        if is_code or any(map(_IDENTIFIER.fullmatch, shapes)):
            return {}
        return {shape: form for shape in shapes if (form := form_of(shape))}

    @cached_property
    def _is_numeric(self) -> bool:
        return self._content.keys() <= {NUMBER, *self._forms}

    @cached_property
    def _date_texts(self) -> DateTexts | None:
        """None unless every cell is a date."""
        shapes = {shape: places for shape, places in self._content.items() if shape != DATE}
        if self._is_numeric or not all(map(date_form, shapes)):
            return None
        return DateTexts.of(self.cells.texts, shapes)

    @property
    def decimals(self) -> set[str]:
        """The decimal marks that some cell cannot do without."""
        marks = {form.marks for form in self._forms.values() if self._is_numeric}
        return marks - {".,"}

    @property
    def day_orders(self) -> set[bool]:
        """The values of dayfirst that some cell cannot do without."""
        if self._date_texts is None or self._may_be_codes(self._date_texts):
            return set()
        return self._date_texts.day_orders

    def numbers_under(self, decimal: str) -> Array:
        """By row, with NaN for whatever is no number."""
        values = np.full(len(self.cells.written), np.nan)
        for shape, places in self.cells.by_shape.items():
            if shape == NUMBER:
                values[places] = [self.cells.written[i] for i in places]
            elif (form := form_of(shape)) and decimal in form.marks:
                values[places] = form.values(self._at(places), decimal)
        return values[self.cells.codes]

    def _decimal(self, table: RawTable, elsewhere: set[str]) -> str:
        marks = {self.options.decimal} if self.options.decimal else self.decimals
        if len(marks) == 2:
            shapes = [next(s for s, f in self._forms.items() if f.marks == m) for m in ".,"]
            raise DataError(
                f"{self.name!r} mixes decimal marks, as in {listing(map(self._example, shapes))}. "
                f"Correct the file, or keep the column as it is with text=[{self.name!r}]."
            )
        unclear = [self._example(shape) for shape, f in self._forms.items() if f.is_unclear]
        if marks or not unclear:
            return next(iter(marks), ".")
        cause = f"{self.name!r} has numbers such as {unclear[0]!r}, whose mark could be for "
        cause += "decimals or for thousands."
        if len(elsewhere) == 1:
            if (mark := next(iter(elsewhere))) != table.usual_decimal:
                warn(
                    f"{cause} It was read with decimal={mark!r}, as other columns are written. "
                    "Pass decimal= to confirm or change that."
                )
            return mark
        if table.usual_decimal == "." and "," not in "".join(unclear):
            return "."
        raise DataError(f"{cause} Pass decimal='.' or decimal=','.")

    def _has_sections(self) -> bool:
        """Whether it holds codes such as 1.1 and 1.10, which would be one number."""
        if self.options.decimal or not {"9.9", "99.9", "999.9"} & self._forms.keys():
            return False
        texts = self._at(np.concatenate([*self._content.values()]))
        known = set(texts)
        if not (twins := [t for t in texts if t + "0" in known and _SECTION.fullmatch(t)]):
            return False
        if not all(_SECTION.fullmatch(text) or text.isdigit() for text in texts):
            return False
        warn(
            f"{self.name!r} stays text, because {twins[0]!r} and {twins[0] + '0'!r} would be one "
            f"number. Confirm that with text=[{self.name!r}], or read numbers with decimal='.'."
        )
        return True

    def _has_rounded_ids(self) -> bool:
        """Whether it holds whole numbers of one length that a spreadsheet cut to 4.10002E+11.

        They stay text, which a model refuses as ids. Numbers of several lengths are more likely
        amounts, so they are converted, with a warning.
        """
        rounded = [shape for shape in self._forms if SPREADSHEET_ROUNDED.fullmatch(shape)]
        if self.options.decimal or not rounded:
            return False
        numbers = np.fmax(self.numbers_under("."), self.numbers_under(","))
        numbers = numbers[np.isfinite(numbers)]
        if not len(numbers) or (numbers % 1 != 0).any():
            return False
        is_one_length = numbers.min() > 0 and np.ptp(np.floor(np.log10(numbers))) == 0
        warn(
            f"{self.name!r} has numbers that a spreadsheet has rounded, such as "
            f"{self._example(rounded[0])!r}{', and stays text' * bool(is_one_length)}. If they "
            "are ids, export them again with all their digits. If they are amounts, confirm that "
            "with decimal=."
        )
        return bool(is_one_length)

    def _numbers(self, decimal: str) -> pd.Series:
        if wrong := [self._content[s] for s, f in self._forms.items() if decimal not in f.marks]:
            odd = np.concatenate(wrong)
            raise DataError(
                f"{self.name!r} has {listing(self._at(odd))} in {self.cells.describe(odd)}, "
                f"which is no number with decimal={decimal!r}."
            )
        units = {form.unit for form in self._forms.values()}
        if len(units - {""}) > 1:
            warn(
                f"{self.name!r} mixes the units {listing(sorted(units - {''}))}, which were "
                f"dropped and not converted. Keep them with text=[{self.name!r}]."
            )
        places, written = [*self._content.values()], self.cells.written
        values = [
            np.array([written[i] for i in own])
            if shape == NUMBER
            else self._forms[shape].values(self._at(own), decimal)
            for shape, own in self._content.items()
        ]
        zeros = [i for i in self._marks if is_accounting_zero(written[i])]
        self._note_blanks([i for i in self._marks if i not in zeros])
        if not places and not zeros:
            return pd.Series(np.full(len(self.cells), np.nan))
        chosen = np.concatenate([*places, np.array(zeros, dtype=np.intp)])
        numbers = np.concatenate([*values, np.zeros(len(zeros), dtype=np.int64)])
        longest = max(
            np.abs(own).max() if own.dtype.kind == "i" else 0 for own in [*values, numbers]
        )
        if longest <= _LARGEST_EXACT or (numbers.dtype.kind == "i" and len(chosen) == len(written)):
            return self.cells.spread(chosen, numbers)
        # A float would round them.
        return (
            self.cells.spread(chosen, pd.Series(numbers, dtype="Int64"))
            if numbers.dtype.kind == "i"
            else self._text(False)
        )

    @property
    def _marks(self) -> list[int]:
        """The places of the words and signs for a missing value."""
        return [i for s, places in self._given.items() if s not in self._content for i in places]

    def _note_blanks(self, marks: list[int]) -> None:
        if odd := [i for i in sorted(marks) if self.cells.texts[i].lower() not in USUAL_BLANKS]:
            shown = f"{listing(self._at(odd))} in {self.cells.describe(odd)}"
            warn(f"{self.name!r} has {shown}, read as missing.")

    def _may_be_codes(self, written: DateTexts) -> bool:
        """Whether it has cells such as 1.2.10 or 20-11-15, and nothing says that they are dates."""
        if self.name in self.options.dates:
            return False
        return any(
            form.parts["mark"] == "-" or (form.parts["mark"] == "." and not form.is_three_pairs)
            for form in written.forms
            if form.needs_order and form.has_short_year
        )

    def _dates(self, written: DateTexts, elsewhere: set[bool]) -> pd.Series:
        dayfirst = self.options.dayfirst
        if dayfirst is None:
            if doubt := written.doubt(elsewhere):
                raise DataError(
                    f"{self.name!r} has dates such as {listing(doubt[0])}, which could be "
                    f"{doubt[1]}. Pass dayfirst=True or dayfirst=False, or write them as "
                    "2020-12-31."
                )
            dayfirst = written.is_day_first(elsewhere)
        dates = written.values(dayfirst)
        if DATE in self._content:
            own = pd.Series([self.cells.written[i] for i in self._content[DATE]], dtype=object)
            dates[self._content[DATE]] = np.asarray(own, dtype=dates.dtype)
        places = np.concatenate([*self._content.values()])
        if len(wrong := places[np.isnat(dates[places])]):
            raise DataError(
                f"{self.name!r} has {listing(self._at(wrong))}, which is no date. Correct it, "
                f"check dayfirst=, or keep it as it is with text=[{self.name!r}]."
            )
        if self.name not in self.options.dates and (i := written.doubtful_century()) is not None:
            warn(
                f"{self.name!r} has dates without a century, and {self.cells.texts[i]!r} was read "
                f"as {dates[i].astype('datetime64[D]')}. If that is wrong, as for a birth, save "
                "the file with years of four digits."
            )
        self._note_blanks(self._marks)
        return self.cells.spread(places, pd.Series(dates[places]))

    def _dates_or_text(self, written: DateTexts, elsewhere: set[bool]) -> pd.Series:
        """Without a century, cells that are not clearly dates may be codes, and so stay text."""
        if self.name in self.options.dates or not any(f.has_short_year for f in written.forms):
            return self._dates(written, elsewhere)
        if self.options.dayfirst is None and self._may_be_codes(written):
            cause = (
                f"Values such as {self._example(next(iter(self._content)))!r} could be codes or "
                f"dates. Confirm it with text=[{self.name!r}], or read dates with dayfirst=True or "
                "dayfirst=False."
            )
        else:
            try:
                return self._dates(written, elsewhere)
            except DataError as error:
                cause = str(error)
        warn(f"{self.name!r} stays text. {cause}")
        return self._text(False)

    def _gaps_in_text(self, is_quoted: bool) -> list[int]:
        """SQL's NULL is a gap. So is R's NA, where only the text beside it has quotes."""
        spelt = ["NULL", "NA"] if self.name not in self.options.text else []
        if not (found := sorted(set(self.cells.places_of(spelt)).difference(self._empty))):
            return []
        gaps = [i for i in found if is_quoted or self.cells.texts[i] == "NULL"]
        keep = f"text=[{self.name!r}]"
        if gaps and not is_quoted:
            warn(
                f"{self.name!r} has 'NULL' in {self.cells.describe(gaps)}, read as missing. If it "
                f"is a level, pass {keep}."
            )
        if levels := [i for i in found if i not in gaps]:
            warn(
                f"{self.name!r} has 'NA' in {self.cells.describe(levels)}, read as a level. If it "
                f"means missing, pass na_values='NA', and otherwise confirm it with {keep}."
            )
        return gaps

    def _note_strays(self) -> None:
        counts = {shape: self.cells.counts[p].sum() for shape, p in self._content.items()}
        numeric = {NUMBER, *self._forms} & counts.keys()
        if self._forms.keys() | numeric and 2 * sum(counts[s] for s in numeric) > sum(
            counts.values()
        ):
            stray = [i for s, p in self._content.items() if s not in numeric for i in p]
            if stray and not any(map(_IDENTIFIER.fullmatch, counts)):
                warn(
                    f"{self.name!r} is mostly numbers, but stays text because of "
                    f"{listing(self._at(stray))} in {self.cells.describe(stray)}. Read these as "
                    f"missing with na_values=, or confirm it with text=[{self.name!r}]."
                )

    def _text(self, is_quoted: bool) -> pd.Series:
        cells, texts = self.cells, self.cells.texts
        missing, is_as_written = self._empty + self._gaps_in_text(is_quoted), texts == cells.written
        is_one_case = cells.joined in (cells.joined.lower(), cells.joined.upper())
        if not (is_as_written and is_one_case) and (
            alike := look_alikes(filter(tidy, cells.written))
        ):
            warn(
                f"{self.name!r} has values that differ only in case or in surrounding spaces: "
                f"{listing(alike, 6)}. The spaces were removed; the case was kept."
            )
        if is_as_written and cells.column is not None:
            return cells.column.mask(cells.rows_at(missing)) if missing else cells.column
        places = np.setdiff1d(np.arange(len(texts)), missing)
        return cells.spread(places, pd.Series(self._at(places), dtype=TEXT))

    def typed(self, table: RawTable, decimals: set[str], day_orders: set[bool]) -> pd.Series:
        """``decimals`` and ``day_orders`` are those that the file's other columns need."""
        if not self._content and "none" in map(
            str.lower, self._given
        ):  # no number says it is a gap
            return self._text(self.name in table.quoted)
        if self._is_numeric and not self._has_sections() and not self._has_rounded_ids():
            return self._numbers(self._decimal(table, decimals))
        if self._date_texts is not None:
            return self._dates_or_text(self._date_texts, day_orders)
        if all(shape.lower() in _BOOLEANS for shape in self._content):
            places = np.concatenate([*self._content.values()])
            self._note_blanks(self._marks)
            return self.cells.spread(
                places, np.array([_BOOLEANS[t.lower()] for t in self._at(places)])
            )
        if self.name not in self.options.dates:  # there, serial numbers may stand among dates
            self._note_strays()
        return self._text(self.name in table.quoted)


def refuse_repeated(table: RawTable, needed: Iterable[str | None]) -> None:
    """Refuse a needed name that several columns have."""
    repeated = {written_name(name) for name in table.columns if written_name(name) != name}
    if twice := sorted(repeated.intersection(needed)):
        raise DataError(
            f"{table.name} has several columns named {listing(twice)}. Rename or remove them."
        )


def typed_table(table: RawTable, options: Options, needed: Any = None) -> pd.DataFrame:
    """A column that is not among the ``needed`` stays text where it is unclear, without a word."""
    refuse_repeated(table, table.columns if needed is None else needed)
    own = {n: Column(n, c, options) for n, c in table.columns.items() if isinstance(c, Cells)}
    decimals = set(table.decimals).union(*(column.decimals for column in own.values()))
    day_orders = set().union(*(column.day_orders for column in own.values()))
    found = dict(table.columns)
    for name, column in own.items():
        if needed is None or name in needed:
            found[name] = column.typed(table, decimals, day_orders)
        else:
            found[name] = as_written(column.cells)
            with (
                suppress(DataError),
                warnings.catch_warnings(action="ignore", category=DataWarning),
            ):
                found[name] = column.typed(table, decimals, day_orders)
    return pd.DataFrame(found, copy=False)


def as_written(cells: Cells | pd.Series) -> pd.Series:
    """An empty cell is missing."""
    if not isinstance(cells, Cells):
        return cells
    places = [i for i, cell in enumerate(cells.written) if cell != ""]
    return cells.spread(places, pd.Series([cells.written[i] for i in places], dtype=object))
