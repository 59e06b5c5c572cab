import dense
import numpy as np
import polars as pl
import pytest
from definitions import ESTIMATORS, STANDARD, covariance_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from surveys import assert_close, make_survey, surveys

import svyduck as sd
from svyduck.designs import strata

CALLS = {name: call for name, (call, _) in ESTIMATORS.items()}
CALLS["quantile"] = lambda d, **k: d.quantile(["y", "count"], [0.4, 0.6], **k)
DESIGNS = {
    "clusters": {},
    "rows": {"clustered": False, "fpc": True, "lonely": "adjust"},
    "two stages, then rows": {"stages": 3, "clustered": False, "fpc": True, "lonely": "average"},
    "two stages": {"stages": 2, "fpc": True, "lonely": "adjust"},
    "with replacement": {"stages": 2, "clustered": False, "lonely": "certainty"},
}


@pytest.mark.parametrize("shape", DESIGNS)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimates_and_covariances_match_their_definitions(name, shape):
    survey, (call, definition) = make_survey(**DESIGNS[shape]), ESTIMATORS[name]
    inside = (survey["z"] > 0.1) & (survey["h1"] != 1) & ((survey["h1"] != 2) | (survey["u1"] > 0))
    groups = [inside & (survey["side"] == side) for side in ("left", "right")]
    columns = {column: survey[column] for column in survey.frame.columns}
    estimate, z = dense.linearized(
        lambda w: np.concatenate([definition(columns, w * g, g.sum()) for g in groups]), survey["w"]
    )
    covariance = dense.total_covariance(z, survey.levels, survey.lonely)

    domain = survey.design().where("z > 0.1 AND h1 <> 1 AND (h1 <> 2 OR u1 > 0)")
    result = call(domain, by="side")
    assert_close(result.table["estimate"], estimate)
    assert_close(result.table["se"], np.sqrt(np.diag(covariance)))
    assert_close(result.cov, covariance)
    each = len(estimate) // 2
    assert result.table["n"].to_list() == [g.sum() for g in groups for _ in range(each)]
    dfs = [dense.degrees_of_freedom(survey.levels[0], g) for g in groups]
    assert result.table["df"].to_list() == np.repeat(dfs, each).tolist()


def assert_same_figures(got, want, scale=1.0):
    for column in ("estimate", "se", "lower", "upper"):
        np.testing.assert_allclose(got[column], want[column] * scale, 1e-7, 1e-11 * scale)
    assert got["n", "df"].equals(want["n", "df"])


@pytest.mark.parametrize("name", CALLS)
@settings(max_examples=6)
@given(survey=surveys)
def test_by_equals_where(name, survey):
    design = survey.design()
    grouped = CALLS[name](design, by="h1 < 3 AND z > 0.1").table
    alone = CALLS[name](design.where("NOT (h1 < 3 AND z > 0.1)")).table
    assert_same_figures(grouped.filter(~grouped[:, 0]), alone)


@given(surveys)
def test_an_intercept_only_model_is_the_mean(survey):
    design = survey.design().where("x > -1")
    assert_same_figures(design.glm("y ~ 1").table, design.mean("y").table)


@given(surveys)
def test_a_domain_mean_is_a_ratio(survey):
    mean = survey.design().where("x > 0").mean("y")
    for same in (
        survey.design().ratio("y * (x > 0)", "x > 0"),
        survey.design().estimate("avg(y) FILTER (WHERE x > 0)"),
    ):
        assert_close(same.table["estimate", "se"].to_numpy(), mean.table["estimate", "se"])


@given(surveys, st.sampled_from(sorted(set(CALLS) - {"estimate"})), st.sampled_from([1e-20, 7e20]))
def test_row_order_and_weight_scale_change_nothing(survey, name, scale):
    plain = CALLS[name](survey.design(), by="side").table
    other = CALLS[name](survey.design(survey.frame.reverse(), weight=f"w * {scale}"), by="side")
    assert_same_figures(other.table, plain, scale if name == "total" else 1)


def test_weights_from_the_fpc():
    survey = make_survey(stages=2, fpc=True)
    design = survey.design(weight=None)
    assert_same_figures(design.mean("y").table, design.glm("y ~ 1").table)


@pytest.mark.parametrize("clustered", [True, False])
def test_values_far_from_zero_and_from_each_other(clustered):
    design = make_survey(clustered=clustered).design()
    far = "y + 1e8 * (side = 'left')"
    for call in (design.mean, design.variance, lambda y, by: design.correlation(y, "x", by=by)):
        near, moved = call("y", by="side"), call(far, by="side")
        assert_close(moved.table["se"], near.table["se"], 1e-6)
        assert_close(moved.cov, near.cov, 1e-5)
    assert_close(
        design.mean(far, by="side", deff="wr").table["deff"],
        design.mean("y", by="side", deff="wr").table["deff"],
        1e-6,
    )


