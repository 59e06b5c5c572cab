"""Keeps each PSU's factors as a list, so that a row takes one join for all the made replicates."""

from collections.abc import Callable
from functools import cached_property

from svyduck.designs.replicates.unit_sums import repays_a_statement
from svyduck.designs.replicates.variance import MOST_AT_ONCE
from svyduck.designs.strata import Strata
from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate, select
from svyduck.expressions.quoting import array
from svyduck.inference.arrays import Integers
from svyduck.totals.vector import REPLICATE

# Listing a factor takes about as long as several rows then save.
_ROWS_PER_UNIT = 16
# The engine cannot spill lists to disk while it sorts them.
_MOST_FACTORS, _BYTES_PER_FACTOR = 2_000_000, 100


class FactorLists:
    """Its table is made when it is first wanted."""

    def __init__(
        self, session: Session, stage: Strata, replicates: int, factors: Callable[[], str]
    ) -> None:
        """`factors` gives rows of the PSU's keys, `replicate` and `replicate_factor`."""
        self._session, self._stage, self._replicates = session, stage, replicates
        self._keys, self._factors = stage.columns.unit_keys, factors

    def pay(self, n: int, chosen: Integers) -> bool:
        """Whether they are quicker, for n rows, than working out each row's factors."""
        are_large = self._stage.units * _ROWS_PER_UNIT <= n
        # A join copies a row's list, and the engine may choose to join after repeating the rows.
        are_short = len(chosen) <= MOST_AT_ONCE
        return are_large and are_short and repays_a_statement(n, self._replicates) and self._fit

    def of(self, chosen: Integers) -> str:
        """Rows of the PSU's keys and its `factors` under the chosen replicates."""
        lists = {"factors": array(f"factors[{number}]" for number in chosen + 1)}
        return select(self._table, {key: key for key in self._keys} | lists)

    @cached_property
    def _fit(self) -> bool:
        count = self._stage.units * self._replicates
        return count <= _MOST_FACTORS and self._session.fits(count * _BYTES_PER_FACTOR)

    @cached_property
    def _table(self) -> str:
        lists = {"factors": f"list(replicate_factor ORDER BY {REPLICATE})"}
        return self._session.store("factors", aggregate(self._factors(), lists, self._keys))
