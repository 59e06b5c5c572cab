import dense
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import svyduck as sd
from svyduck.inference.tails import exact_tail, saddlepoint_tail


@pytest.fixture(scope="module")
def fit(design):
    return design.glm("event ~ x + C(group, ref='a') + I(z ^ 2) + x:side", family="binomial")


@pytest.mark.parametrize("null", [0, 0.05, [0.1, -0.05]])
@pytest.mark.parametrize(
    ("y", "family", "link"),
    [
        ("y", "gaussian", "identity"),
        ("event", "binomial", "probit"),
        ("count", "poisson", "log"),
        ("amount", "gamma", "inverse"),
    ],
)
def test_likelihood_ratio_and_wald(survey, design, y, family, link, null):
    inside = survey["z"] > 0.1  # the reduced model must not regain the rows where x is missing
    frame = survey.frame.with_columns(group=pl.when(pl.col("z") > 0.1).then("group"))
    fit = survey.design(frame).glm(f"{y} ~ x + group", family=family, link=link)
    x, w = dense.matrix(survey.frame, "x", "group"), survey["w"] * inside
    w, fixed = w * inside.sum() / w.sum(), np.broadcast_to(null, 2)
    full = dense.Glm(x, survey[y], w, family, link)
    reduced = dense.Glm(x[:, :2], survey[y], w, family, link, x[:, 2:] @ fixed)
    dispersion = full.deviance / w.sum() if family in ("gaussian", "gamma") else 1
    ratio = (reduced.deviance - full.deviance) / dispersion
    covariance = full.covariance(survey.levels)[2:, 2:]
    simple = np.linalg.inv(full.information["observed"])[2:, 2:] * dispersion
    effects = np.sort(np.linalg.eigvals(np.linalg.solve(simple, covariance)).real)[::-1]
    k, nu = fit.table["df"][0], effects.sum() ** 2 / (effects @ effects)

    test = fit.test("group", null=null)
    np.testing.assert_allclose(test.design_effects, effects, rtol=1e-6)
    found = [test.statistic, test.df, test.denominator_df, test.p_value]
    f = ratio / effects.sum()
    np.testing.assert_allclose(found, [f, nu, k * nu, stats.f.sf(f, nu, k * nu)], rtol=1e-5)
    for tail, p_value in {
        "first-order": stats.chi2.sf(ratio / effects.mean(), 2),
        "conservative": stats.chi2.sf(ratio / effects[0], 2),
        "exact": two_term_tail(ratio, effects, k),
    }.items():
        assert fit.test("group", null=null, tail=tail).p_value == pytest.approx(p_value, rel=1e-5)

    excess = full.beta[2:] - fixed
    wald = excess @ np.linalg.solve(covariance, excess) / 2
    plain, adjusted = (fit.test("group", method=m, null=null) for m in ("wald", "adjusted-wald"))
    assert plain.p_value == pytest.approx(stats.f.sf(wald, 2, k), rel=1e-5)
    assert adjusted.p_value == pytest.approx(stats.f.sf(wald * (k - 1) / k, 2, k - 1), rel=1e-5)


def two_term_tail(x, effects, k):
    """In polar coordinates, λ₁Z₁² + λ₂Z₂² is a χ²₂ times a function of the angle."""

    def at(angle):
        scale = effects[0] * np.cos(angle) ** 2 + effects[1] * np.sin(angle) ** 2
        return np.exp(-x / scale / 2) if k == np.inf else (1 + x / scale / k) ** (-k / 2)

    return integrate.quad(at, 0, np.pi / 2, epsabs=0, epsrel=1e-11)[0] / (np.pi / 2)


@pytest.mark.parametrize("k", [1, 3, 15, 1e3, 5e6, np.inf])
@pytest.mark.parametrize("p", [1, 2, 7, 300])
@pytest.mark.parametrize("f", [1e-6, 0.3, 1, 1.001, 4, 150])
def test_with_equal_effects_the_tail_is_f(k, p, f):
    # As a beta, since older SciPy's F tail is right to only seven digits where k is huge.
    want = stats.beta.sf(p * f / (k + p * f), p / 2, k / 2)
    if k == np.inf:
        want = stats.chi2.sf(f * p, p)
    effects = np.full(p, 2.5)
    assert exact_tail(f * effects.sum(), effects, k) == pytest.approx(want, rel=1e-7, abs=1e-300)
    if k >= 15:
        approximate = saddlepoint_tail(f * effects.sum(), effects, k)
        assert approximate == pytest.approx(want, rel=0.2, abs=1e-300)


