"""The routes that large files take, against the dense calculation on data that strain them."""

from dataclasses import replace

import dense
import numpy as np
import polars as pl
import pyreadstat
import pytest
from dense import Level
from polars.testing import assert_frame_equal
from scipy import special, stats
from statements import is_copied

import svyduck as sd
from svyduck.engines.duckdb_session import DuckDBSession
from svyduck.models import subsample
from svyduck.models.glm.response import GlmResponse
from svyduck.totals import vector

ROWS = 420_000
TERMS = ["x", "income", "group", "side"]


@pytest.fixture(autouse=True)
def too_large_for_memory(monkeypatch):
    monkeypatch.setattr(DuckDBSession, "fits", lambda session, size: False)


class Logistic(dense.Glm):
    """By Newton's method, which unlike least squares bears probabilities of 0 and 1."""

    def __init__(self, x, y, w):
        self.beta, step = np.zeros(x.shape[1]), np.inf
        while np.abs(step).max() > 1e-11:
            eta = x @ self.beta
            self.scores = x * (w * (y - special.expit(eta)))[:, None]
            information = x.T @ (x * (w * stats.logistic.pdf(eta))[:, None])
            step = np.linalg.solve(information, self.scores.sum(axis=0))
            self.beta += step
        self.information = {"observed": information}
        self.deviance = 2 * w @ (np.logaddexp(0, eta) - y * eta)


def sample(strain="none", seed=0):
    random = np.random.default_rng(seed)
    stratum, psu = random.integers(0, 10, ROWS), random.integers(0, 4, ROWS)
    x, income = random.normal(size=ROWS), random.lognormal(1, 0.8, ROWS)
    group = random.choice(["a", "b", "c", "d"], ROWS, p=[0.6, 0.3, 0.09, 0.01])
    w = random.lognormal(0, 3 if strain == "extreme weights" else 0.5, ROWS)
    eta = -1 + 0.5 * x + 0.04 * income + 0.4 * (group == "b")
    eta += random.normal(0, 0.2, (10, 4))[stratum, psu]
    if strain == "near separation":
        eta += 12 * x + 9 * (group == "d")
    event = random.random(ROWS) < special.expit(eta)
    if strain == "a rare category":
        group[:4], event[:4] = "e", [True, False, False, True]
    if strain == "an outlier":
        income[0], event[0] = 3e3, False
        x[1], event[1] = -400, True
    frame = pl.DataFrame(
        {
            "stratum": stratum,
            "psu": psu,
            "w": w,
            "x": x,
            "income": income,
            "group": group,
            "side": random.choice(["left", "right"], ROWS),
            "event": event.astype(int),
            "visits": random.poisson(np.exp(eta.clip(-3, 3) / 2)),
            "amount": 1e6 + eta + random.normal(size=ROWS),
        }
    )
    return frame.sort("group", "x") if strain == "sorted" else frame


def design_of(frame, folder):
    folder.mkdir(exist_ok=True)
    for number, part in enumerate(frame.iter_slices(150_000)):
        part.write_parquet(folder / f"{number}.parquet")
    return sd.Design(folder, strata="stratum", psu="psu", weight="w")


def truth_of(frame, y, terms, family, link):
    data = dense.matrix(frame, *terms), frame[y].to_numpy(), frame["w"].to_numpy()
    return Logistic(*data) if link == "logit" else dense.Glm(*data, family, link)


def assert_as_the_manual_states(fit, frame, truth, within=1e-5):
    levels = [Level(frame["stratum"].to_numpy(), frame["psu"].to_numpy(), np.full(ROWS, np.inf))]
    errors = np.sqrt(np.diag(truth.covariance(levels)))
    assert (np.abs(fit.table["estimate"].to_numpy() - truth.beta) < 1e-3 * errors).all()
    assert fit.table["se"].to_numpy() == pytest.approx(errors, rel=within)


def passes(result):
    return sum("read_parquet" in statement for statement in result.sql)


@pytest.mark.parametrize(
    "strain",
    ["none", "sorted", "a rare category", "near separation", "extreme weights", "an outlier"],
)
def test_a_logistic_fit_is_as_close_as_the_manual_states(tmp_path, strain):
    frame = sample(strain)
    fit = design_of(frame, tmp_path).glm(f"event ~ {' + '.join(TERMS)}", family="binomial")
    assert_as_the_manual_states(fit, frame, truth_of(frame, "event", TERMS, "binomial", "logit"))
    assert not is_copied(fit)


