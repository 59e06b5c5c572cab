"""What a user asks of a Cox model, and the model at its estimate."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.models.base import Formula, Refit, Scale
from svyduck.models.model_rows import Known
from svyduck.models.regression.model import Regression
from svyduck.models.regression.specification import Specification
from svyduck.models.survival.partial_likelihood import PartialLikelihood
from svyduck.models.survival.variables import SurvivalVariables, surv_arguments

_NO_MEAN = "It predicts no mean: see survival(), curve() and predict(scale='link')."
_NEED_A_MEAN = ("observed_vs_predicted", "assisted_total", "compare_unweighted")


@dataclass(frozen=True)
class CoxSpecification(Specification):
    """The arguments of cox()."""

    def __post_init__(self) -> None:
        super().__post_init__()
        surv_arguments(self.formula)

    def ask(self, needs: Needs, known: Known | None = None) -> SurvivalVariables:
        return SurvivalVariables(needs, self.formula, known, self.by, self.knots)


@dataclass(frozen=True)
class CoxModel(Regression):
    """Its linear predictor is centred, which only the baseline hazard would notice."""

    asked: CoxSpecification
    likelihood: PartialLikelihood

    def ask_again(self, needs: Needs, method: str) -> Callable[[Reading], Refit]:
        if method in _NEED_A_MEAN:
            raise self.refusal(method, _NO_MEAN)
        return super().ask_again(needs, method)

    def formula(self, method: str, scale: Scale) -> Formula:
        if scale == "response":
            raise self.refusal(method, _NO_MEAN)
        self.require_contrasts(method)
        parameters, matrix = self.parameters, self.matrix
        if method == "predict":  # x'b itself, as the table's coefficients would give it
            columns = matrix.expansion.to_model[:, 1:][:, parameters.kept]
            plain = replace(
                parameters.predictors[0], to_vector=columns @ parameters.to_coefficients
            )
            parameters = replace(parameters, predictors=[plain])
        return Formula(matrix, self.asked.response.link_means(parameters))

    def require_contrasts(self, method: str) -> None:
        if self.parameters.notes:
            name = self.coefficients.names[min(self.parameters.notes)]
            raise self.refusal(
                f"With {name!r} constant within each risk set, {method}", "Remove that term."
            )
