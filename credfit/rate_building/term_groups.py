"""Sorting a model's terms by the columns that they read, and evaluating each group on any values.

The log of the a priori mean is a sum of terms. A `TermGroup` is the sum of those that read the same
columns, not counting the time column, and it becomes one table. The terms that read no column, such
as the intercept and a trend, make the base rate.

A `Fit` is one fitted model, and a compound tariff has two. As in patsy, a *factor* is one
expression of its formula, and a term lists its factors by their positions in ``formula.factors``.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from credfit.estimation.estimable import claimless_levels
from credfit.experience_rating.fit import Fit
from credfit.formula.formula import Factor, Term
from credfit.formula.penalised import CredibilityTerm, PenalisedTerm
from credfit.formula.unseen import UnseenLevelRule
from credfit.model_frame.screening import ScreenedTable
from credfit.numerics.jet import Array
from credfit.rate_building.period import PricedPeriod

CHUNK_ROWS = 100_000  # A design is built for at most so many rows at a time, to save memory.


class Summand(Protocol):
    """A function of some columns that adds to the log of the premium."""

    def log_multiplier(self, values: pd.DataFrame) -> Array:
        """Return the function in each row, or NaN where the model has no premium."""

    @property
    def new_level_log_multiplier(self) -> float | None:
        """The value for every level that the fit never saw, or None if there is no such value."""


@dataclass(frozen=True)
class FittedTerms:
    """The sum of some terms of one fit. It is a `Summand`.

    Attributes
    ----------
    coefficients
        The fit's vector that multiplies its design, with the other terms taken out.
    rule
        What the user has chosen for a level that has no estimate.
    fixed_values
        Columns that are held at one value, whatever is asked for.
    """

    fit: Fit
    terms: tuple[Term | PenalisedTerm, ...]
    coefficients: Array
    period: PricedPeriod
    rule: UnseenLevelRule
    fixed_values: Mapping[str, Any] = field(default_factory=dict)

    @property
    def positions(self) -> list[int]:
        return sorted({i for term in self.terms for i in term.factors})

    @property
    def factors(self) -> list[Factor]:
        return [self.fit.schema.formula.factors[i] for i in self.positions]

    @property
    def is_credibility(self) -> bool:
        return all(isinstance(term, CredibilityTerm) for term in self.terms)

    @property
    def new_level_log_multiplier(self) -> float | None:
        """This is 0 for credibility terms, whose coefficients are measured from a new level's.

        A term such as ``(1 | postcode.str[:2])`` has none, since a new postcode may be in a known
        district.
        """
        reads_levels = all(
            factor.expression.is_level or set(factor.expression.columns) <= set(self.period.columns)
            for factor in self.factors
        )
        return 0.0 if self.is_credibility and reads_levels else None

    def is_stepwise_in(self, name: str) -> bool:
        """Say whether the terms read a number only to put it in classes, as ``pd.cut`` does."""
        readers = [factor for factor in self.factors if name in factor.expression.columns]
        return name in self.fixed_values or all(factor.levels is not None for factor in readers)

    def log_multiplier(self, values: pd.DataFrame) -> Array:
        starts = range(0, len(values), CHUNK_ROWS)
        return np.concatenate([self._evaluate(values[i : i + CHUNK_ROWS]) for i in starts])

    def _evaluate(self, values: pd.DataFrame) -> Array:
        schema = self.fit.schema
        table = self.period.assign(values)
        for name, value in self.fixed_values.items():
            table[name] = value
        uses_base = self.rule.action == "base"
        rule = self.rule if uses_base else replace(self.rule, action="nan")
        screen = ScreenedTable(table, schema.roles, {}, [])
        reading = schema.read(screen, rule, self.positions)

        has_no_estimate = reading.unseen.copy()
        claimless = claimless_levels(schema.formula, list(self.fit.estimates.unidentified))
        for i in set(claimless).intersection(self.positions):
            has_no_estimate |= np.isin(reading.values[i], claimless[i])
            reading.values[i] = schema.formula.factors[i].stand_in_levels[reading.values[i]]
        design = schema.formula.design(reading.values, slice(None), len(table))
        is_priced = screen.keep if uses_base else screen.keep & ~has_no_estimate
        return np.where(is_priced, design.dot(self.coefficients), np.nan)


@dataclass
class TermGroup:
    """Everything in the log of the premium that depends on exactly these columns."""

    columns: tuple[str, ...]
    summands: list[Summand] = field(default_factory=list)

    @property
    def name(self) -> str:
        return ", ".join(self.columns)

    @property
    def fitted_terms(self) -> list[FittedTerms]:
        return [summand for summand in self.summands if isinstance(summand, FittedTerms)]

    @property
    def new_level_log_multiplier(self) -> float | None:
        logs = [summand.new_level_log_multiplier for summand in self.summands]
        return None if None in logs else sum(filter(None, logs))

    def log_multiplier(self, values: pd.DataFrame) -> Array:
        logs = (summand.log_multiplier(values) for summand in self.summands)
        return sum(logs, np.zeros(len(values)))


def _coefficients_of(fit: Fit, terms: list[Term | PenalisedTerm]) -> Array:
    """Return the vector with which the fit's design gives the sum of these terms alone."""
    formula = fit.schema.formula
    reported = np.zeros(len(formula.names))
    for term in terms:
        if isinstance(term, Term):
            names = formula.names[term.columns]
            reported[term.columns] = [fit.natural_values.get(name, 0.0) for name in names]
    penalised = [
        (estimates.coefficients - estimates.new_level_effect) * any(term is t for t in terms)
        for term, estimates in zip(formula.penalised, fit.estimates.terms, strict=True)
    ]
    return np.concatenate([formula.coding @ reported, *penalised])


