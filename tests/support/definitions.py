"""Each descriptive estimator beside its definition."""

import numpy as np
from dense import average

STANDARD = {"group": {"a": 1, "b": 2, "c": 5}}


def covariance_of(x, y, w):
    return average((x - average(x, w)) * (y - average(y, w)), w)


def standardized(y, s, w):
    return sum(average(y, w, s["group"] == g) * size / 8 for g, size in STANDARD["group"].items())


# Each estimator beside its definition, as a function of the weights in one group of n rows.
ESTIMATORS = {
    "total": (lambda d, **k: d.total(["y", "x"], **k), lambda s, w, n: [s["y"] @ w, s["x"] @ w]),
    "mean": (lambda d, **k: d.mean("y", **k), lambda s, w, n: [average(s["y"], w)]),
    "ratio": (
        lambda d, **k: d.ratio("y", "amount", **k),
        lambda s, w, n: [s["y"] @ w / (s["amount"] @ w)],
    ),
    "variance": (
        lambda d, **k: d.variance("y", **k),
        lambda s, w, n: [covariance_of(s["y"], s["y"], w) * n / (n - 1)],
    ),
    "correlation": (
        lambda d, **k: d.correlation("x", "y", **k),
        lambda s, w, n: [
            covariance_of(s["x"], s["y"], w)
            / np.sqrt(covariance_of(s["x"], s["x"], w) * covariance_of(s["y"], s["y"], w))
        ],
    ),
    "proportion": (
        lambda d, **k: d.proportion(["group", "event"], **k),
        lambda s, w, n: (
            [average(s["group"] == g, w) for g in "abc"]
            + [average(s["event"] == e, w) for e in (0, 1)]
        ),
    ),
    "standardized mean": (
        lambda d, **k: d.mean("y", standardize=STANDARD, **k),
        lambda s, w, n: [standardized(s["y"], s, w)],
    ),
    "standardized proportion": (
        lambda d, **k: d.proportion("event", standardize=STANDARD, **k),
        lambda s, w, n: [standardized(s["event"] == e, s, w) for e in (0, 1)],
    ),
    "ttest": (
        lambda d, **k: d.ttest("y", "event", **k),
        lambda s, w, n: [average(s["y"], w, s["event"]) - average(s["y"], w, 1 - s["event"])],
    ),
    "crosstab": (
        lambda d, **k: d.crosstab("group", "event", **k),
        lambda s, w, n: [
            average((s["group"] == g) & (s["event"] == e), w) for g in "abc" for e in (0, 1)
        ],
    ),
    "estimate": (
        lambda d, **k: d.estimate("-ln(sum(amount)) ^ 2 / count(*) + exp(avg(x * z))", **k),
        lambda s, w, n: [
            -(np.log(s["amount"] @ w) ** 2) / w.sum() + np.exp(average(s["x"] * s["z"], w))
        ],
    ),
}
