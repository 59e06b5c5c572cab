"""SAS, Stata and SPSS files of every version that can be written here, column by column."""

from datetime import date, datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from saved_files import counts_of, rows_of

import svyduck as sd
from svyduck.sources.formats import exact_reader, statistical_rows

COUNT = 50
TOWNS = ["Côte-d'Or", "Côte-Nord", "São Paulo é", "São Paulo è", None]


def stata(version):
    return ".dta", lambda frame, path: frame.to_stata(path, version=version, write_index=False)


def spss(suffix, **options):
    return suffix, lambda frame, path: pyreadstat.write_sav(frame, path, **options)


def transport(version):
    return ".xpt", lambda f, path: pyreadstat.write_xport(f, path, file_format_version=version)


WRITERS = {
    **{f"Stata {version}": stata(version) for version in (114, 117, 118, 119)},
    **{
        f"Stata {v} by ReadStat": (".dta", lambda f, p, v=v: pyreadstat.write_dta(f, p, version=v))
        for v in (8, 12, 13, 15)
    },
    "SPSS": spss(".sav"),
    "SPSS by rows": spss(".sav", row_compress=True),
    "SPSS zipped": spss(".zsav", compress=True),
    "transport 5": transport(5),
    "transport 8": transport(8),
}


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(exact_reader, "_VALUES_AT_ONCE", 21)
    monkeypatch.setattr(statistical_rows, "rows_per_group", lambda columns: 16)


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("version", WRITERS)
def test_every_column_is_what_was_written(tmp_path, small_batches, version):
    random = np.random.default_rng(1)
    columns = {
        "id": list(range(COUNT)),
        "w": (random.integers(1, 10**8, COUNT) / 64).tolist(),
        "gaps": [None if k % 7 == 0 else -k / 4 for k in range(COUNT)],
        "town": [TOWNS[k % len(TOWNS)] for k in range(COUNT)],
        "essay": [f"{'café ' * 35}{k}" for k in range(COUNT)],
        "blank": [None] * (COUNT - 1) + ["x"],
    }
    suffix, write = WRITERS[version]
    frame = pd.DataFrame(columns).fillna({"town": "", "blank": ""})
    write(frame, path := tmp_path / f"a{suffix}")
    assert rows_of(path, list(columns)) == list(zip(*columns.values(), strict=True))


@pytest.mark.parametrize("version", ["Stata 117", "Stata 118", "SPSS", "SPSS zipped"])
def test_a_long_string_is_whole(tmp_path, version):
    essays, (suffix, write) = ["a" * 3000 + "1", "a" * 3000 + "2"], WRITERS[version]
    write(pd.DataFrame({"essay": essays, "w": [1, 2]}), path := tmp_path / f"a{suffix}")
    assert rows_of(path, ["essay", "w"]) == [(essays[0], 1), (essays[1], 2)]


def formatted(tmp_path, suffix, display_format, values):
    write = {".dta": pyreadstat.write_dta, ".sav": pyreadstat.write_sav}.get(suffix)
    frame, path = pd.DataFrame({"x": np.array(values, float)}), tmp_path / f"a{suffix}"
    (write or pyreadstat.write_xport)(frame, path, variable_format={"x": display_format})
    return [value for (value,) in rows_of(path, ["x"])]


