"""Runs the svyduck and R cells of docs/translating.md, and fails where they disagree.

It needs Rscript with the packages survey, mitools and MASS.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import svyduck as sd

ROOT = Path(__file__).parent.parent


def pairs() -> list[tuple[str, str]]:
    """Each row's Python and R. The R may be empty."""
    page = (ROOT / "docs" / "translating.md").read_text(encoding="utf-8")
    return re.findall(r"(?m)^\| `([^`]+)` \| (?:`([^`]+)` )?\|", page)


def sample() -> pl.DataFrame:
    rows = pl.read_csv(ROOT / "tests" / "reference" / "sample.csv")
    names = {"stratum": "h", "psu": "u", "person": "v", "psus": "N", "persons": "M", "a": "g"}
    random, place = np.random.default_rng(0), pl.int_range(pl.len())
    halves = {f"r{k + 1}": pl.col("w") * random.choice([0.1, 1.9], len(rows)) for k in range(8)}
    return rows.rename(names).with_columns(
        **halves,
        p=1 / (pl.col("w") + 1),
        lone=pl.when(place < 6).then(0).otherwise("h"),
        level=(pl.col("amount") * 2.5).floor().clip(1, 4),
        time=pl.col("amount") + place / 1e6,
    )


def figures(result: object) -> np.ndarray:
    """A design stands for its mean of y, and a test for its p-value."""
    if isinstance(result, sd.Survey):
        result = result.mean("y")
    if isinstance(result, sd.HypothesisTest):
        result = result.p_value
    if isinstance(result, sd.Estimates):
        result = result.table["estimate", "se"].drop_nulls()
    return np.sort(np.ravel(np.array(result, dtype=float)))


def main() -> int:
    s, rows = sample(), pairs()
    d = sd.Design(s, strata="h", psu="u", weight="w")
    names = {"sd": sd, "s": s, "d": d}
    names["fit"] = d.glm("event ~ x + g", family="binomial", df="residual")
    with tempfile.TemporaryDirectory() as folder:
        s.write_csv(data := Path(folder) / "s.csv")
        script, code = (
            Path(__file__).with_name("translations.R"),
            "\n".join(r for _, r in rows if r),
        )
        printed = subprocess.check_output(["Rscript", script, data], input=code + "\n", text=True)
    from_r, differing = iter(printed.splitlines()), 0
    for python, r in rows:
        ours = figures(eval(python, names))
        theirs = np.sort(np.array(next(from_r).split(), dtype=float)) if r else ours
        if len(ours) != len(theirs) or not np.allclose(ours, theirs, rtol=5e-4, atol=0):
            differing += 1
            print(f"{python}\n  svyduck: {ours}\n  R: {theirs}")
    print(f"{sum(bool(r) for _, r in rows)} rows were run in R, and {differing} differ")
    return int(differing > 0)


if __name__ == "__main__":
    sys.exit(main())
