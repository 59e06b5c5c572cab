"""The seam between a kind of model and the methods of a Fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, TypeVar

import numpy as np
import polars as pl

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.analysis.tally import Tally
from svyduck.designs.base import Sample, Summary, Variance
from svyduck.designs.batch import Batch
from svyduck.designs.equations import Equations, Solution
from svyduck.engines.log import Log
from svyduck.errors import SvyduckError
from svyduck.inference.arrays import Array, Mask
from svyduck.inference.restrictions import Restriction
from svyduck.models.matrix import ModelMatrix
from svyduck.models.response import Means
from svyduck.sources.dataset import Dataset
from svyduck.totals.vector import RowVector, product

Value = TypeVar("Value")
Scale = Literal["response", "link"]
COLLINEAR = "collinear with earlier terms, or has no rows"


class TermIndex(Protocol):
    """A model's terms, with the places of their coefficients."""

    def meanings(self) -> Sequence[Hashable]:
        """For each coefficient, what its term is, however that was written."""

    def bends(self) -> dict[int, frozenset[Hashable]]:
        """For each coefficient that makes a curve other than straight, those curves."""

    def all(self) -> dict[str, list[int]]: ...
    def find(self, text: str) -> list[int]: ...


@dataclass(frozen=True)
class Deviance:
    """A model's loss at its estimate, with weights scaled to mean 1."""

    mean: float
    dispersion: float | None
    """None where the family fixes it at 1."""
    information: Array
    """Half the Hessian of the mean deviance, or its expectation."""
    of: tuple[object, ...]
    """What is being modelled. Deviances compare only if this is the same."""

    @property
    def scale(self) -> float:
        return 1.0 if self.dispersion is None else self.dispersion


@dataclass(frozen=True)
class Coefficients:
    """An estimate, in whatever coordinates θ suit the model's arithmetic."""

    names: list[str]
    kept: Mask
    notes: list[str | None]
    theta: Array
    to_coefficients: Array
    covariance: Array
    terms: TermIndex
    n: int
    deviance: Deviance | None
    inflation: float = 1.0
    """A small-sample factor that `covariance` includes."""

    def restriction(self, places: list[int], values: Array) -> Restriction:
        """That some coefficients, all of them kept, have these values."""
        return Restriction.of(self.to_coefficients[(np.cumsum(self.kept) - 1)[places]], values)

    @property
    def simple_covariance(self) -> Array:
        """The covariance that a simple random sample of n rows would give, were the model true."""
        assert self.deviance is not None
        inverse = np.linalg.inv(self.deviance.information)
        return np.asarray(inverse * self.deviance.scale / self.n, dtype=float)


@dataclass(frozen=True)
class Restricted:
    """The estimate under a restriction."""

    theta: Array
    rise: float
    """In the mean deviance, where the model has one."""


@dataclass(frozen=True)
class Departures:
    """One-step estimates of some parameters that the model takes to be zero, for a score test."""

    values: Array
    variance: Variance
    simple_covariance: Array
    to_coefficients: Array


class Profile(ABC):
    """Solves the model again with some coefficients fixed."""

    def prepare(self, restrictions: Sequence[Restriction]) -> None:  # noqa: B027
        """These are about to be asked for, from the estimate, and may share their passes."""

    @abstractmethod
    def restrict(self, restriction: Restriction, near: Array) -> Restricted:
        """Starting from `near`. Raises ConvergenceError if there is no solution."""


class Scored(Profile):
    """It also gives the model's equations at any θ, for score limits."""

    @abstractmethod
    def jacobian(self, theta: Array) -> Array:
        """Minus the derivative of the estimating equations, per unit of weight."""

    @abstractmethod
    def combination(self, theta: Array, weights: Array) -> tuple[float, float]:
        """The value and the variance of a linear combination of the equations."""


class Refit(Scored, Equations):
    """A model on its rows."""

    sample: Sample
    rows: str
    to_vector: Array
    """The equations are this matrix's transpose times the scores."""

    @abstractmethod
    def unweighted(self) -> tuple[Array, Array]:
        """The estimate with equal weights, and the Jacobian there."""

    @abstractmethod
    def fitted(self) -> str:
        """The rows with the response `y`, its prediction `mu` and their `deviance`."""

    def solution(self) -> Solution:
        """The estimate, for a model that has a `formula`."""
        raise NotImplementedError

    def unequal_slopes(self) -> Departures:
        """For a model that `is_ordinal`."""
        raise NotImplementedError

    def targets(self, theta: Array) -> Array:
        """What the equations' totals must equal."""
        return np.zeros((*theta.shape[:-1], len(self.to_vector)))

    def totals(self, batch: Batch, thetas: Array) -> Array:
        return super().totals(batch, thetas) - self.targets(thetas)

    def combination(self, theta: Array, weights: Array) -> tuple[float, float]:
        scores = self.scores_among(self.sample.session, self.rows, theta)
        tally, slopes = Tally(), self.to_vector @ weights
        total = tally.total(product(scores.multiplier, f"({scores.vector.dot(slopes)})"))
        totals = tally.run(self.sample, scores.over(self.rows).rows)
        value = totals.values.item() - float(slopes @ self.targets(theta))
        return value, totals.variances(Formulas([total])).values.item()


