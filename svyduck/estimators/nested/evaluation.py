"""Computes a program's quantities, one depth at a time, for every group in the same passes."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import polars as pl

from svyduck.engines.session import Session
from svyduck.engines.templates import Joined, Without, aggregate, layered, render, select
from svyduck.errors import ExpressionError
from svyduck.estimators.nested.quantities import (
    Program,
    Quantity,
    known,
    leaf_sql,
    masked,
    steps_of,
)
from svyduck.estimators.quantile_search import search_among
from svyduck.expressions.calculus import Node, evaluate
from svyduck.expressions.printing import as_layers
from svyduck.expressions.quoting import double
from svyduck.inference.arrays import Array


class Evaluation:
    """`rows` number their group in `own_group`, and their copy of the domain in `own_whole`.

    There is a copy for each replicate, and a copy's groups follow those of the one before. The
    `values` have an entry for each group, even where a quantity is of the whole domain.
    """

    def __init__(
        self, session: Session, program: Program, rows: str, n: int, groups: int, copies: int = 1
    ) -> None:
        self.session, self.program, self.rows = session, program, rows
        self.groups, self._copies, self._n = groups, copies, n
        self.values: dict[str, Array] = {}
        self._stored: str | None = None

    def run(
        self,
        *,
        has_negative: bool,
        with_ranks: Callable[[Quantity], Mapping[str, Node]] = lambda _: {},
    ) -> Array:
        """By group and statistic. `with_ranks` gives any sums to take in a rank's own sort."""
        quantities = [q for q in self.program.quantities.values() if q.name not in self.values]
        for depth in sorted({quantity.depth for quantity in quantities}):
            ready = [quantity for quantity in quantities if quantity.depth == depth]
            self._total([q for q in ready if q.kind in ("sum", "avg", "rows")])
            for scope in ("own_group", "own_whole"):
                own = [q for q in ready if q.kind == "quantile" and q.scope == scope]
                self._find_quantiles(own, has_negative)
            for rank in (quantity for quantity in ready if quantity.kind == "rank"):
                self.sort(rank, with_ranks(rank), gives_rank=True)
        size, lookup = self.groups * self._copies, self.values.__getitem__
        each = [np.broadcast_to(evaluate(node, lookup), size) for node in self.program.statistics]
        return np.column_stack(each)

    def layers(self, outputs: Mapping[str, Node]) -> list[dict[str, str]]:
        """They add some functions of a row and of the `values` so far."""
        used = {key.removesuffix("?") for node in outputs.values() for key in node.leaves}
        figures = {name: values for name, values in self.values.items() if name in used}
        layers = as_layers(outputs, leaf_sql)
        if not figures:
            return layers
        frame = pl.DataFrame(figures, nan_to_null=True).with_row_index("own_group")
        table = self.session.attach("quantities", frame.cast({"own_group": pl.Int64}))
        return [
            Joined(table, {"own_group": "own_group"}, {name: name for name in figures}),
            *layers,
        ]

    def summed(self, rows: str, sums: dict[str, str]) -> dict[str, Array]:
        """By group, with zero where it has no rows."""
        table = self.session.fetch(aggregate(rows, sums, ["own_group"]))
        totals = np.zeros((len(sums), self.groups * self._copies))
        figures = table.select(pl.col(list(sums)).cast(pl.Float64).fill_null(0))
        totals[:, table["own_group"].to_numpy()] = figures.to_numpy().T
        return dict(zip(sums, totals, strict=True))

    def sort(self, rank: Quantity, above: Mapping[str, Node], *, gives_rank: bool) -> None:
        """Gives each row that is ranked the totals of some functions over the rows above it."""
        sources = {f"{name}_of_row": node for name, node in above.items()}
        outputs = {"sorted": rank.value, "can_sort": known(rank.value), "is_ranked": rank.mask}
        layers = self.layers(outputs | sources)
        layers.append({"ranked": "CASE WHEN can_sort <> 0 THEN sorted END"})
        sql = render(
            "ranked",
            rows=layered(self.rows, layers),
            scope=rank.scope,
            below={rank.name: "is_ranked"} if gives_rank else {},
            above=dict(zip(above, sources, strict=True)),
        )
        ranked = layered(f"({sql})", [Without(name for layer in layers for name in layer)])
        self.rows = self.session.store("ranked", f"SELECT * FROM {ranked}")
        self.release()
        self._stored = self.rows

    def release(self) -> None:
        if self._stored:
            self.session.drop(self._stored)

    def _total(self, quantities: Sequence[Quantity]) -> None:
        if not quantities:
            return
        outputs, sums = {}, {}
        for quantity in quantities:
            name, weight = quantity.name, "1" if quantity.kind == "rows" else "w"
            outputs[f"{name}_mask"] = quantity.mask
            outputs[f"{name}_value"] = masked(quantity.mask, quantity.value)
            sums[f"{name}_size"] = f"sum({weight} * {name}_mask)"
            sums[name] = f"fsum({weight} * {self._guarded(quantity, outputs)})"
        totals = self.summed(layered(self.rows, self.layers(outputs)), sums)
        for quantity in quantities:
            total, size = (totals[quantity.name + part] for part in ("", "_size"))
            if quantity.is_whole:
                total, size = self._over_all(total), self._over_all(size)
            if quantity.kind == "avg":
                total = total / np.where(size != 0, size, np.nan)
            self._keep(quantity, total)

    def _guarded(self, quantity: Quantity, outputs: dict[str, Node]) -> str:
        """SQL for its value, which is NaN where it compares with NaN. It adds to the outputs."""
        steps = steps_of(masked(quantity.mask, quantity.value))
        gaps = [masked(known(step), step.arguments[0]) for step in steps]
        names = [f"{quantity.name}_gap{k}" for k in range(len(gaps))]
        outputs |= zip(names, gaps, strict=True)
        if not gaps:
            return f"{quantity.name}_value"
        undefined = " OR ".join(f"isnan({name})" for name in names)
        return f"CASE WHEN {undefined} THEN {double(math.nan)} ELSE {quantity.name}_value END"

    def _find_quantiles(self, quantities: Sequence[Quantity], has_negative: bool) -> None:
        if not quantities:
            return
        outputs: dict[str, Node] = {}
        columns: dict[str, str] = {}
        series: dict[str, int] = {}
        for quantity in quantities:
            written = str(as_layers({"value": quantity.value, "mask": quantity.mask}, str))
            if written not in columns:
                outputs |= {f"{quantity.name}_mask": quantity.mask}
                outputs |= {f"{quantity.name}_value": quantity.value}
                value = self._guarded(quantity, outputs)
                columns[written] = f"CASE WHEN {quantity.name}_mask <> 0 THEN {value} END"
            series[quantity.name] = list(columns).index(written)
        ys = {f"y{j}": sql for j, sql in enumerate(columns.values())}
        rows = layered(self.rows, self.layers(outputs))
        rows = select(rows, {"own_group": quantities[0].scope, "w": "w", **ys})
        count = self._copies * (1 if quantities[0].is_whole else self.groups)
        search = search_among(
            self.session, rows, len(ys), count, self._n, has_negative=has_negative
        )
        wanted = np.arange(count) * len(ys) + np.array(list(series.values()))[:, None]
        levels = np.repeat([quantity.level for quantity in quantities], count)
        found = search.quantiles(wanted.ravel(), levels).reshape(len(quantities), count)
        undefined = self.session.fetch(
            f"SELECT DISTINCT series FROM {search.histogram} WHERE has_nan"
        )
        found[np.isin(wanted, undefined["series"].to_numpy())] = np.nan
        self.session.drop(search.histogram)
        for quantity, values in zip(quantities, found, strict=True):
            self._keep(quantity, values.repeat(self.groups if quantity.is_whole else 1))

    def _keep(self, quantity: Quantity, values: Array) -> None:
        if (message := self.program.refusals.get(quantity.name)) and values[0] > 0:
            raise ExpressionError(message.replace("{count}", f"{values[0]:,.0f}"))
        # The rows of a group that lacks an inner quantity are skipped, which must not look like 0.
        for inner in self.program.used_by(quantity.value * quantity.mask):
            if inner.kind != "rank" and (inner.is_whole or not quantity.is_whole):
                values = np.where(np.isnan(self.values[inner.name]), np.nan, values)
        self.values[quantity.name] = values

    def _over_all(self, by_group: Array) -> Array:
        return np.asarray(by_group.reshape(self._copies, -1).sum(axis=1).repeat(self.groups))
