"""Reads users' SQL as a function of parameters, whose other parts are data."""

from collections.abc import Callable, Sequence

from sqlglot import exp

from svyduck.errors import ExpressionError
from svyduck.expressions.calculus import Node, above, choose, constant, leaf, nodes_of
from svyduck.expressions.jumps import jumps
from svyduck.expressions.parsing import parse, to_sql
from svyduck.expressions.smooth import function_name, smooth

_STEPS = {"sign", "floor", "ceil", "ceiling", "round", "trunc"}


class RowFunctionReader:
    """Parameter j becomes leaf(j). Each largest part without one is a leaf named by `data`.

    `data` is given that part, and whether it is used as a condition.
    """

    def __init__(
        self, parameters: Sequence[str], data: Callable[[exp.Expr, str, bool], str]
    ) -> None:
        self._parameters, self._data = list(parameters), data
        self._places = {name.casefold(): place for place, name in enumerate(parameters)}
        self.conditions: set[str] = set()

    def read(self, text: str) -> Node:
        node = self.number(parse(text), text)
        for step in (part for part in nodes_of([node]) if part.name == "_above"):
            if jumps(node, step.arguments[0], self.conditions):
                raise self._step_error(text, step.leaves)
        return node

    def number(self, tree: exp.Expr, text: str) -> Node:
        return smooth(tree, text, lambda part: self._resolve(part, text))

    def _used(self, part: exp.Expr) -> set[int]:
        names = (column.name.casefold() for column in part.find_all(exp.Column) if not column.table)
        return {self._places[name] for name in names if name in self._places}

    def _resolve(self, part: exp.Expr, text: str) -> Node | None:
        if not (used := self._used(part)):
            plain = part.unnest()
            if plain.is_number:
                return constant(float(plain.to_py()))
            return leaf(self._data(part, text, False))
        if isinstance(part, exp.Column):
            return leaf(used.pop())
        if isinstance(part, exp.Case | exp.If):
            return self._cases(part, text)
        if isinstance(part, exp.Greatest | exp.Least):
            best, *others = (self.number(operand, text) for operand in part.iter_expressions())
            for other in others:
                gap = best - other if isinstance(part, exp.Greatest) else other - best
                best = choose(above(gap), best, other)
            return best
        if isinstance(part, exp.Cast) and isinstance(part.this.unnest(), exp.Predicate):
            return self.condition(part.this, text)
        if isinstance(part, exp.Predicate | exp.Connector | exp.Not):
            return self.condition(part, text)
        rounds = isinstance(part, exp.Cast) and part.is_type(*exp.DataType.INTEGER_TYPES)
        if rounds or function_name(part) in _STEPS or isinstance(part, exp.IntDiv | exp.Mod):
            raise self._step_error(text, used)
        return None

    def _cases(self, part: exp.Case | exp.If, text: str) -> Node:
        is_if = isinstance(part, exp.If)
        default = part.args.get("false" if is_if else "default") or exp.Null()
        result = self.number(default, text)
        for branch in [part] if is_if else reversed(part.args["ifs"]):
            test = branch.this
            if not is_if and part.this:
                test = exp.EQ(this=exp.Paren(this=part.this.copy()), expression=test.copy())
            result = choose(
                self.condition(test, text), self.number(branch.args["true"], text), result
            )
        return result

    def condition(self, part: exp.Expr, text: str) -> Node:
        """1 where it holds, and 0 elsewhere."""
        part = part.unnest()
        if not (used := self._used(part)):
            self.conditions.add(name := self._data(part, text, True))
            return leaf(name)
        if isinstance(part, exp.Not):
            return 1 - self.condition(part.this, text)
        if isinstance(part, exp.And | exp.Or):
            a, b = self.condition(part.this, text), self.condition(part.expression, text)
            return a * b if isinstance(part, exp.And) else 1 - (1 - a) * (1 - b)
        if isinstance(part, exp.Between) and not part.args.get("symmetric"):
            value, low, high = (
                self.number(part.args[key], text) for key in ("this", "low", "high")
            )
            return (1 - above(low - value)) * (1 - above(value - high))
        if isinstance(part, exp.GT | exp.LTE | exp.LT | exp.GTE):
            gap = self.number(part.this, text) - self.number(part.expression, text)
            step = above(gap if isinstance(part, exp.GT | exp.LTE) else -gap)
            return step if isinstance(part, exp.GT | exp.LT) else 1 - step
        raise self._step_error(text, used, to_sql(part))

    def _step_error(
        self, text: str, leaves: set[int] | frozenset[object], part: str = ""
    ) -> ExpressionError:
        names = ", ".join(repr(name) for j, name in enumerate(self._parameters) if j in leaves)
        return ExpressionError(
            f"In {text!r}, {names} enters through a step function{part and f' ({part})'}, "
            "which has no useful derivative. For a median or percentile use quantile(). "
            "A bend without a jump can be written with greatest() or least()."
        )
