import itertools

import dense
import numpy as np
import polars as pl
import pytest
from surveys import assert_close, make_survey

import svyduck as sd


def with_replicates(frame, factors, prefix="r", weight="w"):
    columns = frame["w"].to_numpy()[:, None] * factors
    names = [f"{prefix}{r + 1}" for r in range(columns.shape[1])]
    return frame.rename({"w": weight}).hstack(pl.DataFrame(columns, names))


@pytest.fixture(scope="module")
def frame(survey):
    return with_replicates(
        survey.frame, np.random.default_rng(0).uniform(0.5, 1.5, (len(survey.frame), 8))
    )


def replicated(frame, **options):
    return sd.ReplicateDesign(
        frame, **{"weight": "w", "replicates": r"r\d+", "method": "brr"} | options
    )


@pytest.mark.parametrize("center", ["estimate", "mean"])
@pytest.mark.parametrize(
    ("options", "scale"),
    [
        ({"method": "brr"}, 1 / 8),
        ({"method": "fay", "rho": 0.5}, 1 / 2),
        ({"method": "sdr"}, 1 / 2),
        ({"method": "jk1"}, 7 / 8),
        ({"method": "jk2"}, 1),
        ({"method": "jkn", "factors": 0.3}, 0.3),
        ({"method": "bootstrap"}, 1 / 7),
        ({"method": "sdr", "scale": 3}, 3),
        ({"method": None, "scale": 3}, 3),
    ],
)
def test_methods(frame, options, scale, center):
    means = np.array([np.average(frame["y"], weights=frame[f"r{r}"]) for r in range(1, 9)])
    centre = means.mean() if center == "mean" else np.average(frame["y"], weights=frame["w"])
    design = replicated(frame, center=center, **options)
    for result in (design.mean("y"), design.glm("y ~ 1")):
        assert result.cov.item() == pytest.approx(scale * ((means - centre) ** 2).sum())
        assert result.table["df"][0] == 7


def test_a_replicate_with_no_estimate_is_counted(frame):
    emptied = frame.with_columns(pl.col("r1", "r2") * (pl.col("group") != "b"))
    means = replicated(emptied).mean("y", by="group").table
    assert means["note"].to_list() == [None, "2 of 8 replicates could not be estimated", None]
    others = replicated(frame, replicates=[f"r{r}" for r in range(3, 9)]).mean("y", by="group")
    assert means["se"][1] == pytest.approx(others.table["se"][1])
    fit = replicated(emptied).glm("y ~ 0 + group").table
    assert fit["note"].equals(means["note"])
    assert_close(fit["se"], means["se"], 1e-6)
    assert "2 of 8" in repr(replicated(emptied).ranktest("y", "group", ranks="fixed"))
    nothing = replicated(frame.with_columns(pl.col(r"^r\d+$") * (pl.col("group") != "b")))
    assert nothing.mean("y", by="group").table["se", "note"].row(1) == (
        None,
        "8 of 8 replicates could not be estimated",
    )


def test_a_separated_replicate_still_counts_for_its_finite_coefficients(survey, frame):
    separated = frame.with_columns(
        pl.col("r1") * ~((pl.col("group") == "c") & (pl.col("event") == 1))
    )
    fit = replicated(separated).glm("event ~ x + group", family="binomial").table
    assert fit["note"].to_list() == [None] * 3 + ["1 of 8 replicates could not be estimated"]
    x, y = dense.matrix(frame, "x", "group"), survey["event"]
    refits = [
        dense.Glm(x, y, frame[f"r{r}"].to_numpy(), "binomial", "logit").beta[:3]
        for r in range(2, 9)
    ]
    without = frame["r1"].to_numpy() * (survey["group"] != "c")
    refits.append(dense.Glm(x[:, :3], y, without, "binomial", "logit").beta)
    assert_close(
        fit["se"][:3], np.sqrt(((refits - fit["estimate"].to_numpy()[:3]) ** 2).mean(axis=0)), 1e-6
    )


def replicate_passes(result):
    return sum("AS replicate_weight" in statement for statement in result.sql)


