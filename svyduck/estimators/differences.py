"""The difference between two groups' means, for a t test."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from svyduck.analysis.estimate import Answer, Estimate, terms
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.needs import Needs
from svyduck.analysis.no_rows import no_rows_with
from svyduck.analysis.reading import Reading
from svyduck.errors import ExpressionError, listing
from svyduck.expressions.calculus import leaf


@dataclass(frozen=True)
class Differences:
    """For each variable, its mean in the second category of `group` less that in the first."""

    ys: Sequence[str]
    group: str

    def ask(self, needs: Needs) -> Answer:
        [coded] = needs.coded([self.group])
        values, factors = [needs.number(y) for y in self.ys], (coded.factor,)
        sums = [needs.totals(y, factors=factors) for y in values]
        sizes = [needs.totals("1", f"{y} IS NOT NULL", factors) for y in values]
        counts = [needs.count(f"{y} IS NOT NULL AND {coded.known}") for y in values]

        def answer(reading: Reading) -> Estimate:
            totals = reading.totals()
            present = np.flatnonzero(sum(totals.values[:, size].any(axis=0) for size in sizes))
            labels = coded.categories.subset(present.tolist()).labels
            if not labels:
                raise no_rows_with(reading.dataset, [*self.ys, self.group])
            if len(labels) != 2:
                raise ExpressionError(
                    f"A t test compares two groups, but {self.group!r} has {len(labels)}: "
                    f"{listing(labels)}. Choose two with .where(...), or use mean(by=...) and "
                    ".wald(...)."
                )
            first, second = present
            nodes = [
                leaf(y[second]) / leaf(size[second]) - leaf(y[first]) / leaf(size[first])
                for y, size in zip(sums, sizes, strict=True)
            ]
            return Estimate(
                f"Differences of means by {self.group}: {labels[1]} minus {labels[0]}",
                totals,
                Formulas(nodes),
                terms(self.ys),
                counts,
                undefined="one of the two groups has no values",
                kind=f"Differences of means: {labels[1]} minus {labels[0]}",
                tested=True,
            )

        return answer
