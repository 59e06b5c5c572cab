"""Totals of numbers, and weighted counts of categories."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from svyduck.analysis.estimate import Answer, Estimate
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.estimators.design_effects import Deff, check_deff, with_design_effects
from svyduck.estimators.means import Sums
from svyduck.estimators.proportions import category_labels
from svyduck.expressions.calculus import Node, constant, leaf
from svyduck.expressions.scope import Kind
from svyduck.sources.dataset import Dataset


@dataclass(frozen=True)
class TotalsOrCounts:
    """Σ w·y for a number, and Σ w in each category for text or C(x)."""

    ys: Sequence[str]
    deff: Deff | None

    def __post_init__(self) -> None:
        check_deff(self.deff)

    def ask(self, needs: Needs) -> Answer:
        texts = {k: text for k, y in enumerate(self.ys) if (text := categorical(needs.dataset, y))}
        if not texts:
            return Sums(self.ys, averaged=False, deff=self.deff).ask(needs)
        coded = dict(zip(texts, needs.coded(list(texts.values())), strict=True))
        places, counts = [], []
        for k, y in enumerate(self.ys):
            if k in coded:
                places.append(needs.totals(factors=(coded[k].factor,)))
                counts.append(needs.count(coded[k].known))
            else:
                places.append(needs.totals(value := needs.number(y)))
                counts.append(needs.count(f"{value} IS NOT NULL"))

        def answer(reading: Reading) -> Estimate:
            totals = reading.totals()
            present = {
                k: np.flatnonzero(totals.values[:, places[k]].any(axis=0)).tolist() for k in coded
            }
            tables = category_labels(reading.session, list(coded.values()), list(present.values()))
            by_variable = dict(zip(coded, tables, strict=True))
            nodes: list[Node] = []
            labels, owners = [], list[int]()
            for k, y in enumerate(self.ys):
                # A variable with no values keeps a row, to say so.
                own = [leaf(places[k][cell]) for cell in present.get(k, [0])] or [
                    constant(math.nan)
                ]
                nodes, owners = nodes + own, owners + [counts[k]] * len(own)
                labels.append(by_variable.get(k, tables[0].clear(1)).with_columns(term=pl.lit(y)))
            stacked = pl.concat(labels, how="vertical_relaxed")
            estimate = Estimate(
                "Totals", totals, Formulas(nodes), stacked, owners, category_columns=1
            )
            return with_design_effects(estimate, self.deff, needs, reading)

        return answer


def categorical(dataset: Dataset, y: str) -> str | None:
    """The variable whose categories are to be counted, unless it is a number."""
    wrapped = re.fullmatch(r"\s*C\((.*)\)\s*", y, re.DOTALL)
    if wrapped and not dataset.scope.find(y):
        return wrapped[1].strip()
    variable = dataset.measurement(y)
    # A column of numbers that a stray word has made text is refused, with that reason.
    is_number = variable.traits.numerals or variable.traits.remark
    return y if variable.type.kind is Kind.TEXT and not is_number else None
