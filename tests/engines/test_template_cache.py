"""The cache of compiled templates may save time, and may change nothing else."""

import os
import tempfile

import jinja2
import pytest

from svyduck.engines.template_cache import TemplateCache


@pytest.fixture(autouse=True)
def own_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def rendered(text="SELECT {{ n }}"):
    """As a new process would, and whether it had to compile the text."""
    compiled = []

    class Watched(jinja2.Environment):
        def compile(self, *args, **options):
            compiled.append(args)
            return super().compile(*args, **options)

    environment = Watched(loader=jinja2.DictLoader({"a": text}), bytecode_cache=TemplateCache())
    return environment.get_template("a").render(n=1), bool(compiled)


def test_a_template_is_compiled_once_until_it_changes():
    assert [rendered(), rendered()] == [("SELECT 1", True), ("SELECT 1", False)]
    assert rendered("SELECT {{ n + 1 }}") == ("SELECT 2", True)


@pytest.mark.parametrize("length", [0, 20, -20])
def test_a_damaged_entry_is_replaced(tmp_path, length):
    rendered()
    [entry] = tmp_path.rglob("*.cache")
    entry.write_bytes(entry.read_bytes()[:length])
    assert [rendered(), rendered()] == [("SELECT 1", True), ("SELECT 1", False)]


def test_no_temporary_folder_is_needed(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    assert [rendered(), rendered()] == [("SELECT 1", True)] * 2


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="The temporary folder is the user's own.")
def test_another_users_folder_is_not_trusted(tmp_path, monkeypatch):
    rendered()
    [folder], other = tmp_path.iterdir(), os.getuid() + 1
    folder.rename(folder.with_name(f"_jinja2-cache-{other}"))
    monkeypatch.setattr(os, "getuid", lambda: other)
    assert rendered() == ("SELECT 1", True)
