"""Finding the cells of a table for which the fit has no estimate, so that they get no price.

An example is a cell of an interaction in which there was no claim. The fit holds such a coefficient
at 0, so the terms alone would give the cell a relativity that rests on nothing. Whether a mean can
be estimated is a property of a whole risk. So each cell is tried with the other columns of a risk
from the *book*, which is the table to be priced.

A `Fit` is one fitted model. ``rule`` is what the user has chosen for a level without an estimate.
"""

import numpy as np
import pandas as pd

from credfit.estimation.estimable import is_inestimable
from credfit.experience_rating.empty_cells import can_price_at_base, find_empty_cells
from credfit.experience_rating.fit import Fit
from credfit.formula.unseen import UnseenLevelRule
from credfit.model_frame.screening import ScreenedTable
from credfit.numerics.jet import Array
from credfit.rate_building.book import PricedBook
from credfit.rate_building.term_groups import CHUNK_ROWS


def _refuses_some_risks(fit: Fit, rule: UnseenLevelRule) -> bool:
    if not fit.estimates.inestimable.size:
        return False
    formula = fit.schema.formula
    empty_cells = find_empty_cells(formula, fit.estimates)
    has_base_prices = all(can_price_at_base(formula, *cells) for cells in empty_cells.items())
    return rule.action != "base" or not has_base_prices


def _has_inestimable_mean(fit: Fit, risks: pd.DataFrame) -> Array:
    schema = fit.schema
    screen = ScreenedTable(risks, schema.roles, {}, [])
    reading = schema.read(screen, UnseenLevelRule("base", latest=True))
    design = schema.formula.design(reading.values, slice(None), len(risks))
    return is_inestimable(design, fit.estimates.inestimable) & screen.keep


def lacks_estimate(
    fits: list[Fit], rule: UnseenLevelRule, cells: pd.DataFrame, book: PricedBook
) -> Array:
    """Return a mask of the ``cells``, which have the values of a table's columns."""
    mask = np.zeros(len(cells), dtype=bool)
    for fit in fits:
        if not _refuses_some_risks(fit, rule):
            continue
        candidates = book.table[fit.schema.formula.columns][:CHUNK_ROWS]
        reference_row = _has_inestimable_mean(fit, candidates).argmin()
        for start in range(0, len(cells), CHUNK_ROWS):
            chunk = cells[start : start + CHUNK_ROWS]
            risks = candidates.iloc[np.full(len(chunk), reference_row)].set_axis(chunk.index)
            risks = pd.concat([risks.drop(columns=chunk.columns, errors="ignore"), chunk], axis=1)
            mask[start : start + CHUNK_ROWS] |= _has_inestimable_mean(fit, risks)
    return mask
