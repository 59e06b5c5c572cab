import dense
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from surveys import assert_close, make_survey, surveys

import svyduck as sd
from svyduck.designs import covariance


@given(surveys, st.sampled_from(["pairs", "many units", "inner products"]))
def test_any_design_and_domain_matches_the_dense_calculation(survey, route):
    inside = (survey["z"] > 0.2) & (survey["h1"] != 1) & ((survey["h1"] != 2) | (survey["u1"] > 0))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(covariance, "MANY_UNITS", 0 if route == "many units" else 10**9)
        if route == "inner products":
            patch.setattr(covariance, "MANY_PAIRS", 0)
            patch.setattr(covariance, "_PAIRS_PER_LIST_ITEM", -10)
        domain = survey.design().where("z > 0.2 AND h1 <> 1").where("h1 <> 2 OR u1 > 0")
        fit = domain.glm("y ~ x + group")
    truth = dense.Glm(dense.matrix(survey.frame, "x", "group"), survey["y"], survey["w"] * inside)
    assert_close(fit.cov, truth.covariance(survey.levels, survey.lonely, "expected"))
    assert fit.table["df"][0] == dense.degrees_of_freedom(survey.levels[0], inside)
    assert fit.table["n"][0] == inside.sum()


@pytest.mark.parametrize("second_phase", [False, True])
def test_inner_products_over_several_blocks_of_units(monkeypatch, second_phase):
    design = make_survey(strata=250).design()
    design = design.two_phase("z < 0.7", strata="side") if second_phase else design
    paired = design.crosstab("group", "side").cov
    monkeypatch.setattr(covariance, "MANY_PAIRS", 0)
    monkeypatch.setattr(covariance, "_PAIRS_PER_LIST_ITEM", -10)
    table = design.crosstab("group", "side")
    queries = [sql for sql in table.sql if not sql.startswith("DROP")]
    assert "list_inner_product" in queries[-1]
    assert_close(table.cov, paired)


@given(surveys, st.sampled_from([1e-30, 1e30]))
def test_row_order_and_weight_scale_change_nothing(survey, scale):
    fit = survey.design().glm("count ~ x + side", family="poisson")
    other = survey.design(survey.frame.reverse(), weight=f"w * {scale}")
    assert_close(other.glm("count ~ x + side", family="poisson").cov, fit.cov)


@pytest.mark.parametrize("hide", ["y = NULL", "x = 'NaN'", "group = NULL", "w = 0"])
def test_missing_values_and_zero_weights_are_a_domain(survey, design, hide):
    column, value = hide.split(" = ")
    outside = "(h1 = 0 AND u1 > 0 OR z < 0.3)"
    replaced = f'CASE WHEN {outside} THEN {value} ELSE "{column}" END AS "{column}"'
    source = sd.query(f"SELECT * REPLACE ({replaced}) FROM t", t=survey.frame)
    fit = survey.design(source).glm("y ~ x + group")
    domain = design.where(f"NOT {outside}").glm("y ~ x + group")
    assert_close(fit.cov, domain.cov)
    assert fit.table["df", "n"].equals(domain.table["df", "n"])


@pytest.mark.parametrize("clustered", [True, False])
def test_weights_follow_from_counts_or_fractions(clustered):
    survey = make_survey(stages=2, fpc=True, clustered=clustered)
    frame = survey.frame.with_columns(
        f1=pl.col("u1").n_unique().over("h1") / pl.col("size1"),
        f2=pl.col("u2").n_unique().over("h1", "u1", "h2") / pl.col("size2"),
    )
    weights = (1 / frame["f1"] / frame["f2"]).to_numpy()
    truth = dense.Glm(dense.matrix(frame, "x"), survey["y"], weights)
    second = sd.Stage(unit="u2" if clustered else None, strata="h2", fpc="f2")
    for options in ({}, {"fpc": "f1", "substages": [second]}):
        design = survey.design(frame, weight=None, **options)
        assert_close(design.glm("y ~ x").cov, truth.covariance(survey.levels))
    assert design.describe().total_weight == pytest.approx(weights.sum())


