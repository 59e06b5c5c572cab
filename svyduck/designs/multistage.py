"""Stratified multistage sampling, with variances by Taylor linearization."""

from dataclasses import dataclass, replace
from typing import Literal, get_args

import polars as pl

from svyduck.designs.base import (
    LinearizedSample,
    SamplingPlan,
    Summary,
    Tabulation,
    Totals,
    Variance,
    check_df,
)
from svyduck.designs.counting import Units
from svyduck.designs.covariance import number_rows, sum_stages, total_covariance
from svyduck.designs.equations import Linearization
from svyduck.designs.forms import FormSample
from svyduck.designs.linearized import Linearized
from svyduck.designs.request import RowRequest, inside_sql
from svyduck.designs.split import StageVariance
from svyduck.designs.stages import Stage, StageColumns, compile_stages
from svyduck.designs.strata import (
    Strata,
    count_strata,
    group_facts,
    keep_strata,
    recall_strata,
    row_facts,
    stratum_name,
)
from svyduck.designs.tabulation import CellTable, CellTotals, store_cells
from svyduck.engines.session import Session
from svyduck.engines.templates import ROW_ID, aggregate, render, select
from svyduck.errors import DesignError, listing
from svyduck.expressions.quoting import double
from svyduck.inference.arrays import Array, loses_digits, symmetric
from svyduck.sources.dataset import Dataset
from svyduck.sources.versions import Version

Lonely = Literal["error", "certainty", "adjust", "average"]
LONELY_RULES = get_args(Lonely)


