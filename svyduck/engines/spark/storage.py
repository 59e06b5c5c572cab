"""Holds statements' results on Spark's executors."""

from contextlib import suppress
from typing import Any

# A cached table's plan holds the plans of all that it came from, once for each use. Spark prints
# them for every query, and a few levels more would fill the driver's memory.
_MOST_NESTED = 2


class Storage:
    """Tables are cached, which survives a lost executor, or checkpointed if they nest too deep."""

    def __init__(self) -> None:
        self._frames: dict[str, Any] = {}
        self._depths: dict[str, int] = {}
        """How many caches nest in each table's plan. A checkpoint has none."""

    def hold(self, name: str, frame: Any, sql: str) -> Any:
        """The frame that reads the held rows. `sql` names the tables that it comes from."""
        depth = 1 + max((d for table, d in self._depths.items() if table in sql), default=0)
        is_cached = depth <= _MOST_NESTED
        held = apart(frame, name).persist() if is_cached else frame.localCheckpoint()
        self._frames[name], self._depths[name] = held, depth if is_cached else 0
        return held

    def free(self, name: str) -> None:
        frame = self._frames.pop(name)
        if self._depths.pop(name):
            frame.unpersist()
        elif hasattr(frame, "_jdf"):  # Spark Connect frees a checkpoint along with its frame
            frame._jdf.logicalPlan().rdd().unpersist(False)

    def free_all(self) -> None:
        for name in reversed(list(self._frames)):
            with suppress(Exception):  # only if Spark has stopped, which frees everything
                self.free(name)


def apart(frame: Any, name: str) -> Any:
    """Spark shares a cache between equal plans, so the user's own could be freed with ours."""
    return frame.where(f"'{name}' IS NOT NULL")
