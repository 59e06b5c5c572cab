"""nls() and solve() in every group at once."""

from abc import abstractmethod
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.estimate import terms
from svyduck.analysis.groups import Groups
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.designs.batch import Batch
from svyduck.engines.templates import aggregate, layered
from svyduck.errors import ConvergenceError, SvyduckError
from svyduck.inference.arrays import Array, Mask
from svyduck.inference.lockstep import run_in_step
from svyduck.inference.marquardt import Search, least_squares
from svyduck.inference.restrictions import Restriction
from svyduck.inference.roots import NoSolution, seek_root
from svyduck.models.base import Deviance
from svyduck.models.equations.nonlinear import CurveOnRows, NlsAnalysis, start_within
from svyduck.models.equations.program import scores_at
from svyduck.models.equations.solving import EquationsOnRows, SolveAnalysis
from svyduck.models.fit import Fit
from svyduck.models.groups.base import NO_ROWS, FittedGroups, GroupFit, GroupsOnRows, check_size
from svyduck.models.groups.equations import GroupEquations, GroupRoot, only
from svyduck.models.groups.errors import Errors
from svyduck.models.groups.fit import GroupedFit, GroupFigures

Result = TypeVar("Result")


@dataclass(frozen=True)
class _Solved:
    """One group's root, with minus the derivative of its equations per unit of weight."""

    theta: Array
    jacobian: Array
    deviance: Deviance | None


@dataclass(frozen=True)
class EquationsByGroup(Analysis[GroupFigures, Fit]):
    """`one` is the analysis that each group is to have."""

    one: NlsAnalysis | SolveAnalysis
    by: Sequence[str]

    def ask(self, needs: Needs) -> Callable[[Reading], GroupFigures]:
        on_rows = self._ask_rows({}, needs)
        return lambda reading: self._fit(on_rows(reading), reading)

    def result(self, numbers: GroupFigures, origin: Origin) -> Fit:
        return GroupedFit(numbers, origin, self.one.confidence)

    def _ask_rows(self, solved: dict[int, _Solved], needs: Needs) -> Callable[[Reading], "_OnRows"]:
        one, groups = self.one, Groups.ask(needs, self.by)
        check_size(groups.count, len(one.parameters.names))
        if isinstance(one, NlsAnalysis):
            curve = one.ask_rows(needs, None)
            return lambda reading: _Curves(one, curve(reading), groups, solved)
        equations = one.ask_rows(needs, None)
        return lambda reading: _Roots(one, equations(reading), groups, solved)

    def _fit(self, on_rows: "_OnRows", reading: Reading) -> GroupFigures:
        parameters, sample = self.one.parameters, on_rows.equations.sample
        inflation = self.one.inflation(sample.summary) if isinstance(self.one, NlsAnalysis) else 1.0
        sample.session.announce("Fitting")
        ended = on_rows.in_step({group: on_rows.search(group) for group in on_rows.sizes})
        on_rows.solved.update((g, end) for g, end in ended.items() if isinstance(end, _Solved))
        sample.session.announce("Estimating variances")
        (n, df), size = on_rows.groups.sizes(sample), len(parameters.names)
        outcomes: list[GroupFit | SvyduckError] = [NO_ROWS] * len(n)
        for group, end in ended.items():
            if isinstance(end, NoSolution):
                outcomes[group] = parameters.no_solution(end, on_rows.subject)
            else:
                outcomes[group] = GroupFit(
                    end.theta, np.eye(size), np.arange(size), df[group], end.deviance
                )
        model = FittedGroups(
            title=self.one.title,
            kind=on_rows.kind,
            summary=sample.summary,
            groups=on_rows.groups.labels,
            labels=terms(parameters.names),
            terms=parameters,
            n=n,
            df=df,
            outcomes=outcomes,
            listed=on_rows.groups.listed(reading, n > 0),
            ask_again=partial(self._ask_rows, on_rows.solved),
            inflation=inflation,
        )
        return GroupFigures.of(model, on_rows)


