"""New variables on a design, against the same columns made beforehand."""

import pickle

import dense
import numpy as np
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal
from projects import Project
from surveys import assert_close

import svyduck as sd

GAPPY = pl.DataFrame(
    {"x": [None, np.nan, -3.0, 40, 59.9, 60, 70], "top": [1, 1, None, 50, 50, None, 65]}
)


def values(text, frame=GAPPY):
    return sd.Design(frame, weight="1").assign(value=text).head(99)["value"].to_list()


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("cut(x, [40, 60])", ["<40", "40 to <60", "40 to <60", "60+", "60+"]),
        ("cut(-x, [-59.9, 0], ['a', 'it''s', 'c'])", ["c", "it's", "it's", "a", "a"]),
        ("cut(x, [40, 60], ['z', 'y', 'x']) > 'z'", [False, True, True, True, True]),
        ("clip(x, 0, 60)", [0, 40, 59.9, 60, 60]),
        ("clip(x, NULL, top)", [-3, 40, 50, 60, 65]),
        ("clip(x, NULL, NULL) + 1", [-2, 41, 60.9, 61, 71]),
        ("ifelse(x > 50 OR x < 0, 1, 2)", [1, 2, 1, 1, 1]),
        ("IfElse(x > 50, clip(x, 0, 65), 0)", [0, 0, 59.9, 60, 65]),
        ("xtile(x, 2)", [1, 1, 1, 2, 2]),
        ("x - median(x) FILTER (WHERE x < 50) + count(*)", [7, 50, 69.9, 70, 80]),
    ],
)
def test_a_missing_value_stays_missing(text, wanted):
    assert values(text) == pytest.approx([None, None, *wanted])


def test_bands_keep_their_order_and_their_name(survey, design):
    banded = design.assign(band="cut(x, [-0.5, 0.5], ['low', 'middle', 'high'])")
    band = np.digitize(survey["x"], [-0.5, 0.5])
    means = banded.mean("y", by="band").table
    assert means["band"].to_list() == ["low", "middle", "high"]
    assert_close(
        means["estimate"], [dense.average(survey["y"], survey["w"], band == k) for k in range(3)]
    )
    fit = banded.glm("y ~ band")
    assert fit.table["term"].to_list() == ["Intercept", "band[T.middle]", "band[T.high]"]
    inline = design.glm("y ~ cut(x, [-0.5, 0.5])")
    assert_close(inline.cov, fit.cov)


def test_aggregates_are_weighted_and_from_the_domain_on_every_design(case):
    x, y, z = (case.frame[name].to_numpy() for name in "xyz")
    w = case.final(case.w) * (z > 0.2)
    used, mean = w > 0, dense.average(y, w)
    spread = np.sqrt(dense.average((y - mean) ** 2, w) * used.sum() / (used.sum() - 1))
    cuts = [dense.quantile(x[used], w[used], q) for q in (1 / 3, 2 / 3)]
    design = case.design.where("z > 0.2")
    assigned = design.assign(c="y - avg(y)", s="c / stddev(y)", third="xtile(x, 3)")
    result = assigned.where("z > 0.5").mean("s", by="third")
    made = f"(y - {mean}) / {spread}", f"1 + (x > {cuts[0]}::DOUBLE) + (x > {cuts[1]}::DOUBLE)"
    wanted = design.where("z > 0.5").mean(made[0], by=made[1]).table
    assert_close(
        result.table["estimate", "se", "n"].to_numpy(), wanted["estimate", "se", "n"], 1e-7
    )
    assert f"Fixed in third: XTILE(x, 3) = {cuts[0]:.7g}, {cuts[1]:.7g}" in str(result)


def test_a_name_hides_a_column_only_from_what_follows(survey, design):
    raked = design.rake({"side": {"left": 5, "right": 6}}).where("z > 0.3")
    hidden = raked.assign(w="1", h1="0", u1="0", side="group", z="0", y="2 * y")
    wanted = raked.mean("2 * y", by="group").table
    assert_close(
        hidden.mean("y", by="side").table["estimate", "se"].to_numpy(), wanted["estimate", "se"]
    )
    assert hidden.total("w").table["estimate"][0] == pytest.approx(
        raked.total("1").table["estimate"][0]
    )


@pytest.mark.parametrize(
    "step",
    [
        lambda d, v: d.rake({v: {True: 5, False: 6}}),
        lambda d, v: d.adjust_nonresponse(v, by="side").replicate("jackknife"),
        lambda d, v: d.two_phase(v),
        lambda d, v: d.impute("x", by=v, count=2, seed=1)[0],
    ],
)
def test_weighting_steps_see_the_variables_of_their_time(design, step):
    assigned = step(design.assign(low="z < 0.7"), "low").assign(low="FALSE")
    assert_frame_equal(assigned.mean("y").table, step(design, "z < 0.7").mean("y").table)


def test_predictions_derive_what_the_new_rows_lack(design):
    fit = design.assign(double="2 * x", unused="y + 1").glm("y ~ double")
    wanted = design.glm("y ~ x").predict(pl.DataFrame({"x": [3.0]})).table
    for rows in ({"x": [3.0]}, {"double": [6.0]}):
        assert_frame_equal(fit.predict(pl.DataFrame(rows)).table, wanted)
    with pytest.raises(sd.SvyduckError, match="unclear which"):
        design.assign(x="2 * x").glm("y ~ x").predict(pl.DataFrame({"x": [3.0]}))


