"""Fixed-width text by a layout, a SAS program or a DDI codebook."""

import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st
from saved_files import counts_of, rows_of, saved

import svyduck as sd
from svyduck.sources.formats import ddi, decoding

LINES = "001 12550Ayr  2\n002  2000Ely -9\n003  3.25\n"
LAYOUT = {"id": (1, 3), "w": (4, 9, 2), "town": (10, 13), "q": (14, 15)}
ROWS = [(1, 125.5, "Ayr", 2), (2, 20, "Ely", -9), (3, 3.25, None, None)]
SAVED = {
    "plain": LINES.encode(),
    "Windows": LINES.replace("\n", "\r\n").encode("utf-8-sig") + b"\x1a",
    "UTF-16": LINES.encode("utf-16"),
    "blank lines": LINES.replace("\n", "\n\n").strip().encode(),
    "gzip": gzip.compress(LINES.encode()),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_layout_with_implied_decimals(tmp_path, way):
    path = saved(tmp_path, SAVED[way], "a.asc" + ".gz" * (way == "gzip"))
    assert rows_of(sd.read(path, layout=LAYOUT), list(LAYOUT)) == ROWS


@given(st.lists(st.integers(-9999, 99999), min_size=1, max_size=30), st.integers(0, 6))
def test_implied_decimals_give_the_nearest_double(tmp_path_factory, numbers, decimals):
    lines = "".join(f"{k:2}{number:05}\n" for k, number in enumerate(numbers))
    path = saved(tmp_path_factory.mktemp("fixed"), lines, "a.dat")
    source = sd.read(path, layout={"k": (1, 2), "x": (3, 7, decimals)})
    assert [x for _, x in rows_of(source, ["k", "x"])] == [n / 10**decimals for n in numbers]


@pytest.mark.parametrize("padded", ["Léon 7", "Léon7"])
def test_positions_count_letters_or_bytes_as_the_lines_show(tmp_path, padded):
    path = saved(tmp_path, f"Ayr  3\n{padded}\n", "a.dat")
    source = sd.read(path, layout={"town": (1, 5), "q": (6, 6)})
    assert rows_of(source, ["town", "q"]) == [("Ayr", 3), ("Léon", 7)]


@pytest.mark.parametrize("content", ["0011255002\n0020200001\n", LINES])
def test_a_file_with_no_layout_is_told_so(tmp_path, content):
    with pytest.raises(sd.SourceError, match=r"fixed-width.*layout="):
        rows_of(saved(tmp_path, content, "a.dat"), ["id"])


@pytest.mark.parametrize("layout", [{"a": (0, 2)}, {"a": (5, 2)}, {"a": 3}, {"a": (1, 10**9)}, {}])
def test_a_bad_layout_is_refused_at_once(layout):
    with pytest.raises(sd.SourceError, match="layout"):
        sd.read("a.dat", layout=layout)


PROGRAM = """/* INPUT id 9; */
PROC FORMAT; VALUE qf -9 = "Don't know" 2 = 'No; never' 3-5 = 'Some'; RUN;
DATA people; INFILE 'C:\\data\\a.dat' LRECL=15;
* it's a comment;
INPUT id 1-3 @4 w 6.2 town $ 10 - 13 /* two digits */ q 14-15;
LABEL q = "Did you; ever?"; FORMAT q qf.;
"""


def test_a_sas_program_gives_positions_and_labels(tmp_path):
    path, program = saved(tmp_path, LINES, "a.dat"), saved(tmp_path, PROGRAM, "a.sas")
    assert rows_of(sd.read(path, layout=program), list(LAYOUT)) == ROWS
    labelled = sd.read(path, layout=program, labels=True)
    assert list(counts_of(labelled, "q")) == ["Don't know", "No; never", None]
    program.write_text(PROGRAM + "w = w / 100;")
    with pytest.warns(UserWarning, match="changes 'w' after reading it"):
        rows_of(sd.read(path, layout=program), ["w"])
    program.write_text("INPUT id w PD4. town;")
    with pytest.raises(sd.SourceError, match="cannot be read at 'id w"):
        rows_of(sd.read(path, layout=program), ["w"])


def variable(name, first, last, more="", inner=""):
    place = f'<location StartPos="{first}" EndPos="{last}"/>'
    return f'<var name="{name}" {more}>{place}{inner}<varFormat type="numeric"/></var>'


def codebook(variables, name="a.dat", structure="", prologue=""):
    return (
        f'<?xml version="1.0"?>{prologue}<codeBook xmlns="ddi:codebook:2_5"><fileDscr><fileTxt>'
        f"<fileName>{name}</fileName>{structure}</fileTxt></fileDscr>"
        f"<dataDscr>{''.join(variables)}</dataDscr></codeBook>"
    )


SEXES = "".join(
    f"<catgry><catValu>{code}</catValu><labl>{label}</labl></catgry>"
    for code, label in [("01", "Male"), ("02", "Female")]
)
PERSON = [variable("SEX", 1, 2, inner=SEXES), variable("WT", 3, 7, 'dcml="2"')]


@pytest.mark.parametrize(
    ("name", "content"),
    [("a.dat", "0200150\n0101000\n"), ("a.csv", "SEX,WT\n2,1.5\n1,10\n")],
)
def test_an_ipums_extract(tmp_path, name, content):
    saved(tmp_path, gzip.compress(content.encode()), f"{name}.gz")
    path = saved(tmp_path, codebook(PERSON, name), "a.xml")
    assert rows_of(path, ["SEX", "WT"]) == [(1, 10), (2, 1.5)]
    assert rows_of(sd.read(path, labels=True), ["SEX", "WT"]) == [("Male", 10), ("Female", 1.5)]


def test_persons_take_their_household_s_variables(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK", 64)
    groups = (f'<recGrp rectype="{kind}" recidvar="TYPE" keyvar="SERIAL"/>' for kind in "HP")
    variables = [
        variable("TYPE", 1, 1, 'rectype="H P"').replace("numeric", "character"),
        variable("SERIAL", 2, 4, 'rectype="H P"'),
        variable("STATE", 5, 6, 'rectype="H"'),
        variable("AGE", 5, 7, 'rectype="P"'),
    ]
    structure = f'<fileStrc type="hierarchical">{"".join(groups)}</fileStrc>'
    path = saved(tmp_path, codebook(variables, structure=structure), "a.xml")
    lines, wanted = [], []
    for serial in range(40):
        ages = range(serial % 4)
        lines += [f"H{serial:03}{serial % 7:02}", *(f"P{serial:03}{age:03}" for age in ages)]
        wanted += [(serial, serial % 7, age) for age in ages]
    saved(tmp_path, "\n".join(lines), "a.dat")
    assert rows_of(path, ["SERIAL", "STATE", "AGE"]) == wanted
    saved(tmp_path, "\n".join(sorted(lines)), "a.dat")
    with pytest.raises(sd.SourceError, match="does not follow that of their household"):
        rows_of(path, ["AGE"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"name": "../outside.dat"}, "never followed"),
        ({"name": "..\\outside.dat"}, "never followed"),
        ({"name": "linked.dat"}, "link to another folder"),
        ({"name": "absent.dat"}, "not beside it"),
        ({"prologue": '<!DOCTYPE c [<!ENTITY e SYSTEM "../outside.dat">]>'}, "entities"),
        ({"prologue": '<!DOCTYPE c [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]>'}, "entities"),
        ({"structure": " " * 5000}, "passes the limit"),
    ],
)
def test_a_codebook_leads_nowhere_else(tmp_path, monkeypatch, options, words):
    monkeypatch.setattr(ddi, "MAX_BYTES", 5000)
    path = saved(tmp_path, codebook(PERSON, **options), "extract/a.xml")
    (path.parent / "linked.dat").symlink_to(saved(tmp_path, "0200150\n", "outside.dat"))
    with pytest.raises(sd.SourceError, match=words):
        rows_of(path, ["SEX"])