class _OnRows(GroupsOnRows):
    """`sizes` has the total `weight`, and more, of each group that has rows."""

    kind: str
    subject: str

    def __init__(
        self,
        equations: CurveOnRows | EquationsOnRows,
        groups: Groups,
        solved: dict[int, _Solved],
        sizes: dict[str, str],
    ) -> None:
        self.equations, self.groups, self.solved = equations, groups, solved
        self._rows = layered(equations.rows, [groups.layer])
        summed = aggregate(self._rows, sizes | {"n": "count(*)"}, [groups.column])
        table = equations.sample.session.fetch(summed).sort(groups.column)
        self.sizes = {row[groups.column]: row for row in table.iter_rows(named=True)}

    @abstractmethod
    def search(self, group: int) -> Generator[Array, Any, _Solved]: ...

    @abstractmethod
    def answer(self, means: Array, theta: Array, weight: float) -> Any:
        """What a search wants to know of a point."""

    def in_step(
        self, searches: Mapping[int, Generator[Array, Any, Result]]
    ) -> dict[int, Result | NoSolution]:
        return run_in_step(searches, self._evaluate, NoSolution)

    def errors(self) -> Errors:
        roots = {}
        for group, solved in self.solved.items():
            identity, weight = np.eye(len(solved.theta)), self.sizes[group]["weight"]
            influence = np.linalg.inv(solved.jacobian) / weight
            roots[group] = GroupRoot(solved.theta, identity, influence, identity, 0 * solved.theta)
        equations, group_factor = self.equations, self.groups.factor
        return GroupEquations(equations.sample, self._rows, group_factor, equations, roots).errors()

    def _evaluate(self, points: dict[int, Array]) -> Iterator[tuple[int, Any]]:
        rows, sample = only(self._rows, self.groups.factor, list(points)), self.equations.sample
        n = sample.summary.n // self.groups.count + 1
        batch = Batch(sample.session, rows, str, n, len(points), shared=False, weight="w")
        totals = batch.totals(scores_at(self.equations.sums, np.array(list(points.values()))))
        for (group, theta), own in zip(points.items(), totals, strict=True):
            weight = self.sizes[group]["weight"]
            yield group, self.answer(own / weight, theta, weight)


class _Curves(_OnRows):
    """By least squares."""

    kind, subject = "a nonlinear regression", "The curve"

    def __init__(
        self, one: NlsAnalysis, curve: CurveOnRows, groups: Groups, solved: dict[int, _Solved]
    ) -> None:
        super().__init__(curve, groups, solved, curve.sizes)
        self._one, self._curve = one, curve

    def search(self, group: int) -> Generator[Array, Any, _Solved]:
        start = self._one.parameters.start
        theta, squares = yield from self._least(group, start, np.ones(len(start), dtype=bool))
        if ((signed := self._curve.with_starting_signs(theta)) != theta).any():
            squares = yield signed
        bread = getattr(squares, self._one.information)
        return _Solved(signed, bread, Deviance(squares.deviance, squares.deviance, bread, ()))

    def answer(self, means: Array, theta: Array, weight: float) -> Any:
        return self._curve.as_squares(means)

    def rises(self, restrictions: Mapping[int, Restriction]) -> dict[int, float | ConvergenceError]:
        starts = {g: start_within(own, self.solved[g].theta) for g, own in restrictions.items()}
        rises: dict[int, float | ConvergenceError] = {}
        for group, end in self.in_step({g: self._least(g, *starts[g]) for g in starts}).items():
            best = self.solved[group].deviance
            assert best is not None
            if isinstance(end, NoSolution):
                rises[group] = self._one.parameters.no_solution(end, self.subject)
            elif end[1].deviance < best.mean * (1 - 1e-6):
                rises[group] = ConvergenceError("The fit is only a local best. Try another start.")
            else:
                rises[group] = end[1].deviance - best.mean
        return rises

    def _least(self, group: int, start: Array, free: Mask) -> Search:
        problem = self._curve.problem(self.sizes[group]["largest"], self.sizes[group]["n"])
        return least_squares(problem, start, free)


class _Roots(_OnRows):
    """By Newton's method."""

    kind, subject = "estimating equations", "An equation"

    def __init__(
        self,
        one: SolveAnalysis,
        equations: EquationsOnRows,
        groups: Groups,
        solved: dict[int, _Solved],
    ) -> None:
        super().__init__(equations, groups, solved, {"weight": "sum(w)"})
        self._one, self._system = one, equations

    def search(self, group: int) -> Generator[Array, Any, _Solved]:
        theta, system = yield from seek_root(self._one.parameters.start)
        if ((signed := self._system.with_starting_signs(theta)) != theta).any():
            system = yield signed
        return _Solved(signed, system.jacobian, None)

    def answer(self, means: Array, theta: Array, weight: float) -> Any:
        return self._system.as_system(means, theta, weight)

    def rises(self, restrictions: Mapping[int, Restriction]) -> dict[int, float | ConvergenceError]:
        return dict.fromkeys(restrictions, ConvergenceError("The equations have no deviance."))
