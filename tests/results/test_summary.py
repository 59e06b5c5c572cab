"""Summaries and the other kinds of two-way table, against the plain estimators."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from surveys import assert_close

import svyduck as sd

FIGURES = ["estimate", "se", "lower", "upper", "df", "n"]


def assert_alike(found, wanted):
    assert_frame_equal(found[FIGURES], wanted[FIGURES], rel_tol=1e-7)


def test_a_summary_is_the_plain_estimates_on_every_design(case):
    design = case.design.assign(
        v="CASE WHEN z > 0.3 THEN y END", g="CASE WHEN x > -1 THEN side END"
    )
    summary, grouped = design.summary(["v", "group"], by="g"), design.where("g IS NOT NULL")
    everyone, groups = (
        summary.table.filter(pl.col("group").is_null()),
        summary.table.drop_nulls("group"),
    )
    assert_alike(everyone[:1], grouped.mean("v").table)
    assert_alike(everyone[1:], grouped.proportion("group").table)
    assert_alike(groups[:2], grouped.mean("v", by="g").table)
    assert_alike(groups[2:], grouped.proportion("group", by="g").table.sort("category", "g"))
    wanted = [
        grouped.ttest("v", "g").table["p_value"][0],
        grouped.crosstab("group", "g").test().p_value,
    ]
    assert_close(summary.tests["p_value"], wanted, 1e-6)


def test_one_variables_gaps_leave_the_others_alone_on_every_design(case):
    design = case.design.assign(
        g='CASE WHEN z > 0.3 THEN "group" END', s="CASE WHEN x > -0.5 THEN side END"
    )
    mean, g, s = design.mean("y").table, design.proportion("g").table, design.proportion("s").table
    table = design.summary(["y", "g", "s"]).table
    assert_alike(table, pl.concat([part[FIGURES] for part in (mean, g, s)]))
    assert_alike(design.proportion(["g", "s"]).table, pl.concat([g, s]))
    assert_alike(design.total(["y", "g"]).table[:1], design.total("y").table)
    counts = [design.total("1", by=name).table.drop_nulls(name)["n"] for name in ("g", "s")]
    assert table["count"][1:].to_list() == pl.concat(counts).to_list()


def test_medians_deviations_and_counts(design, survey):
    kinds = {"y": "median", "x + 1e7": "mean-sd"}
    summary = design.summary(["y", "x + 1e7", "C(event)"], by="group", numbers=kinds)
    table = summary.table
    assert_alike(table[:1], design.quantile("y", 0.5).table)
    assert_alike(table[1:4], design.quantile("y", 0.5, by="group").table)
    assert table["q3"][1:4].equals(design.quantile("y", 0.75, by="group").table["estimate"])
    variances = [
        *design.variance("x").table["estimate"],
        *design.variance("x", by="group").table["estimate"],
    ]
    assert_close(table["sd"][4:8] ** 2, variances, 1e-7)
    counts = [(survey["event"][survey["group"] == g] == 1).sum() for g in "abc"]
    assert table["count"][-4:].to_list() == [sum(counts), *counts]
    ranks = design.ranktest("y", "group", ranks="fixed").p_value
    assert summary.tests["p_value"][0] == pytest.approx(ranks)
    gap = summary.contrast("b[6] - b[5]").table["se"][0]
    assert gap == pytest.approx(
        design.mean("x", by="group").contrast("b[1] - b[0]").table["se"][0], rel=1e-6
    )
    with pytest.raises(sd.SvyduckError, match="no covariance for its medians"):
        summary.contrast("b[1] - b[2]")
    assert sum("TABLE svyduck_rows" in sql for sql in summary.sql) == 1
    assert len(summary.plot().figure.axes) == 3


def test_what_cannot_be_summarized_has_a_note(design):
    design = design.assign(rare="CASE WHEN side = 'left' THEN y END", one="'same'", flat="2")
    summary = design.summary(["rare", "one", "flat"], by="side")
    assert summary.table.filter(variable="rare", group="right")["note"].item() == "no values"
    assert summary.tests["p_value"].null_count() == 3 and summary.tests["note"].null_count() == 0
    assert "No values" in repr(summary.format())
    for call, words in [
        (lambda: design.summary("y").tests, "by="),
        (lambda: design.summary("y", numbers="mode"), "median"),
        (lambda: design.summary("y", numbers={"x": "median"}), "not among"),
        (lambda: design.summary("side", numbers={"side": "median"}), "has categories"),
        (lambda: design.summary(["side", "C(side)"]), "twice"),
        (lambda: design.summary("y", by="x"), "groups"),
    ]:
        with pytest.raises(sd.SvyduckError, match=words):
            call()


def test_a_summary_is_pooled_and_flagged(design):
    pooled = design.plausible_values(v=["y", "y + x / 9"])
    summary = pooled.summary(["v", "group"], by="side", numbers="mean-sd")
    assert_alike(summary.table[1:3], pooled.mean("v", by="side").table)
    assert "D1" in summary.tests["method"][0] and summary.table["sd"][0] > 0
    quality = design.summary(["y", "x > 2.2"], by="side").flag("nchs").table["quality"]
    assert quality[:3].null_count() == 3 and quality[3:].null_count() == 0


def test_row_and_column_shares_and_counts(case):
    design = case.design.where("z > 0.05")
    rows = design.crosstab("side", "group", of="row", counts=True)
    assert_alike(rows.table, design.proportion("group", by="side").table)
    columns = design.crosstab("side", "group", of="column").table.sort("group", "side")
    assert_alike(columns, design.proportion("side", by="group").table)
    totals = design.crosstab("side", "group", of="total").table
    assert_close(totals["se"], design.total("1", by=["side", "group"]).table["se"])
    assert rows.table["count"].equals(design.total("1", by=["side", "group"]).table["n"])


def test_every_kind_of_table_has_the_same_test(design):
    plain = design.crosstab("side", "group")
    for of in ("row", "column", "total"):
        table = design.crosstab("side", "group", of=of)
        assert table.test().p_value == pytest.approx(plain.test().p_value)
        assert_frame_equal(table.correspondence().table, plain.correspondence().table)
    by_group = design.crosstab("side", "group", of="row", by="event", counts=True)
    alone = design.where("event = 1").crosstab("side", "group", of="row", counts=True)
    assert_frame_equal(by_group.table[6:, 1:], alone.table)
    assert by_group.test().table["p_value"][1] == pytest.approx(alone.test().p_value)
