"""Cox models and Kaplan-Meier curves, against their definitions."""

import math
from datetime import date, timedelta

import dense
import numpy as np
import polars as pl
import pyreadstat
import pytest
from design_cases import KINDS
from lifetimes import Lifetimes
from polars.testing import assert_frame_equal
from scipy import stats
from surveys import assert_close

import svyduck as sd
from svyduck.engines.duckdb_session import DuckDBSession
from svyduck.models import model_rows
from svyduck.models.survival import risk_sets, slots

TIMES = {"stop": "ceil(8 * amount) + 1", "start": "least(count, ceil(8 * amount))"}
FORMULA = "Surv(start, stop, event) ~ x + z + strata(side)"
FIGURES = ["estimate", "se", "lower", "upper", "df", "n"]


def columns_of(frame):
    s = {column: frame[column].to_numpy() for column in frame.columns}
    s["stop"], s["start"] = (
        np.ceil(8 * s["amount"]) + 1,
        np.minimum(s["count"], np.ceil(8 * s["amount"])),
    )
    return s


def assert_agrees(result, truth, rtol=2e-6):
    estimate, covariance = truth
    assert_close(result.table["estimate"], estimate, 1e-7)
    assert_close(result.table["se"], np.sqrt(np.diag(covariance)), rtol)
    assert_close(result.cov, covariance, 5 * rtol)


@pytest.fixture(scope="module")
def timed(design):
    return design.assign(**TIMES)


@pytest.fixture(scope="module")
def plain():
    case = KINDS["multistage"]()
    return case, columns_of(case.frame), case.design.assign(**TIMES)


def test_on_every_design(case):
    s, at = columns_of(case.frame), [6, 8.5]
    design, inside = case.design.assign(**TIMES).where("z > 0.05"), s["z"] > 0.05
    x, lives = (
        np.column_stack([s["x"], s["z"]]),
        Lifetimes(s["stop"], s["event"], s["start"], s["side"]),
    )
    best = lives.cox(x, case.final(case.w) * inside)

    def statistics(base):
        w = case.final(base) * inside
        b = lives.cox(x, w, start=best)
        predicted = lives.predicted(x, w, b, np.array([1, 0.5]), at, "right")
        curves = [lives.kaplan_meier(w * (s["side"] == side), at) for side in ("left", "right")]
        return np.concatenate([b, predicted, *curves])

    estimate, covariance = case.truth(statistics)
    fit = design.cox(FORMULA)
    results = [
        fit,
        fit.survival(pl.DataFrame({"x": [1], "z": [0.5], "side": ["right"]}), at=at),
        design.survival("stop", "event", start="start", at=at, by="side"),
    ]
    for result, own in zip(results, [slice(0, 2), slice(2, 4), slice(4, 8)], strict=True):
        assert_agrees(result, (estimate[own], covariance[own, own]))


@pytest.mark.parametrize("kind", ["multistage", "jackknife", "adjusted two phases"])
def test_groups_offsets_and_the_log_rank_test(kind):
    case = KINDS[kind]()
    s, design = columns_of(case.frame), case.design.assign(**TIMES)
    lives, x = Lifetimes(s["stop"], s["event"]), s["x"][:, None]

    def each(w):
        sides = [case.final(w) * (s["side"] == side) for side in ("left", "right")]
        return np.concatenate([lives.cox(x, own, efron=False, offset=s["z"]) for own in sides])

    fit = design.cox("Surv(stop, event) ~ x + offset(z)", ties="breslow", by="side")
    assert_agrees(fit, case.truth(each))
    alone = design.where("side = 'left'").cox("Surv(stop, event) ~ x + offset(z)", ties="breslow")
    assert fit.test("x").table["p_value"][0] == pytest.approx(alone.test("x").p_value, rel=1e-5)

    groups = dense.indicators(s["group"])[:, 1:]
    scores, covariance = case.truth(
        lambda w: lives.terms(groups, case.final(w), np.zeros(2), efron=False)[2].sum(axis=0)
    )
    test = design.survival("stop", "event", by="group").test()
    assert test.statistic == pytest.approx(scores @ np.linalg.solve(covariance, scores) / 2)