@given(st.floats(1e-3, 1), st.floats(0.01, 1000), st.sampled_from([2, 15, 400, np.inf]))
def test_the_exact_tail_with_unequal_effects(smaller, x, k):
    effects = np.array([1, smaller])
    assert exact_tail(x, effects, k) == pytest.approx(two_term_tail(x, effects, k), rel=1e-7, abs=0)


@pytest.mark.parametrize(
    ("written", "same"),
    [
        ("x:side", ["side : x", "SIDE:X", "`side`:x", "x:side[T.right]"]),
        ("I(z ^ 2)", ["I(z^2)", " I( Z ^2 ) ", "power(z, 2)"]),
        ("C(group, ref='a')", ["C( group , ref = 'a' )", "C(group)", "group"]),
        (["x", "group"], ["x + group", ["group", "x", "x"]]),
    ],
)
def test_a_term_is_recognized_however_it_is_written(fit, written, same):
    statistic = fit.test(written, method="wald").statistic
    assert [fit.test(one, method="wald").statistic for one in same] == pytest.approx(
        [statistic] * len(same)
    )


@pytest.mark.parametrize("method", ["lrt", "wald", "adjusted-wald"])
def test_anova_is_the_test_of_each_term(fit, method):
    table = fit.anova(method=method)
    assert table["term"].to_list() == ["x", "C(group, ref='a')", "I(z ^ 2)", "x:side"]
    expected = [fit.test(term, method=method).p_value for term in table["term"]]
    assert table["p_value"].to_list() == pytest.approx(expected)


def test_every_coefficient_can_be_fixed_at_once(survey, design):
    fit = design.glm("event ~ 1", family="binomial")
    p, test = np.average(survey["event"], weights=survey["w"]), fit.test("Intercept")
    ratio = 2 * len(survey.frame) * (np.log(2) - stats.bernoulli.entropy(p))
    assert test.statistic * test.design_effects[0] == pytest.approx(ratio)


def test_a_term_that_cannot_be_tested_spoils_only_its_row(design):
    fit = design.glm("event ~ x + I(2 * x)", family="binomial")
    table = fit.anova()
    assert table["p_value"][0] == pytest.approx(
        design.glm("event ~ x", family="binomial").test("x").p_value
    )
    assert table["p_value"][1] is None and "collinear" in table["note"][1]
    with pytest.raises(sd.SvyduckError, match="collinear"):
        fit.test("I(2*x)")


def test_more_restrictions_than_df_need_the_likelihood_ratio(survey):
    fit = survey.design(strata=None, psu="h1 % 3").glm("y ~ x + z + group")
    with pytest.raises(sd.SvyduckError, match="singular"):
        fit.test(["x", "z", "group"], method="wald")
    test = fit.test(["x", "z", "group"], tail="exact")
    assert 0 < test.p_value < 1 and test.design_effects[2] == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("amount", {}, "not a term of the model. Its terms are 'x'"),
        ("x:group", {}, "not a term"),
        ([], {}, "Name a term"),
        ("x", {"method": "score"}, "'adjusted-wald'"),
        ("x", {"tail": "f"}, "'saddlepoint'"),
        ("x", {"method": "wald", "tail": "exact"}, "leave tail out"),
        ("group", {"null": [1, 2, 3]}, "3 values for 2 coefficients"),
        ("x", {"null": np.nan}, "finite number"),
    ],
)
def test_bad_requests(fit, terms, options, message):
    with pytest.raises(sd.SvyduckError, match=message):
        fit.test(terms, **options)


def test_bic_matches_terms_by_what_they_are(design):
    maximal = design.glm("y ~ x * group + I(z ^ 2) + C(h1)")
    wanted = design.glm("y ~ x * group + I(z ^ 2)").bic(maximal)
    spelt = design.glm("y ~ I((Z^2)) + C(`group`, ref='c') * X")
    assert spelt.bic(maximal) == pytest.approx(wanted)
    for other in ("y ~ h1", "y ~ I(z ^ 3)"):
        with pytest.raises(sd.SvyduckError, match="must contain this one"):
            design.glm(other).bic(maximal)
