"""Sums over the risk sets at one θ, which stay in the engine.

With r = exp(η), Σₜ dₜ·S₂/S₀ is Σᵢ wᵢrᵢΛᵢ·xᵢxᵢ', an ordinary cross-product. So the table of event
times needs the means of x there, but none of its squares.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from svyduck.engines.session import Session
from svyduck.engines.templates import Joined, aggregate, layered, render, select, union_all
from svyduck.expressions.quoting import double
from svyduck.inference.arrays import Array
from svyduck.totals.entries import dense_columns
from svyduck.totals.vector import RowValues, RowVector, product

# Beyond this many slots, the means of x are kept for bands of them. The score is still exact.
MOST_SLOTS = 20_000
# The share of a risk set that may change within a band.
TURNOVER = 5e-4


@dataclass(frozen=True)
class Ties:
    """How the rows' times are to be treated."""

    is_efron: bool
    has_start: bool
    slots: int
    is_one_set: bool
    """Whether there are no strata and no groups."""

    @property
    def are_banded(self) -> bool:
        return self.slots > MOST_SLOTS


class RiskSets:
    """`rows` have their slots, the event `y`, the weight `w` and the `risk` r.

    `by` names any column that tells several fits apart. The terms at each event time are
    multiplied by `tilt`, which must be the same in all the rows that fail then.
    """

    def __init__(
        self,
        session: Session,
        rows: str,
        ties: Ties,
        vector: RowVector,
        entries: Sequence[int],
        by: Sequence[str] = (),
        tilt: str = "1",
    ) -> None:
        """Only the vector's `entries` will have their means. Without any, a pass is cheaper."""
        self._session, self._rows, self._ties, self._tilt = session, rows, ties, tilt
        self._entries, self._by, self._tables = list(entries), list(by), list[str]()
        columns = dense_columns(RowValues(rows, vector))
        self._values, self._size = {j: columns[j] for j in entries}, vector.size
        self._are_banded = ties.are_banded and bool(self._entries)
        self._parts = {"by": self._by, "efron": ties.is_efron, "entries": self._entries}
        moves = {"censored": "move = 0", "failing": "move = 1", "entering": "move = 2"}
        counts = {
            name: f"sum(CASE WHEN {test} THEN mass ELSE 0 END)" for name, test in moves.items()
        }
        counts |= {
            "events": "sum(CASE WHEN move = 1 THEN w ELSE 0 END)",
            "tied": "count(CASE WHEN move = 1 AND w <> 0 THEN 1 END)",
            "tilt": f"max(CASE WHEN move = 1 THEN {tilt} END)",
        }
        if self._exact:
            flows = self._flows(rows, ["slot", "move"], counts | self._sums)
            self._by_slot = self._store("flows", f"SELECT * FROM {flows}")
        else:
            self._by_slot = self._flows(rows, ["slot"], counts)
        turnover = double(TURNOVER) if self._are_banded else None
        route = {
            "is_summed": not (self._exact or ties.has_start),
            "streamed": session.keeps_order and ties.are_banded and ties.is_one_set and not by,
        }
        sql = render("hazards", flows=self._by_slot, turnover=turnover, **route, **self._parts)
        self._hazards = self._store("hazards", sql)

    def exposures(self, prefix: str = "") -> list[dict[str, str]]:
        """Layers that give a row its `exposure` Λ, and the `mean_log` of S₀ where it stops."""
        keys, names = {key: key for key in self._by}, ("cumulative", "spared", "mean_log", "band")
        columns = {f"{prefix}{name}": name for name in names}
        columns[f"{prefix}stop_band"] = columns.pop(f"{prefix}band")
        layers: list[dict[str, str]] = [
            Joined(self._hazards, keys | {"stop_slot": "slot"}, columns),
            {f"{prefix}met": f"{prefix}cumulative - y * {prefix}spared"},
        ]
        if not self._ties.has_start:
            return [*layers, {f"{prefix}exposure": f"{prefix}met"}]
        columns = {f"{prefix}missed": "cumulative", f"{prefix}start_band": "band"}
        layers.append(Joined(self._hazards, keys | {"start_slot": "slot"}, columns))
        return [*layers, {f"{prefix}exposure": f"{prefix}met - {prefix}missed"}]

    def products_of_means(self, count: int) -> Array:
        """Σₜ dₜ·x̄ₜx̄ₜ' for each of `count` fits."""
        sums = self._session.fetch(render("risk_products", means=self._means, **self._parts))
        fit, i, j = (sums[name].to_numpy().astype(np.int64) for name in ("fit", "i", "j"))
        matrix = np.zeros((count, self._size, self._size))
        matrix[fit - 1, i, j] = matrix[fit - 1, j, i] = sums["total"].to_numpy()
        return matrix

    def residuals(self, prefix: str = "") -> tuple[list[dict[str, str]], list[str]]:
        """Layers, and after them each entry's derivative of the score in the row's weight."""
        sql = render("risk_residuals", means=self._means, **self._parts)
        table, layers = self._store("residuals", sql), self.exposures(prefix)
        event = product("y", self._tilt)
        layers.append(
            {
                f"{prefix}own": f"{event} - risk * {prefix}exposure",
                f"{prefix}due": f"{event} - risk * {prefix}met",
                f"{prefix}never": "0e0",
            }
        )
        ends = {"stop": "y"} | ({"start": f"{prefix}never"} if self._ties.has_start else {})
        for end, fails in ends.items():
            on = {key: key for key in [*self._by, "risk_set"]}
            on |= {f"{prefix}{end}_band": "band", fails: "fails"}
            names = [f"{name}{j}" for j in self._entries for name in ("mean", "level")]
            layers.append(Joined(table, on, {f"{prefix}{end}_{name}": name for name in names}))
        residuals = ["0e0"] * self._size
        for j, value in self._values.items():
            sql = f"{product(f'{prefix}own', value)} + risk * {prefix}stop_level{j}"
            sql += f" - {prefix}due * {prefix}stop_mean{j}"
            if self._ties.has_start:
                sql += (
                    f" - risk * ({prefix}start_level{j} + {prefix}missed * {prefix}start_mean{j})"
                )
            residuals[j] = f"({sql})"
        return layers, residuals

    def release(self) -> None:
        for table in self._tables:
            self._session.drop(table)

    @property
    def _exact(self) -> bool:
        """Whether one pass gives both the hazards and the means."""
        return bool(self._entries) and not self._are_banded

    @property
    def _sums(self) -> dict[str, str]:
        return {f"x{j}": f"sum({product('mass', value)})" for j, value in self._values.items()}

    @cached_property
    def _means(self) -> str:
        if self._are_banded:
            flows = self._flows(layered(self._rows, self.exposures()), ["band", "move"], self._sums)
        else:
            flows = select(self._by_slot, {"band": "slot"}, keep=True)
        sql = render(
            "risk_means", flows=flows, hazards=self._hazards, banded=self._are_banded, **self._parts
        )
        return self._store("means", sql)

    def _flows(self, rows: str, keys: list[str], sums: dict[str, str]) -> str:
        """Sums of the rows that are censored (`move` 0), fail (1) or enter (2) in each place."""
        moves = {"stop": "CAST(y AS INTEGER)"} | ({"start": "2"} if self._ties.has_start else {})
        place, keys, each = keys[0], [*self._by, "risk_set", *keys], []
        for end, move in moves.items():
            added = {place: f"{end}_{place}", "move": move, "mass": "w * risk"}
            each.append(aggregate(select(rows, added, keep=True), sums, keys))
        return f"({union_all(each)})"

    def _store(self, label: str, sql: str) -> str:
        self._tables.append(self._session.store(label, sql))
        return self._tables[-1]
