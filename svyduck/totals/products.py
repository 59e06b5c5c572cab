"""Totals and cross-products of a row vector, without ever expanding its indicators.

The product of two blocks is one sum, grouped by the factors of both.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from svyduck.engines.session import Session
from svyduck.engines.templates import render
from svyduck.inference.arrays import Array, Integers
from svyduck.totals.grouped_sums import grouped_sums
from svyduck.totals.vector import (
    Block,
    Factor,
    Factors,
    Found,
    RowValues,
    RowVector,
    Sum,
    cell_count,
    cells_within,
    entry_sql,
    product,
    union,
)


@dataclass(frozen=True)
class Moments:
    """What `moments` was asked for, in the same order."""

    scalars: list[float]
    totals: list[Array]
    matrix: Array | None
    scalars_by: list[Array]
    """The scalars in each category of `by`."""


def moments(
    session: Session,
    rows: str,
    row_count: int,
    vector: RowVector,
    *,
    scalars: Sequence[str] = (),
    multipliers: Sequence[str | Sequence[str]] = (),
    weight: str | Sequence[Sequence[str]] | None = None,
    compensated: bool = False,
    by: Factor | None = None,
) -> Moments:
    """Σ s for each scalar, Σ m·x for each multiplier, and Σ weight·x·x', in as few scans as pay.

    A multiplier may be given for each block, and the weight for each pair of blocks.
    `compensated` sums lose no digits to the number of rows, at some cost in time.
    With `by`, the totals and the matrix gain a first axis for its categories.
    """
    summing = partial(grouped_sums, session, rows, row_count, compensated=compensated)
    return moments_from(summing, vector, scalars, multipliers, weight, by)


def moments_from(
    summing: Callable[[list[Sum]], Found],
    vector: RowVector,
    scalars: Sequence[str],
    multipliers: Sequence[str | Sequence[str]],
    weight: str | Sequence[Sequence[str]] | None,
    by: Factor | None,
) -> Moments:
    """The same, with some other way to find the sums."""
    blocks, grouping = vector.blocks, (by,) if by else ()
    starts = [span.start for _, span in vector.spans()]
    linear: dict[tuple[int, int], Sum] = {}
    for m, multiplier in enumerate(multipliers):
        for a, block in enumerate(blocks):
            factor = multiplier if isinstance(multiplier, str) else multiplier[a]
            linear[m, a] = union(block.factors, grouping), product(factor, block.value)
    pairs: dict[tuple[int, int], Sum] = {}
    if weight is not None:
        for a, b in itertools.combinations_with_replacement(range(len(blocks)), 2):
            factor = weight if isinstance(weight, str) else weight[a][b]
            value = product(factor, *sorted([blocks[a].value, blocks[b].value]))
            pairs[a, b] = union(blocks[a].factors, blocks[b].factors, grouping), value
    wanted: list[Sum] = [(grouping, scalar) for scalar in scalars]
    wanted += [*linear.values(), *pairs.values()]
    sums = summing(wanted)

    count = cell_count(grouping)
    totals = np.zeros((len(multipliers), count, vector.size))
    for (m, a), (factors, value) in linear.items():
        cells, values = sums[factors, value]
        entries = starts[a] + cells_within(blocks[a].factors, factors, cells)
        totals[m, cells_within(grouping, factors, cells), entries] = values
    matrix = np.zeros((count, vector.size, vector.size) if pairs else (count, 0, 0))
    for (a, b), (factors, value) in pairs.items():
        cells, values = sums[factors, value]
        k = cells_within(grouping, factors, cells)
        i, j = (starts[c] + cells_within(blocks[c].factors, factors, cells) for c in (a, b))
        matrix[k, i, j] = matrix[k, j, i] = values
    by_category = [np.bincount(*sums[grouping, scalar], count).astype(float) for scalar in scalars]
    return Moments(
        [float(values.sum()) for values in by_category],
        list(totals if by else totals[:, 0]),
        None if weight is None else matrix if by else matrix[0],
        by_category,
    )


def cross_products(
    session: Session,
    rows: str,
    row_count: int,
    wanted: Sequence[tuple[str, RowVector, RowVector]],
    by: Factor | None = None,
) -> list[Any]:
    """Σ weight·x·y' for each (weight, x, y), as sparse arrays, stacked by the levels of `by`."""
    from scipy import sparse

    grouping = (by,) if by else ()

    def sum_for(weight: str, a: Block, b: Block) -> Sum:
        return union(a.factors, b.factors, grouping), product(weight, *sorted([a.value, b.value]))

    every = [sum_for(weight, a, b) for weight, x, y in wanted for a in x.blocks for b in y.blocks]
    sums, matrices = grouped_sums(session, rows, row_count, list(dict.fromkeys(every))), []
    for weight, x, y in wanted:
        parts = []
        for (a, a_span), (b, b_span) in itertools.product(x.spans(), y.spans()):
            factors, value = sum_for(weight, a, b)
            cells, values = sums[factors, value]
            k, i, j = (cells_within(f, factors, cells) for f in (grouping, a.factors, b.factors))
            parts.append((values, k * x.size + a_span.start + i, b_span.start + j))
        values, i, j = map(np.concatenate, zip(*parts, strict=True))
        shape = (cell_count(grouping) * x.size, y.size)
        matrices.append(sparse.csr_array((values, (i, j)), shape=shape))
    return matrices


def products_by_group(
    session: Session, values: RowValues, pairs: list[tuple[int, int]]
) -> tuple[Integers, Integers, Array]:
    """Σ multiplier·x·x' by group_id, for some pairs of blocks, as a sparse symmetric matrix."""
    spans = list(values.vector.spans())
    scans: dict[Factors, list[tuple[str, str, str]]] = {}
    for a, b in ((spans[i], spans[j]) for i, j in pairs):
        first, second = (entry_sql(block, span.start) for block, span in (a, b))
        value = product(values.multiplier, a[0].value, b[0].value)
        scans.setdefault(union(a[0].factors, b[0].factors), []).append((first, second, value))
    by_cell = [([factor.column for factor in factors], sums) for factors, sums in scans.items()]
    sql = render("group_products", rows=values.rows, scans=by_cell, size=values.vector.size)
    table = session.fetch(sql).drop_nulls().filter(pl.col("product").is_finite())
    i, j = ((table["first_entry"] + table[name]).to_numpy() for name in ("i", "j"))
    sums, mirrored = table["product"].to_numpy(), i != j
    return np.append(i, j[mirrored]), np.append(j, i[mirrored]), np.append(sums, sums[mirrored])