def test_each_variable_uses_its_own_rows_but_a_ratio_needs_both(survey, design):
    gappy = survey.design(survey.frame.with_columns(y=pl.when(pl.col("h1") > 2).then("y")))
    known = design.where("h1 > 2")
    means = pl.concat([known.mean("y").table, design.mean("x").table])
    assert_same_figures(gappy.mean(["y", "x"]).table, means)
    assert_same_figures(gappy.ratio("z", "y").table, known.ratio("z", "y").table)
    assert_same_figures(gappy.correlation("x", "y").table, known.correlation("x", "y").table)
    assert_same_figures(gappy.estimate("count(y) / count(*)").table, design.mean("h1 > 2").table)
    assert_same_figures(gappy.ratio("y", "z", total=50).table, known.ratio("y", "z").table, 50)


def test_each_group_has_its_own_known_total(design):
    found = design.ratio("y", "z", total={1: 70, 0: 20}, by="event").table
    assert_same_figures(found[1], design.where("event").ratio("y", "z", total=70).table)
    with pytest.raises(sd.SvyduckError, match="no total for the group 0"):
        design.ratio("y", "z", total={1: 70}, by="event")


SMALL = sd.Design(
    pl.DataFrame(
        {
            "g": ["ok"] * 3 + ["empty"] * 2 + ["one", "inf", "inf", "zero", "zero", None, None],
            "y": [1, 2, 6, None, np.nan, 4, np.inf, 1, 3, 3, 5, 8],
            "x": [1, 2, 4, 1, 1, 1, 1, 2, 0, 0, 1, 3],
        },
        strict=False,
    ),
    weight="2",
)


@pytest.mark.parametrize(
    ("call", "notes"),
    [
        (lambda d, **k: d.total("y", **k), {}),
        (lambda d, **k: d.mean("y", deff="wr", **k), {"zero": "constant"}),
        (lambda d, **k: d.ratio("y", "x", **k), {"zero": "zero denominator"}),
        (lambda d, **k: d.variance("y", **k), {"one": "only one value"}),
        (lambda d, **k: d.correlation("x", "y", **k), {"one": "constant", "zero": "constant"}),
        (lambda d, **k: d.estimate("sqrt(sum(x * y))", **k), {"zero": "no derivative"}),
    ],
)
def test_what_cannot_be_estimated_spoils_only_its_row(call, notes):
    result = call(SMALL, by="g")
    rows = {row["g"]: row for row in result.table.to_dicts()}
    assert list(rows) == ["empty", "inf", "ok", "one", "zero", None]
    expected = {"empty": "no values", "inf": "infinite", "one": "degrees of freedom"} | notes
    assert {g for g in rows if rows[g]["note"]} == set(expected)
    for group, note in expected.items():
        assert note in rows[group]["note"]
    assert rows["empty"]["estimate"] is rows["inf"]["estimate"] is rows["one"]["se"] is None
    assert_same_figures(result.table[2], call(SMALL.where("g = 'ok'")).table)
    assert result.cov[2, 2] == pytest.approx(rows["ok"]["se"] ** 2) and np.isnan(result.cov[0, 2])


def test_a_filter_that_keeps_nothing_counts_zero():
    none = "FILTER (WHERE x > 9)"
    found = SMALL.estimate([f"count(*) {none}", f"sum(x) {none} / sum(x)", f"avg(x) {none}"])
    assert found.table["estimate"].to_list() == [0, 0, None]


def test_a_variable_with_no_values_keeps_its_row():
    table = SMALL.where("g = 'empty'").proportion(["y", "g"]).table
    assert table["term", "category", "estimate"].rows() == [("y", None, None), ("g", "empty", 1)]


def test_a_fixed_df_does_not_hide_a_single_psu(survey):
    table = survey.design(df=np.inf).where("h1 = 0 AND u1 = 0").mean("y").table
    assert table["se"][0] == 0 and "too few PSUs" in table["note"][0]


def test_groups_are_in_order_and_keep_their_names():
    kind = pl.Enum(["z", "a"])
    frame = pl.DataFrame(
        {"n": [10.0, 2, np.nan, None] * 2, "term": pl.Series(list("aaaazzzz"), dtype=kind)}
    )
    frame = frame.with_columns(pl.lit("x").alias("^.*$"), by_n=1, q=True, y=1)
    by = ["term", "n", "by_n", "q", "^.*$"]
    for table in (
        sd.Design(frame, weight="1").total("y", by=by).table,
        sd.Design(frame, weight="1").quantile("y", 0.5, by=by).table,
    ):
        assert table.columns[:3] == ["by_term", "by_by_n", "by_n"] and table.columns[4] == "^.*$"
        assert table[:, :2].rows() == [(t, n) for t in "za" for n in (2, 10, None)]
        assert table["n"].to_list() == [1, 1, 2] * 2 and set(table["term"]) == {"y"}