@dataclass(frozen=True, eq=False)
class Multistage(SamplingPlan):
    """Strata and units at one or more stages."""

    weight: str | None
    stages: tuple[Stage, ...]
    lonely: Lonely
    df: float | None

    def __post_init__(self) -> None:
        if not isinstance(self.weight, str | None):
            raise DesignError(
                f"weight={self.weight!r} must be a column or SQL text. For equal weights give '1'."
            )
        if self.weight is None and any(stage.fpc is None for stage in self.stages):
            raise DesignError(
                "The design has no weights. Give weight=, or an fpc for every stage. "
                "For equal weights give weight='1'."
            )
        if any(not stage.unit for stage in self.stages[:-1]):
            raise DesignError(
                "A stage with no psu or unit samples single rows, so no stage can follow it. "
                "Name the units of every stage but the last."
            )
        if self.lonely not in LONELY_RULES:
            raise DesignError(
                f"lonely={self.lonely!r} is not known. Choose from {listing(LONELY_RULES)}."
            )
        check_df(self.df)

    @property
    def first_stage(self) -> tuple[list[str], list[str]]:
        return list(self.stages[0].strata), list(self.stages[0].unit)

    def __str__(self) -> str:
        first, *later = self.stages
        given = {
            "weight": self.weight,
            "strata": list(first.strata),
            "psu": list(first.unit),
            "fpc": first.fpc,
            "substages": later,
            "lonely": None if self.lonely == "error" else self.lonely,
            "df": self.df,
        }
        return ", ".join(f"{name}={value!r}" for name, value in given.items() if value)

    def own_variables(self, dataset: Dataset) -> list[str]:
        of_stages = [text for s in self.stages for text in (*s.strata, *s.unit, s.fpc)]
        return [text for text in (self.weight, *of_stages) if text is not None]

    def hold(self, dataset: Dataset, request: RowRequest) -> "MultistageSample":
        session, stored = dataset.session, self.weight is None or request.needs_copy(dataset)
        stages, rows = self._rows(dataset, request.columns, with_nan=not stored)
        # Rows outside the domain are kept, so that the counts come from the same reading.
        names = [*(name for stage in stages for name in stage.sql), *request.columns]
        kept = {name: name for name in [*names, *dataset.check.row_hashes()]}
        kept["inside"] = inside_sql("w <> 0", request.complete)
        table = select(rows, kept | {"w": "w"})
        if stored:
            table = session.store("rows", f"SELECT * FROM {table}")
        version = dataset.check.version(table)
        remembered = recall_strata(dataset, self, stages)
        # In files, the check then reads only the design's columns.
        facts = select(table, row_facts(stages, "inside" if stored else "TRUE"), keep=True)
        strata = remembered or self._count(dataset, facts, stages, request.strict, are_rows=True)
        is_counted = stored and not remembered
        if self.weight is None:
            joined = render("with_stratum", rows=table, stage=strata[-1], columns=["weight"])
            weighted = select(f"({joined})", {name: name for name in kept} | {"w": "weight"})
            table, unweighted = session.store("rows", f"SELECT * FROM {weighted}"), table
            session.drop(unweighted)
        elif not stored:  # later readings need not look for weights of zero if there are none
            if strata[0].are_weights_positive:
                kept["inside"] = inside_sql(request.complete)
                is_counted = dataset.domain == request.complete == "TRUE"
            table = select(rows, kept | {"w": "w"})
        summary = replace(self._summary(strata, version), is_counted=is_counted)
        return MultistageSample(session, table, summary, strata, self, stored)

    def tabulate(self, dataset: Dataset, columns: dict[str, str], tabulation: Tabulation) -> Totals:
        *earlier, last = self.stages
        rows_add_variance = not last.unit and all(stage.fpc for stage in earlier)
        if rows_add_variance or self.weight is None:  # these need the counts before the sums
            return super().tabulate(dataset, columns, tabulation)
        session = dataset.session
        if _is_one_table(tabulation) and not RowRequest(columns, passes="few").needs_copy(dataset):
            tabulation = replace(tabulation, vector=tabulation.vector.from_files())
        stages, rows = self._rows(dataset, columns)
        inside = "CASE WHEN w >= 0 AND isfinite(w) THEN in_domain AND w > 0 END"
        rows = select(rows, {"inside": inside}, keep=True)
        facts = group_facts(stages) | dataset.check.sums()
        cells = store_cells(session, rows, stages[-1].unit_keys, tabulation, facts)
        version = dataset.check.version(cells.name)
        try:
            strata = recall_strata(dataset, self, stages)
            strata = strata or self._count(dataset, cells.name, stages, strict=True, are_rows=False)
        except DesignError:
            if session.fetch(aggregate(cells.name, {"bad": "bool_or(inside IS NULL)"})).item():
                return super().tabulate(dataset, columns, tabulation)  # which looks at the weights
            raise
        summary = self._summary(strata, version)
        return MultistageSample(session, "", summary, strata, self).totals(cells)

    def _rows(
        self, dataset: Dataset, columns: dict[str, str], with_nan: bool = False
    ) -> tuple[list[StageColumns], str]:
        stages = compile_stages(dataset, self.stages)
        design = {name: sql for stage in stages for name, sql in stage.sql.items()}
        design["w"] = double(1)
        if self.weight is not None:
            weight = dataset.variable(self.weight)
            if with_nan and weight.with_nan:
                weight = replace(weight, sql=weight.with_nan)
            design["w"] = weight.as_number("weight")
        design |= {"in_domain": dataset.domain} | dataset.check.row_hashes()
        return stages, select(dataset.rows, design | columns)

    def _count(
        self, dataset: Dataset, facts: str, stages: list[StageColumns], strict: bool, are_rows: bool
    ) -> list[Strata]:
        strata = count_strata(
            dataset.session,
            facts,
            stages,
            weight=self.weight,
            lonely=self.lonely,
            strict=strict,
            are_rows=are_rows,
        )
        if strict:
            keep_strata(dataset, self, strata)
        return strata

    def _summary(self, strata: list[Strata], version: Version) -> Summary:
        first, stage = strata[0], self.stages[0]
        lonely = sum(counted.lonely for counted in strata)
        psus = ", ".join(stage.unit) or "each row"
        parts = [f"{first.strata:,} strata ({', '.join(stage.strata)})"] if stage.strata else []
        parts += [f"{first.units:,} PSUs ({psus})"]
        parts += [f"{len(strata)} stages"] if strata[1:] else []
        parts += [f"fpc {stage.fpc}" if stage.fpc else "with replacement"]
        parts += [f"weight {self.weight}" if self.weight else "weights from the fpc"]
        parts += ["a few of them negative"] if first.has_negative_weights else []
        parts += [f"{lonely:,} lonely ({self.lonely})"] if lonely else []
        df = float(first.df if self.df is None else self.df)
        return Summary(
            description=", ".join(parts),
            rows=first.rows,
            n=first.rows_inside,
            df=df,
            version=version,
            strata=first.strata,
            psus=first.units,
            lonely_strata=lonely,
            negative_weights=first.has_negative_weights,
        )


