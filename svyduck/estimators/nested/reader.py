"""Reads SQL in which aggregates may nest."""

from dataclasses import dataclass

from sqlglot import exp

from svyduck.analysis.needs import Needs
from svyduck.errors import ExpressionError
from svyduck.estimators.nested.quantities import Program, Quantity, QuantityKind, known
from svyduck.expressions.calculus import Node, call, constant, leaf, substitute
from svyduck.expressions.limits import deep_recursion
from svyduck.expressions.parsing import is_over_all, parse, to_sql
from svyduck.expressions.row_functions import RowFunctionReader
from svyduck.expressions.shorthands import expand_shorthands
from svyduck.expressions.smooth import function_name, smooth

TOTALS = ("sum", "avg", "mean", "count")
_DEVIATIONS = ("stddev", "stddev_samp", "stddev_pop")
_FUNCTIONS = (*TOTALS, *_DEVIATIONS, "median", "quantile", "cdf")


@dataclass(frozen=True)
class Aggregate:
    """A call, with any FILTER and OVER () that follow it."""

    name: str
    arguments: list[exp.Expr]
    condition: exp.Expr | None
    is_whole: bool

    @classmethod
    def of(cls, part: exp.Expr) -> "Aggregate | None":
        is_whole, condition = is_over_all(part), None
        part = part.this if is_whole else part
        if isinstance(part, exp.Filter):
            part, condition = part.this, part.expression.this
        name = function_name(part)
        is_aggregate = isinstance(part, exp.AggFunc) or name in (*_FUNCTIONS, "phase1_sum")
        if not (is_aggregate or is_whole):
            return None
        return cls(name, list(part.iter_expressions()), condition, is_whole)


def aggregates_in(tree: exp.Expr) -> list[exp.Expr]:
    """The outermost ones."""
    parts = tree.dfs(prune=lambda part: Aggregate.of(part) is not None)
    return [part for part in parts if Aggregate.of(part)]


def is_nested(text: str) -> bool:
    """Whether it is more than a function of the group's own totals of data."""
    for part in aggregates_in(parse(text, allows_over=True)):
        outer = Aggregate.of(part)
        assert outer is not None
        inner = [*outer.arguments, *([outer.condition] if outer.condition else [])]
        is_other = outer.name in _FUNCTIONS and outer.name not in TOTALS
        if outer.is_whole or is_other or any(map(aggregates_in, inner)):
            return True
    return False


