"""Tests that some of a model's coefficients have given values."""

from collections.abc import Sequence
from operator import methodcaller
from typing import Literal, get_args

import numpy as np

from svyduck.analysis.base import Origin
from svyduck.engines.log import Log
from svyduck.errors import ConvergenceError, SvyduckError, check_choice, listing
from svyduck.inference.arrays import Array
from svyduck.inference.hypotheses import (
    TAILS,
    Evidence,
    Outcome,
    Untestable,
    design_effects,
    rao_scott,
    wald,
)
from svyduck.inference.restrictions import Restriction
from svyduck.models.base import Coefficients, Departures, Model, Profile, TermIndex
from svyduck.results.context import Context
from svyduck.results.hypothesis_test import HypothesisTest, Poolable

Hypothesis = tuple[list[int], Array]


Part = Literal["all", "nonlinear"]


def find_places(index: TermIndex, terms: str | Sequence[str], part: Part = "all") -> list[int]:
    check_choice("part", part, get_args(Part))
    texts = list(terms) if isinstance(terms, list | tuple) else [terms]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise SvyduckError(f"Name a term, or a list of them, not {terms!r}.")
    places, bends = [], index.bends()
    for text in texts:
        own = [place for place in index.find(str(text)) if part == "all" or place in bends]
        if not own:
            raise SvyduckError(
                f"{text!r} has no nonlinear part. Fit it as a spline or polynomial, such as "
                "rcs(x, 4), and name that term."
            )
        places += own
    return list(dict.fromkeys(places))


def hypothesis_label(terms: str | Sequence[str], part: Part, null: float | Sequence[float]) -> str:
    label = terms if isinstance(terms, str) else " + ".join(terms)
    label = label if part == "all" else f"nonlinear part of {label}"
    return f"{label} = {null}" if np.any(null) else label


def other_bends(index: TermIndex, places: list[int]) -> list[str]:
    """A caption, if the curves that were tested may still bend through other terms."""
    bends = index.bends()
    tested = frozenset().union(*(bends[place] for place in places))
    free = {place for place, curves in bends.items() if curves & tested} - set(places)
    others = [term for term, own in index.all().items() if free.intersection(own)]
    return [f"Not tested: the nonlinear part of {', '.join(others)}"] if others else []


def run_tests(
    model: Model, origin: Origin, hypotheses: list[Hypothesis], method: str, tail: str, k: float
) -> tuple[list[Outcome | SvyduckError], Log]:
    """Each outcome or the reason that there is none, and the statements that were run."""

    def test_each(profile: Profile | None) -> list[Outcome | SvyduckError]:
        restrictions: dict[int, Restriction] = {}
        outcomes: dict[int, Outcome | SvyduckError] = {}
        for number, (places, nulls) in enumerate(hypotheses):
            try:
                restrictions[number] = restriction_for(model.coefficients, places, nulls)
            except Untestable as reason:
                outcomes[number] = reason
        if profile:
            profile.prepare(list(restrictions.values()))
        for number, restriction in restrictions.items():
            try:
                outcomes[number] = outcome_of(
                    model.coefficients, profile, restriction, method, tail, k
                )
            except (Untestable, ConvergenceError) as reason:
                outcomes[number] = reason
        return [outcomes[number] for number in range(len(hypotheses))]

    if method != "lrt":
        return test_each(None), Log()
    model.deviance_for("The likelihood-ratio test", "Use method='wald'.")
    if profile := model.profile():
        return test_each(profile), Log()
    return model.on_rows(origin, "A likelihood ratio", test_each)


def effects_of(coefficients: Coefficients, restriction: Restriction) -> Array:
    if coefficients.deviance is None or not coefficients.deviance.scale > 0:
        raise Untestable("There is nothing to test: the model fits every row exactly.")
    simple = restriction.project(coefficients.simple_covariance)
    return design_effects(restriction.project(coefficients.covariance), simple)


def likelihood_ratio(coefficients: Coefficients, rise: float) -> float:
    assert coefficients.deviance is not None
    return coefficients.n * rise / coefficients.deviance.scale


def restriction_for(coefficients: Coefficients, places: list[int], nulls: Array) -> Restriction:
    kept = coefficients.kept[places]
    if not kept.any() or nulls[~kept].any():
        absent = [place for place in places if not coefficients.kept[place]]
        names = listing(coefficients.names[place] for place in absent)
        raise Untestable(f"{names} cannot be tested: it is {coefficients.notes[absent[0]]}.")
    return coefficients.restriction(np.array(places)[kept].tolist(), nulls[kept])


def outcome_of(
    coefficients: Coefficients,
    profile: Profile | None,
    restriction: Restriction,
    method: str,
    tail: str,
    k: float,
) -> Outcome:
    if profile is None:
        effects = effects_of(coefficients, restriction) if coefficients.deviance else None
        excess = restriction.excess(coefficients.theta)
        covariance = restriction.project(coefficients.covariance)
        return wald(excess, covariance, k, effects, adjusted=method == "adjusted-wald")
    effects = effects_of(coefficients, restriction)
    try:
        rise = profile.restrict(restriction, coefficients.theta).rise
    except ConvergenceError as reason:
        raise ConvergenceError(
            f"The model under the null cannot be fitted; method='wald' needs no refit. {reason}"
        ) from None
    return rao_scott("likelihood ratio", likelihood_ratio(coefficients, rise), effects, k, tail)


def parallel_slopes(model: Model, origin: Origin, context: Context, tail: str) -> HypothesisTest:
    check_choice("tail", tail, TAILS)
    if not model.is_ordinal:
        raise model.refusal("test_parallel", "It is for ordinal().")
    departures, log = model.on_rows(origin, "test_parallel", methodcaller("unequal_slopes"))
    outcome, poolable = score_test(departures, context.df, tail)
    *captions, used = context.captions
    captions += [f"Note: {departures.variance.note}"] if departures.variance.note else []
    return HypothesisTest("the same slopes at every cut", outcome, [*captions, used], log, poolable)


def score_test(departures: Departures, k: float, tail: str) -> tuple[Outcome, Poolable]:
    """The statistic that a simple random sample would have, referred to Σ λ χ²₁."""
    values, covariance, simple = (
        departures.values,
        departures.variance.values,
        departures.simple_covariance,
    )
    chi_square = float(values @ np.linalg.solve(simple, values))
    outcome = rao_scott("score", chi_square, design_effects(covariance, simple), k, tail)
    reported = departures.to_coefficients
    return outcome, Poolable(
        Evidence(reported @ values, reported @ covariance @ reported.T), k, tail=tail
    )
