"""Limits on the time and memory that an expression from a saved file may take.

A saved model may come from a stranger. The compiler has already made its code into a `Program`: a
tree whose nodes are columns, constants and calls of known operations. These work row by row, but
some could still be made very costly: text can be made ever longer, and a regular expression can
take exponential time. `check_cost` refuses such programs before they see a row, by raising
`UnsupportedError` with the ``part`` to quote to the user. It runs on saving too, so that no file is
written that could not be loaded.

Operations are named by their spelling in a formula, with a leading dot for a method. A call's
``options`` are its constant arguments, under pandas' keywords.
"""

import math
import re
from typing import Any

from credfit.formula.compiler.folding import MAX_TEXT_LENGTH
from credfit.formula.compiler.nodes import Call, Constant, Node, Program
from credfit.formula.operations.constants import UnsupportedError

MAX_CODE_LENGTH = 20_000  # characters in an expression's code, checked before it is parsed
_MAX_TRANSFORMS = 20  # splines and the like, each of which may build a wide matrix

# A regular expression with r repetitions and b branches takes about b * length**r steps to match.
_MAX_PATTERN_LENGTH = 200
_MAX_REPETITIONS = 2
_MAX_REPETITIONS_IN_A_LIST = 1  # for each pattern, where one call has several
_MAX_BRANCHES = 256
_MAX_GROWTH_BEFORE_SEARCH = 20  # times the length of a column's own text
_MAX_COUNTED_REPLACEMENTS = 20  # keeps the product that bounds their growth cheap to compute

_PATTERN_TOKEN = re.compile(
    r"""
    \\.                             # an escaped character
    | \[\^?\]?(?:\\.|[^]\\])*\]     # a character class
    | \(\?(?:[:]|i\))?              # "(?:", "(?i)", or the "(?" of any other extension
    | (?:[*+?]|\{\d*,?\d*\})\??     # a quantifier
    | .                             # any other character
    """,
    re.DOTALL | re.VERBOSE,
)

_CONCATENATIONS = ("+", "np.add", ".add")
_REPEAT_OR_FORMAT = ("*", "np.multiply", ".mul", "%", "np.remainder", ".mod")
_PASS_TEXT_ON = (*_CONCATENATIONS, "np.where", ".where", ".mask", ".fillna", "I")
_RETURN_TEXT = ("as_text", ".str[]", ".str.lower", ".str.upper", ".str.strip", ".str.replace")


def _is_cheap_pattern(pattern: str, max_repetitions: int) -> bool:
    """Tell whether matching a regular expression takes time of a low power of the text's length.

    It may have few repetitions (``*``, ``+``, ``{m,n}``) and few branches (``|``, ``?``). It may
    not have a repeated group, a back reference, or an extension such as a look-ahead.
    """
    if len(pattern) > _MAX_PATTERN_LENGTH:
        return False
    repetitions = 0
    branches = 1
    alternatives = [1]  # their number so far in the whole pattern, and in each open group
    previous = ""
    for token in _PATTERN_TOKEN.findall(pattern):
        is_repetition = token[0] in "*+" or (token[0] == "{" and len(token) > 1)
        is_back_reference = re.fullmatch(r"\\\d", token)
        if token == "(?" or is_back_reference or (is_repetition and previous == ")"):
            return False
        if is_repetition and not re.fullmatch(r"\{\d{1,2}\}", token):  # {4} leaves no choice
            repetitions += 1
        elif token[0] == "?":
            branches *= 2
        elif token == "|":
            alternatives[-1] += 1
        elif token in ("(", "(?:"):
            alternatives.append(1)
        elif token == ")" and len(alternatives) > 1:
            branches *= alternatives.pop()
        previous = token
    return repetitions <= max_repetitions and branches * math.prod(alternatives) <= _MAX_BRANCHES


def _listed(value: Any) -> list[Any]:
    """Return a list's items, a dictionary's keys, or a list of the one value."""
    return list(value) if isinstance(value, dict | list) else [value]


def _uses_patterns(call: Call) -> bool:
    """Tell whether a call reads regular expressions. Only ``str.contains`` does so by default."""
    return bool(call.options.get("regex", call.name == ".str.contains"))


