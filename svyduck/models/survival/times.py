"""The times of follow-up: their checks, and the whole numbers by which they are compared."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta

import numpy as np
import polars as pl

from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate, layered
from svyduck.errors import ExpressionError, SvyduckError, is_number
from svyduck.expressions.quoting import double
from svyduck.expressions.scope import Kind
from svyduck.inference.arrays import Array
from svyduck.sources.dataset import Dataset
from svyduck.sources.variable import Variable

Time = float | date | datetime
Times = Time | Sequence[Time]

# Times that agree to this many digits of their mean are tied, as 0.1 + 0.2 and 0.3 must be.
_DIGITS = 10
_EPOCH, _DAY = datetime(1970, 1, 1), timedelta(days=1)


@dataclass(frozen=True)
class Clock:
    """Turns times into ticks and back. Dates are counted in days from 1970."""

    ticks_per_unit: float
    calendar: str | None
    """"DATE" or "TIMESTAMP", if the times are those."""
    has_start: bool

    @property
    def layer(self) -> dict[str, str]:
        ends = ["stop", "start"] if self.has_start else ["stop"]
        return {f"{end}_tick": f"round({end}_time * {double(self.ticks_per_unit)})" for end in ends}

    def ticks(self, times: Sequence[Time]) -> Array:
        """Rising, and without repeats."""
        if any(isinstance(time, date) != bool(self.calendar) for time in times):
            wanted = "dates" if self.calendar else "numbers"
            raise SvyduckError(f"The times in the data are {wanted}, so those in at= must be too.")
        days = np.array([_in_days(time) if isinstance(time, date) else time for time in times])
        return np.unique(np.floor(days * self.ticks_per_unit + 0.5))

    def numbers(self, ticks: Array) -> Array:
        return ticks / self.ticks_per_unit

    def shown(self, ticks: Array) -> pl.Series:
        times = pl.Series("time", self.numbers(ticks))
        if self.calendar is None:
            return times
        moments = ((times * 86_400).round() * 1_000).cast(pl.Int64).cast(pl.Datetime("ms"))
        is_whole = bool((times == times.round()).all())
        return moments.cast(pl.Date) if self.calendar == "DATE" and is_whole else moments


def _in_days(day: date) -> float:
    moment = day if isinstance(day, datetime) else datetime(day.year, day.month, day.day)
    if moment.tzinfo:
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    return (moment - _EPOCH) / _DAY


def as_times(at: Times | None) -> list[Time] | None:
    if at is None:
        return None
    times: list[Time] = np.ravel(np.array(at, dtype=object)).tolist()
    are_valid = [isinstance(t, date) or (is_number(t) and 0 <= t < math.inf) for t in times]
    if not times or not all(are_valid):
        raise SvyduckError(f"at={at!r} must be a time of 0 or more, or a date, or a list of them.")
    return times


@dataclass(frozen=True)
class FollowUp:
    """The variables `stop_time` and perhaps `start_time`, as numbers, and the event's text."""

    variables: dict[str, Variable]
    calendar: str | None
    event: str

    @classmethod
    def of(cls, dataset: Dataset, start: str | None, stop: str, event: str) -> "FollowUp":
        texts = {"stop_time": stop} | ({} if start is None else {"start_time": start})
        given = {name: dataset.measurement(text) for name, text in texts.items()}
        calendars = [_calendar(variable) for variable in given.values()]
        if any(calendars) and not all(calendars):
            raise ExpressionError(
                f"Of {start!r} and {stop!r}, one is a date and the other is not. Make them alike."
            )
        numbers = {name: replace(time, sql=_as_number(time)) for name, time in given.items()}
        return cls(numbers, calendars[0], event)

    def clock(self, session: Session, rows: str) -> Clock:
        """Checks some rows, which have those variables and the event `y`."""
        wanted = {"mean": "avg(abs(stop_time))", "odd": "max(CASE WHEN y NOT IN (0, 1) THEN y END)"}
        for name in self.variables:
            wanted[f"{name}_negative"] = f"count(CASE WHEN {name} < 0 THEN 1 END)"
            wanted[f"{name}_infinite"] = f"count(CASE WHEN isinf({name}) THEN 1 END)"
        seen = session.fetch(aggregate(rows, wanted | {"events": "sum(y)"})).row(0, named=True)
        self._check_events(seen["odd"], seen["events"])
        for name, variable in self.variables.items():
            for fault in ("infinite",) if self.calendar else ("infinite", "negative"):
                if count := seen[f"{name}_{fault}"]:
                    raise ExpressionError(
                        f"The time {variable.text!r} is {fault} in {count:,} rows. If that is a "
                        "code for a missing time, make it NULL, or leave them out with .where(...)."
                    )
        digits = _DIGITS - math.floor(math.log10(seen["mean"] or 1))
        clock = Clock(10.0 ** min(max(digits, 0), 300), self.calendar, len(self.variables) == 2)
        if clock.has_start:
            self._check_order(session, layered(rows, [clock.layer]))
        return clock

    def _check_events(self, odd: float | None, events: float) -> None:
        if odd is not None:
            raise ExpressionError(
                f"The event {self.event!r} must be 0 or 1, but is {odd:g} in some rows. "
                f'Say which value is the event, as in "{self.event} = {odd:g}".'
            )
        if not events:
            raise ExpressionError(
                f"There are no events: {self.event!r} is 0 in all the rows used. Widen the domain."
            )

    def _check_order(self, session: Session, rows: str) -> None:
        wanted = {"backward": "count(CASE WHEN stop_tick <= start_tick THEN 1 END)"}
        if count := session.fetch(aggregate(rows, wanted)).item():
            stop, start = (variable.text for variable in self.variables.values())
            raise ExpressionError(
                f"The stop {stop!r} is not after the start {start!r} in {count:,} rows, which are "
                "never at risk. Leave them out with .where(...), or add a little to their stop."
            )


def _calendar(time: Variable) -> str | None:
    return next((name for name in ("DATE", "TIMESTAMP") if time.type.sql.startswith(name)), None)


def _as_number(time: Variable) -> str:
    if time.type.sql == "DATE":
        return f"CAST({time.sql} - DATE '1970-01-01' AS DOUBLE)"
    if _calendar(time) or time.type.sql == "INTERVAL":
        return f"(epoch({time.sql}) / 86400)"
    if time.type.sql == "FLOAT" and time.type.kind is Kind.FLOAT:
        # Its 0.1 is a little over a double's, and would fall after at=0.1.
        return f"CAST(CAST({time.sql} AS VARCHAR) AS DOUBLE)"
    return time.as_number("time")
