import dense
import duckdb
import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from scipy import optimize, special, stats
from smooth_functions import SMOOTH
from surveys import assert_close, make_survey, surveys

import svyduck as sd
from svyduck.engines.templates import layered
from svyduck.expressions.calculus import derivative
from svyduck.expressions.row_functions import RowFunctionReader
from svyduck.models.equations import program

KINKED = [
    "greatest(a, b, a * b) ^ 3",
    "least(a ^ 2, b)",
    "CASE WHEN a < b THEN b ^ 2 ELSE a * b END",
]
KINKED += [
    "(a > b OR NOT a >= 0.5) * 0 + (a <= b)::INT * (a - b) ^ 2",
    "(0 / b) ^ a + sqrt(0 * a) + a * b",
]


@pytest.mark.parametrize("text", SMOOTH + KINKED)
def test_first_and_second_derivatives_in_sql_match_finite_differences(text):
    node = RowFunctionReader(["a", "b"], lambda *_: "pi()").read(text)

    def in_sql(node, theta):
        rows = layered("(SELECT 1)", program.layers_at({"value": node}, theta))
        return duckdb.execute(f"SELECT value FROM {rows}").fetchall()[0][0]

    theta = np.array([0.3, 0.8])
    frame = pl.DataFrame({"a": [0.3] * 2, "b": 0.8})
    assert in_sql(node, theta) == pytest.approx(
        sd.Design(frame, weight="1").mean(text).table["estimate"][0]
    )
    for function in (node, derivative(node, 0), derivative(node, 1)):
        for j, h in enumerate(1e-6 * np.eye(2)):
            difference = (in_sql(function, theta + h) - in_sql(function, theta - h)) / 2e-6
            assert in_sql(derivative(function, j), theta) == pytest.approx(
                difference, rel=1e-6, abs=1e-8
            )


LOGISTIC = [
    f"{x} * (event - 1 / (1 + exp(-(a + b * x + c * (side = 'right')))))"
    for x in ("1", "x", "(side = 'right')")
]


@settings(max_examples=10)
@given(surveys)
def test_the_logistic_score_equations_reproduce_glm(survey):
    design = survey.design().where("z > 0.1")
    solved = design.solve(LOGISTIC, start={"a": 0, "b": 0, "c": 0})
    fit = design.glm("event ~ x + side", family="binomial")
    assert_close(solved.table["estimate"], fit.table["estimate"])
    assert_close(solved.cov, fit.cov, 1e-6)
    assert solved.table["n", "df"].equals(fit.table["n", "df"])


def test_follow_ups_agree_with_glm_too(design):
    solved = design.solve(LOGISTIC, start={"a": 3, "b": -2, "c": 0})
    fit = design.glm("event ~ x + side", family="binomial")
    assert solved.test("B", method="wald").p_value == pytest.approx(
        fit.test("x", method="wald").p_value
    )
    for follow in (lambda f: f.intervals("score"), lambda f: f.compare_unweighted()):
        assert_close(
            follow(solved).table["lower", "upper"].to_numpy(),
            follow(fit).table["lower", "upper"],
            1e-5,
        )


def sandwich(terms, theta, survey):
    w = survey["w"]
    steps = 1e-6 * np.eye(len(theta))
    jacobian = np.array([w @ (terms(theta + h) - terms(theta - h)) / 2e-6 for h in steps]).T
    bread = np.linalg.inv(jacobian)
    return bread @ dense.total_covariance(terms(theta) * w[:, None], survey.levels) @ bread.T


@pytest.mark.parametrize("pilot", [10**9, 50])
def test_a_two_step_estimator_whose_outcome_is_missing_for_some(survey, monkeypatch, pilot):
    monkeypatch.setattr(program, "PILOT_ROWS", pilot)
    frame = survey.frame.with_columns(y=pl.when(pl.col("event") == 1).then("y"))
    p = "(1 / (1 + exp(-(a + b * x))))"
    equations = [
        f"event - {p}",
        f"x * (event - {p})",
        f"CASE WHEN event THEN (y - m) / {p} ELSE 0 END",
    ]
    fit = survey.design(frame).solve(equations, start={"a": 0, "b": 0, "m": 0})

    def terms(theta):
        r, p = survey["event"], special.expit(theta[0] + theta[1] * survey["x"])
        return np.column_stack([r - p, survey["x"] * (r - p), r * (survey["y"] - theta[2]) / p])

    theta = optimize.root(lambda t: survey["w"] @ terms(t), np.zeros(3), tol=1e-13).x
    assert_close(fit.table["estimate"], theta)
    assert_close(fit.cov, sandwich(terms, theta, survey), 1e-6)
    assert fit.table["n"][0] == len(frame)


