"""Reads a SQL expression as a smooth function of some of its parts."""

import math
from collections.abc import Callable, Mapping, Sequence

from sqlglot import exp

from svyduck.errors import ExpressionError
from svyduck.expressions.calculus import FUNCTIONS, Node, add, call, constant
from svyduck.expressions.limits import deep_recursion
from svyduck.expressions.parsing import to_sql

_OPERATORS: dict[type[exp.Expr], str] = {exp.Mul: "multiply", exp.Div: "divide"}


def named_expressions(given: str | Sequence[str] | Mapping[str, str]) -> dict[str, str]:
    """One expression, a list of them, or a dict by name, as a dict."""
    pairs: list[tuple[object, object]]
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        pairs = [(text, text) for text in (given if isinstance(given, list | tuple) else [given])]
    if not pairs or not all(isinstance(part, str) for pair in pairs for part in pair):
        raise ExpressionError(
            f"Give SQL text, a list of it, or a dict of it by name, not {given!r}."
        )
    return {str(name): str(text) for name, text in pairs}


def smooth(tree: exp.Expr, text: str, resolve: Callable[[exp.Expr], Node | None]) -> Node:
    """`resolve` gives the Node for a part that is a quantity, and None for any other."""

    def read(part: exp.Expr) -> Node:
        if (quantity := resolve(part)) is not None:
            return quantity
        if isinstance(part, exp.Literal) and not part.is_string:
            return constant(float(part.name))
        if isinstance(part, exp.Paren) or (isinstance(part, exp.Cast) and part.is_type("double")):
            return read(part.this)
        if isinstance(part, exp.Neg):
            return -read(part.this)
        if isinstance(part, exp.Add | exp.Sub):
            terms = []
            while isinstance(part, exp.Add | exp.Sub):  # a long sum must not be a deep recursion
                terms.append(read(part.expression) * (1 if isinstance(part, exp.Add) else -1))
                part = part.this
            return add([read(part), *reversed(terms)])
        if isinstance(part, exp.Pow):
            return read(part.this) ** read(part.expression)
        if isinstance(part, exp.Log):
            return call("ln", read(part.expression)) / call("ln", read(part.this))
        name, arguments = _OPERATORS.get(type(part), function_name(part)), part.iter_expressions()
        if name == "pi":
            return constant(math.pi)
        if (
            name in FUNCTIONS
            and name[0] != "_"
            and len(listed := list(arguments)) == len(FUNCTIONS[name].partials)
        ):
            return call(name, *map(read, listed))
        raise ExpressionError(
            f"In {text!r}, {to_sql(part)} has no derivative, so it has no standard error. "
            "Use + - * / ^ and smooth functions such as exp, ln and sqrt."
        )

    with deep_recursion():
        return read(tree)


def function_name(part: exp.Expr) -> str:
    if isinstance(part, exp.Anonymous):
        return part.name.lower()
    return part.sql_name().lower() if isinstance(part, exp.Func) else ""
