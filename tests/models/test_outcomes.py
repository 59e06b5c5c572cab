"""Multinomial, ordinal and negative binomial models."""

import math

import dense
import likelihoods
import numpy as np
import polars as pl
import pyreadstat
import pytest
from design_cases import Case, form_of
from polars.testing import assert_frame_equal
from scipy import special
from surveys import assert_close, make_survey

import svyduck as sd
from svyduck.engines.opening import open_session
from svyduck.engines.templates import layered
from svyduck.models import model_rows
from svyduck.models.outcomes.gamma_ratio import gamma_ratio_layers

LEVEL = "CAST(count > 1 AS INT) + CAST(count > 3 AS INT)"
SPREAD = "floor(count * count * z)"
MODELS = {
    "multinomial": lambda d, terms="x + side", **o: d.multinomial(f"{LEVEL} ~ {terms}", **o),
    "ordinal": lambda d, terms="x + side", **o: d.ordinal(f"{LEVEL} ~ {terms}", **o),
    "negative binomial": lambda d, terms="x + side", **o: d.glm(
        f"{SPREAD} ~ {terms}", family="negative-binomial", **o
    ),
}
FIGURES = ["estimate", "se", "df", "n"]


def definition(name, frame, link="logit"):
    """Each row's log-likelihood, a start, and the means as a function of the columns and θ."""
    x, count = dense.matrix(frame, "x", "side"), frame["count"].to_numpy()
    if name == "negative binomial":
        each_row = likelihoods.negative_binomial(x, np.floor(count**2 * frame["z"].to_numpy()))
        return each_row, [1.5, 0, 0, 0.4], lambda x, theta: np.exp(x @ theta[:-1])[:, None]
    shares, start = likelihoods.multinomial_shares, np.zeros(6)
    if name == "ordinal":
        shares, start = lambda x, t: likelihoods.ordinal_shares(x[:, 1:], t, link), [0, 0, -1, 0.5]
    level = 1 * (count > 1) + (count > 3)
    return likelihoods.of_shares(lambda theta: shares(x, theta), level), start, shares


@pytest.mark.parametrize("name", MODELS)
def test_on_every_design(case, name):
    each_row, start, _ = definition(name, case.frame)
    estimate, covariance = case.truth(likelihoods.on_design(case, each_row, start))
    fit = MODELS[name](case.design)
    assert_close(fit.table["estimate"], estimate, 1e-7)
    assert_close(fit.cov, covariance, 2e-5)


