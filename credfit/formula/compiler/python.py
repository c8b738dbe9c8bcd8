"""Python's own meaning of an expression, for what the interpreter has no operation for.

This calls whatever it is given. It serves only formulas that their user typed, never a file's.
"""

import ast
import operator
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from typing import Any

Scope = Mapping[Any, Any]  # values by name, and by the node whose place they take
Evaluator = Callable[[Scope], Any]

OPERATORS: dict[type, tuple[str, Callable[..., Any]]] = {
    ast.Add: ("+", operator.add),
    ast.Sub: ("-", operator.sub),
    ast.Mult: ("*", operator.mul),
    ast.Div: ("/", operator.truediv),
    ast.FloorDiv: ("//", operator.floordiv),
    ast.Mod: ("%", operator.mod),
    ast.Pow: ("**", operator.pow),
    ast.MatMult: ("@", operator.matmul),
    ast.LShift: ("<<", operator.lshift),
    ast.RShift: (">>", operator.rshift),
    ast.BitAnd: ("&", operator.and_),
    ast.BitOr: ("|", operator.or_),
    ast.BitXor: ("^", operator.xor),
    ast.USub: ("unary-", operator.neg),
    ast.UAdd: ("unary+", operator.pos),
    ast.Invert: ("unary~", operator.invert),
    ast.Not: ("not", operator.not_),
    ast.Eq: ("==", operator.eq),
    ast.NotEq: ("!=", operator.ne),
    ast.Lt: ("<", operator.lt),
    ast.LtE: ("<=", operator.le),
    ast.Gt: (">", operator.gt),
    ast.GtE: (">=", operator.ge),
    ast.Is: ("is", operator.is_),
    ast.IsNot: ("is not", operator.is_not),
    ast.In: ("in", lambda item, among: item in among),
    ast.NotIn: ("not in", lambda item, among: item not in among),
}
_COLLECTIONS: dict[type, Callable[[Any], Any]] = {
    **{ast.List: list, ast.Tuple: tuple, ast.Set: set},
    **{ast.ListComp: list, ast.SetComp: set, ast.GeneratorExp: iter},
}
_CONVERSIONS: dict[int, Callable[[Any], Any]] = {ord("s"): str, ord("r"): repr, ord("a"): ascii}


def _assigned(target: ast.expr, value: Any) -> dict[str, Any]:
    if isinstance(target, ast.Name):
        return {target.id: value}
    if not isinstance(target, ast.Tuple | ast.List):
        raise SyntaxError(f"{ast.unparse(target)} cannot be a loop variable here")
    pairs = zip(target.elts, value, strict=True)
    return {name: v for pair in pairs for name, v in _assigned(*pair).items()}


