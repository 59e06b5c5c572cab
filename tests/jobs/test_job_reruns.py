"""A job's second run: what is computed again, what is skipped, and what it says."""

import json
from importlib import metadata

import duckdb
import polars as pl
import pytest
from projects import Project

from svyduck.jobs import fingerprints
from svyduck.sources.steady import is_steady_query, is_steady_text

DESIGN = "designs: {d: {source: s.csv, weight: w}}\n"


@pytest.fixture
def project(tmp_path):
    (tmp_path / "s.csv").write_text("w,y,z\n1,1,5\n1,2,6\n")
    return Project(tmp_path)


def add_a_row(project):
    with (project.folder / "s.csv").open("a") as file:
        file.write("1,7,8\n")


def from_database(folder):
    with duckdb.connect(folder / "results.duckdb", read_only=True) as store:
        return store.table("a").pl()


READERS = {
    "parquet": lambda folder: pl.read_parquet(folder / "a.parquet"),
    "csv": lambda folder: pl.read_csv(folder / "a.csv"),
    "duckdb": from_database,
}


@pytest.mark.parametrize("kind", READERS)
def test_every_format_over_a_change_of_input_and_of_job(project, kind):
    def outcome(job=None):
        assert project(job).exit_code == 0
        return project.statuses["a"], READERS[kind](project.folder / "results")["estimate"][0]

    job = DESIGN + f"output: {{format: {kind}}}\nanalyses:\n  a: {{design: d, total: y}}\n"
    assert outcome(job + "  withdrawn: {design: d, mean: y}") == ("success", 3)
    assert outcome() == ("skipped", 3) and project.results["left_over"] == []
    add_a_row(project)
    assert outcome() == ("success", 10)
    assert "withdrawn" in project(job).stdout
    [place] = project.results["left_over"]
    assert "withdrawn" in place and place in (project.folder / "results/report.html").read_text()


def test_a_result_in_an_earlier_format_is_named(project):
    job = DESIGN + "analyses: {a: {design: d, total: y}}\n"
    project(job)
    project(job + "output: {format: csv}")
    assert project.results["left_over"] == ["results/a.parquet"]


def test_weights_are_written_before_they_are_read(project):
    job = """
designs: {d: {source: s.csv, weight: w}, e: {source: w.parquet, weight: weight}}
analyses:
  b: {design: e, total: y}
  a: {design: d, write_weights: {path: w.parquet, keep: y}}
"""
    assert project(job, command="check").exit_code == 0
    assert project().exit_code == 0 and list(project.statuses) == ["a", "b"]
    add_a_row(project)
    assert project().exit_code == 0 and project.table("b")["estimate"][0] == 10
    (project.folder / "s.csv").write_text("w,y\n-1,1\n")
    assert "reads the weights of 'a', which failed" in project().stdout


@pytest.mark.parametrize(
    ("text", "steady"),
    [
        ("y ~ C(a) + I(ln(x) ^ 2) * (b + c)", True),
        ("x IN (1, 2) AND NOT (CAST(y AS INT) > 0) OR s = 'now()'", True),
        ("avg(x) FILTER (WHERE y > 0)", True),
        ("year(day) = year(today ())", False),
        ("age(born)", False),
        ('"now"/**/()', False),
        ("day < CURRENT_DATE", False),
        ("getvariable('x')", False),
    ],
)
def test_only_listed_functions_are_steady(text, steady):
    assert is_steady_text(text) == steady


@pytest.mark.parametrize(
    ("sql", "steady"),
    [
        ("WITH u AS (FROM T) SELECT round(x) // 2, count(*) OVER () FROM u, range(3) r(i)", True),
        ("FROM range(1), LATERAL read_csv('s.csv')", False),
        ("SELECT (SELECT max(x) FROM 's.csv') FROM t", False),
        ("FROM t USING SAMPLE 10", False),
        ("SELECT x, current_timestamp FROM t", False),
        ("SELECT current_setting('threads') FROM t", False),
        ("FROM main.t", False),
    ],
)
def test_only_named_sources_are_steady(sql, steady):
    assert is_steady_query(sql, ["t"]) == steady


def test_a_new_version_of_a_dependency_is_a_change(project, monkeypatch):
    project(DESIGN + "analyses: {a: {design: d, total: y}}")
    installed = metadata.version
    monkeypatch.setattr(fingerprints, "_software", fingerprints._software.__wrapped__)
    project()
    assert project.statuses == {"a": "skipped"}
    monkeypatch.setattr(
        metadata, "version", lambda name: installed(name) + "1" * (name == "duckdb")
    )
    project()
    assert project.statuses == {"a": "success"}


def test_warnings_reach_every_analysis_and_survive_a_skip(project):
    (project.folder / "s.csv").write_bytes("w,y,town\n1,1,Malmö\n1,2,Lund\n".encode("cp1252"))
    job = """analyses:
  later: {from: a, flag: statcan}
  a: {design: d, total: y, checks: {min_n: {value: 9, severity: warn}}}
  b: {design: d, mean: y}
"""
    for text in (DESIGN + job, None):
        said = project(text).stdout
        assert said.count("Windows-1252") == 3 and "n below 9" in said
        assert project.statuses["a"] == "warn"
    assert [one["skipped"] for one in project.results["results"]] == [True] * 3


def test_a_selection_keeps_the_rest_of_the_report(project):
    def report():
        return (project.folder / "results" / "report.html").read_text()

    project(DESIGN + "analyses: {a: {design: d, total: y}, b: {design: d, mean: z}}")
    project(None, "--select", "a")
    assert ">5.50 (" in report() and "not selected" in report() and list(project.statuses) == ["a"]
    add_a_row(project)
    project(None, "--select", "a")
    assert ">5.50 (" in report() and "out of date" in report()


def test_the_first_form_of_the_state_is_still_read(project):
    project(DESIGN + "analyses: {a: {design: d, total: y}}")
    path = project.folder / "results" / ".svyduck" / "a.json"
    stored = json.loads(path.read_text())
    del stored["job"], stored["analysis"]["record"]["skipped"]
    path.write_text(json.dumps(stored))
    project()
    assert project.statuses == {"a": "skipped"}


@pytest.mark.parametrize("condition", ["! (y > 1)", "!y", "!!str y > 1", "!not [y]"])
def test_a_yaml_tag_is_refused(project, condition):
    done = project(DESIGN + f"analyses:\n  a:\n    design: d\n    where: {condition}\n    total: y")
    assert done.exit_code == 2 and "line 5" in done.stderr and "NOT" in done.stderr


def test_any_valid_spacing_anchors_and_lists_of_variables(project):
    job = (
        "%YAML 1.2\n---\nvars: {outcomes: [y, z], level: [0.5]}\t\n\t\n\t# a comment\n"
        + DESIGN
        + "analyses:\n  a:\t# the first\n    design:\t&x d\t\n    total: &x ${outcomes}\n"
        + "  b: {design: d,\tquantile: {y: *x, q: '${level}'}}\n...\n"
    )
    assert project(job).exit_code == 0
    assert project.table("a")["estimate"].to_list() == [3, 11]
    assert project.table("b")["estimate"].to_list() == [1, 5]
    assert "whole value" in project(job.replace("&x ${outcomes}", "&x 1 + ${outcomes}")).stderr
    assert "Indent with spaces" in project(DESIGN + "analyses:\n\ta: {}").stderr
