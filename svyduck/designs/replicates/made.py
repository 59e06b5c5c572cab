"""Replicates made from strata and PSUs. A row's factor is worked out when it is needed."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, get_args

import numpy as np
import polars as pl

from svyduck.designs.base import Sample, SamplingPlan, Tabulation, Totals
from svyduck.designs.batch import Batch
from svyduck.designs.equations import Patterns
from svyduck.designs.multistage import Multistage, MultistageSample
from svyduck.designs.replicates.factor_lists import FactorLists
from svyduck.designs.replicates.supplied import MAX_REPLICATES, check_rho
from svyduck.designs.replicates.unit_sums import UnitSums
from svyduck.designs.replicates.variance import Batches, ReplicateSample, Scaling
from svyduck.designs.request import RowRequest
from svyduck.designs.stages import Stage
from svyduck.designs.strata import stratum_name
from svyduck.designs.tabulation import CellTotals, store_cells
from svyduck.engines.templates import aggregate, render, select
from svyduck.errors import DesignError, listing
from svyduck.expressions.quoting import double
from svyduck.inference.arrays import Array, Integers
from svyduck.sources.dataset import Dataset
from svyduck.totals.vector import REPLICATE, RowValues

MadeMethod = Literal["jackknife", "brr", "fay", "bootstrap"]
METHODS = get_args(MadeMethod)
MAX_DRAWS = 200_000_000


@dataclass(frozen=True, eq=False)
class MadeReplicates(SamplingPlan):
    """Replicates of a multistage sample's PSUs."""

    base: Multistage
    method: MadeMethod
    count: int | None
    seed: int | None
    rho: float | None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise DesignError(
                f"method={self.method!r} is not known. Choose from {listing(METHODS)}."
            )
        check_rho(self.method, self.rho)
        if self.method != "bootstrap" and (self.count is not None or self.seed is not None):
            raise DesignError(
                f"count= and seed= go with 'bootstrap': {self.method!r} is not random."
            )
        whole = all(isinstance(v, int | np.integer) for v in (self.count, self.seed))
        if self.method == "bootstrap" and not (whole and 2 <= (self.count or 0) <= MAX_REPLICATES):
            raise DesignError(
                f"count must be a whole number from 2 to {MAX_REPLICATES:,} and seed a whole "
                f"number, not {self.count!r} and {self.seed!r}."
            )

    def __str__(self) -> str:
        return f"{self.base}, {self.method} replicates"

    @property
    def first_stage(self) -> tuple[list[str], list[str]]:
        return self.base.first_stage

    def own_variables(self, dataset: Dataset) -> list[str]:
        return self.base.own_variables(dataset)

    def hold(self, dataset: Dataset, request: RowRequest) -> Sample:
        base, first = self.base, self.base.stages[0]
        if not first.unit:
            dataset, request = dataset.fork(), replace(request, passes="copy")
            stage = Stage(dataset.number_rows(), strata=first.strata or None, fpc=first.fpc)
            base = replace(base, stages=(stage,))
        return _MadeSample(self, base.hold(dataset, request))


