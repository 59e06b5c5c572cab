"""Splines, against SciPy's natural cubic splines on the same knots."""

import dense
import numpy as np
import polars as pl
import pytest
from scipy.interpolate import CubicSpline
from surveys import assert_close

import svyduck as sd

LEVELS = {
    "rcs(x, 3)": [0.1, 0.5, 0.9],
    "rcs(x, 4)": [0.05, 0.35, 0.65, 0.95],
    "rcs(x, 5)": [0.05, 0.275, 0.5, 0.725, 0.95],
    "rcs(x, 6)": [0.05, 0.23, 0.41, 0.59, 0.77, 0.95],
    "rcs(x, 7)": [0.025, 0.55 / 3, 1.025 / 3, 0.5, 1.975 / 3, 2.45 / 3, 0.975],
    "ns(x, 1)": [0, 1],
    "ns(x, df=4)": [0, 0.25, 0.5, 0.75, 1],
}


def natural(x, knots):
    """A column for each knot, which together span the constant too."""
    spline, inside = (
        CubicSpline(knots, np.eye(len(knots)), bc_type="natural"),
        np.clip(x, knots[0], knots[-1]),
    )
    return spline(inside) + spline(inside, 1) * (x - inside)[:, None]


@pytest.mark.parametrize("term", LEVELS)
def test_predictions_use_the_weighted_knots_of_the_rows_used(survey, design, term):
    used = (survey["z"] > 0.2) & (survey["side"] == "left")
    x, w = survey["x"][used], survey["w"][used]
    knots = [dense.quantile(x, w, q) for q in LEVELS[term]]
    fit = design.where("z > 0.2").glm(f"ifelse(side = 'left', y, NULL) ~ {term}")
    assert ", ".join(f"{knot:.7g}" for knot in knots) in repr(fit)
    best, new = dense.Glm(natural(x, knots), survey["y"][used], w), np.array([-1e4, -1, 0.3, 50])
    assert_close(
        fit.predict(pl.DataFrame({"x": new})).table["estimate"], natural(new, knots) @ best.beta
    )


def test_a_spline_on_every_design(case):
    x, y, w = case.frame["x"].to_numpy(), case.frame["y"].to_numpy(), case.final(case.w)
    knots = [dense.quantile(x[w != 0], w[w != 0], q) for q in LEVELS["rcs(x, 4)"]]
    basis, gap = natural(x, knots), np.subtract(*natural(np.array([1.0, 0.0]), knots))

    def statistic(w):
        weighted = basis.T * case.final(w)
        return gap @ np.linalg.solve(weighted @ basis, weighted @ y)

    estimate, variance = case.truth(statistic)
    curve = case.design.glm("y ~ rcs(x, 4)").curve("x", at=1, reference=0).table
    assert_close(curve["estimate", "se"].row(0), [estimate.item(), variance.item() ** 0.5], 1e-6)


def test_the_nonlinear_part_is_what_a_straight_line_leaves_out(design):
    fit = design.glm("event ~ poly(x, 3) * side", family="binomial")
    plain = design.glm("event ~ (x + I(x ^ 2) + I(x ^ 3)) * side", family="binomial")
    own = fit.test("poly(x, 3)", part="nonlinear")
    assert own.p_value == pytest.approx(plain.test(["I(x ^ 2)", "I(x ^ 3)"]).p_value)
    assert "Not tested: the nonlinear part of poly(x, 3):side" in repr(own)
    every = fit.test(["poly(x, 3)", "poly(x, 3):side"], part="nonlinear", method="wald")
    assert every.df == 4 and "Not tested" not in repr(every)
    with pytest.raises(sd.SvyduckError, match="'side' has no nonlinear part"):
        fit.test("side", part="nonlinear")


def test_a_spline_does_not_depend_on_the_origin_or_the_unit(design):
    moved = design.assign(t="2020 + x / 100").glm("y ~ rcs(t, [2019.99, 2020, 2020.01])")
    plain = design.glm("y ~ rcs(x, knots=[-1, 0, 1])")
    assert_close(moved.table["statistic"][1:], plain.table["statistic"][1:], 1e-7)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("rcs(event, 3)", "too few distinct values for the 3 knots"),
        ("ns(least(x, 0), 4)", "too few distinct values"),
        ("rcs(x, 8)", "from 3 to 7"),
        ("rcs(x, [1, 0, 2])", "in rising order"),
        ("rcs(x, [0, 1, inf])", "in rising order"),
        ("rcs(side, 3)", "is text, not a number"),
        ("ns(1 / (count - 1), 3)", "is infinite in some rows"),
        ("rcs(x + NULL, 3)", "No rows are left"),
    ],
)
def test_a_spline_that_cannot_be_made_is_refused(design, term, words):
    with pytest.raises(sd.SvyduckError, match=words):
        design.glm(f"y ~ {term}")
