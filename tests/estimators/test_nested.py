"""Statistics of statistics, against their definitions."""

import dense
import numpy as np
import polars as pl
import pyreadstat
import pytest
from design_cases import KINDS
from polars.testing import assert_frame_equal
from scipy import stats
from surveys import assert_close

import svyduck as sd

average = dense.average


def ranks(y, w):
    return (np.sign(y[:, None] - y) + 1) / 2 @ w / w.sum()


def gini(y, w):
    return w @ np.abs(y[:, None] - y) @ w / (2 * w.sum() * (w @ y))


def lorenz(y, w, q):
    order = np.argsort(y)
    through = np.cumsum(w[order])
    k = np.argmax(through.real >= q * through[-1].real)
    return (
        w[order][: k + 1] @ y[order][: k + 1] - (through[k] - q * through[-1]) * y[order][k]
    ) / (w @ y)


def deviation(y, w, n):
    return np.sqrt(average((y - average(y, w)) ** 2, w) * n / (n - 1))


# Each is a function of the columns, the group's weights, the domain's, and the group's rows.
EXACT = {
    "avg((y - avg(y)) ^ 3) / stddev(y) ^ 3": lambda s, w, whole, n: (
        average((s["y"] - average(s["y"], w)) ** 3, w) / deviation(s["y"], w, n) ** 3
    ),
    "2 * avg(count * cdf(count)) / avg(count) - 1": lambda s, w, whole, n: gini(s["count"], w),
    "avg(x * cdf(y) ^ 2)": lambda s, w, whole, n: average(s["x"] * ranks(s["y"], w) ** 2, w),
    "avg(cdf(count) OVER ())": lambda s, w, whole, n: average(ranks(s["count"], whole), w),
    "sum(y / avg(y) OVER ()) FILTER (WHERE x > 0)": lambda s, w, whole, n: (
        (w * (s["x"] > 0)) @ s["y"] / average(s["y"], whole)
    ),
    "avg(y) / avg((y - avg(y)) ^ 2) OVER ()": lambda s, w, whole, n: (
        average(s["y"], w)
        / average(
            (
                s["y"]
                - np.where(s["left"], *(average(s["y"], whole, g) for g in (s["left"], ~s["left"])))
            )
            ** 2,
            whole,
        )
    ),
    "avg(greatest(avg(y) - y, 0))": lambda s, w, whole, n: average(
        (average(s["y"], w) - s["y"]) * (s["y"] < average(s["y"], w).real), w
    ),
}


def by_side(case, statistics):
    """The truth for some functions as in EXACT, within each side of a domain."""
    s = {column: case.frame[column].to_numpy() for column in case.frame.columns}
    s["left"], inside = s["side"] == "left", s["z"] > 0.05
    used = inside & (case.final(case.w) != 0)

    def each(base):
        w = case.final(base) * inside
        sides = (s["left"], ~s["left"])
        return np.array([f(s, w * g, w, (used & g).sum()) for g in sides for f in statistics])

    return case.truth(each)


def assert_agrees(result, truth):
    estimate, covariance = truth
    assert_close(result.table["estimate"] / estimate, np.ones(len(estimate)), 1e-7)
    assert_close(result.table["se"] / np.sqrt(np.diag(covariance)), np.ones(len(estimate)), 2e-6)
    sizes = np.outer(*[np.sqrt(np.diag(covariance))] * 2)
    assert_close(result.cov / sizes, covariance / sizes, 1e-4)


def test_smooth_nesting_and_ranks_are_exact_on_every_design(case):
    result = case.design.where("z > 0.05").estimate(list(EXACT), by="side")
    assert_agrees(result, by_side(case, EXACT.values()))


@pytest.mark.parametrize("kind", ["multistage", "jackknife", "calibrated brewer"])
def test_the_named_measures(kind):
    case = KINDS[kind]()
    design = case.design.where("z > 0.05")

    def relative(s, w):
        return s["amount"] / average(s["amount"], w)

    measures = {
        "gini": lambda s, w, *_: gini(s["amount"], w),
        "theil": lambda s, w, *_: average(relative(s, w) * np.log(relative(s, w)), w),
        "mld": lambda s, w, *_: -average(np.log(relative(s, w)), w),
        "atkinson": lambda s, w, *_: 1 - 1 / average(1 / relative(s, w), w),
    }
    result = design.inequality("amount", list(measures), aversion=2, by="side")
    assert_agrees(result, by_side(case, measures.values()))
    points = [lambda s, w, *_, q=q: lorenz(s["amount"], w, q) for q in (0.23, 0.71)]
    assert_agrees(design.lorenz("amount", at=[0.23, 0.71], by="side"), by_side(case, points))

    def shortfall(s, w, whole, power):
        line = 0.9 * average(s["amount"], whole)
        return average((s["amount"] < line.real) * (1 - s["amount"] / line) ** power, w)

    gaps = [lambda s, w, whole, n, k=k: shortfall(s, w, whole, k) for k in (1, 2)]
    poverty = design.poverty("amount", "0.9 * avg(amount)", ["gap", "severity"], by="side")
    assert_agrees(poverty, by_side(case, gaps))