def test_the_likelihood_ratio_and_aic(plain):
    case, s, design = plain
    x, lives = dense.matrix(case.frame, "x", "group")[:, 1:], Lifetimes(s["stop"], s["event"])
    w = case.w / case.w.mean()
    full, _, _, information = lives.terms(x, w, lives.cox(x, w))
    small = lives.terms(x[:, :1], w, lives.cox(x[:, :1], w))[0]
    fit = design.cox("Surv(stop, event) ~ x + group")
    simple = np.linalg.inv(information.sum(axis=0))
    effects = np.trace(np.linalg.solve(simple[1:, 1:], fit.cov[1:, 1:]))
    assert fit.test("group").statistic == pytest.approx(2 * (full - small) / effects, rel=1e-6)
    assert fit.aic() == pytest.approx(-2 * full + 2 * np.trace(np.linalg.solve(simple, fit.cov)))
    for method in ("likelihood", "score"):
        limits = fit.intervals(method, terms="x").table
        assert limits["lower"][0] == pytest.approx(fit.table["lower"][0], abs=0.1)
    at_limit = fit.test("x", null=fit.intervals("likelihood", terms="x").table["upper"][0])
    assert at_limit.p_value == pytest.approx(0.05, rel=1e-3)


@pytest.mark.parametrize("kind", ["multistage", "jackknife"])
def test_the_test_of_proportional_hazards(kind):
    case = KINDS[kind]()
    s, fit = columns_of(case.frame), case.design.assign(**TIMES).cox(FORMULA)
    x, lives = (
        np.column_stack([s["x"], s["z"]]),
        Lifetimes(s["stop"], s["event"], s["start"], s["side"]),
    )
    b, events = lives.cox(x, case.w), case.w * s["event"]
    g = (np.sign(s["stop"][:, None] - s["stop"]) + 1) / 2 @ events / events.sum()
    _, rows, _, each = lives.terms(x, case.w, b)
    first, second, third = (np.tensordot(g[rows] ** power, each, 1) for power in range(3))
    through = second @ np.linalg.inv(first)

    def efficient(w):
        _, rows, scores, _ = lives.terms(x, w, b)
        return g[rows] @ scores - through @ scores.sum(axis=0)

    scores, covariance = case.truth(efficient)
    information = third - through @ second
    whole = scores @ np.linalg.solve(information, scores)
    whole /= np.trace(np.linalg.solve(information, covariance))
    table = fit.test_proportional()
    assert table["term"].to_list() == ["x", "z", "all terms"]
    assert_close(table["statistic"], [*(scores**2 / np.diag(covariance)), whole], 1e-6)


def test_curves_list_their_event_times_and_counts(plain):
    case, s, design = plain
    table = design.survival("stop", "event").table
    times = np.unique(s["stop"][s["event"] == 1])
    assert table["time"].to_list() == times.tolist()
    assert table["at_risk"].to_list() == [(s["stop"] >= t).sum() for t in times]
    assert table["events"].to_list() == [s["event"][s["stop"] == t].sum() for t in times]
    assert_close(table["estimate"], Lifetimes(s["stop"], s["event"]).kaplan_meier(case.w, times))
    row = table.row(3, named=True)
    margin = stats.t.ppf(0.975, row["df"]) * row["se"] / row["estimate"] / math.log(row["estimate"])
    assert row["upper"] == pytest.approx(row["estimate"] ** math.exp(margin))


def test_with_no_censoring_a_curve_is_a_share(timed):
    curve = timed.survival("stop", "1", at=[7, 10, 1000], by="side").table
    shares = timed.mean(["stop > 7", "stop > 10", "stop > 1000"], by="side").table
    assert_frame_equal(curve["estimate", "se", "df"], shares["estimate", "se", "df"])
    quantiles = timed.survival("amount", "1", by="side").quantile([0.5, 0.25, 0.5]).table
    wanted = timed.quantile("amount", [0.5, 0.25, 0.5], by="side").table
    assert_close(quantiles["estimate"], wanted["estimate"])
    assert_close(quantiles["se"], wanted["se"], 0.3)


def test_quantiles_have_the_times_at_which_the_limits_are_passed(timed):
    curves = timed.survival("amount", "event")
    table, row = curves.table, curves.quantile(0.3).table.row(0, named=True)
    there = table.filter(pl.col("estimate") <= 0.7).row(0, named=True)
    factor = math.exp(stats.t.ppf(0.975, row["df"]) * there["se"] / 0.7 / -math.log(0.7))
    ends = [table.filter(pl.col("estimate") <= 0.7**k)["time"][0] for k in (1 / factor, 1, factor)]
    assert [row["lower"], row["estimate"], row["upper"]] == pytest.approx(ends)
    early = timed.survival("amount", "event = 1 AND amount < 0.8").quantile(0.9).table
    assert early["estimate"][0] is None and "does not fall" in early["note"][0]


