"""A two-phase sample's rows, which are numbered only for the work that needs it."""

from dataclasses import dataclass, replace

import numpy as np

from svyduck.designs.base import LinearizedSample, Summary, Tabulation, Totals, Variance
from svyduck.designs.counting import Units
from svyduck.designs.covariance import number_rows
from svyduck.designs.equations import Linearization
from svyduck.designs.forms import FormRule, FormSample
from svyduck.designs.linearized import Linearized
from svyduck.designs.split import split_sandwich
from svyduck.designs.tabulation import CellTotals, store_cells
from svyduck.designs.two_phase.variance import PhaseVariance
from svyduck.engines.session import Session
from svyduck.engines.templates import ROW_ID, aggregate, select
from svyduck.errors import DesignError
from svyduck.inference.arrays import Array, Mask
from svyduck.inference.jacobian import Jacobian
from svyduck.totals.vector import RowVector


@dataclass
class TwoPhaseSample(LinearizedSample):
    """Its table has the whole first phase, of which the selected rows can count."""

    session: Session
    table: str
    summary: Summary
    variance: PhaseVariance
    fixed_df: float | None
    is_stored: bool

    def __post_init__(self) -> None:
        psus, second = self.variance.first[0].columns, self.variance.second.columns
        self.units = [Units(psus.stratum_keys, psus.own_units), Units(second.stratum_keys, [])]

    def sandwich(self, linear: Linearization) -> Variance:
        if self.variance.can_split:
            covariance = split_sandwich(self.session, self.variance, linear, self.summary.n)
            if covariance is not None:
                return Variance(covariance)
        numbered = replace(linear, rows=number_rows(self.session, linear.rows))
        return TwoPhaseForm(self).sandwich(numbered)

    def tabulate(self, rows: str, tabulation: Tabulation) -> Totals:
        has_first_phase = any(block.first_phase for block in tabulation.vector.blocks)
        if has_first_phase or not self.variance.can_split:
            numbered = select(rows, {"row_id": ROW_ID}, keep=True)
            return TwoPhaseForm(self).tabulate(numbered, tabulation)
        cells = store_cells(self.session, rows, self.variance.keys, tabulation, {})
        totals = CellTotals(self.session, cells, self.units, self.summary, self.fixed_df)
        totals.rule = Linearized(self.session, self.variance, totals.entries, totals.rows)
        return totals


class TwoPhaseForm(FormSample):
    """The same sample with a total for every row."""

    def __init__(self, plain: TwoPhaseSample) -> None:
        self.session, self.summary, self.narrowing = plain.session, plain.summary, plain.narrowing
        self.units, self.fixed_df, self.is_stored = plain.units, plain.fixed_df, plain.is_stored
        self.table = select(plain.table, {"row_id": ROW_ID}, keep=True)
        self.keys, self.unit_count = plain.variance.row_keys, plain.summary.rows
        self._variance = plain.variance
        self.split = plain.variance if plain.variance.can_split else None

    def form(self, totals: str, size: int, *, full: bool) -> Array:
        return self._variance.of_rows(totals, size, full=full)

    def tabulate(self, rows: str, tabulation: Tabulation) -> Totals:
        if any(block.first_phase for block in tabulation.vector.blocks):
            return self._tabulate_both(tabulation)
        return super().tabulate(rows, tabulation)

    def _tabulate_both(self, tabulation: Tabulation) -> Totals:
        """With some totals over the whole first phase, whose rows are then all inside."""
        blocks = tabulation.vector.blocks
        columns = "* REPLACE (first_w AS w, in_first AS inside), w AS second_w, inside AS in_second"
        whole = f"(SELECT {columns} FROM {select(self.table, {}, self.narrowing, keep=True)})"
        for block in (block for block in blocks if block.first_phase):
            known = f"bool_or(in_first AND ({block.value}) IS NOT NULL)"
            is_known = dict(
                self.session.fetch(aggregate(whole, {"known": known}, ["selected"])).rows()
            )
            if is_known.get(True) and is_known.get(False) is False:
                raise DesignError(
                    "A first-phase total has no value, or no row of the domain, outside the second "
                    "phase. Its variable and the domain must be known for the whole first phase."
                )
        expanded = [
            b
            if b.first_phase
            else replace(b, value=f"CASE WHEN in_second THEN second_w / w * ({b.value}) END")
            for b in blocks
        ]
        counts = [f"in_second AND ({condition})" for condition in tabulation.counts]
        totals = self.unit_totals(whole, Tabulation(tabulation.keys, RowVector(expanded), counts))
        in_first = np.repeat([b.first_phase for b in blocks], [b.size for b in blocks])
        assert isinstance(totals.rule, FormRule)
        corrections = totals.rule.corrections
        totals.rule = _BothPhases(self, totals.entries, corrections, self._variance, in_first)
        return totals


@dataclass(frozen=True)
class _BothPhases(FormRule):
    """As in Rao and Sitter, first-phase totals take their variance from the whole first phase."""

    phases: PhaseVariance
    in_first: Mask

    def apply(self, jacobian: Jacobian, *, full: bool) -> Array:
        phases, size, first = self.phases, jacobian.height, self.in_first[jacobian.entries]
        second, known = (self.stored(jacobian.only(kept)) for kept in (~first, first))
        # What the second phase alone would have said of the known part.
        seen = f"(SELECT * REPLACE (total * expansion AS total) FROM {known} WHERE expansion > 0)"
        both = f"(SELECT * FROM {second} UNION ALL SELECT * FROM {seen})"
        result = phases.second_phase(second, size, full)
        result += phases.first_phase(both, size, full) - phases.first_phase(seen, size, full)
        return result + phases.fully_known(known, size, full)
