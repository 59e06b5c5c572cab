"""One scan finds each variable's categories, and which of the variables have gaps."""

import duckdb
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import svyduck as sd
from svyduck.analysis.categories import find_categories
from svyduck.sources.dataset import open_dataset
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
