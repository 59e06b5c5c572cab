"""A vector defined on every row, in which a set of indicators is one integer code."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from svyduck.engines.templates import Lookup
from svyduck.expressions.quoting import balanced_sum, double, doubles, number_list
from svyduck.inference.arrays import Array, Integers

REPLICATE = "replicate"
# From here on, a join repays the time that it takes to plan.
MANY_ROWS = 200_000
_MOST_MERGED = 2_500
# A list is searched from its start, so more categories than this are hashed instead.
MOST_LISTED = 100


@dataclass(frozen=True, order=True)
class Factor:
    """A column of codes from 1 to `size`."""

    column: str
    size: int
    from_dictionary: bool = field(default=False, compare=False)
    """Whether it is read from Parquet, where a list is indexed once for each distinct value.

    Such lists end with a spare 0, for the code that a dictionary's place for NULL may have.
    """
    is_coded_by_row: bool = field(default=False, compare=False)
    """Whether it is known to have no dictionary, even in Parquet."""
    may_be_missing: bool = field(default=False, compare=False)
    """Whether NULL is expected. Saying so spares a scan, and changes no sum."""
    in_runs: bool = field(default=False, compare=False)
    """Whether long runs of rows have the same code, so that few cells are in use at a time."""
    follows: "tuple[Factors, str] | None" = field(default=None, compare=False)
    """Some factors that come before it in a grouping, and a column that already has their cell."""

    def from_files(self) -> "Factor":
        return replace(self, from_dictionary=self.size <= MOST_LISTED and not self.is_coded_by_row)


Factors = tuple[Factor, ...]
Sum = tuple[Factors, str]
"""A value that is summed in each cell of some factors, which are its margin."""
Found = dict[Sum, tuple[Integers, Array]]
"""The cells that have rows, from 0, and the sum in each."""


def union(*sets: Factors) -> Factors:
    return tuple(sorted({factor for factors in sets for factor in factors}))


def cell_count(factors: Factors) -> int:
    return math.prod(factor.size for factor in factors)


def cell_sql(factors: Factors) -> str:
    """A row's cell, from 1, with the first factor varying fastest."""
    if len(factors) < 2:
        return factors[0].column if factors else "1"
    width = "INTEGER" if cell_count(factors) < 2**31 else "BIGINT"
    factors = _as_columns(factors)
    if any(factor.from_dictionary for factor in factors):
        return f"({' + '.join(_offsets(factors, width))})"
    first, rest = factors[0], cell_sql(factors[1:])
    return f"({first.column} + {first.size} * (CAST({rest} AS {width}) - 1))"


def grouping_sql(factors: Factors) -> str:
    """The same as `cell_sql`, but perhaps too narrow to add anything to."""
    is_listed = len(factors) > 1 and all(factor.from_dictionary for factor in _as_columns(factors))
    if is_listed and cell_count(factors) < 2**15:
        return f"({' + '.join(_offsets(factors, 'SMALLINT'))})"
    return cell_sql(factors)


def bounded(cell: str, factors: Factors) -> str:
    """The same as `cell`, which is their `cell_sql`, in a form that DuckDB can index an array by.

    It can lose track of the bounds of a list's entries, but knows those of a remainder. That costs
    about as much as hashing, so it pays only before the rows are repeated.
    """
    is_listed = any(factor.from_dictionary for factor in _as_columns(factors))
    return f"{cell} % {cell_count(factors) + 1}" if is_listed else cell


def _as_columns(factors: Factors) -> Factors:
    """With one in place of several, where a column already has their cell."""
    if factors and (follows := factors[-1].follows) and follows[0] == factors[:-1]:
        return Factor(follows[1], cell_count(factors[:-1])), factors[-1]
    return factors


def _offsets(factors: Factors, width: str) -> Iterator[str]:
    for place, factor in enumerate(factors):
        first, stride = (0 if place else 1), cell_count(factors[:place])
        if factor.from_dictionary:
            offsets = [first + stride * code for code in range(factor.size)]
            yield f"{number_list([*offsets, 0], width)}[{factor.column}]"
        else:
            yield f"({first} + {stride} * (CAST({factor.column} AS {width}) - 1))"


def as_code(sql: str, count: int) -> str:
    """As narrow as the codes allow, since they are stored for every row.

    It cannot fail. Saying so lets the engine work on a Parquet file's dictionary.
    """
    return f"TRY_CAST({sql} AS {'UTINYINT' if count < 256 else 'INTEGER'})"


def in_a_cell(factors: Factors) -> str:
    return " AND ".join(f"{factor.column} IS NOT NULL" for factor in sorted(factors))


def only_where(condition: str, value: str = "1") -> str:
    return value if condition == "TRUE" else f"CASE WHEN {condition} THEN {value} END"


def cells_within(factors: Factors, finer: Factors, cells: Integers) -> Integers:
    """For some cells of `finer`, the cell of `factors` that holds each. All count from 0."""
    if factors == finer:
        return cells
    coarse = np.zeros(cells.shape, dtype=cells.dtype)
    for place, factor in enumerate(factors):
        code = cells // cell_count(finer[: finer.index(factor)]) % factor.size
        coarse += code * cell_count(factors[:place])
    return coarse


def product(*terms: str) -> str:
    return " * ".join(term for term in terms if term != "1") or "1"


@dataclass(frozen=True)
class Block:
    """One entry for each cell of the factors: `value` in the row's own cell, and 0 elsewhere."""

    factors: Factors
    value: str = "1"
    first_phase: bool = False
    """In a two-phase design, whether it is totalled over the whole first phase."""
    adjusted: bool = True
    """Whether weighting steps change its total. They do not if the value cancels the weight."""

    @property
    def size(self) -> int:
        return cell_count(self.factors)