def test_a_robust_mean_with_kinks(survey, design):
    def terms(theta):
        return np.clip(survey["y"] - theta[0], -1, 1)[:, None]

    theta = np.array([optimize.brentq(lambda m: survey["w"] @ terms([m])[:, 0], 0, 9)])
    for text in (
        "least(greatest(y - m, -1), 1)",
        "CASE WHEN abs(y - m) < 1 THEN y - m ELSE (y - m) / abs(y - m) END",
    ):
        assert_close(design.solve(text, start={"m": 2}).cov, sandwich(terms, theta, survey), 1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_parameter_that_is_only_squared_keeps_its_sign(design, sign):
    fit = design.solve(["y - m", "(y - m) ^ 2 - s ^ 2"], start={"m": 0, "s": sign})
    same = design.estimate(["avg(y)", f"{sign} * sqrt(avg(y * y) - avg(y) ^ 2)"])
    assert_close(fit.table["estimate"], same.table["estimate"])
    assert_close(fit.cov, same.cov, 1e-6)
    assert design.solve("y - m", start={"m": -1}).table["estimate"][0] > 0


def test_equals_and_equations_without_data(design):
    fit = design.solve(
        ["y", "1", "r - exp(t) / s"], start={"t": 0, "s": 1, "r": 0}, equals=["exp(t)", "s", 0]
    )
    same = design.estimate(["ln(sum(y))", "count(*)", "avg(y)"])
    assert_close(fit.table["estimate"], same.table["estimate"])
    assert_close(fit.table["se"], same.table["se"], 1e-6)


@pytest.mark.parametrize("scale", [1e-8, 1e9])
def test_units_do_not_matter(design, scale):
    fit = design.solve([f"y * {scale} - m", f"(y * {scale} - m) ^ 2 - v"], start={"m": 0, "v": 1})
    plain = design.estimate(["avg(y)", "avg(y * y) - avg(y) ^ 2"])
    np.testing.assert_allclose(
        fit.table["se"], plain.table["se"] * np.array([scale, scale**2]), 1e-6
    )


@pytest.mark.parametrize(
    "equations", [["y - a - b * x", "x * (y - a - b * x)"], ["y - b", "x - a"]]
)
def test_a_score_interval_needs_no_pairing_of_equations(design, equations):
    fit = design.solve(equations, start={"a": 0, "b": 0})
    found = fit.intervals("score").table
    assert (
        ((found["upper"] - found["lower"]) / (fit.table["upper"] - fit.table["lower"]))
        .is_between(0.9, 1.2)
        .all()
    )


@pytest.mark.parametrize(
    ("x", "bounded"),
    [("amount", True), ("x + 0.2", True), ("x - 0.02", False), ("x + 0.06", False)],
)
def test_the_score_interval_for_a_ratio_is_fiellers(design, x, bounded):
    totals = design.total(["y", x])
    (top, bottom), t = totals.table["estimate"], stats.t.ppf(0.975, totals.table["df"][0])
    form = np.outer([top, bottom], [top, bottom]) - t**2 * totals.cov
    roots = np.sort(np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]]))
    row = design.solve(f"y - r * ({x})", start={"r": 1}).intervals("score").table.row(0, named=True)
    assert (form[1, 1] > 0) == bounded
    if bounded:
        assert [row["lower"], row["upper"]] == pytest.approx(roots) and row["note"] is None
    else:
        assert row["lower"] is row["upper"] is None
        assert "unbounded" in row["note"]


