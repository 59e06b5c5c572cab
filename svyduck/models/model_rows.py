"""A model's rows in the engine: all of them, their cells, and a subsample."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

from svyduck.analysis.categories import Categories
from svyduck.analysis.groups import Groups
from svyduck.designs.base import Sample
from svyduck.designs.equations import Patterns
from svyduck.engines.session import Session
from svyduck.engines.templates import layered
from svyduck.expressions.formula import Atom, Terms
from svyduck.inference.arrays import Array
from svyduck.models.cells import Cells, at_both_ends
from svyduck.models.coding import ModelColumn, model_columns
from svyduck.models.curves import NumberColumns
from svyduck.models.ranges import ValueRange
from svyduck.models.subsample import Subsample
from svyduck.sources.dataset import Dataset
from svyduck.totals.vector import Factor, Factors

PILOT_ROWS = 100_000
# A subsample may have up to four times as many, within these shares of the rows and this size.
_SHARE_PER_COLUMN, _LARGEST_SHARE, _MOST_PILOT_VALUES = 1 / 2_000, 1 / 20, 6_000_000


@dataclass(frozen=True)
class Known:
    """What a model's passes found of its rows, before any fitting."""

    n: int
    total_weight: float
    ranges: dict[str, ValueRange]
    categories: dict[str, Categories]
    are_few: bool
    """Whether they were summed into cells."""
    knots: dict[Atom, Array]
    """For each spline whose knots are quantiles, a row of them for each group."""
    df: float = 0.0
    without_nan: frozenset[str] = frozenset()
    """Numbers that are never NaN in a row that would otherwise count."""

    @property
    def coding(self) -> tuple[Hashable, ...]:
        """Coefficients compare only where this is the same."""
        categories = (tuple(listed.labels) for listed in self.categories.values())
        return (*categories, *(knots.tobytes() for knots in self.knots.values()))


@dataclass(frozen=True)
class ModelRows:
    """Each table has the response `y`, the weight `w`, any `offsets`, and the variables."""

    sample: Sample
    cells: Cells | None
    subsample: Callable[[], str] | None
    layers: list[dict[str, str]]
    """From the sample's columns to those."""
    known: Known
    terms: Terms
    numbers: dict[Atom, NumberColumns]
    factors: dict[Atom, tuple[Factor, Categories]]
    outcome: tuple[Factor, Categories] | None = None
    """The response, if it is a category."""
    groups: Groups | None = None

    @property
    def grouping(self) -> Factors:
        return (self.groups.factor,) if self.groups else ()

    @property
    def session(self) -> Session:
        return self.sample.session

    @property
    def rows(self) -> str:
        return layered(self.sample.rows, self.layers)

    @property
    def summed(self) -> str:
        """The rows or, if they have few combinations, their cells. Sums of w times a term agree."""
        return layered(self.cells.table, self.layers) if self.cells else self.rows

    @property
    def summed_count(self) -> int:
        return self.cells.count if self.cells else self.n

    @property
    def pilot(self) -> str | None:
        """PILOT_ROWS of the rows or a few times that, if `summed` has many more."""
        return layered(self.subsample(), self.layers) if self.subsample else None

    @property
    def n(self) -> int:
        return self.known.n

    @property
    def total_weight(self) -> float:
        return self.known.total_weight

    @property
    def response(self) -> ValueRange:
        return self.known.ranges["y"]

    @property
    def offset(self) -> ValueRange | None:
        return self.known.ranges.get("offsets")

    def smallest_first(self) -> list[tuple[str, int]]:
        """Tables with their lengths, for a question that a subsample may be enough to settle."""
        whole = self.summed, self.summed_count
        return [(self.pilot, PILOT_ROWS), whole] if self.pilot else [whole]

    def patterns(self, *, is_linear_in_response: bool) -> Patterns | None:
        keys = [factor.column for factor, _ in self.factors.values()]
        keys += [self.outcome[0].column] if self.outcome and self.outcome[0].column != "y" else []
        keys += [column for number in self.numbers.values() for column in number.names]
        keys += ["offsets"] if self.offset else []
        if self.cells:
            return Patterns(self.rows, ["y", *keys], self.summed_count)
        y, replicates = self.response, self.sample.summary.replicates
        is_worthwhile = replicates and keys and y.low < y.high and is_large(self.sample)
        if not (is_linear_in_response and is_worthwhile):
            return None
        return at_both_ends(self.session, self.rows, self.n, keys, (y.low, y.high))

    def columns(self) -> list[ModelColumn]:
        categories = {atom: listed for atom, (_, listed) in self.factors.items()}
        return model_columns(self.terms, categories, self.numbers)


def is_large(sample: Sample) -> bool:
    return sample.summary.rows * (1 + (sample.summary.replicates or 0)) >= 4 * PILOT_ROWS


def may_be_large(dataset: Dataset) -> bool:
    """Whether there could be enough rows for a subsample, before any has been read."""
    rows = dataset.binding.fixed_rows
    return rows is None or rows >= 4 * PILOT_ROWS


def subsample_of(
    sample: Sample, known: Known, columns: list[str], numbers: dict[str, str], width: int
) -> Subsample | None:
    """None unless there are many rows. `numbers` has the sample's column for each number.

    A larger one spares passes, which matters with more rows or a greater `width` of the model.
    """
    ranges = {column: known.ranges[name] for name, column in numbers.items()}
    counted = sample.with_counts(known.n, sample.summary.df)
    wanted = known.n * min(width * _SHARE_PER_COLUMN, _LARGEST_SHARE)
    size = max(min(int(wanted), 4 * PILOT_ROWS, _MOST_PILOT_VALUES // len(columns)), PILOT_ROWS)
    # It counts the units if some rows are left out. With few numbers, they also tell rows apart.
    needs_units = known.n < sample.summary.rows or len(numbers) < 3
    subsample = Subsample(counted, columns, ranges, known.total_weight, size, {}, needs_units)
    return subsample if known.n >= 4 * PILOT_ROWS else None
