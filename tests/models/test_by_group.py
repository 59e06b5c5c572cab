"""Models and tests with by=. Each group must be as `where` gives it."""

import pickle

import dense
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from surveys import assert_close

import svyduck as sd
from svyduck.models.groups import equations, fit

FIGURES = ["estimate", "se", "lower", "df", "n", "p_value"]
TEST = ["statistic", "df", "denominator_df", "p_value"]
MODELS = {
    "linear": (
        lambda d, **by: d.glm("y ~ poly(z + 1000, 2) + x:group", df="residual", **by),
        "x:group",
    ),
    "spline": (
        lambda d, **by: d.glm("count ~ rcs(x, 3) + offset(z)", family="poisson", **by),
        "rcs(x, 3)",
    ),
    "probit": (
        lambda d, **by: d.glm(
            "event ~ x + group", family="binomial", link="probit", information="expected", **by
        ),
        "group",
    ),
    "cells": (lambda d, **by: d.glm("event ~ 0 + group", family="binomial", **by), "group"),
    "nls": (
        lambda d, **by: d.nls("y ~ a * exp(b * x)", start={"a": 1, "b": 0}, adjust=True, **by),
        "b",
    ),
    "solve": (
        lambda d, **by: d.solve(["y - m", "(y - m) ^ 2 - s ^ 2"], start={"m": 0, "s": 1}, **by),
        "m",
    ),
    "loglinear": (lambda d, **by: d.loglinear("group * event", **by), "group:event"),
}
TESTS = {
    "goodness_of_fit": lambda d, **by: d.goodness_of_fit("group", {"a": 3, "b": 3, "c": 4}, **by),
    "wilcoxon": lambda d, **by: d.ranktest("count", "event", **by),
    "kruskal-wallis": lambda d, **by: d.ranktest("y", "group", ranks="fixed", **by),
    "pearson": lambda d, **by: d.crosstab("group", "event", **by).test(),
    "wald": lambda d, **by: d.crosstab("group", "event", **by).test(method="adjusted-wald"),
}


def in_each(design, call, by="side", values=("left", "right")):
    return [call(design.where(f"{by} = '{value}'")) for value in values]


def assert_same(grouped, each, columns):
    wanted = pl.concat([result.table[columns] for result in each])
    assert_frame_equal(grouped.table[columns], wanted, rel_tol=2e-5, check_dtypes=False)


def test_the_joint_covariance_on_every_design(case):
    x, y = dense.matrix(case.frame, "x"), case.frame["event"].to_numpy()
    sides = [(case.frame["side"] == side).to_numpy() for side in ("left", "right")]

    def logistic(w):
        return dense.newton(lambda b: x.T @ (w * (y - 1 / (1 + np.exp(-x @ b)))), [0, 0.3])

    estimate, covariance = case.truth(
        lambda w: np.hstack([logistic(case.final(w) * s) for s in sides])
    )
    fitted = case.design.glm("event ~ x", family="binomial", by="side")
    assert_close(fitted.table["estimate"], estimate, 1e-7)
    assert_close(fitted.cov, covariance, 1e-5)
    gap, test = np.array([0, 1, 0, -1]), fitted.homogeneity("x")
    assert test.statistic == pytest.approx(
        (gap @ estimate) ** 2 / (gap @ covariance @ gap), rel=1e-5
    )


def test_the_other_models_and_tests_on_every_design(case):
    calls = [MODELS[name][0] for name in ("solve", "loglinear")]
    for call in [*calls, TESTS["wilcoxon"]]:
        grouped, alone = (
            call(case.design, by="side").table,
            call(case.design.where("side = 'right'")).table,
        )
        columns = ["statistic", "df"]
        assert_frame_equal(grouped.filter(side="right")[columns], alone[columns], rel_tol=2e-5)


