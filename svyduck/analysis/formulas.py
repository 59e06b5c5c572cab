"""Binder's cookbook: statistics as formulas in a group's totals, differentiated exactly."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from svyduck.expressions.calculus import Node, derivative, evaluate
from svyduck.inference.arrays import Array, Mask
from svyduck.inference.jacobian import Jacobian


@dataclass(frozen=True)
class Formulas:
    """Statistics written as Nodes, whose leaves are places in a group's totals."""

    nodes: Sequence[Node]
    factors: Array | float = 1.0
    """Constants that multiply them, by group and statistic."""

    def evaluate(self, totals: Array) -> Array:
        return _by_group(self.nodes, totals) * self.factors

    def jacobian(self, totals: Array) -> Jacobian:
        pairs = [(k, entry) for k, node in enumerate(self.nodes) for entry in sorted(node.leaves)]
        statistics, entries = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        slopes = _by_group([derivative(self.nodes[k], entry) for k, entry in pairs], totals)
        values = self.evaluate(totals)
        slopes *= np.broadcast_to(self.factors, values.shape)[:, statistics]
        return Jacobian.of(slopes, statistics, entries, values, totals)

    def touching(self, flags: Mask) -> Mask:
        """By group and statistic, whether it uses any flagged total."""
        return np.column_stack([flags[:, list(node.leaves)].any(axis=1) for node in self.nodes])


def _by_group(nodes: Sequence[Node], totals: Array) -> Array:
    values = np.empty((len(totals), len(nodes)))
    for k, node in enumerate(nodes):
        values[:, k] = evaluate(node, lambda entry: totals[:, entry])
    return values


@dataclass(frozen=True)
class Themselves:
    """For statistics that were computed in some other way, and stand in the place of totals."""

    def evaluate(self, totals: Array) -> Array:
        return totals

    def jacobian(self, totals: Array) -> Jacobian:
        places = np.arange(totals.shape[1])
        return Jacobian.of(np.ones_like(totals), places, places, totals, totals)
