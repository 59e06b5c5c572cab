"""Tells a jump from a kink, at made-up values. Only a kink has the derivative that is computed.

No size is compared with a fixed one, so units do not matter. A jump starts at a step, and is
carried to the top unless a factor that vanishes there, or an opposite jump, takes it away.
"""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np

from svyduck.expressions.calculus import FUNCTIONS, Node, derivative, evaluate, nodes_of

_DRAWS = 128
# Relative distances from the step: just below and above it, and then 10,000 times as far.
_SHIFTS = np.array([-1e-10, 1e-10, -1e-6, 1e-6])[:, None]


@np.errstate(all="ignore")
def jumps(node: Node, gap: Node, conditions: Collection[str]) -> bool:
    """Whether `node` is discontinuous where `gap` is zero. The `conditions` are 0 or 1."""
    random = np.random.default_rng(0)
    point: dict[Hashable, Any] = {}
    for key in sorted(node.leaves, key=str):
        point[key] = random.uniform(0.2, 2, _DRAWS)
        if key in conditions:
            point[key] = random.choice([0.0, 1.0], _DRAWS)
        elif key not in gap.leaves:  # where it is zero, it cannot hide a much smaller term
            point[key] *= random.random(_DRAWS) < 0.7
    tried = False
    for moved in sorted(gap.leaves - set(conditions), key=str):
        slope, root = derivative(gap, moved), point[moved]
        for _ in range(40):
            lookup = (point | {moved: root}).__getitem__
            root = root - evaluate(gap, lookup) / evaluate(slope, lookup)
        around = point | {moved: root + _SHIFTS * np.where(np.abs(root) > 1e-30, np.abs(root), 1)}
        gaps = evaluate(gap, around.__getitem__)
        values, jumped = _follow(node, around)
        crossed = (np.sign(gaps[0]) * np.sign(gaps[1]) < 0) & np.isfinite(values).all(axis=0)
        if (crossed & jumped).any():
            return True
        tried = tried or bool(crossed.any())
    return not tried


def _follow(top: Node, around: dict[Hashable, Any]) -> tuple[Any, Any]:
    """Its values at each shift and draw, and the draws in which it jumps."""
    values: dict[int, Any] = {}
    jumped: dict[int, Any] = {}
    for node in nodes_of([top]):
        operands = [values[id(argument)] for argument in node.arguments]
        if not operands:
            value = evaluate(node, around.__getitem__)
        elif node.name == "sum":
            value = sum(operands)
        else:
            value = FUNCTIONS[node.name].compute(*operands)
        values[id(node)] = np.broadcast_to(value, (len(_SHIFTS), _DRAWS))
        jumping = [jumped[id(argument)] for argument in node.arguments]
        jumped[id(node)] = _jumps_here(node.name, values[id(node)], operands, jumping)
    return values[id(top)], jumped[id(top)]


def _jumps_here(name: str, value: Any, operands: list[Any], jumping: list[Any]) -> Any:
    if name == "_above":
        return value[0] != value[1]
    if not np.any(jumping):
        return np.zeros(_DRAWS, dtype=bool)
    if name == "sum":
        sizes = [(x[1] - x[0]) * flag for x, flag in zip(operands, jumping, strict=True)]
        return np.abs(sum(sizes)) > 1e-7 * sum(map(np.abs, sizes))
    if name == "_choose":
        test, then, otherwise = operands
        equal = np.abs(then - otherwise) <= 1e-14 * np.abs(then)
        meet = equal.all(axis=0) | _vanishes(then - otherwise)
        within = np.where(test[0] != 0, jumping[1], jumping[2])
        return np.where(jumping[0], ~meet, within)
    is_zero = False
    if name == "multiply":
        is_zero = _vanishes(operands[0]) | _vanishes(operands[1])
    elif name == "divide":
        is_zero = _vanishes(operands[0])
    return np.any(jumping, axis=0) & ~np.asarray(is_zero) & (value[0] != value[1])


def _vanishes(value: Any) -> Any:
    """Whether it tends to zero at the step, from both sides."""
    return (np.abs(value[:2]) <= 0.1 * np.abs(value[2:])).all(axis=0)