class _Builder:
    """Turns a tree into nested functions once, since a lambda may run for every row."""

    def __init__(self, known: Scope) -> None:
        self.known = known

    def _unpacked(self, nodes: list[ast.expr]) -> Evaluator:
        parts = [(isinstance(n, ast.Starred), self(n)) for n in nodes]
        return lambda s: [v for many, part in parts for v in (part(s) if many else [part(s)])]

    def _pairs(self, keys: list[Any], values: list[ast.expr]) -> Evaluator:
        parts = [(k and self(k), self(v)) for k, v in zip(keys, values, strict=True)]
        return lambda s: {
            name: item
            for key, value in parts
            for name, item in ({key(s): value(s)} if key else value(s)).items()
        }

    def _loops(self, loops: list[ast.comprehension]) -> Callable[[Scope], Iterator[Scope]]:
        if not loops:
            return lambda s: iter([s])
        source, inner = self(loops[0].iter), self._loops(loops[1:])
        tests = [self(test) for test in loops[0].ifs]

        def scopes(outer: Scope) -> Iterator[Scope]:
            for item in source(outer):
                scope = {**outer, **_assigned(loops[0].target, item)}
                if all(test(scope) for test in tests):
                    yield from inner(scope)

        return scopes

    def _lambda(self, arguments: ast.arguments, body: Evaluator) -> Evaluator:
        names = [a.arg for a in (*arguments.posonlyargs, *arguments.args)]
        optional = names[len(names) - len(arguments.defaults) :]
        optional += [a.arg for a in arguments.kwonlyargs]
        given = [*arguments.defaults, *arguments.kw_defaults]
        defaults = {name: self(d) for name, d in zip(optional, given, strict=True) if d}

        def define(outer: Scope) -> Callable[..., Any]:
            closure = {**outer, **{name: default(outer) for name, default in defaults.items()}}

            def function(*args: Any, **kwargs: Any) -> Any:
                rest = {arguments.vararg.arg: args[len(names) :]} if arguments.vararg else {}
                return body({**closure, **dict(zip(names, args, strict=False)), **rest, **kwargs})

            return function

        return define

    def _chain(self, node: ast.Compare) -> Evaluator:
        first = self(node.left)
        links = [
            (OPERATORS[type(sign)][1], self(side))
            for sign, side in zip(node.ops, node.comparators, strict=True)
        ]

        def compare(scope: Scope) -> Any:
            left = first(scope)
            for function, side in links[:-1]:
                if not (outcome := function(left, left := side(scope))):
                    return outcome
            return links[-1][0](left, links[-1][1](scope))

        return compare

    def _logic(self, node: ast.BoolOp) -> Evaluator:
        *earlier, last = map(self, node.values)
        stops = isinstance(node.op, ast.Or)

        def decide(scope: Scope) -> Any:
            for part in earlier:
                if bool(value := part(scope)) == stops:
                    return value
            return last(scope)

        return decide

    def _applied(self, function: Callable[..., Any], *nodes: ast.expr | None) -> Evaluator:
        parts = [self(node or ast.Constant(None)) for node in nodes]
        return lambda s: function(*[part(s) for part in parts])

    def __call__(self, node: ast.expr) -> Evaluator:
        if node in self.known:
            return operator.itemgetter(node)
        match node:
            case ast.Constant(value=constant):
                return lambda s: constant
            case ast.Name(id=name):
                return operator.itemgetter(name)
            case ast.Starred(value=value):
                return self(value)
            case ast.Attribute(value=value, attr=name):
                return self._applied(operator.attrgetter(name), value)
            case ast.Subscript(value=value, slice=key):
                return self._applied(operator.getitem, value, key)
            case ast.Slice(lower=lower, upper=upper, step=step):
                return self._applied(slice, lower, upper, step)
            case ast.BinOp(left=left, op=sign, right=right):
                return self._applied(OPERATORS[type(sign)][1], left, right)
            case ast.UnaryOp(op=unary, operand=value):
                return self._applied(OPERATORS[type(unary)][1], value)
            case ast.Compare():
                return self._chain(node)
            case ast.BoolOp():
                return self._logic(node)
            case ast.IfExp():
                test, body, orelse = map(self, (node.test, node.body, node.orelse))
                return lambda s: body(s) if test(s) else orelse(s)
            case ast.Call(func=function, args=args, keywords=keywords):
                called, positional = self(function), self._unpacked(args)
                keys = [k.arg and ast.Constant(k.arg) for k in keywords]
                named = self._pairs(keys, [k.value for k in keywords])
                return lambda s: called(s)(*positional(s), **named(s))
            case ast.List(elts=elements) | ast.Tuple(elts=elements) | ast.Set(elts=elements):
                unpacked = self._unpacked(elements)
                return lambda s: _COLLECTIONS[type(node)](unpacked(s))
            case ast.Dict():
                return self._pairs(node.keys, node.values)
            case ast.ListComp() | ast.SetComp() | ast.GeneratorExp():
                element, loops = self(node.elt), self._loops(node.generators)
                return lambda s: _COLLECTIONS[type(node)](map(element, loops(s)))
            case ast.DictComp():
                pair = self._applied(lambda *both: both, node.key, node.value)
                loops = self._loops(node.generators)
                return lambda s: dict(map(pair, loops(s)))
            case ast.Lambda():
                return self._lambda(node.args, self(node.body))
            case ast.JoinedStr(values=values):
                return self._applied(lambda *parts: "".join(parts), *values)
            case ast.FormattedValue(value=value, conversion=conversion, format_spec=spec):
                convert = _CONVERSIONS.get(conversion, lambda v: v)
                return self._applied(lambda v, how: format(convert(v), how or ""), value, spec)
        raise SyntaxError(f"{ast.unparse(node)} cannot stand in a formula")


def evaluate(node: ast.expr, *scopes: Scope) -> Any:
    scope = dict(ChainMap(*map(dict, scopes)))
    return _Builder(scope)(node)(scope)
