"""Rank tests: Binder's (1996) Wilcoxon statistic, and Lumley and Scott's with fixed ranks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, get_args

import numpy as np

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.needs import Coded, Needs
from svyduck.analysis.no_rows import no_rows_with
from svyduck.analysis.reading import Reading
from svyduck.analysis.tally import Tally
from svyduck.designs.base import Summary, Variance
from svyduck.engines.templates import aggregate, render
from svyduck.errors import ExpressionError, check_choice, listing
from svyduck.expressions.calculus import leaf
from svyduck.expressions.scope import Kind
from svyduck.inference.arrays import Array
from svyduck.inference.hypotheses import Evidence, Untestable, wald
from svyduck.results.hypothesis_test import HypothesisTest, Poolable

Ranks = Literal["linearized", "fixed"]


@dataclass(frozen=True)
class RankStatistics:
    """One for each group but the first. Under the null they are zero."""

    values: Array
    variance: Variance
    summary: Summary


@dataclass(frozen=True)
class RankTest(Analysis[RankStatistics, HypothesisTest]):
    """That `y` has the same distribution in each category of `group`."""

    y: str
    group: str
    ranks: Ranks

    def __post_init__(self) -> None:
        check_choice("ranks", self.ranks, get_args(Ranks))

    def ask(self, needs: Needs) -> Callable[[Reading], RankStatistics]:
        variable = needs.dataset.measurement(self.y)
        if variable.type.kind is Kind.TIME or variable.type.labels:
            value = needs.column(variable.sql)
        else:
            value = needs.column(variable.as_rank() or variable.as_number("variable"))
        [coded] = needs.coded([self.group])
        needs.rows(f"{value} IS NOT NULL AND {coded.known}")
        return partial(self._answer, value, coded)

    def result(self, numbers: RankStatistics, origin: Origin) -> HypothesisTest:
        evidence, df = Evidence(numbers.values, numbers.variance.values), numbers.summary.df
        outcome, poolable = wald(*evidence, df, adjusted=False), Poolable(evidence, df)
        name = "Wilcoxon" if len(numbers.values) == 1 else "Kruskal-Wallis"
        captions = [f"{name} statistic, with {self.ranks} ranks"]
        captions += origin.captions(numbers.summary, numbers.variance.note)
        return HypothesisTest(f"{self.y} by {self.group}", outcome, captions, origin.log, poolable)

    def _answer(self, value: str, coded: Coded, reading: Reading) -> RankStatistics:
        session, sample, tally = reading.session, reading.sample, Tally()
        present = self._groups(coded, reading)
        session.announce("Ranking")
        first = f"{coded.factor.column} = {present[0]}"
        table = session.store("ranks", render("ranks", rows=sample.rows, y=value, first=first))
        if session.fetch(aggregate(table, {"distinct_values": "count(*)"})).item() == 1:
            raise Untestable(
                f"There is nothing to test: {self.y!r} has one value in the rows used."
            )
        if self.ranks == "linearized":
            # Binder's (14) reduces to each row's rank in the other group, less the middle rank.
            nodes = [tally.total(f"CASE WHEN {first} THEN rank_in_others ELSE -rank_in_first END")]
        else:
            sums = tally.totals("rank_in_first + rank_in_others", factors=(coded.factor,))
            sizes = tally.totals(factors=(coded.factor,))
            means = [leaf(sums[code - 1]) / leaf(sizes[code - 1]) for code in present]
            nodes = [mean - means[0] for mean in means[1:]]
        totals = tally.run(sample, f"(SELECT * FROM {sample.rows} JOIN {table} USING ({value}))")
        formulas = Formulas(nodes)
        values = formulas.evaluate(totals.values)[0]
        if self.ranks == "linearized":
            values /= 2  # it is quadratic in the weights, so its linearization totals twice it
        variance = totals.covariance(formulas, np.arange(len(nodes)))
        return RankStatistics(values, variance, totals.summary)

    def _groups(self, coded: Coded, reading: Reading) -> list[int]:
        """The codes that have rows."""
        code = coded.factor.column
        present = sorted(reading.session.fetch(aggregate(reading.sample.rows, {}, [code]))[code])
        labels = coded.categories.subset([place - 1 for place in present]).labels
        if not labels:
            raise no_rows_with(reading.dataset, [self.y, self.group])
        if len(labels) < 2 or (len(labels) > 2 and self.ranks == "linearized"):
            raise ExpressionError(
                f"The Wilcoxon test compares two groups, but {self.group!r} has {len(labels)}: "
                f"{listing(labels)}. With more, ranks='fixed' gives the Kruskal-Wallis test."
            )
        return present
