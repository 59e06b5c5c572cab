"""Finds the columns of some sets of plausible values."""

from collections.abc import Mapping, Sequence

from svyduck.designs.replicates.patterns import matching_columns
from svyduck.errors import DesignError, listing
from svyduck.expressions.quoting import identifier
from svyduck.sources.dataset import Dataset
from svyduck.weighting.imputation import MAX_IMPUTATIONS


def find_sets(sets: Mapping[str, str | Sequence[str]], dataset: Dataset) -> list[dict[str, str]]:
    """For each imputation, the text that each name stands for."""
    columns = {name: _columns(name, given, dataset) for name, given in sets.items()}
    if len({len(listed) for listed in columns.values()}) > 1:
        counts = ", ".join(f"{name!r} has {len(listed)}" for name, listed in columns.items())
        raise DesignError(
            f"The sets of plausible values are of unequal length: {counts}. They advance "
            "together, so give each the same number."
        )
    return [dict(zip(columns, texts, strict=True)) for texts in zip(*columns.values(), strict=True)]


def _columns(name: str, given: str | Sequence[str], dataset: Dataset) -> list[str]:
    if isinstance(given, str):
        matches = matching_columns(given, list(dataset.scope.columns), "plausible values")
        given = [identifier(match) for match in matches]
    if not isinstance(given, list | tuple) or not all(isinstance(text, str) for text in given):
        raise DesignError(f"{name!r} must be a list of columns or a pattern, not {given!r}.")
    meanings = {dataset.scope.meaning(text)[0] for text in given}
    if not 2 <= len(meanings) == len(given) <= MAX_IMPUTATIONS:
        raise DesignError(
            f"{name!r} needs from 2 to {MAX_IMPUTATIONS:,} different plausible values, but has "
            f"{listing(given) or 'none'}."
        )
    return list(given)