def test_what_cannot_be_estimated_has_a_note(timed):
    event = "event = 1 AND stop < 10 AND group <> 'a'"
    curves = timed.survival(
        "CASE WHEN group <> 'c' THEN stop END", event, at=[0, 8, 99], by="group"
    )
    assert curves.table["estimate"].is_null().to_list() == [*[False, False, True] * 2, *[True] * 3]
    notes = curves.table["note"].to_list()
    assert "0 or 1" in notes[0] and "past the last" in notes[5] and notes[6] == "no values"
    assert timed.survival("stop", event, by="group").table.filter(group="a")[
        "estimate"
    ].to_list() == [1]
    new = pl.DataFrame({"x": [0, None], "z": 0, "side": "left"})
    predicted = timed.cox(FORMULA).survival(new, at=[8, 99]).table
    assert predicted["estimate"].is_null().to_list() == [False, True, True, True]
    assert "past the last" in predicted["note"][1] and "missing" in predicted["note"][2]
    by_group = timed.cox(f"Surv(stop, {event}) ~ x", by="group").table
    assert "no events" in by_group["note"][0] and by_group["se"].null_count() == 1


def test_a_term_that_strata_absorb_is_left_out(timed):
    fit = timed.cox(
        "Surv(start, stop, event) ~ side + x + I(x + (side = 'left')) + z + strata(side)"
    )
    assert fit.table["estimate"].is_null().to_list() == [True, False, True, False]
    assert "risk set" in fit.table["note"][0]
    assert_frame_equal(fit.table[[1, 3]][FIGURES], timed.cox(FORMULA).table[FIGURES], rel_tol=1e-6)
    assert fit.test("x").p_value == pytest.approx(timed.cox(FORMULA).test("x").p_value, rel=1e-6)


def test_splitting_a_row_in_time_changes_nothing(survey):
    frame = survey.frame.with_columns(start=0.0, stop=(8 * pl.col("amount")).ceil() + 1)
    early = frame.with_columns(stop=pl.col("stop") - 1, event=pl.lit(0, pl.Int64))
    split = survey.design(pl.concat([early, frame.with_columns(start=pl.col("stop") - 1)]))
    whole, figures = survey.design(frame), ["estimate", "se"]
    one, other = whole.cox("Surv(stop, event) ~ x"), split.cox("Surv(start, stop, event) ~ x")
    assert_frame_equal(one.table[figures], other.table[figures], rel_tol=1e-7)
    curves = split.survival("stop", "event", start="start").table.drop("n")
    assert_frame_equal(whole.survival("stop", "event").table.drop("n"), curves, rel_tol=1e-9)


def test_times_may_be_dates_or_floats_that_differ_by_rounding(survey, timed, tmp_path):
    s, first = columns_of(survey.frame), date(1969, 12, 25)
    days = {f"{end}_day": [first + timedelta(int(t)) for t in s[end]] for end in TIMES}
    noisy = (s["stop"] / 10 + 1e3 * s["z"]) - 1e3 * s["z"]
    assert len(set(noisy)) > 2 * len(set(s["stop"]))
    columns = {name: pl.Series(values) for name, values in days.items()}
    frame = survey.frame.with_columns(**columns, noisy=noisy, narrow=(s["stop"] / 10).astype("f4"))
    pyreadstat.write_dta(frame.to_pandas(date_as_object=True), str(tmp_path / "a.dta"))
    wanted = timed.cox(FORMULA).table
    curve = timed.survival("stop", "event", at=[7, 11]).table[FIGURES]
    for source in (frame, tmp_path / "a.dta"):
        design = survey.design(source)
        dated = design.cox("Surv(start_day, stop_day, event) ~ x + z + strata(side)")
        assert_frame_equal(dated.table, wanted, rel_tol=1e-7)
        at = [first + timedelta(7), first + timedelta(11)]
        table = design.survival("stop_day", "event", at=at).table
        assert table["time"].to_list() == at
        assert_frame_equal(table[FIGURES], curve)
    for time in ("noisy", "narrow"):
        design = survey.design(frame)
        assert_frame_equal(design.survival(time, "event", at=[0.7, 1.1]).table[FIGURES], curve)
        one = design.cox(f"Surv({time}, event) ~ x").table
        assert_frame_equal(one, timed.cox("Surv(stop, event) ~ x").table, rel_tol=1e-7)


