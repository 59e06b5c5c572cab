"""Stratified multistage sampling, with variances by Taylor linearization."""

from dataclasses import dataclass, replace

import polars as pl

from svyduck.designs.base import Sample, Sampling, Solution, Summary, Tabulation, Totals, check_df
from svyduck.designs.covariance import number_rows, sum_stages, total_covariance
from svyduck.designs.forms import FormSample
from svyduck.designs.linearized import Linearized
from svyduck.designs.stages import Stage, StageColumns, compile_stages
from svyduck.designs.strata import Strata, count_strata, group_facts, row_facts, stratum_name
from svyduck.designs.tabulation import CellTable, CellTotals, Units, store_cells
from svyduck.engines.session import Session
from svyduck.engines.templates import ROW_ID, aggregate, render, select
from svyduck.errors import DesignError, listing
from svyduck.expressions.quoting import double
from svyduck.inference.arrays import Array, loses_digits, symmetric
from svyduck.sources.dataset import Dataset

LONELY_RULES = ("error", "certainty", "adjust", "average")
# Roughly what a stored row takes.
_DESIGN_BYTES, _COLUMN_BYTES = 20, 5


@dataclass(frozen=True)
class Multistage(Sampling):
    weight: str | None
    stages: tuple[Stage, ...]
    lonely: str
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

    def store(
        self, dataset: Dataset, columns: dict[str, str], complete: str, *, strict: bool = True
    ) -> "MultistageSample":
        return self._sample(dataset, columns, complete, strict=strict, stored=True)

    def hold(self, dataset: Dataset, columns: dict[str, str], complete: str) -> Sample:
        """Parquet is read faster than a table that has gone to disk, and takes no more room."""
        size = (dataset.binding.fixed_rows or 0) * (_DESIGN_BYTES + _COLUMN_BYTES * len(columns))
        stored = self.weight is None or dataset.session.fits(size)
        return self._sample(dataset, columns, complete, strict=True, stored=stored)

    def _sample(
        self, dataset: Dataset, columns: dict[str, str], complete: str, strict: bool, stored: bool
    ) -> "MultistageSample":
        session = dataset.session
        stages, rows = self._rows(dataset, columns)
        # Rows outside the domain are kept, so that the counts come from the same reading.
        kept = {name: name for stage in stages for name in stage.sql} | {n: n for n in columns}
        kept["inside"] = f"coalesce(in_domain AND w <> 0 AND {complete}, FALSE)"
        table = select(rows, kept | {"w": "w"})
        table = session.store("rows", f"SELECT * FROM {table}") if stored else table
        facts = select(table, row_facts(stages, "inside"), keep=True)
        strata = self._count(session, facts, stages, strict)
        if self.weight is None:
            joined = render("with_stratum", rows=table, stage=strata[-1], columns=["weight"])
            weighted = select(f"({joined})", {name: name for name in kept} | {"w": "weight"})
            table, unweighted = session.store("rows", f"SELECT * FROM {weighted}"), table
            session.drop(unweighted)
        return MultistageSample(session, table, self._summary(strata), strata, self)

    def tabulate(self, dataset: Dataset, columns: dict[str, str], tabulation: Tabulation) -> Totals:
        *earlier, last = self.stages
        rows_add_variance = not last.unit and all(stage.fpc for stage in earlier)
        if rows_add_variance or self.weight is None:  # these need the counts before the sums
            return super().tabulate(dataset, columns, tabulation)
        session = dataset.session
        stages, rows = self._rows(dataset, columns)
        inside = "CASE WHEN w >= 0 AND isfinite(w) THEN in_domain AND w > 0 END"
        rows = select(rows, {"inside": inside}, keep=True)
        cells = store_cells(session, rows, stages[-1].unit_keys, tabulation, group_facts(stages))
        try:
            strata = self._count(session, cells.name, stages, strict=True)
        except DesignError:
            if session.fetch(aggregate(cells.name, {"bad": "bool_or(inside IS NULL)"})).item():
                return super().tabulate(dataset, columns, tabulation)  # which looks at the weights
            raise
        return MultistageSample(session, "", self._summary(strata), strata, self).totals(cells)

    def _rows(self, dataset: Dataset, columns: dict[str, str]) -> tuple[list[StageColumns], str]:
        stages = compile_stages(dataset, self.stages)
        design = {name: sql for stage in stages for name, sql in stage.sql.items()}
        design["w"] = double(1)
        if self.weight is not None:
            design["w"] = dataset.variable(self.weight).as_number("weight")
        return stages, select(dataset.rows, design | {"in_domain": dataset.domain} | columns)

    def _count(
        self, session: Session, facts: str, stages: list[StageColumns], strict: bool
    ) -> list[Strata]:
        return count_strata(
            session, facts, stages, weight=self.weight, lonely=self.lonely, strict=strict
        )

    def _summary(self, strata: list[Strata]) -> Summary:
        first, stage = strata[0], self.stages[0]
        lonely = sum(one.lonely for one in strata)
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
            strata=first.strata,
            psus=first.units,
            lonely_strata=lonely,
            negative_weights=first.has_negative_weights,
        )