def entry_sql(block: Block, start: int) -> str:
    """The place in a vector of a row's entry, for a block that begins at `start`."""
    return f"{start - 1} + CAST({cell_sql(block.factors)} AS INTEGER)"


@dataclass(frozen=True)
class RowVector:
    """Blocks, one after another."""

    blocks: Sequence[Block]

    @cached_property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    def spans(self) -> Iterator[tuple[Block, slice]]:
        start = 0
        for block in self.blocks:
            yield block, slice(start, start + block.size)
            start += block.size

    def from_files(self) -> "RowVector":
        """The same for rows that are read from Parquet each time."""
        return RowVector(
            [replace(b, factors=tuple(f.from_files() for f in b.factors)) for b in self.blocks]
        )

    def bound(self, coefficients: Array, largest: Sequence[float]) -> float:
        """No row's inner product is larger, given a bound on each block's value."""
        spans = zip(self.spans(), largest, strict=True)
        return float(sum(np.abs(coefficients[span]).max() * size for (_, span), size in spans))

    def dot(self, coefficients: Array) -> str:
        """SQL for the inner product, with one vector or with each replicate's row of a matrix."""
        terms = (
            product(look_up(coefficients[..., s], b.factors), b.value) for b, s in self.spans()
        )
        return balanced_sum(list(terms))

    def dot_layers(self, coefficients: Array, name: str, row_count: int) -> list[dict[str, str]]:
        """The same as the column `name`, for about so many rows, none of which lacks a code."""
        copies = len(coefficients) if coefficients.ndim == 2 else 1
        is_indexed_once = copies == 1 and all(
            len(block.factors) < 2 and all(factor.from_dictionary for factor in block.factors)
            for block in self.blocks
        )
        if row_count * copies < MANY_ROWS or is_indexed_once:
            return [{name: self.dot(coefficients)}]
        tables: list[tuple[Block, Array]] = []
        most = min(_MOST_MERGED, 4 * _MOST_MERGED // copies)
        for block, span in sorted(self.spans(), key=lambda pair: -pair[0].size):
            _add_table(tables, block, coefficients[..., span], most)
        by_replicate = (Factor(REPLICATE, copies),) if coefficients.ndim == 2 else ()
        layers: list[dict[str, str]] = []
        terms = []
        for k, (block, values) in enumerate(tables):
            part = f"{name}_part{k}"
            if by_replicate and not block.factors:
                layers.append(PerReplicate({part: look_up(values)}))
            elif not block.factors:
                part = look_up(values)
            elif by_replicate and block.factors[0].from_dictionary:
                # In files, a join would carry every replicate's column along with each row.
                layers.insert(0, {(cell := f"{part}_cell"): cell_sql(block.factors)})
                layers.append(ReplicateLookup(part, values, cell))
            else:
                cell, listed = cell_sql(block.factors + by_replicate), values.ravel().tolist()
                layers.append(Lookup(part, doubles(listed), values.size, cell))
            terms.append(product(part, block.value))
        return [*layers, {name: balanced_sum(terms)}]


def _add_table(tables: list[tuple[Block, Array]], block: Block, values: Array, most: int) -> None:
    """Blocks with the same value share a table by their joint cells, while that stays small."""
    for place, (other, held) in enumerate(tables):
        factors = tuple(dict.fromkeys(other.factors + block.factors))
        if other.value == block.value and cell_count(factors) <= max(most, other.size):
            cells = np.arange(cell_count(factors))
            first, second = (cells_within(part.factors, factors, cells) for part in (other, block))
            tables[place] = Block(factors, block.value), held[..., first] + values[..., second]
            return
    tables.append((block, values))


class PerReplicate(dict[str, str]):
    """A layer that depends on the replicate alone, and so may be worked out once for each."""


class ReplicateLookup(dict[str, str]):
    """A layer of one column, which is the entry `cell` in the replicate's row of a matrix."""

    def __init__(self, name: str, values: Array, cell: str) -> None:
        super().__init__({name: look_up(values, (Factor(cell, values.shape[1]),))})
        self._name, self._values, self._cell = name, values, cell

    def in_two(self) -> tuple[dict[str, str], dict[str, str]]:
        """A column with the replicate's short list, which is quicker to index, and that layer."""
        listed, size = f"{self._name}_list", self._values.shape[1]
        every, end = doubles(self._values.ravel().tolist()), f"{size} * {REPLICATE}"
        own_list = {listed: f"{every}[{end} - {size - 1} : {end}]"}
        return own_list, {self._name: f"{listed}[{self._cell}]"}


def look_up(values: Array, factors: Factors = ()) -> str:
    """SQL for the value in a row's cell. A matrix has a row of values for each replicate."""
    if values.ndim == 2:
        factors = (*factors, Factor(REPLICATE, len(values)))
    listed = values.ravel().tolist()
    if len(factors) == 1 and factors[0].from_dictionary:
        listed.append(0.0)
    return f"{doubles(listed)}[{cell_sql(factors)}]" if factors else double(listed[0])


@dataclass(frozen=True)
class RowValues:
    """`multiplier` times `vector` in each of `rows`. Rows that are left out count as zero."""

    rows: str
    vector: RowVector
    multiplier: str = "1"
    unused: frozenset[int] = frozenset()
    """Entries that nothing depends on, such as reference categories. They may count as zero."""
