"""estimate(): any smooth SQL function of aggregates. Those of plain totals take one scan."""

from collections.abc import Mapping
from dataclasses import dataclass

from sqlglot import exp

from svyduck.analysis.estimate import Answer, Estimate, terms
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.errors import ExpressionError, SvyduckError
from svyduck.estimators.design_effects import Deff, check_deff, with_design_effects
from svyduck.estimators.nested.estimator import NestedStatistics
from svyduck.estimators.nested.reader import NestedReader, is_nested
from svyduck.expressions.calculus import Node
from svyduck.expressions.parsing import parse, to_sql
from svyduck.expressions.smooth import function_name, smooth
from svyduck.sources.variable import Variable

_AGGREGATES = ("sum", "avg", "mean", "count", "phase1_sum")


@dataclass(frozen=True)
class Expressions:
    """Users' expressions, by the names that their rows get."""

    texts: Mapping[str, str]
    deff: Deff | None = None

    def __post_init__(self) -> None:
        check_deff(self.deff)

    def ask(self, needs: Needs) -> Answer:
        if nested := next(filter(is_nested, self.texts.values()), None):
            return self._ask_nested(needs, nested)
        readers = [_Reader(needs, text) for text in self.texts.values()]
        formulas = Formulas([reader.read() for reader in readers])
        counts = [needs.count(" OR ".join(sorted(reader.conditions))) for reader in readers]
        labels, are_counts = terms(list(self.texts)), [reader.only_counts for reader in readers]

        def answer(reading: Reading) -> Estimate:
            totals = reading.totals()
            estimate = Estimate(
                "Estimates", totals, formulas, labels, counts, zero_if_empty=are_counts
            )
            return with_design_effects(estimate, self.deff, needs, reading)

        return answer

    def _ask_nested(self, needs: Needs, nested: str) -> Answer:
        if self.deff:
            raise SvyduckError(
                f"deff is for functions of totals, which {nested!r} is not. Leave it out."
            )
        reader = NestedReader(needs)
        for text in self.texts.values():
            reader.add_statistic(text)
            if not reader.program.statistics[-1].leaves:
                raise ExpressionError(f"{text!r} has no sum, avg or count to estimate.")
        return NestedStatistics(reader.program, "Estimates", terms(list(self.texts))).ask(needs)


class _Reader:
    """As in SQL, each aggregate skips the rows where its own argument is missing."""

    def __init__(self, needs: Needs, text: str) -> None:
        self.needs, self.text = needs, text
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
        needs = self.needs
        value = "TRUE"
        if not counts_rows:
            variable = self._variable(arguments[0])
            value = variable.sql if name == "count" else variable.as_number("variable")
        if isinstance(part, exp.Filter):
            condition = self._variable(part.expression.this).as_condition()
            value = f"CASE WHEN {condition} THEN {value} END"
        column = needs.column(needs.dataset.in_domain(value))
        self.conditions.add(known := f"{column} IS NOT NULL")
        if name == "count":
            return needs.total("1", known)
        self.only_counts = False
        if name == "phase1_sum":
            return needs.first_phase_total(column)
        return (
            needs.total(column) if name == "sum" else needs.total(column) / needs.total("1", known)
        )

    def _variable(self, tree: exp.Expr) -> Variable:
        return self.needs.dataset.measurement_within(self.text, tree)

    def _refuse_other(self, part: exp.Expr) -> None:
        if isinstance(part, exp.Column):
            raise ExpressionError(
                f"In {self.text!r}, {to_sql(part)} is outside any aggregate. "
                "Put it inside sum(...), avg(...) or count(...)."
            )
        if isinstance(part, exp.AggFunc):
            raise ExpressionError(
                f"In {self.text!r}, {to_sql(part)} has no derivative in the weights. Use sum, avg, "
                "count, stddev, median or quantile, or see variance() and correlation()."
            )
