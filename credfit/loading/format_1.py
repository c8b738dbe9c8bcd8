"""Upgrading a saved model of file format 1 to format 2.

`credfit.load` first decodes a file into a tree of `TaggedRecord` objects, each of which has a
``tag`` that stands for a class and a dictionary of ``fields``. `upgrade` edits one record of that
tree in place, and adds the fields that format 2 introduced. Once the tree has been checked and
turned into a `SavedModel`, `recover_latest_times` fills in one more field, which has to be
computed.

A *factor* is one expression of the formula, and a *term* is a product of factors. The *schema*
holds the formula, the *roles* (the columns named by keywords such as ``time=``), and the
*calendar*, which turns times into period numbers. The *history* has the sums of each policyholder's
experience.
"""

import ast
import re
from dataclasses import replace
from typing import Any

import pandas as pd

from credfit.dataframes.column_types import UNRECORDED, UNRECORDED_FLOAT, ColumnType
from credfit.dataframes.periods import Calendar
from credfit.experience_rating.history import History
from credfit.formula.compiler import syntax
from credfit.formula.compiler.limits import MAX_CODE_LENGTH
from credfit.formula.formula import Factor
from credfit.formula.operations.transforms import LEARNERS
from credfit.linear.algebra.regression import cov_re_entry_name
from credfit.model_frame.schema import Schema
from credfit.saving.codec import TaggedRecord, expect
from credfit.saving.records import MODEL_FORMAT, SavedModel

Fields = dict[str, Any]  # the fields of one record, by name

# These are the transforms of format 1 that learn a *state* from the data, such as a mean or knots.
_STATEFUL_TRANSFORMS = ("center", "standardize", "scale", "bs", "cr", "cc", "te")
_COMPARISON_WITH_YEAR = re.compile(r"(?<![.\w])\w+ [<>=]=? [12]\d{3}\b")  # such as year >= 2019
_INTERCEPT_POSITION = -1  # This stands for the intercept among Hachemeister's varying terms.


def upgrade(record: TaggedRecord) -> None:
    """Add to one record the fields that format 1 lacked. Those within it must be upgraded first."""
    fields = record.fields
    match record.tag:
        case "Expression":
            _upgrade_expression(fields)
        case "Formula":  # Format 1 had no credibility terms or smooths,
            fields["penalised"] = ()
        case "Factor":  # and so no factor that belongs to a credibility term.
            fields["is_shrunk"] = False
        case "Part":  # It did not orthogonalise the design's columns.
            fields["less"] = ()
        case "Fitted":  # This is one model.
            _upgrade_model(fields)
        case "FittedPair":  # This is a frequency model with a severity model.
            fields["calibration"] = None


class _StateInserter(ast.NodeTransformer):
    """Rewrites an expression's syntax tree so that each transform is handed its learnt state.

    Format 1 kept the code as it was typed, with the transforms' states in a separate list,
    innermost first. In format 2, a call such as ``center(x)`` becomes
    ``operation(x, learnt=name)``, where the operation applies the transform, and the name is that
    of a constant which holds the state.

    The states are added to ``constants``, under names that are not among ``names_in_use``.
    """

    def __init__(
        self, states: tuple[Any, ...], constants: dict[str, Any], names_in_use: set[str]
    ) -> None:
        self.remaining_states = list(states)
        self.constants = constants
        self.names_in_use = names_in_use

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)  # The inner calls take their states first.
        function = syntax.dotted(node.func)
        if function == "C":  # Keep only the data. The contrast and levels are saved elsewhere.
            data_keywords = [keyword.value for keyword in node.keywords if keyword.arg == "data"]
            return ast.Call(node.func, [*node.args, *data_keywords][:1], [])
        if function not in _STATEFUL_TRANSFORMS:
            return node
        state_name = f"learnt{len(self.remaining_states)}"
        while state_name in self.names_in_use:
            state_name += "_"
        self.constants[state_name] = self.remaining_states.pop(0)
        operation = ast.Name(LEARNERS[function].operation, ast.Load())
        # A tensor product has several inputs. The other transforms have one, followed by options.
        inputs = node.args if function == "te" else node.args[:1]
        state = ast.keyword("learnt", ast.Name(state_name, ast.Load()))
        return ast.Call(operation, inputs, [state])


def _upgrade_expression(expression: Fields) -> None:
    """Rewrite the code with its states as constants, and mark its columns' types as unknown."""
    text = expression["code"]
    expect(len(text) <= MAX_CODE_LENGTH, "a formula's length")
    tree = syntax.parse(text)
    constants = expression["constants"]
    tree = _StateInserter(expression.pop("states"), constants, syntax.names_in(tree)).visit(tree)
    names_used = syntax.names_in(tree)
    expression["text"] = text
    expression["code"] = ast.unparse(tree)
    expression["constants"] = {
        name: value for name, value in constants.items() if name in names_used
    }
    # Format 1 read all numbers as floats, except inside C().
    column_type = ColumnType(UNRECORDED if text.startswith("C(") else UNRECORDED_FLOAT)
    expression["types"] = {
        name: MODEL_FORMAT.to_record(column_type) for name in expression["columns"]
    }


