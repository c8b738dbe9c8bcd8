"""`Fit` holds all that is needed to price with a fitted model: its estimates and its history.

`credfit.model.Model` makes one after estimation, or from a saved file. The premium formulas, the
tests and the summary all read from it.

A *group* is a policyholder. An array called ``group`` has each row's position in the history's
arrays, or -1 for a newcomer who has no history. The *structural parameters* are those other than
the regression coefficients, such as a dispersion or the variance of the random effect. Each has a
*natural* value, which users see, and a *working* value, which the formulas use. The two are equal
unless the formulas use a reciprocal, such as 1 / r for the natural value r.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from credfit.errors import DataError
from credfit.estimation.solution import Estimates
from credfit.experience_rating.history import History
from credfit.experience_rating.history_from_rows import PendingHistory
from credfit.model_frame.sample import Requirements
from credfit.model_frame.schema import Schema
from credfit.numerics.jet import Array
from credfit.numerics.parameters import Parameter, Values
from credfit.numerics.ragged import lookup


@dataclass(frozen=True)
class Fit:
    """A fitted model without its rows.

    Attributes
    ----------
    name
        The name of the model's class, such as "MVNB".
    options
        The keywords that are particular to that class, such as ``dependence``.
    requirements
        What the model needs of a table, including the kind of its response.
    parameters
        The definitions of the structural parameters.
    schema
        How a table is read: the formula, and the columns for the groups, the time and so on.
    estimates
        The estimates, their covariance and the fit statistics.
    history_source
        The policyholders' history, or the rows from which it will be summed on first use. It is
        None for a model without groups.
    calibration
        The exponent on the experience factor and the level of the premiums, or None if the fit
        has been neither calibrated nor scaled.
    loadings
        The factor of each named loading, such as "expenses", which multiplies every premium.
    claim_rules
        How the command line made the fitted table from a claims file, or None. Pricing ignores it.
    excluded_terms
        The names of the credibility terms in which every row that is priced counts as a new level.
        They are set for one call with ``exclude=``, and are never saved.
    """

    name: str
    options: dict[str, Any]
    requirements: Requirements
    parameters: tuple[Parameter, ...]
    schema: Schema
    estimates: Estimates
    history_source: History | PendingHistory | None = None
    calibration: dict[str, float] | None = None
    loadings: dict[str, float] = field(default_factory=dict)
    claim_rules: dict[str, Any] | None = None
    excluded_terms: frozenset[str] = frozenset()

    @cached_property
    def natural_values(self) -> dict[str, float]:
        """The natural value of every coefficient and structural parameter, by name."""
        return dict(zip(self.estimates.names, self.estimates.values, strict=True))

    @property
    def fixed_values(self) -> dict[str, float]:
        """The natural values of the parameters that were fixed and not estimated, by name."""
        return {
            name: self.natural_values[name]
            for name in self.estimates.fixed
            if name in self.natural_values
        }

    @cached_property
    def values(self) -> Values:
        """The working values of the structural parameters, under keys such as "phi" and "1/r"."""
        return {
            parameter.key: parameter.working(self.natural_values[parameter.name])
            for parameter in self.parameters
        }

    @cached_property
    def coefficients(self) -> Array:
        """The vector that the design matrix multiplies to give the linear predictor.

        The internal design has an indicator for every level and centres its numeric columns, so
        ``formula.coding`` converts the reported coefficients to it. The coefficients of the
        credibility terms and smooths come last.

        A level that a credibility term never saw has zeros in all the term's columns. So the effect
        of such a level is added to the coefficient of the design's first column, which is all ones,
        and the coefficients of the fitted levels are measured from that effect.
        """
        formula = self.schema.formula
        reported = np.array([self.natural_values.get(name, 0.0) for name in formula.names])
        terms = self.estimates.terms
        unpenalised = formula.coding @ reported
        unpenalised[0] += sum(term.new_level_effect for term in terms)
        penalised = [term.coefficients - term.new_level_effect for term in terms]
        return np.concatenate([unpenalised, *penalised])

    @cached_property
    def influential_terms(self) -> list[int]:
        """The positions, among the penalised terms, of those whose levels follow their own claims.

        These are the credibility terms with a positive variance, unless they come from a file of
        format 2, which does not say how far a level follows its claims.
        """
        return [j for j, term in enumerate(self.estimates.terms) if term.influence.any()]

    @property
    def history(self) -> History:
        """The policyholders' history. It is an error to ask a model without groups for it."""
        if self.history_source is None:
            raise DataError("This needs the policyholder of each row: fit with groups=.")
        return (
            self.history_source
            if isinstance(self.history_source, History)
            else self.history_source.history
        )

    def history_sum(self, name: str, group: Array) -> Array:
        """Look up the named sum of the history, such as "actual", for each row's policyholder.

        It is 0 for a newcomer. In a model without groups every row is a newcomer.
        """
        if not (group >= 0).any():
            return np.zeros(len(group))
        return lookup(self.history.sums[name], group)

    def by_policyholder(self, function: Callable[[Array], Array], group: Array) -> Array:
        """Return ``function(group)``, evaluated once for each policyholder if that is less work."""
        if self.history_source is None or len(group) <= len(self.history.ids):
            return function(group)
        # The newcomer comes last, which is where the position -1 finds it.
        every_group = np.r_[np.arange(len(self.history.ids)), -1]
        return function(every_group)[group]

    def policyholders(self) -> tuple[pd.Index, Array]:
        """Return the sorted ids of the policyholders, and the position of each in the history.

        In a hierarchical model an id is a path such as (region, policy). Only its innermost
        label is returned, if that is enough to tell the policyholders apart.
        """
        history = self.history
        names = self.schema.roles.names("groups")
        if not isinstance(history.ids, pd.MultiIndex):
            return history.ids[history.order].rename(names[0]), history.order
        innermost = history.ids.get_level_values(-1)
        if not innermost.is_unique:
            return history.ids[history.order].set_names(names), history.order
        order = innermost.argsort()
        return innermost[order].rename(names[-1]), order
