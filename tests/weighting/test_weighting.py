"""Calibration, nonresponse adjustment and trimming."""

import json
from datetime import date

import dense
import numpy as np
import polars as pl
import pyarrow.parquet
import pytest
from design_cases import adjusted, form_of, jackknife, second_phase, supplied, two_phase
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from surveys import assert_close, make_survey, surveys

import svyduck as sd
from svyduck.designs import forms
from svyduck.designs.replicates import variance
from svyduck.totals import vector
from svyduck.weighting import export

FACTORS = {
    "linear": lambda u: 1 + u,
    "raking": np.exp,
    "logit": lambda u: 0.5 + 2.5 / (1 + 4 * np.exp(-2.5 * u)),
}
GROUPS = {"a": 400, "b": 500, "c": 600}


def calibration(survey, distance):
    size = 1.1 * survey["w"].sum()
    totals = size * np.array([0.3, 0.3, 0.4, 0.55, 0.48])
    x = np.column_stack([dense.indicators(survey["group"]), survey["side"] == "left", survey["z"]])
    wanted = {
        "z": totals[4],
        "side": {"right": size - totals[3], "left": totals[3]},
        "group": dict(zip("abc", totals, strict=False)),
        "1": size,
    }
    options = {"distance": distance, "bounds": (0.5, 3) if distance == "logit" else None}
    return x, totals, wanted, options


def weights_of(design, tmp_path, **options):
    design.write_weights(tmp_path / "weights.parquet", **options)
    return pl.read_parquet(tmp_path / "weights.parquet")


@pytest.mark.parametrize("distance", FACTORS)
@pytest.mark.parametrize("how", ["linearized", "jackknife", "after nonresponse"])
def test_a_calibrated_total_has_no_error(survey, design, distance, how):
    _, totals, wanted, options = calibration(survey, distance)
    if how != "linearized":
        design = design.replicate(how) if how == "jackknife" else design.adjust_nonresponse("x < 1")
    design = design.calibrate(wanted, **options)
    found = pl.concat([design.total("1", by="group").table.drop("group"), design.total("z").table])
    assert_close(found["estimate"], totals[[0, 1, 2, 4]], 1e-12)
    assert found["se"].to_list() == [0] * 4
    assert design.total("y").table["se"][0] > 0


@pytest.mark.parametrize("distance", FACTORS)
@pytest.mark.parametrize("clustered", [True, False])
def test_one_calibration_has_the_variance_of_g_weighted_residuals(distance, clustered):
    survey = make_survey(clustered=clustered, strata=12, fpc=True)
    x, totals, wanted, options = calibration(survey, distance)
    w, c = survey["w"], 1 + survey["z"]
    final = dense.calibrated(w, 1, x, totals, FACTORS[distance], c)
    y = survey["y"][:, None] * dense.indicators(survey["event"])
    residuals = y - x @ np.linalg.solve(x.T @ (x * (w / c)[:, None]), x.T @ (y * (w / c)[:, None]))
    found = survey.design().calibrate(wanted, variance="1 + z", **options).total("y", by="event")
    assert_close(found.table["estimate"], final @ y)
    assert_close(found.cov, dense.total_covariance(residuals * final[:, None], survey.levels))


@given(surveys, st.sampled_from(["raking", "logit"]))
def test_a_chain_matches_differentiating_in_the_base_weights(survey, distance):
    responded, side = survey["z"] < 0.9, survey["side"]
    x = np.column_stack([dense.indicators(survey["x"] > 0), survey["z"]])
    totals = x.T @ dense.nonresponse(survey["w"], 1, responded, side) * [1.05, 1, 1.02]

    def estimate(w):
        w = dense.nonresponse(w, 1, responded, side)
        w = dense.calibrated(w, 1, x, totals, FACTORS[distance])
        return dense.average(survey["y"], w, survey["event"])

    value, z = dense.linearized(estimate, survey["w"])
    # Nothing more is known of a row that did not respond.
    source = survey.frame.with_columns(pl.when(pl.col("z") < 0.9).then(pl.col("x", "y")))
    design = survey.design(source).adjust_nonresponse("z < 0.9", by="side")
    design = design.calibrate(
        {"x > 0": {False: totals[0], True: totals[1]}, "z": totals[2]},
        distance=distance,
        bounds=(0.5, 3) if distance == "logit" else None,
    )
    found = design.where("event").mean("y").table
    assert_close(found["estimate"], value)
    used = responded & (survey["event"] == 1)
    assert found["n", "df"].row(0) == (used.sum(), dense.degrees_of_freedom(survey.levels[0], used))
    if found["df"][0]:
        assert_close(found["se"] ** 2, dense.total_covariance(z, survey.levels, survey.lonely)[0])


