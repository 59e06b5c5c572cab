"""The cache of compiled templates may save time, and may change nothing else."""

import sys

import jinja2
import pytest

from svyduck.engines.template_cache import TemplateCache


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "pycache_prefix", None)
    (tmp_path / "__pycache__").mkdir()
    return tmp_path


def rendered(folder, text="SELECT {{ n }}"):
    """As a new process would, and whether it had to compile the text."""
    compiled, cache = [], TemplateCache(str(folder / "module.py"))

    class Watched(jinja2.Environment):
        def compile(self, *args, **options):
            compiled.append(args)
            return super().compile(*args, **options)

    environment = Watched(loader=jinja2.DictLoader({"a": text}), bytecode_cache=cache)
    return environment.get_template("a").render(n=1), bool(compiled)


def test_a_template_is_compiled_once_until_it_changes(folder):
    assert [rendered(folder), rendered(folder)] == [("SELECT 1", True), ("SELECT 1", False)]
    assert rendered(folder, "SELECT {{ n + 1 }}") == ("SELECT 2", True)


@pytest.mark.parametrize("length", [0, 20, -20])
def test_a_damaged_entry_is_replaced(folder, length):
    rendered(folder)
    [entry] = folder.rglob("*.cache")
    entry.write_bytes(entry.read_bytes()[:length])
    assert [rendered(folder), rendered(folder)] == [("SELECT 1", True), ("SELECT 1", False)]


def test_without_a_folder_of_bytecode_nothing_is_written(tmp_path):
    assert [rendered(tmp_path), rendered(tmp_path)] == [("SELECT 1", True)] * 2
    assert not list(tmp_path.iterdir())
