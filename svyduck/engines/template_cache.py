"""Keeps compiled templates between processes, since compiling one takes as long as a small scan."""

import importlib.util
import os
from contextlib import suppress

import jinja2
from jinja2.bccache import Bucket


class TemplateCache(jinja2.FileSystemBytecodeCache):
    """It lies with Python's own bytecode of a `module` file. A fault in it costs only time.

    It makes no folder, and an entry is used only while its template's text is the same.
    """

    def __init__(self, module: str) -> None:
        folder = os.path.dirname(importlib.util.cache_from_source(module))
        super().__init__(folder, f"jinja-{jinja2.__version__}-%s.cache")

    def load_bytecode(self, bucket: Bucket) -> None:
        with suppress(Exception):  # a damaged entry may raise anything
            super().load_bytecode(bucket)

    def dump_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError):
            super().dump_bytecode(bucket)
