"""Two-phase sampling, with the unbiased variance of Särndal, Swensson and Wretman.

For second-phase totals a, the first phase's quadratic form Q, and selection probabilities π:

    first phase   a'Qa - Σ Qᵢᵢ·(1 - π + κ)·aᵢ² + Σ κ·a(g)'Q·a(g)
    second phase  the stratified or Poisson variance of a

where a(g) is a within second-phase stratum g, κ = (1 - π)/(m - 1) for its m selected rows, and
κ = 0 under Poisson selection. This is the double sum over pairs, in time linear in rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from svyduck.designs.base import Sample, SamplingPlan, Tabulation, Totals
from svyduck.designs.counting import Units
from svyduck.designs.covariance import sum_stages
from svyduck.designs.forms import FormRule, FormSample, as_variance
from svyduck.designs.multistage import Multistage, MultistageSample
from svyduck.designs.request import RowRequest
from svyduck.designs.stages import StageColumns
from svyduck.designs.strata import Strata, stratum_name
from svyduck.engines.templates import aggregate, render, select
from svyduck.errors import DesignError
from svyduck.expressions.derivations import Assign
from svyduck.inference.arrays import Array, Mask, zero_variance
from svyduck.inference.jacobian import Jacobian
from svyduck.sources.dataset import Dataset
from svyduck.totals.vector import RowVector


@dataclass(frozen=True, eq=False)
class TwoPhase(SamplingPlan):
    """A subsample of a multistage sample."""

    first: Multistage
    selected: str
    strata: tuple[str, ...]
    probability: str | None
    assignments: tuple[Assign, ...] = ()
    """The variables that the second phase can use, beside the source's."""

    def __post_init__(self) -> None:
        if self.strata and self.probability is not None:
            raise DesignError(
                "strata= is for a stratified random subsample, and probability= for a Poisson "
                "one. Give one of them."
            )

    def __str__(self) -> str:
        return f"{self.first}, second phase {self.selected!r}"

    @property
    def has_first_phase(self) -> bool:
        return True

    @property
    def first_stage(self) -> tuple[list[str], list[str]]:
        return self.first.first_stage

    def own_variables(self, dataset: Dataset) -> list[str]:
        return self.first.own_variables(dataset)

    def hold(self, dataset: Dataset, request: RowRequest) -> Sample:
        return _TwoPhaseSample(self, dataset, request).counted()


