"""Agencies' designs, against the same written out."""

import dense
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import svyduck as sd


@pytest.mark.parametrize(
    ("name", "columns", "divisor"),
    [
        ("yrbs", ["WEIGHT", "STRATUM", "PSU"], 1),
        ("meps", ["PERWT22F", "VARSTR", "VARPSU"], 1),
        ("meps", ["perwt01f", "varstr01", "varpsu01"], 1),
        ("dhs", ["v005", "v022", "v021"], 1e6),
        ("dhs", ["HV005", "HV022", "HV021"], 1e6),
        ("dhs", ["mv005", "mv022", "mv021"], 1e6),
    ],
)
def test_stratified(survey, design, name, columns, divisor):
    frame = survey.frame.with_columns(pl.col("w") * divisor)
    frame = frame.rename(dict(zip(["w", "h1", "u1"], columns, strict=True)))
    assert_frame_equal(sd.preset(name, frame).total("y").table, design.total("y").table)


def test_a_weight_that_is_unclear_must_be_named(survey):
    frame = survey.frame.with_columns(PERWT21F="w", PERWT22F="z", VARSTR="h1", VARPSU="u1")
    with pytest.raises(sd.DesignError, match=r"'PERWT21F', 'PERWT22F'\. Name it with weight="):
        sd.preset("meps", frame)
    assert sd.preset("meps", frame, weight="PERWT21F").describe().min_weight >= 1


@pytest.mark.parametrize(("name", "halves"), [("timss-2011", [1]), ("timss", [1, 0])])
def test_jackknife_zones(survey, name, halves):
    frame = survey.frame.with_columns(
        TOTWGT="z", HOUWGT="w", JKZONE=pl.col("h1") + 1.0, JKREP=pl.col("u1") % 2
    )
    y, w, zone, half = survey["y"], survey["w"], survey["h1"], survey["u1"] % 2
    factors = [np.where(zone == h, 2 * (half == kept), 1) for h in range(12) for kept in halves]
    gaps = np.array([dense.average(y, w * factor) for factor in factors]) - dense.average(y, w)
    mean = sd.preset(name, frame, weight="HOUWGT").mean("y")
    assert mean.cov.item() == pytest.approx(gaps @ gaps / len(halves))
    with pytest.raises(sd.DesignError, match="JKREP of 0 or 1"):
        sd.preset(name, frame.with_columns(pl.col("JKREP") + 1))
    with pytest.raises(sd.DesignError, match="needs the column 'JKZONE'"):
        sd.preset(name, frame.drop("JKZONE"))


@pytest.mark.parametrize("subsample", ["WTSAF2YR", "WTDRD1", "wtph2yr", "WTSAFPRP"])
def test_nhanes_tells_of_a_subsample_weight(survey, subsample):
    frame = survey.frame.with_columns(WTMEC2YR="w", WTINT2YR="w", SDMVSTRA="h1", SDMVPSU="u1")
    sd.preset("nhanes", frame)
    frame = frame.with_columns(pl.col("w").alias(subsample))
    sd.preset("nhanes", frame, weight=f"coalesce({subsample}, 0) / 2")
    with pytest.warns(UserWarning, match=f"subsample weight '{subsample}'.*'WTMEC2YR'"):
        sd.preset("nhanes", frame)


def test_an_fpc_may_be_a_number(survey):
    for number in (40, 0.25):
        given, text = (survey.design(fpc=fpc).mean("y").table for fpc in (number, str(number)))
        assert_frame_equal(given, text)
    for bad in (True, -1, np.nan):
        with pytest.raises(sd.DesignError, match="fpc="):
            survey.design(fpc=bad)
