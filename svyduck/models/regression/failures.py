"""Explains why a generalized linear model has no estimate."""

import numpy as np

from svyduck.errors import ConvergenceError, listing
from svyduck.expressions.formula import term_label
from svyduck.inference.newton import MAX_STEPS, NoOptimum
from svyduck.models.glm.families import Distribution
from svyduck.models.matrix import ModelMatrix


def no_estimate(
    failure: NoOptimum, matrix: ModelMatrix, distribution: Distribution
) -> ConvergenceError:
    basis, columns = matrix.basis, matrix.columns
    kept = [column for column, keep in zip(columns, basis.kept, strict=True) if keep]
    drift = np.abs(basis.to_coefficients @ failure.direction) * basis.spreads
    moving = [kept[j] for j in np.argsort(-drift) if drift[j] >= 0.02 * drift.max()]
    moving = [column for column in moving if column.term] or moving
    terms = listing(dict.fromkeys(term_label(c.term) or c.name for c in moving))
    names = listing((column.name for column in moving), most=5)
    other_link = "log" if distribution.link_name != "log" else distribution.family.canonical_link
    range_advice = (
        f"the {distribution.link_name} link gives means outside the range of the "
        f"{distribution.family_name} family. Try link={other_link!r}, or fewer terms."
    )
    return ConvergenceError(
        {
            "unbounded": f"Separation by {terms}: the response is predicted perfectly in some "
            f"rows, so the estimate of {names} is infinite. "
            "Merge rare categories, or remove the term.",
            "boundary": f"The best fit lies on a boundary, in the direction of {terms}: "
            f"beyond it {range_advice}",
            "start": f"No valid starting values were found: {range_advice}",
            "slow": f"The fit did not converge in {MAX_STEPS} steps: {names} kept moving. "
            "Look for extreme values, or try another link.",
        }[failure.reason]
    )
