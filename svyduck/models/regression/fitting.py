"""Fits a regression to all the rows of a domain."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Variance
from svyduck.expressions.curves import has_spline
from svyduck.expressions.scope import Scope
from svyduck.inference.arrays import Array, loses_digits
from svyduck.inference.newton import NoOptimum, Optimum
from svyduck.models.base import Coefficients, Deviance, notes_with
from svyduck.models.fit import Fit
from svyduck.models.knots import knot_captions
from svyduck.models.matrix import learn_matrix
from svyduck.models.model_rows import ModelRows
from svyduck.models.regression.failures import no_estimate, require_curved
from svyduck.models.regression.model import Regression, solution_of
from svyduck.models.regression.solver import Problem, set_up, solve
from svyduck.models.regression.specification import Specification, outcome_shares
from svyduck.models.response import Observed, ResponseModel
from svyduck.models.term_lookup import TermLookup
from svyduck.results.context import Context


@dataclass(frozen=True)
class RegressionAnalysis(Analysis[Regression, Fit]):
    """One fit."""

    asked: Specification

    def ask(self, needs: Needs) -> Callable[[Reading], Regression]:
        variables = self.asked.ask(needs)
        return lambda reading: self._fit(variables.read(reading), needs.dataset.scope)

    def result(self, numbers: Regression, origin: Origin) -> Fit:
        return Fit(numbers, self.context(numbers, origin), origin)

    def context(self, numbers: Regression, origin: Origin) -> Context:
        context = origin.context(numbers.title, numbers.summary, self.asked.confidence)
        df = self.asked.degrees_of_freedom(context.df, len(numbers.optimum.theta))
        *captions, used = context.captions
        captions += knot_captions(numbers.known.knots)
        return replace(context, df=df, captions=[*captions, used])

    def alike_in_all(
        self, on_first: Callable[[Analysis[Regression, Fit]], Fit]
    ) -> "RegressionAnalysis":
        """Splines are the same functions only if their knots are."""
        if not has_spline(self.asked.formula):
            return self
        first = on_first(self)._model
        assert isinstance(first, Regression)
        return replace(self, asked=replace(self.asked, knots=first.known.knots))

    def _fit(self, data: ModelRows, scope: Scope) -> Regression:
        text = self.asked.response_text
        response = self.asked.response.given(data, text)
        observed = Observed(text, data.response, data.offset, outcome_shares(data)[0])
        response.check(observed)
        data.session.announce("Fitting")
        learned = learn_matrix(data, ["1", *response.guesses(observed)])
        problem = set_up(data, learned, response, observed)
        columns = response.columns(learned.matrix.columns)
        try:
            end = response.concluded(problem.parameters, solve(problem, response))
            problem, response, optimum = problem.as_concluded(end), end.response, end.optimum
            require_curved(bread := self._bread(problem, optimum), optimum)
        except NoOptimum as failure:
            raise no_estimate(failure, response, columns, problem.parameters) from None

        data.session.announce("Estimating variances")
        variance = _variance(data, response, problem, optimum.theta, bread)
        if loses_digits(problem.parameters.to_coefficients, variance.values):
            # Along its own axes, a covariance holds its small directions as well as its large.
            axes = np.asarray(np.linalg.eigh(variance.values)[1], dtype=float)
            problem = problem.turned(axes)
            information = axes.T @ optimum.information @ axes
            optimum = Optimum(optimum.theta @ axes, optimum.deviance, information)
            # The Hessian is summed again, since one that is right to ten digits would not do.
            again = problem.deviance.evaluate(optimum.theta, self.asked.information)
            bread = np.asarray(again.information)
            variance = _variance(data, response, problem, optimum.theta, bread)

        asked, parameters = replace(self.asked, response=response), problem.parameters
        dispersion = max(optimum.deviance, 0) if response.has_dispersion else None
        sums = f"{data.response.mean:.9g}", f"{data.total_weight:.9g}"
        modelled = (response.kind, data.terms.offsets, *sums)
        coefficients = Coefficients(
            names=[column.name for column in columns],
            kept=parameters.kept,
            notes=notes_with(parameters.kept, variance.notes, parameters.notes),
            theta=optimum.theta,
            to_coefficients=parameters.to_coefficients,
            covariance=variance.values,
            terms=TermLookup(scope, columns),
            n=data.n,
            deviance=Deviance(optimum.deviance, dispersion, bread, modelled),
        )
        return Regression(
            title=asked.title,
            summary=data.sample.summary,
            coefficients=coefficients,
            asked=asked,
            matrix=learned.matrix,
            parameters=parameters,
            likelihood=replace(problem.deviance.likelihood, row_count=data.n),
            known=data.known,
            optimum=optimum,
        )

    def _bread(self, problem: Problem, optimum: Optimum) -> Array:
        if self.asked.information == "observed" or problem.deviance.likelihood.row.is_canonical:
            return optimum.information
        return np.asarray(problem.deviance.evaluate(optimum.theta, "expected").information)


def _variance(
    data: ModelRows, response: ResponseModel, problem: Problem, theta: Array, bread: Array
) -> Variance:
    likelihood, parameters = problem.deviance.likelihood, problem.parameters
    return data.sample.covariance(solution_of(data, response, likelihood, parameters, theta, bread))
