"""`Quotes` are the rows to be priced, as arrays, and `read_quotes` makes them from a table.

`ModelPricer` reads the user's table here, and passes the quotes to the model's premium formula.

A *role* is the purpose of a column outside the formula: "groups" (the policyholder), "time",
"offset", "exposure", "counts", "weights", or "common" (the level of a random effect that many
policyholders share). A `ScreenedTable` reads the columns of some roles, and marks in ``keep`` the
rows without a missing value. `Labels` hold a column as integer ``codes`` into its distinct
``values``. The `History` has the past experience of each policyholder that the fit knows.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.frames import describe_rows
from credfit.dataframes.labels import Labels, locate_labels
from credfit.errors import DataError, format_items
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.history import History
from credfit.experience_rating.spelling import spelling_warnings
from credfit.experience_rating.unseen_levels import design_with_base_levels
from credfit.formula.unseen import UnseenLevelRule
from credfit.model_frame.schema import Schema
from credfit.model_frame.screening import ScreenedTable
from credfit.numerics.basis import Basis
from credfit.numerics.design import Design
from credfit.numerics.jet import Array

# The report recognises the warning that no id is known by this phrase.
ALL_NEWCOMERS_PHRASE = "so every row is priced as a new customer."
# The command line recognises by this one the warning that a row's period is in its own history.
SEEN_THE_ANSWER = "The premium has seen the answer"


@dataclass
class Quotes:
    """The rows to be priced. Every array has an element for each row.

    Attributes
    ----------
    index
        The labels of the rows, which the premiums will carry.
    valid
        Whether the row can be priced. The other rows hold placeholders, and get a premium of NaN.
    predictor
        The linear predictor, including the offset and the log of any exposure.
    volume
        The exposure, the number of claims or the weight, whichever the model has.
    group
        The position of the row's policyholder in the history, or -1 for a newcomer.
    common
        The position of the row's level of the common effect in the history, or -1 if it is new.
    period
        The number of the row's period, if it is known.
    design
        The design matrix, from which the standard error of a mean is computed.
    groups
        The ids of the rows' policyholders, if they are known.
    notes
        The warnings to give with the premiums. A premium formula may add to them.
    may_be_negative
        Whether a negative premium is to be expected, and so needs no warning.
    experience
        Each row's past claims and other sufficient statistics, to be used in place of the
        history's. Only calibration sets it, so that no row is priced from its own claims.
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
    experience: tuple[Array, list[Array]] | None = None

    def describe(self, mask: Array) -> str:
        """Name the rows in the mask for a message, as in "1 row (index 7)"."""
        return describe_rows(self.index, mask)

    def check_finite(self, premium: Array) -> None:
        overflows = self.valid & ~np.isfinite(premium)
        if overflows.any():
            raise DataError(
                f"The premium overflows in {self.describe(overflows)}. A covariate or the offset "
                "lies far outside the range of the fit: check its unit."
            )

    def table(self, columns: dict[str, Array]) -> pd.DataFrame:
        """Return the columns as a table under `index`, with NaN in the rows that are not valid.

        One column must be "premium". It is an error if that is not finite, and a warning is added
        to `notes` if it is unexpectedly negative.
        """
        self.check_finite(columns["premium"])
        if not self.may_be_negative:
            self._note_negative_premiums(columns["premium"])
        if not self.valid.all():
            columns = {
                name: np.where(self.valid, values, np.nan) for name, values in columns.items()
            }
        return pd.DataFrame(columns, index=self.index)

    def _note_negative_premiums(self, premium: Array) -> None:
        is_negative = self.valid & (premium < 0)
        if is_negative.any():
            self.notes.append(
                f"The premium is negative in {self.describe(is_negative)}, although no response "
                "ever was: this model's terms add. Use a multiplicative model, such as MVNB for "
                "counts, MVGP for claim sizes or a Compound of the two."
            )


def not_in_history(n_rows: int) -> Array:
    """Return the position -1 for every row, as a read-only array that takes no memory."""
    return np.broadcast_to(np.intp(-1), n_rows)


def linear_predictor(fit: Fit, design: Design, screen: ScreenedTable, has_exposure: bool) -> Array:
    """Return X beta + offset, plus the log of the exposure if the model has one."""
    predictor = design.dot(fit.coefficients)
    with np.errstate(divide="ignore", invalid="ignore"):  # An exposure may be 0, or missing.
        predictor += (screen.offset + np.log(screen.volume)) if has_exposure else screen.offset
    return predictor


