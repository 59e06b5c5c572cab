"""Models under made replicates, whose first pass scales each PSU's sums and not its rows."""

import dense
import numpy as np
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal
from surveys import assert_close

import svyduck as sd
from svyduck.designs import request
from svyduck.designs.replicates import unit_sums, variance
from svyduck.models import model_rows

ROWS, STRATA = 6_000, 4


@pytest.fixture(autouse=True)
def small_samples_count_as_large(monkeypatch):
    monkeypatch.setattr(unit_sums, "_FEWEST_REPEATED_ROWS", 0)


@pytest.fixture
def frame():
    random = np.random.default_rng(0)
    x = random.normal(size=ROWS)
    columns = {
        "stratum": random.integers(0, STRATA, ROWS),
        "psu": random.integers(0, 2, ROWS),
        "w": random.lognormal(0, 0.5, ROWS) * (random.random(ROWS) > 0.05),
        "x": x,
        "side": random.choice(["left", "right"], ROWS),
        "trade": random.integers(10, 30, ROWS).astype(str),
        "amount": 50 + x + random.normal(size=ROWS),
        "event": (random.logistic(size=ROWS) < x).astype(int),
    }
    return pl.DataFrame(columns)


def design_of(source, **options):
    return sd.Design(source, strata="stratum", psu="psu", weight="w", **options)


def times_summed(result):
    return sum(sql.startswith("CREATE TEMPORARY TABLE svyduck_unit_sums") for sql in result.sql)


def jackknife_covariance(frame, y, terms, family, link):
    x, w = dense.matrix(frame, *terms), frame["w"].to_numpy()

    def fitted(factors):
        return dense.Glm(x, frame[y].to_numpy(), w * factors, family, link).beta

    stratum, psu = frame["stratum"].to_numpy(), frame["psu"].to_numpy()
    every = [np.where(stratum == h, 2 * (psu != i), 1) for h in range(STRATA) for i in (0, 1)]
    gaps = np.array([fitted(factors) for factors in every]) - fitted(1)
    return gaps.T @ gaps / 2


@pytest.mark.parametrize(
    ("y", "terms", "family", "link"),
    [
        ("amount", ["x", "side", "trade"], "gaussian", "identity"),
        ("amount", ["side"], "gaussian", "identity"),
        ("event", ["x", "side", "trade"], "binomial", "logit"),
        ("event", ["side", "trade"], "binomial", "logit"),
        ("amount", ["x", "side"], "gamma", "inverse"),
    ],
)
def test_the_jackknife_of_a_sas_file_is_the_dense_one(
    frame, tmp_path, monkeypatch, y, terms, family, link
):
    monkeypatch.setattr(request, "FEWEST_UNCOPIED", 0)
    monkeypatch.setattr(model_rows, "PILOT_ROWS", ROWS)  # so that few combinations make cells
    monkeypatch.setattr(variance, "MOST_AT_ONCE", 3)
    gappy = frame.with_columns(pl.when(pl.col("x") < 2).then(y))
    pyreadstat.write_xport(gappy.to_pandas(), tmp_path / "a.xpt")
    design = design_of(sd.read(tmp_path / "a.xpt")).replicate("jackknife")
    domain = design.where("stratum > 0 OR psu = 1 OR x > 0")
    fit = domain.glm(f"{y} ~ {' + '.join(terms)}", family=family, link=link)
    used = frame.filter(pl.sql_expr("x < 2 AND (stratum > 0 OR psu = 1 OR x > 0)"))
    assert_close(fit.cov, jackknife_covariance(used, y, terms, family, link), 1e-5)
    assert times_summed(fit) == 1


CALLS = {
    "interaction": lambda d: d.glm("amount ~ x * side + trade"),
    "multinomial": lambda d: d.multinomial("floor(least(abs(x), 2)) ~ side + amount"),
    "curve": lambda d: d.nls("amount ~ a * exp(b * x)", start={"a": 50, "b": 0}),
    "test": lambda d: d.glm("event ~ x + side", family="binomial").margins("side"),
}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("interaction", {"method": "bootstrap", "count": 9, "seed": 1}),
        ("multinomial", {"method": "fay", "rho": 0.3}),
        ("curve", {"method": "brr"}),
        ("test", {"method": "bootstrap", "count": 9, "seed": 1}),
    ],
)
def test_sums_give_what_rows_do_with_a_stratum_taken_whole(frame, monkeypatch, name, options):
    design = design_of(frame, fpc="2 + 3 * stratum").replicate(**options)
    from_sums = CALLS[name](design)
    monkeypatch.setattr(unit_sums, "_FEWEST_REPEATED_ROWS", np.inf)
    from_rows = CALLS[name](design)
    assert times_summed(from_sums) and not times_summed(from_rows)
    assert_frame_equal(from_sums.table, from_rows.table, rel_tol=1e-7)


def test_a_category_in_one_psu_is_missed_by_the_replicate_without_it(frame):
    is_own = pl.sql_expr("stratum = 0 AND psu = 0 AND x > 1")
    frame = frame.with_columns(side=pl.when(is_own).then(pl.lit("up")).otherwise("side"))
    fit = design_of(frame).replicate("jackknife").glm("amount ~ x + side")
    notes = dict(fit.table["term", "note"].drop_nulls().rows())
    assert notes == {"side[T.up]": "1 of 8 replicates could not be estimated"}
    assert times_summed(fit) == 1


def test_small_psus_are_not_summed(frame):
    design = sd.Design(frame.with_columns(psu=np.arange(ROWS) // 3), psu="psu", weight="w")
    assert not times_summed(design.replicate("bootstrap", count=4, seed=1).glm("amount ~ x + side"))
