"""Models on cells, whose codes are grouped as one number, against the dense calculation."""

import dense
import numpy as np
import polars as pl
import pytest

import svyduck as sd
from svyduck.engines.templates import FEW_SUMS
from svyduck.models import cells, model_rows, model_variables

ROWS = 20_000


@pytest.fixture(autouse=True)
def taken_for_large(monkeypatch):
    monkeypatch.setattr("svyduck.designs.request.FEWEST_UNCOPIED", 0)
    monkeypatch.setattr("svyduck.sources.formats.parquet._FEWEST_ROWS_INSPECTED", 0)
    monkeypatch.setattr(model_variables, "FEWEST_UNCOPIED", 1)
    monkeypatch.setattr(model_rows, "PILOT_ROWS", 100)


def survey():
    random = np.random.default_rng(8)
    gaps = random.choice(ROWS, 500, replace=False)
    return pl.DataFrame(
        {
            "psu": np.arange(ROWS) % 400,
            "w": random.uniform(1, 3, ROWS),
            "y": random.integers(0, 2, ROWS),
            "age": random.integers(-2, 3, ROWS),
            "size": pl.Series(random.choice(["s", "m", "l"], ROWS)).scatter(np.sort(gaps), None),
            "side": random.choice(["left", "right"], ROWS),
            "kind": random.choice(list("abcde"), ROWS),
            "county": [f"c{k:03d}" for k in random.integers(0, 260, ROWS)],
        }
    )


def saved(frame, way, folder):
    if way == "parquet":
        frame.write_parquet(path := folder / "a.parquet", row_group_size=3_000)
    elif way == "stata":
        frame = frame.with_columns(pl.col("size").fill_null(""))
        frame.to_pandas().to_stata(path := folder / "a.dta", write_index=False)
    return sd.Design(frame if way == "frame" else path, psu="psu", weight="w")


def assert_as_dense(table, frame, terms, inside):
    """The rows outside keep their PSUs, and weigh nothing."""
    used = frame.filter(inside).drop_nulls(terms)
    x, y, w = dense.matrix(used, *terms), used["y"].to_numpy(), used["w"].to_numpy()
    truth, count = dense.Glm(x, y, w, "binomial", "logit"), len(used)
    assert used["psu"].n_unique() == 400
    level = dense.Level(np.zeros(count), used["psu"].to_numpy(), np.full(count, np.inf))
    errors = np.sqrt(np.diag(truth.covariance([level])))
    assert (np.abs(table["estimate"].to_numpy() - truth.beta) < 1e-3 * errors).all()
    assert table["se"].to_numpy() == pytest.approx(errors, rel=1e-5)
    assert set(table["n"]) == {count}


def is_numbered(fit):
    assert any("svyduck_cells" in sql for sql in fit.sql)
    return any(FEW_SUMS in sql for sql in fit.sql)


@pytest.mark.parametrize("way", ["parquet", "frame", "stata"])
@pytest.mark.parametrize(
    ("terms", "domain"),
    [
        (["size", "side", "kind"], "TRUE"),
        (["kind", "age", "size"], "kind <> 'b'"),
        (["side", "county"], "TRUE"),
    ],
)
def test_codes_come_back_from_a_cell_s_number(tmp_path, way, terms, domain):
    design = saved(survey(), way, tmp_path).where(domain)
    fit = design.glm(f"y ~ {' + '.join(terms)}", family="binomial")
    assert is_numbered(fit)
    assert_as_dense(fit.table, survey(), terms, pl.sql_expr(domain))


def test_each_group_has_its_own_cells(tmp_path):
    fit = saved(survey(), "parquet", tmp_path).glm("y ~ size + kind", family="binomial", by="side")
    assert is_numbered(fit)
    for side in ("left", "right"):
        own = fit.table.filter(side=side)
        assert_as_dense(own, survey(), ["size", "kind"], pl.col("side") == side)


def test_too_many_combinations_for_one_number(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "_MOST_NUMBERED", 8)
    fit = saved(survey(), "parquet", tmp_path).glm("y ~ size + kind", family="binomial")
    assert not is_numbered(fit)
    assert_as_dense(fit.table, survey(), ["size", "kind"], pl.lit(True))


def test_a_factor_with_no_values_is_named(tmp_path):
    frame = survey().with_columns(size=pl.lit(None, pl.String))
    with pytest.raises(sd.SvyduckError, match="size"):
        saved(frame, "parquet", tmp_path).glm("y ~ size + side + kind", family="binomial")
