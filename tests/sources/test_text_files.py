"""Text that looks like a clean table, and is not."""

import json
from datetime import date

import pytest
from saved_files import counts_of, rows_of, saved

import svyduck as sd

BODY = "id,w,town\n1,2.5,Ayr\n2,3.5,Ely\n3,4.5,Rye\n"
ROWS = [(1, 2.5, "Ayr"), (2, 3.5, "Ely"), (3, 4.5, "Rye")]
NAMES = ["id", "w", "town"]


def test_r_s_row_names_do_not_shift_the_columns(tmp_path):
    content = '"id","w","town"\n"7",1,2.5,"Ayr"\n"9",2,3.5,"Ely"\n"12",3,4.5,"Rye"\n'
    assert rows_of(saved(tmp_path, content), NAMES) == ROWS


def test_a_header_that_is_short_for_another_reason_is_refused(tmp_path):
    with pytest.raises(sd.SourceError, match="names 2 columns, but its rows have 3"):
        rows_of(saved(tmp_path, "id,w\n5,1,2.5\n5,2,3.5\n8,3,4.5\n"), ["id"])


@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_ticked_answers_do_not_turn_weights_into_thousands(tmp_path, delimiter):
    rows = [["id", "w", "picks"], ["1", "1.250", '"1,2"'], ["2", "2.125", "3"]]
    path = saved(tmp_path, "".join(delimiter.join(row) + "\n" for row in rows))
    if delimiter == "\t":
        with pytest.raises(sd.SourceError, match="decimal="):
            rows_of(path, ["w"])
        path = sd.read(path, decimal=".")
    assert rows_of(path, ["w", "picks"]) == [(1.25, "1,2"), (2.125, "3")]


def test_codes_that_differ_by_a_last_zero_stay_apart(tmp_path):
    path = saved(tmp_path, "psu,y\n1.1,0.50\n1.10,0.25\n1.2,0.10\n")
    with pytest.warns(UserWarning, match="both 1.1 and 1.10"):
        assert sd.Design(path, weight="1", psu="psu").describe().psus == 3
    assert rows_of(path, ["y"]) == [(0.1,), (0.25,), (0.5,)]


def test_qualtrics_s_rows_of_wording_are_not_respondents(tmp_path):
    ids = (json.dumps({"ImportId": name}).replace('"', '""') for name in NAMES)
    extra = 'Your number,"Weight, final",Where do you live?\n' + ",".join(f'"{i}"' for i in ids)
    assert rows_of(saved(tmp_path, BODY.replace("town\n", f"town\n{extra}\n")), NAMES) == ROWS


def test_a_second_header_of_unknown_make_is_asked_about(tmp_path):
    path = saved(tmp_path, BODY.replace("town\n", "town\nYour number,Weight,Town\n"))
    with pytest.raises(sd.SourceError, match=r"skip=\[2\]"):
        rows_of(path, NAMES)
    assert rows_of(sd.read(path, skip=[2]), NAMES) == ROWS


@pytest.mark.parametrize(
    "footer", ["Total,10.5,\n", "\nSource: the census,,\n", "TOTAL,10.5,\nNotes: a, b\nand c\n"]
)
def test_a_footer_is_left_out_aloud(tmp_path, footer):
    path = saved(tmp_path, BODY + footer)
    with pytest.warns(UserWarning, match="taken for a footer"):
        assert rows_of(path, NAMES) == ROWS
    last_lines = list(range(-len(footer.strip().split("\n")), 0))
    assert rows_of(sd.read(path, skip=last_lines), NAMES) == ROWS


def test_a_category_named_total_is_no_footer(tmp_path):
    assert counts_of(saved(tmp_path, "fuel,w\nTotal,1\nShell,2\nTotal,3\n"), "fuel")["Total"] == 2
    path = saved(tmp_path, "fuel,w\nShell,2\nTotal,3\n", "b.csv")
    assert counts_of(sd.read(path, skip=[]), "fuel") == {"Shell": 1, "Total": 1}


@pytest.mark.parametrize("impossible", ["2023-02-30", "9999-99-99", "0000-00-00"])
def test_an_impossible_date_is_named(tmp_path, impossible):
    path = saved(tmp_path, f"id,day\n1,2023-02-28\n2,{impossible}\n")
    with pytest.raises(sd.SourceError, match=f"{impossible}', which is no date"):
        rows_of(path, ["day"])
    source = sd.read(path, missing={"day": impossible})
    assert rows_of(source, ["day"]) == [(date(2023, 2, 28),), (None,)]


def test_a_row_of_words_is_not_taken_for_the_header(tmp_path):
    path = saved(tmp_path, "sex,town\n\nmale,Ayr\nfemale,Ely\nmale,Rye\n")
    assert counts_of(path, "sex") == {"female": 1, "male": 2}


def test_skip_passes_over_what_looks_like_a_table(tmp_path):
    path = saved(tmp_path, "a,b,c\n9,9,9\n" + BODY)
    assert rows_of(sd.read(path, skip=2), NAMES) == ROWS
    with pytest.raises(sd.SourceError, match="has only 6"):
        rows_of(sd.read(path, skip=[40]), NAMES)
    with pytest.raises(sd.SourceError, match="number of lines above the header"):
        sd.read(path, skip=-1)


@pytest.mark.parametrize(("late", "wanted"), [("7", 7), (" 7", 7), ("NA", None), ("0.5", 0.5)])
def test_a_value_far_down_decides_the_type(tmp_path, late, wanted):
    path = saved(tmp_path, "a,b,c\n" + "1, 2,\n" * 3000 + f"{late},{late},{late}\n")
    assert [counts_of(path, name).get(wanted) for name in "ab"] == [1, 1]
    assert counts_of(path, "c") == {None: 3000, wanted: 1 if wanted else 3001}
