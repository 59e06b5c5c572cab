"""Imputations as a design, against Rubin's rules applied by hand to separate results."""

import inspect
import pickle

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import special, stats
from surveys import assert_close

import svyduck as sd

VALUES = ["y", "y + 0.3 * x * z", "0.9 * y + 0.4 * z"]
NEW = pl.DataFrame({"x": [0.5, 2.0]})
CALLS = {
    "mean": lambda d: d.mean(["v", "x"], by="v > 3"),
    "total": lambda d: d.total(["v", "cut(v, [3])"], by="side"),
    "ratio": lambda d: d.ratio("v", "z"),
    "estimate": lambda d: d.estimate("ln(sum(v))"),
    "quantile": lambda d: d.quantile("v", [0.3, 0.6]),
    "variance": lambda d: d.variance("v"),
    "correlation": lambda d: d.correlation("v", "x"),
    "ttest": lambda d: d.ttest("v", "side"),
    "proportion": lambda d: d.where("v > 2").proportion("cut(v, [3, 4])"),
    "crosstab": lambda d: d.crosstab("v > 3", "group"),
    "response_rates": lambda d: d.response_rates("v > 2", by="side"),
    "glm": lambda d: d.glm("I(v > 3) ~ x + group", family="binomial"),
    "nls": lambda d: d.nls("v ~ a * exp(b * x)", start={"a": 3, "b": 0}),
    "solve": lambda d: d.solve("v - m", start={"m": 0}),
    "loglinear": lambda d: d.loglinear("I(v > 3) + side"),
    "cells": lambda d: d.loglinear("I(v > 3) + side").cells(),
    "contrast": lambda d: d.mean("v", by="side").contrast("b[0] / b[1]"),
    "predict": lambda d: d.glm("v ~ x").predict(NEW),
    "r_squared": lambda d: d.glm("v ~ x").r_squared(),
    "compare_unweighted": lambda d: d.glm("v ~ x").compare_unweighted(),
    "assisted_total": lambda d: d.glm("v ~ x").assisted_total(NEW),
}


def rubin(estimates, covariances):
    m = len(estimates)
    between = (1 + 1 / m) * np.atleast_2d(np.cov(np.array(estimates).T))
    return np.mean(estimates, axis=0), np.mean(covariances, axis=0) + between, between


def d1(estimates, covariances):
    mean, _, between = rubin(estimates, covariances)
    inverse, p = np.linalg.inv(np.mean(covariances, axis=0)), len(mean)
    r, t = np.trace(between @ inverse) / p, p * (len(estimates) - 1)
    df = (
        4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
        if t > 4
        else t * (1 + 1 / p) * (1 + 1 / r) ** 2 / 2
    )
    return mean @ inverse @ mean / (p * (1 + r)), df


def assert_pooled(design, call):
    each = [call(design.assign(v=value)) for value in VALUES]
    mean, total, between = rubin([r.table["estimate"] for r in each], [r.cov for r in each])
    pooled = call(design.plausible_values(v=VALUES))
    share = np.diag(between) / np.diag(total)
    df = np.minimum(2 / np.maximum(share, 1e-9) ** 2, np.min([r.table["df"] for r in each], axis=0))
    table = pooled.table
    assert_close(table["estimate"], mean)
    assert_close(table["se"], np.sqrt(np.diag(total)), 1e-7)
    assert_close(pooled.cov, total, 1e-7)
    assert_close(table["df"], df, 1e-6)
    assert table["imputation_share"].to_numpy() == pytest.approx(share, abs=1e-7)
    assert type(pooled) is type(each[0]) and "pooled by Rubin's rules" in str(pooled)


@pytest.mark.parametrize("name", CALLS)
def test_every_estimator_and_follow_up(design, name):
    assert_pooled(design, CALLS[name])


def test_on_every_design(case):
    assert_pooled(case.design, lambda d: d.mean("v", by="v > 3"))


def test_weights_that_depend_on_the_values_are_solved_for_each(design):
    assert_pooled(design, lambda d: d.rake({"v > 3": {True: 6, False: 5}}).mean("x"))


def test_plausible_values_share_one_reading(survey, tmp_path):
    survey.frame.with_columns(pv1="x", pv2="y", pv3="z").write_parquet(
        path := tmp_path / "a.parquet"
    )
    means = survey.design(path).plausible_values(v=r"PV\d").mean("v")
    assert sum("read_parquet" in statement for statement in means.sql) == 1
    assert_frame_equal(pickle.loads(pickle.dumps(means)).table, means.table)


