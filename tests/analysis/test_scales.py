"""Results do not depend on a variable's origin or units, or on rows that do not count."""

import dense
import numpy as np
import polars as pl
import pytest
from scipy import optimize
from surveys import assert_close

import svyduck as sd

DESIGNS = {
    "plain": lambda design: design,
    "jackknife": lambda design: design.replicate("jackknife"),
    "after nonresponse": lambda design: design.adjust_nonresponse("z < 0.9", by="side"),
}
DISTANCES = [{}, {"distance": "raking"}, {"distance": "logit", "bounds": (0.2, 5)}]


def figures(result):
    return result.table["estimate", "se"].to_numpy()


@pytest.mark.parametrize("kind", DESIGNS)
@pytest.mark.parametrize("options", DISTANCES)
def test_calibration_does_not_depend_on_a_variables_origin(survey, design, kind, options):
    design, size = DESIGNS[kind](design), survey["w"].sum().round()
    counts = {"side": {"left": size / 2, "right": size / 2}}
    wanted = design.calibrate(counts | {"count": 3.25 * size}, **options).mean(["y", "x"])
    for totals in (
        counts | {"count + 20240100": 20240103.25 * size},
        {"1e9 - count": (1e9 - 3.25) * size, "1": size, "side = 'left'": size / 2},
        counts | {"count + 1e8 * (side = 'left')": (3.25 + 5e7) * size},
    ):
        found = design.calibrate(totals, **options).mean(["y", "x"])
        assert_close(figures(found), figures(wanted), 1e-6)


def test_calibration_to_powers_of_a_year(survey, design):
    size = survey["w"].sum().round()
    near = design.calibrate({"1": size, "count": 3 * size, "count ^ 2": 13 * size})
    year = {"1": size, "count + 2000": 2003 * size, "(count + 2000) ^ 2": 4_012_013 * size}
    assert_close(figures(design.calibrate(year).mean("y")), figures(near.mean("y")), 1e-6)


def test_a_redundant_total_is_checked_against_its_spread(design):
    totals = {"1": 1000, "count": 3000, "count + 20240100": 20240103 * 1000}
    assert design.calibrate(totals).mean("count").table["estimate"][0] == pytest.approx(3)
    with pytest.raises(sd.DesignError, match=r"'count \+ 20240100' contradicts"):
        design.calibrate(totals | {"count + 20240100": 20240103.01 * 1000}).mean("y")


def test_margins_that_differ_by_rounding_are_rescaled(design):
    sides = {"side": {"left": 52, "right": 48}}
    exact = design.rake(sides | {"group": dict.fromkeys("abc", 100 / 3)}).total("y")
    with pytest.warns(UserWarning, match="group rescaled from 99.9 to 100"):
        rounded = design.rake(sides | {"group": dict.fromkeys("abc", 33.3)}).total("y")
    assert_close(figures(rounded), figures(exact))
    assert "group rescaled from 99.9 to 100" in repr(rounded)
    with pytest.raises(sd.DesignError, match=r"sum to 100.*99\b.*0\.5%"):
        design.rake(sides | {"group": dict.fromkeys("abc", 33)}).total("y")


SECOND_MOMENTS = {
    "variance": lambda d, y: figures(d.variance(y, by="group")),
    "correlation": lambda d, y: figures(d.correlation("x", y, by="group")),
    "deff": lambda d, y: d.mean(y, deff="wr", by="group").table["deff"],
}


@pytest.mark.parametrize("statistic", SECOND_MOMENTS)
@pytest.mark.parametrize("weight", ["w * (z < 0.9)", "w * if(z < 0.9, 1, 1e-30)", "w"])
def test_second_moments_are_centred_on_the_rows_that_count(survey, statistic, weight):
    design, compute = survey.design(weight=weight), SECOND_MOMENTS[statistic]
    if weight == "w":
        design = design.adjust_nonresponse("z < 0.9")
    far = "if(z < 0.9, y + if(\"group\" = 'a', 1e6, 0), 999999999)"
    assert_close(compute(design, far), compute(design, "y"), 1e-6)