def test_steps_may_come_in_any_order_and_number(survey, design):
    w, responded = survey["w"], survey["z"] < 0.8
    x = dense.indicators(survey["group"])

    def estimate(perturbed):
        t = perturbed / w
        final = dense.calibrated(dense.trimmed(w, t, 1.5, 4.2), t, x, [400, 500, 600])
        final = dense.trimmed(dense.nonresponse(final, t, responded, survey["side"]), t, 3, 7)
        return t * final @ np.column_stack([survey["y"], survey["x"]])

    value, z = dense.linearized(estimate, w)
    design = design.trim(lower=1.5, upper=4.2).poststratify("group", GROUPS)
    found = design.adjust_nonresponse("z < 0.8", by="side").trim(lower=3, upper=7).total(["y", "x"])
    assert_close(found.table["estimate"], value)
    assert_close(found.cov, dense.total_covariance(z, survey.levels))


def test_a_first_phase_total_is_left_alone_by_the_second_phase_s_steps():
    survey, case = make_survey(fpc=True), adjusted(two_phase(fpc=True))
    first = survey.design().total("amount").table
    found = case.design.estimate(["phase1_sum(amount)", "sum(y)", "sum(y) - phase1_sum(amount)"])
    assert_close(found.table["se"][:2], [first["se"][0], case.design.total("y").table["se"][0]])
    _, z = dense.linearized(lambda w: case.final(w) @ survey["y"], case.w)
    selected, p, joint = second_phase(survey, False)
    seen = survey["w"] * survey["amount"] * selected / p
    assert_close(found.cov[0, 1], z[:, 0] @ (form_of(survey) * np.outer(p, p) / joint) @ seen)


def test_replicates_made_after_a_step_repeat_it(design):
    one = design.poststratify("group", GROUPS).replicate("jackknife").mean("y").table
    other = design.replicate("jackknife").poststratify("group", GROUPS).mean("y").table
    assert_close(one["se"], other["se"])


def test_batches_do_not_change_the_result(survey, design, monkeypatch):
    margins = {"group": GROUPS, "side": {"left": 700, "right": 800}}
    designs = [design.rake(margins), design.replicate("jackknife").rake(margins)]
    whole = [one.mean(["x", "y"], by=["h1", "group"]) for one in designs]
    assert_close(whole[0].table["se"] ** 2, np.diag(whole[0].cov))
    monkeypatch.setattr(vector, "MANY_ROWS", 1)
    monkeypatch.setattr(forms, "_MOST_UNIT_TOTALS", 1)
    monkeypatch.setattr(variance, "MOST_AT_ONCE", 7)
    for one, before in zip(designs, whole, strict=True):
        assert_close(one.mean(["x", "y"], by=["h1", "group"]).table["se"], before.table["se"])


@pytest.mark.parametrize("scale", [1e-6, 1, 1e7])
def test_raking_is_iterative_proportional_fitting_at_any_scale(survey, tmp_path, scale):
    margins = {"group": {"a": 10, "b": 500, "c": 990}, "side": {"left": 1400, "right": 100}}
    w = survey["w"].copy()
    for name in [*margins] * 200:
        for category, total in margins[name].items():
            w[survey[name] == category] *= total / w[survey[name] == category].sum()
    found = weights_of(survey.design(weight=f"w * {scale}").rake(margins), tmp_path, keep="y")
    assert_close(found.sort("y")["weight"], w[np.argsort(survey["y"])], 1e-10)


def test_cells_of_several_variables_come_from_a_dict_or_a_source(survey, design, tmp_path):
    cells = (
        survey.frame.group_by("h1", "side").agg(total=pl.col("x").abs().sum()).sort("h1", "side")
    )
    spare = pl.DataFrame({"h1": [99], "side": ["left"], "total": [0.0]})
    pl.concat([cells, spare]).with_columns(pl.col("h1").cast(pl.String)).write_parquet(
        path := tmp_path / "cells.parquet"
    )
    counts = {(float(h), side): total for h, side, total in cells.rows()}
    for one in (
        design.poststratify(["h1", "side"], path),
        design.poststratify(["h1", "side"], counts),
        design.rake({("h1", "side"): cells, "1": cells["total"].sum()}),
    ):
        assert_close(one.total("1", by=["h1", "side"]).table["estimate"], cells["total"])


