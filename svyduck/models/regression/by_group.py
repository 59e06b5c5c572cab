"""Fits a regression to every group at once.

All groups have the same Z, though each has its own centring, basis and θ. So one pass, grouped,
evaluates each group at its own coefficients.
"""

from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.errors import ConvergenceError, SvyduckError
from svyduck.inference.arrays import Array
from svyduck.inference.lockstep import run_in_step
from svyduck.inference.newton import (
    Descent,
    Evaluation,
    NoOptimum,
    Optimum,
    Trial,
    descend_from_any,
)
from svyduck.inference.restrictions import Restriction
from svyduck.models.base import Deviance
from svyduck.models.fit import Fit
from svyduck.models.groups.base import FittedGroups, GroupFit, GroupsOnRows
from svyduck.models.groups.equations import GroupEquations, GroupRoot, only
from svyduck.models.groups.errors import Errors
from svyduck.models.groups.fit import GroupedFit, GroupFigures
from svyduck.models.knots import knot_captions
from svyduck.models.likelihood import Likelihood, per_unit_of_weight
from svyduck.models.model_rows import Known, ModelRows
from svyduck.models.regression.failures import no_estimate, require_curved
from svyduck.models.regression.group_problems import GroupProblem, set_up_groups
from svyduck.models.regression.specification import Specification
from svyduck.models.response import ResponseModel
from svyduck.models.term_lookup import TermLookup
from svyduck.totals.vector import REPLICATE, Factor


@dataclass(frozen=True)
class _Solved:
    """One group at its estimate."""

    problem: GroupProblem
    optimum: Optimum
    bread: Array


@dataclass(frozen=True)
class RegressionByGroup(Analysis[GroupFigures, Fit]):
    """A fit for each group of `by`."""

    asked: Specification

    def ask(self, needs: Needs) -> Callable[[Reading], GroupFigures]:
        variables = self.asked.ask(needs)
        return lambda reading: self._fit(variables.read(reading), reading)

    def result(self, numbers: GroupFigures, origin: Origin) -> Fit:
        return GroupedFit(numbers, origin, self.asked.confidence)

    def _fit(self, data: ModelRows, reading: Reading) -> GroupFigures:
        assert data.groups is not None
        response = self.asked.response.given(data, self.asked.response_text)
        asked, columns = replace(self.asked, response=response), response.columns(data.columns())
        data.session.announce("Fitting")
        set_up = set_up_groups(data, asked)
        problems = {g: own for g, own in enumerate(set_up) if isinstance(own, GroupProblem)}
        searches = {group: self._search(response, problem) for group, problem in problems.items()}
        ended = run_in_step(searches, partial(_evaluate, data, problems), NoOptimum)

        data.session.announce("Estimating variances")
        n, df = data.groups.sizes(data.sample)
        outcomes: list[GroupFit | SvyduckError] = []
        for group, problem in enumerate(set_up):
            if isinstance(problem, SvyduckError):
                outcomes.append(problem)
            elif isinstance(end := ended[group], NoOptimum):
                outcomes.append(no_estimate(end, response, problem.columns, problem.parameters))
            else:
                outcomes.append(_group_fit(asked, end, df[group]))
        solved = {group: end for group, end in ended.items() if isinstance(end, _Solved)}
        model = FittedGroups(
            title=asked.title,
            kind=response.kind,
            summary=data.sample.summary,
            groups=data.groups.labels,
            labels=response.labels(columns),
            terms=TermLookup(reading.dataset.scope, columns),
            n=n,
            df=df,
            outcomes=outcomes,
            listed=data.groups.listed(reading, n > 0),
            ask_again=partial(_ask_again, asked, data.known, solved),
            ratio_name=response.ratio_name,
            nuisance=response.nuisance,
            coding=data.known.coding,
            captions=knot_captions(data.known.knots),
        )
        return GroupFigures.of(model, _OnRows(asked, solved, data))

    def _search(
        self, response: ResponseModel, problem: GroupProblem
    ) -> Generator[Trial, Evaluation, _Solved]:
        found = yield from response.search(problem.likelihood, problem.parameters.starts)
        end = response.concluded(problem.parameters, found)
        optimum, likelihood = end.optimum, end.likelihood(problem.likelihood)
        problem = replace(problem, parameters=end.parameters, likelihood=likelihood)
        bread = optimum.information
        if self.asked.information == "expected" and not problem.likelihood.row.is_canonical:
            bread = np.asarray((yield optimum.theta, "expected").information)
        require_curved(bread, optimum)
        return _Solved(problem, optimum, bread)


