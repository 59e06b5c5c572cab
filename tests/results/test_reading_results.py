"""Ratios, pairs, nulls and their plots."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from surveys import assert_close

import svyduck as sd


@pytest.fixture(scope="module")
def fit(design):
    return design.glm("event ~ x + group", family="binomial")


@pytest.fixture
def ax():
    return Figure().subplots()


def test_exp_keeps_the_tests_and_names_the_ratios(design, fit):
    ratios, logs = fit.exp(), fit.table
    for name in ("estimate", "lower", "upper"):
        assert_close(ratios.table[name], np.exp(logs[name].to_numpy()))
    assert ratios.table["statistic", "p_value", "df"].equals(logs["statistic", "p_value", "df"])
    slopes = np.diag(ratios.table["estimate"])
    assert_close(ratios.cov, slopes @ fit.cov @ slopes)
    assert_close(ratios.table["se"], np.sqrt(np.diag(ratios.cov)))
    assert repr(ratios).startswith("Odds ratios") and repr(
        fit.contrast("10 * b[1]").exp()
    ).startswith("Odds ratios")
    assert repr(design.glm("count ~ x", family="poisson").exp()).startswith("Rate ratios")
    assert repr(fit.contrast("b[1] * b[2]").exp()).startswith("Exponentials")
    for call in (ratios.exp, ratios.pairwise, lambda: sd.pool([ratios, ratios])):
        with pytest.raises(sd.SvyduckError, match=r"exp\(\)"):
            call()


def test_a_ratio_with_no_null_says_what_it_tested(fit):
    unstated = fit.contrast("exp(b['x'])")
    assert "give null=1" in unstated.table["note"][0] and "tested against 0, uses b[1] (x)" in repr(
        unstated
    )
    row = fit.contrast("exp(b['x'])", null=1).table.row(0, named=True)
    assert row["note"] is None and row["statistic"] == pytest.approx(
        (row["estimate"] - 1) / row["se"]
    )
    notes = fit.contrast(["b[1] / b[2]", "(b[1] - b[2]) / b[2]", "b[1] / 2"]).table["note"]
    assert notes.is_null().to_list() == [False, True, True]
    with pytest.raises(sd.SvyduckError, match="2 values for 1 contrasts"):
        fit.contrast("b[1]", null=[0, 1])


def test_pairs_are_contrasts_with_adjusted_p_values(design):
    means = design.mean("y", by="group")
    plain = means.contrast(["b[1] - b[0]", "b[2] - b[0]", "b[2] - b[1]"])
    p = plain.table["p_value"].to_numpy()
    holm = [min(1, max((p >= q).sum() * q for q in p if q <= own)) for own in p]
    for adjust, wanted in {"none": p, "bonferroni": np.minimum(3 * p, 1), "holm": holm}.items():
        assert_close(means.pairwise(adjust).table["p_value"], wanted)
    assert means.pairwise().table["term"].to_list() == ["b - a", "c - a", "c - b"]
    assert_close(means.pairwise().cov, plain.cov)


def test_pairs_are_pooled_before_they_are_adjusted(design):
    pairs = (
        design.assign(u="x + 3")
        .plausible_values(v=["y", "u"])
        .mean("v", by="group")
        .pairwise("bonferroni")
        .table
    )
    p = 2 * stats.t.sf(np.abs(pairs["estimate"] / pairs["se"]), pairs["df"])
    assert_close(pairs["p_value"], np.minimum(3 * p, 1))


def ticks(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_a_forest_of_ratios_has_a_logarithmic_axis_and_the_references(fit, ax):
    fit.exp().plot(ax=ax)
    assert ax.get_xscale() == "log" and ax.get_xlabel() == "Odds ratios, with 95% limits"
    assert ticks(ax) == ["x", "group: a (reference)", "group: b", "group: c"]
    ratios = fit.exp().table["estimate"]
    assert_close(ax.lines[0].get_xdata(), [ratios[1], 1, ratios[2], ratios[3]])
    assert ticks(fit.plot(terms="group", ax=Figure().subplots())) == ["group: b", "group: c"]
    with pytest.raises(sd.SvyduckError, match="no term 'age'"):
        fit.plot(terms="age")


def test_a_forest_of_subgroups_has_the_p_value_for_interaction(design, ax):
    grouped = design.glm("event ~ x + z", family="binomial", by="group")
    grouped.exp().plot(terms="x", ax=ax)
    assert ticks(ax) == ["a", "b", "c"]
    assert (
        ax.texts[0].get_text() == f"x  (p for interaction: {grouped.homogeneity('x').p_value:.2f})"
    )


def test_a_curve_and_margins_over_a_number_are_lines_in_their_bands(design, ax):
    fit = design.glm("event ~ rcs(x, 3) * side", family="binomial")
    curve = fit.curve("x", at=[1, -1, 0.5], reference=0).exp()
    curve.plot(ax=ax)
    assert ax.get_yscale() == "log" and len(ax.collections) == 2
    assert_close(ax.lines[1].get_ydata(), curve.table.filter(side="right").sort("x")["estimate"])
    margins = fit.margins({"side": ["left"], "x": [0, 1, 2]}, by="group").plot(
        ax=Figure().subplots()
    )
    assert margins.get_xlabel() == "x" and len(margins.lines) == 3