def test_the_weights_scale_and_far_covariates_change_nothing(survey, timed):
    far = survey.design(weight="w * 1e9").assign(**TIMES).assign(x="x + 1e6")
    assert_frame_equal(far.cox(FORMULA).table, timed.cox(FORMULA).table, rel_tol=1e-6)
    assert far.cox(FORMULA).aic() == pytest.approx(timed.cox(FORMULA).aic())


@pytest.mark.parametrize("start", ["", "start, "])
def test_the_routes_for_many_times_stay_in_the_engine(start, monkeypatch, fetched):
    random, n = np.random.default_rng(1), 40_000
    x, entry = random.normal(size=n), random.uniform(0, 0.2, n)
    frame = pl.DataFrame({"x": x, "start": entry, "g": random.choice(["a", "b", "c"], n)})
    frame = frame.with_columns(
        stop=(entry + random.exponential(np.exp(-x)) + 1e-4).round(4),
        event=random.uniform(size=n) < 0.6,
        w=random.uniform(1, 3, n),
        psu=random.integers(0, 200, n),
    )
    design, formula = sd.Design(frame, weight="w", psu="psu"), f"Surv({start}stop, event) ~ x + g"
    exact = design.cox(formula)
    monkeypatch.setattr(risk_sets, "MOST_SLOTS", 0)
    monkeypatch.setattr(slots, "_MOST_JOINED", 0)
    monkeypatch.setattr(model_rows, "PILOT_ROWS", 5_000)
    banded = design.cox(formula)
    assert any("floor(sum(change)" in sql for sql in banded.sql)
    assert_close(
        (banded.table["estimate"] - exact.table["estimate"]) / exact.table["se"] + 1, [1] * 3, 1e-5
    )
    assert_close(banded.table["se"] / exact.table["se"], [1] * 3, 3e-5)
    assert max(fetched) < 500
    assert len(design.survival("stop", "event").table) == 1_000


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_running_sums_over_sorted_rows_are_those_of_ordered_windows(timed, ties, monkeypatch):
    monkeypatch.setattr(risk_sets, "MOST_SLOTS", 0)
    monkeypatch.setattr(slots, "_MOST_JOINED", 0)

    def analyses():
        fit = timed.cox("Surv(stop, event) ~ x + group", ties=ties)
        return fit, timed.survival("stop", "event", by="group").test().p_value

    streamed, streamed_p = analyses()
    monkeypatch.setattr(DuckDBSession, "keeps_order", False)
    ordered, ordered_p = analyses()
    assert_frame_equal(streamed.table, ordered.table, rel_tol=1e-9)
    assert streamed_p == pytest.approx(ordered_p, rel=1e-9)
    assert "AS (ROWS UNBOUNDED" in "".join(streamed.sql)
    assert "AS (ROWS UNBOUNDED" not in "".join(ordered.sql)


@pytest.mark.parametrize("order", ["stop_tick, y DESC", "slot DESC", "slot"])
def test_rows_that_lose_their_order_give_no_result(timed, order, monkeypatch):
    monkeypatch.setattr(risk_sets, "MOST_SLOTS", 0)
    monkeypatch.setattr(slots, "_MOST_JOINED", 0)
    execute = DuckDBSession.execute

    def shuffled(session, sql):
        execute(session, sql.replace(f"ORDER BY {order})", "ORDER BY random())"))

    monkeypatch.setattr(DuckDBSession, "execute", shuffled)
    with pytest.raises(sd.SvyduckError, match="did not keep sorted rows in order"):
        timed.cox("Surv(stop, event) ~ x + group")


def test_splines_and_predictions_use_the_coefficients(timed):
    fit = timed.cox("Surv(stop, event) ~ rcs(z, 3) + x + group")
    b = fit.table["estimate"].to_numpy()
    assert fit.curve("x", at=[2], reference=0).exp().table["estimate"][0] == pytest.approx(
        np.exp(2 * b[2])
    )
    assert fit.test("rcs(z, 3)", part="nonlinear").df == pytest.approx(1)
    new = pl.DataFrame({"z": [0.0], "x": [3.0], "group": ["c"]})
    assert fit.predict(new, scale="link").table["estimate"][0] == pytest.approx(3 * b[2] + b[4])


