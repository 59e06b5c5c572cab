"""Ratios of totals, and the totals that a known denominator makes of them."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import polars as pl

from svyduck.analysis.estimate import Answer, Estimate, terms
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.errors import SvyduckError, is_number, listing
from svyduck.estimators.design_effects import Deff, check_deff, with_design_effects
from svyduck.inference.arrays import Array

KnownTotal = float | Literal["phase1"] | Mapping[Any, float]


@dataclass(frozen=True)
class Ratios:
    """Σ w·y / Σ w·x for each pair, times any known `total` of x."""

    numerators: Sequence[str]
    denominators: Sequence[str]
    total: KnownTotal | None
    deff: Deff | None = None

    def __post_init__(self) -> None:
        check_deff(self.deff)

    def ask(self, needs: Needs) -> Answer:
        is_first_phase = isinstance(self.total, str) and self.total == "phase1"
        if self.total is not None and not is_first_phase:
            self._check_total(bool(needs.by))
        nodes, counts, names = [], [], []
        for top, bottom in itertools.product(self.numerators, self.denominators):
            y, x = needs.number(top, "numerator"), needs.number(bottom, "denominator")
            known = f"{y} IS NOT NULL AND {x} IS NOT NULL"
            ratio = needs.total(y, known) / needs.total(x, known)
            nodes.append(ratio * needs.first_phase_total(x) if is_first_phase else ratio)
            counts.append(needs.count(known))
            names.append(f"{top} / {bottom}" if self.total is None else top)
        title = kind = "Ratios"
        if self.total is not None:
            kind = "Totals, by ratio"
            title = f"{kind} to {listing(self.denominators)}"

        def answer(reading: Reading) -> Estimate:
            totals = reading.totals()
            formulas = Formulas(nodes, self._factors(needs.labels(totals.groups)))
            estimate = Estimate(
                title,
                totals,
                formulas,
                terms(names),
                counts,
                undefined="a zero denominator",
                kind=kind,
            )
            return with_design_effects(estimate, self.deff, needs, reading)

        return answer

    def _check_total(self, has_groups: bool) -> None:
        total = self.total
        given: list[Any] = list(total.values()) if isinstance(total, Mapping) else [total]
        if not all(is_number(value) and math.isfinite(value) for value in given):
            raise SvyduckError(
                f"total={total!r} must be the denominator's total, a number, or 'phase1'."
            )
        if self.denominators[1:] or isinstance(total, Mapping) != has_groups:
            raise SvyduckError(
                "total= is for one denominator. Give one number or, with by=, give each group its "
                "own as {group: total}."
            )

    def _factors(self, groups: pl.DataFrame) -> Array | float:
        if self.total is None or isinstance(self.total, str):
            return 1.0
        if not isinstance(self.total, Mapping):
            return float(self.total)
        keys = [row if row[1:] else row[0] for row in groups.rows()]
        if absent := [key for key in keys if key not in self.total]:
            raise SvyduckError(
                f"There is no total for the group {listing(absent)}. "
                "Give one, or leave the group out with .where(...)."
            )
        return np.array([[self.total[key]] for key in keys], dtype=float)