def least_squares_errors(frame, terms):
    x, y = dense.matrix(frame, *terms), frame["y"].to_numpy()
    roots = (np.sqrt(w.to_numpy()) for w in frame.select("w", r"^r\d+$"))
    full, *others = (np.linalg.lstsq(x * root[:, None], y * root)[0] for root in roots)
    return np.sqrt(((others - full) ** 2).mean(axis=0))


def test_a_linear_model_s_replicates_take_one_pass(frame):
    fit = replicated(frame).glm("y ~ x + z + group")
    assert_close(fit.table["se"], least_squares_errors(frame, ["x", "z", "group"]), 1e-10)
    assert replicate_passes(fit) == 1


def test_so_do_those_of_a_linear_model_in_each_group(frame):
    fit = replicated(frame).glm("y ~ x + z", by="group")
    for (group,), rows in frame.group_by("group"):
        errors = fit.table.filter(group=group)["se"]
        assert_close(errors, least_squares_errors(rows, ["x", "z"]), 1e-10)
    assert replicate_passes(fit) == 1


@pytest.mark.parametrize(
    "change",
    [
        {"z": (pl.col("group") == "b") + 1e-4 * pl.col("z")},
        {"r1": pl.col("r1") * pl.when(pl.col("group") == "b").then(1e-7).otherwise(1)},
    ],
    ids=["terms that are nearly collinear", "a replicate that nearly lacks a category"],
)
def test_they_take_another_where_rounding_could_show(frame, change):
    frame = frame.with_columns(**change)
    fit = replicated(frame).glm("y ~ x + z + group")
    assert_close(fit.table["se"], least_squares_errors(frame, ["x", "z", "group"]), 1e-7)
    assert replicate_passes(fit) > 1
    grouped = replicated(frame).glm("y ~ x + z + group", by="w > 0")
    assert_close(grouped.table["se"], fit.table["se"], 1e-7)
    assert replicate_passes(grouped) > 1


def test_a_thousand_replicates_share_their_scans(survey, frame):
    factors = np.random.default_rng(0).uniform(0.5, 1.5, (len(frame), 1000))
    many = replicated(with_replicates(survey.frame, factors))
    w, y = survey["w"][:, None] * factors, survey["event"]
    logits = np.log(y @ w / ((1 - y) @ w))
    fit = many.glm("event ~ 1", family="binomial")
    assert fit.cov.item() == pytest.approx(((logits - fit.table["estimate"][0]) ** 2).mean())
    assert len(fit.sql) < 1000 / 80 * len(replicated(frame).glm("event ~ 1", family="binomial").sql)
    assert len(many.mean("y", by="side").sql) < 1000 / 30


@pytest.mark.parametrize("lonely", ["error", "certainty", "average"])
@pytest.mark.parametrize(
    ("method", "options"), [("jackknife", {}), ("brr", {}), ("fay", {"rho": 0.5})]
)
def test_made_replicates_give_a_total_its_exact_variance(method, options, lonely):
    survey = make_survey(strata=37, lonely=lonely)
    design = survey.design(psu="u1 % 2", fpc="2 + h1 % 4").where("z > 0.3")
    plain, made = (d.total("y", by="side") for d in (design, design.replicate(method, **options)))
    assert_close(made.cov, plain.cov)
    assert made.table["df", "n"].equals(plain.table["df", "n"])


@pytest.mark.parametrize("clustered", [True, False])
def test_the_bootstrap_is_unbiased_and_follows_its_seed_in_any_row_order(clustered):
    survey = make_survey(fpc=True, clustered=clustered)

    def total(frame, seed, count=20):
        return (
            survey.design(frame)
            .replicate("bootstrap", count=count, seed=seed)
            .total("y")
            .cov.item()
        )

    assert total(survey.frame.reverse(), 1) == pytest.approx(total(survey.frame, 1))
    assert total(survey.frame, 2) != pytest.approx(total(survey.frame, 1))
    assert total(survey.frame, 1, 4000) == pytest.approx(
        survey.design().total("y").cov.item(), rel=0.08
    )
    unseeded = survey.design().replicate("bootstrap", count=20)
    assert_close(unseeded.glm("y ~ 1").cov, unseeded.mean("y").cov, 1e-6)