def _is_one_table(tabulation: Tabulation) -> bool:
    """Its cells are numbered sooner from dictionaries. Indicators with gaps would be slower."""
    margins = {block.factors for block in tabulation.vector.blocks if block.factors}
    return len(margins) == 1 and len(margins.pop()) > 1


@dataclass
class MultistageSample(LinearizedSample):
    """Its variances are by Taylor linearization."""

    session: Session
    table: str
    summary: Summary
    strata: list[Strata]
    design: Multistage
    is_stored: bool = True

    def __post_init__(self) -> None:
        first = self.strata[0].columns
        self.units, self.fixed_df = [Units(first.stratum_keys, first.own_units)], self.design.df

    @property
    def variance(self) -> StageVariance:
        stages = [stage for stage in self.strata if stage.adds_variance]
        return StageVariance(self.session, stages, self.design.lonely)

    def first_stage_strata(self, rows: str) -> tuple[list[str], pl.DataFrame]:
        stage = self.strata[0].columns
        keys = ", ".join(stage.stratum_keys)
        listed = self.session.fetch(
            f"SELECT {keys}, units AS psus, share > 0 AS adds_variance FROM {self.strata[0].table} "
            f"JOIN (SELECT DISTINCT {keys} FROM {rows}) USING ({keys}) ORDER BY ALL"
        )
        names = [stratum_name(row, stage) for row in listed.iter_rows(named=True)]
        return stage.stratum_keys, listed.with_columns(name=pl.Series(names))

    def sandwich(self, linear: Linearization) -> Variance:
        scores = linear.weighted_scores()
        meat = total_covariance(self.session, self.strata, scores, lonely=self.design.lonely)
        if not loses_digits(linear.influence, meat):
            return Variance(symmetric(linear.influence @ meat @ linear.influence.T))
        form = MultistageForm(self)
        if "row_id" in form.keys:
            linear = replace(linear, rows=number_rows(self.session, linear.rows))
        return form.sandwich(linear)

    def tabulate(self, rows: str, tabulation: Tabulation) -> Totals:
        keys = self.strata[-1].columns.unit_keys
        return self.totals(store_cells(self.session, rows, keys, tabulation, {}))

    def totals(self, cells: CellTable) -> Totals:
        totals = CellTotals(self.session, cells, self.units, self.summary, self.fixed_df)
        rule = Linearized(self.session, self.variance, totals.entries, totals.rows)
        if (stages := self.variance.stages) and stages[-1].columns.own_units:
            rule = replace(rule, rows_per_unit=stages[-1].rows / stages[-1].units)
        totals.rule = rule
        return totals


class MultistageForm(FormSample):
    """The same sample with a total for every unit, even where each row is one."""

    def __init__(self, plain: MultistageSample) -> None:
        self.session, self.table, self.summary = plain.session, plain.table, plain.summary
        self.units, self.fixed_df, self.is_stored = plain.units, plain.fixed_df, plain.is_stored
        self._plain = plain
        self._stages = plain.variance.stages
        last = (self._stages or plain.strata[:1])[-1]
        self.keys, self.unit_count = last.columns.unit_keys, last.units
        if not last.columns.own_units:
            self.keys = [*self.keys, "row_id"]
            self.table = select(self.table, {"row_id": ROW_ID}, keep=True)
            if self._stages:
                self.split = plain.variance

    def form(self, totals: str, size: int, *, full: bool) -> Array:
        lonely = self._plain.design.lonely
        return sum_stages(self.session, self._stages, totals, self.keys, size, lonely, full=full)

    def first_stage_strata(self, rows: str) -> tuple[list[str], pl.DataFrame]:
        return self._plain.first_stage_strata(rows)
