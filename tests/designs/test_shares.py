"""With many small units, the covariance of shares comes from that of their totals."""

import dense
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from surveys import assert_close, surveys

import svyduck as sd
from svyduck.designs import forms, linearized, shares

ROWS = 3_000


def watch(patch):
    """For each covariance that might have, whether it came from the totals'."""
    outcomes = []

    def watched(*arguments):
        covariance = shares.from_totals(*arguments)
        outcomes.append(covariance is not None)
        return covariance

    patch.setattr(shares, "MANY_PAIRS", 0)
    for module in (forms, linearized):
        patch.setattr(module, "from_totals", watched)
    return outcomes


@pytest.fixture
def from_totals(monkeypatch):
    return watch(monkeypatch)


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
    result = sd.PPSDesign(frame, probability="p", strata="stratum").proportion("a", by="b")
    groups, categories = np.divmod(np.arange(12), 4)
    inside, values = frame[["b"]].to_numpy() == groups, frame[["a"]].to_numpy() == categories
    wanted = brewer(frame, "row", linearized_means(frame, values, inside))
    assert_same_covariance(result.cov, wanted)
    assert from_totals == [True]


@pytest.mark.parametrize("p", [0.5, 1e-2, 1e-4, 1e-6])
def test_a_share_of_nearly_all_keeps_its_digits(from_totals, p):
    """Its variance is then a small remainder of the terms in its totals'."""
    is_rare = pl.col("row") < 2
    frame = survey().with_columns(
        p=pl.when(is_rare).then(0.5).otherwise(p), a=pl.when(is_rare).then("row").otherwise(2)
    )
    result = sd.PPSDesign(frame, probability="p", strata="stratum").proportion("a")
    rare = linearized_means(frame, frame[["a"]].to_numpy() == np.arange(2), np.ones((ROWS, 1)))
    wanted = brewer(frame, "row", np.column_stack([rare, -rare.sum(axis=1)]))
    assert_same_covariance(result.cov, wanted, tolerance=1e-6)
    assert from_totals == [p == 0.5]


@given(surveys)
def test_a_table_of_any_multistage_design_in_a_domain(survey):
    with pytest.MonkeyPatch.context() as patch:
        outcomes = watch(patch)
        result = survey.design().where("h1 <> 1").crosstab("group", "floor(z * 5)")
    groups, bands = (result.table[:, [k]].to_numpy().T for k in range(2))
    cells = (survey["group"][:, None] == groups) & (np.floor(survey["z"] * 5)[:, None] == bands)
    w = survey["w"] * (survey["h1"] != 1)
    values = w[:, None] * (cells - w @ cells / w.sum()) / w.sum()
    assert_close(result.cov, dense.total_covariance(values, survey.levels, survey.lonely))
    if survey.options["psu"] and not survey.options["substages"]:
        assert outcomes[-1]


def in_pairs(frame, values):
    """The covariance of some linearized values' totals, with replacement."""
    level = dense.Level(*frame["stratum", "pair"].to_numpy().T, np.full(ROWS, np.inf))
    return dense.total_covariance(values / frame[["p"]].to_numpy(), [level])


def pairs_of(source):
    return sd.Design(source, weight="1 / p", strata="stratum", psu="pair")


def test_shares_in_groups_of_households_from_stata(tmp_path, from_totals):
    frame = survey()
    frame.to_pandas().to_stata(tmp_path / "a.dta", write_index=False)
    result = pairs_of(tmp_path / "a.dta").proportion("a", by="b")
    groups, categories = np.divmod(np.arange(12), 4)
    inside, values = frame[["b"]].to_numpy() == groups, frame[["a"]].to_numpy() == categories
    assert_same_covariance(result.cov, in_pairs(frame, linearized_means(frame, values, inside)))
    assert from_totals == [True]


@pytest.mark.parametrize("p", [0.5, 1e-2, 1e-4, 1e-6])
def test_a_share_of_nearly_all_households_keeps_its_digits(from_totals, p):
    is_rare = pl.col("row") < 2
    frame = survey().with_columns(
        p=pl.when(is_rare).then(0.5).otherwise(p * pl.col("p")),
        a=pl.when(is_rare).then("row").otherwise(2),
    )
    result = pairs_of(frame).proportion("a")
    rare = linearized_means(frame, frame[["a"]].to_numpy() == np.arange(2), np.ones((ROWS, 1)))
    wanted = in_pairs(frame, np.column_stack([rare, -rare.sum(axis=1)]))
    assert_same_covariance(result.cov, wanted, tolerance=1e-6)
    assert from_totals == [p == 0.5]


def test_shares_that_the_strata_fix_have_no_variance(from_totals):
    frame = survey().with_columns(p=0.3)
    assert np.abs(pairs_of(frame).proportion("stratum").cov).max() < 1e-30
    assert len(from_totals) == 1
