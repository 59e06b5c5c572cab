"""Replaces a file in one step, so that a failure leaves the old one whole."""

import os
import secrets
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from svyduck.errors import SvyduckError, lack_of_room


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A path beside the file to write to. It is hidden, so no folder or glob source reads it."""
    target = _real(path)
    partial = target.with_name(f"{_prefix(target)}{secrets.token_hex(6)}.partial")
    try:
        old = target.stat() if target.exists() else None
        partial.touch(0o666 if old is None else 0o600, exist_ok=False)
        try:
            yield partial
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
            if old is not None:
                _copy_permissions(old, partial)
            os.replace(partial, target)
        finally:
            partial.unlink(missing_ok=True)
    except Exception as error:
        if reason := lack_of_room(error):
            raise SvyduckError(
                f"{path} cannot be written: the disk is full, or a quota is reached ({reason}). "
                "Free some space, or give a file elsewhere."
            ) from None
        if isinstance(error, OSError):
            raise SvyduckError(
                f"{path} cannot be written: {error.strerror or error}. "
                "Give a file in a writable folder."
            ) from None
        raise


def remove_partials(path: str | os.PathLike[str]) -> None:
    """What a killed process left of its attempts to write this file."""
    target = _real(path)
    for partial in target.parent.glob(f"{_prefix(target)}*.partial"):
        partial.unlink(missing_ok=True)


def _real(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def _prefix(target: Path) -> str:
    return f".svyduck-{zlib.crc32(os.fsencode(target.name)):08x}-"


def _copy_permissions(old: os.stat_result, new: Path) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown"):
        with suppress(OSError):  # only an administrator can give a file away
            os.chown(new, old.st_uid, -1)
        with suppress(OSError):
            os.chown(new, -1, old.st_gid)
    if new.stat().st_gid != old.st_gid:  # what was granted to one group is not for another
        mode &= ~stat.S_IRWXG
    with suppress(PermissionError):  # some disks have no permissions to set
        new.chmod(mode)
