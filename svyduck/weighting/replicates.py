"""Replicates that have each been through the weighting steps on their own."""

import numpy as np
import polars as pl

from svyduck.designs.replicates.variance import ReplicateSample
from svyduck.engines.templates import layered
from svyduck.inference.arrays import Array, Integers
from svyduck.weighting.chain import BASE_WEIGHT, Chain
from svyduck.weighting.solver import Solver


def solve_replicates(base: ReplicateSample, chain: Chain, rows: str) -> list[Array]:
    """For each step, its λ by replicate. `rows` are those of `base` that have weight."""
    solver = Solver(base.session, chain, rows, base.expand)
    lambdas: list[Array] = []
    for step, full in zip(chain.adjustments, chain.lambdas, strict=True):
        smaller = step.vector.size - step.vector.blocks[0].size
        solved = []
        for chosen in base.batches(step.vector.size * (smaller + 1)):
            earlier = [by_replicate[chosen] for by_replicate in lambdas]
            solved.append(solver.solve(earlier, np.tile(full, (len(chosen), 1)), chosen)[0])
        lambdas.append(np.vstack(solved))
    return lambdas


class AdjustedReplicates(ReplicateSample):
    """A row's weight in a replicate is worked out from that replicate's λ when it is needed."""

    def __init__(self, base: ReplicateSample, chain: Chain, lambdas: list[Array]) -> None:
        self.session, self.table, self.summary = base.session, base.table, base.summary
        self.scaling, self.units, self.fixed_df = base.scaling, base.units, base.fixed_df
        self.is_stored = base.is_stored
        self._base, self._chain, self._lambdas = base, chain, lambdas

    def expand(self, rows: str, chosen: Integers) -> str:
        chain = self._chain
        plain = f"(SELECT * REPLACE ({BASE_WEIGHT} AS w) FROM {rows})"
        layers = chain.layers([lambdas[chosen] for lambdas in self._lambdas])
        final = chain.weight(len(chain.adjustments) - 1)
        weights = f"{final} AS w, replicate_weight / {BASE_WEIGHT} * {final} AS replicate_weight"
        expanded = layered(self._base.expand(plain, chosen), layers)
        return f"(SELECT * REPLACE ({weights}) FROM {expanded})"

    def first_stage_strata(self, rows: str) -> tuple[list[str], pl.DataFrame]:
        return self._base.first_stage_strata(rows)
