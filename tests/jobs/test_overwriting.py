"""Nothing that is read is written over, and what is replaced keeps its permissions."""

import os

import duckdb
import polars as pl
import pyarrow.dataset
import pytest
from projects import Project

import svyduck as sd

ROWS = pl.DataFrame({"w": [1.0, 2], "y": [3, 4]})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.write_parquet("s.parquet")
    return tmp_path


def through_a_view():
    connection = duckdb.connect()
    connection.execute("CREATE VIEW a AS FROM 's.parquet'; CREATE VIEW b AS FROM a").fetchall()
    return connection.table("b")


def linked(link):
    link("s.parquet", "other.parquet")
    return "other.parquet"


SOURCES = {
    "path": lambda: "s.parquet",
    "symbolic link": lambda: linked(os.symlink),
    "hard link": lambda: linked(os.link),
    "literal": lambda: sd.query("FROM 's.parquet'"),
    "bare name": lambda: sd.query("FROM s.parquet"),
    "glob": lambda: sd.query("FROM range(1), LATERAL read_parquet(['./*.parquet'])"),
    "computed": lambda: sd.query("FROM read_parquet('s' || '.parquet')"),
    "nested": lambda: sd.query("FROM t", t=sd.query("FROM 's.parquet'")),
    "relation": lambda: duckdb.connect().read_parquet("s.parquet").filter("w > 0"),
    "view": through_a_view,
    "lazy": lambda: pl.scan_parquet("s.parquet").filter(pl.col("w") > 0),
    "dataset": lambda: pyarrow.dataset.dataset("s.parquet"),
    "dataset in a relation": lambda: duckdb.connect().from_arrow(SOURCES["dataset"]()),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_weights_never_replace_a_source(kind):
    design = sd.Design(SOURCES[kind](), weight="w")
    with pytest.raises(sd.SvyduckError, match="Give another path"):
        design.write_weights("s.parquet")
    assert pl.read_parquet("s.parquet").equals(ROWS)
    for _ in range(2):
        design.write_weights("weights.pq")


def test_a_replaced_file_keeps_its_permissions(folder):
    (path := folder / "weights.parquet").touch()
    path.chmod(0o640)
    sd.Design(ROWS, weight="w").write_weights(path)
    assert path.stat().st_mode & 0o777 == 0o640
    assert pl.read_parquet(path)["weight"].to_list() == [1, 2]


@pytest.mark.parametrize(
    ("source", "name"),
    [
        ("s.parquet, poststratify: {by: y, totals: typo.csv}", "s"),
        ("[typo.parquet, s.parquet]", "s"),
        ("s.parquet", "S"),
        ("{query: {sql: \"FROM 's.parquet'\"}}", "s"),
        ("{query: {sql: \"FROM read_parquet(lower('S.parquet'))\"}}", "s"),
        ("{duckdb: {database: store.duckdb, table: v}}", "s"),
    ],
)
def test_a_result_never_replaces_an_input(folder, source, name):
    ROWS.write_csv("a.csv")
    if not os.path.exists(f"{name}.parquet"):  # as on a disk that ignores letter case
        os.link("s.parquet", f"{name}.parquet")
    with duckdb.connect("store.duckdb") as store:
        store.execute("CREATE VIEW v AS FROM 's.parquet'").fetchall()
    job = f"""
designs: {{d: {{source: a.csv, weight: w}}, other: {{weight: w, source: {source}}}}}
analyses: {{{name}: {{design: d, mean: y}}}}
output: .
"""
    done = Project(folder)(job)
    assert done.exit_code == 1 and "input" in done.stdout
    assert pl.read_parquet(f"{name}.parquet").equals(ROWS)


@pytest.mark.parametrize(
    "path", ["s.parquet", "job.yml", "results/B.parquet", "results/report.html"]
)
def test_a_jobs_weights_replace_nothing_else(folder, path):
    ROWS.write_csv("a.csv")
    job = f"""
designs: {{d: {{source: a.csv, weight: w}}, e: {{source: s.parquet, weight: w}}}}
analyses: {{a: {{design: d, write_weights: {path}}}, b: {{design: e, mean: y}}}}
"""
    project = Project(folder)
    assert "Give another path" in project(job).stdout and project.statuses["a"] == "error"
    assert pl.read_parquet("s.parquet").equals(ROWS) and project.job.read_text() == job


def test_a_result_never_replaces_a_table_that_is_read(folder):
    project, output = Project(folder), "output: store.duckdb\ndesigns:\n"
    project(output + "  d: {source: s.parquet, weight: w}\nanalyses: {a: {design: d, mean: y}}")
    source = "{duckdb: {database: store.duckdb, table: A}}"
    done = project(
        output + f"  d: {{source: {source}, weight: n}}\nanalyses: {{a: {{design: d, mean: se}}}}"
    )
    assert "which is an input of the job" in done.stdout
