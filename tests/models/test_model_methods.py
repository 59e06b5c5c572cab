import dense
import numpy as np
import polars as pl
import pytest
from scipy import special, stats
from surveys import assert_close, make_survey

import svyduck as sd


@pytest.fixture(scope="module")
def logistic(design):
    return design.glm("event ~ x + group", family="binomial")


def least_squares(x, y, w):
    return np.linalg.solve(x.T @ (x * w[:, None]), x.T @ (w * y))


@pytest.mark.parametrize("options", [{}, {"stages": 2, "clustered": False, "fpc": True}])
def test_r_squared(options):
    survey = make_survey(**options)
    x, y = dense.matrix(survey.frame, "x", "group"), survey["y"]

    def r_squared(w):
        return 1 - w @ (y - x @ least_squares(x, y, w)) ** 2 / (w @ (y - dense.average(y, w)) ** 2)

    estimate, z = dense.linearized(r_squared, survey["w"])
    found = survey.design().glm("I(y + 1e7) ~ x + group").r_squared()
    assert_close(found.table["estimate"], estimate, 1e-7)
    assert_close(found.cov, dense.total_covariance(z, survey.levels), 1e-7)


@pytest.mark.parametrize("options", [{}, {"clustered": False, "fpc": True}])
def test_compare_unweighted(options):
    survey = make_survey(**options)
    x, w = dense.matrix(survey.frame, "x", "group"), survey["w"]
    fits = [dense.Glm(x, survey["count"], one, "poisson", "log") for one in (w, w**0)]
    z = [fit.scores @ np.linalg.inv(fit.information["expected"]) for fit in fits]
    found = (
        survey.design().glm("count ~ x + group + I(2 * x)", family="poisson").compare_unweighted()
    )
    assert_close(found.table["estimate"][:4], fits[0].beta - fits[1].beta, 1e-6)
    assert_close(found.cov[:4, :4], dense.total_covariance(z[0] - z[1], survey.levels), 1e-6)
    assert "collinear" in found.table["note"][4]


def test_equal_weights_make_no_difference(survey):
    table = (
        survey.design(weight="0.3").glm("event ~ x", family="binomial").compare_unweighted().table
    )
    assert table["estimate", "se", "p_value"].rows() == [(0, 0, None)] * 2


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_predict(design, link):
    fit = design.glm("event ~ x * C(h1 % 3) + offset(z)", family="binomial", link=link)
    new = pl.DataFrame(
        {"X": [0.5, -1, None, 2, 1, np.inf], "h1": [2.0, 0, 1, 4, None, 1], "z": 0.25}
    )
    x = np.array([[1, 0.5, 0, 1, 0, 0.5], [1, -1, 0, 0, 0, 0], [1, 2, 1, 0, 2, 0]])
    eta, known = x @ fit.table["estimate"].to_numpy() + 0.25, [0, 1, 3]
    mean, slope = dense.MEANS[link]
    for scale, estimate, gradient in [
        ("link", eta, x),
        ("response", mean(eta), x * slope(eta)[:, None]),
    ]:
        found = fit.predict(new, scale=scale)
        assert_close(found.table["estimate"][known], estimate)
        assert_close(found.cov[np.ix_(known, known)], gradient @ fit.cov @ gradient.T)
        assert found.table["estimate"].null_count() == found.table["note"].count() == 3
    assert "missing" in found.table["note"][2] and "not defined" in found.table["note"][5]


def test_a_prediction_that_needs_a_collinear_coefficient_is_null(design):
    domain = design.where("NOT (group = 'c' AND side = 'right')")
    new = pl.DataFrame({"group": ["c", "c", "b"], "side": ["left", "right", "right"]})
    table = domain.glm("y ~ group * side").predict(new).table
    means = domain.mean("y", by=["group", "side"]).table[[4, 3]]
    assert_close(table[[0, 2]]["estimate", "se"].to_numpy(), means["estimate", "se"])
    assert table["estimate"][1] is None and "says nothing" in table["note"][1]
    twice = design.glm("y ~ I(x + 2000) + z + I(abs(z))").predict(
        pl.DataFrame({"x": 9.0, "z": [50.0, -0.1]})
    )
    assert twice.table["estimate"].is_null().to_list() == [False, True]


