"""Models for a small part of large files, whose rows are copied once and not sought again."""

import re
from dataclasses import replace
from functools import reduce

import dense
import duckdb
import numpy as np
import polars as pl
import pytest
from dense import Level
from polars.testing import assert_frame_equal
from surveys import assert_close

import svyduck as sd
from svyduck.designs import request
from svyduck.engines.duckdb_session import DuckDBSession

ROWS = 8_000
FORMULA = "event ~ x + side"


@pytest.fixture(autouse=True)
def small_files_count_as_large(monkeypatch):
    monkeypatch.setattr(request, "FEWEST_UNCOPIED", 0)


def has_copy_of_domain(result):
    return any("svyduck_domain" in statement for statement in result.sql)


@pytest.fixture
def frame():
    """Sorted by state. The score is NaN in some rows, which a file's statistics leave out."""
    random = np.random.default_rng(0)
    state, x = np.sort(random.integers(0, 10, ROWS)), random.normal(size=ROWS)
    columns = {
        "state": state,
        "psu": random.integers(0, 6, ROWS),
        "w": random.lognormal(0, 0.5, ROWS),
        "x": x,
        "age": random.integers(0, 50, ROWS),
        "side": random.choice(["left", "right"], ROWS),
        "score": np.where(random.random(ROWS) < 0.2, np.nan, state + random.random(ROWS)),
        "event": (random.logistic(size=ROWS) < x).astype(int),
    }
    return pl.DataFrame(columns).with_columns(pl.when(pl.col("x") > -1).then("age"))


@pytest.fixture
def design(frame, tmp_path):
    frame.write_parquet(tmp_path / "a.parquet", row_group_size=500)
    return sd.Design(tmp_path / "a.parquet", strata="state", psu="psu", weight="w")


DOMAINS = {
    "state = 3": pl.col("state") == 3,
    "score > 8": pl.col("score").fill_nan(None) > 8,
    "NOT (score < 8)": pl.col("score").fill_nan(None) >= 8,
    "score IS NULL": pl.col("score").is_nan(),
    "age > 40": pl.col("age") > 40,
    "state < 2 AND age IS NULL": (pl.col("state") < 2) & pl.col("age").is_null(),
    "score >= 8 AND age > 9": (pl.col("score").fill_nan(None) >= 8) & (pl.col("age") > 9),
    "state = 1 OR (state = 5 AND age < 9)": pl.sql_expr("state = 1 OR (state = 5 AND age < 9)"),
    "state NOT IN (1, 2) AND state < 4": pl.col("state").is_in([0, 3]),
}


@pytest.mark.parametrize("domain", DOMAINS)
def test_a_fit_on_the_copy_is_the_dense_one(frame, design, domain):
    fit = design.where(domain).glm(FORMULA, family="binomial")
    used = frame.select(DOMAINS[domain].fill_null(False)).to_series().to_numpy()
    data = dense.matrix(frame, "x", "side"), frame["event"].to_numpy(), frame["w"].to_numpy() * used
    truth = dense.Glm(*data, "binomial", "logit")
    levels = [Level(frame["state"].to_numpy(), frame["psu"].to_numpy(), np.full(ROWS, np.inf))]
    assert_close(fit.table["estimate"], truth.beta, 1e-7)
    assert_close(fit.cov, truth.covariance(levels), 1e-6)
    psus, strata = (frame.filter(used).n_unique(keys) for keys in (["state", "psu"], ["state"]))
    assert (fit.table["n"][0], fit.table["df"][0]) == (used.sum(), psus - strata)
    assert has_copy_of_domain(fit)
    assert not any("read_parquet" in sql and "AS eta" in sql for sql in fit.sql)


def test_no_copy_is_made_of_many_rows_or_of_any_that_would_not_fit(design, monkeypatch):
    assert not has_copy_of_domain(design.where("state < 4").glm(FORMULA))
    with monkeypatch.context() as patch:
        patch.setattr(request, "_MOST_COPIED_VALUES", 1_000)
        assert not has_copy_of_domain(design.where("state = 3").glm(FORMULA))
    monkeypatch.setattr(DuckDBSession, "fits", lambda session, size: False)
    assert not has_copy_of_domain(design.where("state = 3").glm(FORMULA))


@pytest.mark.parametrize(
    ("conditions", "wanted"),
    [
        (["state = 3"], "state=3"),
        (["x > -1.5 AND (state = 3 AND age + 1 > 5)"], "state=3"),
        (["abs(x) < 2", "state = 3", "age > 5"], "state=3"),
        (["score >= 9 AND x > -1.5"], "score>=9"),
    ],
)
def test_the_domain_is_a_filter_on_the_file(design, conditions, wanted):
    """The engine then skips the row groups that have none of it."""
    statements = reduce(sd.Design.where, conditions, design).glm(FORMULA).sql
    [copying] = [sql for sql in statements if sql.startswith("CREATE TEMPORARY TABLE svyduck_dom")]
    [(_, plan)] = duckdb.sql(f"EXPLAIN (FORMAT json) {copying}").fetchall()
    filters = plan.split('"Filters"')[1].replace(" ", "")
    assert re.search(rf'[",\[(]{wanted}', filters.replace("COALESCE(", "COALESCE"))


def test_a_later_condition_is_not_tried_outside_an_earlier_one(frame, tmp_path):
    code = pl.when(pl.col("state") < 2).then(pl.col("psu").cast(pl.String)).otherwise(pl.lit("n/a"))
    frame.with_columns(code=code).write_parquet(tmp_path / "a.parquet", row_group_size=500)
    design = sd.Design(tmp_path / "a.parquet", strata="state", psu="psu", weight="w")
    fit = design.where("state + 0 < 2").where("CAST(code AS INTEGER) > 1 AND psu < 5").glm(FORMULA)
    assert fit.table["n"][0] == len(
        frame.filter(pl.col("state") < 2, pl.col("psu").is_between(2, 4))
    )


def test_a_long_chain_of_conditions_makes_a_short_statement(frame, design):
    chained = reduce(sd.Design.where, [f"age + 0 <> {age}" for age in range(30)], design)
    mean = chained.mean("x")
    assert mean.table["n"][0] == (frame["age"] >= 30).sum()
    assert max(map(len, mean.sql)) < 10_000


def test_a_bad_weight_outside_the_domain_is_still_found(frame, tmp_path):
    frame[ROWS - 1, "w"] = None
    frame.write_parquet(tmp_path / "a.parquet", row_group_size=500)
    design = sd.Design(tmp_path / "a.parquet", strata="state", psu="psu", weight="w")
    with pytest.raises(sd.DesignError, match="weight 'w' is missing"):
        design.where("state = 3").glm(FORMULA)


def test_fits_and_follow_ups_on_every_design(case, tmp_path, monkeypatch):
    def results(design):
        fit = design.where("z > 0.2").glm(FORMULA, family="binomial")
        tables = [result.table for result in (fit, fit.margins("side"), fit.compare_unweighted())]
        return fit, [*tables, fit.anova(), fit.observed_vs_predicted()]

    _, wanted = results(case.design)
    spec, path = case.design._specs[0], tmp_path / "a.parquet"
    spec.source.data.write_parquet(path)
    design = case.design._changed(replace(spec, source=sd.read(path)))
    design.describe()
    monkeypatch.setattr(request, "_ROWS_PER_COPIED", 1)
    fit, found = results(design)
    for ours, theirs in zip(found, wanted, strict=True):
        assert_frame_equal(ours, theirs, rel_tol=1e-6)
    assert has_copy_of_domain(fit) or any("svyduck_rows" in sql for sql in fit.sql)