@pytest.mark.parametrize("deff", ["wr", "wor"])
def test_design_effects(survey, design, deff):
    rows = survey["side"] == "left"
    w, n = survey["w"][rows], rows.sum()
    unsampled = 1 - n / w.sum() if deff == "wor" else 1
    for result, y, factor in [
        (design.mean("y", by="side", deff=deff), survey["y"], 1),
        (design.total("y", by="side", deff=deff), survey["y"], w.sum() ** 2),
        (design.proportion("group", by="side", deff=deff), survey["group"] == "a", 1),
    ]:
        simple = covariance_of(y[rows], y[rows], w) / (n - 1) * unsampled * factor
        assert result.table["deff"][0] == pytest.approx(result.table["se"][0] ** 2 / simple)


def test_no_deff_without_replacement_from_scaled_weights(survey):
    row = survey.design(weight="1").mean("y", deff="wor").table.row(0, named=True)
    assert row["deff"] is None and "deff='wr'" in row["note"] and row["se"] > 0


def test_intervals_for_a_proportion(design):
    def limits(interval):
        return design.proportion("x > 1", interval=interval, confidence=0.9).table.row(
            1, named=True
        )

    row = limits("wald")
    p, se, n, t = row["estimate"], row["se"], row["n"], stats.t.ppf(0.95, row["df"])
    size = p * (1 - p) / se**2
    capped = min(n, size * (stats.t.ppf(0.95, n - 1) / t) ** 2)
    odds = p / (1 - p) * np.exp(np.array([-t, t]) * se / (p * (1 - p)))

    def score(p0):
        return (p - p0) ** 2 - t**2 * p0 * (1 - p0) / size

    for interval, expected in {
        "wald": [p - t * se, p + t * se],
        "logit": odds / (1 + odds),
        "wilson": [optimize.brentq(score, 0, p), optimize.brentq(score, p, 1)],
        "korn-graubard": [
            stats.beta.ppf(0.05, capped * p, capped * (1 - p) + 1),
            stats.beta.ppf(0.95, capped * p + 1, capped * (1 - p)),
        ],
    }.items():
        assert [limits(interval)["lower"], limits(interval)["upper"]] == pytest.approx(expected)


def test_a_category_that_a_group_lacks_is_zero():
    design = sd.Design(
        pl.DataFrame({"g": [1] * 20 + [2] * 2, "y": ["a"] * 21 + ["b"]}), weight="0.1"
    )
    for interval, upper in {
        "korn-graubard": 1 - 0.025 ** (1 / 20),
        "wald": 0,
        "logit": None,
    }.items():
        table = design.proportion("y", by="g", interval=interval).table
        assert table["category", "estimate", "se", "n"].rows()[:2] == [
            ("a", 1, 0, 20),
            ("b", 0, 0, 20),
        ]
        assert table["upper"][1] == pytest.approx(upper)
    assert "korn-graubard" in table["note"][1]


def test_many_categories():
    rows = sd.query(
        "SELECT i % 300 AS a, (i % 300)::VARCHAR AS b, i % 300 + 1 AS w FROM range(900) t(i)"
    )
    table = sd.Design(rows, weight="w").proportion(["a", "b"]).table
    assert_close(table["estimate"], (table["category"].cast(int) + 1) / 45150)


def test_a_group_without_a_standard_category_is_null(design):
    domain = design.where("NOT (side = 'left' AND group = 'c')")
    table = domain.mean("y", by="side", standardize=STANDARD).table
    assert table["estimate"].is_null().to_list() == [True, False]
    assert "category of group" in table["note"][0]


