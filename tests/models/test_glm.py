import dense
import numpy as np
import polars as pl
import pytest
from scipy import optimize, special
from surveys import assert_close, make_survey

import svyduck as sd
from svyduck.designs import strata
from svyduck.engines.duckdb_session import DuckDBSession
from svyduck.models import model_rows
from svyduck.totals import grouped_sums, rollups

RESPONSES = {
    "gaussian": "amount",
    "binomial": "event",
    "poisson": "count",
    "gamma": "amount",
    "inverse-gaussian": "amount",
}
POSITIVE_LINKS = ["identity", "log", "inverse", "inverse-square", "sqrt"]
UNIT_LINKS = ["logit", "probit", "cloglog"]
MODELS = [(family, link, y) for family, y in RESPONSES.items() for link in POSITIVE_LINKS]
MODELS += [("binomial", link, "event") for link in UNIT_LINKS]
MODELS += [(family, link, "z") for family in ("gaussian", "binomial") for link in UNIT_LINKS]


@pytest.mark.parametrize("information", ["observed", "expected"])
@pytest.mark.parametrize(("family", "link", "y"), MODELS)
def test_every_family_and_link(survey, family, link, y, information):
    frame = survey.frame.with_columns(x=pl.col("x").clip(-1, 1))
    fit = survey.design(frame).glm(
        f"{y} ~ x + group", family=family, link=link, information=information
    )
    truth = dense.Glm(dense.matrix(frame, "x", "group"), survey[y], survey["w"], family, link)
    assert_close(fit.table["estimate"], truth.beta)
    assert_close(fit.cov, truth.covariance(survey.levels, information=information), 1e-6)


def test_offsets_add(survey, design):
    fit = design.glm("count ~ x + offset(ln(amount)) + offset(z)", family="poisson")
    offset = np.log(survey["amount"]) + survey["z"]
    x = dense.matrix(survey.frame, "x")
    truth = dense.Glm(x, survey["count"], survey["w"], "poisson", "log", offset)
    assert_close(fit.table["estimate"], truth.beta)
    assert_close(fit.cov, truth.covariance(survey.levels), 1e-6)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("rare", [False, True])