def _factors_to_read(fit: Fit) -> list[int]:
    """Return the positions of the formula's factors, but for those of excluded terms alone."""
    formula = fit.schema.formula
    unneeded: set[int] = set()
    needed: set[int] = set()
    for term in formula.penalised:  # An unpenalised term shares no factor with a credibility term.
        (unneeded if term.name in fit.excluded_terms else needed).update(term.factors)
    return [i for i in range(len(formula.factors)) if i in needed or i not in unneeded]


def _without_excluded_terms(fit: Fit, design: Design) -> Design:
    """Give every row a new level in each excluded term. Its code is the term's size."""
    if not fit.excluded_terms:
        return design
    bases = [
        Basis(np.full(len(design), term.size), term.size)
        if term.name in fit.excluded_terms
        else basis
        for term, basis in zip(fit.schema.formula.penalised, design.bases, strict=True)
    ]
    return replace(design, bases=tuple(bases))


def _locate_in_history(
    quotes: Quotes, schema: Schema, history: History, labels: dict[str, Labels]
) -> None:
    """Set ``common``, ``groups`` and ``group`` of the quotes, from the table's labels by role."""
    if "common" in labels and history.commons is not None:
        levels = labels["common"]
        positions = locate_labels(levels.values, history.commons, schema.roles.title("common"))
        quotes.common = levels.translate(positions)
    if "groups" in labels:
        ids = labels["groups"]
        positions = locate_labels(ids.values, history.ids, schema.roles.title("groups"))
        quotes.groups = ids
        quotes.group = ids.translate(positions)


def _history_warnings(quotes: Quotes, schema: Schema, history: History) -> list[str]:
    """Return warnings if no policyholder is known, or if a row's period is in its own history."""
    messages = []
    is_known = quotes.valid & (quotes.group >= 0)
    if quotes.groups is not None and quotes.valid.any() and not is_known.any():
        messages.append(
            f"No value of {schema.roles.title('groups')} is in the history, {ALL_NEWCOMERS_PHRASE} "
            f"These are {format_items(quotes.groups.values, 3)}; the history has "
            f"{format_items(history.ids[:3])}. If they are renewals, write the ids the same way."
        )
    if quotes.period is not None:
        is_in_past = is_known & (quotes.period <= history.last[quotes.group])
        if is_in_past.any():
            messages.append(
                f"{SEEN_THE_ANSWER} in {quotes.describe(is_in_past)}, where "
                f"{schema.roles.title('time')} is not later than the policyholder's history. "
                "To judge a model, price periods that it was not fitted on."
            )
    return messages


def read_quotes(
    fit: Fit,
    table: pd.DataFrame,
    given: dict[str, Any],
    roles: list[str],
    unseen: UnseenLevelRule,
    uses_experience: bool,
) -> Quotes:
    """Evaluate the formula on a table, and find each row's policyholder in the history.

    Parameters
    ----------
    fit
        The estimates and the history.
    table
        The rows to price.
    given
        By role, the column names or arrays that the user passed in place of those of the fit.
    roles
        The roles whose columns are to be read.
    unseen
        What to do with a level that has no estimate: raise, use the base level, or give NaN.
    uses_experience
        Whether the premiums will depend on the history. Only then are doubtful ids and periods
        warned of.
    """
    schema = fit.schema
    history = fit.history if "groups" in roles else None
    screen = ScreenedTable(table, schema.roles, given, roles)
    reading = schema.read(screen, unseen, _factors_to_read(fit))
    design, has_unseen_level = design_with_base_levels(fit, reading, unseen)
    design = _without_excluded_terms(fit, design)
    valid = screen.keep & ~has_unseen_level if unseen.action == "nan" else screen.keep
    predictor = linear_predictor(fit, design, screen, "exposure" in roles)
    volume = screen.volume
    if not valid.all():
        predictor[~valid] = 0.0
        volume = np.where(valid, volume, 1.0)
    quotes = Quotes(
        index=table.index,
        valid=valid,
        predictor=predictor,
        volume=volume,
        group=not_in_history(len(table)),
        common=not_in_history(len(table)),
        design=design,
        notes=reading.all_notes("Not priced (NaN)"),
    )
    if "time" in screen.labels and schema.calendar is not None:
        quotes.period = schema.calendar.periods(screen.labels["time"])
    if history is None:
        return quotes

    _locate_in_history(quotes, schema, history, screen.labels)
    if uses_experience:
        quotes.notes += _history_warnings(quotes, schema, history)
        if (quotes.group < 0).any() or ("common" in roles and (quotes.common < 0).any()):
            quotes.notes += spelling_warnings(schema, history, screen.labels)
    return quotes
