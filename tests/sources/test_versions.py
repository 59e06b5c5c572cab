"""What a design remembers, and how it and its results notice that the source has changed."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import duckdb
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from surveys import assert_close

import svyduck as sd
from svyduck.engines.opening import open_session

MARGINS = {"group": {"a": 300, "b": 400, "c": 500}, "side": {"left": 700, "right": 500}}


class Changeable:
    """A source of some kind, whose rows can be replaced under a design."""

    def __init__(self, kind, frame, folder):
        self.kind, self.path, self.connection = kind, folder / "a.parquet", duckdb.connect()
        self.pandas = frame.to_pandas()
        self.replace(frame)
        self.source = {
            "file": self.path,
            "query": sd.query("FROM t WHERE w > 0", t=self.path),
            "pandas": self.pandas,
            "relation": self.connection.table("people"),
        }[kind]

    def replace(self, frame):
        frame.write_parquet(self.path)
        self.connection.execute(f"CREATE OR REPLACE TABLE people AS FROM '{self.path}'")
        for column in frame:
            self.pandas[column.name] = column.to_numpy()


@pytest.fixture(params=["file", "query", "pandas", "relation"])
def changeable(request, survey, tmp_path):
    return Changeable(request.param, survey.frame, tmp_path)


@pytest.mark.parametrize("column", ["y", "w", "u1", "h1", "side"])
def test_a_follow_up_notices_values_that_changed_places(survey, changeable, column):
    design = survey.design(changeable.source, lonely="certainty").rake(MARGINS)
    fit, means = design.glm("y ~ x"), design.mean("y", by="event")
    changeable.replace(survey.frame.with_columns(pl.col(column).reverse()))
    for follow_up in (fit.r_squared, lambda: means.cov):
        with pytest.raises(sd.SourceError, match="changed since"):
            follow_up()


def test_a_frame_s_other_columns_and_the_order_of_its_rows_may_change(survey):
    frame = survey.frame.to_pandas()
    fit = survey.design(frame).glm("y ~ x")
    before = fit.r_squared().table
    frame["z"], frame["new"] = 0, 1
    for name in frame:
        frame[name] = frame[name].to_numpy()[::-1]
    assert_frame_equal(fit.r_squared().table, before)


def test_changed_control_totals_are_noticed(design):
    totals = pl.DataFrame({"side": ["left", "right"], "total": [5.0, 5.0]}).to_pandas()
    adjusted = design.poststratify("side", totals)
    means = adjusted.mean(["x", "y"])
    totals["total"] = [9.0, 1.0]
    with pytest.raises(sd.SourceError, match="changed since"):
        means.wald("b[0] = b[1]")
    assert_close(adjusted.total("1", by="side").table["estimate"], [9, 1])
    totals["side"] = ["right", "left"]
    assert_close(adjusted.total("1", by="side").table["estimate"], [1, 9])


@pytest.mark.parametrize("replicated", [False, True])
def test_a_second_estimate_does_not_rake_again(survey, changeable, replicated):
    def raked(source):
        design = survey.design(source).rake(MARGINS)
        return design.replicate("jackknife") if replicated else design

    def rakings(result):
        return sum("AS slope" in sql for sql in result.sql if not sql.startswith("CREATE"))

    design = raked(changeable.source)
    assert rakings(design.mean("x")) > 0
    second = design.where("z > 0.2").mean("y")
    assert rakings(second) == 0
    assert_frame_equal(second.table, raked(survey.frame).where("z > 0.2").mean("y").table)
    changeable.replace(changed := survey.frame.with_columns(pl.col("w").reverse()))
    assert_frame_equal(design.mean("y").table, raked(changed).mean("y").table)


def test_categories_and_strata_are_remembered_until_the_file_changes(survey, tmp_path):
    survey.frame.write_parquet(path := tmp_path / "a.parquet")
    design = survey.design(path)
    design.proportion("group")
    for call in (lambda d: d.proportion("group"), lambda d: d.glm("y ~ group + nullif(h1, 2)")):
        again = call(design)
        assert not any("GROUPING SETS" in sql or "AS small_fpc" in sql for sql in again.sql)
        assert_frame_equal(again.table, call(survey.design()).table)
    changed = survey.frame.filter(pl.col("h1") > 1).with_columns(group="side")
    changed.write_parquet(path)
    assert_frame_equal(
        design.proportion("group").table, survey.design(changed).proportion("group").table
    )


def test_threads_may_share_a_design(survey, tmp_path):
    survey.frame.write_parquet(path := tmp_path / "a.parquet")
    design, ys = survey.design(path).rake(MARGINS), ["group", "event", "count"] * 2
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(design.proportion, ys))
    for y, result in zip(ys[:3], results[3:], strict=True):
        assert_frame_equal(result.table, survey.design().rake(MARGINS).proportion(y).table)


def test_threads_may_hand_the_engine_the_same_frame():
    frame = pl.DataFrame({f"c{k}": range(50) for k in range(30)})

    def total(_):
        with open_session(sd.DuckDB(threads=1), None) as session:
            names = [session.attach("shared", frame) for _ in range(50)]
            return session.fetch(f"SELECT CAST(sum(c7) AS INTEGER) FROM {names[-1]}").item()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(total, range(4))) == [sum(range(50))] * 4


RESULTS = {
    "means": lambda d: d.mean("y", by="side"),
    "quantiles": lambda d: d.quantile("y", [0.3, 0.6]).flag("statcan"),
    "table": lambda d: d.crosstab("side", "group"),
    "glm": lambda d: d.glm("event ~ x + group", family="binomial"),
    "nls": lambda d: d.nls("y ~ a * exp(b * x)", start={"a": 1, "b": 0}),
    "solve": lambda d: d.solve("y - m", start={"m": 0}),
    "loglinear": lambda d: d.loglinear("side + group"),
    "pooled": lambda d: sd.pool([i.mean(["x", "y"]) for i in d.impute("y", count=2, seed=1)]),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_pickle_keeps_the_figures_and_no_rows(survey, name):
    frame = survey.frame.with_columns(name=pl.format("person {}", pl.int_range(pl.len())))
    result = RESULTS[name](survey.design(frame).rake(MARGINS))
    pickled = pickle.dumps(result)
    assert b"person 17" not in pickled and np.float64(frame["x"][17]).tobytes() not in pickled
    restored = pickle.loads(pickled)
    assert_frame_equal(restored.table, result.table)
    assert_close(restored.cov, result.cov)
    assert restored.sql == result.sql


def test_a_follow_up_that_needs_the_rows_says_so(survey, design, tmp_path):
    fit, table = (pickle.loads(pickle.dumps(RESULTS[name](design))) for name in ("glm", "table"))
    for follow_up in (lambda: fit.test("x"), lambda: table.test(method="wald")):
        with pytest.raises(sd.SourceError, match="pickled does not hold them"):
            follow_up()
    whole = RESULTS["glm"](design)
    assert fit.test("x", method="wald").p_value == whole.test("x", method="wald").p_value
    assert_frame_equal(fit.predict(survey.frame[:3]).table, whole.predict(survey.frame[:3]).table)
    assert copy.deepcopy(whole).test("x").p_value == pytest.approx(whole.test("x").p_value)

    survey.frame.write_parquet(path := tmp_path / "a.parquet")
    from_file = pickle.loads(pickle.dumps(RESULTS["glm"](survey.design(path))))
    assert from_file.test("x").p_value == pytest.approx(whole.test("x").p_value)
