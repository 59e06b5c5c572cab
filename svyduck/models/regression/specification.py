"""What a user asks of a regression."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from svyduck.analysis.needs import Needs
from svyduck.errors import ExpressionError, check_choice, check_confidence
from svyduck.expressions.formula import Atom, call_arguments, parse_terms, split_formula
from svyduck.inference.arrays import Array
from svyduck.inference.newton import Information
from svyduck.models.model_rows import Known, ModelRows
from svyduck.models.model_variables import ModelVariables
from svyduck.models.response import ResponseModel
from svyduck.totals.products import moments
from svyduck.totals.vector import Block, RowVector

DfRule = Literal["design", "residual"]


@dataclass(frozen=True)
class Specification:
    """The arguments of glm() and its like."""

    formula: str
    response: ResponseModel
    information: Information
    df: DfRule
    confidence: float
    by: Sequence[str] = ()
    knots: Mapping[Atom, Array] | None = None
    """Those of another imputation, if they are to be used again."""

    def __post_init__(self) -> None:
        check_choice("information", self.information, get_args(Information))
        check_choice("df", self.df, get_args(DfRule))
        check_confidence(self.confidence)
        split_formula(self.formula)

    @property
    def response_text(self) -> str:
        return split_formula(self.formula)[0]

    @property
    def title(self) -> str:
        return f"{self.formula.strip()}  ({self.response.name})"

    def ask(self, needs: Needs, known: Known | None = None) -> ModelVariables:
        if call_arguments(self.response_text, "Surv"):
            raise ExpressionError(f"{self.response_text} is a survival time. Fit it with cox().")
        terms = parse_terms(split_formula(self.formula)[1], needs.dataset.scope)
        return ModelVariables(
            needs,
            self.response_text,
            terms,
            known,
            is_category=self.response.is_category,
            is_linear=self.response.is_linear,
            by=self.by,
            knots=self.knots,
            passes="many" if self.by else self.response.passes,
        )

    def degrees_of_freedom(self, of_design: float, parameters: int) -> float:
        return max(of_design + 1 - parameters, 0.0) if self.df == "residual" else of_design


def outcome_shares(data: ModelRows) -> Array:
    """By group, the weighted share of each of the response's categories."""
    count = data.groups.count if data.groups else 1
    if data.outcome is None:
        return np.zeros((count, 0))
    vector, by = RowVector([Block((data.outcome[0],))]), next(iter(data.grouping), None)
    summed = moments(data.session, data.summed, data.summed_count, vector, multipliers=["w"], by=by)
    totals = summed.totals[0].reshape(count, -1)
    sizes = totals.sum(axis=1, keepdims=True)
    return np.asarray(totals / np.where(sizes != 0, sizes, 1))
