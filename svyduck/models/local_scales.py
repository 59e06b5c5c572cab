"""Gives each cell of an interaction its own centre, where one cell's scale dwarfs another's.

A slope for the reference cell is otherwise what is left of the overall column after the other
cells' are taken away, and next to nothing may be left.
"""

from collections.abc import Iterable

import numpy as np

from svyduck.inference.arrays import Array
from svyduck.models.basis import Expansion
from svyduck.totals.vector import Block, RowVector, cells_within, look_up

# A cell whose variance is a smaller share of the variable's overall mean square is at risk.
_LEAST_SHARE = 1e-5


def localize(expansion: Expansion, gram: Array) -> Expansion | None:
    """The same model in better columns, if it needs them. `gram` is the weighted mean of ZZ'."""
    spans = dict(expansion.vector.spans())
    centres: dict[Block, Array] = {}
    for block in sorted(spans, key=lambda block: -block.size):
        is_covered = _finer(block, centres) is not None
        if block.factors and block.value != "1" and not is_covered:
            cells, values = spans[Block(block.factors)], spans[block]
            weights, squares = np.diag(gram)[cells], np.diag(gram)[values]
            sums = np.diag(gram[cells, values])
            means = np.divide(sums, weights, out=np.zeros(block.size), where=weights > 0)
            if (squares - means * sums < _LEAST_SHARE * weights * squares.sum()).any():
                centres[block] = means
    if not centres:
        return None

    layer, local = {}, {}
    for number, (block, means) in enumerate(centres.items()):
        layer[f"local{number}"] = f"{block.value} - {look_up(means, block.factors)}"
        local[block] = Block(block.factors, f"local{number}")
    levels = [Block(block.factors) for block in centres]
    to_model: dict[Block, Array] = {}
    largest: dict[Block, float] = {}
    for (block, span), size in zip(spans.items(), expansion.largest, strict=True):
        shares = expansion.to_model[span]
        parts = {block: shares}
        if (finer := _finer(block, centres)) is not None:
            shares = shares[cells_within(block.factors, finer.factors, np.arange(finer.size))]
            level = Block(finer.factors)
            parts = {level: centres[finer][:, None] * shares, local[finer]: shares}
        elif (finer := _finer(block, levels)) is not None:
            parts = {
                finer: shares[cells_within(block.factors, finer.factors, np.arange(finer.size))]
            }
        for part, added in parts.items():
            to_model[part] = to_model.get(part, 0) + added
            largest[part] = 1.0 if part.value == "1" else size if part is block else 2 * size
    return Expansion(
        [*expansion.layers, layer],
        RowVector(list(to_model)),
        np.vstack(list(to_model.values())),
        list(largest.values()),
        expansion.slopes | {new.value: expansion.slopes[old.value] for old, new in local.items()},
    )


def _finer(block: Block, candidates: Iterable[Block]) -> Block | None:
    """One with the same variable, whose cells lie within this block's."""
    for other in candidates:
        if other.value == block.value and set(block.factors) <= set(other.factors):
            return other
    return None
