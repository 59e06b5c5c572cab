"""Chains of methods in a job file, against the same in Python."""

import polars as pl
from polars.testing import assert_frame_equal
from projects import Project

FIT = "design: d, glm: {formula: 'event ~ rcs(x, 3) + group', family: binomial}"
BY_SIDE = "design: d, glm: {formula: y ~ x, by: side}"
COX = "design: d, cox: 'Surv(count, event) ~ x'"
CURVES = "design: d, survival: {time: count, event: event, by: side, at: [1, 2.5]}"


def fit(d):
    return d.glm("event ~ rcs(x, 3) + group", family="binomial")


CHAINS = {
    f"{FIT}, exp: ": lambda d: fit(d).exp(),
    f"{FIT}, margins: group, pairwise: none": lambda d: fit(d).margins("group").pairwise("none"),
    f"{FIT}, margins: {{at: {{x: [0, 1.5], group: b}}, by: side}}": lambda d: fit(d).margins(
        {"x": [0, 1.5], "group": "b"}, by="side"
    ),
    f"{FIT}, effects: ": lambda d: fit(d).effects(),
    f"{FIT}, curve: {{x: x, reference: 0}}": lambda d: fit(d).curve("x", reference=0),
    f"{FIT}, test: {{terms: 'rcs(x, 3)', part: nonlinear}}": lambda d: fit(d).test(
        "rcs(x, 3)", part="nonlinear"
    ),
    f"{FIT}, goodness_of_fit: 4": lambda d: fit(d).goodness_of_fit(4),
    f"{FIT}, contrast: {{expression: 'exp(b[1])', null: 1}}": lambda d: fit(d).contrast(
        "exp(b[1])", null=1
    ),
    "design: d, multinomial: {formula: group ~ x, reference: b}, exp: ": lambda d: d.multinomial(
        "group ~ x", reference="b"
    ).exp(),
    "design: d, ordinal: 'least(count, 3) ~ x', test_parallel: ": lambda d: d.ordinal(
        "least(count, 3) ~ x"
    ).test_parallel(),
    f"{COX}, exp: ": lambda d: d.cox("Surv(count, event) ~ x").exp(),
    f"{COX}, test_proportional: ": lambda d: d.cox("Surv(count, event) ~ x").test_proportional(),
    f"{COX}, survival: {{new: {{query: SELECT 1 AS x}}, at: [1, 2]}}": lambda d: d.cox(
        "Surv(count, event) ~ x"
    ).survival(pl.DataFrame({"x": [1]}), at=[1, 2]),
    f"{CURVES}, quantile: 0.2": lambda d: d.survival("count", "event", by="side").quantile(0.2),
    f"{CURVES}, test: ": lambda d: d.survival("count", "event", by="side").test(),
    "design: d, inequality: {y: amount, measures: [gini, mld]}": lambda d: d.inequality(
        "amount", ["gini", "mld"]
    ),
    "design: d, poverty: {y: y, line: 0.6 * median(y)}": lambda d: d.poverty(
        "y", "0.6 * median(y)"
    ),
    "design: d, poverty: {y: y, line: 2}": lambda d: d.poverty("y", 2),
    "design: d, histogram: {y: y, bins: 5}": lambda d: d.histogram("y", bins=5),
    "design: d, lorenz: amount": lambda d: d.lorenz("amount"),
    BY_SIDE: lambda d: d.glm("y ~ x", by="side"),
    f"{BY_SIDE}, homogeneity: x": lambda d: d.glm("y ~ x", by="side").homogeneity("x"),
    f"{BY_SIDE}, anova: ": lambda d: d.glm("y ~ x", by="side").anova(),
    "design: d, ranktest: {y: y, group: event, by: side}": lambda d: d.ranktest(
        "y", "event", by="side"
    ),
}


def test_a_job_gives_what_python_does(tmp_path, survey, design):
    survey.frame.write_parquet(tmp_path / "a.parquet")
    job = "designs:\n  d: {source: a.parquet, strata: h1, psu: u1, weight: w}\nanalyses:\n"
    job += "".join(f"  a{k}: {{{chain}}}\n" for k, chain in enumerate(CHAINS))
    project = Project(tmp_path)
    run = project(job)
    assert run.exit_code == 0, run.output
    for k, call in enumerate(CHAINS.values()):
        result = call(design)
        wanted = result if isinstance(result, pl.DataFrame) else result.table
        assert_frame_equal(project.table(f"a{k}"), wanted, rel_tol=1e-6)
