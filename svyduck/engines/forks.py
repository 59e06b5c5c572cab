"""A forked process inherits Polars's thread pool without its threads, and would wait for ever."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from svyduck.errors import SvyduckError


@dataclass
class _Process:
    """What a child needs to know of the process that it was forked from."""

    has_threads: bool = False
    has_lost_threads: bool = False


_process = _Process()


def refuse_if_forked() -> None:
    if _process.has_lost_threads:
        raise SvyduckError(
            "This process was forked from one that had already used svyduck or Polars, whose "
            "threads a fork does not copy, so it would hang. Use threads, or start workers with "
            "multiprocessing.get_context('spawn')."
        )
    _process.has_threads = True


def _before_fork() -> None:
    with suppress(OSError):  # only Linux shows the threads that the user's own Polars has started
        names = (task.read_text() for task in Path("/proc/self/task").glob("*/comm"))
        _process.has_threads = _process.has_threads or any(n.startswith("polars-") for n in names)


def _in_child() -> None:
    _process.has_lost_threads = _process.has_threads


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
