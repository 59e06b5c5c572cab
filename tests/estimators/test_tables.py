import dense
import numpy as np
import polars as pl
import pytest
from scipy import special, stats
from surveys import assert_close, make_survey

import svyduck as sd


def counted(counts):
    """A simple random sample with these cell counts."""
    counts = np.array(counts)
    cells = np.repeat(np.indices(counts.shape).reshape(counts.ndim, -1), counts.ravel(), axis=1)
    return sd.Design(pl.DataFrame(dict(zip("abc", cells, strict=False))), weight="1")


def test_in_a_simple_sample_the_design_effects_vanish():
    counts = np.array([[30, 12, 9], [14, 25, 10]])
    test, n = counted(counts).crosstab("a", "b").test(tail="first-order"), counts.sum()
    assert test.design_effects == pytest.approx([n / (n - 1)] * 2)
    pearson = stats.chi2_contingency(counts).statistic
    assert test.p_value == pytest.approx(stats.chi2.sf(pearson * (n - 1) / n, 2))
    ratio = stats.chi2_contingency(counts, lambda_="log-likelihood").statistic
    assert counted(counts).loglinear("a * b").test("b:a").statistic == pytest.approx(
        ratio * (n - 1) / n / 2
    )


@pytest.mark.parametrize("counts", [[[30, 0, 9], [14, 25, 10]], [[9, 0, 0], [0, 8, 0], [0, 0, 7]]])
def test_empty_cells_keep_their_rows_and_the_tests_work(counts):
    counts = np.array(counts)
    design, n = counted(counts), counts.sum()
    table = design.crosstab("a", "b")
    assert_close(table.table["estimate"], counts.ravel() / n)
    pearson = table.test()
    assert pearson.statistic * sum(pearson.design_effects) == pytest.approx(
        stats.chi2_contingency(counts).statistic
    )

    fit = design.loglinear("a * b")
    assert_close(fit.cells().table["estimate"], counts.ravel() / n)
    assert_close(fit.cells().table["se"], table.table["se"])
    assert "empty cells" in fit.table["note"].drop_nulls()[0]
    test = fit.test("a:b")
    expected = stats.contingency.expected_freq(counts)
    ratio = 2 * special.xlogy(counts, counts / expected).sum()
    assert test.statistic * sum(test.design_effects) == pytest.approx(ratio)
    assert (
        len(test.design_effects)
        == len(pearson.design_effects)
        == np.prod(np.array(counts.shape) - 1)
    )
    assert fit.anova()["p_value"][-1] == pytest.approx(test.p_value)
    with pytest.raises(sd.SvyduckError, match="method='lrt'"):
        fit.test("a:b", method="wald")


def test_a_fit_with_zeros_although_no_margin_is_empty():
    counts = np.array([[[0, 5], [7, 3]], [[4, 6], [8, 0]]])
    cells = counted(counts).loglinear("(a + b + c)^2").cells().table
    assert_close(cells["estimate"], counts.ravel() / counts.sum())
    assert cells["note"].is_not_null().to_list() == (counts.ravel() == 0).tolist()


@pytest.mark.parametrize("clustered", [True, False])
def test_a_loglinear_model_has_the_closed_form_of_conditional_independence(clustered):
    survey = make_survey(clustered=clustered)
    a, b, c = (np.unique(survey[v], return_inverse=True)[1] for v in ("group", "side", "event"))
    cells = np.eye(12)[4 * a + 2 * b + c]

    def fitted(w):
        p = (w @ cells).reshape(3, 2, 2) / w.sum()
        return (p.sum(1, keepdims=True) * p.sum(0, keepdims=True) / p.sum((0, 1))).ravel()

    estimate, z = dense.linearized(fitted, survey["w"])
    found = survey.design().loglinear("group + side + event + event:(group + side)").cells()
    assert found.table.columns[:3] == ["group", "side", "event"]
    assert_close(found.table["estimate"], estimate)
    assert_close(found.cov, dense.total_covariance(z, survey.levels))


@pytest.mark.parametrize("method", ["lrt", "wald"])
def test_a_loglinear_model_is_the_logistic_one(design, method):
    table = design.loglinear("group * side + event + event:group + event:side")
    logistic = design.glm("event ~ group + side", family="binomial")
    assert_close(
        table.table["estimate", "se"][-3:].to_numpy(), logistic.table["estimate", "se"][1:], 1e-6
    )
    assert table.test("group:event", method=method, null=0.1).p_value == pytest.approx(
        logistic.test("group", method=method, null=0.1).p_value, rel=1e-5
    )