def firms(ratio):
    random, large = np.random.default_rng(1), np.arange(200) % 2
    staff = random.uniform(1, 9, 200) * np.where(large, ratio, 1)
    sales = 1e5 * staff * random.lognormal(0, 0.5, 200)
    columns = {"large": large, "staff": staff, "sales": sales, "psu": np.arange(200) // 4}
    return pl.DataFrame(columns).with_columns(w=1 + pl.col("psu") % 3)


@pytest.mark.parametrize("ratio", [2e4, 1e7])
@pytest.mark.parametrize(
    "declare",
    [
        lambda rows: sd.Design(rows, weight="w"),
        lambda rows: sd.Design(rows, weight="w", psu="psu"),
        lambda rows: sd.Design(rows, weight="w", psu="psu").replicate("jackknife"),
        lambda rows: sd.Design(rows, weight="w").poststratify("psu % 2", {0: 200, 1: 220}),
    ],
)
def test_a_reference_group_far_smaller_than_another(declare, ratio):
    design = declare(firms(ratio))
    small = design.where("large = 0")
    fit, alone = design.glm("sales ~ staff * C(large)"), small.glm("sales ~ staff")
    np.testing.assert_allclose(figures(fit)[:2], figures(alone), 1e-5)
    both = [one.contrast("b[0] + b[1]") for one in (fit, alone)]
    np.testing.assert_allclose(*map(figures, both), 1e-5)
    means = figures(design.glm("sales ~ C(large)"))
    np.testing.assert_allclose(means[:1], figures(small.mean("sales")), 1e-5)


def test_a_small_reference_group_in_a_curve():
    design = sd.Design(firms(1e6), weight="w", psu="psu")
    fit = design.nls("sales ~ a + b * large", start={"a": 1, "b": 1})
    np.testing.assert_allclose(
        figures(fit)[:1], figures(design.where("large = 0").mean("sales")), 1e-5
    )


@pytest.mark.parametrize("unit", ["1e-20", "1", "1e6", "1e20"])
def test_jumps_and_kinks_are_told_apart_in_any_units(design, unit):
    start = {"m": 3, "t": 0}
    for jump in (
        f"(y > m) * y / {unit} - t",
        f"(y > m) * y / {unit} + y - m - t",
        f"if(y > m, y / {unit} - t, -t)",
        f"z * ((y * {unit} > m * {unit}) / {unit} - t)",
    ):
        with pytest.raises(sd.ExpressionError, match="step function"):
            design.solve(["y - m", jump], start=start)
    wanted = figures(design.solve(["y - m", "greatest(y - m, 0) - t"], start=start))[1]
    for kink in ("(y > m) * (y - m)", "(y > m) * y + (y <= m) * m - m"):
        fit = design.solve(["y - m", f"({kink}) / {unit} - t"], start=start)
        assert_close(figures(fit)[1] * float(unit), wanted, 1e-6)


@pytest.mark.parametrize("supplied", [False, True])
def test_a_refit_ends_where_every_mean_is_positive(supplied):
    x, y = np.arange(1.0, 9), np.array([2.0, 48, 3, 4, 14, 4, 4, 2])
    rows = pl.DataFrame({"x": x, "y": y} | {f"r{k:.0f}": (x != k) * 8 / 7 for k in x})
    design = sd.Design(rows, weight="1").replicate("jackknife")
    if supplied:
        design = sd.ReplicateDesign(rows, weight="1", replicates=r"r\d", method="jk1")

    def fit(kept):
        def loss(b):
            eta = b[0] + b[1] * x[kept]
            return (y[kept] * eta - np.log(eta)).sum() if eta.min() > 0 else np.inf

        return optimize.minimize(loss, [0.1, 0], method="Nelder-Mead", tol=1e-11).x

    wanted = np.sqrt(7 / 8 * sum((fit(x != k) - fit(x > 0)) ** 2 for k in x))
    assert_close(design.glm("y ~ x", family="gamma").table["se"], wanted, 1e-4)


@pytest.mark.parametrize("interval", ["wald", "logit", "wilson", "korn-graubard"])
def test_negative_weights_can_take_a_share_past_one(interval):
    x = np.random.default_rng(0).normal(size=400)
    design = sd.Design(pl.DataFrame({"x": x}), weight="1").calibrate({"1": 400, "x": 700})
    w = dense.calibrated(np.ones(400), 1, np.column_stack([x * 0 + 1, x]), np.array([400, 700]))
    with pytest.warns(UserWarning, match="negative weights"):
        table = design.proportion("x > 0", interval=interval).table
        mean = design.mean("(x > 0) + 0").table
    assert (
        table["estimate"][1] == pytest.approx(dense.average(x > 0, w)) and mean["estimate"][0] > 1
    )
    assert_close(table["se"], [mean["se"][0]] * 2)
    assert table["lower"].is_null().to_list() == [interval != "wald"] * 2
    assert all("negative weights" in note for note in table["note"])
