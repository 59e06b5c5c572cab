"""Every estimator on every kind of design, against that design's own definition of variance."""

import re
from dataclasses import replace
from pathlib import Path

import dense
import numpy as np
import pytest
from definitions import ESTIMATORS
from design_cases import form_of, second_phase, two_phase
from polars.testing import assert_frame_equal
from scipy import stats
from surveys import assert_close, make_survey

import svyduck as sd
from svyduck.designs import request
from svyduck.engines.duckdb_session import DuckDBSession
from svyduck.models import cells, model_rows


def logistic(s, w):
    x = np.column_stack([np.ones(len(w)), s["x"], s["side"] == "right"])
    return dense.newton(lambda b: x.T @ (w * (s["event"] - 1 / (1 + np.exp(-x @ b)))), [0, 0, 0])


def curve(s, w):
    def equations(t):
        e = np.exp(t[1] * s["x"])
        return np.array([e, t[0] * s["x"] * e]) @ (w * (s["y"] - t[0] * e))

    return dense.newton(equations, [3, 0.1])


def line(s, w):
    x = np.column_stack([np.ones(len(w)), s["x"]])
    return np.linalg.solve(x.T @ (x * w[:, None]), x.T @ (w * s["y"]))


def grouped(name):
    call, definition = ESTIMATORS[name]

    def statistic(s, w):
        groups = [s["side"] == side for side in ("left", "right")]
        return np.concatenate([definition(s, w * g, (g & (s["used"] != 0)).sum()) for g in groups])

    return lambda d: call(d, by="side"), statistic


EVERY = {name: grouped(name) for name in ESTIMATORS} | {
    "glm": (lambda d: d.glm("event ~ x + side", family="binomial"), logistic),
    "nls": (lambda d: d.nls("y ~ a * exp(b * x)", start={"a": 1, "b": 0}), curve),
    "solve": (
        lambda d: d.solve(["y", "y - m"], start={"t": 1, "m": 0}, equals=["exp(t)", 0]),
        lambda s, w: np.array([np.log(w @ s["y"]), dense.average(s["y"], w)]),
    ),
    "compare_unweighted": (
        lambda d: d.glm("y ~ x").compare_unweighted(),
        lambda s, w: line(s, w) - line(s, s["times"] * (s["used"] != 0)),
    ),
}


@pytest.mark.parametrize("name", EVERY)
def test_every_estimator_on_every_design(case, name):
    call, statistic = EVERY[name]
    columns = {column: case.frame[column].to_numpy() for column in case.frame.columns}
    inside = columns["z"] > 0.05
    columns["used"] = case.final(case.w) * inside
    estimate, covariance = case.truth(
        lambda w: statistic(columns | {"times": case.times(w)}, case.final(w) * inside)
    )
    result = call(case.design.where("z > 0.05"))
    assert_close(result.table["estimate"], estimate, 1e-7)
    assert_close(result.table["se"], np.sqrt(np.diag(covariance)), 2e-6)
    assert_close(result.cov, covariance, 1e-5)


def test_the_routes_for_large_files_on_every_design(case, tmp_path, monkeypatch):
    """With no copy of the rows, and with the rows summed into cells."""
    calls = [
        lambda d: d.mean("y", by="side"),
        lambda d: d.glm("event ~ x + side", family="binomial"),
        lambda d: d.glm("event ~ group + side", family="binomial"),
        lambda d: d.glm("amount ~ group + side", family="gamma", link="log"),
    ]
    wanted = [call(case.design.where("z > 0.05")).table for call in calls]
    spec, path = case.design._specs[0], tmp_path / "a.parquet"
    spec.source.data.write_parquet(path)
    design = case.design._changed(replace(spec, source=sd.read(path))).where("z > 0.05")
    design.describe()
    monkeypatch.setattr(DuckDBSession, "fits", lambda session, size: False)
    monkeypatch.setattr(request, "FEWEST_UNCOPIED", 0)
    monkeypatch.setattr(model_rows, "PILOT_ROWS", 20)
    monkeypatch.setattr(cells, "ROWS_PER_CELL", 3)
    for call, table in zip(calls, wanted, strict=True):
        result, figures = call(design), ["estimate", "se", "df", "n"]
        assert_frame_equal(result.table[figures], table[figures], rel_tol=1e-5)
    assert (case.form is None) == any("svyduck_patterns" in sql for sql in result.sql)