def _upgrade_model(model: Fields) -> None:
    """Add the new fields of one model's calendar, history, estimates and options."""
    schema = model["schema"].fields
    if schema["calendar"] is not None:
        _upgrade_calendar(schema)

    # Whether some response was negative was not saved. Where the history's totals cannot tell, it
    # is assumed, so that no warning rests on the responses being positive.
    has_negatives = True
    if model["history"] is not None:
        history = model["history"].fields
        history["latest_period"] = history["last"]
        history["inputs"] = None
        if "total" in history["sums"]:
            has_negatives = bool((history["sums"]["total"] < 0).any())

    estimates = model["estimates"].fields
    free_parameters = set(estimates["names"]) - set(estimates["fixed"])
    estimates["has_negatives"] = has_negatives
    estimates["has_constant"] = bool(free_parameters & {"Intercept", "const"})
    estimates["balance"] = None
    estimates["terms"] = ()
    model["calibration"] = None

    options = model["options"]
    if "re_formula" in options:  # This is Hachemeister's model.
        options["varying"] = None
        options["recoded"] = None
        if options["re_formula"] is not None:
            options["varying"] = _varying_terms(schema["formula"].fields, estimates["names"])


def _upgrade_calendar(schema: Fields) -> None:
    """Add the calendar's new fields. "column" names the time column if the model rates by it."""
    column_of_role = schema["roles"].fields["sources"]
    rating_columns = [column_of_role.get("common")]
    for factor in schema["formula"].fields["factors"]:
        rating_columns += factor.fields["expression"].fields["columns"]
    time_column = column_of_role.get("time")
    schema["calendar"].fields |= {
        "step": 1,
        "phase": 0,
        "is_serial": False,
        "zone": None,
        "is_month_end": False,
        "column": time_column if time_column in rating_columns else None,
        "latest": None,
    }


def _varying_terms(formula: Fields, parameter_names: tuple[str, ...]) -> list[int]:
    """Return the positions of the terms whose coefficients vary by risk in Hachemeister's model.

    A term varies if its first coefficient has a variance among the parameters, and the result is in
    the order of those variances. This avoids parsing ``re_formula``, which is text from the file.
    """
    term_of_coefficient = {}
    for position, term in enumerate(formula["terms"]):
        if term.fields["stop"] > term.fields["start"]:
            first_coefficient = formula["names"][term.fields["start"]]
            term_of_coefficient[first_coefficient] = position
    intercept = "const" if "const" in term_of_coefficient else "Intercept"
    term_of_coefficient[intercept] = _INTERCEPT_POSITION
    term_of_variance = {
        cov_re_entry_name(coefficient, coefficient): position
        for coefficient, position in term_of_coefficient.items()
    }
    return [term_of_variance[name] for name in parameter_names if name in term_of_variance]


def recover_latest_times(saved: SavedModel) -> SavedModel:
    """Fill in ``history.inputs``, so that a term such as a trend can move on to the next period.

    That field has each policyholder's latest values of the columns that the terms in time read.
    Format 1 kept only the number of the last period. This is enough if those terms read nothing but
    the time column, and if it can be told how that column was written. Otherwise the model is
    returned as it is.
    """
    history = saved.history
    calendar = saved.schema.calendar
    if (
        history is None
        or calendar is None
        or saved.schema.columns_of_time_terms != [calendar.column]
    ):
        return saved
    latest_times = _latest_times(saved.schema, calendar, history)
    if latest_times is None or None in latest_times:
        return saved
    (time_column,) = saved.schema.columns_of_time_terms
    inputs = {time_column: pd.Index(latest_times, dtype=object, tupleize_cols=False)}
    return replace(saved, history=replace(history, inputs=inputs))


def _latest_times(schema: Schema, calendar: Calendar, history: History) -> list[Any] | None:
    """Return each policyholder's last period, written as it was in the time column.

    An entry is None if that period's spelling is unknown, and the result is None if all are.
    """
    time_factors = [schema.formula.factors[i] for i in schema.factors_of_time_terms]
    last_periods = history.last.tolist()

    # The levels of a factor like C(year), or of a common effect by period, are times as written.
    level_lists = [
        factor.levels for factor in time_factors if factor.levels and factor.expression.is_level
    ]
    if history.commons is not None and schema.roles.names("common") == [calendar.column]:
        level_lists.append(history.commons.tolist())
    if level_lists:
        times = pd.Index(level_lists[0], tupleize_cols=False)
        time_of_period = dict(zip(calendar.ordinals(times).tolist(), times, strict=True))
        return [time_of_period.get(period) for period in last_periods]

    # Plain numbers (the unit "step") and calendar years are their own period numbers.
    if any(map(_shows_numeric_time, time_factors)):
        is_years = calendar.unit == "Y" and all(map(_has_four_digit_values, time_factors))
        if calendar.unit == "step" or is_years:
            return last_periods
    return None


def _shows_numeric_time(factor: Factor) -> bool:
    """Say whether a factor of the time column shows that the column held numbers, and not dates.

    Only a function of a numeric column has a ``grid``, which spans that column's values.
    """
    if factor.levels is None and (factor.expression.is_column or factor.grid):
        return True
    return bool(_COMPARISON_WITH_YEAR.search(factor.expression.code))


def _has_four_digit_values(factor: Factor) -> bool:
    """Say whether what a factor kept of its column (the mean, or the grid) looks like years.

    Yearly periods may also have been written as 201901, 202001 and so on.
    """
    values = factor.centres if factor.expression.is_column else factor.grid
    return all(1000 <= value <= 9999 for value in values)
