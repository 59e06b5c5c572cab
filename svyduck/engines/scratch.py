"""Temporary folders, which may hold microdata. One that a killed process left is removed.

Each has a lock file beside it, which the system frees when its owner dies.
"""

import os
import secrets
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import filelock

from svyduck.errors import SvyduckError

Parent = str | os.PathLike[str] | None


class ScratchFolder:
    """A private folder within `parent`, or within the system's temporary one."""

    def __init__(self, parent: Parent) -> None:
        self.path = _absolute(parent) / f"svyduck-{secrets.token_hex(8)}"
        self._owner = os.getpid()
        self._lock = _lock_of(self.path)
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            if self.path.parent not in _swept:
                remove_abandoned(parent)
            # The lock comes first, so a folder whose lock is free has no owner.
            with suppress(NotImplementedError):  # a disk without locks is never swept
                self._lock.acquire(blocking=False)
            self.path.mkdir(mode=0o700)
        except OSError as error:
            raise SvyduckError(
                f"The temporary directory cannot be used ({error}). "
                "Give a writable one as sd.DuckDB(temp_directory=...)."
            ) from None

    def remove(self) -> None:
        if os.getpid() == self._owner:  # and not a forked child
            _remove(self.path, self._lock)


_swept: set[Path] = set()


def remove_abandoned(parent: Parent) -> None:
    _swept.add(_absolute(parent))
    for folder in _absolute(parent).glob("svyduck-" + "[0-9a-f]" * 16):
        lock = _lock_of(folder)
        with suppress(OSError, NotImplementedError):  # a held lock raises a TimeoutError
            if os.path.isfile(lock.lock_file) and not folder.is_symlink():
                lock.acquire(blocking=False)
                _remove(folder, lock)


def no_room(folder: Parent, reason: str) -> SvyduckError:
    return SvyduckError(
        f"The disk of the temporary folder {folder} is full, or a quota is reached ({reason}). "
        "Free some space, or give another as sd.DuckDB(temp_directory=...)."
    )


def _absolute(parent: Parent) -> Path:
    return Path(os.path.abspath(tempfile.gettempdir() if parent is None else parent))


def _lock_of(folder: Path) -> filelock.BaseFileLock:
    return filelock.FileLock(f"{folder}.lock", mode=0o600, thread_local=False)


def _remove(folder: Path, lock: filelock.BaseFileLock) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    lock.release()
    with suppress(OSError):
        os.unlink(lock.lock_file)
