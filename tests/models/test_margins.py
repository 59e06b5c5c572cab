"""Margins, effects, curves and the checks of a binary model."""

import pickle

import dense
import numpy as np
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal
from scipy import stats
from surveys import assert_close

import svyduck as sd

FORMULA = "event ~ x * side + I(x ^ 2) + offset(z / 2)"


def columns(x, side):
    return np.column_stack([np.ones(len(x)), x, side + 0 * x, x**2, x * side])


def expit(eta):
    return 1 / (1 + np.exp(-eta))


def test_margins_and_effects_on_every_design(case):
    x, z, y = (case.frame[name].to_numpy() for name in ("x", "z", "event"))
    side, a = (case.frame["side"] == "right").to_numpy(), (case.frame["group"] == "a").to_numpy()
    observed, w0 = columns(x, side), case.final(case.w)

    def fit(w, start):
        return dense.newton(lambda b: observed.T @ (w * (y - expit(observed @ b + z / 2))), start)

    best = fit(w0, np.zeros(5))

    def statistics(w):
        b = fit(w := case.final(w), best)
        mu, left, right = (expit(columns(x, s) @ b + z / 2) for s in (side, 0, 1))
        slope = mu * (1 - mu) * (b[1] + 2 * b[3] * x + b[4] * side)
        margins = [dense.average(m, w, rows) for rows in (~a, a) for m in (left, right)]
        return np.array([*margins, dense.average(slope, w), dense.average(right - left, w)])

    estimate, covariance = case.truth(statistics)
    model = case.design.glm(FORMULA, family="binomial")
    for result, own in [
        (model.margins("side", by="group = 'a'"), slice(4)),
        (model.effects(["x", "side"]), slice(4, 6)),
    ]:
        assert_close(result.table["estimate"], estimate[own], 1e-7)
        assert_close(result.cov, covariance[own, own], 2e-5)


def test_curves_and_the_checks_of_a_binary_model_on_every_design(case):
    x, y, w0 = case.frame["x"].to_numpy(), case.frame["event"].to_numpy(), case.final(case.w)
    fit = case.design.glm("event ~ round(x, 1) + poly(z, 2)", family="binomial")
    gap = np.array([0, 0, 0.9 - 0.5, 0.81 - 0.25])
    curve = fit.curve("z", at=0.9, reference=0.5).table
    assert curve["estimate"][0] == pytest.approx(gap @ fit.table["estimate"].to_numpy())
    assert curve["se"][0] == pytest.approx(np.sqrt(gap @ fit.cov @ gap))

    fit = case.design.glm("event ~ round(x, 1)", family="binomial")
    mu = expit(fit.table["estimate"][0] + fit.table["estimate"][1] * x.round(1))
    wins = ((mu[:, None] > mu) + (mu[:, None] == mu) / 2) * np.outer(y, 1 - y)
    cuts = [dense.quantile(mu[w0 != 0], w0[w0 != 0], q) for q in (1 / 3, 2 / 3)]
    bands = np.searchsorted(cuts, mu)

    def statistics(w):
        w = case.final(w)
        means = [dense.average(y - mu, w, bands == band) for band in range(3)]
        return np.array([w @ wins @ w / (w @ y * (w @ (1 - y))), *means])

    estimate, covariance = case.truth(statistics)
    assert_close(fit.auc().table["estimate", "se"].row(0), [estimate[0], covariance[0, 0] ** 0.5])
    test, k = fit.goodness_of_fit(3), fit.table["df"][0]
    statistic = estimate[1:] @ np.linalg.solve(covariance[1:, 1:], estimate[1:]) * (k - 1) / 3 / k
    assert test.statistic == pytest.approx(statistic, rel=1e-6)
    assert test.p_value == pytest.approx(stats.f.sf(statistic, 2, k - 1), rel=1e-5)


