"""Contrasts for a categorical factor that has *claimless* levels: levels without any claim.

Under a log link, the estimated log mean of a claimless level is minus infinity. That spoils every
coefficient which compares another level with it: all of them, if it is the reference level or if
the contrast compares with the average level. This module chooses a contrast in which each claimless
level has a coefficient to itself, so that the other coefficients stay finite.

It is called while the formula of a fit is built. A `Factor` has the list of its ``levels``, the
position ``base`` of the reference level, and the positions of the ``claimless`` levels.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import patsy

from credfit.formula.formula import Factor

# These contrasts compare levels with averages or with neighbours. patsy puts the letter into the
# names of their coefficients, as in "zone[S.north]".
_LETTER_OF_CONTRAST = {patsy.Sum: "S", patsy.Helmert: "H", patsy.Diff: "D"}


@dataclass(frozen=True)
class ClaimlessContrast:
    """A patsy contrast among the levels with claims, plus an indicator for each claimless level.

    ``contrast`` is the Sum, Helmert or Diff contrast that the user asked for. The two methods whose
    names start with ``code_`` are the interface that patsy requires of a contrast.
    """

    contrast: Any
    factor: Factor

    @property
    def indicator_suffixes(self) -> list[str]:
        """The endings of the indicators' coefficient names, such as "[S.north]"."""
        assert self.factor.levels is not None
        claimless_levels = [self.factor.levels[i] for i in self.factor.claimless]
        # patsy spells the levels, in the form "[north]".
        bracketed = patsy.Treatment().code_with_intercept(claimless_levels).column_suffixes
        letter = _LETTER_OF_CONTRAST[type(self.contrast)]
        return [f"[{letter}.{suffix.removeprefix('[')}" for suffix in bracketed]

    def code_with_intercept(self, levels: list[Any]) -> patsy.ContrastMatrix:
        return self._contrast_matrix(levels, with_intercept=True)

    def code_without_intercept(self, levels: list[Any]) -> patsy.ContrastMatrix:
        return self._contrast_matrix(levels, with_intercept=False)

    def _contrast_matrix(self, levels: list[Any], with_intercept: bool) -> patsy.ContrastMatrix:
        """Return the matrix that has a row for each level and a column for each coefficient."""

        def code(contrast: Any, coded_levels: list[Any]) -> patsy.ContrastMatrix:
            if with_intercept:
                return contrast.code_with_intercept(coded_levels)
            return contrast.code_without_intercept(coded_levels)

        is_claimless = np.isin(np.arange(len(levels)), self.factor.claimless)
        levels_with_claims = [levels[i] for i in np.flatnonzero(~is_claimless)]
        contrast = self.contrast
        if isinstance(contrast, patsy.Sum) and contrast.omit not in levels_with_claims:
            contrast = patsy.Sum()  # This omits the last of the levels with claims.
        reduced = code(contrast, levels_with_claims)

        contrast_columns = np.zeros((len(levels), reduced.matrix.shape[1]))
        contrast_columns[~is_claimless] = reduced.matrix
        indicator_columns = np.diag(is_claimless)[:, is_claimless]
        matrix = np.hstack([contrast_columns, indicator_columns])
        suffixes = [*reduced.column_suffixes, *self.indicator_suffixes]

        # Order the columns as the user's contrast of all levels would, with any new names last.
        usual_suffixes = code(self.contrast, levels).column_suffixes
        usual_position = {suffix: i for i, suffix in enumerate(usual_suffixes)}
        positions = [usual_position.get(suffix, len(usual_position)) for suffix in suffixes]
        order = np.argsort(positions, kind="stable")
        return patsy.ContrastMatrix(matrix[:, order], [suffixes[i] for i in order])


def isolate_claimless_levels(factor: Factor, contrast: Any) -> tuple[Factor, Any]:
    """Return the factor and a contrast that compares no level with claims to a claimless level.

    ``contrast`` is a patsy contrast, its class, or None for the default treatment contrast. A Sum,
    Helmert or Diff contrast is wrapped in a `ClaimlessContrast`. Otherwise, a claimless reference
    level is replaced by the first level with claims. If no change is needed, or if no level has a
    claim, the very objects that were passed are returned.
    """
    if not 0 < len(factor.claimless) < factor.size:
        return factor, contrast
    instance = contrast() if isinstance(contrast, type) else contrast
    if type(instance) in _LETTER_OF_CONTRAST:
        return factor, ClaimlessContrast(instance, factor)
    if factor.base not in factor.claimless:
        return factor, contrast
    assert factor.levels is not None
    base = next(i for i in range(factor.size) if i not in factor.claimless)
    return replace(factor, base=base), patsy.Treatment(factor.levels[base])