@pytest.mark.parametrize(
    ("sql", "keys"),
    [
        ("CAST(event / 10 AS FLOAT)", [0, 0.1]),
        ("CAST(event * 1.5 AS DECIMAL(4, 2))", ["0", 1.5]),
        ("event = 1", [0, "True"]),
        ("DATE '2020-01-01' + CAST(event AS INTEGER)", [date(2020, 1, 1), "2020-01-02"]),
        ("9007199254740992 + event", [9007199254740992, 9007199254740993]),
        ("['it''s', '{w}'][event + 1]", ["it's", "{w}"]),
        ("CAST(event AS VARCHAR)", [0, 1.0]),
    ],
)
def test_categories_match_by_value(design, sql, keys):
    found = design.poststratify(sql, dict(zip(keys, [5, 7], strict=True))).total("1", by="event")
    assert_close(found.table["estimate"], [5, 7])


@given(st.integers(0, 999), st.floats(0.05, 0.99), st.floats(1.01, 4))
def test_trimming_keeps_the_total_and_the_limits(seed, low, high):
    w = np.random.default_rng(seed).lognormal(0, 1.5, 2 + seed % 30)
    lower, upper, y = low * w.mean(), high * w.mean(), np.arange(len(w))
    design = sd.Design(pl.DataFrame({"w": w, "y": y}), weight="w").trim(lower=lower, upper=upper)
    found = design.total("1", by="y").table["estimate"].to_numpy()
    assert_close(found, dense.trimmed(w, np.ones(len(w)), lower, upper))


def test_a_capped_row_still_adds_variance():
    frame = pl.DataFrame({"w": [1.0] * 50 + [100.0] * 3, "y": [0] * 50 + [1] * 3})
    design = sd.Design(frame, weight="w").trim(upper=20)
    fixed = sd.Design(frame, weight="if(y = 1, 20, 5.8)").total("y").table["se"]
    assert_close(design.total("y").table["se"], fixed)


def test_negative_weights_are_warned_of_and_quantiles_stay_exact():
    random = np.random.default_rng(0)
    x, y = random.normal(size=(2, 3000))
    design = sd.Design(pl.DataFrame({"x": x, "y": y}), weight="1").calibrate({"1": 30, "x": 300})
    w = dense.calibrated(np.ones(3000), 1, np.column_stack([x * 0 + 1, x]), [30, 300])
    levels = np.linspace(0.05, 0.95, 19)
    with pytest.warns(UserWarning, match=f"{(w < 0).sum():,} negative weights"):
        found = design.quantile("y", levels)
    assert_close(found.table["estimate"], [dense.quantile(y, w, q) for q in levels])
    assert "negative weights" in repr(found)
    assert design.trim(lower=0.001).describe().min_weight == 0.001


def test_describe_follows_each_step(survey, design):
    responded, inside = survey["z"] < 0.8, survey["x"] > 0
    first = dense.nonresponse(survey["w"], 1, responded, survey["side"])
    weights = [survey["w"], first, dense.trimmed(first, np.ones(len(first)), 0, 5)]
    design = design.adjust_nonresponse("z < 0.8", by="side").trim(upper=5)
    found = design.where("x > 0").describe()
    sizes = [w[inside].sum() ** 2 / (w[inside] ** 2).sum() for w in weights]
    for k, row in enumerate(found.steps.rows()):
        factors = weights[k + 1][inside & responded] / weights[k][inside & responded]
        assert_close(row[1:], [len(factors), factors.min(), factors.max(), *sizes[k : k + 2]])
    assert "Step 2, trimmed to at most 5: factors" in repr(found)


@pytest.mark.parametrize("make", [supplied, jackknife])
def test_written_replicates_give_the_same_errors(make, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "WEIGHTS_AT_ONCE", 1000)
    case = adjusted(make())
    design = case.design.where("x > -1")
    found = weights_of(design, tmp_path, keep=["y", "x"])
    assert found["y"].equals(case.frame["y"])
    assert_close(found["weight"], case.final(case.w) * (found["x"] > -1).to_numpy())
    options = json.loads(
        pyarrow.parquet.read_metadata(tmp_path / "weights.parquet").metadata[b"svyduck"]
    )
    again = sd.ReplicateDesign(
        found, weight="weight", replicates=r"replicate\d+", method="jkn", **options
    )
    assert_close(again.mean("y").table["se"], design.mean("y").table["se"])


def test_writing_weights_loses_nothing(survey, design, tmp_path):
    source = tmp_path / "survey.parquet"
    survey.frame.rename({"w": "Weight"}).write_parquet(source)
    before, stored = source.read_bytes(), survey.design(source, weight="Weight")
    for call, words in [
        (lambda: stored.write_weights(source), "one of the design's sources"),
        (lambda: design.trim(upper=1).write_weights(source), "cannot be trimmed"),
        (lambda: design.write_weights(tmp_path / "absent" / "w.parquet"), "cannot be written"),
    ]:
        with pytest.raises(sd.SvyduckError, match=words):
            call()
    assert source.read_bytes() == before and list(tmp_path.iterdir()) == [source]
    assert weights_of(stored, tmp_path, keep="Weight").columns == ["source_Weight", "weight"]


