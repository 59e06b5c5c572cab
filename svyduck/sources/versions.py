"""The one check of whether a source has changed: its files' stamps, or else a checksum.

The checksum is summed in the same reading as the estimate, over every column that the call uses.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

from svyduck.engines.session import Session
from svyduck.engines.templates import ANY_HASH, aggregate, select
from svyduck.errors import source_changed
from svyduck.expressions.quoting import identifier
from svyduck.expressions.scope import Column, Kind
from svyduck.sources.base import Binding

_MODULUS = 2**31 - 1
_MOST_ARGUMENTS = 100


@dataclass(frozen=True)
class Version:
    """A source as one reading found it."""

    of_design: Hashable
    """It covers the columns of the design and its weighting steps."""
    whole: Hashable
    """It covers the analyses' columns too."""
    hashed: tuple[tuple[str, ...], tuple[str, ...]] | None = None
    """SQL for the values in each checksum, where there are no stamps."""


class ChangeCheck:
    """Notes the columns that a call uses. `expected` is a version that it must find again."""

    def __init__(self, session: Session, binding: Binding, expected: Version | None) -> None:
        self._session, self._binding, self._expected = session, binding, expected
        self._of_design: dict[str, Column] = {}
        self._of_analyses: dict[str, Column] = {}
        if expected and (binding.stamps or expected.hashed is None):
            self._require(Version(binding.stamps, binding.stamps))

    def note_design(self, columns: Iterable[Column]) -> None:
        self._of_design |= {column.engine_name: column for column in columns}

    def note_analysis(self, columns: Iterable[Column]) -> None:
        self._of_analyses |= {column.engine_name: column for column in columns}

    def row_hashes(self) -> dict[str, str]:
        """Columns to read beside all the others, once those have been noted."""
        if self._binding.stamps:
            return {}
        of_design, others = self._hashed()
        return {
            "design_hash": _as_summand(_hash(of_design)),
            "row_hash": _as_summand(_hash([_hash(of_design), *others])),
        }

    def sums(self) -> dict[str, str]:
        """Aggregates of the `row_hashes`, under the same names."""
        return {name: f"CAST(sum({name}) AS BIGINT)" for name in self.row_hashes()}

    def version(self, rows: str) -> Version:
        """`rows` have the `row_hashes` or their `sums`. It raises if it is not the one expected."""
        stamps = self._binding.stamps
        if stamps:
            return Version(stamps, stamps)
        of_design, whole = self._session.fetch(aggregate(rows, self.sums())).row(0)
        self._require(version := Version(of_design, whole, self._hashed()))
        return version

    def version_by_scan(self) -> Version:
        """For a small source, such as control totals."""
        return self.version(select(self._binding.sql, self.row_hashes()))

    def _hashed(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        if self._expected and self._expected.hashed:
            return self._expected.hashed
        others = {n: c for n, c in self._of_analyses.items() if n not in self._of_design}
        return self._values(self._of_design), self._values(others)

    def _values(self, columns: dict[str, Column]) -> tuple[str, ...]:
        values = []
        for name, column in sorted(columns.items()):
            sql = identifier(name)
            if column.type.kind is Kind.FLOAT and self._binding.is_computed:
                # Sums in a query may differ in their last digits, so this rounds to ten.
                scaled = f"{sql} * 1048577e0"
                sql = f"{scaled} - ({scaled} - {sql})"
            values.append(sql)
        return tuple(values)

    def _require(self, version: Version) -> None:
        if self._expected and version.whole != self._expected.whole:
            raise source_changed()


def checksum(values: Iterable[str]) -> str:
    """SQL for a number in each row, whose sum tells one set of rows from another."""
    return _as_summand(_hash(values))


def _hash(values: Iterable[str]) -> str:
    values = list(values)
    if len(values) > _MOST_ARGUMENTS:
        starts = range(0, len(values), _MOST_ARGUMENTS)
        return _hash(_hash(values[start : start + _MOST_ARGUMENTS]) for start in starts)
    return f"hash({', '.join([*(values or ['1']), ANY_HASH])})"


def _as_summand(hashed: str) -> str:
    return f"CAST({hashed} % {_MODULUS} AS INTEGER)"
