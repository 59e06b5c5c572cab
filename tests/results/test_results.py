import pickle
import sys

import duckdb
import polars as pl
import pyarrow as pa
import pytest

import svyduck as sd


def test_a_fit_says_what_it_rests_on(survey, design):
    fit = design.where("z > 0.5").glm("event ~ x", family="binomial")
    n, rows = (survey["z"] > 0.5).sum(), len(survey.frame)
    for text in (repr(fit), fit._repr_html_(), repr(fit.test("x"))):
        for part in (
            "logit link",
            "12 strata (h1)",
            "0.5",
            f"{n} of {rows}",
            "design df",
            "p_value",
        ):
            assert part in text


def test_a_category_stays_text():
    frame = pl.DataFrame({"g": ["<script>", "\x1b[2J"] * 2, "y": [1, 2, 4, 8]})
    fit = sd.Design(frame, weight="1").where("g <> '<b>'").glm("y ~ 0 + g")
    page = fit._repr_html_()
    assert "&lt;script&gt;" in page and "<script>" not in page and "<b>" not in page
    assert "\x1b" not in repr(fit)


def test_a_long_table_is_cut_when_shown():
    frame = pl.DataFrame({"y": range(300)})
    shown = repr(sd.Design(frame, weight="1").glm("y ~ C(y % 100)"))
    assert len(shown.splitlines()) < 70 and "100 rows in .table" in shown


def test_results_convert_and_cannot_be_altered(design):
    fit = design.glm("y ~ x")
    assert pa.table(fit).column_names == fit.table.columns == list(fit.to_pandas().columns)
    fit.table[0, "estimate"] = 99
    assert fit.table["estimate"][0] != 99
    with pytest.raises(ValueError, match="read-only"):
        fit.cov[0, 0] = 0


def test_without_pandas_the_error_gives_the_way_out(design, monkeypatch):
    result = design.mean("y")
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(sd.SvyduckError, match=r"needs pandas.*\.table"):
        result.to_pandas()


def test_results_can_be_sent_between_processes(survey, tmp_path):
    survey.frame.write_parquet(path := tmp_path / "a.parquet")
    fit = survey.design(path).glm("event ~ x", family="binomial")
    assert pickle.loads(pickle.dumps(fit)).test("x").p_value == pytest.approx(fit.test("x").p_value)


def test_the_listed_statements_run_by_themselves(survey, tmp_path):
    survey.frame.write_parquet(path := tmp_path / "a.parquet")
    fit = survey.design(path).glm("event ~ x + group", family="binomial")
    with duckdb.connect() as connection:
        results = [connection.execute(statement).fetchall() for statement in fit.sql]
    assert (len(survey.frame),) in [result[0] for result in results if result]