class _MadeSample(ReplicateSample):
    """It has a numbered table of the PSUs, from which each replicate's factors follow."""

    def __init__(self, design: MadeReplicates, base: MultistageSample) -> None:
        self._design, self._base, self._stage = design, base, base.strata[0]
        self.session, self.table, self.is_stored = base.session, base.table, base.is_stored
        self.units, self.fixed_df = base.units, base.fixed_df
        self._refuse_unsuited()
        sql = render("replicate_units", rows=base.table, stage=self._stage)
        self._units = self.session.store("units", sql)
        wanted = {"units": "count(*)", "strata": "count(DISTINCT stratum_number)"}
        units, strata = self.session.fetch(aggregate(self._units, wanted)).row(0)
        self.scaling = Scaling(self._scales(units, strata), on_mean=False)
        count = len(self.scaling.scales)
        self._draws = None
        if design.method == "bootstrap":
            sql = render("bootstrap", units=self._units, count=count, seed=int(design.seed or 0))
            self._draws = self.session.store("draws", sql)
        seed = "" if design.seed is None else f" (seed {design.seed})"
        described = base.summary.description.replace(Dataset.ROW_NUMBER, "each row")
        description = f"{count:,} {design.method} replicates{seed} of {described}"
        self.summary = replace(base.summary, description=description, replicates=count)
        self._unit_sums = UnitSums(self.session, self._stage, count)
        self._lists = FactorLists(self.session, self._stage, count, self._factors_of_units)

    def _refuse_unsuited(self) -> None:
        design, stage = self._design, self._stage
        if any(later.adds_variance for later in self._base.strata[1:]):
            raise DesignError(
                "Replicates of PSUs would miss the variance of the later stages. Use the design "
                "as it is, or leave out fpc, so that the PSUs' variation covers those stages."
            )
        if stage.lonely and design.base.lonely == "adjust":
            raise DesignError(
                "Replicates cannot follow lonely='adjust'. Use 'certainty' or 'average'."
            )
        unpaired = select(stage.table, {}, "multiplier > 0 AND units <> 2", keep=True)
        if design.method in ("brr", "fay"):
            for row in self.session.fetch(
                f"SELECT * FROM {unpaired} ORDER BY ALL LIMIT 1"
            ).to_dicts():
                raise DesignError(
                    f"{design.method!r} needs two PSUs in each stratum, but "
                    f"{stratum_name(row, stage.columns)} has {row['units']}. "
                    "Use 'jackknife' or 'bootstrap'."
                )

    def _scales(self, units: int, strata: int) -> Array:
        design = self._design
        # BRR takes the columns of a Hadamard matrix of Sylvester's kind, apart from the first.
        count = {"jackknife": units, "bootstrap": design.count}.get(
            design.method, 1 << strata.bit_length()
        )
        assert count is not None
        if count > MAX_REPLICATES or (design.count and count * units > MAX_DRAWS):
            raise DesignError(
                f"{count:,} {design.method} replicates of {units:,} PSUs pass the limit of "
                f"{MAX_REPLICATES:,} replicates or {MAX_DRAWS:,} bootstrap draws. "
                "Use fewer bootstrap replicates, or the design as it is."
            )
        if not count:  # in a census no PSU is ever left out, so the sample is its one replicate
            return np.zeros(1)
        if design.method == "jackknife":
            scale = "multiplier * power((units - 1) / units, 2) AS scale"
            return self.session.fetch(f"SELECT {scale} FROM {self._units} ORDER BY unit_number")[
                "scale"
            ].to_numpy()
        if design.method == "bootstrap":
            return np.full(count, 1 / (count - 1))
        return np.full(count, 1 / (count * (1 - (design.rho or 0)) ** 2))

    def _with_factors(self, rows: str, n: int, chosen: Integers) -> str:
        """Each of about n rows for each chosen replicate, with its `replicate_factor`."""
        lists = self._lists.of(chosen) if self._lists.pay(n, chosen) else None
        return self._repeated(rows, chosen, lists)

    def _repeated(self, rows: str, chosen: Integers, lists: str | None) -> str:
        frame = pl.DataFrame({"replicate": np.arange(len(chosen)) + 1, "number": chosen + 1})
        sql = render(
            "replicate_factors",
            rows=rows,
            keys=self._stage.columns.unit_keys,
            units=self._units,
            lists=lists,
            replicates=self.session.attach("replicates", frame.cast(pl.Int32)),
            method=self._design.method,
            draws=self._draws,
            damping=double(1 - (self._design.rho or 0)),
        )
        return f"({sql})"

    def _factors_of_units(self) -> str:
        units = select(self._units, {key: key for key in self._stage.columns.unit_keys})
        return self._repeated(units, np.arange(len(self.scaling.scales)), lists=None)

    def expand(self, rows: str, chosen: Integers) -> str:
        weights = {"replicate_weight": "w * replicate_factor"}
        factored = self._with_factors(rows, self.summary.n, chosen)
        return select(factored, weights, "replicate_factor <> 0", keep=True)

    def batch(self, rows: str, n: int, chosen: Integers, *, shared: bool) -> Batch:
        plain = super().batch(rows, n, chosen, shared=shared)
        return replace(plain, totals_by_unit=partial(self._totals_by_unit, n, chosen))

    def _totals_by_unit(self, n: int, chosen: Integers, values: RowValues) -> Array | None:
        if (entries := self._unit_sums.entries(values, n)) is None:
            return None
        scaled = self._scaled(entries, values.vector.size, chosen)
        summed = aggregate(scaled, {"total": "sum(total)"}, [REPLICATE, "entry"])
        sums, totals = self.session.fetch(summed), np.zeros((len(chosen), values.vector.size))
        totals[sums[REPLICATE].to_numpy() - 1, sums["entry"].to_numpy()] = sums["total"]
        return totals

    def _scaled(self, entries: str, most_per_unit: int, chosen: Integers) -> str:
        """Each unit's `total` under each of the chosen replicates that keep it."""
        n = min(self._stage.units * most_per_unit, self.summary.n)
        factored = self._with_factors(entries, n, chosen)
        scaled = "* REPLACE (total * replicate_factor AS total)"
        return f"(SELECT {scaled} FROM {factored} WHERE replicate_factor <> 0)"

    def merged(self, patterns: Patterns, chosen: Integers) -> tuple[str, Batches]:
        return super().merged(self._unit_sums.patterns(patterns, self.summary.n), chosen)

    def tabulate(self, rows: str, tabulation: Tabulation) -> Totals:
        cells = store_cells(self.session, rows, self.units[0].keys, tabulation, {})
        totals = CellTotals(self.session, cells, self.units, self.summary, self.fixed_df)
        return self.replicated(totals, partial(self._scaled, totals.entries, totals.values.size))

    def first_stage_strata(self, rows: str) -> tuple[list[str], pl.DataFrame]:
        return self._base.first_stage_strata(rows)
