"""One expression of a formula, such as ``np.log(x)`` or ``C(zone)``, from its fit to its prices."""

import ast
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.column_types import ColumnType
from credfit.dataframes.frames import column, is_missing
from credfit.errors import CredfitError, DataError, suggestion
from credfit.formula.compiler import hints, syntax
from credfit.formula.compiler.binding import bind
from credfit.formula.compiler.limits import MOST_CODE, check_bounded
from credfit.formula.compiler.portable import restored
from credfit.formula.compiler.program import (
    Constant,
    Input,
    Own,
    Program,
    Unlearnt,
    compile_code,
    is_by_row,
    operation_of,
)
from credfit.formula.expressions import own
from credfit.formula.expressions.evaluated import Evaluated, classify, spread
from credfit.formula.expressions.interpreter import Interpreter, usable_rows
from credfit.formula.operations.constants import NotKnownError, as_data, require
from credfit.formula.operations.transforms import CURVES
from credfit.numerics.jet import Array


def depends_on_other_rows(text: str, cause: str | None = None) -> DataError:
    return DataError(
        f"{text} gives a row another value alone than among the other rows"
        f"{f', through {cause}()' if cause else ''}, so a premium would depend on what it is "
        "quoted with. Compute the term in a column of the table. A statistic that stands in the "
        "formula itself, such as x.mean() or x.quantile(0.95), is learnt at the fit and kept."
    )


@contextmanager
def _explaining(text: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):  # what is not finite is counted and reported later
            yield
    except CredfitError:
        raise
    except own.OtherRowsError:
        raise depends_on_other_rows(text) from None
    except Exception as error:  # from numpy, pandas, patsy or the user's own code
        cause = str(error).rstrip(".") or type(error).__name__
        cause = hints.for_failure(text, cause)
        raise DataError(f"{text} in the formula cannot be evaluated: {cause}.") from error


