"""The log-rank test and the test of proportional hazards, which are scores at a fitted model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.designs.base import LinearizedSample, Sample, Variance
from svyduck.designs.batch import Scores
from svyduck.designs.equations import Linearization
from svyduck.designs.replicates.variance import ReplicateSample
from svyduck.engines.templates import Joined, layered, render
from svyduck.errors import SvyduckError
from svyduck.inference.arrays import Array, block_diagonal, is_positive_definite
from svyduck.inference.hypotheses import Untestable
from svyduck.models.base import Departures
from svyduck.models.likelihood import MeanDeviance
from svyduck.models.survival.model import CoxModel
from svyduck.models.survival.partial_likelihood import PartialLikelihood, as_vector
from svyduck.models.survival.variables import SurvivalRows

ALL_TERMS = "all terms"
ByTerm = dict[str, Departures | SvyduckError]


def variance_of_scores(
    sample: Sample, rows: str, parts: Sequence[PartialLikelihood], theta: Array, influence: Array
) -> Variance:
    """Of `influence` times the parts' scores, one after another. They differ only in their tilt."""
    session, n = sample.session, sample.summary.n
    if isinstance(sample, LinearizedSample):
        layers, values = parts[0].layers(theta), list[str]()
        for k, part in enumerate(parts):
            added, residuals = part.residuals(session, rows, theta, f"part{k}_")
            layers, values = [*layers, *added], [*values, *residuals]
        return sample.sandwich(Linearization(rows, Scores(layers, as_vector(values)), influence))
    assert isinstance(sample, ReplicateSample)
    whole = np.hstack([part.summed(session, rows, n, theta, None).totals[0] for part in parts])
    replicates = []
    for chosen in sample.batches():
        batch = sample.batch(rows, n, chosen, shared=True)
        replicates.append(np.hstack([part.totals(batch, theta) for part in parts]))
    with np.errstate(invalid="ignore"):
        moved = np.vstack(replicates) @ influence.T
    return sample.scaling.variance(influence @ whole, moved)


@dataclass(frozen=True)
class TimeTrends(Analysis[ByTerm, ByTerm]):
    """For each term, and for all at once, one Newton step towards coefficients b + c·g(t).

    g(t) is the weighted share of the events that come before t, with those at t as half.
    """

    model: CoxModel

    def ask(self, needs: Needs) -> Callable[[Reading], ByTerm]:
        variables = self.model.asked.ask(needs, self.model.known)
        return lambda reading: self._departures(variables.read(reading))

    def result(self, numbers: ByTerm, origin: Origin) -> ByTerm:
        return numbers

    def _departures(self, data: SurvivalRows) -> ByTerm:
        model, session, theta = self.model, data.session, self.model.optimum.theta
        shares = session.store("shares", render("event_shares", rows=data.timed))
        rows = layered(data.rows, [Joined(shares, {"stop_tick": "tick"}, {"g": "share"})])
        plain, tilted, twice = (replace(model.likelihood, tilt=g) for g in ("1", "g", "g * g"))
        first, second, third = (
            replace(MeanDeviance.of(part, data), rows=rows).evaluate(theta, "observed")
            for part in (plain, tilted, twice)
        )
        assert second.information is not None and third.information is not None
        # What is left of the new scores once those of the fit itself are allowed for.
        through = np.linalg.solve(np.asarray(first.information), second.information).T
        efficient = np.hstack([-through, np.eye(len(theta))])
        score = efficient @ np.append(first.score, second.score)
        information = third.information - through @ second.information
        in_vector = block_diagonal([plain.to_vector.T] * 2) / data.total_weight
        variance = variance_of_scores(
            data.sample, rows, [plain, tilted], theta, efficient @ in_vector
        )

        coefficients, departures = model.coefficients, ByTerm()
        to_theta = np.linalg.inv(coefficients.to_coefficients)
        ranks, terms = np.cumsum(coefficients.kept) - 1, coefficients.terms.all()
        for term, places in (terms | {ALL_TERMS: list(range(len(ranks)))}).items():
            own = [ranks[place] for place in places if coefficients.kept[place]]
            directions, triangle = np.linalg.qr(to_theta[:, own])
            curvature = directions.T @ information @ directions
            before = np.trace(directions.T @ first.information @ directions)
            if (
                not own
                or not is_positive_definite(curvature, 1e10)
                or curvature.trace() < 1e-10 * before
            ):
                departures[term] = Untestable("The events do not show how it changes with time.")
                continue
            inverse = np.linalg.inv(curvature)
            step = inverse @ directions.T
            departures[term] = Departures(
                step @ score,
                Variance(step @ variance.values @ step.T, [variance.note]),
                np.asarray(inverse / data.n, dtype=float),
                np.asarray(np.linalg.inv(triangle), dtype=float),
            )
        return departures