@dataclass(frozen=True)
class Predicted:
    """SQL for a prediction, which is NULL if a predictor is missing and NaN if it is undefined."""

    value: str
    gradient: RowVector
    """In the coordinates that `to_vector` maps θ to."""
    to_vector: Array


@dataclass(frozen=True)
class Predictions:
    """New rows, with a prediction for each of the `outcomes`, or just one."""

    rows: str
    each: Sequence[Predicted]
    outcomes: pl.Series | None = None
    determined: str = "TRUE"
    """False in a row that needs a coefficient which could not be estimated."""


@dataclass(frozen=True)
class Formula:
    """The way from a formula's variables to the predictions."""

    matrix: ModelMatrix
    means: Means


class Model(ABC):
    """What was fitted, as numbers. It holds no rows."""

    title: str
    summary: Summary
    coefficients: Coefficients
    has_terms = True
    """Whether leaving a coefficient out is the same as setting it to zero."""

    @property
    @abstractmethod
    def kind(self) -> str:
        """What it is, as a refusal names it."""

    @property
    def labels(self) -> pl.DataFrame:
        """A row for each coefficient."""
        return pl.DataFrame({"term": self.coefficients.names})

    @property
    def coding(self) -> tuple[Hashable, ...]:
        """What the data taught about the terms. Coefficients compare only where it is the same."""
        return ()

    @property
    def ratio_name(self) -> str | None:
        """What the exponentials of its coefficients are called."""
        return None

    @property
    def references(self) -> dict[str, str]:
        """For each factor's first coefficient, a name for the category that it is against."""
        return {}

    def refusal(self, method: str, instead: str = "") -> SvyduckError:
        return SvyduckError(f"{method} does not apply to {self.kind}. {instead}".strip())

    def deviance_for(self, method: str, instead: str = "") -> Deviance:
        if self.coefficients.deviance is None:
            raise self.refusal(method, f"It needs a likelihood. {instead}")
        return self.coefficients.deviance

    @abstractmethod
    def ask_again(self, needs: Needs, method: str) -> Callable[[Reading], Refit]:
        """For a method that needs the rows, named in case it must be refused."""

    def profile(self) -> Profile | None:
        """One that needs no rows, if there is one."""
        return None

    def on_rows(
        self, origin: Origin, method: str, work: Callable[[Refit], Value], *, iterates: bool = False
    ) -> tuple[Value, Log]:
        """Reads the same rows again for some work, and gives the statements too."""
        return origin.follow_up(_FollowUp(self, method, work, iterates))

    def formula(self, method: str, scale: Scale) -> Formula:
        raise self.refusal(method, "It needs a model whose terms are those of a formula.")

    def predictions(
        self, dataset: Dataset, method: str, kept: Sequence[str], scale: Scale = "response"
    ) -> Predictions:
        """For the rows of another dataset, keeping the named columns of it."""
        raise self.refusal(method, "It has no prediction for a row.")

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def is_binary(self) -> bool:
        return False

    @property
    def is_ordinal(self) -> bool:
        return False

    @property
    def nuisance(self) -> tuple[str, ...]:
        """The names of any coefficients that are not on the scale of the linear predictor."""
        return ()


@dataclass(frozen=True)
class _FollowUp(Analysis[Value, tuple[Value, Log]]):
    """Some work on a fitted model's rows."""

    model: Model
    method: str
    work: Callable[[Refit], Value]
    iterates: bool

    def ask(self, needs: Needs) -> Callable[[Reading], Value]:
        refit = self.model.ask_again(needs, self.method)
        if self.iterates:
            needs.passes = "many"
        return lambda reading: self.work(refit(reading))

    def result(self, numbers: Value, origin: Origin) -> tuple[Value, Log]:
        return numbers, origin.log


def names_by_term(terms: TermIndex, names: Sequence[str]) -> dict[str, list[str]]:
    return {term: [names[place] for place in places] for term, places in terms.all().items()}


def notes_with(
    kept: Mask, on_kept: list[str | None] | None, on_others: Mapping[int, str] | None = None
) -> list[str | None]:
    """A note for each coefficient, from the design's on those that were kept."""
    remarks, reasons = iter(on_kept or []), on_others or {}
    return [
        next(remarks, None) if keep else reasons.get(j, COLLINEAR) for j, keep in enumerate(kept)
    ]


def equally_weighted(rows: str) -> str:
    return f"(SELECT * REPLACE (1e0 AS w) FROM {rows})"