def test_composite_keys_are_not_glued_together(survey, design):
    frame = survey.frame.with_columns(
        a=(pl.col("h1") // 2).cast(pl.String)
        + pl.when(pl.col("h1") % 2 == 0).then(pl.lit("1")).otherwise(pl.lit("")),
        b=pl.when(pl.col("h1") % 2 == 0).then(pl.lit("1")).otherwise(pl.lit("11")),
    )
    composite = survey.design(frame, strata=["a", "b"], psu=["u1 // 2", "u1 % 2"])
    assert_close(composite.glm("y ~ x").cov, design.glm("y ~ x").cov)


@pytest.mark.parametrize("psu", [None, "id"])
def test_rows_as_psus_survive_strata_that_are_far_apart(psu):
    survey = make_survey(clustered=False)
    frame = survey.frame.with_row_index("id").with_columns(y=pl.col("y") + 1e7 * pl.col("h1"))
    fit = survey.design(frame, weight="1", psu=psu).glm("y ~ 1")
    truth = survey.design(weight="1").glm("y ~ 1")  # a stratum's level adds no variance
    assert_close(fit.cov, truth.cov, 1e-6)


def test_a_census_has_no_variance(survey):
    fit = survey.design(fpc="1").glm("y ~ x")
    assert fit.table["se"].to_list() == [0, 0]
    assert fit.table["p_value"].is_null().all()


def test_describe():
    survey = make_survey(lonely="adjust")
    found = survey.design(lonely="error").where("z > 0.5").describe()
    inside = survey["z"] > 0.5
    w = survey["w"][inside]
    assert (found.rows, found.n, found.strata, found.lonely_strata) == (len(inside), len(w), 6, 2)
    assert found.psus == survey.frame.n_unique(["h1", "u1"])
    assert found.df == dense.degrees_of_freedom(survey.levels[0], inside)
    assert (found.min_weight, found.max_weight) == (w.min(), w.max())
    assert found.effective_size == pytest.approx(w.sum() ** 2 / (w @ w))
    assert "effective_size" in repr(found)
    assert survey.design().where("FALSE").describe().n == 0


def test_where_leaves_the_design_as_it_was(design):
    assert design.where("z > 0.5").describe().n < design.describe().n == design.describe().rows


GOOD = {"y": [1.0, 2, 4, 8], "h": ["a", "a", "b", "b"], "u": [1.0, 2, 1, 2], "w": [1.0] * 4}
GOOD["size"] = [5.0] * 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"w": [1, None, 1, 1]}, "weight 'w' is missing.*h = 'a'"),
        ({"w": [1, 1, np.nan, 1]}, "weight 'w' is missing.*h = 'b'"),
        ({"w": [1, -2, 1, 1]}, r"weight 'w' is negative \(-2\)"),
        ({"w": [1, np.inf, 1, 1]}, "weight 'w' is infinite"),
        ({"w": [0, 0, 0, 0]}, "non-zero weight"),
        ({"h": ["a", "a", None, "b"]}, "'h' is missing"),
        ({"u": [1, None, 1, 2]}, "'u' is missing"),
        ({"u": [1, np.nan, 1, 2]}, "'u' is missing"),
        ({"u": [1, 2, 1, 1]}, "lonely PSU: the stratum h = 'b'"),
        ({"size": [5, 5, 1.5, 1.5]}, "'size' is 1.5 in the stratum h = 'b', below the 2 PSUs"),
        ({"size": [5, 5, 0, 0]}, "'size' is 0 in the stratum h = 'b'"),
        ({"size": [-0.5] * 4}, "'size' is -0.5"),
        ({"size": [5, 6, 5, 5]}, "'size' varies within the stratum h = 'a', from 5 to 6"),
        ({"size": [5, 5, None, 5]}, "'size' is missing"),
        ({"y": [None] * 4}, "'y' is missing in the whole domain"),
    ],
)
def test_a_faulty_design_is_named(change, message):
    frame = pl.DataFrame(GOOD | change, schema=pl.DataFrame(GOOD).schema, strict=False)
    with pytest.raises(sd.DesignError, match=message):
        sd.Design(frame, weight="w", strata="h", psu="u", fpc="size").glm("y ~ 1")


def test_an_agency_s_few_negative_weights_are_used_aloud():
    survey = make_survey(strata=60)
    w = survey["w"].copy()
    w[0] = -0.75
    design = survey.design(survey.frame.with_columns(w=w))
    with pytest.warns(UserWarning, match=f"negative in 1 of {len(w):,} rows, down to -0.75"):
        total, fit = design.total("y"), design.glm("y ~ 1")
    assert_close(total.table["estimate"], [w @ survey["y"]])
    assert_close(total.cov, dense.total_covariance((w * survey["y"])[:, None], survey.levels))
    assert_close(fit.table["estimate"], [w @ survey["y"] / w.sum()])
    assert "a few of them negative" in repr(total)
    with pytest.warns(UserWarning), pytest.raises(sd.DesignError, match="cannot be adjusted"):
        design.trim(upper=4).total("y")
    for negative in ([-1.0], [-99.5], [-0.5] * 5):
        w[: len(negative)] = negative
        with pytest.raises(sd.DesignError, match="'w' is negative"):
            survey.design(survey.frame.with_columns(w=w)).total("y")


def test_faults_outside_the_domain_count_too():
    frame = pl.DataFrame(GOOD | {"w": [1, 1, 1, -1]})
    with pytest.raises(sd.DesignError, match="negative"):
        sd.Design(frame, weight="w").where("h = 'a'").glm("y ~ 1")


def test_faults_at_a_later_stage():
    survey = make_survey(stages=2, fpc=True)
    for stage, message in [
        (sd.Stage(unit="nullif(u2, 1)", strata="h2", fpc="size2"), "stage-2 unit is unknown"),
        (sd.Stage(unit="u2", strata="h2", fpc="1.5"), "below the . stage-2 units"),
        (sd.Stage(unit="h2", strata="h2"), "lonely stage-2 unit: the stratum h1 = 0, u1 = 0, h2"),
    ]:
        with pytest.raises(sd.DesignError, match=message):
            survey.design(substages=[stage]).glm("y ~ 1")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no weights"),
        ({"weight": 1}, "give '1'"),
        ({"fpc": "size", "psu": "u", "substages": [sd.Stage()]}, "every stage"),
        ({"weight": "w", "substages": [sd.Stage(unit="u")]}, "no stage can follow"),
        ({"weight": "w", "substages": "u"}, "list of sd.Stage"),
        ({"weight": "w", "lonely": "remove"}, "'certainty'"),
        ({"weight": "w", "df": 0}, "positive"),
        ({"weight": "w", "strata": []}, "strata must be"),
        ({"weight": "w", "strata": "y", "lonely": "average"}, "no other stratum"),
        ({"fpc": "0"}, "no weight follows"),
    ],
)
def test_contradictory_options(options, message):
    with pytest.raises(sd.DesignError, match=message):
        sd.Design(pl.DataFrame(GOOD), **options).glm("y ~ 1")


def test_an_empty_domain(design):
    with pytest.raises(sd.DesignError, match="domain is empty"):
        design.where("z > 2").glm("y ~ group")
