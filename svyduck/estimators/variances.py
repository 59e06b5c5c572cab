"""Variances and correlations in the population."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from svyduck.analysis.estimate import Answer, Estimate, terms
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.needs import Needs
from svyduck.analysis.tally import Tally
from svyduck.designs.base import Totals
from svyduck.estimators.centring import Centring, Finish, with_centring
from svyduck.expressions.calculus import Node, call


@dataclass(frozen=True)
class Variances:
    """n/(n - 1)·Σ w·(y - ȳ)² / Σ w for each variable."""

    ys: Sequence[str]

    def ask(self, needs: Needs) -> Answer:
        return with_centring(needs, partial(self._ask_totals, [needs.number(y) for y in self.ys]))

    def _ask_totals(self, columns: list[str], centring: Centring) -> Finish:
        tally, nodes, counts = centring.tally, [], []
        for column in columns:
            known = f"{column} IS NOT NULL"
            centred = centring.centred(column, known)
            nodes.append(_covariance(tally, centred, centred, known))
            counts.append(tally.count(known))

        def finish(totals: Totals) -> Estimate:
            n = totals.n[:, counts]
            formulas = Formulas(nodes, n / np.where(n > 1, n - 1, np.nan))
            return Estimate(
                "Variances", totals, formulas, terms(self.ys), counts, undefined="only one value"
            )

        return finish


@dataclass(frozen=True)
class Correlations:
    """Of each x with each y, over the rows that have both."""

    xs: Sequence[str]
    ys: Sequence[str]

    def ask(self, needs: Needs) -> Answer:
        pairs = list(itertools.product(map(needs.number, self.xs), map(needs.number, self.ys)))
        return with_centring(needs, partial(self._ask_totals, pairs))

    def _ask_totals(self, pairs: list[tuple[str, str]], centring: Centring) -> Finish:
        tally, nodes, counts, shares = centring.tally, [], [], []
        for pair in pairs:
            known = " AND ".join(f"{column} IS NOT NULL" for column in pair)
            x, y = (centring.centred(column, known) for column in pair)
            of_x, of_y = _covariance(tally, x, x, known), _covariance(tally, y, y, known)
            nodes.append(_covariance(tally, x, y, known) / call("sqrt", of_x * of_y))
            counts.append(tally.count(known))
            size = tally.total("1", known)
            shares.append(of_x * size / tally.total(f"{x} * {x}", known))
            shares.append(of_y * size / tally.total(f"{y} * {y}", known))

        def finish(totals: Totals) -> Estimate:
            # A constant's variance may come out as rounding error instead of zero.
            varies = Formulas(shares).evaluate(totals.values) > 1e-12
            formulas = Formulas(nodes, np.where(varies[:, ::2] & varies[:, 1::2], 1, np.nan))
            names = terms([f"{x}, {y}" for x in self.xs for y in self.ys])
            return Estimate(
                "Correlations", totals, formulas, names, counts, undefined="a variable is constant"
            )

        return finish


def _covariance(tally: Tally, x: str, y: str, known: str) -> Node:
    size = tally.total("1", known)
    means = tally.total(x, known) / size * (tally.total(y, known) / size)
    return tally.total(f"{x} * {y}", known) / size - means
