"""Gives each row the numbers of the event times between which it is at risk."""

from collections.abc import Sequence
from dataclasses import dataclass

from svyduck.engines.session import Session
from svyduck.engines.templates import Joined, aggregate, layered, render
from svyduck.models.survival.times import Clock

# With more times than this, a copy of the rows is cheaper than looking them up in every pass.
_MOST_JOINED = 50_000


@dataclass(frozen=True)
class Slotted:
    """Rows with their `risk_set`, `stop_slot` and any `start_slot`, and the number of slots."""

    rows: str
    slots: int


def in_slots(session: Session, rows: str, keys: Sequence[str], clock: Clock) -> Slotted:
    """Rows with the same `keys` are at risk together. They must have their ticks."""
    sql = render("slots", rows=rows, keys=list(keys), has_start=clock.has_start)
    table = session.store("slots", sql)
    ticks, slots = session.fetch(aggregate(table, {"ticks": "count(*)", "slots": "max(slot)"})).row(
        0
    )
    same = {key: key for key in keys}
    stop = {"risk_set": "risk_set", "stop_slot": "slot"}
    layers: list[dict[str, str]] = [Joined(table, same | {"stop_tick": "tick"}, stop)]
    if clock.has_start:
        layers.append(Joined(table, same | {"start_tick": "tick"}, {"start_slot": "slot"}))
    rows = layered(rows, layers)
    if ticks > _MOST_JOINED:
        rows = session.store("at_risk", f"SELECT * FROM {rows}")
        session.drop(table)
    return Slotted(rows, slots or 0)