def test_tests_are_d1(survey):
    design = survey.design(df=500)
    pooled, each = design.plausible_values(v=VALUES), [design.assign(v=value) for value in VALUES]
    fits = [one.glm("v ~ x + group") for one in each]
    statistic, df = d1([f.table["estimate"][2:] for f in fits], [f.cov[2:, 2:] for f in fits])
    fit = pooled.glm("v ~ x + group")
    for test in (fit.test("group"), fit.wald("b[2] = 0", "b[3] = 0"), sd.pool(fits).test("group")):
        assert (test.statistic, test.denominator_df) == pytest.approx((statistic, min(df, 500)))
        assert test.p_value == pytest.approx(stats.f.sf(statistic, 2, min(df, 500)))
    assert fit.anova()["statistic"][1] == pytest.approx(statistic)
    slope = fit.test("x", null=0.1)
    row = fit.contrast("b['x'] - 0.1").table.row(0, named=True)
    assert (slope.statistic, slope.p_value) == pytest.approx(
        (row["statistic"] ** 2, row["p_value"])
    )

    shares = [one.proportion("cut(v, [2.5, 3.5])") for one in each]
    gaps = [s.table["estimate"][:2].to_numpy() - [0.3, 0.3] for s in shares]
    test = pooled.goodness_of_fit("cut(v, [2.5, 3.5], ['a', 'b', 'c'])", {"a": 3, "b": 3, "c": 4})
    assert test.statistic == pytest.approx(d1(gaps, [s.cov[:2, :2] for s in shares])[0])

    cells = ["count(*) FILTER (WHERE v > 3 AND event = 1)", "sum(v > 3)", "sum(event)", "count(*)"]
    excess = [one.estimate("{} - {} * {} / {}".format(*cells)) for one in each]
    wanted = d1([e.table["estimate"] for e in excess], [e.cov for e in excess])[0]
    assert pooled.crosstab("v > 3", "event").test().statistic == pytest.approx(wanted)


def test_equal_imputations_give_the_plain_tests(design):
    twice = sd.pool([design, design])
    for call in (
        lambda d: d.ranktest("y", "side"),
        lambda d: d.crosstab("group", "side").test(method="adjusted-wald"),
    ):
        assert_frame_equal(call(twice).table, call(design).table)
    assert_close(
        twice.mean("y", deff="wr").table["deff"], design.mean("y", deff="wr").table["deff"]
    )
    assert twice.describe() == design.describe()


def test_limits_are_formed_after_pooling(design):
    for pooled in (
        design.plausible_values(v=VALUES).proportion("v > 5.5"),
        sd.pool([design.proportion(f"{value} > 5.5") for value in VALUES]),
    ):
        p, se, lower, df = pooled.table["estimate", "se", "lower", "df"].to_numpy().T
        margin = stats.t.ppf(0.975, df) * se / (p * (1 - p))
        assert_close(lower, special.expit(special.logit(p) - margin))
        assert pooled.flag("nchs").table["quality"].is_not_null().all()
    assert "Woodruff limits" not in str(design.plausible_values(v=VALUES).quantile("v", 0.5))


def test_what_one_imputation_lacks_has_a_total_of_zero():
    frame = pl.DataFrame(
        {"a": list("mmhhmm"), "b": list("lmmmlm"), "k": [0, 1] * 3, "w": [1.0, 2, 3, 4, 5, 6]}
    )
    order = pl.Enum(list("lmh"))
    design = sd.Design(frame.cast({"a": order, "b": order}), weight="w")
    pooled = design.plausible_values(level=["a", "b"])
    each = [design.total([f"{v} = '{c}'" for c in "lmh"]) for v in "ab"]
    mean, total, _ = rubin([r.table["estimate"] for r in each], [r.cov for r in each])
    for counts, label in (
        (pooled.total("level"), "category"),
        (pooled.total("1", by="level"), "level"),
    ):
        assert counts.table[label].to_list() == list("lmh")
        assert_close(counts.table["estimate"], mean)
        assert_close(counts.cov, total)
    assert_close(pooled.proportion("level").table["estimate"], mean / 21)
    cells = pooled.crosstab("level", "k").table
    assert_close(cells["estimate"] * 42, [6, 0, 9, 20, 3, 4])
    means = pooled.mean("w", by="level").table
    assert means["estimate"].is_null().to_list() == [True, False, True]
    assert "no rows in some imputations" in means["note"][0]
    with pytest.raises(sd.SvyduckError, match="merge a category"):
        pooled.glm("w ~ level")
    other_reference = design.assign(c="if(a = 'm', 'l', 'm')", d="if(a = 'm', 'k', 'm')")
    with pytest.raises(sd.SvyduckError, match="different categories"):
        other_reference.plausible_values(level=["c", "d"]).glm("w ~ level")


