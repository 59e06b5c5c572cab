"""Each variable's categories are found from all the rows, with whether it has gaps."""

import duckdb
import numpy as np
import polars as pl
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import svyduck as sd
from svyduck.analysis import category_search
from svyduck.analysis.category_search import find_categories
from svyduck.sources.dataset import open_dataset
from svyduck.sources.formats import parquet
from svyduck.sources.query import as_source

ROW = st.tuples(
    st.sampled_from(["", "b", "NULL", "a", None]),
    st.sampled_from([10, 9, -1, None]),
    st.sampled_from([True, False, None]),
)


@pytest.mark.parametrize("null_order", ["NULLS_FIRST", "NULLS_LAST"])
@given(st.lists(ROW, min_size=1, max_size=8), st.sampled_from([1, 100]))
def test_each_variable_has_its_own_values_and_gaps(null_order, rows, limit):
    frame = pl.DataFrame(rows, {"s": pl.String, "i": pl.Int64, "b": pl.Boolean}, orient="row")
    names = ["s", "i", "b", "s"]
    with (
        duckdb.connect(config={"default_null_order": null_order}) as connection,
        open_dataset(as_source(frame), sd.DuckDB(connection=connection)) as dataset,
    ):
        variables = [dataset.variable(name, exact=True) for name in names]
        found = find_categories(dataset, variables, "variable", "TRUE", limit)
        sized = find_categories(dataset, variables, "variable", "TRUE", limit, with_sizes=True)
    assert sized == found
    for name, categories, counted in zip(names, found, sized, strict=True):
        wanted = frame[name].drop_nulls().unique().sort().cast(pl.String).to_list()
        assert (list(categories.texts), categories.count) == (wanted[: limit + 1], len(wanted))
        assert categories.is_complete == (frame[name].null_count() == 0)
        values = frame[name].cast(pl.String).to_list()
        assert list(counted.sizes) == [values.count(text) for text in categories.texts]


ROWS = 30_000
LONG = "a long text that these two begin with: "


@pytest.fixture
def taken_for_large(monkeypatch):
    monkeypatch.setattr(category_search, "_MANY_ROWS", ROWS)
    monkeypatch.setattr(parquet, "_ROWS_PER_BYTE", 0)


def late_and_rare():
    """Past the first rows, most columns gain a value or a gap in a single row."""
    random = np.random.default_rng(0)

    def column(common, *late):
        values = [common[k] for k in random.integers(0, len(common), ROWS)]
        return values[: ROWS - len(late)] + list(late)

    return pl.DataFrame(
        {
            "steady": column(["b", "a", "it's", ""]),
            "between": column(["a", "c"], "b", "É", "Z"),
            "alike": column([LONG + "1"], LONG + "2"),
            "gap": column(["x", "y"], None),
            "gaps": column(["x", None, "y"]),
            "rare": column(["yes", "no"] * 100 + ["refused"]),
            "whole": column([10, 9, -1], 0, 100, -(2**63)),
            "sorted": np.arange(ROWS) // 9_000,
            "many": random.integers(0, 60, ROWS),
            "real": column([0.5, 2.0], float("nan"), 1.0),
        }
    )


def by_arrow(**options):
    return lambda frame, path: pq.write_table(
        frame.to_arrow(), path, row_group_size=4_000, **options
    )


WRITERS = {
    "arrow": by_arrow(),
    "no dictionary": by_arrow(use_dictionary=False),
    "no statistics": by_arrow(write_statistics=False),
    "polars": lambda frame, path: frame.write_parquet(path, row_group_size=4_000),
    "duckdb": lambda frame, path: duckdb.from_arrow(frame.to_arrow()).write_parquet(str(path)),
}


def search(folder, names, condition, limit=100):
    with open_dataset(as_source(folder), sd.DuckDB()) as dataset:
        variables = [dataset.variable(name, exact=True) for name in names]
        found = find_categories(dataset, variables, "variable", condition, limit, with_sizes=True)
        return found, "\n".join(dataset.session.statements)


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("most", [60, 30])
def test_values_that_the_first_rows_lack_are_all_found(tmp_path, taken_for_large, writer, most):
    frame = late_and_rare()
    for number, part in enumerate(frame.iter_slices(ROWS // 2)):
        WRITERS[writer](part, tmp_path / f"{number}.parquet")
    found, statements = search(tmp_path, frame.columns, f"many < {most}")
    assert "<> 'it''s'" in statements and "<> -1" in statements
    for column, categories in zip(frame.filter(pl.col("many") < most), found, strict=True):
        column = column.fill_nan(None) if column.dtype.is_float() else column
        counted = column.drop_nulls().value_counts().sort(column.name)
        assert list(categories.texts) == counted[column.name].cast(pl.String).to_list()
        assert categories.count == len(counted)
        assert categories.is_complete == (column.null_count() == 0)
        for size, count in zip(categories.sizes, counted["count"], strict=True):
            is_rare = count < 0.02 * len(column)
            sampling_error = (count * category_search._ROWS_LOOKED_AT / ROWS) ** -0.5
            assert size == (count if is_rare else pytest.approx(count, rel=4 * sampling_error))


def test_no_statement_holds_the_files_footers_twice(tmp_path, taken_for_large):
    late_and_rare().write_parquet(tmp_path / "a.parquet")
    with open_dataset(as_source(tmp_path), sd.DuckDB()) as dataset:
        variables = [dataset.variable(name) for name in ("steady", "between", "gap")]
        find_categories(dataset, variables, "variable", "TRUE", 100)
        statements = dataset.session.statements
    assert sum("<> '" in statement for statement in statements) == 3
    assert max(statement.count("read_parquet") for statement in statements) == 1


def test_past_the_limit_late_values_are_still_counted(tmp_path, taken_for_large):
    pl.DataFrame({"id": [1] * ROWS + list(range(2, 502))}).write_parquet(tmp_path / "a.parquet")
    [categories], statements = search(tmp_path, ["id"], "TRUE", limit=20)
    assert "<> 1" in statements
    assert (categories.count, categories.texts) == (501, tuple(map(str, range(1, 22))))


def test_a_value_seen_only_outside_the_condition_is_no_category(tmp_path, taken_for_large):
    frame = pl.DataFrame({"side": ["left", "right"] * ROWS, "kept": [True, False] * ROWS})
    frame.write_parquet(tmp_path / "a.parquet")
    [categories], statements = search(tmp_path, ["side"], "kept")
    assert "<> 'left'" in statements
    assert (categories.texts, categories.sizes) == (("left",), (ROWS,))