def _group_fit(asked: Specification, solved: _Solved, df: float) -> GroupFit:
    problem, best = solved.problem, solved.optimum
    dispersion = max(best.deviance, 0) if asked.response.has_dispersion else None
    return GroupFit(
        best.theta,
        problem.parameters.to_coefficients,
        problem.places[problem.parameters.kept],
        asked.degrees_of_freedom(df, len(best.theta)),
        Deviance(best.deviance, dispersion, solved.bread, ()),
        problem.notes
        | {int(problem.places[j]): note for j, note in problem.parameters.notes.items()},
        problem.unlike,
    )


def _shared(likelihood: Likelihood, row_count: int) -> Likelihood:
    """The same with the entries of its vector as the parameters."""
    ends = np.cumsum([predictor.vector.size for predictor in likelihood.predictors])
    rows = np.split(np.eye(ends[-1]), ends[:-1])
    pairs = zip(likelihood.predictors, rows, strict=True)
    predictors = [replace(predictor, to_vector=own, fixed=0.0) for predictor, own in pairs]
    return replace(likelihood, predictors=predictors, row_count=row_count)


def _evaluate(
    data: ModelRows, problems: Mapping[int, GroupProblem], trials: dict[int, Trial]
) -> Iterator[tuple[int, Evaluation]]:
    """Those that want no Hessian are given one, if others in their pass do."""
    for are_expected in (False, True):
        alike = {
            g: trial for g, trial in trials.items() if (trial[1] == "expected") == are_expected
        }
        if not alike:
            continue
        groups, (group,) = sorted(alike), data.grouping
        information = next(filter(None, (wanted for _, wanted in alike.values())), None)
        n = data.summed_count * len(groups) // group.size + 1
        likelihood = _shared(problems[groups[0]].likelihood, n // len(groups))
        points = np.array([problems[g].likelihood.coefficients(alike[g][0]) for g in groups])
        rows, by = only(data.summed, group, groups), Factor(REPLICATE, len(groups))
        summed = likelihood.summed(data.session, rows, n, points, information, by)
        for k, g in enumerate(groups):
            matrix = None if summed.matrix is None else summed.matrix[k]
            sums = Evaluation(float(summed.scalars_by[0][k]), summed.totals[0][k], matrix)
            yield g, per_unit_of_weight(sums, problems[g].likelihood.to_vector, problems[g].weight)


def _ask_again(
    asked: Specification, known: Known, solved: Mapping[int, _Solved], needs: Needs
) -> Callable[[Reading], GroupsOnRows]:
    variables = asked.ask(needs, known)
    return lambda reading: _OnRows(asked, solved, variables.read(reading))


@dataclass(frozen=True)
class _OnRows(GroupsOnRows):
    """The groups that have an estimate."""

    asked: Specification
    solved: Mapping[int, _Solved]
    data: ModelRows

    def errors(self) -> Errors:
        data, roots = self.data, {}
        for group, solved in self.solved.items():
            problem, theta = solved.problem, solved.optimum.theta
            likelihood, reported = problem.likelihood, problem.parameters.to_coefficients
            influence = np.linalg.solve(solved.bread, likelihood.to_vector.T) / problem.weight
            fixed = likelihood.coefficients(np.zeros_like(theta))
            roots[group] = GroupRoot(
                theta, reported, influence.astype(float), likelihood.to_vector, fixed
            )
        shared = _shared(likelihood, data.n // len(roots))
        equations = self.asked.response.equations(shared, data.total_weight / len(roots))
        return GroupEquations(data.sample, data.rows, data.grouping[0], equations, roots).errors()

    def rises(self, restrictions: Mapping[int, Restriction]) -> dict[int, float | ConvergenceError]:
        problems = {group: self.solved[group].problem for group in restrictions}
        searches = {group: self._search(group, restrictions[group]) for group in restrictions}
        rises: dict[int, float | ConvergenceError] = {}
        for group, end in run_in_step(
            searches, partial(_evaluate, self.data, problems), NoOptimum
        ).items():
            if isinstance(end, NoOptimum):
                problem = problems[group]
                rises[group] = no_estimate(
                    end, self.asked.response, problem.columns, problem.parameters
                )
            else:
                rises[group] = end.deviance - self.solved[group].optimum.deviance
        return rises

    def _search(self, group: int, restriction: Restriction) -> Descent:
        problem, best = self.solved[group].problem, self.solved[group].optimum
        starts = [restriction.nearest(best.theta, best.information)]
        starts += [
            restriction.nearest(start, np.eye(len(start))) for start in problem.parameters.starts
        ]
        return descend_from_any(problem.likelihood, starts, restriction.free_directions())
