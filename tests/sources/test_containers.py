"""ZIP archives, Excel workbooks and DuckDB files, by call and in a job."""

import gzip
import io
import zipfile
from datetime import date, datetime

import duckdb
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import yaml
from saved_files import counts_of, rows_of, saved
from typer.testing import CliRunner

import svyduck as sd
from svyduck.jobs.cli import app


def archive(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as opened:
        for name, content in members.items():
            opened.writestr(name, content)
    return path


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def database(path):
    with duckdb.connect(path) as connection:
        connection.execute("CREATE TABLE people AS SELECT range AS id FROM range(3)")
        connection.execute("CREATE TABLE homes AS SELECT 7 AS id")
    return path


ACS = {
    "psam_pusa.csv": "id,ST\n1,01\n",
    "psam_pusb.csv": "id,ST\n2,56\n",
    "ACS_README.pdf": "%PDF",
    "__MACOSX/._psam_pusa.csv": "\0",
}


def test_the_parts_of_an_archive_are_stacked(tmp_path):
    assert rows_of(archive(tmp_path / "a.zip", ACS), ["id", "ST"]) == [(1, "01"), (2, "56")]


def test_unlike_members_are_not_stacked_unasked(tmp_path):
    path = archive(tmp_path / "a.zip", ACS | {"data/psam_h.csv": "id,rooms\n3,4\n"})
    with pytest.raises(sd.SourceError, match=r"different columns.*member="):
        rows_of(path, ["id"])
    assert rows_of(sd.read(path, member="psam_p*"), ["id"]) == [(1,), (2,)]
    assert rows_of(sd.read(path, member="PSAM_H.csv"), ["id"]) == [(3,)]
    with pytest.raises(sd.SourceError, match=r"no member that matches.*psam_pusa.csv"):
        rows_of(sd.read(path, member="*.dta"), ["id"])


def test_a_member_may_be_of_any_format_and_is_never_written_under_its_name(tmp_path):
    pyreadstat.write_dta(pd.DataFrame({"id": [1], "t": ["a"]}), stata := tmp_path / "a.dta")
    pl.DataFrame({"id": [2]}).write_parquet(parquet := io.BytesIO())
    members = {"../b.dta": stata.read_bytes(), "b.parquet": parquet.getvalue(), "b.asc": "3\n"}
    (tmp_path / "inner").mkdir()
    path = archive(tmp_path / "inner" / "a.zip", members)
    assert rows_of(sd.read(path, member="*.dta"), ["id"]) == [(1,)]
    assert rows_of(sd.read(path, member="*.parquet"), ["id"]) == [(2,)]
    assert rows_of(sd.read(path, member="*.asc", layout={"id": (1, 1)}), ["id"]) == [(3,)]
    assert not (tmp_path / "b.dta").exists()


@pytest.mark.parametrize("name", ["a.zip", "a.xlsx", "a.csv.gz"])
def test_what_expands_past_the_limit_is_refused(tmp_path, name):
    content = b"id,w\n" + b"1,1\n" * 30_000_000
    if name.endswith(".gz"):
        path = saved(tmp_path, gzip.compress(content, 6), name)
    else:
        path = archive(tmp_path / name, {"a.csv": content})
    with pytest.raises(sd.SourceError, match="limit"):
        rows_of(path, ["id"])


def test_a_sheet_with_a_title_codes_and_dates(tmp_path):
    rows = [
        ["Survey of 2024"],
        [],
        ["psu", "w", "seen", "town"],
        ["01", 0.1 + 0.2, datetime(2024, 1, 31), "North, upper"],
        ["1", 1.234, datetime(2024, 2, 1)],
    ]
    path = workbook(tmp_path / "a.xlsx", Empty=[], Data=rows)
    assert rows_of(path, rows[2]) == [
        ("01", pytest.approx(0.3), date(2024, 1, 31), "North, upper"),
        ("1", 1.234, date(2024, 2, 1), None),
    ]


def test_a_sheet_is_chosen_by_name_and_a_formula_needs_its_value(tmp_path):
    path = workbook(tmp_path / "a.xlsx", One=[["id", "w"], [1, 1]], Two=[["id", "w"], [2, "=1+1"]])
    with pytest.raises(sd.SourceError, match=r"'One'.*'Two'.*sheet="):
        rows_of(path, ["id"])
    assert rows_of(sd.read(path, sheet="one"), ["id"]) == [(1,)]
    with pytest.raises(sd.SourceError, match="never computed"):
        rows_of(sd.read(path, sheet="Two"), ["id"])


def test_a_duckdb_file_s_table_is_read_and_the_file_left_alone(tmp_path):
    path = database(tmp_path / "it's.duckdb")
    before = path.read_bytes()
    with pytest.raises(sd.SourceError, match="table="):
        rows_of(path, ["id"])
    assert counts_of(sd.read(path, table="homes"), "id") == {7: 1}
    with pytest.raises(sd.SourceError, match="people"):
        rows_of(sd.read(path, table="peeple"), ["id"])
    assert path.read_bytes() == before


def test_an_option_for_another_format_is_refused(tmp_path):
    for option in ("member", "sheet", "table"):
        with pytest.raises(sd.SourceError, match=f"{option}= is for"):
            rows_of(sd.read(saved(tmp_path, "id,w\n1,1\n"), **{option: "a"}), ["id"])


def test_a_job_reads_them_all_and_notices_a_changed_layout(tmp_path):
    archive(tmp_path / "a.zip", ACS)
    workbook(tmp_path / "a.xlsx", One=[["id"], [9]], Two=[["id", "w"], [4, 1], [5, 1]])
    database(tmp_path / "a.duckdb")
    saved(tmp_path, "title\n15\n25\n", "a.dat")
    program = saved(tmp_path, "INPUT id 1;", "a.sas")
    sources = {
        "zipped": {"path": "a.zip", "member": "psam*"},
        "sheet": {"path": "a.xlsx", "sheet": "Two"},
        "table": {"path": "a.duckdb", "table": "people"},
        "layout": {"path": "a.dat", "layout": {"id": [1, 2, 1]}, "skip": 1},
        "program": {"path": "a.dat", "layout": "a.sas", "skip": [1]},
    }
    sources = {name: {"read": options} for name, options in sources.items()}
    job = {
        "designs": {name: {"source": source, "weight": "1"} for name, source in sources.items()},
        "analyses": {name: {"design": name, "total": "id"} for name in sources},
        "output": {"path": "out", "format": "parquet"},
    }
    path = saved(tmp_path, yaml.safe_dump(job), "job.yml")

    def totals():
        assert CliRunner().invoke(app, ["run", str(path)]).exit_code == 0
        tables = (pl.read_parquet(tmp_path / "out" / f"{name}.parquet") for name in sources)
        return [table["estimate"][0] for table in tables]

    assert totals() == [3, 9, 3, 4, 3]
    program.write_text("INPUT id 1-2;")
    assert totals() == [3, 9, 3, 4, 40]
