"""The svyduck command, against the Python API."""

import csv
import inspect
import os
import re
import shutil
import subprocess
import sys
import time
from html.parser import HTMLParser
from pathlib import Path

import duckdb
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal
from projects import Project
from typer.testing import CliRunner

import svyduck as sd
from svyduck.jobs import calls, fingerprints
from svyduck.jobs.cli import app

ROOT = Path(__file__).parents[2]
DESIGN = "designs:\n  d: {source: a.parquet, strata: h1, psu: u1, weight: w}\n"


@pytest.fixture
def project(tmp_path, survey):
    survey.frame.write_parquet(tmp_path / "a.parquet")
    return Project(tmp_path)


EVERYTHING = """
vars: {least: -9, level: 0.5}
engine: {threads: 1}
designs:
  d: &plain {source: a.parquet, strata: h1, psu: u1, weight: w}
  raked:
    extends: d
    where: [x > ${least}, z > 0.1]
    steps:
      - trim: {upper: 4.9}
      - calibrate:
          totals: {1: 1.5e3, side: sides.csv, ["x > 0"]: {true: 700, false: 800}}
          distance: logit
          bounds: [0.2, 3]
      - trim: {lower: 1.5}
  stages: {<<: *plain, fpc: size1, substages: [{strata: side}], lonely: certainty, df: .inf}
  pps: {source: {duckdb: {database: store.duckdb, table: main.people}}, probability: 1 / w}
  replicated:
    source:
      query:
        sql: SELECT *, w * z * 2 AS r1, w AS r2 FROM t
        t: {path: a.parquet, missing: {count: 0}}
    weight: w
    replicates: r\\d
    method: fay
    rho: 0.5
  preset: {preset: nhanes, extends: d, psu: h1, strata: side}
analyses:
  raked: {design: raked, mean: {y: y, by: side, confidence: "${level}"}, flag: statcan}
  stages: {design: stages, total: [y, x]}
  pps: {design: pps, quantile: {y: y, q: [0.25, 0.5]}}
  replicated: {design: replicated, mean: count, where: z > 0.5}
  preset: {design: preset, describe: }
  fit: {design: d, replicate: jackknife, glm: {formula: event ~ x + group, family: binomial}}
  small: {design: d, replicate: jackknife, glm: {formula: event ~ x, family: binomial}}
  test: {from: fit, test: {terms: x, null: 0.3, method: wald}}
  wald: {from: fit, wald: ["b[1] = 0", "b[2] = b[3]"]}
  bic: {from: small, bic: fit}
  predicted: {from: small, predict: {source: {query: SELECT 1 AS x}, scale: link}}
  pooled: {design: d, impute: {y: y, count: 2, seed: 1}, mean: y, pool: }
  totals: {design: d, total: {y: event, by: h1}}
  curve: {from: [totals], gvf: {model: power}, predict: [10, 20]}
  answers:
    design: d
    goodness_of_fit: {y: "if(event = 1, 'Yes', 'No')", shares: {Yes: 0.5, No: 0.5}}
  weights: {design: raked, write_weights: {path: weights.parquet, keep: x}}
"""


