"""Answers with a program's statistics: linearized, or computed again under each replicate."""

import copy
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from svyduck.analysis.estimate import Answer, Estimate
from svyduck.analysis.formulas import Themselves
from svyduck.analysis.needs import Needs
from svyduck.analysis.no_rows import no_rows
from svyduck.analysis.reading import Reading
from svyduck.analysis.tally import Tally
from svyduck.designs.replicates.variance import ReplicateRule, ReplicateSample
from svyduck.designs.tabulation import CellTotals, fetch_groups
from svyduck.engines.templates import aggregate, layered, select
from svyduck.estimators.nested.evaluation import Evaluation
from svyduck.estimators.nested.linearization import Linearizer
from svyduck.estimators.nested.quantities import Program
from svyduck.expressions.calculus import add
from svyduck.inference.arrays import Array

_DENSITIES = "Densities at thresholds: Epanechnikov's kernel, over Bofinger's share of the weight"


@dataclass(frozen=True)
class NestedStatistics:
    """A program, with a row of `labels` for each statistic."""

    program: Program
    title: str
    labels: pl.DataFrame
    held: Collection[str] = ()
    """Quantities in which every statistic is stationary, so that their error does not matter."""

    def ask(self, needs: Needs) -> Answer:
        keys, group = pl.DataFrame({"group_id": [0]}), "0"
        if needs.by:
            table, group = needs.group_number()
            keys = fetch_groups(needs.dataset.session, table)
        return partial(self._answer, keys, group)

    def _answer(self, keys: pl.DataFrame, group: str, reading: Reading) -> Estimate:
        sample, program = reading.sample, self.program
        if not sample.summary.n:
            raise no_rows(reading.dataset, [])
        rows = layered(sample.rows, [{"own_group": group, "own_whole": "0"}])
        evaluation = Evaluation(reading.session, program, rows, sample.summary.n, len(keys))
        linearizer, has_negative = (
            Linearizer(evaluation, self.held),
            sample.summary.negative_weights,
        )
        if isinstance(sample, ReplicateSample):
            values = evaluation.run(has_negative=has_negative)
        else:
            values = evaluation.run(has_negative=has_negative, with_ranks=linearizer.with_ranks)

        # The statistics take the place of some totals, whose counts and df are theirs too.
        tally = Tally()
        tally.total()
        used = [add(q.mask for q in program.used_by(node)) for node in program.statistics]
        outputs = {f"used{k}": mask for k, mask in enumerate(used)}
        counts = [tally.count(f"{name} <> 0") for name in outputs]
        masked = layered(evaluation.rows, evaluation.layers(outputs))
        totals = copy.copy(tally.run(sample, masked, ["own_group"]))
        assert isinstance(totals, CellTotals)
        present = totals.groups["own_group"].to_numpy()
        totals.values = values[present]
        if isinstance(sample, ReplicateSample):
            again = self._replicated(sample, rows, evaluation)
            totals.rule = ReplicateRule(again[:, present], sample.scaling)
        else:
            totals.rule = linearizer.rule(sample, values, present)
        return Estimate(
            self.title,
            totals,
            Themselves(),
            self.labels,
            counts,
            keys[present],
            is_of_totals=False,
            undefined="a zero denominator, an infinite value, or a function that is undefined here",
            captions=[_DENSITIES] if linearizer.uses_densities else [],
        )

    def _replicated(self, sample: ReplicateSample, rows: str, whole: Evaluation) -> Array:
        """By replicate, group and statistic."""
        session, groups, each = sample.session, whole.groups, []
        session.announce("Computing the replicates")
        quantities = self.program.quantities.values()
        has_quantiles = any(quantity.kind == "quantile" for quantity in quantities)
        for chosen in sample.batches(groups * len(quantities)):
            copy_number = "(CAST(replicate AS BIGINT) - 1)"
            numbers = (
                f"own_group + {groups} * {copy_number} AS own_group, {copy_number} AS own_whole"
            )
            weighted = select(sample.reweighted(rows, chosen), {}, "w <> 0", keep=True)
            copies = f"(SELECT * REPLACE ({numbers}) FROM {weighted})"
            n = sample.summary.n * len(chosen)
            evaluation = Evaluation(session, self.program, copies, n, groups, len(chosen))
            for counted in (quantity.name for quantity in quantities if quantity.kind == "rows"):
                evaluation.values[counted] = np.tile(whole.values[counted], len(chosen))
            lowest = has_quantiles and session.fetch(aggregate(copies, {"w": "min(w)"})).item()
            each.append(evaluation.run(has_negative=(lowest or 0) < 0))
            evaluation.release()
        return np.vstack(each).reshape(-1, groups, len(self.labels))