def test_replicates_compute_every_level_again():
    case = KINDS["fay"]()

    def statistics(s, w, whole, n):
        y = s["amount"]
        poor = y < 0.9 * dense.quantile(y, whole, 0.5)
        return average(poor, w) + dense.quantile(y[poor & (w > 0)], w[poor & (w > 0)], 0.5)

    poor = "amount < 0.9 * median(amount) OVER ()"
    text = f"avg({poor}) + median(amount) FILTER (WHERE {poor})"
    result = case.design.where("z > 0.05").estimate(text, by="side")
    assert_agrees(result, by_side(case, [statistics]))


@pytest.fixture(scope="module")
def incomes():
    """The quantiles of a lognormal distribution, whose densities are known."""
    n = 20_000
    y = np.exp(0.6 * stats.norm.ppf((np.arange(n) + 0.5) / n))
    frame = pl.DataFrame({"y": np.random.default_rng(0).permutation(y), "g": np.arange(n) % 2})
    return frame, stats.lognorm(0.6)


def test_a_step_has_the_error_that_the_true_density_gives(incomes):
    frame, truth = incomes
    y, f = frame["y"].to_numpy(), truth.pdf
    of_median, top = -1.0 * (y <= 1) / f(1), truth.ppf(0.9)
    mad = np.median(np.abs(y - 1))
    influences = {
        "median(y)": of_median,
        "quantile(y, 0.9)": (y <= top) / f(top),
        "avg(y < 0.6 * median(y))": (y < 0.6) + 0.6 * f(0.6) * of_median,
        "avg(y BETWEEN 0.5 AND avg(y))": (y >= 0.5) * (y <= y.mean()) + f(y.mean()) * y,
        "sum(y) FILTER (WHERE cdf(y) > 0.9) / count(*)": np.maximum(y, top) - top,
        "median(abs(y - median(y)))": (
            (np.abs(y - 1) <= mad) + (f(1 + mad) - f(1 - mad)) * of_median
        )
        / (f(1 + mad) + f(1 - mad)),
        "avg(CASE WHEN y < median(y) THEN y END)": 2 * (y - 1) * (y < 1),
    }
    result = sd.Design(frame, weight="1").estimate(list(influences))
    wanted = [z.std() / np.sqrt(len(y)) for z in influences.values()]
    assert_close(result.table["se"] / np.array(wanted), np.ones(len(wanted)), 0.02)
    assert "Bofinger" in repr(result) and result.table["note"].null_count() == len(wanted)
    scaled = sd.Design(frame, weight="1e7").estimate(list(influences))
    assert_frame_equal(scaled.table, result.table, rel_tol=1e-9)


def test_groups_are_as_domains_and_cost_no_more_statements(incomes, fetched):
    design, text = (
        sd.Design(incomes[0].with_row_index("i"), weight="1", psu="i % 97"),
        "avg(y < 0.6 * median(y))",
    )
    few, many = (design.estimate(text, by=f"i % {count}") for count in (2, 500))
    alone = design.where("i % 2 = 1").estimate(text).table
    assert_frame_equal(few.table[1, 1:], alone, rel_tol=1e-9)
    assert len(many.sql) <= len(few.sql) + 1
    fetched.clear()
    design.inequality("y", ["gini", "s80s20"])
    assert max(fetched) < 2_000


def test_heavy_ties_at_a_threshold_are_noted(design):
    table = design.estimate(["median(count)", "avg(count < avg(count))", "median(y)"]).table
    assert ["replicate" in (note or "") for note in table["note"]] == [True, True, False]
    table = design.estimate("median(least(count, 1))").table
    assert table["se"][0] is None and "replicate" in table["note"][0]
    again = design.replicate("bootstrap", count=20, seed=1).estimate("avg(count < avg(count))")
    assert again.table["note"][0] is None and again.table["se"][0] > 0


def test_missing_values_are_skipped_at_every_level(survey):
    frame = survey.frame.with_columns(
        v=pl.when(pl.col("z") > 0.2, pl.col("group") != "c").then("amount")
    )
    design = survey.design(frame)
    for call in (
        lambda d: d.inequality("v", ["gini", "theil", "s80s20"], by="group"),
        lambda d: d.poverty("v", "0.8 * median(v)", ["rate", "gap"], by="group"),
        lambda d: d.lorenz("v", at=0.5, by="group"),
        lambda d: d.cdf("v", at=1, by="group"),
    ):
        table = call(design).table
        assert_frame_equal(table.filter(pl.col("n") > 0), call(design.where("v IS NOT NULL")).table)
        assert set(table.filter(group="c")["note"]) == {"no values"}
    undefined = design.estimate(["avg(y < sqrt(-avg(y)))", "median(ln(y - avg(y)))"]).table
    assert undefined["estimate"].null_count() == 2 and undefined["note"].null_count() == 0


