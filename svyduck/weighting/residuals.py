"""The effect of weighting steps on a linearized variance.

A statistic's linearized variable is z = w·u - Σₖ mₖ·xₖ'Bₖ, where u is the usual one and mₖ·xₖ a
row's term in step k's equations. B solves A'B = C, for the Jacobian A of all the equations in λ
and C = Σ u·∂w/∂λ. For one linear calibration that is Binder's (1996) g-weighted residual.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import polars as pl

from svyduck.designs.forms import FormSample
from svyduck.designs.multistage import MultistageForm
from svyduck.engines.templates import layered, render
from svyduck.inference.arrays import Array
from svyduck.inference.bordered import Bordered
from svyduck.inference.jacobian import Jacobian
from svyduck.totals.entries import dense_entries, sparse_totals
from svyduck.totals.products import cross_products
from svyduck.totals.vector import Factor, RowValues, RowVector, product
from svyduck.weighting.chain import BASE_WEIGHT, Adjustment, Chain

_STATISTICS_AT_ONCE = 64


def sensitivities(chain: Chain) -> dict[str, str]:
    """For each step, the derivative of the final weight's logarithm in its x'λ."""
    last, steps = len(chain.adjustments) - 1, chain.adjustments
    slopes = [chain.sensitivity(last, k) for k in range(len(steps))]
    if _is_conventional(chain):
        slopes = [product(BASE_WEIGHT, steps[0].scale)]
    final = chain.weight(last)
    return {
        f"{step.prefix}_sensitivity": f"CASE WHEN {final} <> 0 THEN {slope} / {final} ELSE 0e0 END"
        for step, slope in zip(steps, slopes, strict=True)
    }


def _is_conventional(chain: Chain) -> bool:
    """From design weights the factors tend to 1, and Deville and Särndal take them as 1 in B."""
    return len(chain.adjustments) == 1 and chain.adjustments[0].conventional


class Residuals:
    """Gives what a linearized design must add to its units' totals, for any statistics."""

    def __init__(self, sample: FormSample, chain: Chain, rows: str, first: Bordered) -> None:
        """`rows` are all that have a base weight, and `first` is step 0's Jacobian at λ = 0."""
        self._sample, self._chain, self._first = sample, chain, first
        self._session, self._steps = sample.session, chain.adjustments
        self._rows = layered(rows, chain.layers(chain.lambdas))
        # The weight then cancels, unless a first-phase total has put another in its place.
        self._has_plain_slope = _is_conventional(chain) and isinstance(sample, MultistageForm)
        if _is_conventional(chain):  # then only the final weight is needed
            self._rows = layered(rows, [{chain.weight(0): "w"}])

    def of(self, values: RowValues, groups: int) -> Callable[[Jacobian], list[str]]:
        """For statistics of the totals of `values`, by group_id."""
        rows = layered(values.rows, [{"group_number": "group_id + 1"}])
        u = RowVector([b if b.adjusted else replace(b, value="0e0") for b in values.vector.blocks])
        wanted = [(self._slope(step, values.multiplier), u, step.vector) for step in self._steps]
        by = Factor("group_number", max(groups, 1))
        crossed = cross_products(self._session, rows, self._sample.summary.rows, wanted, by)
        return partial(self._corrections, crossed, values.vector.size)

    def _slope(self, step: Adjustment, multiplier: str) -> str:
        """The derivative of a row's multiplier in the step's x'λ."""
        if self._has_plain_slope and multiplier == "w":
            return product(BASE_WEIGHT, step.scale)
        return product(multiplier, f"{step.prefix}_sensitivity")

    def _corrections(self, crossed: list[Any], size: int, jacobian: Jacobian) -> list[str]:
        slopes, tables = jacobian.matrix(size), []
        for start in range(0, jacobian.height, _STATISTICS_AT_ONCE):
            part = slopes[start : start + _STATISTICS_AT_ONCE]
            coefficients = self._coefficients(
                [(part @ products).toarray().T for products in crossed]
            )
            used = np.flatnonzero(coefficients.any(axis=1))
            names = {f"b{j}": start + j for j in range(coefficients.shape[1])}
            frame = pl.DataFrame(coefficients[used], list(names), orient="row")
            sql = render(
                "fitted_totals",
                terms=self._terms,
                coefficients=self._session.attach("coefficients", frame.with_columns(entry=used)),
                keys=self._sample.keys,
                statistics=names,
            )
            tables.append(sql)
        return tables

    def _coefficients(self, crossed: list[Array]) -> Array:
        """No step depends on a later one, so A is block triangular."""
        solved: dict[int, Array] = {}
        for k in reversed(range(len(self._steps))):
            right = crossed[k] - sum(self._jacobians[j, k].T @ b for j, b in solved.items())
            solved[k] = self._diagonal[k].solve(right)
        return np.vstack([solved[k] for k in sorted(solved)])

    @cached_property
    def _diagonal(self) -> list[Bordered]:
        return [
            self._first
            if self._first_is_known(k)
            else Bordered.of(self._jacobians[k, k], step.vector.blocks[0].size)
            for k, step in enumerate(self._steps)
        ]

    def _first_is_known(self, k: int) -> bool:
        return k == 0 and (self._steps[0].rule.linear or _is_conventional(self._chain))

    @cached_property
    def _jacobians(self) -> dict[tuple[int, int], Any]:
        """Of step j's equations in step k's λ."""
        chain, slopes = self._chain, {}
        for j, step in enumerate(self._steps):
            for k in range(self._first_is_known(j), j + 1):
                kept = f" - {chain.sensitivity(j - 1, k)}" if step.keeps_totals and k < j else ""
                slopes[j, k] = chain.sensitivity(j, k) + kept
        rows = layered(self._rows, [{f"slope{j}_{k}": sql for (j, k), sql in slopes.items()}])
        vectors = [step.vector for step in self._steps]
        wanted = [(f"slope{j}_{k}", vectors[j], vectors[k]) for j, k in slopes]
        products = cross_products(self._session, rows, self._sample.summary.rows, wanted)
        return dict(zip(slopes, products, strict=True))

    @cached_property
    def _terms(self) -> str:
        """The units' terms in all the equations, as (keys, entry, total)."""
        sample = self._sample
        blocks = [
            replace(block, value=product(self._chain.balance(k), block.value))
            for k, step in enumerate(self._steps)
            for block in step.vector.blocks
        ]
        values = RowValues(self._rows, RowVector(blocks))
        if 2 * sample.unit_count * values.vector.size > sample.summary.rows * len(blocks):
            return dense_entries(values, sample.keys)  # summing them would save little
        return self._session.store("terms", sparse_totals(self._session, values, sample.keys))
