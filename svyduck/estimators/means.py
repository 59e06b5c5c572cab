"""Totals and means."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from svyduck.analysis.estimate import Answer, Estimate, terms
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.needs import Coded, Needs
from svyduck.designs.base import Totals
from svyduck.estimators.centring import Centring, Finish, with_centring, without_rounding
from svyduck.estimators.design_effects import Deff, check_deff, simple_sample
from svyduck.estimators.standard import Averages, Standard
from svyduck.expressions.scope import Kind


@dataclass(frozen=True)
class Sums:
    """Σ w·y for each variable or, if `averaged`, Σ w·y / Σ w."""

    ys: Sequence[str]
    averaged: bool
    deff: Deff | None = None
    standard: Standard | None = None

    def __post_init__(self) -> None:
        check_deff(self.deff)

    def ask(self, needs: Needs) -> Answer:
        classes = needs.coded([self.standard.variable])[0] if self.standard else None
        variables = [needs.dataset.measurement(y) for y in self.ys]
        values = [needs.column(variable.as_number("variable")) for variable in variables]
        are_shares = self.averaged and all(v.type.kind is Kind.BOOLEAN for v in variables)
        return with_centring(needs, partial(self._ask_totals, values, classes, are_shares))

    def _ask_totals(
        self, values: list[str], classes: Coded | None, are_shares: bool, centring: Centring
    ) -> Finish:
        tally = centring.tally
        averages = Averages(tally, self.standard, classes)
        known = [averages.among(f"{value} IS NOT NULL") for value in values]
        nodes, means, squares, sizes = [], [], [], []
        for value, where in zip(values, known, strict=True):
            nodes.append(averages.of(value, where) if self.averaged else tally.total(value))
            if self.deff:
                centred = centring.centred(value, where)
                means.append(averages.of(centred, where))
                squares.append(averages.of(f"{centred} * {centred}", where))
                sizes.append(tally.total("1", where))
        counts = [tally.count(where) for where in known]
        class_counts = [averages.count_classes(where) for where in known] if are_shares else []

        def finish(totals: Totals) -> Estimate:
            title = "Means" if self.averaged else "Totals"
            estimate = Estimate(title, totals, Formulas(nodes), terms(self.ys), counts)
            estimate = averages.completed(replace(estimate, are_shares=are_shares), class_counts)
            if not self.deff:
                return estimate
            mean, square, size = (
                Formulas(parts).evaluate(totals.values).ravel() for parts in (means, squares, sizes)
            )
            with np.errstate(invalid="ignore", over="ignore"):
                spread = without_rounding(square - mean**2, square)
                spread = spread if self.averaged else spread * size**2
            return replace(
                estimate, deff=simple_sample(self.deff, spread, size, estimate.n.ravel())
            )

        return finish
