"""A labelled variable is its codes and its labels at once, in one file or in several."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest
from saved_files import counts_of, rows_of, saved
from surveys import assert_close
from typer.testing import CliRunner

import svyduck as sd
from svyduck.jobs.cli import app

RACES = {1: "White", 2: "Black", 10: "Other", 99: "Refused"}


def stata(path, columns, labels, **options):
    pyreadstat.write_dta(pd.DataFrame(columns), path, variable_value_labels=labels, **options)
    return path


@pytest.fixture(scope="module")
def people(tmp_path_factory):
    random = np.random.default_rng(0)
    columns = {"race": random.choice(list(RACES), 200), "age": random.integers(15, 21, 200)}
    columns |= {"y": random.normal(size=200), "w": random.uniform(1, 3, 200)}
    labels = {"race": RACES, "age": {age: f"{age} years" for age in range(15, 21)}}
    path = tmp_path_factory.mktemp("labels") / "a.dta"
    stata(path, columns, labels, column_labels={"race": "Race of <the> respondent"})
    return path, sd.Design(pl.DataFrame(columns), weight="w")


@pytest.mark.parametrize(
    ("labelled", "coded"),
    [
        ("race = 2", "race = 2"),
        ("race = 'White'", "race = 1"),
        ("race IN (1, 'Other')", "race IN (1, 10)"),
        ("race > 'Black'", "race > 2"),
        ("age >= 18", "age >= 18"),
        ("age BETWEEN 16 AND 17", "age BETWEEN 16 AND 17"),
        ("age + race > 19", "age + race > 19"),
        ("CASE race WHEN 2 THEN TRUE ELSE FALSE END", "race = 2"),
    ],
)
@pytest.mark.parametrize("labels", [True, ["race"], False])
def test_conditions_take_codes_and_labels(people, labelled, coded, labels):
    path, plain = people
    found = sd.Design(sd.read(path, labels=labels), weight="w").where(labelled).total("y")
    assert_close(found.table["estimate"], plain.where(coded).total("y").table["estimate"])


def test_codes_serve_as_numbers_references_margins_and_new_data(people):
    path, plain = people
    design = sd.Design(sd.read(path, labels=True), weight="w")
    assert_close(design.mean("age").table["se"], plain.mean("age").table["se"])
    wanted = plain.glm("y ~ C(race, ref=2)")
    for reference in ("2", "'Black'"):
        fit = design.glm(f"y ~ C(race, ref={reference})")
        assert_close(fit.table["estimate"], wanted.table["estimate"])
    for race in ([10], ["Other"]):
        found = fit.predict(pl.DataFrame({"race": race})).table["estimate"]
        assert_close(found, wanted.predict(pl.DataFrame({"race": [10]})).table["estimate"])
    for names in (RACES, RACES.values()):
        adjusted = design.poststratify("race", dict(zip(names, [5, 6, 7, 8], strict=True)))
        assert_close(adjusted.total("1", by="race").table["estimate"], [5, 6, 7, 8])


def test_only_the_listed_columns_are_labelled_and_missing_takes_a_label(people):
    source = sd.read(people[0], labels=["RACE"], missing={"race": "Refused"})
    assert list(counts_of(source, "race")) == ["White", "Black", "Other", None]
    assert list(counts_of(source, "age")) == list(range(15, 21))
    assert list(counts_of(sd.read(people[0], missing="Refused"), "race")) == [1, 2, 10, None]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"labels": ["y"]}, "no value labels"),
        ({"labels": ["rase"]}, "Did you mean 'race'"),
        ({"missing": {"race": "Refuse"}}, "Refused"),
    ],
)
def test_a_slip_is_named(people, options, words):
    with pytest.raises(sd.SourceError, match=words):
        counts_of(sd.read(people[0], **options), "race")


def test_describe_shows_the_variable_s_label(people):
    shown = CliRunner().invoke(app, ["describe", str(people[0])]).stdout
    assert "Race of <the> respondent" in shown


def test_years_stack_by_code_and_a_changed_label_is_told(tmp_path):
    first = stata(tmp_path / "a.dta", {"q": [1, 2]}, {"q": {1: "Yes", 2: "No"}})
    second = stata(tmp_path / "b.dta", {"q": [1, 3]}, {"q": {1: "Agree", 3: "Unsure"}})
    third = saved(tmp_path, "q,other\n1,0\n2,0\n")
    with pytest.warns(UserWarning, match="'Yes'.*'Agree'|'Agree'.*'Yes'"):
        found = counts_of(sd.read([first, second, third], labels=True), "q")
    assert list(found.values()) == [3, 2, 1]


def test_one_code_is_one_value_whatever_its_padding_or_width(tmp_path):
    padded, plain = saved(tmp_path, "k,z\n01,0\n12,0\n"), saved(tmp_path, "k,z\n1,0\n", "b.csv")
    assert counts_of([padded, plain], "k") == {"01": 2, "12": 1}
    for name, width in (("a", pa.float32()), ("b", pa.float64())):
        table = pa.table({"k": pa.array([1.1, 2.2], width)})
        pyarrow.parquet.write_table(table, tmp_path / f"{name}.parquet")
    assert counts_of(tmp_path / "*.parquet", "k") == {1.1: 2, 2.2: 2}


@pytest.mark.parametrize("writer", ["pandas", "polars"])
def test_parquet_keeps_a_declared_order(tmp_path, writer):
    order, values = ["low", "middle", "high"], ["high", "low", "middle"]
    path = tmp_path / "a.parquet"
    if writer == "pandas":
        pd.DataFrame({"q": pd.Categorical(values, order, ordered=True)}).to_parquet(path)
    else:
        pl.DataFrame({"q": pl.Series(values, dtype=pl.Enum(order))}).write_parquet(path)
    assert rows_of(path, ["q"]) == [(value,) for value in order]
    assert sd.Design(path, weight="1").where("q >= 'middle'").describe().n == 2
