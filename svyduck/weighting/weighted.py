"""A design with weighting steps."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from svyduck.designs.base import Sample, SamplingPlan
from svyduck.designs.forms import FormSample
from svyduck.designs.multistage import MultistageForm, MultistageSample
from svyduck.designs.replicates.variance import ReplicateSample
from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate, layered, select
from svyduck.errors import DesignError
from svyduck.inference.arrays import Array
from svyduck.inference.bordered import Bordered
from svyduck.sources.dataset import Dataset
from svyduck.totals.vector import RowVector
from svyduck.weighting.chain import BASE_WEIGHT, Chain, Step
from svyduck.weighting.conditioning import check_totals, conditioned
from svyduck.weighting.replicates import AdjustedReplicates, solve_replicates
from svyduck.weighting.residuals import Residuals, sensitivities
from svyduck.weighting.solver import Solver


@dataclass(frozen=True, eq=False)
class Weighted(SamplingPlan):
    """Another plan, whose weights go through some steps in turn."""

    base: SamplingPlan
    steps: tuple[Step, ...]

    @classmethod
    def after(cls, plan: SamplingPlan, step: Step) -> "Weighted":
        if isinstance(plan, Weighted):
            return cls(plan.base, (*plan.steps, step))
        return cls(plan, (step,))

    def __str__(self) -> str:
        return ", ".join(map(str, [self.base, *self.steps]))

    @property
    def has_first_phase(self) -> bool:
        return self.base.has_first_phase

    @property
    def first_stage(self) -> tuple[list[str], list[str] | None]:
        return self.base.first_stage

    def store(
        self, dataset: Dataset, columns: dict[str, str], complete: str, *, strict: bool = True
    ) -> Sample:
        dataset = dataset.fork()  # a step may join its classes to the rows
        session, columns = dataset.session, columns | {"described": dataset.domain}
        adjustments = [step.bind(dataset, f"step{k}") for k, step in enumerate(self.steps)]
        for step in adjustments:
            columns, complete = columns | step.columns, f"{complete} AND {step.condition}"
        base = self.base.store(dataset, columns, complete, strict=strict)
        if base.summary.negative_weights:
            raise DesignError(
                "Negative weights cannot be adjusted. Give the weight as greatest(weight, 0)."
            )
        chain, unadjusted = Chain(adjustments, base.summary.rows), base.table
        memory, version = dataset.memory, base.summary.version.of_design

        session.announce("Adjusting weights")
        rows = select(base.table, {BASE_WEIGHT: "w"}, "w > 0", keep=True)
        subject: tuple[Hashable, ...] = (self.base,)
        jacobians = []
        for k, step in enumerate(adjustments):
            subject += (self.steps[k], step.categories, step.targets.tobytes())
            solved = memory.recall(version, *subject) or _solve_next(session, chain, rows)
            memory.keep(solved, version, *subject)
            adjustments[k] = replace(step, vector=solved.vector, targets=solved.targets)
            chain.lambdas.append(solved.lambdas)
            jacobians.append(solved.jacobian)

        sample: Sample
        if isinstance(base, ReplicateSample):
            lambdas = memory.recall(version, *subject, "replicates")
            lambdas = lambdas or solve_replicates(base, chain, rows)
            memory.keep(lambdas, version, *subject, "replicates")
            sample = AdjustedReplicates(base, chain, lambdas)
            rows = _store_adjusted(sample, chain, {})
        else:
            sample = form = MultistageForm(base) if isinstance(base, MultistageSample) else base
            assert isinstance(form, FormSample)
            rows = _store_adjusted(form, chain, sensitivities(chain))
            form.residuals = Residuals(form, chain, rows, jacobians[0]).of
        session.drop(unadjusted)

        names = [step.name for step in chain.adjustments]
        if negative := _count_negative(session, rows):
            names.append(f"{negative:,} negative weights")
        sample.summary = replace(
            sample.summary,
            description="; ".join([sample.summary.description, *names]),
            negative_weights=bool(negative),
            rounding=1e-13,
        )
        sample.describe_steps = partial(_describe, session, chain, sample.table)
        return sample


@dataclass(frozen=True)
class _SolvedStep:
    """A step's equations as they were solved, their root, and their Jacobian at zero."""

    vector: RowVector
    targets: Array
    lambdas: Array
    jacobian: Bordered


def _solve_next(session: Session, chain: Chain, rows: str) -> _SolvedStep:
    """The first step that has no λ yet."""
    k = len(chain.lambdas)
    step, before = chain.adjustments[k], layered(rows, chain.layers(chain.lambdas))
    fault = f"{step.prefix}_fault"
    messages = select(before, {fault: fault}, f"{fault} IS NOT NULL AND {chain.weight(k - 1)} <> 0")
    if message := session.fetch(aggregate(messages, {"message": f"min({fault})"})).item():
        raise DesignError(message)
    solvable = conditioned(session, step, before, chain.row_count, chain.weight(k - 1))
    chain = replace(chain, adjustments=[*chain.adjustments[:k], solvable])
    earlier, zeros = [values[None] for values in chain.lambdas], np.zeros((1, step.vector.size))
    [lambdas], jacobian = Solver(session, chain, rows).solve(earlier, zeros, np.arange(1))
    after = layered(rows, chain.layers([*chain.lambdas, lambdas]))
    check_totals(session, step, after, chain.weight(k))
    return _SolvedStep(solvable.vector, solvable.targets, lambdas, jacobian)


def _store_adjusted(sample: Sample, chain: Chain, more: dict[str, str]) -> str:
    """Replaces the sample's table, and returns its rows that have a base weight."""
    layers = chain.layers(chain.lambdas)
    rows = layered(sample.table, [{BASE_WEIGHT: "w"}, *layers, more])
    spent = [name for layer in layers for name in layer]
    spent += [f"{step.prefix}_fault" for step in chain.adjustments]
    final = chain.weight(len(chain.adjustments) - 1)
    sql = f"SELECT * EXCLUDE (w, {', '.join(spent)}), {final} AS w FROM {rows}"
    sample.table = sample.session.store("rows", sql)
    return select(sample.table, {}, f"{BASE_WEIGHT} > 0", keep=True)


def _count_negative(session: Session, rows: str) -> int:
    wanted = {"negative": "count(CASE WHEN w < 0 THEN 1 END)", "lowest": "min(w)"}
    count, lowest = session.fetch(aggregate(rows, wanted)).row(0)
    if count:
        warnings.warn(
            f"Linear calibration gives {count:,} negative weights, down to {lowest:.6g}. "
            "distance='raking' or 'logit' keeps them positive.",
            stacklevel=2,
        )
    return int(count)


def _describe(session: Session, chain: Chain, table: str, narrowing: str) -> pl.DataFrame:
    """For each step, the range of its factors and Kish's size before and after, in the domain."""
    rows = select(table, {}, f"described AND {narrowing}", keep=True)
    rows, tables = layered(rows, chain.layers(chain.lambdas)), []
    for k, step in enumerate(chain.adjustments):
        old, new = chain.weight(k - 1), chain.weight(k)
        factor = f"CASE WHEN {old} <> 0 AND {step.condition} THEN {new} / {old} END"
        wanted = {"n": f"count({factor})", "min_factor": f"min({factor})"}
        wanted["max_factor"] = f"max({factor})"
        for name, w in (("effective_before", old), ("effective_after", new)):
            wanted[name] = f"power(sum({w}), 2) / nullif(sum({w} * {w}), 0)"
        figures = session.fetch(aggregate(rows, wanted))
        tables.append(figures.insert_column(0, pl.Series("step", [step.name])))
    return pl.concat(tables)
