"""Looks into the variances that the study finds too small, with many more samples.

The estimators are written again in plain NumPy, so a shortfall here belongs to the method.
"""

import numpy as np
import truths
from population import LARGE, Plan, Population
from run import accuracy

SAMPLES, IMPUTATIONS = 5_000, 5


def psu_totals(rows, values, plan):
    return np.bincount(rows["psu"], values, plan.strata * plan.psus).reshape(plan.strata, -1)


def variance(totals):
    return totals.shape[1] * totals.var(axis=1, ddof=1).sum()


def curves(people, rows):
    w, x, y, plan = rows["weight"], rows["x"], rows["y"], people.plan
    (a, b), log = people.curve, np.log(x)
    for _ in range(5):
        slopes = np.array([x**b, a * x**b * log])
        residual = y - a * x**b
        bends = np.array([[0 * x, x**b * log], [x**b * log, slopes[1] * log]])
        bread = np.linalg.inv((slopes * w) @ slopes.T - bends @ (w * residual))
        influence = bread @ slopes * w * residual
        a, b = np.array([a, b]) + influence.sum(axis=1)
    yield "nls exponent", b - people.curve[1], variance(psu_totals(rows, influence[1], plan))

    ys, fs = (psu_totals(rows, w * values, plan) for values in (y, a * x**b))
    known = np.bincount(people["stratum"], a * people["x"] ** b)
    centred = fs - fs.mean(axis=1, keepdims=True)
    fitted = (centred * ys).sum(axis=1) / (centred**2).sum(axis=1)
    for name, slope in (("estimated", fitted), ("fixed at 1", np.ones(plan.strata))):
        left = ys - slope[:, None] * fs
        error = left.sum() + slope @ known - people["y"].sum()
        yield f"separate total, slopes {name}", error, variance(left)


def counts(people, rows):
    """θ is held at the population's value. Its estimate is all but independent of the slope's."""
    (slope, theta), w, y = truths.negative_binomial(), rows["weight"], rows["visits"]
    x, b = np.array([np.ones(len(w)), rows["x"]]), np.array([0, slope])
    for _ in range(6):
        mean = np.exp(b @ x)
        bread = np.linalg.inv((x * w * mean * (theta + y) / (theta + mean) ** 2) @ x.T)
        influence = bread @ x * w * (y - mean) / (theta + mean)
        b = b + influence.sum(axis=1)
    yield (
        "negative binomial slope",
        b[1] - slope,
        variance(psu_totals(rows, influence[1], people.plan)),
    )


def hot_deck(people, rows, random):
    w, known, classes = rows["weight"], rows["responded"], rows["group"] * 4 + rows["band"]
    sources = np.tile(np.arange(len(w)), (IMPUTATIONS, 1))
    for one in np.unique(classes):
        donors, gaps = (np.flatnonzero((classes == one) & side) for side in (known, ~known))
        for source in sources:
            mass = np.cumsum(w[donors] * random.exponential(size=len(donors)))
            source[gaps] = donors[np.searchsorted(mass, mass[-1] * random.random(len(gaps)))]
    for column, name in (("y", "clustered"), ("sex", "unclustered")):
        values = rows[column][sources]
        means = values @ w / w.sum()
        scores = (values - means[:, None]) * w / w.sum()
        within = np.mean([variance(psu_totals(rows, z, people.plan)) for z in scores])
        pooled = within + (1 + 1 / IMPUTATIONS) * means.var(ddof=1)
        yield f"imputed mean, {name} variable", means.mean() - people[column].mean(), pooled


def main() -> None:
    print("| estimate | PSUs | bias | variance ratio |\n| --- | --- | --- | --- |")
    for plan in (LARGE, Plan(25, 21)):
        people, found, random = Population(plan), {}, np.random.default_rng(1)
        for _ in range(SAMPLES):
            rows = {column.name: column.to_numpy() for column in people.sample(random)}
            imputed = hot_deck(people, rows, random) if plan == LARGE else ()
            for name, *figures in [*curves(people, rows), *counts(people, rows), *imputed]:
                found.setdefault(name, []).append(figures)
        for name, figures in found.items():
            print(f"| {name} | 25 × {plan.psus} | {accuracy(*np.array(figures).T)} |", flush=True)


if __name__ == "__main__":
    main()
