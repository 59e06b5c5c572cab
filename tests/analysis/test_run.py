"""Analyses that are run together, against each one run alone."""

import duckdb
import polars as pl
import pytest
from design_cases import KINDS
from polars.testing import assert_frame_equal
from projects import Project

import svyduck as sd
from svyduck.analysis.run import run_together
from svyduck.api.derivation import asking_only
from svyduck.engines.log import recording
from svyduck.weighting import weighted

MARGINS = {"group": {"a": 300, "b": 400, "c": 500}, "side": {"left": 700, "right": 500}}
CALLS = [
    lambda d: d.mean("y", by="side", deff="wr"),
    lambda d: d.where("z > 0.3").proportion("group"),
    lambda d: d.where("z > 0.3").where("x < 1").variance("y + 1e6", by="side"),
    lambda d: d.quantile("y", [0.25, 0.5], by="event"),
    lambda d: d.where("h1 > 0").glm("y ~ nullif(count, 2) + group"),
    lambda d: d.nls("y ~ a + b * nullif(count, 3)", start={"a": 1, "b": 0}),
    lambda d: d.ranktest("nullif(count, 1)", "side"),
    lambda d: d.where("z > 0.3").describe(),
]


def together(design, calls):
    return run_together([call(asking_only(design)) for call in calls])


@pytest.mark.parametrize(
    "kind", ["multistage", "adjusted replicates", "adjusted two phases", "fay", "calibrated brewer"]
)
def test_together_is_as_alone(kind):
    case = KINDS[kind]()
    for call, result in zip(CALLS, together(case.design, CALLS), strict=True):
        alone = call(case.design)
        assert_frame_equal(result.table, alone.table, rel_tol=1e-7)
        assert result._view()[0][:3] == alone._view()[0][:3]


@pytest.fixture
def rakings(monkeypatch):
    solved, solve = [], weighted._solve_next
    monkeypatch.setattr(weighted, "_solve_next", lambda *a: solved.append(1) or solve(*a))
    return solved


def test_the_rows_are_read_and_weighted_once(survey, tmp_path, rakings):
    survey.frame.write_parquet(path := tmp_path / "a.parquet")
    calls = [lambda d, y=y: d.mean(y, by="side") for y in ("x", "y", "z")]
    with recording() as sessions:
        together(survey.design(path).rake(MARGINS), [*calls, CALLS[-1]])
    [statements] = sessions
    assert sum(path.name in str(statement) for statement in statements) == len(rakings) == 1


def test_one_that_fails_leaves_the_others(design):
    failing = [
        lambda d: d.mean("no_such_column"),
        lambda d: d.where("count").mean("y"),  # only reading the rows shows that it is not 0 or 1
        lambda d: d.ttest("y", "group"),
    ]
    first, *errors, last = together(design, [CALLS[0], *failing, CALLS[4]])
    for error, words in zip(errors, ["no column", "true or false", "two groups"], strict=True):
        assert isinstance(error, sd.ExpressionError) and words in str(error)
    assert_frame_equal(first.table, CALLS[0](design).table)
    assert_frame_equal(last.table, CALLS[4](design).table)


def test_a_design_with_no_variance_can_still_be_described(survey):
    lonely = survey.design(psu="h1")
    error, description = together(lonely, [CALLS[0], lambda d: d.describe()])
    assert "lonely" in str(error) and description.lonely_strata == 12


def replayed(statements, frame=None):
    with duckdb.connect() as connection:
        if frame is not None:
            connection.register("svyduck_source", frame)
        return [connection.execute(statement).fetchall() for statement in statements]


@pytest.mark.parametrize("kind", ["parquet", "csv", "frame"])
def test_each_result_s_statements_run_by_themselves(survey, tmp_path, kind):
    frame = source = survey.frame
    if kind != "frame":
        getattr(frame, f"write_{kind}")(source := tmp_path / f"a.{kind}")
    design = survey.design(source).rake(MARGINS)
    results = together(design, CALLS[:-1])
    results += [results[4].r_squared(), design.replicate("jackknife").mean("y")]
    for result in results:
        replayed(result.sql, frame)
    assert not any("histogram" in sql for sql in results[5].sql)
    mean = survey.design(source).mean("y")
    assert replayed(mean.sql, frame)[-1][0][1] == pytest.approx(mean.cov.item())


def test_a_job_reads_a_design_once_and_keeps_each_warning_apart(survey, tmp_path, rakings):
    survey.frame.with_columns(gappy=pl.when(pl.col("z") > 0.5).then("y")).write_parquet(
        tmp_path / "a.parquet"
    )
    job = f"""
designs:
  d: {{source: a.parquet, strata: h1, psu: u1, weight: w, rake: {{margins: {MARGINS}}}}}
analyses:
  mean: {{design: d, mean: y}}
  filled: {{design: d, where: x > 0, mean: "greatest(gappy, 0)"}}
  wrong: {{design: d, mean: nothing}}
  model: {{design: d, glm: y ~ x}}
"""
    project = Project(tmp_path)
    with recording() as sessions:
        assert project(job).exit_code == 1
    assert len(sessions) == len(rakings) == 1
    assert list(project.statuses.values()) == ["success", "success", "error", "success"]
    assert [len(record["warnings"]) for record in project.results["results"]] == [0, 1, 0, 0]
    wanted = survey.design().rake(MARGINS).glm("y ~ x").table
    assert_frame_equal(project.table("model"), wanted)
