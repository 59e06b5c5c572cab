"""What is within a stated limit works, and what is past it is refused by name."""

import sys

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import svyduck as sd
from svyduck.designs.replicates import supplied


@pytest.fixture(scope="module")
def small():
    return sd.Design(pl.DataFrame({"x": [1.0, 2.0, 6.0]}), weight="1")


GROWN = {
    "brackets": (lambda k: "abs(" * k + "x" + ")" * k, 100, "100 levels"),
    "cases": (lambda k: "CASE WHEN x < 0 THEN 0 ELSE " * k + "x" + " END" * k, 100, "100 levels"),
    "operators": (lambda k: "x" + " + 0" * k, 499, "500 operators"),
    "characters": (lambda k: "x".ljust(k), 100_000, "limit is 100,000"),
}


@pytest.mark.parametrize("kind", GROWN)
def test_expressions(small, kind):
    make, most, words = GROWN[kind]
    before = sys.getrecursionlimit()
    assert small.mean(make(most)).table["estimate"][0] == 3
    with pytest.raises(sd.ExpressionError, match=words):
        small.mean(make(most + 1))
    assert sys.getrecursionlimit() == before


def test_deep_expressions_work_in_every_place(small):
    deep = "(1 * " * 95 + "{}" + ")" * 95
    assert small.estimate(deep.format("avg(x)")).table["estimate"][0] == 3
    assert small.mean("x").contrast(deep.format("b[0]")).table["estimate"][0] == 3
    for fit in (
        small.nls(f"x ~ {deep.format('m')}", start={"m": 1}),
        small.solve(f"x - {deep.format('m')}", start={"m": 1}),
        small.glm(f"I({deep.format('x')}) ~ 1"),
    ):
        assert fit.table["estimate"][0] == pytest.approx(3)


def test_groups_and_replicates():
    design = sd.Design(sd.query("SELECT range AS x FROM range(1000001)"), weight="1")
    for call in (lambda: design.mean("x", by="x"), lambda: design.quantile("x", 0.5, by="x")):
        with pytest.raises(sd.ExpressionError, match="over 1,000,000 groups"):
            call()
    many = [f"x + {r}" for r in range(10_001)]
    with pytest.raises(sd.DesignError, match="at most 10,000"):
        sd.ReplicateDesign(
            sd.query("SELECT 1 AS x"), weight="x", replicates=many, method="sdr"
        ).describe()


@pytest.mark.parametrize("divisor", ["2", "(2 + x)"])
def test_nested_divisions_grow_in_step_with_their_depth(small, divisor):
    def length(depth):
        mean = small.mean("greatest(0.1, " * depth + "x" + f" / {divisor})" * depth)
        assert mean.table["estimate"][0] == pytest.approx(0.1)
        return max(map(len, mean.sql))

    assert length(30) < 2.5 * length(15)


def test_a_gap_that_is_filled_deep_down_is_still_told():
    design = sd.Design(pl.DataFrame({"x": [1.0, None, 6.0]}), weight="1")
    with pytest.warns(UserWarning, match="gives a value to 1 of the rows"):
        design.mean("greatest(0.1, " * 10 + "x" + " / 2)" * 10)


@pytest.mark.parametrize(("replicates", "variables"), [(300, 1), (300, 2), (300, 8), (100, 30)])
def test_many_replicates_or_totals_are_summed_in_batches(replicates, variables):
    random = np.random.default_rng(0)
    weights, y = random.uniform(0.5, 1.5, (40, replicates)), random.normal(size=(40, variables))
    frame = pl.DataFrame(weights, [f"r{r + 1}" for r in range(replicates)])
    frame = frame.hstack(pl.DataFrame(y, ys := [f"y{j}" for j in range(variables)]))
    design = sd.ReplicateDesign(frame, weight="1", replicates=r"r\d+", scale=0.1)
    gaps = weights.T @ y / weights.sum(axis=0)[:, None] - y.mean(axis=0)
    means = design.mean(ys)
    assert means.table["se"].to_numpy() ** 2 == pytest.approx(0.1 * (gaps**2).sum(axis=0))
    assert max(statement.count("sum(") for statement in means.sql) < 1_200
    assert design.glm("y0 ~ 1").table["se"][0] == pytest.approx(means.table["se"][0])


def test_many_replicates_in_large_files_are_not_copied(tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    frame = pl.DataFrame(random.uniform(0.5, 1.5, (60, 260)), [f"r{r + 1}" for r in range(260)])
    frame = frame.hstack(pl.DataFrame(random.normal(size=(60, 2)), ["x", "y"]))
    monkeypatch.setattr(supplied, "_MOST_COPIED_WEIGHTS", 0)

    def design_of(source):
        return sd.ReplicateDesign(source, weight="1", replicates=r"r\d+", scale=0.1)

    frame.write_parquet(path := tmp_path / "a.parquet")
    for call in (lambda d: d.mean(["x", "y"]), lambda d: d.glm("y ~ x")):
        found = call(design_of(path))
        assert_frame_equal(found.table, call(design_of(frame)).table, rel_tol=1e-9)
        assert not any("svyduck_rows" in statement for statement in found.sql)
    frame[59, "r260"] = None
    frame.write_parquet(path := tmp_path / "b.parquet")
    with pytest.raises(sd.DesignError, match="'r260' is missing"):
        design_of(path).mean(["x", "y"])


def test_a_table_too_large_to_test_is_refused():
    frame = pl.DataFrame({"a": np.arange(820) % 82, "b": np.arange(820) // 10})
    with pytest.raises(sd.SvyduckError, match="6,561 degrees of freedom, but the limit is 6,400"):
        sd.Design(frame, weight="1", psu="(a + b) % 4").crosstab("a", "b").test()