@pytest.mark.parametrize("shares_work", [True, False])
def test_warm_start_and_split_groupings_change_nothing(monkeypatch, family, rare, shares_work):
    survey = make_survey(strata=60)
    frame = survey.frame.with_columns(wide=(pl.int_range(pl.len()) % 20 + 10).cast(pl.String))
    if rare:  # two rows, which the subsample lacks or separates
        first = pl.col("event").cum_count().over("event") == 7
        frame = frame.with_columns(group=pl.when(first).then(pl.lit("rare")).otherwise("group"))
    monkeypatch.setattr(model_rows, "PILOT_ROWS", 300)
    monkeypatch.setattr(rollups, "MOST_CELLS", 45)
    monkeypatch.setattr(rollups, "_FEW_ROW_SUMS", 0)
    monkeypatch.setattr(rollups, "_MOST_CARRIED", 1)
    monkeypatch.setattr(DuckDBSession, "shares_work", shares_work)
    monkeypatch.setattr(grouped_sums, "_MOST_SUMS", 3)
    fit = survey.design(frame).glm("event ~ x + group + side + wide", family=family)
    assert any("pilot" in statement for statement in fit.sql)
    x = dense.matrix(frame, "x", "group", "side", "wide")
    link = "logit" if family == "binomial" else "identity"
    truth = dense.Glm(x, survey["event"], survey["w"], family, link)
    # These are the limits that the manual states for large data.
    errors = np.sqrt(np.diag(truth.covariance(survey.levels)))
    assert (np.abs(fit.table["estimate"].to_numpy() - truth.beta) < 1e-3 * errors).all()
    assert fit.table["se"].to_numpy() == pytest.approx(errors, rel=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_powers_of_a_year_are_ordinary_predictors(survey, family):
    frame = survey.frame.with_columns(year=(2000 + 24 * pl.col("z")).cast(pl.Int16))
    design = survey.design(frame)
    raw = design.glm("count ~ year + I(year ^ 2) + I(year * year * year)", family=family)
    t = frame["year"].to_numpy() - 2012.0
    link = "log" if family == "poisson" else "identity"
    truth = dense.Glm(np.vander(t, 4, True), survey["count"], survey["w"], family, link)
    shift = np.array(
        [[special.comb(j, i) * (-2012.0) ** (j - i) for j in range(4)] for i in range(4)]
    )
    np.testing.assert_allclose(raw.table["estimate"], shift @ truth.beta, rtol=1e-6)
    covariance = truth.covariance(survey.levels)
    np.testing.assert_allclose(raw.cov, shift @ covariance @ shift.T, rtol=1e-6)
    wald = truth.beta[1:] @ np.linalg.solve(covariance[1:, 1:], truth.beta[1:]) / 3
    tested = raw.test(raw.table["term"][1:].to_list(), method="wald")
    assert tested.statistic == pytest.approx(wald, rel=1e-6)


def test_interactions_far_from_zero(design):
    near, far = design.glm("y ~ group * x"), design.glm("I(y + 1e8) ~ group * I(x + 1e6)")
    for column in ("estimate", "se"):
        assert_close(far.table[column][3:], near.table[column][3:], 1e-6)


@pytest.mark.parametrize("factor", [1e-9, 1e12])
def test_the_scale_of_a_variable_does_not_matter(design, factor):
    plain = design.glm("amount ~ x", family="gamma")
    scaled = design.glm(f"I(amount * {factor}) ~ I(x * {factor})", family="gamma")
    assert_close(scaled.table["statistic"], plain.table["statistic"], 1e-6)


@pytest.mark.parametrize(
    ("extra", "dropped"),
    [
        ("I(x - 2 * z)", ["I(x - 2 * z)"]),
        ("I(0.1 + 0 * x)", ["I(0.1 + 0 * x)"]),
        ("I(0 * x)", ["I(0 * x)"]),
        ("I(3 * (group = 'b') + 7)", ["I(3 * (group = 'b') + 7)"]),
        ("upper(group)", ["upper(group)[T.B]", "upper(group)[T.C]"]),
    ],
)
def test_the_later_of_collinear_columns_is_null(design, extra, dropped):
    plain = design.glm("event ~ x + z + group + side", family="binomial")
    fit = design.glm(f"event ~ x + z + group + {extra} + side", family="binomial")
    nulls = fit.table.filter(pl.col("estimate").is_null())
    assert nulls["term"].to_list() == dropped
    assert nulls["se"].is_null().all() and nulls["note"].str.contains("collinear").all()
    assert_close(fit.table["se"].drop_nulls(), plain.table["se"], 1e-6)
    assert np.isnan(fit.cov).all(axis=0).sum() == len(dropped)


def test_an_empty_cell_spoils_only_its_own_row(survey, design):
    fit = design.where("NOT (group = 'c' AND side = 'right')").glm("y ~ group * side")
    assert fit.table["estimate"].is_null().to_list() == [False] * 5 + [True]
    cell = (survey["group"] == "a") & (survey["side"] == "left")
    mean = np.average(survey["y"][cell], weights=survey["w"][cell])
    assert fit.table["estimate"][0] == pytest.approx(mean)


def test_the_reference_is_the_first_category_among_the_rows_used(survey):
    frame = survey.frame.with_columns(y=pl.when(pl.col("group") != "a").then("y"))
    fit = survey.design(frame).glm("y ~ group")
    assert fit.table["term"].to_list() == ["Intercept", "group[T.c]"]
    same = survey.design().where("group <> 'a'").glm("y ~ group")
    assert_close(fit.cov, same.cov)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize(
    ("formula", "culprit"),
    [
        ("I(x > 0) ~ x + z", "'x'"),
        ("I(event = 1 OR group = 'c') ~ x + group", "'group'"),
        ("I(event = 1 AND group <> 'a') ~ x + group", "'group'"),
    ],
)
def test_separation_names_the_term(design, link, formula, culprit):
    with pytest.raises(sd.ConvergenceError, match=f"Separation by {culprit}:"):
        design.glm(formula, family="binomial", link=link)


def test_a_category_of_zero_counts_is_separation(design):
    with pytest.raises(sd.ConvergenceError, match=r"side\[T.right\]"):
        design.glm("I(count * (side = 'left')) ~ x + side", family="poisson")


def test_a_maximum_on_the_boundary_is_refused(design):
    with pytest.raises(sd.ConvergenceError, match="boundary"):
        design.glm("I(x + z > 0.5) ~ x", family="binomial", link="identity")


def test_steps_that_leave_the_range_are_halved():
    random = np.random.default_rng(3)
    x = random.uniform(0, 1, 400)
    y = 1 + random.poisson(300 * x**4)
    fit = sd.Design(pl.DataFrame({"x": x, "y": y}), weight="1").glm(
        "y ~ x", family="poisson", link="identity"
    )
    a, b = fit.table["estimate"]
    assert (a + b * x).min() > 0
    np.testing.assert_allclose(np.array([x**0, x]) @ (y / (a + b * x) - 1), 0, atol=1e-7)


@pytest.mark.parametrize("event", [0, 1])
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_an_outlier_far_into_the_tail_keeps_its_pull(link, event):
    random = np.random.default_rng(0)
    x = np.append(random.normal(size=2000), 900)
    y = np.append(x[:-1] + random.normal(size=2000) > 0, event).astype(float)
    w = np.append(np.ones(2000), 1e-4)
    log_cdf = special.log_ndtr if link == "probit" else special.log_expit
    best = optimize.minimize(
        lambda b: -w @ log_cdf((2 * y - 1) * (b[0] + b[1] * x)),
        [0, 1],
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-12},
    )
    design = sd.Design(pl.DataFrame({"x": x, "y": y, "w": w}), weight="w")
    fit = design.glm("y ~ x", family="binomial", link=link)
    np.testing.assert_allclose(fit.table["estimate"], best.x, atol=1e-6)