@dataclass(frozen=True)
class Expression:
    """``text`` is what was typed, and ``code`` what runs: it names only columns and ``constants``.

    ``types`` has the type that each column had in the fit. An expression that is not ``live`` came
    from a file.
    """

    text: str
    code: str
    columns: tuple[str, ...]
    constants: dict[str, Any] = field(default_factory=dict)
    types: dict[str, ColumnType] = field(default_factory=dict)
    live: bool = False

    @classmethod
    def parse(cls, text: str, available: pd.Index, scope: Mapping[str, Any]) -> "Expression":
        if text in available and text.replace(".", "_").isidentifier():
            return replace(cls.of_column(text), text=text)
        if text.isidentifier():
            raise DataError(f"The table has no column {text!r}. {suggestion(text, available)}")
        try:
            tree = syntax.parse(text)
        except SyntaxError as error:
            quoting = 'Write a name that has spaces or punctuation as Q("the name").'
            remedy = hints.for_text(text) or quoting
            raise DataError(f"The formula cannot be read at {text!r}. {remedy}") from error
        if hint := hints.for_tree(tree):
            raise DataError(f"{text} would not mean what it does in R. {hint}")
        return cls(text, "", (), live=True).bound_to(tree, available, scope)

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(f"Q({name!r})", ast.unparse(syntax.column_node(name)), (name,), live=True)

    def bound_to(self, tree: ast.expr, available: Any, scope: Mapping[str, Any]) -> "Expression":
        with _explaining(self.text):
            code, columns, constants = bind(tree, available, scope)
        types = {name: kind for name, kind in self.types.items() if name in columns}
        bound = replace(self, code=code, columns=columns, constants=constants, types=types)
        if not is_by_row(bound.program.root):
            raise DataError(f"{self.text} uses no column of the table. Put its values in a column.")
        return bound

    def __getstate__(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self)}

    @cached_property
    def _values(self) -> dict[str, Any]:
        return {name: restored(value) for name, value in self.constants.items()}

    @cached_property
    def program(self) -> Program:
        if self.live:
            with _explaining(self.text):
                return compile_code(self.code, self.columns, self._values, live=True)
        try:
            require(len(self.code) <= MOST_CODE)
            program = compile_code(self.code, self.columns, self.constants, live=False)
            check_bounded(program)
        except Exception as error:  # whatever keeps it from being a bounded, known program
            raise _not_for_a_file(self.text, getattr(error, "part", None) or self.code) from error
        return program

    # What it is

    @property
    def is_column(self) -> bool:
        return self.program.data is self.program.tree and isinstance(self.program.root, Input)

    @property
    def is_level(self) -> bool:
        """Whether it is a column, as it is or in ``C()``."""
        return isinstance(self.program.root, Input)

    @property
    def is_curve(self) -> bool:
        """Whether it is centred, scaled or a basis, so that "per unit" says nothing."""
        return any(operation_of(node) in CURVES for node in self.program.nodes)

    @property
    def has_own_code(self) -> bool:
        return any(isinstance(node, Own) for node in self.program.nodes)

    def coding_option(self, name: str) -> Any:
        """The ``contrast`` or the ``levels`` of ``C()``."""
        node = (self.program.factor or {}).get(name, Constant(None))
        if not isinstance(node, Constant):
            raise DataError(f"In {self.text}, {name} must be the same for all rows.")
        return node.value

    def refuse_ordered(self) -> None:
        for node in self.program.nodes:
            if isinstance(node, Own) and (name := own.ordered_part(node)):
                raise depends_on_other_rows(self.text, name)

    # Learning

    @property
    def _unlearnt(self) -> Unlearnt | None:
        return next((node for node in self.program.nodes if isinstance(node, Unlearnt)), None)

    @property
    def is_learnt(self) -> bool:
        return self._unlearnt is None

    def _interpreter(self, table: pd.DataFrame) -> Interpreter:
        return Interpreter(table, self.types, self._values, self.is_level)

    def unusable_inputs(self, table: pd.DataFrame) -> Array:
        """The rows that will be missing whatever is learnt, so that nothing may learn from them."""
        with _explaining(self.text):
            return self._interpreter(table).value(self.program.root).missing

    def summarise(self, table: pd.DataFrame, rows: Array) -> list[Any]:
        """What the next statistic or transform needs from these rows: one summary, or none."""
        node = self._unlearnt
        assert node is not None
        with _explaining(self.text):
            interpreter = Interpreter(table, self.types, self._values)
            operands = [interpreter.value(operand) for operand in node.operands]
            takes_gaps = node.learner is not None and node.learner.takes_gaps
            if not (
                rows := rows & (~operands[0].missing if takes_gaps else usable_rows(operands))
            ).any():
                return []
            values = [operand.on(rows) for operand in operands]
            return [node.learner.summarise(*values, **node.options) if node.learner else values]

    def learn(self, parts: list[list[Any]]) -> "Expression":
        """With the next statistic or transform replaced by what the summaries give."""
        node, summaries = self._unlearnt, [summary for part in parts for summary in part]
        assert node is not None
        if not summaries:
            raise DataError(f"{self.text} in the formula has no finite value to learn from.")
        name = "learnt"
        while name in self.constants or name in self.columns:
            name += "_"
        new: ast.expr = ast.Name(name, ast.Load())
        with _explaining(self.text):
            if node.learner is None:
                columns = map(_joined, zip(*summaries, strict=True))
                value = own.evaluate(
                    node.tree, self._values, dict(zip(node.parts, columns, strict=True))
                )
            else:
                value = node.learner.learn(node.learner.pool(summaries), **node.options)
                function = ast.Name(node.learner.operation, ast.Load())
                new = ast.Call(function, list(node.parts), [ast.keyword("learnt", new)])
        tree = syntax.parse(syntax.unparse_with(self.program.tree, node.tree, new))
        return self.bound_to(tree, self.columns, self.constants | {name: value})

    def for_pricing(self) -> "Expression":
        """Without the contrast and the levels, which the coefficients' coding now holds."""
        if not self.program.factor:
            return self
        tree = syntax.parse(f"C({ast.unparse(self.program.data)})")
        return self.bound_to(tree, self.columns, self.constants)

    def for_saving(self) -> "Expression":
        """As it will be loaded. Anything else is refused."""
        constants = {}
        for name, value in self._values.items():
            try:
                constants[name] = as_data(value)
            except NotKnownError:
                raise _not_for_a_file(self.text, name) from None
        return replace(self, constants=constants, live=False).checked()

    def checked(self) -> "Expression":
        if not self.is_column and self.types.keys() != set(self.columns):
            raise DataError(f"The columns of {self.text[:80]} do not match their types.")
        return self

    # Pricing

    def evaluate(self, table: pd.DataFrame, as_levels: bool | None = None) -> Evaluated:
        """The value on every row. ``as_levels`` settles the kind, or else the dtype does."""
        program = self.program
        if isinstance(program.root, Input) and self.is_column:
            return classify(column(table, program.root.name), as_levels, repr(program.root.name))
        if any(kind.is_unrecorded for kind in self.types.values()):  # such a fit filled no gap
            gaps = np.any([is_missing(column(table, name)) for name in self.columns], axis=0)
            if gaps.all():
                return Evaluated(gaps)
            return spread(self._evaluate(table[~gaps] if gaps.any() else table, as_levels), ~gaps)
        return self._evaluate(table, as_levels)

    def _evaluate(self, table: pd.DataFrame, as_levels: bool | None) -> Evaluated:
        program = self.program
        with _explaining(self.text):
            interpreter = self._interpreter(table)
            value = interpreter.value(program.root)
            if value.missing.all():
                return Evaluated(value.missing)
            result = classify(
                value.values, True if program.factor is not None else as_levels, self.text
            )
        return replace(spread(result, ~value.missing), held=interpreter.held)


def _joined(parts: tuple[Any, ...]) -> Any:
    if isinstance(parts[0], pd.Series):
        return pd.concat(parts, ignore_index=True)
    return np.concatenate(parts)


def _not_for_a_file(text: str, part: str) -> DataError:
    return DataError(
        f"The term {text[:200]} uses {part[:80]!r}, which a saved model may not run: it holds only "
        "the operations that the manual lists. Compute the term in a column of the table, and fit "
        "again."
    )