def _patterns(call: Call) -> list[Any]:
    return _listed(call.options.get("pat", call.options.get("to_replace")))


def _check_patterns(call: Call, input_growth: int) -> None:
    """Refuse costly regular expressions, and any search in text that has been made much longer."""
    patterns = _patterns(call)
    max_repetitions = _MAX_REPETITIONS if len(patterns) == 1 else _MAX_REPETITIONS_IN_A_LIST
    for pattern in patterns:
        if isinstance(pattern, str) and not _is_cheap_pattern(pattern, max_repetitions):
            raise UnsupportedError(part=f"the pattern {pattern}")
    if input_growth > _MAX_GROWTH_BEFORE_SEARCH:
        raise UnsupportedError(part="a pattern on text that it has made longer")


def _longest_text(value: Any) -> int:
    """Return the length of the longest text in a constant. Anything else has the length 1."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return max(map(_longest_text, value), default=1)
    return len(value) if isinstance(value, str) else 1


def _growth_by_replacements(call: Call) -> int:
    """Return the factor by which ``x.replace(..., regex=True)`` can lengthen a text.

    Each pattern may insert its replacement at every character of the previous pattern's result.
    """
    new = call.options.get("value", call.options["to_replace"])
    replacements = list(new.values()) if isinstance(new, dict) else _listed(new)
    uses_of_each = len(_patterns(call)) // max(len(replacements), 1)
    # Each length that is not 0 at least doubles the bound, so the longest few decide the matter.
    lengths = sorted(map(_longest_text, replacements), reverse=True)
    one_pass = math.prod(1 + length for length in lengths[:_MAX_COUNTED_REPLACEMENTS])
    return one_pass ** min(uses_of_each, _MAX_COUNTED_REPLACEMENTS)


def _check_text_growth(node: Node) -> int:
    """Return how long a node's text can be if each column's text has one character.

    That also bounds the factor by which longer text can grow. The node is refused if the bound is
    too large, or if it or a node below it has a costly regular expression.
    """
    if not isinstance(node, Call):
        return _longest_text(node.value) if isinstance(node, Constant) else 1
    operand_growths = [_check_text_growth(operand) for operand in node.operands]
    if _uses_patterns(node):
        _check_patterns(node, operand_growths[0])
    growth = max(*operand_growths, _longest_text(node.options))
    if node.name in _CONCATENATIONS:
        growth = sum(operand_growths)
    elif node.name == ".str.zfill":
        growth += node.options["width"]
    elif node.name == ".str.replace":
        growth = operand_growths[0] * (1 + len(node.options["repl"]))
    elif node.name == ".replace" and _uses_patterns(node):
        growth = operand_growths[0] * _growth_by_replacements(node)
    if growth > MAX_TEXT_LENGTH:
        raise UnsupportedError(part=f"text of over {MAX_TEXT_LENGTH:,} characters")
    return growth


def _is_evidently_text(node: Node) -> bool:
    """Tell whether the code alone shows a node to be text.

    Arithmetic on other text, such as a text column, is refused when the operation meets it.
    """
    if not isinstance(node, Call):
        return isinstance(node, Constant) and isinstance(node.value, str)
    if node.name in _PASS_TEXT_ON:
        return any(map(_is_evidently_text, node.operands))
    is_converted = node.options.get("dtype") in ("str", "string") or node.options.get("arg") is str
    return is_converted or node.name in _RETURN_TEXT


def check_cost(program: Program) -> None:
    """Refuse a program that could be too costly, or that no fit would have saved."""
    if program.factor_options:  # a fit keeps the contrast and levels of C() in its coding instead
        raise UnsupportedError(part="a contrast")
    if isinstance(program.root, Constant):
        raise UnsupportedError(part="no column")
    calls = [node for node in program.nodes if isinstance(node, Call)]
    if sum("learnt" in call.options for call in calls) > _MAX_TRANSFORMS:
        raise UnsupportedError(part=f"more than {_MAX_TRANSFORMS} transforms")
    for call in calls:
        if call.name in _REPEAT_OR_FORMAT and any(map(_is_evidently_text, call.operands)):
            raise UnsupportedError(part="arithmetic on text")
    _check_text_growth(program.root)
