"""Spark's statements come from DuckDB's plans, so a plan of an unknown form must be refused."""

import json

import duckdb
import pytest

import svyduck as sd
from svyduck.engines.spark import plan_format


def plan(sql="SELECT range % 2, sum(range) FROM range(9) GROUP BY 1"):
    query = "SELECT json_serialize_plan(?, optimize := false)"
    return json.loads(duckdb.connect().execute(query, [sql]).fetchall()[0][0])["plans"][0]


@pytest.mark.parametrize("place", [lambda p: p, lambda p: p["children"][0]["expressions"][0]])
def test_a_key_that_is_not_known(place):
    changed = plan()
    plan_format.check_keys(changed)
    place(changed)["negated"] = True
    with pytest.raises(sd.SvyduckError, match="'negated'"):
        plan_format.check_keys(changed)


@pytest.mark.parametrize(
    "value", ["random() BETWEEN 0 AND 1", "NULL::STRUCT(a INT)", "range * 1.5"]
)
def test_ordinary_plans_are_known(value):
    plan_format.check_keys(plan(f"SELECT {value} FROM range(9)"))
    with pytest.raises(sd.SvyduckError, match="'collation'"):
        plan_format.check_keys(plan(f"SELECT {value}, 'a' COLLATE nocase FROM range(9)"))


def test_a_version_that_is_not_known(monkeypatch):
    monkeypatch.setattr(duckdb, "__version__", "2.1.0")
    with pytest.raises(sd.SvyduckError, match=r"DuckDB 2\.0.*2\.1\.0"):
        plan_format.check_version()