def test_goodness_of_fit(survey, design):
    shares = np.array([0.3, 0.25, 0.4, 0.05])
    cells = np.array([survey["group"] == g for g in "abcd"]).T  # the sample has no d
    p, z = dense.linearized(lambda w: w @ cells / w.sum(), survey["w"])
    n, covariance = len(z), dense.total_covariance(z, survey.levels)
    effects = np.linalg.eigvalsh(n * covariance / np.sqrt(np.outer(shares, shares)))[:0:-1]
    for scale in (1, 2000):
        test = design.goodness_of_fit("group", dict(zip("abcd", shares * scale, strict=True)))
        assert test.design_effects == pytest.approx(effects)
        assert test.statistic == pytest.approx(
            n * ((p - shares) ** 2 / shares).sum() / effects.sum()
        )
    mean = design.mean("event").table
    wald = design.goodness_of_fit("event", {1: 0.4, 0: 0.6}, method="wald")
    assert wald.statistic == pytest.approx(((mean["estimate"][0] - 0.4) / mean["se"][0]) ** 2)


@pytest.mark.parametrize("clustered", [True, False])
def test_rank_tests_with_ties_and_unequal_weights(clustered):
    survey = make_survey(clustered=clustered)
    y, first, inside = survey["count"], survey["side"] == "left", survey["z"] > 0.2
    below = ((y[:, None] > y) + (y[:, None] == y) / 2) * inside
    design = survey.design().where("z > 0.2")

    def wald(statistic):
        value, z = dense.linearized(lambda w: statistic(w * inside), survey["w"])
        return value @ np.linalg.solve(dense.total_covariance(z, survey.levels), value) / len(value)

    binder = wald(lambda w: (w * first) @ (below @ w - w.sum() / 2))
    assert design.ranktest("count", "side").statistic == pytest.approx(binder)
    ranks = below @ survey["w"]
    kruskal = wald(
        lambda w: np.diff([dense.average(ranks, w, survey["group"] == g) for g in "abc"])
    )
    test = design.ranktest("count", "group", ranks="fixed")
    assert test.p_value == pytest.approx(stats.f.sf(kruskal, 2, design.describe().df))


def test_an_enum_is_ranked_in_its_order(survey):
    frame = survey.frame.with_columns(pl.col("group").cast(pl.Enum(["b", "c", "a"])))
    coded = survey.design().ranktest("list_position(['b', 'c', 'a'], \"group\")", "side")
    assert survey.design(frame).ranktest("group", "side").statistic == pytest.approx(
        coded.statistic
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.crosstab("side", "SIDE"), "different variables"),
        (lambda d: d.crosstab("side", "z > 2").test(), "'z > 2' has one category"),
        (lambda d: d.crosstab("side", "nullif(z, z)"), "missing in the whole domain"),
        (
            lambda d: d.crosstab("side", "event", by="group").correspondence(),
            "one for each by= group",
        ),
        (lambda d: d.crosstab("side", "event").test(method="lrt"), "'pearson'"),
        (lambda d: d.where("h1 = 0 AND u1 = 0").crosstab("side", "event").test(), "degrees of"),
        (lambda d: d.goodness_of_fit("group", {"a": 0.5, "b": 0.5}), "category 'c'"),
        (lambda d: d.goodness_of_fit("side", {"left": 0.5, "right": 0.6}), "sum to 1.1"),
        (lambda d: d.goodness_of_fit("side", {"left": 1, "right": 0}), "above zero"),
        (lambda d: d.goodness_of_fit("event", {0: 0.5, 1: 0.3, "1": 0.2}), "named twice"),
        (lambda d: d.loglinear("x + y + z"), "limit is 200,000"),
        (lambda d: d.loglinear("0 + side"), "not a log-linear model"),
        (lambda d: d.loglinear("side + event").test("side:event"), "not a term"),
        (lambda d: d.ranktest("y", "group"), "ranks='fixed'"),
        (lambda d: d.ranktest("y", "z > 2"), "has 1"),
        (lambda d: d.ranktest("1", "side"), "one value"),
        (lambda d: d.ranktest("group", "side"), "is text"),
    ],
)
def test_bad_requests(design, call, message):
    with pytest.raises(sd.SvyduckError, match=message):
        call(design)
