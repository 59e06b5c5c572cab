"""Every kind of design, each with its own definition of variance."""

from dataclasses import dataclass, replace
from itertools import combinations

import dense
import numpy as np
import polars as pl
from surveys import make_survey

import svyduck as sd


@dataclass
class Case:
    design: object
    frame: pl.DataFrame
    w: np.ndarray
    form: np.ndarray | None = None
    """Q, such that the variance of a total of weighted values t is t'Qt."""
    replicates: np.ndarray | None = None
    scales: np.ndarray | float = 1.0
    adjust: object = None
    """From the base weights and how often each row counts, to the final weights."""

    def final(self, w):
        return self.adjust(self.w, self.times(w)) if self.adjust else w

    def times(self, w):
        return w / np.where(self.w != 0, self.w, 1)

    def truth(self, statistic):
        """`statistic` is a function of the base weights."""
        if self.form is None:
            estimate = np.atleast_1d(statistic(self.w))
            gaps = np.array([statistic(w) - estimate for w in self.replicates.T])
            return estimate, gaps.T @ (gaps * np.reshape(self.scales, (-1, 1)))
        estimate, z = dense.linearized(statistic, self.w)
        return estimate, z.T @ self.form @ z


def form_of(survey):
    return dense.total_covariance(np.eye(len(survey.frame)), survey.levels, survey.lonely)


def multistage():
    return case_of(make_survey(stages=2, fpc=True))


def case_of(survey):
    return Case(survey.design(), survey.frame, survey["w"], form_of(survey))


def supplied():
    survey = make_survey()
    factors = np.random.default_rng(0).choice([-0.1, 0.9, 1.3, 1.9], (len(survey.frame), 12))
    replicates = survey["w"][:, None] * factors
    frame = survey.frame.hstack(pl.DataFrame(replicates, [f"Rep{r + 1}" for r in range(12)]))
    scales = np.linspace(0.1, 1, 12)
    design = sd.ReplicateDesign(
        frame.select(sorted(frame.columns)),
        weight="w",
        replicates=r"rep\d+",
        method="jkn",
        factors=scales,
    )
    return Case(design, frame, survey["w"], replicates=replicates, scales=scales)


def jackknife():
    survey = make_survey(fpc=True, lonely="certainty", strata=9)
    replicates, scales = [], []
    for h, u, size in survey.frame["h1", "u1", "size1"].unique().rows():
        stratum = survey["h1"] == h
        if (n := len(set(survey["u1"][stratum]))) > 1:
            replicates.append(survey["w"] * np.where(stratum, (survey["u1"] != u) * n / (n - 1), 1))
            scales.append((1 - n / size) * (n - 1) / n)
    design = survey.design().replicate("jackknife")
    return Case(
        design,
        survey.frame,
        survey["w"],
        replicates=np.array(replicates).T,
        scales=np.array(scales),
    )


def fay():
    from scipy.linalg import hadamard

    frame = make_survey(strata=11).frame.with_columns(pl.col("u1") % 2)
    signs = hadamard(16)[frame["h1"] + 1] * (1 - 2 * frame["u1"].to_numpy())[:, None]
    w = frame["w"].to_numpy()
    design = sd.Design(frame, weight="w", strata="h1", psu="u1").replicate("fay", rho=0.3)
    return Case(design, frame, w, replicates=w[:, None] * (1 + 0.7 * signs), scales=1 / 16 / 0.49)


def unequal(variance, clustered):
    frame = make_survey(clustered=False, strata=4).frame.with_columns(
        unit=100 * pl.col("h1") + pl.col("u1") // (1 + clustered)
    )
    frame = frame.with_columns(p=1 / pl.col("w").mean().over("unit"))
    units = frame["unit", "h1", "p"].unique("unit").sort("unit")
    labels, h, p = (units[c].to_numpy() for c in units.columns)
    same = h[:, None] == h
    n = same.sum(axis=1)
    joint = np.outer(p, p) * (1 - same * np.outer(1 - p, 1 - p) / (same @ (1 - p)))  # Hájek's
    omega = (np.outer(p, p) / joint - 1) * ~np.eye(len(p), dtype=bool)
    centring = np.eye(len(p)) - same / n
    form = {
        "brewer": centring @ np.diag((1 - p) * n / (n - 1)) @ centring,
        "horvitz-thompson": np.diag(1 - p) - omega,
        "yates-grundy": np.diag(omega.sum(axis=1)) - omega,
    }[variance]
    pairs = [
        (labels[j], labels[i], joint[i, j]) for i, j in combinations(range(len(p)), 2) if same[i, j]
    ]
    options = {"unit": "unit"} if clustered or variance != "brewer" else {}
    if variance != "brewer":
        options["joint"] = pl.DataFrame(pairs, ["i", "j", "probability"], orient="row")
    design = sd.PPSDesign(frame, probability="p", strata="h1", variance=variance, **options)
    member = frame["unit"].to_numpy()[:, None] == labels
    return Case(design, frame, 1 / frame["p"].to_numpy(), member @ form @ member.T)