@pytest.mark.parametrize(
    ("y", "family", "link"),
    [
        ("amount", "gaussian", "identity"),
        ("visits", "poisson", "log"),
        ("event", "binomial", "probit"),
    ],
)
def test_other_families_in_a_domain_with_gaps(tmp_path, y, family, link):
    frame = sample("sorted")
    gappy = frame.with_columns(
        x=pl.when(pl.col("x") > 2.5).then(np.nan).otherwise("x"),
        side=pl.when(pl.col("income") < 20).then("side"),
    )
    design = design_of(gappy, tmp_path).where("NOT (stratum = 0 AND psu = 0)")
    fit = design.glm(f"{y} ~ {' + '.join(TERMS)}", family=family, link=link)
    used = (pl.col("x") <= 2.5) & (pl.col("income") < 20) & (pl.col("stratum") + pl.col("psu") > 0)
    frame = frame.with_columns(w=pl.col("w") * used)
    assert_as_the_manual_states(fit, frame, truth_of(frame, y, TERMS, family, link))
    assert (fit.table["n"][0], fit.table["df"][0]) == ((frame["w"] > 0).sum(), 29)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_long_tails_do_not_spoil_the_accuracy(tmp_path, seed):
    frame = sample(seed=seed).with_columns(income=pl.col("income") ** 2 / 5)
    design, right = design_of(frame, tmp_path), " + ".join(TERMS)
    fit = design.glm(f"event ~ {right}", family="binomial")
    assert_as_the_manual_states(fit, frame, truth_of(frame, "event", TERMS, "binomial", "logit"))
    fit = design.glm(f"visits ~ {right}", family="poisson")
    assert_as_the_manual_states(fit, frame, truth_of(frame, "visits", TERMS, "poisson", "log"))


def with_rare_categories(seed):
    """From 2% of the rows down to 40 of them. The rarest have the lightest weights."""
    frame, random = sample(seed=seed), np.random.default_rng(seed + 100)
    shares = [0.9749, 0.02, 0.004, 0.001, 0.0001]
    trade = random.choice(5, ROWS, p=shares)
    return frame.with_columns(trade=trade.astype(str), w=pl.col("w") / (1.0 + 3 * trade))


@pytest.mark.parametrize("seed", [1, 2])
def test_rare_categories_take_no_more_passes_than_common_ones(tmp_path, seed):
    frame, terms = with_rare_categories(seed), ["x", "side", "trade"]
    design = design_of(frame, tmp_path)
    design.proportion("trade")  # which lists the categories without counting their rows
    rare = design.glm(f"event ~ {' + '.join(terms)}", family="binomial")
    assert_as_the_manual_states(rare, frame, truth_of(frame, "event", terms, "binomial", "logit"))
    assert sum("read_parquet" in sql and "AS eta" in sql for sql in rare.sql) == 3
    fresh = design_of(frame, tmp_path).glm(f"event ~ {' + '.join(terms)}", family="binomial")
    assert_frame_equal(rare.table, fresh.table, rel_tol=1e-10)


def test_many_rare_categories_at_most_double_the_subsample(tmp_path, monkeypatch):
    draw, drawn = subsample.Subsample.draw, []

    def counting(self):
        table = draw(self)
        count = self.sample.session.fetch(f"SELECT count(*) FROM {table}").item()
        drawn.append(count / self.size)
        return table

    monkeypatch.setattr(subsample.Subsample, "draw", counting)
    random = np.random.default_rng(1)
    codes = {name: random.integers(100, 220, ROWS).astype(str) for name in ("work", "county")}
    design = design_of(sample().with_columns(**codes), tmp_path)
    design.glm("event ~ x + work + county", family="binomial")
    assert len(drawn) == 1 and 1.3 < drawn[0] < 2


def test_a_lucky_first_step_does_not_end_the_search_early(tmp_path, monkeypatch):
    """This draw carries the Hessian well over the first step, but not over the next."""
    monkeypatch.setattr(subsample, "ANY_HASH", "86")
    frame = sample().with_columns(income=pl.col("income") ** 2 / 5)
    fit = design_of(frame, tmp_path).glm(f"event ~ {' + '.join(TERMS)}", family="binomial")
    truth = truth_of(frame, "event", TERMS, "binomial", "logit")
    assert_as_the_manual_states(fit, frame, truth, within=3e-6)


