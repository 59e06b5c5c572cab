"""The errors that svyduck raises, and the wording that they share."""

import difflib
import errno
import math
import os
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from numbers import Real


class SvyduckError(Exception):
    """A call cannot give a result. The message names the cause and the way out."""


class SourceError(SvyduckError):
    """The data cannot be read, or changed while they were in use."""


class DesignError(SvyduckError):
    """The weights, strata, units or population sizes do not describe a sample."""


class ExpressionError(SvyduckError):
    """A variable, condition or formula cannot be evaluated."""


class ConvergenceError(SvyduckError):
    """A model has no finite estimate, or none was found."""


class EmptySource(SourceError):
    """The source has no rows. Where its name is not known, the message is added later."""


SOURCE_CHANGED = "The source has changed"


def source_changed() -> SourceError:
    return SourceError(
        f"{SOURCE_CHANGED} since this result was computed, so going on would mix two sets of "
        "data. Compute it again. If the source differs at every reading, write it to a file first."
    )


def lack_of_room(error: BaseException) -> str | None:
    """The system's words, if the error comes of a full disk. Libraries pass on only the text."""
    reasons = map(os.strerror, (errno.ENOSPC, errno.EDQUOT, errno.EFBIG))
    return next((reason for reason in reasons if reason in str(error)), None)


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence offering the nearest known name, or listing some when none is near."""
    names = {name.casefold(): name for name in known}
    if nearest := difflib.get_close_matches(word.casefold(), names, n=1):
        return f"Did you mean {names[nearest[0]]!r}?"
    return f"Choose from {listing(names.values())}."


def listing(values: Iterable[object], most: int = 12) -> str:
    shown = [repr(value) for value in values]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        nearest = difflib.get_close_matches(str(value).casefold(), choices, n=1, cutoff=0.7)
        guess = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise SvyduckError(
            f"{option}={value!r} is not known. Choose from {listing(choices)}.{guess}"
        )


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)


def check_confidence(confidence: float) -> None:
    if not (is_number(confidence) and 0 < confidence < 1):
        raise SvyduckError(f"confidence={confidence!r} must lie between 0 and 1, such as 0.95.")


def as_list(given: str | Sequence[str] | None, option: str) -> list[str]:
    """An option that takes a variable or a list of them. Only `by` may have none."""
    texts = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(text, str) for text in texts) or (not texts and option != "by"):
        raise ExpressionError(f"{option} must be a variable or a list of them, not {given!r}.")
    if repeated := [text for text, count in Counter(texts).items() if count > 1]:
        raise ExpressionError(f"{option} names {repeated[0]!r} twice. Name it once.")
    return [str(text) for text in texts]
