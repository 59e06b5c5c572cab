"""Factors in large files are coded from dictionaries if they can be, and copied if they cannot."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from polars.testing import assert_frame_equal
from statements import is_copied

import svyduck as sd

ROWS = 900
FORMULA = "y ~ x + C(size) + C(side)"
ORDERS = {"size": ["small", "medium", "large"], "side": ["right", "left"]}


@pytest.fixture(autouse=True)
def taken_for_large(monkeypatch):
    monkeypatch.setattr("svyduck.designs.request.FEWEST_UNCOPIED", 0)
    monkeypatch.setattr("svyduck.sources.formats.parquet._FEWEST_ROWS_INSPECTED", 0)


def survey():
    random = np.random.default_rng(5)
    return pl.DataFrame(
        {
            "psu": np.arange(ROWS) // 30,
            "w": random.uniform(1, 3, ROWS),
            "x": random.normal(size=ROWS),
            "y": random.integers(0, 2, ROWS),
            "size": pl.Series(random.choice(ORDERS["size"], ROWS)).scatter([4, 9], None),
            "side": random.choice(ORDERS["side"], ROWS),
        }
    )


def ordered(frame):
    return frame.cast({name: pl.Enum(order) for name, order in ORDERS.items()})


def as_pandas():
    categories = {name: pd.CategoricalDtype(order, ordered=True) for name, order in ORDERS.items()}
    return survey().to_pandas().astype(categories)


def design_of(source):
    return sd.Design(source, psu="psu", weight="w")


def check(design, wanted, copied):
    fit = design.glm(FORMULA, family="binomial")
    assert is_copied(fit) == copied
    expected = design_of(wanted).glm(FORMULA, family="binomial")
    assert_frame_equal(fit.table, expected.table, rel_tol=1e-7)


def test_ordered_categories_need_no_copy(tmp_path):
    as_pandas().to_parquet(tmp_path / "a.parquet", row_group_size=100)
    check(design_of(tmp_path / "a.parquet"), ordered(survey()), copied=False)


def test_value_labels_need_no_copy(tmp_path):
    as_pandas().to_stata(tmp_path / "a.dta", write_index=False)
    check(design_of(sd.read(tmp_path / "a.dta", labels=True)), ordered(survey()), copied=False)


def test_polars_enums_are_copied(tmp_path):
    ordered(survey()).write_parquet(tmp_path / "a.parquet")
    check(design_of(tmp_path / "a.parquet"), ordered(survey()), copied=True)


def test_a_value_that_the_footers_order_lacks_is_not_taken_as_missing(tmp_path):
    """Arrow keeps the first table's description of a column when it stacks two."""
    other = ordered(survey()).with_columns(size=pl.lit("huge", pl.Enum(["huge"])))
    stacked = pa.concat_tables([ordered(survey()).to_arrow(), other.to_arrow()])
    pq.write_table(stacked, tmp_path / "a.parquet")
    with pytest.raises(sd.SvyduckError, match="huge"):
        design_of(tmp_path / "a.parquet").glm(FORMULA, family="binomial")


@pytest.mark.parametrize(("encoded", "copied"), [(True, False), (["size"], False), (False, True)])
def test_several_columns_without_dictionaries_are_copied(tmp_path, encoded, copied):
    pq.write_table(survey().to_arrow(), tmp_path / "a.parquet", use_dictionary=encoded)
    check(design_of(tmp_path / "a.parquet"), survey(), copied)


def test_columns_with_codes_for_missing_are_copied(tmp_path):
    pq.write_table(survey().fill_null("refused").to_arrow(), tmp_path / "a.parquet")
    check(design_of(sd.read(tmp_path / "a.parquet", missing=["refused"])), survey(), copied=True)


@pytest.mark.parametrize(("most_bytes", "copied"), [(10**6, True), (10**3, False)])
def test_recoded_columns_are_copied_if_that_takes_little_memory(
    tmp_path, monkeypatch, most_bytes, copied
):
    monkeypatch.setattr("svyduck.designs.request._MOST_BYTES_FOR_SPEED", most_bytes)
    shouted = survey().with_columns(pl.col(*ORDERS).str.to_uppercase())
    pq.write_table(shouted.to_arrow(), tmp_path / "a.parquet")
    design = design_of(tmp_path / "a.parquet").assign(size="lower(size)", side="lower(side)")
    check(design, survey(), copied)


def test_replicate_weights_are_not_copied_for_the_sake_of_recoded_columns(tmp_path):
    factors = np.random.default_rng(6).uniform(0.5, 1.5, (20, ROWS))
    frame = survey().with_columns(
        (pl.col("w") * factor).alias(f"rep{r}") for r, factor in enumerate(factors)
    )
    pq.write_table(frame.to_arrow(), tmp_path / "a.parquet", use_dictionary=False)
    fits = [
        sd.ReplicateDesign(source, weight="w", replicates=r"rep\d+", method="sdr").glm(FORMULA)
        for source in (tmp_path / "a.parquet", frame)
    ]
    assert [is_copied(fit) for fit in fits] == [False, True]
    assert_frame_equal(fits[0].table, fits[1].table, rel_tol=1e-7)


@pytest.mark.parametrize("name", ["plain.parquet", "ordered.parquet", "labelled.dta"])
@pytest.mark.parametrize("domain", ["TRUE", "size <> 'medium' AND x > 0"])
def test_a_table_with_gaps_has_its_cells_numbered_from_dictionaries(tmp_path, name, domain):
    frame, path = survey(), tmp_path / name
    pq.write_table(frame.to_arrow(), tmp_path / "plain.parquet", row_group_size=100)
    as_pandas().to_parquet(tmp_path / "ordered.parquet")
    as_pandas().to_stata(tmp_path / "labelled.dta", write_index=False)
    source = sd.read(path, labels=name.endswith(".dta"))
    found = design_of(source).where(domain).crosstab("size", "side")
    assert any("INTEGER[])[value0]" in statement for statement in found.sql)

    inside = frame.select(pl.sql_expr(domain) & pl.col("size").is_not_null()).to_series()
    weights = frame["w"].to_numpy() * inside.fill_null(False).to_numpy()
    assert len(found.table) == (6 if domain == "TRUE" else 4)
    for size, side, estimate, se in found.table["size", "side", "estimate", "se"].rows():
        in_cell = ((frame["size"] == size) & (frame["side"] == side)).fill_null(False).to_numpy()
        share = np.average(in_cell, weights=weights)
        totals = np.bincount(frame["psu"], weights * (in_cell - share)) / weights.sum()
        assert (estimate, se) == pytest.approx((share, np.sqrt(len(totals) * totals.var(ddof=1))))
