"""Counts of categories, design effects of any statistic, and replicated quantiles."""

import dense
import numpy as np
import pytest
from design_cases import two_phase
from surveys import assert_close

import svyduck as sd
from svyduck.estimators import quantile_search


def test_counts_are_totals_of_indicators_on_every_design(case):
    indicators = ["group = 'a'", "group = 'b'", "group = 'c'", "y", "event = 0", "event = 1"]
    counts = case.design.total(["group", "y", "C(event)"], by="side", deff="wr")
    wanted = case.design.total(indicators, by="side", deff="wr")
    assert counts.table["category"].to_list()[:6] == ["a", "b", "c", None, "0", "1"]
    figures = ["estimate", "se", "n", "df", "deff"]
    for name in figures:
        assert_close(counts.table[name], wanted.table[name])


@pytest.mark.parametrize("deff", ["wr", "wor"])
def test_the_design_effect_of_a_ratio(survey, design, deff):
    y, z, w = survey["y"], survey["z"], survey["w"]
    ratios = design.ratio("y", "z", deff=deff, by="side").table
    for k, side in enumerate(["left", "right"]):
        rows = survey["side"] == side
        n, size, residual = rows.sum(), w[rows].sum(), y - ratios["estimate"][k] * z
        simple = dense.average(residual**2, w, rows) / dense.average(z, w, rows) ** 2 / (n - 1)
        simple *= 1 - n / size if deff == "wor" else 1
        assert ratios["deff"][k] == pytest.approx(ratios["se"][k] ** 2 / simple)


def test_the_design_effect_of_an_expression(design):
    gappy = "CASE WHEN z > 0.2 THEN y + 1e7 END"
    texts = [f"ln(avg({gappy}))", "sum(x)", "avg(3)"]
    effects = design.estimate(texts, deff="wr", by="group").table["deff"]
    assert_close(effects[::3], design.mean(gappy, deff="wr", by="group").table["deff"], 1e-6)
    assert_close(effects[1::3], design.total("x", deff="wr", by="group").table["deff"])
    assert effects[2::3].is_null().all()
    with pytest.raises(sd.SvyduckError, match="first-phase"):
        two_phase().design.ratio("y", "z", total="phase1", deff="wr")


@pytest.mark.parametrize("rule", ["step", "linear"])
def test_replicated_quantiles_on_every_design(case, rule, monkeypatch):
    monkeypatch.setattr(quantile_search, "ROWS_PER_BUCKET", 5)
    options = {"rule": rule, "interval": "replicate", "by": "side"}
    if case.form is not None:
        with pytest.raises(sd.SvyduckError, match="needs replicate weights"):
            case.design.quantile("y", 0.5, **options)
        return
    columns = {name: case.frame[name].to_numpy() for name in ("x", "y", "side")}

    def quantiles(base):
        w = case.final(base)
        groups = [(columns["side"] == side) & (w != 0) for side in ("left", "right")]
        wanted = [(rows, y, q) for rows in groups for y in "xy" for q in (0.2, 0.5)]
        return np.array(
            [dense.quantile(columns[y][rows], w[rows], q, rule) for rows, y, q in wanted]
        )

    estimate, covariance = case.truth(quantiles)
    result = case.design.quantile(["x", "y"], [0.2, 0.5], **options)
    assert_close(result.table["estimate"], estimate)
    assert_close(result.cov, covariance, 1e-6)
