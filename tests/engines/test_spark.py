"""Spark must give what DuckDB does. These run only where pyspark is installed."""

import json
import math
import os
from datetime import date
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from projects import Project
from surveys import make_survey

import svyduck as sd
from svyduck.designs import forms, linearized, shares
from svyduck.designs.replicates import unit_sums
from svyduck.engines.opening import open_session
from svyduck.engines.spark import plans
from svyduck.engines.spark.session import SparkSession
from svyduck.models import model_rows
from svyduck.sources.dataset import Dataset
from svyduck.sources.query import as_source
from svyduck.totals import vector

pyspark = pytest.importorskip("pyspark.sql")
pytestmark = [
    pytest.mark.xdist_group("spark"),
    pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::ResourceWarning"),
    pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning"),
]


@pytest.fixture(scope="module")
def spark():
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    settings = {"spark.ui.enabled": "false", "spark.sql.shuffle.partitions": "2"}
    settings |= {"spark.driver.bindAddress": "127.0.0.1", "spark.ui.showConsoleProgress": "false"}
    session = pyspark.SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
    session.sparkContext.setLogLevel("OFF")
    yield session
    session.stop()


def on_spark(spark, frame):
    return spark.createDataFrame(frame.to_arrow(compat_level=pl.CompatLevel.oldest()))


VALUES = pl.DataFrame(
    {
        "x": [2.5, -2.5, 0.0, -0.0, math.nan, None, math.inf, 1e7, 1.5e-5, 1.0],
        "i": [7, -7, 0, 3, None, 2, 1, 100_000, -1, 5],
        "f": pl.Series([0.1, 2, 0, None, -1.5, 3, 4, 5, 6, 7], dtype=pl.Float32, strict=False),
        "d": [Decimal(v) for v in ("2.5", "-2.5", "0.1", "0", "1", "2", "3", "4", "5", "6")],
        "b": [True, False, None, True, False] * 2,
        "s": ["a\\b", "it's", "${x}", "A", "a", None, " 12 ", "1.5", "é%", ""],
        "day": [date(2024, 2, 20 + k) for k in range(10)],
        "My `col`.": range(10),
    }
)
EXPRESSIONS = [
    *("isnan(x)", "isinf(x)", "isfinite(x)"),
    *("x ^ 2", "-x ^ 2", "i ^ 2", "2 ^ -i", "x ^ 0.5", "1 ^ x", "i * i * i"),
    *("i / 2", "i // 2", "i % 3", "x // 2", "x % 0", "i // nullif(i, 0)", "d / 3", "d % 2"),
    *("1 / x", "i / 0", "x / x", "-1 / i", "f / 3", "0 / 0 > 1"),
    *("ln(x)", "log(i)", "log10(x)", "log(2, abs(i))", "sqrt(x)", "exp(x)", "acos(x)"),
    *("x > 1", "x IS NULL", "isinf(x)", "greatest(x, i)", "least(x, NULL)", "sign(x)"),
    *(
        "b + 1",
        "2 * (i > 0)",
        "CAST(b AS DOUBLE)",
        "CAST(i AS BOOLEAN)",
        "b = 1",
        "NOT b",
        "b IS TRUE",
    ),
    *("0.1 + 0.2 = 0.3", "f = 0.1", "d * 0.1", "1e0 / 3", "d + i", "i IN (7, NULL)"),
    *("round(x)", "round(x, 1)", "round(d)", "floor(x)", "ceil(d)", "trunc(x)", "CAST(d AS INT)"),
    *("TRY_CAST(x AS INTEGER)", "TRY_CAST(s AS INTEGER)", "TRY_CAST(s AS DOUBLE)"),
    *("CAST(x AS VARCHAR)", "CAST(f AS VARCHAR)", "CAST(x * 1e15 AS VARCHAR)", "s || b || d"),
    *("s = 'a\\b'", "s = 'it''s'", "s = '${x}'", "s LIKE 'a\\%'", "s ILIKE 'a'", "s < 'a'"),
    *("upper(S)", "trim(s)", "length(s)", "concat(s, i)", "substr(s, 2)", "left(s, -1)"),
    *(
        '"my `COL`." + 1',
        "['u', 'v'][i]",
        "list_position([7, 3], i)",
        "CAST('0x' || left(md5(s), 13) AS BIGINT)",
    ),
    *("year(day)", "day + 10", "day - DATE '2024-01-01'", "day >= '2024-02-25'"),
    *("coalesce(b, 0.5)", "f // 2", "CAST(s = 'A' AS DOUBLE) % 0 > 1"),
    *("CASE i WHEN 7 THEN 'a' ELSE s END", "if(b, x, i)", "x BETWEEN 0 AND 3"),
]


