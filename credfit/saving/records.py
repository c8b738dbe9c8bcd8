"""The saved format of a model: which classes are saved, under which tags, and with which fields.

In a file, an object of one of the package's classes is a *record*: a tag that stands for the class,
and a set of named fields. For each field, the table `_LAYOUT_OF_TAG` names a *reader*, which is a
function that checks the type of the value in a file and returns what the object is to hold. Whether
the fields agree with each other is checked later, by `credfit.loading`.

The tags and the field names in that table are the format, whatever the classes are called. To
change one, raise the format's version and add a migration. Each class documents its own fields.
"""

from dataclasses import dataclass
from typing import Any

from credfit.dataframes.column_types import ColumnType
from credfit.dataframes.periods import Calendar
from credfit.estimation.solution import Balance, Estimates, TermEstimates
from credfit.experience_rating.history import Cells, History
from credfit.formula.expressions.expression import Expression
from credfit.formula.formula import DesignPart, Factor, Formula, Term
from credfit.formula.penalised import CredibilityTerm, SmoothTerm
from credfit.model_frame.column_ranges import ColumnRange
from credfit.model_frame.outcomes import (
    OUTCOME_OF_NAME,
    Outcome,
)
from credfit.model_frame.roles import Roles
from credfit.model_frame.schema import Schema
from credfit.saving import field_readers as read
from credfit.saving.codec import DamageError
from credfit.saving.field_readers import Reader
from credfit.saving.layouts import Layout, RecordFormat


@dataclass(frozen=True)
class SavedModel:
    """All that is saved of one fitted model.

    Attributes
    ----------
    model
        The name of the model's class, such as "MVNB".
    options
        The choices that are particular to that class, such as ``dependence``.
    schema
        How the model reads a table: its formula, its other columns and its calendar.
    estimates
        The parameters, their covariance and the statistics of the fit.
    history
        The sums of each policyholder's past experience, or None for a model without groups.
    calibration
        The exponents and the level that ``calibrate`` found, or None if it was not called.
    loadings
        The named loadings.
    claim_rules
        How the command line made the fitted table from a claims file, or None.
    """

    model: str
    options: dict[str, Any]
    schema: Schema
    estimates: Estimates
    history: History | None
    calibration: dict[str, float] | None
    loadings: dict[str, float]
    claim_rules: dict[str, Any] | None


@dataclass(frozen=True)
class SavedCompound:
    """A frequency model and a severity model, with the calibration and loadings of the pair."""

    frequency: SavedModel
    severity: SavedModel
    calibration: dict[str, float] | None
    loadings: dict[str, float]


@dataclass(frozen=True)
class SavedPerils:
    """The tariff of each peril, by its name."""

    perils: dict[str, SavedModel | SavedCompound]


# These two fields have one name in the file, and another in their class.
_ATTRIBUTE_OF_FIELD = {"blind": "inestimable", "doubt": "flags"}


def _read_outcome(name: Any) -> Outcome:
    if read.text(name) not in OUTCOME_OF_NAME:
        raise DamageError
    return OUTCOME_OF_NAME[name]()


def _record(*tags: str) -> Reader:
    """Return the reader of a field that holds a record with one of these tags."""
    return lambda value: MODEL_FORMAT.from_record(value, *tags)