def test_a_job_gives_what_python_does(project, survey, design, monkeypatch):
    (project.folder / "sides.csv").write_text("side,total\nleft,720\nright,780\n")
    with duckdb.connect(project.folder / "store.duckdb") as connection:
        connection.from_arrow(survey.frame.to_arrow()).create("people")
    monkeypatch.setenv("least", "-1"), monkeypatch.setenv("level", "0.8")
    assert project(EVERYTHING, command="check").exit_code == 0
    assert not (project.folder / "results").exists()
    assert project(None, "--var", "level=0.9").exit_code == 0

    totals = {"1": 1500, "side": {"left": 720, "right": 780}, "x > 0": {True: 700, False: 800}}
    raked = design.trim(upper=4.9).calibrate(totals, distance="logit", bounds=(0.2, 3))
    raked = raked.trim(lower=1.5).where("x > -1 AND z > 0.1")
    stages = survey.design(
        fpc="size1", substages=[sd.Stage(strata="side")], lonely="certainty", df=float("inf")
    )
    replicated = sd.ReplicateDesign(
        survey.frame, weight="w", replicates=["w * z * 2", "w + 0"], method="fay", rho=0.5
    )
    fit, small = (
        design.replicate("jackknife").glm(f"event ~ {x}", family="binomial")
        for x in ("x + group", "x")
    )
    wanted = {
        "raked": raked.mean("y", by="side", confidence=0.9).flag("statcan"),
        "stages": stages.total(["y", "x"]),
        "pps": sd.PPSDesign(survey.frame, probability="1 / w").quantile("y", [0.25, 0.5]),
        "replicated": replicated.where("z > 0.5 AND count > 0").mean("count"),
        "preset": survey.design(psu="h1", strata="side").describe(),
        "fit": fit,
        "test": fit.test("x", null=0.3, method="wald"),
        "wald": fit.wald("b[1] = 0", "b[2] = b[3]"),
        "bic": pl.DataFrame({"bic": [small.bic(fit)]}),
        "predicted": small.predict(sd.query("SELECT 1 AS x"), scale="link"),
        "pooled": sd.pool([design.mean("y")] * 2),
        "curve": sd.gvf(design.total("event", by="h1"), model="power").predict([10, 20]),
    }
    for name, result in wanted.items():
        assert_frame_equal(project.table(name), getattr(result, "table", result))
    written = pl.read_parquet(project.folder / "weights.parquet")["weight"].sum()
    assert written == pytest.approx(raked.describe().total_weight)
    project(None, "--var", "level=0.9")
    assert set(project.statuses.values()) == {"skipped"}


def test_every_method_of_the_api_can_be_written_in_a_job():
    from svyduck.jobs.document import JobError, Node

    kinds = [kind for kind in vars(sd).values() if inspect.isclass(kind)]
    methods = [(kind, one) for kind in kinds for one in calls.methods(kind).values()]
    assert len(methods) > 100
    for kind, method in methods:
        assert inspect.isclass(calls.returned(method, kind)[0])
        for name in calls.parameters(method):
            with pytest.raises(JobError, match="line 7"):
                hint = calls.hints(method)[name]
                found = calls.read_value(name, hint, Node({"x": Node([Node({}, 7)], 7)}, 7))
                raise JobError(found.line, "a reference is checked later")