@pytest.mark.parametrize(
    ("equations", "options", "error", "message"),
    [
        (
            "y - x",
            {"start": {"x": 0}},
            sd.ExpressionError,
            "'x' is a parameter, and 'x' is a column",
        ),
        ("y - Z", {"start": {"Z": 0}}, sd.ExpressionError, "Rename the parameter"),
        ("y - mu", {"start": {"mv": 0}}, sd.ExpressionError, "'mu' is neither"),
        (["y - m", "x - m"], {"start": {"m": 0, "k": 0}}, sd.ExpressionError, "'k' appears in no"),
        (["y - m", "x"], {}, sd.ExpressionError, r"equations \(2\) as parameters in start \(1\)"),
        ("y", {"equals": "m * x"}, sd.ExpressionError, "parameters alone"),
        ("y - m", {"start": {"m": np.nan}}, sd.ExpressionError, "a name and a number"),
        ("y - m", {"start": {"m": 0, "M": 0}}, sd.ExpressionError, "letter case"),
        ("side - m", {}, sd.ExpressionError, "'side' is text"),
        ("avg(y) - m", {}, sd.ExpressionError, "aggregate"),
        ("gamma(m) - y", {}, sd.ExpressionError, "no derivative"),
        ("(y <= m) - 0.5", {}, sd.ExpressionError, "'m' enters through a step.*quantile"),
        ("sign(y - m)", {}, sd.ExpressionError, "'m' enters through a step.*quantile"),
        ("floor(m) - y", {}, sd.ExpressionError, "step function"),
        ("CASE WHEN y < m THEN 1 ELSE -1 END", {}, sd.ExpressionError, "step function"),
        ("(abs(y - m) < 2) * (y - m)", {}, sd.ExpressionError, "step function"),
        ("ln(count) - m", {}, sd.ExpressionError, r"'LN\(count\)' is infinite"),
        ("y - ln(m)", {}, sd.ConvergenceError, "'m' is not finite at the start, m = 0"),
        ("y ^ 2 + exp(m)", {}, sd.ConvergenceError, "'m'.* m = -"),
        ("1 + z + m ^ 2", {"start": {"m": 3}}, sd.ConvergenceError, "'m'.* m = "),
        (
            ["y - a - b", "2 * (y - a - b)"],
            {"start": {"a": 0, "b": 0}},
            sd.ConvergenceError,
            "singular at a = .*'a', 'b'",
        ),
        (
            [f"{v} * ((x > 0) - 1 / (1 + exp(-a - b * x)))" for v in "1x"],
            {"start": {"a": 0, "b": 0}},
            sd.ConvergenceError,
            "'b'",
        ),
    ],
)
def test_bad_equations(design, equations, options, error, message):
    with pytest.raises(error, match=message):
        design.solve(equations, **{"start": {"m": 0}} | options)


CURVES = {
    "a * exp(b * x)": (lambda x, a, b: a * np.exp(b * x), [50, 0.03], [(1, 0), (1, 1), (0, 0)]),
    "a + b * x ^ c": (lambda x, a, b, c: a + b * x**c, [10, 3, 0.5], [(0, 0, 1), (1, 1, 3)]),
    "a / (1 + exp((b - x) / c))": (
        lambda x, a, b, c: a / (1 + np.exp((b - x) / c)),
        [200, 55, 8],
        [(1, 1, 1), (100, 90, 1), (1, 50, 100)],
    ),
    "a * exp(-b * exp(-c * x))": (
        lambda x, a, b, c: a * np.exp(-b * np.exp(-c * x)),
        [200, 5, 0.05],
        [(1, 1, 1), (1, 1, 0.01)],
    ),
    "a / (1 + (x / b) ^ c)": (
        lambda x, a, b, c: a / (1 + (x / b) ** c),
        [100, 30, 1.5],
        [(1, 1, 1)],
    ),
    "a + b * greatest(x - c, 0)": (
        lambda x, a, b, c: a + b * np.maximum(x - c, 0),
        [10, 2, 60],
        [(0, 0, 20)],
    ),
}


@pytest.mark.parametrize(("curve", "start"), [(c, s) for c in CURVES for s in CURVES[c][2]])
def test_rough_starts_converge(survey, curve, start):
    function, truth, _ = CURVES[curve]
    x = np.where(survey["z"] < 0.02, 0, 100 * survey["z"])
    y = function(x, *truth) + 0.08 * function(x, *truth).std() * survey["x"]
    design = survey.design(survey.frame.with_columns(x=x, y=y))
    fit = design.nls(f"y ~ {curve}", start=dict(zip("abc", start, strict=False)))
    estimate, se = fit.table["estimate"].to_numpy(), fit.table["se"].to_numpy()

    def moved_from(guess):
        def residuals(theta):
            return np.sqrt(survey["w"]) * (y - function(x, *theta))

        best = optimize.least_squares(residuals, guess, xtol=1e-14, ftol=1e-14).x
        return (np.abs(estimate - best) / se).max()

    assert moved_from(estimate) < 1e-4
    # A knot has a shallow local minimum between each pair of rows.
    assert moved_from(truth) < (0.2 if "greatest" in curve else 1e-4)


