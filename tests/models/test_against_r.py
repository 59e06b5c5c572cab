"""R's survey package on the same rows. See reference/make_reference.R."""

import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from surveys import assert_close

import svyduck as sd
from svyduck.inference.tails import saddlepoint_tail


def read(name):
    return pl.read_csv(Path(__file__).parents[1] / "reference" / f"{name}.csv", null_values="NA")


DESIGN = sd.Design(
    read("sample"),
    weight="w",
    strata="stratum",
    psu="psu",
    fpc="psus",
    substages=[sd.Stage(unit="person", fpc="persons")],
)
MODELS = read("models").partition_by("formula", "family", "link", as_dict=True)


@pytest.mark.parametrize("model", MODELS, ids=" ".join)
def test_models(model):
    formula, family, link = model
    expected = MODELS[model]
    table = DESIGN.glm(formula, family=family, link=link, information="expected").table
    as_in_r = [re.sub(r"\[(T\.)?|\]", "", term) for term in table["term"]]
    assert as_in_r == [term.strip("()") for term in expected["term"]]
    assert_close(table["estimate"], expected["estimate"], 1e-6)
    assert_close(table["se"], expected["se"], 1e-6)


@pytest.mark.parametrize(("x", "k", "expected"), read("tails").rows())
def test_saddlepoint(x, k, expected):
    assert saddlepoint_tail(x, np.array([3, 1.2, 0.4]), float(k)) == pytest.approx(
        expected, rel=1e-4
    )


@pytest.mark.parametrize(
    ("domain", "name", "statistic", "df", "p_value"), read("independence").rows()
)
def test_independence_with_and_without_an_empty_cell(domain, name, statistic, df, p_value):
    method = {"F": "pearson", "Wald": "wald", "adjWald": "adjusted-wald"}[name]
    test = DESIGN.where(domain.replace("|", "OR")).crosstab("a", "b").test(method=method)
    assert [test.statistic, test.df, test.p_value] == pytest.approx(
        [statistic, df, p_value], abs=0, rel=1e-6
    )