def test_predictions_keep_the_order_of_many_rows(logistic):
    found = logistic.predict(
        sd.query("SELECT range / 1e5 AS x, 'b' AS \"group\" FROM range(300000)"), scale="link"
    )
    b = logistic.table["estimate"]
    assert_close(found.table["estimate"], b[0] + b[2] + b[1] * np.arange(300_000) / 1e5)
    assert found.contrast("b[100000] - b[0]").table["se"][0] == pytest.approx(
        logistic.table["se"][1]
    )
    assert logistic.predict(pl.DataFrame({"x": [1.0], "group": "a"}).clear()).table.is_empty()


def test_aic_and_bic(survey, design, logistic):
    n = len(survey.frame)
    w = survey["w"] * n / survey["w"].sum()
    truth = dense.Glm(
        dense.matrix(survey.frame, "x", "group"), survey["event"], w, "binomial", "logit"
    )
    covariance, simple = (
        truth.covariance(survey.levels),
        np.linalg.inv(truth.information["expected"]),
    )
    penalty = np.trace(np.linalg.solve(simple[1:, 1:], covariance[1:, 1:]))
    assert logistic.aic() == pytest.approx(truth.deviance + 2 * penalty)
    wald = truth.beta[2:] @ np.linalg.solve(covariance[2:, 2:], truth.beta[2:])
    effects = np.linalg.det(covariance[2:, 2:]) / np.linalg.det(simple[2:, 2:])
    small = design.glm("event ~ x", family="binomial")
    assert small.bic(logistic) == pytest.approx(
        truth.deviance + wald + np.log(effects) + 2 * np.log(n)
    )
    assert logistic.bic(logistic) == pytest.approx(truth.deviance + 4 * np.log(n))


def test_in_a_large_simple_sample_the_linear_aic_is_the_usual_one():
    random = np.random.default_rng(0)
    x, y = random.normal(size=(2, 50_000))
    fit = sd.Design(pl.DataFrame({"x": x, "y": 9 * y}), weight="7").glm("y ~ x")
    residuals = 9 * (y - np.polyval(np.polyfit(x, y, 1), x))
    usual = -2 * stats.norm.logpdf(residuals, scale=residuals.std()).sum() + 2 * 2
    assert fit.aic() == pytest.approx(usual, abs=0.15)


def test_at_a_likelihood_limit_the_test_is_just_significant(design, logistic):
    for fit, term in [(logistic, "group[T.b]"), (design.loglinear("side * event"), "side:event")]:
        row = fit.intervals("likelihood", terms=term).table.row(0, named=True)
        for side in ("lower", "upper"):
            assert fit.test(term, null=row[side]).p_value == pytest.approx(0.05)
    linear = design.glm("y ~ x + I(2 * x)", confidence=0.8)
    assert_close(linear.intervals("likelihood").table["upper"], linear.table["upper"])


def test_at_a_score_limit_binder_and_pataks_statistic_is_t(survey, design, logistic):
    row = logistic.intervals("score").table.row(1, named=True)
    others, x, y, w = dense.matrix(survey.frame, "group"), survey["x"], survey["event"], survey["w"]
    for limit in (row["lower"], row["upper"]):
        p = special.expit(
            others @ dense.Glm(others, y, w, "binomial", "logit", limit * x).beta + limit * x
        )
        z = w * (y - p) * (x - others @ least_squares(others, x, w * p * (1 - p)))
        t = abs(z.sum()) / np.sqrt(dense.total_covariance(z[:, None], survey.levels).item())
        assert t == pytest.approx(stats.t.ppf(0.975, row["df"]))
    table = design.loglinear("side * event").intervals("score").table
    assert (table["lower"] < table["estimate"]).all() and (table["estimate"] < table["upper"]).all()