@dataclass
class MultistageSample(Sample):
    session: Session
    table: str
    summary: Summary
    strata: list[Strata]
    design: Multistage

    def first_stage_strata(self) -> tuple[list[str], pl.DataFrame]:
        stage = self.strata[0].columns
        columns = {key: key for key in stage.stratum_keys}
        columns |= {"psus": "units", "adds_variance": "share > 0"}
        rows = select(self.strata[0].table, columns, "inside_count > 0")
        found = self.session.fetch(f"SELECT * FROM {rows} ORDER BY ALL")
        names = [stratum_name(row, stage) for row in found.iter_rows(named=True)]
        return stage.stratum_keys, found.with_columns(name=pl.Series(names))

    def covariance(self, solution: Solution) -> Array:
        scores = solution.weighted_scores()
        meat = total_covariance(self.session, self.strata, scores, lonely=self.design.lonely)
        if not loses_digits(solution.influence, meat):
            return symmetric(solution.influence @ meat @ solution.influence.T)
        form = MultistageForm(self)
        if "row_id" in form.keys:
            solution = replace(solution, rows=number_rows(self.session, solution.rows))
        return form.covariance(solution)

    def tabulate(self, rows: str, tabulation: Tabulation) -> Totals:
        keys = self.strata[-1].columns.unit_keys
        return self.totals(store_cells(self.session, rows, keys, tabulation, {}))

    def totals(self, cells: CellTable) -> Totals:
        first, design = self.strata[0].columns, self.design
        units = [Units(first.stratum_keys, first.own_units)]
        totals = CellTotals(self.session, cells, units, self.summary, design.df)
        totals.spread = Linearized(
            self.session, self.strata, design.lonely, totals.entries, totals.rows
        )
        return totals


class MultistageForm(FormSample):
    """The same sample with a total for every unit, even where each row is one."""

    def __init__(self, plain: MultistageSample) -> None:
        self.session, self.table, self.summary = plain.session, plain.table, plain.summary
        self._plain, self._stages = plain, [one for one in plain.strata if one.adds_variance]
        first, last = plain.strata[0].columns, (self._stages or plain.strata[:1])[-1]
        self.units, self.fixed_df = [Units(first.stratum_keys, first.own_units)], plain.design.df
        self.keys, self.unit_count = last.columns.unit_keys, last.units
        if not last.columns.own_units:
            self.keys = [*self.keys, "row_id"]
            self.table = select(self.table, {"row_id": ROW_ID}, keep=True)

    def form(self, totals: str, size: int, *, full: bool) -> Array:
        lonely = self._plain.design.lonely
        return sum_stages(self.session, self._stages, totals, self.keys, size, lonely, full=full)

    def first_stage_strata(self) -> tuple[list[str], pl.DataFrame]:
        return self._plain.first_stage_strata()
