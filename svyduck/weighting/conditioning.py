"""Keeps a calibration variable's total in play when its mean dwarfs its spread.

Such a variable, like a date written 20240115, is all but a multiple of the constant. The equations
are the same for what is left of it after a regression on the variables before it, and that can be
solved. Afterwards each total is checked in the variable's own terms.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate
from svyduck.expressions.quoting import balanced_sum
from svyduck.inference.arrays import Array
from svyduck.inference.bordered import Bordered
from svyduck.totals.products import cross_products
from svyduck.totals.vector import Block, RowVector, look_up, product
from svyduck.weighting.chain import Adjustment

# Shares of a variable's sum of squares that the earlier ones must leave, for it to be...
_LEFT_ALONE = 1e-4  # used as it is
_ROUNDING = 1e-27  # more than the rounding error of a combination of them
_MOST_ROUNDS = 6


def conditioned(
    session: Session, step: Adjustment, rows: str, row_count: int, weight: str
) -> Adjustment:
    """The same step in variables that are far from collinear. `rows` have the `weight` so far."""
    original = step.vector
    numeric = [span.start for block, span in original.spans() if not block.factors and span.start]
    mixing = {entry: np.eye(1, original.size, entry)[0] for entry in numeric}
    current, squares = step, None
    for _ in range(_MOST_ROUNDS if numeric else 0):
        wanted = [(product(f"abs({weight})", step.scale), current.vector, current.vector)]
        [gram] = cross_products(session, rows, row_count, wanted)
        squares = gram.diagonal() if squares is None else squares
        better = _residuals(gram, original.blocks[0].size, mixing, squares)
        if not better:
            break
        mixing |= better
        current = _mixed(step, mixing)
    return current


def check_totals(session: Session, step: Adjustment, rows: str, weight: str) -> None:
    """That the new `weight` meets the total of each number, to a millionth of its spread."""
    numeric = {span.start: b.value for b, span in step.vector.spans() if not b.factors}
    if step.keeps_totals or not numeric:
        return
    ranges = {
        f"{end}{entry}": f"{end}(CASE WHEN {weight} <> 0 THEN {value} END)"
        for entry, value in numeric.items()
        for end in ("min", "max")
    }
    sums = {f"sum{entry}": f"fsum({weight} * {value})" for entry, value in numeric.items()}
    sums |= {f"size{entry}": f"sum(abs({weight} * {value}))" for entry, value in numeric.items()}
    sums["population"] = f"sum(abs({weight}))"
    totals = session.fetch(aggregate(rows, ranges | sums)).fill_null(0).row(0, named=True)
    for entry in numeric:
        size = totals[f"size{entry}"]
        spread = (totals[f"max{entry}"] - totals[f"min{entry}"]) * totals["population"]
        allowed = 1e-6 * min(spread or size, size) + 1e-11 * size
        if not abs(totals[f"sum{entry}"] - step.targets[entry]) <= allowed:
            raise step.explain("contradicted", entry)


def _residuals(
    gram: Any, leading: int, mixing: dict[int, Array], squares: Array
) -> dict[int, Array]:
    """New rows of the mixing, for the variables that the earlier ones nearly determine."""
    better, diagonal = {}, gram.diagonal()
    for entry, row in mixing.items():
        if not (row.any() and squares[entry]):
            continue
        if diagonal[entry] < _ROUNDING * squares[entry]:
            better[entry] = np.zeros_like(row)  # its total follows from the others
            continue
        crossed = gram[[entry], :entry].toarray()[0]
        slopes = Bordered.of(gram[:entry, :entry], leading).solve(crossed)
        if diagonal[entry] - slopes @ crossed < _LEFT_ALONE * diagonal[entry]:
            fitted = np.append(slopes, np.zeros(len(row) - entry))
            for earlier in (other for other in mixing if other < entry):
                fitted[earlier] -= slopes[earlier]
                fitted += slopes[earlier] * mixing[earlier]
            better[entry] = row - fitted
    return better


def _mixed(step: Adjustment, mixing: dict[int, Array]) -> Adjustment:
    blocks, targets = [], step.targets.copy()
    for block, span in step.vector.spans():
        row = mixing.get(span.start)
        if row is None or np.count_nonzero(row) == row[span.start] == 1:
            blocks.append(block)
            continue
        terms = [
            product(look_up(row[part], other.factors), other.value)
            for other, part in step.vector.spans()
            if row[part].any()
        ]
        blocks.append(Block((), f"({balanced_sum(terms)})"))
        targets[span.start] = math.fsum(row * step.targets)
    return replace(step, vector=RowVector(blocks), targets=targets)