def test_the_normal_tail_in_sql_is_accurate():
    import duckdb

    from svyduck.engines.templates import layered
    from svyduck.models.glm.links import LINKS

    rows = "(SELECT range / 10 AS x, 1e0 AS y FROM range(-370, 80))"
    sql = layered(rows, [{"eta": "x"}, *LINKS["probit"].steps()])
    x, mu = np.array(duckdb.connect().sql(f"SELECT x, mu FROM {sql}").fetchall()).T
    np.testing.assert_allclose(mu, special.ndtr(x), rtol=1e-12)


def test_limits_and_df(survey, design):
    from scipy import stats

    df = dense.degrees_of_freedom(survey.levels[0], slice(None))
    for fit, expected in [
        (design.glm("y ~ x + z", confidence=0.9), df),
        (design.glm("y ~ x + z + I(2 * x)", df="residual", confidence=0.9), df - 2),
        (survey.design(df=np.inf).glm("y ~ x + z", confidence=0.9), np.inf),
    ]:
        row = fit.table.row(1, named=True)
        assert row["df"] == expected
        assert row["upper"] == pytest.approx(
            row["estimate"] + stats.t.ppf(0.95, expected) * row["se"]
        )
        assert row["p_value"] == pytest.approx(2 * stats.t.sf(abs(row["statistic"]), expected))


def test_no_df_gives_no_standard_error(design):
    fit = design.where("h1 = 0 AND u1 = 0").glm("y ~ 1")
    row = fit.table.row(0, named=True)
    assert row["estimate"] is not None and row["df"] == 0
    assert row["se"] is row["lower"] is row["p_value"] is None
    assert "degrees of freedom" in row["note"]
    with pytest.raises(sd.SvyduckError, match="degrees of freedom"):
        fit.test("Intercept")


@pytest.mark.parametrize("clustered", [True, False])
def test_what_is_fetched_does_not_grow_with_rows_or_psus(fetched, monkeypatch, clustered):
    monkeypatch.setattr(strata, "_MOST_REMEMBERED", 50)

    def fetch_sizes(rows):
        source = sd.query(
            f"""SELECT i % {rows // 20} AS stratum, i // {rows // 5} AS psu, 1 + i % 7 AS w,
                  sin(i) AS x, hash(i, 'a') % 3 AS a, hash(i, 'b') % 20 AS b, hash(i) % 2 AS y
                FROM range({rows}) AS t(i)"""
        )
        fetched.clear()
        design = sd.Design(source, strata="stratum", psu="psu" if clustered else None, weight="w")
        design.glm("y ~ x + C(a) + C(b)", family="binomial").test("C(a)")
        design.describe()
        return list(fetched)

    small, large = fetch_sizes(10_000), fetch_sizes(500_000)
    assert max(large) <= max(small) < 1_000
    # The larger fit also takes a few steps on a subsample.
    assert sum(large) < 1.5 * sum(small) < 25_000