def test_a_census_has_no_replicates(survey):
    design = survey.design(fpc="1").replicate("jackknife")
    assert design.mean("y").table["se"][0] == design.glm("y ~ 1").table["se"][0] == 0


@pytest.fixture(scope="module")
def whole(frame):
    return frame.with_columns((pl.col(r"^(w|r\d+)$") * 100).cast(pl.Int32))


@pytest.mark.parametrize("count", [1, 2, 3])
def test_each_variable_has_its_own_rows_under_every_replicate(whole, count):
    names = [f"y{k}" for k in range(count)]
    known = (pl.when(pl.col("z") > k / 4).then("y").alias(n) for k, n in enumerate(names, 1))
    rows, wanted = whole.with_columns(known), []
    for side, name in itertools.product(["left", "right"], names):
        own = rows.filter(side=side).drop_nulls(name)
        means = np.array([np.average(own[name], weights=own[f"r{r}"]) for r in range(1, 9)])
        wanted.append(np.sqrt(np.mean((means - np.average(own[name], weights=own["w"])) ** 2)))
    assert_close(replicated(rows).mean(names, by="side").table["se"], wanted)


def test_a_missing_whole_replicate_is_found_in_any_file(whole, tmp_path):
    whole.write_parquet(tmp_path / "a.parquet")
    whole.with_columns(pl.when(pl.col("z") < 0.9).then("r2")).write_parquet(tmp_path / "b.parquet")
    for call in (lambda d: d.mean("y"), lambda d: d.glm("y ~ 1")):
        with pytest.raises(sd.DesignError, match="'r2' is missing"):
            call(replicated(tmp_path))


def test_the_scale_of_whole_replicates_is_judged_by_all_of_them(whole):
    with pytest.raises(sd.DesignError, match="another scale"):
        replicated(whole, weight="100 * w").mean("y")
    for r in range(1, 9):
        with pytest.raises(sd.DesignError, match="another scale"):
            replicated(whole.with_columns(pl.col(f"r{r}").cast(pl.Int64) * 1000)).mean("y")
    alternate = whole.with_columns(pl.col("r1", "r3", "r5", "r7") * 0)
    totals = np.array([alternate[f"r{r}"].sum() for r in range(1, 9)])
    wanted = np.sqrt(np.mean((totals - alternate["w"].sum()) ** 2.0))
    assert_close(replicated(alternate).total("1").table["se"], [wanted])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"replicates": r"rep\d+"}, "matches no column"),
        ({}, {"replicates": "r"}, "matches no column"),
        ({}, {"replicates": "r[1"}, "not a regular expression"),
        ({}, {"replicates": "r1|w"}, "'w'"),
        ({}, {"replicates": ["r1", "W"]}, "include the full weight 'W'"),
        ({}, {"replicates": ["r1", "R1"]}, "different replicates"),
        ({"r": 1}, {"replicates": r"r\d*"}, "also matches 'r'"),
        ({"r0": pl.col("w")}, {}, "'r0', which is a copy of the full weight"),
        ({"r3": pl.when(pl.col("z") > 0.5).then("r3")}, {}, "'r3' is missing"),
        ({"r3": np.nan}, {}, "'r3' is missing"),
        ({"w": -pl.col("w")}, {}, "'w' is negative"),
        ({"w": pl.when(pl.col("z") > 0.5).then("w")}, {}, "'w' is missing"),
        ({}, {"weight": "100 * w"}, "another scale"),
        ({}, {"rho": 0.5}, "rho= goes with method='fay'"),
        ({}, {"method": "fay"}, "needs rho"),
        ({}, {"method": "jkn"}, "factors="),
        ({}, {"factors": 0.5}, "factors="),
        ({}, {"method": "jkn", "factors": [1, 2]}, "2 factors for 8 replicates"),
        ({}, {"method": "jackknife"}, "'jk1'"),
        ({}, {"method": None}, "'jk1'"),
        ({}, {"scale": 0}, "positive"),
        ({}, {"center": "median"}, "'mean'"),
    ],
)
def test_bad_replicate_weights(frame, change, options, message):
    for call in (lambda d: d.mean("y"), lambda d: d.glm("y ~ 1")):
        with pytest.raises(sd.DesignError, match=message):
            call(replicated(frame.with_columns(**change), **options))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d: d.replicate("brr"), "two PSUs in each stratum, but the stratum h1 = . has [34]"),
        (lambda d: d.replicate("jackknife", count=9), "not random"),
        (lambda d: d.replicate("bootstrap", count=1), "from 2"),
        (lambda d: d.replicate("bootstrap", rho=0.5), "rho="),
        (lambda d: d.replicate("sdr"), "'jackknife'"),
        (lambda d: d.replicate("jackknife").replicate("brr"), "plain sd.Design"),
        (lambda d: d.two_phase("event").replicate("brr"), "plain sd.Design"),
        (lambda d: make_survey(lonely="adjust").design().replicate("jackknife"), "'adjust'"),
        (lambda d: make_survey(stages=2, fpc=True).design().replicate("jackknife"), "later stages"),
        (lambda d: d.two_phase("z > 0.5", strata="x", probability="0.5"), "Give one of them"),
        (lambda d: d.two_phase("side = 'left'", strata="side"), "0 of the .* side = 'right'"),
        (lambda d: d.two_phase("z > 0.5", strata="nullif(event, 0)"), "is missing"),
        (lambda d: d.two_phase("z > 0.5", probability="2 * z"), "at most 1"),
        (lambda d: d.two_phase("z > 0.5", probability="nullif(event, 0)"), "at most 1"),
    ],
)
def test_bad_derived_designs(design, make, message):
    with pytest.raises(sd.DesignError, match=message):
        make(design).mean("y")


