"""Draws a subsample that stands in for all the rows in a model's sums.

Heavy rows and those with extreme values weigh most in such sums, so they are the likeliest to be
drawn, and their weights are cut to match. So are those of a rare category, whose coefficient rests
on them alone. The draw is by a hash of the rows' values, so it is the same in any order and at any
run: the last digits of a fit depend on it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from svyduck.designs.base import Sample
from svyduck.engines.templates import ANY_HASH, aggregate, select
from svyduck.expressions.quoting import balanced_sum, double
from svyduck.inference.arrays import Array
from svyduck.models.ranges import ValueRange, find_ranges
from svyduck.totals.vector import Factor, look_up

_TICKETS = 2**31
# Rows with the same ticket are drawn together, and say little more than one of them would.
_MOST_ALIKE = 3
# In standard deviations.
_LEAST_TAIL = 6
# With far fewer rows drawn in some category, a fit takes more passes.
_ROWS_PER_CATEGORY = 2_000


@dataclass(frozen=True)
class Subsample:
    """How to draw about `size` of the rows that count in a sample, with their `columns`."""

    sample: Sample
    """Its rows have been counted."""
    columns: list[str]
    numbers: Mapping[str, ValueRange]
    """Of the columns that are numbers."""
    total_weight: float
    size: int
    category_sizes: Mapping[str, Sequence[int]] = field(default_factory=dict)
    """For some columns of codes, about how many rows have each code."""
    needs_units: bool = True

    @property
    def _every(self) -> list[str]:
        return [*self.sample.units[0].keys, *self.columns]

    def draw(self) -> str:
        """A table of `w`, the columns, and the keys of the rows' units if it `needs_units`."""
        session = self.sample.session
        # The numbers are cheaper to hash than all the columns, and usually tell the rows apart.
        drawn = self._drawn(
            list(self.numbers), 1, self._every if self.needs_units else self.columns
        )
        # To keep the files' order, DuckDB would set memory aside for each of their row groups.
        table = session.store("pilot", f"SELECT * FROM {drawn} ORDER BY ticket")
        counts = {"drawn": "count(*)", "apart": "count(DISTINCT ticket)"}
        [(count, apart)] = session.rows(aggregate(table, counts))
        if apart * _MOST_ALIKE >= max(count, self.size):
            return table
        if not self.needs_units:  # they may be all that tells the rows apart
            session.drop(table)
            return replace(self, needs_units=True).draw()

        # Whole rows repeat too where copies of a sample are stacked, and more are then drawn.
        whole_row = f"hash({', '.join(['ticket', *self._every, ANY_HASH])})"
        different = session.fetch(aggregate(table, {"rows": f"count(DISTINCT {whole_row})"})).item()
        session.drop(table)
        drawn = self._drawn(self._every, count / different if count else 1, self._every)
        return session.store("pilot", aggregate(drawn, {"w": "sum(w)"}, self._every))

    def first_rows_or_draw(self, categories: Mapping[str, int]) -> str:
        """For a fit whose result does not depend on it. `categories` counts those of each code."""
        session, names = self.sample.session, ", ".join(["w", *self._every])
        first = f"SELECT {names} FROM {self.sample.rows} LIMIT {self.size}"
        table = session.store("pilot", first)
        doubles = {f"CAST({column} AS DOUBLE)": whole for column, whole in self.numbers.items()}
        own = find_ranges(session, table, [*doubles], with_spreads=True)[0]
        counts = {f"seen_{code}": f"count(DISTINCT {code})" for code in categories}
        seen = session.rows(aggregate(table, counts))[0] if counts else ()
        are_alike = all(_are_alike(own[sql], whole) for sql, whole in doubles.items())
        if are_alike and seen == tuple(categories.values()):
            return table
        session.drop(table)
        return self.draw()

    def _drawn(self, hashed: list[str], copies: float, columns: list[str]) -> str:
        # The last digits of an adjusted weight depend on the order of its sums.
        values = ", ".join(["TRY_CAST(w AS FLOAT)", *hashed, ANY_HASH])
        ticket = f"CAST(hash({values}) & {_TICKETS - 1} AS INTEGER)"
        share = self.size * copies / self.sample.summary.n
        size = "abs(w)" if self.sample.summary.negative_weights else "w"
        chance = f"{double(self.size * copies / self.total_weight)} * {size} * {self._prominence()}"
        if added := self._chances_of_rare(copies):
            chance = f"({balanced_sum([chance, *added])})"
        kept = {name: name for name in columns} | {"ticket": ticket}
        kept["drawn_w"] = f"w * {double(share)} / least({chance}, 1e0)"
        drawn = select(self.sample.rows, kept, f"{ticket} < {double(_TICKETS)} * {chance}")
        return f"(SELECT * EXCLUDE (drawn_w), drawn_w AS w FROM {drawn})"

    def _chances_of_rare(self, copies: float) -> list[str]:
        """For each column with rare categories, SQL for the chance that a row's own adds."""
        sizes = {column: np.array(listed) for column, listed in self.category_sizes.items()}
        expected = {column: self.size * rows / rows.sum() for column, rows in sizes.items()}

        def lacking(column: str, wanted: int) -> Array:
            return np.asarray(np.maximum(wanted - expected[column], 0))

        # They may at most double the subsample.
        wanted = _ROWS_PER_CATEGORY
        while sum(np.minimum(lacking(c, wanted), sizes[c]).sum() for c in sizes) > self.size:
            wanted = wanted * 3 // 4
        chances = []
        for column, rows in sizes.items():
            if (added := lacking(column, wanted)).any():
                factor = self.sample.as_read(Factor(column, len(rows)))
                chances.append(look_up(copies * added / rows, (factor,)))
        return chances

    def _prominence(self) -> str:
        """Half is the same for all, and half a mean square of standard scores with long tails."""
        varying = {
            column: values
            for column, values in self.numbers.items()
            if 0 < _LEAST_TAIL * values.spread < values.reach
        }
        squares = []
        for column, values in varying.items():
            distance = f"(CAST({column} AS DOUBLE) - {double(values.mean)})"
            scale = double(1 / (2 * len(varying) * values.spread**2))
            squares.append(f"{distance} * {distance} * {scale}")
        return f"(5e-1 + {balanced_sum(squares)})" if squares else "1e0"


def _are_alike(part: ValueRange, whole: ValueRange) -> bool:
    is_as_wide = whole.spread / 2 < part.spread < 2 * whole.spread
    return is_as_wide and abs(part.mean - whole.mean) < whole.spread / 4