class _TwoPhaseSample(FormSample):
    """Its table has the whole first phase, of which the selected rows can count."""

    def __init__(self, design: TwoPhase, dataset: Dataset, request: RowRequest) -> None:
        self._design, self.session, self.fixed_df = design, dataset.session, design.first.df
        named = dataset.assigned(design.assignments)
        texts = {f"second{k}": text for k, text in enumerate(design.strata)}
        keys = {k: named.variable(t, exact=True).as_key("stratum") for k, t in texts.items()}
        keys = keys or {"second": "TRUE"}
        second = StageColumns(2, design.first.stages[0], [], list(keys), [], None, keys, texts)
        selection = {
            "selected": f"coalesce({named.variable(design.selected).as_condition()}, FALSE)",
            "chance": named.variable(design.probability or "1").as_number("probability"),
        }
        # The rows are numbered in a copy, so they need none before that.
        of_first = replace(request.with_columns(keys | selection), complete="TRUE", passes="few")
        first = design.first.hold(dataset, of_first)
        self._stages = [stage for stage in first.strata if stage.adds_variance]
        self._second = self._count_second(first, second)
        poisson = design.probability is not None
        sql = render(
            "two_phase_rows",
            rows=first.table,
            second=self._second,
            poisson=poisson,
            complete=request.complete,
        )
        self.table = self.session.store("rows", sql)
        first.release()

        self._first_keys = first.strata[-1].columns.unit_keys
        self.keys = [*self._first_keys, *second.stratum_keys, "row_id", "expansion", "kappa"]
        self.unit_count, psus = first.summary.rows, first.strata[0].columns
        self.units = [Units(psus.stratum_keys, psus.own_units), Units(second.stratum_keys, [])]
        kind = f"Poisson ({design.probability})" if poisson else f"{self._second.strata:,} strata"
        description = f"{first.summary.description}; second phase {design.selected}, {kind}"
        self.summary = replace(
            first.summary, description=description, indefinite=True, is_counted=False
        )

    def _count_second(self, first: MultistageSample, second: StageColumns) -> Strata:
        design, keys = self._design, second.stratum_keys
        table = self.session.store(
            "second", render("two_phase_strata", rows=first.table, keys=keys)
        )
        unnamed = " OR ".join(f"{key} IS NULL" for key in keys)
        faulty = f"{unnamed} OR bad_chance OR (units < 2 AND units < population)"
        for row in self.session.fetch(
            f"SELECT * FROM {table} WHERE {faulty} ORDER BY ALL LIMIT 1"
        ).to_dicts():
            if absent := [second.texts[key] for key in keys if row[key] is None]:
                raise DesignError(
                    f"The second-phase stratum {absent[0]!r} is missing (NULL) in some rows. "
                    "It must be known for the whole first phase."
                )
            if row["bad_chance"]:
                raise DesignError(
                    f"The probability {design.probability!r} must be above 0 and at most 1 in "
                    f"every selected row, but runs from {row['least']} to {row['most']}."
                )
            raise DesignError(
                f"The second phase has {row['units']} of the {row['population']:,} rows in "
                f"{stratum_name(row, second)}, but a variance needs two. Merge strata."
            )
        count = self.session.fetch(aggregate(table, {"strata": "count(*)"})).item()
        return Strata(second, table, strata=count)

    def form(self, totals: str, size: int, *, full: bool) -> Array:
        first = self.first_phase(totals, size, full)
        if self._design.probability is None:
            keys = [*self._second.columns.stratum_keys, "row_id"]
            return first + sum_stages(
                self.session, [self._second], totals, keys, size, "", full=full
            )
        entries = self.session.fetch(render("poisson", totals=totals, full=full))
        return first + as_variance(entries, size, full=full)

    def first_phase(self, totals: str, size: int, full: bool) -> Array:
        """The first phase's variance, estimated from the second phase's rows."""
        diagonal = self.plain_form(totals, size, full, "1 - 1 / expansion + kappa", ["row_id"])
        result = self.plain_form(totals, size, full) - diagonal
        if self._design.probability is None:
            result += self.plain_form(
                totals, size, full, "kappa", self._second.columns.stratum_keys
            )
        return result

    def plain_form(
        self, totals: str, size: int, full: bool, weight: str = "1", split: list[str] | None = None
    ) -> Array:
        """Σ weight·a'Qa over the pieces of the sample that `split` names."""
        if not self._stages:
            return zero_variance(size, full=full)
        last = self._stages[-1].columns
        keys = [*last.stratum_keys, *(last.own_units or ["row_id"])]
        scaled = f"(SELECT * REPLACE (total * sqrt({weight}) AS total) FROM {totals})"
        pieces = {f"piece{k}": key for k, key in enumerate(split or [])}
        rows, lonely = select(scaled, pieces, keep=True), self._design.first.lonely
        return sum_stages(
            self.session, self._stages, rows, keys, size, lonely, full=full, split=list(pieces)
        )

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
        totals = self.cell_totals(whole, Tabulation(tabulation.keys, RowVector(expanded), counts))
        in_first = np.repeat([b.first_phase for b in blocks], [b.size for b in blocks])
        assert isinstance(totals.rule, FormRule)
        totals.rule = _BothPhases(self, totals.entries, totals.rule.corrections, self, in_first)
        return totals


@dataclass(frozen=True)
class _BothPhases(FormRule):
    """As in Rao and Sitter, first-phase totals take their variance from the whole first phase."""

    phases: _TwoPhaseSample
    in_first: Mask

    def apply(self, jacobian: Jacobian, *, full: bool) -> Array:
        phases, size, first = self.phases, jacobian.height, self.in_first[jacobian.entries]
        second, known = (self.stored(jacobian.only(kept)) for kept in (~first, first))
        # What the second phase alone would have said of the known part.
        seen = f"(SELECT * REPLACE (total * expansion AS total) FROM {known} WHERE expansion > 0)"
        both = f"(SELECT * FROM {second} UNION ALL SELECT * FROM {seen})"
        result = phases.form(second, size, full=full) - phases.first_phase(second, size, full)
        result += phases.first_phase(both, size, full) - phases.first_phase(seen, size, full)
        return result + phases.plain_form(known, size, full)
