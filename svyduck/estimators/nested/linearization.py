"""The derivative of a nested statistic in each row's weight.

A quantity's is that of the total of its own term, plus each inner quantity's times the term's slope
in it. Across a step, that slope is the jump times a density. Through a rank, a row moves the terms
of all the rows above it.
"""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from svyduck.designs.base import Sample, Tabulation, Totals
from svyduck.engines.templates import layered
from svyduck.errors import ExpressionError
from svyduck.estimators.nested.densities import find_windows, kernel, ramp
from svyduck.estimators.nested.evaluation import Evaluation
from svyduck.estimators.nested.influence import Influence, NestedRule, no_influence
from svyduck.estimators.nested.quantities import Quantity, known, masked, steps_of
from svyduck.expressions.calculus import (
    Node,
    above,
    add,
    choose,
    constant,
    derivative,
    evaluate,
    leaf,
    substitute,
    with_part,
)
from svyduck.expressions.jumps import jumps
from svyduck.inference.arrays import Array, Integers, Mask
from svyduck.totals.vector import Block, Factor, RowVector

# A rank in the whole domain ties every group to every row, so each group takes a column.
_MOST_GROUPS_RANKED_TOGETHER = 100


@dataclass
class Linearizer:
    """It follows an evaluation on the full sample. Those that are `held` have no error."""

    evaluation: Evaluation
    held: Collection[str] = ()
    _kernels: dict[str, list[tuple[Node, Node]]] = field(default_factory=dict)
    """For each quantity, the gap at each of its jumps, and that jump times the kernel."""
    _softened: dict[str, list[Node]] = field(default_factory=dict)
    """What smooths each step in a rank, as the kernel smooths the row's effect on those above."""
    _tied: dict[str, Mask] = field(default_factory=dict)
    _sorted: set[str] = field(default_factory=set)
    """The sums over higher rows that the rows have already."""

    @property
    def uses_densities(self) -> bool:
        return any(self._kernels.values())

    def with_ranks(self, rank: Quantity) -> dict[str, Node]:
        """The sums over higher rows that need nothing which is still to be found."""
        early: dict[str, Node] = {}
        for quantity in self._moving():
            # A mask asks whether the rank is known, which is whether its variable is.
            flag = {f"{rank.name}?": known(rank.value)}
            slope = substitute(derivative(quantity.term, rank.name), flag)
            inner = self.evaluation.program.used_by(slope)
            is_ready = all(other.name in self.evaluation.values for other in inner)
            if is_ready and not steps_of(quantity.term):
                early |= self._through(rank, quantity, slope)
        self._sorted |= set(early)
        return early

    def rule(self, sample: Sample, values: Array, present: Integers) -> NestedRule:
        """For the statistics, whose `values` are by group, in the groups that are `present`."""
        evaluation, program = self.evaluation, self.evaluation.program
        for quantity in self._moving():
            self._estimate_densities(quantity)
        for rank in (q for q in program.quantities.values() if q.kind == "rank"):
            late: dict[str, Node] = {}
            for quantity in self._moving():
                late |= self._through(rank, quantity, self._slope(quantity, rank.name))
            if late := {name: node for name, node in late.items() if name not in self._sorted}:
                evaluation.sort(rank, late, gives_rank=False)
                self._sorted |= set(late)
        totals, own = self._tabulate(sample)
        influences = self._chained(own)
        rows, size = [], len(program.statistics)
        for node in program.statistics:
            parts = [
                influences[inner.name].times(self._by_group(derivative(node, inner.name)))
                for inner in program.used_by(node)
                if inner.name in influences
            ]
            rows.append(sum(parts, no_influence(evaluation.groups, totals.values.shape[1])))
        return NestedRule.of(totals, rows, np.isfinite(values), present, size)

    def _moving(self) -> list[Quantity]:
        """Those with an equation, and so an error, of their own."""
        quantities = self.evaluation.program.quantities.values()
        return [q for q in quantities if q.kind not in ("rank", "rows") and q.name not in self.held]

    def _by_group(self, node: Node) -> Array:
        values = evaluate(node, self.evaluation.values.__getitem__)
        return np.broadcast_to(values, self.evaluation.groups)

    def _estimate_densities(self, quantity: Quantity) -> None:
        evaluation, term, name = self.evaluation, quantity.term, quantity.name
        flags = {key for key in term.leaves if key.endswith("?")} | evaluation.program.conditions
        self._kernels[name], self._tied[name] = [], np.zeros(evaluation.groups, dtype=bool)
        self._softened[name] = []
        for k, step in enumerate(steps_of(term)):
            gap = step.arguments[0]
            moves = any(q.name not in self.held for q in evaluation.program.used_by(gap))
            if not (moves and jumps(term, gap, flags)):
                continue
            windows, width = find_windows(evaluation, quantity, step), f"{name}_width{k}"
            evaluation.values[width] = windows.widths
            self._tied[name] |= windows.are_tied
            jump = with_part(term, step, constant(1)) - with_part(term, step, constant(0))
            near = kernel(gap, leaf(width))
            density = choose(leaf(f"{width}?"), masked(near, jump * near), constant(np.nan))
            self._kernels[name].append((gap, density))
            if any(inner.kind == "rank" for inner in evaluation.program.used_by(gap)):
                self._softened[name].append(masked(near, jump * (ramp(gap, leaf(width)) - step)))

    def _slope(self, quantity: Quantity, key: str) -> Node:
        """Of its term in a row."""
        across = [
            masked(density, density * derivative(gap, key))
            for gap, density in self._kernels[quantity.name]
            if key in gap.leaves
        ]
        return add([derivative(quantity.term, key), *across])

    def _through(self, rank: Quantity, quantity: Quantity, slope: Node) -> dict[str, Node]:
        """By name, what is to be summed over the higher rows."""
        name, groups = f"{quantity.name}_by_{rank.name}", self.evaluation.groups
        if slope.equals(0):
            return {}
        if quantity.is_whole or not rank.is_whole:
            return {name: slope}
        if groups > _MOST_GROUPS_RANKED_TOGETHER:
            raise ExpressionError(
                f"cdf(...) OVER () can be linearized in {_MOST_GROUPS_RANKED_TOGETHER} groups, and "
                f"by= gives {groups:,}. Use fewer groups, or a replicate design."
            )
        others = [above((leaf("own_group") - group) ** 2) for group in range(groups)]
        return {
            f"{name}_in{g}": choose(other, constant(0), slope) for g, other in enumerate(others)
        }

    def _tabulate(self, sample: Sample) -> tuple[Totals, dict[str, Influence]]:
        """The totals that everything is linear in, and each quantity's direct part in them."""
        from scipy import sparse

        evaluation, count = self.evaluation, self.evaluation.groups
        group, blocks = Factor("own_code", count), list[Block]()
        outputs, entries = dict[str, Node](), dict[str, list[Integers]]()
        for quantity in self._moving():
            name = quantity.name
            ranked = sorted(key for key in self._sorted if key.startswith(f"{name}_by_"))
            plain = [key for key in ranked if "_in" not in key]
            outputs[f"{name}_term"] = add([quantity.term, *self._softened[name], *map(leaf, plain)])
            start = sum(block.size for block in blocks)
            blocks.append(Block(() if quantity.is_whole else (group,), f"{name}_term"))
            entries[name] = [start + np.arange(blocks[-1].size)]
            for stem in (key[:-1] for key in ranked if key.endswith("_in0")):
                entries[name].append(sum(block.size for block in blocks) + np.arange(count))
                blocks += [Block((), f"{stem}{g}") for g in range(count)]
        layers = [*evaluation.layers(outputs), {group.column: "own_group + 1"}]
        vector, rows = RowVector(blocks), layered(evaluation.rows, layers)
        own = {}
        for name, each in entries.items():
            height = len(each[0])
            ends = np.tile(np.arange(height), len(each)), np.concatenate(each)
            slopes = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(height, vector.size))
            faults = np.column_stack([self._tied[name][:height], np.zeros(height)])
            own[name] = Influence(slopes, faults)
        return sample.tabulate(rows, Tabulation([], vector, ["TRUE"])), own

    def _chained(self, own: dict[str, Influence]) -> dict[str, Influence]:
        evaluation = self.evaluation
        outputs = {
            f"{quantity.name}_in_{name}": self._slope(quantity, name)
            for quantity in self._moving()
            for name in own
            if name in quantity.term.leaves
        }
        sums = {name: f"sum(w * {name})" for name in outputs}
        rows = layered(evaluation.rows, evaluation.layers(outputs))
        slopes, influences = evaluation.summed(rows, sums) if sums else {}, dict[str, Influence]()
        for quantity in self._moving():
            influence = own[name := quantity.name]
            for inner, theirs in influences.items():
                if (slope := slopes.get(f"{name}_in_{inner}")) is not None:
                    influence += theirs.times(slope, summed=quantity.is_whole)
            if quantity.is_root:
                slope = slopes[f"{name}_in_{name}"]
                slope = slope.sum(keepdims=True) if quantity.is_whole else slope
                influence = influence.times(-1 / np.where(slope != 0, slope, np.nan))
            influences[name] = influence
        return influences
