"""The seams that a new kind of model is built on."""

from dataclasses import dataclass

import dense
import numpy as np
import pytest
from design_cases import KINDS
from surveys import assert_close

import svyduck as sd
from svyduck.analysis.base import Analysis
from svyduck.designs.equations import Solution
from svyduck.expressions.calculus import call, leaf
from svyduck.expressions.formula import parse_terms
from svyduck.inference.newton import minimize
from svyduck.models.likelihood import Likelihood, LinearPredictor, MeanDeviance, RowTerms
from svyduck.models.matrix import learn_matrix
from svyduck.models.model_variables import ModelVariables


@dataclass
class MeanAndScale(Analysis):
    """A normal response whose mean and log standard deviation are both linear in the terms."""

    terms: str

    def ask(self, needs):
        variables = ModelVariables(needs, "y", parse_terms(self.terms, needs.dataset.scope))
        return lambda reading: self.fit(variables.read(reading))

    def fit(self, data):
        learned = learn_matrix(data, ["y"])
        basis, z = learned.matrix.basis, (leaf("y") - leaf("mean")) * call("exp", -leaf("scale"))
        predictors = [
            LinearPredictor.of_terms(name, learned.matrix, np.kron(np.eye(2)[k], basis.to_vector))
            for k, name in enumerate(["mean", "scale"])
        ]
        row = RowTerms.of(-leaf("scale") - z * z / 2, ["mean", "scale"])
        model = Likelihood(learned.matrix.expansion.layers, predictors, row, data.n)
        deviance = MeanDeviance(model, data.session, data.rows, data.n, data.total_weight)
        best = minimize(deviance, np.append(learned.fitted[0], 0 * learned.fitted[0]))
        influence = np.linalg.solve(best.information * data.total_weight, model.to_vector.T)
        reported = np.kron(np.eye(2), basis.to_coefficients)
        variance = data.sample.covariance(
            Solution(best.theta, data.rows, model, influence, reported)
        )
        return reported @ best.theta, reported @ variance.values @ reported.T

    def result(self, numbers, origin):
        return numbers


@pytest.mark.parametrize("kind", ["multistage", "jackknife", "adjusted two phases"])
def test_a_likelihood_in_two_predictors(kind):
    case = KINDS[kind]()
    x, y = dense.matrix(case.frame, "x", "side"), case.frame["y"].to_numpy()

    def fit(w):
        def equations(theta):
            residual, precision = y - x @ theta[:3], np.exp(-2 * x @ theta[3:])
            scores = residual * precision, residual**2 * precision - 1
            return np.concatenate([x.T @ (w * score) for score in scores])

        return dense.newton(equations, [3, 0.3, 0, 0, 0, 0])

    estimate, covariance = case.truth(lambda w: fit(case.final(w)))
    coefficients, found = case.design._run(MeanAndScale("x + side"))
    assert_close(coefficients, estimate, 1e-6)
    assert_close(found, covariance, 1e-4)


def test_a_term_may_give_several_columns(design):
    curve = design.glm("y ~ poly(x, 3) * side")
    powers = design.glm("y ~ (x + I(x ^ 2) + I(x ^ 3)) * side")
    assert_close(curve.cov, powers.cov)
    assert curve.table["term"][-1] == "poly(x, 3)[3]:side[T.right]"
    together = powers.test(["x", "I(x ^ 2)", "I(x ^ 3)"])
    assert curve.test("poly(x, 3)").p_value == pytest.approx(together.p_value)
    with pytest.raises(sd.ExpressionError, match="degree from 1 to 6"):
        design.glm("y ~ poly(x)")


FITS = {
    "logistic": lambda d: d.glm("event ~ x", family="binomial"),
    "nls": lambda d: d.nls("y ~ a + x0 * x", start={"a": 1, "x0": 0}),
    "solve": lambda d: d.solve("y - m", start={"m": 0}),
    "loglinear": lambda d: d.loglinear("side + event"),
}
OF_FORMULAS = {
    "margins",
    "effects",
    "curve",
    "goodness_of_fit",
    "auc",
    "r_squared",
    "test_parallel",
}
OF_ROWS = {"predict", "observed_vs_predicted", "assisted_total"}
REFUSED = {
    "logistic": {"r_squared", "test_parallel"},
    "nls": {*OF_FORMULAS, "bic"},
    "solve": {*OF_FORMULAS, *OF_ROWS, "aic", "bic", "anova"},
    "loglinear": {*OF_FORMULAS, *OF_ROWS, "compare_unweighted"},
}


@pytest.mark.parametrize("family", FITS)
def test_each_method_of_a_fit_works_or_is_refused_by_name(survey, design, family):
    fit, refused = FITS[family](design), set()
    arguments = {"bic": [fit], "predict": [survey.frame], "assisted_total": [survey.frame]}
    arguments |= {"intervals": ["score"], "curve": ["x"]}
    for name in {*vars(sd.Fit)} - {"test", "homogeneity"}:
        try:
            if not name.startswith("_"):
                getattr(fit, name)(*arguments.get(name, []))
        except sd.SvyduckError as error:
            assert f"does not apply to {fit._model.kind}" in str(error)
            refused.add(name)
    assert refused == REFUSED[family]
