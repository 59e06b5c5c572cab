"""The benchmarks: what each reads, what it does, and the bounds that it must keep."""

import os
from collections.abc import Callable
from dataclasses import dataclass

import duckdb
from survey_data import LEVELS

import svyduck as sd

NUMBERS = ["age", "bmi", "income", "visits"]
MODEL = ["sick", *NUMBERS, *LEVELS]
MANY = ["state", "race", "educ"]
MARGINS = ["state", *LEVELS, "age // 5"]
XS = [f"x{k}" for k in range(100)]
CELLS = ["age", "race", "educ", "sex"]


@dataclass(frozen=True)
class Job:
    columns: list[str]
    """Beside the design's."""
    run: Callable[..., object]
    """Of the files, and whatever `prepare` gave."""
    prepare: Callable[[str], tuple] = lambda files: ()
    rows: int = 5_000_000
    replicates: int = 0
    numbers: int = 0
    most_scans: float | None = None


def design(files, **options):
    usual = {"strata": "stratum", "psu": "psu", "weight": "weight"}
    if "WITHOUT_STRATA" in os.environ:
        usual |= {"strata": None, "psu": ["stratum", "psu"]}
    return sd.Design(files, **usual | options, engine=engine())


def engine():
    return sd.DuckDB(memory_limit=os.environ.get("MEMORY_LIMIT"))


def controls(files, by):
    """Counts of a population that is older than the weighted sample, and differs by race."""
    total = "sum(weight * (0.6 + age / 100 + 0.1 * (hash(race) % 3)))"
    found = duckdb.execute(
        f"SELECT {', '.join(by)}, {total} FROM read_parquet(?) GROUP BY ALL", [files]
    )
    return {row[:-1]: row[-1] for row in found.fetchall()}


def logit(design, factors=tuple(LEVELS), numbers=NUMBERS):
    return design.glm(f"sick ~ {' + '.join([*numbers, *factors])}", family="binomial")


def terms_without(name):
    return " + ".join(term for term in MODEL[1:] if term != name)


def cox(files, time):
    return design(files).cox(f"Surv({time}, sick) ~ {' + '.join(MODEL[1:])}")


def by_state(design):
    return design.mean("sbp", by="state")


def replicated(files):
    options = {"weight": "weight", "replicates": r"rep\d+", "method": "sdr", "center": "mean"}
    return sd.ReplicateDesign(files, **options, engine=engine())


def bootstrapped(files):
    return design(files).replicate("bootstrap", count=80, seed=1)


def two_stages(files):
    return design(files, fpc="40", substages=[sd.Stage(fpc="100000")])


def two_phases(files):
    return design(files).two_phase("visits > 2", strata="sex")


def margins(files):
    return ({name: controls(files, [name]) for name in MARGINS},)


def table(files):
    result = design(files).crosstab("race", "educ")
    result.test()
    return result


