"""Response rates, correspondence analysis, imputation, variance functions, and their plots."""

import io
import sys

import dense
import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats
from surveys import assert_close

import svyduck as sd


@pytest.fixture
def ax():
    return Figure().subplots()


def test_response_rates_and_their_box_plot(survey, design, ax):
    rates = design.response_rates("z < 0.7", by="group")
    member, responded = dense.indicators(survey["group"]), survey["z"] < 0.7
    value, z = dense.linearized(lambda w: (w * responded) @ member / (w @ member), survey["w"])
    assert_close(rates.cov, dense.total_covariance(z, survey.levels))
    assert_close(rates.table["respondents"], responded @ member)
    layers = rates.plot(ax=ax).patches
    assert_close([layer.get_width() for layer in layers], [*value, *(1 - value)])
    assert_close([layer.get_height() for layer in layers[:3]], member.sum(axis=0))
    with pytest.raises(sd.DesignError, match="coalesce"):
        design.response_rates("nullif(event, 0)")


def test_correspondence_scores_have_the_greatest_correlation(survey, design, ax):
    found = design.crosstab("h1", "group").correspondence()
    members = [dense.indicators(survey[name]) for name in ("h1", "group")]
    cells = members[0].T @ (members[1] * survey["w"][:, None])
    chi_square = stats.chi2_contingency(cells).statistic
    assert_close(found.shares, cells.sum() * found.correlations**2 / chi_square)
    assert found.shares.sum() == pytest.approx(1) and found.shares[0] > found.shares[1]
    scores = np.split(found.table["score1", "score2"].to_numpy(), [12])
    rows = np.hstack([member @ own for member, own in zip(members, scores, strict=True)])
    between = np.kron([[0, 1], [1, 0]], np.diag(found.correlations))
    assert np.allclose(np.cov(rows.T, aweights=survey["w"], ddof=0), np.eye(4) + between)
    x, y = found.plot(ax=ax, dimension=2).lines[1].get_data()
    assert_close([x, y], np.outer([1, found.correlations[1]], scores[0][:, 1]))
    with pytest.raises(sd.SvyduckError, match="from 1 to 2"):
        found.plot(dimension=3)
    with pytest.raises(sd.SvyduckError, match="one table to analyse"):
        design.crosstab("side", "group", by="event").correspondence()


def with_gaps(survey):
    return survey.frame.with_columns(pl.when(pl.col("z") < 0.7).then(pl.col("y", "side")))


def values(design):
    return (
        design.total("y", by=["x", "group", "side"])
        .table.join(design.total("1", by="x").table.select("x", w="estimate"), on="x")
        .select("x", "group", "side", y=(pl.col("estimate") / pl.col("w")).round(9))
    )


def test_imputation_copies_from_one_donor_in_the_class_in_any_row_order(survey):
    frame = with_gaps(survey)
    options = {"by": "group", "count": 2, "seed": 3}
    first, second = map(values, survey.design(frame).impute(["y", "side"], **options))
    known = frame.drop_nulls().select("x", "group", "side", pl.col("y").round(9))
    assert len(first) == len(frame) and set(known.rows()) <= set(first.rows())
    assert set(first.drop("x").rows()) == set(known.drop("x").rows())
    assert not first.equals(second)
    assert values(survey.design(frame.reverse()).impute(["y", "side"], **options)[0]).equals(first)


def test_donors_count_by_weight_and_vary_as_the_bayesian_bootstrap_says():
    donors, recipients, count = 20, 2000, 30
    y = [1.0, 0.0] * (donors // 2) + [None] * recipients
    frame = pl.DataFrame({"y": y, "w": [3 if v else 1 for v in y], "lost": [v is None for v in y]})
    designs = sd.Design(frame, weight="w").impute("y", count=count, seed=0)
    shares = np.array([one.where("lost").mean("y").table["estimate"][0] for one in designs])
    ones, zeros = np.random.default_rng(0).gamma(donors / 2, size=(2, 100_000))
    assert stats.ks_2samp(shares, 3 * ones / (3 * ones + zeros)).pvalue > 0.01


def test_imputation_keeps_to_the_domain_and_the_design(survey):
    design = survey.design(with_gaps(survey)).poststratify("event", {0: 5, 1: 5})
    for one in design.replicate("jackknife").where("x > 0").impute("y", count=2, seed=1):
        found = one.quantile("y", [0, 1]).table
        donors = survey["y"][(survey["x"] > 0) & (survey["z"] < 0.7)]
        assert found["estimate"].to_list() == [donors.min(), donors.max()]
        assert found["n"][0] == (survey["x"] > 0).sum()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"y": "y", "by": "z < 0.7"}, "class z < 0.7 = False has no row with a value of 'y'"),
        ({"y": "y + 1"}, "no column 'y \\+ 1'"),
        ({"y": "y", "count": 1}, "from 2 to"),
    ],
)
def test_imputation_refuses_by_name(survey, options, words):
    with pytest.raises(sd.SvyduckError, match=words):
        survey.design(with_gaps(survey)).impute(**options)[0].mean("y")


