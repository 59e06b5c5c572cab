"""Sums by many margins, on each of their routes, against NumPy."""

import re

import duckdb
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import svyduck as sd
from svyduck.engines.opening import open_session
from svyduck.totals.grouped_sums import grouped_sums
from svyduck.totals.groupings import plan_groupings
from svyduck.totals.vector import Factor, cell_count, grouping_sql

VALUES = ["1", "a", "b", "a * b"]


@st.composite
def wanted_sums(draw):
    sizes = draw(st.lists(st.sampled_from([1, 2, 3, 7, 40, 90]), min_size=1, max_size=7))
    factors = [
        Factor(f"code{k}", size, draw(st.booleans()), may_be_missing=draw(st.booleans()))
        for k, size in enumerate(sizes)
    ]
    margin = st.sets(st.sampled_from(factors), max_size=3).map(lambda own: tuple(sorted(own)))
    sums = st.tuples(margin, st.sampled_from(VALUES))
    return factors, draw(st.lists(sums, min_size=1, max_size=25))


@pytest.mark.parametrize("shares_work", [True, False])
@given(wanted_sums(), st.sampled_from([300, 10**5, 10**8]), st.booleans(), st.booleans())
def test_each_sum_is_that_of_its_cells_rows(shares_work, asked, supposed_rows, compensated, gaps):
    (factors, wanted), random = asked, np.random.default_rng(0)
    codes = {f.column: random.integers(0 if gaps else 1, f.size + 1, 300) for f in factors}
    a, b = random.normal(size=300), random.integers(-5, 5, 300)
    frame = pl.DataFrame(codes | {"a": np.where(a < 1, a, np.nan), "b": b}, nan_to_null=True)
    frame, a = frame.with_columns(pl.col(list(codes)).replace(0, None)), np.where(a < 1, a, 0)
    values = dict(zip(VALUES, [np.ones(300), a, b, a * b], strict=True))
    with open_session(sd.DuckDB(), None) as session:
        session.shares_work, rows = shares_work, session.attach("rows", frame)
        found = grouped_sums(session, rows, supposed_rows, wanted, compensated)
    assert set(found) == set(wanted)
    for margin, value in wanted:
        cells, known = np.zeros(300, dtype=int), np.ones(300, dtype=bool)
        for place, factor in enumerate(margin):
            cells += (codes[factor.column] - 1) * cell_count(margin[:place])
            known &= codes[factor.column] > 0
        occupied, sums = found[margin, value]
        assert occupied.tolist() == np.unique(cells[known]).tolist()
        truth = np.bincount(cells[known], values[value][known])[occupied]
        assert sums == pytest.approx(truth, abs=1e-11)


@pytest.mark.parametrize("shares_work", [True, False])
@pytest.mark.parametrize("supposed_rows", [3, 10**5])
def test_a_row_without_a_category_counts_only_overall(shares_work, supposed_rows):
    margin, frame = (Factor("code", 2),), pl.DataFrame({"code": [2, None, 2], "a": [1.0, 2, 4]})
    with open_session(sd.DuckDB(), None) as session:
        session.shares_work = shares_work
        rows, wanted = session.attach("rows", frame), [(margin, "a"), ((), "a")]
        found = grouped_sums(session, rows, supposed_rows, wanted)
        none = grouped_sums(session, f"(FROM {rows} WHERE a < 0)", supposed_rows, wanted)
    assert [part.tolist() for part in found[margin, "a"]] == [[1], [5]]
    assert found[(), "a"][1].tolist() == [7]
    assert none[(), "a"][1].sum() == len(none[margin, "a"][0]) == 0


@pytest.mark.parametrize("sizes", [(31, 32, 33), (32, 32, 32), (2, 3)])
def test_cells_are_numbered_in_order_up_to_and_past_a_narrow_types_limit(sizes):
    factors = tuple(Factor(f"code{k}", size, True) for k, size in enumerate(sizes))
    cells = np.arange(cell_count(factors))
    codes = np.array(np.unravel_index(cells, sizes, order="F")) + 1
    frame = pl.DataFrame(codes, [factor.column for factor in factors], orient="col")
    with open_session(sd.DuckDB(), None) as session:
        rows = session.attach("rows", frame)
        found = session.numbers(f"SELECT {grouping_sql(factors)} AS cell FROM {rows}")
    assert found["cell"].tolist() == (cells + 1).tolist()


def test_many_factors_are_covered_by_few_small_groupings():
    pairs = tuple((a, b) for a in range(60) for b in range(a))
    plan = plan_groupings((2,) * 60, (pairs,), 10**7)
    assert sorted(pair for sums in plan.values() for pair in sums[0]) == sorted(pairs)
    assert all(set(pair) <= set(grouping) for grouping in plan for pair in plan[grouping][0])
    assert len(plan) < 60 and max(map(len, plan)) <= 15


def test_duckdb_stores_no_rows_for_the_groupings_that_share_a_scan(tmp_path):
    random, count = np.random.default_rng(0), 100_000
    sizes = {"psu": 30, "state": 40, "work": 30, "age": 20, "event": 2}
    frame = pl.DataFrame({name: random.integers(0, size, count) for name, size in sizes.items()})
    frame.with_columns(x=random.normal(size=count)).write_parquet(tmp_path / "a.parquet")
    design = sd.Design(tmp_path / "a.parquet", psu="psu", weight="1")
    fit = design.glm("event ~ x + C(state) + C(work) + C(age)", family="binomial")
    modes = []
    with duckdb.connect() as connection:
        for statement in fit.sql:
            plan = connection.execute(f"EXPLAIN ANALYZE {statement}").fetchall()[0][1]
            if "scanned AS MATERIALIZED" in statement:
                modes.append(re.findall(r"Execution Mode: (\w+)", plan))
    assert len(modes) > 2 and all(mode == ["STREAMING_FANOUT"] for mode in modes)
