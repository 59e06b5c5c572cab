"""What a simple random sample of the same rows would have given."""

from typing import Literal, get_args

import numpy as np

from svyduck.errors import check_choice
from svyduck.inference.arrays import Array, Integers
from svyduck.results.figures import SimpleSample, no_notes, with_note

Deff = Literal["wr", "wor"]


def check_deff(deff: Deff | None) -> None:
    if deff is not None:
        check_choice("deff", deff, get_args(Deff))


@np.errstate(divide="ignore", invalid="ignore")
def simple_sample(deff: Deff, spread: Array, size: Array, n: Integers) -> SimpleSample:
    """spread/(n - 1), for n rows whose weights sum to `size`."""
    unsampled = 1 - n / size if deff == "wor" else np.ones(len(n))
    usable = (unsampled > 1e-9) & (spread > 0) & (n > 1)
    reason = "no deff: the weights sum to no more than n, so use deff='wr'"
    notes = with_note(no_notes(len(n)), unsampled <= 1e-9, reason)
    notes = with_note(notes, ~usable, "no deff: the variable is constant")
    return SimpleSample(np.where(usable, spread * unsampled / (n - 1), np.nan), notes)
