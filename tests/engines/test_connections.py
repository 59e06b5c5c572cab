"""What belongs to the user: a connection, its transaction, the process and the disk."""

import multiprocessing
import os
import subprocess
import sys
import textwrap

import duckdb
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import svyduck as sd
from svyduck.engines.connections import joins_as_written, longer_arrays, private_connection

ROWS = "SELECT range AS Y, [NULL, 'a', 'A'][1 + range % 3] AS g, range % 4 AS k FROM range(60)"
posix = pytest.mark.skipif(os.name != "posix", reason="it forks, or sets a limit")


def test_join_order_is_planned_again_after_a_statement_that_fails():
    with duckdb.connect() as connection:
        setting = "SELECT current_setting('disabled_optimizers')"
        with pytest.raises(duckdb.Error, match="join_order"), joins_as_written(connection):
            connection.execute(f"SELECT error(({setting}))").fetchall()
        assert connection.execute(setting).fetchall() == [("late_materialization,common_subplan",)]


@pytest.mark.parametrize(("threads", "bits"), [(2, "18"), (12, "17"), (48, "16")])
def test_threads_share_the_room_for_longer_arrays_for_one_statement(threads, bits):
    with private_connection(None, threads, None, track_progress=False) as connection:
        setting = "SELECT current_setting('perfect_ht_threshold')"
        before = connection.execute(setting).fetchall()
        with pytest.raises(duckdb.Error, match=f": {bits}"), longer_arrays(connection):
            connection.execute(f"SELECT error(CAST(({setting}) AS VARCHAR))").fetchall()
        assert connection.execute(setting).fetchall() == before


def test_the_first_rows_of_a_file_are_read_once(tmp_path):
    duckdb.sql(ROWS).write_parquet(path := str(tmp_path / "a.parquet"))
    with private_connection(None, None, None, track_progress=False) as connection:
        [(_, plan)] = connection.execute(f"EXPLAIN FROM '{path}' LIMIT 30000").fetchall()
    assert "LIMIT" in plan.upper() and "JOIN" not in plan.upper()


def answer(setting):
    connection = duckdb.connect()
    connection.execute(f"SET {setting}").fetchall()
    design = sd.Design(connection.sql(ROWS), weight="1")
    return design.quantile(["Y", "Y / (k + 1)"], 0.4, by="g").table


@pytest.mark.parametrize(
    "setting",
    [
        "default_null_order = 'NULLS_FIRST'",
        "preserve_insertion_order = false",
        "preserve_identifier_case = false",
        "arrow_large_buffer_size = true",
        "errors_as_json = true",
    ],
)
def test_a_setting_that_changes_nothing(setting):
    assert_frame_equal(answer(setting), answer("threads = 1"))


@pytest.mark.parametrize(
    "setting",
    [
        "default_order = 'DESC'",
        "default_collation = 'nocase'",
        "integer_division = true",
        "ieee_floating_point_ops = false",
        "error_on_division_by_zero = false",
        "arrow_lossless_conversion = true",
        "preserve_identifier_case = 'uppercase'",
    ],
)
def test_a_setting_that_would_is_refused_by_name(setting):
    with pytest.raises(sd.SvyduckError, match=f"RESET {setting.split()[0]}"):
        answer(setting)


@pytest.mark.parametrize(
    ("condition", "lost"), [("k", True), ("nosuch(k)", True), ("k > 9", False), ("j = 1", False)]
)
def test_a_transaction_is_kept_or_its_loss_is_announced(condition, lost):
    connection = duckdb.connect()
    connection.execute("CREATE TABLE log (i INT); BEGIN; INSERT INTO log VALUES (1)").fetchall()
    design = sd.Design(connection.sql(ROWS), weight="1")
    assert design.where("ln(k) // 1 < 9").mean("Y").table["estimate"][0] == 29.5
    with pytest.raises(sd.SvyduckError) as caught:
        design.where(condition).mean("Y")
    assert ("ROLLBACK" in str(caught.value)) == lost
    connection.execute("COMMIT").fetchall()
    assert connection.execute("FROM log").fetchall() == ([] if lost else [(1,)])


@posix
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_worker_raises_instead_of_hanging(design):
    def work():
        with pytest.raises(sd.SvyduckError, match="spawn"):
            design.mean("y")

    design.mean("y")
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


def python(code, folder):
    command = [sys.executable, "-c", "import svyduck as sd\n" + textwrap.dedent(code)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


@posix
def test_the_copy_that_a_killed_process_left_is_removed_and_a_live_one_is_not(tmp_path):
    (tmp_path / "a.csv").write_text("y\n1\n2\n")
    temp = tmp_path / "temp"
    live = sd.Design(tmp_path / "a.csv", weight="1", engine=sd.DuckDB(temp_directory=temp))
    live.mean("y")
    [kept] = temp.glob("*/rows.parquet")
    use = "d = sd.Design('a.csv', weight='1', engine=sd.DuckDB(temp_directory='temp')); d.mean('y')"
    python(f"{use}; import os; os.kill(os.getpid(), 9)", tmp_path)
    assert len(list(temp.glob("*/rows.parquet"))) == 2
    assert python(use, tmp_path).returncode == 0
    assert sorted(temp.iterdir()) == [kept.parent, kept.parent.with_suffix(".lock")]


@posix
def test_a_full_disk_is_called_that(tmp_path):
    frame = pl.select(y=pl.int_range(100_000).hash() / 7)
    frame.write_csv(tmp_path / "a.csv")
    frame.write_parquet(tmp_path / "a.parquet")
    done = python(
        """
        import resource, signal
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
        for name in ("a.csv", "a.parquet"):
            try:
                sd.Design(name, weight="y").write_weights("w.parquet")
            except sd.SvyduckError as error:
                print(error)
        """,
        tmp_path,
    )
    converting, writing = done.stdout.splitlines()
    assert "temporary folder" in converting and "is full" in converting
    assert writing.startswith("w.parquet cannot be written: the disk is full")
    assert {path.name for path in tmp_path.iterdir()} == {"a.csv", "a.parquet"}


def test_a_first_fit_does_not_wait_for_pandas_to_load(tmp_path):
    duckdb.sql(ROWS).write_parquet(str(tmp_path / "a.parquet"))
    done = python(
        """
        import sys
        sd.Design("a.parquet", psu="k", weight="1").glm("Y ~ g")
        print("pandas" in sys.modules)
        """,
        tmp_path,
    )
    assert done.stdout.split() == ["False"]
