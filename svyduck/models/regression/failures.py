"""Explains why a regression has no estimate."""

from collections.abc import Sequence

import numpy as np

from svyduck.errors import ConvergenceError, listing
from svyduck.expressions.formula import term_label
from svyduck.inference.arrays import Array, is_positive_definite
from svyduck.inference.newton import MAX_STEPS, NoOptimum, Optimum
from svyduck.models.coding import ModelColumn
from svyduck.models.response import Parameterization, ResponseModel


def no_estimate(
    failure: NoOptimum,
    response: ResponseModel,
    columns: Sequence[ModelColumn],
    parameters: Parameterization,
) -> ConvergenceError:
    kept = [column for column, keep in zip(columns, parameters.kept, strict=True) if keep]
    drift = np.abs(parameters.to_coefficients @ failure.direction) * parameters.spreads
    moving = [kept[j] for j in np.argsort(-drift) if drift[j] >= 0.02 * drift.max()]
    moving = [column for column in moving if column.term] or moving
    terms = listing(dict.fromkeys(term_label(c.term) or c.name for c in moving))
    names = listing(dict.fromkeys(column.name for column in moving), most=5)
    if "outcome" in (labels := response.labels(moving)).columns:
        names += f" for the outcome {listing(labels['outcome'].unique(maintain_order=True), 5)}"
    return ConvergenceError(
        {
            "unbounded": f"Separation by {terms}: {response.when_unbounded}, so the estimate of "
            f"{names} is infinite. Merge rare categories, or remove the term.",
            "flat": "No term differs among those who are at risk together, so nothing can be "
            "estimated. Remove strata(...), or add a term that varies within the strata.",
            "boundary": f"The best fit lies on a boundary, in the direction of {terms}: "
            f"beyond it {response.out_of_range}",
            "start": f"No valid starting values were found: {response.out_of_range}",
            "slow": f"The fit did not converge in {MAX_STEPS} steps: {names} kept moving. "
            "Look for extreme values, or try another link.",
        }[failure.reason]
    )


def require_curved(bread: Array, optimum: Optimum) -> None:
    """A deviance that is flat at its best has only stopped on the way to infinity."""
    if not is_positive_definite(bread, 1e12):
        flattest = np.asarray(np.linalg.eigh(optimum.information)[1][:, 0], dtype=float)
        raise NoOptimum("unbounded", flattest)