class NestedReader:
    """Builds one program, in which an aggregate that is written twice is computed once."""

    def __init__(self, needs: Needs) -> None:
        self.program, self._needs = Program(), needs
        self._read: dict[tuple[object, ...], Node] = {}

    @deep_recursion()
    def add_statistic(self, text: str) -> None:
        def resolve(part: exp.Expr) -> Node | None:
            aggregate = Aggregate.of(part)
            if isinstance(part, exp.Column) or (aggregate and aggregate.name == "cdf"):
                raise ExpressionError(
                    f"In {text!r}, {to_sql(part)} is outside any aggregate. "
                    "Put it inside sum(...), avg(...) or count(...)."
                )
            return self._aggregate(aggregate, text) if aggregate else None

        self.program.statistics.append(smooth(parse(text, allows_over=True), text, resolve))

    def refuse_rows(self, condition: str, message: str) -> None:
        mask = self._in_rows(parse(condition, allows_over=True), condition, is_condition=True)
        count = self._quantity("rows", constant(1), mask * known(mask), is_whole=True)
        self.program.refusals[count.value] = message

    def _aggregate(self, given: Aggregate, text: str) -> Node:
        texts = [to_sql(part) for part in [*given.arguments, given.condition] if part is not None]
        is_whole = given.is_whole or not self._needs.by
        key = (given.name, is_whole, len(given.arguments), *texts)
        if key not in self._read:
            self._read[key] = self._new(given, text, is_whole)
        return self._read[key]

    def _new(self, given: Aggregate, text: str, is_whole: bool) -> Node:
        name, level = given.name, _checked_level(given, text)
        value = self._in_rows(_argument(given), text)
        mask = known(value)
        if given.condition is not None:
            condition = self._in_rows(given.condition, text, is_condition=True)
            mask = mask * condition * known(condition)
        if name in ("sum", "count"):
            return self._quantity("sum", value if name == "sum" else constant(1), mask, is_whole)
        if name in ("median", "quantile"):
            return self._quantity("quantile", value, mask, is_whole, level)
        if name == "cdf":
            return self._share_below(value, mask, is_whole, text)
        mean = self._quantity("avg", value, mask, is_whole)
        if name not in _DEVIATIONS:
            return mean
        variance = self._quantity("avg", (value - mean) ** 2, mask, is_whole)
        if name != "stddev_pop":
            n = self._quantity("rows", constant(1), mask, is_whole)
            variance = variance * n / (n - 1)
        return call("sqrt", variance)

    def _share_below(self, value: Node, mask: Node, is_whole: bool, text: str) -> Node:
        if self.program.used_by(value * mask):
            raise ExpressionError(
                f"In {text!r}, cdf ranks something that is itself estimated, which is not "
                "supported. Rank the data, whose order a shift or a scale does not change."
            )
        size = self._quantity("sum", constant(1), mask, is_whole)
        return self._quantity("rank", value, mask, is_whole, after=size) / size

    def _quantity(
        self,
        kind: QuantityKind,
        value: Node,
        mask: Node,
        is_whole: bool,
        level: float = 0.5,
        after: Node | None = None,
    ) -> Node:
        program, name = self.program, f"quantity{len(self.program.quantities)}"
        needed = [q for node in (value, mask, after) if node for q in program.used_by(node)]
        depth = max((quantity.depth + 1 for quantity in needed), default=0)
        program.quantities[name] = Quantity(name, kind, value, mask, is_whole, depth, level)
        return leaf(name)

    def _in_rows(self, tree: exp.Expr, text: str, *, is_condition: bool = False) -> Node:
        """Each aggregate in it becomes a parameter, and each largest part without one is data."""
        root, names, inner = exp.Paren(this=tree.copy()), [], {}
        for place, part in enumerate(aggregates_in(root.this)):
            aggregate = Aggregate.of(part)
            assert aggregate is not None
            inner[place] = self._aggregate(aggregate, text)
            names.append(f"{to_sql(part)} [{place + 1}]")
            part.replace(exp.column(names[-1], quoted=True))
        tree = expand_shorthands(root.this, text) if inner else root.this
        reader = _RowReader(names, self._data)
        node = reader.condition(tree, text) if is_condition else reader.number(tree, text)
        self.program.conditions |= reader.conditions
        return substitute(node, inner)

    def _data(self, part: exp.Expr, text: str, is_condition: bool) -> str:
        dataset = self._needs.dataset
        if isinstance(part.unnest(), exp.Null):
            return self._needs.column("CAST(NULL AS DOUBLE)")
        variable = dataset.measurement_within(text, part)
        if is_condition:
            return self._needs.column(
                dataset.in_domain(f"CAST({variable.as_condition()} AS DOUBLE)")
            )
        return self._needs.column(variable.as_number("variable"))


class _RowReader(RowFunctionReader):
    """Its parameters are aggregates, in which it may jump at a comparison."""

    def _step_error(
        self, text: str, leaves: set[int] | frozenset[object], part: str = ""
    ) -> ExpressionError:
        return ExpressionError(
            f"In {text!r}, an inner aggregate is rounded or tested for equality, which has no "
            "derivative. Compare with it by <, <=, >, >= or BETWEEN."
        )


def _checked_level(given: Aggregate, text: str) -> float:
    """A quantile's."""
    name, arguments = given.name, given.arguments
    if name not in _FUNCTIONS:
        raise ExpressionError(
            f"In {text!r}, {name or 'that'} cannot be nested or followed by OVER (). The "
            "aggregates are sum, avg, count, stddev, median, quantile and cdf."
        )
    wanted = 2 if name == "quantile" else 1
    is_odd = any(isinstance(argument, exp.Distinct | exp.Order) for argument in arguments)
    if is_odd or (len(arguments) != wanted and (name != "count" or arguments)):
        raise ExpressionError(
            f"In {text!r}, give {name} {('one argument', 'a variable and a level')[wanted - 1]}, "
            "without DISTINCT or ORDER BY."
        )
    if name != "quantile":
        return 0.5
    level = arguments[1].unnest()
    if not (level.is_number and 0 <= float(level.to_py()) <= 1):
        raise ExpressionError(
            f"In {text!r}, the level {to_sql(level)} must be a number from 0 to 1."
        )
    return float(level.to_py())


def _argument(given: Aggregate) -> exp.Expr:
    """What count is given need not be a number."""
    if not given.arguments or isinstance(given.arguments[0], exp.Star):
        return exp.Literal.number(1)
    argument = given.arguments[0]
    if given.name != "count" or aggregates_in(argument):
        return argument
    is_known = exp.Not(this=exp.Is(this=exp.Paren(this=argument.copy()), expression=exp.Null()))
    return exp.Case(ifs=[exp.If(this=is_known, true=exp.Literal.number(1))])