def test_ttest_is_the_regression_on_the_group(design):
    test, fit = design.ttest("y", "side").table, design.glm("y ~ side").table[1]
    assert_same_figures(test, fit)
    assert test["p_value"][0] == pytest.approx(fit["p_value"][0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.mean("group"), "'group' is text"),
        (lambda d: d.quantile("group", 0.5), "'group' is text"),
        (lambda d: d.estimate("avg(side)"), "'side' is text"),
        (lambda d: d.mean([]), "y must be"),
        (lambda d: d.mean("y", by=["side", "side"]), "twice"),
        (lambda d: d.mean("y", by="[x]"), "cannot label a group"),
        (lambda d: d.mean("y", deff=True), "'wr', 'wor'"),
        (lambda d: d.mean("avg(y)"), "aggregate"),
        (lambda d: d.where("z > 2").mean("y", by="side"), "domain is empty"),
        (lambda d: d.where("z > 2").quantile("y", 0.5, by="side"), "domain is empty"),
        (lambda d: d.where("z > 2").proportion("side"), "domain is empty"),
        (lambda d: d.where("z > 2").variance("y"), "domain is empty"),
        (lambda d: d.quantile("y", 50), "q=50"),
        (lambda d: d.quantile("y", [0.5, -0.1]), "from 0 to 1"),
        (lambda d: d.quantile("y", 0.5, rule="hf7"), "'linear'"),
        (lambda d: d.proportion("side", interval="exact"), "'korn-graubard'"),
        (lambda d: d.estimate("round(avg(y))"), r"ROUND\(AVG\(y\)\) has no derivative"),
        (lambda d: d.estimate("avg(y) > 1"), "no derivative"),
        (lambda d: d.estimate("sum(y)::INT"), "no derivative"),
        (lambda d: d.estimate("max(y)"), r"MAX\(y\) has no derivative.*quantile"),
        (lambda d: d.estimate("count(DISTINCT y)"), "DISTINCT"),
        (lambda d: d.estimate("avg(y) + x"), "x is outside any aggregate"),
        (lambda d: d.estimate("1 + 1"), "no sum, avg or count"),
        (lambda d: d.estimate({}), "Give SQL text"),
        (lambda d: d.ratio("y", "x", total=5, by="side"), "each group its own"),
        (lambda d: d.ratio("y", "x", total="all"), "a number"),
        (lambda d: d.ttest("y", "group"), "'group' has 3: 'a', 'b', 'c'"),
        (lambda d: d.mean("y", standardize={"group": {"a": 1, "b": 1}}), "category 'c'"),
        (lambda d: d.mean("y", standardize={"side": {"left": 1, "right": -1}}), "above zero"),
        (lambda d: d.mean("y", standardize={"left": 1, "right": 1}), "variable: "),
    ],
)
def test_bad_requests(design, call, message):
    with pytest.raises(sd.SvyduckError, match=message):
        call(design)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": "if(z > 0.5, w, -7)"}, r"negative \(-7\)"),
        ({"weight": "nullif(event, 0)"}, "missing"),
        ({"weight": "w / event"}, "infinite"),
        ({"psu": "nullif(u1, 0)"}, "missing"),
        ({"fpc": "10 + event"}, "varies"),
        ({"psu": "1"}, "lonely"),
    ],
)
def test_the_single_scan_checks_the_design(survey, options, message):
    with pytest.raises(sd.DesignError, match=message):
        survey.design(**options).where("z > 0.9").mean("y", by="side")


def generated(rows, groups):
    return sd.query(
        f"""SELECT hash(i, 's') % {rows // 50} AS stratum, hash(i, 'p') % 3 AS psu,
              1 + i % 7 AS w, sin(i) AS x, i % {groups} AS g, hash(i) % 3 AS c
            FROM range({rows}) t(i)"""
    )


@pytest.mark.parametrize("psu", ["psu", None])
@pytest.mark.parametrize("method", ["mean", "variance", "proportion", "quantile"])
def test_work_grows_with_neither_groups_nor_variables_nor_rows(fetched, monkeypatch, method, psu):
    monkeypatch.setattr(strata, "_MOST_REMEMBERED", 50)

    def run(rows, groups, count):
        design = sd.Design(generated(rows, groups), strata="stratum", psu=psu, weight="w")
        ys = [f"{'c' if method == 'proportion' else 'x'} + {k}" for k in range(count)]
        fetched.clear()
        result = getattr(design, method)(ys, *[0.5] * (method == "quantile"), by="g")
        return sum("range(" + str(rows) in sql for sql in result.sql), len(result.sql), sum(fetched)

    scans, statements, values = run(5_000, 3, 1)
    assert run(5_000, 20, 6)[:2] == (scans, statements)
    assert scans == (1 if method in ("mean", "variance") else 2)
    assert run(100_000, 3, 1)[2] == values


def test_a_hundred_thousand_groups(fetched):
    design = sd.Design(generated(400_000, 100_000), psu="psu", weight="w")
    result = design.mean("x", by="g")
    assert len(result.table) == 100_000 and sum(fetched) < 20 * 100_000
    pair = design.where("g IN (7, 99998)").ttest("x", "g").table
    gap = result.contrast("b[99998] - b['7']").table
    assert_close(gap["estimate", "se"].to_numpy(), pair["estimate", "se"])
    with pytest.raises(sd.SvyduckError, match="limit is 10,000"):
        _ = result.cov
