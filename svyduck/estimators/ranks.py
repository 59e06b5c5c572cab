"""Rank tests: Binder's (1996) Wilcoxon statistic, and Lumley and Scott's with fixed ranks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, get_args

import numpy as np
import polars as pl

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.groups import Groups, covariance_in_each
from svyduck.analysis.needs import Coded, Needs
from svyduck.analysis.no_rows import no_rows_with
from svyduck.analysis.reading import Reading
from svyduck.analysis.tally import Tally
from svyduck.analysis.testing import InGroup, Tested
from svyduck.engines.log import Log
from svyduck.engines.templates import aggregate, layered, render
from svyduck.errors import ExpressionError, SvyduckError, check_choice, listing
from svyduck.expressions.calculus import leaf
from svyduck.expressions.scope import Kind
from svyduck.inference.arrays import Mask
from svyduck.inference.hypotheses import Evidence, Untestable, wald
from svyduck.results.hypothesis_test import HypothesisTest, Poolable
from svyduck.results.tests_by_group import or_reason
from svyduck.totals.vector import Factor, look_up

Ranks = Literal["linearized", "fixed"]


@dataclass(frozen=True)
class RankTest(Analysis[Tested, HypothesisTest]):
    """That `y` has the same distribution in each category of `group`, within each of `by`."""

    y: str
    group: str
    ranks: Ranks
    by: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_choice("ranks", self.ranks, get_args(Ranks))

    def ask(self, needs: Needs) -> Callable[[Reading], Tested]:
        variable = needs.dataset.measurement(self.y)
        if variable.type.kind is Kind.TIME or variable.type.labels:
            value = needs.column(variable.sql)
        else:
            value = needs.column(variable.as_rank() or variable.as_number("variable"))
        [coded] = needs.coded([self.group])
        needs.rows(f"{value} IS NOT NULL AND {coded.known}")
        return partial(self.answer, value, coded, Groups.ask(needs, self.by) if self.by else None)

    def result(self, numbers: Tested, origin: Origin) -> HypothesisTest:
        hypothesis = f"{self.y} by {self.group}"
        if self.by:
            return numbers.by_group(hypothesis, origin)
        if isinstance(test := numbers.tests[0], SvyduckError):
            raise test
        captions = [numbers.title, *origin.captions(numbers.summary, test._note)]
        return HypothesisTest(hypothesis, test._outcome, captions, origin.log, test._poolable)

    def answer(self, value: str, coded: Coded, groups: Groups | None, reading: Reading) -> Tested:
        session, sample, tally = reading.session, reading.sample, Tally()
        rows = layered(sample.rows, [{"own_group": groups.column if groups else "0"}])
        present = self._categories(coded, rows, groups.count if groups else 1, reading)
        first = look_up(present.argmax(axis=1) + 1.0, (Factor("(own_group + 1)", len(present)),))
        rows = layered(rows, [{"is_first": f"{coded.factor.column} = {first}"}])
        session.announce("Ranking")
        table = session.store("ranks", render("ranks", rows=rows, y=value))
        distinct = dict(session.fetch(aggregate(table, {"size": "count(*)"}, ["own_group"])).rows())
        if self.ranks == "linearized":
            # Binder's (14) reduces to each row's rank in the other group, less the middle rank.
            nodes = [tally.total("CASE WHEN is_first THEN rank_in_others ELSE -rank_in_first END")]
        else:
            sums = tally.totals("rank_in_first + rank_in_others", factors=(coded.factor,))
            sizes = tally.totals(factors=(coded.factor,))
            nodes = [leaf(total) / leaf(size) for total, size in zip(sums, sizes, strict=True)]
        ranked = f"(SELECT * FROM {rows} JOIN {table} USING (own_group, {value}))"
        totals, formulas = tally.run(sample, ranked, ["own_group"]), Formulas(nodes)

        absent = Untestable("No row of the group has all the variables.")
        tests: list[HypothesisTest | SvyduckError] = [absent] * len(present)
        values, variances = formulas.evaluate(totals.values), covariance_in_each(totals, formulas)
        for k, group in enumerate(totals.groups["own_group"]):
            own = InGroup(pl.DataFrame(), values[k], variances[k], totals.n[k, 0], totals.df[k, 0])
            tests[group] = or_reason(
                partial(self._test, coded, present[group], distinct[group], own)
            )
        name = "Wilcoxon" if present.any(axis=0).sum() == 2 else "Kruskal-Wallis"
        labels = pl.DataFrame()
        if groups:
            listed = groups.listed(reading, np.asarray(present.any(axis=1)))
            labels, tests = groups.labels[listed], [tests[group] for group in listed]
        return Tested(f"{name} statistic, with {self.ranks} ranks", labels, tests, totals.summary)

    def _categories(self, coded: Coded, rows: str, count: int, reading: Reading) -> Mask:
        """By group and category, whether it has rows."""
        pairs = reading.session.fetch(aggregate(rows, {}, ["own_group", coded.factor.column]))
        if pairs.is_empty():
            raise no_rows_with(reading.dataset, [self.y, self.group])
        present = np.zeros((count, coded.factor.size), dtype=bool)
        present[pairs[:, 0].to_numpy(), pairs[:, 1].to_numpy() - 1] = True
        self._check_categories(coded, np.asarray(present.any(axis=0)))
        return present

    def _check_categories(self, coded: Coded, present: Mask) -> None:
        labels = coded.categories.subset(np.flatnonzero(present).tolist()).labels
        if len(labels) < 2 or (len(labels) > 2 and self.ranks == "linearized"):
            raise ExpressionError(
                f"The Wilcoxon test compares two groups, but {self.group!r} has {len(labels)}: "
                f"{listing(labels)}. With more, ranks='fixed' gives the Kruskal-Wallis test."
            )

    def _test(self, coded: Coded, present: Mask, distinct: int, own: InGroup) -> HypothesisTest:
        self._check_categories(coded, present)
        if distinct == 1:
            raise Untestable(
                f"There is nothing to test: {self.y!r} has one value in the rows used."
            )
        covariance = own.variance.values
        if self.ranks == "linearized":
            # It is quadratic in the weights, so its linearization totals twice it.
            evidence = Evidence(own.values / 2, covariance)
        else:
            identity, among = np.eye(present.sum()), np.ix_(present, present)
            gaps = identity[1:] - identity[0]
            evidence = Evidence(gaps @ own.values[present], gaps @ covariance[among] @ gaps.T)
        outcome, poolable = wald(*evidence, own.df, adjusted=False), Poolable(evidence, own.df)
        return HypothesisTest("", outcome, [], Log(), poolable, own.variance.note)