def test_plain_cases_agree_with_the_plain_estimators(design):
    figures = ["estimate", "se", "df", "n"]
    for nested, plain in [
        (design.estimate("stddev(y) ^ 2", by="side"), design.variance("y", by="side")),
        (design.poverty("y", 2.5, by="side"), design.mean("y < 2.5", by="side")),
        (design.poverty("y", "amount"), design.mean("y < amount")),
        (design.estimate("count(side) OVER ()"), design.total("1")),
        (design.cdf("count", at=[2, 3.5]), design.mean(["count <= 2", "count <= 3.5"])),
        (
            design.histogram("count", bins=[1, 2, 4], by="side"),
            design.mean(["count = 1", "count BETWEEN 2 AND 4"], by="side"),
        ),
    ]:
        assert_frame_equal(nested.table[figures], plain.table[figures], rel_tol=1e-9)
    median = design.estimate("median(y)").table["estimate"]
    assert median.equals(design.quantile("y", 0.5).table["estimate"])


def test_default_points_cover_the_data_and_are_plotted(design, survey):
    histogram = design.histogram("y", by="side")
    left = histogram.table.filter(side="left")
    assert left["estimate"].sum() == pytest.approx(1) and 8 <= len(left) <= 20
    assert left["from"][0] <= survey["y"].min() and len(histogram.plot().patches) == 2 * len(left)
    cdf = design.cdf("y")
    assert cdf.table["value"][49] == design.quantile("y", 0.5).table["estimate"][0]
    assert cdf.plot().get_xlabel() == "y"
    curve = design.lorenz("amount", by="side").plot().lines[-1]
    assert (curve.get_ydata()[0], curve.get_ydata()[-1]) == (0, 1)


def test_imputations_are_pooled_at_the_same_points(design):
    pooled = design.plausible_values(v=["amount", "amount + z / 5"])
    assert pooled.histogram("v").table["imputation_share"].max() > 0
    assert len(pooled.cdf("v").table) > 90
    each = [design.inequality(text).table["estimate"][0] for text in ("amount", "amount + z / 5")]
    assert pooled.inequality("v").table["estimate"][0] == pytest.approx(np.mean(each))


def test_a_stata_file_with_narrow_floats_and_an_odd_name(survey, tmp_path):
    frame = survey.frame.with_columns(pay=pl.col("amount").round(1).cast(pl.Float32))
    pyreadstat.write_dta(frame.to_pandas(), str(path := tmp_path / "a.dta"))
    wanted = gini(frame["pay"].to_numpy().astype(float), survey["w"])
    assert survey.design(path).inequality("pay").table["estimate"][0] == pytest.approx(wanted)
    odd = survey.design(frame.rename({"pay": "net {count} pay"}))
    assert odd.inequality("net {count} pay").table["estimate"][0] == pytest.approx(wanted)
    share = average(survey["amount"].round(1) <= 1.1, survey["w"])
    assert odd.cdf("net {count} pay", at=1.1).table["estimate"][0] == pytest.approx(share)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda d: d.inequality("count", "theil"), r"'count' is zero or negative in \d+ rows"),
        (lambda d: d.inequality("x", "atkinson", aversion=0.5), r"'x' is negative in \d+ rows"),
        (lambda d: d.inequality("y", "ginni"), "gini"),
        (lambda d: d.inequality("y", aversion=2), "aversion is for"),
        (lambda d: d.inequality("side"), "not a number"),
        (lambda d: d.poverty("y", 0), "above 0"),
        (lambda d: d.poverty("y", "median(y) - 99"), "zero or less"),
        (lambda d: d.estimate("cdf(y)"), "outside any aggregate"),
        (lambda d: d.estimate("avg(y = median(y))"), "equality"),
        (lambda d: d.estimate("avg(y / max(y))"), "max cannot be nested"),
        (lambda d: d.estimate("quantile(y, 2)"), "from 0 to 1"),
        (lambda d: d.estimate("avg(cdf(abs(y - avg(y))))"), "itself estimated"),
        (lambda d: d.estimate("avg(y) OVER (PARTITION BY side)"), "window"),
        (lambda d: d.estimate("median(y)", deff="wr"), "deff"),
        (lambda d: d.estimate("avg(cdf(y) OVER ())", by="x"), "100 groups"),
        (lambda d: d.cdf("y", at=[2, 1]), "rising"),
        (lambda d: d.histogram("y", bins=0), "bins=0"),
        (lambda d: d.lorenz("y", at=50), "at=50"),
    ],
)
def test_refusals(design, call, words):
    with pytest.raises(sd.SvyduckError, match=words):
        call(design)
