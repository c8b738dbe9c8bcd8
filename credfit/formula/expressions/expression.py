"""One expression of a formula, such as ``np.log(x)`` or ``C(zone)``, from the fit to prediction.

An expression is what patsy calls a factor: the Python code between a formula's ``+`` and ``:``.
`Expression` is immutable, and each of these steps returns a new one:

1. `Expression.parse` resolves its names into columns and copies of the caller's constants.
2. While it has a *pending* part, which is a statistic such as ``x.mean()`` or a transform such as
   ``bs(x, df=4)``, the fit calls ``summarise`` on each partition of the data and then ``learn``.
   That writes what was learnt into the code as a constant.
3. ``for_pricing`` and ``for_saving`` give the forms that a fitted model and a saved file keep.

``evaluate`` then gives its values on any table. For that the code is compiled to a `Program`, whose
``root`` is a tree of nodes (columns, constants, known operations, pending parts, and `UserCode` for
what only Python can run), and the `Interpreter` evaluates the tree.
"""

import ast
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.column_types import ColumnType
from credfit.dataframes.frames import column, is_missing
from credfit.errors import CredfitError, DataError, suggest_name
from credfit.formula.compiler import hints, syntax
from credfit.formula.compiler.binding import bind
from credfit.formula.compiler.limits import MAX_CODE_LENGTH, check_cost
from credfit.formula.compiler.nodes import (
    Column,
    Constant,
    Pending,
    PendingStatistic,
    PendingTransform,
    Program,
    UserCode,
    operation_name,
    varies_by_row,
)
from credfit.formula.compiler.portable import restored
from credfit.formula.compiler.program import compile_code
from credfit.formula.expressions import user_code
from credfit.formula.expressions.evaluated import (
    ExpressionValues,
    as_numbers_or_labels,
    expand_to_all_rows,
)
from credfit.formula.expressions.interpreter import Interpreter, finite_rows
from credfit.formula.operations.constants import UnsupportedError, as_saved_constant, require
from credfit.formula.operations.transforms import SCALINGS_AND_BASES
from credfit.numerics.jet import Array

# Text from a saved file may be of any length, so a message quotes only this many characters of it.
_MAX_QUOTED_TERM = 200
_MAX_QUOTED_PART = 80


def row_dependence_error(text: str, function: str | None = None) -> DataError:
    """Return the error for an expression whose value in one row depends on the other rows."""
    cause = f", through {function}()" if function else ""
    return DataError(
        f"{text} gives a row another value alone than among the other rows{cause}, so a premium "
        "would depend on what it is quoted with. Compute the term in a column of the table. A "
        "statistic that stands in the formula itself, such as x.mean() or x.quantile(0.95), is "
        "learnt at the fit and kept."
    )


def _unsavable_error(text: str, part: str) -> DataError:
    return DataError(
        f"The term {text[:_MAX_QUOTED_TERM]} uses {part[:_MAX_QUOTED_PART]!r}, which a saved model "
        "may not run: it holds only the operations that the manual lists. Compute the term in a "
        "column of the table, and fit again."
    )


@contextmanager
def _as_data_errors(text: str) -> Iterator[None]:
    """Turn any failure inside the block into a ``DataError`` that names the expression."""
    try:
        with np.errstate(all="ignore"):  # values that are not finite are counted and reported later
            yield
    except CredfitError:
        raise
    except user_code.NotRowByRowError:
        raise row_dependence_error(text) from None
    except Exception as error:  # from numpy, pandas, patsy or the user's own code
        cause = hints.explain_failure(text, str(error).rstrip(".") or type(error).__name__)
        raise DataError(f"{text} in the formula cannot be evaluated: {cause}.") from error


def _concatenate(pieces: Sequence[Any]) -> Any:
    if isinstance(pieces[0], pd.Series):
        return pd.concat(pieces, ignore_index=True)
    return np.concatenate(pieces)