def evaluated(source, texts):
    with open_session(sd.DuckDB(), as_source(source).host) as session:
        dataset = Dataset(session, as_source(source), ())
        columns = [f"{dataset.variable(text).sql} AS v{k}" for k, text in enumerate(texts)]
        found = session.fetch(f"SELECT {', '.join(columns)} FROM {dataset.rows} ORDER BY day")
    return {text: column.to_list() for text, column in zip(texts, found, strict=True)}


def same(one, other):
    both = isinstance(one, float) and isinstance(other, float)
    return math.isclose(one, other, rel_tol=1e-14) if both else one == other


@pytest.mark.parametrize("ansi", ["true", "false"])
def test_an_expression_has_one_meaning(spark, ansi):
    session = spark.newSession()
    session.conf.set("spark.sql.ansi.enabled", ansi)
    rows = on_spark(session, VALUES)
    found, wanted = evaluated(rows, EXPRESSIONS), evaluated(VALUES, EXPRESSIONS)
    differing = [text for text in EXPRESSIONS if not all(map(same, found[text], wanted[text]))]
    assert not differing, "\n".join(f"{t}: {found[t]} {wanted[t]}" for t in differing)
    for text in ("1 // i", "CAST(s AS DOUBLE)", "CAST(x AS INTEGER)", "if(b, error('no'), 1)"):
        for source in (rows, VALUES):
            with pytest.raises(sd.ExpressionError):
                evaluated(source, [text])


@pytest.mark.parametrize(
    ("text", "words"), [("hash(i)", "hash"), ("regexp_matches(s, 'a')", "regexp_matches")]
)
def test_what_cannot_be_translated_is_refused_by_name(spark, text, words):
    with pytest.raises(sd.ExpressionError, match=f"{words}.*same meaning on Spark"):
        sd.Design(on_spark(spark, VALUES), weight="1").mean(text)


def test_numbers_that_could_differ_between_two_uses_are_refused(spark):
    sql = "WITH n AS (SELECT i, row_number() OVER () AS k FROM t) FROM n JOIN n AS m USING (k)"
    with pytest.raises(sd.ExpressionError, match="row number with no ORDER BY"):
        sd.Design(sd.query(sql, t=on_spark(spark, VALUES)), weight="1").mean("k")


def test_groups_come_in_the_same_order_and_case_is_kept_apart(spark):
    frame = VALUES.with_columns(S=pl.col("i"))
    one, other = (
        sd.Design(source, weight="1").total("S", by=["s", "x"]).table
        for source in (on_spark(spark, frame), frame)
    )
    assert_frame_equal(one, other)


CALLS = {
    "raked model": lambda d: d.rake({"side": {"left": 5, "right": 6}, "event": {0: 7, 1: 4}}).glm(
        "y ~ x + group"
    ),
    "bootstrap": lambda d: d.replicate("bootstrap", count=9, seed=1).mean("y", by="side"),
    "two phases": lambda d: d.two_phase("z < 0.7", strata="side").mean("y"),
    "two phases, calibrated": lambda d: (
        d.two_phase("z < 0.7", probability="0.7").calibrate({"1": 900, "z": 300}).glm("y ~ x")
    ),
    "quantiles": lambda d: d.quantile(["y", "x"], [0.2, 0.5], rule="linear"),
    "plausible values": lambda d: (
        d.plausible_values(v=["x", "y"])
        .assign(band="cut(v, [1], ['low', 'high'])", q="xtile(clip(v, NULL, 4), 2)")
        .ratio("q", "z", by="band", deff="wr")
    ),
    "margins": lambda d: d.glm("event ~ rcs(x, 3) * side", family="binomial").margins(
        "side", by="z > 0.5"
    ),
    "effects": lambda d: d.replicate("bootstrap", count=3, seed=1).glm("y ~ ln(z)").effects(),
    "auc": lambda d: d.glm("event ~ group", family="binomial").auc(),
    "by group": lambda d: d.replicate("bootstrap", count=3, seed=1).glm("y ~ x", by="side"),
    "ordinal": lambda d: d.ordinal("least(count, 3) ~ x", link="probit").effects(),
    "negative binomial": lambda d: d.glm(
        "floor(count * count * z) ~ x", family="negative-binomial"
    ),
    "cox": lambda d: d.cox("Surv(count, count + ceil(8 * amount), event) ~ x + strata(side)"),
    "survival": lambda d: d.survival("count", "event", by="side"),
    "nested": lambda d: d.inequality("amount", ["gini", "s80s20"], by="side"),
    "many categories": lambda d: d.proportion("floor(z * 150)::INT"),
}


