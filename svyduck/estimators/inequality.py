"""Inequality, poverty and Lorenz curves, each written as nested SQL."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import polars as pl
from sqlglot import exp

from svyduck.analysis.estimate import Answer, terms
from svyduck.analysis.needs import Needs
from svyduck.errors import SvyduckError, check_choice, is_number
from svyduck.estimators.nested.estimator import NestedStatistics
from svyduck.estimators.nested.reader import NestedReader, aggregates_in
from svyduck.expressions.parsing import is_over_all, parse, to_sql
from svyduck.expressions.quoting import identifier
from svyduck.results.columns import crossed
from svyduck.results.distribution_plots import LorenzPicture

InequalityMeasure = Literal["gini", "theil", "mld", "atkinson", "s80s20"]
PovertyMeasure = Literal["rate", "gap", "severity"]


@dataclass(frozen=True)
class Inequality:
    """Each measure for each variable."""

    ys: Sequence[str]
    measures: Sequence[str]
    aversion: float

    def __post_init__(self) -> None:
        _check_measures(self.measures, get_args(InequalityMeasure))
        if not (is_number(self.aversion) and 0 < self.aversion < math.inf):
            raise SvyduckError(f"aversion={self.aversion!r} must be a number above 0.")
        if self.aversion != 1 and "atkinson" not in self.measures:
            raise SvyduckError("aversion is for measures='atkinson'. Add that, or leave it out.")

    def ask(self, needs: Needs) -> Answer:
        reader = NestedReader(needs)
        for text in self.ys:
            y = _as_sql(needs, text)
            for measure in self.measures:
                self._require_positive(reader, measure, text, y)
                reader.add_statistic(self._formula(measure, y))
        title = "Inequality"
        if "atkinson" in self.measures:
            title += f", with aversion {self.aversion:g}"
        return NestedStatistics(reader.program, title, _labels(self.ys, self.measures)).ask(needs)

    def _formula(self, measure: str, y: str) -> str:
        relative, power = f"({y} / avg({y}))", f"({1.0 - self.aversion!r})"
        top, bottom = f"({y} > quantile({y}, 0.8))", f"({y} <= quantile({y}, 0.2))"
        if measure == "atkinson" and self.aversion != 1:
            return f"1 - avg({relative} ^ {power}) ^ (1 / {power})"
        return {
            "gini": f"2 * avg({y} * cdf({y})) / avg({y}) - 1",
            "theil": f"avg({relative} * ln({relative}))",
            "mld": f"-avg(ln({relative}))",
            "atkinson": f"1 - exp(avg(ln({relative})))",
            "s80s20": f"sum({y} * {top}) / sum({y} * {bottom})",
        }[measure]

    def _require_positive(self, reader: NestedReader, measure: str, text: str, y: str) -> None:
        if measure in ("gini", "s80s20"):
            return
        allows_zero = measure == "atkinson" and self.aversion < 1
        sign, fault = ("<", "negative") if allows_zero else ("<=", "zero or negative")
        reader.refuse_rows(
            f"{y} {sign} 0",
            f"{text!r} is {fault} in {{count}} rows, where {measure!r} is not defined. Leave "
            "them out with .where(...), and say so, or use 'gini'.",
        )


@dataclass(frozen=True)
class Poverty:
    """Foster, Greer and Thorbecke's measures."""

    ys: Sequence[str]
    line: float | str
    measures: Sequence[str]

    def __post_init__(self) -> None:
        _check_measures(self.measures, get_args(PovertyMeasure))
        is_positive = is_number(self.line) and 0 < float(self.line) < math.inf
        if not (is_positive or isinstance(self.line, str)):
            raise SvyduckError(
                f"line={self.line!r} must be a number above 0, or SQL such as '0.6 * median(y)'."
            )

    def ask(self, needs: Needs) -> Answer:
        reader, line = NestedReader(needs), self._line(needs)
        reader.refuse_rows(
            f"{line} <= 0",
            f"The poverty line {self.line!r} is zero or less in {{count}} rows. Give one above 0.",
        )
        for y in (_as_sql(needs, text) for text in self.ys):
            for measure in self.measures:
                power = get_args(PovertyMeasure).index(measure)
                shortfall = f"({y} < {line}) * (1 - {y} / {line}) ^ {power}"
                reader.add_statistic(f"avg({shortfall})" if power else f"avg({y} < {line})")
        title, labels = f"Poverty, below {self.line}", _labels(self.ys, self.measures)
        answer = NestedStatistics(reader.program, title, labels).ask(needs)
        if list(self.measures) != ["rate"]:
            return answer
        return lambda reading: replace(answer(reading), are_shares=True)

    def _line(self, needs: Needs) -> str:
        """With every aggregate taken over the whole domain."""
        if not isinstance(self.line, str):
            return f"{float(self.line):.17e}"
        if needs.dataset.scope.find(self.line):
            return _as_sql(needs, self.line)
        root = exp.Paren(this=parse(self.line, allows_over=True))
        waiting = aggregates_in(root)
        while waiting:
            call = part = waiting.pop()
            while is_over_all(call) or isinstance(call, exp.Filter):
                waiting += aggregates_in(call.expression) if call.expression else []
                call = call.this
            waiting += [inner for own in call.iter_expressions() for inner in aggregates_in(own)]
            if not is_over_all(part):
                window = part.replace(exp.Window(over="OVER"))
                window.set("this", part)
        return to_sql(root)


@dataclass(frozen=True)
class Lorenz:
    """The share of each variable's total that is held by the poorest share q of the weight."""

    ys: Sequence[str]
    levels: list[float]

    def ask(self, needs: Needs) -> Answer:
        reader = NestedReader(needs)
        for y in (_as_sql(needs, text) for text in self.ys):
            for q in self.levels:
                # This splits the rows at the quantile Q as need be, and is greatest in Q there.
                cut = f"quantile({y}, {q!r})"
                below = f"avg(({y} < {cut}) * ({cut} - {y}))"
                reader.add_statistic(f"({q!r} * {cut} - {below}) / avg({y})")
        cuts = [name for name, own in reader.program.quantities.items() if own.kind == "quantile"]
        labels = crossed(terms(self.ys), pl.DataFrame({"q": self.levels}))
        answer = NestedStatistics(reader.program, "Lorenz curve", labels, cuts).ask(needs)
        return lambda reading: replace(answer(reading), picture=LorenzPicture())


def _check_measures(measures: Sequence[str], known: Sequence[str]) -> None:
    for measure in measures or [""]:
        check_choice("measures", measure, known)


def _labels(ys: Sequence[str], measures: Sequence[str]) -> pl.DataFrame:
    return crossed(terms(ys), pl.DataFrame({"measure": list(measures)}))


def _as_sql(needs: Needs, text: str) -> str:
    """A numeric variable, as a part of a longer expression."""
    needs.dataset.measurement(text).as_number("variable")
    return identifier(text) if needs.dataset.scope.find(text) else f"({to_sql(parse(text))})"