@dataclass(frozen=True)
class Expression:
    """An expression of a formula, with everything that is needed to evaluate it on a new table.

    Attributes
    ----------
    text
        The expression as the user wrote it, for names and messages.
    code
        The expression as it is evaluated. Its variables are the ``columns`` and ``constants``.
    columns
        The columns of the table that it uses.
    constants
        Copies of the values that it took from the caller, and what it has learnt, by name.
    types
        The type of each column in the fit, to which a later table's column is converted. A bare
        column needs none.
    is_trusted
        Whether the user typed it in this process, so that Python may run it. This is not saved: an
        expression from a file has the default, and may use only credfit's known operations.
    """

    text: str
    code: str
    columns: tuple[str, ...]
    constants: dict[str, Any] = field(default_factory=dict)
    types: dict[str, ColumnType] = field(default_factory=dict)
    is_trusted: bool = False

    @classmethod
    def parse(cls, text: str, table_columns: pd.Index, scope: Mapping[str, Any]) -> "Expression":
        """Read an expression that the user typed. ``scope`` holds the caller's variables."""
        if text in table_columns and text.replace(".", "_").isidentifier():
            return replace(cls.of_column(text), text=text)
        if text.isidentifier():
            raise DataError(
                f"The table has no column {text!r}. {suggest_name(text, table_columns)}"
            )
        try:
            tree = syntax.parse(text)
        except SyntaxError as error:
            quoting = 'Write a name that has spaces or punctuation as Q("the name").'
            remedy = hints.for_text(text) or quoting
            raise DataError(f"The formula cannot be read at {text!r}. {remedy}") from error
        if hint := hints.for_caret_as_power(tree):
            raise DataError(f"{text} would not mean what it does in R. {hint}")
        unbound = cls(text, code="", columns=(), is_trusted=True)
        return unbound.with_code(tree, table_columns, scope)

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        """Return the expression that is just this column."""
        return cls(f"Q({name!r})", ast.unparse(syntax.column_node(name)), (name,), is_trusted=True)

    def with_code(
        self, tree: ast.expr, table_columns: Collection[Any], scope: Mapping[str, Any]
    ) -> "Expression":
        """Return this expression with new code, whose names are columns or are in ``scope``."""
        if not self.is_trusted:  # binding has Python evaluate the constant parts of the code
            raise _unsavable_error(self.text, self.code)
        with _as_data_errors(self.text):
            code, columns, constants = bind(tree, table_columns, scope)
        types = {name: column_type for name, column_type in self.types.items() if name in columns}
        bound = replace(self, code=code, columns=columns, constants=constants, types=types)
        if not varies_by_row(bound.program.root):
            raise DataError(f"{self.text} uses no column of the table. Put its values in a column.")
        return bound

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the fields only. The cached properties may hold what pickle refuses."""
        return {attribute.name: getattr(self, attribute.name) for attribute in fields(self)}

    @cached_property
    def _constant_values(self) -> dict[str, Any]:
        """The constants, with the stand-ins for functions, modules and contrasts made usable."""
        return {name: restored(value) for name, value in self.constants.items()}

    @cached_property
    def program(self) -> Program:
        """The compiled code. Untrusted code is refused here, unless it is known and cheap."""
        if self.is_trusted:
            with _as_data_errors(self.text):
                return compile_code(self.code, self.columns, self._constant_values, is_trusted=True)
        try:
            require(len(self.code) <= MAX_CODE_LENGTH)
            program = compile_code(self.code, self.columns, self.constants, is_trusted=False)
            check_cost(program)
        except Exception as error:  # a file's code can fail in any way, down to a RecursionError
            part = error.part if isinstance(error, UnsupportedError) else None
            raise _unsavable_error(self.text, part or self.code) from error
        return program

    # What kind of expression it is

    @property
    def is_column(self) -> bool:
        """Whether it is a bare column, with not even ``C()`` or ``I()`` around it."""
        return self.program.inner_tree is self.program.tree and self.is_level

    @property
    def is_level(self) -> bool:
        """Whether its values are those of a column: bare, or inside ``C()`` or ``I()``."""
        return isinstance(self.program.root, Column)

    @property
    def is_scaled_or_basis(self) -> bool:
        """Whether it centres, scales or expands into a basis, so that it has no effect per unit."""
        return any(operation_name(node) in SCALINGS_AND_BASES for node in self.program.nodes)

    @property
    def has_user_code(self) -> bool:
        """Whether a part of it is left to Python, as a call of the user's function is."""
        return any(isinstance(node, UserCode) for node in self.program.nodes)

    def coding_option(self, name: str) -> Any:
        """Return the argument "contrast" or "levels" of an outer ``C()``, or None without it."""
        node = (self.program.factor_options or {}).get(name, Constant(None))
        if not isinstance(node, Constant):
            raise DataError(f"In {self.text}, {name} must be the same for all rows.")
        return node.value

    def refuse_order_dependence(self) -> None:
        """Raise an error if it calls a function like ``rank``, which depends on the other rows."""
        for node in self.program.nodes:
            if isinstance(node, UserCode):
                function = user_code.find_order_dependent_call(node)
                if function is not None:
                    raise row_dependence_error(self.text, function)

    # Learning from the rows of the fit

    @property
    def _next_pending(self) -> Pending | None:
        """The statistic or transform to learn next. Nothing inside it is pending."""
        return next((node for node in self.program.nodes if isinstance(node, Pending)), None)

    @property
    def is_learnt(self) -> bool:
        return self._next_pending is None

    def _interpreter(self, table: pd.DataFrame) -> Interpreter:
        return Interpreter(table, self.types, self._constant_values, self.is_level)

    def rows_certain_to_be_missing(self, table: pd.DataFrame) -> Array:
        """Mark the rows that will be missing whatever is learnt, so that the fit can drop them."""
        with _as_data_errors(self.text):
            return self._interpreter(table).evaluate(self.program.root).missing

    def summarise(self, table: pd.DataFrame, rows: Array) -> list[Any]:
        """Return what the next pending part needs to know about one partition of the data.

        ``rows`` is a boolean array of the rows that may be learnt from. The result is a list of one
        summary, or is empty if none of those rows has a value. A transform makes its own summary.
        A statistic may be any function, so its summary is the list of its input columns.
        """
        node = self._next_pending
        assert node is not None
        with _as_data_errors(self.text):
            interpreter = Interpreter(table, self.types, self._constant_values)
            operands = [interpreter.evaluate(operand) for operand in node.operands]
            if isinstance(node, PendingTransform) and node.learner.learns_from_nan:
                rows = rows & ~operands[0].missing
            else:
                rows = rows & finite_rows(operands)
            if not rows.any():
                return []
            inputs = [operand.values_in(rows) for operand in operands]
            if isinstance(node, PendingStatistic):
                return [inputs]
            return [node.learner.summarise(*inputs, **node.options)]

    def learn(self, partition_summaries: list[list[Any]]) -> "Expression":
        """Return the expression with its next pending part learnt from the results of `summarise`.

        What is learnt becomes a constant named ``learnt``. So ``x - x.mean()`` becomes
        ``x - learnt``, and ``center(x)`` becomes ``scale(x, learnt=learnt)``.
        """
        node = self._next_pending
        assert node is not None
        summaries = [summary for partition in partition_summaries for summary in partition]
        if not summaries:
            raise DataError(f"{self.text} in the formula has no finite value to learn from.")
        name = "learnt"
        while name in self.constants or name in self.columns:
            name += "_"
        constant = ast.Name(name, ast.Load())
        replacement: ast.expr
        with _as_data_errors(self.text):
            if isinstance(node, PendingStatistic):
                inputs = [_concatenate(pieces) for pieces in zip(*summaries, strict=True)]
                value = user_code.evaluate(node, inputs, self._constant_values)
                replacement = constant
            else:
                value = node.learner.learn(node.learner.pool(summaries), **node.options)
                operation = ast.Name(node.learner.operation, ast.Load())
                keywords = [ast.keyword("learnt", constant)]
                replacement = ast.Call(operation, list(node.operand_trees), keywords)
        tree = syntax.substitute(self.program.tree, {node.tree: replacement})
        return self.with_code(tree, self.columns, self.constants | {name: value})

    # The forms that are kept

    def for_pricing(self) -> "Expression":
        """Return it without the contrast and levels of ``C()``, which the fitted formula holds."""
        if not self.program.factor_options:
            return self
        tree = syntax.parse(f"C({ast.unparse(self.program.inner_tree)})")
        return self.with_code(tree, self.columns, self.constants)

    def for_saving(self) -> "Expression":
        """Return it as it would be loaded from a file, or raise an error if it could not be."""
        constants = {}
        for name, value in self._constant_values.items():
            try:
                constants[name] = as_saved_constant(value)
            except UnsupportedError:
                raise _unsavable_error(self.text, name) from None
        return replace(self, constants=constants, is_trusted=False).checked()

    def checked(self) -> "Expression":
        """Return this expression, after checking that it compiles and has its columns' types."""
        is_column = self.is_column  # this compiles the code, and so refuses what a file may not run
        if not is_column and self.types.keys() != set(self.columns):
            text = self.text[:_MAX_QUOTED_PART]
            raise DataError(f"The columns of {text} do not match their types.")
        return self

    # Evaluating

    def evaluate(self, table: pd.DataFrame, as_levels: bool | None = None) -> ExpressionValues:
        """Return the value in every row of a table, as numbers or as the labels of a factor.

        ``as_levels`` asks for labels if true and for numbers if false. If it is None, the dtype of
        the values decides. An expression inside ``C()`` gives labels in any case.
        """
        if self.is_column:
            root = self.program.root
            assert isinstance(root, Column)
            return as_numbers_or_labels(column(table, root.name), as_levels, repr(root.name))
        if not any(column_type.is_unrecorded for column_type in self.types.values()):
            return self._interpret(table, as_levels)
        # Only a file of format 1 records no types. Its fit dropped every row with a missing input,
        # even under fillna, so such a row is not priced either.
        incomplete = np.any([is_missing(column(table, name)) for name in self.columns], axis=0)
        if incomplete.all():
            return ExpressionValues(missing=incomplete)
        complete_rows = table[~incomplete] if incomplete.any() else table
        return expand_to_all_rows(self._interpret(complete_rows, as_levels), ~incomplete)

    def _interpret(self, table: pd.DataFrame, as_levels: bool | None) -> ExpressionValues:
        """Run the program on a table, and convert its values as `evaluate` describes."""
        if self.program.factor_options is not None:
            as_levels = True
        with _as_data_errors(self.text):
            interpreter = self._interpreter(table)
            value = interpreter.evaluate(self.program.root)
            if value.missing.all():
                return ExpressionValues(missing=value.missing)
            result = as_numbers_or_labels(value.values, as_levels, self.text)
        return replace(expand_to_all_rows(result, ~value.missing), held=interpreter.beyond_range)
