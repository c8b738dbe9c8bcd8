"""This module recognises the rows of a table that a model's credibility terms were fitted on.

Calibration takes such rows out of the terms' coefficients (see `leave_out`), and must leave all
other rows alone. A saved model does not hold its table, so the rows are recognised in two steps.

1. A row is a *candidate* if the fit had its policyholder and its period, as far as the model and
   the table have those columns.
2. The totals of all candidates must *confirm* that they are rows of the fit, since a held-out row
   can have the same labels as a fitted one, or none. This is decided once for the whole table. A
   decision for each row would depend on that row's claims, and so bias the calibration.

A `Fit` has the estimates, among them each level's total exposure and claims, and each
policyholder's `History`. A `ScreenedTable` has a table's response ``y``, its ``volume`` (exposure,
number of claims or weight), and the mask ``keep`` of its usable rows. ``given`` has the columns
that the user passed by keyword.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from credfit.dataframes.labels import locate_labels
from credfit.estimation.totals import is_same_digest, response_digest
from credfit.experience_rating.fit import Fit
from credfit.model_frame.screening import ScreenedTable
from credfit.numerics.design import Design
from credfit.numerics.jet import Array
from credfit.numerics.ragged import lookup, sum_by

_SAME_TOTAL = 1e-6  # Totals this close, in relative terms, differ only by the rounding in a file.
# A few claims may have been revised since the fit. In held-out rows, far more policyholders differ.
_MAX_REVISED_FRACTION = 0.1
# Held-out rows exceed a level's fitted claims about as often as they equal them. So they hardly
# ever equal them in this many levels without exceeding them in any.
_MIN_COMPLETE_LEVELS = 20


def _exceeds(total: Array, fitted_total: Array) -> Array:
    return total > fitted_total * (1.0 + _SAME_TOTAL)


def _reaches(total: Array, fitted_total: Array) -> Array:
    return total >= fitted_total * (1.0 - _SAME_TOTAL)


@dataclass(frozen=True)
class CandidateTotals:
    """The totals of some candidates. Those of different policyholders can be added.

    Attributes
    ----------
    n_rows, digest
        The number of candidates that have a volume, and the checksum of their responses.
    n_claimants
        The number of their policyholders with a claim, or 0 if the history cannot be compared.
    n_disagreeing
        The number of those whose totals contradict their history.
    by_level
        The volume and the claims in the levels of the `Fit.influential_terms`, one term after the
        other. The shape is (2, levels).
    """

    n_rows: int
    digest: int
    n_claimants: int
    n_disagreeing: int
    by_level: Array

    def __add__(self, other: "CandidateTotals") -> "CandidateTotals":
        names = [field.name for field in fields(self)]
        return CandidateTotals(*(getattr(self, name) + getattr(other, name) for name in names))

    def confirm(self, fit: Fit) -> bool:
        """Say whether the totals, by policyholder or by level, show these to be fitted rows."""
        if self.n_disagreeing < _MAX_REVISED_FRACTION * self.n_claimants:
            return True
        estimates = fit.estimates
        if self.n_rows == estimates.nobs and not is_same_digest(self.digest, estimates.digests[0]):
            return False
        return self._levels_confirm(fit)

    def _levels_confirm(self, fit: Fit) -> bool:
        """Say whether no level has more than in the fit, and enough levels have just as much."""
        terms = [fit.estimates.terms[j] for j in fit.influential_terms]
        fitted_claims = np.concatenate([term.claims for term in terms])
        fitted_volume = np.concatenate([term.exposure for term in terms])
        if fit.requirements.outcome.keeps_empty_rows:  # A severity model's volume is its claims.
            fitted_volume = fitted_claims
        volume, claims = self.by_level
        if not volume.any():
            return False
        if _exceeds(volume, fitted_volume).any() or _exceeds(claims, fitted_claims).any():
            return False
        has_all_claims = _reaches(claims, fitted_claims)
        if np.count_nonzero(has_all_claims & (claims > 0)) >= _MIN_COMPLETE_LEVELS:
            return True
        is_whole = has_all_claims & _reaches(volume, fitted_volume)
        return bool(is_whole[volume > 0].all())


class Candidates:
    """The rows of a table whose policyholder and period were in the fit.

    Attributes
    ----------
    mask
        Which rows of the table are candidates.
    """

    def __init__(self, fit: Fit, screen: ScreenedTable, given: dict[str, Any]) -> None:
        self._fit = fit
        self._screen = screen
        roles = fit.schema.roles
        # A GLM prices without these two columns, so the table need not have them.
        available = [
            role
            for role in ("groups", "time")
            if role in roles and roles.available(role, screen.table, given)
        ]
        labelled = ScreenedTable(screen.table, roles, given, available)
        rows = np.flatnonzero(screen.keep & labelled.keep & (screen.volume > 0))
        is_candidate = np.ones(len(rows), dtype=bool)

        calendar = fit.schema.calendar
        period = None
        if calendar is not None and "time" in available:
            period = calendar.periods(labelled.labels["time"].take(rows))
            is_candidate &= np.isin(period, fit.estimates.periods)
        self._group = None  # each candidate's position in the history, if that can be compared
        if "groups" in available:
            ids = labelled.labels["groups"].take(rows)
            group = ids.translate(locate_labels(ids.values, fit.history.ids, roles.title("groups")))
            is_candidate &= fit.history.was_fitted(group, period)
            if calendar is None or period is not None:
                self._group = group[is_candidate]
        self.mask = np.zeros(len(screen.keep), dtype=bool)
        self.mask[rows[is_candidate]] = True

    def _compare_with_history(self, group: Array) -> tuple[Array, Array, Array]:
        """Return three masks of the history's policyholders.

        They say whether the policyholder's candidates have a claim, whether they have more than its
        history does, and whether they lack something that they should have.
        """
        fit = self._fit
        sums = fit.history.sums
        n_policyholders = len(fit.history.ids)
        weight = fit.requirements.outcome.quantity.weights(self._screen.volume[self.mask])
        actual = sum_by(group, weight * self._screen.y[self.mask], n_policyholders)
        has_more = _exceeds(actual, sums["actual"])
        has_less = np.zeros(n_policyholders, dtype=bool)
        if fit.schema.calendar is None:
            # Without times, a part of the history looks like a later year. So all of it is needed.
            n_rows = sum_by(group, 1.0, n_policyholders)
            has_more |= n_rows > sums["periods"]
            has_less = (n_rows < sums["periods"]) | ~_reaches(actual, sums["actual"])
        return actual > 0, has_more, has_less

    def totals(self, design: Design) -> CandidateTotals:
        """Add up the candidates. ``design`` is that of the whole table."""
        y = self._screen.y[self.mask]
        volume = self._screen.volume[self.mask]
        claims = self._fit.requirements.outcome.claims(y, volume)
        bases = [design.bases[j].take(self.mask) for j in self._fit.influential_terms]
        by_term = [[basis.transposed_dot(volume), basis.transposed_dot(claims)] for basis in bases]
        n_claimants = 0
        n_disagreeing = 0
        if self._group is not None:
            has_claim, has_more, has_less = self._compare_with_history(self._group)
            n_claimants = int(has_claim.sum())
            n_disagreeing = int((has_claim & (has_more | has_less)).sum())
        return CandidateTotals(
            len(y), response_digest(y), n_claimants, n_disagreeing, np.hstack(by_term)
        )

    def fitted_rows(self) -> Array:
        """Return a mask of the table's fitted rows, given that the totals have confirmed them.

        It leaves out each policyholder who has more claims now than the fit saw.
        """
        is_fitted = self.mask.copy()
        if self._group is not None:
            _, has_more, _ = self._compare_with_history(self._group)
            is_fitted[self.mask] = ~lookup(has_more, self._group)
        return is_fitted