# For other packages: the estimator, its variable, and its groups or terms.
SHARED = {
    "logit": ("binomial", "sick", MODEL[1:]),
    "logit_wide": ("binomial", "sick", [*MODEL[1:], "state"]),
    "logit_cells": ("binomial", "sick", [*LEVELS]),
    "linear": ("gaussian", "sbp", MODEL[1:]),
    "mean_by": ("mean", "sbp", ["state"]),
    "mean_many": ("mean", "sbp", MANY),
    "median_by": ("median", "income", ["state"]),
    "table": ("table", "race", ["educ"]),
    "cox": ("cox", "sbp", MODEL),
    "rep_mean_by": ("mean", "sbp", ["state"]),
    "rep_logit": ("binomial", "sick", MODEL[1:8]),
    "rep_logit_cells": ("binomial", "sick", ["age", *MODEL[5:8]]),
}
JOBS = {
    "logit": Job(MODEL, lambda files: logit(design(files))),
    "logit_wide": Job([*MODEL, "state"], lambda files: logit(design(files), [*LEVELS, "state"])),
    "logit_cells": Job(["sick", *LEVELS], lambda files: logit(design(files), numbers=[])),
    "linear": Job(
        ["sbp", *MODEL[1:]], lambda files: design(files).glm(f"sbp ~ {' + '.join(MODEL[1:])}")
    ),
    "mean_by": Job(["sbp", "state"], lambda files: by_state(design(files))),
    "mean_many": Job(["sbp", *MANY], lambda files: design(files).mean("sbp", by=MANY), rows=10**6),
    "median_by": Job(
        ["income", "state"], lambda files: design(files).quantile("income", 0.5, by="state")
    ),
    "table": Job(["race", "educ"], table),
    "rep_mean_by": Job(
        ["sbp", "state"],
        lambda files: by_state(replicated(files)),
        rows=10**6,
        replicates=80,
    ),
    "rep_logit": Job(
        MODEL[:8], lambda files: logit(replicated(files), MODEL[5:8]), rows=10**6, replicates=80
    ),
    "rep_linear": Job(
        ["sbp", *MODEL[1:8]],
        lambda files: replicated(files).glm(f"sbp ~ {' + '.join(MODEL[1:8])}"),
        rows=10**6,
        replicates=80,
    ),
    "bootstrap_linear": Job(
        ["sbp", *MODEL[1:8]],
        lambda files: bootstrapped(files).glm(f"sbp ~ {' + '.join(MODEL[1:8])}"),
        rows=10**6,
    ),
    "bootstrap_logit": Job(
        MODEL[:8], lambda files: logit(bootstrapped(files), MODEL[5:8]), rows=10**6
    ),
    "rep_logit_cells": Job(
        ["sick", "age", *MODEL[5:8]],
        lambda files: logit(replicated(files), MODEL[5:8], ["age"]),
        rows=10**6,
        replicates=80,
    ),
    "cox": Job(["sbp", *MODEL], lambda files: cox(files, "sbp"), rows=50_000),
    "summary": Job(
        ["sbp", *MODEL],
        lambda files: design(files).summary(["sbp", *NUMBERS[:3], *LEVELS], by="sick"),
    ),
    "multinomial": Job(
        MODEL[1:], lambda files: design(files).multinomial(f"educ ~ {terms_without('educ')}")
    ),
    "ordinal": Job(
        MODEL[1:], lambda files: design(files).ordinal(f"educ ~ {terms_without('educ')}")
    ),
    "negative_binomial": Job(
        MODEL[1:],
        lambda files: design(files).glm(
            f"floor(income / 1e4) ~ {terms_without('income')}", family="negative-binomial"
        ),
    ),
    "cox_tied": Job(["sbp", *MODEL], lambda files: cox(files, "sbp")),
    "cox_untied": Job(["sbp", *MODEL], lambda files: cox(files, "sbp + weight / 1e4 + bmi / 1e7")),
    "kaplan_meier": Job(
        ["sbp", "sick", "race"],
        lambda files: design(files).survival("sbp", "sick", by="race", at=[110, 120, 130, 140]),
    ),
    "gini": Job(["income", "state"], lambda files: design(files).inequality("income", by="state")),
    "poverty": Job(
        ["income", "state"],
        lambda files: design(files).poverty("income", "0.6 * median(income)", by="state"),
    ),
    "logit_no_psus": Job(MODEL, lambda files: logit(design(files, psu=None))),
    "logit_households": Job(
        [*MODEL, "household"],
        lambda files: logit(design(files, strata="household % 500", psu="household")),
    ),
    "logit_two_stages": Job(MODEL, lambda files: logit(two_stages(files))),
    "logit_raked": Job(
        [*MODEL, "state"], lambda files, given: logit(design(files).rake(given)), margins
    ),
    "logit_raked_no_psus": Job(
        [*MODEL, "state"], lambda files, given: logit(design(files, psu=None).rake(given)), margins
    ),
    "logit_domain": Job(MODEL, lambda files: logit(design(files).where("age >= 86"))),
    "logit_two_phases": Job(MODEL, lambda files: logit(two_phases(files))),
    "mean_no_psus": Job(["sbp", "state"], lambda files: by_state(design(files, psu=None))),
    "mean_households": Job(
        ["sbp", "household"],
        lambda files: design(files, strata="household % 500", psu="household").mean(
            "sbp", by="household % 500 % 51"
        ),
    ),
    "mean_two_stages": Job(["sbp", "state"], lambda files: by_state(two_stages(files))),
    "mean_two_phases": Job(
        ["sbp", "state", "visits", "sex"], lambda files: by_state(two_phases(files))
    ),
    "logit_30_numbers": Job(
        ["sick", *XS[:30]], lambda files: logit(design(files), [], XS[:30]), numbers=100
    ),
    "logit_500_levels": Job(
        [*MODEL, "trade"], lambda files: logit(design(files), [*LEVELS, "trade"])
    ),
    "mean_100_variables": Job(XS, lambda files: design(files).mean(XS), numbers=100),
    "rep1000_mean_by": Job(
        ["sbp", "state"], lambda files: by_state(replicated(files)), rows=10**5, replicates=1000
    ),
    "rep1000_logit": Job(
        MODEL[:8], lambda files: logit(replicated(files), MODEL[5:8]), rows=10**5, replicates=1000
    ),
    "nls": Job(
        ["age", "sbp"],
        lambda files: design(files).nls("sbp ~ a + b * age ^ c", start={"a": 100, "b": 1, "c": 1}),
        most_scans=20,
    ),
    "rake": Job(
        ["sbp", "state", "age", *LEVELS],
        lambda files, given: by_state(design(files).rake(given)),
        margins,
        most_scans=40,
    ),
    "poststratify": Job(
        ["sbp", "state", *CELLS, "visits"],
        lambda files, by, cells: design(files).poststratify(by, cells).mean("sbp", by="state"),
        lambda files: (by := ["(age * 5 + visits) % 84", *CELLS[1:]], controls(files, by)),
        most_scans=40,
    ),
}