def test_observed_vs_predicted(survey, design, logistic):
    p = special.expit(
        dense.matrix(survey.frame, "x", "group") @ logistic.table["estimate"].to_numpy()
    )
    for breaks, bands in [(None, 10), ([0.5, 0.6], 3)]:
        table = logistic.observed_vs_predicted(breaks=breaks)
        assert len(table) == bands and table["n"].sum() == len(p)
        for row in table.filter(pl.col("n") > 0).to_dicts():
            rows = (row["from"] <= p) & (p < row["to"])
            means = [dense.average(v, survey["w"], rows) for v in (p, survey["event"])]
            assert [row["n"], row["predicted"], row["observed"]] == pytest.approx(
                [rows.sum(), *means]
            )
    table = design.glm("I(1000 * y) ~ x").observed_vs_predicted()
    assert 3 < len(table) <= 10 and (table["from"] % 100 == 0).all()
    assert design.glm("y ~ 1").observed_vs_predicted()["n"].to_list() == [len(p)]


@pytest.fixture(scope="module")
def cluster_sample():
    """A population of 3 strata of 30 PSUs, and all the rows of 6, 7 and 8 of those."""
    random = np.random.default_rng(0)
    cluster = np.repeat(np.arange(90), random.integers(2, 7, 90))
    x = random.uniform(0, 2, len(cluster))
    population = pl.DataFrame({"h": cluster // 30, "u": cluster % 30, "x": x, "size": 30})
    y = np.exp(x) * (1 + cluster // 30 / 4) + random.normal(0, 0.5, len(x))
    return population, population.with_columns(y=y).filter(pl.col("u") < 6 + pl.col("h"))


@pytest.mark.parametrize("condition", ["TRUE", "x > 0.5"])
@pytest.mark.parametrize("adjust", [False, True])
@pytest.mark.parametrize("kind", ["combined", "separate"])
def test_assisted_totals_follow_hungs_formulas(cluster_sample, kind, adjust, condition):
    population, sample = cluster_sample
    design = sd.Design(sample, strata="h", psu="u", fpc="size").where(condition)
    fit = design.nls("y ~ a * exp(b * x)", start={"a": 1, "b": 0})
    a, b = fit.table["estimate"]
    inside = pl.sql_expr(condition)
    f = a * (b * pl.col("x")).exp() * inside
    known = population.group_by("h").agg(f.sum().alias("f")).sort("h")["f"].to_numpy()
    psus = sample.group_by("h", "u").agg(y=(pl.col("y") * inside).sum(), f=f.sum())
    strata = [psus.filter(h=h)["y", "f"].to_numpy() for h in range(3)]
    n = np.array([len(one) for one in strata])
    covariances = (
        np.array([np.cov(one.T) for one in strata]) * (900 * (1 - n / 30) / n)[:, None, None]
    )
    pooled = covariances if kind == "separate" else covariances.sum(axis=0)[None].repeat(3, axis=0)
    slope = pooled[:, 0, 1] / pooled[:, 1, 1]
    y_hat, f_hat = 30 * np.array([one.mean(axis=0) for one in strata]).T
    left = covariances[:, 0, 0] - 2 * slope * covariances[:, 0, 1] + slope**2 * covariances[:, 1, 1]
    total, se = (
        (y_hat + slope * (known - f_hat)).sum(),
        np.sqrt(left @ ((n - 1) / (n - 1 - 2 * adjust))),
    )

    table = fit.assisted_total(population, kind=kind, adjust=adjust).table
    count = population.filter(inside).n_unique(["h", "u"])
    assert table["term"].to_list() == ["total", "mean_per_psu"]
    doubtful = kind == "separate" and not adjust
    assert all(
        f"as few as {n.min()} PSUs" in note if doubtful else not note for note in table["note"]
    )
    assert_close(table["estimate", "se"].to_numpy(), [[total, se], [total / count, se / count]])


def test_the_population_stays_in_the_engine(cluster_sample, fetched):
    design = sd.Design(cluster_sample[1], strata="h", psu="u", fpc="size")
    fit, sizes = design.glm("y ~ x", family="gaussian", link="log"), []
    for rows in (1_000, 1_000_000):
        fetched.clear()
        found = fit.assisted_total(
            sd.query(f"SELECT range % 3 AS h, range % 2 AS x FROM range({rows})"), kind="separate"
        )
        sizes.append(sum(fetched))
    assert sizes[0] == sizes[1] and found.table["term"].to_list() == ["total"]
    assert "frame and the weighted sample differ" in found.table["note"][0]


def test_bad_populations(cluster_sample):
    population, sample = cluster_sample
    design = sd.Design(sample, strata="h", psu="u", fpc="size")
    fit, separate = design.glm("y ~ x"), {"kind": "separate"}
    pairs = sd.Design(sample.filter(pl.col("u") < 2), strata="h", psu="u", fpc="size").glm("y ~ x")
    for fitted, frame, options, message in [
        (fit, population.drop("x"), {}, "In the population: There is no column 'x'"),
        (
            fit,
            population.with_columns(x=pl.when(pl.col("h") > 0).then("x")),
            {},
            "have no prediction",
        ),
        (fit, population.clear(), {}, "no rows"),
        (
            fit,
            population.filter(pl.col("h") > 0),
            separate,
            "stratum 0 has no rows in the population",
        ),
        (
            design.where("h > 0 OR x > 9").glm("y ~ x"),
            population.with_columns(x=10),
            separate,
            "in the sample",
        ),
        (pairs, population, separate, "needs 3 PSUs in each stratum, but the stratum h = 0 has 2"),
        (pairs, population, {"adjust": True}, "needs 4 PSUs"),
        (fit, population, {"kind": "ratio"}, "'separate'"),
    ]:
        with pytest.raises(sd.SvyduckError, match=message):
            fitted.assisted_total(frame, **options)


def test_what_does_not_apply_is_refused_by_name(design, logistic):
    solved, table = design.solve("y - m", start={"m": 0}), design.loglinear("side + event")
    new = pl.DataFrame({"x": [1.0, 2.0], "group": ["a", "new"]})
    for call, message in [
        (lambda: logistic.predict(new), "'group' has the category 'new'.*knows 'a', 'b', 'c'"),
        (
            lambda: logistic.predict(new.with_columns(group=1)),
            "'group' is integer here, but was text",
        ),
        (
            lambda: design.glm("y ~ C(event)").predict(pl.DataFrame({"event": [0.5]})),
            "category '0.5'",
        ),
        (lambda: logistic.predict(new, scale="odds"), "'link'"),
        (logistic.r_squared, "r_squared does not apply to a binomial model"),
        (lambda: logistic.intervals("wald"), "'score'"),
        (lambda: logistic.observed_vs_predicted(breaks=[0.5, 0.2]), "rising"),
        (lambda: logistic.bic(design.glm("event ~ x", family="binomial")), r"lacks 'group\[T.b\]'"),
        (
            lambda: logistic.bic(design.glm("event ~ x + group + ln(x)", family="binomial")),
            "same response",
        ),
        (lambda: design.glm("y ~ 1").bic(design.glm("z ~ x")), "same response"),
        (lambda: logistic.bic("event ~ x"), "fitted model"),
        (lambda: solved.test("m"), "method='wald'"),
        (lambda: solved.intervals("likelihood"), "'score'"),
        (solved.aic, "needs a likelihood"),
        (lambda: solved.predict(new), "predict does not apply to estimating equations"),
        (solved.observed_vs_predicted, "does not apply"),
        (design.solve("y", start={"t": 0}, equals="t").compare_unweighted, "With equals"),
        (table.compare_unweighted, "log-linear"),
    ]:
        with pytest.raises(sd.SvyduckError, match=message):
            call()
