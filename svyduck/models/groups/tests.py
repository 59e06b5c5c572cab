"""Tests of a fit by group: within each group, and across them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.groups import covariance_blocks
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.engines.log import Log
from svyduck.errors import ConvergenceError, SvyduckError
from svyduck.inference.arrays import Array, Integers, Mask
from svyduck.inference.hypotheses import Evidence, Untestable
from svyduck.inference.restrictions import Restriction
from svyduck.models.base import COLLINEAR, Coefficients, Profile, Restricted
from svyduck.models.groups.base import FittedGroups, GroupsOnRows
from svyduck.models.groups.errors import Errors
from svyduck.models.term_tests import Hypothesis, outcome_of, restriction_for
from svyduck.results.estimates import MAX_COVARIANCE_ROWS
from svyduck.results.hypothesis_test import HypothesisTest, Poolable
from svyduck.results.tests_by_group import or_reason

Tests = list[HypothesisTest | SvyduckError]
"""One for each group."""


@dataclass(frozen=True)
class TestsWithin(Analysis[list[Tests], tuple[list[Tests], Log]]):
    """Some hypotheses, each tested in every group. `errors` are given if they need no rows."""

    model: FittedGroups
    errors: Errors | None
    hypotheses: Sequence[Hypothesis]
    method: str
    tail: str

    def run(self, origin: Origin) -> tuple[list[Tests], Log]:
        fits = self.model.fits.values()
        if self.method == "lrt" and any(fit.deviance is None for fit in fits):
            raise SvyduckError(
                f"The likelihood-ratio test does not apply to {self.model.kind}. It needs a "
                "likelihood. Use method='wald'."
            )
        if not fits or (self.errors and self.method != "lrt"):
            return self._tests(None), Log()
        return origin.follow_up(self)

    def ask(self, needs: Needs) -> Callable[[Reading], list[Tests]]:
        on_rows = self.model.ask_again(needs)
        return lambda reading: self._tests(on_rows(reading))

    def result(self, numbers: list[Tests], origin: Origin) -> tuple[list[Tests], Log]:
        return numbers, origin.log

    def _tests(self, on_rows: GroupsOnRows | None) -> list[Tests]:
        errors = self.errors or (on_rows.errors() if on_rows else None)
        each = _coefficients(self.model, errors) if errors else {}
        return [self._in_each(each, hypothesis, on_rows) for hypothesis in self.hypotheses]

    def _in_each(
        self, each: dict[int, Coefficients], hypothesis: Hypothesis, on_rows: GroupsOnRows | None
    ) -> Tests:
        tests: dict[int, HypothesisTest | SvyduckError] = {
            group: reason
            for group, reason in enumerate(self.model.outcomes)
            if isinstance(reason, SvyduckError)
        }
        restrictions, fits = {}, self.model.fits
        for group, coefficients in each.items():
            restriction = or_reason(partial(restriction_for, coefficients, *hypothesis))
            if fits[group].unbounded.intersection(hypothesis[0]):
                restriction = Untestable("A coefficient is not finite. Fit this group by itself.")
            if isinstance(restriction, SvyduckError):
                tests[group] = restriction
            else:
                restrictions[group] = restriction
        rises = on_rows.rises(restrictions) if on_rows and self.method == "lrt" else {}
        for group, restriction in restrictions.items():
            profile = _Found(rises[group]) if group in rises else None
            parts = each[group], hypothesis, profile, restriction, fits[group].df
            tests[group] = or_reason(partial(self._test, *parts))
        return [tests[group] for group in sorted(tests)]

    def _test(
        self,
        coefficients: Coefficients,
        hypothesis: Hypothesis,
        profile: Profile | None,
        restriction: Restriction,
        df: float,
    ) -> HypothesisTest:
        outcome = outcome_of(coefficients, profile, restriction, self.method, self.tail, df)
        is_kept = coefficients.kept[hypothesis[0]]
        places, nulls = np.array(hypothesis[0])[is_kept], hypothesis[1][is_kept]
        rows = coefficients.to_coefficients[(np.cumsum(coefficients.kept) - 1)[places]]
        evidence = Evidence(
            rows @ coefficients.theta - nulls, rows @ coefficients.covariance @ rows.T
        )
        kept = coefficients.kept.tobytes()
        poolable = Poolable(evidence, df, self.method == "adjusted-wald", self.tail, kept)
        note = next(filter(None, (coefficients.notes[place] for place in places)), None)
        return HypothesisTest("", outcome, [], Log(), poolable, note)


@dataclass(frozen=True)
class _Found(Profile):
    """A rise that was found in passes shared with the other groups."""

    rise: float | ConvergenceError

    def restrict(self, restriction: Restriction, near: Array) -> Restricted:
        if isinstance(self.rise, ConvergenceError):
            raise self.rise
        return Restricted(near, self.rise)


def _coefficients(model: FittedGroups, errors: Errors) -> dict[int, Coefficients]:
    fits, names = model.fits, model.labels["term"].to_list()
    size = max(len(fit.theta) for fit in fits.values())
    covariance = errors.covariance([np.eye(size, len(fit.theta)) for fit in fits.values()])
    blocks, each = covariance_blocks(covariance, len(fits), size), {}
    for (group, fit), block, notes in zip(
        fits.items(), blocks, notes_in_each(model, errors), strict=True
    ):
        own = slice(len(fit.theta))
        each[group] = Coefficients(
            names=names,
            kept=np.isin(np.arange(len(names)), fit.places),
            notes=notes,
            theta=fit.theta,
            to_coefficients=fit.to_coefficients,
            covariance=block.values[own, own] * model.inflation,
            terms=model.terms,
            n=int(model.n[group]),
            deviance=fit.deviance,
        )
    return each


def notes_in_each(model: FittedGroups, errors: Errors) -> list[list[str | None]]:
    """On every coefficient of each fitted group."""
    each = []
    for k, fit in enumerate(model.fits.values()):
        remarks: Mapping[int, str | None] = dict.fromkeys(fit.places.tolist())
        if errors.notes:
            remarks = dict(zip(fit.places.tolist(), errors.notes[k], strict=True))
        places = range(len(model.labels))
        each.append([fit.notes.get(place) or remarks.get(place, COLLINEAR) for place in places])
    return each


def differences_between(usable: Mask, places: list[int]) -> tuple[Integers, Array]:
    """Some rows of the table, and combinations of them that are zero if all groups are alike.

    `usable` is by group and coefficient. Each is compared with the first group that has it.
    """
    wanted = usable & np.isin(np.arange(usable.shape[1]), places)
    wanted &= wanted.sum(axis=0) > 1
    rows = np.flatnonzero(wanted)
    if not len(rows):
        raise Untestable(
            "There is nothing to compare: fewer than two groups have estimates of the same thing. "
            "A spline must have the same knots in all, as in rcs(x, [30, 50, 70])."
        )
    if len(rows) > MAX_COVARIANCE_ROWS:
        raise Untestable(
            f"The test would compare {len(rows):,} estimates, but the limit is "
            f"{MAX_COVARIANCE_ROWS:,}. Use fewer groups or terms."
        )
    _, firsts, alike = np.unique(rows % usable.shape[1], return_index=True, return_inverse=True)
    identity = np.eye(len(rows))
    return rows, np.delete(identity - identity[firsts[alike]], firsts, axis=0)
