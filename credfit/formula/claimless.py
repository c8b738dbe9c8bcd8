"""Contrasts in which the levels without a claim do not spoil the others' coefficients."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import patsy

from credfit.formula.formula import Factor

_LETTERS = {patsy.Sum: "S", patsy.Helmert: "H", patsy.Diff: "D"}


@dataclass(frozen=True)
class AmongClaimants:
    """A contrast of the levels with claims, and an indicator for each of the others."""

    contrast: Any
    factor: Factor

    @property
    def suffixes(self) -> list[str]:
        """Of the indicators, as patsy spells a level."""
        levels = [(self.factor.levels or [])[i] for i in self.factor.claimless]
        spelt = patsy.Treatment().code_with_intercept(levels).column_suffixes
        return [f"[{_LETTERS[type(self.contrast)]}.{suffix[1:]}" for suffix in spelt]

    def _coded(self, method: str, levels: list[Any]) -> Any:
        apart = np.isin(np.arange(len(levels)), self.factor.claimless)
        others, own = [levels[i] for i in np.flatnonzero(~apart)], self.contrast
        if isinstance(own, patsy.Sum) and own.omit not in others:
            own = patsy.Sum()
        inner = getattr(own, method)(others)
        matrix = np.hstack(
            [np.zeros((len(levels), inner.matrix.shape[1])), np.diag(apart)[:, apart]]
        )
        matrix[~apart, : inner.matrix.shape[1]] = inner.matrix
        suffixes = [*inner.column_suffixes, *self.suffixes]
        usual = {s: i for i, s in enumerate(getattr(self.contrast, method)(levels).column_suffixes)}
        order = np.argsort([usual.get(suffix, len(usual)) for suffix in suffixes], kind="stable")
        return patsy.ContrastMatrix(matrix[:, order], [suffixes[i] for i in order])

    def code_with_intercept(self, levels: list[Any]) -> Any:
        return self._coded("code_with_intercept", levels)

    def code_without_intercept(self, levels: list[Any]) -> Any:
        return self._coded("code_without_intercept", levels)


def around_claimless(factor: Factor, contrast: Any) -> tuple[Factor, Any]:
    """The same two, unless a coefficient of a level with claims would rest on one without."""
    if not 0 < len(factor.claimless) < factor.size:
        return factor, contrast
    own = contrast() if isinstance(contrast, type) else contrast
    if type(own) in _LETTERS:
        return factor, AmongClaimants(own, factor)
    if factor.base not in factor.claimless:
        return factor, contrast
    base = next(i for i in range(factor.size) if i not in factor.claimless)
    return replace(factor, base=base), patsy.Treatment((factor.levels or [])[base])
