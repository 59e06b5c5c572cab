"""A model that was fitted to each of several imputations."""

from collections.abc import Hashable, Sequence

import numpy as np
import polars as pl

from svyduck.errors import SvyduckError, listing
from svyduck.inference.hypotheses import (
    Evidence,
    ModelTest,
    Outcome,
    Tail,
    Untestable,
    pooled_wald,
)
from svyduck.models.term_tests import Hypothesis
from svyduck.results.estimates import Estimates, Imputations


def require_same_coding(codings: Sequence[Hashable]) -> None:
    """Coefficients of the same name may be measured from different reference categories."""
    if len(set(codings)) > 1:
        raise SvyduckError(
            "A variable has different categories or knots in different imputations, so the fits "
            "are of different models. To pool them, merge a category that some imputation lacks, "
            "or give the knots as in rcs(x, [30, 50, 70])."
        )


def require_same_coefficients(imputations: Imputations) -> None:
    """Leaving one out changes what the others mean."""
    lacking = np.array([fit._table["estimate"].is_null() for fit in imputations.aligned])
    if (unlike := lacking.any(axis=0) & ~lacking.all(axis=0)).any():
        names = listing(imputations.aligned[0]._table["term"].filter(pl.Series(np.asarray(unlike))))
        raise SvyduckError(
            f"{names} can be estimated in only some imputations, so the fits are of different "
            "models. Merge the rarest categories, or drop the term."
        )


def pooled_tests(
    imputations: Imputations, hypotheses: list[Hypothesis], method: ModelTest, tail: Tail
) -> list[Outcome | SvyduckError]:
    """Each outcome, or the reason that there is none."""
    outcomes: list[Outcome | SvyduckError] = []
    for hypothesis in hypotheses:
        try:
            each = [_evidence(fit, hypothesis) for fit in imputations.aligned]
            adjusted = method == "adjusted-wald"
            outcomes.append(pooled_wald(each, imputations.df, adjusted=adjusted, tail=tail))
        except Untestable as reason:
            outcomes.append(reason)
    return outcomes


def _evidence(fit: Estimates, hypothesis: Hypothesis) -> Evidence:
    places, nulls = hypothesis
    rows = fit._table[places]
    known = rows["se"].is_not_null().to_numpy()
    if not known.any() or nulls[~known].any():
        absent = rows.filter(~known)
        raise Untestable(f"{listing(absent['term'])} cannot be tested: {absent['note'][0]}.")
    difference = (rows["estimate"].to_numpy() - nulls)[known]
    return Evidence(difference, fit._covariance(np.array(places)[known], None))
