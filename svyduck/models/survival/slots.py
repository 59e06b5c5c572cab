"""Gives each row the numbers of the event times between which it is at risk."""

from collections.abc import Sequence
from dataclasses import dataclass

from svyduck.engines.session import Session
from svyduck.engines.templates import Joined, Without, aggregate, layered, render
from svyduck.models.survival.times import Clock

# With more times than this, a copy of the rows is cheaper than looking them up in every pass.
_MOST_JOINED = 50_000
PILOT_SLOTS = 200


@dataclass(frozen=True)
class Slotted:
    """Rows with their `risk_set`, `stop_slot` and any `start_slot`, and the number of slots."""

    rows: str
    slots: int

    def coarsened(self, most: int, has_start: bool) -> str:
        """With about so many slots, in which each row is still at risk at its stop."""
        if (each := self.slots // most) < 2:
            return self.rows
        merged = [f"(stop_slot + {each - 1}) // {each} + 2 * risk_set AS stop_slot"]
        if has_start:
            merged.append(f"start_slot // {each} + 2 * risk_set AS start_slot")
        return f"(SELECT * REPLACE ({', '.join(merged)}) FROM {self.rows})"


def in_slots(
    session: Session, rows: str, layers: list[dict[str, str]], keys: Sequence[str], clock: Clock
) -> Slotted:
    """The `layers` give the rows their ticks and `keys`. Equal keys mean one risk set."""
    timed = layered(rows, layers)
    # A copy is as narrow as the rows were, and in the order in which their slots are looked up.
    unlayered = Without(name for layer in layers for name in layer)
    if session.keeps_order and not keys and not clock.has_start and _has_many_times(session, timed):
        numbered = layered(f"({render('slots_in_order', rows=timed)})", [unlayered])
        stored = session.store("at_risk", f"SELECT * FROM {numbered}")
        slots = session.fetch(aggregate(stored, {"slots": "max(stop_slot)"})).item()
        return Slotted(layered(stored, layers), slots)
    table = session.store(
        "slots", render("slots", rows=timed, keys=list(keys), has_start=clock.has_start)
    )
    counts = {"ticks": "count(*)", "slots": "max(slot)"}
    ticks, slots = session.fetch(aggregate(table, counts)).row(0)
    same = {key: key for key in keys}
    stop = {"risk_set": "risk_set", "stop_slot": "slot"}
    joins: list[dict[str, str]] = [Joined(table, same | {"stop_tick": "tick"}, stop)]
    if clock.has_start:
        joins.append(Joined(table, same | {"start_tick": "tick"}, {"start_slot": "slot"}))
    if ticks <= _MOST_JOINED:
        return Slotted(layered(timed, joins), slots or 0)
    narrow = layered(timed, [*joins, unlayered])
    stored = session.store("at_risk", f"SELECT * FROM {narrow} ORDER BY stop_slot")
    session.drop(table)
    return Slotted(layered(stored, layers), slots)


def _has_many_times(session: Session, rows: str) -> bool:
    times = aggregate(rows, {"times": "approx_count_distinct(stop_tick)"})
    return bool(session.fetch(times).item() > _MOST_JOINED)
