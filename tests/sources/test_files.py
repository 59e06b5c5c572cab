"""Files as people have them. Each must give the rows of a clean one, or a message that helps."""

import gc
import gzip
import unicodedata
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest
from saved_files import rows_of, saved
from surveys import assert_close

import svyduck as sd
from svyduck.sources.formats import conversion, decoding

HEADER = ["psu", "w", "town", "y", "seen"]
ROWS = [
    ["01", "1250.5", "Québec", "3", "2024-01-31"],
    ["1", "20.25", "North, upper", "", "2024-02-01"],
    ["01", "7", "", "-4.5", "2024-02-01"],
]
CLEAN = [
    ("01", 7.0, None, -4.5, date(2024, 2, 1)),
    ("01", 1250.5, "Québec", 3.0, date(2024, 1, 31)),
    ("1", 20.25, "North, upper", None, date(2024, 2, 1)),
]


def text(delimiter=",", cell=lambda value: value, quote=False):
    def written(value):
        return f'"{value}"' if quote or delimiter.strip(" ") in value else value

    return "".join(delimiter.join(written(cell(v)) for v in row) + "\n" for row in [HEADER, *ROWS])


def dates(form):
    return text(cell=lambda v: date.fromisoformat(v).strftime(form) if v[:5] == "2024-" else v)


