"""Smooth functions of named quantities: built, differentiated exactly, and evaluated."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Node:
    """A function from FUNCTIONS, a "sum" of any length, a "constant" or a "leaf"."""

    name: str
    arguments: tuple["Node", ...] = ()
    value: Any = None
    leaves: frozenset[Any] = frozenset()

    def __add__(self, other: "Node | float") -> "Node":
        return add([self, _node(other)])

    def __sub__(self, other: "Node | float") -> "Node":
        return self + -_node(other)

    def __rsub__(self, other: float) -> "Node":
        return -self + other

    def __neg__(self) -> "Node":
        return self * -1

    def __mul__(self, other: "Node | float") -> "Node":
        other = _node(other)
        if self.equals(1) or other.equals(1):
            return other if self.equals(1) else self
        return call("multiply", self, other)

    def __truediv__(self, other: "Node | float") -> "Node":
        return call("divide", self, _node(other))

    def __rtruediv__(self, other: float) -> "Node":
        return constant(other) / self

    def __pow__(self, other: "Node | float") -> "Node":
        other = _node(other)
        if other.equals(1) or other.equals(2):
            return self if other.equals(1) else self * self
        return call("power", self, other)

    def equals(self, number: float) -> bool:
        return self.name == "constant" and bool(self.value == number)


def constant(value: float) -> Node:
    return Node("constant", value=float(value))


def leaf(key: Hashable) -> Node:
    return Node("leaf", value=key, leaves=frozenset([key]))


def call(name: str, *arguments: Node) -> Node:
    node = Node(name, arguments, leaves=frozenset().union(*(a.leaves for a in arguments)))
    return node if node.leaves else constant(evaluate(node, {}.__getitem__))


def add(terms: Iterable[Node]) -> Node:
    kept = [term for term in terms if not term.equals(0)]
    return call("sum", *kept) if len(kept) > 1 else kept[0] if kept else constant(0)


def _node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else constant(value)


def above(gap: Node) -> Node:
    """1 where the gap is positive, and 0 elsewhere."""
    return call("_above", gap)


def choose(test: Node, then: Node, otherwise: Node) -> Node:
    return (
        then if then.equals(0) and otherwise.equals(0) else call("_choose", test, then, otherwise)
    )


def _chain(outer: Node, inner: Node) -> Node:
    """A product in which a zero `inner` beats an infinite `outer`, as for (x / c) ^ b at x = 0."""
    if outer.equals(0) or inner.equals(0):
        return constant(0)
    return outer * inner if inner.name == "constant" else call("_chain", outer, inner)


def nodes_of(roots: Iterable[Node]) -> list[Node]:
    """Every part once, each after its arguments."""
    visited: dict[int, Node] = {}
    pending = [(root, False) for root in roots]
    while pending:
        node, ready = pending.pop()
        if ready:
            visited.setdefault(id(node), node)
        elif id(node) not in visited:
            pending += [(node, True), *((argument, False) for argument in node.arguments)]
    return list(visited.values())


@dataclass(frozen=True)
class Function:
    """How to compute, write and differentiate one."""

    compute: Callable[..., Any]
    sql: str
    partials: tuple[Callable[..., Node], ...] = ()
    """The derivative in each argument, as a function of all the arguments."""
    steep: bool = False
    """Whether a derivative can be infinite where the function is finite."""


def _zero(*_: Node) -> Node:
    return constant(0)


def _root(a: Node) -> Node:
    return call("sqrt", a)


_SLOPES: dict[str, tuple[Callable[..., Any], Callable[[Node], Node]]] = {
    "exp": (np.exp, lambda a: call("exp", a)),
    "ln": (np.log, lambda a: 1 / a),
    "sqrt": (np.sqrt, lambda a: 0.5 / _root(a)),
    "cbrt": (np.cbrt, lambda a: call("cbrt", a) ** -2 / 3),
    "abs": (np.abs, lambda a: above(a) * 2 - 1),
    "sin": (np.sin, lambda a: call("cos", a)),
    "cos": (np.cos, lambda a: -call("sin", a)),
    "tan": (np.tan, lambda a: call("cos", a) ** -2),
    "asin": (np.arcsin, lambda a: 1 / _root(1 - a * a)),
    "acos": (np.arccos, lambda a: -1 / _root(1 - a * a)),
    "atan": (np.arctan, lambda a: 1 / (a * a + 1)),
    "sinh": (np.sinh, lambda a: call("cosh", a)),
    "cosh": (np.cosh, lambda a: call("sinh", a)),
    "tanh": (np.tanh, lambda a: call("cosh", a) ** -2),
    "asinh": (np.arcsinh, lambda a: 1 / _root(a * a + 1)),
    "acosh": (np.arccosh, lambda a: 1 / _root(a * a - 1)),
    "atanh": (np.arctanh, lambda a: 1 / (1 - a * a)),
    "degrees": (np.degrees, lambda a: constant(180 / math.pi)),
    "radians": (np.radians, lambda a: constant(math.pi / 180)),
}

# Names with an underscore are not SQL's, so users cannot call them.
FUNCTIONS = {
    name: Function(compute, name + "({0})", (slope,), steep=name in ("sqrt", "cbrt"))
    for name, (compute, slope) in _SLOPES.items()
} | {
    "multiply": Function(np.multiply, "{0} * {1}", (lambda a, b: b, lambda a, b: a)),
    # A zero denominator gives NaN rather than infinity, which a later step could make finite.
    "divide": Function(
        lambda a, b: a / np.where(b == 0, np.nan, b),
        "{0} / {1}",
        (lambda a, b: 1 / b, lambda a, b: -(a / b) / b),
    ),
    "power": Function(
        np.power,
        "power({0}, {1})",
        (
            lambda a, b: constant(0) if b.equals(0) else b * a ** (b - 1),
            lambda a, b: a**b * call("_ln_or_zero", a),
        ),
        steep=True,
    ),
    "nullif": Function(
        lambda a, b: np.where(a == b, np.nan, a),
        "CASE WHEN {0} = {1} THEN CAST('NaN' AS DOUBLE) ELSE {0} END",
        (lambda a, b: constant(1), _zero),
    ),
    "atan2": Function(
        np.arctan2,
        "atan2({0}, {1})",
        (lambda a, b: b / (a * a + b * b), lambda a, b: -a / (a * a + b * b)),
    ),
    "_ln_or_zero": Function(
        lambda a: np.log(np.where(a == 0, 1, a)),
        "CASE WHEN {0} = 0 THEN 0e0 ELSE ln({0}) END",
        (lambda a: 1 / a,),
        steep=True,
    ),
    "_above": Function(lambda a: (a > 0) * 1.0, "CAST({0} > 0 AS DOUBLE)", (_zero,)),
    "_choose": Function(
        lambda test, a, b: np.where(test != 0, a, b), "CASE WHEN {0} <> 0 THEN {1} ELSE {2} END"
    ),
    "_chain": Function(
        lambda a, b: np.where(b == 0, 0.0, a * b), "CASE WHEN {1} = 0 THEN 0e0 ELSE {0} * {1} END"
    ),
}


def derivative(node: Node, key: Hashable) -> Node:
    if key not in node.leaves:
        return constant(0)
    if node.name == "leaf":
        return constant(1)
    if node.name == "sum":
        return add(derivative(term, key) for term in node.arguments if key in term.leaves)
    slopes = [derivative(argument, key) for argument in node.arguments]
    if node.name == "_choose":
        return choose(node.arguments[0], *slopes[1:])
    if node.name == "_chain":
        outer, inner = node.arguments
        return _chain(slopes[0], inner) + _chain(outer, slopes[1])
    function = FUNCTIONS[node.name]
    times = _chain if function.steep else Node.__mul__
    pairs = (
        (p(*node.arguments), s)
        for p, s in zip(function.partials, slopes, strict=True)
        if not s.equals(0)
    )
    return add(times(partial, slope) for partial, slope in pairs if not partial.equals(0))


def substitute(root: Node, nodes: Mapping[Any, Node]) -> Node:
    """With these in place of some leaves."""
    made: dict[int, Node] = {}
    for node in nodes_of([root]):
        if node.name == "leaf" or not node.leaves & nodes.keys():
            made[id(node)] = nodes.get(node.value, node) if node.name == "leaf" else node
        else:
            made[id(node)] = call(node.name, *(made[id(part)] for part in node.arguments))
    return made[id(root)]


def with_part(root: Node, part: Node, replacement: Node) -> Node:
    """With something else in place of that very node."""
    made = {id(part): replacement}
    for node in nodes_of([root]):
        if id(node) not in made:
            arguments = [made[id(argument)] for argument in node.arguments]
            is_same = all(a is b for a, b in zip(arguments, node.arguments, strict=True))
            made[id(node)] = node if is_same else call(node.name, *arguments)
    return made[id(root)]


def evaluate(node: Node, lookup: Callable[[Any], Any]) -> Any:
    """Leaves may be numbers or arrays. Where the function is not defined, it is NaN or infinite."""
    known: dict[int, Any] = {}

    def visit(node: Node) -> Any:
        if node.name == "constant":
            return np.float64(node.value)
        if node.name == "leaf":
            return lookup(node.value)
        if id(node) not in known:
            values = [visit(argument) for argument in node.arguments]
            is_sum = node.name == "sum"
            known[id(node)] = sum(values) if is_sum else FUNCTIONS[node.name].compute(*values)
        return known[id(node)]

    with np.errstate(all="ignore"):
        return visit(node)