_LAYOUT_OF_TAG = {
    "Perils": Layout(SavedPerils, {"perils": read.dict_of(_record("Fitted", "FittedPair"))}),
    "FittedPair": Layout(
        SavedCompound,
        {
            "frequency": _record("Fitted"),
            "severity": _record("Fitted"),
            "calibration": read.optional(read.dict_of(read.finite_number)),
            "loadings": read.dict_of(read.positive_number),
        },
    ),
    "Fitted": Layout(
        SavedModel,
        {
            "model": read.text,
            "options": read.dict_of(read.plain_data),
            "schema": _record("Schema"),
            "estimates": _record("Estimates"),
            "history": read.optional(_record("History")),
            "calibration": read.optional(read.dict_of(read.finite_number)),
            "loadings": read.dict_of(read.positive_number),
            "claim_rules": read.optional(read.dict_of(read.plain_data)),
        },
    ),
    # How the model reads a table
    "Schema": Layout(
        Schema,
        {
            "text": read.optional(read.text),
            "roles": _record("Roles"),
            "formula": _record("Formula"),
            "calendar": read.optional(_record("Calendar")),
            "ranges": read.dict_of(_record("ColumnRange")),
        },
    ),
    "ColumnRange": Layout(
        ColumnRange,
        {
            "low": read.finite_number,
            "high": read.finite_number,
            "is_whole": read.boolean,
            "values": read.tuple_of(read.finite_number),
        },
    ),
    "Roles": Layout(
        Roles,
        {
            "outcome": _read_outcome,
            "response_name": read.text,
            "response": read.optional(_record("Expression")),
            "sources": read.dict_of(read.plain_data),
        },
    ),
    "Calendar": Layout(
        Calendar,
        {
            "name": read.text,
            "unit": read.text,
            "step": read.non_negative_int,
            "phase": read.non_negative_int,
            "is_serial": read.boolean,
            "zone": read.optional(read.text),
            "is_month_end": read.boolean,
            "column": read.optional(read.text),
            "latest": read.optional(read.label),
        },
    ),
    # The formula
    "Formula": Layout(
        Formula,
        {
            "factors": read.tuple_of(_record("Factor")),
            "parts": read.tuple_of(_record("Part")),
            "terms": read.tuple_of(_record("Term")),
            "names": read.tuple_of(read.text),
            "coding": read.sparse_matrix,
            "penalised": read.tuple_of(_record("Credibility", "Smooth")),
        },
    ),
    "Credibility": Layout(
        CredibilityTerm,
        {
            "name": read.text,
            "factors": read.tuple_of(read.non_negative_int),
            "shape": read.tuple_of(read.non_negative_int),
            "cells": read.int_vector,
        },
    ),
    "Smooth": Layout(
        SmoothTerm,
        {
            "name": read.text,
            "factors": read.tuple_of(read.non_negative_int),
            "k": read.non_negative_int,
            "low": read.tuple_of(read.finite_number),
            "high": read.tuple_of(read.finite_number),
            "is_whole": read.boolean,
            "occupied": read.tuple_of(read.non_negative_int),
            "shape": read.optional(read.text),
            "n_curves": read.non_negative_int,
            "knots": read.tuple_of(read.finite_number),
        },
    ),
    "Factor": Layout(
        Factor,
        {
            "name": read.text,
            "expression": _record("Expression"),
            "levels": read.optional(read.list_of(read.label)),
            "base": read.non_negative_int,
            "claimless": read.tuple_of(read.non_negative_int),
            "centres": read.tuple_of(read.finite_number),
            "grid": read.tuple_of(read.finite_number),
            "is_shrunk": read.boolean,
        },
    ),
    "Expression": Layout(
        Expression,
        {
            "text": read.text,
            "code": read.text,
            "columns": read.tuple_of(read.text),
            "constants": read.dict_of(read.plain_data),
            "types": read.dict_of(_record("ColumnType")),
        },
    ),
    "ColumnType": Layout(
        ColumnType,
        {
            "kind": read.text,
            "unit": read.optional(read.text),
            "zone": read.optional(read.text),
            "values": read.tuple_of(read.label),
            "is_ordered": read.boolean,
            "width": read.optional(read.non_negative_int),
        },
    ),
    "Part": Layout(
        DesignPart,
        {
            "categorical": read.tuple_of(read.non_negative_int),
            "numeric": read.tuple_of(read.pair_of(read.non_negative_int, read.non_negative_int)),
            "start": read.non_negative_int,
            "size": read.non_negative_int,
            "centre": read.finite_number,
            "less": read.tuple_of(read.pair_of(read.non_negative_int, read.finite_number)),
        },
    ),
    "Term": Layout(
        Term,
        {
            "name": read.text,
            "factors": read.tuple_of(read.non_negative_int),
            "start": read.non_negative_int,
            "stop": read.non_negative_int,
        },
    ),
    # What the fit found
    "Estimates": Layout(
        Estimates,
        {
            "names": read.tuple_of(read.text),
            "values": read.float_vector,
            "cov": read.float_matrix,
            "ranges": read.float_matrix,
            "fixed": read.tuple_of(read.text),
            "boundary": read.tuple_of(read.text),
            "unidentified": read.tuple_of(read.text),
            "llf": read.finite_number,
            "k_params": read.non_negative_number,
            "nobs": read.non_negative_int,
            "n_groups": read.non_negative_int,
            "converged": read.boolean,
            "iterations": read.non_negative_int,
            "method": read.text,
            "cov_type": read.text,
            "notes": read.tuple_of(read.text),
            "digests": read.pair_of(read.text, read.text),
            "blind": read.float_matrix,
            "exposure": read.any_array,
            "claims": read.any_array,
            "has_negatives": read.boolean,
            "has_constant": read.boolean,
            "balance": read.optional(_record("Balance")),
            "terms": read.tuple_of(_record("TermEstimates")),
            "periods": read.int_vector,
        },
    ),
    "TermEstimates": Layout(
        TermEstimates,
        {
            "coefficients": read.float_vector,
            "exposure": read.float_vector,
            "claims": read.float_vector,
            "cov": read.any_array,
            "edf": read.non_negative_float,
            "n_free": read.non_negative_int,
            "new_level_effect": read.finite_number,
            "influence": read.float_vector,
        },
    ),
    "Balance": Layout(
        Balance,
        {
            "actual_to_expected": read.non_negative_float,
            "lowest": read.non_negative_float,
            "highest": read.non_negative_float,
        },
    ),
    # The policyholders' past experience
    "History": Layout(
        History,
        {
            "ids": read.pandas_index,
            "first": read.int_vector,
            "last": read.int_vector,
            "latest_period": read.int_vector,
            "latest": read.float_vector,
            "latest_common": read.int_vector,
            "doubt": read.int_vector,
            "sums": read.dict_of(read.float_vector),
            "cells": read.optional(_record("Cells")),
            "commons": read.optional(read.pandas_index),
            "inputs": read.optional(read.dict_of(read.pandas_index)),
            "fitted_first": read.optional(read.int_vector),
            "fitted_last": read.optional(read.int_vector),
        },
    ),
    "Cells": Layout(
        Cells,
        {
            "owner": read.int_vector,
            "key": read.int_vector,
            "sums": read.dict_of(read.float_vector),
        },
    ),
}


def _prepare(value: Any) -> Any:
    """Return the form in which an expression or a kind of response is saved."""
    if isinstance(value, Expression):
        return value.for_saving()  # This refuses code that a file may not hold.
    return value.name if isinstance(value, Outcome) else value


MODEL_FORMAT = RecordFormat(_LAYOUT_OF_TAG, _ATTRIBUTE_OF_FIELD, _prepare)