def test_only_what_depends_on_a_change_runs_again(project, survey):
    frame = survey.frame.with_row_index("SEQN").to_pandas()
    for name, columns in (("demo", ["h1", "u1", "w", "x"]), ("exam", ["y"])):
        pyreadstat.write_xport(frame[["SEQN", *columns]], project.folder / f"{name}.xpt")
    job = """
designs:
  demo: {source: demo.xpt, strata: h1, psu: u1, weight: w}
  both:
    extends: demo
    source: {query: {sql: FROM a LEFT JOIN b USING (SEQN), a: demo.xpt, b: exam*.xpt}}
  hidden: {extends: demo, source: {query: "FROM 'a.parquet'"}}
analyses:
  x: {design: demo, mean: x}
  y: {design: both, glm: y ~ x}
  test: {from: y, test: x}
  hidden: {design: hidden, mean: x}
  dated: {design: demo, mean: x + year(current_date)}
"""

    def computed(*options):
        assert project(job, *options).exit_code == 0
        return {name for name, s in project.statuses.items() if s != "skipped"} - {
            "hidden",
            "dated",
        }

    assert computed() == {"x", "y", "test"}
    assert_frame_equal(project.table("y"), survey.design().glm("y ~ x").table)
    assert computed() == set() and {project.statuses[k] for k in ("hidden", "dated")} == {"success"}
    before = (exam := project.folder / "exam.xpt").stat()
    pyreadstat.write_xport(frame[["SEQN", "y"]].assign(y=-frame["y"]), exam)
    os.utime(exam, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert computed("--select", "x,t*") == {"test"} and list(project.statuses) == ["x", "test"]
    assert computed() == {"y"} and project.table("y")["estimate"][0] < 0
    job = "# a comment moves every line\n" + job.replace("test: x", "test: {terms: x, null: 1}")
    assert computed() == {"test"}
    (project.folder / "results" / "x.parquet").write_text("changed")
    (project.folder / "results" / ".svyduck" / "y.json").write_text("{")
    assert computed() == {"x", "y"}
    assert computed("--full-refresh") == {"x", "y", "test"}
    with pytest.MonkeyPatch.context() as patch:
        (project.folder / "mended.sql").write_text("SELECT 1")
        patch.setattr(fingerprints, "FOLDER", project.folder)
        patch.setattr(fingerprints, "_software", fingerprints._software.__wrapped__)
        assert computed() == {"x", "y", "test"}
        assert computed() == set()
        (project.folder / "mended.sql").write_text("SELECT 2")
        assert computed() == {"x", "y", "test"}


def test_failures_and_checks_spare_the_other_analyses_and_the_last_outputs(project):
    job = (
        DESIGN
        + """analyses:
  wrong: {design: d, mean: "${y:-y}"}
  after: {from: wrong, flag: statcan}
  few: {design: d, mean: {y: y, by: side}, where: ${w:-true}, checks: {min_n: 100, not_null: true}}
  vague:
    design: d
    mean: y
    checks: [{max_cv: {value: 1e-9, severity: warn}}, {max_cv: 1, min_df: 9}]
"""
    )
    assert project(job).exit_code == 0
    before = project.table("few"), project.table("wrong")
    run = project(None, "--var", "y=yy", "--var", "w=x > 1")
    assert run.exit_code == 1 and "line 4: There is no column 'yy'. Did you mean 'y'?" in run.stdout
    assert "min_n: 2 of 2 rows have n below 100, or null; the first is left, y" in run.stdout
    assert project.statuses == {
        "wrong": "error",
        "after": "error",
        "few": "fail",
        "vague": "warn",
    }
    assert project.results["status"] == "fail" and project.results["format"] == 1
    assert [c["status"] for c in project.results["results"][3]["checks"]] == [
        "warn",
        "pass",
        "pass",
    ]
    assert project.table("few").equals(before[0]) and project.table("wrong").equals(before[1])
    assert project(None, "--var", "w=x > 1").exit_code == 1
    assert project(None, "--var", "w=h1 = 0 AND u1 = 0").stdout.count("a null estimate or se") == 1


def test_a_killed_run_leaves_the_old_outputs_and_a_running_one_keeps_others_out(project):
    job = (
        DESIGN
        + """  slow:
    source: {query: "SELECT sin(range) AS y FROM range(${rows:-9})"}
    weight: 1
    psu: y > 0
analyses:
  first: {design: d, mean: y}
  second: {design: slow, mean: y}
"""
    )
    assert project(job).exit_code == 0
    outputs = {path: path.read_bytes() for path in project.folder.glob("results/*.parquet")}
    command = [sys.executable, "-m", "svyduck", "run", project.job, "--var", "rows=10000000000000"]
    environment = os.environ | {"TMPDIR": str(project.folder)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as running:
        try:
            assert running.stdout.readline().startswith(b"skipped first")
            time.sleep(0.3)
            busy = project()
        finally:
            running.kill()
    assert busy.exit_code == 3 and "another run" in busy.stderr
    assert len(outputs) == 2 and all(path.read_bytes() == old for path, old in outputs.items())
    assert project.results["status"] == "running"
    assert project().exit_code == 0 and set(project.statuses.values()) == {"skipped"}


def test_a_write_that_fails_halfway_leaves_the_old_output(project, monkeypatch):
    project(DESIGN + "analyses: {m: {design: d, mean: y}}")
    before = project.table("m")

    def half(table, path):
        path.write_text("PAR1")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(pl.DataFrame, "write_parquet", half)
    run = project(None, "--full-refresh")
    assert run.exit_code == 1 and "No space left" in run.stdout
    assert project.table("m").equals(before) and not list(project.folder.glob("results/*.partial"))


MARKUP = ["=1+1", "<script>alert(1)</script>", '@"><img src=x onerror=alert(1)>']


def test_text_stays_text_in_a_spreadsheet_and_in_the_report(project, survey):
    labels = pl.col("group").replace(list("abc"), MARKUP).alias("-<b>")
    survey.frame.with_columns(labels).write_parquet(project.folder / "a.parquet")
    job = (
        DESIGN
        + "analyses: {m: {design: d, mean: {y: -y, by: -<b>}}, bad: {design: d, mean: <i>}}\n"
    )
    assert project(job + "output: {format: csv}").exit_code == 1
    with (project.folder / "results" / "m.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.reader(file))
    assert [row[0] for row in rows] == ["'-<b>", MARKUP[1], "'=1+1", f"'{MARKUP[2]}"]
    assert rows[1][1] == "'-y" and float(rows[1][2]) < 0

    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed((project.folder / "results" / "report.html").read_text(encoding="utf-8"))
    assert set(MARKUP) <= set(texts) and "effective_size" in texts
    assert not {"script", "b", "i", "link"} & {tag for tag, _ in tags}
    assert [one["src"][:14] for _, one in tags if "src" in one] == ["data:image/png"]


def test_tables_in_a_database_and_inputs_are_never_overwritten(project, design):
    with duckdb.connect(database := project.folder / "store.duckdb") as connection:
        connection.execute("CREATE TABLE Mine AS SELECT 1")
    job = DESIGN + "analyses: {a: {design: d, mean: y}, mine: {design: d, mean: y}}\noutput: "
    for status in ("success", "skipped"):
        assert "svyduck did not make" in project(job + "store.duckdb").stdout
        assert project.statuses == {"a": status, "mine": "error"}
    with duckdb.connect(database) as connection:
        assert_frame_equal(connection.table("a").pl(), design.mean("y").table)
        assert connection.table("mine").fetchall() == [(1,)]
    assert "a.parquet is an input" in project(job + ".").stdout


def analyses(text):
    return f"{DESIGN}analyses:\n  a:\n    design: d\n    {text}\n"


INVALID = [
    (analyses("maen: y"), "line 6: 'maen' is not a key .* Did you mean 'mean'"),
    (analyses("mean:\n      y: y\n      bye: x"), "line 8: 'bye' .* Did you mean 'by'"),
    (analyses("mean: {by: x}"), "line 6: mean needs the key 'y'"),
    (
        analyses("mean: {y: y, confidence: high}"),
        "line 6: confidence is 'high', but must be .*number",
    ),
    (analyses("mean: {y: coalesce(y, 0)}"), "line 6: .* quotes round a value that has a comma"),
    (analyses("mean: y\n    anova:"), "line 7: 'anova' is not a key of what mean gives"),
    (analyses("mean: y\n    mean: x"), "line 7: 'mean' is already on line 6"),
    (analyses("where: x > 0"), "line 4: .* nothing to compute"),
    (analyses("impute: y\n    mean: y"), "End it with pool"),
    (analyses("mean: y\n    checks: {max_vc: 1}"), "line 7: .* Did you mean 'max_cv'"),
    (analyses("mean: y\n    checks: {min_n: many}"), "line 7: min_n needs a number"),
    (analyses("mean: ${nothing}"), "line 6: .*has no value"),
    (analyses("mean: [y"), "line 7: this is not YAML"),
    (analyses("mean: y").replace("design: d", "design: e"), "line 5: there is no design 'e'"),
    (analyses("mean: y").replace("design: d", "desing: d"), "line 5: .* Did you mean 'design'"),
    (analyses("mean: y").replace("design: d", "from: a"), "line 5: .* depends on itself"),
    (analyses("mean: y").replace("  a:", "  ../a:"), "line 4: '../a' names a file"),
    (analyses("mean: y").replace("psu", "pus"), "line 2: 'pus' .* Did you mean 'psu'"),
    (analyses("mean: y").replace("psu: u1", "extends: d"), "line 2: .* extends itself"),
    (analyses("mean: y").replace("psu: u1", "preset: nhnaes"), "line 2: .* Did you mean 'nhanes'"),
    (analyses("mean: y") + "output: {format: cvs}", "line 7: .* Did you mean 'csv'"),
    (analyses("mean: y") + "version: 2", "line 7: .* version 1"),
    (analyses("mean: &a [*a]"), "refers to itself"),
    (DESIGN, "no analyses"),
    ("", "needs the keys designs and analyses"),
]


@pytest.mark.parametrize(("job", "words"), INVALID, ids=[words for _, words in INVALID])
def test_a_mistake_is_reported_with_its_line(project, job, words):
    run = project(job)
    assert run.exit_code == 2 and re.search(words, run.stderr)
    assert not (project.folder / "results").exists()


@pytest.mark.parametrize("options", [["--var", "typo=1"], ["--var", "x"], ["--select", "b"]])
def test_an_option_that_does_nothing_is_refused(project, options):
    assert project(analyses("mean: y"), *options).exit_code == 2


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("mean: group", "'group' is text"),
        ("glm: y ~ x + sdie", "Did you mean 'side'"),
        ("glm: {formula: y ~ x, family: binomal}", "family='binomal'"),
        ("quantile: {y: y, q: 0.5, by: sdie}", "Did you mean 'side'"),
        ("variance: yy", "no column 'yy'"),
        ("poststratify: {by: side, totals: none.csv}\n    mean: y", "No file matches"),
        ("impute: y\n    mean: yy\n    pool:", "no column 'yy'"),
        ("impute: yy\n    mean: y\n    pool:", "no column 'yy'"),
    ],
)
def test_check_finds_what_does_not_fit_the_columns(project, text, words):
    run = project(analyses(text), command="check")
    assert run.exit_code == 2 and words in run.stderr and re.search("line [67]", run.stderr)


def test_sql_and_describe(project, design):
    run = project(analyses("mean: y"), "a", command="sql")
    [_view_of_the_frame, *statements] = design.mean("y").sql
    assert len(duckdb.extract_statements(run.stdout)) == len(statements)
    assert not (project.folder / "results").exists()
    path = project.folder / "b.csv"
    path.write_text("sdmvstra,sdmvpsu,wtmec2yr,pwgtp,pwgtp1\n1,1,2.5,1,1\n")
    shown = CliRunner().invoke(app, ["describe", str(path)]).stdout
    assert re.findall(r"Preset (\S+):", shown) == ["nhanes"] and "wtmec2yr  DOUBLE" in shown


def test_the_manual_s_job_runs(tmp_path):
    assert CliRunner().invoke(app, ["demo", str(tmp_path)]).exit_code == 0
    page = (ROOT / "docs" / "jobs.md").read_text(encoding="utf-8")
    assert (
        "4 success" in Project(tmp_path)(re.search("```yaml\n(.*?)```", page, re.DOTALL)[1]).stdout
    )


def test_dbt_builds_the_example(tmp_path):
    shutil.copytree(ROOT / "examples" / "dbt", folder := tmp_path / "dbt")
    assert CliRunner().invoke(app, ["demo", str(folder / "svyduck-demo")]).exit_code == 0
    command = [sys.executable, "-m", "dbt.cli.main", "build", "--threads", "4"]
    environment = os.environ | {"DO_NOT_TRACK": "1", "DBT_SEND_ANONYMOUS_USAGE_STATS": "false"}
    run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert run.returncode == 0 and "PASS=12" in run.stdout, run.stdout
    design = sd.Design(
        folder / "svyduck-demo" / "survey.parquet", strata="stratum", psu="psu", weight="weight"
    )
    with duckdb.connect(folder / "health_survey.duckdb") as connection:
        fit = design.glm("obese ~ age + sex + race", family="binomial")
        assert_frame_equal(connection.table("obesity_model").pl(), fit.table)
        assert len(connection.sql("SHOW TABLES")) == 5
