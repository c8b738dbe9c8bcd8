"""Reading format 1 as format 2."""

import ast
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.column_types import UNRECORDED, UNRECORDED_FLOAT, ColumnType
from credfit.formula.compiler import syntax
from credfit.formula.compiler.limits import MOST_CODE
from credfit.formula.operations.transforms import LEARNERS
from credfit.linear.algebra.regression import entry_name
from credfit.saving.codec import Record, expect
from credfit.saving.records import Fitted, to_record

_TRANSFORMS = ("center", "standardize", "scale", "bs", "cr", "cc", "te")


class _WithStates(ast.NodeTransformer):
    """Format 1 kept what the transforms had learnt in a list, innermost first."""

    def __init__(self, states: tuple[Any, ...], constants: dict[str, Any], taken: set[str]) -> None:
        self.states, self.constants, self.taken = list(states), constants, taken

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if (function := syntax.dotted(node.func)) == "C":  # the coding holds the contrast
            data = [*node.args, *(k.value for k in node.keywords if k.arg == "data")]
            return ast.Call(node.func, data[:1], [])
        if function not in _TRANSFORMS:
            return node
        name = f"learnt{len(self.states)}"
        while name in self.taken:
            name += "_"
        self.constants[name] = self.states.pop(0)
        operation = ast.Name(LEARNERS[function].operation, ast.Load())
        learnt = ast.keyword("learnt", ast.Name(name, ast.Load()))
        return ast.Call(operation, node.args if function == "te" else node.args[:1], [learnt])


_STEP = re.compile(r"(?<![.\w])\w+ [<>=]=? [12]\d{3}\b")  # such as year >= 2019


def _expression(fields: dict[str, Any]) -> None:
    text, constants = fields["code"], fields["constants"]
    expect(len(text) <= MOST_CODE, "a formula's length")
    tree = syntax.parse(text)
    tree = _WithStates(fields.pop("states"), constants, syntax.names_in(tree)).visit(tree)
    kind = ColumnType(UNRECORDED if text.startswith("C(") else UNRECORDED_FLOAT)
    fields["text"], fields["code"] = text, ast.unparse(tree)
    fields["constants"] = {n: v for n, v in constants.items() if n in syntax.names_in(tree)}
    fields["types"] = {name: to_record(kind) for name in fields["columns"]}


def _calendar(schema: dict[str, Any]) -> None:
    sources = schema["roles"].fields["sources"]
    factors = [factor.fields for factor in schema["formula"].fields["factors"]]
    used = [name for factor in factors for name in factor["expression"].fields["columns"]]
    time = sources.get("time")
    column = time if time in (*used, sources.get("common")) else None
    added = {"step": 1, "phase": 0, "is_serial": False, "column": column, "latest": None}
    schema["calendar"].fields |= added | {"zone": None, "is_month_end": False}


def _varying(fitted: dict[str, Any]) -> dict[str, Any]:
    """Hachemeister's varying terms, from the names of its variances: no formula is parsed."""
    formula, names = fitted["schema"].fields["formula"].fields, fitted["estimates"].fields["names"]
    if fitted["options"]["re_formula"] is None:
        return {"varying": None, "recoded": None}
    terms = {
        formula["names"][t.fields["start"]]: i
        for i, t in enumerate(formula["terms"])
        if t.fields["stop"] > t.fields["start"]
    }
    terms |= {"const" if "const" in terms else "Intercept": -1}
    places = {name: place for place, name in enumerate(names)}
    found = {places[key]: i for n, i in terms.items() if (key := entry_name(n, n)) in places}
    return {"varying": [found[place] for place in sorted(found)], "recoded": None}


def _fitted(fields: dict[str, Any]) -> None:
    if fields["schema"].fields["calendar"] is not None:
        _calendar(fields["schema"].fields)
    totals = np.array([-1.0])  # not known, so no warning rests on it
    if (history := fields["history"]) is not None:
        history.fields |= {"latest_period": history.fields["last"], "inputs": None}
        totals = history.fields["sums"].get("total", totals)
    fields["estimates"].fields |= {"has_negatives": bool((totals < 0).any()), "balance": None}
    estimates = fields["estimates"].fields
    level = {"Intercept", "const"}.intersection(estimates["names"]).difference(estimates["fixed"])
    estimates |= {"terms": (), "has_constant": bool(level)}
    fields["calibration"] = None
    if "re_formula" in fields["options"]:
        fields["options"] |= _varying(fields)


def upgrade(value: Any) -> None:
    """Add the fields of format 2 to a file's records."""
    parts = value.fields.values() if isinstance(value, Record) else value
    for part in parts if isinstance(value, Record | tuple) else ():
        upgrade(part)
    match value:
        case Record(tag="Expression", fields=fields):
            _expression(fields)
        case Record(tag="Formula", fields=fields):
            fields["penalised"] = ()
        case Record(tag="Factor", fields=fields):
            fields["is_shrunk"] = False
        case Record(tag="Part", fields=fields):
            fields["less"] = ()
        case Record(tag="Fitted", fields=fields):
            _fitted(fields)
        case Record(tag="FittedPair", fields=fields):
            fields["calibration"] = None


def with_inputs(fitted: Fitted) -> Fitted:
    """Where the terms in time need the time alone, its values follow from the last periods."""
    schema, history, calendar = fitted.schema, fitted.history, fitted.schema.calendar
    if history is None or calendar is None or schema.timed_columns != [calendar.column]:
        return fitted
    factors = [schema.formula.factors[i] for i in schema.timed_factors]
    written = [f.levels for f in factors if f.levels and f.expression.is_level]
    if history.commons is not None and schema.roles.names("common") == [calendar.column]:
        written.append(history.commons.tolist())
    is_number = calendar.unit in ("step", "Y") and any(
        (f.levels is None and (f.expression.is_column or f.grid)) or _STEP.search(f.expression.code)
        for f in factors
    )
    if written:
        times = pd.Index(written[0], tupleize_cols=False)
        spelling = dict(zip(calendar.ordinals(times).tolist(), times, strict=True))
        latest = [spelling.get(period) for period in history.last.tolist()]
    elif is_number and (calendar.unit == "step" or _is_a_year(fitted)):
        latest = history.last.tolist()
    else:
        return fitted
    inputs = {schema.timed_columns[0]: pd.Index(latest, dtype=object, tupleize_cols=False)}
    return fitted if None in latest else replace(fitted, history=replace(history, inputs=inputs))


def _is_a_year(fitted: Fitted) -> bool:
    """A yearly calendar may also have been spelt 201901, 202001."""
    factors = [fitted.schema.formula.factors[i] for i in fitted.schema.timed_factors]
    sizes = [f.centres if f.expression.is_column else f.grid for f in factors]
    return all(1000 <= value <= 9999 for values in sizes for value in values)
