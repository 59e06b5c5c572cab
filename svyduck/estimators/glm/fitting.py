"""Fits a generalized linear model."""

from dataclasses import replace

import numpy as np

from svyduck.designs.base import Solution, Study
from svyduck.errors import (
    ConvergenceError,
    ExpressionError,
    check_choice,
    check_confidence,
)
from svyduck.estimators.coding import model_columns
from svyduck.estimators.glm.failures import no_estimate
from svyduck.estimators.glm.families import Distribution
from svyduck.estimators.glm.likelihood import Specification
from svyduck.estimators.glm.model import Glm
from svyduck.estimators.glm.model_rows import ModelRows, store_model_rows
from svyduck.estimators.glm.solver import set_up, solve
from svyduck.estimators.models.base import Coefficients, Deviance, notes_with
from svyduck.estimators.models.fit import Fit
from svyduck.estimators.term_lookup import TermLookup
from svyduck.expressions.formula import parse_terms, split_formula
from svyduck.inference.arrays import Array, is_positive_definite, loses_digits
from svyduck.inference.newton import Information, NoOptimum, Optimum
from svyduck.results.estimates import Context


def fit_glm(
    study: Study,
    formula: str,
    distribution: Distribution,
    information: str,
    df: str,
    confidence: float,
) -> Fit:
    check_choice("information", information, ("observed", "expected"))
    check_choice("df", df, ("design", "residual"))
    check_confidence(confidence)
    kind: Information = "expected" if information == "expected" else "observed"
    response, right_side = split_formula(formula)
    with study.open() as dataset:
        session = dataset.session
        terms = parse_terms(right_side, dataset.scope)
        data = store_model_rows(dataset, study.sampling, response, terms)
        _check_response(data, response, distribution)
        columns = model_columns(terms, {atom: found for atom, (_, found) in data.factors.items()})

        session.announce("Fitting")
        problem = set_up(data, columns, distribution)
        likelihood, basis = problem.likelihood, problem.likelihood.model.basis
        try:
            optimum = solve(problem)
        except NoOptimum as failure:
            raise no_estimate(failure, likelihood.model, columns) from None
        bread: Array | None = optimum.information
        if information == "expected" and not distribution.is_canonical:
            bread = likelihood.evaluate(optimum.theta, "expected").information
        if bread is None or not is_positive_definite(bread, 1e12):
            flattest = np.asarray(np.linalg.eigh(optimum.information)[1][:, 0], dtype=float)
            raise no_estimate(NoOptimum("unbounded", flattest), likelihood.model, columns)

        session.announce("Estimating variances")
        specification, starts = likelihood.model, problem.starts
        covariance = _covariance(data, specification, optimum.theta, bread)
        if loses_digits(basis.to_coefficients, covariance):
            # Along its own axes, a covariance holds its small directions as well as its large.
            axes = np.asarray(np.linalg.eigh(covariance)[1], dtype=float)
            basis = basis.turned(axes)
            specification = replace(specification, basis=basis)
            theta, turned = optimum.theta @ axes, replace(likelihood, model=specification)
            # The Hessian is summed again, since one that is right to ten digits would not do.
            bread = turned.evaluate(theta, kind).information
            assert bread is not None
            optimum = Optimum(theta, optimum.deviance, axes.T @ optimum.information @ axes)
            starts = [start @ axes for start in starts]
            covariance = _covariance(data, specification, optimum.theta, bread)

    summary = data.sample.summary
    dispersion = max(optimum.deviance, 0) if distribution.family.has_dispersion else None
    modelled = (
        distribution,
        terms.offsets,
        f"{data.response.mean:.9g}",
        f"{data.total_weight:.9g}",
    )
    coefficients = Coefficients(
        names=[column.name for column in columns],
        kept=basis.kept,
        notes=notes_with(basis.kept, data.sample.notes),
        theta=optimum.theta,
        to_coefficients=basis.to_coefficients,
        covariance=covariance,
        terms=TermLookup(dataset.scope, columns),
        n=summary.n,
        deviance=Deviance(optimum.deviance, dispersion, bread, modelled),
    )
    model = Glm(
        study, coefficients, response, terms, columns, data.numbers, data.factors,
        specification, kind, optimum, starts,
    )  # fmt: skip
    title = f"{formula.strip()}  ({distribution.family_name}, {distribution.link_name} link)"
    k = summary.df if df == "design" else max(summary.df + 1 - len(optimum.theta), 0.0)
    captions = [title, *study.captions(summary)]
    return Fit(model, replace(Context.of(summary, captions, session.statements, confidence), df=k))


def _covariance(data: ModelRows, specification: Specification, theta: Array, bread: Array) -> Array:
    basis, inverse = specification.basis, np.asarray(np.linalg.inv(bread), dtype=float)
    influence = inverse @ basis.to_vector.T / data.total_weight
    solution = Solution(theta, data.rows, specification, influence, basis.to_coefficients)
    return data.sample.covariance(solution)


def _check_response(data: ModelRows, response: str, distribution: Distribution) -> None:
    spread, family = data.response, distribution.family
    for value in (spread.high, spread.low):
        if not family.accepts(value):
            advice = "Leave such rows out with .where(...), or choose another family."
            if distribution.family_name == "binomial":
                advice = f"Say which value is the event, as in I({response} = {value:g})."
            raise ExpressionError(
                f"The response {response!r} has the value {value:g}, but in the "
                f"{distribution.family_name} family it must be {family.accepted}. {advice}"
            )
    low, high = distribution.mean_range
    at_pole = distribution.link_name == "inverse" and spread.mean == 0
    if at_pole or not (low < spread.mean < high and spread.low < high):
        raise ConvergenceError(
            f"The response {response!r} has a mean of {spread.mean:g} in the rows used, which the "
            f"{distribution.family_name} family with the {distribution.link_name} link cannot "
            "reach. Widen the domain, or choose another link."
        )
