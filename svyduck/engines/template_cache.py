"""Keeps compiled templates between processes, since compiling one takes as long as a small scan."""

from contextlib import suppress

import jinja2
from jinja2.bccache import Bucket


class TemplateCache(jinja2.BytecodeCache):
    """Jinja's cache in the user's own temporary folder. A fault in it costs only time.

    An entry is used only while its template's text is the same.
    """

    def load_bytecode(self, bucket: Bucket) -> None:
        with suppress(Exception):  # a damaged entry may raise anything
            _folder().load_bytecode(bucket)

    def dump_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError, RuntimeError):
            _folder().dump_bytecode(bucket)


def _folder() -> jinja2.FileSystemBytecodeCache:
    """Made for each use, which checks again that nobody else can write there."""
    return jinja2.FileSystemBytecodeCache(pattern=f"svyduck-{jinja2.__version__}-%s.cache")
