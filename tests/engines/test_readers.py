"""DuckDB reads ahead on threads of its own, unless the files are in memory."""

import os

import duckdb
import numpy as np
import polars as pl
import pytest

import svyduck as sd
from svyduck.engines import readers
from svyduck.engines.duckdb_engine import open_duckdb

SETTING = "SELECT current_setting('async_threads')"
ROWS = 50_000


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Taken for large. Only the first, which is far shorter, is said to be in memory."""
    monkeypatch.setattr(readers, "_FEWEST_BYTES", 1)
    monkeypatch.setattr(readers, "_is_in_memory", lambda file, _: file.endswith("held.parquet"))
    paths = [str(tmp_path / name) for name in ("held.parquet", "on_disk.parquet")]
    for path, count in zip(paths, [ROWS, 20 * ROWS], strict=True):
        pl.DataFrame({"y": np.arange(count)}).write_parquet(path, row_group_size=1_000)
    return paths


@pytest.mark.parametrize(
    ("groups", "are_stopped"),
    [([[0]], True), ([[1]], False), ([[0, 1]], False), ([[0], [1]], False), ([[1], [0]], False)],
)
def test_they_stop_only_if_no_file_needs_them_and_only_for_that_call(files, groups, are_stopped):
    with open_duckdb(sd.DuckDB(), None) as session:
        usual = session.rows(SETTING)
        for group in groups:
            session.parquet([files[place] for place in group])
        assert usual != [(0,)]
        assert session.rows(SETTING) == ([(0,)] if are_stopped else usual)
    with open_duckdb(sd.DuckDB(), None) as session:
        assert session.rows(SETTING) == usual


def test_a_users_connection_keeps_them(files):
    with duckdb.connect(config={"async_threads": 3}) as connection:
        with open_duckdb(sd.DuckDB(connection=connection), None) as session:
            session.parquet(files[:1])
            assert session.rows(SETTING) == [(3,)]
        assert connection.execute(SETTING).fetchall() == [(3,)]


@pytest.mark.parametrize("threads", [1, 4])
def test_without_them_a_call_ends_and_so_does_one_that_fails(files, threads):
    design = sd.Design(files[0], weight="1", engine=sd.DuckDB(threads=threads))
    with pytest.raises(sd.DesignError, match="negative"):
        sd.Design(files[0], weight="y - 20000", engine=sd.DuckDB(threads=threads)).mean("y")
    with pytest.raises(sd.ExpressionError, match="must be true or false"):
        design.where("y").mean("y")
    assert design.total("y").table["estimate"][0] == ROWS * (ROWS - 1) / 2


@pytest.mark.skipif(not hasattr(os, "RWF_NOWAIT"), reason="only Linux can say")
def test_a_probe_that_would_wait_or_is_refused_means_the_disk(tmp_path, monkeypatch):
    (path := tmp_path / "a").write_bytes(b"abc")
    assert not readers._is_in_memory(str(tmp_path / "gone"), 0)

    def would_wait(*_):
        raise BlockingIOError

    monkeypatch.setattr(os, "preadv", would_wait)
    assert not readers._is_in_memory(str(path), 0)
    monkeypatch.setattr(os, "preadv", lambda *_: 1)
    assert readers._is_in_memory(str(path), 0)
