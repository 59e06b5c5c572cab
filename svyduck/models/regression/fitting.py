"""Fits a generalized linear model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Variance
from svyduck.designs.equations import Solution
from svyduck.errors import ConvergenceError, ExpressionError, check_choice, check_confidence
from svyduck.expressions.formula import parse_terms, split_formula
from svyduck.expressions.scope import Scope
from svyduck.inference.arrays import Array, is_positive_definite, loses_digits
from svyduck.inference.newton import Information, NoOptimum, Optimum
from svyduck.models.base import Coefficients, Deviance, notes_with
from svyduck.models.fit import Fit
from svyduck.models.glm.failures import no_estimate
from svyduck.models.glm.families import Distribution
from svyduck.models.glm.model import Glm
from svyduck.models.glm.solver import Problem, set_up, solve
from svyduck.models.model_rows import ModelRows
from svyduck.models.model_variables import ModelVariables
from svyduck.models.term_lookup import TermLookup

DfRule = Literal["design", "residual"]


@dataclass(frozen=True)
class GlmAnalysis(Analysis[Glm, Fit]):
    """glm()'s arguments."""

    formula: str
    distribution: Distribution
    information: Information
    df: DfRule
    confidence: float

    def __post_init__(self) -> None:
        check_choice("information", self.information, get_args(Information))
        check_choice("df", self.df, get_args(DfRule))
        check_confidence(self.confidence)
        split_formula(self.formula)

    def ask(self, needs: Needs) -> Callable[[Reading], Glm]:
        response, right_side = split_formula(self.formula)
        scope = needs.dataset.scope
        variables = ModelVariables(needs, response, parse_terms(right_side, scope))
        return lambda reading: self._fit(variables.read(reading), response, scope)

    def result(self, numbers: Glm, origin: Origin) -> Fit:
        context = origin.context(numbers.title, numbers.summary, self.confidence)
        if self.df == "residual":
            context = replace(context, df=max(context.df + 1 - len(numbers.optimum.theta), 0.0))
        return Fit(numbers, context, origin)

    def _fit(self, data: ModelRows, response: str, scope: Scope) -> Glm:
        distribution = self.distribution
        _check_response(data, response, distribution)
        data.session.announce("Fitting")
        problem = set_up(data, distribution)
        try:
            optimum = solve(problem)
        except NoOptimum as failure:
            raise no_estimate(failure, problem.matrix, distribution) from None
        bread = self._bread(problem, optimum)

        data.session.announce("Estimating variances")
        variance = _variance(data, problem, optimum.theta, bread)
        if loses_digits(problem.matrix.basis.to_coefficients, variance.values):
            # Along its own axes, a covariance holds its small directions as well as its large.
            axes = np.asarray(np.linalg.eigh(variance.values)[1], dtype=float)
            problem = _turned(problem, axes)
            information = axes.T @ optimum.information @ axes
            optimum = Optimum(optimum.theta @ axes, optimum.deviance, information)
            # The Hessian is summed again, since one that is right to ten digits would not do.
            bread = np.asarray(
                problem.deviance.evaluate(optimum.theta, self.information).information
            )
            variance = _variance(data, problem, optimum.theta, bread)

        matrix, basis = problem.matrix, problem.matrix.basis
        dispersion = max(optimum.deviance, 0) if distribution.family.has_dispersion else None
        sums = f"{data.response.mean:.9g}", f"{data.total_weight:.9g}"
        modelled = (distribution, matrix.terms.offsets, *sums)
        coefficients = Coefficients(
            names=[column.name for column in matrix.columns],
            kept=basis.kept,
            notes=notes_with(basis.kept, variance.notes),
            theta=optimum.theta,
            to_coefficients=basis.to_coefficients,
            covariance=variance.values,
            terms=TermLookup(scope, matrix.columns),
            n=data.n,
            deviance=Deviance(optimum.deviance, dispersion, bread, modelled),
        )
        link = f"{distribution.family_name}, {distribution.link_name} link"
        return Glm(
            title=f"{self.formula.strip()}  ({link})",
            summary=data.sample.summary,
            coefficients=coefficients,
            response=response,
            distribution=distribution,
            matrix=matrix,
            likelihood=replace(problem.deviance.likelihood, row_count=data.n),
            known=data.known,
            information=self.information,
            optimum=optimum,
            starts=problem.starts,
        )

    def _bread(self, problem: Problem, optimum: Optimum) -> Array:
        bread: Array | None = optimum.information
        if self.information == "expected" and not self.distribution.is_canonical:
            bread = problem.deviance.evaluate(optimum.theta, "expected").information
        if bread is None or not is_positive_definite(bread, 1e12):
            flattest = np.asarray(np.linalg.eigh(optimum.information)[1][:, 0], dtype=float)
            raise no_estimate(NoOptimum("unbounded", flattest), problem.matrix, self.distribution)
        return bread


def _variance(data: ModelRows, problem: Problem, theta: Array, bread: Array) -> Variance:
    likelihood = replace(problem.deviance.likelihood, row_count=data.n)
    inverse, patterns = np.asarray(np.linalg.inv(bread), dtype=float), data.patterns()
    influence = inverse @ likelihood.to_vector.T / data.total_weight
    to_coefficients = problem.matrix.basis.to_coefficients
    return data.sample.covariance(
        Solution(theta, data.rows, likelihood, influence, to_coefficients, patterns)
    )


def _turned(problem: Problem, axes: Array) -> Problem:
    matrix, likelihood = problem.matrix.turned(axes), problem.deviance.likelihood
    eta = replace(likelihood.predictors[0], matrix=matrix, to_vector=matrix.basis.to_vector)
    deviance = replace(problem.deviance, likelihood=replace(likelihood, predictors=[eta]))
    return Problem(matrix, deviance, [start @ axes for start in problem.starts], None, False)


def _check_response(data: ModelRows, response: str, distribution: Distribution) -> None:
    values, family = data.response, distribution.family
    for value in (values.high, values.low):
        if not family.accepts(value):
            advice = "Leave such rows out with .where(...), or choose another family."
            if distribution.family_name == "binomial":
                advice = f"Say which value is the event, as in I({response} = {value:g})."
            raise ExpressionError(
                f"The response {response!r} has the value {value:g}, but in the "
                f"{distribution.family_name} family it must be {family.accepted}. {advice}"
            )
    low, high = distribution.mean_range
    at_pole = distribution.link_name == "inverse" and values.mean == 0
    if at_pole or not (low < values.mean < high and values.low < high):
        raise ConvergenceError(
            f"The response {response!r} has a mean of {values.mean:g} in the rows used, which the "
            f"{distribution.family_name} family with the {distribution.link_name} link cannot "
            "reach. Widen the domain, or choose another link."
        )
