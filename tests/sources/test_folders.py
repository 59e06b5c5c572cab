"""A folder or glob gives each of a table's rows once."""

import gzip
import json

import polars as pl
import pytest
from saved_files import counts_of, rows_of, saved

import svyduck as sd


def part(path, *ids, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pl.DataFrame({"id": ids}).with_columns(**columns).write_parquet(path)
    return path


def ids_of(source):
    return [one for (one,) in rows_of(source, ["id"])]


def delta(table, *commits, first=0):
    for number, actions in enumerate(commits, first):
        lines = "\n".join(map(json.dumps, actions))
        saved(table, lines, f"_delta_log/{number:020}.json")


def test_a_delta_table_is_read_by_its_log(tmp_path):
    for number, name in enumerate(["old", "a new", "uncommitted"]):
        part(tmp_path / f"{name}.parquet", number)
    replaced = [{"add": {"path": "a%20new.parquet"}}, {"remove": {"path": "old.parquet"}}]
    delta(tmp_path, [{"add": {"path": "old.parquet"}}], replaced)
    assert ids_of(tmp_path) == ids_of(tmp_path / "*.parquet") == [1]
    (tmp_path / "a new.parquet").unlink()
    with pytest.raises(sd.SourceError, match="lacks its file"):
        ids_of(tmp_path)


@pytest.mark.parametrize("fault", ["cleaned", "deleted rows", "Iceberg"])
def test_a_log_that_cannot_be_followed_is_refused(tmp_path, fault):
    part(tmp_path / "data" / "a.parquet", 1)
    added = {"path": "data/a.parquet"}
    if fault == "Iceberg":
        saved(tmp_path, "{}", "metadata/v1.metadata.json")
    elif fault == "cleaned":
        delta(tmp_path, [{"add": added}], first=10)
    else:
        delta(tmp_path, [{"add": added | {"deletionVector": {"cardinality": 1}}}])
    for source in (tmp_path, tmp_path / "data", tmp_path / "**" / "*.parquet"):
        with pytest.raises(sd.SourceError, match=f"{fault}.*iceberg_scan"):
            ids_of(source)


def test_parts_count_whatever_their_names_and_staging_never_does(tmp_path):
    for number, name in enumerate(["a.parquet", "000000_0", "part-00001-x.c000"]):
        part(tmp_path / name, number)
    part(tmp_path / "_temporary" / "0" / "a.parquet", 9)
    saved(tmp_path, "", "_SUCCESS")
    assert ids_of(tmp_path) == ids_of(tmp_path / "**" / "*") == [0, 1, 2]
    assert ids_of(tmp_path / "**" / "*.parquet") == [0]
    assert ids_of(tmp_path / "_temporary" / "*" / "*.parquet") == [9]
    saved(tmp_path, "id\n3\n", "part-00002")
    with pytest.raises(sd.SourceError, match="would lose rows"):
        ids_of(tmp_path)


def test_a_folder_s_name_never_replaces_a_column(tmp_path):
    path = part(tmp_path / "w=0" / "survey" / "a.parquet", 1, w=5)
    assert rows_of(path, ["w"]) == rows_of(path.parent, ["w"]) == [(5,)]


def test_a_file_does_not_count_twice_beside_its_packed_copy(tmp_path):
    saved(tmp_path, "id,w\n1,1\n", "a.csv")
    saved(tmp_path, gzip.compress(b"id,w\n1,1\n"), "a.csv.gz")
    for source in (tmp_path, tmp_path / "a.*"):
        with pytest.raises(sd.SourceError, match="both plain and gzipped"):
            ids_of(source)


def test_partitions_are_columns_in_any_format(tmp_path):
    for year, state in [(2020, "01"), (2021, "__HIVE_DEFAULT_PARTITION__")]:
        saved(tmp_path, "id,w\n1,1\n2,1\n", f"year={year}/state={state}/a.csv")
    assert counts_of(tmp_path, "year + 1") == {2021: 2, 2022: 2}
    assert counts_of(tmp_path, "state") == {"01": 2, None: 2}