def group_terms(
    fits: list[Fit], period: PricedPeriod, rule: UnseenLevelRule
) -> tuple[float, list[TermGroup]]:
    """Return the sum of the terms that read no column, and the groups of all other terms.

    The groups of one column come first, and otherwise they are in the order of the formulas.
    """
    groups: dict[frozenset[str], TermGroup] = {frozenset(): TermGroup(())}
    for fit in fits:
        formula = fit.schema.formula
        terms_by_kind: dict[tuple[frozenset[str], type], list[Term | PenalisedTerm]] = {}
        all_terms: list[Term | PenalisedTerm] = [*formula.terms, *formula.penalised]
        for term in all_terms:
            read = (name for i in term.factors for name in formula.factors[i].expression.columns)
            columns = tuple(name for name in dict.fromkeys(read) if name not in period.columns)
            groups.setdefault(frozenset(columns), TermGroup(columns))
            terms_by_kind.setdefault((frozenset(columns), type(term)), []).append(term)
        for (names, _), terms in terms_by_kind.items():
            coefficients = _coefficients_of(fit, terms)
            groups[names].summands.append(
                FittedTerms(fit, tuple(terms), coefficients, period, rule)
            )

    constant = groups.pop(frozenset()).log_multiplier(pd.DataFrame(index=[0]))[0]
    constant += sum(term.new_level_effect for fit in fits for term in fit.estimates.terms)
    return float(constant), sorted(groups.values(), key=lambda group: len(group.columns))


def _can_fix_one_column(terms: FittedTerms) -> bool:
    """Say whether the terms have a value at any mixture of the values of two priced risks."""
    time_columns = set(terms.period.columns)
    n_columns = (len(set(factor.expression.columns) - time_columns) for factor in terms.factors)
    return not terms.is_credibility and max(n_columns) <= 1


def centre_interactions(groups: list[TermGroup], base_values: Mapping[str, Any]) -> None:
    """Make an interaction 0 where one of its columns is at its base, without changing any premium.

    Its value there moves into the group of the remaining columns, if there is one. So with
    ``sex * age``, the table of sex is for the base age, and not for the age 0.
    """
    by_columns = {frozenset(group.columns): group for group in groups}
    for group in sorted(groups, key=lambda group: -len(group.columns)):
        for name in group.columns:
            smaller = by_columns.get(frozenset(group.columns) - {name})
            if smaller is None or smaller.new_level_log_multiplier is not None:
                continue
            for terms in filter(_can_fix_one_column, group.fitted_terms):
                at_base = replace(
                    terms, fixed_values={**terms.fixed_values, name: base_values[name]}
                )
                smaller.summands.append(at_base)
                group.summands.append(replace(at_base, coefficients=-terms.coefficients))
