"""Agencies' rules for publication."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import svyduck as sd


def simple_sample(events, n, **options):
    frame = pl.DataFrame({"y": np.arange(n) < events, "quality": "kept"})
    return sd.Design(frame, weight="1", **options)


@pytest.mark.parametrize(
    ("events", "n", "df", "expected"),
    [
        (0, 29, None, "suppress"),  # effective size under 30
        (20, 40, None, "suppress"),  # width over 0.30
        (25, 50, None, "ok"),
        (5, 100, None, "suppress"),  # relative width over 130%
        (1, 200, None, "ok"),  # width under 0.05, whatever the relative width
        (0, 200, None, "review"),
        (0, 80, 8, "review"),  # few degrees of freedom do not widen the interval at 0 or 1
        (80, 80, 8, "review"),
        (115, 120, None, "review"),  # the complement would be suppressed
        (500, 1000, 7, "review"),
        (500, 1000, 8, "ok"),
    ],
)
def test_the_nchs_standard(events, n, df, expected):
    result = simple_sample(events, n, df=df).mean("y", by="quality", confidence=0.5)
    flagged = result.flag("nchs").table
    assert flagged["by_quality", "quality"].row(0) == ("kept", expected)
    assert result.table["quality"][0] == "kept"


def test_the_statistics_canada_bands():
    design = sd.Design(sd.query("SELECT range AS i FROM range(1000)"), weight="1")
    totals = design.total(["i < 40", "-(i < 20)", "i < 9", "i < 0", "nullif(i, i)"])
    variation = totals.table["se"][0] / 40
    assert variation == pytest.approx(stats.bernoulli.std(0.04) / 0.04 / np.sqrt(999))
    assert totals.flag("statcan").table["quality"].to_list() == list("AEEFF")
    for limits in [(0.15, 0.3), (15, 30)]:
        assert totals.flag("statcan").flag("statcan", limits=limits).table[
            "quality"
        ].to_list() == list("EEFFF")
    for options, message in [
        ({"rule": "nchs"}, "for proportions"),
        ({"rule": "abs"}, "'statcan'"),
        ({"rule": "nchs", "limits": (1, 2)}, "'statcan' only"),
        ({"rule": "nchs", "min_n": 5}, "'statcan' only"),
        ({"rule": "statcan", "min_n": -1}, "number of rows"),
        ({"rule": "statcan", "limits": (0.3, 0.1)}, "rising"),
    ]:
        with pytest.raises(sd.SvyduckError, match=message):
            totals.flag(**options)


def test_an_unreliable_complement_is_noted():
    notes = simple_sample(115, 120).proportion("y").flag("nchs").table["quality", "note"]
    assert notes.rows() == [
        ("suppress", None),
        ("review", "the complement, 1 minus this, is not reliable"),
    ]


def test_statistics_canada_needs_enough_rows():
    rows = sd.query("SELECT 1000 + range AS y, range < 29 AS few FROM range(59)")
    means = sd.Design(rows, weight="1").mean("y", by="few")
    assert means.flag("statcan").table["n", "quality"].rows() == [(30, "A"), (29, "F")]
    assert means.flag("statcan", min_n=10).table["quality"].to_list() == ["A", "A"]


def test_an_age_adjusted_share_is_judged_against_samples_of_its_classes():
    age, y = np.repeat([0, 1], [40, 360]), np.r_[np.arange(40) < 2, np.arange(360) < 216]
    w = np.where(np.arange(400) % 7 == 3, 8.0, 1.0)
    design = sd.Design(pl.DataFrame({"age": age, "y": y, "w": w}), weight="w")
    standard = {"age": {0: 3, 1: 1}}
    result = design.proportion("y", standardize=standard, interval="korn-graubard")
    row = result.table.row(1, named=True)
    shares = np.array([np.average(y[age == a], weights=w[age == a]) for a in (0, 1)])
    simple = (np.array([0.75, 0.25]) ** 2 * shares * (1 - shares) / [40, 360]).sum()
    size, p = min(400, 400 * simple / row["se"] ** 2), row["estimate"]
    assert row["lower"] == pytest.approx(stats.beta.ppf(0.025, size * p, size * (1 - p) + 1))
    assert row["upper"] == pytest.approx(stats.beta.ppf(0.975, size * p + 1, size * (1 - p)))


def test_the_flag_of_an_age_adjusted_share_uses_the_same_size():
    # p(1 - p)/variance would be 25, but each class is a simple random sample.
    age, y = np.repeat([0, 1], [20, 980]), np.r_[np.arange(20) < 10, np.arange(980) < 490]
    design = sd.Design(pl.DataFrame({"age": age, "y": y}), weight="1")
    standard = {"age": {0: 9, 1: 1}}
    mean = design.mean("y", standardize=standard)
    assert 0.25 / mean.table["se"][0] ** 2 < 30
    for result in (mean, design.proportion("y", standardize=standard), sd.pool([mean, mean])):
        assert set(result.flag("nchs").table["quality"]) == {"ok"}
