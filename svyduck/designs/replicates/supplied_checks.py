"""Checks a full weight and its replicates, from sums that a pass over the rows can carry."""

import itertools
import math
import re
from collections.abc import Callable, Sequence

from svyduck.engines.templates import aggregate
from svyduck.errors import DesignError, EmptySource, listing
from svyduck.expressions.quoting import balanced_sum, double
from svyduck.sources.dataset import Dataset
from svyduck.sources.variable import Variable

_NAN = double(math.nan)


class WeightChecks:
    """For one reading, whose rows have the weight `w` and the replicates' `columns`."""

    def __init__(
        self, dataset: Dataset, weight: str, replicates: Sequence[Variable], columns: Sequence[str]
    ) -> None:
        self._dataset, self._weight, self._replicates = dataset, weight, replicates
        self._columns = columns
        is_copy = f"abs(CAST({columns[0]} AS DOUBLE) - w) <= 1e-4 * w"
        self.weight_sums = {
            "row_count": "count(*)",
            "w_low": "min(w)",
            "w_sum": f"sum(coalesce(w, {_NAN}))",
            "copies": f"count(CASE WHEN {is_copy} THEN 1 END)",
        }

    def replicate_sums(self, *, beside_totals: bool = False) -> dict[str, str]:
        """A statement that has each replicate's total anyway need not add them in every row."""
        doubles = [f"CAST({column} AS DOUBLE)" for column in self._columns]
        every = f"sum(coalesce({balanced_sum(doubles)}, {_NAN}))"
        if beside_totals:
            has_gap = " OR ".join(f"{column} IS NULL" for column in self._columns)
            totals = balanced_sum([f"sum({sql})" for sql in doubles])
            # Among these sums, an aggregate with a state of another size slows them by a quarter.
            gaps = f"sum(CAST({has_gap} AS DOUBLE))"
            every = f"CASE WHEN {gaps} > 0 THEN {_NAN} ELSE {totals} END"
        return {"w_sum": self.weight_sums["w_sum"], "replicate_sum": every}

    def check_weight(self, sums: str, *, from_pattern: bool) -> tuple[int, int]:
        """The numbers of all rows and of those `inside`, from a table with the `weight_sums`."""
        wanted = {
            name: f"{'min' if name == 'w_low' else 'sum'}({name})" for name in self.weight_sums
        }
        wanted["n"] = "sum(CASE WHEN inside THEN row_count ELSE 0 END)"
        rows, low, weight, copies, n = self._dataset.session.fetch(aggregate(sums, wanted)).row(0)
        if not rows:
            raise EmptySource
        if not math.isfinite(weight) or low < 0:
            fault = f"negative ({low:g})" if low is not None and low < 0 else "infinite"
            fault = "missing (NULL or NaN)" if math.isnan(weight) else fault
            raise DesignError(
                f"The weight {self._weight!r} is {fault} in some rows. "
                "If they should not count, give them a weight of zero."
            )
        first = self._replicates[0].text
        if copies == rows and from_pattern and re.search(r"\D0+$", first):
            raise DesignError(
                f"The pattern matches {first!r}, which is a copy of the full weight. "
                "Leave it out, as a pattern such as 'name[1-9]\\d*' does."
            )
        return int(rows), int(n)

    def check_replicates(self, sums: str) -> None:
        """From a table with the `replicate_sums` of all the rows."""
        wanted = {"weight": "sum(w_sum)", "replicated": "sum(replicate_sum)"}
        weight, replicated = self._dataset.session.fetch(aggregate(sums, wanted)).row(0)
        if not math.isfinite(replicated):
            raise self._missing_replicate()
        if weight and not 0.1 < (ratio := replicated / len(self._replicates) / weight) < 10:
            raise DesignError(
                f"The replicate weights average {ratio:.3g} times the weight {self._weight!r}, "
                "so they are on another scale. Rescale the weight, as in weight='w / 100', or if "
                "they are multipliers list them as 'w * rep1', ..."
            )

    def _missing_replicate(self) -> DesignError:
        bad = {
            f"replicate{r}": f"bool_or(NOT coalesce(isfinite({v.as_number('weight')}), FALSE))"
            for r, v in enumerate(self._replicates)
        }
        are_bad = self._dataset.session.fetch(aggregate(self._dataset.rows, bad)).row(0)
        names = listing(itertools.compress((v.text for v in self._replicates), are_bad), most=3)
        return DesignError(
            f"The replicate weight {names} is missing (NULL or NaN) or infinite in some rows. "
            "Check the join that added it, or give those rows zero."
        )


class OwedCheck:
    """The replicates' check, put off until they are read, so that it may share that pass."""

    def __init__(self, checks: WeightChecks, rows: str, on_passing: Callable[[], None]) -> None:
        self._checks, self._rows, self._on_passing = checks, rows, on_passing
        self._is_settled = False

    def sums_beside_totals(self) -> dict[str, str]:
        """Those that it still needs."""
        return {} if self._is_settled else self._checks.replicate_sums(beside_totals=True)

    def settle(self, summed: str | None = None) -> None:
        """From a table with those sums of every row, or else by a scan of its own."""
        if not self._is_settled:
            checks = self._checks
            checks.check_replicates(summed or f"({aggregate(self._rows, checks.replicate_sums())})")
            self._on_passing()
            self._is_settled = True
