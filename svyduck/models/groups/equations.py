"""The same equations in every group, each with its own root, and the errors of those roots."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from svyduck.designs.base import Sample, Tabulation
from svyduck.designs.batch import Batch
from svyduck.designs.equations import Equations
from svyduck.designs.replicates.variance import ReplicateSample
from svyduck.engines.templates import select
from svyduck.inference.arrays import Array, Integers
from svyduck.inference.lockstep import run_in_step
from svyduck.inference.refitting import TOLERANCE, Start, Wanted, refit_all
from svyduck.models.groups.errors import Errors, ErrorsOfTotals, ReplicatedErrors
from svyduck.totals.vector import REPLICATE, Factor, RowVector, look_up, product

# Every pair of a group and a replicate has its parameters in the statement.
_MOST_PARAMETERS, _MOST_JACOBIAN_VALUES = 100_000, 5_000_000


@dataclass(frozen=True)
class GroupRoot:
    """The equations take the same parameters in all groups, which are to_shared·θ + fixed."""

    theta: Array
    to_coefficients: Array
    influence: Array
    to_shared: Array
    fixed: Array

    def shared(self, theta: Array) -> Array:
        return np.asarray(theta @ self.to_shared.T + self.fixed)


def only(rows: str, group: Factor, chosen: Sequence[int], name: str = REPLICATE) -> str:
    """The rows of some groups, with each one's place among those, from 1.

    Under its usual name, that lets each have its own parameters as a replicate would.
    """
    if list(chosen) == list(range(group.size)):
        return select(rows, {name: group.column}, keep=True)
    places = np.zeros(group.size)
    places[list(chosen)] = np.arange(1, len(chosen) + 1)
    numbered = select(rows, {name: f"CAST({look_up(places, (group,))} AS INTEGER)"}, keep=True)
    return select(numbered, {}, f"{name} > 0", keep=True)


@dataclass(frozen=True)
class GroupEquations:
    """`rows` are the sample's, with the column of `group`. `roots` are by its place from 0."""

    sample: Sample
    rows: str
    group: Factor
    equations: Equations
    roots: Mapping[int, GroupRoot]

    def errors(self) -> Errors:
        if isinstance(self.sample, ReplicateSample):
            return self._replicated(self.sample)
        roots = list(self.roots.values())
        rows = only(self.rows, self.group, list(self.roots))
        thetas = np.array([root.shared(root.theta) for root in roots])
        scores = self.equations.scores_among(self.sample.session, rows, thetas)
        blocks = [
            replace(b, value=product(scores.multiplier, b.value)) for b in scores.vector.blocks
        ]
        rows = scores.over(rows).rows
        totals = self.sample.tabulate(rows, Tabulation([REPLICATE], RowVector(blocks), ["TRUE"]))
        return ErrorsOfTotals(totals, np.arange(len(roots)), [root.influence for root in roots])

    def _replicated(self, sample: ReplicateSample) -> Errors:
        sample.session.announce("Refitting the replicates")
        groups, count = list(self.roots), len(sample.scaling.scales)
        size = len(self.roots[groups[0]].to_shared)
        refits = {group: np.empty((count, len(self.roots[group].theta))) for group in groups}
        for chosen in sample.batches(size**2):
            pairs = min(_MOST_PARAMETERS // size, _MOST_JACOBIAN_VALUES // size**2)
            at_once = max(pairs // len(chosen), 1)
            for first in range(0, len(groups), at_once):
                for group, values in self._refit(sample, groups[first : first + at_once], chosen):
                    refits[group][chosen] = values
        each = [sample.deviations(self.roots[group], refits[group]) for group in groups]
        return ReplicatedErrors(
            [deviations for deviations, _ in each], [notes for _, notes in each]
        )

    def _refit(
        self, sample: ReplicateSample, groups: list[int], chosen: Integers
    ) -> Iterator[tuple[int, Array]]:
        def answer(questions: dict[int, Wanted]) -> Iterator[tuple[int, Array]]:
            for kind in ("equations", "slopes"):
                if alike := {g: wanted for g, wanted in questions.items() if wanted[0] == kind}:
                    yield from self._evaluate(sample, alike, kind == "slopes")

        thetas = {group: np.tile(self.roots[group].theta, (len(chosen), 1)) for group in groups}
        batch, shared = self._batch(sample, {g: ("slopes", chosen, thetas[g]) for g in groups})
        totals, jacobians = self.equations.totals_and_jacobians(batch, shared)
        searches = {}
        for place, group in enumerate(groups):
            root, own = self.roots[group], slice(place * len(chosen), (place + 1) * len(chosen))
            with np.errstate(invalid="ignore", over="ignore"):
                slopes = jacobians[own] @ root.to_shared
                start = Start.of(
                    root.theta, root.influence, totals[own], slopes, self.equations.is_quadratic
                )
            searches[group] = refit_all(start, root.to_coefficients, chosen, TOLERANCE)
        for group, refits in run_in_step(searches, answer, np.linalg.LinAlgError).items():
            yield group, thetas[group] * np.nan if isinstance(refits, Exception) else refits

    def _evaluate(
        self, sample: ReplicateSample, questions: dict[int, Wanted], are_slopes: bool
    ) -> Iterator[tuple[int, Array]]:
        batch, shared = self._batch(sample, questions)
        sums = (self.equations.jacobians if are_slopes else self.equations.totals)(batch, shared)
        ends = np.cumsum([len(some) for _, some, _ in questions.values()])
        for group, own in zip(questions, np.split(sums, ends[:-1]), strict=True):
            root = self.roots[group]
            with np.errstate(invalid="ignore", over="ignore"):
                mapped = (
                    root.influence @ own @ root.to_shared if are_slopes else own @ root.influence.T
                )
            yield group, mapped

    def _batch(self, sample: ReplicateSample, questions: dict[int, Wanted]) -> tuple[Batch, Array]:
        """It has a member for each pair of a group and a replicate. With their parameters."""
        replicates = np.unique(np.concatenate([some for _, some, _ in questions.values()]))
        ends = np.cumsum([len(some) for _, some, _ in questions.values()])
        members = np.zeros((len(questions), len(replicates)))
        for place, (_, some, _) in enumerate(questions.values()):
            members[place, np.searchsorted(replicates, some)] = (
                ends[place] - np.arange(len(some))[::-1]
            )
        pair = Factor(REPLICATE, len(replicates)), Factor("group_place", len(questions))
        member = f"CAST({look_up(members.ravel(), pair)} AS INTEGER)"

        def expand(rows: str) -> str:
            expanded = sample.expand(rows, replicates)
            renumbered = f"(SELECT * REPLACE ({member} AS {REPLICATE}) FROM {expanded})"
            return select(renumbered, {}, f"{REPLICATE} > 0", keep=True)

        rows = only(self.rows, self.group, list(questions), "group_place")
        n = sample.summary.n // self.group.size + 1
        batch = Batch(sample.session, rows, expand, n, int(ends[-1]), shared=False)
        shared = np.vstack(
            [self.roots[g].shared(thetas) for g, (_, _, thetas) in questions.items()]
        )
        return batch, shared
