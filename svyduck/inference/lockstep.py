"""Runs searches that ask for one evaluation at a time, so that many can share each pass."""

from collections.abc import Callable, Generator, Iterable, Mapping
from typing import TypeVar

import numpy as np

Question = TypeVar("Question")
Answer = TypeVar("Answer")
Result = TypeVar("Result")
Failure = TypeVar("Failure", bound=Exception)


def run_alone(
    search: Generator[Question, Answer, Result], answer: Callable[[Question], Answer]
) -> Result:
    try:
        question = _resume(search, None)
        while True:
            question = _resume(search, answer(question))
    except StopIteration as end:
        result: Result = end.value
        return result


def run_in_step(
    searches: Mapping[int, Generator[Question, Answer, Result]],
    answer_all: Callable[[dict[int, Question]], Iterable[tuple[int, Answer]]],
    failure: type[Failure],
) -> dict[int, Result | Failure]:
    """Each one's result, or the `failure` that ended it and left the others going."""
    results: dict[int, Result | Failure] = {}
    answers: Iterable[tuple[int, Answer | None]] = dict.fromkeys(searches).items()
    while len(results) < len(searches):
        questions = {}
        for key, answer in answers:
            try:
                questions[key] = _resume(searches[key], answer)
            except StopIteration as end:
                results[key] = end.value
            except failure as reason:
                results[key] = reason
        answers = answer_all(questions) if questions else ()
    return {key: results[key] for key in searches}


@np.errstate(all="ignore")  # a trial step may overflow, and is then refused
def _resume(search: Generator[Question, Answer, Result], answer: Answer | None) -> Question:
    return next(search) if answer is None else search.send(answer)