@pytest.mark.parametrize(
    ("suffix", "display_format", "value", "wanted"),
    [
        (".dta", "%td", 366, date(1961, 1, 1)),
        (".dta", "%tdCCYY-NN-DD", -1, date(1959, 12, 31)),
        (".dta", "%tc", 86_400_000 + 1500, datetime(1960, 1, 2, 0, 0, 1, 500_000)),
        (".dta", "%ty", 2019, 2019),
        (".dta", "%tm", 733, 733),
        (".dta", "%tq", 5, 5),
        (".dta", "%tw", 53, 53),
        (".sav", "DATE11", 86_400 * 141_428, date(1970, 1, 1)),
        (".sav", "TIME8", 30 * 3600, 30 * 3600),
        (".xpt", "DATE9.", 366, date(1961, 1, 1)),
        (".xpt", "DATETIME20.", 86_401, datetime(1960, 1, 2, 0, 0, 1)),
        (".xpt", "TIME8.", 30 * 3600, 30 * 3600),
        (".xpt", "DATEFMT.", 3, 3),
        (".xpt", "YEARSF.", 3, 3),
    ],
)
def test_dates_periods_and_durations(tmp_path, suffix, display_format, value, wanted):
    assert formatted(tmp_path, suffix, display_format, [value]) == [wanted]


def in_code_page(tmp_path, words, encoding):
    frame = pd.DataFrame({"town": [word.encode(encoding).decode("latin-1") for word in words]})
    frame.to_stata(path := tmp_path / "a.dta", version=114, write_index=False)
    return path


def test_text_in_a_code_page_is_guessed_aloud_or_asked_for(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert rows_of(in_code_page(tmp_path, ["Léon", "Lèon"], "cp1252"), ["town"]) == [
            ("Lèon",),
            ("Léon",),
        ]
    path = in_code_page(tmp_path, ["Москва", "Казань", "Самара"], "cp1251")
    with pytest.raises(sd.SourceError, match="encoding="):
        rows_of(path, ["town"])
    assert list(counts_of(sd.read(path, encoding="cp1251"), "town")) == [
        "Казань",
        "Москва",
        "Самара",
    ]


def test_codes_for_missing_values_can_be_kept(tmp_path, small_batches):
    frame = pd.DataFrame({"q": [1, 2, 8, 9] * 10, "other": [1, 9] * 20})
    ranges = {"q": [{"lo": 8, "hi": 9}], "other": [9]}
    pyreadstat.write_sav(frame, path := tmp_path / "a.sav", missing_ranges=ranges)
    kept = sd.read(path, missing={"q": []})
    assert counts_of(path, "q") == {1: 10, 2: 10, None: 20}
    assert counts_of(kept, "q") == {1: 10, 2: 10, 8: 10, 9: 10}
    assert counts_of(kept, "other") == {1: 20, None: 20}

    frame = pd.DataFrame({"q": pd.Series([1, 3, "a", "b"], dtype=object)})
    pyreadstat.write_dta(frame, path := tmp_path / "a.dta", missing_user_values={"q": ["a", "b"]})
    kept = sd.read(path, missing={"q": []})
    assert counts_of(kept, "q") == {".a": 1, ".b": 1, "1": 1, "3": 1}
    assert sd.Design(kept, weight="1").mean("q").table["estimate"][0] == 2


def test_a_sas_file_takes_its_labels_from_a_catalogue(tmp_path, monkeypatch):
    """Nothing outside SAS writes a catalogue, so the library's reading of one is stood in for."""
    frame = pd.DataFrame({"sex": [2.0, 1, 2], "age": [1.0, 2, 3]})
    pyreadstat.write_xport(frame, path := tmp_path / "a.xpt", variable_format={"sex": "SEXF8."})
    with pytest.raises(sd.SourceError, match="catalog="):
        counts_of(sd.read(path, labels=True), "sex")
    (tmp_path / "formats.sas7bcat").write_bytes(b"damaged" * 100)
    with pytest.raises(sd.SourceError, match="cannot be read as a SAS format catalogue"):
        counts_of(sd.read(path, labels=True), "sex")
    dictionary = pyreadstat.metadata_container()
    dictionary.value_labels = {"SEXF": {1.0: "Male", 2.0: "Female"}}
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *a, **k: ({}, dictionary))
    source = sd.read(path, labels=True)
    assert list(counts_of(source, "sex").items()) == [("Male", 1), ("Female", 2)]
    assert counts_of(source, "age") == {1: 1, 2: 1, 3: 1}
