"""Replicate weights that come as columns of the data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, get_args

import numpy as np

from svyduck.designs.base import Sample, SamplingPlan, Summary, Tabulation, Totals, check_df
from svyduck.designs.replicates.patterns import matching_columns
from svyduck.designs.replicates.supplied_checks import OwedCheck, WeightChecks
from svyduck.designs.replicates.supplied_sample import (
    MOST_COLUMNS,
    MOST_READ,
    SuppliedSample,
    as_doubles,
    fits_one_reading,
    store_replicated,
    totals_the_weights,
)
from svyduck.designs.replicates.variance import (
    MOST_AT_ONCE,
    Scaling,
)
from svyduck.designs.request import RowRequest, inside_sql
from svyduck.engines.templates import aggregate, select
from svyduck.errors import DesignError, is_number, listing
from svyduck.expressions.quoting import array
from svyduck.sources.dataset import Dataset
from svyduck.sources.versions import Version

SuppliedMethod = Literal["brr", "fay", "sdr", "jk1", "jk2", "jkn", "bootstrap"]
Centre = Literal["estimate", "mean"]
METHODS = get_args(SuppliedMethod)
MAX_REPLICATES = 10_000
_MOST_COPIED_WEIGHTS = 50_000_000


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
        return _Reading(self, dataset, request).held()

    def tabulate(self, dataset: Dataset, columns: dict[str, str], tabulation: Tabulation) -> Totals:
        reading, session = _Reading(self, dataset, RowRequest(columns), tabulation), dataset.session
        if not reading.is_summed_as_read:
            sample = reading.held()
            return sample.tabulate(sample.rows, tabulation)
        rows = select(reading.rows, {"inside": inside_sql("w > 0")}, keep=True)
        facts = reading.facts | dataset.check.sums()
        cells = store_replicated(
            session, as_doubles(rows, reading.names), tabulation, reading.names, facts
        )
        summary = reading.check(cells.name, dataset.check.version(cells.name))
        sample = SuppliedSample(session, "", summary, reading.scaling, reading.names)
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
        request: RowRequest,
        tabulation: Tabulation | None = None,
    ) -> None:
        self._design, self._dataset, self._request = design, dataset, request
        self._texts = design.find_columns(dataset)
        variables = [dataset.variable(text) for text in self._texts]
        doubles = [variable.as_number("replicate weight") for variable in variables]
        self.scaling = Scaling(design.scales(len(variables)), design.center == "mean")
        self._columns = {f"replicate{r}": variable.sql for r, variable in enumerate(variables)}
        self.names = list(self._columns)
        """SQL for each replicate's weight in `rows`."""
        count = len(variables)
        self.is_summed_as_read = tabulation is not None and fits_one_reading(tabulation, count)
        self._is_copied = not self.is_summed_as_read and _needs_copy(dataset, request, count)
        self._are_lists = self._is_copied and count > MOST_COLUMNS
        if self._are_lists:
            self._columns, self.names = _as_lists(doubles)
        weights = self._columns | {"w": dataset.variable(design.weight).as_number("weight")}
        flags = {"whole_sample": "TRUE", "in_domain": dataset.domain}
        self.rows = select(
            dataset.rows, weights | flags | dataset.check.row_hashes() | request.columns
        )
        self.checks = WeightChecks(dataset, design.weight, variables, self.names)
        shared = count <= MOST_COLUMNS and tabulation is not None and totals_the_weights(tabulation)
        self.facts = self.checks.weight_sums | self.checks.replicate_sums(beside_totals=shared)

    def held(self) -> SuppliedSample:
        dataset, request = self._dataset, self._request
        inside = {"inside": inside_sql("w > 0", request.complete)}
        table = select(self.rows, inside, keep=True)
        if not self._is_copied:
            return self._in_files(table)
        session = dataset.session
        table = session.store("rows", f"SELECT * FROM {table}")
        version = dataset.check.version(table)
        facts = session.store("facts", aggregate(table, self.facts, ["inside"]))
        summary = self.check(facts, version)
        return SuppliedSample(
            session, table, summary, self.scaling, self.names, are_lists=self._are_lists
        )

    def _in_files(self, table: str) -> SuppliedSample:
        dataset, version = self._dataset, self._dataset.check.version(table)
        facts = f"({aggregate(table, self.checks.weight_sums | {'inside': 'TRUE'})})"
        subject = version.of_design, "checked", self._design
        summary, owed = dataset.memory.recall(*subject), None
        if summary is None:
            summary = replace(self._summary(facts, version), is_counted=False)
            owed = OwedCheck(self.checks, table, partial(dataset.memory.keep, summary, *subject))
            dataset.owed_checks.append(owed.settle)
        return SuppliedSample(
            dataset.session, table, summary, self.scaling, self.names, False, owed
        )

    def check(self, facts: str, version: Version) -> Summary:
        summary = self._summary(facts, version)
        self.checks.check_replicates(facts)
        return summary

    def _summary(self, facts: str, version: Version) -> Summary:
        design, count = self._design, len(self.names)
        rows, n = self.checks.check_weight(facts, from_pattern=isinstance(design.replicates, str))
        method = f"fay, rho {design.rho:g}" if design.rho is not None else design.method or "custom"
        ends = f"{self._texts[0]} to {self._texts[-1]}"
        description = f"{count:,} replicates ({ends}; {method}), weight {design.weight}"
        df = float(design.df or count - 1)
        return Summary(description, rows, n, df, version, replicates=count)


def _needs_copy(dataset: Dataset, request: RowRequest, replicates: int) -> bool:
    """In files each batch of replicates reads only its own columns, but all are planned for."""
    if replicates <= MOST_COLUMNS:
        return request.needs_copy(dataset, replicates)
    if replicates > MOST_READ or not request.can_reread(dataset):
        return True
    return (dataset.binding.fixed_rows or 0) * replicates <= _MOST_COPIED_WEIGHTS


def _as_lists(weights: list[str]) -> tuple[dict[str, str], list[str]]:
    """Columns that each hold a batch of the weights, and SQL for each weight in them."""
    columns, names = {}, []
    for start in range(0, len(weights), MOST_AT_ONCE):
        batch = weights[start : start + MOST_AT_ONCE]
        columns[f"replicates{start}"] = array(batch)
        names += [f"replicates{start}[{place + 1}]" for place in range(len(batch))]
    return columns, names