SAVED = {
    "clean": text(),
    "bom": text().encode("utf-8-sig"),
    "utf-16": text("\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": text().encode("utf-16-be"),
    "decomposed accents": unicodedata.normalize("NFD", text()),
    "gzip": gzip.compress(text().encode()),
    "old Mac": text().replace("\n", "\r"),
    "mixed line ends": text().replace("\n", "\r\n", 2),
    "no last line end": text().strip(),
    "Ctrl-Z": text() + "\x1a",
    "decimal commas": text(";").replace(".", ","),
    "quoted decimal commas": text(cell=lambda v: v.replace(".", ",")),
    "thousands": text().replace("1250.5", '"1,250.5"'),
    "thousands points": text(";").replace(".", ",").replace("1250", "1.250"),
    "thousands spaces": text(";").replace(".", ",").replace("1250", "1\xa0250"),
    "minus sign": text().replace("-4", "−4"),
    "bars": text("|"),
    "sep line": "sep=;\n" + text(";"),
    "title": "Survey of 2024\n\n" + text(),
    "title with commas": "Survey, wave 1, 2024\nFrom: us\n" + text(),
    "padded title": "Survey,,,,\nExported:,2024-03-01,,,\n,,,,\n" + text(),
    "comment": "# a, b, c, d, e\n" + text(),
    "blank rows": text().replace("\n", "\n\n  \n,,,,\n"),
    "spaces": text(cell=lambda v: f" {v}\xa0"),
    "aligned": text(",   "),
    "quoted": text(quote=True),
    "trailing delimiter": text().replace("\n", ",\n"),
    "trailing delimiter in rows": text().replace("\n", ",\n").replace("seen,", "seen"),
    "trailing delimiter in header": text().replace("seen", "seen,"),
    "upper-case header": text().replace("psu,w", "PSU,W"),
    "NA": text(cell=lambda v: v or "NA"),
    "dot": text(cell=lambda v: v or "."),
    "special missing": text().replace('",,', '",.a,'),
    "day first": dates("%d/%m/%Y"),
    "month first": dates("%m/%d/%Y"),
    "SAS dates": dates("%d%b%Y"),
}


@pytest.mark.parametrize("way", SAVED)
def test_text_however_it_was_saved(tmp_path, way):
    assert (
        rows_of(saved(tmp_path, SAVED[way], "it's [1].CSV" + ".gz" * (way == "gzip")), HEADER)
        == CLEAN
    )


def test_a_code_page_is_guessed_aloud_or_asked_for(tmp_path, monkeypatch):
    with pytest.warns(UserWarning, match="Windows-1252, which gives 'Québec'"):
        assert rows_of(saved(tmp_path, text().encode("cp1252")), HEADER) == CLEAN
    path = saved(tmp_path, text().replace("Québec", "Москва").encode("cp1251"), "b.csv")
    with pytest.raises(sd.SourceError, match="encoding="):
        rows_of(path, HEADER)
    assert rows_of(sd.read(path, encoding="cp1251"), HEADER)[1][2] == "Москва"


def test_a_type_is_decided_by_all_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK", 5000)
    path = saved(tmp_path, "a,b,c\r\n" + "1,1,1\r\n" * 150_000 + "0.5,01,n.d.\r\n")
    design = sd.Design(path, weight="a", psu="b")
    assert (design.describe().total_weight, design.describe().psus) == (150_000.5, 2)
    with pytest.raises(sd.ExpressionError, match=r"a.CSV it has the value 'n.d.'"):
        design.mean("c")
    assert sd.Design(sd.read(path, missing=["n.d."]), weight="a").mean("c").table["n"][0] == 150_000


def test_padded_numbers_are_numbers_where_they_are_used_as_such(tmp_path):
    path = saved(tmp_path, "w,age,y\n00010,05,1\n00020,100,2\n00030,-009,4\n00001,20,3\n")
    for source in (path, sd.query("FROM t", t=path)):
        design = sd.Design(source, weight="w", df=1)
        for condition, weight in [("age >= 20", 21), ("age = '05'", 10), ("age > w", 21)]:
            assert design.where(condition).describe().total_weight == weight
        assert design.total("age").table["estimate"][0] == 1800
        assert design.total("1", by="age // 50").table["estimate"].to_list() == [41, 20]
        assert len(design.glm("age ~ y").table) == 2
    assert rows_of(sd.read(path, missing=[-9]), ["age"])[-1] == (None,)


@pytest.mark.parametrize(
    ("content", "words", "options", "wanted"),
    [
        ('k,x\n1,"1,250"\n2,750\n', "'1,250'.*decimal=", {"decimal": "."}, [750, 1250]),
        ('k,x\n1,"1,250"\n2,750\n', "'1,250'.*decimal=", {"decimal": ","}, [1.25, 750]),
        ("k;x\n1;1.250\n2;750\n", "'1.250'.*decimal=", {"decimal": ","}, [750, 1250]),
        ("k\tx\n1\t1.250\n2\t750\n", "'1.250'.*decimal=", {"decimal": "."}, [1.25, 750]),
        ("k,x\n1,NA\n2,ZA\n", "two-letter.*missing=", {"missing": {"x": []}}, ["NA", "ZA"]),
        ("k,x\n1,NA\n2,ZA\n", "two-letter.*missing=", {"missing": {"X": "NA"}}, ["ZA", None]),
    ],
)
def test_an_ambiguous_column_is_refused_only_when_used(tmp_path, content, words, options, wanted):
    path = saved(tmp_path, content)
    assert rows_of(path, ["k"]) == [(1,), (2,)]
    with pytest.raises(sd.SourceError, match=words):
        rows_of(path, ["x"])
    assert [value for (value,) in rows_of(sd.read(path, **options), ["x"])] == wanted


def test_what_only_looks_like_a_number_or_a_date_stays_text(tmp_path):
    content = 'id,picks,w,cover,day\n12345678901234567891,"1,2",0.5,None,01/02/2024\n2,3,1,N/A,\n'
    path = saved(tmp_path, content)
    assert rows_of(path, ["id", "picks", "cover"])[0] == ("12345678901234567891", "1,2", "None")
    with pytest.warns(UserWarning, match="which is the month"):
        assert rows_of(path, ["day"])[0] == ("01/02/2024",)


def test_control_totals_may_be_a_spreadsheet_s(tmp_path, design):
    content = "Population;\r\n\r\ngroup;Total\r\na;1 200,5\r\n b ;30\r\nc;4\r\n".encode("utf-16")
    found = design.poststratify("group", saved(tmp_path, content)).total("1", by="group")
    assert_close(found.table["estimate"], [1200.5, 30, 4])


def statistical(tmp_path, suffix, rows=40):
    frame = pd.DataFrame(
        {"w": np.arange(rows) / 4, "g": [10, 2, 9, 3] * (rows // 4), "t": ["a ", ""] * (rows // 2)}
    )
    frame["age"], path = np.arange(rows), tmp_path / f"a.{suffix.upper()}"
    labels = {
        "variable_value_labels": {"g": {2: "two", 10: "many", 9: "refused"}, "age": {0: "0+"}}
    }
    if suffix == "sav":
        pyreadstat.write_sav(frame, path, missing_ranges={"g": [{"lo": 8, "hi": 9}]}, **labels)
    elif suffix == "dta":
        frame["g"] = frame["g"].astype(object).replace(9, "a")
        pyreadstat.write_dta(frame, path, missing_user_values={"g": ["a"]}, **labels)
    else:
        frame["g"] = frame["g"].replace(9, 2.0**-20)
        pyreadstat.write_xport(frame, path, file_format_version=5)
        special = path.read_bytes().replace(b"\x3c\x10" + bytes(6), b"A" + bytes(7))
        path.write_bytes(special)
    return path


@pytest.mark.parametrize("suffix", ["sav", "dta", "xpt"])
def test_statistical_files_and_their_missing_values(tmp_path, suffix):
    found = rows_of(statistical(tmp_path, suffix), ["w", "g", "t"])
    assert len(found) == 40
    assert found[:4] == [(0, 10, "a"), (0.25, 2, None), (0.5, None, "a"), (0.75, 3, None)]


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_labels_are_categories_in_code_order(tmp_path, suffix):
    path = statistical(tmp_path, suffix)
    design = sd.Design(sd.read(path, labels=True), weight="w")
    assert design.proportion("g").table["category"].to_list() == ["two", "3", "many"]
    assert design.where("g = 'many'").mean("age").table["n"][0] == 9
    coded = sd.Design(sd.read(path, labels=True, missing={"g": 3}), weight="w")
    assert coded.glm("age ~ g").table["term"].to_list() == ["Intercept", "g[T.many]"]


@pytest.mark.parametrize("suffix", ["sav", "dta", "xpt", "parquet", "csv.gz"])
@pytest.mark.parametrize("share", [0, 0.02, 0.6, 0.99])
def test_a_file_that_was_cut_short_is_named(tmp_path, survey, suffix, share):
    path = tmp_path / f"a.{suffix}"
    if suffix == "parquet":
        survey.frame.write_parquet(path)
    elif suffix == "csv.gz":
        path.write_bytes(gzip.compress(survey.frame.write_csv().encode()))
    else:
        path = statistical(tmp_path, suffix, 404)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(sd.SourceError, match=path.name):
        sd.Design(path, weight="1").describe()


@pytest.mark.parametrize(
    ("name", "content", "options", "words"),
    [
        ("a.csv", "T\n" + text() + "1,2\n", {}, "Line 6 of .*a.csv has 2 fields"),
        ("a.csv", text() + "1,2,3,4,5,6\n", {}, "Line 5 of .*too many fields"),
        ("a.csv", text() + '1,2,"3,4,5\n', {}, "Line 5 of .*quote"),
        ("a.csv", "1,2\n3,4\n", {}, "a.csv has no header"),
        ("a.csv", "w,y\n", {}, "no rows in .*a.csv"),
        ("a.csv", "\n \n", {}, "a.csv is empty"),
        ("a.csv", "w,w\n1,2\n", {}, "2 columns named 'w'"),
        ("a.csv", b"w,y\n1,\0\n", {}, "not text"),
        ("a.csv", text().encode() + b"1,2,\xe9,4,\n", {}, "neither UTF-8 throughout"),
        ("a.csv", text().encode("utf-16"), {"encoding": "cp1252"}, "marked as utf-16"),
        ("a.csv", text().encode("cp1252"), {"encoding": "utf-8"}, "is not utf-8"),
        ("a.csv", b"PK\x03\x04", {}, "Excel"),
        ("a.csv", b"PAR1\x15", {}, r"Rename it to end in \.parquet"),
        ("a.xpt", "<!DOCTYPE html>", {}, "web page"),
        ("a.dta", text(), {}, "not a Stata file"),
        ("a.sas7bdat", bytes(12) + b"\xc2\xea\x81\x60", {}, "a.sas7bdat is cut short"),
        ("a.json", "{}", {}, "format of .*a.json is not known"),
        ("a.csv", text(), {"labels": True}, "labels= is for Stata and SPSS"),
        ("a.csv", text(), {"missing": {"twon": [1]}}, "Did you mean 'town'"),
        ("a.csv", text(), {"missing": [None]}, "must be a list of numbers"),
        ("a.csv", text(), {"encoding": "klingon"}, "not known"),
        ("a.csv", text(), {"delimiter": ";;"}, "one character"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_and_leaves_nothing(tmp_path, name, content, options, words):
    path, engine = saved(tmp_path, content, name), sd.DuckDB(temp_directory=tmp_path / "temp")
    with pytest.raises(sd.SourceError, match=words):
        sd.Design(sd.read(path, **options), weight="w", engine=engine).describe()
    gc.collect()
    assert not list(tmp_path.glob("temp/*"))


def test_a_file_is_parsed_once_until_it_changes(tmp_path, survey, monkeypatch):
    calls, convert = [], conversion.convert_text
    monkeypatch.setattr(conversion, "convert_text", lambda *a: calls.append(1) or convert(*a))
    survey.frame.write_csv(path := tmp_path / "a.csv")
    design = survey.design(path)
    fit = design.glm("event ~ x + group", family="binomial")
    fit.test("group"), survey.design(path).mean("y")
    assert_close(fit.cov, survey.design().glm("event ~ x + group", family="binomial").cov)
    assert len(calls) == 1
    survey.frame[1:].write_csv(path)
    assert design.describe().rows == len(survey.frame) - 1


def test_stacked_years_may_differ(tmp_path):
    big = 2**24 + 1
    years = [
        {"id": pa.array([big], pa.int32()), "code": ["01"], "old": [1], "w": [Decimal("1.50")]},
        {"w": [2], "ID": pa.array([0.5], pa.float32()), "code": [1.0]},
    ]
    for year, columns in enumerate(years):
        (tmp_path / f"year={year}").mkdir()
        pyarrow.parquet.write_table(pa.table(columns), tmp_path / f"year={year}" / "a.parquet")
    extra = saved(tmp_path, "code,w,id\n1,4,7\n", "year=2/a.csv")
    names = ["year", "id", "code", "w"]
    wanted = [(0, big, "01", 1.5), (1, 0.5, "01", 2), (2, 7, "01", 4)]
    assert rows_of([tmp_path, extra], names) == wanted
    with pytest.warns(UserWarning, match="year=1.a.parquet has no column 'old'"):
        assert rows_of(tmp_path, ["old"]) == [(1,), (None,)]


def test_decimals_dictionaries_and_dates_as_weights_keys_and_groups(tmp_path, survey):
    frame = survey.frame.with_columns(pl.col("w").round(2))
    typed = frame.with_columns(
        pl.col("w", "u1", "event").cast(pl.String).cast(pl.Decimal(9, 2)),
        pl.col("group").cast(pl.Categorical),
        h1=pl.col("h1").cast(pl.Date),
    )
    typed.write_parquet(path := tmp_path / "a.parquet")
    for by in ("group", "event", "h1"):
        found, wanted = (survey.design(one).mean("y", by=by) for one in (path, frame))
        assert_close(found.table["se"], wanted.table["se"])
    found, wanted = (survey.design(one).glm("y ~ group + C(h1) + event") for one in (path, frame))
    assert_close(found.cov, wanted.cov)
