import dense
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from surveys import assert_close, surveys

import svyduck as sd
from svyduck.estimators import quantile_search


@given(surveys, st.sampled_from(["step", "linear"]), st.sampled_from([1, 100]))
def test_estimates_and_woodruff_limits(survey, rule, rows_per_bucket):
    levels = [0, 0.05, 0.5, 0.8, 1]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(quantile_search, "ROWS_PER_BUCKET", rows_per_bucket)
        table = survey.design().quantile(["y", "count"], levels, by="side", rule=rule).table
    assert table["q"].to_list() == levels * 4
    for row in table.to_dicts():
        rows, y = survey["side"] == row["side"], survey[row["term"]]
        w = survey["w"] * rows
        estimate = dense.quantile(y[rows], w[rows], row["q"], rule)
        assert row["estimate"] == pytest.approx(estimate)
        below = y <= estimate + 1e-12
        share = dense.average(below, w)
        z = (w * (below - share) / w.sum())[:, None]
        t = stats.t.ppf(0.975, row["df"])
        margin = t * np.sqrt(dense.total_covariance(z, survey.levels, survey.lonely)[0, 0])
        centre = row["q"] if rule == "linear" else share
        limits = [dense.quantile(y[rows], w[rows], centre + m, rule) for m in (-margin, margin)]
        found = np.array([row["lower"], row["upper"], row["se"]], dtype=float)
        np.testing.assert_allclose(found, [*limits, np.diff(limits)[0] / (2 * t)], 1e-7, 1e-10)
        assert row["se"] or row["note"]


@pytest.mark.parametrize("rule", ["step", "linear"])
@pytest.mark.parametrize("weight", ["1", "0.1", "1 / 3"])
def test_an_exact_boundary_belongs_to_the_lower_value(rule, weight):
    rows = sd.query("SELECT range + 1 AS y FROM range(200000)")
    found = sd.Design(rows, weight=weight).quantile("y", [0.1, 0.3, 0.5, 0.7], rule=rule)
    assert found.table["estimate"].to_list() == [20_000, 60_000, 100_000, 140_000]


@pytest.mark.parametrize("rule", ["step", "linear"])
def test_ties_outliers_and_infinities(rule):
    random = np.random.default_rng(0)
    y = np.concatenate([np.zeros(9000), random.lognormal(0, 30, 990), [-1e300] * 9, [np.inf]])
    w, levels = random.uniform(1, 2, len(y)), [0.0001, 0.5, 0.93, 0.999]
    design = sd.Design(pl.DataFrame({"y": y, "w": w}), weight="w")
    table = design.quantile("y", [*levels, 1], rule=rule).table
    expected = [dense.quantile(y, w, q, rule) for q in levels]
    assert table["estimate"].to_list()[:-1] == pytest.approx(expected)
    assert table["estimate"][-1] is None and "infinite" in table["note"][-1]


@pytest.mark.parametrize("scale", [1e200, 1e-200])
def test_an_error_too_large_or_small_to_square(scale):
    design = sd.Design(pl.DataFrame({"y": np.sin(np.arange(99))}), weight="1")
    errors = design.quantile(["y", f"y * {scale}"], 0.5).table["se"]
    assert errors[1] / scale == pytest.approx(errors[0])


def test_groups_with_no_values_or_no_weight():
    frame = pl.DataFrame(
        {"g": list("aabbccc"), "y": [None, None, 1, 2, 3, 4, 5], "w": [1, 1, 0, 0, 1, 1, 1]}
    )
    table = sd.Design(frame, weight="w").quantile("y", 0.5, by="g").table
    assert table["g", "estimate", "n"].rows() == [("a", None, 0), ("c", 4, 3)]
    assert table["note"][0] == "no values"


def test_quantiles_are_correlated_as_their_shares_are(design):
    result = design.quantile("y", [0.3, 0.6])
    shares = design.mean([f"y <= {value!r}::DOUBLE" for value in result.table["estimate"]])
    ratio = (result.table["se"] / shares.table["se"]).to_numpy()
    assert_close(result.cov, shares.cov * np.outer(ratio, ratio))


@pytest.mark.parametrize("rule", ["step", "linear"])
def test_the_limits_hold_the_estimate_despite_ties(rule):
    design = sd.Design(pl.DataFrame({"age": np.resize(np.arange(20, 40), 20_000)}), weight="1")
    table = design.quantile("age", [0.12, 0.33, 0.81], rule=rule).table
    assert ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all()
