"""Replicate weights that come as columns of the data."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, get_args

import numpy as np

from svyduck.designs.base import Sample, SamplingPlan, Summary, Tabulation, Totals, check_df
from svyduck.designs.batch import Batch
from svyduck.designs.counting import Units
from svyduck.designs.equations import Patterns
from svyduck.designs.replicates.patterns import matching_columns
from svyduck.designs.replicates.variance import (
    MOST_AT_ONCE,
    Expand,
    ReplicateRule,
    ReplicateSample,
    Scaling,
)
from svyduck.designs.request import RowRequest
from svyduck.designs.tabulation import CellTable, CellTotals, store_cells
from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate, layered, render, select
from svyduck.errors import DesignError, EmptySource, is_number, listing
from svyduck.expressions.quoting import array, balanced_sum
from svyduck.inference.arrays import Integers
from svyduck.sources.dataset import Dataset
from svyduck.sources.versions import Version
from svyduck.totals.entries import plan_cells
from svyduck.totals.vector import RowValues, for_own_replicate, product

SuppliedMethod = Literal["brr", "fay", "sdr", "jk1", "jk2", "jkn", "bootstrap"]
Centre = Literal["estimate", "mean"]
METHODS = get_args(SuppliedMethod)
MAX_REPLICATES = 10_000
# Grouping by whether a value is known spares a product for each replicate, and doubles the cells.
_MOST_FLAGS = 2
# Planning a statement takes time in the square of its sums, and a table takes memory for each
# column. Past these, replicates are summed a batch at a time, and are stored as lists.
_MOST_SUMS, _MOST_COLUMNS = 4_000, 250
# So many are still summed as they are read, if it is for the two totals of one mean or ratio.
_MOST_READ = 1_000


@dataclass(frozen=True, eq=False)
class SuppliedReplicates(SamplingPlan):
    """A full weight, and a column for each replicate's."""

    weight: str
    replicates: str | Sequence[str]
    method: SuppliedMethod | None
    rho: float | None
    scale: float | None
    factors: float | Sequence[float] | None
    center: Centre
    df: float | None

    def __post_init__(self) -> None:
        check_df(self.df)
        if not isinstance(self.weight, str):
            raise DesignError(f"weight={self.weight!r} must be a column or SQL text.")
        listed = isinstance(self.replicates, list | tuple)
        if not all(isinstance(r, str) for r in (self.replicates if listed else [self.replicates])):
            raise DesignError(
                f"replicates must be a list of columns or a pattern, not {self.replicates!r}."
            )
        if self.method not in METHODS and (self.method is not None or self.scale is None):
            raise DesignError(
                f"method={self.method!r} is not known. Choose from {listing(METHODS)}."
            )
        check_rho(self.method, self.rho)
        if self.scale is not None and not (is_number(self.scale) and 0 < self.scale < math.inf):
            raise DesignError(f"scale={self.scale!r} must be a positive number.")
        if (self.factors is None) == (self.method == "jkn") and self.method is not None:
            raise DesignError(
                "factors= goes with method='jkn', which needs it. Give both or neither."
            )
        factors = np.ravel(np.array(1 if self.factors is None else self.factors, dtype=object))
        if not all(is_number(f) and 0 <= f < math.inf for f in factors) or not factors.any():
            raise DesignError("factors must be numbers of zero or more, and not all zero.")
        if self.center not in ("estimate", "mean"):
            raise DesignError(f"center={self.center!r} is not known. Choose 'estimate' or 'mean'.")

    def __str__(self) -> str:
        return f"weight={self.weight!r}, replicates={self.replicates!r}, method={self.method!r}"

    def own_variables(self, dataset: Dataset) -> list[str]:
        return [self.weight, *self.find_columns(dataset)]

    def hold(self, dataset: Dataset, request: RowRequest) -> Sample:
        return _Reading(self, dataset, request.columns).held(request)

    def tabulate(self, dataset: Dataset, columns: dict[str, str], tabulation: Tabulation) -> Totals:
        reading, session = _Reading(self, dataset, columns, tabulation), dataset.session
        if not reading.is_summed_as_read:
            sample = reading.held(RowRequest(columns))
            return sample.tabulate(sample.rows, tabulation)
        rows = select(reading.rows, {"inside": "coalesce(in_domain AND w > 0, FALSE)"}, keep=True)
        facts = reading.facts | dataset.check.sums()
        cells = _store_cells(
            session, _widened(rows, reading.names), tabulation, reading.names, facts
        )
        summary = reading.check(cells.name, dataset.check.version(cells.name))
        sample = _SuppliedSample(session, "", summary, reading.scaling, reading.names)
        return sample.totals(cells, rows, len(reading.names))

    def find_columns(self, dataset: Dataset) -> list[str]:
        texts = list(self.replicates)
        if isinstance(self.replicates, str):
            texts = matching_columns(self.replicates, list(dataset.scope.columns))
        if len(texts) > MAX_REPLICATES:
            raise DesignError(
                f"There are {len(texts):,} replicates, but at most {MAX_REPLICATES:,} may be used."
            )
        weight, sqls = dataset.variable(self.weight).sql, [dataset.variable(t).sql for t in texts]
        if weight in sqls:
            raise DesignError(
                f"The replicates include the full weight {texts[sqls.index(weight)]!r}. "
                "Leave it out, as a pattern such as 'name\\d+' does."
            )
        if len(set(sqls)) < max(len(sqls), 2):
            raise DesignError(
                f"Give two or more different replicates, not {listing(texts) or 'none'}."
            )
        return texts

    def scales(self, count: int) -> np.ndarray:
        by_method = {"brr": 1 / count, "sdr": 4 / count, "jk1": (count - 1) / count}
        by_method |= {"fay": 1 / (count * (1 - (self.rho or 0)) ** 2), "bootstrap": 1 / (count - 1)}
        factors = np.ravel(1.0 if self.factors is None else self.factors).astype(float)
        if len(factors) not in (1, count):
            raise DesignError(
                f"There are {len(factors)} factors for {count} replicates. Give one each."
            )
        return np.resize(factors, count) * (self.scale or by_method.get(self.method or "", 1.0))