def test_imputations_are_pooled(timed):
    pooled = timed.plausible_values(v=["x", "y - 3"]).assign(high="v > 0")
    parts = [timed.assign(v=text).assign(high="v > 0") for text in ("x", "y - 3")]
    new = pl.DataFrame({"v": [1.0]})
    for call in (
        lambda d: d.cox("Surv(stop, event) ~ v"),
        lambda d: d.cox("Surv(stop, event) ~ v").survival(new, at=8),
        lambda d: d.survival("stop", "event", by="high", at=8),
        lambda d: d.survival("amount", "event", by="high").quantile(0.3),
    ):
        wanted = sd.pool([call(part) for part in parts]).table
        assert_frame_equal(call(pooled).table["estimate", "se"], wanted["estimate", "se"])
    curves = pooled.survival("stop", "event", by="high")
    assert curves.table["upper"].max() < 1 and "D1" in repr(curves.test())
    assert curves.plot().get_xlabel() == "stop"
    assert pooled.cox("Surv(stop, event) ~ v").test_proportional()["p_value"].null_count() == 0


def test_the_plot_has_steps_and_the_numbers_at_risk(survey, timed):
    ax = timed.survival("stop", "event", by="side").plot()
    assert [line.get_ydata()[0] for line in ax.lines] == [1, 1]
    assert {line.get_drawstyle() for line in ax.lines} == {"steps-post"}
    assert str((survey["side"] == "left").sum()) in [text.get_text() for text in ax.texts]


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("Surv(stop - 9, event) ~ x", "negative in"),
        ("Surv(1 / (stop - 9) ^ 2, event) ~ x", "infinite in"),
        ("Surv(start, greatest(start, 3), event) ~ x", "not after the start"),
        ("Surv(stop, count) ~ x", "must be 0 or 1"),
        ("Surv(stop, event / 2) ~ x", "must be 0 or 1"),
        ("Surv(stop, 0) ~ x", "no events"),
        ("Surv(stop, event = 1 AND side = 'left') ~ x + side", "side.*infinite"),
        ("stop ~ x", "must be Surv"),
        ("Surv(stop, event) ~ strata(side)", "use survival"),
        ("Surv(stop, event) ~ side + strata(side)", "at risk together"),
        ("Surv(stop, event) ~ x * strata(side)", "interaction"),
        ("Surv(side, event) ~ x", "not a number"),
        ("Surv(DATE '2020-01-01', stop, event) ~ x", "one is a date"),
    ],
)
def test_a_bad_model_is_refused_by_name(timed, formula, words):
    with pytest.raises(sd.SvyduckError, match=words):
        timed.cox(formula)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda d: d.cox(FORMULA, ties="exact"), "ties"),
        (lambda d: d.cox(FORMULA).margins(), "margins does not apply to a Cox"),
        (lambda d: d.cox(FORMULA).effects(), "effects does not apply to a Cox"),
        (lambda d: d.cox(FORMULA).auc(), "auc does not apply"),
        (lambda d: d.cox(FORMULA).r_squared(), "r_squared does not apply"),
        (lambda d: d.cox(FORMULA).observed_vs_predicted(), "does not apply to a Cox"),
        (lambda d: d.cox(FORMULA).compare_unweighted(), "does not apply to a Cox"),
        (lambda d: d.cox(FORMULA).assisted_total(sd.query("SELECT 1 AS x")), "does not apply"),
        (lambda d: d.cox(FORMULA).predict(sd.query("SELECT 1 AS x")), "scale='link'"),
        (lambda d: d.cox(FORMULA, by="group").test_proportional(), "with by="),
        (lambda d: d.cox(FORMULA).survival(sd.query("SELECT 1 x, 1 z, 'up' side")), "not seen"),
        (lambda d: d.glm("Surv(stop, event) ~ x"), "cox"),
        (lambda d: d.glm("y ~ x + strata(side)"), "baseline hazards"),
        (lambda d: d.survival("stop", "event").test(), "by="),
        (lambda d: d.survival("stop", "event", by="1 = 1").test(), "gives 1"),
        (lambda d: d.survival("stop", "event", at=-1), "at=-1"),
        (lambda d: d.survival("stop", "event", at=date(2020, 1, 1)), "are numbers"),
        (lambda d: d.survival("stop", "event").quantile(1), "below 1"),
        (lambda d: d.survival("stop", "count"), "must be 0 or 1"),
    ],
)
def test_what_does_not_apply_is_refused_by_name(timed, call, words):
    with pytest.raises(sd.SvyduckError, match=words):
        call(timed)
