"""Finds the numbered columns that a regular expression names."""

import re
import warnings
from collections import Counter

from svyduck.errors import DesignError, listing


def matching_columns(pattern: str, names: list[str], what: str = "replicates") -> list[str]:
    """In the order of their numbers."""
    try:
        matches = [name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]
    except re.error as error:
        raise DesignError(
            f"The pattern {pattern!r} is not a regular expression: {error}."
        ) from None
    if not matches:
        raise DesignError(
            f"The pattern '{pattern}' matches no column. It must match a whole name, as 'rep\\d+' "
            f"does rep12. The columns are {listing(names)}."
        )
    shapes = [_shape(name) for name in matches]
    usual = max(shapes, key=Counter(shapes).__getitem__)
    if "#" in usual:
        if odd := [name for name in matches if _shape(name) != usual]:
            raise DesignError(
                f"The pattern '{pattern}' also matches {listing(odd)}, which may be a flag or the "
                "full weight. Narrow it, or give a list of columns."
            )
        _warn_of_gaps(pattern, matches, [name for name in names if _shape(name) == usual], what)
    return sorted(matches, key=_numbers)


def _warn_of_gaps(pattern: str, matches: list[str], alike: list[str], what: str) -> None:
    """A character class such as [1-80] matches far fewer names than it seems to."""
    by_position = list(zip(*map(_numbers, matches), strict=True))
    varying = [k for k, numbers in enumerate(by_position) if len(set(numbers)) > 1]
    if len(varying) != 1:
        return
    [k], first = varying, _numbers(matches[0])
    used = set(by_position[k])
    in_series = [
        numbers[k]
        for numbers in map(_numbers, alike)
        if numbers[:k] + numbers[k + 1 :] == first[:k] + first[k + 1 :]
    ]
    # Number 0 is often the full weight.
    left_out = sorted(set(in_series) - used - {0})
    absent = [number + 1 for number in sorted(used)[:-1] if number + 1 not in used]
    if left_out:
        fault = f"leaves out those numbered {listing(left_out, most=5)}"
    elif absent:
        fault = f"their numbering has gaps: there is no {listing(absent, most=5)}"
    else:
        return
    warnings.warn(
        f"The pattern '{pattern}' matches {len(matches):,} {what}, but {fault}. Standard "
        "errors are wrong unless all are used. In a pattern, \\d+ is any number. If these are "
        "the right ones, give them as a list.",
        stacklevel=1,
    )


def _shape(name: str) -> str:
    return re.sub(r"\d+", "#", name.casefold())


def _numbers(name: str) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", name)]
