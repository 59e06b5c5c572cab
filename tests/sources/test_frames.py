"""Frames keep their values and the declared order of their categories."""

from decimal import Decimal

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest

import svyduck as sd
from svyduck.sources.orders import merged

LEVELS = ["none", "primary", "secondary", "higher"]
FRAME = pd.DataFrame({"w": [1.0, 2, 3, 4], "educ": pd.Categorical(LEVELS, LEVELS, ordered=True)})


def dataset(folder):
    FRAME.to_parquet(folder / "a.parquet")
    return pyarrow.dataset.dataset(folder)


ORDERED = {
    "pandas": lambda folder: FRAME,
    "beside an Arrow column": lambda folder: FRAME.assign(z=pd.array(range(4), "int64[pyarrow]")),
    "Arrow in pandas": lambda folder: pa.table(FRAME).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow": lambda folder: pa.table(FRAME),
    "polars": lambda folder: (
        pl.from_pandas(FRAME).cast({"educ": pl.String}).cast({"educ": pl.Enum(LEVELS)})
    ),
    "dataset": dataset,
    "relation": lambda folder: duckdb.connect().from_df(FRAME),
    "query": lambda folder: sd.query("FROM t", t=pa.table(FRAME)),
}


@pytest.mark.parametrize("kind", ORDERED)
def test_ordered_categories_sort_and_compare_as_declared(tmp_path, kind):
    design = sd.Design(ORDERED[kind](tmp_path), weight="w")
    assert design.total("1", by="educ").table["educ"].to_list() == LEVELS
    totals = {
        "educ >= 'secondary'": 7,
        "'primary' > educ": 1,
        "educ BETWEEN 'primary' AND 'higher'": 9,
        "greatest(educ, 'secondary') = 'secondary'": 6,
        "coalesce(educ, 'none') < 'higher'": 6,
        "CAST(educ AS VARCHAR) >= 'secondary'": 3,
    }
    assert design.total(list(totals)).table["estimate"].to_list() == list(totals.values())
    with pytest.raises(sd.ExpressionError, match=r"'tertiary' has no place among.*'none'"):
        design.where("educ < 'tertiary'").total("1")


def test_categories_in_different_orders_are_not_compared():
    frame = FRAME.assign(other=FRAME["educ"].cat.reorder_categories(LEVELS[::-1]))
    with pytest.raises(sd.ExpressionError, match="different orders"):
        sd.Design(frame, weight="w").total("educ > other")


def test_numbers_in_a_declared_order():
    frame = pd.DataFrame({"w": [1.0, 2, 4], "g": pd.Categorical([1, 2, 3], [3, 1, 2], True)})
    design = sd.Design(frame, weight="w")
    assert design.total("1", by="g").table["g", "estimate"].rows() == [(3, 4), (1, 1), (2, 2)]
    assert design.proportion("g").table["category"].to_list() == [3, 1, 2]
    assert design.glm("w ~ C(g)").table["term"][1:].to_list() == ["C(g)[T.1]", "C(g)[T.2]"]
    assert design.total(["g >= 1", "g"]).table["estimate"].to_list() == [3, 17]


def test_the_orders_of_several_parts_are_merged():
    assert merged([["low", "high"], ["mid", "high"], ["low", "mid"]]) == ["low", "mid", "high"]


def test_bands_and_periods_are_categories():
    frame = pd.DataFrame({"age": [5, 20, 60, 110]})
    frame["band"] = pd.cut(frame["age"], [0, 9, 100, 200])
    frame["month"] = pd.period_range("2020-11", periods=4, freq="M")
    design = sd.Design(frame, weight="1")
    assert design.total("age", by="band").table["band", "estimate"].rows() == [
        ("(0, 9]", 5),
        ("(9, 100]", 80),
        ("(100, 200]", 110),
    ]
    assert design.where("month >= '2021-01'").describe().n == 2


@pytest.mark.parametrize(
    ("usual", "rare"), [(0, 0.4), (False, 0.4), (Decimal(0), Decimal("0.4")), (None, 0.4)]
)
def test_rare_objects_are_not_rounded_to_the_usual_type(usual, rare):
    y = pd.Series([usual] * 10_000, dtype=object)
    y[[3, 17, 4001]] = rare
    frame = pd.DataFrame({"y": y, "mixed": pd.Series([1, "a"] * 5_000, dtype=object)})
    table = sd.Design(frame, weight="1").total("y", by="mixed").table
    assert table["mixed"].to_list() == ["1", "a"]
    assert table["estimate"].sum() == pytest.approx(1.2)
    assert frame["y"].dtype == object
