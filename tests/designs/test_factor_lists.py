"""Made replicates of large PSUs, whose rows look their factors up in lists."""

import dense
import numpy as np
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal
from surveys import assert_close

import svyduck as sd
from svyduck.designs.replicates import factor_lists, unit_sums, variance

ROWS = 1_500
BOOTSTRAP = {"method": "bootstrap", "count": 7, "seed": 1}


@pytest.fixture
def frame():
    random = np.random.default_rng(0)
    x = random.normal(size=ROWS)
    columns = {
        "stratum": random.integers(0, 3, ROWS),
        "psu": random.choice(["a", "b's"], ROWS),
        "w": random.lognormal(0, 0.5, ROWS),
        "x": x,
        "side": random.choice(["left", "right"], ROWS),
        "time": random.integers(1, 20, ROWS),
        "event": (random.logistic(size=ROWS) < x).astype(int),
    }
    return pl.DataFrame(columns)


@pytest.fixture
def count_as_large(monkeypatch):
    return lambda: monkeypatch.setattr(unit_sums, "_FEWEST_REPEATED_ROWS", 0)


def design_of(source, **options):
    """Its first stratum is taken whole, so those PSUs have no list."""
    options = {"strata": "stratum", "psu": "psu", "fpc": "2 + 3 * stratum"} | options
    return sd.Design(source, weight="w", **options)


def times_listed(result):
    return sum(sql.startswith("CREATE TEMPORARY TABLE svyduck_factors") for sql in result.sql)


def test_a_bootstrap_of_a_stata_file_is_the_dense_one_in_any_batches(
    frame, tmp_path, monkeypatch, count_as_large
):
    pyreadstat.write_dta(frame.to_pandas(), tmp_path / "a.dta")
    design = design_of(sd.read(tmp_path / "a.dta")).replicate(**BOOTSTRAP)
    design.write_weights(tmp_path / "w.parquet", keep=["x", "side", "event"])
    rows = pl.read_parquet(tmp_path / "w.parquet").filter(pl.col("x") < 1)
    x, y = dense.matrix(rows, "x", "side"), rows["event"].to_numpy()
    whole, *refits = (
        dense.Glm(x, y, w.to_numpy(), "binomial", "logit").beta
        for w in rows.select("weight", r"^replicate\d+$")
    )
    gaps = np.array(refits) - whole

    count_as_large()
    monkeypatch.setattr(variance, "MOST_AT_ONCE", 3)
    fit = design.where("x < 1").glm("event ~ x + side", family="binomial")
    assert_close(fit.cov, gaps.T @ gaps / (len(refits) - 1), 1e-6)
    assert times_listed(fit) == 1


CALLS = {
    "groups": lambda d: d.glm("event ~ x", family="binomial", by="side"),
    "cox": lambda d: d.cox("Surv(time, event) ~ x"),
    "raked": lambda d: d.rake({"side": {"left": 900, "right": 700}}).glm("time ~ x"),
    "means": lambda d: d.mean("x", by="time"),
    "linear": lambda d: d.glm("x ~ C(time)"),
    "nested": lambda d: d.poverty("time", "0.6 * median(time)"),
}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("groups", {"method": "fay", "rho": 0.3}),
        ("cox", {"method": "jackknife"}),
        ("raked", BOOTSTRAP),
        ("means", BOOTSTRAP),
        ("linear", {"method": "jackknife"}),
        ("nested", {"method": "brr"}),
    ],
)
def test_lists_give_the_factors_that_rows_work_out(frame, count_as_large, name, options):
    worked_out = CALLS[name](design_of(frame).replicate(**options))
    count_as_large()
    listed = CALLS[name](design_of(frame).replicate(**options))
    assert times_listed(listed) and not times_listed(worked_out)
    assert_frame_equal(listed.table, worked_out.table, rel_tol=1e-7)


def test_a_few_sums_for_each_psu_need_no_lists(frame, count_as_large):
    count_as_large()
    assert not times_listed(design_of(frame).replicate(**BOOTSTRAP).glm("time ~ x"))


def test_small_or_very_many_psus_have_none(frame, monkeypatch, count_as_large):
    def fitted(**options):
        design = design_of(frame, fpc=None, **options).replicate(**BOOTSTRAP)
        return design.glm("event ~ x", family="binomial")

    count_as_large()
    assert times_listed(fitted()) and not times_listed(fitted(psu="floor(x * 100)"))
    monkeypatch.setattr(factor_lists, "_MOST_FACTORS", 6 * 7 - 1)
    assert not times_listed(fitted())


@pytest.mark.parametrize(("memory_limit", "times"), [("100MB", 0), ("1GB", 1)])
def test_they_are_made_only_where_they_fit(frame, monkeypatch, count_as_large, memory_limit, times):
    count_as_large()
    monkeypatch.setattr(factor_lists, "_BYTES_PER_FACTOR", 2_000_000)
    design = design_of(frame, engine=sd.DuckDB(memory_limit=memory_limit)).replicate(**BOOTSTRAP)
    assert times_listed(design.glm("event ~ x", family="binomial")) == times
