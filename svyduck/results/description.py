"""What describe() returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import polars as pl

from svyduck.results.display import number
from svyduck.results.formatted import Reportable


@dataclass(frozen=True, repr=False)
class Description(Reportable):
    """A design's size and weights.

    `rows`, `strata`, `psus` and `lonely_strata` count the whole source. The others describe the
    `n` rows in the domain that have a non-zero weight. What a design lacks is None.
    `steps` has a row for each weighting step: the rows that it leaves, the range of the factors
    on their weights, and the effective size before and after.
    """

    rows: int
    n: int
    strata: int | None
    psus: int | None
    replicates: int | None
    df: float
    lonely_strata: int
    min_weight: float | None
    max_weight: float | None
    total_weight: float
    effective_size: float
    steps: pl.DataFrame | None = field(default=None, compare=False)
    _captions: Sequence[str] = field(default=(), compare=False)

    @property
    def table(self) -> pl.DataFrame:
        """One row, with a column for each figure."""
        names = [figure.name for figure in fields(self) if figure.compare]
        return pl.DataFrame({name: [getattr(self, name)] for name in names})

    def _view(self) -> tuple[Sequence[str], pl.DataFrame]:
        figures = {k: v for k, v in self.table.row(0, named=True).items() if v is not None}
        values = [number(value) for value in figures.values()]
        steps = [
            f"Step {k}, {step}: factors {number(low, 4)} to {number(high, 4)}, "
            f"effective size {number(before)} to {number(after)}"
            for k, (step, n, low, high, before, after) in enumerate(
                [] if self.steps is None else self.steps.rows(), 1
            )
            if n
        ]
        return [*self._captions, *steps], pl.DataFrame({"figure": list(figures), "value": values})