def numerical_slope(fit, frame, name):
    up, down = (fit.predict(frame.with_columns(pl.col(name) + h)) for h in (1e-5, -1e-5))
    slopes = (up.table["estimate"] - down.table["estimate"]) / 2e-5
    return np.average(slopes, weights=frame["w"])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ rcs(z, 4) * side + x:z + offset(ln(z))", {"family": "poisson"}),
        ("event ~ ns(z, 3) + wide + I(z * x)", {"family": "binomial", "link": "probit"}),
        ("event ~ poly(z, 2):x + bent", {"family": "binomial", "link": "cloglog"}),
        ("amount ~ poly(year, 3) + group", {"family": "gamma"}),
        ("y ~ 0 + ifelse(x > 0, z, sqrt(z))", {}),
    ],
)
def test_a_variable_is_set_and_moved_in_all_that_uses_it(survey, design, formula, options):
    made = {"half": "z / 2", "wide": "exp(half) * x", "bent": "clip(half, 0.1, 0.4)"}
    fit = design.assign(**made, year="2000 + 20 * z").glm(formula, **options)
    margins = fit.margins({"z": [0.2, 0.7]}, covariates="fixed")
    for row, value in zip(margins.table.iter_rows(named=True), (0.2, 0.7), strict=True):
        each, shares = (
            fit.predict(survey.frame.with_columns(z=value)),
            survey["w"] / survey["w"].sum(),
        )
        assert row["estimate"] == pytest.approx(shares @ each.table["estimate"].to_numpy())
        assert row["se"] == pytest.approx(np.sqrt(shares @ each.cov @ shares), rel=1e-6)

    effect = fit.effects("z", covariates="fixed").table
    assert effect["estimate"][0] == pytest.approx(numerical_slope(fit, survey.frame, "z"), rel=1e-4)
    both = pl.concat([survey.frame.with_columns(pl.col("z") + h) for h in (1e-4, -1e-4)])
    slope = np.concatenate([shares, -shares]) / 2e-4
    assert effect["se"][0] == pytest.approx(
        np.sqrt(slope @ fit.predict(both).cov @ slope), rel=5e-3
    )


def test_a_variable_that_hides_a_column_is_the_one_that_is_set(design):
    fit = design.assign(before="z * x", z="10 * z").glm("y ~ z + before")
    slope = fit.table.row(1, named=True)
    difference = fit.margins({"z": [1, 3]}).pairwise().table
    assert difference["estimate", "se"].row(0) == pytest.approx(
        (2 * slope["estimate"], 2 * slope["se"])
    )
    assert fit.effects("z").table["estimate"][0] == pytest.approx(slope["estimate"])


def test_the_margin_of_all_rows_is_the_mean_and_a_ratio_of_margins_a_risk_ratio(design):
    fit = design.glm("event ~ x + side", family="binomial")
    figures = ["estimate", "se", "n"]
    assert_frame_equal(fit.margins().table[figures], design.mean("event").table[figures])
    logs = design.glm("count ~ x + side", family="poisson")
    ratio = logs.margins("side").contrast("ln(b[1] / b[0])").table
    assert ratio["estimate", "se"].row(0) == pytest.approx(logs.table["estimate", "se"].row(2))


def test_terms_that_are_categories_of_a_number(design):
    fit = design.glm("y ~ cut(x, [0]) + C(count > 2) + C(group, ref='b') + z + I(z > 0.5)")
    effects = fit.effects().table
    assert effects["term"].to_list() == [
        "cut(x, [0])[0+ - <0]",
        "C(count > 2)[True - False]",
        "group[a - b]",
        "group[c - b]",
        "z",
    ]
    assert_close(effects["estimate"][:4], fit.table["estimate"][1:5])
    assert effects["estimate"][4] is None and "no derivative" in effects["note"][4]
    by_band, by_value = fit.margins("cut(x, [0])").table, fit.margins({"x": [-1, 1]}).table
    assert_close(by_band["estimate"], by_value["estimate"])


def test_a_curve_for_each_category_that_it_interacts_with(survey, design):
    fit = design.glm("y ~ rcs(z, 3) * side + z:x")
    curve = fit.curve("z", at=[0.2, 2], reference=0.5)
    assert curve.table.columns[:2] == ["side", "z"] and "Averaged over x" in repr(curve)
    mean = np.average(survey["x"], weights=survey["w"])
    new = pl.DataFrame({"z": [0.2, 0.5], "side": "right", "x": mean})
    wanted = fit.predict(new).contrast("b[0] - b[1]").table
    assert curve.table["estimate", "se"].row(2) == pytest.approx(wanted["estimate", "se"].row(0))
    assert curve.table["note"][0] is None and "outside the data" in curve.table["note"][1]

    usual = design.glm("y ~ rcs(z, 3)").curve("z").table
    ends = [dense.quantile(survey["z"], survey["w"], q) for q in (0.01, 0.5, 0.99)]
    assert [usual["z"].min(), usual.filter(estimate=0)["z"].item(), usual["z"].max()] == ends


