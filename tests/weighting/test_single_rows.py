"""Variances after weighting where rows are the units, against differentiating in the weights."""

import dense
import numpy as np
import pytest
from design_cases import adjusted, case_of, regression, two_phases_of
from hypothesis import given, settings
from hypothesis import strategies as st
from surveys import assert_close, make_survey

from svyduck.designs import forms
from svyduck.weighting import fitted

PHASES = {
    "one": case_of,
    "stratified": lambda survey: two_phases_of(survey, poisson=False),
    "poisson": lambda survey: two_phases_of(survey, poisson=True),
}


def has_row_totals(result):
    return any(
        statement.startswith("CREATE TEMPORARY TABLE svyduck_totals") and "row_id," in statement
        for statement in result.sql
    )


@pytest.mark.parametrize("phases", PHASES)
@settings(max_examples=4)
@given(
    seed=st.integers(0, 10_000),
    stages=st.integers(1, 2),
    fpc=st.booleans(),
    lonely=st.sampled_from(["certainty", "adjust", "average"]),
    steps=st.sampled_from([adjusted, regression]),
)
def test_means_and_a_model_in_a_domain(phases, seed, stages, fpc, lonely, steps):
    survey = make_survey(seed, stages, clustered=False, fpc=fpc, lonely=lonely, strata=9)
    case, inside = steps(PHASES[phases](survey)), survey["h1"] != 2
    domain, x, y = case.design.where("h1 <> 2"), dense.matrix(survey.frame, "x"), survey["y"]

    def means(w):
        return [dense.average(y, case.final(w), inside & (survey["group"] == g)) for g in "abc"]

    def coefficients(w):
        weighted = x.T * case.final(w) * inside
        return np.linalg.solve(weighted @ x, weighted @ y)

    by_group, wanted = domain.mean("y", by="group"), case.truth(means)[1]
    assert_close(by_group.cov, wanted)
    assert_close(domain.glm("y ~ x").cov, case.truth(coefficients)[1])


@pytest.mark.parametrize("phases", PHASES)
def test_statistics_in_batches_need_no_total_for_each_row(monkeypatch, phases):
    monkeypatch.setattr(forms, "_MOST_STATISTICS", 4)
    monkeypatch.setattr(fitted, "_STATISTICS_AT_ONCE", 3)
    survey = make_survey(clustered=False)
    case = regression(PHASES[phases](survey))
    groups = [survey["h1"] == h for h in range(6)]
    _, wanted = case.truth(lambda w: [dense.average(survey["y"], case.final(w), g) for g in groups])
    means = case.design.mean("y", by="h1")
    assert_close(means.table["se"] ** 2, np.diag(wanted))
    assert not has_row_totals(means) and not has_row_totals(case.design.glm("y ~ x + group"))


@pytest.mark.parametrize("phases", PHASES)
def test_what_the_weighting_all_but_fixes_keeps_its_digits(phases):
    survey = make_survey(clustered=False)
    case = regression(PHASES[phases](survey))
    _, wanted = case.truth(lambda w: case.final(w) @ survey["y"])
    error = np.sqrt(wanted[0, 0])
    totals = case.design.total(["z", "1e7 * z + y", "y"])
    assert totals.table["se"].to_list() == pytest.approx([0, error, error], rel=1e-6, abs=0)
    assert has_row_totals(totals)

    mean = case.design.mean("y").table["se"][0]
    assert case.design.glm("1e7 * z + y ~ 1").table["se"][0] == pytest.approx(mean, rel=1e-6)
