"""What a saved expression may cost. Its operations work row by row; these could still run away."""

import math
import re
from typing import Any

from credfit.formula.compiler.folding import MOST_CHARACTERS
from credfit.formula.compiler.program import Call, Constant, Node, Program
from credfit.formula.operations.constants import NotKnownError

MOST_CODE = 20_000
_MOST_TRANSFORMS = 20
_MOST_PATTERN, _MOST_SEARCHED, _MOST_BRANCHES = 200, 20, 256
_TOKEN = re.compile(
    r"\\.|\[\^?\]?(?:\\.|[^]\\])*\]|\(\?(?:[:]|i\))?|(?:[*+?]|\{\d*,?\d*\})\??|.", re.S
)
_JOIN = ("+", "np.add", ".add")
_KEEP_TEXT = (*_JOIN, "np.where", ".where", ".mask", ".fillna", "I")
_REPEAT = ("*", "np.multiply", ".mul", "%", "np.remainder", ".mod")


def _refuse(part: str) -> NotKnownError:
    error = NotKnownError()
    error.part = part
    return error


def _check_pattern(pattern: Any, most_loops: int) -> None:
    """Backtracking stays polynomial with few loops and branches, and no group that repeats."""
    tokens = _TOKEN.findall(pattern[:_MOST_PATTERN]) if isinstance(pattern, str) else []
    loops, branches, alternatives = 0, 1, [1]
    for before, token in zip(["", *tokens], tokens, strict=False):
        is_loop = token[0] in "*+" or (token[0] == "{" and len(token) > 1)
        if token == "(?" or re.fullmatch(r"\\\d", token) or (is_loop and before == ")"):
            loops = most_loops + 1
        loops += is_loop and not re.fullmatch(r"\{\d{1,2}\}", token)
        branches *= 2 if token[0] == "?" else 1
        alternatives[-1] += token == "|"
        if token in ("(", "(?:"):
            alternatives.append(1)
        elif token == ")" and len(alternatives) > 1:
            branches *= alternatives.pop()
    is_long = isinstance(pattern, str) and len(pattern) > _MOST_PATTERN
    if is_long or loops > most_loops or branches * math.prod(alternatives) > _MOST_BRANCHES:
        raise _refuse(f"the pattern {pattern}")


def _longest(value: Any) -> int:
    if isinstance(value, dict | list):
        return max(map(_longest, value.values() if isinstance(value, dict) else value), default=1)
    return len(value) if isinstance(value, str) else 1


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, dict | list) else [value]


def _growth(node: Node) -> int:
    """How many times as long as a column's text, or than one character, a value can be."""
    if not isinstance(node, Call):
        return _longest(node.value) if isinstance(node, Constant) else 1
    sizes, options = [*map(_growth, node.operands)], node.options
    size = max(*sizes, _longest(options))
    is_pattern = options.get("regex", node.name == ".str.contains")
    if is_pattern:
        patterns = _as_list(options.get("pat", options.get("to_replace")))
        for pattern in patterns:
            _check_pattern(pattern, 2 if len(patterns) == 1 else 1)
        if sizes[0] > _MOST_SEARCHED:
            raise _refuse("a pattern on text that it has made longer")
    if node.name in _JOIN:
        size = sum(sizes)
    elif node.name == ".str.zfill":
        size += options["width"]
    elif node.name == ".str.replace":
        size = sizes[0] * (1 + len(options["repl"]))
    elif is_pattern and node.name == ".replace":
        new = options.get("value", options["to_replace"])
        texts = list(new.values()) if isinstance(new, dict) else _as_list(new)
        times = len(patterns) // max(len(texts), 1)
        size = sizes[0] * math.prod(1 + _longest(text) for text in texts[:20]) ** min(times, 20)
    if size > MOST_CHARACTERS:
        raise _refuse(f"text of over {MOST_CHARACTERS:,} characters")
    return size


def _is_text(node: Node) -> bool:
    if not isinstance(node, Call):
        return isinstance(node, Constant) and isinstance(node.value, str)
    if node.name in _KEEP_TEXT:
        return any(map(_is_text, node.operands))
    is_converted = node.options.get("dtype") in ("str", "string") or node.options.get("arg") is str
    is_reshaped = node.name in (".str[]", ".str.lower", ".str.upper", ".str.strip", ".str.replace")
    return is_converted or is_reshaped or node.name == "as_text"


def check_bounded(program: Program) -> None:
    calls = [node for node in program.nodes if isinstance(node, Call)]
    if program.factor:
        raise _refuse("a contrast")
    if isinstance(program.root, Constant):
        raise _refuse("no column")
    if sum("learnt" in call.options for call in calls) > _MOST_TRANSFORMS:
        raise _refuse(f"more than {_MOST_TRANSFORMS} transforms")
    if any(call.name in _REPEAT and any(map(_is_text, call.operands)) for call in calls):
        raise _refuse("arithmetic on text")
    _growth(program.root)
