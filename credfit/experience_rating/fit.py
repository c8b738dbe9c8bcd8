"""All that pricing knows of a fitted model: its estimates and the policyholders' history."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError
from credfit.estimation.solution import Estimates
from credfit.experience_rating.history import History, PendingHistory
from credfit.model_frame.sample import Requirements
from credfit.model_frame.schema import Schema
from credfit.numerics.jet import Array
from credfit.numerics.parameters import Parameter, Values
from credfit.numerics.ragged import lookup


@dataclass(frozen=True)
class Fit:
    """``name`` and ``options`` are the model's. Without groups, nothing is ``stored``.

    A plain fit has no ``calibration``.
    """

    name: str
    options: dict[str, Any]
    requirements: Requirements
    parameters: tuple[Parameter, ...]
    schema: Schema
    estimates: Estimates
    stored: History | PendingHistory | None = None
    calibration: dict[str, float] | None = None

    @cached_property
    def natural(self) -> dict[str, float]:
        return dict(zip(self.estimates.names, self.estimates.values, strict=True))

    @property
    def held(self) -> dict[str, float]:
        """The natural values of the fixed parameters."""
        return {name: self.natural[name] for name in self.estimates.fixed if name in self.natural}

    @cached_property
    def values(self) -> Values:
        return {p.key: p.working(self.natural[p.name]) for p in self.parameters}

    @cached_property
    def coefficients(self) -> Array:
        """By design column, and then those of the penalised terms."""
        formula = self.schema.formula
        own = formula.coding @ np.array([self.natural.get(name, 0.0) for name in formula.names])
        return np.concatenate([own, *(term.coefficients for term in self.estimates.terms)])

    @cached_property
    def history(self) -> History:
        if self.stored is None:
            raise DataError("This needs the policyholder of each row: fit with groups=.")
        return self.stored if isinstance(self.stored, History) else self.stored.summed()

    def sum(self, name: str, group: Array) -> Array:
        """One of the history's sums, which is 0 for a newcomer and without groups."""
        if not (group >= 0).any():
            return np.zeros(len(group))
        return lookup(self.history.sums[name], group)

    def by_policyholder(self, function: Callable[[Array], Array], group: Array) -> Array:
        """``function(group)``, computed once for each policyholder where that is less work."""
        if self.stored is None or len(group) <= len(self.history.ids):
            return function(group)
        return function(np.r_[np.arange(len(self.history.ids)), -1])[group]

    def policyholders(self) -> tuple[pd.Index, Array]:
        """The ids in order, and their positions. A hierarchy's paths show only where needed."""
        history, names = self.history, self.schema.roles.names("groups")
        if isinstance(history.ids, pd.MultiIndex):
            innermost = history.ids.get_level_values(-1)
            if not innermost.is_unique:
                return history.ids[history.order].set_names(names), history.order
            order = innermost.argsort()
            return innermost[order].rename(names[-1]), order
        return history.ids[history.order].rename(names[0]), history.order
