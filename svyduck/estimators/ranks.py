"""Rank tests: Binder's (1996) Wilcoxon statistic, and Lumley and Scott's with fixed ranks."""

import numpy as np

from svyduck.designs.base import Study
from svyduck.engines.templates import aggregate, render
from svyduck.errors import ExpressionError, check_choice, listing
from svyduck.estimators.descriptive.computation import Formulas
from svyduck.estimators.descriptive.tally import Tally
from svyduck.estimators.no_rows import no_rows_with
from svyduck.expressions.calculus import leaf
from svyduck.expressions.scope import Kind
from svyduck.inference.hypotheses import Untestable, wald
from svyduck.results.hypothesis_test import HypothesisTest


def ranktest(study: Study, y: str, group: str, ranks: str) -> HypothesisTest:
    check_choice("ranks", ranks, ("linearized", "fixed"))
    with study.open() as dataset:
        session, tally = dataset.session, Tally(dataset, study.sampling, [])
        variable = dataset.measurement(y)
        if variable.type.kind is Kind.TIME or variable.type.labels:
            value = tally.column(variable.sql)
        else:
            value = tally.column(variable.as_rank() or variable.as_number("variable"))
        [coded] = tally.coded([group])
        code = coded.factor.column
        sample = tally.store(f"{value} IS NOT NULL AND {coded.known}")
        present = sorted(session.fetch(aggregate(sample.rows, {}, [code]))[code])
        labels = coded.categories.subset([place - 1 for place in present]).labels
        if not labels:
            raise no_rows_with(dataset, [y, group])
        if len(labels) < 2 or (len(labels) > 2 and ranks == "linearized"):
            raise ExpressionError(
                f"The Wilcoxon test compares two groups, but {group!r} has {len(labels)}: "
                f"{listing(labels)}. With more, ranks='fixed' gives the Kruskal-Wallis test."
            )

        session.announce("Ranking")
        first = f"{code} = {present[0]}"
        table = session.store("ranks", render("ranks", rows=sample.rows, y=value, first=first))
        if session.fetch(aggregate(table, {"found": "count(*)"})).item() == 1:
            raise Untestable(f"There is nothing to test: {y!r} has one value in the rows used.")
        rows = f"(SELECT * FROM {sample.rows} JOIN {table} USING ({value}))"
        if ranks == "linearized":
            # Binder's (14) reduces to each row's rank in the other group, less the middle rank.
            z = f"CASE WHEN {first} THEN rank_in_others ELSE -rank_in_first END"
            nodes = [tally.total(z)]
        else:
            rank = "(rank_in_first + rank_in_others)"
            sums, sizes = (tally.totals(v, factors=(coded.factor,)) for v in (rank, "1"))
            means = [leaf(sums[place - 1]) / leaf(sizes[place - 1]) for place in present]
            nodes = [mean - means[0] for mean in means[1:]]
        tally.count("TRUE")
        totals, formulas = tally.run_on(sample, rows, []), Formulas(nodes)
        covariance = totals.covariance(formulas, np.arange(len(nodes)))

    # The statistic is quadratic in the weights, so the total of its linearization is twice it.
    statistic = formulas.evaluate(totals.values)[0] / (2 if ranks == "linearized" else 1)
    outcome = wald(statistic, covariance, totals.summary.df, adjusted=False)
    name = "Wilcoxon" if len(labels) == 2 else "Kruskal-Wallis"
    captions = [f"{name} statistic, with {ranks} ranks", *study.captions(totals.summary)]
    return HypothesisTest(f"{y} by {group}", outcome, captions, session.statements)
