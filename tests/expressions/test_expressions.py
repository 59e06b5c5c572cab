import datetime
import math
from decimal import Decimal

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import svyduck as sd

ROW = pl.DataFrame(
    {
        "x": [3.0],
        "big": pl.Series([2_000_000_000], dtype=pl.Int32),
        "huge": [4_000_000_000_000],
        "small": pl.Series([100], dtype=pl.Int8),
        "gap": [math.nan],
        "flag": [True],
        "my col": [5.0],
        "a.b": [7.0],
        "a-b": [9.0],
        "nest": [{"inner": 4.0}],
        "text": ["t"],
    }
)


def value_of(expression):
    return sd.Design(ROW, weight=expression).describe().total_weight


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("log(x)", math.log(3)),
        ("log10(x) + log(2, 8)", math.log10(3) + 3),
        ("10 + -x ^ 2", 1),
        ("10 + -x ** 2", 1),
        ("(-x) ^ 2 + power(-x, 2) + pow(-x, 2)", 27),
        ("2 ^ -x", 1 / 8),
        ("exp(-log(x) ^ 2)", math.exp(-(math.log(3) ** 2))),
        ("big * big", 4e18),
        ("huge * huge", 1.6e25),
        ("small + small", 200),
        ("(small * 3) // 7", 42),
        ("small / 8", 12.5),
        ("flag", 1),
        ("coalesce(flag, 0.5) + if(x > 1, flag, 0.5) + greatest(flag, 0.5)", 3),
        ("coalesce(flag, FALSE) * 2 + if(flag, x > 1, FALSE)", 3),
        ("flag + (x > 1) * 2 + (x > 1 AND flag)", 4),
        ("(gap > 1) IS NULL", 1),
        ("(ln(-x) > 1) IS NULL", 1),
        ("coalesce(0 / (x - 3) + 1, gap, 6)", 6),
        ("X", 3),
        ("my col", 5),
        ("a-b", 9),
        ('"my col" + a.b + nest.inner', 16),
        ("x -- a comment", 3),
        ("length('a;b')", 3),
        ("CASE WHEN text IN ('t', 'u') THEN 2 END", 2),
    ],
)
def test_meaning(expression, expected):
    assert value_of(expression) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "x; DROP TABLE t",
        "(SELECT 1)",
        "x IN (SELECT 1)",
        "EXISTS (FROM 'file.csv')",
        "x) FROM t --",
        "x, x",
        "x x",
        "x AS y",
        "sum(x)",
        "x / mean(x)",
        "row_number() OVER ()",
        "unnest([1, 2])",
        "read_csv('file.csv')",
        "columns(*)",
        "*",
        "#1",
        "$1",
        "x * random()",
        "nosuch(x)",
        "text + 1",
        "text",
        "x +",
        "'open",
        " ",
        "(" * 400 + "x" + ")" * 400,
    ],
)
def test_what_is_not_one_numeric_scalar_is_refused(text):
    with pytest.raises(sd.ExpressionError) as caught:
        value_of(text)
    assert text[:20] in str(caught.value)


@pytest.mark.parametrize("kind", [pl.Int32, pl.Float32, pl.Float64, pl.Decimal(5, 1)])
def test_whole_division_does_not_depend_on_storage(kind):
    frame = pl.DataFrame({"age": pl.Series([-11, -4, 4, 31, 40, 49]).cast(kind)})
    table = sd.Design(frame, weight="1").proportion(["age // 10", "'' || (age // 10 > 3)"]).table
    assert table["category"].to_list() == ["-1", "0", "3", "4", "false", "true"]
    assert (table["estimate"] * 6).to_list() == pytest.approx([1, 2, 1, 2, 4, 2])


def test_a_query_warns_where_whole_division_does_not_round():
    def count(sql):
        return sd.Design(sd.query(sql, t=ROW), weight="1").describe().n

    assert count("SELECT small // 10 + x, 'http://' FROM t -- x // 2") == 1
    with pytest.warns(UserWarning, match=r"rounds only integers.*trunc"):
        count("SELECT x // 10 FROM t")


