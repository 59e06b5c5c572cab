"""A progress bar for long calls, in a terminal or a notebook."""

import html
import sys
import time
from typing import Any, Protocol

DELAY_SECONDS = 1.5


class _Display(Protocol):
    """Where a bar is drawn."""

    def show(self, activity: str, percent: float | None) -> None: ...
    def close(self) -> None: ...


class Progress:
    """Appears once a call has run for a while, and leaves nothing behind."""

    def __init__(self, wanted: bool | None) -> None:
        at_terminal = sys.stderr is not None and sys.stderr.isatty()
        self.enabled = (at_terminal or _in_notebook()) if wanted is None else wanted
        self.activity = "Reading"
        self._started = time.monotonic()
        self._display: _Display | None = None

    def tick(self, percent: float) -> None:
        """`percent` is that of the running statement, and negative when it is not known."""
        if not self.enabled or time.monotonic() - self._started < DELAY_SECONDS:
            return
        if self._display is None:
            self._display = _Notebook() if _in_notebook() else _Terminal()
        self._display.show(self.activity, percent if percent >= 0 else None)

    def close(self) -> None:
        if self._display is not None:
            self._display.close()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class _Terminal:
    """A bar on standard error."""

    def __init__(self) -> None:
        from rich import console, progress

        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            console=console.Console(stderr=True, force_terminal=True),
            transient=True,
            auto_refresh=False,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._bar.start()

    def show(self, activity: str, percent: float | None) -> None:
        # A task cannot return to having no total, so each reading is a new one.
        for task in self._bar.task_ids:
            self._bar.remove_task(task)
        self._bar.add_task(
            activity, total=None if percent is None else 100, completed=int(percent or 0)
        )

    def close(self) -> None:
        self._bar.stop()


class _Notebook:
    """A bar in a notebook's cell."""

    def __init__(self) -> None:
        self._handle: Any = sys.modules["IPython"].display.display(
            {"text/plain": ""}, raw=True, display_id=True
        )

    def show(self, activity: str, percent: float | None) -> None:
        value = "" if percent is None else f' value="{percent:.0f}"'
        bar = f'<progress max="100"{value}></progress> {html.escape(activity)}'
        self._handle.update({"text/html": bar, "text/plain": activity}, raw=True)

    def close(self) -> None:
        self._handle.update({"text/plain": ""}, raw=True)
