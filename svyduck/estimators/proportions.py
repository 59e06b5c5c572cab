"""The shares of a variable's categories."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from svyduck.analysis.estimate import Answer, Estimate
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.needs import Coded, Needs
from svyduck.analysis.reading import Reading
from svyduck.engines.session import Session
from svyduck.errors import (
    check_choice,
)
from svyduck.estimators.design_effects import Deff, check_deff, simple_sample
from svyduck.estimators.standard import Averages, Standard
from svyduck.expressions.calculus import constant
from svyduck.inference.intervals import INTERVALS, Interval


@dataclass(frozen=True)
class Proportions:
    """The mean of each category's indicator, for each variable."""

    ys: Sequence[str]
    interval: Interval
    deff: Deff | None = None
    standard: Standard | None = None

    def __post_init__(self) -> None:
        check_choice("interval", self.interval, INTERVALS)
        check_deff(self.deff)

    def ask(self, needs: Needs) -> Answer:
        variables = needs.coded([*self.ys, self.standard.variable] if self.standard else self.ys)
        averages = Averages(needs, self.standard, variables.pop() if self.standard else None)
        shares, cells, sizes, counts, class_counts = [], [], [], [], []
        for variable in variables:
            known = averages.among(variable.known)
            shares.append(averages.of_cells("1", known, (variable.factor,)))
            cells.append(needs.totals("1", averages.among("TRUE"), (variable.factor,)))
            if self.deff:
                sizes.append(needs.total("1", known))
            counts.append(needs.count(known))
            class_counts.append(averages.count_classes(known))

        def answer(reading: Reading) -> Estimate:
            totals = reading.totals()
            present = [np.flatnonzero(totals.values[:, at].any(axis=0)).tolist() for at in cells]
            nodes, owners = [], []
            for k, places in enumerate(present):
                # A variable with no values keeps a row, to say so.
                nodes += [shares[k][place] for place in places] or [constant(math.nan)]
                owners += [k] * max(len(places), 1)
            estimate = Estimate(
                f"Proportions, with {self.interval} limits",
                totals,
                Formulas(nodes),
                pl.concat(
                    category_labels(reading.session, variables, present), how="vertical_relaxed"
                ),
                [counts[k] for k in owners],
                category_columns=1,
                are_shares=True,
                interval=self.interval,
            )
            estimate = averages.completed(estimate, [class_counts[k] for k in owners])
            if not self.deff:
                return estimate
            p, size = estimate.values(), Formulas(sizes).evaluate(totals.values)[:, owners].ravel()
            simple = simple_sample(self.deff, p * (1 - p), size, estimate.n.ravel())
            return replace(estimate, deff=simple)

        return answer


def category_labels(
    session: Session, variables: list[Coded], present: list[list[int]]
) -> list[pl.DataFrame]:
    """For each variable, a `term` and `category` for those of its categories that are present."""
    as_text = len({variable.categories.type.kind for variable in variables}) > 1
    parts = []
    for variable, places in zip(variables, present, strict=True):
        categories = variable.categories.subset(places)
        values = pl.Series(categories.labels, dtype=pl.String)
        if not as_text:
            values = categories.values(session)
        category = values if places else values.clear(1)
        parts.append(pl.DataFrame({"term": variable.text, "category": category}))
    return parts