def test_a_filled_gap_is_told_when_its_variable_is_used():
    design = sd.Design(GAPPY, weight="1").assign(capped="least(x, 50)", twice="2 * capped")
    design.mean("top")
    with pytest.warns(UserWarning, match="'least.x, 50.' gives a value to 2 of the rows"):
        design.mean("twice")


def test_a_labelled_stata_variable(tmp_path):
    frame = pl.DataFrame({"age": [0, 30, 50, 90], "w": [1.0, 2, 3, 4]}).to_pandas()
    labels = {"variable_value_labels": {"age": {0: "infant", 90: "90 or more"}}}
    pyreadstat.write_dta(frame, tmp_path / "a.dta", column_labels={"age": "Age"}, **labels)
    source = sd.read(tmp_path / "a.dta", labels=True)
    design = sd.Design(source, weight="w").assign(band="cut(age, [40])", half="xtile(age, 2)")
    assert design.total("band").table["estimate"].to_list() == [3, 7]
    assert design.total("C(half)").table["estimate"].to_list() == [6, 4]
    assert source.columns.row(0) == design.columns.row(0) and source.columns["label"][0] == "Age"
    assert source.head(1).row(0) == ("infant", 1.0)


def test_a_look_at_a_join_and_at_a_domain(survey, design):
    joined = sd.query("FROM t JOIN (SELECT 'left' AS side, 7 AS n) USING (side)", t=survey.frame)
    assert joined.head()["n"].to_list() == [7] * 5
    assert joined.columns["name"].to_list() == [*survey.frame.columns, "n"]
    head = design.where("z > 0.9").assign({"my x": "x + 1"}).head(3)
    wanted = (
        survey.frame.filter(pl.col("z") > 0.9).head(3).with_columns(**{"my x": pl.col("x") + 1})
    )
    assert_frame_equal(head, wanted)
    with pytest.raises(sd.SvyduckError, match="whole number"):
        design.head(-1)


def test_a_pickled_fit_follows_up_with_its_variables(survey, tmp_path):
    survey.frame.write_parquet(path := tmp_path / "a.parquet")
    fit = survey.design(path).assign(q="xtile(x, 3)").glm("event ~ C(q)", family="binomial")
    assert pickle.loads(pickle.dumps(fit)).test("q").p_value == pytest.approx(fit.test("q").p_value)


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"a": "b + 1", "b": "a + 1"}, "'a' uses 'b'.*circular"),
        ({"a": "a + 1"}, "circular"),
        ({"a": "cut(x, [2, 1])"}, "unsorted"),
        ({"a": "cut(x, [1, 1])"}, "unsorted or repeated"),
        ({"a": "cut(x, [z])"}, "must be one or more numbers"),
        ({"a": "cut(x, [1], ['one'])"}, "2 bands"),
        ({"a": "cut(x, 3)"}, "list of cut points"),
        ({"a": "clip(x, 2, 1)"}, "Swap"),
        ({"a": "xtile(side, 4)"}, "xtile.*'side' is text"),
        ({"a": "xtile(x, 1.5)"}, "whole number"),
        ({"a": "max(x)"}, "no weighted form"),
        ({"a": "avg(x) FILTER (WHERE z > 2)"}, "no finite value"),
        ({"a": "xx"}, "no column 'xx'"),
        ({"a": 3}, "SQL text"),
        ({"a": "1", "A": "2"}, "Letter case"),
        ({"svyduck_a": "1"}, "cannot name"),
        ({}, "at least one"),
        ({"a": "clip(" * 12 + "x" + ", 0, 1)" * 12}, "too deeply"),
        ({"a0": "x"} | {f"a{k + 1}": f"a{k} + a{k}" for k in range(30)}, "too long"),
    ],
)
def test_refusals(design, variables, words):
    with pytest.raises(sd.ExpressionError, match=words):
        design.assign(variables)


def test_a_long_chain_of_variables():
    chain = {"a0": "x / 60"} | {f"a{k + 1}": f"a{k} * a0" for k in range(25)}
    last = sd.Design(GAPPY, weight="1").assign(chain).head(99)["a25"].to_numpy()
    np.testing.assert_allclose(last, (GAPPY["x"].to_numpy() / 60) ** 26)


def test_xtile_needs_assign(design):
    with pytest.raises(sd.ExpressionError, match="Use it in assign"):
        design.mean("y", by="xtile(x, 4)")


def test_in_a_job(survey, design, tmp_path):
    survey.frame.write_parquet(tmp_path / "a.parquet")
    job = """
designs:
  d: {source: a.parquet, strata: h1, psu: u1, weight: w, where: z > 0.3}
  pv: {extends: d, plausible_values: {score: [x, y]}}
analyses:
  a: {design: d, assign: {q: "xtile(x, 2)"}, where: side = 'left', mean: {y: y, by: q}}
  b: {design: d, assign: {q: "z > 0.5"}, mean: {y: y, by: q}}
  c: {design: pv, glm: score ~ group, test: group}
  e: {design: d, impute: {y: y, count: 2, seed: 1}, glm: y ~ group, pool: , test: group}
"""
    project, domain = Project(tmp_path), design.where("z > 0.3")
    assert project(job, command="check").exit_code == 0 and project().exit_code == 0
    wanted = {
        "a": domain.assign(q="xtile(x, 2)").where("side = 'left'").mean("y", by="q"),
        "b": domain.assign(q="z > 0.5").mean("y", by="q"),
        "c": domain.plausible_values(score=["x", "y"]).glm("score ~ group").test("group"),
        "e": domain.glm("y ~ group").test("group", method="wald"),
    }
    for name, result in wanted.items():
        assert_frame_equal(project.table(name), result.table)
    project()
    assert set(project.statuses.values()) == {"skipped"}