@pytest.mark.parametrize("name", CALLS)
def test_spark_gives_what_duckdb_does_and_keeps_nothing(spark, name, monkeypatch):
    monkeypatch.setattr(vector, "MANY_ROWS", 1)
    monkeypatch.setattr(plans, "FEW_ROWS", 30)  # so that the strata are small and the rows are not
    survey = make_survey(strata=12, fpc=True)
    rows = on_spark(spark, survey.frame).cache()
    found, wanted = (CALLS[name](survey.design(source)).table for source in (rows, survey.frame))
    assert_frame_equal(found, wanted, rel_tol=1e-9)
    assert rows.storageLevel.useMemory and len(spark._jsc.getPersistentRDDs()) == 1
    rows.unpersist()
    assert spark.catalog.listTables() == []


@pytest.mark.parametrize(
    ("formula", "family"), [("event ~ I(exp(3 * x))", "binomial"), ("y ~ x + side", "gaussian")]
)
def test_a_subsample_starts_a_large_fit(spark, survey, monkeypatch, formula, family):
    wanted = survey.design(survey.frame).glm(formula, family=family)
    monkeypatch.setattr(model_rows, "PILOT_ROWS", len(survey.frame) // 5)
    found = survey.design(on_spark(spark, survey.frame)).glm(formula, family=family)
    assert any("svyduck_pilot" in statement for statement in found.sql)
    assert_frame_equal(found.table["estimate", "se"], wanted.table["estimate", "se"], rel_tol=1e-5)


def test_a_large_fit_numbers_its_cells(spark, survey, monkeypatch):
    formula = "event ~ group + side"
    wanted = survey.design(survey.frame).glm(formula, family="binomial")
    monkeypatch.setattr(model_rows, "PILOT_ROWS", len(survey.frame) // 5)
    monkeypatch.setattr("svyduck.models.cells.ROWS_PER_CELL", 3)
    found = survey.design(on_spark(spark, survey.frame)).glm(formula, family="binomial")
    assert any("svyduck_cells" in statement and " div " in statement for statement in found.sql)
    assert_frame_equal(found.table["estimate", "se"], wanted.table["estimate", "se"], rel_tol=1e-7)


@pytest.mark.parametrize("is_pps", [False, True])
def test_shares_in_small_units_come_from_their_totals(spark, survey, monkeypatch, is_pps):
    def tabulated(source):
        if is_pps:
            design = sd.PPSDesign(source, probability="0.1 + z / 2")
        else:
            design = sd.Design(source, psu="floor(z * 200)", weight="1 + amount")
        return design.where("x > 0").crosstab("group", "side")

    def watched(*arguments):
        outcomes.append(shares.from_totals(*arguments))
        return outcomes[-1]

    wanted, outcomes = tabulated(survey.frame), []
    monkeypatch.setattr(shares, "MANY_PAIRS", 0)
    monkeypatch.setattr(forms if is_pps else linearized, "from_totals", watched)
    found = tabulated(on_spark(spark, survey.frame))
    assert outcomes and all(covariance is not None for covariance in outcomes)
    np.testing.assert_allclose(found.cov, wanted.cov, rtol=0, atol=1e-10 * wanted.cov.max())


@pytest.mark.parametrize("formula", ["y ~ x + side", "event ~ side"])
def test_made_replicates_scale_the_sums_of_large_psus(spark, survey, monkeypatch, formula):
    def fitted(source):
        design = sd.Design(source, psu="floor(z * 4)", weight="1 + amount")
        return design.replicate("jackknife").glm(formula)

    wanted = fitted(survey.frame)
    monkeypatch.setattr(unit_sums, "_FEWEST_REPEATED_ROWS", 0)
    monkeypatch.setattr(model_rows, "PILOT_ROWS", len(survey.frame))
    found = fitted(on_spark(spark, survey.frame))
    assert any("svyduck_unit_sums" in statement for statement in found.sql)
    assert_frame_equal(found.table, wanted.table, rel_tol=1e-9)
    assert spark.catalog.listTables() == []


def test_made_replicates_list_the_factors_of_large_psus(spark, survey, monkeypatch):
    def fitted(source):
        design = sd.Design(source, psu="floor(z * 4)", weight="1 + amount")
        return design.replicate("jackknife").glm("event ~ x", family="binomial")

    wanted = fitted(survey.frame)
    monkeypatch.setattr(unit_sums, "_FEWEST_REPEATED_ROWS", 0)
    found = fitted(on_spark(spark, survey.frame))
    assert any("svyduck_factors" in statement for statement in found.sql)
    assert_frame_equal(found.table, wanted.table, rel_tol=1e-7)
    assert spark.catalog.listTables() == []


@pytest.mark.parametrize("gap", [None, math.nan])
def test_a_model_leaves_out_rows_with_gaps(spark, survey, gap):
    kept = pl.col("z") > 0.2
    frame = survey.frame.with_columns(x=pl.when(kept).then("x").otherwise(gap))
    found = survey.design(on_spark(spark, frame)).glm("y ~ x + side").table
    wanted = survey.design(survey.frame).where("z > 0.2").glm("y ~ x + side").table
    assert_frame_equal(found, wanted, rel_tol=1e-9)


def test_gaps_are_filled_from_their_own_class(spark, survey):
    """The engines draw other donors, so here all the donors of a class have the same value."""
    frame = survey.frame.with_columns(whole=pl.col("side").str.len_chars() * 1.5)
    frame = frame.with_columns(gappy=pl.when(pl.col("z") > 0.3).then("whole"))
    assert frame["gappy"].null_count() > 50 and frame["whole"].n_unique() == 2
    filled, _ = survey.design(on_spark(spark, frame)).impute("gappy", by="side", count=2, seed=1)
    wanted = survey.design(frame).mean("whole").table
    assert_frame_equal(filled.mean("gappy").table.drop("term"), wanted.drop("term"), rel_tol=1e-9)


def test_the_statements_can_be_run_again(spark, survey):
    session = spark.newSession()
    rows = on_spark(session, survey.frame)
    mean = survey.design(rows).mean("y", by="side")
    rows.createTempView("svyduck_source")
    last = [session.sql(statement).collect() for statement in mean.sql][-1]
    assert sorted(row[1] for row in last) == pytest.approx(sorted(mean.table["se"] ** 2))


def test_stored_rows_are_read_from_the_cache(spark, survey, monkeypatch):
    """Were they computed again, their row numbers could differ from one use to the next."""
    monkeypatch.setattr(plans, "FEW_ROWS", 0)
    found, store = [], SparkSession.store

    def watched(session, label, sql):
        name = store(session, label, sql)
        found.append(spark.sql(f"SELECT * FROM {name}")._jdf.queryExecution().optimizedPlan())
        return name

    monkeypatch.setattr(SparkSession, "store", watched)
    survey.design(on_spark(spark, survey.frame)).two_phase("z < 0.7").describe()
    assert {plan.nodeName() for plan in found} == {"InMemoryRelation", "LogicalRDD"}


def test_small_tables_are_not_shuffled(spark, survey):
    """A shuffle is a job. Beyond the first scan, storing takes two jobs and fetching one."""
    design = survey.design(on_spark(spark, survey.frame))
    jobs = spark.sparkContext._jsc.sc().dagScheduler().numTotalJobs
    before = jobs()
    statements = design.mean("y", by="side").sql
    assert jobs() - before <= 2 * len(statements)


def test_written_replicates_can_be_read_back(spark, survey, tmp_path):
    design = survey.design(on_spark(spark, survey.frame)).replicate("jackknife")
    design.write_weights(tmp_path / "out", keep=["y"])
    written = spark.read.parquet(str(tmp_path / "out"))
    options = json.loads(written.schema[-1].metadata["svyduck"])
    again = sd.ReplicateDesign(
        tmp_path / "out", weight="weight", replicates=r"replicate\d+", method="jkn", **options
    )
    wanted = survey.design().replicate("jackknife").mean("y").table
    assert_frame_equal(again.mean("y").table, wanted, rel_tol=1e-9)


def test_a_failure_frees_the_cached_rows(spark, survey):
    design = survey.design(on_spark(spark, survey.frame))
    with pytest.raises(sd.ExpressionError, match="between 0 and 1"):
        design.glm("count ~ x", family="binomial")
    with pytest.raises(sd.ExpressionError, match="must be true or false"):
        design.where("count").glm("y ~ x")
    assert not spark._jsc.getPersistentRDDs() and spark.catalog.listTables() == []


def test_a_wide_model(spark):
    random = np.random.default_rng(0)
    frame = pl.DataFrame(random.normal(size=(600, 31))).with_columns(g=np.arange(600) % 120)
    formula = "column_0 ~ C(g) + " + " + ".join(frame.columns[1:-1])
    found, wanted = (
        sd.Design(source, weight="1", psu="g % 17").glm(formula).table
        for source in (on_spark(spark, frame), frame)
    )
    assert_frame_equal(found, wanted, rel_tol=1e-8)


def test_a_job_can_name_a_table_and_join_a_local_file(spark, survey, tmp_path):
    on_spark(spark, survey.frame).createTempView("people")
    (tmp_path / "sides.csv").write_text("side,bonus\nleft,1\nright,3\n")
    job = """
designs:
  d:
    source:
      query:
        sql: FROM people JOIN sides USING (side)
        people: {spark: {table: people, master: "local[2]"}}
        sides: sides.csv
    weight: w
analyses:
  m: {design: d, mean: y * bonus}
  weights: {design: d, write_weights: {path: "%s"}}
"""
    project = Project(tmp_path)
    assert project(job % (tmp_path / "weights")).exit_code == 0
    spark.catalog.dropTempView("people")
    wanted = np.average(survey["y"] * np.where(survey["side"] == "left", 1, 3), weights=survey["w"])
    assert project.table("m")["estimate"][0] == pytest.approx(wanted)
    assert sd.Design(
        tmp_path / "weights", weight="weight"
    ).describe().total_weight == pytest.approx(survey["w"].sum())


def test_the_users_cache_is_kept(spark):
    rows = spark.range(6).selectExpr("1D AS w", "CAST(id AS DOUBLE) AS y").cache()
    assert rows.count() == 6
    assert sd.Design(rows, weight="w").total("y").table["estimate"][0] == 15
    assert rows.storageLevel.useMemory
    rows.unpersist()


@pytest.mark.filterwarnings("ignore")
def test_a_pandas_on_spark_frame_stays_on_spark(spark):
    try:
        frame = spark.range(6).pandas_api()
    except ImportError:  # PySpark lags behind pandas, so this has the frame's outward form
        members = {"__module__": "pyspark.pandas.frame", "to_spark": lambda _: spark.range(6)}
        frame = type("DataFrame", (), members)()
    total = sd.Design(frame, weight="1").total("id")
    assert total.table["estimate"][0] == 15 and " c0" in total.sql[0]


def test_far_origins_gaps_and_queries(spark):
    frame = pl.DataFrame({"x": [1e9 + 1, 1e9 + 2, math.nan, 1e9 + 6], "g": ["a"] * 4})

    def figures(rows):
        design = sd.Design(sd.query("SELECT *, x > 1 AS known FROM t", t=rows), weight="1")
        with pytest.warns(UserWarning, match="to 1 of the rows"):
            totals = {"1": 4, "least(x, 1e9 + 3)": 4e9 + 10}
            calibrated = design.calibrate(totals).mean("x - 1e9")
        return [design.variance("x", by="g").table, design.mean("known").table, calibrated.table]

    for found, wanted in zip(figures(on_spark(spark, frame)), figures(frame), strict=True):
        assert_frame_equal(found, wanted)


@pytest.mark.parametrize("sets", ["(s), (i), (b)", "(s, i, b)"])
def test_a_grouping_set_is_told_from_a_missing_value(spark, sets):
    flags = "GROUPING(b) + 2 * GROUPING(s) AS flags, s IS NULL AS is_missing, count(*) AS n"
    sql = f"SELECT {flags} FROM t GROUP BY GROUPING SETS ({sets})"
    found, wanted = (
        sd.Design(sd.query(sql, t=rows), weight="n").total("1", by=["flags", "is_missing"]).table
        for rows in (on_spark(spark, VALUES), VALUES)
    )
    assert_frame_equal(found, wanted)


def test_a_filter_on_a_window_is_not_dropped(spark):
    rows = sd.query("SELECT sum(id) FILTER (WHERE id > 3) OVER () AS y FROM t", t=spark.range(6))
    with pytest.raises(sd.SvyduckError, match="window function"):
        sd.Design(rows, weight="1").mean("y")
