"""What is wanted of a plan's rows, and whether the engine should hold a copy of them."""

from dataclasses import dataclass, replace
from typing import Literal

from svyduck.sources.dataset import Dataset

Passes = Literal["few", "many", "copy"]
"""How often the rows will be read. With "copy" they must be stored whatever that costs."""

# With fewer rows, opening the files again takes longer than copying them.
FEWEST_UNCOPIED = 400_000
# Roughly what a stored row takes.
_DESIGN_BYTES, _COLUMN_BYTES = 20, 5


@dataclass(frozen=True)
class RowRequest:
    """Rows count if they are in the domain, have weight, and meet `complete`."""

    columns: dict[str, str]
    complete: str = "TRUE"
    """A condition on the columns."""
    passes: Passes = "many"
    strict: bool = True
    """If not, a design that allows no variance is accepted."""

    def with_columns(self, more: dict[str, str]) -> "RowRequest":
        return replace(self, columns=self.columns | more)

    def can_reread(self, dataset: Dataset) -> bool:
        return dataset.is_fixed and dataset.session.reads_files_again and self.passes != "copy"

    def needs_copy(self, dataset: Dataset, design_columns: int = 0) -> bool:
        """A copy costs about three readings of Parquet, and more than any if it goes to disk."""
        rows, session = dataset.binding.fixed_rows, dataset.session
        if rows is None or not self.can_reread(dataset):
            return True
        if self.passes == "few" and rows >= FEWEST_UNCOPIED:
            return False
        columns = len(self.columns) + design_columns
        return session.fits(rows * (_DESIGN_BYTES + _COLUMN_BYTES * columns))
