"""estimate(): any smooth SQL function of sum, avg and count."""

from sqlglot import exp

from svyduck.errors import ExpressionError
from svyduck.estimators.descriptive.computation import Computation, Formulas, terms
from svyduck.estimators.descriptive.tally import Tally
from svyduck.expressions.calculus import Node
from svyduck.expressions.parsing import parse, to_sql
from svyduck.expressions.smooth import function_name, smooth
from svyduck.sources.dataset import Variable

_AGGREGATES = ("sum", "avg", "mean", "count", "phase1_sum")


def prepare_expressions(expressions: dict[str, str], tally: Tally) -> Computation:
    readers = [_Reader(tally, text) for text in expressions.values()]
    nodes = [reader.read() for reader in readers]
    counts = [tally.count(" OR ".join(sorted(reader.conditions))) for reader in readers]
    totals = tally.run()
    return Computation(
        "Estimates",
        tally.labels(totals.groups),
        totals,
        Formulas(nodes),
        terms(list(expressions)),
        counts,
        zero_if_empty=[reader.only_counts for reader in readers],
    )


class _Reader:
    """As in SQL, each aggregate skips the rows where its own argument is missing."""

    def __init__(self, tally: Tally, text: str) -> None:
        self.tally, self.text = tally, text
        self.conditions: set[str] = set()
        self.only_counts = True

    def read(self) -> Node:
        node = smooth(parse(self.text), self.text, self._aggregate)
        if not node.leaves:
            raise ExpressionError(f"{self.text!r} has no sum, avg or count to estimate.")
        return node

    def _aggregate(self, part: exp.Expr) -> Node | None:
        call = part.this if isinstance(part, exp.Filter) else part
        name = function_name(call)
        if name not in _AGGREGATES:
            self._refuse_other(call)
            return None
        arguments = list(call.iter_expressions())
        counts_rows = name == "count" and all(isinstance(a, exp.Star) for a in arguments)
        if not counts_rows and (
            len(arguments) != 1 or isinstance(arguments[0], exp.Distinct | exp.Order)
        ):
            raise ExpressionError(
                f"In {self.text!r}, {to_sql(call)} is not a weighted total. "
                "Give it one argument, without DISTINCT or ORDER BY."
            )
        tally = self.tally
        value = "TRUE"
        if not counts_rows:
            variable = self._variable(arguments[0])
            value = variable.sql if name == "count" else variable.as_number("variable")
        if isinstance(part, exp.Filter):
            condition = self._variable(part.expression.this).as_condition()
            value = f"CASE WHEN {condition} THEN {value} END"
        column = tally.column(tally.dataset.in_domain(value))
        self.conditions.add(known := f"{column} IS NOT NULL")
        if name == "count":
            return tally.total("1", known)
        self.only_counts = False
        if name == "phase1_sum":
            return tally.first_phase_total(column)
        return (
            tally.total(column) if name == "sum" else tally.total(column) / tally.total("1", known)
        )

    def _variable(self, tree: exp.Expr) -> Variable:
        return self.tally.dataset.measurement_within(self.text, tree)

    def _refuse_other(self, part: exp.Expr) -> None:
        if isinstance(part, exp.Column):
            raise ExpressionError(
                f"In {self.text!r}, {to_sql(part)} is outside any aggregate. "
                "Put it inside sum(...), avg(...) or count(...)."
            )
        if isinstance(part, exp.AggFunc):
            raise ExpressionError(
                f"In {self.text!r}, {to_sql(part)} has no derivative in the weights: only sum, avg "
                "and count do. See quantile(), variance() and correlation()."
            )