def test_two_phase_df_are_the_smaller_of_the_two(survey, design):
    assert design.two_phase("TRUE").describe().df == design.describe().df
    few = survey.design(psu=None, strata=None).two_phase("z > 0.5", strata="group").mean("y").table
    assert few["df"][0] == (survey["z"] > 0.5).sum() - 3
    with pytest.raises(sd.DesignError, match="two-phase"):
        design.ratio("y", "z", total="phase1")


UNITS = pl.DataFrame({"u": ["a", "b", "c"], "p": [0.5, 0.5, 0.5], "y": [1.0, 1.0, 1.1]})
PAIRS = [("a", "b", 0.2), ("a", "c", 0.2), ("c", "b", 0.2)]


def unequal(pairs=PAIRS, frame=UNITS, **options):
    joint = pl.DataFrame(pairs, ["i", "j", "probability"], orient="row")
    given = {"probability": "p", "unit": "u", "joint": joint, "variance": "horvitz-thompson"}
    return sd.PPSDesign(frame, **given | options)


def test_a_negative_variance_is_not_shown_as_zero():
    design = unequal([(i, j, 0.05) for i, j, _ in PAIRS])
    for table in (design.total("y").table, design.solve("y", start={"t": 0}, equals="t").table):
        assert table["se", "note"].row(0) == (None, "the variance estimate is negative")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pairs": PAIRS[:2]}, "pair u = 'b' and 'c' is missing"),
        ({"pairs": [*PAIRS, ("b", "a", 0.3)]}, "both 0.2 and 0.3"),
        ({"pairs": [*PAIRS[:2], ("b", "c", 0.7)]}, "is 0.7, but must be above 0 and at most 0.5"),
        ({"joint": UNITS}, "columns i, j and probability"),
        ({"joint": None}, "needs joint"),
        ({"unit": None}, "needs joint"),
        ({"variance": "brewer"}, "does not use joint"),
        ({"probability": "4 * p"}, "is 2 in the sample"),
        ({"probability": "0"}, "is 0 in"),
        ({"probability": "nullif(y, 1) / 2"}, "is missing"),
        ({"probability": "y / 2", "unit": "p"}, "varies within a unit"),
        ({"strata": "y", "variance": "yates-grundy"}, "lonely unit: the stratum y = 1.1"),
        ({"strata": "y", "unit": "p"}, "in two strata"),
    ],
)
def test_bad_unequal_probabilities(options, message):
    with pytest.raises(sd.DesignError, match=message):
        unequal(**options).total("y")


