"""Counts with mean μ = exp(x'b) and variance μ + μ²/θ.

It is fitted in α = 1/θ, in which the likelihood is nearly quadratic and runs smoothly into the
Poisson's at zero. Then θ takes its place, so that tests and replicates are of what is reported.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from svyduck.designs.request import Passes
from svyduck.errors import ExpressionError
from svyduck.expressions.quoting import double
from svyduck.inference.arrays import Array, block_diagonal
from svyduck.inference.newton import Descent, Information, Optimum, descend, descend_from_any
from svyduck.models.coding import ModelColumn
from svyduck.models.glm.families import Distribution
from svyduck.models.glm.response import GlmResponse
from svyduck.models.likelihood import Likelihood, LinearPredictor, RowTerms
from svyduck.models.matrix import ModelMatrix
from svyduck.models.outcomes.gamma_ratio import gamma_ratio_layers, log_ratio_layers
from svyduck.models.response import Concluded, Observed, Parameterization
from svyduck.totals.vector import Block, RowVector

THETA = "theta"
_NOT_OVERDISPERSED = "infinite: there is no overdispersion, so this is the Poisson fit"


@dataclass(frozen=True)
class NegativeBinomial(GlmResponse):
    """Its means, and the values that it accepts, are the Poisson's."""

    distribution: Distribution = Distribution("poisson", "log")  # noqa: RUF009
    is_in_theta: bool = False
    passes: ClassVar[Passes] = "many"

    @property
    def name(self) -> str:
        return "negative-binomial, log link"

    @property
    def kind(self) -> str:
        return "a negative binomial model"

    @property
    def family_name(self) -> str:
        return "negative-binomial"

    @property
    def is_linear_in_response(self) -> bool:
        return False

    @property
    def nuisance(self) -> tuple[str, ...]:
        return (THETA,)

    def row_terms(self) -> RowTerms:
        """The deviance is from the Poisson's saturated model, so that their criteria compare."""
        own = "CASE WHEN y > 0 THEN y * (eta - ln(y) + 1) ELSE 0e0 END"
        deviance = f"-2 * (gamma_level + {own} - y * excess_log - mu * excess_level)"
        terms = {
            "deviance": f"CASE WHEN dispersion >= 0 THEN {deviance} ELSE {double(math.inf)} END",
            "score": "(y - mu) * excess_inverse",
            "alpha_score": "gamma_slope - y * damped + mu * mu * excess_slope",
            "eta_eta": "damped * (1 + alpha * y) * excess_inverse",
            "eta_alpha": "(y - mu) * damped * excess_inverse",
            "alpha_alpha": "mu * mu * mu * excess_bend - y * damped * damped - gamma_bend",
        }
        # Far from the optimum the true curvature may have either sign, so the search uses `rough`.
        last = {"own_score": "alpha_score", "mixed": "eta_alpha", "own_bend": "alpha_alpha"}
        last |= {"rough": "damped * damped / 2", "unmixed": "0e0"}
        if self.is_in_theta:
            square = "alpha * alpha"
            last["own_score"], last["mixed"] = f"-{square} * alpha_score", f"-{square} * eta_alpha"
            last["own_bend"] = f"{square} * alpha * (alpha * alpha_alpha - 2 * alpha_score)"
            last["rough"] += f" * {square} * {square}"
        layers = [
            {"alpha": f"abs({'1 / ' if self.is_in_theta else ''}dispersion)", "mu": "exp(eta)"},
            {"excess": "alpha * mu"},
            *log_ratio_layers("excess"),
            {"damped": "mu * excess_inverse"},
            *gamma_ratio_layers(),
            terms,
            last,
        ]
        observed = [["eta_eta", "mixed"], ["mixed", "own_bend"]]
        information: dict[Information, list[list[str]]] = {
            "observed": observed,
            "expected": [["damped", "unmixed"], ["unmixed", "rough"]],
        }
        return RowTerms(layers, ["score", "own_score"], information, "dispersion >= 0")

    def columns(self, of_terms: list[ModelColumn]) -> list[ModelColumn]:
        if any(column.name == THETA for column in of_terms):
            raise ExpressionError(f"The model has its own {THETA!r}. Write the term as I({THETA}).")
        return [*of_terms, ModelColumn(THETA, (), {})]

    def parameterize(
        self, matrix: ModelMatrix, observed: Observed, constant: Array, guesses: Sequence[Array]
    ) -> Parameterization:
        poisson, size = super().parameterize(matrix, observed, constant, guesses), len(constant)
        eta = replace(
            poisson.predictors[0], to_vector=np.pad(matrix.basis.to_vector, ((0, 0), (0, 1)))
        )
        unit = min(0.1 + 1 / observed.values.mean, 10)
        alpha = LinearPredictor(
            "dispersion", RowVector([Block(())]), np.eye(1, size + 1, size), unit=unit
        )
        return Parameterization(
            [eta, alpha],
            np.append(poisson.kept, True),
            block_diagonal([poisson.to_coefficients, np.ones((1, 1))]),
            np.append(poisson.spreads, 1),
            [np.append(start, 0.5) for start in poisson.starts],
        )

    def search(self, likelihood: Likelihood, starts: Sequence[Array]) -> Descent:
        """From the Poisson fit, whose score in α says whether there is any more to gain."""
        on_edge = [np.append(start[:-1], 0) for start in starts]
        poisson = yield from descend_from_any(likelihood, on_edge, np.eye(len(starts[0]))[:, :-1])
        there = yield poisson.theta, "expected"
        assert there.information is not None
        curvature = there.information[-1, -1]
        if there.score[-1] <= 1e-9 * math.sqrt(curvature):
            return poisson
        eta, alpha = likelihood.predictors
        by_moments = there.score[-1] / curvature
        scaled = replace(
            likelihood, predictors=[eta, replace(alpha, unit=by_moments + curvature**-0.5)]
        )
        return (yield from descend(scaled, np.append(poisson.theta[:-1], by_moments)))

    def concluded(self, parameters: Parameterization, optimum: Optimum) -> Concluded:
        (eta, dispersion), alpha = parameters.predictors, optimum.theta[-1]
        in_theta = replace(self, is_in_theta=True)
        if alpha == 0:
            fixed = replace(dispersion, to_vector=dispersion.to_vector[:, :-1], fixed=1e100)
            poisson = Parameterization(
                [replace(eta, to_vector=eta.to_vector[:, :-1]), fixed],
                np.append(parameters.kept[:-1], False),
                parameters.to_coefficients[:-1, :-1],
                parameters.spreads[:-1],
                [start[:-1] for start in parameters.starts],
                {len(parameters.kept) - 1: _NOT_OVERDISPERSED},
            )
            best = Optimum(optimum.theta[:-1], optimum.deviance, optimum.information[:-1, :-1])
            return Concluded(in_theta, poisson, best)
        slopes = np.append(np.ones(len(optimum.theta) - 1), -(alpha**2))
        theta = np.append(optimum.theta[:-1], 1 / alpha)
        parameters = replace(
            parameters,
            predictors=[eta, replace(dispersion, unit=1 / alpha)],
            starts=[np.append(start[:-1], min(1 / alpha, 1)) for start in parameters.starts],
        )
        information = optimum.information * np.outer(slopes, slopes)
        return Concluded(in_theta, parameters, Optimum(theta, optimum.deviance, information))