@pytest.mark.parametrize("strain", ["none", "sorted", "a rare category", "an outlier"])
def test_a_linear_fit_is_exact_whichever_rows_start_it(tmp_path, strain):
    frame = sample(strain)
    design = design_of(frame, tmp_path)
    for y in ("amount", "visits"):
        fit = design.glm(f"{y} ~ {' + '.join(TERMS)}")
        truth = truth_of(frame, y, TERMS, "gaussian", "identity")
        assert_as_the_manual_states(fit, frame, truth, within=1e-7)
    assert any("ticket" in sql for sql in fit.sql) == (strain == "sorted")


def test_gaps_zero_weights_and_a_category_that_they_remove(tmp_path):
    frame = sample()
    frame = frame.with_columns(
        w=pl.when(pl.col("x") < 2.5).then("w").otherwise(0.0),
        side=pl.when(pl.col("income") < 25).then("side"),
        group=pl.when(pl.col("income") < 25).then("group").otherwise(pl.lit("b2")),
    )
    fit = design_of(frame, tmp_path).glm(f"event ~ {' + '.join(TERMS)}", family="binomial")
    frame = sample().with_columns(w=frame["w"] * frame["side"].is_not_null())
    assert_as_the_manual_states(fit, frame, truth_of(frame, "event", TERMS, "binomial", "logit"))
    assert (fit.table["n"][0], fit.table["df"][0]) == ((frame["w"] > 0).sum(), 30)
    assert fit.test("x").denominator_df == pytest.approx(30)
    new = pl.DataFrame({"x": 0.0, "income": 1.0, "group": "a", "side": ["left", None]})
    assert fit.predict(new).table["estimate"].is_null().to_list() == [False, True]


def test_a_glm_reads_files_few_times_and_gives_what_a_copy_does(tmp_path, monkeypatch):
    monkeypatch.setattr(DuckDBSession, "fits", lambda session, size: True)
    design, formula = design_of(sample(), tmp_path), "event ~ x + group + side"
    direct = design.glm(formula, family="binomial")
    monkeypatch.setattr(GlmResponse, "passes", "many")
    copied = design.glm(formula, family="binomial")
    assert (is_copied(direct), is_copied(copied)) == (False, True) and passes(direct) <= 8
    assert_frame_equal(direct.table, copied.table, rel_tol=1e-9)


def test_files_are_not_copied_however_many_combinations_the_factors_have(tmp_path, monkeypatch):
    monkeypatch.setattr(DuckDBSession, "fits", lambda session, size: True)
    random, sizes = np.random.default_rng(1), {"state": 40, "work": 30, "age": 20}
    codes = {name: random.integers(10, 10 + size, ROWS).astype(str) for name, size in sizes.items()}
    frame, terms = sample().with_columns(**codes), ["x", "group", *sizes]
    fit = design_of(frame, tmp_path).glm(f"event ~ {' + '.join(terms)}", family="binomial")
    assert_as_the_manual_states(fit, frame, truth_of(frame, "event", terms, "binomial", "logit"))
    assert not is_copied(fit) and passes(fit) <= 9


def test_tests_share_their_passes_and_give_the_rise_in_deviance(tmp_path):
    frame = sample()
    fit = design_of(frame, tmp_path).glm(f"event ~ {' + '.join(TERMS)}", family="binomial")
    copied = sd.Design(frame, strata="stratum", psu="psu", weight="w")
    full, table = (
        truth_of(frame, "event", TERMS, "binomial", "logit"),
        fit.anova(tail="first-order"),
    )
    for term, statistic, df in table["term", "statistic", "df"].rows():
        smaller = truth_of(frame, "event", [t for t in TERMS if t != term], "binomial", "logit")
        rise = (smaller.deviance - full.deviance) / frame["w"].mean()
        test = fit.test(term, tail="first-order")
        assert statistic == pytest.approx(test.statistic, rel=1e-6) and passes(test) <= 4
        assert statistic * df * np.mean(test.design_effects) == pytest.approx(rise, rel=1e-5)
    again = copied.glm(f"event ~ {' + '.join(TERMS)}", family="binomial").anova(tail="first-order")
    assert_frame_equal(table, again, rel_tol=1e-5)


