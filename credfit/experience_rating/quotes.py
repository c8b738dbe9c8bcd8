"""The rows to be priced: their linear predictor, and their place in the history."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import describe_rows
from credfit.dataframes.labels import Labels, locate, loosely
from credfit.errors import DataError, listing
from credfit.estimation.estimable import claimless_levels, is_inestimable
from credfit.experience_rating.empty_cells import NO_BASE, describe_cells, empty_cells, has_base
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.history import History
from credfit.formula.unseen import REMEDY, Unseen
from credfit.model_frame.schema import Reading, Schema
from credfit.model_frame.screening import Screen
from credfit.numerics.design import Design
from credfit.numerics.jet import Array

ALL_NEW = "so every row is priced as a new customer."


@dataclass
class Quotes:
    """Arrays with an entry for every row. A row that is not ``valid`` holds harmless values.

    ``predictor`` includes the offset and the log of an exposure. ``group`` and ``common`` are
    positions in the history, or -1. ``notes`` are the warnings that the caller is owed. Where the
    rows bring their own ``experience``, it stands for the history.
    """

    index: pd.Index
    valid: Array
    predictor: Array
    volume: Array
    group: Array
    common: Array
    period: Array | None = None
    design: Design | None = None
    groups: Labels | None = None
    notes: list[str] = field(default_factory=list)
    may_be_negative: bool = True
    experience: Any = None

    def describe(self, mask: Array) -> str:
        return describe_rows(self.index, mask)

    def check_finite(self, premium: Array) -> None:
        if (overflow := self.valid & ~np.isfinite(premium)).any():
            raise DataError(
                f"The premium overflows in {self.describe(overflow)}. A covariate or the offset "
                "lies far outside the range of the fit: check its unit."
            )

    def table(self, columns: dict[str, Array]) -> pd.DataFrame:
        """The columns under the caller's index, with NaN in the rows that cannot be priced."""
        self.check_finite(columns["premium"])
        if not self.may_be_negative and (negative := self.valid & (columns["premium"] < 0)).any():
            self.notes.append(
                f"The premium is negative in {self.describe(negative)}, although no response ever "
                "was: this model's terms add. Use a multiplicative model, such as MVNB for counts, "
                "MVGP for claim sizes or a Compound of the two."
            )
        if not self.valid.all():
            columns = {name: np.where(self.valid, v, np.nan) for name, v in columns.items()}
        return pd.DataFrame(columns, index=self.index)


def settle_unseen(fit: Fit, reading: Reading, unseen: Unseen) -> tuple[Design, Array]:
    """The design, and the rows with a level that the fit never saw or never saw a claim in.

    The reading's values are changed to the base level in those rows.
    """
    formula, estimates, index = fit.schema.formula, fit.estimates, reading.screen.table.index
    design = formula.design(reading.values, slice(None), len(index))
    matters = reading.screen.needs_levels()
    inestimable = is_inestimable(design, estimates.inestimable) & reading.screen.keep
    if not inestimable.any():
        return design, reading.unseen
    causes = []
    for i, claimless in claimless_levels(formula, list(estimates.unidentified)).items():
        factor, codes = formula.factors[i], reading.values[i]
        rows = inestimable & np.isin(codes, claimless)
        if levels := [(factor.levels or [])[code] for code in np.unique(codes[rows & matters])]:
            causes.append(f"{factor.name} has the level {listing(levels)}")
        codes[rows] = min([factor.base, *range(factor.size)], key=claimless.__contains__)
    remedy = REMEDY
    for term, empty in empty_cells(formula, estimates).items():
        if (
            rows := inestimable & matters & empty[tuple(reading.values[i] for i in term.factors)]
        ).any():
            causes.append(describe_cells(formula, term, reading.values, rows))
            remedy = remedy if has_base(formula, term, empty) else NO_BASE
    is_refused = unseen.action == "raise" or (unseen.action == "base" and remedy is NO_BASE)
    if is_refused and (inestimable & matters).any():
        lost = [name for name in estimates.unidentified if name in formula.names]
        raise DataError(
            f"{' and '.join(causes) or f'The premium needs {listing(lost)}'}, for which the fit "
            f"saw no claim, in {describe_rows(index, inestimable & matters)}. {remedy}"
        )
    return formula.design(reading.values, slice(None), len(index)), inestimable | reading.unseen


