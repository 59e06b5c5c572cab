import pickle

import numpy as np
import polars as pl
import pytest
from smooth_functions import SMOOTH
from surveys import assert_close

import svyduck as sd
from svyduck.expressions.calculus import derivative, evaluate, leaf
from svyduck.expressions.parsing import parse
from svyduck.expressions.smooth import smooth


@pytest.mark.parametrize("text", SMOOTH)
def test_every_function_agrees_with_duckdb_and_with_finite_differences(text):
    point = {"a": 0.3, "b": 0.8}
    node = smooth(parse(text), text, lambda part: leaf(part.name) if part.key == "column" else None)
    in_sql = sd.Design(pl.DataFrame([point] * 2), weight="1").mean(text).table["estimate"][0]
    assert evaluate(node, point.get) == pytest.approx(in_sql)
    for name, value in point.items():
        low, high = (evaluate(node, (point | {name: value + h}).get) for h in (-1e-6, 1e-6))
        assert evaluate(derivative(node, name), point.get) == pytest.approx(
            (high - low) / 2e-6, abs=1e-8
        )


def test_contrasts_by_the_delta_method(design):
    means = design.mean("y", by="group")
    b, found = (
        means.table["estimate"].to_numpy(),
        means.contrast(["b['c'] - b[0]", "ln(b[1] / b[2])"]),
    )
    slopes = np.array([[-1, 0, 1], [0, 1 / b[1], -1 / b[2]]])
    assert_close(found.table["estimate"], [b[2] - b[0], np.log(b[1] / b[2])])
    assert_close(found.cov, slopes @ means.cov @ slopes.T)
    assert_close(found.contrast("b[0] + b[1]").cov, found.cov.sum())


def test_the_df_are_those_of_the_whole_domain(design):
    means = design.where("h1 < 6").mean("y", by="h1 % 2")
    assert means.contrast("b[0] - b[1]").table["df"][0] == means.table["df"].sum()
    assert means.wald("b[0] = b[1]").denominator_df == design.where("h1 < 6").describe().df


def test_rows_are_found_by_any_label(design):
    means = design.mean(["x", "y"], by=["event = 1", "h1 % 2 + 2.0::DOUBLE"])
    found = means.contrast({"one": "b['True', '3', 'x']"}).table
    assert found["term"][0] == "one" and found["estimate"][0] == means.table["estimate"][6]


def test_wald_across_groups_is_the_wald_test_of_a_factor(design):
    means, fit = design.mean("y", by="group"), design.glm("y ~ group")
    for adjusted, method in [(False, "wald"), (True, "adjusted-wald")]:
        expected = fit.test("group", method=method).p_value
        assert means.wald("b[0] = b[1]", "b[2] - b[1]", adjusted=adjusted).p_value == pytest.approx(
            expected
        )
        assert fit.wald(
            "b['group[T.b]'] = 0", "b[2] = 0", adjusted=adjusted
        ).p_value == pytest.approx(expected)
    ratio = means.contrast("b[0] / b[1] - 1").table
    assert means.wald("b[0] / b[1] = 1").p_value == pytest.approx(ratio["p_value"][0])


def test_a_contrast_of_nearly_collinear_coefficients(design):
    raw = design.glm("y ~ I(z + 2000) + I((z + 2000) ^ 2)").contrast(
        "b[0] + 2000 * b[1] + 4e6 * b[2]"
    )
    assert_close(raw.table["se"], design.glm("y ~ z + I(z ^ 2)").table["se"][0], 1e-5)


def test_identities_and_null_rows_give_no_test(design):
    shares = design.proportion("group")
    assert shares.contrast("b[0] + b[1] + b[2]").table["se"][0] == 0
    means = design.mean(["y", "x", "nullif(z, z)"])
    table = means.contrast(["b[0] - b[2]", "b[0] - b[1]", "1 / (b[0] - b[0])"]).table
    assert (
        table["se"].is_null().to_list()
        == table["note"].is_not_null().to_list()
        == [True, False, True]
    )
    for result, equations in [
        (shares, ["b[0] + b[1] + b[2] = 1"]),
        (means, ["b[0] = b[2]"]),
        (means, ["b[0] = b[1]", "b[1] = b[0]"]),
    ]:
        with pytest.raises(sd.SvyduckError):
            result.wald(*equations)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("b[6]", "0 to 5"),
        ("b[-1]", "0 to 5"),
        ("b['y']", "matches 3 rows"),
        ("b['d']", "matches 0 rows"),
        ("y", "not a row"),
        ("2", "names no row"),
        ("floor(b[0])", "no derivative"),
    ],
)
def test_bad_contrasts(design, text, message):
    with pytest.raises(sd.ExpressionError, match=message):
        design.mean(["x", "y"], by="group").contrast(text)


@pytest.mark.parametrize("change", [{"y": pl.col("y") + 1}, {"u1": pl.col("event")}])
def test_a_covariance_never_comes_from_other_data(survey, tmp_path, change):
    survey.frame.write_parquet(path := tmp_path / "a.parquet")
    means = survey.design(path).mean("y", by="group")
    pickled = pickle.dumps(survey.design(path).mean("y", by="group"))
    survey.frame.with_columns(**change).write_parquet(path)
    assert_close(pickle.loads(pickled).cov, survey.design().mean("y", by="group").cov)
    with pytest.raises(sd.SourceError, match="changed since"):
        means.contrast("b[0] - b[1]")


@pytest.mark.parametrize(
    "call", [lambda d: d.proportion("g"), lambda d: d.quantile("y", 0.5, by="g")]
)
def test_categories_that_differ_at_every_reading(call):
    with pytest.raises(sd.SourceError, match="gained a category"):
        call(sd.Design(sd.query("SELECT range AS y, uuid() AS g FROM range(9)"), weight="1"))


def test_labels_are_matched_by_column():
    rows = pl.DataFrame(
        {"a": [1, 1, 2, 2] * 2, "b": [1, 2, 1, 2] * 2, "y": [1, 2, 3, 4, 3, 4, 5, 6]}
    )
    design = sd.Design(rows, weight="1")
    means = design.mean("y", by=["a", "b"])
    named = ["b['2', '1']", "b['1', '2', 'y']", "b['y', '2', '2']", "b['1', '1']"]
    assert means.contrast(named[:2] + named[3:]).table["estimate"].to_list() == [4, 3, 2]
    part = design.where("b = 2").mean("y", by=["a", "b"])
    for result, absent in [(part, "b['1', '1']"), (part, "b['2', '1']"), (means, named[2])]:
        with pytest.raises(sd.ExpressionError, match="matches 0 rows"):
            result.contrast(absent)