def test_row_order_and_the_split_into_files_change_nothing(tmp_path):
    fits = [
        design_of(sample(strain), tmp_path / strain).glm("event ~ x + group", family="binomial")
        for strain in ("none", "sorted")
    ]
    assert_frame_equal(fits[0].table, fits[1].table, rel_tol=1e-10)


def test_repeated_rows_still_give_a_subsample_that_is_large_enough(tmp_path):
    frame = pl.concat([sample().head(ROWS // 7)] * 14)
    fit = design_of(frame, tmp_path).glm("event ~ x + group", family="binomial")
    once = sd.Design(frame.head(ROWS // 7), strata="stratum", psu="psu", weight="w")
    wanted = once.glm("event ~ x + group", family="binomial").table
    assert_frame_equal(fit.table["estimate", "se"], wanted["estimate", "se"], rel_tol=1e-5)


def test_rows_that_only_their_categories_tell_apart(tmp_path):
    random, sizes = np.random.default_rng(1), {"state": 40, "work": 30, "age": 20}
    codes = {name: random.integers(10, 10 + size, ROWS).astype(str) for name, size in sizes.items()}
    frame, terms = sample().with_columns(w=1.0, **codes), ["group", "side", *sizes]
    fit = design_of(frame, tmp_path).glm(f"event ~ {' + '.join(terms)}", family="binomial")
    assert_as_the_manual_states(fit, frame, truth_of(frame, "event", terms, "binomial", "logit"))
    assert sum("ticket" in sql and "read_parquet" in sql for sql in fit.sql) == 2


@pytest.mark.parametrize("digits", [0, 9])
def test_a_subsample_drawn_without_its_units_gives_the_same_fit(tmp_path, monkeypatch, digits):
    """With no digits, the numbers do not tell the rows apart, and it is drawn again with them."""
    random = np.random.default_rng(1)
    frame = sample().with_columns(
        pl.col("x", "income").round(digits), w=1.0, state=random.integers(10, 99, ROWS).astype(str)
    )
    formula, draw = f"event ~ {' + '.join(TERMS)} + state", subsample.Subsample.draw
    monkeypatch.setattr("svyduck.models.cells.ROWS_PER_CELL", ROWS)
    fit = design_of(frame, tmp_path).glm(formula, family="binomial")
    monkeypatch.setattr(subsample.Subsample, "draw", lambda s: draw(replace(s, needs_units=True)))
    with_units = design_of(frame, tmp_path).glm(formula, family="binomial")
    assert_frame_equal(fit.table, with_units.table, rel_tol=1e-10)
    assert passes(fit) - passes(with_units) == (digits == 0)


@pytest.mark.parametrize("place", ["x", "offset"])
@pytest.mark.parametrize("has_replicates", [False, True])
def test_a_row_whose_odds_would_overflow_counts_for_nothing(tmp_path, place, has_replicates):
    """Its event is impossible and did not happen, so its score is zero."""
    frame = with_replicates(sample()).with_columns(offset=0.0, first=pl.int_range(ROWS) == 0)
    frame = frame.with_columns(
        pl.when("first").then(-5e3).otherwise(place).alias(place),
        event=pl.when("first").then(0).otherwise("event"),
    )
    design = (replicate_design if has_replicates else design_of)(frame, tmp_path)
    formula = "event ~ x + group" + (' + offset("offset")' if place == "offset" else "")
    fit, without = (
        one.glm(formula, family="binomial") for one in (design, design.where('NOT "first"'))
    )
    gaps = (fit.table["estimate"] - without.table["estimate"]) / without.table["se"]
    assert gaps.abs().max() < 1e-3
    assert fit.table["se"].to_numpy() == pytest.approx(without.table["se"].to_numpy(), rel=1e-5)


def test_a_few_negative_weights(tmp_path):
    frame = sample().with_columns(w=pl.col("w") * pl.when(pl.col("x") > 3.3).then(-1).otherwise(1))
    with pytest.warns(UserWarning, match="negative"):
        fit = design_of(frame, tmp_path).glm("event ~ x + group", family="binomial")
    truth = truth_of(frame, "event", ["x", "group"], "binomial", "logit")
    assert_as_the_manual_states(fit, frame, truth)


def test_a_stata_file_with_labels_and_gaps(tmp_path):
    frame = sample().with_columns(side=pl.when(pl.col("income") < 20).then("side"))
    coded = frame.with_columns(pl.col("side").replace_strict({"left": 1.0, "right": 2.0}))
    labels = {"side": {1: "left", 2: "right"}}
    coded = coded.select("stratum", "psu", "w", "event", *TERMS).to_pandas()
    pyreadstat.write_dta(coded, tmp_path / "a.dta", variable_value_labels=labels)
    source = sd.read(tmp_path / "a.dta", labels=True)
    design = sd.Design(source, strata="stratum", psu="psu", weight="w")
    fit = design.glm(f"event ~ {' + '.join(TERMS)}", family="binomial")
    frame = sample().with_columns(w=pl.col("w") * frame["side"].is_not_null())
    assert_as_the_manual_states(fit, frame, truth_of(frame, "event", TERMS, "binomial", "logit"))
    assert fit.table["n"][0] == (frame["w"] > 0).sum() and not is_copied(fit)


@pytest.mark.parametrize("psu", ["psu", None])
def test_two_phases_of_a_stata_file_give_what_a_copy_does(tmp_path, psu):
    frame = sample().select("stratum", "psu", "w", "event", "visits", *TERMS)
    frame = frame.with_columns(x=pl.when(pl.col("visits") > 0).then("x"))
    pyreadstat.write_dta(frame.to_pandas(), tmp_path / "a.dta")
    in_file, copied = (
        sd.Design(source, strata="stratum", psu=psu, weight="w").two_phase(
            "visits > 0", strata=["event", "side"]
        )
        for source in (sd.read(tmp_path / "a.dta"), frame)
    )
    for call, within in [
        (lambda design: design.mean("x", by="group"), 1e-10),
        (lambda design: design.glm(f"event ~ {' + '.join(TERMS)}", family="binomial"), 1e-5),
    ]:
        found, wanted = call(in_file), call(copied)
        assert not is_copied(found) and is_copied(wanted)
        columns = ["estimate", "se", "df", "n"]
        assert_frame_equal(found.table[columns], wanted.table[columns], rel_tol=within, abs_tol=0)


SIDES = {"left": 2e5, "right": 3e5}
FEW_PASSES = {
    "multinomial": lambda d: d.multinomial("group ~ x + side"),
    "ordinal": lambda d: d.ordinal("least(visits, 3) ~ x + group"),
    "post-stratified": lambda d: d.poststratify("side", SIDES).mean("x", by="group"),
    "nonresponse": lambda d: d.adjust_nonresponse("visits < 3", by="side").glm("x ~ income"),
}


@pytest.mark.parametrize("name", FEW_PASSES)
def test_work_of_few_passes_keeps_no_copy_though_one_would_fit(tmp_path, monkeypatch, name):
    monkeypatch.setattr(DuckDBSession, "fits", lambda session, size: True)
    frame = sample().with_columns(
        pl.when(pl.col("income") < 20).then("group"), pl.when(pl.col("income") > 0.5).then("x")
    )
    copied = sd.Design(frame, strata="stratum", psu="psu", weight="w")
    found, wanted = (FEW_PASSES[name](design) for design in (design_of(frame, tmp_path), copied))
    assert not is_copied(found) and is_copied(wanted)
    columns = ["estimate", "se", "df", "n"]
    assert_frame_equal(found.table[columns], wanted.table[columns], rel_tol=1e-5, abs_tol=1e-9)


def test_the_last_digits_of_adjusted_weights_do_not_change_the_subsample(tmp_path):
    design, margins = design_of(sample(), tmp_path), {"side": SIDES}
    nudged = {"side": {side: total * (1 + 1e-15) for side, total in SIDES.items()}}
    one, other = (
        design.rake(totals).glm("event ~ x + income + group", family="binomial").table["se"]
        for totals in (margins, nudged)
    )
    assert one.to_numpy() == pytest.approx(other.to_numpy(), rel=1e-10)


def test_few_combinations_are_summed_once(tmp_path):
    frame = sample("a rare category")
    fit = design_of(frame, tmp_path).glm("event ~ group + side", family="binomial")
    truth = truth_of(frame, "event", ["group", "side"], "binomial", "logit")
    assert_as_the_manual_states(fit, frame, truth)
    assert fit.table["n"][0] == ROWS and passes(fit) <= 5
    assert passes(fit.test("group")) <= 2


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"w": None}, sd.DesignError, "weight 'w' is missing"),
        ({"w": np.nan}, sd.DesignError, "weight 'w' is missing"),
        ({"w": np.inf}, sd.DesignError, "weight 'w' is infinite"),
        ({"w": -9.0}, sd.DesignError, "negative"),
        ({"psu": None}, sd.DesignError, "'psu' is missing"),
        ({"stratum": 77}, sd.DesignError, "lonely"),
        ({"x": np.inf}, sd.ExpressionError, "'x' is infinite"),
        ({"event": 2}, sd.ExpressionError, "has the value 2"),
        ({"group": "alone"}, sd.ConvergenceError, "alone"),
    ],
)
def test_one_bad_row_is_still_found(tmp_path, change, error, words):
    frame, [(column, value)] = sample(), change.items()
    frame[ROWS - 1, column] = value
    with pytest.raises(error, match=words):
        design_of(frame, tmp_path).glm("event ~ x + group", family="binomial")


def with_replicates(frame):
    factors = np.random.default_rng(1).choice([0.3, 1, 1.7], (ROWS, 6))
    weights = frame["w"].to_numpy()[:, None] * factors
    return frame.hstack(pl.DataFrame(weights, [f"r{k}" for k in range(6)]))


def replicate_design(frame, folder):
    frame.write_parquet(folder / "a.pq")
    return sd.ReplicateDesign(folder / "a.pq", weight="w", replicates=r"r\d", method="sdr")


@pytest.mark.parametrize("terms", [["x", "group"], ["x", "group", "side"], ["group", "side"]])
def test_replicates_are_as_close(tmp_path, terms):
    frame = with_replicates(sample())
    fit = replicate_design(frame, tmp_path).glm(f"event ~ {' + '.join(terms)}", family="binomial")
    x, y = dense.matrix(frame, *terms), frame["event"].to_numpy()
    full, *others = (Logistic(x, y, w.to_numpy()).beta for w in frame.select("w", r"^r\d$"))
    errors = np.sqrt(4 / 6 * ((others - full) ** 2).sum(axis=0))
    assert fit.table["se"].to_numpy() == pytest.approx(errors, rel=1e-5) and not is_copied(fit)


@pytest.mark.parametrize(
    ("value", "words"),
    [(None, "'r3' is missing"), (np.nan, "'r3' is missing"), (np.inf, "'r3'"), (1e9, "scale")],
)
def test_one_bad_replicate_weight_is_found_by_whichever_pass_reads_them(tmp_path, value, words):
    frame = with_replicates(sample())
    frame[ROWS - 1, "r3"], frame[ROWS - 1, "x"] = value, 9.0
    design = replicate_design(frame, tmp_path)
    calls = [
        lambda: design.glm("event ~ group + side", family="binomial"),
        lambda: design.where("x < 9").glm("event ~ group + side", family="binomial"),
        lambda: design.glm("amount ~ group"),
        lambda: design.where("x < 9").glm("amount ~ x"),
        lambda: design.where("x < 9").mean("amount", by="side"),
        lambda: design.total("amount"),
        lambda: design.quantile("amount", 0.5),
        lambda: design.describe(),
    ]
    for call in calls:
        with pytest.raises(sd.DesignError, match=words):
            call()


FOLLOW_UPS = {
    "margins": lambda d: d.glm("event ~ x * side + group", family="binomial").margins("group"),
    "effects": lambda d: d.glm("event ~ x * side + group", family="binomial").effects(),
    "by group": lambda d: d.glm("event ~ x + group", family="binomial", by="side"),
    "multinomial": lambda d: d.multinomial("side ~ x + group + C(event)"),
    "weighted": lambda d: d.rake({"side": {"left": 2e5, "right": 3e5}}).glm("visits ~ x + group"),
}


@pytest.mark.parametrize("name", FOLLOW_UPS)
def test_replicates_in_files_give_what_those_in_a_copy_do(tmp_path, monkeypatch, name):
    monkeypatch.setattr(vector, "MANY_ROWS", 1)
    frame = with_replicates(sample()).head(5_000)
    copied = sd.ReplicateDesign(frame, weight="w", replicates=r"r\d", method="sdr")
    found, wanted = (FOLLOW_UPS[name](d) for d in (replicate_design(frame, tmp_path), copied))
    assert_frame_equal(found.table, wanted.table, rel_tol=1e-8)
    assert not is_copied(found)