@pytest.mark.parametrize(
    ("name", "link"),
    [*((name, "logit") for name in MODELS), ("ordinal", "probit"), ("ordinal", "cloglog")],
)
def test_predictions_margins_effects_and_tests(name, link):
    survey = make_survey(strata=8)
    case = Case(survey.design(), survey.frame, survey["w"], form_of(survey))
    each_row, start, means = definition(name, survey.frame, link)
    theta_of, x = (
        likelihoods.on_design(case, each_row, start),
        dense.matrix(survey.frame, "x", "side"),
    )

    def statistics(w):
        theta, step = theta_of(w.astype(complex)), np.array([0, 1e-4, 0])
        sides = [w @ means(x * [1, 1, 0] + [0, 0, side], theta) for side in (0, 1)]
        slopes = w @ (means(x + step, theta) - means(x - step, theta)) / 2e-4
        return np.hstack([means(x[:2], theta).ravel(), np.hstack([*sides, slopes]) / w.sum()])

    estimate, covariance = case.truth(statistics)
    fit, start = MODELS[name](case.design, **({"link": link} if name == "ordinal" else {})), 0
    for result in (fit.predict(survey.frame[:2]), fit.margins("side"), fit.effects("x")):
        own = slice(start, start := start + len(result.table))
        assert_close(result.table["estimate"], estimate[own].real, 1e-6)
        assert_close(result.cov, covariance[own, own], 1e-5)
        assert ("outcome" in result.table.columns) == (name != "negative binomial")
    assert start == len(estimate)

    best, w = fit.table["estimate"].to_numpy(), case.w / case.w.mean()
    free = np.eye(len(best))[:, fit.table["term"] != "x"]
    null = free @ likelihoods.maximize(lambda theta: each_row(free @ theta), w, best @ free)
    tested = np.ix_(*[fit.table["term"] == "x"] * 2)
    simple = np.linalg.inv(likelihoods.information(each_row, w, best))[tested]
    effects = np.trace(np.linalg.solve(simple, fit.cov[tested]))
    ratio = 2 * w @ (each_row(best) - each_row(null))
    assert fit.test("x").statistic == pytest.approx(ratio / effects, rel=1e-6)
    assert fit.anova()["statistic"][0] == pytest.approx(ratio / effects, rel=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_groups_splines_imputations_and_the_other_methods(design, name):
    model = MODELS[name]
    for chosen in (design, design.replicate("bootstrap", count=5, seed=1)):
        grouped, alone = model(chosen, "x", by="side"), model(chosen.where("side = 'right'"), "x")
        assert_frame_equal(
            grouped.table.filter(side="right")[FIGURES], alone.table[FIGURES], rel_tol=2e-5
        )
    assert grouped.test("x").table["p_value"][1] == pytest.approx(alone.test("x").p_value, rel=1e-4)
    assert grouped.homogeneity("x").df == (2 if name == "multinomial" else 1)

    fit = model(design, "rcs(x, 3)")
    gaps = fit.predict(pl.DataFrame({"x": [1.0, 0.0]}), scale="link").table["estimate"].to_numpy()
    assert_close(
        fit.curve("x", at=1, reference=0).table["estimate"], np.subtract(*np.split(gaps, 2))
    )
    assert fit.aic() < model(design, "1").aic()
    assert fit.compare_unweighted().table["term"].equals(fit.table["term"])
    limits = fit.intervals("likelihood", terms="rcs(x, 3)[1]").table.row(0, named=True)
    assert limits["lower"] < limits["estimate"] < limits["upper"]

    pooled = model(design.plausible_values(v=["x", "z"]), "v")
    each = sd.pool([model(design.assign(v=v), "v") for v in "xz"])
    assert_frame_equal(pooled.table[FIGURES], each.table[FIGURES])
    assert pooled.test("v").p_value == pytest.approx(each.test("v").p_value)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("terms", ["x + side", "side"])
def test_the_routes_for_large_data(name, terms, monkeypatch):
    design = make_survey(strata=90).design()
    wanted = MODELS[name](design, terms)
    monkeypatch.setattr(model_rows, "PILOT_ROWS", 400)
    fit = MODELS[name](design, terms)
    assert any(f"svyduck_{'pilot' if 'x' in terms else 'cells'}" in sql for sql in fit.sql)
    assert_frame_equal(fit.table[FIGURES], wanted.table[FIGURES], rel_tol=2e-5, abs_tol=1e-5)


def test_with_two_categories_they_are_binary_models(design):
    for link in ("logit", "probit"):
        binary = design.glm("event ~ x + offset(z)", family="binomial", link=link).table
        ordinal = design.ordinal("event ~ x + offset(z)", link=link).table
        assert_close(ordinal["estimate"], binary["estimate"][[1, 0]] * pl.Series([1, -1]), 1e-7)
        assert_close(ordinal["se"], binary["se"][[1, 0]], 1e-6)
    against_one = design.multinomial("event ~ x", reference=1)
    assert against_one.table["outcome"].to_list() == [0, 0] and "against 1" in repr(against_one)
    assert against_one.aic() == pytest.approx(design.glm("event ~ x", family="binomial").aic())


@pytest.mark.parametrize("link", likelihoods.CDFS)
def test_an_ordinal_fit_is_stable(survey, link):
    """With a year and its square, huge weights, two cuts very close, and a row far in a tail."""
    level = np.digitize(survey["y"], [2.5, 3.5]) * 2
    weights, x = survey["w"] * 1e4, survey["x"].copy()
    level[:2], weights[0], x[1] = [1, 4], 1e-2, 25
    frame = survey.frame.with_columns(level=level, w=weights, x=x, year=2000 + 10 * pl.col("z"))
    plain = survey.design(frame).ordinal("level ~ x + z + I(z ^ 2)", link=link).table
    moved = survey.design(frame).ordinal("level ~ x + year + I(year ^ 2)", link=link).table
    assert_close(moved["statistic"][[0, 2]], plain["statistic"][[0, 2]], 1e-6)
    assert 0 < plain["estimate"][4] - plain["estimate"][3] < 1e-7
    merged = survey.design(frame[1:]).ordinal("level ~ x + z + I(z ^ 2)", link=link).table
    assert_close(plain["estimate"][:4], merged["estimate"][:4], 1e-6)
    assert_close(plain["se"][:4], merged["se"][:4], 1e-5)


def test_a_row_that_the_model_thinks_impossible_keeps_its_digits(survey):
    level, x, w = np.digitize(survey["y"], [2.5, 3.5]), survey["x"].copy(), survey["w"].copy()
    level[0], x[0], w[0] = 1, 400, 1e-3
    fit = survey.design(survey.frame.with_columns(level=level, x=x, w=w)).ordinal(
        "level ~ x", link="probit"
    )

    def total(theta):
        edges = np.array([-np.inf, *theta[1:], np.inf])
        high, low = (special.log_ndtr(edges[level + k] - theta[0] * x) for k in (1, 0))
        return w @ (high + np.log1p(-np.exp(low - high)))

    best = fit.table["estimate"].to_numpy()
    assert best[0] * 400 > 40
    assert all(total(best + sign * h) < total(best) for h in 1e-5 * np.eye(3) for sign in (1, -1))


@pytest.mark.parametrize("alpha", [0, 1e-12, 1e-5, 0.004, 0.3, 7, 1e4])
def test_the_ratio_of_gamma_functions_and_its_derivatives(alpha):
    ys = [0, 1, 2, 9, 13, 400, 20_000]
    rows = f"(SELECT CAST(unnest({ys}) AS DOUBLE) AS y, CAST({alpha} AS DOUBLE) AS alpha)"
    with open_session(sd.DuckDB(), None) as session:
        found = session.fetch(f"SELECT * FROM {layered(rows, gamma_ratio_layers())}")
    for y, *figures in found["y", "gamma_level", "gamma_slope", "gamma_bend"].rows():
        j = np.arange(y)
        terms = np.log1p(j * alpha), j / (1 + j * alpha), -((j / (1 + j * alpha)) ** 2)
        assert figures == pytest.approx([math.fsum(part) for part in terms], rel=1e-10, abs=1e-9)


def test_without_overdispersion_it_is_the_poisson_fit(design):
    fit = design.glm("event ~ x", family="negative-binomial")
    poisson = design.glm("event ~ x", family="poisson")
    assert_frame_equal(fit.table[:2], poisson.table, rel_tol=1e-6)
    assert fit.table["estimate"][2] is None and "no overdispersion" in fit.table["note"][2]
    assert fit.test("x").p_value == pytest.approx(poisson.test("x").p_value)
    assert fit.aic() == pytest.approx(poisson.aic())
    mixed = design.glm(
        f"ifelse(side = 'left', event, {SPREAD}) ~ x", family="negative-binomial", by="side"
    )
    assert mixed.table["estimate"].is_null().to_list() == [False, False, True, False, False, False]
    assert "no overdispersion" in mixed.table["note"][2]
    ratios = MODELS["negative binomial"](design).exp()
    assert repr(ratios).startswith("Rate ratios") and ratios.table["estimate"].is_null().to_list()[
        -2:
    ] == [False, True]


@pytest.mark.parametrize("absent", [0, 1, 3])
@pytest.mark.parametrize("kind", ["multinomial", "ordinal"])
def test_a_category_that_a_group_or_a_replicate_lacks(survey, kind, absent):
    level = np.digitize(survey["y"], [2.3, 3, 3.7])
    design = survey.design(frame := survey.frame.with_columns(level=level))
    design = design.where(f"side = 'left' OR level != {absent}")

    def fit(d, **by):
        return getattr(d, kind)(
            "level ~ x", **by, **({"reference": 2} if kind == "multinomial" else {})
        )

    right, alone = (
        fit(design, by="side").table.filter(side="right"),
        fit(design.where("side = 'right'")),
    )
    assert_frame_equal(right.drop_nulls("estimate")[FIGURES], alone.table[FIGURES], rel_tol=1e-6)
    assert "has no rows" in right.filter(pl.col("estimate").is_null())["note"][0]

    frame = frame.with_columns(r1=pl.col("w") * (pl.col("level") != absent), r2="w")
    replicated = fit(sd.ReplicateDesign(frame, weight="w", replicates=["r1", "r2"], method="brr"))
    slopes = [
        result.table.filter(term="x")["estimate"][0 if absent else -1]
        for result in (replicated, fit(survey.design(frame).where(f"level != {absent}")))
    ]
    row = replicated.table.filter(term="x").row(0 if absent else -1, named=True)
    assert row["note"] is None and row["se"] == pytest.approx(
        abs(slopes[0] - slopes[1]) / 2**0.5, rel=1e-4
    )


def test_the_test_of_parallel_slopes(case):
    x, count = dense.matrix(case.frame, "x", "side")[:, 1:], case.frame["count"].to_numpy()

    def shares(theta):
        below = likelihoods.CDFS["logit"](
            theta[2:4] - x @ np.column_stack([theta[:2], theta[:2] + theta[4:]])
        )
        return np.diff(np.column_stack([np.zeros(len(x)), below, np.ones(len(x))]))

    fit, w = MODELS["ordinal"](case.design), case.final(case.w)
    each_row = likelihoods.of_shares(shares, 1 * (count > 1) + (count > 3))
    null = np.append(fit.table["estimate"], [0, 0])
    inverse = np.linalg.inv(likelihoods.information(each_row, w, null))[4:]
    influence = inverse @ likelihoods.scores(each_row, null).T
    step, covariance = case.truth(lambda w: influence @ case.final(w))
    precision = np.linalg.inv(inverse[:, 4:])
    wanted = step @ precision @ step / np.trace(precision @ covariance)
    assert fit.test_parallel().statistic == pytest.approx(wanted, rel=1e-5)


def test_the_order_is_the_declared_one(survey, design, tmp_path):
    wanted = design.ordinal(f"{LEVEL} ~ x").table[FIGURES]
    level = 1 * (survey["count"] > 1) + (survey["count"] > 3)
    names = np.array(["poor", "fair", "good"])
    frame = survey.frame.with_columns(
        code=level + 1, text=names[level], numbered=np.char.add("Q", level.astype(str))
    )
    labels = {"code": dict(enumerate(names.tolist(), 1))}
    pyreadstat.write_dta(
        frame.to_pandas(), path := tmp_path / "a.dta", variable_value_labels=labels
    )
    stata, ranked = (
        survey.design(sd.read(path, labels=True)),
        "CAST(text AS ENUM('poor', 'fair', 'good'))",
    )
    for response in ("code", ranked, "numbered"):
        fit = stata.assign(response=response).ordinal("response ~ x")
        assert_frame_equal(fit.table[FIGURES], wanted)
    assert stata.ordinal("code ~ x").table["term"][1] == "cut[poor|fair]"
    assert (
        stata.multinomial("code ~ x", reference=2).table["outcome"].to_list()
        == ["poor"] * 2 + ["good"] * 2
    )
    with pytest.raises(sd.ExpressionError, match=r"is text, which has no order.*AS ENUM\('fair'"):
        stata.ordinal("text ~ x")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda d: d.multinomial("group ~ x + I(group = 'c' AND z > 0.5)"),
            r"Separation by .I\(group.*for the outcome 'c'",
        ),
        (lambda d: d.ordinal("floor(z * 3) ~ z"), "Separation by 'z'"),
        (lambda d: d.where("group = 'a'").multinomial("group ~ x"), "only the category 'a'"),
        (lambda d: d.multinomial("floor(z * 40) ~ x"), "limit for a multinomial model is 30"),
        (lambda d: d.ordinal("z ~ x"), "limit for an ordinal model with the logit link is 100"),
        (lambda d: d.multinomial("group ~ x", reference="d"), "reference='d' is not a category"),
        (lambda d: d.multinomial("group ~ x + offset(z)"), "takes no offset"),
        (lambda d: d.ordinal("event ~ 0 + x"), "cut points for an intercept"),
        (lambda d: d.ordinal("'n' || (count * 5) ~ x"), "has no order"),
        (lambda d: d.ordinal("event ~ x", link="log"), "link='log' is not known"),
        (lambda d: d.ordinal("event ~ x").test_parallel(), "three or more categories"),
        (lambda d: d.multinomial("group ~ x").observed_vs_predicted(), "does not apply to a multi"),
        (
            lambda d: d.glm("x ~ z", family="negative-binomial"),
            "negative-binomial family it must be zero",
        ),
        (lambda d: d.glm("count ~ z", family="negative-binomial", link="sqrt"), "log link"),
    ],
)
def test_refusals(design, call, words):
    with pytest.raises(sd.SvyduckError, match=words):
        call(design)