def check_rho(method: str | None, rho: float | None) -> None:
    if method != "fay" and rho is not None:
        raise DesignError(f"rho= goes with method='fay', not {method!r}.")
    if method == "fay" and not (rho is not None and is_number(rho) and 0 <= rho < 1):
        raise DesignError(f"method='fay' needs rho, from 0 to below 1, not {rho!r}.")


class _Reading:
    """The source's rows with their weights, and the aggregates that check those."""

    def __init__(
        self,
        design: SuppliedReplicates,
        dataset: Dataset,
        columns: dict[str, str],
        tabulation: Tabulation | None = None,
    ) -> None:
        self._design, self._dataset = design, dataset
        self._texts = design.find_columns(dataset)
        variables = [dataset.variable(text) for text in self._texts]
        self._doubles = [variable.as_number("replicate weight") for variable in variables]
        self.scaling = Scaling(design.scales(len(variables)), design.center == "mean")
        self._columns = {f"replicate{r}": variable.sql for r, variable in enumerate(variables)}
        self.names = list(self._columns)
        """SQL for each replicate's weight in `rows`."""
        count = len(variables)
        self.is_summed_as_read = tabulation is not None and _fits_one_reading(tabulation, count)
        if count > _MOST_COLUMNS and not self.is_summed_as_read:
            self._columns, self.names = _as_lists(self._doubles)
        weights = self._columns | {"w": dataset.variable(design.weight).as_number("weight")}
        flags = {"whole_sample": "TRUE", "in_domain": dataset.domain}
        self.rows = select(dataset.rows, weights | flags | dataset.check.row_hashes() | columns)
        every = balanced_sum([f"CAST({name} AS DOUBLE)" for name in self.names])
        is_copy = f"abs(CAST({self.names[0]} AS DOUBLE) - w) <= 1e-4 * w"
        self.facts = {
            "row_count": "count(*)",
            "w_low": "min(w)",
            "w_sum": "sum(coalesce(w, CAST('NaN' AS DOUBLE)))",
            "replicate_sum": f"sum(coalesce({every}, CAST('NaN' AS DOUBLE)))",
            "copies": f"count(CASE WHEN {is_copy} THEN 1 END)",
        }

    def held(self, request: RowRequest) -> "_SuppliedSample":
        dataset, count = self._dataset, len(self.names)
        inside = {"inside": f"coalesce(in_domain AND w > 0 AND {request.complete}, FALSE)"}
        table = select(self.rows, inside, keep=True)
        if stored := count > _MOST_COLUMNS or request.needs_copy(dataset, count):
            table = dataset.session.store("rows", f"SELECT * FROM {table}")
        version = dataset.check.version(table)
        if stored:
            summary = self.check(f"({aggregate(table, self.facts, ['inside'])})", version)
        else:
            facts = f"({aggregate(table, self.facts | {'inside': 'TRUE'})})"
            checked = partial(self.check, facts, version)
            summary = dataset.memory.learn(checked, version.of_design, "checked", self._design)
            summary = replace(summary, is_counted=False)
        return _SuppliedSample(dataset.session, table, summary, self.scaling, self.names, stored)

    def check(self, facts: str, version: Version) -> Summary:
        design, count = self._design, len(self.names)
        wanted = {name: f"{'min' if name == 'w_low' else 'sum'}({name})" for name in self.facts}
        wanted["n"] = "sum(CASE WHEN inside THEN row_count ELSE 0 END)"
        rows, low, weight, replicated, copies, n = self._dataset.session.fetch(
            aggregate(facts, wanted)
        ).row(0)
        if not rows:
            raise EmptySource
        if not math.isfinite(weight) or low < 0:
            fault = f"negative ({low:g})" if low is not None and low < 0 else "infinite"
            fault = "missing (NULL or NaN)" if math.isnan(weight) else fault
            raise DesignError(
                f"The weight {design.weight!r} is {fault} in some rows. "
                "If they should not count, give them a weight of zero."
            )
        if not math.isfinite(replicated):
            raise self._missing_replicate()
        if weight and not 0.1 < replicated / count / weight < 10:
            raise DesignError(
                f"The replicate weights average {replicated / count / weight:.3g} times the weight "
                f"{design.weight!r}, so they are on another scale. Rescale the weight, as in "
                "weight='w / 100', or if they are multipliers list them as 'w * rep1', ..."
            )
        if (
            copies == rows
            and isinstance(design.replicates, str)
            and re.search(r"\D0+$", self._texts[0])
        ):
            raise DesignError(
                f"The pattern matches {self._texts[0]!r}, which is a copy of the full weight. "
                "Leave it out, as a pattern such as 'name[1-9]\\d*' does."
            )
        method = f"fay, rho {design.rho:g}" if design.rho is not None else design.method or "custom"
        ends = f"{self._texts[0]} to {self._texts[-1]}"
        description = f"{count:,} replicates ({ends}; {method}), weight {design.weight}"
        df = float(design.df or count - 1)
        return Summary(description, int(rows), int(n), df, version, replicates=count)

    def _missing_replicate(self) -> DesignError:
        bad = {
            name: f"bool_or(NOT coalesce(isfinite({sql}), FALSE))"
            for name, sql in zip(self.names, self._doubles, strict=True)
        }
        are_bad = self._dataset.session.fetch(aggregate(self._dataset.rows, bad)).row(0)
        names = listing(itertools.compress(self._texts, are_bad), most=3)
        return DesignError(
            f"The replicate weight {names} is missing (NULL or NaN) or infinite in some rows. "
            "Check the join that added it, or give those rows zero."
        )


