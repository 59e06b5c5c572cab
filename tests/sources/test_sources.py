import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
from surveys import assert_close

import svyduck as sd
from svyduck.engines.duckdb_session import DuckDBSession


def parts(frame, folder, names=("a.parquet", "b.parquet")):
    paths = [folder / name for name in names]
    for path, part in zip(paths, (frame[:100], frame[100:]), strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        part.write_parquet(path)
    return paths


def hive(frame, folder):
    for (group,), part in frame.partition_by("group", as_dict=True, include_key=False).items():
        (folder / f"group={group}").mkdir()
        part.write_parquet(folder / f"group={group}" / "000000_0")
    (folder / "_SUCCESS").touch()
    parts(frame, folder / "_temporary")
    return folder


SOURCES = {
    "list": lambda frame, folder: parts(frame, folder),
    "glob": lambda frame, folder: parts(frame, folder) and str(folder / "*.parquet"),
    "folder": lambda frame, folder: parts(frame, folder, ["x/a.PARQUET", "b.pq"]) and folder,
    "odd names": lambda frame, folder: parts(frame, folder, ["it's [1]?.parquet", "é *.parquet"]),
    "hive": hive,
    "lazy": lambda frame, folder: frame.lazy(),
    "pandas": lambda frame, folder: frame.to_pandas(),
    "arrow": lambda frame, folder: frame.to_arrow(),
    "stream": lambda frame, folder: frame.to_arrow().to_reader(),
    "batch": lambda frame, folder: frame.to_arrow().combine_chunks().to_batches()[0],
    "dataset": lambda frame, folder: pyarrow.dataset.dataset(parts(frame, folder)),
    "relation": lambda frame, folder: duckdb.connect().from_arrow(frame.to_arrow()),
    "query": lambda frame, folder: sd.query(
        "WITH é AS (FROM sql) SELECT * FROM é JOIN b USING (i) WHERE ';' = ';'; -- joined",
        sql=duckdb.connect().from_arrow(frame.with_row_index("i").drop("x").to_arrow()),
        b=sd.query("FROM b SELECT i, x -- nested", b=frame.with_row_index("i")),
    ),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_the_same_fit(survey, design, tmp_path, kind):
    expected = design.glm("count ~ x + group", family="poisson")
    fit = survey.design(SOURCES[kind](survey.frame, tmp_path)).glm(
        "count ~ x + group", family="poisson"
    )
    assert_close(fit.cov, expected.cov)
    assert fit.test("x").statistic == pytest.approx(expected.test("x").statistic)


def test_a_later_file_is_not_rounded_to_the_types_of_the_first(tmp_path):
    pl.DataFrame({"w": [1, 2], "y": [0, 0]}).write_parquet(tmp_path / "a.parquet")
    pl.DataFrame({"y": [0, 0], "w": [0.25, 0.5]}).write_parquet(tmp_path / "b.parquet")
    assert sd.Design(tmp_path, weight="w").describe().total_weight == 3.75


def test_partition_values_keep_their_leading_zeros(tmp_path):
    for label in ("01", "1"):
        (tmp_path / f"psu={label}").mkdir()
        pl.DataFrame({"y": [1, 2]}).write_parquet(tmp_path / f"psu={label}" / "a.parquet")
    assert sd.Design(tmp_path, weight="1", psu="psu").describe().psus == 2


@pytest.mark.parametrize("kind", ["polars", "arrow", "parquet", "pandas"])
def test_columns_that_differ_only_by_case(tmp_path, kind):
    frame = pl.DataFrame({"wt": [1.0], "WT": [2.0]})
    frame.write_parquet(path := tmp_path / "a.parquet")
    source = {
        "polars": frame,
        "arrow": frame.to_arrow(),
        "parquet": path,
        "pandas": frame.to_pandas(),
    }
    assert sd.Design(source[kind], weight="10 * wt + WT").describe().total_weight == 12
    with pytest.raises(sd.ExpressionError, match="'wt' or 'WT'"):
        sd.Design(source[kind], weight="Wt").describe()


def test_a_query_cannot_hide_that_columns_differ_only_by_case():
    with pytest.raises(sd.ExpressionError, match="could be"):
        sd.Design(sd.query('SELECT 1 AS wt, 2 AS "WT"'), weight="WT").describe()


def test_declared_orders_are_kept():
    frame = pd.DataFrame(
        {"g": pd.Categorical(list("abab"), ["b", "a"], ordered=True), "y": range(4)}
    )
    for source in (frame, pa.table(frame)):
        assert sd.Design(source, weight="1").glm("y ~ g").table["term"][1] == "g[T.a]"


def test_unreadable_sources_are_named(tmp_path, survey):
    good, other = parts(survey.frame, tmp_path)
    (cut := tmp_path / "cut.parquet").write_bytes(good.read_bytes()[:500])
    (tmp_path / "empty").mkdir()
    for source, message in [
        (tmp_path / "aa.parquet", "No file matches.*Did you mean 'a.parquet'"),
        (tmp_path / "none" / "*.parquet", "No file matches"),
        (tmp_path / "empty", "no data file"),
        (cut, "cut.parquet"),
        ([good, cut], "cut.parquet"),
        ([good, other, good], "named twice"),
        ("s3://bucket/a.parquet", "not a local path"),
        ({"w": [1]}, "dict is not a source"),
        ([], "list is not a source"),
        (survey.frame.clear(), "no rows"),
        (sd.query("FROM nowhere"), "nowhere"),
    ]:
        with pytest.raises(sd.SourceError, match=message):
            sd.Design(source, weight="1").describe()


@pytest.mark.parametrize("sql", ["SELECT 1; SELECT 2", "DROP TABLE t", "SELEC 1", ""])
def test_a_query_is_one_select(sql):
    with pytest.raises(sd.SourceError):
        sd.query(sql)


def test_a_design_follows_its_files_but_a_fit_does_not(survey, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey.frame.write_parquet("a.parquet")
    design = survey.design("a.parquet")
    fit = design.glm("event ~ x", family="binomial")
    survey.frame.with_columns(x=-pl.col("x")).write_parquet("a.parquet")
    monkeypatch.chdir(tmp_path.parent)
    again = design.glm("event ~ x", family="binomial")
    assert again.table["estimate"][1] == pytest.approx(-fit.table["estimate"][1])
    with pytest.raises(sd.SourceError, match="changed since"):
        fit.test("x")


def test_a_file_that_changes_during_a_call_is_noticed(survey, tmp_path, monkeypatch):
    survey.frame.write_parquet(path := tmp_path / "a.parquet")
    store = DuckDBSession.store

    def overwrite_first(session, label, sql):
        if label == "rows":
            survey.frame[:-1].write_parquet(path)
        return store(session, label, sql)

    monkeypatch.setattr(DuckDBSession, "store", overwrite_first)
    with pytest.raises(sd.SourceError, match="changed while"):
        survey.design(path).glm("y ~ group")


def test_a_random_source_is_read_as_one_sample():
    rows = sd.query(
        "SELECT x, 1 + 2 * x AS y, x > random() AS e FROM (SELECT random() AS x FROM range(500))"
    )
    design = sd.Design(rows, weight="1")
    fit = design.glm("y ~ x")
    assert fit.table["estimate"].to_list() == pytest.approx([1, 2])
    with pytest.raises(sd.SourceError, match="differs at every reading"):
        design.glm("e ~ x", family="binomial").test("x")
    labels = sd.query("SELECT range AS y, uuid()::VARCHAR AS g FROM range(9)")
    with pytest.raises(sd.SourceError, match="gained a category"):
        sd.Design(labels, weight="1").glm("y ~ g")