def test_rows_stay_in_the_engine(fetched):
    n = np.arange(40_000)
    frame = pl.DataFrame({"a": n % 3, "b": n % 7, "y": special.expit(n % 11 - 5)})
    design = sd.Design(frame, weight="1 + y").adjust_nonresponse("y > 0.1", by="b")
    design.rake({"a": {0: 1, 1: 2, 2: 4}, "b": dict.fromkeys(range(7), 1)}).glm("y ~ a")
    assert max(fetched) < 500


SIDES = {"left": 700, "right": 800}
REFUSED = [
    (lambda d: d.poststratify("group", {"a": 1, "b": 1}), "group = 'c' is in the sample"),
    (lambda d: d.poststratify("group", GROUPS | {"c": 0}), "group = 'c' is in the sample"),
    (lambda d: d.poststratify("event", {0: 1, 0.6: 1}), "event = 1 is in the sample"),
    (lambda d: d.poststratify("group", GROUPS | {"d": 9}), "9 for group = 'd' has no sample"),
    (lambda d: d.rake({"group": GROUPS, "side": SIDES | {"left": 690, "up": 10}}), "'up' has no"),
    (lambda d: d.poststratify("event", {0: 1, 1: 1, "1.0": 2}), "two totals for event"),
    (lambda d: d.poststratify("group", GROUPS | {"a": -1}), "group = 'a' is -1"),
    (lambda d: d.poststratify("group", GROUPS | {None: 1}), "not missing"),
    (lambda d: d.poststratify("group", {}), "No total is given"),
    (lambda d: d.poststratify(["group", "side"], GROUPS), "a value for each of group, side"),
    (lambda d: d.poststratify("group", pl.DataFrame({"group": ["a"]})), "group and total"),
    (lambda d: d.rake({"group": GROUPS, "side": SIDES | {"left": 720}}), "group sum to 1500.*side"),
    (lambda d: d.calibrate({"group": GROUPS, "1": 10}), "for 1 sum to 10"),
    (lambda d: d.calibrate({"z": 100, "2 * z": 300}), "contradicts"),
    (lambda d: d.calibrate({"z": None}), "total of 'z' is None"),
    (lambda d: d.calibrate({}), "The totals must be"),
    (lambda d: d.calibrate({"group": 5}), "not a number"),
    (lambda d: d.calibrate({"ln(x)": 5}), r"'ln\(x\)' is missing|logarithm"),
    (lambda d: d.calibrate({"1 / event": 5}), "infinite"),
    (lambda d: d.rake({"nullif(side, 'left')": {"right": 1}}), "nullif.* is missing"),
    (lambda d: d.calibrate({"z": 5}, variance="x"), "variance='x' must be"),
    (lambda d: d.rake({"1": 100, "z": 101}), "cannot be met.*positive weights"),
    (lambda d: d.calibrate({"1": 1e5}, distance="logit", bounds=(0.5, 2)), r"bounds=\(0.5, 2\)"),
    (lambda d: d.calibrate({"1": 9}, distance="logit"), "needs it"),
    (lambda d: d.calibrate({"1": 9}, bounds=(0.5, 2)), "goes with"),
    (lambda d: d.calibrate({"1": 9}, distance="logit", bounds=(1, 2)), "ratio of new to old"),
    (lambda d: d.adjust_nonresponse("\"group\" <> 'b'", by="group"), "group = 'b' has no resp"),
    (lambda d: d.adjust_nonresponse("FALSE"), "The sample has no respondents"),
    (lambda d: d.adjust_nonresponse("nullif(event, 0)"), "coalesce"),
    (lambda d: d.adjust_nonresponse("count"), "0 or 1"),
    (lambda d: d.adjust_nonresponse("event", by="nullif(h1, 0)"), "is missing"),
    (lambda d: d.trim(), "upper=, lower= or both"),
    (lambda d: d.trim(lower=3, upper=2), "lower below"),
    (lambda d: d.trim(upper=2), "cannot be trimmed to at most 2"),
    (lambda d: d.trim(lower=4), "cannot be trimmed to at least 4"),
    (lambda d: d.where("x > 0").trim(upper=4), "Adjust first"),
    (lambda d: d.trim(upper=4).two_phase("event"), "before that"),
    (
        lambda d: d.replicate("jackknife").poststratify("h1 + u1 = 0", {True: 1, False: 9}),
        "In replicate 1: .* = True has no sample",
    ),
]


@pytest.mark.parametrize(("adjust", "words"), REFUSED, ids=[words for _, words in REFUSED])
def test_refusals_name_the_cause(design, adjust, words):
    with pytest.raises(sd.SvyduckError, match=words):
        adjust(design).mean("y")