def _as_lists(weights: list[str]) -> tuple[dict[str, str], list[str]]:
    """Columns that each hold a batch of the weights, and SQL for each weight in them."""
    columns, names = {}, []
    for start in range(0, len(weights), MOST_AT_ONCE):
        batch = weights[start : start + MOST_AT_ONCE]
        columns[f"replicates{start}"] = array(batch)
        names += [f"replicates{start}[{place + 1}]" for place in range(len(batch))]
    return columns, names


def _sums(tabulation: Tabulation) -> int:
    """For each replicate."""
    return len(plan_cells(RowValues("", tabulation.vector)).values)


def _fits_one_reading(tabulation: Tabulation, replicates: int) -> bool:
    if replicates <= _MOST_READ and _sums(tabulation) <= 2:
        return True
    return _replicates_at_once(tabulation, replicates) >= replicates


def _replicates_at_once(tabulation: Tabulation, replicates: int) -> int:
    sums = _sums(tabulation)
    if replicates <= _MOST_COLUMNS and sums * replicates <= _MOST_SUMS:
        return replicates
    return min(max(_MOST_SUMS // 4 // sums, 1), 2 * MOST_AT_ONCE)


def _store_cells(
    session: Session, rows: str, tabulation: Tabulation, names: Sequence[str], facts: dict[str, str]
) -> CellTable:
    """With a list for each of a cell's totals, of that total under every replicate."""
    few = tabulation.counts if len(tabulation.counts) <= _MOST_FLAGS else []
    flags = {condition: f"flag{j}" for j, condition in enumerate(few)}
    cells = plan_cells(RowValues(rows, tabulation.vector), flags)
    # The engine shares no work within a CASE, so each value and weight is computed beforehand.
    shared, sums = {flag: f"coalesce({sql}, FALSE)" for sql, flag in flags.items()}, {}
    for j, (entry, value) in enumerate(cells.values.items()):
        if value != "1":
            shared[f"summand{j}"], value = f"CAST({value} AS DOUBLE)", f"summand{j}"
        sums[f"replicated{j}"] = array(cells.sum(entry, product(name, value)) for name in names)
    rows = select(rows, shared, keep=True)
    return store_cells(session, rows, ["whole_sample", *flags.values()], tabulation, facts | sums)


def _widened(rows: str, columns: Sequence[str]) -> str:
    """Weights are stored as narrow as they came. Each is widened once for all its sums."""
    widened = ", ".join(f"CAST({name} AS DOUBLE) AS {name}" for name in columns)
    return f"(SELECT * REPLACE ({widened}) FROM {rows})"


@dataclass
class _SuppliedSample(ReplicateSample):
    """Its rows carry every replicate's weight."""

    session: Session
    table: str
    summary: Summary
    scaling: Scaling
    weights: Sequence[str]
    """SQL for each."""
    is_stored: bool = True

    def __post_init__(self) -> None:
        self.units, self.fixed_df = [Units(["whole_sample"], [])], self.summary.df

    def expand(self, rows: str, chosen: Integers) -> str:
        return self._expand_with(chosen, rows, {})

    def batch(self, rows: str, n: int, chosen: Integers, *, shared: bool) -> Batch:
        plain = super().batch(rows, n, chosen, shared=shared)
        return replace(plain, expand_with=partial(self._expand_with, chosen))

    def _expand_with(self, chosen: Integers, rows: str, columns: dict[str, str]) -> str:
        numbers = f"SELECT CAST(range + 1 AS INTEGER) AS replicate FROM range({len(chosen)})"
        numbers = f"SELECT * FROM {layered(f'({numbers})', [columns])}"
        replicates = self.session.store("replicates", numbers)
        weight = for_own_replicate([f"CAST({self.weights[r]} AS DOUBLE)" for r in chosen])
        return f"({render('replicate_rows', rows=rows, weight=weight, replicates=replicates)})"

    def merged(self, patterns: Patterns, chosen: Integers) -> tuple[str, Expand | None]:
        if len(self.weights) > _MOST_COLUMNS:
            return super().merged(patterns, chosen)
        names = [self.weights[r] for r in chosen]
        sums = {
            name: f"sum({product(f'CAST({name} AS DOUBLE)', patterns.share)})" for name in names
        }
        sql = aggregate(patterns.rows, sums, list(patterns.keys))
        return self.session.store("patterns", sql), None

    def tabulate(self, rows: str, tabulation: Tabulation) -> Totals:
        at_once = _replicates_at_once(tabulation, len(self.weights))
        if len(self.weights) <= _MOST_COLUMNS:
            rows = _widened(rows, self.weights)
        first = _store_cells(self.session, rows, tabulation, self.weights[:at_once], {})
        return self.totals(first, rows, at_once)

    def totals(self, cells: CellTable, rows: str, at_once: int) -> Totals:
        """`cells` have the first replicates. Others are summed from `rows`, a batch at a time."""
        session, tabulation = self.session, cells.tabulation
        totals = CellTotals(session, cells, self.units, self.summary, self.fixed_df)
        replicated = np.zeros((*totals.values.shape, len(self.weights)))
        for start in range(0, len(self.weights), at_once):
            weights = self.weights[start : start + at_once]
            if start:
                cells = _store_cells(session, rows, tabulation, weights, {})
            numbered, entries = totals.numbered(cells.name), list(cells.cells.values)
            lists = session.fetch(render("replicate_totals", cells=numbered, entries=entries))
            sums = lists["totals"].explode().fill_null(0).to_numpy() if len(lists) else np.zeros(0)
            places = lists["group_id"].to_numpy(), lists["entry"].to_numpy()
            batch = replicated[:, :, start : start + at_once]
            np.add.at(batch, places, sums.reshape(-1, len(weights)))
        totals.rule = ReplicateRule(np.moveaxis(replicated, 2, 0), self.scaling)
        return totals
