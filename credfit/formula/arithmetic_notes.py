"""Warnings for a formula operator that the user evidently meant as arithmetic.

In the formula language of R and patsy, ``x**2`` is the interaction of x with itself, which is just
x. Likewise ``a / b`` is ``a + a:b``, and ``a - b`` removes the term b. Such formulas are valid, so
they are fitted as written, but the fit warns. A *term* is a product of *factors*, and a factor is
any one expression, which is numeric if its ``levels`` are None.
"""

from collections.abc import Sequence

import patsy
from patsy.desc import Evaluator
from patsy.parse_formula import ParseNode, parse_formula

from credfit.formula.formula import Factor

_ARITHMETIC_OPERATORS = ("**", "*", ":", "/", "-")


def _sole_factor(terms: Sequence[patsy.Term]) -> str | None:
    """Return the factor's name if the terms are one term of one factor, and otherwise None."""
    if len(terms) == 1 and len(terms[0].factors) == 1:
        return terms[0].name()
    return None


def _note_on_operation(operation: ParseNode, numeric_factors: set[str]) -> str | None:
    """Return the warning for one binary operation of the parse tree, or None if it needs none."""
    operator = operation.type
    left_terms = Evaluator().eval(operation.args[0]).terms
    # The right operand of ** is a number, which patsy cannot evaluate as terms.
    right_terms = [] if operator == "**" else Evaluator().eval(operation.args[1]).terms
    left = _sole_factor(left_terms)
    right = _sole_factor(right_terms)
    as_typed = operation.origin.relevant_code()

    if left and (operator == "**" or (left == right and operator != "-")):
        how_fitted = f"as {left} alone"
        arithmetic = as_typed.replace(":", "*")
    elif operator == "/" and {left, right} <= numeric_factors:
        how_fitted = f"as {left} + {left}:{right}"
        arithmetic = as_typed
    elif operator == "-" and right and left_terms and right_terms[0] not in left_terms:
        # The term that is removed was never there.
        how_fitted = f"without {right}, as a term to remove"
        arithmetic = f"{left_terms[-1].name()} - {right}"
    else:
        return None
    return (
        f"{as_typed} in the formula is fitted {how_fitted}. For arithmetic, write I({arithmetic})."
    )


def arithmetic_notes(formula_text: str, factors: Sequence[Factor]) -> list[str]:
    """Return a warning for each operation in the formula that looks like intended arithmetic."""
    numeric_factors = {factor.name for factor in factors if factor.levels is None}
    notes = []
    unvisited = [parse_formula(formula_text)]
    while unvisited:
        node = unvisited.pop()
        unvisited.extend(node.args)
        if node.type in _ARITHMETIC_OPERATORS and len(node.args) == 2:
            note = _note_on_operation(node, numeric_factors)
            if note is not None:
                notes.append(note)
    return notes