def test_a_misspelt_column_gets_a_suggestion(design):
    for call in (
        lambda: design.glm("y ~ amuont"),
        lambda: design.glm("amuont ~ x"),
        lambda: design.glm("y ~ ln(amuont + 1)"),
        lambda: design.where("amuont > 1").describe(),
    ):
        with pytest.raises(sd.ExpressionError, match=r"'amuont'.*Did you mean 'amount'"):
            call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.where("side = north").mean("y"), "Text takes single quotes"),
        (lambda d: d.where("side = 'Left'").mean("y"), "no row meets .side = 'Left'.*letter case"),
        (lambda d: d.glm("event ~ x", family="quasibinomial"), "Did you mean 'binomial'"),
        (lambda d: d.glm("count ~ x", family="quasipoisson"), "Did you mean 'poisson'"),
    ],
)
def test_a_newcomers_slips_get_the_way_out(design, call, message):
    with pytest.raises(sd.SvyduckError, match=message):
        call(design)


def test_a_number_is_a_condition_only_if_it_is_0_or_1(survey, design):
    assert design.where("event").describe().n == survey["event"].sum()
    with pytest.raises(sd.ExpressionError, match="must be true or false"):
        design.where("event + 1").describe()


def test_an_expression_is_evaluated_in_the_domain_only():
    design = sd.Design(pl.DataFrame({"t": ["1", "2", "6", "refused"]}), weight="1")
    fit = design.where("t <> 'refused'").where("t::INT > 0").glm("t::INT ~ 1")
    assert fit.table["estimate"][0] == pytest.approx(3)
    with pytest.raises(sd.ExpressionError, match="refused"):
        design.glm("t::INT ~ 1")


@given(st.lists(st.text(min_size=0, max_size=6), min_size=2, max_size=4, unique=True))
def test_any_text_is_a_category(labels):
    frame = pl.DataFrame({"{{ g }}": labels * 2, "y": list(range(len(labels))) * 2})
    table = sd.Design(frame, weight="1").glm("y ~ 0 + `{{ g }}`").table
    assert table["term"].to_list() == [f"{{{{ g }}}}[{label}]" for label in sorted(labels)]
    assert table["estimate"].to_list() == pytest.approx(
        [labels.index(label) for label in sorted(labels)], abs=1e-9
    )


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        (pl.Series([10.0, 2.0, 2.5]), ["2", "2.5", "10"]),
        (pl.Series([0.3, 0.1, 0.2], dtype=pl.Float32), ["0.1", "0.2", "0.3"]),
        (pl.Series([Decimal("10.00"), Decimal("1.50")]), ["1.5", "10"]),
        (pl.Series([True, False]), ["False", "True"]),
        (
            pl.Series([datetime.date(2021, 1, 1), datetime.date(2020, 5, 6)]),
            ["2020-05-06", "2021-01-01"],
        ),
        (pl.Series(["b", "a", "B"]), ["B", "a", "b"]),
        (pl.Series(["high", "low"], dtype=pl.Enum(["low", "it's", "high"])), ["low", "high"]),
    ],
)
def test_categories_are_in_order(values, labels):
    frame = pl.DataFrame({"g": pl.concat([values] * 2)}).with_row_index("y")
    terms = sd.Design(frame, weight="1").glm("y ~ 0 + C(g)").table["term"]
    assert terms.to_list() == [f"C(g)[{label}]" for label in labels]