def test_a_stata_file_s_labels_and_codes_both_name_a_category(survey, tmp_path):
    frame = survey.frame.with_columns(level=pl.col("group").rank("dense").cast(pl.Int32))
    labels = {"level": {1: "low", 2: "it's middling", 3: "high"}}
    pyreadstat.write_dta(
        frame.to_pandas(), path := tmp_path / "a.dta", variable_value_labels=labels
    )
    wanted = survey.design().glm("y ~ x * group").margins("group").table["estimate"]
    for source in (sd.read(path), sd.read(path, labels=True), sd.read(path, labels=False)):
        fit = survey.design(source).glm("y ~ x * C(level)")
        assert_close(fit.margins("level").table["estimate"], wanted)
        assert_close(fit.margins({"level": [3, 1]}).table["estimate"], wanted[[2, 0]])
    fit = survey.design(sd.read(path, labels=True)).glm("y ~ x * level")
    assert fit.margins({"level": "it's middling"}).table["estimate"][0] == pytest.approx(wanted[1])


def test_a_value_at_which_the_model_is_undefined_is_null(design):
    table = design.glm("y ~ ln(z) + I(ln(z + x + 9))").margins({"z": [-1, 0.5]}, by="side").table
    assert table["estimate"].is_null().to_list() == [True, False] * 2
    assert table["se"][1] > 0 and table["note"][0] == "the model is not defined here"


def test_follow_ups_are_pooled_with_the_knots_and_grid_of_the_first(design):
    pooled = design.plausible_values(v=["x", "y"]).glm(
        "event ~ rcs(v, 3) + side", family="binomial"
    )
    knots = design.quantile("x", [0.1, 0.5, 0.9]).table["estimate"].to_list()
    fits = [
        design.assign(v=v).glm(f"event ~ rcs(v, {knots}) + side", family="binomial") for v in "xy"
    ]
    for call in (lambda f: f.margins("side"), lambda f: f.effects(), lambda f: f.auc()):
        wanted = sd.pool([call(fit) for fit in fits]).table
        assert_frame_equal(
            call(pooled).table["estimate", "se", "df"], wanted["estimate", "se", "df"]
        )
    assert pooled.curve("v").table.filter(estimate=0)["v"].item() == knots[1]
    assert "D1" in repr(pooled.goodness_of_fit(3))
    with pytest.raises(sd.SvyduckError, match="different categories or knots"):
        sd.pool([design.assign(v=v).glm("event ~ rcs(v, 3)") for v in "xy"])


def test_results_can_be_pickled(design):
    margins = design.glm("y ~ x * side").margins({"x": [0, 1, 2]})
    assert_close(pickle.loads(pickle.dumps(margins)).cov, margins.cov)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda f: f.margins({"group": "d"}), "no category 'd' that the model has seen"),
        (lambda f: f.margins("amount"), "'amount' is not a variable of the model"),
        (lambda f: f.margins("x"), "give its values"),
        (lambda f: f.margins({"x": ["1"]}), "must be a finite number"),
        (lambda f: f.margins({"x": [1, 1]}), "each of them once"),
        (lambda f: f.margins({"x": 1, "X": 2}), "names a variable twice"),
        (lambda f: f.margins({"x": range(2000)}), "limit is 1,000"),
        (lambda f: f.margins({"group": "a", "side": "left"}), "collinear or has no rows"),
        (lambda f: f.margins("x > 0"), "cannot be set by itself"),
        (lambda f: f.margins(covariates="random"), "covariates='random' is not known"),
        (lambda f: f.effects("x"), "no derivative"),
        (lambda f: f.curve("group"), "has no curve"),
        (lambda f: f.auc(), "auc does not apply to a gaussian model"),
        (lambda f: f.homogeneity("x"), "Fit it with by="),
    ],
)
def test_what_cannot_be_averaged_is_refused(design, call, words):
    fit = design.where("group != 'a' OR side = 'right'").glm("y ~ x + I(x > 0) + group * side")
    with pytest.raises(sd.SvyduckError, match=words):
        call(fit)


def test_an_effect_that_needs_a_collinear_coefficient_is_refused(survey):
    fit = survey.design(survey.frame.with_columns(twice=2 * pl.col("x"))).glm("y ~ x + twice + z")
    assert fit.effects("z").table["estimate"][0] == pytest.approx(fit.table["estimate"][3])
    for call in (lambda: fit.effects("x"), lambda: fit.margins({"twice": 1})):
        with pytest.raises(sd.SvyduckError, match="collinear or has no rows: 'twice'"):
            call()
