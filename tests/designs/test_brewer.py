"""With many units, Brewer's covariance of shares comes from that of their totals."""

import numpy as np
import polars as pl
import pytest

import svyduck as sd
from svyduck.designs import forms

ROWS = 3_000


@pytest.fixture
def from_totals(monkeypatch):
    """For each covariance, whether it came from the totals'."""
    monkeypatch.setattr(forms, "MANY_PAIRS", 0)
    original, outcomes = forms.FormRule._from_totals, []

    def watched(rule, jacobian):
        covariance = original(rule, jacobian)
        outcomes.append(covariance is not None)
        return covariance

    monkeypatch.setattr(forms.FormRule, "_from_totals", watched)
    return outcomes


def survey():
    random = np.random.default_rng(3)
    frame = {
        "stratum": np.arange(ROWS) // 500,
        "row": np.arange(ROWS),
        "pair": np.arange(ROWS) // 2,
        "p": np.repeat(np.minimum(random.uniform(0.05, 1.1, ROWS // 2), 1), 2),
        "a": random.integers(0, 4, ROWS),
        "b": random.integers(0, 3, ROWS),
        "y": random.normal(size=ROWS),
    }
    return pl.DataFrame(frame)


def brewer(frame, unit, values):
    """Of the totals of some columns, by the formula."""
    covariance = 0
    for stratum in range(6):
        rows = frame["stratum"].to_numpy() == stratum
        p, units = frame["p"].to_numpy()[rows], frame[unit].to_numpy()[rows]
        firsts = np.unique(units, return_index=True)[1]
        totals, n = np.add.reduceat(values[rows] / p[:, None], firsts), len(firsts)
        centred = totals - totals.mean(axis=0)
        covariance += centred.T * (1 - p[firsts]) @ centred * n / (n - 1)
    return covariance


def linearized_means(frame, values, inside):
    weights = inside / frame["p"].to_numpy()[:, None]
    sizes = weights.sum(axis=0)
    return inside * (values - (weights * values).sum(axis=0) / sizes) / sizes


def assert_same_covariance(found, wanted, tolerance=1e-9):
    scale = np.sqrt(np.outer(np.diag(wanted), np.diag(wanted)))
    np.testing.assert_allclose(found / scale, wanted / scale, rtol=0, atol=tolerance)


@pytest.mark.parametrize("unit", ["row", "pair"])
@pytest.mark.parametrize("from_stata", [False, True])
def test_a_table_in_a_domain(tmp_path, from_totals, unit, from_stata):
    frame = source = survey()
    if from_stata:
        frame.to_pandas().to_stata(source := tmp_path / "a.dta", write_index=False)
    design = sd.PPSDesign(source, probability="p", strata="stratum", unit=unit)
    table = design.where("y > -1 AND stratum <> 2").crosstab("a", "b")
    inside = ((frame["y"] > -1) & (frame["stratum"] != 2)).to_numpy()[:, None]
    cells = (3 * frame["a"] + frame["b"]).to_numpy()[:, None] == np.arange(12)
    assert from_totals == [True]
    assert_same_covariance(table.cov, brewer(frame, unit, linearized_means(frame, cells, inside)))


def test_shares_in_groups(from_totals):
    frame = survey()
    shares = sd.PPSDesign(frame, probability="p", strata="stratum").proportion("a", by="b")
    groups, categories = np.divmod(np.arange(12), 4)
    inside, values = frame[["b"]].to_numpy() == groups, frame[["a"]].to_numpy() == categories
    wanted = brewer(frame, "row", linearized_means(frame, values, inside))
    assert_same_covariance(shares.cov, wanted)
    assert from_totals == [True]


@pytest.mark.parametrize("p", [0.5, 1e-2, 1e-4, 1e-6])
def test_a_share_of_nearly_all_keeps_its_digits(from_totals, p):
    """Its variance is then a small remainder of the terms in its totals'."""
    is_rare = pl.col("row") < 2
    frame = survey().with_columns(
        p=pl.when(is_rare).then(0.5).otherwise(p), a=pl.when(is_rare).then("row").otherwise(2)
    )
    shares = sd.PPSDesign(frame, probability="p", strata="stratum").proportion("a")
    rare = linearized_means(frame, frame[["a"]].to_numpy() == np.arange(2), np.ones((ROWS, 1)))
    wanted = brewer(frame, "row", np.column_stack([rare, -rare.sum(axis=1)]))
    assert_same_covariance(shares.cov, wanted, tolerance=1e-6)
    assert from_totals == [p == 0.5]