@pytest.mark.parametrize("replicated", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_a_model_and_its_tests_are_those_of_each_group_alone(design, name, replicated, monkeypatch):
    monkeypatch.setattr(fit, "MOST_ROWS_EAGER", 0)
    monkeypatch.setattr(equations, "_MOST_PARAMETERS", 200)
    (call, term), design = MODELS[name], design.replicate("jackknife") if replicated else design
    grouped, each = call(design, by="side"), in_each(design, call)
    assert grouped.table.columns[:2] == ["side", "term"]
    assert_same(grouped, each, ["term", *FIGURES])
    size = len(each[0].table)
    assert_close(grouped.cov[size:, size:], each[1].cov, 2e-5)
    for method in ["wald"] if name == "solve" else ["lrt", "adjusted-wald"]:
        assert_same(
            grouped.test(term, method=method), [f.test(term, method=method) for f in each], TEST
        )


@pytest.mark.parametrize("name", TESTS)
def test_a_test_is_that_of_each_group_alone(design, name):
    lacking = design.where("side = 'left' OR group != 'a'")
    grouped = TESTS[name](lacking, by="side")
    if name == "goodness_of_fit":
        lacking, grouped = design, TESTS[name](design, by="side")
    assert_same(grouped, in_each(lacking, TESTS[name]), TEST)
    assert isinstance(grouped, sd.HypothesisTest) and "Test in each group" in repr(grouped)
    with pytest.raises(sd.SvyduckError, match="each group has its own p_value"):
        _ = grouped.p_value


@pytest.mark.parametrize("name", ["probit", "loglinear"])
def test_a_group_that_lacks_the_reference_says_so_and_is_not_compared(design, name):
    lacking, call = design.where("side = 'left' OR group != 'a'"), MODELS[name][0]
    grouped = call(lacking, by="side")
    right, alone = grouped.table.filter(side="right"), call(lacking.where("side = 'right'")).table
    assert_frame_equal(right.drop_nulls("estimate")[FIGURES], alone[FIGURES], rel_tol=1e-5)
    assert "the reference of group is 'b' here" in right.filter(term="group[T.c]")["note"].item()
    with pytest.raises(sd.SvyduckError, match="nothing to compare"):
        grouped.homogeneity("group")
    if name == "probit":
        assert right.filter(term="x")["note"].item() is None and grouped.homogeneity("x").df == 1


def test_splines_are_compared_only_on_the_same_knots(design):
    with pytest.raises(sd.SvyduckError, match="same knots"):
        design.glm("y ~ rcs(x, 3)", by="side").homogeneity("rcs(x, 3)")
    grouped = design.glm("y ~ rcs(x, [-1, 0, 1])", by="group").homogeneity("rcs(x, [-1, 0, 1])")
    joint = design.glm("y ~ rcs(x, [-1, 0, 1]) * group").test(
        "rcs(x, [-1, 0, 1]):group", method="wald"
    )
    assert (grouped.statistic, grouped.df) == pytest.approx((joint.statistic, 4))


def test_many_groups_take_no_more_passes_and_those_that_fail_say_why():
    random, count = np.random.default_rng(0), 300
    county = np.arange(count).repeat(40)
    x = random.normal(size=len(county))
    y = random.random(len(x)) < 1 / (1 + np.exp(-x / 2))
    y = np.select([county == 1, county == 2], [x > 0, False], y)
    x = np.select([county == 3, county == 4], [np.nan, 1], x)
    frame = pl.DataFrame({"county": county, "x": x, "y": y, "psu": random.integers(0, 30, len(x))})
    frame = frame.with_columns(pl.col("county").replace(5, None))
    design = sd.Design(frame, weight="1", psu="psu")
    fitted = design.glm("y ~ x", family="binomial", by="county")
    slopes = fitted.table.filter(term="x")
    reasons = ["Separation by 'x'", "has a mean of 0", "No row of the group", "collinear"]
    assert all(reason in note for reason, note in zip(reasons, slopes["note"][1:5], strict=True))
    assert slopes["estimate"].null_count() == 4 and slopes["county"][-1] is None
    alone = design.where("county IS NULL").glm("y ~ x", family="binomial").table
    assert_frame_equal(fitted.table[-2:][FIGURES], alone[FIGURES], rel_tol=1e-6)
    assert len(fitted.sql) < 120
    tests = fitted.test("x").table
    assert tests["p_value"].null_count() == 4 and "Separation" in tests["note"][1]
    with pytest.raises(sd.SvyduckError, match="more degrees of freedom than 29"):
        fitted.homogeneity("x")


def test_no_group_need_be_fitted(design):
    fitted = design.glm("I(x > 0) ~ x", family="binomial", by="side")
    assert fitted.table["estimate"].null_count() == 4 and np.isnan(fitted.cov).all()
    assert fitted.anova()["p_value"].null_count() == 2


def test_imputations_are_pooled_within_each_group(design):
    pooled = design.plausible_values(v=["x", "z", "amount"])
    grouped, each = pooled.glm("y ~ v", by="side"), in_each(pooled, lambda d: d.glm("y ~ v"))
    assert_same(grouped, each, FIGURES)
    assert_same(grouped.test("v"), [fitted.test("v") for fitted in each], TEST)
    joint = pooled.glm("y ~ v * side").test("v:side")
    assert grouped.homogeneity("v").p_value == pytest.approx(joint.p_value)
    for call in (
        lambda d, **by: d.ranktest("v", "event", **by),
        lambda d, **by: d.crosstab("v > 0.5", "event", **by).test(),
    ):
        assert_same(call(pooled, by="side"), in_each(pooled, call), TEST)


def test_each_other_method_is_refused_by_name(survey, design):
    grouped = design.loglinear("group + event", by="side")
    arguments = {"bic": [grouped], "intervals": ["score"], "curve": ["x"]}
    arguments |= {"predict": [survey.frame], "assisted_total": [survey.frame]}
    for name in {*vars(sd.Fit), "cells"} - {"test", "anova", "homogeneity"}:
        if not name.startswith("_"):
            with pytest.raises(sd.SvyduckError, match=f"{name} does not apply to a fit with by="):
                getattr(grouped, name)(*arguments.get(name, []))


def test_a_fit_by_group_can_be_pickled(design):
    grouped = design.glm("y ~ x", by=["side", "group"])
    copied = pickle.loads(pickle.dumps(grouped))
    assert copied.homogeneity("x").p_value == grouped.homogeneity("x").p_value
