"""What a linearized design must add to its totals and squares, for statistics after weighting."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from svyduck.designs.split import Squares
from svyduck.engines.templates import layered, render
from svyduck.inference.arrays import Array, symmetric
from svyduck.inference.jacobian import Jacobian
from svyduck.totals.products import cross_products
from svyduck.totals.vector import Factor, RowValues, RowVector, product
from svyduck.weighting.residuals import Residuals, balance_of

_STATISTICS_AT_ONCE = 64


@dataclass(frozen=True)
class FittedValues:
    """Minus the values e'B that the steps' variables predict, for statistics of some totals."""

    residuals: Residuals
    values: RowValues
    by: Factor
    crossed: list[Any]
    """For each step, C for each of the totals."""

    @classmethod
    def of(cls, residuals: Residuals, values: RowValues, groups: int) -> "FittedValues":
        """For statistics of the totals of `values`, by group_id."""
        rows = layered(values.rows, [{"group_number": "group_id + 1"}])
        u = RowVector([b if b.adjusted else replace(b, value="0e0") for b in values.vector.blocks])
        wanted = [
            (residuals.slope(step, values.multiplier), u, step.vector) for step in residuals.steps
        ]
        by = Factor("group_number", max(groups, 1))
        crossed = cross_products(residuals.session, rows, residuals.row_count, wanted, by)
        return cls(residuals, replace(values, rows=rows), by, crossed)

    def totals(self, jacobian: Jacobian, keys: list[str], count: int) -> list[str]:
        session, queries = self.residuals.session, []
        for start, _, coefficients in self._solved(jacobian, _STATISTICS_AT_ONCE):
            used = np.flatnonzero(coefficients.any(axis=1))
            names = {f"b{j}": start + j for j in range(coefficients.shape[1])}
            frame = pl.DataFrame(coefficients[used], list(names), orient="row")
            sql = render(
                "fitted_totals",
                terms=self.residuals.terms(keys, count),
                coefficients=session.attach("coefficients", frame.with_columns(entry=used)),
                keys=keys,
                statistics=names,
            )
            queries.append(sql)
        return queries

    def squares(self, jacobian: Jacobian, *, full: bool) -> Squares:
        """Σ square·(B'e·e'B - t·e'B - B'e·t'), for the rows' linearized values t."""
        own, values, sizes = self.residuals.own_products, [], []
        # A row has one entry in each block, so by Cauchy's inequality no sum of them is larger.
        blocks = sum(len(step.vector.blocks) for step in self.residuals.steps)
        at_once = jacobian.height if full else _STATISTICS_AT_ONCE
        for _, slopes, fitted in self._solved(jacobian, at_once):
            halved = (own @ fitted).T / 2 - (slopes @ self._mixed_products).toarray()
            if full:
                values.append(2 * symmetric(halved @ fitted))
            else:
                values.append(2 * (halved * fitted.T).sum(axis=1))
            sizes.append(np.sqrt(blocks * own.diagonal() @ fitted**2))
        return Squares(np.concatenate(values), np.concatenate(sizes))

    def _solved(self, jacobian: Jacobian, at_once: int) -> Iterator[tuple[int, Any, Array]]:
        """For some statistics at a time: the place of the first, their slopes, and their B."""
        slopes = jacobian.matrix(self.values.vector.size)
        for start in range(0, jacobian.height, at_once):
            part = slopes[start : start + at_once]
            crossed = [(part @ products).toarray().T for products in self.crossed]
            yield start, part, self.residuals.coefficients(crossed)

    @cached_property
    def _mixed_products(self) -> Any:
        """Σ square·t·e' for each of the totals."""
        from scipy import sparse

        residuals, values = self.residuals, self.values
        wanted = [
            (product("square", values.multiplier, balance_of(step)), values.vector, step.vector)
            for step in residuals.steps
        ]
        rows = residuals.with_square(values.rows)
        products = cross_products(residuals.session, rows, residuals.row_count, wanted, self.by)
        return sparse.hstack(products, format="csr")