def second_phase(survey, poisson):
    """Who is selected, and the probabilities of selecting each and each pair."""
    stratum = survey["x"] > 0
    p = np.where(stratum, 0.8, 0.6)
    selected = np.random.default_rng(5).random(len(p)) < p
    same = stratum[:, None] == stratum
    size, m = same.sum(axis=1), same @ (1 * selected)
    p = p if poisson else m / size
    joint = np.where(same & (not poisson), m * (m - 1) / size / (size - 1), np.outer(p, p))
    np.fill_diagonal(joint, p)
    return selected, p, joint


def two_phase(poisson=False, **options):
    return two_phases_of(make_survey(**options), poisson)


def two_phases_of(survey, poisson):
    selected, p, joint = second_phase(survey, poisson)
    ratio = np.outer(p, p) / joint
    how = {"probability": "if(x > 0, 0.8, 0.6)"} if poisson else {"strata": "x > 0"}
    unknown = pl.when("selected").then(pl.col("y", "group", "event", "side"))
    source = survey.frame.with_columns(selected=selected).with_columns(unknown)
    design = survey.design(source).two_phase("selected", **how)
    return Case(
        design, survey.frame, survey["w"] * selected / p, form_of(survey) * ratio + 1 - ratio
    )


def adjusted(case):
    """Nonresponse, then raking, then trimming."""
    s = {column: case.frame[column].to_numpy() for column in case.frame.columns}
    responded, size = s["z"] < 0.85, 1.1 * case.w.sum()
    upper = 1.4 * size / (responded & (case.w > 0)).sum()
    x = np.column_stack([dense.indicators(s["group"]), s["count"] > 2])

    def adjust(w, t):
        w = dense.nonresponse(w, t, responded, s["side"])
        w = dense.calibrated(w, t, x, size * np.array([0.3, 0.3, 0.4, 0.5]), np.exp)
        return t * dense.trimmed(w, t, 0, upper)

    groups = {"a": 0.3 * size, "b": 0.3 * size, "c": 0.4 * size}
    design = case.design.adjust_nonresponse("z < 0.85", by="side")
    design = design.rake({"group": groups, "count > 2": {True: size / 2, False: size / 2}})
    return replace(case, design=design.trim(upper=upper), adjust=adjust)


def regression(case):
    x = np.column_stack([np.ones(len(case.w)), case.frame["z"]])
    totals, c = case.w.sum() * np.array([1.05, 0.5]), 1 + case.frame["z"].to_numpy()
    design = case.design.calibrate(dict(zip(["1", "z"], totals, strict=True)), variance="1 + z")
    return replace(
        case, design=design, adjust=lambda w, t: t * dense.calibrated(w, t, x, totals, c=c)
    )


KINDS = {
    "multistage": multistage,
    "supplied replicates": supplied,
    "jackknife": jackknife,
    "fay": fay,
    "brewer": lambda: unequal("brewer", clustered=False),
    "brewer, clusters": lambda: unequal("brewer", clustered=True),
    "horvitz-thompson": lambda: unequal("horvitz-thompson", clustered=True),
    "yates-grundy": lambda: unequal("yates-grundy", clustered=False),
    "two phases of clusters": lambda: two_phase(lonely="adjust", strata=9),
    "two phases of stages": lambda: two_phase(stages=2, clustered=False, fpc=True),
    "poisson phase": lambda: two_phase(poisson=True, fpc=True),
    "adjusted stages": lambda: adjusted(multistage()),
    "adjusted rows": lambda: adjusted(case_of(make_survey(stages=2, clustered=False, fpc=True))),
    "adjusted replicates": lambda: adjusted(supplied()),
    "adjusted two phases": lambda: adjusted(two_phase(lonely="adjust", strata=9)),
    "calibrated two phases of rows": lambda: regression(two_phase(clustered=False, fpc=True)),
    "calibrated jackknife": lambda: regression(jackknife()),
    "calibrated brewer": lambda: regression(unequal("brewer", clustered=False)),
}
