"""Weighting steps as estimating equations.

A step gives each row a weight ω = f(previous weight, η), where η = x'λ/c, and λ solves

    Σ t·(ω - previous weight, if the step keeps totals)·x = targets.

t is how many times the row is in the sample: 1, or a replicate's factor. Variances come from
varying t and not the base weight, so a row whose weight is capped still counts as sampled.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from svyduck.errors import SvyduckError
from svyduck.expressions.derivations import Assign
from svyduck.expressions.quoting import string
from svyduck.inference.arrays import Array
from svyduck.sources.dataset import Dataset
from svyduck.totals.vector import RowVector, product

BASE_WEIGHT = "base_w"


@dataclass(frozen=True)
class Rule:
    """SQL in the previous weight {w}, in {eta}, and in {g}, which is `factor`."""

    factor: str
    slope: str
    """The derivative of the new weight in η."""
    weight: str = "{w} * {g}"
    carry: str = "{g}"
    """Its derivative in the previous weight."""
    exponential: bool = False
    linear: bool = False
    piecewise: bool = False


@dataclass
class Adjustment:
    """A step, bound to a source."""

    name: str
    prefix: str
    rule: Rule
    columns: dict[str, str]
    """To be stored. They include `fault`: what is wrong with a row, should it have weight."""
    vector: RowVector
    """x. Its first block is its largest."""
    targets: Array
    explain: Callable[[str, int], SvyduckError]
    """Why an equation fails: it is "empty", "contradicted" or "unreachable"."""
    keeps_totals: bool = False
    scale: str = "1"
    """1/c."""
    condition: str = "TRUE"
    """False in the rows that the step leaves without weight."""
    conventional: bool = False
    """Whether, as the only step, it is linearized by a regression with the base weights."""
    categories: tuple[tuple[object, ...], ...] = ()
    """What the entries of x stand for, where a source of totals decides that."""


class Step(ABC):
    """A weighting step. It holds the user's text and no data, and equals only itself."""

    @abstractmethod
    def bind(self, dataset: Dataset, prefix: str) -> Adjustment: ...


@dataclass(frozen=True, eq=False)
class StepOnAssigned(Step):
    """A step that can use the variables which had been assigned when it was added."""

    step: Step
    assignments: tuple[Assign, ...]

    def __str__(self) -> str:
        return str(self.step)

    def bind(self, dataset: Dataset, prefix: str) -> Adjustment:
        assigned = dataset.assigned(self.assignments)
        bound = self.step.bind(assigned, prefix)
        dataset.rows = assigned.rows  # with any classes that the step joined
        return bound


def first_fault(faults: Sequence[tuple[str, str | list[str]]]) -> str:
    """SQL for the message of the first condition that holds. A list is SQL to be joined."""
    cases = [
        f"WHEN {test} THEN {string(text) if isinstance(text, str) else ' || '.join(text)}"
        for test, text in faults
    ]
    return f"CASE {' '.join(cases)} END" if cases else "CAST(NULL AS VARCHAR)"


@dataclass
class Chain:
    """A design's steps in order, each of which starts from the weights of the one before."""

    adjustments: list[Adjustment]
    row_count: int
    lambdas: list[Array] = field(default_factory=list)
    """Those of the steps solved so far."""

    def weight(self, k: int) -> str:
        """The column with the weight after step k. Step -1 is the design."""
        return f"{self.adjustments[k].prefix}_w" if k >= 0 else BASE_WEIGHT

    def layers(self, lambdas: Sequence[Array]) -> list[dict[str, str]]:
        """The weights after as many steps as there are λ, which may have a row per replicate."""
        layers = []
        for k, (step, values) in enumerate(zip(self.adjustments, lambdas, strict=False)):
            zero = [{(dot := f"{step.prefix}_dot"): "0e0"}]
            layers += [
                *(step.vector.dot_layers(values, dot, self.row_count) if values.any() else zero),
                {f"{step.prefix}_eta": product(dot, step.scale)},
                {f"{step.prefix}_g": self._filled(k, step.rule.factor)},
                {self.weight(k): self._if_weighted(k, step.rule.weight)},
            ]
        return layers

    def balance(self, k: int) -> str:
        """What multiplies x in step k's equations."""
        keeps = self.adjustments[k].keeps_totals
        return f"({self.weight(k)} - {self.weight(k - 1)})" if keeps else self.weight(k)

    def sensitivity(self, k: int, source: int) -> str:
        """The derivative of the weight after step k in the x'λ of step `source`."""
        step = self.adjustments[source]
        slope = self._if_weighted(source, step.rule.slope)
        later = range(source + 1, k + 1)
        carried = (self._if_weighted(j, self.adjustments[j].rule.carry) for j in later)
        return product(slope, step.scale, *carried)

    def _if_weighted(self, k: int, template: str) -> str:
        weighted = f"{self.weight(k - 1)} <> 0 AND {self.adjustments[k].condition}"
        return f"CASE WHEN {weighted} THEN {self._filled(k, template)} ELSE 0e0 END"

    def _filled(self, k: int, template: str) -> str:
        prefix = self.adjustments[k].prefix
        return template.format(w=self.weight(k - 1), eta=f"{prefix}_eta", g=f"{prefix}_g")
