"""Reads a model's rows again, and makes a table of averages of its predictions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Protocol, get_args

import numpy as np
import polars as pl

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.groups import Groups
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.engines.templates import aggregate
from svyduck.errors import SvyduckError, check_choice, listing
from svyduck.inference.arrays import Array, Integers
from svyduck.models.base import Formula, Model, Refit, Scale
from svyduck.models.margins.averages import Averages
from svyduck.models.margins.changes import Change
from svyduck.models.margins.lineage import Lineage
from svyduck.models.margins.variables import ModelInputs, Settable
from svyduck.models.margins.variants import Variants
from svyduck.results.columns import beside, crossed, row_names, with_figures
from svyduck.results.context import Context, Layout, Picture
from svyduck.results.estimates import Estimates, held_covariance
from svyduck.results.figures import Notes, no_notes, with_note

Covariates = Literal["sampled", "fixed"]
MAX_ROWS = 5_000


@dataclass(frozen=True)
class Plan:
    """Each row of `labels` is a combination of the average predictions under some changes."""

    title: str
    labels: pl.DataFrame
    changes: list[Change]
    combination: Array
    numbers: Sequence[tuple[Settable, Array]] = ()
    """Each number that is set, with a row of the values that each row of the labels uses."""
    notes: dict[int, str] = field(default_factory=dict)
    """For the rows that have no estimate."""
    captions: Sequence[str] = ()
    picture: Callable[[int], Picture] | None = None
    """Given the number of label columns that come before its own."""


class Question(Protocol):
    """Margins, effects or a curve."""

    @property
    def method(self) -> str: ...

    @property
    def scale(self) -> Scale: ...

    def plan(self, needs: Needs, inputs: ModelInputs) -> Plan: ...


@dataclass(frozen=True)
class _Numbers:
    """A row for each group, row of the plan and outcome."""

    plan: Plan
    labels: pl.DataFrame
    values: Array
    covariance: Array
    n: Integers
    notes: Notes
    each_group: int


@dataclass(frozen=True)
class Averaging(Analysis[_Numbers, Estimates]):
    """`context` is the fit's, whose degrees of freedom every row has."""

    model: Model
    context: Context
    question: Question
    by: Sequence[str] = ()
    covariates: Covariates = "fixed"

    def __post_init__(self) -> None:
        check_choice("covariates", self.covariates, get_args(Covariates))
        self.model.formula(self.question.method, self.question.scale)

    def ask(self, needs: Needs) -> Callable[[Reading], _Numbers]:
        formula = self.model.formula(self.question.method, self.question.scale)
        refit = self.model.ask_again(needs, self.question.method)
        plan = self.question.plan(needs, ModelInputs(formula.matrix, Lineage(needs.dataset)))
        groups = Groups.ask(needs, self.by) if self.by else None
        count = max(plan.combination.shape) * len(formula.means.predictions)
        if (count := count * (groups.count if groups else 1)) > MAX_ROWS:
            raise SvyduckError(
                f"{self.question.method} would need {count:,} averages, but the limit is "
                f"{MAX_ROWS:,}. Use fewer values or groups."
            )
        columns = [needs.column(s.variable.as_number("predictor")) for s, _ in plan.numbers]
        return lambda reading: self._answer(refit(reading), formula, plan, groups, columns)

    def result(self, numbers: _Numbers, origin: Origin) -> Estimates:
        plan, captions = numbers.plan, list(numbers.plan.captions)
        if self.question.scale == "response":
            how = "counts" if self.covariates == "sampled" else "leaves out"
            captions.append(f"The standard error {how} the sampling of the covariates")
        is_link = self.question.scale == "link"
        context = replace(
            self.context.retitled(plan.title, origin.log, captions),
            layout=Layout(len(self.by), np.full(numbers.each_group, np.nan), 0),
            ratio_name=self.context.ratio_name if is_link else None,
            scale_name=plan.title.removesuffix(" of"),
            picture=plan.picture and plan.picture(len(self.by)),
        )
        variances, notes = np.diag(numbers.covariance), numbers.notes.tolist()
        is_tested = self.question.method != "margins"
        figures = context.figures(numbers.values, variances, notes, tested=is_tested)
        table = beside(numbers.labels, with_figures(figures, n=numbers.n))
        return Estimates(table, held_covariance(numbers.covariance), context)

    def _answer(
        self, refit: Refit, formula: Formula, plan: Plan, groups: Groups | None, columns: list[str]
    ) -> _Numbers:
        session, coefficients = refit.sample.session, self.model.coefficients
        session.announce("Averaging predictions")
        averages = Averages.of(refit, coefficients.theta, Variants(formula, plan.changes), groups)
        self._require_determined(plan, averages)
        outcomes = len(formula.means.predictions)
        combination = np.kron(plan.combination, np.eye(outcomes)).astype(float)
        session.announce("Estimating variances")
        if self.covariates == "fixed":
            variance = averages.with_covariates_fixed(combination, coefficients.covariance)
            remark = next(filter(None, np.array(coefficients.notes)[coefficients.kept]), None)
            variance = replace(variance, notes=[remark] * len(variance.values))
        else:
            variance = averages.with_covariates_sampled(combination)

        reasons = no_notes(len(plan.labels))
        reasons[list(plan.notes)] = list(plan.notes.values())
        is_undefined = (combination[:, ~averages.are_defined] != 0).any(axis=1)
        reasons = with_note(reasons.repeat(outcomes), is_undefined, "the model is not defined here")
        count = len(averages.n)
        values = np.where(
            np.tile(reasons, count).astype(bool), np.nan, averages.combined(combination)
        )
        remarks = _out_of_range(refit, plan, columns).repeat(outcomes)
        notes = [
            np.tile(reasons, count),
            np.tile(remarks, count),
            variance.notes or no_notes(len(values)),
        ]
        joined = [
            own or "; ".join(filter(None, more)) or None for own, *more in zip(*notes, strict=True)
        ]

        labels = crossed(
            groups.labels if groups else None, crossed(plan.labels, formula.means.outcomes)
        )
        n = averages.n.repeat(len(combination))
        shown = np.flatnonzero(n)
        return _Numbers(
            plan,
            labels[shown],
            values[shown],
            variance.values[np.ix_(shown, shown)],
            n[shown],
            np.array(joined, dtype=object)[shown],
            len(combination),
        )

    def _require_determined(self, plan: Plan, averages: Averages) -> None:
        lacking = (plan.combination[:, ~averages.are_determined] != 0).any(axis=1)
        if lacking.any():
            coefficients = self.model.coefficients
            absent = [
                name
                for name, keep in zip(coefficients.names, coefficients.kept, strict=True)
                if not keep
            ]
            row = row_names(plan.labels.with_columns(estimate=0))[lacking.argmax()]
            raise SvyduckError(
                f"In {self.question.method}, {row!r} needs a coefficient that is collinear or has "
                f"no rows: {listing(dict.fromkeys(absent), 5)}. Merge categories, or drop the term."
            )


def _out_of_range(refit: Refit, plan: Plan, columns: list[str]) -> Notes:
    notes = no_notes(len(plan.labels))
    wanted = {
        f"{end}{j}": f"{end}({column})"
        for j, column in enumerate(columns)
        for end in ("min", "max")
    }
    ends = refit.sample.session.fetch(aggregate(refit.rows, wanted)).row(0) if wanted else ()
    for (settable, values), low, high in zip(plan.numbers, ends[::2], ends[1::2], strict=True):
        if low is not None:
            reason = f"outside the data, where {settable.text} is from {low:.7g} to {high:.7g}"
            notes = with_note(notes, np.any((values < low) | (values > high), axis=1), reason)
    return notes