def test_variance_functions_are_least_squares_fits(design, ax):
    results = [design.total("event", by=by, deff="wr") for by in ("h1", ["group", "side"], "count")]
    rows = pl.concat([one.table["estimate", "se", "deff"] for one in results])
    rows = rows.filter(pl.all_horizontal(pl.all() > 0))
    split = rows["deff"].median()
    log, power = (sd.gvf(results, model=model, split=split) for model in ("log", "power"))
    for k, part in enumerate([pl.col("deff") <= split, pl.col("deff") > split]):
        x, se, _ = rows.filter(part).to_numpy().T
        line = stats.linregress(np.log(x), np.log(se / x))
        assert_close(log.table.row(k)[1:], [len(x), line.intercept, line.slope, line.rvalue**2])
        assert log.predict(50)["se"][k] == pytest.approx(
            np.exp(line.intercept) * 50 ** (1 + line.slope)
        )
        (a, b), _ = optimize.curve_fit(lambda x, a, b: a * x**b, x, se / x, [1, -0.5], ftol=1e-14)
        explained = 1 - np.mean((se / x - a * x**b) ** 2) / np.var(se / x)
        assert_close(power.table.row(k)[2:], [a, b, explained], 1e-5)
        assert power.predict([50])["cv"][k] == pytest.approx(a * 50**b, 1e-5)
    assert sum(len(line.get_xdata()) for line in log.plot(ax=ax).lines[::2]) == len(rows)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda e: sd.gvf(e, split=2), "deff='wr'"),
        (lambda e: sd.gvf(e.table.head(2)), "needs three"),
        (lambda e: sd.gvf(e, model="cubic"), "'log', 'power'"),
        (lambda e: sd.gvf(e).predict(0), "above zero"),
    ],
)
def test_variance_functions_refuse_by_name(design, call, words):
    with pytest.raises(sd.SvyduckError, match=words):
        call(design.total("event", by="h1"))


def test_a_plot_shows_each_estimate_with_its_limits(design, ax):
    means = design.mean("y", by=["group", "side"])
    assert means.plot(ax=ax) is ax
    for k, side in enumerate(["left", "right"]):
        own = means.table.filter(side=side)
        assert_close(ax.lines[k].get_xdata(), own["estimate"])
        assert_close(np.array(ax.collections[k].get_segments())[:, :, 0], own["lower", "upper"])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["left", "right"]


def test_plots_keep_text_as_text_and_pass_over_nulls(design):
    odd = "['$\\frac{$', '_b', NULL][count % 3 + 1]"
    for result in (
        design.mean("if(count % 3 = 1, NULL, y)", by=[odd, "side"]),
        design.proportion("side", by=["event", odd]),
        design.glm(f"y ~ C({odd}) + x + I(2 * x)"),
        design.response_rates("event", by=odd),
        design.crosstab(odd, "group").correspondence(),
    ):
        figure = Figure()
        result.plot(ax=figure.subplots())
        figure.savefig(picture := io.BytesIO(), format="svg")
        assert b"$\\frac{$" in picture.getvalue()


def test_a_plot_without_matplotlib_says_what_to_install(design, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(sd.SvyduckError, match="extra 'plot'"):
        design.mean("y").plot()


def test_a_hot_deck_warns_of_its_errors_where_there_are_clusters(survey):
    frame = survey.frame.with_columns(y=pl.when(pl.col("z") > 0.3).then("y"))
    for psu in ("u1", None):
        filled = sd.pool(survey.design(frame, psu=psu).impute("y", count=2, seed=1))
        assert ("donors come from any PSU" in repr(filled.mean("y"))) == (psu is not None)