@pytest.mark.parametrize(
    ("name", "weight", "prefix", "count", "scale"),
    [
        ("acs-housing", "wgtp", "wgtp", 80, 4 / 80),
        ("acs-person", "PWGTP", "PWGTP", 80, 4 / 80),
        ("acs-person", "PERWT", "REPWTP", 80, 4 / 80),
        ("cps-asec", "MARSUPWT", "PWWGT", 160, 4 / 160),
        ("cps-asec", "ASECWT", "REPWTP", 160, 4 / 160),
        ("pisa", "W_FSTUWT", "W_FSTR", 80, 1 / 20),
        ("pisa", "W_FSTUWT", "W_FSTURWT", 80, 1 / 20),
        ("recs-2015", "NWEIGHT", "BRRWT", 96, 1 / 24),
    ],
)
def test_presets_with_replicates(name, weight, prefix, count, scale):
    rows = pl.DataFrame({"w": [1.0, 1.0], "y": [1, 0], "REPWTP": 1, "PWWGT0": 1})
    frame = with_replicates(rows, np.tile([[2.0], [0.0]], count), prefix, weight)
    assert sd.preset(name, frame).total("y").cov.item() == pytest.approx(scale * count)
    with pytest.raises(sd.DesignError, match=f"needs {count} .* has {count - 1}, without '.*7'"):
        sd.preset(name, frame.drop(f"{prefix}7"))


def test_presets_with_strata(survey, design):
    frame = survey.frame.rename({"h1": "_ststr", "u1": "_PSU"})
    assert_close(sd.preset("brfss", frame, weight="w").mean("y").cov, design.mean("y").cov)
    with pytest.raises(sd.DesignError, match="Did you mean 'nhanes'"):
        sd.preset("nhames", frame)


def test_rubins_rules(survey):
    design = survey.design(df=1000)
    results = [design.mean(f"y + {shift} * x + {shift}", by="side") for shift in (0, 0.1, 0.3)]
    estimates = np.array([result.table["estimate"] for result in results])
    within, between = (
        np.mean([result.cov for result in results], axis=0),
        4 / 3 * np.cov(estimates.T),
    )
    pooled = sd.pool(results)
    assert_close(pooled.table["estimate"], estimates.mean(axis=0))
    assert_close(pooled.cov, within + between)
    assert_close(pooled.table["se"], np.sqrt(np.diag(within + between)))
    assert_close(pooled.table["df"], 2 * (1 + np.diag(within) / np.diag(between)) ** 2)
    fit = survey.design().glm("y ~ x")
    same = sd.pool([fit, fit]).table
    assert same.columns == fit.table.columns
    assert_close(same["se", "df", "p_value"].to_numpy(), fit.table["se", "df", "p_value"])
    for bad in (
        [fit],
        [fit, 3],
        [fit, results[0]],
        [design.mean(["x", "y"]), design.mean(["y", "x"])],
    ):
        with pytest.raises(sd.SvyduckError):
            sd.pool(bad)


@pytest.mark.parametrize(
    ("pattern", "words"),
    [
        ("r[1-20]+", "matches 8 replicates, but leaves out those numbered 3, 4"),
        (r"r\d", "leaves out those numbered 10, 11"),
        (r"s\d+", "there is no 3"),
    ],
)
def test_a_pattern_that_leaves_gaps_warns(pattern, words):
    names = [f"r{k}" for k in range(1, 23)] + ["s1", "s2", "s4"]
    rows = pl.DataFrame({"y": [1, 2]} | {name: [0.5, 1.5] for name in names})
    with pytest.warns(UserWarning, match=words):
        sd.ReplicateDesign(rows, weight="1", replicates=pattern, method="sdr").mean("y")


@pytest.mark.parametrize("method", ["jackknife", "brr", "bootstrap"])
def test_replicates_of_a_census_show_no_variance(tmp_path, method):
    rows = pl.DataFrame({"y": [1.0, 2, 4, 8], "g": [0, 1, 0, 1]})
    design = sd.Design(rows, fpc="4").replicate(method)
    for one in (design, design.poststratify("g", {0: 3, 1: 5})):
        for result in (one.mean("y", by="g"), one.glm("y ~ g"), one.variance("y")):
            assert set(result.table["se"]) == {0} and not result.cov.any()
        one.write_weights(tmp_path / "w.parquet")