def stacked(survey):
    copies = [
        survey.frame.with_columns(v=pl.col("y") + k * pl.col("z"), copy=k / 10) for k in range(3)
    ]
    return copies, pl.concat(copies).sample(fraction=1, shuffle=True, seed=0)


def test_implicates_and_pooled_designs(survey):
    copies, frame = stacked(survey)

    def call(design):
        return design.rake({"side": {"left": 5, "right": 6}}).where("v > 2").glm("v ~ x")

    wanted = sd.pool([call(survey.design(copy)) for copy in copies]).table
    for design in (survey.design(frame).implicates("copy"), sd.pool([*map(survey.design, copies)])):
        assert_frame_equal(call(design).table.drop("imputation_share"), wanted, rel_tol=1e-9)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda f: f[1:], "differ in their design: they have [\\d,]+ and"),
        (lambda f: f.with_columns(w=pl.col("w") + pl.col("copy")), "other values of 'w'"),
        (lambda f: f.with_columns(u1=pl.col("u1") * pl.col("copy")), "differ in their design"),
        (lambda f: f.with_columns(copy=1), "has one value"),
        (lambda f: f.with_columns(pl.col("copy").replace(0, None)), "is missing"),
    ],
)
def test_bad_implicates(survey, change, words):
    with pytest.raises(sd.DesignError, match=words):
        survey.design(change(stacked(survey)[1])).implicates("copy")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda d, p: d.plausible_values(a=["x", "y"], b=["x", "y", "z"]), "unequal length"),
        (lambda d, p: p.plausible_values(b=["x", "y"]), "unequal length"),
        (lambda d, p: d.plausible_values(a=["x", "X"]), "different plausible values"),
        (lambda d, p: d.plausible_values(a=r"pv\d"), "matches no column"),
        (lambda d, p: p.impute("x"), "3 imputations"),
        (lambda d, p: p.write_weights("nowhere.parquet"), "write_weights"),
        (lambda d, p: sd.pool([p, p]), "imputations of its own"),
        (lambda d, p: sd.pool([d, d.where("z > 0")]), "domain"),
        (lambda d, p: sd.pool([d, d.replicate("jackknife")]), "kind"),
        (lambda d, p: sd.pool([d, d.mean("y")]), "designs, or of results"),
        (lambda d, p: sd.pool([d.mean("y"), d.total("y")]), "'Means' and 'Totals'"),
        (
            lambda d, p: sd.pool([d.glm("event ~ x"), d.glm("event ~ x", family="binomial")]),
            "unlike",
        ),
        (lambda d, p: sd.pool([d.mean("y"), d.mean("y", confidence=0.9)]), "confidence"),
        (lambda d, p: sd.pool([d.mean("y", by="side"), d.mean("y", by="group")]), "different rows"),
        (lambda d, p: sd.pool([d.proportion("side"), d.proportion("event")]), "different rows"),
        (lambda d, p: sd.pool([d.quantile("y", 0.5), d.quantile("y", 0.6)]), "different rows"),
        (lambda d, p: sd.pool([d.glm("y ~ x").test("x")] * 2), "Pool the fits"),
        (lambda d, p: p.glm("v ~ x").test("x", tail="exact"), "does not apply to pooled"),
        (lambda d, p: p.glm("x ~ y + v"), "In imputation|only some imputations"),
    ],
)
def test_refusals(design, call, words):
    with pytest.raises(sd.SvyduckError, match=words):
        call(design, design.plausible_values(v=VALUES))


def test_each_method_of_a_fit_is_pooled_or_refuses(design):
    fit = design.plausible_values(v=VALUES).glm("v ~ x")
    refused = {"aic": (), "bic": (fit,), "intervals": ("score",), "observed_vs_predicted": ()}
    own = {name for name, _ in inspect.getmembers(sd.Fit) if not hasattr(sd.Estimates, name)}
    with_their_own = {"margins", "effects", "curve", "auc", "goodness_of_fit", "homogeneity"}
    tested = {*refused, *CALLS, *with_their_own, "test", "anova", "test_parallel"}
    assert {name for name in own if name[0] != "_"} <= tested
    for name, arguments in refused.items():
        with pytest.raises(sd.SvyduckError, match=f"{name} does not apply to pooled"):
            getattr(fit, name)(*arguments)
