"""What a design has learned from its source, so that its next estimate need not learn it again."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Learned = TypeVar("Learned")
_MOST_ENTRIES = 200


class Memory:
    """Shared by the designs on one source, across threads. Every key has the source's version.

    What is kept is small, and is never changed. Two threads may both work it out.
    """

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[object, ...]:
        return Memory, ()

    def recall(self, version: Hashable, *subject: Hashable) -> Any:
        """None unless it was kept for this version. A version of None is one that is not known."""
        with self._lock:
            if (version, subject) in self._entries:
                self._entries.move_to_end((version, subject))
            return self._entries.get((version, subject))

    def learn(self, work: Callable[[], Learned], version: Hashable, *subject: Hashable) -> Learned:
        """What was kept, or else what the work gives, which is then kept."""
        learned: Learned | None = self.recall(version, *subject)
        if learned is None:
            self.keep(learned := work(), version, *subject)
        return learned

    def keep(self, learned: object, version: Hashable, *subject: Hashable) -> None:
        if version is None:
            return
        with self._lock:
            self._entries[version, subject] = learned
            if len(self._entries) > _MOST_ENTRIES:
                self._entries.popitem(last=False)