def _respelt_note(title: str, respelt: pd.Index, outcome: str) -> list[str]:
    note = (
        f"{len(respelt):,} values of {title} ({listing(respelt, 3)}) are not in the history, but "
        f"differ from one that is only in leading zeros, case, spaces or type. They are "
        f"{outcome}. If they are the same, write them the same way."
    )
    return [note] * bool(len(respelt))


def spelling_notes(schema: Schema, history: History, labels: dict[str, Labels]) -> list[str]:
    """On labels that are new only by their spelling."""
    notes, title = [], schema.roles.title
    if "groups" in labels:
        ids = labels["groups"].values
        strangers = ids[locate(ids, history.ids, title("groups")) < 0]
        notes += _respelt_note(
            title("groups"), history.respelt(strangers), "taken as new customers"
        )
    if "common" in labels and history.commons is not None:
        levels = labels["common"].values
        strangers = levels[locate(levels, history.commons, title("common")) < 0]
        respelt = strangers[loosely(strangers).isin(loosely(history.commons))]
        notes += _respelt_note(title("common"), respelt, "taken as new levels")
    return notes


def _place(quotes: Quotes, schema: Schema, history: History, labels: dict[str, Labels]) -> None:
    if "common" in labels and history.commons is not None:
        known = locate(labels["common"].values, history.commons, schema.roles.title("common"))
        quotes.common = labels["common"].translate(known)
    if "groups" in labels:
        quotes.groups = groups = labels["groups"]
        quotes.group = groups.translate(
            locate(groups.values, history.ids, schema.roles.title("groups"))
        )


def _check_history(quotes: Quotes, schema: Schema, history: History) -> None:
    known = quotes.valid & (quotes.group >= 0)
    if quotes.groups is not None and quotes.valid.any() and not known.any():
        quotes.notes.append(
            f"No value of {schema.roles.title('groups')} is in the history, {ALL_NEW} "
            f"These are {listing(quotes.groups.values, 3)}; the history has "
            f"{listing(history.ids[:3])}. If they are renewals, write the ids the same way."
        )
    if quotes.period is not None:
        early = known & (quotes.period <= history.last[quotes.group])
        if early.any():
            quotes.notes.append(
                f"The premium has seen the answer in {quotes.describe(early)}, where "
                f"{schema.roles.title('time')} is not later than the policyholder's history. "
                "To judge a model, price periods that it was not fitted on."
            )


def linear_predictor(fit: Fit, design: Design, screen: Screen, has_exposure: bool) -> Array:
    predictor = design.dot(fit.coefficients)
    with np.errstate(divide="ignore", invalid="ignore"):
        predictor += screen.offset + np.log(screen.volume) if has_exposure else screen.offset
    return predictor


def read_quotes(
    fit: Fit, table: pd.DataFrame, given: Any, wanted: list[str], unseen: Unseen, is_renewal: bool
) -> Quotes:
    """``is_renewal`` says that the experience will be used, and so has to be checked."""
    schema, history = fit.schema, fit.history if "groups" in wanted else None
    screen = Screen(table, schema.roles, given, wanted)
    reading = schema.read(screen, unseen)
    design, strangers = settle_unseen(fit, reading, unseen)
    valid = screen.keep & ~strangers if unseen.action == "nan" else screen.keep
    predictor, volume = linear_predictor(fit, design, screen, "exposure" in wanted), screen.volume
    if not valid.all():
        predictor[~valid], volume = 0.0, np.where(valid, volume, 1.0)
    nobody = np.broadcast_to(np.intp(-1), len(table))
    quotes = Quotes(table.index, valid, predictor, volume, nobody, nobody, design=design)
    quotes.notes = reading.remarks("Not priced (NaN)")
    if "time" in screen.labels and schema.calendar is not None:
        quotes.period = schema.calendar.periods(screen.labels["time"])
    if history is not None:
        _place(quotes, schema, history, screen.labels)
        if is_renewal:
            _check_history(quotes, schema, history)
            if (quotes.group < 0).any() or ("common" in wanted and (quotes.common < 0).any()):
                quotes.notes += spelling_notes(schema, history, screen.labels)
    return quotes
