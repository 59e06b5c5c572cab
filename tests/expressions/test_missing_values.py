"""NaN is missing wherever it comes from, and no missing value becomes a number unannounced."""

import math
import warnings

import duckdb
import polars as pl
import pyarrow.dataset
import pytest

import svyduck as sd

NAN = math.nan
ROWS = pl.DataFrame({"x": [1.0, 2, NAN, 4, 5, NAN]}).with_columns(
    narrow=pl.col("x").cast(pl.Float32), nest=pl.struct("x"), listed=pl.concat_list("x")
)
READINGS = {
    "path": lambda path: path,
    "relation": lambda path: duckdb.connect().read_parquet(path),
    "named in a query": lambda path: sd.query("FROM t", t=path),
    "read by a query": lambda path: sd.query(f"FROM '{path}'"),
    "dataset": pyarrow.dataset.dataset,
    "lazy": pl.scan_parquet,
}


def estimates(result):
    return result.table["estimate"].to_list()


@pytest.mark.parametrize("reading", READINGS)
def test_nan_in_a_parquet_file(tmp_path, reading):
    ROWS.write_parquet(path := str(tmp_path / "a.parquet"))
    design = sd.Design(READINGS[reading](path), weight="1")
    assert (
        estimates(design.mean(["x > 3", "narrow > 3", "nest.x > 3", "listed[1] > 3"])) == [0.5] * 4
    )
    assert estimates(design.where("x > 3").total("1")) == [2]
    assert estimates(design.where("x IS NULL").total("1")) == [2]
    assert estimates(design.quantile("x", 0.6)) == [4]


def test_nan_is_missing_inside_a_query(tmp_path):
    ROWS.write_parquet(path := tmp_path / "a.parquet")
    for source in (path, ROWS):
        rows = sd.query("SELECT x > 3 AS high FROM t", t=source)
        assert estimates(sd.Design(rows, weight="1").mean("high")) == [0.5]


@pytest.mark.parametrize(
    "nan",
    [
        "CAST(text AS DOUBLE)",
        "TRY_CAST(text AS FLOAT) + 1",
        "x % zero",
        "ln(zero) - ln(zero)",
        "ln(zero) * 0",
        "acosh(zero)",
        "round(sqrt(-x))",
        "sign(sqrt(-x))",
        "sqrt(-x) ^ zero",
        "[zero / zero][1]",
        "coalesce(" * 24 + "zero / zero" + ", NULL) / x" * 24,
    ],
)
def test_nan_from_any_function(nan):
    design = sd.Design(pl.DataFrame({"x": [2.0, 3], "zero": 0.0, "text": "NaN"}), weight="1")
    assert estimates(design.total(f"(({nan}) > 1) IS NULL")) == [2]


GAPPY = sd.Design(
    pl.DataFrame({"x": [1.0, 2, 9, None, NAN], "works": [True, True, True, True, False]}),
    weight="1",
)


@pytest.mark.parametrize(
    ("expression", "count"),
    [
        ("least(x, 4)", 2),
        ("2 * greatest(0, x)", 2),
        ("if(x > 1, 1, 0)", 2),
        ("CASE x WHEN 1 THEN 1 ELSE 0 END", 2),
        ("CASE WHEN x > 1 THEN 1 WHEN works THEN 2 END", 1),
        ("if(works, least(x, 4), 0)", 1),
        ("greatest(ln(x - 2), 0)", 3),
        ("coalesce(if(x > 1, 1, 0), 7)", 2),
        ("coalesce(x, 0)", 0),
        ("least(coalesce(x, 0), 4)", 0),
        ("coalesce(CASE WHEN x > 1 THEN 1 END, 0)", 0),
        ("CASE WHEN x > 1 THEN 1 WHEN x <= 1 THEN 0 END", 0),
        ("CASE WHEN x IS NULL THEN NULL ELSE least(x, 4) END", 0),
        ("CASE WHEN x > 1 THEN 1 WHEN x IS NULL THEN 2 ELSE 0 END", 0),
        ("if(coalesce(x > 1, FALSE), 1, 0)", 0),
        ("x + if(x > 1, 1, 0)", 0),
    ],
)
def test_missing_values_that_become_numbers_are_counted(expression, count):
    with warnings.catch_warnings(record=True, action="always") as said:
        GAPPY.total(expression)
    assert [f"to {count} of the rows" in str(one.message) for one in said] == [True] * (count > 0)


@pytest.mark.parametrize(
    "call",
    [
        lambda d: d.total("1", by="if(x > 1, 'high', 'low')"),
        lambda d: d.where("least(x, 4) = 4").total("1"),
        lambda d: d.estimate("avg(least(x, 4))"),
        lambda d: d.glm("works ~ least(x, 4)"),
        lambda d: d.nls("works ~ if(x > 1, a, b)", start={"a": 0, "b": 0}),
    ],
)
def test_they_are_counted_wherever_the_expression_is(call):
    with pytest.warns(UserWarning, match="to 2 of the rows"):
        call(GAPPY)


def test_they_are_counted_in_the_domain_only():
    assert estimates(GAPPY.where("x IS NOT NULL").total("least(x, 4)")) == [7]
    with pytest.warns(UserWarning, match="to 1 of the rows"):
        assert estimates(GAPPY.where("works").total("least(x, 4)")) == [11]