def test_what_is_built_on_them_works_on_every_design(case):
    design, linear = case.design, case.design.glm("y ~ x")
    share = design.mean("y <= 3").table
    median = design.quantile("y", share["estimate"][0], rule="step").table.row(0, named=True)
    y, w = case.frame["y"].to_numpy(), case.final(case.w)
    limits = [dense.quantile(y[w > 0], w[w > 0], share[side][0]) for side in ("lower", "upper")]
    assert [median["lower"], median["upper"]] == pytest.approx(limits)

    table = design.crosstab("side", "event")
    assert_close(design.loglinear("side * event").cells().cov, table.cov, 1e-6)
    mean = design.mean("event").table
    fit = design.goodness_of_fit("event", {0: 0.5, 1: 0.5}, method="wald")
    assert fit.statistic == pytest.approx(((mean["estimate"][0] - 0.5) / mean["se"][0]) ** 2)
    ranks, means = design.ranktest("event", "side", ranks="fixed"), design.ttest("event", "side")
    assert ranks.p_value == pytest.approx(means.table["p_value"][0])
    assert linear.test("x").p_value == pytest.approx(linear.table["p_value"][1])
    assert 0 < table.test().p_value < 1
    assert design.describe().total_weight == pytest.approx(w.sum())


def test_a_fit_s_follow_ups_on_every_design(case):
    fit, final = case.design.glm("y ~ x"), case.final(case.w)
    x, y = case.frame["x"].to_numpy(), case.frame["y"].to_numpy()
    a, b = line({"x": x, "y": y}, final)
    mu = a + b * x

    def truth(statistic):
        return case.truth(lambda w: statistic(case.final(w)))

    squares = (y - mu) ** 2, (y - dense.average(y, final)) ** 2
    estimate, variance = truth(lambda w: 1 - w @ squares[0] / (w @ squares[1]))
    assert_close(
        fit.r_squared().table["estimate", "se"].row(0), [*estimate, variance.item() ** 0.5], 1e-6
    )

    totals, covariance = truth(lambda w: np.array([w @ y, w @ mu]))
    slope = covariance[0, 1] / covariance[1, 1]
    variance = covariance[0, 0] - slope * covariance[0, 1]
    total = fit.assisted_total(case.frame).table["estimate", "se"].row(0)
    assert_close(total, [totals[0] + slope * (mu.sum() - totals[1]), variance**0.5], 1e-6)

    limits = fit.intervals("score", terms="x").table.row(0, named=True)
    t = stats.t.ppf(0.975, limits["df"])
    for limit, sign in ((limits["lower"], 1), (limits["upper"], -1)):
        residual = y - limit * x - dense.average(y - limit * x, final)
        terms = (x - dense.average(x, final)) * residual
        score, variance = truth(lambda w, terms=terms: w @ terms)
        assert score.item() / variance.item() ** 0.5 == pytest.approx(sign * t, rel=1e-4)


def test_the_estimator_on_the_architecture_page(case):
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")
    [source] = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert len(source.splitlines()) < 40
    exec(source, example := {"__name__": __name__})
    y, side = case.frame["amount"].to_numpy(), case.frame["side"].to_numpy()

    def harmonic_means(w):
        return np.array(
            [1 / dense.average(1 / y, case.final(w), side == s) for s in ("left", "right")]
        )

    estimate, covariance = case.truth(harmonic_means)
    result = case.design._estimates(example["HarmonicMean"]("amount"), "side", 0.95)
    assert_close(result.table["estimate"], estimate, 1e-7)
    assert_close(result.cov, covariance, 1e-5)


@pytest.mark.parametrize("poisson", [False, True])
def test_a_first_phase_total_takes_its_variance_from_the_whole_first_phase(poisson):
    survey, case = make_survey(fpc=True), two_phase(poisson, fpc=True)
    w, x, y, q = survey["w"], survey["amount"], survey["y"], form_of(survey)
    selected, p, joint = second_phase(survey, poisson)
    ratio = case.w @ y / (case.w @ x)
    residual, known = case.w * (y - ratio * x) * (w @ x) / (case.w @ x), ratio * w * x
    cross = 2 * residual @ (q * np.outer(p, p) / joint) @ (known * selected / p)
    variance = residual @ case.form @ residual + cross + known @ q @ known
    general = case.design.estimate(
        ["sum(y) / sum(amount) * phase1_sum(amount)", "phase1_sum(amount)"]
    )
    for result in (case.design.ratio("y", "amount", total="phase1"), general):
        assert result.table["estimate", "se"].row(0) == pytest.approx(
            (ratio * w @ x, variance**0.5)
        )
    assert general.cov[1, 1] == pytest.approx(survey.design().total("amount").cov.item())
    for call in (
        lambda d: d.estimate("phase1_sum(y)"),
        lambda d: d.where("event").ratio("y", "amount", total="phase1"),
    ):
        with pytest.raises(sd.DesignError, match="known for the whole first phase"):
            call(case.design)
