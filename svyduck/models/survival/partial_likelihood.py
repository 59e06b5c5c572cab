"""The weighted partial likelihood (Binder 1992)."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from svyduck.designs.batch import Batch, Scores
from svyduck.engines.session import Session
from svyduck.engines.templates import layered
from svyduck.expressions.quoting import double
from svyduck.inference.arrays import Array
from svyduck.inference.newton import TOLERANCE, Information
from svyduck.models.likelihood import Likelihood, RowTerms
from svyduck.models.model_rows import PILOT_ROWS
from svyduck.models.survival.risk_sets import RiskSets, Ties
from svyduck.models.survival.slots import PILOT_SLOTS
from svyduck.totals.products import Moments
from svyduck.totals.vector import REPLICATE, Block, Factor, RowVector, product

RISK = RowTerms.observed([{"risk": "exp(eta)"}], [], [])
_LAST_PASS = "risk sets"


@dataclass(frozen=True)
class PartialLikelihood(Likelihood):
    """Its `row` terms stop at the risk r. The rest follows from the other rows' risks."""

    ties: Ties
    mean_weight: float
    """Risk sets are counted in rows of this weight, so that the weights' scale never matters."""
    tilt: str = "1"
    """As in RiskSets."""
    is_sum_over_rows: ClassVar[bool] = False

    @property
    def own_error(self) -> float:
        return 1e-5 if self.ties.are_banded else 0.0

    def for_subsample(self) -> Likelihood:
        return replace(self, row_count=PILOT_ROWS, ties=replace(self.ties, slots=PILOT_SLOTS))

    def summed(
        self,
        session: Session,
        rows: str,
        n: int,
        theta: Array,
        information: Information | None,
        by: Factor | None = None,
    ) -> Moments:
        if isinstance(last := session.kept.pop(_LAST_PASS, None), _LastPass):
            last.sets.release()
        sets = self._risk_sets(session, rows, theta, by is not None, bool(information))
        terms = {
            "deviance": f"-2 * y * (eta - mean_log + {double(math.log(self.mean_weight))})",
            "score": f"{product('y', self.tilt)} - risk * exposure",
            "expected": "risk * exposure",
        }
        layers = [*self.row.layers, *sets.exposures(), terms]
        row = RowTerms.observed(layers, ["score"], [["expected"]])
        plain = Likelihood(self.expansion_layers, self.predictors, row, self.row_count)
        summed = plain.summed(session, rows, n, theta, information, by)
        if summed.matrix is not None:
            products = sets.products_of_means(by.size if by else 1)
            with np.errstate(invalid="ignore"):  # a trial step may overflow
                summed = replace(summed, matrix=summed.matrix - (products if by else products[0]))
        if information and by is None:
            session.kept[_LAST_PASS] = _LastPass(self, rows, theta, sets)
        else:
            sets.release()
        return summed

    def scores(self, theta: Array) -> Scores:
        raise NotImplementedError("A row's score depends on the other rows: see scores_among.")

    def scores_among(self, session: Session, rows: str, theta: Array) -> Scores:
        layers, residuals = self.residuals(session, rows, theta)
        return Scores([*self.layers(theta), *layers], as_vector(residuals))

    def residuals(
        self, session: Session, rows: str, theta: Array, prefix: str = ""
    ) -> tuple[list[dict[str, str]], list[str]]:
        """The layers follow `layers(theta)`, and their columns begin with the prefix."""
        if isinstance(last := session.kept.pop(_LAST_PASS, None), _LastPass):
            if last.stands_for(self, rows, theta):
                return last.sets.residuals(prefix)
            last.sets.release()
        return self._risk_sets(session, rows, theta, theta.ndim == 2, True).residuals(prefix)

    def totals(self, batch: Batch, thetas: Array) -> Array:
        return self._in_each(batch, thetas, None).totals[0]

    def jacobians(self, batch: Batch, thetas: Array) -> Array:
        return self.totals_and_jacobians(batch, thetas)[1]

    def totals_and_jacobians(self, batch: Batch, theta: Array) -> tuple[Array, Array]:
        summed = self._in_each(batch, theta, "observed")
        with np.errstate(invalid="ignore"):
            return summed.totals[0], np.asarray(summed.matrix) @ self.to_vector

    def _in_each(self, batch: Batch, thetas: Array, information: Information | None) -> Moments:
        by, n = Factor(REPLICATE, batch.count), batch.n * batch.count
        return self.summed(batch.session, batch.reweighted(), n, thetas, information, by)

    def _risk_sets(
        self, session: Session, rows: str, theta: Array, are_several: bool, with_means: bool
    ) -> RiskSets:
        entries = np.flatnonzero(self.to_vector.any(axis=1)).tolist() if with_means else []
        rows, by = layered(rows, self.layers(theta)), [REPLICATE] if are_several else []
        return RiskSets(session, rows, self.ties, self.vector, entries, by, self.tilt)


@dataclass(frozen=True)
class _LastPass:
    """The risk sets of the latest Hessian, which are those of the variance if Newton ends there."""

    likelihood: PartialLikelihood
    rows: str
    theta: Array
    sets: RiskSets

    def stands_for(self, likelihood: PartialLikelihood, rows: str, theta: Array) -> bool:
        own = self.likelihood
        return (
            own.predictors is likelihood.predictors
            and own.expansion_layers is likelihood.expansion_layers
            and (own.ties, own.tilt) == (likelihood.ties, likelihood.tilt)
            and (self.rows, self.theta.shape) == (rows, theta.shape)
            and own.movement(theta - self.theta) <= TOLERANCE
        )


def as_vector(values: list[str]) -> RowVector:
    return RowVector([Block((), value) for value in values])
