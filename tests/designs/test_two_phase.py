"""The two-phase variance against the double sum over pairs, on every kind of first phase."""

import dense
import numpy as np
import polars as pl
import pytest
from design_cases import second_phase, two_phases_of
from hypothesis import given
from hypothesis import strategies as st
from surveys import assert_close, make_survey, surveys


def is_numbered(result):
    return any("row_id" in statement for statement in result.sql)


@given(surveys, st.booleans())
def test_means_and_a_model_in_a_domain(survey, poisson):
    case = two_phases_of(survey, poisson)
    inside = (survey["z"] > 0.1) & (survey["h1"] != 2)
    domain = case.design.where("z > 0.1 AND h1 <> 2")
    groups = [inside & (survey["side"] == side) for side in ("left", "right")]
    _, wanted = case.truth(lambda w: [dense.average(survey["y"], w, rows) for rows in groups])
    assert_close(domain.mean("y", by="side").cov, wanted)

    fit = domain.glm("y ~ x + side")
    truth = dense.Glm(dense.matrix(survey.frame, "x", "side"), survey["y"], case.w * inside)
    influence = truth.scores @ np.linalg.inv(truth.information["expected"])
    assert_close(fit.cov, influence.T @ case.form @ influence)


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("fpc", [False, True])
def test_rows_are_numbered_only_if_sums_of_squares_would_lose_digits(clustered, fpc):
    survey = make_survey(clustered=clustered, fpc=fpc)
    case = two_phases_of(survey, poisson=False)
    _, wanted = case.truth(lambda w: dense.average(survey["y"], w))
    near, far = case.design.mean("y"), case.design.mean("y + 1e7")
    assert not is_numbered(near) and not is_numbered(case.design.glm("y ~ x"))
    assert is_numbered(far) == (fpc or not clustered)
    assert_close(near.table["se"] ** 2, wanted[0])
    assert_close(far.table["se"] ** 2, wanted[0], rtol=1e-6)


def test_a_model_whose_scores_hardly_vary_within_strata():
    survey = make_survey(clustered=False)
    frame = survey.frame.with_columns(w=1.0, y=1e4 * pl.col("h1") + pl.col("y"))
    fit = survey.design(frame).two_phase("TRUE").glm("y ~ 1")
    scores = (frame["y"] - frame["y"].mean()).to_numpy()[:, None] / len(frame)
    assert_close(fit.cov, dense.total_covariance(scores, survey.levels), rtol=1e-10)
    assert is_numbered(fit)


def test_a_model_has_the_df_of_the_phase_with_fewer():
    survey = make_survey(clustered=False, strata=2)
    every = survey.design().two_phase("TRUE", strata=["group", "side"])
    assert every.glm("y ~ x").table["df"][0] == len(survey.frame) - 6
    selected, _, _ = second_phase(survey, poisson=True)
    some = two_phases_of(survey, poisson=True).design
    assert some.glm("y ~ x").table["df"][0] == selected.sum() - 2


def test_df_that_are_given_stand_in_a_column_of_floats():
    df = make_survey().design(df=7).two_phase("z < 0.7").glm("y ~ x").table["df"]
    assert df.to_list() == [7, 7] and df.dtype == pl.Float64
