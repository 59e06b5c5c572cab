"""Breslow's baseline hazard in each stratum, with its error and that of the coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.needs import Coded, Needs
from svyduck.analysis.reading import Reading
from svyduck.designs.base import LinearizedSample
from svyduck.designs.batch import Scores
from svyduck.designs.equations import Linearization, Solution
from svyduck.designs.replicates.variance import ReplicateSample, Scaling
from svyduck.engines.log import Log
from svyduck.engines.templates import layered
from svyduck.errors import SvyduckError
from svyduck.inference.arrays import Array
from svyduck.models.regression.model import solution_of
from svyduck.models.survival.model import CoxModel
from svyduck.models.survival.steps import Curves, Points
from svyduck.models.survival.times import Clock, Time
from svyduck.models.survival.variables import SurvivalRows
from svyduck.totals.products import cross_products
from svyduck.totals.vector import Factor, RowVector, cell_count, cell_sql

# Their joint covariance is held whole.
MOST_POINTS = 1_000
_USUAL_TIMES = 100


@dataclass(frozen=True)
class Baseline:
    """`values` has Λ₀ for each stratum's times in turn, and then θ."""

    strata: Sequence[Coded]
    clock: Clock
    ticks: Array
    values: Array
    covariance: Array | None = None
    replicates: Array | None = None
    """The same values under each replicate, in place of a covariance."""
    scaling: Scaling | None = None


@dataclass(frozen=True)
class BaselineAnalysis(Analysis[Baseline, tuple[Baseline, Log]]):
    """At some times, or at a selection of the event times."""

    model: CoxModel
    at: list[Time] | None

    def ask(self, needs: Needs) -> Callable[[Reading], Baseline]:
        variables = self.model.asked.ask(needs, self.model.known)
        strata = needs.coded([atom.text for atom in self.model.matrix.terms.strata])
        return lambda reading: self._baseline(variables.read(reading), strata)

    def result(self, numbers: Baseline, origin: Origin) -> tuple[Baseline, Log]:
        return numbers, origin.log

    def _baseline(self, data: SurvivalRows, strata: list[Coded]) -> Baseline:
        model, factors = self.model, tuple(stratum.factor for stratum in strata)
        count, theta = cell_count(factors), model.optimum.theta
        wanted = len(self.at) if self.at else 1
        if count * wanted > MOST_POINTS:
            raise SvyduckError(
                f"survival would have {count:,} strata at {wanted:,} times, but the limit is "
                f"{MOST_POINTS:,} in all. Ask for fewer times, or fit fewer strata."
            )
        curves = Curves(data.session, count, data.clock.has_start, is_product_limit=False)
        numbered = layered(data.rows, [{"curve": f"CAST({cell_sql(factors)} AS INTEGER) - 1"}])
        flows = curves.flows(layered(numbered, model.likelihood.layers(theta)))
        if self.at is None:
            ticks = curves.event_times(
                flows, min(_USUAL_TIMES, MOST_POINTS // count), are_shared=True
            )
        else:
            ticks = np.tile(data.clock.ticks(self.at), (count, 1))
        steps = curves.steps(flows, ticks)
        points = curves.points(steps, ticks)
        baseline = Baseline(strata, data.clock, ticks[0], np.append(-points.log_survival, theta))
        response, bread = model.asked.response, model.optimum.information
        solution = solution_of(data, response, model.likelihood, model.parameters, theta, bread)
        solution = replace(solution, rows=numbered)
        if isinstance(data.sample, ReplicateSample):
            replicates = self._replicated(data.sample, curves, ticks, solution)
            return replace(baseline, replicates=replicates, scaling=data.sample.scaling)
        assert isinstance(data.sample, LinearizedSample)
        linear = self._linearized(data, curves, steps, points, solution)
        return replace(baseline, covariance=data.sample.sandwich(linear).values)

    def _replicated(
        self, sample: ReplicateSample, curves: Curves, ticks: Array, solution: Solution
    ) -> Array:
        refits = sample.refits(solution)
        thetas = refits @ np.linalg.inv(solution.to_coefficients).T
        usable = np.where(np.isfinite(thetas), thetas, solution.theta)
        rows = [
            layered(
                sample.reweighted(solution.rows, chosen),
                self.model.likelihood.layers(usable[chosen]),
            )
            for chosen in sample.batches()
        ]
        hazards = -curves.replicated(sample, rows, ticks)
        return np.hstack([hazards.reshape(len(thetas), -1), thetas])

    def _linearized(
        self, data: SurvivalRows, curves: Curves, steps: str, points: Points, solution: Solution
    ) -> Linearization:
        """Λ₀ depends on a weight directly, and by way of θ."""
        likelihood, (count, times) = self.model.likelihood, points.ticks.shape
        scores = likelihood.scores_among(data.session, solution.rows, solution.theta)
        added = [*curves.layers(steps), {"curve_code": "curve + 1"}]
        vector = RowVector(curves.blocks(times, (Factor("curve_code", count),)))
        direct = np.zeros((count, times, len(vector.blocks), count, times + 1))
        for curve in range(count):
            pair = -points.influence(curve).reshape(times, 2, times + 1)
            direct[curve, :, :, curve] = np.tile(pair, (1, len(vector.blocks) // 2, 1))
        flat = direct.reshape(count * times, -1)

        # θ moves each row's risk as its weight would, but does not move its event.
        stop, *others = vector.blocks
        of_risk = RowVector([replace(stop, value="(risk * stop_slope)"), *others])
        rows = layered(solution.rows, [*likelihood.layers(solution.theta), *added])
        [moved] = cross_products(data.session, rows, data.n, [("w", of_risk, likelihood.vector)])
        in_theta = flat @ moved.toarray() @ likelihood.to_vector
        influence = np.block(
            [
                [flat, in_theta @ solution.influence],
                [np.zeros((len(solution.theta), vector.size)), solution.influence],
            ]
        )
        both = RowVector([*vector.blocks, *scores.vector.blocks])
        return Linearization(solution.rows, Scores([*scores.layers, *added], both), influence)
