import importlib
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import duckdb
import nbclient
import nbformat
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from surveys import assert_close

import svyduck as sd
from svyduck.engines import progress
from svyduck.engines.duckdb_session import DuckDBSession
from svyduck.estimators import quantile_search
from svyduck.models import model_rows

ENDLESS = "SELECT sum(sin(range)) AS y FROM range(1000000000000)"


@pytest.fixture
def connection(survey):
    with duckdb.connect() as connection:
        connection.register("frame", survey.frame)
        connection.execute("CREATE TEMPORARY TABLE people AS FROM frame")
        yield connection


def state(connection):
    return [
        connection.sql(f"SELECT {columns} FROM {listing}() ORDER BY ALL").fetchall()
        for listing, columns in [
            ("duckdb_tables", "table_name"),
            ("duckdb_views", "view_name"),
            ("duckdb_settings", "name, value"),
        ]
    ]


class Wrapper:
    """As dbt hands over: it forwards to a connection without being one."""

    def __init__(self, inner):
        self.inner = inner

    def __getattr__(self, name):
        return getattr(self.inner, name)


def test_a_borrowed_connection_is_left_as_it_was(survey, design, connection):
    before = state(connection)
    for borrowed in (
        survey.design(connection.table("people")),
        survey.design(engine=sd.DuckDB(connection=connection, progress=True)),
        survey.design(sd.query("FROM people"), engine=sd.DuckDB(connection=Wrapper(connection))),
    ):
        assert_close(borrowed.glm("y ~ group").cov, design.glm("y ~ group").cov)
        with pytest.raises(sd.ConvergenceError):
            borrowed.glm("I(x > 0) ~ x", family="binomial")
        assert state(connection) == before


def test_a_read_only_database(survey, tmp_path):
    with duckdb.connect(tmp_path / "a.db") as connection:
        connection.from_arrow(survey.frame.to_arrow()).create("people")
    with duckdb.connect(tmp_path / "a.db", read_only=True) as connection:
        assert survey.design(connection.table("people")).describe().n == len(survey.frame)


def test_a_closed_connection(survey, connection):
    design = survey.design(connection.table("people"))
    connection.close()
    with pytest.raises(sd.SourceError, match="closed"):
        design.describe()


def test_threads_can_share_a_connection(survey, connection):
    design = survey.design(connection.table("people"))
    with ThreadPoolExecutor(4) as pool:
        sizes = pool.map(lambda h: design.where(f"h1 = {h}").glm("y ~ x").table["n"][0], range(8))
    assert list(sizes) == [(survey["h1"] == h).sum() for h in range(8)]


def test_settings_reach_the_engine_and_leave_no_files(tmp_path):
    engine = sd.DuckDB(threads=3, memory_limit="512MiB", temp_directory=tmp_path / "spill")
    weight = f"""current_setting('threads') * (current_setting('memory_limit') = '512.0 MiB')
        * starts_with(current_setting('temp_directory'), '{tmp_path}')::INT"""
    assert (
        sd.Design(sd.query("SELECT 1 AS a"), weight=weight, engine=engine).describe().max_weight
        == 3
    )
    assert list((tmp_path / "spill").iterdir()) == []


def test_a_later_call_sees_nothing_of_an_earlier_one(tmp_path):
    path, folders = tmp_path / "a.parquet", [tmp_path / "one", tmp_path / "two"]
    for k, folder in enumerate(folders):
        pl.DataFrame({"y": [k, k]}).write_parquet(path)
        os.utime(path, (0, 0))
        # The table that this query fills may or may not be listed yet, but it is still empty.
        tables = "SELECT count(*) AS tables FROM duckdb_tables() WHERE estimated_size > 0"
        rows = sd.query(f"FROM a, ({tables})", a=path)
        own = f"starts_with(current_setting('temp_directory'), '{folder}')"
        design = sd.Design(rows, weight="1", engine=sd.DuckDB(temp_directory=folder))
        assert design.mean(["y", "tables", own]).table["estimate"].to_list() == [k, 0, 1]


def test_work_larger_than_memory_goes_to_disk_each_time(tmp_path):
    rows = sd.query("SELECT sin(range) AS x, 2 * x + cos(range) AS y FROM range(3000000)")
    engine = sd.DuckDB(memory_limit="60MB", threads=1, temp_directory=tmp_path)
    for _ in range(2):
        fit = sd.Design(rows, weight="1", engine=engine).glm("y ~ x")
        assert fit.table["estimate"][1] == pytest.approx(2, abs=1e-5)
        assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("psu", "kind"), [("u1", "parquet"), (None, "parquet"), ("u1", "csv")])
def test_files_too_large_for_memory_are_read_again_instead(
    survey, tmp_path, monkeypatch, psu, kind
):
    getattr(survey.frame, f"write_{kind}")(path := tmp_path / f"a.{kind}")
    design = survey.design(path, psu=psu).where("z > 0.1")
    calls = [
        lambda: design.glm("event ~ x + group", family="binomial").test("group"),
        lambda: design.quantile(["x", "y"], 0.5, by="side"),
        lambda: design.mean("1e9 + y", by="side"),
        lambda: design.ranktest("y", "side"),
    ]
    monkeypatch.setattr(model_rows, "PILOT_ROWS", 80)
    monkeypatch.setattr(quantile_search, "ROWS_PER_BUCKET", 10)
    stored = [call().table for call in calls]
    monkeypatch.setattr(DuckDBSession, "fits", lambda session, size: False)
    for call, wanted in zip(calls, stored, strict=True):
        found = call()
        assert_frame_equal(found.table, wanted, rel_tol=1e-6)
        assert not any("svyduck_rows" in statement for statement in found.sql)