@pytest.mark.parametrize("pilot", [10**9, 50])
@pytest.mark.parametrize("information", ["observed", "expected"])
def test_an_exponential_curve_is_a_log_link(design, monkeypatch, information, pilot):
    monkeypatch.setattr(program, "PILOT_ROWS", pilot)
    curve = design.nls(
        "`amount` ~ exp(a + b * `x` + c * z)",
        start={"a": 1, "b": 1, "c": 0},
        information=information,
    )
    fit = design.glm("amount ~ x + z", link="log", information=information)
    new = pl.DataFrame({"x": [0.5, None, 2], "z": [0.1, 0.2, 0.3]})
    for follow in (
        lambda f: f,
        lambda f: f.predict(new),
        lambda f: f.compare_unweighted(),
        lambda f: f.intervals("likelihood", terms=f.table["term"][1]),
        lambda f: f.intervals("score", terms=f.table["term"][1]),
        lambda f: f.assisted_total(new.drop_nulls()),
    ):
        figures = ["estimate", "se", "lower", "upper"]
        assert_close(follow(curve).table[figures].to_numpy(), follow(fit).table[figures], 1e-5)
    for method in ("lrt", "wald"):
        assert curve.test(["b", "c"], method=method, null=0.03).p_value == pytest.approx(
            fit.test(["x", "z"], method=method, null=0.03).p_value, rel=1e-5
        )
    assert_close(
        curve.observed_vs_predicted().to_numpy(), fit.observed_vs_predicted().to_numpy(), 1e-6
    )


def test_hungs_factor(design):
    plain, adjusted = (
        design.nls("y ~ a * exp(b * x)", start={"a": 1, "b": 0}, adjust=flag)
        for flag in (False, True)
    )
    n = design.describe().psus
    assert_close(adjusted.cov, plain.cov * (n - 1) / (n - 2))
    assert adjusted.test("b").statistic == pytest.approx(
        plain.test("b").statistic * (n - 2) / (n - 1)
    )


def test_a_null_under_which_another_parameter_stops_mattering(survey, design):
    fit = design.nls("y ~ a + b * exp(c * x)", start={"a": 1, "b": 1, "c": 0.1})
    a, b, c = fit.table["estimate"]
    y, w = survey["y"], survey["w"]
    left, total = w @ (y - a - b * np.exp(c * survey["x"])) ** 2, w @ (y - dense.average(y, w)) ** 2
    test = fit.test("b")
    assert test.statistic * test.design_effects[0] == pytest.approx(len(y) * (total / left - 1))


def test_a_curve_that_fits_exactly():
    frame = pl.DataFrame({"x": np.arange(20.0), "y": 3 * np.exp(0.2 * np.arange(20))})
    fit = sd.Design(frame, weight="1").nls("y ~ a * exp(b * x)", start={"a": 1, "b": 0})
    assert fit.table["estimate"].to_list() == pytest.approx([3, 0.2], rel=1e-10)


@pytest.mark.parametrize(
    ("formula", "start", "message"),
    [
        ("y ~ a * b * x", {"a": 1, "b": 1}, "singular at a = .*'a', 'b'"),
        ("y ~ a * x ^ b", {"a": 1, "b": 0.5}, "not finite at the start, a = 1, b = 0.5"),
        ("y ~ a * exp(b * x)", {"a": 1, "b": 1000}, "not finite at the start"),
        ("x ~ a * (1 - exp(-b * x))", {"a": 1, "b": 1}, "a = .*'a', 'b'"),
        ("y ~ a + b * (x > c)", {"a": 1, "b": 1, "c": 0}, "'c' enters through a step"),
        ("y ~ a + w * x", {"a": 1, "w": 1}, "Rename the parameter"),
        ("side ~ a", {"a": 1}, "response 'side' is text"),
        ("a * x", {"a": 1}, "response ~ terms"),
    ],
)
def test_bad_curves(design, formula, start, message):
    with pytest.raises(sd.SvyduckError, match=message):
        design.nls(formula, start=start)


@pytest.mark.parametrize(
    "fit",
    [
        lambda d: d.solve("y - m", start={"m": 0}),
        lambda d: d.nls("y ~ m", start={"m": 0}),
        lambda d: d.glm("y ~ 1"),
    ],
)
def test_follow_ups_notice_a_changed_source(tmp_path, fit):
    survey = make_survey()
    survey.frame.write_parquet(path := tmp_path / "a.parquet")
    fitted = fit(survey.design(path))
    survey.frame.with_columns(y=pl.col("y") + 0.001).write_parquet(path)
    with pytest.raises(sd.SourceError, match="changed since"):
        fitted.compare_unweighted()
