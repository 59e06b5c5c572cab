"""The effect of weighting steps on a linearized variance.

A statistic's linearized variable is z = w·u - Σₖ mₖ·xₖ'Bₖ, where u is the usual one and mₖ·xₖ a
row's term in step k's equations. B solves A'B = C, for the Jacobian A of all the equations in λ
and C = Σ u·∂w/∂λ. For one linear calibration that is Binder's (1996) g-weighted residual.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from svyduck.designs.forms import FormSample
from svyduck.designs.multistage import MultistageForm
from svyduck.engines.templates import layered
from svyduck.inference.arrays import Array
from svyduck.inference.bordered import Bordered
from svyduck.totals.entries import dense_entries, sparse_totals
from svyduck.totals.products import cross_products
from svyduck.totals.vector import RowValues, RowVector, product
from svyduck.weighting.chain import BASE_WEIGHT, Adjustment, Chain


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


def balances(chain: Chain) -> dict[str, str]:
    """For each step, what multiplies x in its equations."""
    return {balance_of(step): chain.balance(k) for k, step in enumerate(chain.adjustments)}


def balance_of(step: Adjustment) -> str:
    return f"{step.prefix}_balance"


def _is_conventional(chain: Chain) -> bool:
    """From design weights the factors tend to 1, and Deville and Särndal take them as 1 in B."""
    return len(chain.adjustments) == 1 and chain.adjustments[0].conventional


class Residuals:
    """What the steps' equations give, whichever statistics are asked for."""

    def __init__(self, sample: FormSample, chain: Chain, rows: str, first: Bordered) -> None:
        """`rows` are all that have a base weight, and `first` is step 0's Jacobian at λ = 0."""
        self._sample, self._chain, self._first = sample, chain, first
        self.session, self.steps = sample.session, chain.adjustments
        self.row_count = sample.summary.rows
        self._terms: dict[tuple[str, ...], str] = {}
        self._rows = layered(rows, chain.layers(chain.lambdas))
        # The weight then cancels, unless a first-phase total has put another in its place.
        self._has_plain_slope = _is_conventional(chain) and isinstance(sample, MultistageForm)
        if _is_conventional(chain):  # then only the final weight is needed
            self._rows = layered(rows, [{chain.weight(0): "w"}])

    def slope(self, step: Adjustment, multiplier: str) -> str:
        """The derivative of a row's multiplier in the step's x'λ."""
        if self._has_plain_slope and multiplier == "w":
            return product(BASE_WEIGHT, step.scale)
        return product(multiplier, f"{step.prefix}_sensitivity")

    def coefficients(self, crossed: list[Array]) -> Array:
        """B, from C. No step depends on a later one, so A is block triangular."""
        solved: dict[int, Array] = {}
        for k in reversed(range(len(self.steps))):
            right = crossed[k] - sum(self._jacobians[j, k].T @ b for j, b in solved.items())
            solved[k] = self._diagonal[k].solve(right)
        return np.vstack([solved[k] for k in sorted(solved)])

    @cached_property
    def _diagonal(self) -> list[Bordered]:
        return [
            self._first
            if self._first_is_known(k)
            else Bordered.of(self._jacobians[k, k], step.vector.blocks[0].size)
            for k, step in enumerate(self.steps)
        ]

    def _first_is_known(self, k: int) -> bool:
        return k == 0 and (self.steps[0].rule.linear or _is_conventional(self._chain))

    @cached_property
    def _jacobians(self) -> dict[tuple[int, int], Any]:
        """Of step j's equations in step k's λ."""
        chain, slopes = self._chain, {}
        for j, step in enumerate(self.steps):
            for k in range(self._first_is_known(j), j + 1):
                kept = f" - {chain.sensitivity(j - 1, k)}" if step.keeps_totals and k < j else ""
                slopes[j, k] = chain.sensitivity(j, k) + kept
        rows = layered(self._rows, [{f"slope{j}_{k}": sql for (j, k), sql in slopes.items()}])
        vectors = [step.vector for step in self.steps]
        wanted = [(f"slope{j}_{k}", vectors[j], vectors[k]) for j, k in slopes]
        products = cross_products(self.session, rows, self.row_count, wanted)
        return dict(zip(slopes, products, strict=True))

    def terms(self, keys: list[str], count: int) -> str:
        """The terms in all the equations as (keys, entry, total), for keys with `count` values."""
        if (known := self._terms.get(tuple(keys))) is not None:
            return known
        blocks = [
            replace(block, value=product(self._chain.balance(k), block.value))
            for k, step in enumerate(self.steps)
            for block in step.vector.blocks
        ]
        values = RowValues(self._rows, RowVector(blocks))
        if 2 * count * values.vector.size > self.row_count * len(blocks):
            terms = dense_entries(values, keys)  # summing them would save little
        else:
            terms = self.session.store("terms", sparse_totals(self.session, values, keys))
        self._terms[tuple(keys)] = terms
        return terms

    @cached_property
    def own_products(self) -> Any:
        """Σ square·ee' over all the rows, where e has a row's terms in all the equations."""
        from scipy import sparse

        steps = self.steps
        rows = self.with_square(self._rows)
        wanted = [
            (product("square", *sorted(map(balance_of, (a, b)))), a.vector, b.vector)
            for a in steps
            for b in steps
        ]
        products = iter(cross_products(self.session, rows, self.row_count, wanted))
        return sparse.block_array([[next(products) for _ in steps] for _ in steps], format="csr")

    def with_square(self, rows: str) -> str:
        split = self._sample.split
        squared = split.with_squares(RowValues(rows, RowVector([]))) if split else None
        assert squared is not None
        return squared.rows