def test_columns_may_be_named_like_the_ones_used_inside(survey, design):
    names = {"y": "w", "w": "y", "x": "eta", "group": "inside", "h1": "total", "u1": "entry"}
    renamed = sd.Design(survey.frame.rename(names), weight="y", strata="total", psu="entry")
    assert renamed.glm("w ~ eta + inside").cov == pytest.approx(design.glm("y ~ x + group").cov)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y~x:z+x", ["Intercept", "x", "x:z"]),
        ("y ~ z + x:z - 1", ["z", "z:x"]),
        ("y ~ -1 + x + 1", ["Intercept", "x"]),
        ("y ~ x * z - z : x", ["Intercept", "x", "z"]),
        ("y ~ x + X + `x`", ["Intercept", "x"]),
        (
            "y ~ C(h1 % 3, ref=2.0)",
            ["Intercept", "C(h1 % 3, ref=2.0)[T.0]", "C(h1 % 3, ref=2.0)[T.1]"],
        ),
        ("I(y > 3) ~ I(x > 0)", ["Intercept", "I(x > 0)[T.True]"]),
        ("y ~ I(group || '~)' = 'a~)')", ["Intercept", "I(group || '~)' = 'a~)')[T.True]"]),
        ("`y` ~ sqrt(`z`)", ["Intercept", "sqrt(`z`)"]),
    ],
)
def test_formula_terms(design, formula, terms):
    assert design.glm(formula).table["term"].to_list() == terms


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y", {}, "response ~ terms"),
        ("y ~ x ~ z", {}, "response ~ terms"),
        ("y ~ x +", {}, "at the end"),
        ("y ~ x z", {}, "at 'z'"),
        ("y ~ x / z", {}, r"inside I\("),
        ("y ~ x^2", {}, r"I\(x \^ 2\)"),
        ("y ~ 2 * x", {}, "Only 0 and 1"),
        ("y ~ ln(x", {}, "never closed"),
        ("y ~ 0", {}, "nothing can be estimated"),
        ("y ~ x + y", {}, "is the response"),
        ("y ~ factor(h1)", {}, r"C\(h1\)"),
        ("y ~ C(group, ref='d')", {}, "'d' is not among.*'a', 'b', 'c'"),
        ("y ~ C(group, base='a')", {}, "ref="),
        ("y ~ x:offset(z)", {}, "offset"),
        ("y ~ I(z > 5)", {}, "only the category 'False'"),
        ("group ~ x", {}, "response 'group' is text"),
        ("y ~ I(DATE '2020-01-01' + h1::INT)", {}, "is a date"),
        ("y ~ ln(count)", {}, r"predictor 'ln\(count\)' is infinite"),
        ("I(1 / event) ~ x", {}, "response '1 / event' is infinite"),
        ("y ~ x + offset(ln(event))", {}, r"offset 'ln\(event\)' is infinite"),
        ("y ~ I(x * 1e200)", {}, "too large"),
        ("y ~ C(x):C(z)", {}, "limit is 2,000"),
        ("count ~ x", {"family": "binomial"}, "'count' has the value .* between 0 and 1"),
        ("x ~ z", {"family": "poisson"}, "'x' has the value -.* zero or more"),
        ("count ~ x", {"family": "gamma"}, "'count' has the value 0.* above zero"),
        ("I(z > 5) ~ x", {"family": "binomial"}, "mean of 0"),
        ("y ~ x", {"link": "logit"}, "cannot reach"),
        ("y ~ x", {"family": "logistic"}, "'binomial'"),
        ("y ~ x", {"link": "cauchit"}, "'probit'"),
        ("y ~ x", {"information": "fisher"}, "'expected'"),
        ("y ~ x", {"df": 3}, "'residual'"),
        ("y ~ x", {"confidence": 95}, "between 0 and 1"),
    ],
)
def test_bad_models(design, formula, options, message):
    with pytest.raises(sd.SvyduckError, match=message):
        design.glm(formula, **options)


def test_too_many_categories_count_only_in_the_rows_used():
    rows = sd.query("SELECT 'id' || i AS id, i, if(i < 3, i, NULL) AS y FROM range(3000) t(i)")
    with pytest.raises(sd.ExpressionError, match=r"'id' has 3,000 categories.*limit is 2,000"):
        sd.Design(rows, weight="1").glm("i ~ id")
    assert len(sd.Design(rows, weight="1").glm("y ~ id").table) == 3
