"""Sums a model's rows within PSUs, so that made replicates can scale the sums and not the rows."""

from dataclasses import replace

from svyduck.designs.equations import Patterns
from svyduck.designs.strata import Strata
from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate
from svyduck.totals.entries import sparse_sum_count, sparse_totals
from svyduck.totals.vector import RowValues, product

# Below so many rows times replicates, one more statement costs more than it saves.
_FEWEST_REPEATED_ROWS = 2_000_000
# Planning a statement takes time in the square of its sums.
_MOST_SUMS = 600


def repays_a_statement(n: int, replicates: int) -> bool:
    return n * replicates >= _FEWEST_REPEATED_ROWS


class UnitSums:
    """It keeps its last table, since each batch of replicates asks for the same one."""

    def __init__(self, session: Session, stage: Strata, replicates: int) -> None:
        self._session, self._stage, self._replicates = session, stage, replicates
        self._keys = stage.columns.unit_keys
        self._last: tuple[str, str] | None = None

    def entries(self, values: RowValues, n: int) -> str | None:
        """A table of (the PSU's keys, entry, total), unless it might be longer than the n rows."""
        if not self._pays(values.vector.size, n) or sparse_sum_count(values.vector) > _MOST_SUMS:
            return None
        return self._stored(sparse_totals(self._session, values, self._keys))

    def patterns(self, patterns: Patterns, n: int) -> Patterns:
        """The same, with a row for each pattern in each PSU if those are fewer than the n rows."""
        if not self._pays(patterns.count, n):
            return patterns
        weight = {"w": f"sum({product('w', patterns.share)})"}
        summed = aggregate(patterns.rows, weight, [*self._keys, *patterns.keys])
        return replace(patterns, rows=self._stored(summed), share="1")

    def _pays(self, sums_each: int, n: int) -> bool:
        return self._stage.units * sums_each <= n and repays_a_statement(n, self._replicates)

    def _stored(self, sql: str) -> str:
        if self._last is None or self._last[0] != sql:
            if self._last:
                self._session.drop(self._last[1])
            self._last = sql, self._session.store("unit_sums", sql)
        return self._last[1]