def test_running_out_of_disk(connection, tmp_path):
    connection.execute(f"SET temp_directory = '{tmp_path}'; SET max_temp_directory_size = '1MB'")
    connection.execute("SET memory_limit = '40MB'; SET threads = 1")
    before = state(connection)
    rows = connection.sql("SELECT sin(range) AS x, cos(range) AS y FROM range(5000000)")
    with pytest.raises(sd.SvyduckError, match="temp_directory with more room"):
        sd.Design(rows, weight="1").glm("y ~ x")
    assert state(connection) == before
    # DuckDB itself may keep the empty file that it could not write to, until it is closed.
    assert sum(path.stat().st_size for path in tmp_path.glob("*.tmp")) == 0


def test_a_full_device_is_reported_as_lack_of_disk():
    class Full:
        register = None

        def execute(self, sql):
            raise duckdb.IOException(
                'IO Error: Could not write file "/scratch/duckdb_temp_storage_S96K-0.tmp": '
                "No space left on device"
            )

    with pytest.raises(sd.SvyduckError, match="temp_directory with more room"):
        sd.Design(sd.query("SELECT 1 AS y"), weight="1", engine=sd.DuckDB(connection=Full())).mean(
            "y"
        )


def test_running_out_of_memory(tmp_path):
    rows = sd.query("SELECT range AS y, list(range) OVER () AS every FROM range(3000000)")
    engine = sd.DuckDB(memory_limit="4MB", temp_directory=tmp_path)
    with pytest.raises(sd.SvyduckError, match="raise memory_limit"):
        sd.Design(rows, weight="len(every)", engine=engine).describe()
    assert list(tmp_path.iterdir()) == []


def test_bad_settings(survey, connection):
    for make, message in [
        (lambda: sd.DuckDB(threads=0), "threads=0"),
        (lambda: sd.DuckDB(connection="a.db"), "not a DuckDB connection"),
        (lambda: sd.DuckDB(connection=connection, threads=2), "never changes"),
        (lambda: survey.design(engine="duckdb"), "sd.DuckDB"),
        (lambda: survey.design(engine=sd.DuckDB(memory_limit="lots")).describe(), "'lots'"),
        (
            lambda: survey.design(
                connection.table("people"), engine=sd.DuckDB(threads=1)
            ).describe(),
            "never changes",
        ),
    ]:
        with pytest.raises(sd.SvyduckError, match=message):
            make()


def interrupt_endless_fit(source, **settings):
    timer = threading.Timer(1, os.kill, [os.getpid(), signal.SIGINT])
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            sd.Design(source, weight="1", engine=sd.DuckDB(**settings)).glm("y ~ 1")
    finally:
        timer.cancel()


@pytest.fixture
def interruptible():
    if sys.platform == "win32":
        pytest.skip("needs POSIX signals")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    yield
    signal.signal(signal.SIGINT, previous)


def test_ctrl_c_stops_and_cleans_up(interruptible, connection, tmp_path):
    before = state(connection)
    interrupt_endless_fit(connection.sql(ENDLESS))
    assert state(connection) == before
    interrupt_endless_fit(sd.query(ENDLESS), temp_directory=tmp_path)
    assert list(tmp_path.iterdir()) == []
    assert not any(thread.name.startswith("svyduck") for thread in threading.enumerate())


@pytest.mark.parametrize(
    ("terminal", "setting", "shown"),
    [(True, None, True), (False, None, False), (True, False, False), (False, True, True)],
)
def test_progress_shows_in_a_terminal_only(
    interruptible, monkeypatch, capfd, terminal, setting, shown
):
    importlib.import_module("rich.progress")  # which the interruption would cut short
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    interrupt_endless_fit(sd.query(ENDLESS), progress=setting)
    out, err = capfd.readouterr()
    assert out == "" and ("Reading rows" in err if shown else err == "")


@pytest.mark.filterwarnings("ignore")
def test_a_real_notebook_shows_progress_and_then_the_fit():
    code = """
import svyduck as sd
sd.engines.progress.DELAY_SECONDS = 0
rows = sd.query("SELECT range % 9 AS y FROM range(30000000) WHERE sin(range) > 0.999")
sd.Design(rows, weight="1").glm("y ~ 1")
"""
    updates = []

    class Client(nbclient.NotebookClient):
        def process_message(self, message, *others):
            if message["msg_type"] == "update_display_data":
                updates.append(message["content"]["data"])
            return super().process_message(message, *others)

    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    Client(notebook).execute()
    assert "<progress" in updates[0]["text/html"] and updates[-1] == {"text/plain": ""}
    assert "<table>" in notebook.cells[0].outputs[-1]["data"]["text/html"]
