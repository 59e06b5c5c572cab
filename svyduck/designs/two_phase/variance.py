"""The unbiased two-phase variance of Särndal, Swensson and Wretman, in time linear in the rows.

For second-phase totals a, the first phase's quadratic form Q, and selection probabilities π:

    first phase   a'Qa - Σ Qᵢᵢ·c·aᵢ² + Σ κ·a(g)'Q·a(g)
    second phase  Σ c·aᵢ² - Σ κ·A(g)²

where a(g) is a within second-phase stratum g and A(g) its sum, κ = (1 - π)/(m - 1) for its m
selected rows, and c = 1 - π + κ. Under Poisson selection κ = 0.

All but the sums of aᵢ² follow from totals by first-phase unit and second-phase stratum. Those sums
cancel where Qᵢᵢ = 1, as it is for PSUs drawn with replacement.
"""

from dataclasses import dataclass, replace

from svyduck.designs.covariance import sum_stages
from svyduck.designs.forms import as_variance
from svyduck.designs.strata import Strata
from svyduck.engines.session import Session
from svyduck.engines.templates import render, select
from svyduck.inference.arrays import Array, zero_variance
from svyduck.totals.vector import RowValues, product

_C = "(1 - 1 / expansion + kappa)"


@dataclass(frozen=True)
class PhaseVariance:
    """The covariance of totals, or its diagonal, from tables of (keys, entry, total)."""

    session: Session
    first: list[Strata]
    second: Strata
    lonely: str
    is_poisson: bool

    @property
    def keys(self) -> list[str]:
        """They name a cell."""
        return [*self.first[-1].columns.unit_keys, *self.second.columns.stratum_keys, "kappa"]

    @property
    def row_keys(self) -> list[str]:
        return [*self.keys, "row_id", "expansion"]

    @property
    def cell_count(self) -> int:
        last = self.first[-1]
        return min(last.key_count * self.second.strata, last.rows)

    @property
    def can_split(self) -> bool:
        """Whether no row's square is subtracted, which would hide a loss of digits in their sum."""
        is_inflated = self.lonely in ("adjust", "average")
        return not (is_inflated and any(stage.lonely for stage in self.first))

    @property
    def _stages(self) -> list[Strata]:
        return [stage for stage in self.first if stage.adds_variance]

    @property
    def _squares_cancel(self) -> bool:
        psus = self.first[0]
        return bool(psus.columns.own_units) and not psus.columns.fpc and not psus.lonely

    def of_cells(self, totals: str, size: int, *, full: bool) -> Array:
        """All but the rows' squares."""
        units = self._stages[-1].columns.unit_keys if self._stages else []
        result = self._pairs(totals, units, size, full)
        if self.is_poisson:
            return result
        keys = self.second.columns.stratum_keys
        return result + sum_stages(self.session, [self.second], totals, keys, size, "", full=full)

    def with_squares(self, values: RowValues) -> RowValues | None:
        if self._squares_cancel:
            return None
        rows, diagonal = self._with_diagonal(values.rows)
        weight = f"{_C} * greatest(1 - ({diagonal}), 0e0)"  # it could be less only by rounding
        if self._stages and not (last := self._stages[-1]).columns.own_units:
            weight += f" + second_multiplier{last.columns.number} * (1 + kappa)"
        square = product(f"({weight})", values.multiplier, values.multiplier)
        return RowValues(select(rows, {"square": square}, keep=True), values.vector, "square")

    def of_rows(self, totals: str, size: int, *, full: bool) -> Array:
        """All of it, from totals by `row_keys`."""
        if self._squares_cancel:
            return self.of_cells(totals, size, full=full)
        return self.first_phase(totals, size, full) + self.second_phase(totals, size, full)

    def first_phase(self, totals: str, size: int, full: bool) -> Array:
        """The first phase's variance, estimated from the second phase's rows."""
        if not self._stages:
            return zero_variance(size, full=full)
        rows, diagonal = self._with_diagonal(totals)
        squares = self._row_products(rows, f"{_C} * ({diagonal})", size, full)
        return self._pairs(totals, self._unit_or_row_keys, size, full) - squares

    def second_phase(self, totals: str, size: int, full: bool) -> Array:
        if self.is_poisson:
            return self._row_products(totals, _C, size, full)
        keys = [*self.second.columns.stratum_keys, "row_id"]
        return sum_stages(self.session, [self.second], totals, keys, size, "", full=full)

    def fully_known(self, totals: str, size: int, full: bool) -> Array:
        """a'Qa, for totals by row over the whole first phase."""
        return self._form(totals, self._unit_or_row_keys, size, full, [])

    @property
    def _unit_or_row_keys(self) -> list[str]:
        last = (self._stages or self.first)[-1].columns
        return [*last.stratum_keys, *(last.own_units or ["row_id"])]

    def _pairs(self, totals: str, units: list[str], size: int, full: bool) -> Array:
        """a'Qa + Σ κ·a(g)'Q·a(g)."""
        result = self._form(totals, units, size, full, [])
        if self.is_poisson:
            return result
        scaled = f"(SELECT * REPLACE (total * sqrt(kappa) AS total) FROM {totals})"
        return result + self._form(scaled, units, size, full, self.second.columns.stratum_keys)

    def _form(self, totals: str, keys: list[str], size: int, full: bool, split: list[str]) -> Array:
        return sum_stages(
            self.session, self._stages, totals, keys, size, self.lonely, full=full, split=split
        )

    def _with_diagonal(self, rows: str) -> tuple[str, str]:
        """The rows with more columns, and SQL in those for Qᵢᵢ."""
        parts = []
        for stage in self._stages:
            number, adjust = stage.columns.number, self.lonely == "adjust" and stage.lonely > 0
            columns = [f"second_diagonal{number}", f"second_multiplier{number}"]
            table = render("diagonal", stage=stage, adjust=adjust, columns=columns)
            with_diagonal = replace(stage, table=f"({table})")
            rows = f"({render('with_stratum', rows=rows, stage=with_diagonal, columns=columns)})"
            parts.append(columns[0])
        return rows, " + ".join(parts) or "0e0"

    def _row_products(self, totals: str, weight: str, size: int, full: bool) -> Array:
        weighted = select(totals, {"square": weight}, keep=True)
        entries = self.session.fetch(render("row_products", totals=weighted, full=full))
        return as_variance(entries, size, full=full)
