"""Tests that some of a model's coefficients have given values."""

import math
from collections.abc import Sequence

import numpy as np

from svyduck.analysis.base import Origin
from svyduck.engines.log import Log
from svyduck.errors import ConvergenceError, SvyduckError, is_number, listing
from svyduck.inference.arrays import Array
from svyduck.inference.hypotheses import Outcome, Untestable, design_effects, rao_scott, wald
from svyduck.inference.restrictions import Restriction
from svyduck.models.base import Coefficients, Model, Profile, TermIndex

Hypothesis = tuple[list[int], Array]


def find_places(index: TermIndex, terms: str | Sequence[str]) -> list[int]:
    texts = list(terms) if isinstance(terms, list | tuple) else [terms]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise SvyduckError(f"Name a term, or a list of them, not {terms!r}.")
    return list(dict.fromkeys(p for text in texts for p in index.find(str(text))))


def null_values(null: float | Sequence[float], names: list[str]) -> Array:
    given = np.ravel(np.array(null, dtype=object)).tolist()
    if not all(is_number(value) and math.isfinite(value) for value in given):
        raise SvyduckError(f"null={null!r} must be a finite number, or a list of them.")
    if np.ndim(null) and len(given) != len(names):
        raise SvyduckError(
            f"null has {len(given)} values for {len(names)} coefficients: {listing(names)}."
        )
    return np.broadcast_to(np.array(given, dtype=float), len(names))


def run_tests(
    model: Model, origin: Origin, hypotheses: list[Hypothesis], method: str, tail: str, k: float
) -> tuple[list[Outcome | SvyduckError], Log]:
    """Each outcome or the reason that there is none, and the statements that were run."""

    def test_each(profile: Profile | None) -> list[Outcome | SvyduckError]:
        restrictions: dict[int, Restriction] = {}
        outcomes: dict[int, Outcome | SvyduckError] = {}
        for number, (places, nulls) in enumerate(hypotheses):
            try:
                restrictions[number] = _restriction(model.coefficients, places, nulls)
            except Untestable as reason:
                outcomes[number] = reason
        if profile:
            profile.prepare(list(restrictions.values()))
        for number, restriction in restrictions.items():
            try:
                outcomes[number] = _outcome(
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


def _restriction(coefficients: Coefficients, places: list[int], nulls: Array) -> Restriction:
    kept = coefficients.kept[places]
    if not kept.any() or nulls[~kept].any():
        absent = [place for place in places if not coefficients.kept[place]]
        names = listing(coefficients.names[place] for place in absent)
        raise Untestable(f"{names} cannot be tested: it is {coefficients.notes[absent[0]]}.")
    return coefficients.restriction(np.array(places)[kept].tolist(), nulls[kept])


def _outcome(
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
